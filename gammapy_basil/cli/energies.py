"""The energies that ``gammapy-basil run`` analyses, against those that its results claim."""

import astropy.units as u
import numpy as np
from gammapy.analysis import AnalysisConfig
from gammapy.datasets import Datasets
from gammapy.estimators import FluxPoints

from ..utils.messages import warn
from ..utils.types import Array

#: The factor by which true energies should reach past the analysed ones: 2σ at a 20% resolution.
MARGIN = 1.5
#: An end of an energy range that moves by less than this, a bin at ten per decade, is only rounded.
SAME_RANGE = 1.3


def _edges_of(datasets: Datasets, bins: Array) -> u.Quantity:
    return datasets[0].counts.geom.axes["energy"].edges[np.r_[bins, False] | np.r_[False, bins]]


def used_edges(datasets: Datasets) -> u.Quantity:
    """Return the edges of the energy bins in which any dataset is analysed."""
    return _edges_of(datasets, np.any([dataset.mask.data.ravel() for dataset in datasets], axis=0))


def within_fit_range(edges: u.Quantity, datasets: Datasets) -> u.Quantity:
    """Return edges that end where the fit range does, since no event beyond it is used."""
    axis = datasets[0].counts.geom.axes["energy"]
    low, high = _edges_of(datasets, datasets[0].mask_fit.data.ravel())[[0, -1]]
    clipped = np.clip(edges, low, high)
    # An edge that would snap onto an end leaves no bin between them.
    snapped = np.round(axis.coord_to_pix(clipped) + 0.5)
    is_inner = (snapped > snapped[0]) & (snapped < snapped[-1])
    if snapped[0] == snapped[-1]:
        return clipped[:1]
    return clipped[np.r_[True, is_inner[1:-1], True]]


def check_energies(config: AnalysisConfig, datasets: Datasets) -> None:
    """Raise if no bin is analysed, and warn if the true energies do not reach beyond those."""
    edges, true = used_edges(datasets), config.datasets.geom.axes.energy_true
    if not edges.size:
        raise ValueError("fit.fit_range holds no whole energy bin inside the safe range. Widen it.")
    # Gammapy's default true axis is narrow, and stays so when only the other axis is set.
    if true.min > edges[0] / MARGIN or true.max < edges[-1] * MARGIN:
        warn(
            f"datasets.geom.axes.energy_true, {true.min:.3g} to {true.max:.3g}, does not reach "
            f"well beyond the analysed {edges[0]:.3g} to {edges[-1]:.3g}. Events that migrate in "
            "are not predicted, so the flux near the ends may be too high. Widen it."
        )


def warn_of_extrapolation(key: str, points: FluxPoints, datasets: Datasets) -> None:
    """Warn if points with a flux reach to energies at which no event is used."""
    has_flux = points.success.data.reshape(-1, points.energy_axis.nbin).any(axis=0)
    low, high = points.energy_min[has_flux][0], points.energy_max[has_flux][-1]
    first, last = used_edges(datasets)[[0, -1]]
    if first > SAME_RANGE * low or SAME_RANGE * last < high:
        warn(
            f"{key} gives fluxes from {low:.3g} to {high:.3g}, but fit.fit_range and the safe "
            f"range leave events from {first:.3g} to {last:.3g} only. The rest is extrapolated "
            "with the model's spectrum. Move the edges within that range."
        )
