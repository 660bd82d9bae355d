"""Going through one file in chunks, and keeping the gammas that pass."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from astropy.coordinates import angular_separation

from ...utils.columns import ALT_PNT, AZ_PNT, ENERGY, THETA2, WEIGHT
from ...utils.messages import listed
from ...utils.types import Array
from .cuts import QualityCuts
from .file import (
    GAMMA,
    IS_VALID,
    LAT,
    LON,
    PARTICLE,
    PARTICLES,
    TRUE_ENERGY,
    TRUE_LAT,
    TRUE_LON,
    SimulationFile,
)

#: So many events are in memory with all their columns.
CHUNK = 100_000
#: The keys in the result's ``meta``: the events read, and those lost at each step in turn.
READ, INVALID, CUT, OFF_AXIS, NOT_FINITE = "N_READ", "N_INVAL", "N_CUT", "N_OFFSET", "N_NAN"


class Request(NamedTuple):
    """What to keep of each file."""

    columns: Sequence[str]
    cuts: QualityCuts
    #: The least and the largest true distance from the pointing, in deg.
    offsets: Array | None
    #: Whether the file's own weights serve, so that it needs no true energy.
    keeps_weights: bool


class Chunk(NamedTuple):
    """The gammas that are left of some rows."""

    columns: dict[str, Array]
    #: By the keys above.
    tally: Counter[str]
    #: The least and the largest of their offsets in deg, if there are any and they are known.
    offsets: list[float]


def select(file: SimulationFile, request: Request) -> Iterator[Chunk]:
    """Yield a file's selected gammas."""
    kept = [*request.columns, ENERGY, WEIGHT if request.keeps_weights else TRUE_ENERGY]
    has_pointing = file.has(ALT_PNT) and file.has(AZ_PNT)
    kept += [ALT_PNT, AZ_PNT] if has_pointing or request.offsets is not None else []
    measures_theta2 = not file.has(THETA2) or (file.has(TRUE_LON) and file.has(LON))
    needed = [TRUE_LON, TRUE_LAT, LON, LAT] if measures_theta2 else [THETA2]
    needed += [TRUE_LON, TRUE_LAT] if request.offsets is not None else []
    needed += [name for name in (PARTICLE, IS_VALID) if file.has(name)]
    knows_offset = has_pointing and TRUE_LON in needed and file.is_horizontal
    if measures_theta2 and not file.has(TRUE_LON) and not file.thrown:
        raise ValueError(f"it has neither {THETA2} nor true directions. Give it one of them.")
    for name in (*kept, *needed):
        file.locate(name)
    if request.offsets is not None and not knows_offset:
        raise ValueError("an offset needs its directions in altitude and azimuth. Leave it out.")

    names = [*kept, *needed, *request.cuts.names(list(file.columns))]
    for start in range(0, file.n_events, CHUNK):
        chunk = file.read(names, slice(start, min(start + CHUNK, file.n_events)))
        size = chunk[ENERGY].size
        _check_particles(chunk.get(PARTICLE))
        if measures_theta2:
            chunk[THETA2] = _from_truth(chunk, LON, LAT) ** 2
        offset = _from_truth(chunk, AZ_PNT, ALT_PNT) if knows_offset else np.zeros(size)
        low, high = (0, np.inf) if request.offsets is None else request.offsets
        is_finite = np.isfinite([chunk[name] for name in (*kept, THETA2)]).all(axis=0)
        steps = {
            INVALID: chunk.get(IS_VALID, np.ones(size)) > 0,
            CUT: request.cuts.passes(chunk, size),
            OFF_AXIS: ~((offset < low) | (offset > high)),
            NOT_FINITE: is_finite & (chunk[ENERGY] > 0),
        }
        keep, tally = np.ones(size, dtype=bool), Counter({READ: size})
        for key, passes in steps.items():
            tally[key] = int((keep & ~passes).sum())
            keep &= passes
        columns = {name: chunk[name][keep].astype(np.float32) for name in (*kept, THETA2)}
        reach = [offset[keep].min(), offset[keep].max()] if keep.any() and knows_offset else []
        yield Chunk(columns, tally, reach)


def _from_truth(chunk: dict[str, Array], longitude: str, latitude: str) -> Array:
    """Return the distance in deg between each event's true direction and another."""
    angles = (np.radians(chunk[name]) for name in (TRUE_LON, TRUE_LAT, longitude, latitude))
    with np.errstate(invalid="ignore"):  # what is not finite is counted later
        return np.degrees(angular_separation(*angles))


def _check_particles(particles: Array | None) -> None:
    if particles is None or (particles == GAMMA).all():
        return
    kinds = np.unique(particles[particles != GAMMA])
    names = listed(PARTICLES.get(kind, f"particles of type {kind:g}") for kind in kinds.tolist())
    raise ValueError(
        f"it holds {names}, and not gammas alone. Give the simulated gammas: the background comes "
        "from the Off events."
    )
