"""Each source's signal in the rows, and the bends that may change it."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..engine.laplace import TINY
from ..engine.pull import Pull
from ..engine.terms import Bend, Knots, Signal
from ..utils.arrays import normalised
from ..utils.limits import FEWEST_EXPECTED
from ..utils.types import Array
from .background import Background
from .bins import Binned, Components, summed
from .entries import Entries
from .marks.base import Density
from .sources import FreeAmplitude, Source, choices_of, chosen

#: A free amplitude is tabulated at these pulls about the middle of its prior.
AMPLITUDE_KNOTS = np.linspace(-7, 7, 113)


class SignalRows:
    """Finds the signal in some rows, for any sources.

    Parameters
    ----------
    background, marks : `Background`, sequence of `Binned`
        The groups' background, and their bins.
    entries : `Entries`
        The rows that may have events. One row for each group's total follows them, and then one
        for each node that expects any background.
    """

    def __init__(self, background: Background, marks: Sequence[Binned], entries: Entries) -> None:
        grid, self._background, self._marks = background.grid, background, marks
        groups = self._groups = grid.groups
        self._cells, self._has_row = groups.cells, background.expected != 0
        #: The rows of the groups' totals.
        self.totals = slice(entries.group.size, entries.group.size + groups.weight.size)
        shapes = [grid.energy_node, *(mark.shape_of_cell for mark in self._cells.marks)]
        self.components = Components.of(groups.of_cell, shapes)
        self._bin_of = [mark.bin_of[self.components.group] for mark in marks]

        # An event can only be of the components at its own energy, and a total is of them all.
        # Each *pair* is a row and one of its components.
        n_energies, each_group = grid.energy_node.max() + 1, np.arange(groups.weight.size)
        keys = self.components.group * n_energies + grid.energy_node[self.components.example]
        own = entries.group * n_energies + (0 if grid.energy is None else entries.bins[grid.energy])
        first = keys.searchsorted(np.r_[own, each_group * n_energies])
        sizes = keys.searchsorted(np.r_[own + 1, (each_group + 1) * n_energies]) - first
        self._starts = np.cumsum(sizes) - sizes
        component = np.arange(sizes.sum()) + np.repeat(first - self._starts, sizes)
        #: For each mark, each pair's place in (component, bins and their total), flattened.
        self._places = [
            component * (mark.size + 1)
            + np.repeat(np.r_[bins, np.full(each_group.size, mark.size)], sizes)
            for mark, bins in zip(marks, entries.bins, strict=True)
        ]

    @cached_property
    def _same_for_all(self) -> dict[int, Density]:
        """The densities of the marks that do not follow the source, in the pairs."""
        any_source = Source("", np.empty(0)), np.ones((self._cells.run.size, 1))
        marks = enumerate(self._cells.marks)
        return {
            index: self._in_pairs(index, *any_source)
            for index, mark in marks
            if not mark.follows_source
        }

    def signals(self, sources: Sequence[Source]) -> list[Signal]:
        """Return the signal of some ``sources``, for each choice of shapes and alternatives."""
        choices, result = choices_of(sources), []
        for indices in itertools.product(*(range(len(each.shapes)) for each in choices)):
            weight = math.prod(x.weights[i] for x, i in zip(choices, indices, strict=True))
            result += [
                signal._replace(log_weight=signal.log_weight + math.log(weight), chosen=indices)
                for signal in self._signals(chosen(sources, indices))
            ]
        return result

    def _signals(self, sources: Sequence[Source]) -> list[Signal]:
        """Return `signals` for sources of known shapes.

        A template's shape moves along one of its alternatives, each as likely as the others, and
        not along their sum. The measured sources share one amplitude, the held ones another, and
        each free one has its own.
        """
        each = [self._of_source(source) for source in sources]
        amplitude_of, free = self._amplitudes(sources, [events for events, _ in each])

        def by_amplitude(values: Sequence[Array]) -> Array:
            """Sum the sources' values as (..., row) to (..., amplitude, row)."""
            result = np.zeros((*values[0].shape[:-1], max(amplitude_of) + 1, values[0].shape[-1]))
            for amplitude, own in zip(amplitude_of, values, strict=True):
                result[..., amplitude, :] += own
            return result

        events = by_amplitude([nominal for nominal, _ in each])
        signals = [Signal(events, tuple(free))]
        for mark in (mark for mark in self._cells.marks if mark.name in each[0][1]):
            factors = (by_amplitude([bent[mark.name] for _, bent in each]) + TINY) / (events + TINY)
            choices = [
                (
                    Bend(shape_in(mark.name), own, knots, alternative=index),
                    log_weight - math.log(len(factors)),
                )
                for index, own in enumerate(factors)
                for knots, log_weight in mark.prior_parts
            ]
            signals = [
                Signal(events, (*signal.bends, bend), signal.log_weight + log_weight)
                for signal in signals
                for bend, log_weight in choices
            ]
        return signals

    def _amplitudes(
        self, sources: Sequence[Source], events: Sequence[Array]
    ) -> tuple[list[int], list[Bend]]:
        """Return the number of each source's amplitude, and a bend for each free one.

        Amplitude 0 is the norm. That of any held sources comes next, and then the free ones.
        """
        weight = self._groups.weight
        by_name = {x.free.name: x.free for x in sources if x.free}  # linked ones have one name
        priors = [x.free and by_name[x.free.name] for x in sources]
        # By prior: the events in the On region, and those that all the light would give.
        totals: dict[FreeAmplitude, Array] = defaultdict(lambda: np.zeros(2))
        for prior, source, own in zip(priors, sources, events, strict=True):
            if prior:
                whole = (self._cells.response * source.flux[self._cells.run]).sum(axis=1)
                totals[prior] += np.array([own[self.totals], self._groups.sum(whole)]) @ weight
        # A source that gives no event has nothing to integrate out.
        free = [prior for prior, (inside, _) in totals.items() if inside > FEWEST_EXPECTED]

        is_held = [not (x.is_measured or y in free) for x, y in zip(sources, priors, strict=True)]
        first_free = 1 + any(is_held)
        numbers = [
            first_free + free.index(prior) if prior in free else int(held)
            for prior, held in zip(priors, is_held, strict=True)
        ]
        n_on = float(self._groups.sum(self._cells.n_on) @ weight)
        bends = []
        for prior, is_own in zip(
            free, np.eye(first_free + len(free))[first_free:] > 0, strict=True
        ):
            inside, whole = totals[prior]
            bends.append(
                amplitude_bend(prior.name, prior.pull(inside, n_on, inside / whole), is_own)
            )
        return numbers, bends

    def _of_source(self, source: Source) -> tuple[Array, dict[str, Array]]:
        """Return a source's events per row, and by mark the same as (alternative, control, row)."""
        events, marks = source.events(self._cells), self._cells.marks
        densities = [
            self._in_pairs(index, source, events)
            if mark.follows_source
            else self._same_for_all[index]
            for index, mark in enumerate(marks)
        ]
        in_slices = functools.reduce(np.multiply, [each.nominal for each in densities])
        in_pairs, at_nodes, bent = in_slices.sum(axis=0), self._at_nodes(source), {}

        def in_rows(values: Array) -> Array:
            of_nodes = np.broadcast_to(at_nodes, (*values.shape[:-1], at_nodes.size))
            return np.concatenate([np.add.reduceat(values, self._starts, axis=-1), of_nodes], -1)

        for mark, (_, factors) in zip(marks, densities, strict=True):
            if factors is not None:
                changed = factors * (in_slices if factors.shape[2] > 1 else in_pairs)
                bent[mark.name] = in_rows(changed.sum(axis=2))
        return in_rows(in_pairs), bent

    def _at_nodes(self, source: Source) -> Array:
        """Return a source's events in the nodes' rows, of which only those of Off have any."""
        cells, components, grid = self._cells, self.components, self._background.grid
        events = source.off_events(cells) * self._background.off_weights[:, None]
        result = np.zeros(self._has_row.shape)
        if events.any():
            tables = [cells.position.spread_evenly(events.sum(axis=1), components)] + [
                normalised(mark.mean_signal(source, events, components.of_cell))
                for mark in cells.marks[1:]
            ]
            marks = [
                mark._replace(background=components.by_group(summed(table, bin_of)))
                for mark, table, bin_of in zip(self._marks, tables, self._bin_of, strict=True)
            ]
            result[:, grid.n_nodes : 2 * grid.n_nodes] = grid.nominal(marks).clip(0)
        return result[self._has_row]

    def _in_pairs(self, index: int, source: Source, events: Array) -> Density:
        """Return one mark's density, with the pairs in place of its components and bins."""
        mark, places = self._cells.marks[index], self._places[index]
        nominal, factors = mark.signal(source, events, self.components.of_cell, self._bin_of[index])

        def looked_up(table: Array, total: Array) -> Array:
            both = np.concatenate([table, total[..., None]], axis=-1)
            return both.reshape(*table.shape[:-2], -1).take(places, axis=-1)

        if factors is not None:
            own = nominal if factors.shape[2] > 1 else nominal.sum(axis=0, keepdims=True)
            # The axes are the alternative, the control k, the slice, the component and the bin.
            of_total = np.einsum("akscb,scb->aksc", factors, own) / own.sum(axis=-1)
            factors = looked_up(factors, of_total)
        return Density(looked_up(nominal, nominal.sum(axis=-1)), factors)


def flux_of(source: str) -> str:
    """Return the name of a free ``source``'s bend. Users' names must not pass for a term's."""
    return f"the flux of {source}"


def shape_in(mark: str) -> str:
    """Return the name of the bend that changes the signal's shape in a ``mark``."""
    return f"the signal in {mark}"


def amplitude_bend(name: str, pull: Pull, is_own: Array) -> Bend:
    """Return the bend that makes a source's amplitude the value of a ``pull``.

    ``is_own`` says which of the signal's amplitudes is the source with this ``name``.
    """
    knots = Knots(pull.centre + AMPLITUDE_KNOTS, wiggles=np.diff(AMPLITUDE_KNOTS)[0])
    controls = knots.controls(pull.value(knots.pulls))
    factors = np.where(is_own, controls[:, None], 1.0)[..., None]
    return Bend(flux_of(name), factors, knots, pull.centre)
