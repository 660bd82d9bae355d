"""A map's pixels as directions, and the finer ones on which its sources are sought."""

import math

import numpy as np
from gammapy.maps import WcsGeom

from ..utils.limits import check_limit
from ..utils.sky import unit_vectors
from ..utils.types import Array

#: Sources are sought on pixels of at most this many of their σ. Between coarser ones a source could
#: hide, and have more flux than any pixel's limit.
COARSEST = 1.3


class SkyPixels:
    """The pixels of a ``geom`` without axes.

    Attributes
    ----------
    vectors, on_sky : `~numpy.ndarray`
        Unit vectors as (pixel, 3): all of them, and without the NaN of a projection's corners.
    """

    def __init__(self, geom: WcsGeom) -> None:
        self._geom, places = geom, geom.get_coord().skycoord.icrs
        self.vectors = unit_vectors(places.ra.deg, places.dec.deg).reshape(-1, 3)
        self._is_on_sky = np.isfinite(self.vectors).all(axis=1)
        self.on_sky = self.vectors[self._is_on_sky]

    def resolving(self, sigma: float) -> "SkyPixels":
        """Return these pixels, divided as far as a source with a ``sigma`` in deg needs."""
        factor = math.ceil(self._geom.pixel_scales.deg.max() / (COARSEST * sigma))
        check_limit(
            "map pixels × energy bins",
            len(self.vectors) * float(factor) ** 2,
            f"These runs are searched on pixels of at most {COARSEST * sigma:.2g} deg, so make "
            "several smaller maps.",
        )
        return self if factor == 1 else SkyPixels(self._geom.upsample(factor))

    def as_images(self, results: dict[str, Array]) -> dict[str, Array]:
        """Return some ``results`` for the pixels `on_sky`, as images."""
        images = np.full((len(results), len(self.vectors)), np.nan)
        images[:, self._is_on_sky] = list(results.values())
        return dict(zip(results, images.reshape(-1, *self._geom.data_shape), strict=True))
