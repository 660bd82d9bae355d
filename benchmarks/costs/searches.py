"""The rows of `speed` for maps, lags, positions and the sensitivity."""

import copy

import astropy.units as u
import numpy as np
from gammapy.data import DataStore
from gammapy.datasets import Datasets
from gammapy.estimators import FluxPointsEstimator
from gammapy.maps import WcsGeom
from gammapy.modeling import Fit
from gammapy.modeling.models import PointSpatialModel

from benchmarks.gains import sensitivity
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilMaker,
    BasilSensitivityEstimator,
    EnergyLikelihood,
    PSFLikelihood,
    TimeLikelihood,
)
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import fields, flares, gammapy_maps, real_data

from .measures import megabytes, seconds

FREE = "index", "t_ref", "sigma", "lag"


def map_rows():
    store = DataStore.from_dir("$GAMMAPY_DATA/hess-dl3-dr1")
    geom = WcsGeom.create(skydir=real_data.TARGET, width=3, binsz=0.04)

    def gammapys(runs):
        return gammapy_maps.ts_map(gammapy_maps.with_background(runs, geom))

    for name, numbers in ("one run", real_data.CRAB_RUNS[:1]), ("four runs", real_data.CRAB_RUNS):
        times = (
            seconds(work, lambda numbers=numbers: [list(store.get_observations(numbers))], 2)
            for work in (lambda runs: fields.mapped(runs, geom), gammapys)
        )
        against = "Gammapy's reduction and `TSMapEstimator`"
        yield f"A map of the Crab, {name}, 75 × 75 pixels", against, *times, "s", -5


def scaling_rows():
    def work(n_runs=1, events=10_000, binsz=0.04):
        runs = [fields.observed(events, rng=i, number=i + 1) for i in range(n_runs)]
        return lambda: fields.mapped(runs, fields.square(3, binsz))

    def timed(**sizes):
        return seconds(work(**sizes), repeat=1)

    yield "A map of 100 simulated runs", "10", timed(n_runs=100), timed(n_runs=10), "s", 12
    yield "Its extra memory", "a cap", megabytes(work(n_runs=100)), 2000, "MB", 1
    yield "A map of 10⁶ events", "10⁵", timed(events=1e6), timed(events=1e5), "s", 12
    yield "A map of 56,000 pixels", "5,600", timed(binsz=0.04 / 10**0.5), timed(), "s", 12


def lag_rows():
    """A flare lasts for all the runs, which follow each other, and each has 20 of its events."""

    def stack(n_runs):
        rng, length = np.random.default_rng(0), flares.GOOD[-1, 1]
        flare = flares.Flare(20 * n_runs, length * n_runs / 2, length * n_runs / 5, lag=0)
        signal, runs = flare.draw(rng), Datasets()
        for start in length * np.arange(n_runs):
            events = np.c_[signal, flares.background(10, rng) + np.c_[[0, 0, 0, start]]]
            runs.append(flares.reduced(events, None, start=start))
        result = runs.stack_reduce()

        def fresh():
            copy = result.copy()
            copy.models = [flare.model(["lag"])]
            copy.models[0].temporal_model.lag.error = (flare.width / 100 * u.s).value
            return [copy]

        return fresh

    sizes = stack(1000), stack(100)
    times = (seconds(Fit().run, each, repeat=1) for each in sizes)
    yield "`Fit` of a lag in 1000 simulated runs", "100", *times, "s", 12
    peaks = (megabytes(lambda data=data: Fit().run(*data)) for data in (x() for x in sizes))
    yield "Its extra memory", "100", *peaks, "MB", 12


def fit_rows():
    """A lag against a fit without the time, and a free position against a plain point."""
    rng, flare = np.random.default_rng(0), flares.Flare(900, lag=30)
    events = np.c_[flare.draw(rng), flares.background(300, rng)]

    def fresh(likelihood, model):
        return lambda: [[flares.reduced(events, [model()], likelihood, alpha_error=0.01)]]

    steady, usual = real_data.power_law(1e-10, 2.5), PSFLikelihood() * EnergyLikelihood()
    each = (
        fresh(usual * TimeLikelihood(), lambda: flare._replace(lag=0).model(FREE)),
        fresh(usual, steady.copy),
    )
    times = (seconds(Fit().run, data, repeat=2) for data in each)
    yield "`Fit` of a lag, 900 events in one run", "Without the time", *times, "s", 10

    datasets = reduce(real_data.hess_observations(real_data.CRAB_RUNS), circle(0.25), BasilMaker())
    model = real_data.crab_model()
    model.spatial_model = PointSpatialModel.from_position(real_data.TARGET)
    free = with_models(datasets, model), with_models(datasets, real_data.crab_model())
    estimator = BasilFluxPointsEstimator([1, 10] * u.TeV, reoptimize=True)
    times = (seconds(estimator.run, data, repeat=2) for data in free)
    yield "A Crab point with a free position", "A plain one", *times, "s", 10


def with_models(datasets, model):
    def copies():
        result = Datasets(copy.deepcopy(list(datasets)))
        result.models = [model.copy(name="crab")]
        return [result]

    return copies


def sensitivity_rows():
    dataset = sensitivity.planned(50)
    counts = reduce(real_data.hess_observations(real_data.CRAB_RUNS), circle(0.11))
    theirs = FluxPointsEstimator([1, 10] * u.TeV, selection_optional=["errn-errp", "ul", "scan"])
    yield (
        "A sensitivity curve of 20 bins",
        "One Crab point of `FluxPointsEstimator`",
        seconds(lambda: BasilSensitivityEstimator().run(dataset)),
        seconds(theirs.run, with_models(counts, real_data.crab_model())),
        "s",
        1,
    )
