"""Spherical geometry on plain arrays of ICRS degrees, without the cost of ``SkyCoord``."""

from typing import Any

import numpy as np

from .types import Array


def polar(centre: Any, ra: Any, dec: Any) -> tuple[Array, Array]:
    """Return the distance and position angle of points, seen from ``centre`` = (ra, dec)."""
    turn, dec, dec_0 = np.radians(ra - centre[0]), np.radians(dec), np.radians(centre[1])
    east = np.cos(dec) * np.sin(turn)
    north = np.cos(dec_0) * np.sin(dec) - np.sin(dec_0) * np.cos(dec) * np.cos(turn)
    towards = np.sin(dec_0) * np.sin(dec) + np.cos(dec_0) * np.cos(dec) * np.cos(turn)
    return np.degrees(np.arctan2(np.hypot(east, north), towards)), np.degrees(
        np.arctan2(east, north)
    )


def offset_by(centre: Any, distance: Array, angle: Array) -> tuple[Array, Array]:
    """Return the ra and dec at a distance and position angle from ``centre``."""
    distance, angle, dec_0 = np.radians(distance), np.radians(angle), np.radians(centre[1])
    east, north = np.sin(distance) * np.sin(angle), np.sin(distance) * np.cos(angle)
    x = np.cos(dec_0) * np.cos(distance) - np.sin(dec_0) * north
    z = np.sin(dec_0) * np.cos(distance) + np.cos(dec_0) * north
    ra = (centre[0] + np.degrees(np.arctan2(east, x))) % 360
    return ra, np.degrees(np.arctan2(z, np.hypot(x, east)))
