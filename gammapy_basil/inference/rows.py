"""Rows: the On events of a stratum that are scored alike, and how to make do with few of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..stats.compression import two_point_rule
from ..utils.arrays import distinct, stack_padded
from ..utils.types import Array
from .measurement import Counts
from .strata import BinnedMark, Stratum

#: Rows whose intensities differ by less than this in log, at a generous signal, are compressed
#: together. Their error grows as its fourth power and as √N, so it shrinks above this many events.
INTENSITY_STEP, AT_EVENTS = 0.5, 1e5


class Rows(NamedTuple):
    """Each array's last axis is the row."""

    stratum: Array
    #: In the stratum's own bins, as (mark, row).
    bins: Array
    weight: Array

    def keys(self, sizes: Sequence[int]) -> Array:
        """Return one number per row for its stratum and bins, given the marks' numbers of bins."""
        key = self.stratum.astype(np.int64)
        for bins, size in zip(self.bins, sizes, strict=True):
            key = key * size + bins
        return key

    @classmethod
    def from_keys(cls, keys: Array, sizes: Sequence[int], weight: Array) -> "Rows":
        """Invert `keys`."""
        stratum, joint = np.divmod(keys, math.prod(sizes))
        return cls(stratum, np.array(np.unravel_index(joint, sizes)), weight)

    def look_up(self, tables: Sequence[Sequence[Array]]) -> Array:
        """Return a density in each row: the sum over components of the product over marks.

        ``tables`` holds for each mark, and each stratum, an array as (component, bin).
        """
        product = np.ones((1, 1))
        for bins, of_mark in zip(self.bins, tables, strict=True):
            table = stack_padded(of_mark).transpose(1, 0, 2)
            place = self.stratum * table.shape[2] + bins
            product = product * table.reshape(len(table), -1).take(place, axis=1)
        return product.sum(axis=0)


def bin_counts(strata: Sequence[Stratum]) -> list[int]:
    """Return the most bins that each mark has in any stratum."""
    return np.max([[mark.inside for mark in each.marks] for each in strata], axis=0).tolist()


def row_per_entry(on: Counts, strata: Sequence[Stratum]) -> Rows:
    """Return one row for each On entry, in the order of the entries."""
    stratum = np.empty(on.bins.shape[1], dtype=np.intp)
    for index, each in enumerate(strata):
        stratum[each.on] = index
    bins = np.empty(on.bins.shape, dtype=np.intp)
    for index, fine in enumerate(on.bins):
        bin_of = np.array([each.marks[index].bin_of for each in strata])
        bin_of.take(stratum * bin_of.shape[1] + fine, out=bins[index])
    return Rows(stratum, bins, np.ones(stratum.size) if on.events is None else on.events)


def joined_alike(rows: Rows, strata: Sequence[Stratum]) -> tuple[Rows, Array]:
    """Return the rows with those in the same bins joined, and the place of each old one."""
    sizes = bin_counts(strata)
    keys, place = distinct(rows.keys(sizes))
    return Rows.from_keys(keys, sizes, np.bincount(place, rows.weight, keys.size)), place


def background_of(rows: Rows, strata: Sequence[Stratum]) -> Array:
    """Return the nominal background's probability in each row."""
    tables = [[each.marks[m].background[:, 0] for each in strata] for m in range(len(rows.bins))]
    tables[0] = [
        each.shares[:, None] * table for each, table in zip(strata, tables[0], strict=True)
    ]
    return rows.look_up(tables)


def signal_of(rows: Rows, strata: Sequence[Stratum], summed: int, strengths: Array) -> Array:
    """Return the nominal signal's events in each row, given the `mixing.summed_mark`."""
    tables = [[each.marks[m].signal[:, :, 0] for each in strata] for m in range(len(rows.bins))]
    return rows.look_up(
        [
            [strengths @ table if m == summed else table[:, 0] for table in of_mark]
            for m, of_mark in enumerate(tables)
        ]
    )


def every_bin(strata: Sequence[Stratum]) -> Rows:
    """Return a row for each combination of bins, weighted by the background's probability."""
    sizes = bin_counts(strata)
    keys = np.arange(len(strata) * math.prod(sizes))
    rows = Rows.from_keys(keys, sizes, keys)
    weight = background_of(rows, strata)
    return Rows(*(array[..., weight > 0] for array in rows._replace(weight=weight)))


