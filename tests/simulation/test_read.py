"""Reading simulated gammas. The samples were written by lstchain's and ctapipe's own writers."""

import json
import shutil
import sys

import astropy.units as u
import h5py
import hdf5plugin  # noqa: F401, for the samples' compression
import numpy as np
import pytest
from astropy.table import Table
from gammapy.modeling.models import ExpCutoffPowerLawSpectralModel
from numpy.lib import recfunctions
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_basil import BasilWarning, read_simulation
from gammapy_basil.simulation.dl2 import hdf5, selection

from ..helpers import LST

LSTCHAIN, CTAPIPE = LST / "simulated_lstchain.h5", LST / "simulated_ctapipe.h5"
CONFIG = LST / "lstchain.json"
EVENTS, RUNS = "/dl2/event/telescope/parameters/LST_LSTCam", "/simulation/run_config"
N_THROWN, AREA, HOUR = 40_000, np.pi * 500e2**2, 3600


@pytest.fixture(scope="module")
def raw():
    with h5py.File(LSTCHAIN) as file:
        return file[EVENTS][:]


@pytest.fixture
def changed(tmp_path):
    """Copy a sample, with some tables replaced by a function of them, or removed by None."""

    def changed(changes, source=LSTCHAIN, name="changed.h5"):
        with h5py.File(shutil.copy(source, tmp_path / name), "r+") as file:
            for key, change in changes.items():
                rows, attributes = None, {}
                if key in file:
                    rows = file[key][:] if change else None
                    attributes = dict(file.pop(key).attrs)
                if change:
                    file[key] = change(rows)
                    file[key].attrs.update(attributes)
        return tmp_path / name

    return changed


def setting(**columns):
    def change(rows):
        for name, value in columns.items():
            rows[name] = value(rows) if callable(value) else value
        return rows

    return change


def without(*names):
    return lambda rows: recfunctions.drop_fields(rows, names)


def weight(energy, n_thrown=N_THROWN, low=0.02):
    """Return 1e-12 E^-2.5 over the flux of so many showers an hour, thrown as E⁻² up to 100 TeV."""
    thrown = n_thrown / (AREA * HOUR) * np.float64(energy) ** -2 / (1 / low - 1 / 100)
    return 1e-12 * np.float64(energy) ** -2.5 / thrown


@pytest.mark.parametrize("chunk", [selection.CHUNK, 500])
def test_it_gives_what_lstchains_own_reader_and_cuts_give(monkeypatch, raw, chunk):
    monkeypatch.setattr(selection, "CHUNK", chunk)
    gammas = read_simulation(LSTCHAIN, cuts=CONFIG)
    with np.load(LST / "as_lstchain_reads.npz") as theirs:
        for name in ("GAMMANESS", "ENERGY", "WEIGHT"):
            assert_allclose(gammas[name], theirs[name], rtol=1e-4)
        assert_allclose(gammas["THETA2"] ** 0.5, theirs["THETA2"] ** 0.5, atol=1e-4)
    assert (gammas["ENERGY"].unit, gammas["THETA2"].unit) == (u.TeV, u.deg**2)
    assert gammas.meta["N_READ"] == raw.size == len(gammas) + gammas.meta["N_CUT"]


def test_weights_follow_the_sources_spectrum(raw):
    energy = raw["mc_energy"]
    assert_allclose(read_simulation(LSTCHAIN, 3)["WEIGHT"], weight(energy) / energy**0.5, 1e-5)
    model = ExpCutoffPowerLawSpectralModel(index=2.5, lambda_="0.2 TeV-1")
    found = read_simulation(LSTCHAIN, model)["WEIGHT"]
    assert_allclose(found, weight(energy) * np.exp(-0.2 * energy), 1e-5)


def test_ranges_cut_on_the_files_own_columns(raw):
    gammas = read_simulation(LSTCHAIN, cuts={"intensity": (200, np.inf)}, columns=["intensity"])
    assert_array_equal(gammas["INTENSITY"], raw["intensity"][raw["intensity"] >= 200])


def test_a_config_without_filters_gives_lstchains_default_ones(raw, tmp_path):
    (tmp_path / "c.json").write_text(json.dumps({"DL3Cuts": {"gh_efficiency": 0.9}}))
    assert len(read_simulation(LSTCHAIN, cuts=tmp_path / "c.json")) == (raw["r"] <= 1).sum()


def test_files_of_one_pointing_share_the_weight_where_their_energies_overlap(changed, raw):
    high = {EVENTS: lambda rows: rows[rows["mc_energy"] > 1], RUNS: setting(energy_range_min=1)}
    gammas = read_simulation([LSTCHAIN, changed(high)])
    energy = raw["mc_energy"]
    expected = 1 / (1 / weight(energy) + (energy > 1) / weight(energy, low=1))
    assert_allclose(gammas["WEIGHT"], np.r_[expected, expected[energy > 1]], 1e-5)


