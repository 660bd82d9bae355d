"""A dataset's maps as plain arrays."""

from functools import lru_cache
from typing import NamedTuple

import astropy.units as u
import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.irf import EDispKernel, EDispKernelMap
from gammapy.maps import RegionNDMap

from ..utils.types import Array


class MapValues(NamedTuple):
    """A copy of what a dataset's maps say. Unless stated, each array is per energy bin."""

    #: Of the reconstructed and of the true energy, in TeV.
    edges: Array
    true_edges: Array
    n_on: Array
    #: Empty if there is no Off region.
    n_off: Array
    alpha: Array
    #: Exposure × energy dispersion in cm² s, as (true energy, energy bin).
    response: Array
    is_safe: Array
    #: Within the safe mask and the fit mask.
    is_used: Array

    @classmethod
    def of(cls, dataset: SpectrumDatasetOnOff) -> "MapValues":
        """Read the maps as they are now. Users change them in place, so nothing may be kept."""
        response, is_safe = response_of(dataset), mask_of(dataset, dataset.mask_safe)
        return cls(
            axis_edges(dataset.counts),
            axis_edges(dataset.exposure, "energy_true"),
            values_of(dataset.counts).copy(),
            np.empty(0) if dataset.counts_off is None else values_of(dataset.counts_off).copy(),
            alpha_of(dataset),
            response,
            is_safe,
            mask_of(dataset, is_safe, dataset.mask_fit),
        )

    def equals(self, other: "MapValues | None") -> bool:
        """Return whether all values are the same."""
        return other is not None and all(
            np.array_equal(a, b) or np.array_equal(a, b, equal_nan=True)
            for a, b in zip(self, other, strict=True)
        )


@lru_cache(maxsize=32)
def _factor(unit: u.UnitBase, target: str) -> float:
    return unit.to(target)


def axis_edges(map_: RegionNDMap, name: str = "energy") -> Array:
    """Return the edges of a map's energy axis in TeV."""
    edges = map_.geom.axes[name].edges
    return edges.value * _factor(edges.unit, "TeV")


def values_of(map_: RegionNDMap) -> Array:
    """Return the values of a map of one region."""
    return np.asarray(map_.data, dtype=float).ravel()


def mask_of(dataset: SpectrumDatasetOnOff, *masks: RegionNDMap | Array | None) -> Array:
    """Return which energy bins pass all masks. Any of them may be None."""
    result = np.ones(dataset.counts.data.size, dtype=bool)
    for mask in masks:
        if mask is not None:
            result &= np.asarray(mask if isinstance(mask, np.ndarray) else mask.data, bool).ravel()
    return result


def alpha_of(dataset: SpectrumDatasetOnOff) -> Array:
    """Return alpha per energy bin; unlike Gammapy's, it is NaN or infinite where undefined."""
    size = dataset.counts.data.size
    if dataset.acceptance is None or dataset.acceptance_off is None:
        return np.full(size, np.nan)
    on, off = dataset.acceptance, dataset.acceptance_off
    with np.errstate(all="ignore"):
        return (
            values_of(on) / values_of(off) * (1.0 if on.unit is off.unit else on.unit.to(off.unit))
        )


def dispersion_of(dataset: SpectrumDatasetOnOff) -> Array:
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


def exposure_of(dataset: SpectrumDatasetOnOff) -> Array:
    """Return the exposure per true-energy bin in cm² s."""
    if dataset.exposure is None:
        raise ValueError(
            f"Dataset {dataset.name} has no exposure. Add 'exposure' to the selection of "
            "SpectrumDatasetMaker."
        )
    return _without_unsafe_nan(
        dataset, values_of(dataset.exposure) * _factor(dataset.exposure.unit, "cm2 s")
    )


def _without_unsafe_nan(dataset: SpectrumDatasetOnOff, values: Array) -> Array:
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


def response_of(dataset: SpectrumDatasetOnOff) -> Array:
    """Return exposure × dispersion in cm² s, as (true energy, energy bin)."""
    return exposure_of(dataset)[:, None] * dispersion_of(dataset)


def map_like(
    map_: RegionNDMap, values: Array, unit: str | u.UnitBase = "", meta: dict | None = None
) -> RegionNDMap:
    """Return a new map on the geometry of another."""
    return RegionNDMap(map_.geom, values.reshape(map_.geom.data_shape), unit=unit, meta=meta)


def check_dataset(dataset: SpectrumDatasetOnOff) -> None:
    """Raise unless it is a 1D On/Off dataset with sane counts."""
    if not isinstance(dataset, SpectrumDatasetOnOff):
        raise TypeError(
            f"Dataset {dataset.name} is a {type(dataset).__name__}. BASiL needs 1D On/Off data, "
            "not 3D maps or a background model: use SpectrumDatasetMaker, "
            "ReflectedRegionsBackgroundMaker and BasilMaker."
        )
    if dataset.counts is None:
        raise ValueError(f"Dataset {dataset.name} has no counts. Reduce or fake it first.")
    for name in ("counts", "counts_off"):
        counts = getattr(dataset, name)
        if counts is not None and not 0 <= counts.data.min() <= counts.data.max() < np.inf:
            raise ValueError(
                f"Dataset {dataset.name} has negative, NaN or infinite {name}. BASiL needs the raw "
                "counts, with no background subtracted."
            )
