"""Speed and memory, as ratios measured side by side.

It exits with an error if a target is missed.
"""

import copy
import functools
import math
import operator
import pickle
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import astropy.units as u
import basilpy
import numpy as np
from astropy.table import Table
from gammapy.data import DataStore
from gammapy.datasets import Datasets
from gammapy.estimators import FluxPointsEstimator
from gammapy.makers import ReflectedRegionsBackgroundMaker
from gammapy.modeling import Fit

from benchmarks.reporting import hardware, report
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilMaker,
    EnergyLikelihood,
    FieldBackgroundMaker,
    OnOffPosterior,
    TemplateLikelihood,
)
from gammapy_basil.likelihoods.core import members_of
from gammapy_basil.simulation.observation import plan_observation
from gammapy_basil.simulation.reduction import circle, prepare, reduce
from testbed import real_data, transient, workloads

from . import searches
from .measures import megabytes, seconds

MEMORY_CAP = 4 * 2**30


def log_ratios(size):
    """A tenth is signal, exponential in a mark in which the background is flat."""
    rng, norm = np.random.default_rng(size), -np.expm1(-10)
    x = np.r_[-0.1 * np.log1p(-norm * rng.random(size // 10)), rng.random(size - size // 10)]
    return rng.permutation(-10 * x - np.log(0.1 * norm))


def posterior(x):
    return OnOffPosterior(x.size, int(2.7 * x.size), 1 / 3, x)


def summary(x):
    result = posterior(x)
    return result.mode, result.credible_interval(0.6827), result.upper_limit(0.95)


def peer_summary(x):
    result = basilpy.OnOffMeasurement(x.size, int(2.7 * x.size), 1 / 3, np.exp(x), np.ones(x.size))
    result.run()
    return result.mode_pdf, result.credible_interval(0.6827), result.upper_limit(0.95)


def fresh(datasets):
    def copies():
        result = Datasets(copy.deepcopy(list(datasets)))
        result.models = [real_data.crab_model()]
        return [result]

    return copies


def real_rows():
    runs = DataStore.from_dir("$GAMMAPY_DATA/hess-dl3-dr1").get_observations(real_data.CRAB_RUNS)
    plain, cut = reduce(runs, circle(0.25)), reduce(runs, circle(0.11))

    def keep_events():
        return [BasilMaker().run(dataset, run) for dataset, run in zip(plain, runs, strict=True)]

    ours = keep_events()
    options = {
        "energy_edges": np.geomspace(0.63, 40, 10) * u.TeV,
        "selection_optional": ["errn-errp", "ul", "scan"],
    }
    times = [
        seconds(kind(**options).run, fresh(data))
        for kind, data in ((BasilFluxPointsEstimator, ours), (FluxPointsEstimator, cut))
    ]
    yield (
        "Nine Crab points, four runs, with errors, limits and scans",
        "`FluxPointsEstimator`",
        *times,
        "s",
        -60,
    )
    yield (
        "`Fit` of the Crab, a stack of four runs",
        "WStat",
        *(seconds(Fit().run, fresh([Datasets(data).stack_reduce()])) for data in (ours, cut)),
        "s",
        2,
    )
    yield (
        "`BasilMaker`, four runs",
        "Gammapy's makers",
        seconds(keep_events),
        seconds(lambda: reduce(runs, circle(0.25))),
        "s",
        0.25,
    )


def field_rows():
    runs = DataStore.from_dir("$GAMMAPY_DATA/hess-dl3-dr1").get_observations(real_data.CRAB_RUNS)
    counts = [dataset.to_spectrum_dataset() for dataset in reduce(runs, circle(0.25))]
    makers = FieldBackgroundMaker(), ReflectedRegionsBackgroundMaker()
    times = (seconds(lambda maker=maker: list(map(maker.run, counts, runs))) for maker in makers)
    yield "`FieldBackgroundMaker`, four runs", "Reflected regions", *times, "s", 1

    def stored(maker):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run.fits"
            reduce(runs[:1], circle(0.25), BasilMaker(), background_maker=maker)[0].write(path)
            return path.stat().st_size / 1e6

    yield "The file of one such run", "With reflected regions", *map(stored, makers), "MB", 2


def array_rows():
    small, million, huge = map(log_ratios, (300, 10**6, 10**7))
    times = (
        seconds(lambda: summary(small), repeat=200),
        seconds(lambda: peer_summary(small), repeat=1),
    )
    yield "Mode, interval and limit, 300 events", "basilpy", *times, "s", -2000
    one = seconds(lambda: summary(million), repeat=20)
    yield (
        "The same, 10⁶ events",
        "`np.log1p(np.exp(x)).sum()`",
        one,
        seconds(lambda: np.log1p(np.exp(million)).sum(), repeat=20),
        "s",
        5,
    )
    yield "The same, 10⁷ events", "10⁶", seconds(lambda: summary(huge), repeat=7), one, "s", 12
    yield (
        "Its extra memory",
        "the input",
        megabytes(lambda: summary(huge)),
        huge.nbytes / 1e6,
        "MB",
        2,
    )
    yield (
        "`pmf()`, 10⁵ events",
        "10⁴",
        *(seconds(lambda n=n: posterior(log_ratios(n)).pmf()) for n in (10**5, 10**4)),
        "s",
        20,
    )

    def samples(size):
        rng = np.random.default_rng(0)
        energy = 0.1 * (1 + rng.pareto(1, size)) * u.TeV
        return [
            Table({"GAMMANESS": rng.beta(*shape, size), "ENERGY": energy})
            for shape in ((4, 1), (1, 4))
        ]

    times = [
        seconds(lambda both=both: TemplateLikelihood.from_events("GAMMANESS", *both))
        for both in map(samples, (10**7, 10**6))
    ]
    yield "A template, 10⁷ simulated events", "10⁶", *times, "s", 12


def run_rows():
    one = prepare(plan_observation(0.5 * u.h), circle(0.25), 0.2)
    background, model, runs = one.background, real_data.power_law(3e-12, 2.5), []
    for index in range(1000):
        runs.append(one.copy(name=str(index)))
        runs[-1].models = [model]
        runs[-1].fake(background, index)
    estimator = BasilFluxPointsEstimator(
        np.geomspace(0.4, 25, 10) * u.TeV, selection_optional=["errn-errp", "ul"]
    )

    def stack(datasets):
        stacked = datasets.stack_reduce()
        return stacked.gti, stacked.meta_table  # which are merged on demand

    sizes = Datasets(runs), Datasets(runs[:100])
    for name, work in (("Flux points", estimator.run), ("`stack_reduce`", stack)):
        yield (
            f"{name}, 1000 simulated runs",
            "100",
            *(seconds(work, lambda d=d: [d]) for d in sizes),
            "s",
            12,
        )
        yield (
            "Its extra memory",
            "100",
            *(megabytes(lambda d=d, work=work: work(d)) for d in sizes),
            "MB",
            12,
        )


def campaign_rows():
    """The first call on a campaign of 100 runs. Each timing has datasets of its own."""

    @functools.cache
    def pickled(events):
        return pickle.dumps(workloads.campaign(events=events))

    def runs(likelihood=None, events=4e6):
        datasets, edges = pickle.loads(pickled(events))
        for dataset in datasets if likelihood else ():
            dataset.likelihood, dataset.alpha_error = likelihood, 0.01
        return datasets, edges

    def points(datasets, edges, *more, kind=BasilFluxPointsEstimator):
        return kind(edges, selection_optional=["errn-errp", "ul", *more]).run(datasets)

    def stack(datasets, convert=lambda dataset: dataset):
        stacked = Datasets([convert(datasets.stack_reduce())])
        stacked.models = datasets.models.copy()
        return stacked

    def first_call(work, **settings):
        return seconds(work, lambda: runs(**settings))

    def fit(datasets, *convert):
        return seconds(Fit().run, lambda: [stack(datasets, *convert)])

    datasets, edges = runs()
    counts = stack(datasets, workloads.counts_only)
    gammapy = seconds(lambda: points(counts, edges, kind=FluxPointsEstimator))
    exact, against = first_call(points), "`FluxPointsEstimator` on the stacked counts"
    default = first_call(points, likelihood=workloads.default_shapes())
    yield "Campaign: ten points at the defaults", against, default, gammapy, "s", -4
    unsure = first_call(points, likelihood=workloads.uncertain_shapes())
    yield "With a template's alternative, no energy", "the same", unsure, gammapy, "s", math.inf
    yield "With exact shapes and α", "the same", exact, gammapy, "s", -1
    with_sensitivity = first_call(lambda *both: points(*both, "sensitivity"))
    yield "With the sensitivity", "without it", with_sensitivity, exact, "s", 2
    yield "With ten times the events", "4 × 10⁶", first_call(points, events=4e7), exact, "s", 12
    tables = sum(
        getattr(column, "nbytes", 16 * len(column))  # a Time holds two floats
        for dataset in runs()[0]
        for events in (dataset.events, dataset.events_off)
        for column in events.table.itercols()
    )
    extra = megabytes(lambda: points(datasets, edges))
    yield "Its extra memory", "the event tables", extra, tables / 1e6, "MB", 1
    wstat = fit(datasets, workloads.counts_only)
    yield "`Fit` of the campaign's stack, exact shapes", "WStat", fit(datasets), wstat, "s", 10
    yield "At the defaults", "WStat", fit(runs(workloads.default_shapes())[0]), wstat, "s", 100


def energy_rows():
    """Each analysis with the energy scored, against the same without."""

    def both(datasets, work):
        def fresh(likelihood):
            result = copy.deepcopy(datasets)
            for dataset in result:
                dataset.likelihood = likelihood
            return [result]

        without = functools.reduce(
            operator.mul, [m for m in members_of(datasets[0].likelihood) if m.column != "ENERGY"]
        )
        each = without * EnergyLikelihood(), without
        return [seconds(work, functools.partial(fresh, likelihood)) for likelihood in each]

    run = Datasets([next(transient.Transient().runs(1, 0))])
    times = both(run, lambda datasets: transient.light_curve(datasets[0], 20))
    yield "With `EnergyLikelihood`: 20 one-minute bins of CTAO", "without it", *times, "s", 3
    yield "`Fit` of that run", "without it", *both(run, Fit().run), "s", 3
    campaign, edges = workloads.campaign()
    times = both(campaign, BasilFluxPointsEstimator(edges, selection_optional=["ul"]).run)
    yield "The campaign's ten points", "without it", *times, "s", 3
    night, estimator = real_data.flare_night()
    times = both(night, estimator.run)
    yield "The PKS 2155-304 night in one-minute bins", "without it", *times, "s", 3
    blocks = both(night, estimator.bayesian_blocks)
    yield "Its Bayesian blocks", "those bins", blocks[0], times[0], "s", 10


def refusals():
    """Ask for far too much under a memory cap. Anything but a refusal fails."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    dataset = prepare(plan_observation(1 * u.h), circle(0.25), 0.2)
    dataset.models = [real_data.power_law(3e-12, 2.5)]
    dataset.fake(dataset.background, 0)
    pair = dataset.gti.time_intervals[0]
    for work in (
        lambda: OnOffPosterior(10**10, 1, 1, np.broadcast_to(0.0, 10**10)),
        lambda: OnOffPosterior(10**10, 1, 1).pmf(),
        lambda: dataset.fake(dataset.background * 1e9),
        lambda: BasilFluxPointsEstimator().run([dataset] * 10**6),
        lambda: BasilLightCurveEstimator([pair] * 10**7).run(dataset),
    ):
        try:
            work()
        except ValueError as error:
            if str(error).startswith("Too many"):
                continue
        raise RuntimeError("A request past a limit was not refused.")


def main():
    rows, missed = [], False
    parts = real_rows, field_rows, array_rows, run_rows, campaign_rows, energy_rows
    parts += searches.fit_rows, searches.lag_rows, searches.sensitivity_rows
    for part in (*parts, searches.map_rows, searches.scaling_rows):
        for work, against, ours, theirs, unit, target in part():
            # A negative target asks to be that many times faster.
            ratio = theirs / ours if target < 0 else ours / theirs
            met = ratio >= -target if target < 0 else ratio <= target
            shown = (
                (f"{ratio:.{0 if ratio > 10 else 1}f}× as fast", f"≥ {-target}×")
                if target < 0
                else (f"{ratio:.3g}×", f"≤ {target}×" if target < math.inf else "")
            )
            rows.append(
                [
                    work,
                    f"{ours:.3g} {unit}",
                    against,
                    f"{theirs:.3g} {unit}",
                    shown[0],
                    shown[1] + ("" if met else ", missed"),
                ]
            )
            missed |= not met
            print(*rows[-1], flush=True)
    subprocess.run(
        [sys.executable, "-c", "from benchmarks.costs.speed import refusals; refusals()"],
        check=True,
    )
    footer = (
        "Requests past the limits are refused under a memory cap of 4 GiB.\n\n"
        f"Measured on: {hardware()}"
    )
    report("speed", ["Work", "Ours", "Against", "Theirs", "Ratio", "Target"], rows, footer)
    sys.exit(missed)


if __name__ == "__main__":
    main()
