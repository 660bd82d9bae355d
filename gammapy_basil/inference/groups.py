"""Merging sparse cells into groups, each of which has one unknown level of the background.

Every level costs up to alpha signal events through its flat prior, so sparse cells are merged:
across runs first, and then across neighbouring energy bins. Where the counts are just about enough
to split a group, it counts both whole and split, with weights that add up to 1. So no single event
changes the model.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..utils.arrays import ramp
from ..utils.types import Array, Values
from .measurement import Mark, Measurement

#: The Off events that a group needs. With 20 the flux was up to 2.7% low, and with 100 under 0.8%.
MIN_OFF = 100
#: The same where they must also give a mark's shape, of whose events a few per cent count.
MIN_OFF_FOR_SHAPES = 3000
#: They must if the template's sample is under the first of these times the On background, and need
#: not from the second, where its noise adds under 2% to the error.
SMALL_SAMPLE, LARGE_SAMPLE = 10, 30
#: For that, so many events are added to a sample. Else one Off event could outweigh a tiny one.
STEADYING_EVENTS = 200
#: The priors' cost grows with the number of groups, and the error only as √N_off. Groups of this
#: many √N_off keep the cost below a tenth of the error. Energy bins tell more apart than runs do,
#: and are worth a quarter.
ROOTS_FOR_RUNS, ROOTS_FOR_BINS = 10, 4
#: The runs at one energy are split at no more than this many places, which bounds the cost.
MAX_PARTS = 12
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
    """A measurement's cells in groups.

    Parameters
    ----------
    measurement : `Measurement`
        The cells.
    widest : float, optional
        Energy bins whose centres differ by more than this factor stay apart, as a fit needs.

    Attributes
    ----------
    measurement : `Measurement`
        The same, but that a cell is repeated for each further group that it is in.
    original, of_cell : `~numpy.ndarray`
        For each of these cells: its place among the given ones, and its group.
    shares, worth : `~numpy.ndarray`
        Each cell's share of its group's On background, and its `Measurement.worth`.
    weight : `~numpy.ndarray`
        Per group, the factor on its log likelihood.
    """

    def __init__(self, measurement: Measurement, widest: float = np.inf) -> None:
        members, weights = zip(*_groups(measurement, widest), strict=True)
        self.weight, cells = np.array(weights), np.concatenate(members)
        of_cell = np.repeat(np.arange(len(members)), [each.size for each in members])
        order = np.argsort(cells, kind="stable")
        self.original, self.of_cell = cells[order], of_cell[order]
        is_repeated = cells.size > measurement.run.size
        self.measurement = measurement.select(self.original) if is_repeated else measurement
        self.shares, self.worth = self._shares(), measurement.worth[self.original]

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
        m = self.measurement
        exposure = of_signal = self.shares_of(m.nu)
        if (
            m.time_mark is not None and m.acceptance is not None
        ):  # a flare's runs are like any others
            exposure = self.shares_of(m.acceptance)
        excess = np.maximum(self.sum(m.n_on - m.alpha * m.n_off), 0)[self.of_cell]
        events = np.maximum(m.n_on + m.n_off - excess * of_signal, m.n_off)
        events_per_background = 1 + 1 / m.alpha

        steps = np.round(STEPS_PER_DECADE * np.log10(m.energy))
        alike = np.unique(steps * self.weight.size + self.of_cell, return_inverse=True)[1]
        # One more event, spread over all cells, keeps an empty energy above zero.
        at_energy = np.bincount(alike, (events + exposure) / events_per_background)
        expected = (at_energy / np.bincount(alike, exposure))[alike] * exposure
        # The posterior mean of a Poisson rate, under a gamma prior about the expected one.
        return self.shares_of(
            (events + PRIOR_EVENTS) / (events_per_background + PRIOR_EVENTS / expected)
        )

    def sample_events(self, mark: Mark) -> Array:
        """Return how many events of a ``mark``'s background sample each group may count as its own.

        Groups are taken as independent, so they share a sample out: most goes where the signal is.
        The result is infinite for an exact shape.
        """
        m, shapes = self.measurement, mark.background
        sizes = np.nan_to_num(shapes.sample_sizes, nan=0, posinf=np.inf)[shapes.of_cell[:, 0]]
        sample = shapes.sample_of()[shapes.of_cell[:, 0]]
        claim, weight = np.sqrt(m.nu), self.weight[self.of_cell]
        with np.errstate(divide="ignore", invalid="ignore"):
            load, in_use = (
                np.bincount(sample, weight * x / sizes)[sample] for x in (claim, m.n_off)
            )
            # The sample may hold these very Off events. Leaving out twice their number then gives
            # the weighted sum of both just the variance that it claims.
            spare = np.maximum(1 - 2 * self.sum(self.shares_of(m.nu) * in_use), 0)
            result = spare * self.sum(claim) ** 2 / self.sum(claim * load)
        return np.nan_to_num(result, nan=0, posinf=np.inf)


def _groups(m: Measurement, widest: float) -> Iterator[tuple[Array, float]]:
    """Yield each group's cells and weight."""
    order = np.lexsort((m.run, m.slot))
    for pool in np.unique(m.pool):
        cells = order[m.pool[order] == pool]
        least = MIN_OFF + (MIN_OFF_FOR_SHAPES - MIN_OFF) * _need_for_shapes(m, cells)
        span = np.inf if m.scores_energy[cells[0]] else widest  # its bins are told apart later
        yield from _split(m, cells, least, span)


def _need_for_shapes(m: Measurement, cells: Array) -> float:
    """Return how far some cells' Off events must give the shape of a mark, from 0 to 1."""
    need, background = 0.0, (m.alpha * m.n_off)[cells]
    for shapes in (mark.background for mark in m.marks if mark.is_template):
        shape = shapes.of_cell[cells, 0]
        sample, sizes = shapes.sample_of()[shape], shapes.sample_sizes[shape]
        if not (sizes > 0).all():
            return 1.0
        load = np.bincount(sample, background / (sizes + STEADYING_EVENTS))[sample]
        mean_load = np.average(load, weights=m.nu[cells])
        need = max(need, float(ramp(mean_load, 1 / LARGE_SAMPLE, 1 / SMALL_SAMPLE)))
    return need


def _split(
    m: Measurement, cells: Array, least: float, widest: float
) -> Iterator[tuple[Array, float]]:
    """Yield the groups of one pool's cells, which are in order of energy bin and run."""
    n_off = (m.n_off * m.worth)[cells]
    if widest == np.inf and not are_enough(n_off.sum() / 2, least):
        yield cells, 1.0
        return
    slot = np.unique(m.slot[cells], return_inverse=True)[1]
    runs, run = np.unique(m.run[cells], return_inverse=True)
    # The cells of one part always stay together: those of a run at one energy, or of a few runs.
    part = slot * MAX_PARTS + run * MAX_PARTS // runs.size
    edges = np.append(np.flatnonzero(np.diff(part, prepend=-1)), cells.size)
    slot_of_part = slot[edges[:-1]]
    starts_slot = np.diff(slot_of_part, prepend=-1) > 0
    log_energy = (np.bincount(slot, np.log(m.energy[cells])) / np.bincount(slot))[slot_of_part]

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
        yield cells[edges[start] : edges[stop]], weight
