"""From groups of cells to strata: sets of events that share one unknown background.

All events of a group are scored with its mean densities: the signal's weighted by the expected
signal, and the background's by the background. A group is one stratum, unless a mark's background
shape is unknown. It is then split into ranges of that mark. Where the energy is scored, each
stratum is split again, into its energy bins.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..stats.binning import MAX_BINS, coarsen, floored, stratify
from ..utils.arrays import split_by
from ..utils.types import Array
from .energy import EnergyBin, equivalent_off_counts
from .groups import background_shares, group_cells, known_backgrounds
from .measurement import Counts, Mark, Measurement
from .mixing import GroupSignal, combinations, mix

#: Strata are made of at most this many ranges, so that their edges cannot follow the noise. An
#: exact signal counts as a sample this large, which is plenty for that many.
MAX_RANGES, LARGE_SAMPLE = 12, 1e6


class BinnedMark(NamedTuple):
    """A mark in one stratum, on the bins that its samples can support."""

    #: The bin into which each of the measurement's fine bins goes.
    bin_of: Array
    #: As (component, source or 1, variant, bin). The product over the marks, summed over the
    #: components, is a source's expected number of events. So the table of the `summed_mark` holds
    #: events, and the others hold probabilities.
    signal: Array
    #: As (kind of cell, variant, bin).
    background: Array
    #: The number of leading bins that lie in the stratum.
    inside: int
    #: The quantiles of the group's signal that those bins span.
    quantiles: tuple[float, float] = (0.0, 1.0)


class Stratum(NamedTuple):
    """Events that share one unknown background."""

    cells: Array
    #: The indices of its On entries.
    on: Array
    #: The expected signal at the reference strengths.
    nu: float
    #: Off events with unlike alpha are one scaled Poisson count with the same mean and variance.
    n_off: float
    alpha: float
    alpha_error: float
    #: How the background is shared among the cells, and among their kinds.
    cell_shares: Array
    shares: Array
    marks: list[BinnedMark]


def make_strata(measurement: Measurement, widest: float = np.inf) -> list[Stratum]:
    """Return a measurement's strata. See `groups.group_cells` for ``widest``."""
    group_of, is_known = group_cells(measurement, widest), known_backgrounds(measurement)
    kind_of = combinations([mark.background.of_cell[:, 0] for mark in measurement.marks])
    strata: list[Stratum] = []
    spectra: list[list[Stratum]] = []
    for cells, signal in zip(split_by(group_of), mix(measurement, group_of), strict=True):
        known = np.array([of_mark[cells].all() for of_mark in is_known])
        group = _Group(measurement, cells, signal, kind_of, known)
        if measurement.scores_energy(cells[0]):
            spectra += [group.strata_by_energy(box) for box in group.boxes()]
        else:
            strata += [group.stratum(box) for box in group.boxes()]
    return strata + _with_smooth_backgrounds(measurement, spectra)


def _with_smooth_backgrounds(m: Measurement, spectra: list[list[Stratum]]) -> list[Stratum]:
    """Return strata that differ only in energy, with what each list's Off events say together."""
    if not spectra:
        return []
    bins = [[EnergyBin(s.cells, s.nu, s.n_off, s.alpha, s.cell_shares) for s in x] for x in spectra]
    pairs = zip(itertools.chain(*spectra), equivalent_off_counts(m, bins), strict=True)
    return [stratum._replace(n_off=n_off, alpha=alpha) for stratum, (n_off, alpha) in pairs]


class _Box(NamedTuple):
    """Part of a group: its entries, its expected signal per component, and each mark's bins."""

    on: Array
    off: Array | None
    nu: Array
    ranges: dict[int, slice]


