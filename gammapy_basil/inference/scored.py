"""Rows of observed or of expected events, and their intensities under the forward model."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..stats.marginal import EXACT_RULES, QUICK_RULES, BackgroundIntegrals
from ..utils.types import Array, Values
from .alternatives import MeanLikelihood
from .densities import Binned
from .likelihood import NormLikelihood, best_without_on_events, log_evidence_without_signal
from .model import Model, Strengths
from .nuisances import Bend, FreeNorm, Nuisance, with_total
from .profile import Intensities
from .rows import Rows, bin_counts, compressed, wider_bins

#: With more rows than this, computing outweighs Python's overhead, and compression pays.
MANY_ROWS = 20_000
#: It pays this many times sooner for a guide, whose rows are gone through again and again.
GUIDE_EFFORT = 4
#: Compressed rows keep their nominal ratios. But a mark's shape then changes, with a nuisance or
#: with the spectrum, in only this many steps, or the fewer if several marks change.
#: benchmarks/accuracy/approximations.py shows what that costs.
WIDE_BINS, WIDE_BINS_OF_SEVERAL = 32, 12
#: Expected events are spread over about this many bins, which is 64 for each of two marks.
#: benchmarks/accuracy/approximations.py shows what that costs the sensitivity.
GRID_BINS = 4096
#: Pixels are never merged, so beside them each other mark's expected events have only so many bins.
BESIDE_PIXELS = 12


class Scored:
    """Rows of observed or of expected events, with all that it takes to score them.

    Parameters
    ----------
    model, marks : `Model`, list of `Binned`
        What scores them, and its marks on the rows' bins.
    rows : `Rows`
        In order of their group.
    factor : `~numpy.ndarray`
        What turns the signal in a row's bins into its ratio to the nominal background.
    levers : `~numpy.ndarray` or None
        See `Grid.levers`.
    row_of : `~numpy.ndarray` or None
        Where each of the original rows went, unless they were compressed.

    Attributes
    ----------
    events : `~gammapy_basil.stats.marginal.BackgroundIntegrals`
        The rows' events. Each group's rows follow those for its totals, as `Intensities` has them.
    event_rows, row_of : `~numpy.ndarray`
        The place among those of each of ``rows``, and of each original one.
    """

    def __init__(
        self,
        model: Model,
        marks: list[Binned],
        rows: Rows,
        factor: Array,
        levers: Array | None,
        row_of: Array | None,
    ) -> None:
        self.model, self.marks, self.rows = model, marks, rows
        self._baseline: Array | None = None
        # An event can only be of the components at its own energy. So the signal is tabulated for
        # each group and energy bin, and each of those has a row for its total.
        energy, n_groups = model.groups.measurement.energy_mark, model.groups.weight.size
        self._by_table, self._n_totals = _by_energy(marks, energy, model.summed)
        totals_before = np.cumsum(self._n_totals) - self._n_totals
        sizes = np.bincount(rows.group, minlength=n_groups) + self._n_totals
        self.event_rows = np.arange(rows.group.size) + np.cumsum(self._n_totals)[rows.group]
        self.row_of = None if row_of is None else self.event_rows[row_of]
        group = np.repeat(np.arange(n_groups), sizes)

        def with_totals(of_events: Array, of_totals: Values) -> Array:
            result = np.zeros(group.size, of_events.dtype) + of_totals
            result[self.event_rows] = of_events
            return result

        in_group = np.arange(group.size) - (np.cumsum(sizes) - sizes)[group]
        own_energy = 0 * rows.group if energy is None else rows.bins[energy]
        table = totals_before[group] + with_totals(own_energy, in_group)
        #: For each mark, each row's place in (table, bins and their total), flattened.
        self._places = [
            table * (size + 1) + with_totals(bins, size)
            for bins, size in zip(rows.bins, bin_counts(marks), strict=True)
        ]
        #: The part of each row's signal that no strength changes, as (component, row).
        self._fixed = with_totals(factor, 1.0)[None]
        #: The marks in which each source has a density of its own.
        self._by_source = model.summed, model.groups.measurement.time_mark
        for index, mark in enumerate(self._by_table):
            if index not in self._by_source:
                self._fixed = self._fixed * self._in_rows(index, mark.signal[0, 0])

        # A total's row has no events, so any node of its group will do.
        every = Rows(group, np.array([with_totals(bins, 0) for bins in rows.bins]), group)
        every_lever = None if levers is None else with_totals(levers, 0.0)
        self._at_nodes = model.grid.shares(marks, every, every_lever)
        has_pulls = model.background.n_parameters or any(model.choices[0])
        rules = QUICK_RULES if has_pulls else EXACT_RULES
        weight = with_totals(rows.weight, 0.0)
        self.events = BackgroundIntegrals(weight, sizes, model.background.n_off, rules)

    def _in_rows(self, mark: int, table: Array) -> Array:
        """Look up a mark's table as (term, group, bin), which gives (term, row)."""
        return with_total(table).reshape(len(table), -1).take(self._places[mark], axis=1)

    def intensities(self, strengths: Strengths, chosen: Sequence[int] = ()) -> Intensities:
        """Return the rows' intensities, for ``strengths`` and any ``chosen`` of `Model.choices`."""
        model, (parts, owner) = self.model, self.model.parts(strengths)
        signal = self._fixed
        bends: list[Nuisance] = []
        for index, mark in enumerate(model.groups.measurement.marks):
            nuisance = chosen[index] if chosen else 0
            if nuisance or index in self._by_source:
                tables = model.tables(self._by_table[index], index, strengths, nuisance)
            if index in self._by_source:
                own = self._in_rows(index, tables[0])
                signal = signal * own.reshape(len(parts), -1, own.shape[1])
            if nuisance:
                bends.append(Bend(tables, mark.signal.is_widened, self._places[index]))
        # A bend acts on each component in its own way.
        terms = signal.reshape(-1, signal.shape[2]) if bends else signal.sum(axis=1).clip(0)
        part = np.repeat(owner, len(terms) // len(parts))
        for index, (_, pull) in enumerate(strengths.free, owner[-1] + 1 - len(strengths.free)):
            bends.append(FreeNorm(pull, part == index))
        rows = self.events, model.background, self._at_nodes, self._n_totals
        return Intensities(*rows, terms, part == 0, bends)

    def likelihood(self, strengths: Strengths, exact: "Scored | None" = None) -> MeanLikelihood:
        """Return the likelihood of the norm, for some ``strengths``.

        See `NormLikelihood` for ``exact``, which are the same events without compression. It must
        be the same in every call.
        """
        parts = []
        for chosen in self.model.choices:
            own = self.intensities(strengths, chosen)
            uncompressed = None if exact is None else exact.intensities(strengths, chosen)
            if self._baseline is None:
                self._baseline = log_evidence_without_signal(own, uncompressed)
            parts.append(NormLikelihood(own, self._baseline, uncompressed))
        return MeanLikelihood(parts)

    def expecting(self, strengths: Strengths, norm: float) -> "Scored":
        """Return the rows of `every_bin` with the events that are `expected` in them."""
        (signal, background), old = self.expected(strengths, norm), self.events
        result, events = copy.copy(self), signal + background * old.per_row(old.n_off)
        result.events = BackgroundIntegrals(events, old.sizes, old.n_off, old.rules)
        result._baseline = None  # noqa: SLF001
        return result

    def expected(self, strengths: Strengths, norm: float) -> tuple[Array, Array]:
        """Return the signal and the background that the rows of `every_bin` expect.

        The signal is that of some ``strengths`` at a ``norm``, as the models state it. The
        background is as the Off events and the samples give it, per Off event of its group.
        """
        if strengths.free:
            strengths = strengths._replace(known=strengths.parts[1:].sum(axis=0), free=())
        intensities = self.intensities(strengths)
        signal, background = intensities.expected(norm, self._without_on_events)
        return signal * self.events.weight, background * self.events.weight

    @cached_property
    def _without_on_events(self) -> Array:
        nothing = Strengths(0 * self.model.groups.measurement.reference)
        return best_without_on_events(self.intensities(nothing))


def _by_energy(marks: list[Binned], energy: int | None, main: int) -> tuple[list[Binned], Array]:
    """Return each mark with a signal's table for each group and energy bin, and each group's bins.

    ``energy`` and ``main`` are the indices of the energy among the marks, and of the `summed_mark`.
    """
    if energy is None:
        return marks, np.ones(len(marks[0].bin_of), dtype=int)
    n_bins = marks[energy].node_of[:, -1] + 1
    group, energy_bin = np.nonzero(np.arange(n_bins.max()) < n_bins[:, None])
    is_there = marks[energy].signal[0, 0][:, group, energy_bin] > 0  # as (component, table)
    component = np.argsort(~is_there, axis=0, kind="stable")[: is_there.sum(axis=0).max()]
    signals = [mark.signal[:, :, component, group] for mark in marks]
    signals[main] *= np.take_along_axis(is_there, component, axis=0)[..., None]
    return [
        mark._replace(signal=np.ascontiguousarray(signal), bin_of=mark.bin_of[group])
        for mark, signal in zip(marks, signals, strict=True)
    ], n_bins


def observed(model: Model, may_compress: bool, is_guide: bool = False) -> Scored:
    """Return the On events of a ``model``'s measurement.

    Parameters
    ----------
    may_compress : bool
        Whether many rows may be replaced by fewer. With other sources they are not.
    is_guide : bool, optional
        Whether compressed rows would only serve to find the pulls: see `NormLikelihood`.
    """
    rows = Rows.of_entries(model.groups, model.marks, model.groups.measurement.on)
    return _scored(model, model.marks, rows, may_compress, is_guide)


def every_bin(model: Model, n_bins: int, may_compress: bool) -> Scored:
    """Return rows in about ``n_bins`` per group of a ``model``, weighted by its background.

    See `observed` for ``may_compress``.
    """
    most = BESIDE_PIXELS if model.images else round(n_bins ** (1 / len(model.marks)))
    marks = [
        mark if model.images and index == model.summed else mark.merged(wider_bins(mark, most))
        for index, mark in enumerate(model.marks)
    ]
    return _scored(model, marks, Rows.of_all_bins(marks), may_compress)


def _signal_of(model: Model, marks: Sequence[Binned], rows: Rows, strengths: Array) -> Array:
    """Return the nominal signal of ``strengths`` in ``rows``, in the bins of ``marks``."""
    tables = [mark.signal[0, 0] for mark in marks]
    tables[model.summed] = np.tensordot(strengths, marks[model.summed].signal[:, 0], 1)
    return rows.density(tables)


def _scored(
    model: Model, marks: list[Binned], rows: Rows, may_compress: bool, is_guide: bool = False
) -> Scored:
    n_rows = min(rows.weight.size, model.groups.weight.size * math.prod(bin_counts(marks)))
    are_many = n_rows * (GUIDE_EFFORT if is_guide else 1) > MANY_ROWS
    # Compressed rows keep the reference's signal alone, and any other has another shape.
    is_alone = model.groups.measurement.reference.all() and not any(x.images for x in marks)
    if may_compress and are_many and is_alone:
        return _compressed(model, marks, rows)
    rows, row_of = rows.joined(bin_counts(marks))
    levers = model.grid.levers(marks, rows)
    return Scored(model, marks, rows, 1 / rows.background(marks), levers, row_of)


def _compressed(model: Model, marks: list[Binned], rows: Rows) -> Scored:
    """Return fewer rows in wider bins, within which the reference's fine shape is kept."""
    m, background = model.groups.measurement, model.background
    ratio = _signal_of(model, marks, rows, m.reference) / rows.background(marks)
    levers = model.grid.levers(marks, rows)

    def changes(index: int) -> bool:
        """Whether a nuisance or the strengths can change a mark's shape."""
        _, n_variants, n_components, *_ = marks[index].signal.shape
        is_mixed = (index == model.summed or n_components > 1) and m.reference.size > 1
        return n_variants > 1 or is_mixed

    changing = [changes(index) for index in range(len(marks))]
    n_wide = WIDE_BINS if sum(changing) == 1 else WIDE_BINS_OF_SEVERAL
    most = [n_wide if each else 1 for each in changing]
    if levers is not None and m.position is not None:  # a slope is gentle, and needs few
        most[m.position] = max(most[m.position], WIDE_BINS_OF_SEVERAL)
    new_bins = list(map(wider_bins, marks, most))
    marks = list(map(Binned.merged, marks, new_bins))

    # The largest signal that matters: twice what the counts allow at three standard deviations.
    n_on = np.bincount(rows.group, rows.weight, background.alpha.size)
    level = background.alpha * background.n_off
    signal = 2 * (np.maximum(n_on - level, 0) + 3 * np.sqrt(level + n_on + 1))
    scale = signal / np.maximum(model.groups.sum(m.nu), 1e-300) / (level + background.alpha)
    rows = rows.rebinned(new_bins)
    rows, ratio, levers = compressed(rows, bin_counts(marks), ratio, scale, levers)
    in_wide_bins = np.maximum(_signal_of(model, marks, rows, m.reference), 1e-300)
    return Scored(model, marks, rows, ratio / in_wide_bins, levers, None)
