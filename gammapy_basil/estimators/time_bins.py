"""The part of the data that lies between two times. All times are in seconds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..datasets.measure import MeasuredRun
from ..utils.arrays import split_by
from ..utils.times import overlap
from ..utils.types import Array
from .inputs import Inputs
from .selection import AllCells, Selection, TimeBin


class RunInBin(NamedTuple):
    """The part of a run that lies in a time bin."""

    #: Its place among `Inputs.runs`.
    run: int
    #: Of each source's expected events.
    share: Array
    is_whole: bool


def run_in_bin(
    inputs: Inputs, number: int, start: float, stop: float, atol: float
) -> RunInBin | None:
    """Return the part of a run that lies in a time bin, if that expects any signal."""
    each = inputs.runs[number]
    gti = each.run.gti
    good = overlap(gti, start, stop, atol)
    if not len(good):
        return None
    if start - atol <= gti[0, 0] and gti[-1, 1] <= stop + atol:
        return RunInBin(number, np.ones(each.signal.shape[1]), True)
    if each.counts is not None:
        raise ValueError(
            f"A time bin holds only part of dataset {each.run.name}, which has no events to "
            "split. Pass it through BasilMaker, or use bins that hold whole datasets."
        )
    share = np.diff(good).sum() / np.diff(gti).sum() * _relative_rate(inputs, each, good)
    return RunInBin(number, share, False) if share[0] > 0 else None


def _relative_rate(inputs: Inputs, each: MeasuredRun, intervals: Array) -> Array:
    """Return each source's rate of events in some intervals, over its mean rate in the run."""
    result = np.ones(each.signal.shape[1])
    if all(model.temporal_model is None for model in inputs.components[each.dataset].models):
        return result
    per_flux = each.cells.events_per_flux(each.used, inputs.components[each.dataset].placed)
    during, mean = (
        inputs.fluxes(each.dataset, each.cells.true_edges, time).reshape(result.size, -1)
        @ per_flux.sum(axis=0)
        for time in (intervals, each.run.gti)
    )
    return np.divide(during, mean, out=result, where=mean > 0)


class Selector:
    """Picks the cells and events of time bins from those of all runs."""

    def __init__(self, whole: AllCells) -> None:
        self.whole = whole
        self.cells_of_run = split_by(whole.measurement.run)

    def __call__(
        self, parts: Sequence[RunInBin], start: float, stop: float, wanted: Array | None = None
    ) -> Selection:
        """Return a time bin's selection: of all cells, or of those for which ``wanted`` is true."""
        runs, shares, are_whole = zip(*parts, strict=True)
        cells = np.concatenate([self.cells_of_run[run] for run in runs])
        sizes = [self.cells_of_run[run].size for run in runs]
        share, is_whole = np.repeat(shares, sizes, axis=0), np.repeat(are_whole, sizes)
        here = slice(None) if wanted is None else wanted[cells]
        return Selection(self.whole, cells[here], TimeBin(start, stop, share[here], is_whole[here]))
