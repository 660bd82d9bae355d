"""The events that a model expects, in every bin: for a sensitivity, expected limits and blocks."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..engine.model import Model
from ..engine.terms import Signal
from ..utils.types import Array
from .entries import Entries
from .layout import Layout
from .marks.time import GOOD_TIME
from .signal import flux_of
from .sources import Source

#: Beside pixels, which are never merged, each other mark has only so many bins. The time has the
#: second number. benchmarks/accuracy/approximations.py shows what that costs a sensitivity.
BESIDE_PIXELS, TIME_BINS = 12, 48
#: Rings alone have this many.
MOST_IN_ONE = 64
#: The sensitivity is found to this, in the log of the norm. The search goes at most this far.
LOG_TOLERANCE, LONGEST_SEARCH = 0.002, 40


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
        self.background = self.with_prior * background.measured_share[bins.group]

    def model(self, signals: Sequence[Signal], events: Array) -> Model:
        """Return the model of some ``signals``, whose data are the background and these ``events``.

        Both are for the rows of `layout`.
        """
        n, size = self.layout.rows.n.copy(), self.background.size
        n[:size] = self.background + events[:size]
        n += events * ~self.layout.is_on
        return Model(self.layout.rows, signals).with_counts(n)


def sensitivity(layout: Layout, sources: Sequence[Source], n_sigma: float) -> float:
    """Return the norm at which the events that some ``sources`` expect give ``n_sigma``.

    The background is that of a ``layout``. Its nuisances and free amplitudes count, and the signal
    has its nominal shape.
    """
    expected = Expected(layout)
    events, bends, *_ = expected.layout.signals(sources)[0]
    free = [flux_of(source.free.name) for source in sources if source.free]
    nominal = [Signal(events, tuple(bend for bend in bends if bend.name in free))]

    @functools.cache
    def log_excess(log_norm: float) -> float:
        """Return the log of √TS / n_sigma."""
        norm = math.exp(log_norm)
        model = expected.model(nominal, norm * events[0] + events[1:].sum(axis=0))
        ts = 2 * np.diff(model.log_m(np.array([0.0, norm]))).item()
        return math.log(max(ts, 1e-6) / n_sigma**2) / 2

    noise = math.sqrt(layout.background.variance)
    start = math.log(n_sigma * (noise + n_sigma) / expected.layout.totals(events[0]).sum())
    # √TS grows at least as the root of the norm, unless an error of alpha holds it down.
    low = high = start
    while log_excess(low) * log_excess(high) > 0:
        if abs(high - start) > LONGEST_SEARCH:
            raise RuntimeError(
                "No flux reaches n_sigma_sensitivity. Lower it, or check alpha_error."
            )
        low, high = (
            high,
            high - np.clip(2 * log_excess(high), -3, 3) - np.sign(log_excess(high)) / 10,
        )
    return math.exp(brentq(log_excess, low, high, xtol=LOG_TOLERANCE))
