"""A run's background all over its camera, from its own events."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve
from scipy.special import ndtri

from ..forward.marks.energy import IN_ENERGY
from ..forward.marks.template import N_RANGES
from ..forward.run_cells import cosmic_rays
from ..forward.smoothing import smooth
from ..makers.acceptance import Acceptance, Places, fit_acceptance
from ..makers.field_checks import in_blocks, misfit
from ..makers.field_fit import N_PIXELS, FieldPixels, fit_without_spots
from ..utils.arrays import count_pairs, normalised, quantiles
from ..utils.sky import from_plane
from ..utils.types import Array
from .camera import CLASS_LEVELS, Camera
from .known import Known, light_at

#: A known source's light is taken off the field's events. Where it is over this share of the
#: background, those are left out.
TOO_BRIGHT = 0.1
#: At least this share of the field must then be left.
LEAST_LEFT = 0.3
#: What changes slowly is tabulated in blocks of this many pixels on a side.
BLOCK = 4
#: An energy bin's classes lean on those of bins within about this in ln E, as on so many events.
LIKE_ENERGY, LEANING_EVENTS = 0.7, 30
#: Each class lies at this normal score of the signal.
CLASS_SCORES = ndtri(quantiles(np.diff(np.r_[0, CLASS_LEVELS, 1])))


def ranges_of(camera: Camera) -> Array:
    """Return for each class the range in which the background may be uneven."""
    if not camera.unevenness:
        return np.zeros(camera.n_classes, dtype=int)
    return (quantiles(np.diff(np.r_[0, CLASS_LEVELS, 1])) * N_RANGES).astype(int)


@dataclass(frozen=True, eq=False)
class Background:
    """The fit to one `Camera`. Images are of its square of pixels, as (..., north, east).

    Attributes
    ----------
    camera : `Camera`
    at_events : `~numpy.ndarray`
        The background per deg² of each event's band, at its place.
    by_offset : `~numpy.ndarray`
        Its mean at the camera's offsets, as (node, energy bin, class).
    in_aperture : `~numpy.ndarray`
        Images of the background in the aperture, for each of the map's energy bins and each range.
    fitted : `~numpy.ndarray`
        Images of the events in the aperture that the fit has seen, and of what it expects there.
    variance : `~numpy.ndarray`
        An image of that of the background's log.
    density : `~numpy.ndarray`
        An image of the background per deg².
    p_value : float
        Of the fit.
    """

    camera: Camera
    at_events: Array
    by_offset: Array
    in_aperture: Array
    fitted: Array
    variance: Array
    density: Array
    p_value: float

    def read(self, images: Array, places: Array) -> Array:
        """Return ``images`` at ``places`` as (east and north, place), as (..., place)."""
        size = images.shape[-1]
        in_pixels = (places[::-1] / self.camera.field + 1) / 2 * size - 0.5
        flat = images.reshape(-1, size, size)
        values = [map_coordinates(x, in_pixels, order=1, mode="nearest") for x in flat]
        return np.reshape(values, (*images.shape[:-2], -1))


def fit_background(
    camera: Camera, map_edges: Array, known: Sequence[Known] = (), before: Background | None = None
) -> Background:
    """Fit a ``camera``'s events, less the light of some ``known`` sources.

    ``map_edges`` are in TeV, and ``before`` is the fit that those sources were measured on.
    """
    pixels, n_bins = FieldPixels.within(camera.field), camera.edges.size - 1
    shape, area = (n_bins, camera.n_classes, N_PIXELS**2), pixels.side**2
    pixel = pixels.pixel_of(*camera.places)
    counts = count_pairs(camera.band, pixel, (n_bins * camera.n_classes, shape[2])).reshape(shape)
    if before is not None:
        vectors = from_plane(camera.pointing, np.c_[pixels.x, pixels.y])
        light = light_at(known, camera, vectors)
        is_left = pixels.is_used & (light.sum(axis=(0, 1)) < TOO_BRIGHT * before.density.ravel())
        if is_left.sum() < LEAST_LEFT * pixels.is_used.sum():
            raise ValueError(
                f"Sources fill the field of run {camera.name}, which leaves too little to tell its "
                "background. Raise max_offset, or leave the run out."
            )
        counts, pixels = counts - area * light, pixels._replace(is_used=is_left)

    field = Places(pixels.x, pixels.y, np.full((1, pixels.x.size), np.log(area)))
    in_aperture = counts.sum() * (camera.aperture / camera.field) ** 2
    fit, images, is_used, _ = fit_without_spots(
        camera.name,
        counts.sum(axis=1),
        field,
        field.select(np.arange(1)),
        camera.edges,
        pixels,
        in_aperture,
    )
    seen = (counts @ is_used).clip(0)
    spectrum = _spectrum(camera, seen.sum(axis=1))
    # The polynomial means nothing in the corners, and may overflow there.
    inward = np.minimum(camera.field / np.hypot(pixels.x, pixels.y), 1)
    field = field._replace(x=pixels.x * inward, y=pixels.y * inward)
    by_energy = spectrum[:, None] * fit.shares_at(field)
    shares, tilts = _classes(camera, seen, counts.sum(axis=0) * is_used, by_energy * is_used, field)
    density = by_energy[:, None] * shares[..., None] * tilts / area

    p_value, added = misfit(images)
    blocks = _blocks(field)
    variance = fit.variance_at(blocks, spectrum) + added
    return Background(
        camera,
        _at_events(camera, density),
        _by_offset(camera, density, np.hypot(pixels.x, pixels.y)),
        _in_apertures(_by_map_bin_and_range(camera, density * area, map_edges), camera, pixels),
        _in_apertures(
            np.array([counts.sum(axis=(0, 1)), by_energy.sum(axis=0)]) * is_used, camera, pixels
        ),
        variance.reshape(N_PIXELS // BLOCK, -1),
        density.sum(axis=(0, 1)).reshape(N_PIXELS, N_PIXELS),
        p_value,
    )


def _spectrum(camera: Camera, counts: Array) -> Array:
    """Return a smooth curve through the field's ``counts`` in each energy bin."""
    guess = cosmic_rays(camera.true_edges) @ camera.response.mean(axis=0)
    is_used, result = guess > 0, np.full(counts.size, 1e-30)
    log_energy = np.log(camera.energy[is_used])
    result[is_used] = smooth(counts[is_used], guess[is_used], log_energy, IN_ENERGY).expected
    return result


