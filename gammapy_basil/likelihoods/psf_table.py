"""Any of Gammapy's PSFs as one table of densities, against true energy and radius."""

from functools import lru_cache
from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.irf import PSF3D, ParametricPSF, PSFMap
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.signal import savgol_filter
from scipy.special import i0e

from ..utils.types import Array

PSF: TypeAlias = PSF3D | ParametricPSF | PSFMap

#: PSFs are tabulated at these radii in deg, in deg⁻², and are linear between them. The steps are
#: 0.0006 deg at the centre and 3% further out, up to 2.9 deg.
RAD = 0.02 * np.sinh(0.03 * np.arange(190))
#: The ring that each radius stands for, and its area in deg².
RING_EDGES = np.r_[0, (RAD[1:] + RAD[:-1]) / 2, RAD[-1]]
RING_AREAS = np.pi * np.diff(RING_EDGES**2)
#: An energy has a PSF only if some of it lies within this radius, in deg.
CORE = 0.11
#: A table may miss this much of a PSF's tail, or hold this much too much.
NORM_TOLERANCE = 0.05
#: A binned PSF is smoothed over so many of `RAD`, which span a factor of 1.5 in its tail.
SMOOTHED_RADII = 15


class MissingPSFError(ValueError):
    """A response that has no PSF at the offset asked for."""


def tabulate_psf(psf: PSF, energy: Array, offset: float, position: SkyCoord | None) -> Array:
    """Return a PSF's density in deg⁻², as (true energy, `RAD`).

    Responses often have no PSF at energies where they have next to no area. The nearest energy
    that has one stands in.

    Parameters
    ----------
    psf : `~gammapy.irf.PSF3D`, `~gammapy.irf.ParametricPSF` or `~gammapy.irf.PSFMap`
        The response.
    energy : `~numpy.ndarray`
        True energies in TeV.
    offset : float
        The distance from the pointing, in deg.
    position : `~astropy.coordinates.SkyCoord` or None
        Where a ``PSFMap`` is read.
    """
    energy_true = energy[:, None] * u.TeV
    with np.errstate(all="ignore"):
        if isinstance(psf, ParametricPSF):
            values = psf.evaluate(energy_true=energy_true, offset=offset * u.deg, rad=RAD * u.deg)
            table = np.maximum(values.to_value("deg-2"), 0)
        else:
            table = _from_bins(psf, energy_true, offset, position)
    has_psf = np.isfinite(table).all(axis=1) & (table[:, RAD < CORE].sum(axis=1) > 0)
    if not has_psf.any():
        raise MissingPSFError(
            f"The PSF is zero or NaN at all energies at an offset of {offset:.2f} deg. Check the "
            "response's range in offset, or select runs by their offset."
        )
    valid = np.flatnonzero(has_psf)
    return table[valid[np.abs(np.arange(energy.size)[:, None] - valid).argmin(axis=1)]]


def _from_bins(
    psf: PSF3D | PSFMap, energy_true: u.Quantity, offset: float, position: SkyCoord | None
) -> Array:
    """Tabulate a binned PSF so that each of its bins keeps its probability.

    Such a PSF is normalised as a sum over bins, the first of which may be as wide as its core.
    Interpolating the densities would change that sum by a few per cent.
    """
    if isinstance(psf, PSFMap):
        axis = psf.psf_map.geom.axes["rad"]
        coords = {"skycoord": position, "rad": axis.center, psf.energy_name: energy_true}
        density = psf.psf_map.interp_by_coord(coords, fill_value=None) * psf.psf_map.unit
    else:
        axis = psf.axes["rad"]
        density = psf.evaluate(energy_true=energy_true, offset=offset * u.deg, rad=axis.center)
    in_bin = (density * 2 * np.pi * axis.center * axis.bin_width).to_value("")
    in_bin = np.where(np.isfinite(in_bin), np.maximum(in_bin, 0), 0)
    within_edge = np.cumsum(np.pad(in_bin, ((0, 0), (1, 0))), axis=1)
    edges = axis.edges.to_value("deg").astype(float)
    within = PchipInterpolator(edges**2, within_edge, axis=1)
    in_rings = np.maximum(np.diff(within(np.clip(RING_EDGES, edges[0], edges[-1]) ** 2)), 0)
    return _denoised(in_rings / RING_AREAS, RING_EDGES.searchsorted(edges[-1]) - 1)


def _denoised(table: Array, n_radii: int) -> Array:
    """Smooth the first ``n_radii`` of a ``table`` by parabolas, which keep its width and its sum.

    The noise of its simulation would give the likelihood of the PSF's width several peaks.
    """
    noisy, areas = table[:, :n_radii], RING_AREAS[:n_radii]
    smooth = savgol_filter(noisy, SMOOTHED_RADII, 2, mode="mirror").clip(0)
    change = (noisy @ areas) / np.maximum(smooth @ areas, 1e-300)
    return np.c_[smooth * change[:, None], table[:, n_radii:]]


def interpolation(radius: Array) -> sparse.csr_array:
    """Return the matrix that takes a table on `RAD` to its values at each ``radius`` in deg."""
    place = np.interp(radius, RAD, np.arange(RAD.size))
    below = np.minimum(place.astype(int), RAD.size - 2)
    weights = np.c_[1 - (place - below), place - below] * (radius <= RAD[-1])[:, None]
    arrays = weights.ravel(), np.c_[below, below + 1].ravel(), 2 * np.arange(radius.size + 1)
    return sparse.csr_array(arrays, (radius.size, RAD.size))


def widening(scale: float) -> sparse.csr_array:
    """Return the matrix that widens a PSF table by a ``scale``, multiplied from the right."""
    return sparse.csr_array(interpolation(RAD / scale).T / scale**2)


@lru_cache(maxsize=16)
def blurring(sigma: float) -> Array:
    """Return the matrix that folds a PSF table with a Gaussian of a ``sigma`` in deg, likewise."""
    ring, radius = RAD[:, None] / sigma, RAD / sigma
    density = np.exp(-((ring - radius) ** 2) / 2) * i0e(ring * radius)
    # Each ring keeps its light, even where the table's steps are wider than the Gaussian.
    return RING_AREAS[:, None] * density / (density @ RING_AREAS)[:, None]


def share_within(table: Array, radius: Array) -> Array:
    """Return the share of a PSF table's light within radii in deg, both as (true energy, ...)."""
    within = cumulative_trapezoid(np.pi * table, RAD**2, initial=0)
    return np.array([np.interp(r**2, RAD**2, row) for r, row in zip(radius, within, strict=True)])


def require_normalised(psf: PSF, table: Array, area: Array, run_name: str) -> None:
    """Raise if a binned PSF does not integrate to about 1. The others do by their formula.

    Parameters
    ----------
    psf, table
        The response, and what `tabulate_psf` made of it.
    area : `~numpy.ndarray`
        The effective area or the exposure at the table's energies, in any unit.
    run_name : str
        For the message.
    """
    if isinstance(psf, ParametricPSF):
        return
    # Near a response's threshold, Gammapy interpolates between a PSF and none.
    totals = (table @ RING_AREAS)[area >= 0.1 * np.nanmax(area)]
    worst = max(np.quantile(totals, [0.25, 0.75]), key=lambda total: abs(total - 1))
    if abs(worst - 1) > NORM_TOLERANCE:
        raise ValueError(
            f"The PSF of run {run_name} integrates to {worst:.3g}, not to 1, so a containment "
            "from it, and the flux, would be off by that factor. Check its unit and its range in "
            "radius, or call psf.normalize()."
        )
