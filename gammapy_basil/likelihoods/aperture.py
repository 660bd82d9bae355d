"""From a PSF to the signal's distribution over the On region.

Every position is reduced to one mark t from 0 to 1: the share of the region that is brighter.
In a circle about a point source that is θ² over the squared radius. A flat background is then
uniform in t whatever the region, so runs and energies can be merged without knowing their rates.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from gammapy.maps import WcsGeom
from gammapy.modeling.models import PointSpatialModel
from regions import PixCoord
from scipy import fft, sparse

from ..utils.types import Array
from .psf_table import RAD

T_EDGES = np.linspace(0, 1, 129) ** 2
T_WIDTHS = np.diff(T_EDGES)


def t_index(t: Array) -> Array:
    """Return the bin of each mark."""
    return np.minimum((np.sqrt(t) * T_WIDTHS.size).astype(int), T_WIDTHS.size - 1)


def _interpolation(radius: Array) -> sparse.csr_array:
    """Return the matrix that takes a table on `RAD` to its values at other radii."""
    place = np.interp(radius, RAD, np.arange(RAD.size))
    below = np.minimum(place.astype(int), RAD.size - 2)
    weights = np.r_[1 - (place - below), place - below] * np.tile(radius <= RAD[-1], 2)
    rows = np.tile(np.arange(radius.size), 2)
    return sparse.csr_array((weights, (rows, np.r_[below, below + 1])), (radius.size, RAD.size))


@lru_cache(maxsize=128)
def widening(scale: float) -> Array:
    """Return the matrix that widens a PSF table, multiplied from the right."""
    return _interpolation(RAD / scale).T.toarray() / scale**2


@lru_cache(maxsize=256)
def _circle_matrix(radius: float) -> Array:
    edges = radius * np.linspace(0, 1, 4 * T_WIDTHS.size + 1)
    rings = _interpolation(np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2)).toarray()
    rings *= np.pi * np.diff(edges**2)[:, None]
    return rings.reshape(T_WIDTHS.size, 4, RAD.size).sum(axis=1).T.copy()


class CircleAperture:
    """A point source at the centre of a circle, whose radius is in deg."""

    def __init__(self, radius: float) -> None:
        self.radius = radius

    @property
    def matrix(self) -> Array:
        """From a PSF table to the share of the source's events in each bin of t."""
        return _circle_matrix(self.radius)

    def mark(self, theta2: Array, angle: Array) -> Array:
        """Return t. Gammapy's projection admits a few events from just beyond the radius."""
        return np.minimum(theta2 / self.radius**2, 1)

    def place(self, t: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return θ² in deg² and a position angle in deg for each mark."""
        return t * self.radius**2, rng.uniform(-180, 180, t.size)


class MapAperture:
    """Any source in any region, on pixels about the region's centre."""

    PIXELS = 192  # across the region

    def __init__(self, region: Any, centre: Any, spatial_model: Any) -> None:
        def geometry(pixel: float, size: int) -> WcsGeom:
            return WcsGeom.create(skydir=centre, npix=size, binsz=pixel, proj="TAN", frame="icrs")

        box = region.to_pixel(geometry(1e-3, 1).wcs).bounding_box
        self.pixel = 2e-3 * (np.abs(box.extent).max() + 1) / self.PIXELS
        geom = geometry(self.pixel, self.PIXELS)
        # A Fibonacci lattice measures the pixels that the region's edge cuts.
        lattice = np.arange(832_040)
        x, y = (
            (lattice + 0.5) / lattice.size,
            (lattice * 514_229 % lattice.size + 0.5) / lattice.size,
        )
        x, y = x * self.PIXELS, y * self.PIXELS
        inside = region.to_pixel(geom.wcs).contains(PixCoord(x - 0.5, y - 0.5))
        flat = y.astype(int) * self.PIXELS + x.astype(int)
        covered = np.bincount(flat[inside], minlength=self.PIXELS**2) / np.bincount(flat)
        pixels = np.flatnonzero(covered)

        if spatial_model is None or isinstance(spatial_model, PointSpatialModel):
            source = centre if spatial_model is None else spatial_model.position
            distance = geom.separation(source).deg.ravel()[pixels]
            response = _interpolation(distance).toarray()
            brightness = -distance
        else:
            # Light spills in from as far as a PSF reaches.
            margin = min(int(0.6 / self.pixel), self.PIXELS)
            image = spatial_model.integrate_geom(geometry(self.pixel, self.PIXELS + 2 * margin))
            response = self._convolved(np.nan_to_num(image.quantity.to_value("")), margin, pixels)
            # Any ranking is valid, and a typical PSF gives nearly the best.
            brightness = response @ (1 + RAD**2 / (2 * 2.5 * 0.05**2)) ** -2.5
        if not response.any():
            raise ValueError(
                "The spatial model puts no flux into the On region. Check its position."
            )

        order = np.argsort(-brightness, kind="stable")
        self._pixels, area = pixels[order], covered[pixels[order]]
        self._t_stop = np.cumsum(area) / area.sum()
        self._t = np.ones(self.PIXELS**2)
        self._t[self._pixels] = self._t_stop - area / area.sum() / 2
        light = np.cumsum(response[order] * (area * self.pixel**2)[:, None], axis=0)
        t = np.r_[0, self._t_stop]
        self.matrix = np.diff([np.interp(T_EDGES, t, np.r_[0, column]) for column in light.T])

    def _convolved(self, image: Array, margin: int, pixels: Array) -> Array:
        """Return the image folded with each radius's share of a PSF, as (pixel, `RAD`)."""
        image = image.reshape(image.shape[-2:])
        size = fft.next_fast_len(len(image) + self.PIXELS, real=True)
        steps = np.minimum(np.arange(size), size - np.arange(size)) * self.pixel
        kernels = _interpolation(np.hypot(steps[:, None], steps).ravel()).T.tocsr()
        transform, window = fft.rfft2(image, (size, size)), slice(margin, margin + self.PIXELS)
        response = np.zeros((pixels.size, RAD.size))
        for index in np.flatnonzero(np.diff(kernels.indptr)):
            kernel = kernels[[index]].toarray().reshape(size, size)
            folded = fft.irfft2(transform * fft.rfft2(kernel), (size, size))
            response[:, index] = np.maximum(folded[window, window].ravel()[pixels], 0)
        return response

    def mark(self, theta2: Array, angle: Array) -> Array:
        """Return t for θ² in deg² and position angles in deg."""
        reach = np.degrees(np.tan(np.radians(np.sqrt(theta2)))) / self.pixel
        x, y = self.PIXELS / 2 + reach * [-np.sin(np.radians(angle)), np.cos(np.radians(angle))]
        x, y = (np.clip(value, 0, self.PIXELS - 1).astype(int) for value in (x, y))
        return self._t[y * self.PIXELS + x]

    def place(self, t: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return θ² in deg² and a position angle in deg for each mark."""
        rank = np.minimum(np.searchsorted(self._t_stop, t), self._pixels.size - 1)
        y, x = (
            np.divmod(self._pixels[rank], self.PIXELS) + rng.random((2, t.size)) - self.PIXELS / 2
        )
        theta = np.degrees(np.arctan(np.radians(np.hypot(x, y) * self.pixel)))
        return theta**2, np.degrees(np.arctan2(-x, y))


Aperture = CircleAperture | MapAperture


def contained(psf: Array, aperture: Aperture) -> Array:
    """Return the share of the source inside the region, for each row of a PSF table."""
    return psf @ aperture.matrix.sum(axis=1)
