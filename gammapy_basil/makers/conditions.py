"""Reading what a run records of itself, such as the cut in gammaness that lstchain has made."""

import os
from collections.abc import Mapping

import numpy as np
from astropy.io import fits
from astropy.table import QTable
from gammapy.data import EventList, Observation

from ..likelihoods.conditions import Conditions
from ..likelihoods.geometry import Geometry
from ..utils.columns import GAMMANESS
from ..utils.types import Array
from .pauses import find_pauses
from .point_like import is_source_dependent, measured_within
from .pointing import read_pointings

#: The responses' keyword for a global cut, and the table beside them for a cut by energy.
GLOBAL_CUT, CUT_TABLE = "GH_CUT", "GH_CUTS"
#: Without a global cut, these keywords show that there is a table. lstchain drops the first when it
#: interpolates responses, and keeps the second.
SIGNS_OF_TABLE = "GH_EFF", "B_DELTA"
#: The table's columns for the bins' lower and upper energy and the cut: lstchain's, and
#: magic-cta-pipe's.
LAYOUTS = ("low", "high", "cut"), ("ENERG_LO", "ENERG_HI", "GH_CUTS")
#: Our keyword for the file that holds that table, in responses that were changed in memory.
CUT_FILE = "GH_FILE"


def read_conditions(
    observation: Observation,
    events: EventList | None,
    gti: Array,
    geometry: Geometry,
    offset: float,
) -> Conditions:
    """Return what a run records.

    Parameters
    ----------
    observation : `~gammapy.data.Observation`
        The run.
    events : `~gammapy.data.EventList` or None
        Its events, which are passed since each access reads the file.
    gti : `~numpy.ndarray`
        Its good time in seconds, as (interval, 2).
    geometry : `Geometry`
        Its On region.
    offset : float
        That region's distance from the pointing, in deg.
    """
    aeff = observation.aeff
    meta = getattr(aeff, "meta", {})
    header = {} if events is None else events.table.meta
    pointing, simulated = read_pointings(observation, header, meta)
    conditions = Conditions(
        pointing,
        simulated_pointing=simulated,
        rad_max=geometry.rad_max or measured_within(observation, aeff, offset),
        is_source_dependent=is_source_dependent(meta, events),
        pauses=None if events is None else find_pauses(events.table, geometry.centre, gti),
    )
    if events is not None and GAMMANESS not in map(str.upper, events.table.colnames):
        return conditions
    if GLOBAL_CUT in meta:
        edges, cuts = np.array([0, np.inf]), np.array([float(meta[GLOBAL_CUT])])
        return conditions._replace(cut_edges=edges, cuts=cuts)
    path = cut_file(observation, meta)
    if path and (table := _cuts_in(QTable.read(path, format="fits", hdu=CUT_TABLE))):
        return conditions._replace(cut_edges=table[0], cuts=table[1])
    return conditions._replace(lost_cuts=bool(path) or any(key in meta for key in SIGNS_OF_TABLE))


def cut_file(observation: Observation, meta: Mapping[str, object]) -> str | None:
    """Return the file with a run's table of cuts, given its effective area's header."""
    # Gammapy keeps the place that a response is loaded from under this name alone.
    location = vars(observation).get("_aeff_hdu")
    path = str(meta.get(CUT_FILE) or (location.path() if location else ""))
    if not os.path.isfile(path):
        return None
    with fits.open(path, memmap=False) as hdulist:
        return path if CUT_TABLE in hdulist else None


def _cuts_in(table: QTable) -> tuple[Array, Array] | None:
    """Return a table's energy edges in TeV and its cuts, unless they depend on more than energy."""
    for names in LAYOUTS:
        if set(names) <= set(table.colnames):
            low, high = (table[name].to_value("TeV").ravel().astype(float) for name in names[:2])
            by_offset = np.array(table[names[2]], dtype=float).reshape(-1, low.size)
            if np.isfinite(by_offset).all() and (by_offset == by_offset[0]).all():
                return np.r_[low, high[-1]], by_offset[0]
    return None
