"""A spatial model's light about an On region, and how a PSF spreads it over the region's pixels."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import (
    ConstantFluxSpatialModel,
    PointSpatialModel,
    SpatialModel,
    TemplateSpatialModel,
)
from scipy import fft, sparse
from scipy.special import expit, j0

from ..utils.types import Array
from .aperture import Pixels, pixels_about
from .outlines import transform_of
from .pixels import N_PIXELS, PIXELS, east_north, place_in
from .psf_table import RING_AREAS, interpolation

#: An extended source's light spills into the region from this far outside, in deg. Its PSF is
#: followed to the second of these radii.
SPILL, PSF_REACH = 0.6, 1.0
#: A model is evaluated on this many points squared. They move and grow with it, so that its image
#: changes smoothly. The odd shifts keep a sharp edge from crossing many of them at once.
N_POINTS, SHIFTS = 96, np.array([[0.382], [0.707]])
#: Light in the Off regions is followed from this far about a model's position, in deg.
WIDEST_LIGHT = 4.0
#: A template with finer pixels gets up to this many.
MOST_POINTS = 1024
#: It is folded on this many nodes squared, which are 0.014 deg apart for a region of 0.3 deg.
N_NODES = 160
#: A radial shape that the plane passes with less than this gain is dropped.
LEAST_MODE = 1e-7
#: A model that ends within this many deg is a point. Gammapy's formulas lose their digits there.
POINT_LIKE = 5e-4
#: The PSF blurs the region's rim by about this, in deg.
SOFT_RIM = 0.04
#: A pixel is integrated by the Gauss rule with these nodes along each side.
GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
#: As (east and north, node and pixel), in units of the radius.
GAUSS_PLACES = east_north(
    *np.broadcast_arrays(*place_in(PIXELS, GAUSS[:, None, None], GAUSS[:, None]))
).reshape(2, -1)


class SourceImage:
    """A spatial model's light about an On region, as its parameters are now.

    Parameters
    ----------
    pixels : `Pixels`
        Of the On region.
    model : `~gammapy.modeling.models.SpatialModel` or None
        None is a point at the region's centre.

    Attributes
    ----------
    centre : `~numpy.ndarray`
        East and north of the region's centre, in deg.
    places : `~numpy.ndarray`
        Likewise, as (2, place): a few places with the mean and the spread of its light there.
    share_in_region : float
        Of the model's light, before the PSF spreads it.
    """

    def __init__(self, pixels: Pixels, model: SpatialModel | None) -> None:
        self.pixels, self.centre = pixels, centre_of(pixels, model)
        if model is not None and model.is_energy_dependent:
            raise ValueError(
                "An energy-dependent spatial model is not supported. Analyse each energy range "
                "with a model of its own."
            )
        east, north, light = self._light(model)
        self.share_in_region = float((light * pixels.holds(east, north[:, None])).sum())
        self.places = self._places(east, north, light)
        plane = _plane(pixels.radius)
        self._transform = plane.transform(east, north, light)
        # Sharp edges that cross the grid's points would leave a jitter, which a minimiser takes for
        # curvature. A formula has none, but its light must not reach the plane's next period.
        if model is not None and (formula := transform_of(model)) and self._fits_in(model):
            along, across = plane.waves(_major_axis(pixels, model))
            self._transform = formula(along, across) * plane.transform(*self._point())

    def _places(self, east: Array, north: Array, light: Array) -> Array:
        grid = np.reshape(np.meshgrid(east, north), (2, -1))
        weights = light.ravel() * expit((self.pixels.radius - np.hypot(*grid)) / SOFT_RIM)
        if light.size == 1 or not weights.any():
            return self.centre[:, None]
        variances, axes = np.linalg.eigh(np.cov(grid, aweights=weights, bias=True))
        arms = axes * np.sqrt(2 * variances.clip(0))
        return np.average(grid, 1, weights)[:, None] + np.c_[arms, -arms]

    def _fits_in(self, model: SpatialModel) -> bool:
        reach = np.abs(self.centre).max() + model.evaluation_radius.to_value("deg")
        return bool(reach < self.pixels.radius + SPILL)

    def _point(self) -> tuple[Array, Array, Array]:
        """Return `_light` for a point at the centre."""
        is_near = np.abs(self.centre).max() < self.pixels.radius + SPILL
        return self.centre[:1], self.centre[1:], np.full((1, 1), float(is_near))

    def _light(self, model: SpatialModel | None) -> tuple[Array, Array, Array]:
        """Return a grid's offsets to the east and north in deg, and the light as (north, east)."""
        window, reach = self.pixels.radius + SPILL, 0.0 if model is None else reach_of(model)
        if model is None or isinstance(model, PointSpatialModel) or reach < POINT_LIKE:
            return self._point()
        low, high = (np.clip(self.centre + x, -window, window)[:, None] for x in (-reach, reach))
        size = N_POINTS
        if isinstance(model, TemplateSpatialModel):  # two points to each of its own pixels
            own = model.map.geom.pixel_scales.to_value("deg").min()
            size = int(np.clip(4 * min(reach, window) / own, N_POINTS, MOST_POINTS))
        step = (high - low) / size
        east, north = low + step * (np.arange(size) + SHIFTS)
        if isinstance(model, ConstantFluxSpatialModel):  # its flux is that in the region
            density = np.array(1 / self.pixels.areas.sum())
        else:
            density = _on_grid(model, self.pixels, east, north)
        return east, north, np.broadcast_to(density * step.prod(), (size, size))

    def _folded(self, spectra: Array) -> Array:
        return _plane(self.pixels.radius).fold(self._transform, spectra) * self.pixels.covered

    @cached_property
    def matrix(self) -> Array:
        """From a PSF table to the share of the source's events in each pixel."""
        plane = _plane(self.pixels.radius)
        return plane.to_modes @ self._folded(plane.modes)

    def fold(self, kernels: Array) -> Array:
        """Turn ``kernels`` as (table, `RAD`) into the light in each pixel, as (table, pixel).

        A thin slice of a PSF rings, and so is negative in places. The slices' sum is not.
        """
        plane = _plane(self.pixels.radius)
        # The matrix costs as much as this many kernels do.
        if len(kernels) > len(plane.modes):
            return kernels @ self.matrix
        return self._folded(kernels @ plane.to_modes @ plane.modes)

    @cached_property
    def inside(self) -> Array:
        """From a PSF table to the share of the source's events in the region."""
        return _plane(self.pixels.radius).summed(self._transform, self.pixels.covered)


