"""Measurements without a source: drawn from the fitted background, or as a forecast has it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from ..utils.arrays import count_pairs
from ..utils.types import Array
from .densities import mean_shape, normalised, summed
from .measurement import Counts, Measurement
from .model import Model

#: A forecast has about this many entries, of which each cell gets a power of 2 between these.
FORECAST_ENTRIES, LEAST_PER_CELL, MOST_PER_CELL = 2**20, 2**8, 2**12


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


def _with_counts(m: Measurement, on: Counts, off: Counts) -> Measurement:
    """Return ``m`` with other events, in what it knows of the slope too."""
    marks = list(m.marks)
    for index, mark in enumerate(marks):
        if mark.slope is not None:
            shape = mark.slope.whole_runs.shape
            old, new = (
                count_pairs(x.of_entries(m.run), x.bins[index], shape, x.events)
                for x in (m.off, off)
            )
            slope = mark.slope._replace(whole_runs=mark.slope.whole_runs - old + new)
            marks[index] = mark._replace(slope=slope)
    return replace(m, marks=tuple(marks), on=on, off=off)


def forecast(m: Measurement, background: Array) -> Measurement:
    """Return a measurement ``m`` with the events that it expects of an On ``background`` per cell.

    They are evenly spread, as the likelihoods' own background shapes have it.
    """
    per_cell = 2 ** int(np.log2(FORECAST_ENTRIES / background.size))
    per_cell = min(max(per_cell, LEAST_PER_CELL), MOST_PER_CELL)
    n_entries = per_cell * background.size
    uniform = qmc.Sobol(len(m.marks), scramble=False).random_base2(n_entries.bit_length())
    shapes = (mark.background for mark in m.marks)
    inverses = [_Inverse(each.tables[:, 0], each.of_cell[:, 0]) for each in shapes]
    # Half a step keeps the numbers off the bins' edges.
    uniform = uniform[:n_entries].T + 0.5 / len(uniform)
    counts = _counts(np.full(background.size, per_cell), inverses, uniform)
    on, off = (
        counts._replace(events=counts.of_entries(each / per_cell))
        for each in (background, background / m.alpha)
    )
    return _with_counts(m, on, off)


class EmptyFields:
    """Draws measurements from the background that the Off events of one give.

    Parameters
    ----------
    measurement, model : `Measurement`, `Model`
        The cells, and their fitted background.
    """

    def __init__(self, measurement: Measurement, model: Model) -> None:
        self._measurement, groups = measurement, model.groups
        m, n_cells = groups.measurement, measurement.run.size
        shares = groups.shares
        if m.energy_mark is not None:  # the smooth curve, which is above 0 where no event was seen
            place = model.grid.place_of_cell
            by_energy = model.background_shape(m.energy_mark)
            shares = shares / model.grid.by_energy(shares)[place] * by_energy[place]
        level = groups.weight * model.background.alpha * model.background.n_off
        #: The On background in each cell.
        self._background = np.bincount(groups.original, level[groups.of_cell] * shares, n_cells)

        # A cell that is in several groups takes the shapes of its first.
        group = groups.of_cell[np.unique(groups.original, return_index=True)[1]]
        self._inverses = []
        for index, own in enumerate(measurement.marks):
            mark, bin_of = m.marks[index], model.marks[index].bin_of
            tables, of_cell = own.background.tables[:, 0], own.background.of_cell[:, 0]
            if mark.has_sample:
                stated = mean_shape(groups, mark.background, groups.shares[:, None])
                change = model.background_shape(index) / (summed(stated, bin_of) + 1e-100)
                pairs, of_cell = np.unique([of_cell, group], axis=1, return_inverse=True)
                in_fine_bins = np.take_along_axis(change, bin_of, axis=1)
                tables = (tables[pairs[0]] + 1e-200) * in_fine_bins[pairs[1]]
            self._inverses.append(_Inverse(tables, of_cell.ravel()))

    def draw(self, rng: np.random.Generator) -> Measurement:
        """Draw one with ``rng``. Its true alpha is off by the stated and the fitted errors."""
        m = self._measurement
        log_factor = m.alpha_error @ rng.standard_normal(m.alpha_error.shape[1])
        if m.fit_errors is not None:
            pulls = rng.standard_normal((m.run.max() + 1, m.fit_errors.shape[1]))[m.run]
            log_factor += (m.fit_errors * (pulls - m.fit_errors / 2)).sum(axis=1)
        on, off = (
            _counts(sizes, self._inverses, rng.random((len(m.marks), sizes.sum())))
            for sizes in rng.poisson(self._background * [np.exp(log_factor), 1 / m.alpha])
        )
        if m.off.places is not None:  # any of the cell's real events lends its place in the camera
            first, number = np.cumsum(m.off.sizes) - m.off.sizes, off.of_entries(m.off.sizes)
            lender = off.of_entries(first) + (rng.random(number.size) * number).astype(int)
            off = off._replace(places=np.c_[m.off.places, np.zeros(3)][:, lender] * (number > 0))
        return _with_counts(m, on, off)
