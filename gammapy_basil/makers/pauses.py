"""Finding times in which the whole camera takes too few events, though they count as good time."""

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.special import xlogy

from ..utils.times import DAY, good_time_before, to_seconds, unmasked
from ..utils.types import Array

#: The good time is cut into steps of about a second, or into this many if it is longer.
MAX_STEPS = 4096
#: The usual rate is this quantile of so many equal parts. A pause of half the run leaves it alone.
PARTS, USUAL_QUANTILE = 15, 0.7
#: The lengths that are tried at first, in steps. Each is a fifth above the last.
LENGTHS = np.unique(np.geomspace(1, MAX_STEPS, 46).round().astype(int))
#: Events this close to the source in RA and Dec, in deg, may follow its own changes.
NEAR_SOURCE = 0.4
#: For each of those, at most so many of the source's events lie further out, and follow it too.
TAIL = 0.3
#: A rate is low below this share of the usual one. A run's zenith angle changes it by less.
LOW = 0.8
#: The TS with which it must be lower than that. Of the some 10⁴ independent trials in a run, one in
#: 10⁴ runs passes by chance, even at that very rate.
LEAST_TS = 32.0


def find_pauses(events: Table, source: tuple[float, float], gti: Array) -> Array:
    """Return each pause's start and stop in seconds, and its rate over the usual one.

    Parameters
    ----------
    events : `~astropy.table.Table`
        All of a run's.
    source : tuple of float
        The On region's RA and Dec, in deg.
    gti : `~numpy.ndarray`
        Its good time in seconds, as (interval, 2).

    Returns
    -------
    `~numpy.ndarray`
        As (pause, 3), with the clearest first.
    """
    duration = np.diff(gti).sum()
    if len(events) < LEAST_TS or duration < PARTS:
        return np.empty((0, 3))
    seconds, is_near = _seconds_of(events), _is_near(source, events)
    is_good = gti.ravel().searchsorted(seconds, side="right") % 2 == 1
    n_steps = min(int(duration), MAX_STEPS)
    edges = np.linspace(0, duration, n_steps + 1)
    counts, near = (
        np.histogram(good_time_before(gti, seconds[is_good & keep]), n_steps, (0, duration))[0]
        for keep in (~is_near, is_near)
    )
    usual = _usual_rate(np.asarray(counts - TAIL * near))

    pauses, counts = [], counts.astype(float)
    for _ in range(n_steps if usual else 0):
        start, stop, ts = _clearest_dip(counts, LOW * usual)
        if ts < LEAST_TS:
            break
        ends = np.interp(edges[[start, stop]], good_time_before(gti, gti.ravel()), gti.ravel())
        pauses.append([*ends, counts[start:stop].mean() / usual])
        counts[start:stop] = usual
    return np.reshape(pauses, (-1, 3))


def _usual_rate(counts: Array) -> float:
    """Return the events per step while the camera takes data."""
    rates = [max(part.mean(), 0) for part in np.array_split(counts, PARTS)]
    # After a pause of most of the run, only the fullest part tells. It may hold a flash instead, so
    # it counts for half, and less three standard deviations.
    fullest = max(rates) - 3 * np.sqrt(max(rates) * PARTS / counts.size)
    return float(max(np.quantile(rates, USUAL_QUANTILE), fullest / 2))


def _is_near(source: tuple[float, float], events: Table) -> Array:
    """Return which events lie `NEAR_SOURCE`."""
    ra, dec = (np.asarray(u.Quantity(events[key], "deg").value) for key in ("RA", "DEC"))
    across = ((ra - source[0] + 180) % 360 - 180) * np.cos(np.radians(source[1]))
    return ~(np.maximum(np.abs(across), np.abs(dec - source[1])) > NEAR_SOURCE)


def _seconds_of(events: Table) -> Array:
    """Return the events' times."""
    # Converting every time to another scale would take longer than the rest of the maker.
    times = unmasked(events["TIME"])
    days = np.asarray((times.jd1 - times.jd1[0]) + (times.jd2 - times.jd2[0]))
    return to_seconds(times[0]) + days * DAY


def _clearest_dip(counts: Array, low: float) -> tuple[int, int, float]:
    """Return the start and stop of the steps that are most surely below ``low``, and their TS."""
    before = np.r_[0, np.cumsum(counts)]

    def clearest(starts: Array, stops: Array) -> tuple[int, int, float]:
        found, expected = before[stops] - before[starts], low * (stops - starts)
        ts = 2 * (expected - found + xlogy(found, found / expected)) * (found < expected)
        best = ts.argmax()
        return int(starts[best]), int(stops[best]), float(ts[best])

    lengths = LENGTHS[: LENGTHS.searchsorted(counts.size)]
    emptiest = np.array([(before[length:] - before[:-length]).argmin() for length in lengths])
    start, stop, _ = clearest(emptiest, emptiest + lengths)
    # Now each end on its own, to the step.
    start, stop, _ = clearest(*np.broadcast_arrays(np.arange(stop), stop))
    return clearest(*np.broadcast_arrays(start, np.arange(start, counts.size) + 1))
