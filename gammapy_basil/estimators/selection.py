"""All cells of an estimate as one measurement, and the part of it that each flux point takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..datasets.measure import MeasuredRun, entry_times, join
from ..inference.levels import bands_of, level_of, stretch_edges
from ..inference.measurement import Counts, Measurement
from ..inference.point import Freedom
from ..utils.arrays import count_pairs
from ..utils.times import good_time_before
from ..utils.types import Array


class AllCells(NamedTuple):
    """The measurement of all runs, and where its cells come from. Workers get nothing else."""

    #: Source 0 is the measured one, and each dataset's other models follow it in their order.
    measurement: Measurement
    run_names: list[str]
    #: Per run: its dataset's place among the datasets, and whether On and Off are phases.
    dataset: Array
    is_phased: Array
    #: Per cell: the On region's radius in deg, or NaN unless a point in a circle is scored.
    radius: Array
    #: For a light curve: each On and Off entry's time in seconds.
    times: tuple[Array, Array] | None
    #: Per run: its good time in seconds, as (interval, 2).
    good_times: list[Array]
    #: The relative error of each known source's flux, as (cell, known source).
    known_errors: Array
    freedom: Freedom

    @classmethod
    def of(
        cls,
        runs: Sequence[MeasuredRun],
        slots: Sequence[Array],
        known_errors: Array,
        freedom: Freedom,
        with_times: bool,
    ) -> "AllCells":
        """Join one or more runs. See `Measurement` for each one's ``slots``."""
        is_measured = np.arange(runs[0].signal.shape[1]) == 0
        return cls(
            join(runs, slots, is_measured * 1.0, np.arange(is_measured.size)),
            [each.run.name for each in runs],
            np.array([each.dataset for each in runs]),
            np.array([each.run.phases is not None for each in runs]),
            np.concatenate([each.cells.circle_radii(each.used) for each in runs]),
            (entry_times(runs, True), entry_times(runs, False)) if with_times else None,
            [each.run.gti for each in runs],
            known_errors,
            freedom,
        )


class TimeBin(NamedTuple):
    """The part of a flux point's cells that lies between two times, in seconds."""

    start: float
    stop: float
    #: The share of each source's expected events, as (cell, source).
    share: Array
    #: Which cells lie wholly within. They keep the events that rounding put just outside.
    is_whole: Array


class Selection(NamedTuple):
    """One flux point's data. They are picked when they are needed, so that few are held at once."""

    whole: AllCells
    cells: Array
    time_bin: TimeBin | None = None

    @property
    def runs(self) -> Array:
        """Each cell's run."""
        return self.whole.measurement.run[self.cells]

    def expected(self) -> Array:
        """Return each source's expected events, as (cell, source)."""
        signal = self.whole.measurement.signal[self.cells]
        return signal if self.time_bin is None else signal * self.time_bin.share

    def known_errors(self) -> Array:
        """Return the relative error of each known source's events."""
        events = self.expected()[:, 1:]
        errors = (events * self.whole.known_errors[self.cells]).sum(axis=0)
        return errors / np.maximum(events.sum(axis=0), 1e-300)

    def own_events(self) -> Measurement:
        """Return the measurement of this point alone."""
        part = self.whole.measurement.select(self.cells)
        if self.time_bin is None:
            return part
        on, off = part.on.thinned(self._in_time(True)), part.off.thinned(self._in_time(False))
        return replace(part, signal=self.expected(), on=on, off=off)

    @property
    def borrows(self) -> Array:
        """Which cells take the Off events of their whole run, though the time bin is shorter."""
        if self.time_bin is None:
            return np.zeros(self.cells.size, dtype=bool)
        return self.whole.measurement.scores_energy[self.cells] & ~self.time_bin.is_whole

    def measurement(self) -> Measurement:
        """Return what the flux is inferred from."""
        return self.with_borrowed(self.own_events())

    def with_borrowed(self, own: Measurement) -> Measurement:
        """Return `own_events` with the Off events that it `borrows`."""
        borrows = self.borrows
        if own.acceptance is None or not borrows.any():
            return own
        scale, errors = np.ones(self.cells.size), [own.alpha_error]
        for run in np.unique(own.run[borrows]):
            here = own.run == run
            scale[here], own_errors = self._levels(run, self.cells[here], own.n_off[here])
            errors.append(np.zeros((here.size, own_errors.shape[1])))
            errors[-1][here] = own_errors
        off = self.whole.measurement.off.select(self.cells)
        return replace(
            own,
            alpha=own.alpha * scale,
            alpha_error=np.hstack(errors),
            off=off.thinned(self._in_time(False) | off.of_entries(borrows)),
            acceptance=own.acceptance * scale,
        )

    def _levels(self, run: int, cells: Array, own_off: Array) -> tuple[Array, Array]:
        """Return the time bin's share of each cell's background, and its errors as (cell, pull)."""
        assert self.time_bin is not None and self.whole.times is not None
        m, gti = self.whole.measurement, self.whole.good_times[run]
        duration = good_time_before(gti, gti[-1, 1])

        def phase(times: Array) -> Array:
            """Return the share of the run's good time that has passed."""
            return good_time_before(gti, times) / duration

        edges, own = stretch_edges(*phase(np.array([self.time_bin.start, self.time_bin.stop])))
        shares = np.diff(edges)

        off_times = self.whole.times[1][m.off.entries_of(cells)]
        stretch = edges[1:-1].searchsorted(phase(off_times), side="right")
        cell = np.repeat(np.arange(cells.size), m.off.sizes[cells])
        counts = count_pairs(cell, stretch, (cells.size, shares.size))
        # Events just outside the good time count here as the On events do.
        counts[:, own] = own_off
        in_band, weight = bands_of(m.slot[cells], m.n_off[cells] * shares[own])
        level, error = level_of(in_band @ counts, shares, own)
        return shares[own] * (weight * level) @ in_band, in_band.T * error * np.sqrt(weight)

    def on_entries(self) -> Array:
        """Return the places of its On entries among those of the whole measurement."""
        entries = self._counts(True).entries_of(self.cells)
        return entries if self.time_bin is None else entries[self._in_time(True)]

    def _counts(self, is_on: bool) -> Counts:
        return self.whole.measurement.on if is_on else self.whole.measurement.off

    def _in_time(self, is_on: bool) -> Array:
        """Return which of its cells' On or Off entries lie in the time bin."""
        assert self.time_bin is not None and self.whole.times is not None
        counts, (start, stop, _, is_whole) = self._counts(is_on), self.time_bin
        time = self.whole.times[not is_on][counts.entries_of(self.cells)]
        return np.repeat(is_whole, counts.sizes[self.cells]) | ((time >= start) & (time < stop))