def with_wider_bins(
    strata: Sequence[Stratum], most: Sequence[int]
) -> tuple[list[Stratum], list[Array]]:
    """Merge neighbouring bins until each mark has at most so many.

    Also return for each mark the new bin of each old one, as (stratum, old bin).
    """
    new_bins = [_wider_bins([s.marks[m] for s in strata], limit) for m, limit in enumerate(most)]
    wider = [
        stratum._replace(marks=list(map(_merged, stratum.marks, own)))
        for stratum, *own in zip(strata, *new_bins, strict=True)
    ]
    return wider, new_bins


def _wider_bins(marks: Sequence[BinnedMark], most: int) -> Array:
    """Keep the bins narrow where the signal lies, or the background, or their ratio changes."""
    inside = np.array([[mark.inside] for mark in marks])
    own = np.arange(inside.max())
    if most == 1:
        return np.zeros((len(marks), own.size), dtype=np.intp)
    # All as (stratum, bin).
    signal = stack_padded([m.signal[:, :, 0, : m.inside].sum(axis=(0, 1)) for m in marks])
    background = stack_padded([m.background[0, 0, : m.inside] for m in marks])
    signal /= signal.sum(axis=1, keepdims=True) + 1e-300
    log_ratio = np.log1p(signal / (background + 1e-300))
    change = np.abs(np.diff(log_ratio, prepend=log_ratio[:, :1])) * (own < inside)
    change /= change.sum(axis=1, keepdims=True) + 1e-300
    importance = np.cumsum(signal + background + 2 * change, axis=1)
    level = np.ceil(importance / importance[:, -1:] * most).clip(1)
    return np.where(inside <= most, own, np.cumsum(np.diff(level, prepend=level[:, :1]) > 0, 1))


def _merged(mark: BinnedMark, new_bin: Array) -> BinnedMark:
    inside = new_bin.searchsorted(np.arange(new_bin[mark.inside - 1] + 1))
    starts = np.concatenate([inside, np.arange(mark.inside, mark.signal.shape[-1])])
    signal, background = (np.add.reduceat(x, starts, -1) for x in (mark.signal, mark.background))
    return BinnedMark(new_bin[mark.bin_of], signal, background, inside.size, mark.quantiles)


def compressed(rows: Rows, sizes: Sequence[int], ratio: Array, scale: Array) -> tuple[Rows, Array]:
    """Replace rows in the same bins, and with a like ratio, by two that keep its moments 0 to 3.

    Parameters
    ----------
    rows : `Rows`
        With at most ``sizes`` bins in each mark.
    sizes : sequence of int
        See ``rows``.
    ratio : `~numpy.ndarray`
        Each row's signal over its background probability.
    scale : `~numpy.ndarray`
        Per stratum, the factor on ``ratio`` that gives signal over background events for the
        largest signal that matters.

    Returns
    -------
    rows : `Rows`
    ratio : `~numpy.ndarray`
    """
    step = INTENSITY_STEP * min(AT_EVENTS / rows.weight.sum(), 1) ** (1 / 8)
    signal = ratio * scale[rows.stratum]
    level = (np.log1p(signal) / step).astype(np.intp)
    n_levels = level.max() + 1
    keys, place = distinct(rows.keys(sizes) * n_levels + level)

    floors = np.exp(step * np.arange(n_levels))
    floor = floors[level]
    x = (signal - (floor - 1)) / floor  # the intensity's rise above its level's floor
    sums, power = np.empty((4, keys.size)), rows.weight
    for moment in sums:
        moment[:] = np.bincount(place, power)
        power = power * x
    filled = sums[0] > 0
    x, weight = two_point_rule(sums[:, filled])
    keys, level = np.divmod(np.repeat(keys[filled], 2)[weight.ravel() > 0], n_levels)
    result = Rows.from_keys(keys, sizes, weight[weight > 0])
    signal = np.maximum(x[weight > 0], 0) * floors[level] + (floors[level] - 1)
    return result, signal / scale[result.stratum]
