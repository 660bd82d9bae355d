"""Each group's mean distributions of the marks, on the bins that the templates can support.

A group's signal is the mean of its cells', weighted by the expected signal, and its background the
mean weighted by the background. Each is kept as a sum of *components*, within which the marks are
independent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..stats.binning import MAX_BINS, coarsen, floored
from ..utils.arrays import stack_padded
from ..utils.types import Array
from .groups import Groups
from .images import Image, in_bins
from .measurement import GOOD_TIME, LOG_ENERGY, Mark, Measurement, Shapes

#: A shape that is learnt from few events is binned as if from this many, which gives 24 bins. A
#: smooth curve links them, so they need not be filled.
EVENTS_FOR_BINS = 6400
#: The background's grid is the product of such marks' bins, so each has at most this many if there
#: are one, two, or more.
MOST_LEARNT_BINS = MAX_BINS, 20, 8
#: An uneven background has a level and a slope of its own in this many ranges of a mark, which hold
#: equal shares of the signal. With fewer, the background-like events would vouch for the others.
N_RANGES = 3
#: The background in time has this many nodes, or the second number beside another learnt mark.
TIME_NODES = 24, 8
#: A run's background follows its exposure to 1/√2, and a group's follows its run's to 1/√30.
EVENTS_FOR_RUN, EVENTS_FOR_GROUP = 2, 30


class Binned(NamedTuple):
    """One mark in all groups. A group with fewer bins or components is filled up with zeros."""

    #: The bin into which each of the measurement's fine bins goes, as (group, fine bin).
    bin_of: Array
    #: As (source or 1, variant, component, group, bin). The product over the marks, summed over the
    #: components, is a source's expected events. The table of the `summed_mark` holds events, and
    #: the others hold probabilities. The time's holds events too, with their sum after its kernels.
    signal: Array
    #: Likewise as (component, group, bin), but that the first mark's holds the components' shares.
    background: Array
    #: The node of the background's grid that each bin belongs to, as (group, bin).
    node_of: Array
    #: If there are any, ``signal`` holds their kernels.
    images: tuple[Image, ...] = ()

    def merged(self, new_bin: Array) -> "Binned":
        """Return the mark on wider bins, given each bin's ``new_bin`` as (group, bin)."""
        groups = np.arange(len(new_bin))[:, None]
        signal = self.signal if self.images else summed(self.signal, new_bin)
        background = summed(self.background, new_bin)
        node_of = np.zeros(background.shape[-2:], dtype=np.intp) + self.node_of[:, -1:]
        node_of[groups, new_bin] = self.node_of
        return Binned(new_bin[groups, self.bin_of], signal, background, node_of, self.images)

    def folded(self, tables: Array, images: Sequence[Image] = ()) -> Array:
        """Return sums of its signal's ``tables`` as (..., group, bin), with any new ``images``."""
        result = in_bins(tables, images or self.images)
        is_fine = result.shape[-1] > self.node_of.shape[1]
        return summed(result, self.bin_of) if is_fine else result

    def signal_shape(self) -> Array:
        """Return roughly the signal's probabilities, as (group, bin)."""
        return normalised(self.folded(self.signal[:, 0].sum(axis=(0, 1))))

    def background_shape(self) -> Array:
        """Return roughly the background's probabilities, as (group, bin)."""
        return normalised(self.background.sum(axis=0))


def normalised(values: Array) -> Array:
    """Return ``values`` over their sum along the last axis, or 0 where that is 0."""
    return values / np.maximum(values.sum(axis=-1, keepdims=True), 1e-300)


def quantiles(probability: Array) -> Array:
    """Return the quantile at the middle of each bin of ``probability``, along the last axis."""
    return np.cumsum(probability, axis=-1) - probability / 2


def summed(table: Array, new_bin: Array) -> Array:
    """Sum a ``table`` as (..., group, bin) into each one's ``new_bin``, which never falls."""
    n_groups, size = len(new_bin), new_bin.max() + 1
    place = (new_bin + size * np.arange(n_groups)[:, None]).ravel()
    starts = np.flatnonzero(np.diff(place, prepend=-1))
    result = np.zeros((*table.shape[:-2], n_groups * size))
    result[..., place[starts]] = np.add.reduceat(table.reshape(*table.shape[:-2], -1), starts, -1)
    return result.reshape(*table.shape[:-2], n_groups, size)


def summed_mark(m: Measurement) -> int:
    """Return the mark of ``m`` with the most signal shapes: as a rule the position."""
    has_kernels = any(mark.signal.images or mark.signal.slices is not None for mark in m.marks)
    if m.position is not None and has_kernels:
        return m.position
    sizes = [len(x.signal.tables) * (x.name not in (LOG_ENERGY, GOOD_TIME)) for x in m.marks]
    return int(np.argmax(sizes))


