"""The long form of each statistical feature's closure test."""

import argparse
import warnings
from functools import partial

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets
from gammapy.modeling import Fit
from gammapy.modeling.models import GaussianSpatialModel

from benchmarks.reporting import report
from gammapy_basil import (
    BasilWarning,
    PSFLikelihood,
    TemplateLikelihood,
)
from gammapy_basil.simulation.instruments import Gammaness, lst1_template
from gammapy_basil.simulation.observation import TARGET, plan_observation
from gammapy_basil.simulation.reduction import circle, prepare
from testbed import exact
from testbed.experiment import Experiment, cut_counts, gammaness_sample, summarise
from testbed.real_data import power_law

PSF = exact.PSF


def from_own_off(signal, dataset):
    """A template whose background is the first point's own Off events, as if analysed alone.

    A sample this small is never trusted, so every point takes the shape from its own Off events.
    """
    off = dataset.events_off.table
    own = off[off["ENERGY"] < dataset.counts.geom.axes["energy"].edges[1].value][
        "GAMMANESS", "ENERGY"
    ]
    own["ENERGY"] = 1.0
    return exact.even(TemplateLikelihood.from_events("GAMMANESS", signal, own))


def own_off(s, background, alpha):
    rescore = partial(from_own_off, gammaness_sample("simulation", 50_000, 0))
    return Experiment(s, background, alpha, likelihood=lst1_template(80), rescore=rescore)


def gammaness_cut(s, background, alpha):
    """Return what counts the events above the best cut, and that cut's efficiency."""
    cuts = np.linspace(0, 0.9, 181)
    signal, other = (1 - Gammaness(80, name).cdf(cuts) for name in ("simulation", "background"))
    best = np.argmin(np.sqrt(s * signal + (1 + alpha) * background * other) / signal)
    return partial(cut_counts, column="GAMMANESS", low=cuts[best], high=1), signal[best]


def gain_over_cut(experiment, size, seed, **options):
    """Return the points, and by how much their scatter is below the best gammaness cut's."""
    counts, efficiency = gammaness_cut(experiment.s, experiment.background, experiment.alpha)
    points = experiment.simulate(size, seed, counts, **options)
    cut = (points["n_on"] - experiment.alpha * points["n_off"]) / (experiment.s * efficiency)
    return points, 1 - points["norm"].std() / cut.std()


def mismatch(uncertain, s=3000, intensity=200):
    """LST-1's real excess is the truth, and its simulation the template."""
    template, truth = lst1_template(intensity), lst1_template(intensity, "excess")
    likelihood = template.with_alternatives(truth) if uncertain else template
    return Experiment(s, 10 * s, 1 / 3, likelihood=likelihood, truth=truth, points=10)


def psf_mismatch(error):
    return Experiment(
        500,
        1000,
        1 / 3,
        likelihood=PSFLikelihood(scale_error=error),
        truth=PSFLikelihood(scale=1.15, scale_error=0),
    )


def fit_offsets(size, runs, seed, likelihood=None):
    """Fit a power law to stacks of short runs, and return offsets from the truth, and errors."""
    planned = plan_observation(1 * u.h / runs)
    one = prepare(planned, circle(0.25), 0.25, exact.maker(likelihood))
    background = one.background * runs
    one.counts_off.data[...] = 0
    stack = Datasets([one.copy() for _ in range(runs)]).stack_reduce()
    stack.mask_fit = stack.counts.geom.energy_mask(0.3 * u.TeV, 100 * u.TeV)
    stack.models = [power_law(1e-11, 2.5)]
    index, amplitude = stack.models.parameters.free_parameters
    rng, results = np.random.default_rng(seed), []
    for _ in range(size):
        index.value, amplitude.value = 2.5, 1e-11
        stack.fake(background, rng)
        if not Fit().run([stack]).success:
            raise RuntimeError("A fit failed.")
        offsets = [index.value - 2.5, amplitude.value / 1e-11 - 1]
        results.append([offsets, [index.error, amplitude.error / 1e-11]])
    return np.moveaxis(results, 1, 0)


