"""The energy as a mark. It keeps what merging cells would forget: which bin an event was in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...engine.terms import Term
from ...likelihoods.energy import scores_energy
from ...utils.arrays import count_pairs, normalised
from ...utils.types import Array
from ..bins import Binned
from ..events import Events
from ..grid import ON_ALONE
from ..run_cells import RunCells
from ..smoothing import Guess, Widths
from .base import Mark, Shapes

if TYPE_CHECKING:
    from ..entries import Entries
    from ..grid import Grid
    from ..groups import Groups
    from ..learning import LearntShape
    from ..sources import Source

#: Its name. Its edges are in log10 of TeV.
LOG_ENERGY = "log10(energy / TeV)"
#: The name of the term in `EnergyMark.field_terms`.
FITTED_ALPHA = "fitted alpha in energy"
#: The prior of the background's spectrum, along ln E. Its guess is from the responses to gamma
#: rays, and below the threshold may be far too low. benchmarks/bounds/test_energy.py counts the
#: false detections that follow.
IN_ENERGY = Widths(tilt=1.5, curvature=0.5, walk=0.15, scatter=0.1, step_chance=0.3, worst_guess=30)


@dataclass(frozen=True, eq=False)
class EnergyMark(Mark):
    """All events of a cell have one bin, which is its `shape_of_cell`."""

    #: The index of each run's first cell, as the mark was made.
    first_cells: Array

    @classmethod
    def of(cls, runs: Sequence[RunCells], slot: Array) -> EnergyMark:
        """Return the mark of some ``runs``, in which each cell's ``slot`` becomes a bin."""
        sizes = [each.used.size for each in runs]
        is_scored = np.repeat([scores_energy(each.run.likelihood) for each in runs], sizes)
        bounds = np.concatenate([each.edges[np.c_[each.used, each.used + 1]] for each in runs])
        slots, own = np.unique(slot[is_scored], return_inverse=True)
        low, high = np.full(slots.size, np.inf), np.zeros(slots.size)
        np.minimum.at(low, own, bounds[is_scored, 0])
        np.maximum.at(high, own, bounds[is_scored, 1])

        # A masked range between two slots becomes an empty bin.
        has_gap = np.diff(slots) > 1
        edges = np.log10(np.sort(np.r_[low, high[np.r_[has_gap, True]]]))
        bins = np.zeros(slot.size, dtype=int)
        bins[is_scored] = own + np.r_[0, np.cumsum(has_gap)][own]
        shapes = Shapes.separate(np.eye(edges.size - 1), np.inf, bins)
        return cls(LOG_ENERGY, edges, shapes, is_scored, np.cumsum(sizes) - sizes)

    def bins_of(
        self, run: RunCells, number: int, events: Events, rows: Array, sizes: Array
    ) -> Array:
        """See `Mark`."""
        return np.repeat(self.shape_of_cell[self.first_cells[number] :][: sizes.size], sizes)

    @property
    def shape_of_cell(self) -> Array:
        """Each cell's bin."""
        return self.background.of_cell

    def mean_signal(self, source: Source, events: Array, part: Array) -> Array:
        """See `Mark`."""
        shape = part.max() + 1, self.edges.size - 1
        return count_pairs(part, self.shape_of_cell, shape, events.sum(axis=1))

    @property
    def has_many_bins(self) -> bool:
        """False: its bins are the datasets' own."""
        return False

    def binned(self, groups: Groups, fine: Binned) -> Binned:
        """Keep the bins in which each of some ``groups`` has cells, with a node for each."""
        own_bin = np.maximum(np.cumsum(fine.background.any(axis=0), axis=1) - 1, 0)
        return fine._replace(node_of=own_bin).merged(own_bin)

    @property
    def is_learnt(self) -> bool:
        """True: no background spectrum is known beforehand."""
        return True

    def guess(self, grid: Grid, binned: Binned) -> Guess:
        """Guess the Off events on a ``grid`` from cosmic rays that are seen as gammas are."""
        cells = grid.groups.cells
        shape = normalised(grid.by_energy(cells.acceptance) / grid.alpha_by_energy)
        log_energy = grid.mean_by_energy(np.log(cells.energy), np.ones(cells.energy.size))
        return Guess(shape, log_energy, IN_ENERGY, np.zeros(len(shape)), 0 * shape)

    def learnt_background(self, learnt: LearntShape) -> Array:
        """See `Mark`. What was ``learnt`` is the Off regions' spectrum."""
        return self._with_mean(learnt, learnt.fit.expected * learnt.grid.alpha_by_energy, 1e-300)

    def field_terms(self, learnt: LearntShape, off: Entries) -> Iterator[Term]:
        """Yield the term by which a fitted alpha errs from one energy to the next."""
        grid, groups = learnt.grid, learnt.grid.groups
        fit_errors, shape = groups.cells.fit_errors, learnt.sample.shape
        assert fit_errors is not None and groups.cells.fit is not None
        cell_shares = groups.shares / grid.by_energy(groups.shares)[grid.place_of_cell]
        fit = np.unique(groups.cells.fit, return_inverse=True)[1]
        errors = np.zeros((*shape, fit.max() + 1, fit_errors.shape[1]))
        np.add.at(errors, (*grid.place_of_cell, fit), cell_shares[:, None] * fit_errors)

        # As (group, node, pull of any fit). Their mean over the energies is a term of its own.
        errors = errors.reshape(*shape, -1)
        errors -= normalised(learnt.fit.expected * grid.alpha_by_energy)[:, None] @ errors
        fewer = np.linalg.qr(errors.swapaxes(1, 2)).R.swapaxes(1, 2)  # with the same covariance
        values = grid.spread(learnt.index, fewer)
        yield grid.term(FITTED_ALPHA, values, ON_ALONE, is_shared=False)
