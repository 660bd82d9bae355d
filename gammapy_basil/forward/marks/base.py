"""What every mark offers, with the defaults that suit a tabulated variable."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from ...engine.terms import KNOTS, Knots, Term
from ...likelihoods.binning import MAX_BINS, coarsen, floored
from ...utils.arrays import BinFinder, normalised, quantiles
from ...utils.types import Array, Values
from ..bins import Binned, Components, summed
from ..events import Events
from ..smoothing import Guess, Widths

if TYPE_CHECKING:
    from ..entries import Entries
    from ..grid import Grid
    from ..groups import Groups
    from ..learning import LearntShape
    from ..run_cells import RunCells
    from ..sources import Source

#: A shape that is learnt from few events is binned as if from this many, which gives 24 bins. A
#: smooth curve links them, so they need not be filled.
EVENTS_FOR_BINS = 6400
#: The background's grid is the product of such marks' bins, so each has at most this many if there
#: are one, two, or more.
MOST_LEARNT_BINS = MAX_BINS, 20, 8
#: The prior of such a shape, about the signal's, along the normal score of the signal's quantile.
#: The log ratio of two normal distributions is a parabola there. A stiffer one gains more, but
#: misses electrons: see benchmarks/bounds/test_background.py.
IN_MARK = Widths(tilt=3, curvature=0.65, walk=0.1, scatter=0.02, step_chance=0.05, worst_guess=1e5)
#: A bin of a sample tells the cells' shapes apart once it holds about this many events.
TELLING_EVENTS = 20
#: Every bin has at least this share of a signal, so that a bend can act on it as a factor.
LEAST_SHARE = 1e-30


class Shapes(NamedTuple):
    """The background's distributions in a mark. Cells share those that are equal."""

    #: The probability of each fine bin, as (shape, bin).
    tables: Array
    #: The effective size of the sample behind each shape: infinite if it is exact, and 0 or NaN
    #: if there is none to rely on.
    sample_sizes: Array
    #: The sample behind each shape, counted from 0. Shapes from one sample share its noise.
    samples: Array
    #: Each cell's shape.
    of_cell: Array

    @classmethod
    def separate(cls, tables: Array, sample_sizes: Values, of_cell: Array) -> Shapes:
        """Return ``tables`` that share no sample, with these ``sample_sizes`` and ``of_cell``."""
        return cls(tables, np.zeros(len(tables)) + sample_sizes, np.arange(len(tables)), of_cell)

    @property
    def sizes_by_cell(self) -> Array:
        """The size of each cell's sample, with 0 for none."""
        return np.nan_to_num(self.sample_sizes, nan=0, posinf=np.inf)[self.of_cell]


class Density(NamedTuple):
    """One source's signal in one mark.

    A *component* is the cells of one group that have the same shapes. Within one slice of the PSF
    in one component, the marks are independent.
    """

    #: As (slice or 1, component, bin). The position's holds events, and the others' probabilities.
    nominal: Array
    #: If the shape is uncertain: the factor on it at the controls of `KNOTS`, as (alternative,
    #: control, slice or 1, component, bin). Only one alternative acts at a time.
    factors: Array | None = None


