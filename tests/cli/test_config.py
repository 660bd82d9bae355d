import codecs

import astropy.units as u
import numpy as np
import pytest
import yaml
from astropy.table import QTable
from gammapy.analysis import AnalysisConfig
from gammapy.irf import PSF3D, PSFKing

from gammapy_basil import BasilWarning
from gammapy_basil.cli.config import read_config
from gammapy_basil.cli.models import read_models
from gammapy_basil.cli.observations import select_observations
from gammapy_basil.cli.psf import read_psf
from gammapy_basil.simulation.instruments import magic_psf

from .conftest import settings


def text_of(store, changes=None):
    return yaml.safe_dump(settings(store, changes), allow_unicode=True)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_files_are_read_alike(tmp_path, encoding, newline):
    text = text_of("données", {"datasets.on_region.radius": "0.3°"})
    (tmp_path / "c.yaml").write_bytes(text.replace("\n", newline).encode(encoding))
    config = read_config(tmp_path / "c.yaml")
    assert config.observations.datastore.name == "données"
    assert config.datasets.on_region.radius.deg == 0.3


def test_a_file_of_western_windows_is_read(tmp_path):
    text = text_of("données", {"datasets.on_region.radius": "0.3°"})
    (tmp_path / "c.yaml").write_bytes(f"# Müller\n{text}".encode("cp1252"))
    config = read_config(tmp_path / "c.yaml")
    assert config.observations.datastore.name == "données"
    assert config.datasets.on_region.radius.deg == 0.3


def test_a_file_in_an_unknown_encoding_is_refused_with_the_cure(tmp_path):
    text = f"# かに星雲、\n{text_of('data')}".encode("shift_jis")
    (tmp_path / "c.yaml").write_bytes(text)
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        read_config(tmp_path / "c.yaml")


def test_a_run_number_with_a_leading_zero_is_not_octal(tmp_path):
    text = text_of("data", {"observations.obs_ids": [777]}).replace("777", "023523")
    (tmp_path / "c.yaml").write_text(text)
    assert read_config(tmp_path / "c.yaml").observations.obs_ids == [23523]


def test_a_file_that_gammapy_wrote_is_read_without_warnings(tmp_path):
    written = AnalysisConfig(**settings("data"))
    written.write(tmp_path / "c.yaml")
    assert read_config(tmp_path / "c.yaml").model_dump_json() == written.model_dump_json()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("general.outdir", "elsewhere"),
        ("general.models_file", "models.yaml"),
        ("general.log", {"filename": "run.log"}),
        ("datasets.geom.selection", {"offset_max": "1 deg"}),
        ("excess_map", {"correlation_radius": "0.2 deg"}),
    ],
)
def test_settings_without_effect_are_reported(tmp_path, key, value):
    (tmp_path / "c.yaml").write_text(text_of("data", {key: value}))
    with pytest.warns(BasilWarning, match=f"{key} is not applied"):
        read_config(tmp_path / "c.yaml")


def test_a_run_list_has_one_run_per_line(store, tmp_path):
    runs = tmp_path / "runs.txt"
    selection = {"datastore": store, "obs_file": runs, "required_irf": ["aeff"]}
    config = AnalysisConfig(observations=selection)
    runs.write_bytes(codecs.BOM_UTF8 + b"002\r\n\r\n1  # good weather\r\n")
    assert sorted(observation.obs_id for observation in select_observations(config)) == [1, 2]
    runs.write_text("1, 2\n")
    with pytest.raises(ValueError, match="line 1 is '1, 2'"):
        select_observations(config)


@pytest.mark.parametrize("kind", [PSFKing, PSF3D])
def test_a_psf_file_is_read_as_its_own_class(tmp_path, kind):
    psf = magic_psf() if kind is PSFKing else magic_psf().to_psf3d()
    psf.write(tmp_path / "psf.fits")
    found = read_psf(tmp_path / "psf.fits")
    assert type(found) is kind
    # MAGIC's published 68% radius at 949 GeV is 0.073 deg, with an error of 0.004 deg.
    radius = found.containment_radius(0.68, energy_true=949 * u.GeV, offset=0.4 * u.deg)
    assert radius.to_value("deg") == pytest.approx(0.073, abs=0.004)


TYPED_MODEL = """
components:
- name: crab
  type: SkyModel
  spectral:
    type: PowerLawSpectralModel
    parameters:
    - {name: index, value: 2.6}
    - {name: amplitude, value: 3e-11, unit: cm-2 s-1 TeV-1}
    - {name: reference, value: 1, unit: TeV, frozen: true}
"""


