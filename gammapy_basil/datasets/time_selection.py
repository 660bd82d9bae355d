"""The part of a dataset that lies in an interval of time."""

from collections.abc import Sequence

import numpy as np
from astropy.time import Time

from ..forward.good_time import SHORTEST, during, in_good_time
from ..forward.run import Run
from ..utils.times import overlap, to_seconds, to_time


def runs_within(runs: Sequence[Run], interval: Time | Sequence[Time], name: str) -> list[Run]:
    """Return the parts of the ``runs`` of the dataset with this ``name`` in an ``interval``."""
    try:
        if not all(isinstance(each, Time) for each in interval):
            raise TypeError
        start, stop = (float(to_seconds(each)) for each in interval)
    except (TypeError, ValueError):
        raise TypeError("interval must be one start and one stop, both as astropy Time.") from None
    if not start < stop:
        raise ValueError("The interval stops before it starts. Give it as (start, stop).")
    if not runs or not all(len(run.gti) for run in runs):
        raise ValueError(f"Dataset {name} has no runs with a GTI. Pass it through BasilMaker.")
    runs = list(map(in_good_time, runs))
    parts = [
        _part(run, start, stop) for run in runs if len(overlap(run.gti, start, stop, SHORTEST))
    ]
    if not parts:
        ends = min(run.gti[0, 0] for run in runs), max(run.gti[-1, 1] for run in runs)
        first, last = to_time(np.array(ends)).iso
        raise ValueError(
            f"Dataset {name} has no good time in the interval. Its runs lie between {first} and "
            f"{last} (TT): check the interval and its time scale."
        )
    return parts


def _part(run: Run, start: float, stop: float) -> Run:
    gti = overlap(run.gti, start, stop, SHORTEST)
    # Events that rounding has put just outside the good time go with the run's own ends.
    first = -np.inf if start <= run.gti[0, 0] + SHORTEST else start
    last = np.inf if stop >= run.gti[-1, 1] - SHORTEST else stop
    return during(run, gti, *((x.time >= first) & (x.time < last) for x in (run.on, run.off)))
