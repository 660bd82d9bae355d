"""Comparing a measurement's events with the fitted model, mark by mark."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..stats.binning import quantile_edges
from ..stats.goodness import Histograms, Total
from ..stats.pixels import CENTRES, east_north
from ..stats.region_map import SIDE, RegionMap, cell_of
from ..utils.types import Array
from .background import ON
from .densities import normalised, quantiles
from .measurement import LOG_ENERGY, N_SECTORS, Counts, Measurement
from .model import Model, Strengths
from .nuisances import Bend
from .rows import Rows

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
    """A flux point's events beside its `Model`.

    Parameters
    ----------
    model, strengths, norm : `Model`, `Strengths`, float
        What is expected.
    chosen, parameters : sequence of int, `~numpy.ndarray`
        One of `Model.choices`, and its best parameters.
    own : `Measurement`
        The point's own events: the model's measurement, without any Off events that it borrows.
    """

    def __init__(
        self,
        model: Model,
        strengths: Strengths,
        norm: float,
        chosen: Sequence[int],
        parameters: Array,
        own: Measurement,
    ) -> None:
        groups = model.groups
        n_bends = np.count_nonzero(chosen)
        self._model, self._parameters = model, parameters[n_bends + len(strengths.free) :]
        self.measurement = (
            own if groups.original.size == own.run.size else own.select(groups.original)
        )
        self._worth = own.worth[groups.original]
        #: The factor on each of `Model.parts`, of which the first is the measured source.
        self._parts = np.r_[norm, np.ones(len(strengths.parts) - 1)]
        for index, (_, pull) in enumerate(strengths.free):
            self._parts[index - len(strengths.free)] = pull.value(parameters[n_bends + index])
        self._parts = self._parts[model.parts(strengths)[1]]
        #: For each mark, the signal at the best pulls, as (part, component, group, bin).
        self._tables, pulls = [], iter(parameters)
        for index, (mark, nuisance) in enumerate(zip(own.marks, chosen, strict=True)):
            tables = model.tables(model.marks[index], index, strengths, nuisance)
            table = tables[0]
            if nuisance:
                bend = Bend(tables, mark.signal.is_widened, np.empty(0))
                table = table * bend.by_bin(np.array([next(pulls)]))[0]
            self._tables.append(table.reshape(self._parts.size, -1, *table.shape[1:]))

    def _signal(self, marks: Sequence[int], cells: Array) -> Array:
        """Return each part's signal at strength 1 in some cells, as (part, fine bins of marks)."""
        model, groups = self._model, self._model.groups
        amounts = np.ones(self._tables[0].shape[:3]) * groups.weight * (groups.sum(cells) > 0)
        for index, table in enumerate(self._tables):
            amounts = amounts if index in marks else amounts * table.sum(axis=-1)
        each_group = np.arange(groups.weight.size)[:, None]
        # Each as (part, component and group, fine bin). A mark that is missing has one bin.
        tables = [np.ones((len(amounts), amounts[0].size, 1))] * 2
        for place, index in enumerate(marks):
            fine = self._tables[index]
            if not model.marks[index].images:
                fine = fine[..., each_group, model.marks[index].bin_of] * model.within_bins[index]
            tables[place] = fine.reshape(*tables[place].shape[:2], -1)
        first = tables[0].swapaxes(1, 2) * amounts.reshape(len(amounts), 1, -1)
        return (first @ tables[1]).reshape(len(amounts), -1)

    @cached_property
    def _on_over_off(self) -> tuple[Array, Array] | None:
        """What turns each Off entry into On background besides alpha, if anything does.

        That is a factor for the fitted change across the camera, and as (pull, entry) the relative
        change by each stated error.
        """
        model, background = self._model, self._model.background
        if not background.on_over_off.any():
            return None
        stated = background.on_over_off[..., background.shared]
        stated = stated[..., : background.n_shared - model.n_time_pulls]
        stated = stated[..., stated.any(axis=(0, 1))]
        pulls = background.pulls(self._parameters[None])[0, :, background.own, None]
        pulls[background.basis[:, ON, :, background.own].any(axis=1)] = 0  # leaves the camera's
        columns = np.concatenate([background.on_over_off[..., background.own] @ pulls, stated], 2)
        if not columns.any():
            return None
        rows = Rows.of_entries(model.groups, model.marks, self.measurement.off)
        at_nodes = model.grid.shares(model.marks, rows, model.grid.levers(model.marks, rows))
        by_entry = (at_nodes @ columns.reshape(-1, columns.shape[2])).T
        return np.exp(by_entry[0]), by_entry[1:]

    def compare(self, marks: Sequence[int]) -> tuple[Histograms, Array]:
        """Return events and model in the fine bins of up to two ``marks``, flattened.

        Also return the measured source's events at norm 1. Only cells that score those marks count.
        """
        m, groups = self.measurement, self._model.groups
        sizes = [m.marks[index].edges.size - 1 for index in marks]
        cells = groups.weight[groups.of_cell]
        for index in marks:
            cells = cells * m.marks[index].is_scored

        size, on, off = math.prod(sizes), *(_flattened(x, marks, sizes) for x in (m.on, m.off))
        weights = cells * m.alpha ** np.arange(3)[:, None]
        if marks:
            n_on, of_off = on.histogram(0, size, cells), off.histogram(0, size, weights)
        else:
            n_on, of_off = m.n_on[None] @ cells, weights @ m.n_off[:, None]
        shifts = []
        if self._on_over_off is not None:
            factor, changes = self._on_over_off
            events = off.of_entries(weights[1]) * factor * (1 if off.events is None else off.events)
            of_off[1] = np.bincount(off.bins[0], events, size)
            shifts += [np.bincount(off.bins[0], events * change, size) for change in changes]
        if m.fit_errors is not None and list(marks) == [m.energy_mark]:
            by_run = np.zeros((m.run.max() + 1, size, m.fit_errors.shape[1]))
            place = m.run, m.marks[marks[0]].signal.bin_of_cell()
            np.add.at(by_run, place, (weights[1] * m.n_off)[:, None] * m.fit_errors)
            shifts += list(np.linalg.qr(by_run.swapaxes(1, 2).reshape(-1, size), mode="r"))
        elif m.fit_errors is not None:  # in any other mark, a fitted alpha moves all bins alike
            error = np.sqrt(weights[2] @ (m.n_off * (1 / self._worth - 1)))
            shifts.append(normalised(of_off[1]) * error)

        parts, noise = self._signal(marks, cells), 0.0
        signal = self._parts @ parts
        if marks:  # the signal of a template from a sample is that much less sure
            shapes = m.marks[marks[-1]].signal
            noise = np.average(1 / shapes.sample_sizes[shapes.of_cell[:, 0]], weights=m.nu * cells)
        of_template = self._off_model(marks[0], cells) if len(marks) == 1 else np.zeros((2, size))
        rows = [n_on, *of_off, signal, signal * signal.sum() * noise, *of_template, *shifts]
        return Histograms.of(np.array(rows, dtype=float)), parts[0]

    def _off_model(self, index: int, cells: Array) -> tuple[Array, Array]:
        """Return the Off events that a mark's template expects, and their variance.

        Both are 0 if it has no sample that says more than the Off events do, or if those are from
        other places in the camera.
        """
        m, shapes = self.measurement, self.measurement.marks[index].background
        by_shape = np.bincount(shapes.of_cell[:, 0], m.n_off * cells, len(shapes.tables))
        is_elsewhere = m.off.places is not None or index == m.energy_mark
        if is_elsewhere or not self._model.groups.sample_events(m.marks[index]).all():
            by_shape = 0 * by_shape
        expected = by_shape @ shapes.tables[:, 0]
        noise = by_shape.sum() / shapes.sample_sizes[by_shape > 0].min(initial=np.inf)
        return expected, expected * noise

    def histograms(self) -> Iterator[FineHistograms]:
        """Yield the histograms of each mark that is scored, and that tells events apart."""
        for index, mark in enumerate(self.measurement.marks):
            if mark.name and mark.is_scored.any():
                filled, measured = self.compare([index])
                probability = measured / measured.sum()
                if mark.name != LOG_ENERGY or np.count_nonzero(probability > NO_SIGNAL) > 1:
                    yield FineHistograms(mark.name, mark.edges, filled, probability)

    def region_map(self, histograms: Sequence[FineHistograms]) -> RegionMap | None:
        """Return the events and the signal on the sky, given the point's `histograms`.

        There is none unless the position is scored, on a flat background, and has an angle.
        """
        m, groups = self.measurement, self._model.groups
        if m.position is None or (mark := m.marks[m.position]).has_sample:
            return None
        h = next((each.histograms for each in histograms if each.name == mark.name), None)
        if h is None or not h.on.any():
            return None
        weights = groups.weight[groups.of_cell] * mark.is_scored
        shapes = np.bincount(mark.background.of_cell[:, 0], weights * groups.shares)
        area = normalised(shapes @ mark.background.tables[: shapes.size, 0]) * h.on.sum()
        if mark.signal.images:
            return RegionMap(
                *(np.bincount(PIXEL_CELLS, x, SIDE**2) for x in (h.on, h.signal, area))
            )
        weights = m.on.of_entries(weights)
        if m.on.sectors is None or weights @ (m.on.sectors < 0):
            return None
        cells, shares = _cells_of_rings(mark.edges.tobytes())
        own = cells[m.on.bins[m.position], m.on.sectors]
        return RegionMap(np.bincount(own, weights, SIDE**2), h.signal @ shares, area @ shares)

    def total(self) -> Total:
        """Return the events and the model, summed over all marks."""
        h, measured = self.compare([])
        measured, variance = self._parts[0] * measured, h.variance + (h.shifts**2).sum()
        known = h.signal - measured if self._parts.size > 1 else 0 * measured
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
