"""A run's On or Off events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, Table, vstack
from gammapy.data import EventList

from ..utils.columns import ENERGY, UNITS
from ..utils.times import to_seconds, to_time
from ..utils.types import Array


class Events:
    """Event columns, with each event's energy cell and its time in seconds.

    A ``Table`` costs milliseconds, so one is built only when the user asks for the events. From
    then on it holds the columns, and one that the user adds is seen.
    """

    def __init__(
        self, columns: Mapping[str, Any], cell: Array, time: Array, meta: dict | None = None
    ) -> None:
        self._columns = dict(columns)
        self._table: Table | None = None
        self._cell, self._time, self.meta = cell, time, meta or {}
        self._energy_seen = np.empty(0)

    @classmethod
    def empty(cls) -> "Events":
        """Return no events."""
        return cls(dict.fromkeys(UNITS, np.empty(0)), np.empty(0, dtype=int), np.empty(0))

    def __len__(self) -> int:
        return self._cell.size

    def _follow_table(self) -> None:
        """Follow a sort of the user's table, and refuse other changes to its rows."""
        if self._table is None:
            return
        energy = np.asarray(self._table[ENERGY])
        if np.array_equal(energy, self._energy_seen):
            return
        if not np.array_equal(np.sort(energy), np.sort(self._energy_seen)):
            raise ValueError(
                "Rows were added to or removed from a dataset's events, or their energies changed, "
                "so they no longer match its counts. Change the observation's events instead, and "
                "reduce it again."
            )
        self._cell = self._cell[np.argsort(self._energy_seen)][np.argsort(np.argsort(energy))]
        self._time, self._energy_seen = to_seconds(self._table["TIME"]), energy.copy()

    @property
    def cell(self) -> Array:
        """Each event's energy cell."""
        self._follow_table()
        return self._cell

    @property
    def time(self) -> Array:
        """Each event's time in seconds."""
        self._follow_table()
        return self._time

    @property
    def columns(self) -> Mapping[str, Any]:
        """The columns by name."""
        self._follow_table()
        return self._columns if self._table is None else self._table.columns

    @property
    def table(self) -> Table:
        """The events as a table."""
        if self._table is None:
            columns = {
                name: Column(value, unit=UNITS.get(name)) if type(value) is np.ndarray else value
                for name, value in self._columns.items()
            }
            if "TIME" not in columns:
                columns["TIME"] = to_time(self.time)
            self._table, self._columns = Table(columns, meta=self.meta, copy=False), {}
            self._energy_seen = np.array(self._table[ENERGY])
        return self._table

    def select(self, keep: Array, first_cell: int = 0) -> "Events":
        """Return some of the events, with cells counted from ``first_cell``."""
        columns = {name: column[keep] for name, column in self.columns.items()}
        return Events(columns, self.cell[keep] - first_cell, self.time[keep], self.meta)


def to_event_list(parts: Sequence[Events]) -> EventList:
    """Join runs' events. A single run's table is shared, and not copied."""
    tables = [part.table for part in parts if len(part)] or [(parts or [Events.empty()])[0].table]
    return EventList(tables[0] if len(tables) == 1 else vstack(tables, metadata_conflicts="silent"))
