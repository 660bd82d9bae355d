"""Simulated gammas in a plain FITS, ECSV or CSV table."""

from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table

from ...utils.columns import ALT_PNT, AZ_PNT, ENERGY, GAMMANESS, THETA2, WEIGHT
from ...utils.spreadsheet import FAULT, read_text_table
from ...utils.types import Array
from .file import (
    LAT,
    LON,
    PARTICLE,
    REAL_DATA,
    TRUE_ENERGY,
    TRUE_LAT,
    TRUE_LON,
    Alias,
    SimulationFile,
)

#: Each quantity's unit, and its names in our own tables, in GADF and Gammapy, and in pyirf.
NAMES = {
    ENERGY: ("TeV", ENERGY, "RECO_ENERGY"),
    TRUE_ENERGY: ("TeV", TRUE_ENERGY, "MC_ENERGY", "ENERGY_TRUE"),
    GAMMANESS: ("", GAMMANESS, "GH_SCORE"),
    THETA2: ("deg2", THETA2),
    WEIGHT: ("", WEIGHT),
    PARTICLE: ("", "MC_TYPE", "TRUE_SHOWER_PRIMARY_ID"),
    ALT_PNT: ("deg", ALT_PNT, "POINTING_ALT"),
    AZ_PNT: ("deg", AZ_PNT, "POINTING_AZ"),
}
HORIZONTAL = {
    LON: ("deg", "AZ", "RECO_AZ"),
    LAT: ("deg", "ALT", "RECO_ALT"),
    TRUE_LON: ("deg", "MC_AZ", "TRUE_AZ"),
    TRUE_LAT: ("deg", "MC_ALT", "TRUE_ALT"),
}
EQUATORIAL = {
    LON: ("deg", "RA"),
    LAT: ("deg", "DEC"),
    TRUE_LON: ("deg", "RA_TRUE", "MC_RA"),
    TRUE_LAT: ("deg", "DEC_TRUE", "MC_DEC"),
}


class PlainFile(SimulationFile):
    """The first extension of a FITS file, or an ECSV or CSV file."""

    def __init__(self, path: Path) -> None:
        self._table = _read(path)
        self.n_events, self.columns, self.thrown = len(self._table), self._table.colnames, []
        self._by_upper = {name.upper(): name for name in self.columns}
        self.is_horizontal = not any(name in self._by_upper for name in EQUATORIAL[TRUE_LON][1:])
        self.is_horizontal |= any(name in self._by_upper for name in HORIZONTAL[TRUE_LON][1:])
        known = NAMES | (HORIZONTAL if self.is_horizontal else EQUATORIAL)
        self.aliases = {name: self._alias(*spelling) for name, spelling in known.items()}
        if not any(map(self.has, (TRUE_ENERGY, TRUE_LON, WEIGHT))):
            raise ValueError(
                f"{REAL_DATA} If it is simulated, give it {TRUE_ENERGY} or {WEIGHT} as a column."
            )

    def _alias(self, unit: str, *names: str) -> Alias:
        column = next((self._by_upper[name] for name in names if name in self._by_upper), None)
        if column is None or not unit:
            return Alias(column or " or ".join(names))
        own = getattr(self._table[column], "unit", None)
        if own is None and unit == "deg":
            raise ValueError(
                f"its column {column} has no unit. Give it deg or rad, in a CSV as {column} [deg]."
            )
        try:
            return Alias(column, 1.0 if own is None else own.to(unit))
        except (u.UnitsError, ValueError):
            raise ValueError(f"its column {column} is in {own}. Give it in {unit}.") from None

    def load(self, columns: list[str], rows: slice) -> dict[str, Array]:
        """See `SimulationFile`. A masked number is NaN."""
        result = {}
        for name in columns:
            if fault := getattr(self._table[name], "meta", {}).get(FAULT):
                raise ValueError(f"its column {name} {fault}")
            column = self._table[name][rows]
            values = np.asarray(column)
            is_masked = hasattr(column, "mask") and values.dtype.kind in "fiub"
            result[name] = np.where(column.mask, np.nan, values) if is_masked else values
        return result


def _read(path: Path) -> Table:
    spellings = *NAMES.values(), *HORIZONTAL.values(), *EQUATORIAL.values()
    known = [name for _, *names in spellings for name in names]
    if (table := read_text_table(path, known)) is not None:
        return table
    try:
        return Table.read(path, format="fits", hdu=1, memmap=True)
    except (OSError, ValueError, TypeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise ValueError(
            f"it is damaged, or not an HDF5, FITS, ECSV or CSV file ({reason}). Write it as one of "
            "those, with that suffix."
        ) from error