class _Group:
    """One group's cells and densities, on their way to strata."""

    def __init__(
        self,
        measurement: Measurement,
        cells: Array,
        signal: GroupSignal,
        kind_of: Array,
        known: Array,
    ) -> None:
        self.measurement, self.cells, self._component_slot = measurement, cells, signal.slot
        self.unknown: list[int] = np.flatnonzero(~known).tolist()
        #: Cells of one kind have the same background shapes.
        _, example, self.kind = np.unique(kind_of[cells], return_index=True, return_inverse=True)
        self.shares = self._shares(measurement.n_on[cells], measurement.n_off[cells])
        # Single Off entries are needed only to be split among strata.
        off = measurement.off.entries_of(cells) if self.unknown else None
        nu = signal.events @ measurement.reference
        self.whole = _Box(measurement.on.entries_of(cells), off, nu, {})
        self.marks = [
            self._binned(index, tables, mark.background.of_cell[cells[example], 0])
            for index, (mark, tables) in enumerate(
                zip(measurement.marks, signal.tables, strict=True)
            )
        ]

    def _shares(self, n_on: Array, n_off: Array) -> Array:
        """Return each cell's share of the background, unless it makes no difference."""
        m, cells = self.measurement, self.cells
        if not (self.kind.any() or np.ptp(m.alpha[cells]) or np.ptp(m.alpha_error[cells])):
            return np.full(cells.size, 1 / cells.size)
        return background_shares(m, cells, n_on, n_off)

    def _probabilities(self, tables: Array) -> Array:
        """Return the nominal signal's probabilities at the reference, as (component, bin)."""
        nominal = tables[:, :, 0]
        rows = nominal[:, 0] if tables.shape[1] == 1 else self.measurement.reference @ nominal
        return rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300)

    def _binned(self, index: int, signal: Array, background_shapes: Array) -> BinnedMark:
        """Merge a mark's fine bins as far as the samples behind its shapes require."""
        m = self.measurement
        mark = m.marks[index]
        background, n_fine = mark.background.tables[background_shapes], mark.edges.size - 1
        n_signal = _signal_sample_size(mark, self.cells, m.nu[self.cells])
        n_background = mark.background.sample_sizes[background_shapes].min()
        if n_signal == n_background == np.inf and n_fine <= MAX_BINS:
            return BinnedMark(np.arange(n_fine), signal, np.maximum(background, 1e-30), n_fine)

        mean_signal = self.whole.nu @ self._probabilities(signal) / self.whole.nu.sum()
        if index in self.unknown:
            bins = np.r_[m.on.bins[index, self.whole.on], m.off.bins[index, self.whole.off]]
            events = np.bincount(bins, minlength=n_fine) / max(bins.size, 1)
            starts = coarsen(mean_signal, events, min(n_signal, LARGE_SAMPLE), np.inf, MAX_RANGES)
            n_background = np.inf
        else:
            mean_background = np.bincount(self.kind, self.shares) @ background[:, 0]
            starts = coarsen(mean_signal, mean_background, n_signal, n_background)
        return BinnedMark(
            starts.searchsorted(np.arange(n_fine), side="right") - 1,
            floored(np.add.reduceat(signal, starts, axis=-1), n_signal),
            floored(np.add.reduceat(background, starts, axis=-1), n_background),
            starts.size,
        )

    def boxes(self) -> list[_Box]:
        """Return the parts into which the marks with an unknown background split the group."""
        boxes = [self.whole]
        for index in self.unknown:
            boxes = [part for box in boxes for part in self._split_box(box, index)]
        return boxes

    def _counts(self, counts: Counts, entries: Array) -> Array:
        """Return the events that some entries put into each of the group's cells."""
        cell = np.cumsum(counts.sizes).searchsorted(entries, side="right")
        events = None if counts.events is None else counts.events[entries]
        return np.bincount(self.cells.searchsorted(cell), events, self.cells.size).astype(float)

    def _split_box(self, box: _Box, index: int) -> Iterator[_Box]:
        """Split in one mark, while that gains enough information."""
        assert box.off is not None
        m, mark = self.measurement, self.marks[index]
        on_bin = mark.bin_of[m.on.bins[index, box.on]]
        off_bin = mark.bin_of[m.off.bins[index, box.off]]
        events = np.zeros(mark.inside)
        for counts, entries, bins in ((m.on, box.on, on_bin), (m.off, box.off, off_bin)):
            weights = None if counts.events is None else counts.events[entries]
            events += np.bincount(bins, weights, mark.inside)

        probabilities = self._probabilities(mark.signal)
        share = box.nu @ probabilities / box.nu.sum()
        off_by_cell = self._counts(m.off, box.off)
        n_off, background = off_by_cell.sum(), m.alpha[self.cells] @ off_by_cell
        excess = max(events.sum() - n_off - background, 0)
        expected_off = np.maximum(events - excess * share, 0) * n_off / max(n_off + background, 1)
        for start, stop in itertools.pairwise([*stratify(share, events, expected_off), share.size]):
            yield _Box(
                box.on[(on_bin >= start) & (on_bin < stop)],
                box.off[(off_bin >= start) & (off_bin < stop)],
                box.nu * probabilities[:, start:stop].sum(axis=1),
                box.ranges | {index: slice(start, stop)},
            )

    def _backgrounds(self, box: _Box) -> tuple[Array, Array]:
        """Return each cell's Off events in a box, and its share of the background there."""
        m = self.measurement
        if box.off is None:
            return m.n_off[self.cells], self.shares
        n_off = self._counts(m.off, box.off)
        return n_off, self._shares(self._counts(m.on, box.on), n_off)

    def _marks_in(self, box: _Box) -> list[BinnedMark]:
        return [
            _as_one_bin(mark, box.ranges[index]) if index in box.ranges else mark
            for index, mark in enumerate(self.marks)
        ]

    def stratum(self, box: _Box) -> Stratum:
        """Return a box as one stratum."""
        n_off, shares = self._backgrounds(box)
        backgrounds = _one_background(self.measurement, self.cells, n_off, shares)
        by_kind, marks = np.bincount(self.kind, shares), self._marks_in(box)
        return Stratum(self.cells, box.on, box.nu.sum(), *backgrounds, shares, by_kind, marks)

    def strata_by_energy(self, box: _Box) -> list[Stratum]:
        """Return a box as one stratum per slot, each with its own densities and Off events."""
        m, strata = self.measurement, []
        slot_of_cell = m.slot[self.cells]
        if not np.ptp(slot_of_cell):
            return [self.stratum(box)]
        (n_off, all_shares), all_marks = self._backgrounds(box), self._marks_in(box)
        slot_of_entry = m.slot[np.cumsum(m.on.sizes).searchsorted(box.on, side="right")]
        for slot in np.unique(slot_of_cell):
            here, components = slot_of_cell == slot, self._component_slot == slot
            cells, shares = self.cells[here], all_shares[here] / all_shares[here].sum()
            by_kind = np.bincount(self.kind[here], shares)
            kinds = np.flatnonzero(by_kind)
            marks = [
                mark._replace(signal=mark.signal[components], background=mark.background[kinds])
                for mark in all_marks
            ]
            on, nu = box.on[slot_of_entry == slot], box.nu[components].sum()
            backgrounds = _one_background(m, cells, n_off[here], shares)
            strata.append(Stratum(cells, on, nu, *backgrounds, shares, by_kind[kinds], marks))
        return strata


