"""One observation within a dataset, and how it follows changes to the dataset's maps.

The maps say how much signal to expect and what alpha is, as in any Gammapy dataset. The runs say
how that is shared among observations and finer energy cells, and hold the events.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from gammapy.irf import EDispKernel, EDispKernelMap

from ..likelihoods.core import EventLikelihood
from ..likelihoods.geometry import Geometry
from ..utils.types import Array
from .events import Events


class Phases(NamedTuple):
    """The intervals of a phase-resolved analysis, each with shape (interval, 2)."""

    column: str
    on: Array
    off: Array


@dataclass(frozen=True, eq=False)
class Run:
    """An observation's events and responses, on the energy bins it was reduced with."""

    name: str
    edges: Array  # TeV
    #: Exposure × energy dispersion in cm² s, as (true energy, cell). Zero where a mask applied.
    response: Array
    alpha: Array
    on: Events
    off: Events
    gti: Array  # seconds, as (interval, 2)
    geometry: Geometry | None = None
    #: As (true energy, `aperture.RAD`).
    psf: Array | None = None
    likelihood: EventLikelihood | None = None
    phases: Phases | None = None

    def bins(self, edges: Array) -> Array:
        """Return the bin of each cell on a dataset's axis; -1 or the bin count if outside."""
        return np.searchsorted(edges, np.sqrt(self.edges[1:] * self.edges[:-1])) - 1

    def masked(self, keep: Array) -> "Run":
        """Drop the events and the response of some cells."""
        on, off = (events.select(keep[events.cell]) for events in (self.on, self.off))
        return replace(self, response=np.where(keep, self.response, 0), on=on, off=off)

    def cropped(self, edges: Array) -> "Run | None":
        """Keep the cells that lie on an axis."""
        bins = self.bins(edges)
        keep = (bins >= 0) & (bins < edges.size - 1)
        if not keep.any():
            return None
        first, last = np.flatnonzero(keep)[[0, -1]]
        on, off = (events.select(keep[events.cell], first) for events in (self.on, self.off))
        response, alpha = self.response[:, keep], self.alpha[keep]
        return replace(
            self, edges=self.edges[first : last + 2], response=response, alpha=alpha, on=on, off=off
        )


@lru_cache(maxsize=32)
def _factor(unit: u.UnitBase, target: str) -> float:
    return unit.to(target)


def axis_edges(map_: Any, name: str = "energy") -> Array:
    """Return the edges of a map's energy axis in TeV."""
    edges = map_.geom.axes[name].edges
    return edges.value * _factor(edges.unit, "TeV")


def flat(map_: Any) -> Array:
    """Return the values of a map of one region."""
    return np.asarray(map_.data, dtype=float).ravel()


def mask_of(dataset: Any, *masks: Any) -> Array:
    """Return which energy bins pass all masks. Any of them may be None."""
    result = np.ones(dataset.counts.data.size, dtype=bool)
    for mask in masks:
        if mask is not None:
            result &= np.asarray(mask if isinstance(mask, np.ndarray) else mask.data, bool).ravel()
    return result


def alpha_of(dataset: Any) -> Array:
    """Return alpha per energy bin; unlike Gammapy's, it is NaN or infinite where undefined."""
    size = dataset.counts.data.size
    if dataset.acceptance is None or dataset.acceptance_off is None:
        return np.full(size, np.nan)
    on, off = dataset.acceptance, dataset.acceptance_off
    with np.errstate(all="ignore"):
        return flat(on) / flat(off) * (1.0 if on.unit is off.unit else on.unit.to(off.unit))


def dispersion_of(dataset: Any) -> Array:
    """Return the energy dispersion as (true energy, energy bin)."""
    if isinstance(dataset.edisp, EDispKernelMap):
        matrix = np.asarray(dataset.edisp.edisp_map.data[..., 0, 0], dtype=float)
        return _without_unsafe_nan(dataset, matrix)
    axis = dataset.counts.geom.axes["energy"]
    if dataset.edisp is None:
        return EDispKernel.from_diagonal_response(
            dataset.exposure.geom.axes["energy_true"], axis
        ).pdf_matrix
    return _without_unsafe_nan(dataset, dataset.edisp.get_edisp_kernel(energy_axis=axis).pdf_matrix)


