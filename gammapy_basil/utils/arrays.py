"""Sorting and joining plain arrays, in linear time where NumPy's own way is not."""

from collections.abc import Sequence

import numpy as np

from .types import Array, Values

#: Labels are found by marking a table, if that is at most this many times as long as the keys.
DENSE = 16
#: The cells of the look-up table in `BinFinder`.
LOOKUP_SIZE = 2**14


def split_by(labels: Array, number: int | None = None) -> list[Array]:
    """Return the indices that carry each label from 0 to ``number``, by default to the largest."""
    number = labels.max() + 1 if number is None else number
    if number == 1:
        return [np.arange(labels.size)]
    order = np.argsort(labels.astype(np.min_scalar_type(number)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels, minlength=number))[:-1])


def distinct(keys: Array) -> tuple[Array, Array]:
    """Return the distinct values among whole numbers ≥ 0, in order, and each key's place there."""
    size = int(keys.max(initial=0)) + 1
    if size > DENSE * keys.size:
        return np.unique(keys, return_inverse=True)
    occurs = np.zeros(size, dtype=bool)
    occurs[keys] = True
    values, place = np.flatnonzero(occurs), np.empty(size, dtype=np.intp)
    place[values] = np.arange(values.size)
    return values, place[keys]


def count_pairs(
    row: Array, column: Array, shape: tuple[int, int], weight: Array | None = None
) -> Array:
    """Return how often each pair of indices occurs, or the sum of its weights, as a table."""
    return np.bincount(row * shape[1] + column, weight, shape[0] * shape[1]).reshape(shape)


def normalised(values: Array) -> Array:
    """Return ``values`` over their sum along the last axis, or 0 where that is 0."""
    return values / np.maximum(values.sum(axis=-1, keepdims=True), 1e-300)


def quantiles(probability: Array) -> Array:
    """Return the quantile at the middle of each bin of ``probability``, along the last axis."""
    return np.cumsum(probability, axis=-1) - probability / 2


def ramp(x: Values, low: Values, high: Values) -> Array:
    """Return 0 for an ``x`` up to ``low``, 1 from ``high``, and a smooth step between them."""
    u = np.clip(np.divide(x - low, high - low), 0, 1)
    return u * u * (3 - 2 * u)


def stack_padded(arrays: Sequence[Array]) -> Array:
    """Stack arrays along a new first axis, filled up with zeros to the largest shape."""
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays)
    result = np.zeros((len(arrays), *np.max(list(shapes), axis=0)))
    for row, array in zip(result, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return result


class BinFinder:
    """Finds the bins of many values, faster than a binary search does.

    Parameters
    ----------
    edges : `~numpy.ndarray`
        Rising. Values beyond the outer ones belong to the outer bins.
    """

    def __init__(self, edges: Array) -> None:
        self._edges = edges
        self._lookup: Array | None = None

    def _cell(self, x: Array) -> Array:
        low, high = self._edges[0], self._edges[-1]
        place = (x - low) * (LOOKUP_SIZE / (high - low))
        return np.clip(place, 0, LOOKUP_SIZE - 1, out=place).astype(np.intp)

    def __call__(self, x: Array) -> Array:
        """Return the bin of each value, as 16-bit integers."""
        inner = self._edges[1:-1]
        if x.size < LOOKUP_SIZE // 16:
            return inner.searchsorted(x, side="right").astype(np.int16)
        if self._lookup is None:
            # A cell of the table that holds an edge says -1, and its values are searched for.
            edges_in_cell = np.bincount(self._cell(inner), minlength=LOOKUP_SIZE)
            self._lookup = np.where(edges_in_cell, -1, np.cumsum(edges_in_cell)).astype(np.int16)
        bins = self._lookup[self._cell(x)]
        unsure = np.flatnonzero(bins < 0)
        bins[unsure] = inner.searchsorted(x[unsure], side="right")
        return bins
