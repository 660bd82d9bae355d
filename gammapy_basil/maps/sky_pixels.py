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
#: The margin has at most this many pixels, which bounds the cost of a map with very fine ones.
WIDEST_MARGIN = 50


class SkyPixels:
    """The pixels of a ``geom`` without axes, of which ``n_margin`` on each side are beyond the map.

    Attributes
    ----------
    vectors, on_sky : `~numpy.ndarray`
        Unit vectors as (pixel, 3): all of them, and without the NaN of a projection's corners.
    """

    def __init__(self, geom: WcsGeom, n_margin: int = 0) -> None:
        self._n_margin = n_margin
        self._geom, places = geom, geom.get_coord().skycoord.icrs
        self.vectors = unit_vectors(places.ra.deg, places.dec.deg).reshape(-1, 3)
        self._is_on_sky = np.isfinite(self.vectors).all(axis=1)
        self.on_sky = self.vectors[self._is_on_sky]

    def to_search(self, sigma: float, margin: float) -> "SkyPixels":
        """Return the pixels on which a source with a ``sigma`` is sought, with a ``margin`` in deg.

        A source just outside the map would otherwise not be taken off it.
        """
        scales = self._geom.pixel_scales.deg
        factor = math.ceil(scales.max() / (COARSEST * sigma))
        n_margin = min(math.ceil(margin * factor / scales.min()), WIDEST_MARGIN)
        check_limit(
            "map pixels × energy bins",
            len(self.vectors) * float(factor) ** 2,
            f"These runs are searched on pixels of at most {COARSEST * sigma:.2g} deg, so make "
            "several smaller maps.",
        )
        finer = self._geom.upsample(factor) if factor > 1 else self._geom
        return SkyPixels(finer.pad(n_margin, axis_name=None), n_margin)

    def without_margin(self, images: dict[str, Array]) -> dict[str, Array]:
        """Return some ``images`` of these pixels, less their margin."""
        inner = slice(self._n_margin, -self._n_margin)
        return {name: image[inner, inner] for name, image in images.items()}

    def as_images(self, results: dict[str, Array]) -> dict[str, Array]:
        """Return some ``results`` for the pixels `on_sky`, as images."""
        images = np.full((len(results), len(self.vectors)), np.nan)
        images[:, self._is_on_sky] = list(results.values())
        return dict(zip(results, images.reshape(-1, *self._geom.data_shape), strict=True))