def test_each_pointing_has_its_own_weights_and_wildcards_are_expanded(changed, raw, tmp_path):
    turned = {name: lambda rows, n=name: rows[n] - 1 for name in ("mc_az", "reco_az", "mc_az_tel")}
    changed({}, name="a.h5")
    changed({EVENTS: setting(**turned), RUNS: setting(shower_reuse=30)}, name="b.h5")
    gammas = read_simulation(tmp_path / "*.h5")
    energy = raw["mc_energy"]
    assert_allclose(gammas["WEIGHT"], np.r_[weight(energy), weight(energy, 3 * N_THROWN)], 1e-5)
    assert_allclose(np.unique(gammas["AZ_PNT"]), [247 - np.degrees(1), 247], 1e-5)


def test_diffuse_gammas_stand_for_a_point_source_at_the_offset(changed, raw):
    offset = 2 * np.sqrt((np.arange(raw.size) + 0.5) / raw.size)
    diffuse = setting(
        mc_az=lambda rows: rows["mc_az_tel"],
        mc_alt=lambda rows: rows["mc_alt_tel"] - np.radians(offset),
    )
    path = changed({EVENTS: diffuse, RUNS: setting(min_viewcone_radius=0, max_viewcone_radius=2)})
    in_ring = (offset > 0.5) & (offset < 0.7)
    expected = weight(raw["mc_energy"][in_ring], N_THROWN * (0.7**2 - 0.5**2) / 2**2)
    for given in ("0.6 deg", [0.5, 0.7] * u.deg):
        assert_allclose(read_simulation(path, offset=given)["WEIGHT"], expected, 1e-3)
    with pytest.raises(ValueError, match="Give the source's offset"):
        read_simulation(path)


@pytest.mark.parametrize("block", [hdf5.BLOCK, 64])
def test_a_file_of_ctapipes_writer_gives_the_same_events(monkeypatch, block):
    """It holds the first 300. Every 7th is not valid, and every 11th has no classifier's row."""
    monkeypatch.setattr(hdf5, "BLOCK", block)
    monkeypatch.setattr(selection, "CHUNK", block)
    row = np.arange(300)
    expected = read_simulation(LSTCHAIN)[row[(row % 7 > 0) & (row % 11 > 0)]]
    gammas = read_simulation(CTAPIPE, algorithms=["Forest"])
    for name in expected.colnames:
        assert_allclose(gammas[name], expected[name], rtol=1e-5)
    assert gammas.meta["N_INVAL"] == 300 - len(expected)
    other = read_simulation(CTAPIPE, algorithms="Network")
    assert_allclose(other["GAMMANESS"], 1 - expected["GAMMANESS"], atol=1e-6)


def test_events_with_a_nan_are_counted_and_warned_of(changed, raw):
    path = changed({EVENTS: setting(reco_alt=np.r_[[np.nan] * 5, raw["reco_alt"][5:]])})
    with pytest.warns(BasilWarning, match=f"5 of the {raw.size} simulated events are left out"):
        assert len(read_simulation(path)) == raw.size - 5


@pytest.fixture
def plain():
    return Table(
        {
            "gh_score": [0.9, 0.4],
            "reco_energy": [500.0, 3000] * u.GeV,
            "true_energy": [1.0, 4] * u.TeV,
            "RA": [10.0, 359.9] * u.deg,
            "DEC": [20.3, 0] * u.deg,
            "RA_TRUE": [10.0, 0.1] * u.deg,
            "DEC_TRUE": ([20.0, 0] * u.deg).to("rad"),
        }
    )


@pytest.mark.parametrize("name", ["gammas.fits", "gammas.fits.gz", "gammas.ecsv"])
def test_a_plain_table_is_read_in_its_own_units(plain, tmp_path, name):
    plain.write(tmp_path / name)
    gammas = read_simulation(tmp_path / name, 2.5, thrown_index=2)
    found = [gammas[name] for name in ("GAMMANESS", "ENERGY", "THETA2", "WEIGHT")]
    assert_allclose(found, [[0.9, 0.4], [0.5, 3], [0.3**2, 0.2**2], [1, 4**-0.5]], rtol=1e-6)


def test_a_plain_table_must_say_how_it_was_thrown(plain, tmp_path):
    plain.write(path := tmp_path / "gammas.fits")
    with pytest.raises(ValueError, match="State that with thrown_index"):
        read_simulation(path)
    plain["weight"] = [3.0, 5.0]
    plain.write(path, overwrite=True)
    assert read_simulation(path)["WEIGHT"].tolist() == [3, 5]
    with pytest.raises(ValueError, match="leave out the spectrum"):
        read_simulation(path, 2.5)


