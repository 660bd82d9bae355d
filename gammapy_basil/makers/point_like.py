"""What point-like responses hold: the light within RAD_MAX, and perhaps no directions at all."""

import json
from collections.abc import Mapping

import numpy as np
from gammapy.data import EventList, Observation
from gammapy.irf import IRF, RadMax2D

from ..utils.types import Array

#: Our keyword for the RAD_MAX table that `attach_psf` has undone. It is text, which a header keeps.
UNDONE = "RAD_UNDO"
#: lstchain's keywords for the cut of a source-dependent analysis.
ALPHA_CUTS = "AL_CUT", "AL_CONT"
#: Events have no directions of their own if each place is shared by this many of the first few.
SHARED_BY, FIRST_FEW = 20, 1000


def as_text(rad_max: RadMax2D) -> str:
    """Return a table's nodes in TeV and deg, and its radii in deg as (energy, offset)."""
    energy, offset = (rad_max.axes[name].center for name in ("energy", "offset"))
    arrays = energy.to_value("TeV"), offset.to_value("deg"), rad_max.quantity.to_value("deg")
    return json.dumps([array.tolist() for array in arrays], separators=(",", ":"))


def measured_within(
    observation: Observation, aeff: IRF | None, offset: float
) -> tuple[Array, Array] | None:
    """Return the radius within which a run's effective area was measured, if it is point-like.

    It is given at ``offset`` deg, in the form of `Geometry.rad_max`. The area ``aeff`` is passed
    since each access reads the file.
    """
    if aeff is None:
        return None
    if aeff.is_pointlike and observation.rad_max is not None:
        return in_steps(as_text(observation.rad_max), offset)
    return in_steps(aeff.meta[UNDONE], offset) if UNDONE in aeff.meta else None


def in_steps(text: str, offset: float) -> tuple[Array, Array]:
    """Return a table from `as_text` at an offset in deg, in the form of `Geometry.rad_max`."""
    energy, offsets, radii = map(np.array, json.loads(text))
    # Gammapy takes the nearest node, so the radius changes halfway between two.
    edges = np.r_[0, np.sqrt(energy[1:] * energy[:-1]), np.inf]
    return edges, radii.reshape(energy.size, -1)[:, np.abs(offsets - offset).argmin()]


def is_source_dependent(responses: Mapping[str, object], events: EventList | None) -> bool:
    """Return whether the events lie at their regions' centres, and not where they were seen."""
    if any(key in responses for key in ALPHA_CUTS):
        return True
    # lstchain drops AL_CONT when it interpolates responses, which leaves the events as evidence.
    if events is None or not len(events.table):
        return False
    declinations = np.asarray(events.table["DEC"][:FIRST_FEW], float).round(4)
    return np.unique(declinations).size * SHARED_BY <= declinations.size
