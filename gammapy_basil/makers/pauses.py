"""Finding times in which the whole camera takes too few events, though they count as good time."""

import numpy as np
from astropy.time import Time
from scipy.special import xlogy

from ..utils.times import DAY, good_time_before, to_seconds
from ..utils.types import Array

#: The good time is cut into steps of about a second, or into this many if it is longer.
MAX_STEPS = 4096
#: The usual rate is the median of this many equal parts, which a pause or a flare hardly moves.
PARTS = 15
#: The lengths that are tried, up to a third of the run. Each is a fifth above the last.
LENGTHS = np.unique(np.geomspace(1, MAX_STEPS, 46).round().astype(int))
LONGEST_SHARE = 1 / 3
#: A rate is low below this share of the usual one. A run's zenith angle changes it by less.
LOW = 0.8
#: The TS with which it must be lower than that. Of the some 10⁴ independent trials in a run, one in
#: 10⁴ runs passes by chance, even at that very rate.
LEAST_TS = 32.0
MAX_PAUSES = 20


def find_pauses(times: Time, gti: Array) -> Array:
    """Return each pause's start and stop in seconds, and its rate over the usual one.

    Parameters
    ----------
    times : `~astropy.time.Time`
        Those of all a run's events.
    gti : `~numpy.ndarray`
        Its good time in seconds, as (interval, 2).

    Returns
    -------
    `~numpy.ndarray`
        As (pause, 3), with the clearest first.
    """
    duration = np.diff(gti).sum()
    if len(times) < LEAST_TS or duration < PARTS:
        return np.empty((0, 3))
    # Converting every time to another scale would take longer than the rest of the maker.
    days = (times.jd1 - times.jd1[0]) + (times.jd2 - times.jd2[0])
    seconds = to_seconds(times[0]) + np.asarray(days) * DAY
    seconds = seconds[gti.ravel().searchsorted(seconds, side="right") % 2 == 1]
    n_steps = min(int(duration), MAX_STEPS)
    counts, edges = np.histogram(good_time_before(gti, seconds), n_steps, (0, duration))
    usual = float(np.median([part.mean() for part in np.array_split(counts, PARTS)]))

    pauses, counts = [], counts.astype(float)
    for _ in range(MAX_PAUSES if usual else 0):
        start, stop = _clearest_dip(counts, usual)
        if not _ts_of_deficit(counts[start:stop].sum(), LOW * usual * (stop - start)) > LEAST_TS:
            break
        ends = np.interp(edges[[start, stop]], good_time_before(gti, gti.ravel()), gti.ravel())
        pauses.append([*ends, counts[start:stop].mean() / usual])
        counts[start:stop] = usual
    return np.reshape(pauses, (-1, 3))


def _clearest_dip(counts: Array, usual: float) -> tuple[int, int]:
    """Return the start and stop of the steps whose counts are most surely below `LOW` × usual."""
    before, best, place = np.r_[0, np.cumsum(counts)], -1.0, (0, 1)
    for length in LENGTHS[LONGEST_SHARE * counts.size >= LENGTHS].tolist():
        sums = before[length:] - before[:-length]
        start = int(sums.argmin())
        ts = _ts_of_deficit(sums[start], LOW * usual * length)
        if ts > best:
            best, place = ts, (start, start + length)
    return place


def _ts_of_deficit(count: float, expected: float) -> float:
    return 2 * (expected - count + xlogy(count, count / expected)) if count < expected else 0.0