def test_a_real_event_list_and_angles_without_a_unit_are_refused(plain, tmp_path):
    with pytest.raises(ValueError, match="real data"):
        read_simulation(LST / "full" / "dl3_LST-1.Run00001.fits.gz")
    plain["RA"].unit = None
    plain.write(tmp_path / "gammas.fits")
    with pytest.raises(ValueError, match="RA has no unit"):
        read_simulation(tmp_path / "gammas.fits", thrown_index=2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({EVENTS: without("mc_energy"), RUNS: None}, "seems to be real data"),
        ({RUNS: None}, "how the gammas were thrown"),
        ({"/dl2": None, EVENTS.replace("dl2", "dl1"): lambda _: [1]}, "is a DL1 file"),
        ({"/dl2": None}, "not a DL2 file"),
        ({EVENTS: setting(mc_type=101)}, "holds protons"),
        ({EVENTS.replace("parameters", "parameters_src_dependent"): lambda _: [1]}, "source-dep"),
        ({EVENTS: without("gammaness")}, "no column gammaness. Its columns are: .*intensity"),
        ({RUNS: setting(energy_range_min=1)}, "says that none was thrown"),
    ],
)
def test_a_wrong_file_is_named_for_what_it_is(changed, changes, words):
    with pytest.raises(ValueError, match=words):
        read_simulation(changed(changes))


@pytest.mark.parametrize(
    ("paths", "options", "words"),
    [
        (CTAPIPE, {}, "several classifier algorithms: Forest, Network"),
        (CTAPIPE, {"algorithms": ["Tree"]}, "no algorithm Tree. Choose from"),
        ([LSTCHAIN, LSTCHAIN], {}, "given twice"),
        ([LSTCHAIN, CONFIG], {}, "one kind alone"),
        ([], {}, "No file"),
        (CONFIG, {}, "not an HDF5, FITS, ECSV or CSV"),
        (LSTCHAIN, {"spectrum": -2.5}, "such as 2 for E"),
        (LSTCHAIN, {"thrown_index": 2}, "Leave out thrown_index"),
        (LSTCHAIN, {"offset": 0.4}, "must be an angle"),
        (LSTCHAIN, {"offset": "1 deg"}, "3250 lie at another offset"),
        (LSTCHAIN, {"cuts": {"size": (50, 100)}}, "no column size"),
        (LSTCHAIN, {"cuts": {"intensity": 50}}, "two plain numbers"),
        (LSTCHAIN, {"cuts": {"intensity": (0, 1)}}, "3250 failed the cuts"),
    ],
)
def test_a_wrong_argument_is_explained(paths, options, words):
    with pytest.raises(ValueError, match=words):
        read_simulation(paths, **options)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"events_filters": {"intensity": [0, 1e9]}}, "not that of an earlier step"),
        ({"DL3Cuts": {}, "EventSelecter": {"filters": {"r": [0, 1]}}}, "under EventSelector"),
    ],
)
def test_a_config_whose_cuts_would_be_missed_is_refused(tmp_path, config, words):
    (tmp_path / "c.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match=words):
        read_simulation(LSTCHAIN, cuts=tmp_path / "c.json")


def test_a_missing_or_truncated_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"\*.h5 is not a file"):
        read_simulation(tmp_path / "*.h5")
    (tmp_path / "cut.h5").write_bytes(LSTCHAIN.read_bytes()[:50_000])
    with pytest.raises(OSError, match=r"cut\.h5 is truncated"):
        read_simulation(tmp_path / "cut.h5")


@pytest.mark.parametrize("name", ["h5py", "hdf5plugin", "pyirf"])
def test_a_missing_extra_is_named_and_plain_tables_need_none(monkeypatch, plain, tmp_path, name):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ModuleNotFoundError, match=rf'needs {name}.*pip install "\.\[dl2\]"'):
        read_simulation(LSTCHAIN)
    plain.write(tmp_path / "gammas.fits")
    assert len(read_simulation(tmp_path / "gammas.fits", thrown_index=2)) == 2


@pytest.mark.parametrize(
    ("source", "algorithms"), [(LSTCHAIN, []), (CTAPIPE, ["Forest"])], ids=["lstchain", "ctapipe"]
)
def test_booleans_of_one_bit_are_read_as_pytables_now_writes_them(source, algorithms, tmp_path):
    bit_field = b"\x14\x00\x00\x00\x01\x00\x00\x00\x00\x00"  # its precision follows
    with h5py.File(shutil.copy(source, tmp_path / "new.h5"), "r+") as file:
        names = []
        file.visit(names.append)
        tables = {x: file[x] for x in names if isinstance(file[x], h5py.Dataset)}
        kinds = {name: table.id.get_type().encode() for name, table in tables.items()}
        with_booleans = [name for name in tables if bit_field in kinds[name]]
        assert with_booleans
        for name in with_booleans:
            rows, attributes = tables[name][:], dict(file.pop(name).attrs)
            kind = h5py.h5t.decode(kinds[name].replace(bit_field + b"\x08", bit_field + b"\x01"))
            table = h5py.h5d.create(
                file.id, name.encode(), kind, h5py.h5s.create_simple(rows.shape)
            )
            table.write(h5py.h5s.ALL, h5py.h5s.ALL, rows, kind)
            file[name].attrs.update(attributes)
    new, old = (read_simulation(x, algorithms=algorithms) for x in (tmp_path / "new.h5", source))
    assert_array_equal(new["ENERGY"], old["ENERGY"])
