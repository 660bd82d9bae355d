"""Comparing a point's events with the fitted model, mark by mark."""

import functools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..engine.model import BestFit, Model
from ..forward.background import LEVELS_IN_TIME
from ..forward.cells import Cells
from ..forward.counts import N_SECTORS, Counts
from ..forward.entries import Entries
from ..forward.layout import Layout
from ..forward.marks.energy import LOG_ENERGY
from ..forward.marks.template import ACROSS_CAMERA
from ..forward.signal import flux_of, shape_in
from ..forward.sources import Source
from ..likelihoods.binning import quantile_edges
from ..likelihoods.pixels import CENTRES, east_north
from ..utils.arrays import normalised, quantiles
from ..utils.types import Array
from .goodness import Histograms, Total
from .region_map import SIDE, RegionMap, cell_of

#: The test's bins end at these quantiles of the signal, so that points can be added up. They are
#: closest in the tail, where a wrong shape shows first.
TEST_LEVELS = np.array([0.2, 0.45, 0.7, 0.88, 0.97])
PLOT_BINS = 16
#: A bin with a smaller share of the signal has only the floor that keeps its log finite.
NO_SIGNAL = 1e-12
PIXEL_CELLS = cell_of(CENTRES)


class FineHistograms(NamedTuple):
    """One mark's events and model, in its fine bins."""

    name: str
    edges: Array
    histograms: Histograms
    #: Of the measured source.
    signal_probability: Array

    def for_test(self) -> Histograms:
        """Merge the bins into those of `TEST_LEVELS`. Some may be empty."""
        index = np.searchsorted(TEST_LEVELS, quantiles(self.signal_probability))
        return Histograms.of(self.histograms.table @ np.eye(TEST_LEVELS.size + 1)[index])

    def for_plot(self) -> tuple[Array, Histograms]:
        """Merge the bins into a few that hold like shares of the range and of the signal."""
        # Beyond a cut there is nothing to show.
        has_signal = self.signal_probability > NO_SIGNAL
        filled = np.flatnonzero(has_signal + self.histograms.on + self.histograms.off)
        inside = slice(filled[0], filled[-1] + 1)
        edges = self.edges[filled[0] : filled[-1] + 2]
        histograms = Histograms.of(self.histograms.table[:, inside])
        if self.name == LOG_ENERGY:
            return edges, histograms
        share = (self.signal_probability[inside] + 2 * np.diff(edges) / np.ptp(edges)) / 3
        starts = np.r_[0, quantile_edges(share, np.arange(1, PLOT_BINS) / PLOT_BINS)]
        return np.r_[edges[starts], edges[-1]], histograms.merged(starts)


