"""Astropy's spherical geometry on plain ICRS degrees, without the cost of ``SkyCoord``."""

from functools import lru_cache
from typing import TypeAlias

import numpy as np
from astropy import coordinates

from .types import Array, Values

#: RA and Dec in deg.
Position: TypeAlias = tuple[Values, Values]


def polar(centre: Position, ra: Values, dec: Values) -> tuple[Array, Array]:
    """Return the distance and the position angle of points as seen from a centre, all in deg."""
    radians = [np.radians(value) for value in (*centre, ra, dec)]
    distance = np.degrees(coordinates.angular_separation(*radians))
    return distance, coordinates.position_angle(*radians).deg


def offset_by(centre: Position, distance: Values, angle: Values) -> tuple[Array, Array]:
    """Return the RA and Dec at a distance and a position angle from a centre, all in deg."""
    radians = np.broadcast_arrays(*(np.radians(value) for value in (*centre, angle, distance)))
    ra, dec = coordinates.offset_by(*radians)
    return ra.deg, dec.deg


@lru_cache(maxsize=1024)
def in_icrs(frame: str, lon: float, lat: float) -> tuple[float, float]:
    """Return RA and Dec in deg, for ``lon`` and ``lat`` in rad in a ``frame``."""
    position = coordinates.SkyCoord(lon, lat, unit="rad", frame=frame).icrs
    return float(position.ra.deg), float(position.dec.deg)


def icrs_of(position: coordinates.SkyCoord) -> tuple[float, float]:
    """Return a ``position``'s RA and Dec in deg."""
    place = position.data if position.frame.name == "icrs" else position.icrs.data
    if not hasattr(place, "lon"):
        place = position.icrs.spherical
    return float(place.lon.deg), float(place.lat.deg)
