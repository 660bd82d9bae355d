"""Where a source lies on the sky, and how its light falls into an On region."""

import hashlib
from functools import cached_property

import astropy.units as u
import numpy as np
from gammapy.modeling.models import ConstantFluxSpatialModel, PointSpatialModel, SpatialModel

from ..utils.cache import Cache
from ..utils.sky import polar
from ..utils.types import Array
from .aperture import Aperture, Pixels, Rings, rings
from .geometry import Geometry
from .image import SourceImage

#: A source this close to the region's centre, in deg, is at the centre.
CENTRED = 1e-3
#: Sizes that differ by less than this share are the same, but for rounding.
SAME_SIZE = 1e-6
#: The least share of its light that a source is taken to have in a region.
NO_LIGHT = 1e-30

_pixels: Cache[Pixels] = Cache(64)
_images: Cache[SourceImage] = Cache(64)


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

    def has_rings(self, geometry: Geometry) -> bool:
        """Return whether it is a point at the centre of a circle, in a run's ``geometry``."""
        is_circle = geometry.radius is not None or geometry.rad_max is not None
        if self.is_extended or not is_circle:
            return False
        return self.position is None or self.distance(CENTRE, geometry) < CENTRED

    def apertures(
        self, geometry: Geometry, energy: Array, in_pixels: bool = False
    ) -> tuple[list[Aperture], Array]:
        """Return the apertures that score this source, and the one for each ``energy`` in TeV.

        They are pixels if the source and the ``geometry`` need them, or with ``in_pixels``.
        """
        has_rings = self.has_rings(geometry)
        if geometry.rad_max is not None and not has_rings:
            raise ValueError(
                "RAD_MAX responses hold for a point source at the region's centre only. Use "
                "attach_psf and a wider region for this spatial model."
            )
        if (radii := geometry.radii(energy)) is None:
            return [pixels_of(geometry)], np.zeros(energy.size, dtype=int)
        distinct = np.unique(radii)
        result: list[Aperture] = [
            rings(radius) if has_rings and not in_pixels else pixels_of(geometry, radius)
            for radius in distinct.tolist()
        ]
        return result, distinct.searchsorted(radii)

    def image(self, pixels: Pixels) -> SourceImage:
        """Return its light about some ``pixels``."""
        return _images.get(None, lambda: SourceImage(pixels, self.model), self, pixels)

    def contained(self, psf: Array, aperture: Aperture) -> Array:
        """Return its share inside one of its `apertures`, for each row of a ``psf`` table."""
        inside = aperture.inside if isinstance(aperture, Rings) else self.image(aperture).inside
        return np.maximum(psf @ inside, NO_LIGHT)

    def containment(self, geometry: Geometry, psf: Array) -> Array:
        """Return the factor on a full-enclosure exposure, for each row of a ``psf`` table."""
        if isinstance(self.model, ConstantFluxSpatialModel):  # its flux is that in the region
            return np.ones(len(psf))
        (aperture,), _ = self.apertures(geometry, np.ones(1))
        return self.contained(psf, aperture)


def pixels_of(geometry: Geometry, radius: float | None = None) -> Pixels:
    """Return the pixels of a ``geometry``'s region, or of a ``radius`` in deg about its centre."""
    region = radius or geometry.radius or geometry.region
    return _pixels.get((geometry.centre, repr(region)), lambda: Pixels(geometry.position, region))


CENTRE = Source(None)
