import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.utils import iers
from click.testing import CliRunner
from gammapy.modeling.models import LogParabolaSpectralModel

from gammapy_basil import BasilFluxPoints, __version__
from gammapy_basil.cli import main

from .conftest import is_by_chance, pulls


def demo(folder, monkeypatch):
    monkeypatch.chdir(folder)
    result = CliRunner().invoke(main, ["demo"], catch_exceptions=False)
    assert (result.exit_code, result.stderr) == (0, "")
    assert plt.imread(folder / "basil-demo" / "violin.png").std() > 0.01
    return result.stdout, BasilFluxPoints.read(folder / "basil-demo" / "flux_points.fits")


def log_parabola(amplitude, alpha, beta):
    return LogParabolaSpectralModel(
        amplitude=f"{amplitude} cm-2 s-1 TeV-1", reference="1 TeV", alpha=alpha, beta=beta
    )


@pytest.mark.slow
@pytest.mark.oldest
def test_without_data_it_simulates_says_so_and_replaces_its_files(tmp_path, monkeypatch):
    monkeypatch.setenv("GAMMAPY_DATA", str(tmp_path))
    (tmp_path / "basil-demo").mkdir()
    for name in ("flux_points.fits", "violin.png"):
        (tmp_path / "basil-demo" / name).write_text("from an earlier demo")
    printed, points = demo(tmp_path, monkeypatch)
    assert "These data are simulated" in printed
    assert is_by_chance(pulls(points, log_parabola(4e-11, 2.4, 0.1)))


@pytest.mark.slow
def test_with_data_it_agrees_with_gammapys_crab_spectrum(gammapy_data, tmp_path, monkeypatch):
    printed, points = demo(tmp_path, monkeypatch)
    assert "HESS DL3 DR1" in printed
    assert "Gammapy, 0.11 deg" in printed
    assert np.abs(pulls(points, log_parabola(4.386e-11, 2.333, 0.195))).max() < 3


def test_a_command_does_not_download_the_iers_table(monkeypatch):
    seen = []
    monkeypatch.setattr(
        "gammapy_basil.cli.commands.run_demo", lambda _: seen.append(iers.conf.auto_download)
    )
    with iers.conf.set_temp("auto_download", True):
        CliRunner().invoke(main, ["demo"])
    assert seen == [False]


@pytest.mark.slow
def test_version_in_a_new_process():
    command = [sys.executable, "-m", "gammapy_basil.cli", "--version"]
    assert __version__ in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_help_lists_the_options():
    printed = CliRunner().invoke(main, ["run", "--help"]).stdout
    for option in (
        "--output",
        "--model",
        "--template",
        "--psf-scale-error",
        "--no-energy",
        "--n-jobs",
        "--overwrite",
    ):
        assert option in printed
