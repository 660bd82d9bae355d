"""A template takes its cut and its pointing from each run. The runs are lstchain's, simulated."""

import shutil

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, SkyCoord
from astropy.io import fits
from astropy.table import QTable, vstack
from gammapy.data import DataStore, FixedPointingInfo, Observation
from gammapy.maps import MapAxis
from numpy.testing import assert_allclose

from gammapy_basil import (
    BasilDataset,
    BasilMaker,
    BasilWarning,
    PSFLikelihood,
    TemplateLikelihood,
    attach_psf,
    read_simulation,
)
from gammapy_basil.makers.pointing import read_pointings
from gammapy_basil.simulation.observation import START, plan_observation
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import telescope

from ..helpers import LST, estimate, events, pulls, said_by, values, with_model
from ..helpers import lst_source as truth

FULL = LST / "full" / "dl3_LST-1.Run00001.fits.gz"
#: These runs were simulated with their own PSF.
PSF = PSFLikelihood(scale_error=0)
EDGES = [0.316228, 1, 10] * u.TeV

# To keep the files small, they have no events below 0.25 TeV.
pytestmark = pytest.mark.filterwarnings("ignore:.*as after a cut in energy")


@pytest.fixture(scope="module")
def gammas():
    return read_simulation(LST / "simulated_lstchain.h5", cuts=LST / "lstchain.json")


def template_from(gammas):
    return TemplateLikelihood.from_events("GAMMANESS", gammas)


@pytest.fixture(scope="module")
def template(gammas):
    return template_from(gammas)


def load(kind="full"):
    run = DataStore.from_dir(LST / kind).obs(1, required_irf=["aeff", "edisp"])
    return run if kind == "full" else attach_psf(run, load().psf)


def reduced(run, template):
    maker = BasilMaker(PSF * template)
    return with_model(reduce([run], circle(0.25, telescope.SOURCE), maker, safe=False), truth())


def points(run, template):
    return estimate(reduced(run, template), EDGES)


def with_recorded_cut(template):
    table = QTable.read(FULL, hdu="GH_CUTS")
    axis = MapAxis.from_energy_edges(np.append(table["low"], table["high"][-1]))
    return template.with_cut(table["cut"], energy_axis=axis)


@pytest.fixture(scope="module")
def expected(template):
    return points(load(), template)


@pytest.mark.oldest
def test_a_table_of_cuts_applies_as_if_it_were_typed_in(template, expected):
    assert abs(pulls(expected)).max() < 3
    by_hand = points(Observation.read(FULL), with_recorded_cut(template))
    assert_allclose(expected.ts.data, by_hand.ts.data, rtol=1e-6)
    assert_allclose(values(expected), values(by_hand), rtol=1e-6)


@pytest.mark.slow
def test_a_global_cut_applies_as_if_it_were_typed_in(template):
    run, silent = load("point"), load("point")
    silent.aeff.meta.clear()
    found, by_hand = points(run, template), points(silent, template.with_cut(0.4))
    assert abs(pulls(found)).max() < 3
    assert_allclose(found.ts.data, by_hand.ts.data, rtol=1e-6)


def test_cuts_that_cannot_be_found_are_refused(template):
    with pytest.raises(ValueError, match="GH_CUTS table could not be read"):
        reduced(Observation.read(FULL), template)


def as_interpolated(hdulist):
    del hdulist["EFFECTIVE AREA"].header["GH_EFF"]


def as_magic_cta_pipe(hdulist):
    own = QTable.read(hdulist["GH_CUTS"])
    columns = {"ENERG_LO": own["low"], "ENERG_HI": own["high"], "GH_CUTS": own["cut"][None]}
    table = fits.BinTableHDU(QTable({k: v[None] for k, v in columns.items()}), name="GH_CUTS")
    hdulist[hdulist.index_of("GH_CUTS")] = table


