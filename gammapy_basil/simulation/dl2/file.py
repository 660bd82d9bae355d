"""What every kind of file of simulated gammas offers."""

import importlib
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...utils.messages import listed
from ...utils.types import Array

#: Our names for the quantities that only a simulation has, in TeV and deg, beside those of
#: `utils.columns`. LON and LAT are of any one frame.
TRUE_ENERGY, LON, LAT, TRUE_LON, TRUE_LAT = "TRUE_ENERGY", "LON", "LAT", "TRUE_LON", "TRUE_LAT"
#: The primary particle as sim_telarray numbers it, and whether the event was reconstructed.
PARTICLE, IS_VALID = "PARTICLE", "IS_VALID"
GAMMA, PARTICLES = 0, {1: "electrons", 2: "muons", 101: "protons", 402: "helium"}

REAL_DATA = (
    "it holds no true energies or directions, so it seems to be real data. Give the DL2 file of "
    "simulated gammas that the responses were made from."
)


def optional(name: str) -> ModuleType:
    """Import a module of the extra that reads DL2 files."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"Reading DL2 files needs {name.split('.')[0]}. Install this package's extra: in its "
            'folder, pip install ".[dl2]"'
        ) from error


class Thrown(NamedTuple):
    """The showers of one run of a simulation, whether or not they were detected."""

    #: With each reuse counted.
    n_showers: float
    #: The exponent of their spectrum, such as -2, and its range in TeV.
    exponent: float
    energy_min: float
    energy_max: float
    #: In m.
    max_impact: float
    #: The cone that they came from, in deg: its inner and outer radius, and its axis.
    cone_min: float
    cone_max: float
    altitude: float
    azimuth: float


class Alias(NamedTuple):
    """Where a file has one of our quantities."""

    column: str
    #: Turns its values into our unit.
    factor: float = 1.0


class SimulationFile:
    """A table of events that is read in chunks.

    Attributes
    ----------
    n_events : int
    columns : collection of str
        The file's own names.
    aliases : dict
        An `Alias` for each of our quantities that it has.
    thrown : list of `Thrown`
        Empty if the file does not say.
    is_horizontal : bool
        Whether its directions are in the frame of the pointing.
    """

    n_events: int
    columns: Collection[str]
    aliases: dict[str, Alias]
    thrown: list[Thrown]
    is_horizontal = True

    def load(self, columns: list[str], rows: slice) -> dict[str, Array]:
        """Return some rows of columns, by the file's own names."""
        raise NotImplementedError

    def has(self, name: str) -> bool:
        """Return whether it has one of our quantities."""
        return name in self.aliases and self.aliases[name].column in self.columns

    def locate(self, name: str) -> Alias:
        """Find one of our quantities, or a column by its own name in any letter case."""
        if name in self.columns and name not in self.aliases:
            return Alias(name)
        if self.has(name.upper()):
            return self.aliases[name.upper()]
        for column in self.columns:
            if column.upper() == name.upper():
                return Alias(column)
        own = self.aliases[name].column if name in self.aliases else name
        raise ValueError(
            f"it has no column {own}. Its columns are: {listed(self.columns, 100)}. Check the "
            "name, or write the file with that column."
        )

    def read(self, names: Iterable[str], rows: slice) -> dict[str, Array]:
        """Return some rows of what `locate` finds, as floats."""
        found = {name: self.locate(name) for name in names}
        loaded = self.load(list(dict.fromkeys(alias.column for alias in found.values())), rows)
        for column, values in loaded.items():
            if values.ndim != 1 or values.dtype.kind not in "fiub":
                raise ValueError(f"its column {column} must hold one number per event.")
        return {
            name: np.multiply(loaded[column], factor, dtype=float)
            for name, (column, factor) in found.items()
        }
