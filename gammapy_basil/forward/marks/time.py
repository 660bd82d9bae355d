"""The time as a mark: all runs' good times on one axis, and each source's light curve on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from ...likelihoods.time import scores_time
from ...utils.arrays import normalised, quantiles
from ...utils.types import Array
from ..bins import Binned, Components, summed
from ..clock import Clock, bins_per_run
from ..events import Events
from ..run_cells import RunCells
from ..smoothing import Guess, Widths
from .base import Mark, Shapes, by_owner

if TYPE_CHECKING:
    from ..grid import Grid
    from ..groups import Groups
    from ..learning import LearntShape
    from ..sources import Source

#: Its name. The runs' good times follow each other without gaps.
GOOD_TIME = "Good time [s]"
#: The background in time has this many nodes, or the second number beside another learnt mark.
TIME_NODES = 24, 8
#: A run's background follows its exposure to 1/√2, and a group's follows its run's to 1/√30.
EVENTS_FOR_RUN, EVENTS_FOR_GROUP = 2, 30
#: The prior of the background's rate, along the share of the exposure that has passed. A rising
#: source tilts it, and a cloud or a new run may be a step. benchmarks/times/timing.py shows the
#: false detections.
IN_TIME = Widths(tilt=0.7, curvature=1.5, walk=0.15, scatter=0.03, step_chance=0.3, worst_guess=30)
#: Its guess has each run's level from the same Off events. A prior this wide about that leaves the
#: level as uncertain as they do.
RUN_LEVEL = 0.3


@dataclass(frozen=True, eq=False)
class TimeMark(Mark):
    """Each run has bins of its own, in the order in which the runs start."""

    #: Each cell's run.
    run: Array
    #: Per run: its good time in bins, and which of the mark's those are.
    clocks: Sequence[Clock]
    bins: Sequence[slice]

    follows_source = True

    @classmethod
    def of(cls, runs: Sequence[RunCells]) -> TimeMark:
        """Return the mark of some ``runs``. One that does not score the time has a single bin."""
        n_bins = bins_per_run(len(runs))
        clocks = [Clock(x.run.gti, n_bins if scores_time(x.run.likelihood) else 1) for x in runs]
        order = np.argsort([x.gti[0, 0] if x.seconds else 0 for x in clocks], kind="stable")
        sizes = np.array([clocks[run].n_bins for run in order])
        first = np.empty(len(runs), dtype=int)
        first[order] = np.cumsum(sizes) - sizes
        bins = [slice(start, start + x.n_bins) for start, x in zip(first, clocks, strict=True)]
        widths = np.array([clocks[run].seconds or 1.0 for run in order]) / sizes
        edges = np.append(0, np.cumsum(np.repeat(widths, sizes)))

        run = np.repeat(np.arange(len(runs)), [each.used.size for each in runs])
        unknown = Shapes.separate(normalised(np.diff(edges))[None], 0.0, 0 * run)
        return cls(GOOD_TIME, edges, unknown, np.ones(run.size, dtype=bool), run, clocks, bins)

    def select(self, cells: Array) -> Self:
        """See `Mark`."""
        return replace(super().select(cells), run=self.run[cells])

    def bins_of(
        self, run: RunCells, number: int, events: Events, rows: Array, sizes: Array
    ) -> Array:
        """See `Mark`."""
        return self.bins[number].start + self.clocks[number].bin_of(events.time[rows])

    def unscored_bin(self, number: int) -> int:
        """See `Mark`."""
        return self.bins[number].start

    def mean_signal(self, source: Source, events: Array, part: Array) -> Array:
        """See `Mark`. A lag gives each true energy a light curve of its own."""
        return self._spread(events, part, source.light)

    def _spread(self, events: Array, part: Array, light: Sequence[Array] | None = None) -> Array:
        """Spread ``events`` as (cell, true energy) over their runs' bins: by default, evenly."""
        result = np.zeros((part.max() + 1, self.edges.size - 1))
        for run, parts, sums in by_owner(self.run, part, events):
            n_bins = self.clocks[run].n_bins
            shares = np.full((1, n_bins), 1 / n_bins) if light is None else light[run]
            sums = sums.sum(axis=1, keepdims=True) if len(shares) == 1 else sums[:, : len(shares)]
            result[parts, self.bins[run]] = sums @ shares
        return result

    @property
    def needs_events(self) -> bool:
        """False: the rate is nearly steady."""
        return False

    @property
    def has_many_bins(self) -> bool:
        """False: its bins stay, whatever the other marks have."""
        return False

    @property
    def may_widen(self) -> bool:
        """False: a fit moves the light curve."""
        return False

    def stated_background(self, groups: Groups, components: Components) -> Array:
        """Return a rate that is steady in each run, at the level of its Off events."""
        cells = groups.cells
        total = groups.sum(cells.alpha * (cells.n_off + 1e-9))[groups.of_cell]
        guess, in_group = cells.acceptance, Components.of(groups.of_cell, [cells.run]).of_cell
        for part, prior in (cells.run, EVENTS_FOR_RUN), (in_group, EVENTS_FOR_GROUP):
            guess = groups.shares_of(guess) * total
            found, expected = (
                np.bincount(part, x) + prior for x in (cells.n_off, guess / cells.alpha)
            )
            guess = guess * (found / expected)[part]
        return normalised(self._spread(guess[:, None], groups.of_cell))[None]

    def binned(self, groups: Groups, fine: Binned) -> Binned:
        """Keep the ``fine`` bins. Half of the nodes follow the exposure, and half the signal."""
        number = TIME_NODES[any(mark.needs_events for mark in groups.cells.marks)]
        exposure = normalised(self._spread(groups.cells.acceptance[:, None], groups.of_cell))
        level = np.floor(quantiles(fine.signal + exposure) / 2 * number).clip(0, number - 1)
        # A bin in which the group has no run joins the node before it.
        level = np.maximum.accumulate(np.where(exposure > 0, level, -1), axis=1)
        return fine._replace(
            node_of=np.maximum(np.cumsum(np.diff(level, prepend=-1) > 0, axis=1) - 1, 0)
        )

    def guess(self, grid: Grid, binned: Binned) -> Guess:
        """Guess the stated background, and give each run a level of its own."""
        (stated,), n_groups = binned.background, len(binned.node_of)
        shape = summed(stated, binned.node_of)
        # Each run's share of each node, as (group, node, run).
        shares = np.zeros((*shape.shape, len(self.bins)))
        for run, bins in enumerate(self.bins):
            np.add.at(
                shares[..., run],
                (np.arange(n_groups)[:, None], binned.node_of[:, bins]),
                stated[:, bins],
            )
        shares = normalised(shares)
        levels = RUN_LEVEL**2 * shares @ shares.swapaxes(1, 2)
        return Guess(shape, quantiles(shape), IN_TIME, np.zeros(n_groups), 0 * shape, levels)

    def learnt_background(self, learnt: LearntShape) -> Array:
        """See `Mark`. A node holds many bins, which keep their shares."""
        table, node_of = learnt.binned.background, learnt.binned.node_of
        factor = normalised(learnt.fit.expected) / np.maximum(summed(table[0], node_of), 1e-300)
        return table * np.take_along_axis(factor, node_of, 1)
