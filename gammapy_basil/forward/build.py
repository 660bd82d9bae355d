"""The one way from cells and sources to a `Model`."""

from collections.abc import Sequence

import numpy as np

from ..engine.model import Model
from ..utils.arrays import normalised
from .background import Background
from .bins import Binned, Components
from .cells import Cells
from .entries import Entries
from .groups import Groups
from .layout import Layout
from .marks.slope import slope_prior
from .sources import Source, measured_events

#: The position and the templates together have about this many bins, at each energy of a group.
#: benchmarks/accuracy/approximations.py shows what that loses.
MOST_BINS = 2048
#: In a fit, sparse energy bins are merged only while their centres are within this factor: twice
#: the usual energy resolution, so that little of the spectrum's shape is lost.
WIDEST_IN_FITS = 1.5


def build(cells: Cells, sources: Sequence[Source], widest: float = np.inf) -> tuple[Model, Layout]:
    """Return the likelihood of some ``cells``, and what its rows stand for.

    Parameters
    ----------
    cells : `Cells`
        The data.
    sources : sequence of `Source`
        The groups and the bins are chosen for the measured ones, which must light every cell.
        ``model.with_signals(layout.signals(others))`` puts any others in their place.
    widest : float, optional
        See `Groups`.
    """
    groups = Groups(cells, measured_events(cells, sources), widest)
    background = Background(groups, _binned_marks(groups, sources), slope_prior(cells))

    marks = widened(groups.cells, background.marks, MOST_BINS)
    events = Entries.of_counts(groups, marks, groups.cells.on)
    layout = Layout(background, marks, events.joined([mark.size for mark in marks])[0])
    return Model(layout.rows, layout.signals(sources)), layout


def widened(cells: Cells, marks: Sequence[Binned], n_bins: int) -> list[Binned]:
    """Return the ``marks`` of some ``cells``, with about ``n_bins`` shared out among them."""
    most = round(n_bins ** (1 / max(sum(mark.has_many_bins for mark in cells.marks), 1)))
    pairs = zip(cells.marks, marks, strict=True)
    return [binned.widened(most) if mark.may_widen else binned for mark, binned in pairs]


def _binned_marks(groups: Groups, sources: Sequence[Source]) -> list[Binned]:
    """Return each mark with the background as it is stated, in bins that the samples support.

    A group's signal is the mean of its cells', weighted by their signal, and its background the
    mean weighted by their background. Giving each event its own cell's would bias the flux high.
    """
    cells = groups.cells
    measured = [(source, source.events(cells)) for source in sources if source.is_measured]
    components = Components.of(groups.of_cell, [mark.background.of_cell for mark in cells.marks])
    backgrounds = [mark.stated_background(groups, components) for mark in cells.marks]
    backgrounds[0] *= components.by_group(np.bincount(components.of_cell, groups.shares)[:, None])

    result = []
    for mark, background in zip(cells.marks, backgrounds, strict=True):
        signal = np.sum([mark.mean_signal(*each, groups.of_cell) for each in measured], axis=0)
        result.append(mark.binned(groups, Binned.fine(normalised(signal), background)))
    return result
