"""The command ``template``, and ``run`` with its result, on simulated files that lstchain wrote."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from gammapy.modeling.models import Models
from numpy.testing import assert_allclose

from gammapy_basil import TemplateLikelihood, read_simulation
from gammapy_basil.cli import main

from ..helpers import LST, lst_source
from .conftest import invoke, pulls, settings

GAMMAS, CONFIG = LST / "simulated_lstchain.h5", LST / "lstchain.json"


@pytest.fixture
def template(tmp_path):
    def template(*options, files=(GAMMAS,), name="gammaness.fits"):
        arguments = ["template", *files, "-o", tmp_path / name, *options]
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    return template


@pytest.mark.slow
def test_it_writes_the_librarys_template_and_its_plot(template, tmp_path):
    result = template("--cut", "intensity", 100, "inf", "--index", 3, "--progress")
    gammas = read_simulation(GAMMAS, 3, cuts={"intensity": (100, np.inf)})
    assert f"Gammas: {len(gammas)} of 3250" in result.stdout
    assert "simulated_lstchain.h5: 100%" in result.stderr
    expected = TemplateLikelihood.from_events("GAMMANESS", gammas, given="THETA2")
    found, x = TemplateLikelihood.read(tmp_path / "gammaness.fits"), np.linspace(0.1, 0.9, 9)
    assert repr(found) == repr(expected)
    assert_allclose(found.signal(x, 1 * u.TeV), expected.signal(x, 1 * u.TeV))
    assert plt.imread(tmp_path / "gammaness.png").std() > 0.01


@pytest.mark.parametrize("kind", ["full", "point"])
@pytest.mark.slow
def test_the_two_commands_recover_the_injected_spectrum(template, tmp_path, kind):
    assert template("--config", CONFIG, "--background-error", 0.03).exit_code == 0
    bounds = {"min": "0.316 TeV", "max": "10 TeV"}
    changes = {
        "observations.obs_ids": [1],
        "observations.required_irf": ["aeff", "edisp"],
        "datasets.geom.axes.energy": bounds | {"nbins": 12},
        "datasets.geom.axes.energy_true": {"min": "0.1 TeV", "max": "50 TeV", "nbins": 40},
        "datasets.safe_mask.methods": [],
        "flux_points.energy": bounds | {"nbins": 3},
        "flux_points.source": "source",
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(settings(LST / kind, changes)))
    Models([lst_source()]).write(tmp_path / "model.yaml")
    options = ["--template", tmp_path / "gammaness.fits", "--model", tmp_path / "model.yaml"]
    options += ["--psf", LST / "full" / "dl3_LST-1.Run00001.fits.gz"] if kind == "point" else []
    outcome = invoke(tmp_path / "config.yaml", tmp_path / "results", *options)
    assert abs(pulls(outcome.points, lst_source().spectral_model)).max() < 3
    assert "Warning" not in outcome.stderr


@pytest.mark.slow
@pytest.mark.oldest
def test_an_earlier_template_is_replaced_only_with_overwrite(template, tmp_path):
    path = tmp_path / "gammaness.fits"
    path.write_text("old")
    assert "--overwrite" in template().stderr
    assert template("--overwrite", "--column", "absent").exit_code == 1
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
    assert template("--overwrite").exit_code == 0
    assert TemplateLikelihood.read(path).column == "GAMMANESS"


@pytest.mark.parametrize(
    ("options", "others", "words"),
    [
        (["--config", CONFIG, "--cut", "r", 0, 1], {}, "Both --config and --cut"),
        (["--cut", "r", 0, 1, "--cut", "r", 0, 2], {}, "names r twice"),
        (["--index", -2], {}, "--index must be"),
        (["--background-error", 3], {}, "give 0.03 for 3%"),
        ([], {"name": "results"}, "must end in .fits"),
        ([], {"files": [LST / "simulated_ctapipe.h5"]}, "--algorithm"),
        ([], {"files": ["absent.h5"]}, "absent.h5 is not a file"),
    ],
)
def test_a_fault_is_one_line_and_leaves_nothing(template, tmp_path, options, others, words):
    result = template(*options, **others)
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, result.stdout, list(tmp_path.iterdir())) == (1, "", [])
    assert words in line
