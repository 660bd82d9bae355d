"""The peaks of a map, at their places between the pixels."""

import numpy as np
from scipy.ndimage import maximum_filter

from ..utils.arrays import ramp
from ..utils.sky import angles_of, distances, from_plane, unit_vectors
from ..utils.types import Array
from .scan import Scan
from .sums import zone_of
from .trials import LEVELS, sharpness_at

#: Peaks are followed between the pixels if they reach this √TS, and are among so many highest.
LOWEST, MOST = 2.5, 500
#: A found source's own slopes reach this many of its zones.
SLOPES = 1.5
#: A found source's place becomes that of its own fit between these values of √TS.
BRIGHT = 8.0, 15.0
#: The radius that holds 68% of a round Gaussian, in its σ.
RADIUS_68 = 1.515
#: A paraboloid is laid through these nine places about a peak, so many times in turn.
STENCIL, N_ROUNDS = np.mgrid[-1:2, -1:2].reshape(2, -1).T, 3
#: They lie this many of the position's σ apart, and at least this many of the PSF's.
SPACING, LEAST_SPACING = 1.2, 0.2
#: Those places may lie this far beyond a run's responses, in deg: a position needs no exact area.
SLACK = 0.15
#: From the values there to the slopes, and to the second derivatives xx, xy and yy.
_X, _Y = STENCIL.T
TO_PARABOLOID = np.linalg.pinv(np.c_[_X, _Y, _X**2 / 2, _X * _Y, _Y**2 / 2, _X**0])[:5].T


def sharpness_table(results: dict[str, Array]) -> Array:
    """Return the `sharpness` among a scan's ``results``, as (level, ...)."""
    return np.array([results[f"sharpness {level:g}"] for level in LEVELS])


def expected_sigma(results: dict[str, Array]) -> Array:
    """Return the error in deg of one coordinate, for a source at each of some ``results``."""
    ts = np.maximum(results["sqrt_ts"], 1) ** 2
    return (sharpness_at(sharpness_table(results), ts) * ts) ** -0.5


def find_peaks(scan: Scan, vectors: Array, images: dict[str, Array]) -> dict[str, Array]:
    """Return a ``scan``'s results at its peaks, with their ``ra``, ``dec`` and ``position_err``.

    ``images`` are its results at the pixels, which lie at some ``vectors``. A found source whose
    place has no exposure has a flux of NaN.
    """
    image = np.nan_to_num(images["sqrt_ts"])
    is_peak = ((image == maximum_filter(image, 3)) & (image > LOWEST)).ravel()
    found = [source for source in scan.known if source.given is None]
    for source in found:  # its slopes have no peaks of their own
        is_peak &= distances(vectors, source.centre) > SLOPES * zone_of(source, scan.psf_sigma)
    highest = np.flatnonzero(is_peak)[np.argsort(-image.ravel()[is_peak])][:MOST]

    at_pixels = {name: each.flat[highest] for name, each in images.items()}
    places, sigma = _summits(scan.reaching(SLACK), vectors[highest], at_pixels)
    results = _with_places(scan.results(places), places, sigma)
    if found:
        own = _of_found(scan.at_found(), np.array([source.centre for source in found]))
        results = {name: np.r_[own[name], values] for name, values in results.items()}
    # Two pixels may have led to one peak.
    order = np.argsort(-results["sqrt_ts"])[: np.isfinite(results["sqrt_ts"]).sum()]
    places = unit_vectors(results["ra"][order], results["dec"][order])
    is_close = places @ places.T > np.cos(np.radians(scan.psf_sigma))
    order = order[~np.tril(is_close, -1).any(axis=1)]
    return {name: values[order] for name, values in results.items()}


def _of_found(scan: Scan, centres: Array) -> dict[str, Array]:
    """Return what `find_peaks` does for the found sources, whose fits gave these ``centres``."""
    reaching = scan.reaching(SLACK + scan.aperture)
    at_centres = reaching.results(centres)
    at_centres["sqrt_ts"] = np.nan_to_num(at_centres["sqrt_ts"])
    places, sigma = _summits(reaching, centres, at_centres)
    # An aperture's rim draws a bright source towards the lower background. Its own fit has none.
    places += ramp(at_centres["sqrt_ts"], *BRIGHT)[:, None] * (centres - places)
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    results = scan.results(places)
    is_beyond = np.isnan(results["sqrt_ts"])
    for name in (x for x in results if not x.startswith("norm")):
        results[name][is_beyond] = at_centres[name][is_beyond]
    return _with_places(results, places, sigma)


def _summits(scan: Scan, places: Array, results: dict[str, Array]) -> tuple[Array, Array]:
    """Climb from some ``places`` with these ``results`` to peaks. Return those, and their σ."""
    sigma = expected = np.nan_to_num(expected_sigma(results), nan=scan.psf_sigma)
    for _ in range(N_ROUNDS if len(places) else 0):
        step = np.maximum(SPACING * np.sqrt(sigma * expected), LEAST_SPACING * scan.psf_sigma)
        places, sigma = _climbed(scan, places, step, expected)
    return places, sigma


def _with_places(results: dict[str, Array], places: Array, sigma: Array) -> dict[str, Array]:
    """Add some peaks' ``places`` to their ``results``, given the ``sigma`` of their curvatures."""
    # A curvature is too sharp where chance has drawn few events together, or the peak is faint.
    sigma = np.sqrt(sigma * np.maximum(sigma, expected_sigma(results)))
    sigma *= 1 + 2 / np.maximum(results["sqrt_ts"], LOWEST) ** 2
    ra, dec = angles_of(places)
    return results | {"ra": ra, "dec": dec, "position_err": RADIUS_68 * sigma}


def _climbed(scan: Scan, places: Array, step: Array, expected: Array) -> tuple[Array, Array]:
    """Take one step from some ``places`` to their peaks. Return those, and their σ in deg."""
    about = from_plane(places[:, None], step[:, None, None] * STENCIL)
    log_m = np.nan_to_num(scan.fluxes(about.reshape(-1, 3)).log_m).reshape(len(places), -1)
    derivatives = log_m @ TO_PARABOLOID
    curvatures, axes = np.linalg.eigh(-derivatives[:, [2, 3, 3, 4]].reshape(-1, 2, 2))
    # Where the top is flat or rough, it is at most three times as wide as a source's would be.
    curvatures = np.maximum(curvatures, (step / (3 * expected))[:, None] ** 2)
    move = np.einsum("pij,pj,pkj,pk->pi", axes, 1 / curvatures, axes, derivatives[:, :2])
    move /= np.maximum(np.hypot(*move.T), 1)[:, None]
    return from_plane(places, step[:, None] * move), step * np.sqrt((1 / curvatures).mean(axis=1))
