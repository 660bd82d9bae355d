"""The events that a model expects, in every bin: for a sensitivity, expected limits and blocks."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..engine.model import Model
from ..engine.terms import Signal
from ..utils.types import Array
from .background import LEVEL_IN_ON
from .entries import Entries
from .layout import Layout
from .marks.energy import FITTED_ALPHA
from .marks.time import GOOD_TIME
from .sources import Source

#: Beside pixels, which are never merged, each other mark has only so many bins. The time has the
#: second number. benchmarks/accuracy/approximations.py shows what that costs a sensitivity.
BESIDE_PIXELS, TIME_BINS = 12, 48
#: Rings alone have this many.
MOST_IN_ONE = 64
#: The sensitivity is found to this, in the log of the norm. The search ends at this factor.
LOG_TOLERANCE, LONGEST_SEARCH = 0.002, 1e17
#: The terms whose widths fall as the Off events grow.
FROM_OFF_EVENTS = LEVEL_IN_ON, FITTED_ALPHA


class Expected:
    """A row for every bin of a ``layout``, with the background that its Off events give.

    Attributes
    ----------
    layout : `Layout`
        Its first rows are those bins, and have no events yet.
    background, with_prior : `~numpy.ndarray`
        In each of them: as the Off events give it, and with the event that the level's prior adds.
    without_on_events : `BestFit`
        The levels and pulls that give it.
    """

    def __init__(self, layout: Layout) -> None:
        cells, background = layout.groups.cells, layout.background
        most = BESIDE_PIXELS if cells.position.in_pixels else MOST_IN_ONE
        marks = [
            binned.widened(most)
            if mark.may_widen
            else binned.widened(TIME_BINS)
            if mark.name == GOOD_TIME
            else binned
            for mark, binned in zip(cells.marks, layout.marks, strict=True)
        ]
        bins = Entries.of_all_bins(marks)
        self.layout = Layout(background, marks, bins._replace(weight=0 * bins.weight))

        rows, no_signal = self.layout.rows, [Signal(np.zeros((1, self.layout.rows.n.size)))]
        unseen = Model(replace(rows, w=rows.w * ~self.layout.is_on), no_signal)
        self.without_on_events = unseen.best_fit(0.0)
        _, in_rows = unseen.expected(self.without_on_events)
        self.with_prior = in_rows[: bins.group.size]
        self._smooth = in_rows * background.measured_share[rows.group]
        self.background = self._smooth[: bins.group.size]

    def model(self, signals: Sequence[Signal], events: Array, stretch: float = 1.0) -> Model:
        """Return the model of some ``signals``, whose data are the background and these ``events``.

        Both are for the rows of `layout`. A ``stretch`` above 1 multiplies the time. The further
        Off events follow the smooth fit: copies of the real ones would make their chance gaps pass
        for places without background.
        """
        rows, size = self.layout.rows, self.background.size
        is_off = ~self.layout.is_on & ~self.layout.is_sample
        n = rows.n + is_off * (stretch * events + (stretch - 1) * self._smooth)
        n[:size] = stretch * (self.background + events[:size])
        terms = [
            x._replace(basis=x.basis / stretch**0.5) if x.name in FROM_OFF_EVENTS else x
            for x in rows.terms
        ]
        w = rows.w * np.where(self.layout.is_sample, 1, stretch)
        return Model(replace(rows, n=n, w=w, terms=tuple(terms)), signals)


class Forecast:
    """What the events that some ``sources`` expect would show, on the background of a ``layout``.

    The events have the nominal shapes, and are analysed with all nuisances.

    Attributes
    ----------
    excess : float
        The measured source's On events at norm 1.
    """

    def __init__(self, layout: Layout, sources: Sequence[Source]) -> None:
        self._expected, self._noise = Expected(layout), math.sqrt(layout.background.variance)
        self._signals = [x for x in self._expected.layout.signals(sources) if not any(x.chosen)]
        events = self._signals[0].events
        self._own, self._others = events[0], events[1:].sum(axis=0)
        self.excess = float(self._expected.layout.totals(self._own).sum())

    def sqrt_ts(self, norm: float, stretch: float = 1.0) -> float:
        """Return that of a source with a ``norm``, in a time that is longer by a ``stretch``."""
        model = self._expected.model(self._signals, norm * self._own + self._others, stretch)
        return math.sqrt(max(2 * np.diff(model.log_m(np.array([0.0, norm]))).item(), 1e-12))

    def norm_for(self, n_sigma: float) -> float:
        """Return the norm that gives ``n_sigma``."""
        start = n_sigma * (self._noise + n_sigma) / self.excess
        norm = reaching(self.sqrt_ts, n_sigma, start, start * LONGEST_SEARCH)
        if norm is None:
            raise RuntimeError(
                f"No flux reaches {n_sigma} sigma. Lower that, or check alpha_error."
            )
        return norm

    def weighted_background(self, norm: float) -> float:
        """Return the background of a count that has a ``norm``'s excess, and its weighted purity.

        Each event is weighted by its probability to be the source's.
        """
        layout, background = self._expected.layout, self._expected.background
        signal = self._own[: background.size]
        weights = signal / (norm * signal + background + 1e-300)
        weights *= layout.groups.weight[layout.entries.group]
        return self.excess * float(weights @ background / (weights @ signal))


def reaching(
    sqrt_ts: Callable[[float], float], n_sigma: float, start: float, most: float
) -> float | None:
    """Return where a rising ``sqrt_ts`` is ``n_sigma``, from a ``start``, if below a ``most``."""

    @functools.cache
    def log_excess(log_x: float) -> float:
        return math.log(sqrt_ts(math.exp(log_x)) / n_sigma)

    # √TS grows at least as the root of a norm or a time, unless an error of alpha holds it down.
    low = high = math.log(min(start, most))
    while log_excess(low) * log_excess(high) > 0:
        if high >= math.log(most) and log_excess(high) < 0:
            return None
        step = np.clip(2 * log_excess(high), -3, 3) + np.sign(log_excess(high)) / 10
        low, high = high, high - max(abs(step), abs(high - low)) * np.sign(step)
    return math.exp(brentq(log_excess, low, high, xtol=LOG_TOLERANCE))
