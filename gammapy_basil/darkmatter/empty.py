"""Cells without a source, drawn from the fitted background."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..forward.bins import Binned, summed
from ..forward.cells import Cells
from ..forward.counts import Counts
from ..forward.layout import Layout
from ..utils.arrays import count_pairs, normalised
from ..utils.types import Array


class _Inverse:
    """The quantile functions of a mark, for ``tables`` as (shape, bin) and the one ``of_cell``."""

    def __init__(self, tables: Array, of_cell: Array) -> None:
        below = np.cumsum(normalised(tables), axis=1)
        # Each shape's cumulative probabilities go on from the last one's, for a single search.
        self._below = (below / below[:, -1:] + np.arange(len(tables))[:, None]).ravel()
        self._n_bins, self._of_cell = tables.shape[1], of_cell

    def __call__(self, cell: Array, uniform: Array) -> Array:
        """Return each entry's fine bin, from its ``cell`` and a ``uniform`` number below 1."""
        return self._below.searchsorted(self._of_cell[cell] + uniform, "right") % self._n_bins


def _counts(sizes: Array, inverses: Sequence[_Inverse], uniform: Array) -> Counts:
    """Return ``sizes`` entries per cell, for ``uniform`` numbers as (mark, entry)."""
    cell = np.repeat(np.arange(sizes.size), sizes)
    bins = [inverse(cell, own) for inverse, own in zip(inverses, uniform, strict=True)]
    return Counts(sizes, np.array(bins, dtype=np.int16))


def _with_counts(cells: Cells, on: Counts, off: Counts) -> Cells:
    """Return some ``cells`` with other events, in what they know of the slope too."""
    position, whole_runs = cells.position, cells.position.slope.whole_runs
    old, new = (
        count_pairs(x.of_entries(cells.run), x.bins[0], whole_runs.shape, x.events)
        for x in (cells.off, off)
    )
    position = replace(position, slope=position.slope._replace(whole_runs=whole_runs - old + new))
    marks, is_planned = (position, *cells.marks[1:]), np.zeros_like(cells.is_planned)
    return replace(cells, marks=marks, on=on, off=off, is_planned=is_planned)


class EmptyFields:
    """Draws events for some ``cells``, from the background that their ``layout`` has learnt.

    Each draw is then analysed as the data were, with groups and smooth shapes of its own.
    """

    def __init__(self, cells: Cells, layout: Layout) -> None:
        self._cells, groups, background = cells, layout.groups, layout.background
        grid, shares = background.grid, groups.shares
        if grid.energy is not None:  # the smooth curve, which is above 0 where no event was seen
            by_energy = _shape_in(background.marks, grid.energy)
            shares = shares * (by_energy / (grid.by_energy(shares) + 1e-300))[grid.place_of_cell]
        level = groups.weight * background.on_events * background.measured_share
        #: The On background in each cell.
        self._background = np.bincount(
            groups.original, level[groups.of_cell] * shares, cells.run.size
        )

        # A cell that is in several groups takes the shapes of its first.
        group = groups.of_cell[np.unique(groups.original, return_index=True)[1]]
        self._inverses = []
        for index, (mark, binned) in enumerate(
            zip(groups.cells.marks, background.marks, strict=True)
        ):
            tables, of_cell = mark.background.tables, cells.marks[index].background.of_cell
            if mark.has_sample:
                stated = summed(groups.mean_shape(mark.background, groups.shares), binned.bin_of)
                change = _shape_in(background.marks, index) / (stated + 1e-100)
                pairs, of_cell = np.unique([of_cell, group], axis=1, return_inverse=True)
                in_fine_bins = np.take_along_axis(change, binned.bin_of, axis=1)
                tables = (tables[pairs[0]] + 1e-200) * in_fine_bins[pairs[1]]
            self._inverses.append(_Inverse(tables, of_cell.ravel()))

    def draw(self, rng: np.random.Generator) -> Cells:
        """Draw all events with ``rng``. The true alpha is off by its stated and fitted errors."""
        cells = self._cells
        log_factor = cells.alpha_error @ rng.standard_normal(cells.alpha_error.shape[1])
        if (errors := cells.fit_errors) is not None:
            pulls = rng.standard_normal((cells.run.max() + 1, errors.shape[1]))[cells.fit]
            log_factor += (errors * (pulls - errors / 2)).sum(axis=1)
        on, off = (
            _counts(sizes, self._inverses, rng.random((len(cells.marks), sizes.sum())))
            for sizes in rng.poisson(self._background * [np.exp(log_factor), 1 / cells.alpha])
        )
        if (places := cells.off.places) is not None:  # any real event of the cell lends its place
            first, number = (
                np.cumsum(cells.off.sizes) - cells.off.sizes,
                off.of_entries(cells.off.sizes),
            )
            lender = off.of_entries(first) + (rng.random(number.size) * number).astype(int)
            off = off._replace(places=np.c_[places, np.zeros(3)][:, lender] * (number > 0))
        return _with_counts(cells, on, off)


def _shape_in(marks: Sequence[Binned], index: int) -> Array:
    """Return the background's probabilities in the mark with this index, as (group, bin)."""
    others = (x.background.sum(axis=2, keepdims=True) for i, x in enumerate(marks) if i != index)
    return normalised(functools.reduce(np.multiply, others, marks[index].background).sum(axis=0))
