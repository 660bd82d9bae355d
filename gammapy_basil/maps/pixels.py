"""The flux at some pixels, from the engine's `Model` with a group for each.

A pixel's rows are its steps, the totals of its ranges, and one Off row. That holds what the fields
say of the background's level.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.optimize import newton

from ..engine.model import Model
from ..engine.posterior import ONE_SIGMA
from ..engine.rows import Rows
from ..engine.terms import Signal, Term
from ..utils.arrays import ramp
from ..utils.types import Array, Values
from .sums import Sums
from .trials import norm_for

#: ln m is computed from so many widths below its peak to so many above.
BELOW, ABOVE = 6.0, 7.5
#: That is at these shares of the way, which are even in the root, and interpolated to the second.
NODES, FINE = np.linspace(0, 1, 8) ** 2, np.linspace(0, 1, 113) ** 2
TO_FINE = CubicSpline(NODES**0.5, np.eye(NODES.size))(FINE**0.5).T


class Errors(NamedTuple):
    """The relative errors of an aperture's background: of all of it, and of each range."""

    level: float
    unevenness: float


class Fluxes(NamedTuple):
    """Per pixel. A deficit has a norm and a √TS below 0."""

    norm: Array
    norm_err: Array
    norm_ul: Array
    sqrt_ts: Array
    #: Its top over its value at 0, with the known sources as exact.
    log_m: Array


class PixelModel:
    """The likelihood of some pixels' ``sums``, each of which has exposure."""

    def __init__(self, sums: Sums, errors: Errors) -> None:
        self._sums, (n_pixels, n_ranges, _) = sums, sums.n.shape
        pixel, own_range, _ = filled = np.nonzero(sums.n)
        n = sums.n[filled]
        self._steps = pixel, n, sums.ratios[filled] / n
        known = sums.known[filled] / n

        totals = np.indices((n_pixels, n_ranges + 1)).reshape(2, -1)
        group, node = np.r_[pixel, totals[0]], np.r_[own_range, totals[1]]
        nowhere = np.zeros((n_pixels, n_ranges))
        arrays = np.ones(group.size), group * (n_ranges + 1) + node, np.arange(group.size + 1)
        uneven = np.tile(errors.unevenness * np.eye(n_ranges + 1, n_ranges), (n_pixels, 1, 1))
        # An Off count that is so much smaller has the level's own error too.
        worth = 1 / (1 + sums.off_expected * errors.level**2)
        rows = Rows(
            n=np.r_[n, np.c_[nowhere, worth * sums.n_off].ravel()],
            w=np.r_[0 * n, np.ones(totals.shape[1])],
            background=np.r_[
                1 - known, np.c_[sums.background.sum(axis=2), worth * sums.off_expected].ravel()
            ].clip(1e-30),
            group=group,
            to_nodes=sparse.csr_array(arrays, shape=(group.size, totals.shape[1])),
            has_level=np.ones(n_ranges + 1, dtype=bool),
            terms=(Term("uneven", uneven, is_shared=False),) if errors.unevenness else (),
            weight=np.ones(n_pixels),
            volume_weight=np.zeros(n_pixels),
        )
        self._off = worth * sums.off_expected
        self._source = np.r_[self._steps[2], np.c_[sums.signal.sum(axis=2), nowhere[:, 0]].ravel()]
        self._known = np.r_[known, np.zeros(totals.shape[1])]
        self._model = Model(rows, [])

    def log_m(self, low: Array, high: Array, shares: Array) -> Array:
        """Return ln m but for a constant, as (pixel, share).

        It is at some ``shares`` of the way from each pixel's own ``low`` norm to its ``high`` one.
        """
        group = self._model.rows.group
        varied, held = self._source * (high - low)[group], self._source * low[group] + self._known
        signal = Signal(np.array([varied, held] if held.any() else [varied]))
        return self._model.with_signals([signal]).log_m_by_group(shares).T

    def fluxes(self, limit_level: float) -> Fluxes:
        """Return each pixel's results, with upper limits at a probability of ``limit_level``."""
        one_sigma, mean, spread = self._at_one_sigma()
        mode, width = self._rough_peaks()
        width = np.maximum(width, one_sigma)
        low, high = np.maximum(mode - BELOW * width, 0), mode + ABOVE * width
        values = self.log_m(low, high, NODES)
        at_0 = self.log_m(0 * low, 0 * low, np.zeros(1))[:, 0] if low.any() else values[:, 0]
        norms, log_m = low[:, None] + np.outer(high - low, FINE), (values - at_0[:, None]) @ TO_FINE
        norm, top = _peaks(norms, log_m)

        below = cumulative_trapezoid(np.exp(log_m - top[:, None]), norms, initial=0)
        below /= below[:, -1:]
        # As a flux point's: the norm ± this error holds 68%.
        distances = np.abs(norms - norm[:, None])
        order = np.argsort(distances, axis=1)
        shares = np.take_along_axis(np.gradient(below, axis=1), order, 1)
        within = np.cumsum(shares, axis=1) - shares / 2
        error = _crossing(np.take_along_axis(distances, order, 1), within, ONE_SIGMA)

        # A deficit is in units of how ln m scatters by chance, at the norm of the expected error.
        deficit = np.minimum((_crossing(log_m, norms, one_sigma[:, None]) - mean) / spread, 0)
        # One event may raise a slight peak within a deficit, which must not end it.
        deficit *= 1 - ramp(2 * top, 0, 1)
        return Fluxes(
            norm + deficit * one_sigma,
            np.maximum(error, one_sigma),
            _crossing(norms, below, limit_level),
            np.sqrt(2 * top.clip(0)) + deficit,
            top.clip(0),
        )

    def _at_one_sigma(self) -> tuple[Array, Array, Array]:
        """Return about the norm whose expected events have a TS of 1.

        Also return the mean and the spread of ln m at that norm, if there is no source.
        """
        norm, _ = norm_for(self._sums, 1.0)
        events, background = norm[:, None] * self._sums.signal.sum(1), self._sums.background.sum(1)
        weights = np.log1p(events / (background + 1e-300))
        mean = (background * weights - events).sum(axis=1)
        # The level takes up a part of that TS.
        to_level = events.sum(axis=1) ** 2 / ((events + background).sum(axis=1) + self._off)
        spread = np.sqrt((background * weights**2).sum(axis=1))
        return norm / np.sqrt(1 - to_level.clip(0, 0.9)), mean, spread

    def _rough_peaks(self) -> tuple[Array, Array]:
        """Return about where each pixel's m peaks and its width, with the level as it is."""
        (pixel, n, ratio), total = self._steps, self._sums.signal.sum(axis=(1, 2))

        def moment(events: Array, power: int) -> Array:
            """Sum the events' scores to a power, for a source of so many ``events``."""
            scores = ratio / (total[pixel] + ratio * events[pixel])
            return np.bincount(pixel, n * scores**power, total.size) + 1e-100

        # The sum of the scores is 1 at the peak. Its inverse is concave, so Newton's method rises.
        has_excess = moment(0 * total, 1) > 1
        events = newton(
            lambda x: has_excess * (1 / moment(x, 1) - 1),
            0 * total,
            lambda x: np.where(has_excess, moment(x, 2) / moment(x, 1) ** 2, 1),
            tol=0.01,
        )
        information = moment(events, 2) + (moment(events, 1) - 1) ** 2
        return events / total, information**-0.5 / total


