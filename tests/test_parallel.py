import os
import pickle
import subprocess
import sys

import gammapy.utils.pbar
import pytest
from gammapy.datasets import SpectrumDataset
from gammapy.makers import DatasetsMaker, ReflectedRegionsBackgroundMaker, SpectrumDatasetMaker
from gammapy.maps import RegionGeom
from gammapy.modeling.models import GaussianPrior
from gammapy.utils import parallel
from numpy.testing import assert_array_equal

from gammapy_basil import BasilFluxPointsEstimator, BasilLightCurveEstimator, BasilMaker
from gammapy_basil.simulation.reduction import AXIS, circle
from gammapy_basil.utils.limits import LIMITS
from gammapy_basil.utils.parallel import run_tasks
from testbed.experiment import Experiment

from .helpers import EDGES, estimate


def process_id(_):
    return os.getpid()


class Broken(GaussianPrior):
    mu, sigma = GaussianPrior().parameters

    @staticmethod
    def evaluate(value, mu, sigma):
        return value * float("nan")


def check_reduction(observation, backend):
    makers = [
        SpectrumDatasetMaker(containment_correction=True),
        ReflectedRegionsBackgroundMaker(),
        BasilMaker(),
    ]
    empty = SpectrumDataset.create(RegionGeom.create(circle(0.25), axes=[AXIS]))
    observations = [observation, observation.copy(in_memory=True, obs_id=2)]
    one, two = (
        DatasetsMaker(makers, False, n_jobs, parallel_backend=backend).run(empty, observations)
        for n_jobs in (1, 2)
    )
    assert_array_equal(one[1].events_off.table["THETA2"], two[1].events_off.table["THETA2"])


def check_backend(runs, backend):
    options = {"n_jobs": 2, "parallel_backend": backend}
    assert os.getpid() not in run_tasks(process_id, [(0,), (1,)], 2, backend, "")
    for estimator in (BasilFluxPointsEstimator, BasilLightCurveEstimator):
        one, two = (
            estimator(energy_edges=EDGES, selection_optional="all", **more).run(runs)
            for more in ({}, options)
        )
        for name in one.available_quantities:
            assert_array_equal(one[name].data, two[name].data)
        assert_array_equal(one.sample(3, random_state=0), two.sample(3, random_state=0))
    experiment = Experiment(10, 10, 0.5, points=2)
    assert_array_equal(
        experiment.simulate(30, 0)["norm"], experiment.simulate(30, 0, **options)["norm"]
    )
    with pytest.raises(ValueError, match=r"(?s)NaN.*runs 2, 0|NaN.*runs 0"):
        estimate(runs, prior=Broken(), **options)


@pytest.mark.slow
@pytest.mark.oldest
def test_processes_give_the_same_results(runs):
    check_backend(runs, "multiprocessing")


@pytest.mark.slow
@pytest.mark.oldest
def test_a_local_ray_gives_the_same_results_on_loopback(runs, observation):
    """Ray runs in a process of its own, so that it is gone afterwards."""
    script = """
import os, pickle, sys, psutil, ray
from unittest import mock
from tests.test_parallel import check_backend, check_reduction, run_tasks
runs, observation = pickle.load(sys.stdin.buffer)
# More jobs than cores, and then more than the running Ray has CPUs.
with mock.patch("os.cpu_count", return_value=1):
    assert len(set(run_tasks(os.getpid, [()] * 3, 3, "ray", ""))) == 3
assert run_tasks(abs, [(-1,)] * 4, 4, "ray", "") == [1] * 4
check_backend(runs, "ray")
check_reduction(observation, "ray")
assert {node["NodeManagerAddress"] for node in ray.nodes()} == {"127.0.0.1"}
family = [psutil.Process(), *psutil.Process().children(recursive=True)]
assert not any("dashboard/dashboard.py" in " ".join(p.cmdline()) for p in family[1:])
listening = {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"}
assert listening <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}, listening
"""
    root = os.path.dirname(os.path.dirname(__file__))
    environment = {key: value for key, value in os.environ.items() if key != "RAY_ADDRESS"}
    environment["RAY_worker_niceness"] = "0"  # or other tests starve the workers
    result = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps((runs, observation)),
        cwd=root,
        env=environment,
        capture_output=True,
    )
    assert result.returncode == 0, result.stderr.decode()[-3000:]


def test_a_missing_ray_is_an_error(monkeypatch):
    monkeypatch.setattr(parallel, "is_ray_available", lambda: False)
    with pytest.raises(ModuleNotFoundError, match="'ray' extra"):
        BasilFluxPointsEstimator(parallel_backend="ray")


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_progress_bar_follows_gammapys_switch(dataset, monkeypatch, capsys, n_jobs):
    estimate(dataset, n_jobs=n_jobs)
    assert not capsys.readouterr().err
    monkeypatch.setattr(gammapy.utils.pbar, "SHOW_PROGRESS_BAR", True)
    estimate(dataset, n_jobs=n_jobs)
    assert "Flux points: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("limit", ["runs", "events", "flux points × datasets"])
def test_the_estimator_refuses_past_its_limits(runs, monkeypatch, limit):
    monkeypatch.setitem(LIMITS, limit, 2)
    with pytest.raises(ValueError, match=f"Too many {limit}"):
        estimate(runs)


def test_a_ray_without_the_patched_names_is_left_to_the_user(dataset, monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setattr("ray.init", lambda *args, **kwargs: pytest.fail("Ray was started."))
    monkeypatch.delattr("ray._private.node.Node.start_api_server")
    with pytest.raises(RuntimeError, match="Start Ray yourself"):
        estimate(dataset, n_jobs=2, parallel_backend="ray")
