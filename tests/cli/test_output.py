"""The results arrive whole in the folder that was named, or leave no trace."""

import multiprocessing
import signal
import subprocess
import sys
import time

import pytest
from click.testing import CliRunner
from gammapy.modeling.models import GaussianSpectralModel, Models, SkyModel
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from gammapy_basil.cli import main
from gammapy_basil.cli.console import console
from gammapy_basil.utils.parallel import run_tasks

from ..helpers import LST
from .conftest import ONE_RUN

STOPPED = """
import os, signal, sys, time
from pathlib import Path
from gammapy_basil.cli.console import console
from gammapy_basil.cli.output import staged
with console(False), staged(Path("out"), ["a"], False) as folder:
    (folder / "a").touch()
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(60)
"""


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.usefixtures("blank_pictures")
def test_a_dollar_in_the_path_stays_text(plain, plain_brief, tmp_path, monkeypatch):
    fit = {"fitted_model.yaml", "fitted_model_covariance.dat"}
    assert files_in(plain.folder) == files_in(plain_brief.folder) | fit
    assert {path.name for path in plain.folder.parent.iterdir()} == {"a$PLACE", "config.yaml"}

    monkeypatch.setenv("PLACE", "b")
    (tmp_path / "a$PLACE").mkdir()
    output = tmp_path / "a$PLACE" / "new" / "c$PLACE.fits.gz"
    CliRunner().invoke(main, ["template", str(LST / "simulated_lstchain.h5"), "-o", str(output)])
    assert files_in(output.parent) == {"c$PLACE.fits.gz", "c$PLACE.png", "c$PLACE.pdf"}
    assert {path.name for path in tmp_path.iterdir()} == {"a$PLACE"}


@pytest.mark.slow
def test_sigterm_leaves_no_hidden_folder(tmp_path):
    done = subprocess.run([sys.executable, "-c", STOPPED], cwd=tmp_path, timeout=120, check=False)
    assert (done.returncode, list(tmp_path.iterdir())) == (128 + signal.SIGTERM, [])


def test_workers_die_of_sigterm_without_a_handler():
    with console(False):
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        theirs = run_tasks(signal.getsignal, [(signal.SIGTERM,)] * 2, 2, None, "")
    assert [*theirs, signal.getsignal(signal.SIGTERM)] == [signal.SIG_DFL] * 3


def test_so_does_one_that_is_stopped_as_it_starts():
    with console(False):
        for _ in range(20):
            worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=[30])
            worker.start()
            worker.terminate()
            worker.join()
            assert worker.exitcode == -signal.SIGTERM
        assert signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


@pytest.mark.slow
def test_plots_that_fail_are_named_and_lose_no_result(brief, plain_brief, monkeypatch):
    def fail(self, path, **options):
        path.write_text("half")
        raise OverflowError("too many ticks")

    monkeypatch.setattr(Figure, "savefig", fail)
    outcome = brief({"light_curve.source": "crab"})
    assert_allclose(outcome.points.flux.data, plain_brief.points.flux.data)
    assert (outcome.folder / "light_curve.fits").exists() and not list(outcome.folder.glob("*.png"))
    for name in ("violin", "diagnostics", "light_curve"):
        assert f"{name}.png is not written. OverflowError: too many ticks" in outcome.stderr


@pytest.mark.slow
def test_a_line_is_drawn_though_it_is_zero_at_most_points(run, tmp_path):
    line = GaussianSpectralModel(amplitude="1e-12 cm-2 s-1", mean="1 TeV", sigma="0.01 TeV")
    line.mean.frozen = line.sigma.frozen = True
    Models([SkyModel(line, name="crab")]).write(tmp_path / "line.yaml")
    outcome = run(ONE_RUN | {"flux_points.energy.nbins": 4}, "--model", tmp_path / "line.yaml")
    assert outcome.points.success.data.any() and (outcome.folder / "violin.png").exists()
