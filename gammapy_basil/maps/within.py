"""Where a source is sought: an error region or an alert's probability, on a map's pixels."""

from typing import NamedTuple, TypeAlias

import astropy.units as u
import numpy as np
from gammapy.maps import WcsGeom
from regions import CircleSkyRegion, PointSkyRegion, SkyRegion

from ..utils.types import Array
from .alerts import AlertLike, alert_of

Within: TypeAlias = SkyRegion | AlertLike | None

#: An alert is read at this many places along each side of a pixel.
SAMPLES = 3
#: A contour, and a limit for the whole alert, are of the area that holds this share of it.
CREDIBLE = 0.9


class Prior(NamedTuple):
    """The source's place."""

    #: The probability that it lies in each pixel, as an image. The rest lies outside the map.
    probability: Array
    #: The same per deg², but for a factor. It is 0 or 1 for a region.
    density: Array
    #: If it was given as one.
    region: SkyRegion | None = None

    def contour(self) -> Array:
        """Return an image that is above 0 in the most probable `CREDIBLE`, as far as it is known.

        That is of all the probability if the map holds so much, and else of its own part.
        """
        order = np.argsort(-self.density, axis=None)
        above = np.cumsum(self.probability.flat[order])
        last = above.searchsorted(CREDIBLE * (1 if above[-1] > CREDIBLE else above[-1]))
        return self.density - self.density.flat[order[last]] * (1 - 1e-6)

    def most_probable(self, is_counted: Array) -> Array:
        """Return the smallest set of pixels that holds `CREDIBLE` of those that are counted."""
        density, probability = self.density[is_counted], self.probability[is_counted]
        order = np.argsort(-density)
        last = np.cumsum(probability[order]).searchsorted(CREDIBLE * probability.sum())
        return is_counted & (self.density >= density[order[last]])


def prior_on(geom: WcsGeom, within: Within) -> Prior:
    """Return what ``within`` says of each pixel of a ``geom`` without axes."""
    areas = np.nan_to_num(geom.solid_angle().to_value("deg2"))
    if within is None:
        return Prior(areas / areas.sum(), 1.0 * (areas > 0))
    if isinstance(within, SkyRegion):
        return _of_region(geom, within, areas)
    alert = alert_of(within)
    steps = (np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5
    row, column = np.indices(geom.data_shape)
    at = column + steps[:, None, None, None], row + steps[:, None, None]
    places = geom.wcs.pixel_to_world(*np.broadcast_arrays(*at))
    # Cells that might fall between those places are put into their pixels instead.
    least = np.median(areas[areas > 0]) / SAMPLES**2
    probability = alert.density_at(places, least).mean(axis=(0, 1)) * areas
    centres, shares = alert.cells(alert.areas < least)
    if shares.size:
        column, row = geom.coord_to_idx(centres)
        is_in = (column >= 0) & (row >= 0)
        np.add.at(probability, (row[is_in], column[is_in]), shares[is_in])
    return Prior(probability, probability / np.maximum(areas, 1e-300))


def _of_region(geom: WcsGeom, region: SkyRegion, areas: Array) -> Prior:
    pixels = geom.get_coord().skycoord
    if isinstance(region, CircleSkyRegion):
        is_in = pixels.separation(region.center) < region.radius
        # Pixels follow a small circle only roughly, so one that stays off the rim is all there.
        at_rim = is_in[[0, -1]].any() or is_in[:, [0, -1]].any()
        whole = at_rim * 4 * np.pi * np.sin(region.radius / 2) ** 2 * u.sr.to("deg2")
    elif isinstance(region, PointSkyRegion):
        is_in, whole = areas < 0, 0.0
    else:
        is_in = region.contains(pixels, geom.wcs)
        in_all = region.to_pixel(geom.wcs).to_mask().data.sum()
        whole = in_all * areas[is_in].sum() / max(is_in.sum(), 1)
    if not is_in.any() and hasattr(region, "center"):  # it is smaller than a pixel, or elsewhere
        column, row = np.ravel(geom.coord_to_idx(region.center))
        is_in[row, column] = min(row, column) >= 0
    total = max(float(whole), areas[is_in].sum(), 1e-300)
    return Prior(is_in * areas / total, 1.0 * is_in, region)