def _blocks(field: Places) -> Places:
    x, y = in_blocks(np.reshape([field.x, field.y], (2, N_PIXELS, -1)), BLOCK) / BLOCK**2
    return Places(x.ravel(), y.ravel(), np.zeros((1, x.size)))


def _classes(
    camera: Camera, seen: Array, counts: Array, expected: Array, field: Places
) -> tuple[Array, Array]:
    """Return the classes' shares as (energy bin, class), and their change as (class, pixel).

    The field's events are ``seen`` in the first shape, and ``counts`` in the second. ``expected``
    is as (energy bin, pixel).
    """
    if camera.n_classes == 1:
        return np.ones((len(seen), 1)), np.ones((1, 1))
    log_energy = np.log(camera.energy)
    alike = np.exp(-np.abs(log_energy[:, None] - log_energy) / LIKE_ENERGY)
    # Where no event was seen, the background may look like the signal.
    near = normalised(alike @ seen + np.diff(np.r_[0, CLASS_LEVELS, 1]))
    shares = normalised(seen + LEANING_EVENTS * near)

    counts, guess = (
        in_blocks(x.reshape(-1, N_PIXELS, N_PIXELS), BLOCK).reshape(len(x), -1)
        for x in (counts, shares.T @ expected)
    )
    is_used = guess.min(axis=0) > 0
    blocks = _blocks(field)._replace(log_guess=np.log(guess + 1e-300)).select(is_used)
    fit: Acceptance = fit_acceptance(counts[:, is_used], blocks, blocks, CLASS_SCORES / 2)
    tilts = fit.shares_at(field._replace(log_guess=np.zeros((1, 1))))
    return shares, tilts * guess.sum(axis=1, keepdims=True)


def _at_events(camera: Camera, density: Array) -> Array:
    """Interpolate a ``density`` as (energy bin, class, pixel) to the events."""
    column, row = (camera.places / camera.field + 1) / 2 * N_PIXELS - 0.5
    images = density.reshape(-1, N_PIXELS, N_PIXELS)
    return np.asarray(map_coordinates(images, [camera.band, row, column], order=1, mode="nearest"))


def _by_offset(camera: Camera, density: Array, offset: Array) -> Array:
    """Return the mean of a ``density`` over the pixels whose ``offset`` is near each node."""
    side = 2 * camera.field / N_PIXELS
    near = normalised(1.0 * (np.abs(offset - camera.offsets[:, None]) < side))
    return np.moveaxis(density @ near.T, 2, 0)


def _by_map_bin_and_range(camera: Camera, values: Array, map_edges: Array) -> Array:
    """Sum ``values`` as (energy bin, class, pixel) to (map's bin, range, pixel)."""
    in_bin = map_edges.searchsorted(camera.energy) - 1 == np.arange(map_edges.size - 1)[:, None]
    in_range = ranges_of(camera) == np.arange(ranges_of(camera).max() + 1)[:, None]
    return (1.0 * in_range) @ np.tensordot(1.0 * in_bin, values, 1)


def _in_apertures(values: Array, camera: Camera, pixels: FieldPixels) -> Array:
    """Sum ``values`` as (..., pixel) over the aperture about each pixel, as images."""
    radius = camera.aperture / pixels.side
    steps = np.arange(-np.ceil(radius), np.ceil(radius) + 1)
    disc = np.clip(radius + 0.5 - np.hypot(steps, steps[:, None]), 0, 1)
    images = values.reshape(-1, N_PIXELS, N_PIXELS)
    sums = fftconvolve(images, disc[None] * np.pi * radius**2 / disc.sum(), "same", axes=(1, 2))
    return np.maximum(sums, 0).reshape(*values.shape[:-1], N_PIXELS, N_PIXELS)
