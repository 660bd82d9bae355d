"""Likelihood scans of a rate that several targets share, and the limits that follow from them.

A *scan* is the statistic q = -2 ln(m(rate) / m(0)) at fixed fractions of a largest rate. Each
target's signal is the rate times a factor J of its own, whose log has a normal error.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from ..engine.curve import Curve
from ..utils.types import Array

#: The fractions of the largest rate. A spline through them keeps q to 0.01 up to a TS of 10⁴.
FRACTIONS = np.logspace(-6, 0, 121)
#: Targets are combined on rates that differ by this much in ln, which is 0.01 dex.
STEP = math.log(10) / 100
#: Those rates start this far below the lowest scan's end in ln, where q is still as good as 0.
DEPTH = 5 * math.log(10)
#: They end where every target's J would have to be this many errors too low.
PULL_REACH = 5
#: The quick bands are quantiles of so many quasi-random fluctuations of the expected scans.
N_FLUCTUATIONS = 256


class Scans(NamedTuple):
    """Scans of one target at a fixed J, for any number of data sets."""

    #: The largest rate of each, as (...). It is infinite if the data say nothing of the rate.
    end: Array
    #: As (..., `FRACTIONS`).
    stat: Array

    @classmethod
    def of(cls, curve: Curve | None, unit: float = 1.0) -> "Scans":
        """Scan a ``curve`` of the norm, of which 1 is the rate ``unit``. None is flat."""
        if curve is None:
            return cls(np.array(np.inf), 0 * FRACTIONS)
        end = curve.end
        log_m = curve(end * np.append(0, FRACTIONS))
        return cls(np.array(end * unit), -2 * (log_m[1:] - log_m[0]))

    @classmethod
    def stack(cls, parts: Sequence["Scans"], axis: int = 0) -> "Scans":
        """Put some ``parts`` side by side, along a new ``axis``."""
        return cls(*(np.stack(each, axis) for each in zip(*parts, strict=True)))

    def take(self, index: int) -> "Scans":
        """Return the scans at one ``index`` of the first axis."""
        return Scans(self.end[index], self.stat[index])

    def at(self, rate: Array) -> Array:
        """Return q as (scan, rate), for scans along one axis and each ``rate`` ≥ 0.

        Beyond its end a scan goes on straight. A concave ln m falls faster, so a limit errs high.
        """
        fine_fractions, to_fine = _refinement()
        fine, fraction = self.stat @ to_fine, rate / self.end[:, None]
        place = np.log(np.maximum(fraction, FRACTIONS[0]) / FRACTIONS[0]) / STEP
        below = np.minimum(place, fine_fractions.size - 2).astype(np.intp)
        rows = np.arange(len(fine))[:, None]
        slope = (np.diff(fine) / np.diff(fine_fractions))[rows, below]
        within = fine[rows, below] + slope * (fraction - fine_fractions[below])
        return np.where(fraction < FRACTIONS[0], fine[:, :1] * fraction / FRACTIONS[0], within)


@cache
def _refinement() -> tuple[Array, Array]:
    """Return fractions that are a `STEP` apart, and the matrix that interpolates a scan to them."""
    log = np.log(FRACTIONS)
    fine = np.linspace(log[0], 0, round(-log[0] / STEP) + 1)
    return np.exp(fine), CubicSpline(log, np.eye(log.size))(fine).T


class Target(NamedTuple):
    """The scans that share one J, as several instruments' do, and the error of its ln."""

    #: Each has one axis, of the same length: the data sets.
    parts: Sequence[Scans]
    error: float

    def stat(self, rate: Array) -> Array:
        """Return q at the stated J, as (data set, ``rate``)."""
        return np.sum([part.at(rate) for part in self.parts], axis=0)


class Limits(NamedTuple):
    """For each data set: the upper limit on the rate, and the significance of a signal."""

    rate: Array
    sqrt_ts: Array


def limits(targets: Sequence[Target], level: float, from_posterior: bool) -> Limits:
    """Combine targets. All is NaN if none says anything of the rate.

    Parameters
    ----------
    targets : sequence of `Target`
        With the same number of data sets each.
    level : float
        The limit's one-sided probability.
    from_posterior : bool
        If true, the limit is a quantile under a flat prior, with each J integrated out. Otherwise
        each J is profiled, and the limit lies where q has risen from its minimum at a rate ≥ 0
        (Ackermann et al. 2015). The significance is always the latter's.
    """
    rate = _rates(targets, from_posterior)
    if not rate.size:
        return Limits(*np.full((2, targets[0].parts[0].end.size), np.nan))
    fixed = [(target.stat(rate), target.error) for target in targets]
    stat = np.sum([_profiled(*each) for each in fixed], axis=0)
    lowest = np.minimum(stat.min(axis=1), 0)
    if from_posterior:
        stat = np.sum([_integrated(*each) for each in fixed], axis=0)
        density = np.exp((stat.min(axis=1, keepdims=True) - stat) / 2) * rate
        below = np.cumsum(density, axis=1) - density / 2
        limit = _last_crossing(rate, below / density.sum(axis=1, keepdims=True), level)
    else:
        limit = _last_crossing(rate, stat - lowest[:, None], ndtri(level) ** 2)
    return Limits(limit, np.sqrt(-lowest) + 0.0)


