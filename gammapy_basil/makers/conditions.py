"""Reading a run's pointing, and the cut in gammaness that lstchain records in its responses."""

from collections.abc import Mapping

import erfa
import numpy as np
from astropy.io import fits
from astropy.table import QTable
from gammapy.data import EventList, Observation

from ..likelihoods.conditions import Conditions
from ..utils.columns import ALT_PNT, AZ_PNT, GAMMANESS

#: lstchain's keywords in the responses: a global cut, or the efficiency of one that depends on
#: energy. The latter stands in a table beside them.
GLOBAL_CUT, EFFICIENCY, CUT_TABLE = "GH_CUT", "GH_EFF", "GH_CUTS"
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
    if path := cut_file(observation, meta):
        with fits.open(path, memmap=False) as hdulist:
            if CUT_TABLE in hdulist:
                table = QTable.read(hdulist[CUT_TABLE])
                edges = np.r_[table["low"].to_value("TeV"), table["high"][-1].to_value("TeV")]
                return Conditions(
                    pointing, edges.astype(float), np.array(table["cut"], dtype=float)
                )
    return Conditions(pointing, lost_cuts=EFFICIENCY in meta)


def cut_file(observation: Observation, meta: Mapping[str, object]) -> str | None:
    """Return the file with a run's table of cuts, given its effective area's header."""
    if EFFICIENCY not in meta:
        return None
    # Gammapy keeps the place that a response is loaded from under this name alone.
    location = vars(observation).get("_aeff_hdu")
    path = meta.get(CUT_FILE) or (location and location.path())
    return str(path) if path else None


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
