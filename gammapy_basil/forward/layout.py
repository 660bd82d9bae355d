"""What each row of a `Model` stands for."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..engine.rows import Rows
from ..engine.terms import Signal
from ..utils.types import Array
from .background import Background
from .bins import Binned, Components
from .entries import Entries
from .signal import SignalRows
from .sources import Source


class Layout:
    """The rows of some groups: their On ``entries``, each group's total signal, and their nodes.

    Parameters
    ----------
    background, marks : `Background`, sequence of `Binned`
        The groups' background, and its marks on the bins that the entries have.
    entries : `Entries`
        Their weights are their events.

    Attributes
    ----------
    rows : `Rows`
        What the engine takes.
    is_on, is_sample : `~numpy.ndarray`
        Which rows are of the On region, and which of a template's sample. The rest are Off.
    """

    def __init__(self, background: Background, marks: Sequence[Binned], entries: Entries) -> None:
        self.background, self.marks, self.entries = background, marks, entries
        grid, (n_groups, n_nodes) = background.grid, background.expected.shape
        self.groups, each_group = grid.groups, np.arange(n_groups)
        node_group, node = np.nonzero(background.expected)
        group = np.r_[entries.group, each_group, node_group]

        # An entry is shared among a few nodes. Any will do for a total, which has no background.
        own_nodes, shares = grid.shares(marks, entries)
        sizes = np.where(np.arange(group.size) < len(shares), shares.shape[1], 1)
        nodes = np.r_[own_nodes.ravel(), 0 * each_group, node] + n_nodes * np.repeat(group, sizes)
        arrays = (
            np.r_[shares.ravel(), np.ones(n_groups + node.size)],
            nodes,
            np.r_[0, np.cumsum(sizes)],
        )

        in_entries = entries.background(marks) * background.on_events[entries.group]
        self.rows = Rows(
            n=np.r_[entries.weight, np.zeros(n_groups), background.counts[node_group, node]],
            w=np.r_[np.zeros(len(shares)), np.ones(n_groups + node.size)],
            background=np.r_[in_entries, np.zeros(n_groups), background.expected[node_group, node]],
            group=group,
            to_nodes=sparse.csr_array(arrays, shape=(group.size, n_groups * n_nodes)),
            has_level=np.arange(n_nodes) < 2 * grid.n_nodes,
            terms=background.terms,
            weight=self.groups.weight,
            volume_weight=background.volume_weight,
        )
        self.is_on = np.r_[np.ones(group.size - node.size, dtype=bool), node < grid.n_nodes]
        self.is_sample = np.r_[
            np.zeros(group.size - node.size, dtype=bool), node >= 2 * grid.n_nodes
        ]
        self._signal = SignalRows(background, marks, entries)

    @property
    def components(self) -> Components:
        """Those of the signal."""
        return self._signal.components

    def signals(self, sources: Sequence[Source]) -> list[Signal]:
        """Return what some ``sources`` put into the rows. Any will do, without a new `build`."""
        return self._signal.signals(sources)

    def totals(self, events: Array) -> Array:
        """Return each group's weighted total, from a signal's ``events`` per row."""
        return events[self._signal.totals] * self.groups.weight

    def rows_of(self, entries: Entries) -> Array:
        """Return the row of each of some ``entries`` in these bins."""
        sizes = [mark.size for mark in self.marks]
        return self.entries.keys(sizes).searchsorted(entries.keys(sizes))
