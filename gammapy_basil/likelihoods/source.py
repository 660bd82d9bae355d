"""Where a source lies on the sky, and how its light falls into an On region."""

import hashlib
from functools import cached_property, lru_cache

import astropy.units as u
import numpy as np
from gammapy.modeling.models import PointSpatialModel, SpatialModel
from regions import CircleSkyRegion, SkyRegion

from ..utils.cache import Cache
from ..utils.sky import polar
from ..utils.types import Array
from .aperture import Aperture, CircleAperture, MapAperture, displaced_point_matrix
from .geometry import Geometry

#: A source this close to the region's centre, in deg, is at the centre.
CENTRED = 1e-3
#: Sizes that differ by less than this share are the same. A flux changes by less than that.
SAME_SIZE = 0.01

_circle = lru_cache(maxsize=1024)(CircleAperture)
_maps: Cache[MapAperture] = Cache(16)
_matrices: Cache[Array] = Cache(256)


class Source:
    """A spatial model that will not change. None is a point at the centre of the On region."""

    def __init__(self, model: SpatialModel | None) -> None:
        self.model = model

    @property
    def is_extended(self) -> bool:
        """Whether it is anything but a point."""
        return not isinstance(self.model, PointSpatialModel | None)

    @cached_property
    def position(self) -> tuple[float, float] | None:
        """Its RA and Dec in deg, if it has a position."""
        # A model that fills the sky has none, or not even the attribute.
        position = getattr(self.model, "position", None)
        return None if position is None else (position.icrs.ra.deg, position.icrs.dec.deg)

    @cached_property
    def digest(self) -> bytes:
        """The same for equal models."""
        model = self.model
        if model is None:
            return b""
        text = repr((type(model), model.frame, [str(p.quantity) for p in model.parameters]))
        parts = [text.encode()]
        if hasattr(model, "map"):
            parts += [model.map.data.tobytes(), repr(model.map.geom).encode()]
        return hashlib.sha256(b"".join(parts)).digest()

    def has_shape_of(self, other: "Source") -> bool:
        """Return whether the two are alike but for their positions, to `SAME_SIZE`."""
        one, two = self.model, other.model
        if one is None or two is None or not (self.is_extended and other.is_extended):
            return self.is_extended == other.is_extended
        if type(one) is not type(two):
            return False
        if hasattr(one, "map"):
            return np.array_equal(*(np.squeeze(model.map.data) for model in (one, two)))
        # An ellipse's angle is measured from its own frame's north.
        is_turned = one.frame != two.frame and "e" in one.parameters.names and one.e.value > 0
        return not is_turned and all(
            u.allclose(mine.quantity, theirs.quantity, rtol=SAME_SIZE)
            for mine, theirs in zip(one.parameters, two.parameters, strict=True)
            if mine.name not in ("lon_0", "lat_0")
        )

    def distance(self, other: "Source", geometry: Geometry) -> float:
        """Return the distance between two sources' positions in deg."""
        return float(
            polar(self.position or geometry.centre, *(other.position or geometry.centre))[0]
        )

    def apertures(self, geometry: Geometry, energy: Array) -> tuple[list[Aperture], Array]:
        """Return the apertures that score this source, and the one for each energy in TeV."""
        radii = geometry.radii(energy)
        is_centred = self.position is None or self.distance(CENTRE, geometry) < CENTRED
        if radii is not None and is_centred and not self.is_extended:
            distinct = np.unique(radii)
            return list(map(_circle, distinct.tolist())), distinct.searchsorted(radii)
        if geometry.rad_max is not None:
            raise ValueError(
                "RAD_MAX responses hold for a point source at the region's centre only. Use "
                "attach_psf and a wider region for this spatial model."
            )
        return [self.pixel_aperture(geometry.region, geometry)], np.zeros(energy.size, dtype=int)

    def pixel_aperture(self, region: SkyRegion, geometry: Geometry) -> MapAperture:
        """Return the aperture that ranks a region's pixels by this source's brightness."""
        key = (self.digest, repr(region))
        return _maps.get(key, lambda: MapAperture(region, geometry.position, self.model))

    def matrix_in(self, aperture: Aperture, geometry: Geometry) -> Array:
        """Return what takes a PSF table to this source's share in each bin of another's t."""

        def compute() -> Array:
            if isinstance(aperture, MapAperture):
                return aperture.matrix_of(self.model)
            if not self.is_extended:
                return displaced_point_matrix(aperture.radius, self.distance(CENTRE, geometry))
            circle = CircleSkyRegion(geometry.position, aperture.radius * u.deg)
            return CENTRE.pixel_aperture(circle, geometry).matrix_of(self.model)

        return _matrices.get((self.digest, geometry.centre), compute, aperture)


CENTRE = Source(None)
