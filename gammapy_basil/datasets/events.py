"""A run's On or Off events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, Table, vstack
from gammapy.data import EventList

from ..utils.columns import UNITS
from ..utils.times import to_time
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
        self.cell, self.time, self.meta = cell, time, meta or {}

    @classmethod
    def empty(cls) -> "Events":
        """Return no events."""
        return cls(dict.fromkeys(UNITS, np.empty(0)), np.empty(0, dtype=int), np.empty(0))

    def __len__(self) -> int:
        return self.cell.size

    @property
    def columns(self) -> Mapping[str, Any]:
        """The columns by name."""
        if self._table is None:
            return self._columns
        if len(self._table) != len(self):
            raise ValueError(
                "Rows were added to or removed from a dataset's events, which no longer match its "
                "counts. Select the observation's events first, and reduce it again."
            )
        return self._table.columns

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
        return self._table

    def select(self, keep: Array, first_cell: int = 0) -> "Events":
        """Return some of the events, with cells counted from ``first_cell``."""
        columns = {name: column[keep] for name, column in self.columns.items()}
        return Events(columns, self.cell[keep] - first_cell, self.time[keep], self.meta)


def to_event_list(parts: Sequence[Events]) -> EventList:
    """Join runs' events. A single run's table is shared, and not copied."""
    tables = [part.table for part in parts if len(part)] or [(parts or [Events.empty()])[0].table]
    return EventList(tables[0] if len(tables) == 1 else vstack(tables, metadata_conflicts="silent"))
