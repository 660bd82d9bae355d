"""The On or the Off events of many cells, in the fine bins of the marks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..utils.types import Array

#: For the map of the residuals alone, rings are cut into this many equal angles from the north.
N_SECTORS = 32


class Counts(NamedTuple):
    """On or Off counts by cell and by bin of the marks, as a list of entries in order of cell.

    An entry may be one event or any number in the same bins, and several may name the same bins.
    """

    #: The number of entries in each cell.
    sizes: Array
    #: As (mark, entry).
    bins: Array
    #: The events in each entry. None stands for one in each.
    events: Array | None = None
    #: In seconds, or NaN for an entry that is no event.
    time: Array | None = None
    #: For Off events from the whole camera, how each one's place differs from the On region's, as
    #: (3, entry): in the offset squared, in its fourth power, and along the way to the source.
    places: Array | None = None
    #: For On events whose positions are scored: which of `N_SECTORS` each one lies in, or -1.
    sectors: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence["Counts"]) -> "Counts":
        """Return the counts of all cells of some ``parts``."""

        def joined(field: str, default: Array) -> Array | None:
            """Join an optional field, with a default for each entry of the parts that lack it."""
            each = [getattr(part, field) for part in parts]
            if all(own is None for own in each):
                return None
            filled = (np.repeat(default, part.bins.shape[1], axis=-1) for part in parts)
            return np.hstack([y if x is None else x for x, y in zip(each, filled, strict=True)])

        return cls(
            np.concatenate([part.sizes for part in parts]),
            np.hstack([part.bins for part in parts]),
            joined("events", np.ones(1)),
            joined("time", np.full(1, np.nan)),
            # Reflected regions lie where the camera is like that in the On region.
            joined("places", np.zeros((3, 1))),
            joined("sectors", np.array([-1])),
        )

    def of_entries(self, per_cell: Array) -> Array:
        """Return each entry's value, from one ``per_cell``."""
        return np.repeat(per_cell, self.sizes)

    def per_cell(self) -> Array:
        """Return the number of events in each cell."""
        if self.events is None:
            return self.sizes.astype(float)
        cell = self.of_entries(np.arange(self.sizes.size))
        return np.bincount(cell, self.events, self.sizes.size).astype(float)

    def histogram(self, mark: int, size: int, weight: Array) -> Array:
        """Return the events in the ``size`` bins of a ``mark``, as (..., bin).

        ``weight`` is as (..., cell).
        """
        if (weight == weight[..., :1]).all():
            return np.bincount(self.bins[mark], self.events, size) * weight[..., :1].astype(float)
        if weight.ndim > 1:
            return np.array([self.histogram(mark, size, each) for each in weight])
        events = self.of_entries(weight) * (1.0 if self.events is None else self.events)
        return np.bincount(self.bins[mark], events, size).astype(float)

    def entries_of(self, cells: Array) -> Array:
        """Return the indices of the entries in some ``cells``, cell by cell."""
        sizes, stops = self.sizes[cells], np.cumsum(self.sizes)[cells]
        return np.arange(sizes.sum()) + np.repeat(stops - np.cumsum(sizes), sizes)

    def select(self, cells: Array) -> "Counts":
        """Return the counts of some ``cells``."""
        return self._taken(self.sizes[cells], self.entries_of(cells))

    def thinned(self, keep: Array) -> "Counts":
        """Return the entries for which ``keep`` is true."""
        kept_before = np.r_[0, np.cumsum(keep)][np.r_[0, np.cumsum(self.sizes)]]
        return self._taken(np.diff(kept_before), np.flatnonzero(keep))

    def times(self, factor: float) -> "Counts":
        """Return the counts with each entry's events times a ``factor``."""
        events = np.ones(self.bins.shape[1]) if self.events is None else self.events
        return self._replace(events=factor * events)

    def spread(self, shares: Array) -> "Counts":
        """Spread each cell's one entry over all bins of the position, by their ``shares``."""
        bins = np.repeat(self.bins, shares.size, axis=1)
        bins[0] = np.tile(np.arange(shares.size), self.bins.shape[1])
        events = np.outer(self.per_cell(), shares).ravel()
        return Counts(self.sizes * shares.size, bins, events)

    def _taken(self, sizes: Array, entries: Array) -> "Counts":
        optional = (None if x is None else x.take(entries, -1) for x in self[2:])
        return Counts(sizes, self.bins.take(entries, axis=1), *optional)
