"""Rows: the events of a group that are scored alike, and how to make do with few of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..stats.compression import two_point_rule
from ..utils.arrays import distinct
from ..utils.types import Array
from .densities import Binned, normalised
from .groups import Groups
from .measurement import Counts

#: Rows whose intensities differ by less than this in log, at a generous signal, are compressed
#: together. Their error grows as its fourth power and as √N, so it shrinks above this many events.
INTENSITY_STEP, AT_EVENTS = 0.5, 1e5


class Rows(NamedTuple):
    """Each array's last axis is the row."""

    group: Array
    #: In the group's own bins, as (mark, row).
    bins: Array
    weight: Array

    @classmethod
    def of_entries(
        cls, groups: Groups, marks: Sequence[Binned], counts: Counts, factors: Array | None = None
    ) -> "Rows":
        """Return one row for each entry of some counts.

        Parameters
        ----------
        groups, marks : `Groups` and sequence of `Binned`
            The cells, and their bins.
        counts : `Counts`
            The On or the Off events of those cells.
        factors : `~numpy.ndarray`, optional
            Per cell, what an event weighs.
        """
        weight = counts.of_entries(np.ones(counts.sizes.size) if factors is None else factors)
        weight = weight if counts.events is None else weight * counts.events
        rows = cls(counts.of_entries(groups.of_cell), counts.bins, weight)
        return rows.rebinned([mark.bin_of for mark in marks])

    @classmethod
    def of_all_bins(cls, marks: Sequence[Binned]) -> "Rows":
        """Return a row for each combination of bins of ``marks``, weighted by the background."""
        sizes = bin_counts(marks)
        keys = np.arange(len(marks[0].bin_of) * math.prod(sizes))
        rows = cls.from_keys(keys, sizes, keys)
        weight = rows.background(marks)
        return cls(*(array[..., weight > 0] for array in rows._replace(weight=weight)))

    @classmethod
    def from_keys(cls, keys: Array, sizes: Sequence[int], weight: Array) -> "Rows":
        """Return the rows that have these ``keys`` for some ``sizes``, each with a ``weight``."""
        group, joint = np.divmod(keys, math.prod(sizes))
        return cls(group, np.array(np.unravel_index(joint, sizes)), weight)

    def keys(self, sizes: Sequence[int]) -> Array:
        """Return a number per row for its group and bins. A mark of ``sizes`` 1 is ignored."""
        key = self.group
        for bins, size in zip(self.bins, sizes, strict=True):
            key = key * size + bins if size > 1 else key
        return key

    def joined(self, sizes: Sequence[int]) -> tuple["Rows", Array]:
        """Join the rows that have the same `keys` for ``sizes``, and say where each one went."""
        keys, place = distinct(self.keys(sizes))
        return self.from_keys(keys, sizes, np.bincount(place, self.weight, keys.size)), place

    def rebinned(self, new_bins: Sequence[Array]) -> "Rows":
        """Return the rows in other bins, given each mark's ``new_bins`` as (group, old bin)."""
        bins = [
            self.bins[mark] if (new == np.arange(new.shape[1])).all() else self.values(mark, new)
            for mark, new in enumerate(new_bins)
        ]
        return self._replace(bins=np.array(bins))

    def values(self, mark: int, table: Array) -> Array:
        """Look up a ``mark``'s ``table`` as (..., group, bin), which gives (..., row)."""
        flat = table.reshape(*table.shape[:-2], -1)
        return flat.take(self.group * table.shape[-1] + self.bins[mark], axis=-1)

    def density(self, tables: Sequence[Array]) -> Array:
        """Return the sum over components of the product of the marks' ``tables``, for each row."""
        product = self.values(0, tables[0])
        for mark, table in enumerate(tables[1:], 1):
            product *= self.values(mark, table)
        return product[0] if len(product) == 1 else product.sum(axis=0)

    def background(self, marks: Sequence[Binned]) -> Array:
        """Return the nominal background's probability in each row, from its ``marks``."""
        return self.density([mark.background for mark in marks])


def bin_counts(marks: Sequence[Binned]) -> list[int]:
    """Return the most bins that each of some ``marks`` has in any group."""
    return [mark.node_of.shape[1] for mark in marks]


def wider_bins(mark: Binned, most: int) -> Array:
    """Return for each bin of a ``mark`` a new one, as (group, bin): about ``most`` in a group.

    They are narrow where the signal lies, or the background, or where their ratio changes. None
    spans two nodes of the background.
    """
    own = np.minimum(np.arange(mark.node_of.shape[1]), mark.bin_of[:, -1:])
    if most == 1:
        return mark.node_of
    signal, background = mark.signal_shape(), mark.background_shape()
    log_ratio = np.log1p(signal / (background + 1e-300))
    change = normalised(np.abs(np.diff(log_ratio, prepend=log_ratio[:, :1])) * (background > 0))
    importance = np.cumsum(signal + background + 2 * change, axis=1)
    level = np.ceil(importance / importance[:, -1:] * most).clip(1) + mark.node_of
    wider = np.cumsum(np.diff(level, prepend=level[:, :1]) > 0, axis=1)
    return np.where(own[:, -1:] < most, own, wider)


def compressed(
    rows: Rows, sizes: Sequence[int], ratio: Array, scale: Array, levers: Array | None
) -> tuple[Rows, Array, Array | None]:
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
        Per group, the factor on ``ratio`` that gives signal over background events for the largest
        signal that matters.
    levers : `~numpy.ndarray` or None
        Each row's position, of which the mean is kept.

    Returns
    -------
    rows, ratio, levers
        For the new rows.
    """
    step = INTENSITY_STEP * min(AT_EVENTS / rows.weight.sum(), 1) ** (1 / 8)
    signal = ratio * scale[rows.group]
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
    filled = np.flatnonzero(sums[0])
    x, weight = two_point_rule(sums[:, filled])
    came_from = np.repeat(filled, 2)[weight.ravel() > 0]
    if levers is not None:
        levers = np.bincount(place, rows.weight * levers)[came_from] / sums[0, came_from]
    keys, level = np.divmod(keys[came_from], n_levels)
    result = Rows.from_keys(keys, sizes, weight[weight > 0])
    signal = np.maximum(x[weight > 0], 0) * floors[level] + (floors[level] - 1)
    return result, signal / scale[result.group], levers