def expected_ts(sums: Sums, errors: Errors, norm: Array) -> Array:
    """Return each pixel's TS if it had seen just what its ``sums`` expect at a ``norm``."""
    n = sums.background + norm[:, None, None] * sums.signal
    ratios = n * sums.signal / np.maximum(sums.background, 1e-300)
    expected = sums._replace(n=n, ratios=ratios, known=0 * n, n_off=sums.off_expected)
    return 2 * PixelModel(expected, errors).log_m(0 * norm, norm, np.ones(1))[:, 0]


def _peaks(norms: Array, log_m: Array) -> tuple[Array, Array]:
    """Return the norm and the value at each row's top, from a parabola through three points."""
    rows, best = np.arange(len(log_m)), log_m.argmax(axis=1)
    middle = best.clip(1, FINE.size - 2)
    before, here, after = (log_m[rows, middle + step] for step in (-1, 0, 1))
    step = (after - before) / np.maximum(2 * (2 * here - before - after), 1e-300) * (best == middle)
    share = ((best + step) / (FINE.size - 1)) ** 2
    return norms[:, 0] + share * np.ptp(norms, axis=1), log_m[rows, best] + step * (
        after - before
    ) / 4


def _crossing(x: Array, y: Array, level: Values) -> Array:
    """Return ``x`` where each row of a rising ``y`` reaches a ``level``, which may be a column."""
    rows, after = np.arange(len(y)), (y < level).sum(axis=1).clip(1, y.shape[1] - 1)
    (x0, x1), (y0, y1) = ((each[rows, after - 1], each[rows, after]) for each in (x, y))
    return x0 + (x1 - x0) * np.clip((np.ravel(level) - y0) / np.maximum(y1 - y0, 1e-300), 0, 1)
