"""Making a run's events and its exposure cover the same time."""

from dataclasses import replace

import numpy as np
from gammapy.utils.time import time_ref_from_dict

from ..utils.messages import listed, warn
from ..utils.times import to_seconds, to_time, union, without
from ..utils.types import Array
from .events import Events
from .run import Run

#: H.E.S.S. files round their good time intervals to seconds, which leaves events this far out. They
#: count, as long as that adds no more than this share of the interval at either end.
ROUNDING_SECONDS, ROUNDING_SHARE = 1.5, 0.002
#: A shorter piece of good time, in seconds, is left over from rounding.
SHORTEST = 1e-6


def in_good_time(run: Run) -> Run:
    """Return a ``run`` without its camera's pauses, and without events outside its good time.

    It is the same object if there are neither. Otherwise one warning says what was done.
    """
    if not len(run.gti):
        return run
    pauses, done = run.conditions.pauses, []
    n_stray = sum(np.count_nonzero(~_is_within(x.time, run.gti)) for x in (run.on, run.off))
    if n_stray:
        _require_overlap(run)
        done.append(
            f"{n_stray} of its {len(run.on) + len(run.off)} On and Off events lie outside its good "
            "time intervals, where it has no exposure. They are dropped."
        )
    gti = run.gti
    if pauses is not None and len(pauses):
        gti = without(gti, union(pauses[:, :2]), SHORTEST)
        done.append(
            f"The whole camera's rate drops within its good time: {_described(pauses)}. That time "
            f"is cut out, which is {1 - np.diff(gti).sum() / np.diff(run.gti).sum():.1%} of it."
        )
    if not done:
        return run
    warn(f"Run {run.name}: {' '.join(done)}")
    run = during(run, gti, _is_within(run.on.time, gti), _is_within(run.off.time, gti))
    return replace(run, conditions=run.conditions._replace(pauses=None))


def during(run: Run, gti: Array, keep_on: Array, keep_off: Array) -> Run:
    """Return the part of a ``run`` that has a shorter ``gti``, with the events that are to be kept.

    The ``gti`` is in seconds, as (interval, 2).
    """
    share = float(np.diff(gti).sum() / np.diff(run.gti).sum())
    on, off = (_part(x, keep, gti) for x, keep in ((run.on, keep_on), (run.off, keep_off)))
    return replace(run, gti=gti, response=share * run.response, on=on, off=off)


def _part(events: Events, keep: Array, gti: Array) -> Events:
    """Return some events, under a header that gives the ends and the length of a ``gti``."""
    part, header = events.select(keep), dict(events.meta)
    seconds = float(np.diff(gti).sum())
    if header.get("ONTIME"):
        if "LIVETIME" in header:
            header["LIVETIME"] *= seconds / header["ONTIME"]
        header["ONTIME"] = seconds
    if {"MJDREFI", "MJDREFF", "TSTART"} <= header.keys():
        reference = float(to_seconds(time_ref_from_dict(header)))
        header |= {"TSTART": float(gti[0, 0] - reference), "TSTOP": float(gti[-1, 1] - reference)}
    part.meta = header
    return part


def _is_within(times: Array, gti: Array) -> Array:
    """Return which ``times`` lie in a ``gti``, but for its rounding."""
    slack = np.minimum(ROUNDING_SECONDS, ROUNDING_SHARE * np.diff(gti))
    ends = union(gti + slack * [-1, 1]).ravel()
    return ends.searchsorted(times, side="right") % 2 == 1


def _require_overlap(run: Run) -> None:
    """Raise if a run's good time lies wholly before or after its events."""
    times = np.r_[run.on.time, run.off.time]
    if times.size > 1 and (times.max() < run.gti[0, 0] or times.min() > run.gti[-1, 1]):
        of_events, of_gti = to_time(np.array([times.min(), run.gti[0, 0]])).isot
        raise ValueError(
            f"No event of run {run.name} lies in its good time intervals: the events start at "
            f"{of_events}, and the good time at {of_gti} (TT). Correct the GTI, or its reference "
            "time."
        )


def _described(pauses: Array) -> str:
    each = (
        f"to {level:.0%} for {stop - start:.0f} s from {to_time(start).isot[:-4]} (TT)"
        for start, stop, level in pauses
    )
    return listed(each, 6)
