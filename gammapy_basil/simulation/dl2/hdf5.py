"""The DL2 files of lstchain and of ctapipe."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from ...utils.columns import ALT_PNT, AZ_PNT, ENERGY, GAMMANESS
from ...utils.messages import listed
from ...utils.types import Array
from .file import (
    IS_VALID,
    LAT,
    LON,
    PARTICLE,
    REAL_DATA,
    TRUE_ENERGY,
    TRUE_LAT,
    TRUE_LON,
    Alias,
    SimulationFile,
    Thrown,
)

if TYPE_CHECKING:
    import h5py

DEG_PER_RAD = 180 / np.pi
#: A table that is not in the order of the others is gone through in so many rows at a time.
BLOCK = 2**18


def open_dl2(file: "h5py.File", algorithms: Sequence[str]) -> SimulationFile:
    """Return the events of an open file, or say what it is instead."""
    if LstchainFile.SOURCE_DEPENDENT in file:
        raise ValueError(
            "it is of a source-dependent analysis, whose gammaness holds the direction already and "
            "differs for each assumed position. Use the source-independent DL2 files."
        )
    if LstchainFile.EVENTS in file:
        if algorithms:
            raise ValueError("lstchain's files have no algorithms to choose from. Leave them out.")
        return LstchainFile(file)
    if CtapipeFile.RECONSTRUCTED in file:
        return CtapipeFile(file, algorithms)
    if "dl1" in file:
        raise ValueError(
            "it is a DL1 file, without reconstructed showers. Make the DL2 file with "
            "lstchain_dl1_to_dl2 or ctapipe-apply-models."
        )
    raise ValueError(
        "it is not a DL2 file of lstchain or ctapipe. Write its events to a FITS or ECSV table."
    )


def _columns(table: "h5py.Dataset") -> tuple[str, ...]:
    names = getattr(getattr(table, "dtype", None), "names", None)
    if not names:
        raise ValueError(f"{table.name} in it is not a table. Write it with the pipeline's tools.")
    return names


def _read(table: "h5py.Dataset", rows: slice = np.s_[:]) -> Array:
    """Return some rows as they are stored. h5py cannot convert the booleans of PyTables 3.12."""
    from h5py import h5s

    start, stop, _ = rows.indices(len(table))
    if table.dtype.hasobject or stop <= start:  # text of any length is not stored in its row
        return np.asarray(table[rows])
    result, space = np.empty(stop - start, table.dtype), table.id.get_space()
    space.select_hyperslab((start,), result.shape)
    table.id.read(h5s.create_simple(result.shape), space, result, table.id.get_type())
    return result


def _factor(table: "h5py.Dataset", column: str, unit: str, usual: str) -> float:
    """Return what turns a column into a unit. ctapipe's writers note its own, by its position."""
    if column not in _columns(table):
        return 1.0
    keys = f"CTAFIELD_{_columns(table).index(column)}_UNIT", f"{column}_UNIT"
    own = next((table.attrs[key] for key in keys if key in table.attrs), usual)
    return u.Unit(own.decode() if isinstance(own, bytes) else own).to(unit)


def _thrown(table: "h5py.Dataset") -> list[Thrown]:
    """Read the table of a simulation's runs, which both pipelines take from sim_telarray."""
    runs = _read(table)

    def column(name: str, unit: str = "", usual: str = "") -> Array:
        if name not in _columns(table):
            raise ValueError(f"its {table.name} has no {name}, so it cannot be weighted.")
        return runs[name].astype(float) * _factor(table, name, unit, usual or unit)

    number = "num_showers" if "num_showers" in _columns(table) else "n_showers"  # the older name
    fields = [
        column(number) * column("shower_reuse"),
        column("spectral_index"),
        column("energy_range_min", "TeV"),
        column("energy_range_max", "TeV"),
        column("max_scatter_range", "m"),
        column("min_viewcone_radius", "deg"),
        column("max_viewcone_radius", "deg"),
        column("min_alt", "deg", "rad"),
        column("min_az", "deg", "rad"),
    ]
    return [Thrown(*row) for row in np.transpose(fields).tolist()]


