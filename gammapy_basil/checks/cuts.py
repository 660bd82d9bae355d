"""Catching data that were cut in a variable whose template was not."""

from typing import NamedTuple

import numpy as np

from ..forward.cells import Cells
from ..forward.counts import Counts
from ..forward.marks.template import TemplateMark
from ..utils.columns import THETA2
from ..utils.types import Array

#: How many missing events are no accident.
MISSING = 40
#: A cut that takes less of the signal is harmless. The events alone can only show a larger one.
HARMLESS, VISIBLE = 1e-3, 0.01
#: Without a trusted background, its density at the end comes from so many of at least so many.
OUTERMOST, LEAST_EVENTS = 10, 30
#: Or from this share of the events, if that is more.
OUTERMOST_SHARE = 0.02
#: Below this share of their mean density, the outermost events have thinned out of themselves.
THINNED = 0.6


class _Tail(NamedTuple):
    """The bins that hold events, as seen from one end of the variable's range."""

    #: The bin's edge towards that end.
    edge: Array
    #: The On and Off events, and the background among them as the Off events give it.
    events: Array
    background: Array
    #: The signal's probability between that end and the bin: without the bin, and with it.
    signal_beyond: Array
    signal_within: Array
    #: The background's, without the bin. It is 0 if its sample is too small to tell.
    background_beyond: Array


def check_cuts(cells: Cells) -> None:
    """Raise if the events of some ``cells`` stop abruptly where a template goes on.

    The template is then normalised over values that cannot occur, and the flux would be wrong.
    """
    for index, mark in enumerate(cells.marks):
        if (
            not isinstance(mark, TemplateMark) or mark.name == THETA2
        ):  # the On region makes that cut
            continue
        shape_of, size = mark.shape_of_cell, (len(mark.shapes), mark.edges.size - 1)
        on, off = (_histograms(c, index, shape_of, size) for c in (cells.on, cells.off))
        events, background = on + off, off * (1 + cells.alpha.min())
        scored = np.flatnonzero(mark.is_scored)
        examples = scored[np.unique(shape_of[scored], return_index=True)[1]]
        # Runs with cuts of their own make more tests of one template, and more chance errors.
        samples = mark.background.samples[shape_of[examples]]
        missing = MISSING * (1 + np.log10(max(samples.size, 1) / max(np.unique(samples).size, 1)))
        for side in ("below", "above"):
            tails = [
                _tail(mark, c, events[shape_of[c]], background[shape_of[c]], side) for c in examples
            ]
            tests = [(tail, missing) for tail in tails] + [(_Tail(*np.hstack(tails)), MISSING)]
            for tail, least in tests:
                if tail.events.size and _is_cut(tail, least):
                    raise ValueError(
                        f"The data have no {mark.name} {side} "
                        f"{tail.edge[tail.signal_beyond.argmin()]:.3g}, where the template goes "
                        "on: they seem to have passed a cut that it has not. State the cut with "
                        "template.with_cut(low, high)."
                    )


def _histograms(counts: Counts, mark: int, shape_of: Array, size: tuple[int, int]) -> Array:
    """Return the events as (shape, bin), given each cell's shape."""
    keys = counts.of_entries(shape_of * size[1])
    keys += counts.bins[mark]
    return np.bincount(keys, counts.events, size[0] * size[1]).reshape(size)


def _tail(mark: TemplateMark, cell: int, events: Array, from_background: Array, side: str) -> _Tail:
    """Return the tail of all events that have the same shapes as one cell."""
    inward = slice(None, None, 1 if side == "below" else -1)
    signal, background = (
        tables[mark.shape_of_cell[cell], inward] for tables in (mark.shapes, mark.background.tables)
    )
    is_trusted = mark.background.sizes_by_cell[cell] >= 2 * events.sum()
    within, beyond = np.cumsum(signal), is_trusted * (np.cumsum(background) - background)
    seen = mark.edges[inward][:-1], events[inward], from_background[inward]
    columns = np.array([*seen, within - signal, within, beyond])
    return _Tail(*columns[:, events[inward] > 0])


def _is_cut(tail: _Tail, missing: float) -> bool:
    n_events, lost = tail.events.sum(), tail.signal_beyond.min()
    if tail.background.sum() * tail.background_beyond.min() > missing and lost > HARMLESS:
        return True
    if n_events < LEAST_EVENTS or lost < VISIBLE:
        return False
    # The outermost events give the background per unit of signal there. Background that thins
    # out of itself does so at the signal-like end, where that is below 1.
    order = np.argsort(tail.signal_within)
    outermost = max(OUTERMOST, OUTERMOST_SHARE * n_events)
    reach = tail.signal_within[order[np.cumsum(tail.events[order]).searchsorted(outermost)]]
    # A cut leaves the very first bin partly empty, so that counts only if it is the only one.
    first = tail.signal_within.min()
    start = first if reach > first else lost
    is_inside = (tail.signal_within > start) & (tail.signal_within <= reach)
    density = tail.events[is_inside].sum() / max(reach - start, 1e-12)
    # That holds too against the mean density, if few events reach only a part of the signal.
    is_abrupt = density > n_events * max(1, THINNED / max(1 - lost, 1e-12))
    return bool(is_abrupt and density * lost > missing)