def report_fits(size=500):
    offsets, errors = fit_offsets(size, 30, 13)
    rows = [
        [name, f"{x.mean():.3f} ± {x.std() / size**0.5:.3f}", f"{x.std():.3f}", f"{e.mean():.3f}"]
        for name, x, e in zip(("Index", "Amplitude, relative"), offsets.T, errors.T, strict=True)
    ]
    footer = f"From {size} power-law fits to a stack of 30 simulated two-minute runs."
    report("closure_fit", ["Parameter", "Bias", "Scatter", "Mean fitted error"], rows, footer)


def experiments():
    """Yield (description, experiment, repetitions)."""
    low, high = lst1_template(80), lst1_template(800)
    disk = PSFLikelihood(
        GaussianSpatialModel.from_position(TARGET, sigma="0.08 deg", e=0.8), scale_error=0
    )
    yield "θ², one run", Experiment(50, 30, 0.2), 2000
    yield "θ², 30 runs × 5 bins, most without Off events", Experiment(50, 10, 0.2, 30, 5), 2000
    yield "θ², an elongated source", Experiment(100, 200, 0.2, likelihood=disk), 2000
    yield (
        "θ² × gammaness, runs with unlike α and templates",
        Experiment(50, 100, (1, 0.1), 6, 2, [PSF * low, PSF * high]),
        2000,
    )
    yield (
        "Gammaness, runs with unlike α and templates",
        Experiment(0, 10, (1, 0.1), 2, 1, [low, high]),
        10_000,
    )
    yield "Gammaness, template of the own Off events", own_off(0, 100, 1), 10_000
    for background, size in ((1000, 3000), (30_000, 1000)):
        yield (
            "Background that falls 7% to the rim, as MAGIC's",
            Experiment(0, background, 1 / 3, drop=0.07, points=20),
            size,
        )
    yield "LST-1's excess scored with its simulation", mismatch(False), 300
    yield "The same, with the excess as an alternative", mismatch(True), 300
    yield "A PSF 15% wider than assumed", psf_mismatch(0), 500
    yield "The same, with `scale_error=0.15`", psf_mismatch(0.15), 500


def row(name, experiment, points):
    result = summarise(points, float(bool(experiment.s)))
    shown = ("bias", "interval", "limit") if experiment.s else ("2σ", "3σ")
    cells = [
        f"{result[key]:.{2 if 'σ' in key else 1}f}" if key in shown else ""
        for key in ("bias", "interval", "limit", "2σ", "3σ")
    ]
    return [name, experiment.s, experiment.background, len(points), *cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=1)
    n_jobs = parser.parse_args().n_jobs
    warnings.simplefilter("ignore", BasilWarning)  # some likelihoods are wrong on purpose
    rows = [
        row(name, each, each.simulate(size, 11, n_jobs=n_jobs))
        for name, each, size in experiments()
    ]
    gains = []
    for name, each in [
        ("a known template", Experiment(100, 1000, 1 / 3, likelihood=lst1_template(80))),
        ("a template of the own Off events", own_off(100, 1000, 1 / 3)),
    ]:
        points, gain = gain_over_cut(each, 5000, 12, n_jobs=n_jobs)
        rows.append(row(f"Gammaness, {name}", each, points))
        gains.append(f"{gain:.0%} with {name}")
    header = [
        "Simulation",
        "s",
        "αb",
        "Points",
        "Bias",
        "68% covers",
        "Limit covers",
        "> 2σ",
        "> 3σ",
    ]
    footer = (
        "The scatter in the last two rows is below that of the best gammaness cut by "
        f"{' and '.join(gains)}."
    )
    report("closure", header, rows, footer)
    report_fits()


if __name__ == "__main__":
    main()