class LstchainFile(SimulationFile):
    """One table, with energies in TeV and directions in rad."""

    EVENTS = "/dl2/event/telescope/parameters/LST_LSTCam"
    SOURCE_DEPENDENT = "/dl2/event/telescope/parameters_src_dependent/LST_LSTCam"
    RUNS = "/simulation/run_config"

    def __init__(self, file: "h5py.File") -> None:
        self._table = file[self.EVENTS]
        self.n_events, self.columns = len(self._table), _columns(self._table)
        if "mc_energy" not in self.columns and self.RUNS not in file:
            raise ValueError(REAL_DATA)
        if self.RUNS not in file:
            raise ValueError(
                f"it has no {self.RUNS}, which says how the gammas were thrown. Is it real data? "
                "If it is merged, merge it again with lstchain_merge_hdf5_files."
            )
        self.thrown = _thrown(file[self.RUNS])
        self.aliases = {
            ENERGY: Alias("reco_energy"),
            TRUE_ENERGY: Alias("mc_energy"),
            GAMMANESS: Alias("gammaness"),
            "GH_SCORE": Alias("gammaness"),  # as lstchain's own cuts call it
            PARTICLE: Alias("mc_type"),
            LON: Alias("reco_az", DEG_PER_RAD),
            LAT: Alias("reco_alt", DEG_PER_RAD),
            TRUE_LON: Alias("mc_az", DEG_PER_RAD),
            TRUE_LAT: Alias("mc_alt", DEG_PER_RAD),
            AZ_PNT: Alias("mc_az_tel", DEG_PER_RAD),
            ALT_PNT: Alias("mc_alt_tel", DEG_PER_RAD),
        }

    def load(self, columns: list[str], rows: slice) -> dict[str, Array]:
        """See `SimulationFile`."""
        chunk = _read(self._table, rows)
        return {column: chunk[column] for column in columns}


class CtapipeFile(SimulationFile):
    """A table for the truth and for each algorithm, which the run's and the event's number join."""

    RECONSTRUCTED = "/dl2/event/subarray"
    SHOWERS = "/simulation/event/subarray/shower"
    RUNS = "/configuration/simulation/run"
    BLOCKS = "/configuration/observation/observation_block"

    def __init__(self, file: "h5py.File", algorithms: Sequence[str]) -> None:
        if self.SHOWERS not in file or self.RUNS not in file:
            raise ValueError(REAL_DATA)
        chosen = _choose(file[self.RECONSTRUCTED], algorithms)
        showers, geometry, energy = file[self.SHOWERS], chosen["direction"], chosen["energy"]
        self._showers, self._others = showers, [_Joined(table) for table in chosen.values()]
        self.n_events, self.thrown = len(showers), _thrown(file[self.RUNS])

        def alias(table: "h5py.Dataset", field: str, unit: str = "") -> Alias:
            prefix = "true" if table is showers else table.name.rpartition("/")[2]
            ending = [name for name in _columns(table) if name.endswith(f"_{field}")]
            # The columns' prefix is the algorithm's name, unless the user has set another.
            own = f"{prefix}_{field}" if f"{prefix}_{field}" in ending or not ending else ending[0]
            return Alias(own, _factor(table, own, unit, unit))

        self.aliases = {
            ENERGY: alias(energy, "energy", "TeV"),
            TRUE_ENERGY: alias(showers, "energy", "TeV"),
            PARTICLE: alias(showers, "shower_primary_id"),
            LON: alias(geometry, "az", "deg"),
            LAT: alias(geometry, "alt", "deg"),
            TRUE_LON: alias(showers, "az", "deg"),
            TRUE_LAT: alias(showers, "alt", "deg"),
            **{name: Alias(name) for name in (IS_VALID, ALT_PNT, AZ_PNT)},
        }
        if "classifier" in chosen:
            self.aliases[GAMMANESS] = alias(chosen["classifier"], "prediction")
        own = [name for table in (showers, *chosen.values()) for name in _columns(table)]
        self.columns = dict.fromkeys([*own, IS_VALID])
        self._pointings: dict[int, Array] = {}
        if self.BLOCKS in file:
            blocks = file[self.BLOCKS]
            names = "subarray_pointing_lat", "subarray_pointing_lon"
            angles = np.transpose([blocks[n] * _factor(blocks, n, "deg", "deg") for n in names])
            if np.isfinite(angles).all():
                self._pointings = dict(zip(blocks["obs_id"].tolist(), angles, strict=True))
                self.columns |= dict.fromkeys([ALT_PNT, AZ_PNT])

    def load(self, columns: list[str], rows: slice) -> dict[str, Array]:
        """See `SimulationFile`. An event that an algorithm has not written is not valid."""
        showers = _read(self._showers, rows)
        result = {IS_VALID: np.ones(showers.size, dtype=bool)}
        for other in self._others:
            chunk, is_found = other.rows_of(showers, rows)
            result[IS_VALID] &= is_found
            for name in chunk.dtype.names or ():
                if name.endswith("_is_valid"):
                    result[IS_VALID] &= chunk[name] > 0
                # A list of telescopes counts as their number.
                is_list = name.endswith("_telescopes") and chunk[name].ndim == 2
                result[name] = (chunk[name] > 0).sum(axis=1) if is_list else chunk[name]
        result |= {name: showers[name] for name in showers.dtype.names or ()}
        if self._pointings:
            runs, run_of = np.unique(showers["obs_id"], return_inverse=True)
            angles = np.array([self._pointings.get(run, [np.nan] * 2) for run in runs.tolist()])
            result[ALT_PNT], result[AZ_PNT] = angles[run_of].T
        return {column: result[column] for column in columns}


