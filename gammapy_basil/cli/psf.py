"""The file of ``--psf``: a GADF PSF, or a table of θ68 against the energy."""

from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from gammapy.irf import PSF3D, EnergyDependentMultiGaussPSF, ParametricPSF, PSFKing

from ..likelihoods.king import king_psf
from ..utils.columns import find_column
from ..utils.files import read_fits
from ..utils.messages import listed
from ..utils.spreadsheet import FAULT, read_text_table
from .console import blame

#: Each class by a column of its GADF table: Gammapy does not always write HDUCLAS4.
PSF_CLASSES = {"RPSF": PSF3D, "GAMMA": PSFKing, "SIGMA_1": EnergyDependentMultiGaussPSF}


def read_psf(path: Path) -> PSF3D | ParametricPSF:
    """Return the one PSF in the file at a ``path``, of whichever kind it is."""
    with blame(f"--psf {path}"):
        if (table := read_text_table(path, ["energy", "theta68"])) is not None:
            return king_psf(_quantity(table, "energy", "TeV"), _quantity(table, "theta68", "deg"))
        found = [
            (PSF_CLASSES[column], index)
            for index, hdu in enumerate(read_fits(path))
            if isinstance(hdu, fits.BinTableHDU)
            for column in hdu.columns.names
            if column in PSF_CLASSES
        ]
        if len(found) != 1:
            raise ValueError(
                f"it holds {len(found)} PSF tables, and must hold one. Write it with the write "
                "method of a PSF3D, PSFKing or EnergyDependentMultiGaussPSF, or give a CSV table."
            )
        kind, index = found[0]
        return kind.read(path, hdu=index)


def _quantity(table: Table, name: str, unit: str) -> u.Quantity:
    """Return a column that must have a unit like ``unit``."""
    if name not in map(str.lower, table.colnames):
        raise ValueError(
            f"it has no column {name}, only {listed(table.colnames)}. Call it {name} [{unit}]."
        )
    column = find_column(Table(table).columns, name, "the table")
    if fault := column.meta.get(FAULT):
        raise ValueError(f"its column {name} {fault}")
    if np.any(getattr(column, "mask", False)):
        raise ValueError(f"its column {name} has an empty cell. Fill it, or delete the row.")
    if column.unit is None or not column.unit.is_equivalent(unit):
        fault = "has no unit" if column.unit is None else f"is in {column.unit}"
        raise ValueError(f"its column {name} {fault}. Write it in the header, as {name} [{unit}].")
    return np.asarray(column, dtype=float) * column.unit
