"""Limits, and fluctuations of the expected events, where those are too few for the usual rules."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls
from scipy.stats import poisson, qmc

from ..utils.arrays import ramp
from ..utils.types import Array
from .scans import FRACTIONS, Limits, Scans, Target, limits

#: In `background_events`. Up to the first, the limit is the posterior's, which covers at any count.
#: From the second it is the likelihood ratio's, whose coverage for plain counts is 92% at worst.
NO_BACKGROUND, SOME_BACKGROUND = 2, 5
#: Expected events are sorted into classes with these ratios of signal to background, at the rate
#: where -2 ln L has risen by 1. The first is as good as normal, and the last as good as all signal.
RATIOS = np.geomspace(0.03, 1e4, 34)
#: The classes are fitted to a scan until it has risen so far, which is past any expected limit.
FITTED_RISE = 25
#: The quantiles of so many quasi-random draws err by about 2%.
N_DRAWS = 512


def covering_limits(
    targets: Sequence[Target], level: float, background: float, events: float
) -> Limits:
    """Return likelihood-ratio limits, raised where the events are too few for those to cover.

    Parameters
    ----------
    targets, level : sequence of `Target`, float
        See `limits`.
    background : float
        Their `background_events`.
    events : float
        Their signal events at a rate of 1 and the stated factors.
    """
    rate, sqrt_ts = limits(targets, level, from_posterior=False)
    if weight := 1 - ramp(math.log(background), *np.log([NO_BACKGROUND, SOME_BACKGROUND])):
        # A flat prior would favour a low J, so the two are compared at the stated one.
        fixed = [target._replace(error=0.0) for target in targets]
        usual, covering = (limits(fixed, level, posterior).rate for posterior in (False, True))
        rate = rate * np.maximum(covering / usual, 1) ** weight
    return Limits(np.maximum(rate, fewest_events(level) / events), sqrt_ts)


def fewest_events(level: float) -> float:
    """Return the signal below which no event at all is seen more often than a ``level`` allows."""
    return -math.log1p(-level)


def events_of(scans: Scans | None, size: int) -> Array:
    """Return the signal events at a rate of 1 for ``size`` masses, if only ``scans`` can tell.

    Without any event, a scan is a straight line whose slope is twice that number. The more it
    bends, the more events it stands for, and one that falls anywhere sets no bound.
    """
    if scans is None:
        return np.full(size, np.inf)
    coarse = slice(FRACTIONS.size // 2, None, 10)  # nearer to 0, a table's rounding would show
    slopes = np.diff(scans.stat[:, coarse]) / np.diff(FRACTIONS[coarse])
    steepest, flattest = slopes.max(axis=1), slopes.min(axis=1)
    bend = np.divide(steepest, flattest, out=np.full(size, np.inf), where=flattest > 0)
    return steepest / (2 * scans.end) * np.where(np.isfinite(scans.end), bend, 1)


def drawn(expected: Sequence[Scans]) -> list[Scans]:
    """Return the scans of `N_DRAWS` empty fields, for each of some independent ``expected`` ones.

    The scan of b expected events with a ratio x of signal to background is 2 b (x - ln(1 + x)), and
    each further event lowers it by 2 ln(1 + x). So a scan is split into such classes, whose counts
    are drawn. That needs no events, and works on stored results.
    """
    classes = [_classes(stat) for _, stat in expected]
    sizes = [events.size for events, _ in classes]
    uniform = qmc.Sobol(sum(sizes), seed=0).random(N_DRAWS)
    each = zip(expected, classes, np.split(uniform, np.cumsum(sizes)[:-1], axis=1), strict=True)
    return [
        Scans(np.full(N_DRAWS, end), stat - 2 * (poisson.ppf(own, events) - events) @ np.log1p(x))
        for (end, stat), (events, x), own in each
    ]


def _classes(stat: Array) -> tuple[Array, Array]:
    """Return the events in each class of an expected scan, and x as (class, `FRACTIONS`)."""
    if not stat.any():
        return np.empty(0), np.empty((0, stat.size))
    x = np.outer(RATIOS, FRACTIONS / np.interp(1, np.maximum.accumulate(stat), FRACTIONS))
    weight = (stat < FITTED_RISE) / (1 + abs(stat))
    per_event = 2 * (x - np.log1p(x)) * weight
    sizes = np.linalg.norm(per_event, axis=1)
    events = nnls(per_event.T / sizes, stat * weight, maxiter=100 * RATIOS.size)[0] / sizes
    return events[events > 0], x[events > 0]
