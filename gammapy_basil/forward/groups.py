"""Merging sparse cells into groups, each of which has one unknown level of the background.

Every level costs up to alpha signal events through its flat prior, so sparse cells are merged:
across runs first, and then across neighbouring energy bins. Where the counts are just about enough
to split a group, it counts both whole and split, with weights that add up to 1. So no single event
changes the model.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..likelihoods.binning import LARGE_SAMPLE, SMALL_SAMPLE
from ..utils.arrays import count_pairs, normalised, ramp
from ..utils.types import Array, Values
from .cells import Cells
from .marks.base import Shapes

#: The Off events that a group needs. With 20 the flux was up to 2.7% low, and with 100 under 0.8%.
MIN_OFF = 100
#: The same where they must also give a mark's shape, of whose events a few per cent count.
MIN_OFF_FOR_SHAPES = 3000
#: Off events must give the shape if its sample is below `SMALL_SAMPLE`. So many events are added to
#: such a sample, or one Off event could outweigh a tiny one.
STEADYING_EVENTS = 200
#: The priors' cost grows with the number of groups, and the error only as √N_off. Groups of this
#: many √N_off keep the cost below a tenth of the error. Energy bins tell more apart than runs do,
#: and are worth a quarter.
ROOTS_FOR_RUNS, ROOTS_FOR_BINS = 10, 4
#: The runs at one energy are split at no more than this many places, which bounds the cost.
MAX_PARTS = 6
#: Cells within 1/20 of a decade are at one energy, where their backgrounds are thought to follow
#: their exposures to 1/√4 = 50%.
STEPS_PER_DECADE, PRIOR_EVENTS = 20, 4


def are_enough(events: Array, least: Values) -> Array:
    """Return a `ramp` in ``events`` that spans a Poisson error to either side of ``least``."""
    return ramp(events, least - least**0.5, least + least**0.5)


def weighted_spans(size: int, cuts: Callable[[int], Array]) -> Iterator[tuple[int, int, float]]:
    """Yield the spans into which a sequence is cut. The weights of those at one place sum to 1.

    Parameters
    ----------
    size : int
        The length of the sequence.
    cuts : callable
        Gives for a span's start how firmly it is cut before each later place, from 0 to 1.

    Examples
    --------
    >>> list(weighted_spans(2, lambda start: np.full(1 - start, 0.25)))
    [(0, 1, 0.25), (0, 2, 0.75), (1, 2, 0.25)]
    """
    starting = np.eye(1, size + 1)[0]
    for start in range(size):
        if starting[start]:
            ends = np.append(cuts(start), 1.0)
            weights = starting[start] * ends * np.cumprod(np.append(1, 1 - ends[:-1]))
            starting[start + 1 :] += weights
            for length in np.flatnonzero(weights).tolist():
                yield start, start + 1 + length, float(weights[length])


class Groups:
    """Some cells in groups.

    Parameters
    ----------
    cells, nu : `Cells`, `~numpy.ndarray`
        The cells, and the signal events above 0 that each expects at norm 1.
    widest : float, optional
        Energy bins whose centres differ by more than this factor stay apart, as a fit needs.

    Attributes
    ----------
    cells, nu : `Cells`, `~numpy.ndarray`
        The same, but that a cell is repeated for each further group that it is in.
    original, of_cell : `~numpy.ndarray`
        For each of these cells: its place among the given ones, and its group.
    shares, worth : `~numpy.ndarray`
        Each cell's share of its group's On background, and its `Cells.worth`.
    weight : `~numpy.ndarray`
        Per group, the factor on its log likelihood.
    """

    def __init__(self, cells: Cells, nu: Array, widest: float = np.inf) -> None:
        members, weights = zip(*_groups(cells, nu, widest), strict=True)
        self.weight, every = np.array(weights), np.concatenate(members)
        of_cell = np.repeat(np.arange(len(members)), [each.size for each in members])
        order = np.argsort(every, kind="stable")
        self.original, self.of_cell = every[order], of_cell[order]
        self.cells = cells.select(self.original) if every.size > cells.run.size else cells
        self.nu, self.worth = nu[self.original], cells.worth[self.original]
        self.shares = self._shares()

    def sum(self, values: Array) -> Array:
        """Return each group's sum of ``values``, which are per cell."""
        return np.bincount(self.of_cell, values, self.weight.size)

    def shares_of(self, values: Array) -> Array:
        """Return ``values``, which are per cell, over their sum in its group."""
        return values / self.sum(values)[self.of_cell]

    def _shares(self) -> Array:
        """Estimate how each group's On background is shared among its cells.

        On events count too, less the signal, so that a cell whose Off count is low by chance cannot
        look like signal. Sparse cells lean on the other runs at their energy.
        """
        cells = self.cells
        of_signal = self.shares_of(self.nu)
        # A flare's runs have the background of any others.
        exposure = self.shares_of(cells.acceptance) if cells.clocks else of_signal
        excess = np.maximum(self.sum(cells.n_on - cells.alpha * cells.n_off), 0)[self.of_cell]
        events = np.maximum(cells.n_on + cells.n_off - excess * of_signal, cells.n_off)
        events_per_background = 1 + 1 / cells.alpha

        steps = np.round(STEPS_PER_DECADE * np.log10(cells.energy))
        alike = np.unique(steps * self.weight.size + self.of_cell, return_inverse=True)[1]
        # One more event, spread over all cells, keeps an empty energy above zero.
        at_energy = np.bincount(alike, (events + exposure) / events_per_background)
        expected = (at_energy / np.bincount(alike, exposure))[alike] * exposure
        # The posterior mean of a Poisson rate, under a gamma prior about the expected one.
        return self.shares_of(
            (events + PRIOR_EVENTS) / (events_per_background + PRIOR_EVENTS / expected)
        )

    def mean_shape(self, shapes: Shapes, weights: Array) -> Array:
        """Return the mean of ``shapes`` as (group, fine bin), with ``weights`` per cell."""
        size = self.weight.size, len(shapes.tables)
        return normalised(count_pairs(self.of_cell, shapes.of_cell, size, weights) @ shapes.tables)

    def sample_size(self, sizes: Array) -> Array:
        """Return per group the size of a sample as noisy as its cells' ``sizes`` are on average."""
        with np.errstate(divide="ignore"):
            return 1 / self.sum(self.shares_of(self.nu) / np.maximum(sizes, 1e-100))

    def sample_events(self, shapes: Shapes) -> Array:
        """Return how many of the events behind some ``shapes`` each group may count as its own.

        Groups are taken as independent, so they share a sample out: most goes where the signal is.
        The result is infinite for an exact shape.
        """
        sizes, sample = shapes.sizes_by_cell, shapes.samples[shapes.of_cell]
        claim, weight = np.sqrt(self.nu), self.weight[self.of_cell]
        with np.errstate(divide="ignore", invalid="ignore"):
            load, in_use = (
                np.bincount(sample, weight * x / sizes)[sample] for x in (claim, self.cells.n_off)
            )
            # The sample may hold these very Off events. Leaving out twice their number then gives
            # the weighted sum of both just the variance that it claims.
            spare = np.maximum(1 - 2 * self.sum(self.shares_of(self.nu) * in_use), 0)
            result = spare * self.sum(claim) ** 2 / self.sum(claim * load)
        return np.nan_to_num(result, nan=0, posinf=np.inf)


