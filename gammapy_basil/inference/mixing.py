"""A group's signal: the sum over its cells, in as few components as keep the marks independent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..utils.arrays import split_by
from ..utils.types import Array
from .measurement import Measurement, Shapes


def combinations(indices: list[Array]) -> Array:
    """Return a number for each combination of indices, which keeps their order."""
    result = np.zeros((), dtype=np.int64)
    for index in indices:
        result = result * (index.max() + 1) + index
    return result


class GroupSignal(NamedTuple):
    """A group's signal, as a sum of components within which the marks are independent."""

    #: The expected events, as (component, source).
    events: Array
    #: For each mark, as `strata.BinnedMark.signal` but on the fine bins.
    tables: list[Array]
    #: Each component's slot, if the energy is scored.
    slot: Array


def summed_mark(measurement: Measurement) -> int:
    """Return the mark with the most signal shapes: as a rule the position, with each cell's PSF."""
    if any(mark.signal.slices is not None for mark in measurement.marks):
        assert measurement.position is not None
        return measurement.position
    return int(np.argmax([len(mark.signal.tables) for mark in measurement.marks]))


def mix(measurement: Measurement, group_of: Array) -> Iterator[GroupSignal]:
    """Yield each group's signal. Cells that differ only in the `summed_mark` are one component."""
    shapes, summed = [mark.signal for mark in measurement.marks], summed_mark(measurement)
    cell, source = np.nonzero(measurement.signal)
    index = [
        np.broadcast_to(each.of_cell, measurement.signal.shape)[cell, source] for each in shapes
    ]
    slot = measurement.slot[cell]
    apart = [group_of[cell], *index[:summed], *index[summed + 1 :]]
    if measurement.energies is not None:
        apart.append((slot - slot.min()) * measurement.energies.is_scored[cell])
    key = combinations(apart)
    _, example, component = np.unique(key, return_index=True, return_inverse=True)

    library, n_sources = shapes[summed].tables, measurement.reference.size
    amounts = sparse.csr_array(
        (measurement.signal[cell, source], (component * n_sources + source, index[summed])),
        shape=(example.size * n_sources, len(library)),
    )

    def summed_over_cells(tables: Array) -> Array:
        flat = amounts @ tables.reshape(len(tables), -1)
        return flat.reshape(-1, n_sources, *tables.shape[1:])

    sums, slices = summed_over_cells(library), shapes[summed].slices
    in_slices = None if slices is None else summed_over_cells(slices)
    for here in split_by(group_of[cell[example]]):
        own = [each[example[here]] for each in index]
        tables = [
            sums[here] if mark == summed else each.tables[own[mark], None]
            for mark, each in enumerate(shapes)
        ]
        slots = slot[example[here]]
        if in_slices is not None:
            tables, component = _sliced(tables, shapes, own, summed, in_slices[here])
            slots = slots[component]
        yield GroupSignal(tables[summed][:, :, 0].sum(axis=-1), tables, slots)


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