@dataclass(frozen=True, eq=False)
class Mark(ABC):
    """One variable of the events, in some cells.

    Attributes
    ----------
    name : str
        As plots and warnings show it.
    edges : `~numpy.ndarray`
        Of the fine bins, in the variable's unit.
    background : `Shapes`
        As it is stated, before any Off event is seen.
    is_scored : `~numpy.ndarray`
        Which cells have this mark. In the others, all events and all probability are in bin 0.
    """

    name: str
    edges: Array
    background: Shapes
    is_scored: Array

    #: Whether the `signal` differs from one source to the next.
    follows_source: ClassVar[bool] = False

    #: The prior of its bend's pull, as a sum of normal parts: each one's `KNOTS`, in its own pull,
    #: and the log of its weight.
    prior_parts: ClassVar[Sequence[tuple[Knots, float]]] = ((KNOTS, 0.0),)

    def select(self, cells: Array) -> Self:
        """Return the mark in some ``cells``, given by their indices."""
        background = self.background._replace(of_cell=self.background.of_cell[cells])
        return replace(self, background=background, is_scored=self.is_scored[cells])

    @abstractmethod
    def bins_of(
        self, run: RunCells, number: int, events: Events, rows: Array, sizes: Array
    ) -> Array:
        """Return the fine bin of some of a ``run``'s ``events``. It has this ``number`` in `Cells`.

        ``rows`` and ``sizes`` are as `RunCells.events_in` gives them.
        """

    @cached_property
    def finder(self) -> BinFinder:
        """Gives the fine bin of each value."""
        return BinFinder(self.edges)

    def unscored_bin(self, number: int) -> int:
        """Return the bin for all counts of a run with this ``number``, if it has no events."""
        return 0

    # The signal.

    @property
    def shape_of_cell(self) -> Array:
        """A whole number per cell. Cells with different ones are in different components."""
        return np.zeros(self.is_scored.size, dtype=int)

    @abstractmethod
    def mean_signal(self, source: Source, events: Array, part: Array) -> Array:
        """Return a ``source``'s events as (part, fine bin), at the nominal pulls.

        ``events`` are its `Source.events`, and ``part`` says which part each cell is summed into.
        """

    def signal(
        self, source: Source, events: Array, component: Array, bin_of: Array | None
    ) -> Density:
        """Return a ``source``'s density. See `mean_signal` for ``events`` and ``component``.

        It is in the fine bins, or in those that ``bin_of`` gives as (component, fine bin).
        """
        return Density(
            normalised(summed(self.mean_signal(source, events, component), bin_of))[None]
        )

    # The bins.

    @property
    def has_sample(self) -> bool:
        """Whether any of the background's shapes is known only from counts."""
        return bool((self.background.sizes_by_cell < np.inf).any())

    @property
    def needs_events(self) -> bool:
        """Whether the background's shape may be anything at all, until many events tell it."""
        return self.has_sample

    @property
    def has_many_bins(self) -> bool:
        """Whether it is among the marks that share out `build.MOST_BINS`."""
        return True

    @property
    def may_widen(self) -> bool:
        """Whether its bins may be merged about one signal, and then serve any other."""
        return True

    def signal_sample_sizes(self) -> Array:
        """Return the size of the sample behind each cell's signal."""
        return np.full(self.is_scored.size, np.inf)

    def stated_background(self, groups: Groups, components: Components) -> Array:
        """Return the background of some ``groups``' ``components``, as `Binned` has it."""
        return components.by_group(
            self.background.tables[self.background.of_cell[components.example]]
        )

    def binned(self, groups: Groups, fine: Binned) -> Binned:
        """Merge the ``fine`` bins of some ``groups`` to those that the samples can support.

        Each bin in which the background is learnt gets a node.
        """
        sizes = self.signal_sample_sizes(), self.background.sizes_by_cell
        n_signal, n_background = map(groups.sample_size, sizes)
        binned = fine
        if min(n_signal.min(), n_background.min()) < np.inf or self.edges.size - 1 > MAX_BINS:
            n_learnt = min(sum(x.has_sample for x in groups.cells.marks), len(MOST_LEARNT_BINS))
            most = MOST_LEARNT_BINS[n_learnt - 1] if self.has_sample else MAX_BINS
            background = groups.mean_shape(self.background, groups.nu)
            each_group = zip(fine.signal, background, n_signal, n_background, strict=True)
            starts = [_bin_starts(*each, most) for each in each_group]
            binned = fine.merged(
                np.array([x.searchsorted(fine.bin_of[0], "right") - 1 for x in starts])
            )

        is_bin = np.arange(binned.size) <= binned.bin_of[:, -1:]
        node_of = np.where((n_background < np.inf)[:, None], is_bin.cumsum(axis=1) - 1, 0)
        return binned._replace(
            background=floored(binned.background, np.inf, is_bin), node_of=node_of
        )

    # The background's terms.

    @property
    def is_learnt(self) -> bool:
        """Whether the background has a smooth shape of its own in this mark."""
        return self.has_sample

    @property
    def is_sloped(self) -> bool:
        """Whether any of its `terms` may depend on the position."""
        return False

    def terms(self, grid: Grid, binned: Binned) -> Iterator[Term]:
        """Yield the terms that all groups share, on a ``grid`` with this mark ``binned``."""
        yield from ()

    def guess(self, grid: Grid, binned: Binned) -> Guess:
        """Return what is known of a learnt shape before the Off events. See `terms`.

        By default it is the signal's, so that events look like background until counts say not.
        """
        groups, shape = grid.groups, summed(binned.signal, binned.node_of)
        scores = ndtri(np.clip(quantiles(shape), 1e-6, 1 - 1e-6))
        n_sample = groups.sample_events(self.background)
        stated = summed(self._stated(groups, binned), binned.node_of)
        return Guess(
            shape, scores, IN_MARK, n_sample, np.nan_to_num(n_sample, posinf=0)[:, None] * stated
        )

    def learnt_background(self, learnt: LearntShape) -> Array:
        """Return `Binned.background` with the shape that was ``learnt``."""
        # Components keep their differences, as far as the sample tells those.
        doubt = TELLING_EVENTS / np.maximum(learnt.sample.sum(axis=1, keepdims=True), 1)
        return self._with_mean(learnt, learnt.fit.expected, doubt)

    def field_terms(self, learnt: LearntShape, off: Entries) -> Iterator[Term]:
        """Yield how a ``learnt`` shape may differ in ``off`` events from the whole camera."""
        yield from ()

    def _stated(self, groups: Groups, binned: Binned) -> Array:
        """Return each group's mean stated background, as (group, bin)."""
        return summed(groups.mean_shape(self.background, groups.shares), binned.bin_of)

    def _with_mean(self, learnt: LearntShape, shape: Array, doubt: Values) -> Array:
        """Change the components' backgrounds, so that their mean has a shape as (group, node)."""
        table, mean = learnt.binned.background, self._stated(learnt.grid.groups, learnt.binned)
        wanted = np.pad(normalised(shape), ((0, 0), (0, mean.shape[1] - shape.shape[1])))
        changed = wanted * (table + table.sum(axis=2, keepdims=True) * doubt) / (mean + doubt)
        return np.where(learnt.is_learnt[:, None], changed, table)


