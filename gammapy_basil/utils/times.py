"""Times as plain seconds since J2000 in TT: good to 0.1 µs, and far quicker than ``Time``."""

from collections.abc import Sequence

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


def to_time(seconds: Array, scale: str = "tt") -> Time:
    """Convert back, to a time scale."""
    days = np.floor(seconds / DAY)
    time = getattr(Time(J2000 + days, (seconds - days * DAY) / DAY, format="jd", scale="tt"), scale)
    time.format = "mjd"
    return time


def unmasked(time: Time) -> Time:
    """Drop the empty mask that the event sampler's times have, with which they do not unpickle."""
    return time if np.any(time.mask) else time.unmasked


def gti_intervals(gti: GTI | None) -> Array:
    """Return the good time in seconds as (interval, 2): in order, and without overlaps."""
    if gti is None or not len(gti.table):
        return np.empty((0, 2))
    intervals = np.stack([to_seconds(gti.time_start), to_seconds(gti.time_stop)], axis=1)
    if not (intervals[:, 0] <= intervals[:, 1]).all():
        raise ValueError("A good time interval stops before it starts. Correct the GTI.")
    return union(intervals)


def to_gti(intervals: Array, like: GTI) -> GTI:
    """Build a GTI from seconds as (interval, 2), with the scale and reference time of another."""
    start, stop = (to_time(seconds, like.time_start.scale) for seconds in intervals.T)
    return GTI.create(start, stop, like.time_ref)


def union(intervals: Array) -> Array:
    """Sort intervals with shape (interval, 2), and merge those that overlap or touch."""
    start, stop = intervals[np.argsort(intervals[:, 0])].T
    stop = np.maximum.accumulate(stop)
    gap = start[1:] > stop[:-1]
    return np.stack([start[np.r_[True, gap]], stop[np.r_[gap, True]]], axis=1)


def overlap(intervals: Array, start: float, stop: float, atol: float) -> Array:
    """Return the parts of ``intervals`` from ``start`` to ``stop`` longer than ``atol``."""
    parts = np.clip(intervals, start, stop)
    return parts[parts[:, 1] - parts[:, 0] > atol]


def without(intervals: Array, gaps: Array, atol: float) -> Array:
    """Return the parts of ``intervals`` longer than ``atol`` outside sorted ``gaps``."""
    between = np.r_[-np.inf, gaps.ravel(), np.inf].reshape(-1, 2)
    return np.concatenate([overlap(intervals, start, stop, atol) for start, stop in between])


def good_time_before(intervals: Array, times: Array) -> Array:
    """Return the seconds of good time that have passed at some times.

    ``intervals`` are as (interval, 2), in order and without overlaps.
    """
    passed = np.r_[0, np.cumsum(np.diff(intervals))]
    return np.interp(times, intervals.ravel(), np.repeat(passed, 2)[1:-1])


def joined_gti(parts: Sequence[GTI]) -> GTI:
    """Return the union of one or more GTIs."""
    filled = [gti for gti in parts if len(gti.table)]
    if not filled:
        return parts[0].copy()
    return to_gti(union(np.concatenate([gti_intervals(gti) for gti in filled])), filled[0])
