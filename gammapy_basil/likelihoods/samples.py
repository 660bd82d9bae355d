"""Reading and checking the samples that templates are built from."""

from functools import singledispatch
from typing import NamedTuple

import numpy as np
from gammapy.datasets import Dataset, Datasets
from numpy.typing import ArrayLike

from ..utils.columns import (
    ALT_PNT,
    AZ_PNT,
    ENERGY,
    THETA2,
    THETA2_FRACTION,
    UNITS,
    Columns,
    EventTable,
    columns_of,
    find_column,
    read_column,
)
from ..utils.types import Array
from .binning import LARGE_SAMPLE
from .direction import SHIFT_PER_SLOPE, SLOPE_PER_DEG2
from .estimation import Sample
from .geometry import Geometry

#: A flat θ² background is trusted while its slope moves the flux by less than this of its error.
TOLERATED_SHIFT = 0.3
#: So it is as good as a sample of this size / R⁴, for an On radius R in deg.
FLAT_SAMPLE = LARGE_SAMPLE * (TOLERATED_SHIFT / (SHIFT_PER_SLOPE * SLOPE_PER_DEG2)) ** 2
#: Pointings are told apart in steps of this many deg, up to this number.
SAME_POINTING, MAX_POINTINGS = 0.1, 200
POINTING = ALT_PNT, AZ_PNT
FROM_FIELD = (
    "These Off events are from the whole camera, where the background differs from that at the "
    "source, so a template made of them would bias the flux."
)


def unit_of(events: EventTable, column: str, what: str) -> str:
    """Return the unit in which a template holds a column."""
    return _unit(columns_of(events, what), column, what)


def _unit(columns: Columns, column: str, what: str) -> str:
    unit = getattr(find_column(columns, column, what), "unit", None)
    return UNITS.get(column.upper(), "" if unit is None else str(unit))


def read_sample(
    events: EventTable,
    column: str,
    unit: str,
    what: str,
    weights: ArrayLike | str | None = None,
    theta2: Array | None = None,
) -> Sample:
    """Return the events of an ``EventList`` or ``Table``."""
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
    return Sample(x, energy, weights, theta2)


def pointing_keys(altitude: Array, azimuth: Array) -> Array:
    """Return a whole number that is the same for equal pointings, which are in deg."""
    up, around = (np.round(np.divide(x, SAME_POINTING, dtype=float)) for x in (altitude, azimuth))
    full_turn = round(360 / SAME_POINTING)
    return (up * full_turn + around % full_turn).astype(np.int64)


def by_pointing(events: EventTable) -> list[tuple[tuple[float, float] | None, Array | slice]]:
    """Return each pointing of a simulation, as altitude and azimuth in deg, with its rows.

    The one with the most events is first.
    """
    columns = columns_of(events, "the signal sample")
    if ALT_PNT not in columns or AZ_PNT not in columns:
        return [(None, slice(None))]
    altitude, azimuth = (
        read_column(columns, name, "the signal sample", "deg") for name in POINTING
    )
    key = pointing_keys(altitude, azimuth)
    keys, counts = np.unique(key, return_counts=True)
    if keys.size > MAX_POINTINGS:
        raise ValueError(
            f"The signal sample has {keys.size} pointings, and at most {MAX_POINTINGS} can each "
            f"get a template. Round {ALT_PNT} and {AZ_PNT} to a few, or remove them."
        )
    groups = [np.flatnonzero(key == each) for each in keys[np.argsort(-counts, kind="stable")]]
    return [((float(altitude[rows[0]]), float(azimuth[rows[0]])), rows) for rows in groups]


def on_axis(sample: Sample, axis_edges: Array | None, what: str) -> Sample:
    """Return the part of a sample that lies on the energy axis."""
    if axis_edges is None or sample.at_one_energy:
        return sample
    keep = (sample.energy >= axis_edges[0]) & (sample.energy < axis_edges[-1])
    if not keep.any():
        raise ValueError(f"The energy axis holds none of the events of {what}. Widen it.")
    return sample.select(keep)


class RunEvents(NamedTuple):
    """One run's events within its dataset's masks."""

    name: str
    geometry: Geometry
    on: Columns
    off: Columns
    #: For each Off event.
    alpha: Array
    #: Whether the Off events are those of the whole camera.
    is_field: bool


@singledispatch
def masked_events(dataset: object) -> list[RunEvents]:
    """Return the events of each of a dataset's runs. Classes that have events register here."""
    raise TypeError("from_on_off needs datasets with events. Pass them through BasilMaker.")


class OnOffSamples(NamedTuple):
    """What a template is estimated from."""

    column: str
    unit: str
    #: On and Off events together, the latter with the weight -alpha.
    excess: Sample
    off: Sample
    #: For θ²: where it ends, and the size of a sample that is as good as a flat background.
    end: float | None
    flat_size: float
    #: The radius in deg that all On regions have at least, if they are circles.
    radius: float | None


def on_minus_off(column: str, datasets: Dataset | Datasets) -> OnOffSamples:
    """Return a column's samples from the events within the datasets' masks."""
    datasets = [datasets] if hasattr(datasets, "counts") else list(datasets)
    runs = [run for dataset in datasets or [None] for run in masked_events(dataset)]
    if not sum(np.size(run.on[ENERGY]) for run in runs) or not sum(run.alpha.size for run in runs):
        raise ValueError(
            "The datasets are empty: they have no On or no Off events within their masks."
        )

    radii = [run.geometry.radius for run in runs if run.geometry.radius is not None]
    are_circles = len(radii) == len(runs) and all(run.geometry.rad_max is None for run in runs)
    end = None
    if column.upper() in (THETA2, THETA2_FRACTION):
        if all(run.geometry.rad_max is not None for run in runs):
            column, end = THETA2_FRACTION, 1.0
        elif len(radii) < len(runs):
            raise ValueError("A θ² template needs datasets that all have circles, or all RAD_MAX.")
        else:
            end = min(radii) ** 2

    if end is None and any(run.is_field for run in runs):
        raise ValueError(f"{FROM_FIELD} Reduce the bright source with reflected regions.")
    unit = _unit(runs[0].on, column, f"dataset {runs[0].name}")
    on: list[Array] = []
    off: list[Array] = []
    for run in runs:
        what = f"dataset {run.name}"
        for parts, columns, weight in ((on, run.on, 1.0), (off, run.off, run.alpha)):
            x = read_column(columns, column, what, unit)
            energy, theta2 = (read_column(columns, name, what) for name in (ENERGY, THETA2))
            part = np.array(np.broadcast_arrays(x, energy, weight, theta2))
            parts.append(part if end is None else part[:, x <= end])
    signal, background = np.hstack(on), np.hstack(off)
    excess = Sample(*np.hstack([signal, background * [[1], [1], [-1], [1]]]))
    squared_radius = 2 * np.concatenate([np.asarray(run.off[THETA2]) for run in runs]).mean()
    return OnOffSamples(
        column,
        unit,
        excess,
        Sample(*background),
        end,
        FLAT_SAMPLE / squared_radius**2,
        min(radii) if are_circles else None,
    )
