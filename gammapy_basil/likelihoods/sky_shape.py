"""Where a source lies on the sky, and how its light falls into an On region."""

import zlib
from functools import cached_property, lru_cache

import astropy.units as u
import numpy as np
from gammapy.modeling.models import ConstantFluxSpatialModel, PointSpatialModel, SpatialModel

from ..utils.sky import polar
from ..utils.types import Array
from .aperture import Aperture, Pixels, PositionBins, Rings, pixels_about, rings
from .geometry import Geometry
from .image import SourceImage

#: A source this close to the region's centre, in deg, is at the centre.
CENTRED = 1e-3
#: Sizes that differ by less than this share are the same, but for rounding.
SAME_SIZE = 1e-6
#: The least share of its light that a source is taken to have in a region.
NO_LIGHT = 1e-30
#: The exposure keeps this share for a point that misses the region, as in a ring's hole. Other
#: sources need it, and so does the guess at the background's spectrum.
LEAST_OF_POINT = 0.05


class SkyShape:
    """A spatial model at the values that it has now. None is a point at the On region's centre.

    Such a point may have a ``blur``: the σ in deg of a Gaussian, which is folded into its PSF.
    """

    def __init__(self, model: SpatialModel | None, blur: float = 0.0) -> None:
        self.model, self.blur = model, blur
        #: The same for equal models.
        self.digest = _digest(model)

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

    def has_form_of(self, other: "SkyShape") -> bool:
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

    def distance(self, other: "SkyShape", geometry: Geometry) -> float:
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

    def aperture(
        self, geometry: Geometry, bins: PositionBins, radius: float | None = None
    ) -> Aperture:
        """Return what scores this source with some ``bins``, in a run's ``geometry``.

        With RAD_MAX, each energy has a ``radius`` of its own, in deg.
        """
        has_rings = self.has_rings(geometry)
        if geometry.rad_max is not None and not has_rings:
            raise ValueError(
                "RAD_MAX responses hold for a point source at the region's centre only. Use "
                "attach_psf and a wider region for this spatial model."
            )
        radius = radius or geometry.radius
        if radius and has_rings and bins != PositionBins.PIXELS:
            return rings(radius, bins.value)
        return pixels_of(geometry, radius)

    def image(self, pixels: Pixels) -> SourceImage:
        """Return its light about some ``pixels``."""
        return _image(CENTRE if self.model is None else self, pixels)

    def contained(self, psf: Array, aperture: Aperture) -> Array:
        """Return its share inside an ``aperture``, for each row of a ``psf`` table."""
        inside = aperture.inside if isinstance(aperture, Rings) else self.image(aperture).inside
        return np.maximum(psf @ inside, NO_LIGHT)

    def containment(self, geometry: Geometry, psf: Array) -> Array:
        """Return its share in the region, for each row of a ``psf`` table."""
        if isinstance(self.model, ConstantFluxSpatialModel):  # its flux is that in the region
            return np.ones(len(psf))
        radii = geometry.radii(np.ones(1))
        radius = None if radii is None else radii.item()
        return self.contained(psf, self.aperture(geometry, PositionBins.RINGS, radius))

    def on_exposure(self, geometry: Geometry, psf: Array) -> Array:
        """Return the same as the factor on a full-enclosure exposure: see `LEAST_OF_POINT`."""
        share = self.containment(geometry, psf)
        return share if self.is_extended or self.has_rings(geometry) else share.clip(LEAST_OF_POINT)


def pixels_of(geometry: Geometry, radius: float | None = None) -> Pixels:
    """Return the pixels of a ``geometry``'s region, or of a ``radius`` in deg about its centre."""
    return pixels_about(geometry.centre, radius or geometry.radius or geometry.region)


def blurred(sigma: float) -> SkyShape:
    """Return a Gaussian about the On region's centre, with a ``sigma`` in deg."""
    return SkyShape(None, sigma)


def sky_shape(model: SpatialModel | None) -> SkyShape:
    """Return a ``model``'s shape. While its values stay, so does what was computed from them."""
    return CENTRE if model is None else _at_values(model, _digest(model))


@lru_cache(maxsize=64)
def _at_values(model: SpatialModel, digest: bytes) -> SkyShape:
    return SkyShape(model)


@lru_cache(maxsize=64)
def _image(shape: SkyShape, pixels: Pixels) -> SourceImage:
    return SourceImage(pixels, shape.model)


def _digest(model: SpatialModel | None) -> bytes:
    if model is None:
        return b""
    values: list[object] = [(float(p.value), p.unit) for p in model.parameters]
    if hasattr(model, "map"):
        image, wcs = np.ascontiguousarray(model.map.data), model.map.geom.wcs.wcs
        values += [image.shape, zlib.crc32(image.data), *wcs.ctype]
        values += np.r_[wcs.crval, wcs.crpix, wcs.cdelt].tolist()
    return repr((type(model), model.frame, values)).encode()


CENTRE = SkyShape(None)
