"""Time bins that follow the data.

They are chosen on a clock that runs only in good time, so that gaps take no part. The results are
in seconds since J2000, as (bin, 2), and each starts and stops in good time.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..checks.results import warn_of_shapes
from ..utils.limits import check_limit
from ..utils.times import good_time_before, union
from ..utils.types import Array
from .blocks import block_starts
from .estimate import Options, estimate, significance_and_excess
from .inputs import Inputs
from .selection import Selection
from .time_bins import TimeBins
from .timeline import RunInTime, run_in_time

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
    inputs: Inputs, time_bins: TimeBins, false_alarm: float, options: Options
) -> Array:
    """Return the intervals within which the norm is constant."""
    for model in (model for each in inputs.placements for model in each.models):
        if model.temporal_model is not None:
            raise ValueError(
                f"Model {model.name} has a temporal model, but blocks are the changes from a "
                "steady flux. Set its temporal_model to None."
            )
    clock = _Clock(inputs)
    # With a wrong spectrum or PSF, unlike runs of a steady source would differ.
    findings = estimate(inputs.whole, options).findings
    warn_of_shapes([findings], [x.name for x in inputs.others], inputs.geometry)

    # No step spans a run's start or end, where the flux is most likely to have changed.
    ends = np.unique(
        clock.reading(np.array([each.run.gti[[0, -1], [0, 1]] for each in inputs.runs]))
    )
    ends = ends[np.r_[True, np.diff(ends) > SHORTEST]]
    numbers = np.ceil(np.diff(ends) / clock.total * STEPS).astype(int)
    edges = np.interp(np.arange(numbers.sum() + 1), np.r_[0, np.cumsum(numbers)], ends)
    steps = clock.intervals(edges)

    runs = [
        _in_steps(inputs.whole._replace(chosen=cells), each.run.gti, steps)
        for each, cells in zip(inputs.runs, time_bins.cells_of_run, strict=True)
    ]
    starts = block_starts(runs, len(steps), false_alarm, options.exposure_error)
    return clock.intervals(edges[np.r_[starts, -1]])


def _in_steps(run: Selection, gti: Array, steps: Array) -> RunInTime:
    """Return one ``run`` in time steps, without the events that lie outside its good time."""
    cells, _ = run.cells()
    seconds = np.diff(good_time_before(gti, steps)).ravel()
    seconds[seconds < min(SHORTEST, seconds.max())] = 0
    kept, step_of = [], []
    for counts in cells.on, cells.off:
        assert counts.time is not None
        step = np.maximum(steps[:, 0].searchsorted(counts.time, side="right") - 1, 0)
        is_good = (gti.ravel().searchsorted(counts.time, side="right") % 2 == 1) & (
            seconds[step] > 0
        )
        kept.append(counts.thinned(is_good))
        step_of.append(step[is_good])
    cells = replace(cells, on=kept[0], off=kept[1])
    return run_in_time(cells, run.sources(), seconds / seconds.sum(), *step_of)


def significance_bins(
    inputs: Inputs, time_bins: TimeBins, n_sigma: float, options: Options
) -> Array:
    """Return intervals that each just reach a √TS. The last one has what is left."""
    clock = _Clock(inputs)
    edges = [0.0]

    def is_enough(length: float) -> bool:
        ((start, stop),) = clock.intervals(edges[-1] + np.array([0.0, length]))
        if (selection := time_bins.selection(start, stop)) is None:
            return False
        sigma, excess = significance_and_excess(selection, options)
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
