"""A smooth spectrum through sparse Off counts: Eq. 9 of the manual's method page.

The counts are Poisson about a guessed spectrum times exp(f), and f is a Gaussian process in log
energy: any level, a tilt, perhaps a step, and wiggles that are as small as the counts allow.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..utils.types import Array

#: The priors' widths in f, over a distance of 1 in ln E: of the guess's index, of the change of
#: that index, and of a random walk. Each bin may also stand out on its own. benchmarks/energy.py
#: shows the false detections that follow.
TILT, CURVATURE, WALK, SCATTER = 1.5, 0.5, 0.15, 0.1
#: The last three are multiplied by one of these, as the counts demand. Each has this prior.
ROUGHNESS, LOG_PRIOR = np.array([1.0, 3.0, 9.0]), np.log([0.8, 0.15, 0.05])
#: A cut that changes with energy leaves a step in f: one of this size, with this chance.
STEP, STEP_CHANCE = 1.0, 0.3
#: Below the threshold a guess from gamma rays may be far too low. It is raised to within this
#: factor of the counts, since a fit that had to bend so far would bend the empty bins too.
WORST_GUESS = 30
#: The level's prior is this wide, which is as good as flat.
ANY_LEVEL = 30.0
#: Newton's method ends with a step below this share of the error, and takes none above this in f.
SETTLED, LONGEST_STEP = 0.02, 2.0
MAX_STEPS = 200


class _Peak(NamedTuple):
    """The most probable f for each of some priors, as (prior, bin), and its covariance."""

    f: Array
    covariance: Array


class SmoothCounts(NamedTuple):
    """The posterior of the expected counts in each bin."""

    mean: Array
    #: Of their logs, as (bin, bin).
    covariance: Array


def smooth(counts: Array, guess: Array, log_energy: Array) -> SmoothCounts:
    """Return the expected counts. A single bin gives the n + 1 of the paper's flat prior.

    Parameters
    ----------
    counts : `~numpy.ndarray`
        The Off events in each bin, which need not be whole numbers.
    guess : `~numpy.ndarray`
        Positive, and roughly in proportion to the expected counts.
    log_energy : `~numpy.ndarray`
        The natural log of each bin's energy, rising.
    """
    guess = np.maximum(guess * (counts.sum() + 0.5) / guess.sum(), counts / WORST_GUESS)
    x = log_energy - guess @ log_energy / guess.sum()
    # A first fit with each roughness says how rough the spectrum is, and where it may have a step.
    precision = np.linalg.inv(_prior_covariance(x, ROUGHNESS))
    first = _peak(counts, guess, precision, np.zeros((ROUGHNESS.size, x.size)))
    weight, of_steps = _weigh_fits(counts, guess, precision, first)

    prior = _prior_covariance(x, np.exp(weight @ np.log(ROUGHNESS))[None]) + of_steps
    (f,), (covariance,) = _peak(counts, guess, np.linalg.inv(prior), (weight @ first.f)[None])
    expected, variance = guess * np.exp(f), np.diagonal(covariance)
    # A log-normal's mean lies above its peak, but an empty bin cannot hide over half an event more.
    skew = np.minimum(expected * np.expm1(np.minimum(variance / 2, 100)), 0.5)
    return SmoothCounts(expected + skew, covariance)


def _peak(counts: Array, guess: Array, precision: Array, f: Array) -> _Peak:
    """Go by Newton's method from a first f. ``precision`` is each prior's inverse covariance."""
    identity, last_step, trust = np.eye(counts.size), np.zeros(f.shape), np.ones((len(f), 1))
    for _ in range(MAX_STEPS):
        expected = guess * np.exp(f)
        covariance = np.linalg.inv(precision + expected[:, None] * identity)
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        # Half an event per degree of freedom keeps empty bins above 0 (Firth 1993).
        added = expected * variance / 2
        gradient = counts + added - expected - np.einsum("rij,rj->ri", precision, f)
        step = np.einsum("rij,rj->ri", covariance, gradient)
        # The step ignores how the added events move, and may swing to and fro among empty bins.
        is_swinging = (step * last_step).sum(axis=1, keepdims=True) < 0
        trust, last_step = np.where(is_swinging, trust / 2, np.minimum(1.2 * trust, 1)), step
        f = f + trust * step / np.maximum(abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        if (step**2 < SETTLED**2 * variance).all():
            return _Peak(f, covariance)
    raise RuntimeError(
        f"No smooth spectrum fits the Off counts {counts.round(1).tolist()}. Mask bins far below "
        "the threshold, or leave out EnergyLikelihood."
    )


def _weigh_fits(counts: Array, guess: Array, precision: Array, fits: _Peak) -> tuple[Array, Array]:
    """Return each roughness's probability, and what likely steps add to the prior's covariance."""
    f, covariance = fits
    # Laplace's approximation to how well each roughness predicts the counts.
    log_weight = f @ counts - np.exp(f) @ guess - np.einsum("ri,rij,rj->r", f, precision, f) / 2
    log_weight += np.linalg.slogdet(covariance @ precision)[1] / 2 + LOG_PRIOR

    # A step is one more linear parameter, so its height follows from the fit without it.
    # As (bin, place). The first place raises no bin, and stands for no step.
    above = np.tri(counts.size) * (np.arange(counts.size) > 0)
    chance = np.r_[1 - STEP_CHANCE, np.full(counts.size - 1, STEP_CHANCE / max(counts.size - 1, 1))]
    stiffness = precision @ above
    # As (roughness, place).
    score = np.einsum("rip,ri->rp", stiffness, f)
    variance = 1 / ((stiffness * (above - covariance @ stiffness)).sum(axis=1) + STEP**-2)
    height = score * variance
    weight = softmax(log_weight[:, None] + (height * score + np.log(variance)) / 2 + np.log(chance))
    mean_square = (weight * (height**2 + variance)).sum(axis=0)
    return weight.sum(axis=1), (above * mean_square) @ above.T


def _prior_covariance(x: Array, roughness: Array) -> Array:
    """Return the covariance of f at some ln E about their mean, as (roughness, bin, bin)."""
    # Both walks start at the mean, and go either way on their own.
    nearer = np.minimum.outer(abs(x), abs(x)) * (np.outer(x, x) > 0)
    further = np.maximum.outer(abs(x), abs(x))
    walk_of_index = nearer**2 * (further / 2 - nearer / 6)
    wiggles = CURVATURE**2 * walk_of_index + WALK**2 * nearer + SCATTER**2 * np.eye(x.size)
    return ANY_LEVEL**2 + TILT**2 * np.outer(x, x) + roughness[:, None, None] ** 2 * wiggles
