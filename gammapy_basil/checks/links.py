"""Testing how a mark is linked with the position: for the signal, and for the background."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..forward.marks.template import TemplateMark
from ..utils.arrays import quantiles
from ..utils.types import Array
from .comparison import FineHistograms, Fitted
from .goodness import Histograms, Score

#: The core holds this share of the signal, and the rim lies beyond that share.
CORE, RIM = 0.4, 0.9
#: A PSF's tail is seldom known better than this.
TAIL_ERROR = 0.3
#: Scores are taken as normal if they rest on this many events.
LEAST_EVENTS = 20


class Link(NamedTuple):
    """One mark against the position."""

    #: The mark in the core alone. If the model's link is wrong, so is its shape here.
    in_core: FineHistograms
    #: Whether the background's mark changes from the centre to the rim, and from the Off regions
    #: to the On region.
    across_region: Score
    between_regions: Score


def links(fitted: Fitted) -> Iterator[Link]:
    """Yield the link of each template that a ``fitted`` point scores beside the position."""
    position = fitted.cells.position
    for index, mark in enumerate(fitted.cells.marks):
        if not (isinstance(mark, TemplateMark) and (mark.is_scored & position.is_scored).any()):
            continue
        joint, measured = fitted.compare([0, index])
        # Both end in (position, mark).
        measured = measured.reshape(position.edges.size - 1, -1)
        table = joint.table.reshape(-1, *measured.shape)
        h = Histograms.of(table)

        within = np.cumsum(measured.sum(axis=1)) / measured.sum()
        core, rim = slice(within.searchsorted(CORE) + 1), slice(within.searchsorted(RIM) + 1, None)
        in_core, shape = Histograms.of(table[:, core].sum(axis=1)), measured[core].sum(axis=0)
        # The template's noise is that of the events in the core alone.
        share = in_core.signal.sum() / max(joint.signal.sum(), 1e-300)
        in_core = in_core._replace(signal_variance=in_core.signal_variance * share)

        # A bin's quantile in the signal changes most where the events weigh most.
        quantile, edges = quantiles(measured.sum(axis=0) / measured.sum()), position.edges
        yield Link(
            FineHistograms(mark.name, mark.edges, in_core, shape / shape.sum()),
            _trend(h.off, quantile, (edges[1:] + edges[:-1]) / 2),
            _difference(Histograms.of(table[:, rim].sum(axis=1)), quantile),
        )


def _lever(quantile: Array, events: Array) -> Array:
    """Return the quantile about its mean, or 0 if too few events carry its variance to test it."""
    lever = quantile - events @ quantile / max(events.sum(), 1e-300)
    return lever * ((events @ lever**2) ** 2 > LEAST_EVENTS * (events @ lever**4))


def _trend(off: Array, quantile: Array, t: Array) -> Score:
    """Test the Off events, given as (position, mark), for a correlation of the two."""
    in_t, in_mark, total = off.sum(axis=1), off.sum(axis=0), max(off.sum(), 1)
    lever, t = _lever(quantile, in_mark), t - in_t @ t / total
    return Score(t @ off @ lever, (in_t @ t**2) * (in_mark @ lever**2) / total)


def _difference(h: Histograms, quantile: Array) -> Score:
    """Test the mean quantile of the On events, less the signal, against that of the Off events."""
    lever = _lever(quantile, h.background)
    noise = (h.background + h.signal + h.variance) @ lever**2 + ((h.shifts @ lever) ** 2).sum()
    return Score((h.on - h.signal) @ lever, noise + (TAIL_ERROR * h.signal @ lever) ** 2)