def mean_shape(groups: Groups, shapes: Shapes, weights: Array) -> Array:
    """Return each of some ``groups``' mean of nominal ``shapes``, as (group, fine bin).

    ``weights`` are as (cell, source).
    """
    size = len(shapes.tables)
    key = np.broadcast_to(groups.of_cell[:, None] * size + shapes.of_cell, weights.shape)
    amounts = np.bincount(key.ravel(), weights.ravel(), groups.weight.size * size)
    return normalised(in_bins(amounts.reshape(-1, size) @ shapes.tables[:, 0], shapes.images))


def range_of(quantile: Array) -> Array:
    """Return which of the `N_RANGES` each ``quantile`` of the signal lies in."""
    return np.minimum(quantile * N_RANGES, N_RANGES - 1).astype(np.intp)


def binned_marks(groups: Groups) -> list[Binned]:
    """Return the marks of some ``groups``. The background is as the templates have it."""
    tables = zip(groups.measurement.marks, _signal(groups), _background(groups), strict=True)
    return [_binned(groups, *each) for each in tables]


def _components(group: Array, indices: Sequence[Array]) -> tuple[Array, Array]:
    """Return one example of each combination of a group and shapes, and the combination of all."""
    key = group.astype(np.int64)
    for index in indices:
        key = key * (index.max() + 1) + index
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def _by_group(table: Array, group: Array) -> Array:
    """Turn a table as (component, ..., bin), in order of group, to (..., component, group, bin)."""
    rank = np.arange(group.size) - group.searchsorted(group)
    result = np.zeros((*table.shape[1:-1], rank.max() + 1, group[-1] + 1, table.shape[-1]))
    result[..., rank, group, :] = np.moveaxis(table, 0, -2)
    return result


def _background(groups: Groups) -> list[Array]:
    m = groups.measurement
    shapes = [mark.background for mark in m.marks if mark.name != GOOD_TIME]
    example, component = _components(groups.of_cell, [each.of_cell[:, 0] for each in shapes])
    tables = [each.tables[each.of_cell[example, 0], 0] for each in shapes]
    tables[0] = tables[0] * np.bincount(component, groups.shares)[:, None]
    result = [_by_group(table, groups.of_cell[example]) for table in tables]
    if m.time_mark is not None:
        result.insert(m.time_mark, _background_in_time(groups, m.marks[m.time_mark])[None])
    return result


def _background_in_time(groups: Groups, mark: Mark) -> Array:
    """Return a rate that is steady in each run, at the level of its Off events, as (group, bin)."""
    m = groups.measurement
    assert m.acceptance is not None
    total = groups.sum(m.alpha * (m.n_off + 1e-9))[groups.of_cell]
    guess, in_group = m.acceptance, _components(groups.of_cell, [m.run])[1]
    for part, prior in (m.run, EVENTS_FOR_RUN), (in_group, EVENTS_FOR_GROUP):
        guess = groups.shares_of(guess) * total
        found, expected = (np.bincount(part, x) + prior for x in (m.n_off, guess / m.alpha))
        guess = guess * (found / expected)[part]
    return mean_shape(groups, mark.background, guess[:, None])


def _signal(groups: Groups) -> list[Array]:
    """Return each mark's table.

    Cells that differ only in the `summed_mark` and in the time are one component.
    """
    m = groups.measurement
    shapes, main, n_sources = [mark.signal for mark in m.marks], summed_mark(m), m.reference.size
    cell, source = np.nonzero(m.signal)
    index = [np.broadcast_to(each.of_cell, m.signal.shape)[cell, source] for each in shapes]
    others = [each for mark, each in enumerate(index) if mark not in (main, m.time_mark)]
    example, component = _components(groups.of_cell[cell], others)
    group, own = groups.of_cell[cell[example]], [each[example] for each in index]

    def summed_over_cells(mark: int, tables: Array) -> Array:
        amounts = sparse.csr_array(
            (m.signal[cell, source], (component * n_sources + source, index[mark])),
            shape=(example.size * n_sources, len(tables)),
        )
        flat = amounts @ tables.reshape(len(tables), -1)
        return flat.reshape(-1, n_sources, *tables.shape[1:])

    def table_of(mark: int, tables: Array) -> Array:
        if mark == m.time_mark:
            return summed_over_cells(mark, np.dstack([tables, np.ones(tables.shape[:2])]))
        return summed_over_cells(mark, tables) if mark == main else tables[own[mark], None]

    tables = [table_of(mark, each.tables) for mark, each in enumerate(shapes)]
    if (slices := shapes[main].slices) is not None:
        tables, came_from = _sliced(tables, shapes, own, main, summed_over_cells(main, slices))
        group = group[came_from]
    return [_by_group(table, group) for table in tables]