def changed_run(folder, change):
    shutil.copytree(LST / "full", folder, dirs_exist_ok=True)
    with fits.open(FULL) as hdulist:
        change(hdulist)
        hdulist.writeto(folder / FULL.name, overwrite=True)
    return DataStore.from_dir(folder).obs(1, required_irf=["aeff", "edisp"])


@pytest.mark.parametrize("change", [as_interpolated, as_magic_cta_pipe])
@pytest.mark.slow
def test_the_table_is_found_in_its_other_forms(template, expected, tmp_path, change):
    found = points(changed_run(tmp_path, change), template)
    assert_allclose(found.ts.data, expected.ts.data, rtol=1e-6)
    with pytest.raises(ValueError, match="GH_CUTS table could not be read"):
        reduced(Observation.read(tmp_path / FULL.name), template)


def test_an_event_between_a_bins_edge_and_the_cuts_has_its_own_cut(template, tmp_path):
    low, cut = (QTable.read(FULL, hdu="GH_CUTS")[name].value for name in ("low", "cut"))
    index = low.searchsorted(0.49)

    def move(hdulist):
        table = hdulist["EVENTS"].data
        row = np.hypot(table["RA"] - 83.633, table["DEC"] - 22.0145).argmin()
        table["ENERGY"][row], table["GAMMANESS"][row] = 0.9999 * low[index], cut[index - 1]

    assert cut[index - 1] < cut[index]
    axis = MapAxis.from_energy_edges([0.3, 0.9995 * low[index], 10] * u.TeV)
    maker, region = BasilMaker(PSF * template), circle(0.25, telescope.SOURCE)
    datasets = reduce([changed_run(tmp_path, move)], region, maker, axis, safe=False)
    assert abs(pulls(estimate(with_model(datasets, truth()), axis.edges))).max() < 3


def test_a_few_gammas_that_seem_cut_harder_than_the_data_are_warned_of(gammas):
    with pytest.warns(BasilWarning, match="stop abruptly at 0.7"):
        reduced(load("point"), template_from(gammas[gammas["GAMMANESS"] > 0.7]))
    reduced(load("point"), template_from(gammas[gammas["GAMMANESS"] > 0.4]))  # as the data were


@pytest.mark.slow
def test_gammas_with_a_cut_that_changes_with_energy_are_refused():
    rng, node = np.random.default_rng(0), 15
    columns, theta = telescope.gammas(10 ** rng.uniform(-1, 1.5, 300_000), node, rng)
    many = events(columns["gammaness"], columns["reco_energy"])
    many["THETA2"] = theta**2
    cut = np.clip(0.7 + 0.2 * np.log10(many["ENERGY"].value), 0.45, 0.9)
    reduced(load("point"), template_from(many))
    with pytest.raises(ValueError, match="stop abruptly"):
        reduced(load("point"), template_from(many[many["GAMMANESS"] > cut]))


def elsewhere(gammas, altitude):
    """Return gammas of another pointing, whose gammaness would spoil the result."""
    moved = gammas.copy()
    moved["ALT_PNT"], moved["GAMMANESS"] = altitude, moved["GAMMANESS"] ** 4
    return moved


@pytest.mark.slow
def test_a_run_takes_the_nearest_pointing_in_files_too(gammas, expected, tmp_path):
    several = vstack([elsewhere(gammas, 50), gammas, elsewhere(gammas, 30)])
    template_from(several).write(tmp_path / "template.fits")
    template = TemplateLikelihood.read(tmp_path / "template.fits")
    assert "at 3 pointings" in repr(template)
    assert "Other pointings" in template.peek()[0].get_legend_handles_labels()[1]
    reduced(load(), template)[0].write(tmp_path / "dataset.fits")
    stored = with_model([BasilDataset.read(tmp_path / "dataset.fits")], truth())
    assert_allclose(estimate(stored, EDGES).ts.data, expected.ts.data, rtol=1e-5)
    with pytest.raises(ValueError, match="pointings"):
        template.signal([0.5], 1 * u.TeV)