class Fitted:
    """A flux point's events beside its best fit.

    Parameters
    ----------
    model, layout, sources : `Model`, `Layout`, sequence of `Source`
        What `build` gave and took.
    fit : `BestFit`
        Of that model.
    own : `Cells`
        The point's own events: the model's cells, without any Off events that they borrow.
    """

    def __init__(
        self, model: Model, layout: Layout, sources: Sequence[Source], fit: BestFit, own: Cells
    ) -> None:
        groups, self._layout, self._fit = layout.groups, layout, fit
        self.cells = own if groups.original.size == own.run.size else own.select(groups.original)
        self._worth = own.worth[groups.original]
        self._bends = {bend.name: bend for bend in model.signals[fit.signal].bends}
        self._is_measured = np.array([source.is_measured for source in sources])
        self._amplitudes = np.array([self._amplitude(source) for source in sources])
        self._tables = [self._on_tables(source) for source in sources]
        self._off_tables = [
            tables
            for source, on_tables in zip(sources, self._tables, strict=True)
            if (tables := self._in_off(source, on_tables))
        ]

    def _amplitude(self, source: Source) -> float:
        """Return the fitted factor on a ``source``'s flux."""
        if source.is_measured:
            return self._fit.norm
        bend = self._bends.get(flux_of((source.free or source).name))
        return 1.0 if bend is None else float(bend.at(self._fit.pulls[bend.name])[0].prod())

    def _on_tables(self, source: Source) -> list[Array]:
        """Return a ``source``'s fitted signal in each mark, as (slice or 1, component, bin)."""
        cells, component = self._layout.groups.cells, self._layout.components.of_cell
        events, tables = source.events(cells), []
        for mark in cells.marks:
            table, factors = mark.signal(source, events, component, None)
            if factors is not None:
                bend = self._bends[shape_in(mark.name)]
                weights = bend.knots.weights(self._fit.pulls[bend.name])[0, 0]
                table = table * np.tensordot(weights, factors[bend.alternative], 1)
            tables.append(table)
        return tables

    def _in_off(self, source: Source, on_tables: list[Array]) -> list[Array]:
        """Turn a ``source``'s `_on_tables` into those of alpha times its Off events, if any."""
        cells, (position, *others) = self._layout.groups.cells, on_tables
        events = source.off_events(cells).sum(axis=1) * cells.alpha * self._amplitude(source)
        if not events.any():
            return []
        in_slices = normalised(position.sum(axis=2).T).T[..., None]
        return [in_slices * cells.position.spread_evenly(events, self._layout.components), *others]

    def _signal(self, every: list[list[Array]], marks: Sequence[int], weights: Array) -> Array:
        """Return the signal of ``every`` source's tables, as (source, bins of up to two marks).

        ``weights`` say how much each cell counts.
        """
        result = []
        for tables in every:
            others = [x.sum(axis=2, keepdims=True) for i, x in enumerate(tables) if i not in marks]
            factors = [weights[self._layout.components.example][None, :, None], *others]
            first = functools.reduce(np.multiply, [*factors, *(tables[i] for i in marks[:1])])
            second = tables[marks[1]] if len(marks) > 1 else np.ones((1, 1, 1))
            second = np.broadcast_to(second, (len(second), first.shape[1], second.shape[2]))
            result.append((first.swapaxes(1, 2) @ second).sum(axis=0).ravel())
        return np.array(result)

    @cached_property
    def _on_over_off(self) -> tuple[Array, Array] | None:
        """What turns each Off entry into On background besides alpha, if anything does.

        Each entry has one of some rows. A row has the factor for the fitted change across the
        camera, and then what each stated error adds to that.
        """
        layout, background = self._layout, self._layout.background
        across = np.zeros((layout.groups.weight.size, background.grid.n_nodes, 1))
        stated = [across[..., :0]]
        for term in background.terms:
            change = background.on_over_off(term)
            if term.name.endswith(ACROSS_CAMERA):
                across += change @ self._fit.pulls[term.name][..., None]
            elif term.is_shared and term.name != LEVELS_IN_TIME:
                stated.append(change[..., change.any(axis=(0, 1))])
        columns = np.concatenate([across, *stated], axis=2)
        if not columns.any():
            return None
        entries = Entries.of_counts(layout.groups, layout.marks, self.cells.off)
        entries, place = entries.joined([mark.size for mark in layout.marks])
        nodes, shares = background.grid.shares(layout.marks, entries)
        by_row = np.einsum("el,elc->ec", shares, columns[entries.group[:, None], nodes])
        return place, np.exp(by_row[:, :1]) * np.c_[np.ones(len(by_row)), by_row[:, 1:]]

    def compare(self, marks: Sequence[int]) -> tuple[Histograms, Array]:
        """Return events and model in the fine bins of up to two ``marks``, flattened.

        Also return the measured source's events at norm 1. Only cells that score those marks count.
        """
        cells, groups = self.cells, self._layout.groups
        sizes = [cells.marks[index].edges.size - 1 for index in marks]
        counted = groups.weight[groups.of_cell]
        for index in marks:
            counted = counted * cells.marks[index].is_scored

        size = math.prod(sizes)
        on, off = (_flattened(each, marks, sizes) for each in (cells.on, cells.off))
        # The Off events as they are, times alpha, and times its square.
        weights = counted * cells.alpha ** np.arange(3)[:, None]
        if marks:
            n_on, of_off = on.histogram(0, size, counted), off.histogram(0, size, weights)
        else:
            n_on, of_off = cells.n_on[None] @ counted, weights @ cells.n_off[:, None]

        shifts = []
        if self._on_over_off is not None:
            place, factors = self._on_over_off
            events = off.of_entries(weights[1]) * (1 if off.events is None else off.events)
            in_bins = (
                sparse.coo_array((events, (off.bins[0], place)), (size, len(factors))) @ factors
            )
            of_off[1], *shifts = in_bins.T
        if cells.fit_errors is not None and list(marks) == [cells.energy_index]:
            assert cells.fit is not None
            by_fit = np.zeros((cells.run.max() + 1, size, cells.fit_errors.shape[1]))
            fit_and_bin = cells.fit, cells.marks[marks[0]].shape_of_cell
            np.add.at(by_fit, fit_and_bin, (weights[1] * cells.n_off)[:, None] * cells.fit_errors)
            shifts += list(np.linalg.qr(by_fit.swapaxes(1, 2).reshape(-1, size), mode="r"))
        elif cells.fit_errors is not None:  # in any other mark, a fitted alpha moves all bins alike
            error = np.sqrt(weights[2] @ (cells.n_off * (1 / self._worth - 1)))
            shifts.append(normalised(of_off[1]) * error)

        if self._off_tables:
            light = self._signal(self._off_tables, marks, counted).sum(axis=0)
            of_off[1] = np.maximum(of_off[1] - light, 0)
        by_source, noise = self._signal(self._tables, marks, counted), 0.0
        signal = self._amplitudes @ by_source
        if marks:  # the signal of a template from a sample is that much less sure
            sample_sizes = cells.marks[marks[-1]].signal_sample_sizes()
            noise = np.average(1 / sample_sizes, weights=groups.nu * counted)
        of_template = self._off_model(marks[0], counted) if len(marks) == 1 else np.zeros((2, size))
        rows = [n_on, *of_off, signal, signal * signal.sum() * noise, *of_template, *shifts]
        return Histograms.of(np.array(rows, dtype=float)), self._is_measured @ by_source

    def _off_model(self, index: int, counted: Array) -> tuple[Array, Array]:
        """Return the Off events that a mark's template expects, and their variance.

        Both are 0 if it has no sample that says more than the Off events do, or if those are from
        other places in the camera.
        """
        cells, shapes = self.cells, self.cells.marks[index].background
        by_shape = np.bincount(shapes.of_cell, cells.n_off * counted, len(shapes.tables))
        is_elsewhere = cells.off.places is not None or index == cells.energy_index
        if is_elsewhere or not self._layout.groups.sample_events(shapes).all():
            by_shape = 0 * by_shape
        expected = by_shape @ shapes.tables
        noise = by_shape.sum() / shapes.sample_sizes[by_shape > 0].min(initial=np.inf)
        return expected, expected * noise

    def histograms(self) -> Iterator[FineHistograms]:
        """Yield the histograms of each mark that is scored, and that tells events apart."""
        for index, mark in enumerate(self.cells.marks):
            if mark.is_scored.any():
                filled, measured = self.compare([index])
                probability = measured / measured.sum()
                if mark.name != LOG_ENERGY or np.count_nonzero(probability > NO_SIGNAL) > 1:
                    yield FineHistograms(mark.name, mark.edges, filled, probability)

    def shape_pull(self, mark: str) -> float:
        """Return by how many of its stated errors the signal's shape in a ``mark`` has changed."""
        return float(np.abs(self._fit.pulls.get(shape_in(mark), 0.0)).max())

    def region_map(self, histograms: Sequence[FineHistograms]) -> RegionMap | None:
        """Return the events and the signal on the sky, given the point's `histograms`.

        There is none unless the position is scored, on a flat background, and has an angle.
        """
        on, mark, groups = self.cells.on, self.cells.position, self._layout.groups
        if mark.has_sample:
            return None
        h = next((each.histograms for each in histograms if each.name == mark.name), None)
        if h is None or not h.on.any():
            return None
        weights = groups.weight[groups.of_cell] * mark.is_scored
        shapes = np.bincount(mark.background.of_cell, weights * groups.shares)
        area = normalised(shapes @ mark.background.tables[: shapes.size]) * h.on.sum()
        if mark.in_pixels:
            return RegionMap(
                *(np.bincount(PIXEL_CELLS, x, SIDE**2) for x in (h.on, h.signal, area))
            )
        weights = on.of_entries(weights)
        if on.sectors is None or weights @ (on.sectors < 0):
            return None
        cells, shares = _cells_of_rings(mark.edges.tobytes())
        own = cells[on.bins[0], on.sectors]
        return RegionMap(np.bincount(own, weights, SIDE**2), h.signal @ shares, area @ shares)

    def total(self) -> Total:
        """Return the events and the model, summed over all marks."""
        h, measured = self.compare([])
        measured, variance = self._fit.norm * measured, h.variance + (h.shifts**2).sum()
        known = h.signal - measured if not self._is_measured.all() else 0 * measured
        return Total(*np.ravel([h.on, h.background, variance, measured, known]).tolist())


@lru_cache(maxsize=4)
def _cells_of_rings(edges: bytes) -> tuple[Array, Array]:
    """Return the map's cell as (ring, sector), and the rings' shares as (ring, cell)."""
    t, angle = np.frombuffer(edges), (np.arange(N_SECTORS) + 0.5) * 360 / N_SECTORS
    cells = cell_of(east_north(*np.broadcast_arrays((t[1:] + t[:-1])[:, None] / 2, angle)))
    return cells, np.array([np.bincount(ring, minlength=SIDE**2) for ring in cells]) / N_SECTORS


def _flattened(counts: Counts, marks: Sequence[int], sizes: Sequence[int]) -> Counts:
    """Return counts with one mark, whose bins are the combinations of up to two marks' bins."""
    key = counts.bins[marks[0]] if marks else np.zeros_like(counts.bins[0])
    if len(marks) > 1:
        key = key.astype(np.intp) * sizes[1] + counts.bins[marks[1]]
    return counts._replace(bins=key[None])
