"""Times as plain seconds since J2000 in TT: good to 0.1 µs, and far quicker than ``Time``."""

import numpy as np
from astropy.time import Time
from gammapy.data import GTI

from .types import Array

J2000 = 2451545.0
DAY = 86400.0


def to_seconds(time: Time) -> Array:
    """Convert times in any scale."""
    time = time.tt
    return ((time.jd1 - J2000) + time.jd2) * DAY


def to_time(seconds: Array) -> Time:
    """Convert back, to TT."""
    days = np.floor(seconds / DAY)
    time = Time(J2000 + days, (seconds - days * DAY) / DAY, format="jd", scale="tt")
    time.format = "mjd"
    return time


def unmasked(time: Time) -> Time:
    """Drop the empty mask that the event sampler's times have, with which they do not unpickle."""
    return time if np.any(time.mask) else time.unmasked


def gti_intervals(gti: GTI | None) -> Array:
    """Return good time intervals with shape (interval, 2)."""
    if gti is None or not len(gti.table):
        return np.empty((0, 2))
    return np.stack([to_seconds(gti.time_start), to_seconds(gti.time_stop)], axis=1)


def to_gti(intervals: Array, reference: Time | None = None) -> GTI:
    """Build a GTI from intervals with shape (interval, 2)."""
    return GTI.create(to_time(intervals[:, 0]), to_time(intervals[:, 1]), reference)


def union(intervals: Array) -> Array:
    """Merge intervals that overlap or touch."""
    start, stop = intervals[np.argsort(intervals[:, 0])].T
    stop = np.maximum.accumulate(stop)
    gap = start[1:] > stop[:-1]
    return np.stack([start[np.r_[True, gap]], stop[np.r_[gap, True]]], axis=1)