class Light(NamedTuple):
    """All of a model's light, however far from an On region."""

    #: To the east and the north of the region's centre in deg, as (2, place).
    places: Array
    shares: Array


def light_about(centre: tuple[float, float], model: SpatialModel) -> Light:
    """Return a ``model``'s `Light`, about a region's ``centre`` in ICRS deg."""
    pixels = pixels_about(centre, 1.0)
    own, reach = centre_of(pixels, model)[:, None], min(reach_of(model), WIDEST_LIGHT)
    if isinstance(model, PointSpatialModel) or reach < POINT_LIKE or abs(own).max() > 90:
        return Light(own, np.ones(1))
    step = 2 * reach / N_POINTS
    east, north = own - reach + step * (np.arange(N_POINTS) + SHIFTS)
    shares = _on_grid(model, pixels, east, north).ravel() * step**2
    return Light(np.reshape(np.meshgrid(east, north), (2, -1))[:, shares > 0], shares[shares > 0])


def _on_grid(model: SpatialModel, pixels: Pixels, east: Array, north: Array) -> Array:
    """Return a model's light in deg⁻², as (north, east) of the pixels' centre."""
    centre, to_east, to_north = _axes(pixels, model.frame)[:, :, None, None]
    x, y, z = centre + np.radians(east) * to_east + np.radians(north)[:, None] * to_north
    lon, lat = np.arctan2(y, x) * u.rad, np.arctan2(z, np.hypot(x, y)) * u.rad
    return np.nan_to_num(_density(model, lon, lat).to_value("deg-2"), posinf=0).clip(0)


def reach_of(model: SpatialModel) -> float:
    """Return how far a ``model``'s light reaches from its position, in deg."""
    if model.evaluation_radius is None:
        return np.inf
    # A template's radius is half the side of a square.
    to_corners = 2**0.5 if isinstance(model, TemplateSpatialModel) else 1
    return to_corners * abs(model.evaluation_radius.to_value("deg"))


def _density(model: SpatialModel, lon: u.Quantity, lat: u.Quantity) -> u.Quantity:
    """Return a model's light per solid angle, at places in its own frame."""
    if not isinstance(model, TemplateSpatialModel):
        with np.errstate(all="ignore"):  # a shell takes roots where it is empty
            return model(lon, lat)
    # Gammapy interpolates a template's log, which loses light wherever it falls steeply.
    centre = model.map_center.data
    lon, lat = lon - model.lon_0.quantity + centre.lon, lat - model.lat_0.quantity + centre.lat
    places = {"lon": lon.to_value("deg"), "lat": lat.to_value("deg")}
    return model.map.interp_by_coord(places, method="linear", fill_value=0) * model.map.unit


