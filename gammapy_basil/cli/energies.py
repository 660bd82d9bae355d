"""The energies that ``gammapy-basil run`` analyses: its axes, and the ends of its points."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from gammapy.analysis import AnalysisConfig
from gammapy.analysis.config import EnergyAxisConfig
from gammapy.data import Observation
from gammapy.datasets import Datasets, SpectrumDatasetOnOff

from ..utils.limits import LIMITS

#: The bins per decade, at least, of axes that the config leaves out.
PER_DECADE, TRUE_PER_DECADE = 10, 20
#: True energies reach past the measured ones by this factor: over 3σ at a resolution of 35%.
MARGIN = 3
#: Energies that differ by less than this share, or this share of a bin, are the same.
ROUNDING = 1e-4


def complete_axes(config: AnalysisConfig, observations: Sequence[Observation]) -> None:
    """Make the axes that a config leaves out, and widen a true one that is too short.

    The measured energies then span the runs' responses, and have the flux points' edges among
    theirs. Events that migrate in from beyond the true axis would be taken for flux within it.
    """
    areas = (observation.aeff for observation in observations)
    ends = [area.axes["energy_true"].bounds.to("TeV") for area in areas if area is not None]
    if not ends:
        raise ValueError("No run has an effective area. Check observations.datastore.")
    low, high = u.Quantity(ends).min(), u.Quantity(ends).max()
    axes = config.datasets.geom.axes
    if axes.energy.nbins is None:
        axes.energy = _widened(_refined(config.flux_points.energy, PER_DECADE), low, high)
    if axes.energy_true.nbins is None:
        axes.energy_true = _refined(axes.energy.model_copy(update={"nbins": 1}), TRUE_PER_DECADE)
    axes.energy_true = _widened(
        axes.energy_true, max(axes.energy.min / MARGIN, low), min(axes.energy.max * MARGIN, high)
    )


def _decades(low: u.Quantity, high: u.Quantity) -> float:
    return float(np.log10((high / low).to_value("")))


def _refined(axis: EnergyAxisConfig, per_decade: int) -> EnergyAxisConfig:
    """Return an axis with each bin split evenly, so that it has at least so many per decade."""
    parts = np.ceil(per_decade * _decades(axis.min, axis.max) / axis.nbins * (1 - ROUNDING))
    return axis.model_copy(update={"nbins": axis.nbins * int(parts)})


def _widened(axis: EnergyAxisConfig, low: u.Quantity, high: u.Quantity) -> EnergyAxisConfig:
    """Return an axis with more bins of the same width, until it reaches ``low`` and ``high``."""
    width = _decades(axis.min, axis.max) / axis.nbins
    below, above = (
        max(int(np.ceil(lack / width - ROUNDING)), 0)
        for lack in (_decades(low, axis.min), _decades(axis.max, high))
    )
    return EnergyAxisConfig(
        min=axis.min / 10 ** (below * width),
        max=axis.max * 10 ** (above * width),
        nbins=min(below + axis.nbins + above, LIMITS["energy bins"]),
    )


def set_fit_range(config: AnalysisConfig, datasets: Datasets) -> None:
    """Mask the bins that are not wholly within ``fit.fit_range``, and raise if none is left."""
    span = config.fit.fit_range
    low = None if span.min is None else span.min * (1 - ROUNDING)
    high = None if span.max is None else span.max * (1 + ROUNDING)
    for dataset in datasets:
        dataset.mask_fit = dataset.counts.geom.energy_mask(low, high)
    if not used_edges(datasets).size:
        raise ValueError("fit.fit_range holds no whole energy bin inside the safe range. Widen it.")


def used_edges(datasets: Sequence[SpectrumDatasetOnOff]) -> u.Quantity:
    """Return the edges of the energy bins in which any dataset is analysed."""
    bins = np.any([dataset.mask.data.ravel() for dataset in datasets], axis=0)
    return datasets[0].counts.geom.axes["energy"].edges[np.r_[bins, False] | np.r_[False, bins]]


def within_events(edges: u.Quantity, datasets: Datasets) -> u.Quantity:
    """Return edges that end where the analysed events do: a flux beyond is only the model's."""
    clipped = np.clip(edges, *used_edges(datasets)[[0, -1]])
    # An edge that would snap onto an end leaves no bin between them.
    snapped = np.round(datasets[0].counts.geom.axes["energy"].coord_to_pix(clipped) + 0.5)
    if snapped[0] == snapped[-1]:
        raise ValueError(
            "no point has exposure. Move its energies inside the safe range and fit.fit_range, "
            f"which leave {analysed_range(datasets)}."
        )
    is_inner = (snapped > snapped[0]) & (snapped < snapped[-1])
    return clipped[np.r_[True, is_inner[1:-1], True]]


def analysed_range(datasets: Datasets) -> str:
    """Return the ends of the analysed energies, as text."""
    low, high = used_edges(datasets)[[0, -1]].to_value("TeV")
    return f"{low:.4g} to {high:.4g} TeV"
