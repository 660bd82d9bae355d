"""Reading a run's pointing, and the cut in gammaness that lstchain records in its responses."""

import os
from collections.abc import Mapping

import erfa
import numpy as np
from astropy.io import fits
from astropy.table import QTable
from gammapy.data import EventList, Observation

from ..likelihoods.conditions import Conditions
from ..utils.columns import ALT_PNT, AZ_PNT, GAMMANESS
from ..utils.types import Array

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


def read_conditions(observation: Observation, events: EventList | None) -> Conditions:
    """Return what a run records. Its ``events`` are passed since each access reads the file."""
    pointing = _pointing(observation, {} if events is None else events.table.meta)
    if events is not None and GAMMANESS not in map(str.upper, events.table.colnames):
        return Conditions(pointing)
    meta = getattr(observation.aeff, "meta", {})
    if GLOBAL_CUT in meta:
        return Conditions(pointing, np.array([0, np.inf]), np.array([float(meta[GLOBAL_CUT])]))
    path = cut_file(observation, meta)
    if path and (cuts := _cuts_in(QTable.read(path, format="fits", hdu=CUT_TABLE))):
        return Conditions(pointing, *cuts)
    return Conditions(pointing, lost_cuts=bool(path) or any(key in meta for key in SIGNS_OF_TABLE))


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


def _pointing(observation: Observation, header: Mapping[str, object]) -> tuple[float, float] | None:
    altitude, azimuth = header.get(ALT_PNT), header.get(AZ_PNT)
    if isinstance(altitude, int | float) and isinstance(azimuth, int | float) and altitude > 0:
        return float(altitude), float(azimuth)
    site = observation.observatory_earth_location
    if site is None:
        return None
    # Without precession and the Earth-rotation table, which astropy would download: good to 1°.
    time = observation.tmid
    target = observation.get_pointing_icrs(time).spherical
    longitude, latitude, _ = site.geodetic
    hour_angle = erfa.gmst82(time.jd1, time.jd2) + longitude.rad - target.lon.rad
    azimuth, altitude = np.degrees(erfa.hd2ae(hour_angle, target.lat.rad, latitude.rad)).tolist()
    return altitude, azimuth
