"""The runs and cells that lie between two times. All times are in seconds."""

import numpy as np

from ..forward.run_cells import RunCells
from ..forward.temporal import temporal_factor
from ..forward.time_bins import TimeBin
from ..utils.arrays import split_by
from ..utils.times import overlap
from ..utils.types import Array
from .inputs import Inputs
from .selection import Selection


class TimeBins:
    """Picks time bins from the ``inputs`` of a light curve. Times within ``atol`` are equal."""

    def __init__(self, inputs: Inputs, atol: float) -> None:
        self._inputs, self._atol = inputs, atol
        self.cells_of_run = split_by(inputs.whole.every.run)
        self._spans = np.array([each.run.gti[[0, -1], [0, 1]] for each in inputs.runs])
        models = {model.name: model for each in inputs.placements for model in each.models}
        self._models = [models[source.name] for source in inputs.whole.every_source]

    def selection(self, start: float, stop: float) -> Selection | None:
        """Return the cells at all energies from ``start`` to ``stop``, if any expects signal."""
        inputs, (first, last) = self._inputs, self._spans.T
        is_whole = (start - self._atol <= first) & (last <= stop + self._atol)
        is_measured = [source.is_measured for source in inputs.whole.every_source]
        shares = {}
        for number in np.flatnonzero((first < stop) & (last > start)).tolist():
            own = self._shares(inputs.runs[number], start, stop, is_whole[number])
            if own[is_measured].any():
                shares[number] = own
        if not shares:
            return None
        runs = np.array(list(shares))
        good_times = [inputs.runs[number].run.gti for number in shares]
        time_bin = TimeBin(
            start, stop, runs, good_times, is_whole[runs], np.transpose(list(shares.values()))
        )
        chosen = np.concatenate([self.cells_of_run[number] for number in shares])
        return inputs.whole._replace(chosen=chosen, time_bin=time_bin)

    def _shares(self, each: RunCells, start: float, stop: float, is_whole: bool) -> Array:
        """Return the share of each source's events in a run that lies in a time bin."""
        gti = each.run.gti
        good = overlap(gti, start, stop, self._atol)
        if is_whole or not len(good):
            return np.full(len(self._models), float(len(good) > 0))
        if each.counts is not None:
            raise ValueError(
                f"A time bin holds only part of dataset {each.run.name}, which has no events to "
                "split. Pass it through BasilMaker, or use bins that hold whole datasets."
            )
        is_here = [model in self._inputs.placements[each.dataset].models for model in self._models]
        during, mean = (
            np.array(
                [
                    np.mean(temporal_factor(x, time, each.true_edges)) if y else 0.0
                    for x, y in zip(self._models, is_here, strict=True)
                ]
            )
            for time in (good, gti)
        )
        return np.diff(good).sum() / np.diff(gti).sum() * during / np.where(mean > 0, mean, np.inf)
