"""The part of some cells that lies between two times, as a light curve's bin has it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..utils.arrays import count_pairs
from ..utils.times import good_time_before
from ..utils.types import Array
from .cells import Cells
from .counts import Counts
from .levels import bands_of, level_of, stretch_edges
from .sources import Source


class TimeBin(NamedTuple):
    """Two times in seconds, and the runs with good time between them."""

    start: float
    stop: float
    #: Their numbers, in order.
    runs: Array
    #: Per run: its good time as (interval, 2), and whether that lies wholly within. Such a run
    #: keeps the events that rounding put just outside.
    good_times: Sequence[Array]
    is_whole: Array
    #: The share of each source's events in each run, as (source, run).
    shares: Array

    def holds(self, cells: Cells, counts: Counts) -> Array:
        """Return which entries of the On or Off ``counts`` of some ``cells`` lie within."""
        is_whole = counts.of_entries(self.is_whole[self.runs.searchsorted(cells.run)])
        if counts.time is None:  # plain datasets, which are never split
            return is_whole
        return is_whole | ((counts.time >= self.start) & (counts.time < self.stop))

    def own_events(self, cells: Cells) -> Cells:
        """Return some ``cells`` with the events of this bin alone."""
        on, off = (counts.thinned(self.holds(cells, counts)) for counts in (cells.on, cells.off))
        return replace(cells, on=on, off=off)

    def sources(self, sources: Sequence[Source]) -> list[Source]:
        """Return some ``sources`` with the light that they give in this bin alone."""
        result = []
        for source, shares in zip(sources, self.shares, strict=True):
            flux = np.zeros(source.flux.shape)
            flux[self.runs] = source.flux[self.runs] * shares[:, None]
            result.append(source._replace(flux=flux))
        return result

    def with_borrowed_off(self, cells: Cells) -> Cells:
        """Return `own_events`, but that ``cells`` which score the energy keep all Off events.

        A short bin has few Off events, and its run has many. Alpha shrinks with the bin's share of
        them, and gets an error for a rate that changes within the run: see `levels`.
        """
        own, place = self.own_events(cells), self.runs.searchsorted(cells.run)
        borrows = cells.scores_energy & ~self.is_whole[place]
        if not borrows.any():
            return own
        scale, errors = np.ones(cells.run.size), [own.alpha_error]
        for run in np.unique(place[borrows]):
            here = np.flatnonzero(place == run)
            scale[here], own_errors = self._levels(
                self.good_times[run], cells, here, own.n_off[here]
            )
            errors.append(np.zeros((scale.size, own_errors.shape[1])))
            errors[-1][here] = own_errors
        return replace(
            own,
            alpha=own.alpha * scale,
            alpha_error=np.hstack(errors),
            off=cells.off.thinned(self.holds(cells, cells.off) | cells.off.of_entries(borrows)),
            acceptance=own.acceptance * scale,
        )

    def _levels(self, gti: Array, cells: Cells, here: Array, own_off: Array) -> tuple[Array, Array]:
        """Return the bin's share of the background in one run's cells, and its errors.

        Those are as (cell, pull). The cells have the indices ``here``, and ``own_off`` events.
        """
        assert cells.off.time is not None
        duration = good_time_before(gti, gti[-1, 1])

        def phase(times: Array) -> Array:
            """Return the share of the run's good time that has passed."""
            return good_time_before(gti, times) / duration

        edges, own = stretch_edges(*phase(np.array([self.start, self.stop])))
        shares = np.diff(edges)
        stretch = edges[1:-1].searchsorted(
            phase(cells.off.time[cells.off.entries_of(here)]), side="right"
        )
        cell = np.repeat(np.arange(here.size), cells.off.sizes[here])
        counts = count_pairs(cell, stretch, (here.size, shares.size))
        # Events just outside the good time count here as the On events do.
        counts[:, own] = own_off
        in_band, weight = bands_of(cells.slot[here], cells.n_off[here] * shares[own])
        level, error = level_of(in_band @ counts, shares, own)
        return shares[own] * (weight * level) @ in_band, in_band.T * error * np.sqrt(weight)
