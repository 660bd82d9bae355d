"""A smooth spectrum through sparse Off counts: Eq. 9 of the manual's method page.

The counts are Poisson about a guessed spectrum times exp(f), and f is a Gaussian process in log
energy: any level, a tilt, and wiggles that are as small as the counts allow.
"""

from typing import NamedTuple

import numpy as np

from ..utils.types import Array

#: The priors' widths in f, for a step of 1 in ln E: of the guess's index, of the change of that
#: index, and of a random walk, which takes up the steps that cuts leave. Each bin may also stand
#: out on its own. benchmarks/energy.py shows the false detections that follow.
TILT, CURVATURE, WALK, SCATTER = 1.5, 0.5, 0.15, 0.1
#: The last three are multiplied by one of these, as the counts demand. Each has this prior.
ROUGHNESS, LOG_PRIOR = np.array([1.0, 3.0, 9.0]), np.log([0.8, 0.15, 0.05])
#: The level's prior is this wide, which is as good as flat.
ANY_LEVEL = 30.0
#: Newton's method ends with a step below the first of these in f, and takes none above the second.
SETTLED, LONGEST_STEP = 1e-3, 2.0
MAX_STEPS = 200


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
        The natural log of each bin's energy.
    """
    guess = guess * (counts.sum() + 0.5) / guess.sum()
    # All arrays from here on are as (roughness, bin) or (roughness, bin, bin).
    precision = np.linalg.inv(_prior_covariance(log_energy - guess @ log_energy / guess.sum()))
    identity, f = np.eye(counts.size), np.zeros((ROUGHNESS.size, counts.size))
    for _ in range(MAX_STEPS):
        expected = guess * np.exp(f)
        covariance = np.linalg.inv(precision + expected[:, None] * identity)
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        # Half an event per degree of freedom keeps empty bins above 0 (Firth 1993).
        added = expected * variance / 2
        gradient = counts + added - expected - np.einsum("rij,rj->ri", precision, f)
        step = np.einsum("rij,rj->ri", covariance, gradient)
        size = np.abs(step).max(axis=1, keepdims=True)
        if size.max() < SETTLED:
            break
        f += step / np.maximum(size / LONGEST_STEP, 1)
    else:
        raise RuntimeError(
            f"No smooth spectrum fits the Off counts {counts.round(1).tolist()}. Mask bins far "
            "below the threshold, or leave out EnergyLikelihood."
        )

    # Laplace's approximation to how well each roughness predicts the counts.
    log_evidence = (
        f @ counts - expected.sum(axis=1) - np.einsum("ri,rij,rj->r", f, precision, f) / 2
    )
    log_evidence += np.linalg.slogdet(covariance @ precision)[1] / 2 + LOG_PRIOR
    weight = np.exp(log_evidence - log_evidence.max())
    weight /= weight.sum()
    # A log-normal's mean lies above its peak, but an empty bin cannot hide over half an event more.
    mean = expected + np.minimum(expected * np.expm1(np.minimum(variance / 2, 100)), 0.5)
    return SmoothCounts(weight @ mean, np.tensordot(weight, covariance, 1))


def _prior_covariance(x: Array) -> Array:
    """Return the covariance of f at some ln E about their mean, as (roughness, bin, bin)."""
    # Both walks start at the mean, and go either way on their own.
    nearer = np.minimum.outer(abs(x), abs(x)) * (np.outer(x, x) > 0)
    further = np.maximum.outer(abs(x), abs(x))
    walk_of_index = nearer**2 * (further / 2 - nearer / 6)
    wiggles = CURVATURE**2 * walk_of_index + WALK**2 * nearer + SCATTER**2 * np.eye(x.size)
    return ANY_LEVEL**2 + TILT**2 * np.outer(x, x) + ROUGHNESS[:, None, None] ** 2 * wiggles
