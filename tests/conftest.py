import copy
import gc
import os
from pathlib import Path

import astropy.units as u
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.utils import iers
from gammapy.data import DataStore
from gammapy.modeling.models import PointSpatialModel
from gammapy.utils.random import InverseCDFSampler

from gammapy_basil import BasilMaker
from gammapy_basil.simulation.observation import (
    START,
    TARGET,
    plan_observation,
    responses,
    sample_observation,
)
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import real_data

from .helpers import faked, source, with_model

matplotlib.use("agg")
iers.conf.auto_download = False
_skipped = []


def pytest_collection_finish():
    # Gammapy makes many small objects, and the collector would go through all imports each time.
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_runtest_logreport(report):
    if report.skipped:
        _skipped.append(report.nodeid)


def pytest_sessionfinish(session):
    if _skipped and os.environ.get("BASIL_FORBID_SKIPS"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True, scope="session")
def _same_events_on_every_processor():
    """Gammapy's sampler sorts its bins, and NumPy orders equal ones as the processor suits it."""
    sorting = InverseCDFSampler.__init__

    def in_order(self, pdf, axis=None, random_state=0):
        sorting(self, pdf, axis, random_state)
        if axis is None:
            self.sortindex, self.cdf = np.arange(pdf.size), np.cumsum(pdf, dtype=float)
            self.cdf /= self.cdf[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(InverseCDFSampler, "__init__", in_order)
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def gammapy_data():
    path = Path(os.environ.get("GAMMAPY_DATA", "unset"))
    if not (path / "hess-dl3-dr1").is_dir():
        pytest.skip(
            "needs real data: run `gammapy download datasets`, and set GAMMAPY_DATA as it says"
        )
    return path


@pytest.fixture(scope="session")
def hess(gammapy_data):
    return DataStore.from_dir(gammapy_data / "hess-dl3-dr1")


@pytest.fixture(scope="session")
def crab_observations(hess):
    return [run.copy(in_memory=True) for run in hess.get_observations(real_data.CRAB_RUNS)]


@pytest.fixture(scope="session")
def _crab(crab_observations):
    return reduce(crab_observations, circle(0.25), BasilMaker())


@pytest.fixture
def crab(_crab):
    return with_model(copy.deepcopy(list(_crab)), real_data.crab_model())


@pytest.fixture(scope="session")
def crab_cut(crab_observations):
    """Gammapy's standard analysis."""
    return with_model(reduce(crab_observations, circle(0.11)), real_data.crab_model())


@pytest.fixture(scope="session")
def magic(gammapy_data):
    return [run.copy(in_memory=True) for run in real_data.magic_observations()]


@pytest.fixture(scope="session")
def observation():
    """Half an hour of a point source, from Gammapy's event sampler."""
    model = source(spatial_model=PointSpatialModel.from_position(TARGET))
    return sample_observation(plan_observation(0.5 * u.h), model, seed=1)


@pytest.fixture(scope="session")
def _dataset(observation):
    return reduce([observation], circle(0.25), BasilMaker())[0]


@pytest.fixture
def dataset(_dataset):
    return with_model([copy.deepcopy(_dataset)], source())[0]


@pytest.fixture(scope="session")
def _runs():
    datasets = []
    for index, (sigma, alpha) in enumerate([(0.04, 0.2), (0.07, 1.0), (0.055, 0.1)]):
        start = START + index * u.h
        planned = plan_observation(20 * u.min, responses(sigma), obs_id=index, start=start)
        dataset = faked(planned, seed=index, alpha=alpha)
        dataset.mask_safe = dataset.counts.geom.energy_mask(
            (0.2 + 0.3 * index) * u.TeV, 100 * u.TeV
        )
        datasets.append(dataset)
    return datasets


@pytest.fixture
def runs(_runs):
    """Three simulated runs, each with its own PSF, alpha and threshold."""
    return with_model(copy.deepcopy(_runs), source())