def _rates(targets: Sequence[Target], from_posterior: bool) -> Array:
    """Return rates a `STEP` apart, over all that any of some ``targets`` allows."""
    starts, stops = [], []
    for parts, error in targets:
        ends = np.log(np.concatenate([part.end[np.isfinite(part.end)] for part in parts]))
        if ends.size:
            starts.append(ends.min() - DEPTH)
            # A flat prior on the rate favours a low J by a further `error` of its errors.
            stops.append(ends.max() + error * (PULL_REACH + from_posterior * error))
    return np.exp(np.arange(min(starts), max(stops) + STEP, STEP)) if starts else np.empty(0)


def _profiled(stat: Array, error: float) -> Array:
    """Return the lowest q + pull² over J, for q as (data set, rate) and an ``error`` of ln J.

    With v = ln(rate × J / stated J), that minimum has ln(rate) = v + error² q'(v) / 2. This gives
    the rate for each v, and is inverted. Where q has a dip it folds back, so that there are two
    minima: one with next to no signal, and one near the dip.
    """
    if not error:
        return stat
    # v, ln(rate) and the error are all in steps of the grid.
    log_rate, width = np.arange(stat.shape[1], dtype=float), error / STEP
    slope, curvature = np.gradient(stat, axis=1), np.pad(np.diff(stat, 2), ((0, 0), (1, 1)))

    def at_minimum(branch: Array, rows: Array) -> Array:
        """Return q + pull² in some ``rows``, where a rising ``branch`` gives ln(rate) for v."""
        v = np.array([np.interp(log_rate, branch[row], log_rate) for row in rows])
        nearest = np.rint(v).astype(np.intp)
        place, rest = nearest + log_rate.size * rows[:, None], v - nearest
        parabola = stat.take(place) + rest * (slope.take(place) + rest * curvature.take(place) / 2)
        return parabola + ((v - log_rate) / width) ** 2

    log_rate_of_v = log_rate + width**2 / 2 * slope
    low_branch = np.maximum.accumulate(log_rate_of_v, axis=1)
    high_branch = np.minimum.accumulate(log_rate_of_v[:, ::-1], axis=1)[:, ::-1]
    result = np.minimum(stat, at_minimum(low_branch, np.arange(len(stat))))
    folded = np.flatnonzero((low_branch > high_branch).any(axis=1))
    if folded.size:
        result[folded] = np.minimum(result[folded], at_minimum(high_branch, folded))
    return result


def _integrated(stat: Array, error: float) -> Array:
    """Return q with J integrated out. See `_profiled` for ``stat`` and ``error``."""
    if not error:
        return stat
    log_rate, lowest = STEP * np.arange(stat.shape[1]), stat.min(axis=1, keepdims=True)
    edges = np.r_[-np.inf, log_rate[1:] - STEP / 2, np.inf]
    chances = np.diff(ndtr((edges[:, None] - log_rate) / error), axis=0)
    return lowest - 2 * np.log(np.exp((lowest - stat) / 2) @ chances + 1e-300)


def _last_crossing(rate: Array, values: Array, level: float) -> Array:
    """Return the highest ``rate`` at which each row of ``values`` is still below a ``level``."""
    last = np.minimum(rate.size - 1 - (values[:, ::-1] < level).argmax(axis=1), rate.size - 2)
    before, after = (values[np.arange(len(values)), last + step] for step in (0, 1))
    return rate[last] * np.exp(STEP * (level - before) / (after - before))


def fluctuated(expected: Sequence[Scans]) -> list[Scans]:
    """Return `N_FLUCTUATIONS` scans for each of some independent ``expected`` ones.

    With many events, data that lie N errors above the background give q - 2 N √q, where q is the
    scan of the expected events (Cowan et al. 2011).
    """
    uniform = qmc.Sobol(len(expected), seed=0).random(N_FLUCTUATIONS)
    uniform[:, 0] = (np.argsort(np.argsort(uniform[:, 0])) + 0.5) / N_FLUCTUATIONS
    # The first numbers are exact quantiles. A rotation turns them into the fluctuation of the
    # weighted sum, which decides the limit.
    ends = np.array([each.end for each in expected])
    weights = ends.min() / ends
    axes = np.linalg.qr(np.c_[weights, np.eye(weights.size)]).Q
    normal = ndtri(uniform) @ axes.T
    result = []
    for (end, stat), pulls in zip(expected, normal.T, strict=True):
        stat = np.maximum(stat, 0)
        result.append(Scans(np.full(pulls.size, end), stat - 2 * pulls[:, None] * np.sqrt(stat)))
    return result


def background_events(expected: Sequence[Scans]) -> float:
    """Return the background of a count whose scan is as lopsided as the sum of ``expected`` ones.

    On b events, q is 2 (s - b ln(1 + s / b)). It reaches 4 at twice the s at which it reaches 1 if
    b is large, and at four times that s if b is 0.
    """
    target = Target([Scans(end[None], stat[None]) for end, stat in expected], 0.0)
    rate = _rates([target], False)
    one, four = (_last_crossing(rate, target.stat(rate), q).item() for q in (1, 4))
    share = np.geomspace(1e-4, 1e4, 801)  # s / b
    per_event = 2 * (share - np.log1p(share))
    background = np.geomspace(1e5, 1e-2, 141)
    ratios = np.interp(4 / background, per_event, share) / np.interp(
        1 / background, per_event, share
    )
    return float(np.interp(four / one, ratios, background))
