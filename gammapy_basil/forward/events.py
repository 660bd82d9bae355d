"""A run's On or Off events."""

import zlib
from collections.abc import Sequence
from typing import cast

import numpy as np
from astropy.stats import circmean
from astropy.table import Column, Table, vstack
from gammapy.data import EventList

from ..utils.columns import ENERGY, UNITS, Columns
from ..utils.times import to_seconds, to_time
from ..utils.types import Array


class Events:
    """Event columns, with each event's energy cell and its time in seconds.

    A ``Table`` costs milliseconds, so one is built only when the user asks for the events. From
    then on it holds the columns, and one that the user adds is seen.
    """

    def __init__(
        self, columns: Columns, cell: Array, time: Array, meta: dict | None = None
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
    def columns(self) -> Columns:
        """The columns by name."""
        self._follow_table()
        return self._columns if self._table is None else self._table.columns

    def to_table(self) -> Table:
        """Return the events as a table, whose values must not be changed."""
        columns = {
            name: Column(value, unit=UNITS.get(name), copy=False)
            if type(value) is np.ndarray
            else value
            for name, value in self.columns.items()
        }
        if "TIME" not in columns:
            columns["TIME"] = to_time(self.time)
        return Table(
            columns, meta=self.meta if self._table is None else self._table.meta, copy=False
        )

    def hand_out(self) -> Table:
        """Return the table that from now on holds the columns, and that the user may change."""
        if self._table is None:
            self._table, self._columns = self.to_table().copy(), {}
            self._energy_seen = np.array(self._table[ENERGY])
        return self._table

    def checksum(self) -> int:
        """Return a number that changes when the user changes the table."""
        result = 0
        for name, column in () if self._table is None else self._table.columns.items():
            if isinstance(column, np.ndarray) and column.dtype.kind in "fiub":
                result = zlib.crc32(name.encode(), result)
                result = zlib.crc32(np.ascontiguousarray(column).data, result)
        return result

    def select(self, keep: Array, first_cell: int = 0) -> "Events":
        """Return some of the events, with cells counted from ``first_cell``."""
        columns = {name: cast(Column, column)[keep] for name, column in self.columns.items()}
        return Events(columns, self.cell[keep] - first_cell, self.time[keep], self.meta)


def to_event_list(parts: Sequence[Events]) -> EventList:
    """Join runs' events. A single run's table is shared, and not copied."""
    parts = parts or [Events.empty()]
    if len(parts) == 1:
        return EventList(parts[0].hand_out())
    return EventList(joined_table([part.to_table() for part in parts]))


def joined_table(tables: Sequence[Table]) -> Table:
    """Join runs' tables of events, under a header that holds for them all.

    It has the keywords on which they agree, their durations and their mean pointing.
    """
    joined = vstack([t for t in tables if len(t)] or tables[:1], metadata_conflicts="silent")
    joined = joined.copy(copy_data=False)  # vstack hands a lone table back
    # The parts of one run each have its whole header.
    headers = {(str(t.meta.get("OBS_ID")), str(t.meta.get("TSTART"))): t.meta for t in tables}
    joined.meta = _joined_header(list(headers.values()))
    return joined


def _joined_header(headers: Sequence[dict]) -> dict:
    def each(key: str) -> list[float]:
        return [header[key] for header in headers] if all(key in h for h in headers) else []

    joined = {
        key: value
        for key, value in headers[0].items()
        if all(key in other and np.array_equal(value, other[key]) for other in headers[1:])
    }
    if len(headers) == 1:
        return joined
    joined |= {key: sum(each(key)) for key in ("LIVETIME", "ONTIME") if each(key)}
    if each("LIVETIME") and joined.get("ONTIME"):
        joined["DEADC"] = joined["LIVETIME"] / joined["ONTIME"]
    if {"MJDREFI", "MJDREFF"} <= joined.keys() and each("TSTART") and each("TSTOP"):
        joined |= {"TSTART": min(each("TSTART")), "TSTOP": max(each("TSTOP"))}
    if each("RA_PNT") and each("DEC_PNT"):  # without which an EventList cannot be printed
        ra = np.degrees(circmean(np.radians(each("RA_PNT")))) % 360
        joined |= {"RA_PNT": float(ra), "DEC_PNT": float(np.mean(each("DEC_PNT")))}
    return joined
