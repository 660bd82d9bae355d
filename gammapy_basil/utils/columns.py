"""Reading a column of events, whatever its letter case, with its faults named."""

from collections.abc import Mapping
from functools import lru_cache
from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.table import Column, Table
from astropy.time import Time
from gammapy.data import EventList
from numpy.typing import ArrayLike

from .messages import listed
from .types import Array

ENERGY = "ENERGY"
#: The squared distance from the centre of an event's own region, in deg².
THETA2 = "THETA2"
#: θ² over the squared RAD_MAX at the event's energy. Only point-like data have it.
THETA2_FRACTION = "THETA2_FRACTION"
#: The position angle about that centre, in deg, with Off regions turned onto the On region.
REGION_PA = "REGION_PA"
GAMMANESS = "GAMMANESS"
#: What `read_simulation` gives each gamma: its weight, and the pointing that it was simulated for.
WEIGHT, ALT_PNT, AZ_PNT = "WEIGHT", "ALT_PNT", "AZ_PNT"
#: The key in a table's ``meta`` which says that those columns are there, and are to be used.
IS_SIMULATION = "BASILSIM"
#: The key of the header that marks the Off events of a whole field.
IS_FIELD = "BASILFLD"
UNITS = {ENERGY: "TeV", THETA2: "deg2", REGION_PA: "deg", "RA": "deg", "DEC": "deg"}

EventTable: TypeAlias = EventList | Table
Columns: TypeAlias = Mapping[str, Column | Time | ArrayLike]

_unit = lru_cache(u.Unit)


def columns_of(events: EventTable, what: str) -> Columns:
    """Return the columns of an ``EventList`` or a ``Table``."""
    table = getattr(events, "table", events)
    if not isinstance(table, Table):
        raise TypeError(f"{what} must be an EventList or a Table; got {type(events).__name__}.")
    return table.columns


def find_column(columns: Columns, name: str, what: str) -> Column:
    """Return a column by its name, in any letter case."""
    matches = [name] if name in columns else [key for key in columns if key.upper() == name.upper()]
    if not matches:
        raise ValueError(
            f"There is no column {name} in {what}. The columns are: {listed(columns, 100)}. "
            "Name one of these, or export the events with that column."
        )
    if len(matches) > 1:
        raise ValueError(f"In {what}, {listed(matches)} all match {name}. Keep one of them.")
    return columns[matches[0]]


def read_column(
    columns: Columns, name: str, what: str, unit: str = "", rows: Array | None = None
) -> Array:
    """Return a column, or some rows, as finite floats in ``unit``, if it has a unit."""
    column = find_column(columns, name, what)
    index = slice(None) if rows is None else rows
    if hasattr(column, "mask") and np.broadcast_to(column.mask, column.shape)[index].any():
        raise ValueError(f"Column {name} in {what} has masked values. Fill or cut those events.")
    values = np.asarray(column)
    if values.ndim != 1 or values.dtype.kind not in "fiub":
        raise ValueError(f"Column {name} in {what} must hold one number per event.")
    values = (values if rows is None else values.take(rows)).astype(float, copy=False)
    if not np.isfinite(values).all():
        raise ValueError(
            f"Column {name} in {what} is NaN or infinite for {(~np.isfinite(values)).sum()} "
            "events. Cut those events before the reduction."
        )
    unit, own = unit or UNITS.get(name.upper(), ""), getattr(column, "unit", None)
    if not unit or own is None or own in (_unit(unit), u.one):
        return values
    try:
        return values * own.to(unit)
    except u.UnitsError:
        raise ValueError(f"Column {name} in {what} is in {own}. Give it in {unit}.") from None