def _choose(group: "h5py.Group", algorithms: Sequence[str]) -> dict[str, "h5py.Dataset"]:
    """Return the table of the one direction, energy and, if there is any, classifier."""
    folders = {
        "direction": ["geometry"],
        "energy": ["energy"],
        "classifier": ["classification", "particle_type"],
    }
    offered = {
        kind: {name: table for folder in names for name, table in group.get(folder, {}).items()}
        for kind, names in folders.items()
    }
    every = [name for tables in offered.values() for name in tables]
    if unknown := [name for name in algorithms if name not in every]:
        raise ValueError(f"it has no algorithm {listed(unknown)}. Choose from {listed(every)}.")
    chosen = {}
    for kind, tables in offered.items():
        names = [name for name in tables if name in algorithms] or list(tables)
        if len(names) > 1:
            raise ValueError(
                f"it has several {kind} algorithms: {listed(names)}. Name the one that the data "
                "were analysed with, in algorithms (--algorithm on the command line)."
            )
        if names:
            chosen[kind] = tables[names[0]]
        elif kind != "classifier":
            raise ValueError(f"it has no reconstructed {kind}. Add it with ctapipe-apply-models.")
    return chosen


def _keys(events: Array) -> Array:
    """Return one number for each event's run and its own number."""
    return (events["obs_id"].astype(np.uint64) << np.uint64(34)) + events["event_id"].astype("u8")


class _Joined:
    """An algorithm's table, whose rows are as a rule those of the showers."""

    def __init__(self, table: "h5py.Dataset") -> None:
        self._table = table
        #: If they are not: its keys in rising order, and their rows.
        self._index: tuple[Array, Array] | None = None

    def rows_of(self, showers: Array, rows: slice) -> tuple[Array, Array]:
        """Return the entries of the showers that stand in some rows, and which of them exist."""
        wanted = _keys(showers)
        if self._index is None:
            chunk = _read(self._table, rows)
            if np.array_equal(_keys(chunk), wanted):
                return chunk, np.ones(wanted.size, dtype=bool)
            self._index = self._sorted_keys()
        keys, places = self._index
        at = keys.searchsorted(wanted).clip(max=keys.size - 1)
        is_found, place = keys[at] == wanted, places[at]
        chunk = np.zeros(wanted.size, self._table.dtype)
        for block in np.unique(place[is_found] // BLOCK).tolist():
            here = is_found & (place // BLOCK == block)
            in_block = _read(self._table, np.s_[block * BLOCK : (block + 1) * BLOCK])
            chunk[here] = in_block[place[here] % BLOCK]
        return chunk, is_found

    def _sorted_keys(self) -> tuple[Array, Array]:
        starts = range(0, len(self._table), BLOCK)
        if not starts:
            raise ValueError(f"its {self._table.name} is empty. Reconstruct the events again.")
        keys = np.concatenate([_keys(_read(self._table, np.s_[x : x + BLOCK])) for x in starts])
        order = np.argsort(keys).astype(np.uint32)
        keys = keys[order]
        if (keys[1:] == keys[:-1]).any():
            raise ValueError(
                f"events in its {self._table.name} share their obs_id and event_id, so their truth "
                "cannot be found. Give the files that it was merged from."
            )
        return keys, order
