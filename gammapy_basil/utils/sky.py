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


def unit_vectors(ra: Values, dec: Values) -> Array:
    """Return the directions of some ``ra`` and ``dec`` in deg, as (..., 3)."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def angles_of(vectors: Array) -> tuple[Array, Array]:
    """Invert `unit_vectors`."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def _east_and_north(centre: Array) -> Array:
    """Return those directions at a ``centre``, which is as (..., 3), as (..., 2, 3)."""
    ra, dec = angles_of(centre)
    return np.stack([unit_vectors(ra + 90, 0 * dec), unit_vectors(ra, dec + 90)], axis=-2)


def on_plane(centre: Array, vectors: Array) -> Array:
    """Return how far ``vectors`` lie east and north of a ``centre`` in deg, as (2, vector).

    That holds within a few deg. The far side of the sky is put far away.
    """
    return np.where(vectors @ centre > 0, np.degrees(_east_and_north(centre) @ vectors.T), 90.0)


def from_plane(centre: Array, places: Array) -> Array:
    """Invert `on_plane`, for ``places`` as (..., 2) and a ``centre`` as (..., 3)."""
    across = (np.radians(places)[..., None] * _east_and_north(centre)).sum(axis=-2)
    return across + centre * np.sqrt(1 - (across**2).sum(axis=-1, keepdims=True))


def distances(vectors: Array, centre: Array) -> Array:
    """Return how far some ``vectors`` lie from a ``centre``, in deg."""
    return np.degrees(np.arccos(np.clip(vectors @ centre, -1, 1)))
