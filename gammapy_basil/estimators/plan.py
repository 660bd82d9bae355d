"""The points that an estimator is to compute, and how their results become Gammapy's maps."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from gammapy.data import GTI
from gammapy.maps import LabelMapAxis, MapAxis, RegionGeom, RegionNDMap, TimeMapAxis

from ..forward.run_cells import RunCells
from ..utils.limits import FEWEST_EXPECTED
from ..utils.types import Array
from ..visualization.distributions import energy_label
from .estimate import Result
from .inputs import Inputs
from .selection import Selection

#: The quantities that have an axis of datasets, in the order of `Result.per_dataset`.
PER_DATASET = ("counts", "npred", "npred_excess", "npred_excess_ref")


class Plan(NamedTuple):
    """The points to compute."""

    inputs: Inputs
    #: Energy, then time if there is one.
    axes: list[MapAxis | TimeMapAxis]
    gti: GTI | None
    #: Of each point that has exposure: its index in the result, its label and its data.
    places: list[tuple[int, ...]]
    labels: list[str]
    selections: list[Selection]

    @classmethod
    def of_spectrum(cls, inputs: Inputs) -> "Plan":
        """Return a point for each energy bin of some ``inputs``."""
        plan = cls(inputs, [inputs.binning.axis], inputs.good_time(), [], [], [])
        if inputs.runs:
            plan.add_energies(inputs.whole)
        return plan

    def add_energies(
        self, selection: Selection, place: tuple[int, ...] = (), when: str = ""
    ) -> None:
        """Add a point for each energy bin of a ``selection`` in which the source can be measured.

        In a light curve, it has the index ``place``, and ``when`` ends its label.
        """
        edges, point_of = self.axes[0].edges.to_value("TeV"), self.inputs.point_of[selection.chosen]
        for index in np.flatnonzero(self.inputs.reach.is_measurable).tolist():
            own = selection._replace(chosen=selection.chosen[point_of == index])
            if own.expected() > FEWEST_EXPECTED:
                self.places.append((*place, index))
                self.labels.append(energy_label(edges[index], edges[index + 1]) + when)
                self.selections.append(own)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the result: (time, energy), or (energy)."""
        return tuple(axis.nbin for axis in reversed(self.axes))

    def used_runs(self) -> list[RunCells]:
        """Return the runs that any point draws on."""
        is_used = np.zeros(len(self.inputs.runs), dtype=bool)
        for selection in self.selections:
            is_used[selection.every.run[selection.chosen]] = True
        return list(compress(self.inputs.runs, is_used))

    def gathered(self, values: Sequence[object], empty: object, *shape: int) -> Array:
        """Put each point's value, of some ``shape``, in its place. Others are ``empty``."""
        array = np.full((*self.shape, *shape), empty)
        for place, value in zip(self.places, values, strict=True):
            array[place] = value
        return array

    def per_dataset(self, results: Sequence[Result]) -> Array:
        """Return the `PER_DATASET` of some ``results``, as (quantity, ..., dataset).

        They are NaN where a point does not draw on a dataset.
        """
        array = np.full((*self.shape, len(self.inputs.names), len(PER_DATASET)), np.nan)
        for place, result in zip(self.places, results, strict=True):
            array[place][result.datasets] = result.per_dataset.T
        return np.moveaxis(array, -1, 0)

    def as_map(self, data: Array, *axes: MapAxis | LabelMapAxis) -> RegionNDMap:
        """Return a map of ``data`` with the result's `shape`, and then any further ``axes``."""
        return RegionNDMap(RegionGeom(None, axes=[*axes, *self.axes]), data[..., None, None])