class _Plane:
    """A periodic plane about a circle of some radius in deg, on which light is folded.

    A point is folded here too. Only so is a likelihood smooth enough in its position for a
    minimiser to take errors from the curvature.
    """

    def __init__(self, radius: float) -> None:
        # No light reaches the region from the next period.
        spacing = (2 * radius + SPILL + PSF_REACH) / N_NODES
        north, east = fft.fftfreq(N_NODES)[:, None], fft.rfftfreq(N_NODES)  # in cycles per node
        self._waves = [2j * np.pi * each.ravel() / spacing for each in (east, north)]
        # This undoes the blur of interpolating between nodes.
        self._sharpening = (np.sinc(east) * np.sinc(north) * spacing) ** -2
        frequency, place = np.unique(np.hypot(east, north).round(12), return_inverse=True)
        self._frequency_of = place.reshape(N_NODES, -1)

        # Hankel's transform of each radius's part of a PSF. It fades out before it could ring.
        edges = np.linspace(0, 1, 601) ** 1.5 * PSF_REACH
        radii = np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2)
        of_rings = j0(2 * np.pi * radii[:, None] * frequency / spacing)
        of_rings *= np.pi * np.diff(edges**2)[:, None] * np.exp(-((frequency / 0.4) ** 8))
        # The plane resolves far fewer radial shapes than a table has radii: those are its *modes*.
        areas = RING_AREAS[:, None]
        left, sizes, modes = np.linalg.svd(interpolation(radii).T @ of_rings / areas, False)
        is_resolved = sizes > LEAST_MODE * sizes[0]
        #: As (`RAD`, mode), and each mode's transform as (mode, frequency).
        self.to_modes, self.modes = areas * (left * sizes)[:, is_resolved], modes[is_resolved]

        below, beyond = np.divmod(radius * GAUSS_PLACES / spacing, 1)
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, :, None]
        column, row = ((below.astype(int) + corners) % N_NODES).swapaxes(0, 1)
        weights = np.where(corners, beyond, 1 - beyond).prod(axis=1)
        weights *= np.pi * radius**2 / GAUSS_PLACES.shape[1]
        places = np.resize(PIXELS, weights.size), (row * N_NODES + column).ravel()
        self._to_pixels = sparse.csr_array((weights.ravel(), places), shape=(N_PIXELS, N_NODES**2))
        self._rows = np.unique(row)
        self._of_rows = self._to_pixels[
            :, (self._rows[:, None] * N_NODES + np.arange(N_NODES)).ravel()
        ]

    def waves(self, angle: float) -> tuple[Array, Array]:
        """Return the wave numbers in deg⁻¹, along a position ``angle`` in rad and across it."""
        east, north = self._waves[0].imag, self._waves[1].imag[:, None]
        return east * np.sin(angle) + north * np.cos(angle), east * np.cos(angle) - north * np.sin(
            angle
        )

    def transform(self, east: Array, north: Array, light: Array) -> Array:
        """Return the transform of ``light`` as (north, east), at any offsets in deg."""
        along_east = np.exp(-np.outer(east, self._waves[0]))
        along_north = np.exp(-np.outer(self._waves[1], north))
        return along_north @ (light @ along_east) * self._sharpening

    def fold(self, transform: Array, spectra: Array) -> Array:
        """Return the light with this ``transform`` in each pixel, for PSFs of these ``spectra``."""
        result = np.empty((len(spectra), N_PIXELS))
        for row, spectrum in zip(result, spectra, strict=True):
            # Only the few rows of nodes that cross the region are transformed back.
            rows = fft.ifft(transform * spectrum[self._frequency_of], axis=0)[self._rows]
            row[:] = self._of_rows @ fft.irfft(rows).ravel()
        return result

    def summed(self, transform: Array, weights: Array) -> Array:
        """Return `fold`'s sum with ``weights`` per pixel, for each radius's part of a PSF."""
        # By Parseval's theorem. The transform of a real image holds most frequencies but once.
        of_weights = fft.rfft2((weights @ self._to_pixels).reshape(N_NODES, N_NODES))
        products = (transform * of_weights.conj()).real / N_NODES**2
        products[:, 1:-1] *= 2
        return self.to_modes @ (
            self.modes @ np.bincount(self._frequency_of.ravel(), products.ravel())
        )


_plane = lru_cache(maxsize=16)(_Plane)


@lru_cache(maxsize=64)
def _axes(pixels: Pixels, frame: str) -> Array:
    """Return unit vectors in a frame: to the region's centre, and to its ICRS east and north."""
    ends = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=pixels.centre.skyoffset_frame())
    return ends.transform_to(frame).cartesian.xyz.value.T


def centre_of(pixels: Pixels, model: SpatialModel | None) -> Array:
    """Return how far east and north of some ``pixels``' centre a ``model`` lies, in deg."""
    if model is None or model.evaluation_radius is None:
        return np.zeros(2)
    frame, (lon, lat) = model.frame, model.position_lonlat
    vector = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    along, *across = _axes(pixels, frame) @ vector
    return np.degrees(across) / along if along > 0.1 else np.full(2, 180.0)


def _major_axis(pixels: Pixels, model: SpatialModel) -> float:
    """Return the position angle in rad of a model's long axis, from the ICRS north."""
    if "phi" not in model.parameters.names:
        return 0.0
    _, pole_east, pole_north = _axes(pixels, model.frame)[:, 2]
    return float(np.arctan2(pole_east, pole_north) + model.phi.quantity.to_value("rad"))
