"""The bins of the events' positions in an On region: rings, or pixels.

About a lone point source at a circle's centre, a position is one number t: θ² over the squared
radius. Anything else has pixels. A flat background is the same in either whatever the region's
size, so runs and energies can be merged without knowing their rates.
"""

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property, lru_cache

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsGeom
from regions import PixCoord, SkyRegion

from ..utils.sky import Position
from ..utils.types import Array
from .pixels import N_PIXELS, N_RINGS, PIXEL_EDGES, PIXELS, east_north, pixel_of, place_in
from .psf_table import interpolation

#: A circle is integrated in about this many rings.
N_PARTS = 512
#: Each side of a pixel is cut into this many parts, to measure how much of it a region covers.
PARTS_OF_SIDE = 8
#: The scale of the projection in which a region is measured, in deg.
SCALE = 1e-3


class PositionBins(Enum):
    """How positions are binned. The value is the number of rings, which have one width."""

    RINGS = 128
    #: A lone point source has the same likelihood in these as in pixels, so a user may subtract
    #: its statistic from another model's.
    RINGS_OF_PIXELS = N_RINGS
    PIXELS = 0


class Rings:
    """A point source at the centre of a circle with a ``radius`` in deg, in ``n_rings``.

    Attributes
    ----------
    edges, shares : `~numpy.ndarray`
        Of the bins in t, and their shares of the area.
    """

    def __init__(self, radius: float, n_rings: int) -> None:
        self.radius, self.edges = radius, np.linspace(0, 1, n_rings + 1) ** 2
        self.shares = np.diff(self.edges)

    @cached_property
    def matrix(self) -> Array:
        """From a PSF table to the share of the source's events in each bin of t."""
        n_rings = self.shares.size
        theta2 = np.linspace(0, self.radius, N_PARTS // n_rings * n_rings + 1) ** 2
        parts = interpolation(np.sqrt((theta2[1:] + theta2[:-1]) / 2)).toarray().T
        parts *= np.pi * np.diff(theta2)
        return parts.reshape(len(parts), n_rings, -1).sum(axis=2)

    @cached_property
    def inside(self) -> Array:
        """From a PSF table to the share of the source's events in the circle."""
        return self.matrix.sum(axis=1)

    def place(self, share: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return t and a position angle in deg, where a ``share`` of the area comes before."""
        return share, rng.uniform(-180, 180, share.size)


class Pixels:
    """Any sources in any region, on the pixels of a circle that holds the region.

    Parameters
    ----------
    centre : `~astropy.coordinates.SkyCoord`
        Of the circle.
    region : float or `~regions.SkyRegion`
        The radius in deg, if the region is that circle.

    Attributes
    ----------
    radius : float
        Of the circle, in deg.
    covered, shares : `~numpy.ndarray`
        The share of each pixel that is in the region, and each pixel's share of the region.
    """

    edges = PIXEL_EDGES

    def __init__(self, centre: SkyCoord, region: float | SkyRegion) -> None:
        self.centre = centre
        is_inside = np.ones((N_PIXELS, PARTS_OF_SIDE, PARTS_OF_SIDE), dtype=bool)
        if isinstance(region, float):
            self.radius = region
        else:
            wcs = WcsGeom.create(npix=1, binsz=SCALE, skydir=centre, frame="icrs", proj="TAN").wcs
            on_plane = region.to_pixel(wcs)
            left, right, bottom, top = on_plane.bounding_box.extent
            x, y = np.meshgrid(np.linspace(left, right, 401), np.linspace(bottom, top, 401))
            reach = np.hypot(x, y)[on_plane.contains(PixCoord(x, y))].max()
            reach += np.hypot(right - left, top - bottom) / 400
            steps = (np.arange(PARTS_OF_SIDE) + 0.5) / PARTS_OF_SIDE
            parts = np.broadcast_arrays(*place_in(PIXELS[:, None, None], steps[:, None], steps))
            east, north = reach * east_north(*parts)
            self.radius, is_inside = float(reach * SCALE), on_plane.contains(PixCoord(-east, north))
        self._parts_inside = np.flatnonzero(is_inside)
        self.covered = is_inside.mean(axis=(1, 2))
        # An event may lie in a sliver of the region that no part has found.
        self.covered = np.maximum(self.covered, 1e-6)
        self.shares = self.covered / self.covered.sum()

    @property
    def areas(self) -> Array:
        """Of the pixels' parts in the region, in deg²."""
        return self.covered * np.pi * self.radius**2 / N_PIXELS

    def holds(self, east: Array, north: Array) -> Array:
        """Return how surely the places at these offsets in deg are in the region, from 0 to 1."""
        t = (east**2 + north**2) / self.radius**2
        return (t <= 1) * self.covered[pixel_of(t, np.degrees(np.arctan2(east, north)))]

    def place(self, share: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return t and a position angle in deg, where a ``share`` of the area comes before."""
        size = self._parts_inside.size
        part = self._parts_inside[np.minimum(share * size, size - 1).astype(int)]
        pixel, *within = np.unravel_index(part, (N_PIXELS, PARTS_OF_SIDE, PARTS_OF_SIDE))
        t, angle = place_in(pixel, *(within + rng.random((2, share.size))) / PARTS_OF_SIDE)
        return t, (angle + 180) % 360 - 180


Aperture = Rings | Pixels
rings = lru_cache(maxsize=1024)(Rings)


@dataclass(frozen=True)
class _Region:
    """A region cannot be hashed, but its description can."""

    description: str
    region: float | SkyRegion = field(compare=False)


def pixels_about(centre: tuple[float, float], region: float | SkyRegion) -> Pixels:
    """Return the `Pixels` of a ``region`` about a ``centre`` in ICRS deg. Equal ones are one."""
    return _pixels(centre, _Region(repr(region), region))


@lru_cache(maxsize=64)
def _pixels(centre: Position, region: _Region) -> Pixels:
    return Pixels(SkyCoord(*centre, unit="deg"), region.region)
