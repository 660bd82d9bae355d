"""A dataset's runs, and how they follow changes to its maps.

Each fact has one owner. The maps say how much signal to expect, what alpha is and which bins count,
as in any Gammapy dataset. The runs hold the events, and say how the maps' totals are shared among
observations and finer energy cells. A `RunSet` never changes: a dataset takes a new one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff

from ..likelihoods.samples import RunEvents, masked_events
from ..utils.types import Array
from .maps import MapValues, alpha_of
from .run import Run

#: A run's name, and the times of its first and last On event.
Identity = tuple[str, float, float]


@dataclass(frozen=True, eq=False)
class RunSet:
    """The runs of one dataset."""

    runs: tuple[Run, ...] = ()
    #: The dataset's alpha when the runs were put in. Their own changes in proportion to it.
    alpha_seen: Array | None = None
    #: For a stack, so that a further run costs the same however many there are: the maps with
    #: which the runs are known to agree, and what tells the runs apart.
    stacked_maps: MapValues | None = None
    identities: frozenset[Identity] = frozenset()

    def with_runs(self, runs: Iterable[Run]) -> "RunSet":
        """Return the set with its runs changed in anything but their events and responses."""
        return replace(self, runs=tuple(runs))

    def following(self, maps: MapValues, name: str) -> list[Run]:
        """Return the runs, scaled so that together they have a dataset's responses and alpha."""
        runs, response = self.runs, maps.response
        if any(len(run.response) != len(response) for run in runs):
            raise ValueError(
                f"The true-energy axis of dataset {name} is not the one that BasilMaker saw. "
                "Set the exposure first, and run BasilMaker after."
            )
        if len(runs) == 1 and runs[0].alpha.size == maps.alpha.size:
            return [replace(runs[0], response=response, alpha=maps.alpha)]
        if not runs:
            return []

        bins, total = [run.bins(maps.edges) for run in runs], np.zeros(response.shape)
        for run, index in zip(runs, bins, strict=True):
            np.add.at(total.T, index, run.response.T)
        if response[total == 0].sum() > 1e-6 * response.sum():
            raise ValueError(
                f"The responses of dataset {name} were replaced after stacking or resampling, "
                "and cannot be shared among its runs. Change each run's dataset first."
            )
        with np.errstate(all="ignore"):
            scale, change = np.where(total > 0, response / total, 0), maps.alpha / self.alpha_seen
        return [
            replace(run, response=run.response * scale[:, index], alpha=run.alpha * change[index])
            for run, index in zip(runs, bins, strict=True)
        ]

    def is_planned(self, maps: MapValues) -> bool:
        """Return whether it is one run without events, whose dataset has expected Off counts."""
        has_events = any(len(run.on) or len(run.off) for run in self.runs)
        return len(self.runs) == 1 and not has_events and bool(maps.n_off.any())

    def checked(self, maps: MapValues, name: str) -> list[Run]:
        """Return the runs as `following` does, or raise if their events are not the counts."""
        on, off = sum((run.counts(maps.edges) for run in self.runs), np.zeros((2, maps.n_on.size)))
        # Off counts from a field are no whole numbers, and Gammapy may round them to 32 bits.
        rounding = 1e-6 * any(run.field for run in self.runs)
        is_off_same = not maps.n_off.size or (abs(off - maps.n_off) <= rounding * off).all()
        if (on == maps.n_on).all() and is_off_same:
            return self.following(maps, name)
        if not self.runs:
            raise ValueError(
                f"Dataset {name} has counts but no events, so it has no BASiL likelihood. Make "
                "it with BasilMaker. Gammapy builds such Asimov datasets for 'sensitivity' and for "
                "NestedModelSelection.ts_asimov, which therefore cannot weigh events. Give them "
                "the datasets from before BasilMaker, or use BasilSensitivityEstimator."
            )
        if self.is_planned(maps):
            raise ValueError(
                f"Dataset {name} has counts, but its observation had no events. Expected counts "
                "serve BasilSensitivityEstimator alone, unstacked. For all else, call its fake "
                "method."
            )
        raise ValueError(
            f"The counts of dataset {name} do not match its events: they were changed after "
            "BasilMaker. Reduce it again, or call its fake method."
        )


class HoldsRuns:
    """The base of a dataset with events. Its runs are private, so that their form may change."""

    name: str
    data_shape: tuple[int, ...]
    _run_set = RunSet()


def run_set_of(dataset: SpectrumDatasetOnOff) -> RunSet:
    """Return a dataset's runs as they were put in. Gammapy's own datasets have none."""
    return dataset._run_set if isinstance(dataset, HoldsRuns) else RunSet()  # noqa: SLF001


def put_runs(dataset: SpectrumDatasetOnOff, runs: Iterable[Run] | RunSet) -> None:
    """Give a `HoldsRuns` dataset a set of runs, or runs that agree with its maps as they are."""
    run_set = runs if isinstance(runs, RunSet) else RunSet(tuple(runs), alpha_of(dataset))
    dataset._run_set = run_set  # noqa: SLF001


@masked_events.register(HoldsRuns)
def _masked_events(dataset: SpectrumDatasetOnOff) -> list[RunEvents]:
    """Hand a dataset's events to `TemplateLikelihood.from_on_off`, which knows no datasets."""
    maps, result = MapValues.of(dataset), []
    if dataset.counts_off is None or not maps.is_used.any():
        return []
    for run in run_set_of(dataset).checked(maps, dataset.name):
        run = run.masked(maps.is_used[run.bins(maps.edges)])
        assert run.geometry is not None
        on, off = run.on.columns, run.off.columns
        alpha = (run.alpha * run.worth)[run.off.cell]
        result.append(RunEvents(run.name, run.geometry, on, off, alpha, run.field is not None))
    return result
