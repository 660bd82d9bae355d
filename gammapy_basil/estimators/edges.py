"""Snapping the requested energy edges to the datasets' axes, as Gammapy does."""

from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.maps import MapAxis

from ..forward.maps import axis_edges
from ..utils.types import Array


class Binning(NamedTuple):
    """How each dataset's energy bins fall into flux points."""

    axis: MapAxis
    #: As (dataset, edge): the dataset's first bin at or above each edge.
    bins: Array
    #: Added to a dataset's bin, gives a number that equal bins share across datasets.
    shifts: Array


def snap(datasets: Sequence[SpectrumDatasetOnOff], energy_edges: u.Quantity) -> Binning:
    """Return the flux points' axis, and each dataset's bins in them."""
    try:
        edges = u.Quantity(energy_edges).to("TeV")
    except (u.UnitsError, TypeError):
        raise ValueError(
            "energy_edges must be energies with a unit, such as [1, 10] * u.TeV; got "
            f"{energy_edges!r}."
        ) from None
    if edges.ndim != 1 or edges.size < 2 or not (edges[0] >= 0 and (np.diff(edges) > 0).all()):
        raise ValueError(f"energy_edges must be two or more rising energies ≥ 0; got {edges}.")
    # 0 and infinity stand for the ends of the data.
    if edges[0] == 0:
        edges[0] = min(axis_edges(dataset.counts)[0] for dataset in datasets) * u.TeV
    if np.isinf(edges[-1]):
        edges[-1] = max(axis_edges(dataset.counts)[-1] for dataset in datasets) * u.TeV
    if not (np.diff(edges) > 0).all():
        raise ValueError(
            f"The point that reaches to 0 or infinity, in {energy_edges}, lies wholly beyond the "
            "datasets' energy axis. Leave that edge out."
        )

    first = datasets[0].counts.geom.axes["energy"]
    known: dict[tuple, tuple[Array, int, Array]] = {}
    rows = []
    for dataset in datasets:
        axis = dataset.counts.geom.axes["energy"]
        key = (axis.edges.value.tobytes(), axis.unit, axis.interp)
        if key not in known:
            if known and not first.is_aligned(axis):
                raise ValueError(
                    f"All datasets must have aligned energy axes, but those of {datasets[0].name} "
                    f"and {dataset.name} differ. Reduce them on the same axis."
                )
            bins = np.round(np.clip(axis.coord_to_pix(edges), -0.5, axis.nbin - 0.5) + 0.5).astype(
                int
            )
            shift = round(first.coord_to_pix(axis.center[0])[0]) if known else 0
            known[key] = bins, shift, axis.edges.to_value(first.unit)
        rows.append(known[key])

    requested = edges.to_value(first.unit)
    low, high = np.full(edges.size - 1, np.inf), np.zeros(edges.size - 1)
    inside = np.zeros(edges.size - 1, dtype=bool)
    for bins, _, own in known.values():
        filled = np.diff(bins) > 0
        low = np.where(filled, np.minimum(low, own[bins[:-1]]), low)
        high = np.where(filled, np.maximum(high, own[bins[1:]]), high)
        inside |= (requested[:-1] >= own[0] * (1 - 1e-6)) & (requested[1:] <= own[-1] * (1 + 1e-6))
    empty = high == 0
    if (empty & inside).any():
        index = (empty & inside).argmax()
        raise ValueError(
            f"The energy edges {edges[index]:.4g} and {edges[index + 1]:.4g} snap to the same "
            "edge of the datasets' energy axis, which leaves no bin between them. Use fewer "
            "edges, or reduce the data on a finer axis."
        )
    # A point beyond the axis keeps its requested edges.
    low, high = np.where(empty, requested[:-1], low), np.where(empty, requested[1:], high)
    snapped = np.r_[low, high[-1]]
    # Gammapy would stretch the last point with data up to the next edge, and misstate its flux.
    last = np.flatnonzero(~empty)[-1:]
    snapped[last + 1] = high[last]
    axis = MapAxis.from_energy_edges(snapped * first.unit)
    return Binning(axis, np.array([row[0] for row in rows]), np.array([row[1] for row in rows]))