def test_a_run_far_from_every_pointing_is_warned_of(gammas):
    with pytest.warns(BasilWarning, match="far from the nearest simulation.*zenith 40.0 deg"):
        reduced(load(), template_from(vstack([elsewhere(gammas, 50), elsewhere(gammas, 30)])))


@pytest.mark.slow
def test_a_run_takes_the_simulation_of_its_responses_though_another_is_nearer(
    gammas, expected, tmp_path
):
    def lower(hdulist):
        hdulist["EVENTS"].header["ALT_PNT"] = 70.0

    template = template_from(vstack([gammas, elsewhere(gammas, 69)]))
    reduced(changed_run(tmp_path, lower), template)[0].write(tmp_path / "dataset.fits")
    stored = with_model([BasilDataset.read(tmp_path / "dataset.fits")], truth())
    assert_allclose(estimate(stored, EDGES).ts.data, expected.ts.data, rtol=1e-5)


@pytest.mark.slow
def test_a_run_that_crosses_north_does_not_point_south():
    site = plan_observation(1 * u.h).observatory_earth_location
    frame = AltAz(obstime=START + 10 * u.min, location=site)
    due_north = SkyCoord(0, 60, unit="deg", frame=frame).icrs
    pointing = FixedPointingInfo(fixed_icrs=SkyCoord(due_north.ra, due_north.dec))
    run = Observation.create(
        pointing, site, livetime=20 * u.min, tstart=START, reference_time=START, irfs={}
    )
    header = {"ALT_PNT": 60.0, "AZ_PNT": 180.0}
    # Interpolated responses have the same plain mean, and those of a node have their own.
    interpolated, node = (
        {"ZEN_PNT": 30.0, "AZ_PNT": 180.0},
        {"ZEN_PNT": 30.0, "AZ_PNT": 176.0, "B_DEC": 0},
    )
    (altitude, azimuth), simulated = read_pointings(run, header, interpolated)
    assert altitude == 60 and abs((azimuth + 180) % 360 - 180) < 1 and simulated is None
    assert read_pointings(run, header, node)[1] == (60, 176)


def test_a_pointing_that_no_header_gives_is_computed_as_astropy_does():
    run = plan_observation(1 * u.h)
    frame = AltAz(obstime=run.tmid, location=run.observatory_earth_location)
    theirs = run.get_pointing_icrs(run.tmid).transform_to(frame)
    altitude, azimuth = read_pointings(run, {}, {})[0]
    assert theirs.separation(SkyCoord(azimuth, altitude, unit="deg", frame=frame)).deg < 1


@pytest.mark.parametrize("factor", [0.6, 1.6])
@pytest.mark.slow
def test_gammas_that_do_not_match_the_psf_are_warned_of(gammas, factor):
    other = gammas.copy()
    other["THETA2"] *= factor**2
    with pytest.warns(BasilWarning, match="not of one analysis"):
        reduced(load(), template_from(other))


@pytest.mark.parametrize("edges", [[0.01, 300], [0.01, 0.2, 300]])
def test_wide_energy_bins_are_no_mismatch_with_the_psf(gammas, edges):
    axis = MapAxis.from_energy_edges(edges * u.TeV)
    _, said = said_by(
        reduced, load(), TemplateLikelihood.from_events("GAMMANESS", gammas, None, axis)
    )
    assert not any("not of one analysis" in message for message in said)


def test_what_needs_a_background_sample_says_so(template):
    (dataset,) = reduced(load(), template)
    sample = events([0.5])
    sample["THETA2"] = 0.01
    for call in (
        lambda: template.log_ratio(sample),
        lambda: template.background([0.5], 1 * u.TeV),
        lambda: dataset.fake(dataset.background, 0),
    ):
        with pytest.raises(ValueError, match="background"):
            call()