def exposure_of(dataset: Any) -> Array:
    """Return the exposure per true-energy bin in cm² s."""
    if dataset.exposure is None:
        raise ValueError(
            f"Dataset {dataset.name} has no exposure. Add 'exposure' to the selection of "
            "SpectrumDatasetMaker."
        )
    return _without_unsafe_nan(
        dataset, flat(dataset.exposure) * _factor(dataset.exposure.unit, "cm2 s")
    )


def _without_unsafe_nan(dataset: Any, values: Array) -> Array:
    """Put 0 for NaN outside the safe range, in values per true energy or (true energy, bin)."""
    is_nan = ~np.isfinite(values)
    if not is_nan.any():
        return values
    safe, edges = mask_of(dataset, dataset.mask_safe), axis_edges(dataset.counts)
    true_edges = axis_edges(dataset.exposure, "energy_true")
    true_bin = np.searchsorted(edges, np.sqrt(true_edges[1:] * true_edges[:-1]))
    matters = np.r_[False, safe, False][true_bin]
    if values.ndim == 2:
        matters = np.outer(matters, safe)
    return np.where(is_nan & ~matters, 0, values)


def response_of(dataset: Any) -> Array:
    """Return exposure × dispersion in cm² s, as (true energy, energy bin)."""
    return exposure_of(dataset)[:, None] * dispersion_of(dataset)


def follow_maps(dataset: Any, runs: list[Run], alpha_seen: Array | None) -> list[Run]:
    """Return the runs, scaled so that together they have the dataset's responses and alpha.

    ``alpha_seen`` is the dataset's alpha when the runs were last stacked or resampled.
    """
    edges, response, alpha = axis_edges(dataset.counts), response_of(dataset), alpha_of(dataset)
    if any(len(run.response) != len(response) for run in runs):
        raise ValueError(
            f"The true-energy axis of dataset {dataset.name} is not the one that BasilMaker saw. "
            "Set the exposure first, and run BasilMaker after."
        )
    if len(runs) == 1 and runs[0].alpha.size == alpha.size:
        return [replace(runs[0], response=response, alpha=alpha)]

    bins, total = [run.bins(edges) for run in runs], np.zeros(response.shape)
    for run, index in zip(runs, bins, strict=True):
        np.add.at(total.T, index, run.response.T)
    if runs and response[total == 0].sum() > 1e-6 * response.sum():
        raise ValueError(
            f"The responses of dataset {dataset.name} were replaced after stacking or resampling, "
            "and cannot be shared among its runs. Change each run's dataset first."
        )
    with np.errstate(all="ignore"):
        scale, change = np.where(total > 0, response / total, 0), alpha / alpha_seen
    return [
        replace(run, response=run.response * scale[:, index], alpha=run.alpha * change[index])
        for run, index in zip(runs, bins, strict=True)
    ]


def check_counts(dataset: Any, runs: list[Run]) -> None:
    """Raise unless the events are the dataset's counts, bin by bin."""
    edges = axis_edges(dataset.counts)
    on, off = np.zeros((2, edges.size - 1))
    for run in runs:
        bins = run.bins(edges)
        on += np.bincount(bins[run.on.cell], minlength=on.size)
        off += np.bincount(bins[run.off.cell], minlength=on.size)
    expected_off = off if dataset.counts_off is None else flat(dataset.counts_off)
    if (on == flat(dataset.counts)).all() and (off == expected_off).all():
        return
    if not runs:
        raise ValueError(
            f"Dataset {dataset.name} has counts but no events, so it has no BASiL likelihood. Make "
            "it with BasilMaker. Gammapy builds such Asimov datasets for 'sensitivity' and for "
            "NestedModelSelection.ts_asimov, which therefore cannot weigh events. Give them the "
            "datasets from before BasilMaker, or use the 'sensitivity' of BasilFluxPointsEstimator."
        )
    raise ValueError(
        f"The counts of dataset {dataset.name} do not match its events: they were changed after "
        "BasilMaker, or its observation had no events. Reduce it again, or call its fake method."
    )
