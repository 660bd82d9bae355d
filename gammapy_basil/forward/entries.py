"""Events, or bins that could hold some, by their group and their bins in the marks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..utils.arrays import distinct
from ..utils.types import Array
from .bins import Binned
from .counts import Counts

if TYPE_CHECKING:
    from .groups import Groups


class Entries(NamedTuple):
    """Each array's last axis is the entry."""

    group: Array
    #: In the group's own bins, as (mark, entry).
    bins: Array
    weight: Array

    @classmethod
    def of_counts(
        cls, groups: Groups, marks: Sequence[Binned], counts: Counts, factors: Array | None = None
    ) -> Entries:
        """Return the entries of some counts in the groups' bins.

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
        fine = cls(counts.of_entries(groups.of_cell), counts.bins, weight)
        return fine._replace(bins=np.array([fine.values(i, x.bin_of) for i, x in enumerate(marks)]))

    @classmethod
    def of_all_bins(cls, marks: Sequence[Binned]) -> Entries:
        """Return an entry for each combination of bins of ``marks``, weighted by the background."""
        sizes = [mark.size for mark in marks]
        keys = np.arange(len(marks[0].bin_of) * math.prod(sizes))
        entries = cls.from_keys(keys, sizes, keys)
        weight = entries.background(marks)
        return cls(*(array[..., weight > 0] for array in entries._replace(weight=weight)))

    @classmethod
    def from_keys(cls, keys: Array, sizes: Sequence[int], weight: Array) -> Entries:
        """Return the entries with these ``keys`` for some ``sizes``, each with a ``weight``."""
        group, joint = np.divmod(keys, math.prod(sizes))
        return cls(group, np.array(np.unravel_index(joint, sizes)), weight)

    def keys(self, sizes: Sequence[int]) -> Array:
        """Return a number per entry for its group and bins. A mark of ``sizes`` 1 is ignored."""
        key = self.group
        for bins, size in zip(self.bins, sizes, strict=True):
            key = key * size + bins if size > 1 else key
        return key

    def joined(self, sizes: Sequence[int]) -> tuple[Entries, Array]:
        """Join the entries that have the same `keys` for ``sizes``, and say where each one went."""
        keys, place = distinct(self.keys(sizes))
        return self.from_keys(keys, sizes, np.bincount(place, self.weight, keys.size)), place

    def values(self, mark: int, table: Array) -> Array:
        """Look up a ``mark``'s ``table`` as (..., group, bin), which gives (..., entry)."""
        flat = table.reshape(*table.shape[:-2], -1)
        return flat.take(self.group * table.shape[-1] + self.bins[mark], axis=-1)

    def background(self, marks: Sequence[Binned]) -> Array:
        """Return the nominal background's probability for each entry, from its ``marks``."""
        product = np.ones(1)
        for index, mark in enumerate(marks):
            product = product * self.values(index, mark.background)
        return product.sum(axis=0)
