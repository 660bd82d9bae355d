"""A mark in the bins that each group has chosen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..utils.arrays import normalised
from ..utils.types import Array

#: Beyond this ratio of the two densities, an event is as good as certain.
LARGEST_RATIO = 1e6


class Binned(NamedTuple):
    """One mark in all groups. A group with fewer bins or components is filled up with zeros."""

    #: The bin into which each of the mark's fine bins goes, as (group, fine bin).
    bin_of: Array
    #: The node of the background's grid that each bin belongs to, as (group, bin).
    node_of: Array
    #: The probabilities of the signal that the bins were chosen for, as (group, bin).
    signal: Array
    #: The background's, as (component or 1, group, bin). The product over the marks, summed over
    #: the components, is the joint probability: the first mark's holds the components' shares.
    background: Array

    @classmethod
    def fine(cls, signal: Array, background: Array) -> "Binned":
        """Return a ``signal`` and a ``background`` in the fine bins, which all have one node."""
        each_bin = np.tile(np.arange(signal.shape[1]), (len(signal), 1))
        return cls(each_bin, 0 * each_bin, signal, background)

    @property
    def size(self) -> int:
        """The most bins that any group has."""
        return self.node_of.shape[1]

    def background_shape(self) -> Array:
        """Return roughly the background's probabilities, as (group, bin)."""
        return normalised(self.background.sum(axis=0))

    def merged(self, new_bin: Array) -> "Binned":
        """Return the mark on wider bins, given each bin's ``new_bin`` as (group, bin)."""
        groups, signal = np.arange(len(new_bin))[:, None], summed(self.signal, new_bin)
        node_of = np.zeros(signal.shape, dtype=np.intp) + self.node_of[:, -1:]
        node_of[groups, new_bin] = self.node_of
        return Binned(
            new_bin[groups, self.bin_of], node_of, signal, summed(self.background, new_bin)
        )

    def widened(self, most: int) -> "Binned":
        """Return the mark with about ``most`` bins in each group, if it has more.

        Merging loses information where the ratio of signal to background changes, in proportion
        to the square of that change. The least is lost if the bins' density is the cube root of
        that loss. None spans two nodes of the background.
        """
        if self.size <= most:
            return self
        own, background = (
            np.minimum(np.arange(self.size), self.bin_of[:, -1:]),
            self.background_shape(),
        )
        ratio = np.clip(self.signal / (background + 1e-300), 1 / LARGEST_RATIO, LARGEST_RATIO)
        change = np.abs(np.gradient(np.log(ratio), axis=1))
        # A bright source's information follows its events, and a faint one's their ratios too.
        losses = self.signal * change**2, self.signal * ratio * change**2
        # The background's share serves a signal that is not quite this one.
        importance = np.cumsum(sum(normalised(np.cbrt(x)) for x in losses) + background / 2, axis=1)
        level = np.ceil(importance / importance[:, -1:] * most).clip(1) + self.node_of
        wider = np.cumsum(np.diff(level, prepend=level[:, :1]) > 0, axis=1)
        return self.merged(np.where(own[:, -1:] < most, own, wider))


class Components(NamedTuple):
    """The parts of the groups within which all cells have the same shapes, in order of group."""

    #: Each cell's component.
    of_cell: Array
    #: One cell of each component, and its group.
    example: Array
    group: Array

    @classmethod
    def of(cls, group: Array, shapes: Sequence[Array]) -> "Components":
        """Find them from each cell's ``group``, and its number in each of some ``shapes``."""
        key = group.astype(np.int64)
        for index in shapes:
            key = key * (index.max() + 1) + index
        _, example, of_cell = np.unique(key, return_index=True, return_inverse=True)
        return cls(of_cell, example, group[example])

    def by_group(self, table: Array) -> Array:
        """Turn a ``table`` as (component, bin) into (component of its group, group, bin)."""
        rank = np.arange(self.group.size) - self.group.searchsorted(self.group)
        result = np.zeros((rank.max() + 1, self.group[-1] + 1, table.shape[1]))
        result[rank, self.group] = table
        return result


def summed(table: Array, new_bin: Array | None) -> Array:
    """Sum a ``table`` as (..., group, bin) into each one's ``new_bin``, which never falls.

    None keeps the bins.
    """
    if new_bin is None or new_bin[:, -1].min() == table.shape[-1] - 1:
        return table
    n_groups, size = len(new_bin), new_bin.max() + 1
    place = (new_bin + size * np.arange(n_groups)[:, None]).ravel()
    starts = np.flatnonzero(np.diff(place, prepend=-1))
    result = np.zeros((*table.shape[:-2], n_groups * size))
    result[..., place[starts]] = np.add.reduceat(table.reshape(*table.shape[:-2], -1), starts, -1)
    return result.reshape(*table.shape[:-2], n_groups, size)
