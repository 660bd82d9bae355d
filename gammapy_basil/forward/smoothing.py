"""The prior of a smooth term of the background, as rough as the counts demand: Eq. 5.

The counts in a mark's bins are Poisson about a guess times exp(f). f is a Gaussian process along
the mark: any level, a tilt, perhaps a step, and wiggles.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..engine.newton import Parabola, maximise
from ..utils.types import Array, Values

#: The wiggles' widths are multiplied by one of these, as the counts demand. Each has this prior.
ROUGHNESS, LOG_PRIOR = np.array([1.0, 3.0, 9.0]), np.log([0.8, 0.15, 0.05])
#: A cut that changes with energy leaves a step in f of about this size.
STEP = 1.0
#: The level's prior is this wide, which is as good as flat.
ANY_LEVEL = 30.0
#: Newton's method ends with a step that would gain less than the first, and takes none above the
#: second in f.
LEAST_GAIN, LONGEST_STEP = 1e-4, 2.0


class Widths(NamedTuple):
    """The prior's widths in f, over a distance of 1 along the mark."""

    tilt: float
    #: The wiggles: the change of the tilt, a random walk, and how far a bin stands out on its own.
    curvature: float
    walk: float
    scatter: float
    #: The chance that there is a step anywhere.
    step_chance: float
    #: The guess is raised to within this factor of the counts, since a fit that had to bend so far
    #: would bend the empty bins too.
    worst_guess: float


class Guess(NamedTuple):
    """What is known of each group's curve before its Off events. Arrays are as (group, node)."""

    #: In proportion to the expected Off events, and each node's place along the mark.
    shape: Array
    x: Array
    widths: Widths
    #: Per group, the size of a template's sample, infinite if it is exact; and its events.
    n_sample: Array
    sample: Array
    #: What else the prior's covariance holds, as (group, node, node).
    also: Array | None = None


class Smooth(NamedTuple):
    """A fitted curve, and its prior."""

    #: The expected counts in each bin.
    expected: Array
    #: What a pull of 1 adds to f, as (bin, pull). Each has a normal prior of width 1.
    basis: Array
    #: The pulls that lead from the fit to the middle of that prior.
    centre: Array
    #: Half an event per degree of freedom, which keeps empty bins above 0 (Firth 1993).
    added: Array


class _Peak(NamedTuple):
    """The most probable f for each of some priors, as (prior, bin), and its covariance."""

    f: Array
    covariance: Array


def smooth(counts: Array, guess: Array, x: Array, widths: Widths, also: Values = 0.0) -> Smooth:
    """Fit a smooth curve through counts.

    Parameters
    ----------
    counts : `~numpy.ndarray`
        The events in each bin, which need not be whole numbers.
    guess : `~numpy.ndarray`
        Positive, and in proportion to the expected counts if f is 0.
    x : `~numpy.ndarray`
        Each bin's place along the mark, rising.
    widths : `Widths`
        Of the prior, in the unit of ``x``.
    also : `~numpy.ndarray`, optional
        What else the prior's covariance of f holds, as (bin, bin).
    """
    guess = np.maximum(guess * (counts.sum() + 0.5) / guess.sum(), counts / widths.worst_guess)
    x = x - guess @ x / guess.sum()
    # A first fit with each roughness says how rough the curve is, and where it may have a step.
    precision = np.linalg.inv(ANY_LEVEL**2 + also + _prior_covariance(x, widths, ROUGHNESS))
    start = np.log((counts + 1) / (guess + 1))
    first = _peak(counts, guess, precision, np.tile(start, (ROUGHNESS.size, 1)))
    weight, of_steps = _weigh_fits(counts, guess, precision, first, widths.step_chance)

    prior = _prior_covariance(x, widths, np.exp(weight @ np.log(ROUGHNESS))[None]) + of_steps + also
    precision = np.linalg.inv(ANY_LEVEL**2 + prior)
    (f,), (covariance,) = _peak(counts, guess, precision, (weight @ first.f)[None])
    expected, basis = guess * np.exp(f), np.linalg.cholesky(prior[0])
    return Smooth(expected, basis, -f @ precision[0] @ basis, expected * covariance.diagonal() / 2)


def _peak(counts: Array, guess: Array, precision: Array, start: Array) -> _Peak:
    """Find it from a first f. ``precision`` is each prior's inverse covariance."""

    def expand(priors: Array, f: Array) -> Parabola:
        expected, pulled = guess * np.exp(f), np.einsum("rij,rj->ri", precision[priors], f)
        information = precision[priors] + expected[:, None] * np.eye(counts.size)
        covariance = np.linalg.inv(information)
        # Firth's penalty is half the log of the information's determinant.
        value = (counts * f - expected - f * pulled / 2).sum(axis=1) + np.linalg.slogdet(
            information
        )[1] / 2
        added = expected * np.diagonal(covariance, axis1=1, axis2=2) / 2
        gradient = counts + added - expected - pulled
        step = np.einsum("rij,rj->ri", covariance, gradient)
        gain, length = (gradient * step).sum(axis=1) / 2, np.abs(step).max(axis=1) / LONGEST_STEP
        return Parabola(value, step, gain, length, (covariance,))

    failure = (
        "No smooth curve fits the background's counts. Mask bins far below the threshold, or leave "
        "out the likelihood's factor for this variable."
    )
    f, top = maximise(expand, start, LEAST_GAIN, failure)
    return _Peak(f, *top.extras)


def _weigh_fits(
    counts: Array, guess: Array, precision: Array, fits: _Peak, step_chance: float
) -> tuple[Array, Array]:
    """Return each roughness's probability, and what likely steps add to the prior's covariance."""
    f, covariance = fits
    # Laplace's approximation to how well each roughness predicts the counts.
    log_weight = f @ counts - np.exp(f) @ guess - np.einsum("ri,rij,rj->r", f, precision, f) / 2
    log_weight += np.linalg.slogdet(covariance @ precision)[1] / 2 + LOG_PRIOR

    # A step is one more linear parameter, so its height follows from the fit without it.
    # As (bin, place). The first place raises no bin, and stands for no step.
    above = np.tri(counts.size) * (np.arange(counts.size) > 0)
    chance = np.r_[1 - step_chance, np.full(counts.size - 1, step_chance / max(counts.size - 1, 1))]
    stiffness = precision @ above
    # As (roughness, place).
    score = np.einsum("rip,ri->rp", stiffness, f)
    variance = 1 / ((stiffness * (above - covariance @ stiffness)).sum(axis=1) + STEP**-2)
    height = score * variance
    weight = softmax(log_weight[:, None] + (height * score + np.log(variance)) / 2 + np.log(chance))
    mean_square = (weight * (height**2 + variance)).sum(axis=0)
    return weight.sum(axis=1), (above * mean_square) @ above.T


def _prior_covariance(x: Array, widths: Widths, roughness: Array) -> Array:
    """Return the covariance of f at some places about their mean, as (roughness, bin, bin)."""
    # Both walks start at the mean, and go either way on their own.
    nearer = np.minimum.outer(abs(x), abs(x)) * (np.outer(x, x) > 0)
    further = np.maximum.outer(abs(x), abs(x))
    walk_of_tilt = nearer**2 * (further / 2 - nearer / 6)
    wiggles = widths.curvature**2 * walk_of_tilt + widths.walk**2 * nearer
    wiggles += widths.scatter**2 * np.eye(x.size)
    return widths.tilt**2 * np.outer(x, x) + roughness[:, None, None] ** 2 * wiggles
