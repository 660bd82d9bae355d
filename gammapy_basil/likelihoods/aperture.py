"""From a PSF to the signal's distribution over the On region.

Every position is reduced to one mark t from 0 to 1: the share of the region that is brighter.
In a circle about a point source that is θ² over the squared radius. A flat background is then
uniform in t whatever the region, so runs and energies can be merged without knowing their rates.
"""

from functools import lru_cache

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsGeom
from gammapy.modeling.models import PointSpatialModel, SpatialModel
from regions import PixCoord, SkyRegion
from scipy import fft, sparse

from ..utils.types import Array
from .psf_table import RAD

T_EDGES = np.linspace(0, 1, 129) ** 2
T_WIDTHS = np.diff(T_EDGES)


#: A bin of t is integrated in this many rings, and each ring of a displaced point at these angles.
RINGS, ANGLES = 4, np.pi * (np.arange(32) + 0.5) / 32
#: An extended source's light spills into the region from this far, in deg.
SPILL = 0.6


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
def displaced_point_matrix(radius: float, distance: float) -> Array:
    """Return what takes a PSF table to a point's share in each bin of t = θ² / radius².

    The point lies ``distance`` from the circle's centre. Both are in deg.
    """
    edges = radius * np.linspace(0, 1, RINGS * T_WIDTHS.size + 1)
    ring = np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2)[:, None]
    cosines = np.cos(ANGLES) if distance else np.zeros(1)
    from_point = np.sqrt(ring**2 + distance**2 - 2 * ring * distance * cosines)
    area = np.repeat(np.pi * np.diff(edges**2) / cosines.size, cosines.size)
    bin_of = np.arange(area.size) // (RINGS * cosines.size)
    summing = sparse.csr_array((area, (bin_of, np.arange(area.size))))
    return (summing @ _interpolation(from_point.ravel())).toarray().T.copy()


class CircleAperture:
    """A point source at the centre of a circle, whose radius is in deg."""

    def __init__(self, radius: float) -> None:
        self.radius = radius

    @property
    def matrix(self) -> Array:
        """From a PSF table to the share of the source's events in each bin of t."""
        return displaced_point_matrix(self.radius, 0.0)

    def mark(self, theta2: Array) -> Array:
        """Return t. Gammapy's projection admits a few events from just beyond the radius."""
        return np.minimum(theta2 / self.radius**2, 1)

    def place(self, t: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return θ² in deg² and a position angle in deg for each mark."""
        return t * self.radius**2, rng.uniform(-180, 180, t.size)


class MapAperture:
    """Any source in any region, on pixels about the region's centre."""

    PIXELS = 192  # across the region

    def __init__(
        self, region: SkyRegion, centre: SkyCoord, spatial_model: SpatialModel | None
    ) -> None:
        self._centre = centre
        box = region.to_pixel(self._geom(1e-3, 1).wcs).bounding_box
        self.pixel = 2e-3 * (np.abs(box.extent).max() + 1) / self.PIXELS
        geom = self._geom(self.pixel, self.PIXELS)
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

        response, brightness = self._response(spatial_model, pixels)
        if not response.any():
            raise ValueError(
                "The spatial model puts no flux into the On region. Check its position."
            )
        order = np.argsort(-brightness, kind="stable")
        self._pixels, self._area = pixels[order], covered[pixels[order]]
        self._t_stop = np.cumsum(self._area) / self._area.sum()
        self._t = np.ones(self.PIXELS**2)
        self._t[self._pixels] = self._t_stop - self._area / self._area.sum() / 2
        self.matrix = self._in_bins(response[order])

    def matrix_of(self, spatial_model: SpatialModel | None) -> Array:
        """Return the `matrix` of another source, in the same bins of t."""
        return self._in_bins(self._response(spatial_model, self._pixels)[0])

    def _geom(self, pixel: float, size: int) -> WcsGeom:
        return WcsGeom.create(skydir=self._centre, npix=size, binsz=pixel, proj="TAN", frame="icrs")

    def _response(self, model: SpatialModel | None, pixels: Array) -> tuple[Array, Array]:
        """Return what takes a PSF table to some pixels' brightness, and a ranking of them."""
        if model is None or isinstance(model, PointSpatialModel):
            source = self._centre if model is None else model.position
            distance = self._geom(self.pixel, self.PIXELS).separation(source).deg.ravel()[pixels]
            return _interpolation(distance).toarray(), -distance
        margin = min(int(SPILL / self.pixel), self.PIXELS)
        image = model.integrate_geom(self._geom(self.pixel, self.PIXELS + 2 * margin))
        response = self._convolved(np.nan_to_num(image.quantity.to_value("")), margin, pixels)
        # Any ranking is valid, and a typical PSF gives nearly the best.
        sigma, gamma = 0.05, 2.5
        return response, response @ (1 + RAD**2 / (2 * gamma * sigma**2)) ** -gamma

    def _in_bins(self, response: Array) -> Array:
        """Sum a response as (ranked pixel, `RAD`) into the bins of t."""
        light = np.cumsum(response * (self._area * self.pixel**2)[:, None], axis=0)
        t = np.r_[0, self._t_stop]
        return np.diff([np.interp(T_EDGES, t, np.r_[0, column]) for column in light.T])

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


def contained(psf: Array, matrix: Array) -> Array:
    """Return a source's share inside the region per row of a PSF table, from its matrix."""
    return psf @ matrix.sum(axis=1)
