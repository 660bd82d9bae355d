"""Which of a map's peaks answer a search within a region or an alert."""

from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Row, Table
from gammapy.maps import WcsGeom

from ..utils.messages import warn
from ..utils.types import Array
from .peaks import LOWEST, RADIUS_68, expected_sigma

#: A peak lies within this many of the PSF's radii of its highest pixel. So far only if it is wide,
#: or beyond the map's rim.
FROM_SUMMIT = 4.0
#: And its √TS is at least this share of that pixel's.
AS_HIGH = 0.7
#: A peak is clearly not at a place beyond this many of its errors.
OUTSIDE = 2.0


class Search(NamedTuple):
    """What the maps know of all energies together."""

    #: The `scan.NAMES` as images, and the same at the peaks with their places. The images' pixels
    #: may be parts of the maps' own.
    images: dict[str, Array]
    peaks: dict[str, Array]
    #: The ends of those energies in TeV, and the radius that holds 68% of a point, in deg.
    energies: Array
    psf_radius: float


def values_at(geom: WcsGeom, image: Array, peaks: dict[str, Array], outside: float) -> Array:
    """Return an ``image`` on a ``geom`` at some ``peaks``, or a value for those ``outside`` it."""
    places = SkyCoord(peaks["ra"], peaks["dec"], unit="deg")
    column, row = np.reshape(geom.coord_to_idx(places), (2, -1))
    return np.where((column >= 0) & (row >= 0), image[row, column], outside)


def candidates(search: Search, geom: WcsGeom, log_prior: Array) -> tuple[dict[str, Array], Array]:
    """Return the peaks that are sought, and their TS + 2 ``log_prior``, highest first.

    The prior is an image on the ``geom``, as those of the ``search`` are.
    """
    peaks, root = search.peaks, np.nan_to_num(search.images["sqrt_ts"])
    statistic = peaks["sqrt_ts"] ** 2 + 2 * values_at(geom, log_prior, peaks, -np.inf)

    # The trials are those of the best pixel. It is on a peak's slope, or else a low peak itself.
    at_pixels = root * np.abs(root) + 2 * log_prior
    best = np.unravel_index(at_pixels.argmax(), root.shape)
    index = _peak_above(search, geom, best, is_sought=statistic > -np.inf)
    if index is not None:
        statistic[index] = max(statistic[index], at_pixels[best])
    elif at_pixels[best] > statistic.max(initial=-np.inf):
        place = geom.wcs.pixel_to_world(*best[::-1]).icrs
        own = {name: image[best] for name, image in search.images.items()}
        own |= {"ra": place.ra.deg, "dec": place.dec.deg}
        own["position_err"] = RADIUS_68 * expected_sigma(own)
        peaks = {name: np.append(values, own[name]) for name, values in peaks.items()}
        statistic = np.append(statistic, at_pixels[best])
    order = np.argsort(-statistic)[: np.sum(statistic > -np.inf)]
    return {name: values[order] for name, values in peaks.items()}, statistic[order]


def _peak_above(
    search: Search, geom: WcsGeom, pixel: tuple[np.intp, ...], is_sought: Array
) -> int | None:
    """Return the peak that a ``pixel`` stands for, as it is on its slope.

    If that peak is not sought, the pixel must have a clear excess, and clearly not be its place.
    """
    root = np.nan_to_num(search.images["sqrt_ts"])
    padded, summit = np.pad(root, 1, constant_values=-np.inf), np.array(pixel)
    while (about := padded[tuple(slice(x, x + 3) for x in summit)]).max() > about[1, 1]:
        summit += np.subtract(np.unravel_index(about.argmax(), (3, 3)), 1)
    if root[tuple(summit)] <= LOWEST or not is_sought.size:
        return None
    places = SkyCoord(search.peaks["ra"], search.peaks["dec"], unit="deg")
    distance = places.separation(geom.wcs.pixel_to_world(*summit[::-1])).deg
    distance[search.peaks["sqrt_ts"] < AS_HIGH * root[tuple(summit)]] = np.inf
    nearest = int(distance.argmin())
    is_near = distance[nearest] < FROM_SUMMIT * search.psf_radius
    from_pixel = places[nearest].separation(geom.wcs.pixel_to_world(*pixel[::-1])).deg
    is_off = from_pixel > OUTSIDE * search.peaks["position_err"][nearest]
    return (
        nearest if is_near and (is_sought[nearest] or (root[pixel] > LOWEST and is_off)) else None
    )


def warn_if_outside(peak: Row, geom: WcsGeom, is_sought: Array) -> None:
    """Say so if a listed ``peak`` is clearly not in the pixels of a ``geom`` that are sought."""
    place = SkyCoord(peak["ra"], peak["dec"], unit="deg")
    gap = geom.separation(place).deg[is_sought].min()
    if gap > OUTSIDE * peak["position_err"] + geom.pixel_scales.deg.max():
        warn(
            f"The highest excess in the searched area is the slope of a peak about {gap:.2f} deg "
            f"outside it, at RA {peak['ra']:.3f}, Dec {peak['dec']:+.3f} deg. That peak is listed. "
            "If it is another source than the one that you seek, give it as one of the models."
        )


def warn_if_unexposed(peaks: Table) -> None:
    """Say why any of some listed ``peaks`` has no flux."""
    for peak in peaks[np.isnan(peaks["flux"])]:
        warn(
            f"The source at RA {peak['ra']:.2f}, Dec {peak['dec']:+.2f} deg lies beyond the runs' "
            "exposure, so its flux is NaN and its place is rough. Raise max_offset, if the "
            "responses reach further."
        )
