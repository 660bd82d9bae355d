"""Reading and checking the samples that templates are built from."""

from typing import Any

import numpy as np

from ..utils.columns import (
    ENERGY,
    THETA2,
    THETA2_FRACTION,
    UNITS,
    columns_of,
    find_column,
    read_column,
)
from ..utils.types import Array
from .estimation import Sample


def unit_of(events: Any, column: str, what: str) -> str:
    """Return the unit in which a template holds a column."""
    unit = getattr(find_column(columns_of(events, what), column, what), "unit", None)
    return UNITS.get(column.upper(), "" if unit is None else str(unit))


def read_sample(
    events: Any, column: str, unit: str, what: str, axis_edges: Array | None, weights: Any = None
) -> Sample:
    """Return the events of an ``EventList`` or ``Table`` that lie on the energy axis."""
    columns = columns_of(events, what)
    x, energy = read_column(columns, column, what, unit), read_column(columns, ENERGY, what)
    if not x.size:
        raise ValueError(f"There are no events in {what}: it is empty. Check its selection.")
    if energy.min() <= 0:
        raise ValueError(f"Column ENERGY in {what} has values ≤ 0. Cut those events.")
    if weights is not None:
        source, name = (
            (columns, weights) if isinstance(weights, str) else ({"weights": weights}, "weights")
        )
        weights = read_column(source, name, what)
        if weights.shape != x.shape or weights.min() < 0 or not weights.any():
            raise ValueError(
                f"weights must be one number ≥ 0 for each of the {x.size} events of {what}."
            )
    return on_axis(Sample(x, energy, weights), axis_edges, what)


def on_axis(sample: Sample, axis_edges: Array | None, what: str) -> Sample:
    """Return the part of a sample that lies on the energy axis."""
    if axis_edges is None or sample.at_one_energy:
        return sample
    keep = (sample.energy >= axis_edges[0]) & (sample.energy < axis_edges[-1])
    if not keep.any():
        raise ValueError(f"The energy axis holds none of the events of {what}. Widen it.")
    return Sample(
        sample.x[keep], sample.energy[keep], None if sample.weight is None else sample.weight[keep]
    )


def on_minus_off(column: str, datasets: Any) -> tuple[str, str, Sample, Sample, float | None]:
    """Return the column and its unit, the excess, the Off events, and θ²'s end if it is θ².

    Only events within the datasets' masks are used.
    """
    datasets = [datasets] if hasattr(datasets, "counts") else list(datasets)
    if not datasets or not all(hasattr(dataset, "_masked_runs") for dataset in datasets):
        raise TypeError("from_on_off needs datasets with events. Pass them through BasilMaker.")
    runs = [run for dataset in datasets for run in dataset._masked_runs(dataset.mask)]
    if not sum(len(run.on) for run in runs) or not sum(len(run.off) for run in runs):
        raise ValueError(
            "The datasets are empty: they have no On or no Off events within their masks."
        )

    end = None
    if column.upper() in (THETA2, THETA2_FRACTION):
        radii = [run.geometry.radius for run in runs]
        if all(run.geometry.rad_max is not None for run in runs):
            column, end = THETA2_FRACTION, 1.0
        elif None in radii:
            raise ValueError("A θ² template needs datasets that all have circles, or all RAD_MAX.")
        else:
            end = min(radii) ** 2

    unit = unit_of(runs[0].on.table, column, f"dataset {runs[0].name}")
    on: list[Array] = []
    off: list[Array] = []
    for run in runs:
        what = f"dataset {run.name}"
        for parts, events in ((on, run.on), (off, run.off)):
            x = read_column(events.columns, column, what, unit)
            part = np.array([x, read_column(events.columns, ENERGY, what), run.alpha[events.cell]])
            parts.append(part if end is None else part[:, x <= end])
    signal, background = np.hstack(on), np.hstack(off)
    weight = np.r_[np.ones(signal.shape[1]), -background[2]]
    x, energy, _ = np.hstack([signal, background])
    return column, unit, Sample(x, energy, weight), Sample(*background), end


def flat_sample_size(datasets: Any) -> float:
    """Return the size of a sample that would be as near to the truth as a flat θ² background.

    The acceptance may fall by 0.9 R² / deg² to the rim. At this size the flat shape is trusted
    while that moves the flux by less than 0.3 of its error.
    """
    datasets = [datasets] if hasattr(datasets, "counts") else datasets
    theta2 = np.concatenate([run.off.columns[THETA2] for d in datasets for run in d._runs])
    return 83 / (2 * float(theta2.mean())) ** 2