def _sliced(
    tables: list[Array], shapes: list[Shapes], index: list[Array], position: int, slices: Array
) -> tuple[list[Array], Array]:
    """Split each component into the slices of the PSF, and say which each new one came from.

    ``index`` is each mark's shape per component. ``slices`` are the position's expected events, as
    (component, source, slice, 1, bin). A wider PSF leaves the slices' shares of a bin as they are.
    """
    share = slices / np.maximum(slices.sum(axis=2, keepdims=True), 1e-300)
    events = slices.sum(axis=(1, 3, 4))
    # Those that lie outside the On region are of no account.
    component, slice_ = np.nonzero(events > 1e-12 * events.sum(axis=1, keepdims=True))
    result = []
    for mark, (table, each) in enumerate(zip(tables, shapes, strict=True)):
        if mark == position:
            result.append(table[component] * share[component, :, slice_])
        elif each.slices is None:
            result.append(table[component])
        else:
            result.append(each.slices[index[mark][component], slice_][:, None])
    return result, component


def _binned(groups: Groups, mark: Mark, signal: Array, background: Array) -> Binned:
    """Merge a mark's fine bins, and give a node to each in which the background is learnt."""
    m, (n_groups, n_fine) = groups.measurement, background.shape[-2:]
    each_bin, images = np.tile(np.arange(n_fine), (n_groups, 1)), mark.signal.images
    if mark.name == GOOD_TIME:
        return Binned(each_bin, signal, background, _time_nodes(groups, mark), images)
    if images and not mark.has_sample:
        return Binned(each_bin, signal, floored(background, np.inf), 0 * each_bin, images)
    result = Binned(each_bin, in_bins(signal, images), background, 0 * each_bin)
    if mark.name == LOG_ENERGY:
        own_bin = np.maximum(np.cumsum(background.any(axis=0), axis=1) - 1, 0)
        return result._replace(node_of=own_bin).merged(own_bin)

    n_signal, n_background = (_sample_size(groups, x) for x in (mark.signal, mark.background))
    if min(n_signal.min(), n_background.min()) < np.inf or n_fine > MAX_BINS:
        of_signal = mean_shape(groups, mark.signal, m.signal * m.reference)
        of_background = mean_shape(groups, mark.background, m.nu[:, None])
        n_learnt = min(sum(each.has_sample for each in m.marks), len(MOST_LEARNT_BINS))
        most = MOST_LEARNT_BINS[n_learnt - 1] if mark.has_sample else MAX_BINS
        each_group = zip(of_signal, of_background, n_signal, n_background, strict=True)
        starts = [_bin_starts(*each, most) for each in each_group]
        new_bin = np.array([each.searchsorted(each_bin[0], "right") - 1 for each in starts])
        result = result.merged(new_bin)
        is_bin = stack_padded([np.ones(each.size) for each in starts])
        result = result._replace(signal=floored(result.signal, n_signal[:, None], is_bin))

    is_bin = np.arange(result.signal.shape[-1]) <= result.bin_of[:, -1:]
    ranges = range_of(quantiles(result.signal_shape())) * bool(mark.background_error)
    node_of = np.where((n_background < np.inf)[:, None], is_bin.cumsum(axis=1) - 1, ranges)
    return result._replace(background=floored(result.background, np.inf, is_bin), node_of=node_of)


def _time_nodes(groups: Groups, mark: Mark) -> Array:
    """Return each time bin's node. Half of them follow the exposure, and half the light curve."""
    m = groups.measurement
    assert m.acceptance is not None
    number = TIME_NODES[any(each.is_template for each in m.marks)]
    of_signal = mean_shape(groups, mark.signal, m.signal * m.reference)
    exposure = mean_shape(groups, mark.background, m.acceptance[:, None])
    level = np.floor(quantiles(of_signal + exposure) / 2 * number).clip(0, number - 1)
    # A bin in which the group has no run joins the node before it.
    level = np.maximum.accumulate(np.where(exposure > 0, level, -1), axis=1)
    return np.maximum(np.cumsum(np.diff(level, prepend=-1) > 0, axis=1) - 1, 0)


def _sample_size(groups: Groups, shapes: Shapes) -> Array:
    """Return per group the size of a sample as noisy as its shapes are on average."""
    sizes = np.nan_to_num(shapes.sample_sizes, posinf=np.inf)[shapes.of_cell[:, 0]]
    with np.errstate(divide="ignore"):
        return 1 / groups.sum(groups.shares_of(groups.measurement.nu) / np.maximum(sizes, 1e-100))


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