def _groups(cells: Cells, nu: Array, widest: float) -> Iterator[tuple[Array, float]]:
    """Yield each group's cells and weight."""
    order = np.lexsort((cells.run, cells.slot))
    for pool in np.unique(cells.pool):
        members = order[cells.pool[order] == pool]
        least = MIN_OFF + (MIN_OFF_FOR_SHAPES - MIN_OFF) * _need_for_shapes(cells, nu, members)
        span = (
            np.inf if cells.scores_energy[members[0]] else widest
        )  # its bins are told apart later
        yield from _split(cells, members, least, span)


def _need_for_shapes(cells: Cells, nu: Array, members: Array) -> float:
    """Return how far some cells' Off events must give the shape of a mark, from 0 to 1."""
    need, background = 0.0, (cells.alpha * cells.n_off)[members]
    for shapes in (mark.background for mark in cells.marks if mark.needs_events):
        sample, sizes = shapes.samples[shapes.of_cell[members]], shapes.sizes_by_cell[members]
        if not (sizes > 0).all():
            return 1.0
        load = np.bincount(sample, background / (sizes + STEADYING_EVENTS))[sample]
        mean_load = np.average(load, weights=nu[members])
        need = max(need, float(ramp(mean_load, 1 / LARGE_SAMPLE, 1 / SMALL_SAMPLE)))
    return need


def _split(
    cells: Cells, members: Array, least: float, widest: float
) -> Iterator[tuple[Array, float]]:
    """Yield the groups of one pool's cells, which are in order of energy bin and run."""
    n_off = (cells.n_off * cells.worth)[members]
    if widest == np.inf and not are_enough(n_off.sum() / 2, least):
        yield members, 1.0
        return
    slot = np.unique(cells.slot[members], return_inverse=True)[1]
    runs, run = np.unique(cells.run[members], return_inverse=True)
    # The cells of one part always stay together: those of a run at one energy, or of a few runs.
    part = slot * MAX_PARTS + run * MAX_PARTS // runs.size
    edges = np.append(np.flatnonzero(np.diff(part, prepend=-1)), members.size)
    slot_of_part = slot[edges[:-1]]
    starts_slot = np.diff(slot_of_part, prepend=-1) > 0
    log_energy = (np.bincount(slot, np.log(cells.energy[members])) / np.bincount(slot))[
        slot_of_part
    ]

    off_before, total = np.append(0, np.cumsum(n_off))[edges[:-1]], n_off.sum()
    off_to_end = np.where(starts_slot, total, np.cumsum(np.bincount(slot, n_off))[slot_of_part])
    left = off_to_end - off_before
    least_for_runs = max(least, ROOTS_FOR_RUNS * total**0.5)
    least_for_bins = max(least, ROOTS_FOR_BINS * total**0.5) if widest == np.inf else least
    needed = np.where(starts_slot, least_for_bins, least_for_runs)

    def cuts(start: int) -> Array:
        later = slice(start + 1, None)
        fewer = np.minimum(off_before[later] - off_before[start], left[later])
        is_far = log_energy[later] - log_energy[start] > np.log(widest)
        return np.maximum(are_enough(fewer, needed[later]), is_far)

    for start, stop, weight in weighted_spans(edges.size - 1, cuts):
        yield members[edges[start] : edges[stop]], weight