def by_owner(owner: Array, part: Array, values: Array) -> Iterator[tuple[int, Array, Array]]:
    """Sum the cells' ``values`` over those with the same ``owner`` and ``part``.

    Yield each owner, such as a run, with its parts and their sums.
    """
    n_parts = part.max() + 1
    keys = owner * n_parts + part
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    owners, parts = np.divmod(keys[order][starts], n_parts)
    sums = np.add.reduceat(values[order], starts)
    ends = [*np.flatnonzero(np.diff(owners, prepend=-1)).tolist(), owners.size]
    for start, stop in pairwise(ends):
        yield int(owners[start]), parts[start:stop], sums[start:stop]


def _bin_starts(
    signal: Array, background: Array, n_signal: float, n_background: float, most: int
) -> Array:
    """Return where a group's bins start. The events have no say, so that none can move an edge."""
    # Whatever the background is, its ratio to the signal changes most in the signal's two tails.
    in_tails = signal
    for _ in range(2):
        in_tails = np.diff(np.arcsin(np.sqrt(np.append(0, np.cumsum(in_tails)).clip(0, 1))))
        in_tails = normalised(in_tails)
    trust = 1 / (1 + (EVENTS_FOR_BINS / n_background) ** 2)
    background = trust * background + (1 - trust) * in_tails
    return coarsen(signal, background, n_signal, max(n_background, EVENTS_FOR_BINS), most, least=0)