def test_a_typed_model_may_have_an_exponent_without_a_decimal_point(tmp_path):
    (tmp_path / "m.yaml").write_text(TYPED_MODEL, encoding="utf-16")
    amplitude = read_models(tmp_path / "m.yaml", "crab", False, None)[
        "crab"
    ].spectral_model.amplitude
    assert amplitude.quantity == u.Quantity("3e-11 cm-2 s-1 TeV-1")


def test_a_misspelt_model_parameter_is_refused(tmp_path):
    (tmp_path / "m.yaml").write_text(TYPED_MODEL.replace("index", "indx"))
    with pytest.raises(ValueError, match="no spectral parameter 'indx'"):
        read_models(tmp_path / "m.yaml", "crab", False, None)


def with_times(tmp_path, start, stop):
    text = text_of("data").replace("observations:\n", "observations:\n  obs_time: TIMES\n")
    text += "light_curve: {time_intervals: TIMES}"
    (tmp_path / "c.yaml").write_text(text.replace("TIMES", f"{{start: {start}, stop: {stop}}}"))
    return read_config(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("start", "stop"),
    [
        ("2004-12-04", "2004-12-04 12:00:00"),
        ("[2004-12-04]", "[2004-12-04T14:00:00+02:00]"),
        ("53343", "53343.5"),
        ("['53343', 2004-12-06]", "['2004-12-04T12:00', 53346]"),
    ],
)
def test_dates_need_no_quotes_and_may_be_mjds(tmp_path, start, stop):
    config = with_times(tmp_path, start, stop)
    for times in (config.observations.obs_time, config.light_curve.time_intervals):
        assert [end.ravel()[0].utc.mjd for end in (times.start, times.stop)] == [53343, 53343.5]


@pytest.mark.parametrize("start", ["2004", "2453343.5", "04/12/2004", "true"])
def test_a_year_or_a_julian_date_is_not_taken_for_an_mjd(tmp_path, start):
    with pytest.raises(ValueError, match=r"obs_time.start: .* is no time"):
        with_times(tmp_path, start, 53344)


THETA68 = [0.1, 1, 10] * u.TeV, [0.16, 0.08, 0.06] * u.deg


@pytest.mark.parametrize(
    "text",
    [
        "energy [TeV],theta68 [deg]\n0.1,0.16\n1,0.08\n10,0.06\n",
        "PSF\r\n\r\nTheta68 (arcmin);Energy (GEV);note\r\n3,6;10000;a\r\n4,8;1000\r\n9,6;100\r\n",
        "# MAGIC, low zenith\nenergy [TeV],theta68 [deg]\n0.1,0.16\n1,0.08\n10,0.06\n",
        "Energy, and the PSF\nenergy [TeV],theta68 [deg]\n0.1,0.16\n1,0.08\n10,0.06\n",
        None,
    ],
    ids=["plain", "as a spreadsheet saves it", "a comment", "a title", "ECSV"],
)
@pytest.mark.oldest
def test_a_table_of_theta68_gives_kings_psf(tmp_path, text):
    path = tmp_path / ("psf.csv" if text else "psf.ecsv")
    if text:
        path.write_text(text, encoding="utf-8-sig", newline="")
    else:
        QTable(THETA68, names=("energy", "theta68")).write(path)
    # Beyond the ends they hold, and between two energies lies a power law.
    energy, radius = [0.02, 0.1**0.5, 100] * u.TeV, [0.16, (0.16 * 0.08) ** 0.5, 0.06] * u.deg
    share = read_psf(path).containment(rad=radius, energy_true=energy, offset=0.4 * u.deg)
    assert np.allclose(share, 0.68, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("energy,theta68 [deg]\n1,0.1\n", r"energy has no unit.*energy \[TeV\]"),
        ("energy [TeV],theta68 [deg2]\n1,0.01\n", "theta68 is in deg2"),
        ("energy [TeV],r [deg]\n1,0.1\n", "no column theta68"),
        ("energy [TeV],theta68 [deg]\n1,0.1\n2,\n", "theta68 is empty in row 3"),
        ("energy [TeV],theta68 [deg]\n1,4.8\n", "Check its unit"),
        ("energy [TeV],theta68 [deg]\n100,0.1\n10000,0.1\n", "Check its unit"),
        ("energy [GeV],theta68 [deg]\n0.1,0.16\n10,0.06\n", "Check its unit"),
        ("energy [GeV],theta68 [deg]\n1,0.08\n100,0.06\n", "Check its unit"),
        ("energy [TeV],theta68 [deg]\n1,0.1\n1,0.2\n", "each energy once"),
    ],
)
def test_a_bad_table_of_theta68_names_its_fault(tmp_path, text, message):
    (tmp_path / "psf.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_psf(tmp_path / "psf.csv")
