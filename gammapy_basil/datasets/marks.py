"""Joining several runs' distributions of one mark, on common bins."""

from collections.abc import Sequence

import numpy as np

from ..inference.images import Image, Unscored
from ..inference.measurement import LOG_ENERGY, Mark, Shapes, Slope
from ..likelihoods.psf_table import RAD
from ..utils.types import Array

#: Unlike templates are put on all their edges together, or on this many if those are more.
MAX_EDGES = 4096


def joined_mark(name: str, marks: Sequence[Mark | None], sizes: Sequence[int]) -> Mark:
    """Return one mark for the cells of all runs.

    Parameters
    ----------
    name : str
        The mark's name.
    marks : sequence of `Mark` or None
        Each run's own, or None if it does not score this one.
    sizes : sequence of int
        Each run's number of cells.
    """
    scored = [mark for mark in marks if mark is not None]
    distinct = {id(mark.edges): mark.edges for mark in scored}
    edges = np.unique(np.concatenate([*distinct.values()] or [np.array([0.0, 1.0])]))
    if edges.size > MAX_EDGES:
        edges = edges[np.linspace(0, edges.size - 1, MAX_EDGES).round().astype(int)]
    variants = {mark.signal.tables.shape[1] for mark in scored} | {1}
    if len(variants) > 2:
        raise ValueError(
            f"The runs' {name} templates have different numbers of alternatives. Give each the "
            "same number, in the same order."
        )

    images = list(dict.fromkeys(image for mark in scored for image in mark.signal.images))
    in_first_bin = no_signal = np.eye(1, edges.size - 1)[None]
    if images and len(scored) < len(marks):
        images, no_signal = [*images, Unscored(RAD.size)], np.eye(1, RAD.size)[None]
    signal, background = _Library(edges, max(variants), images), _Library(edges, 1, [])
    exact = np.array([np.inf])
    plausible = []
    for mark, size in zip(marks, sizes, strict=True):
        unscored = Shapes(in_first_bin, exact, np.zeros((size, 1), dtype=int))
        own = (
            mark.signal if mark else unscored._replace(tables=no_signal, images=tuple(images[-1:]))
        )
        signal.add(own, mark.edges if mark else edges)
        background.add(unscored if mark is None else mark.background, mark.edges if mark else edges)
        plausible.append(mark.slope.plausible if mark and mark.slope else np.zeros(size))

    slope = None
    if any(mark.slope for mark in scored):
        slope = Slope(np.concatenate(plausible), np.zeros((len(marks), edges.size - 1)))
    is_scored = np.repeat([mark is not None for mark in marks], sizes)
    error = max((mark.background_error for mark in scored), default=0.0)
    gradient = max((mark.gradient for mark in scored), default=0.0)
    shapes = signal.joined(), background.joined()
    return Mark(name, edges, *shapes, is_scored, slope, error, gradient)


def energy_mark(slot: Array, bounds: Array, is_scored: Array) -> Mark:
    """Return the energy as a mark, in which all events of a cell have one bin.

    Parameters
    ----------
    slot : `~numpy.ndarray`
        Each cell's `Measurement.slot`, which becomes a bin.
    bounds : `~numpy.ndarray`
        Each cell's energies in TeV, as (cell, 2).
    is_scored : `~numpy.ndarray`
        Which cells have the mark.
    """
    slots, own = np.unique(slot[is_scored], return_inverse=True)
    low, high = np.full(slots.size, np.inf), np.zeros(slots.size)
    np.minimum.at(low, own, bounds[is_scored, 0])
    np.maximum.at(high, own, bounds[is_scored, 1])
    # A masked range between two slots becomes an empty bin.
    has_gap = np.diff(slots) > 1
    edges = np.log10(np.sort(np.r_[low, high[np.r_[has_gap, True]]]))
    of_cell = np.zeros((slot.size, 1), dtype=int)
    of_cell[is_scored, 0] = own + np.r_[0, np.cumsum(has_gap)][own]
    shapes = Shapes(np.eye(edges.size - 1)[:, None], np.full(edges.size - 1, np.inf), of_cell)
    return Mark(LOG_ENERGY, edges, shapes, shapes, is_scored)


class _Library:
    """Collects runs' shapes. Those that are the very same arrays are kept once."""

    def __init__(self, edges: Array, variants: int, images: list[Image]) -> None:
        self._edges, self._variants, self._images = edges, variants, images
        self._first: dict[tuple[int, bytes], int] = {}
        self._tables: list[Array] = []
        self._slices: list[Array | None] = []
        self._sample_sizes: list[Array] = []
        self._samples: list[Array] = []
        self._indices: list[Array] = []
        self._size, self._is_widened = 0, False

    def add(self, shapes: Shapes, edges: Array) -> None:
        """Add the next run's shapes, which are on these edges."""
        key = (id(shapes.tables), shapes.sample_sizes.tobytes())
        if key not in self._first:
            tables = self._common(shapes.tables, shapes.images, edges)
            # A shape that is exact stays nominal in every variant.
            shape = (len(tables), self._variants, tables.shape[2])
            self._tables.append(np.broadcast_to(tables, shape))
            slices = shapes.slices
            self._slices.append(
                None if slices is None else self._common(slices, shapes.images, edges)
            )
            self._sample_sizes.append(shapes.sample_sizes)
            samples = shapes.samples
            self._samples.append(np.full(len(tables), -1) if samples is None else samples)
            self._first[key] = self._size
            self._size += len(tables)
        self._indices.append(shapes.of_cell + self._first[key])
        self._is_widened |= shapes.is_widened

    def _common(self, tables: Array, images: Sequence[Image], edges: Array) -> Array:
        """Return one run's tables on the common bins, or its kernels in their images' places."""
        if not images:
            return _rebinned(tables, edges, self._edges)
        is_same = np.array([[own is each for own in images] for each in self._images], dtype=float)
        kernels = is_same @ tables.reshape(*tables.shape[:-1], len(images), -1)
        return kernels.reshape(*tables.shape[:-1], -1)

    def joined(self) -> Shapes:
        """Return the shapes of all runs."""
        n_sources = max(index.shape[1] for index in self._indices)
        index = np.concatenate([np.broadcast_to(i, (len(i), n_sources)) for i in self._indices])
        tables, sample_sizes = np.concatenate(self._tables), np.concatenate(self._sample_sizes)
        slices, samples = self._joined_slices(), np.concatenate(self._samples)
        images = tuple(self._images)
        return Shapes(tables, sample_sizes, index, self._is_widened, slices, samples, images)

    def _joined_slices(self) -> Array | None:
        """Return all runs' slices, if any has them. Those of the others are all alike."""
        sliced = [slices for slices in self._slices if slices is not None]
        if not sliced:
            return None
        shape = sliced[0].shape[1], 1 if self._is_widened else self._variants, sliced[0].shape[3]
        return np.concatenate(
            [
                np.broadcast_to(
                    own if own is not None else tables[:, None, : shape[1]], (len(tables), *shape)
                )
                for tables, own in zip(self._tables, self._slices, strict=True)
            ]
        )


def _rebinned(tables: Array, old: Array, new: Array) -> Array:
    """Return probabilities as (..., bin) on other edges, which span the old ones."""
    if np.array_equal(old, new):
        return tables
    rows = tables.reshape(-1, tables.shape[-1])
    cdfs = [np.interp(new, old, np.r_[0, np.cumsum(row)]) for row in rows]
    return np.maximum(np.diff(cdfs), 0).reshape(*tables.shape[:-1], -1)
