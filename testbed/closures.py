"""Experiments whose likelihood is learnt or wrong, and fits of short runs."""

from functools import partial

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets
from gammapy.modeling import Fit

from gammapy_basil import (
    PSFLikelihood,
    TemplateLikelihood,
)
from gammapy_basil.simulation.instruments import Gammaness, lst1_template
from gammapy_basil.simulation.observation import plan_observation
from gammapy_basil.simulation.reduction import circle, prepare

from . import exact
from .experiment import Experiment, cut_counts, gammaness_sample
from .real_data import power_law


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
