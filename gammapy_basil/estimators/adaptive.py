"""Time bins that follow the data.

They are chosen on a clock that runs only in good time, so that gaps take no part. The results are
in seconds since J2000, as (bin, 2), and each starts and stops in good time.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..inference.blocks import block_starts
from ..inference.timeline import RunInTime, run_in_time
from ..utils.limits import check_limit
from ..utils.times import good_time_before, union
from ..utils.types import Array
from .checks import warn_of_shapes
from .estimate import Options, estimate, significance_and_excess
from .inputs import Inputs
from .selection import Selection
from .time_bins import Selector, run_in_bin

#: Blocks are made of about this many steps of equal good time, and of at least one per run.
STEPS = 1024
#: A bin of a given significance is at most this much longer than one that falls short of it, and
#: no shorter than this many seconds.
TOLERANCE, SHORTEST = 1.02, 1e-3
#: It also needs this many signal events. Its flux goes as 1 / the wait for them, and with the three
#: or four that can make 5σ, a steady source would show spikes of six times its flux.
LEAST_EXCESS = 10


class _Clock:
    """Counts the seconds in which any run has good time."""

    def __init__(self, inputs: Inputs) -> None:
        plain = [each.run.name for each in inputs.runs if each.counts is not None]
        if plain:
            raise TypeError(f"Dataset {plain[0]} has no events. Pass it through BasilMaker.")
        self._good = union(np.concatenate([each.run.gti for each in inputs.runs]))
        self._at_starts = self.reading(self._good[:, 0])
        self.total = float(self.reading(self._good[-1, 1]))

    def reading(self, times: Array) -> Array:
        """Return the clock's readings at some times."""
        return good_time_before(self._good, times)

    def intervals(self, edges: Array) -> Array:
        """Return the times between rising readings as (interval, 2), without gaps at their ends."""

        def times(readings: Array, slack: float) -> Array:
            # The slack, far above rounding, decides on which side of a gap a reading lies.
            index = np.maximum(self._at_starts.searchsorted(readings + slack) - 1, 0)
            start, stop = self._good[index].T
            return np.clip(start + (readings - self._at_starts[index]), start, stop)

        return np.stack([times(edges[:-1], SHORTEST / 10), times(edges[1:], -SHORTEST / 10)], 1)


def bayesian_blocks(
    inputs: Inputs, selector: Selector, false_alarm: float, options: Options
) -> Array:
    """Return the intervals within which the norm is constant."""
    for model in (model for each in inputs.components for model in each.models):
        if model.temporal_model is not None:
            raise ValueError(
                f"Model {model.name} has a temporal model, but blocks are the changes from a "
                "steady flux. Set its temporal_model to None."
            )
    clock = _Clock(inputs)
    # With a wrong spectrum or PSF, unlike runs of a steady source would differ.
    everything = Selection(selector.whole, np.concatenate(selector.cells_of_run))
    warn_of_shapes([estimate(everything, options)], inputs.known_names)

    # No step spans a run's start or end, where the flux is most likely to have changed.
    ends = np.unique(
        clock.reading(np.array([each.run.gti[[0, -1], [0, 1]] for each in inputs.runs]))
    )
    ends = ends[np.r_[True, np.diff(ends) > SHORTEST]]
    numbers = np.ceil(np.diff(ends) / clock.total * STEPS).astype(int)
    edges = np.interp(np.arange(numbers.sum() + 1), np.r_[0, np.cumsum(numbers)], ends)
    steps = clock.intervals(edges)

    runs = [_in_steps(selector, run, steps) for run in range(len(inputs.runs))]
    starts = block_starts(runs, len(steps), false_alarm, options.exposure_error)
    return clock.intervals(edges[np.r_[starts, -1]])


def _in_steps(selector: Selector, run: int, steps: Array) -> RunInTime:
    """Return a run in time steps, without the events that lie outside its good time."""
    whole, cells = selector.whole, selector.cells_of_run[run]
    assert whole.times is not None
    gti, part = whole.good_times[run], whole.measurement.select(cells)
    seconds = np.diff(good_time_before(gti, steps)).ravel()
    seconds[seconds < min(SHORTEST, seconds.max())] = 0

    kept, step_of = [], []
    for counts, times in zip(
        (whole.measurement.on, whole.measurement.off), whole.times, strict=True
    ):
        time = times[counts.entries_of(cells)]
        step = np.maximum(steps[:, 0].searchsorted(time, side="right") - 1, 0)
        is_good = (gti.ravel().searchsorted(time, side="right") % 2 == 1) & (seconds[step] > 0)
        kept.append(is_good)
        step_of.append(step[is_good])
    part = replace(part, on=part.on.thinned(kept[0]), off=part.off.thinned(kept[1]))
    return run_in_time(part, seconds / seconds.sum(), *step_of)


def significance_bins(
    inputs: Inputs, selector: Selector, n_sigma: float, options: Options, atol: float
) -> Array:
    """Return intervals that each just reach a √TS. The last one has what is left."""
    clock = _Clock(inputs)
    spans = np.array([each.run.gti[[0, -1], [0, 1]] for each in inputs.runs])
    edges = [0.0]

    def is_enough(length: float) -> bool:
        ((start, stop),) = clock.intervals(edges[-1] + np.array([0.0, length]))
        runs = np.flatnonzero((spans[:, 0] < stop) & (spans[:, 1] > start)).tolist()
        parts = list(filter(None, (run_in_bin(inputs, run, start, stop, atol) for run in runs)))
        if not parts:
            return False
        sigma, excess = significance_and_excess(selector(parts, start, stop), options)
        return sigma >= n_sigma and excess >= LEAST_EXCESS

    # The search starts short, since a longer bin may dilute a flare.
    length = clock.total
    while (left := clock.total - edges[-1]) > SHORTEST:
        check_limit("time bins", len(edges), "Raise n_sigma.")
        length = _shortest(is_enough, min(length, clock.total / STEPS, left), left)
        edges.append(edges[-1] + length)
    return clock.intervals(np.r_[edges[:-1], clock.total])


def _shortest(is_enough: Callable[[float], bool], guess: float, longest: float) -> float:
    """Return a length that is just enough, or else the longest."""
    short = long = guess
    while not is_enough(long):
        if long == longest:
            return longest
        short, long = long, min(2 * long, longest)
    if short == long:
        while (short := long / 2) > SHORTEST and is_enough(short):
            long = short
    while long > max(TOLERANCE * short, 2 * SHORTEST):
        middle = (short * long) ** 0.5
        short, long = (short, middle) if is_enough(middle) else (middle, long)
    return long
