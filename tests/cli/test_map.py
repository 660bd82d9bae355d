"""The command that maps the sky."""

import numpy as np
import pytest
import yaml
from astropy.table import Table
from click.testing import CliRunner
from gammapy.estimators import FluxMaps

from gammapy_basil import BasilFluxMaps
from gammapy_basil.cli import main
from gammapy_basil.simulation.observation import TARGET

from ..maps.test_result import multi_order
from .conftest import ONE_RUN, settings

pytestmark = pytest.mark.slow
COARSE = "--binsz", 0.06


def mapped(data, folder, *options):
    arguments = ["map", data, "--output", folder, *COARSE, *options]
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def assert_found(result, folder):
    assert result.exit_code == 0, result.stderr
    peak = Table.read(folder / "sources.ecsv")[0]
    assert np.hypot(peak["ra"] - TARGET.ra.deg, peak["dec"] - TARGET.dec.deg) < 0.03
    assert f"{peak['ra']:.4f}" in result.stdout and peak["p_value"] < 1e-6


@pytest.mark.oldest
def test_a_folder_and_an_error_circle_give_the_source_and_the_files(store, tmp_path):
    result = mapped(store, tmp_path, "--region", 83.9, 22.3, 0.6, "--run", 1, "--run", 2)
    assert_found(result, tmp_path)
    assert (tmp_path / "map.png").stat().st_size > 10_000
    ours, plain = (each.read(tmp_path / "maps.fits") for each in (BasilFluxMaps, FluxMaps))
    assert np.allclose(ours.flux.data, plain.flux.data, equal_nan=True, atol=0)
    assert ours.meta["provenance"]["runs"] == ["1", "2"]
    assert "--overwrite" in mapped(store, tmp_path, "--run", 1).stderr


def test_a_config_and_an_alert_do_too(store, tmp_path, blank_pictures):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(settings(store, ONE_RUN)))
    multi_order(TARGET, 0.4).write(tmp_path / "alert.fits")
    result = mapped(tmp_path / "config.yaml", tmp_path, "--alert", tmp_path / "alert.fits")
    assert_found(result, tmp_path)
    assert "from 0.5 to 8 TeV" in result.stdout and "of the probability" in result.stdout


def test_a_blank_region_gets_a_limit(store, tmp_path, blank_pictures):
    result = mapped(store, tmp_path, "--region", 83.63, 23.1, 0.1, "--run", 1)
    assert "limit there is" in result.stdout


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--region", 200, 0, 1], "No run in"),
        (["--region", 200, 0, 1, "--run", 1], "No run covers the map"),
        (["--region", 83, 122, 1], "--region takes RA, Dec"),
        (["--alert", __file__], "--alert"),
        (["--run", 1, "--width", 100, "--binsz", 0.001], "Too many map pixels"),
    ],
)
def test_bad_input_is_named_and_leaves_no_file(store, tmp_path, options, words):
    result = mapped(store, tmp_path / "out", *options)
    assert result.exit_code == 1 and words in result.stderr
    assert not (tmp_path / "out").exists()