def _one_background(
    m: Measurement, cells: Array, n_off: Array, shares: Array
) -> tuple[float, float, float]:
    """Return a `Stratum`'s n_off, alpha and alpha_error, from its cells' Off events and shares."""
    alpha = float(shares @ m.alpha[cells])
    return float(m.alpha[cells] @ n_off) / alpha, alpha, float(shares @ m.alpha_error[cells])


def _signal_sample_size(mark: Mark, cells: Array, nu: Array) -> float:
    """Return the size of a sample as noisy as the signal shapes of some cells are on average."""
    noise = float(nu @ (1 / mark.signal.sample_sizes[mark.signal.of_cell[cells, 0]]) / nu.sum())
    return 1 / noise if noise else np.inf


def _as_one_bin(mark: BinnedMark, bins: slice) -> BinnedMark:
    """Return a mark with two bins: a stratum's range, in which nothing is scored, and the rest."""
    inside = mark.signal[..., bins].sum(axis=-1)
    signal = np.stack([inside, np.maximum(mark.signal.sum(axis=-1) - inside, 0)], axis=-1)
    background = np.broadcast_to([1.0, 0.0], (*mark.background.shape[:-1], 2))
    below = np.r_[0, np.cumsum(mark.signal[:, :, 0].sum(axis=(0, 1)))]
    low, high = below[[bins.start, bins.stop]] / max(below[-1], 1e-300)
    return BinnedMark(np.zeros_like(mark.bin_of), signal, background, 1, (low, high))
