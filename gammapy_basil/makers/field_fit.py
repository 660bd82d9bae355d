"""Fitting the acceptance on a square of pixels, without the spots that stand out from it."""

import logging
from typing import NamedTuple

import numpy as np

from ..utils.types import Array
from .acceptance import Acceptance, Places, fit_acceptance
from .field_checks import refuse_if_cut
from .field_spots import Spot, hidden_sources, more_masked

log = logging.getLogger(__name__)

#: The square has this many pixels on a side.
N_PIXELS = 100
#: Sources and holes may take up this share of the field. One with more of them is not smooth.
MOST_MASKED = 0.5
#: So many sources are masked before a field is judged to be too empty.
OUTSHINING = 3


class FieldPixels(NamedTuple):
    """The square about the pointing, row by row. Lengths are in deg."""

    radius: float
    side: float
    #: Each pixel's centre to the east and to the north, and whether it is part of the field.
    x: Array
    y: Array
    is_used: Array
    #: Whether it would be, but for the exclusion mask.
    is_hidden: Array

    @classmethod
    def within(cls, radius: float) -> "FieldPixels":
        """Return the square about a circle with this ``radius``, all of which is used."""
        side = 2 * radius / N_PIXELS
        y, x = (np.indices((N_PIXELS, N_PIXELS)).reshape(2, -1) + 0.5) * side - radius
        is_used = np.hypot(x, y) < radius - side / 2**0.5
        return cls(radius, side, x, y, is_used, np.zeros(x.size, dtype=bool))

    def pixel_of(self, east: Array, north: Array) -> Array:
        """Return the pixel of each place within the `radius`, so far ``east`` and ``north``."""
        row, column = (((each + self.radius) / self.side).astype(int) for each in (north, east))
        return row * N_PIXELS + column


def fit_without_spots(
    name: str,
    counts: Array,
    field: Places,
    on: Places,
    edges: Array,
    pixels: FieldPixels,
    n_on: float,
) -> tuple[Acceptance, Array, Array, list[Spot]]:
    """Fit the field, and again without each source or hole that stands out, until none does.

    ``counts`` are as (energy bin, pixel), between ``edges`` in TeV. The ``field`` has all the
    ``pixels``.

    Returns
    -------
    fit : `Acceptance`
    images : `~numpy.ndarray`
        The counts and the fit at all energies, as (2, north, east).
    is_used : `~numpy.ndarray`
        Which pixels are left.
    spots : list of `Spot`
        Those that the exclusion mask does not cover.
    """
    log_energy, places = np.log(edges[1:] * edges[:-1]) / 2, field.x + 1j * field.y

    def without(spots: list[Spot]) -> Array:
        is_used = pixels.is_used & np.all([abs(places - x.centre) > x.radius for x in spots], 0)
        if is_used.sum() < (1 - MOST_MASKED) * pixels.is_used.sum():
            raise ValueError(
                f"Sources and holes take up over {MOST_MASKED:.0%} of the field of run {name}, so "
                "a smooth acceptance does not describe it. Cover the sources and their tails with "
                "the exclusion_mask, change max_offset, or use reflected regions."
            )
        return is_used

    def fitted(is_used: Array) -> Acceptance:
        try:
            return fit_acceptance(counts[:, is_used], field.select(is_used), on, log_energy)
        except RuntimeError as error:
            raise ValueError(
                f"Run {name}: {error} Check that they are not cut in θ, or lower max_offset."
            ) from error

    def images_of(fit: Acceptance, is_used: Array, is_shown: Array) -> Array:
        expected = counts[:, is_used].sum(axis=1) @ fit.shares_at(field.select(is_shown))
        images = np.zeros((2, N_PIXELS, N_PIXELS))
        images.reshape(2, -1)[:, is_shown] = counts[:, is_shown].sum(axis=0), expected
        return images

    spots: list[Spot] = []
    is_used, fit = pixels.is_used, fitted(pixels.is_used)
    while True:
        images = images_of(fit, is_used, is_used)
        more = more_masked(spots, images, places, is_used, n_on)
        # A bright source raises the fit, so that the field only seems too empty until it is masked.
        if not (more and len(more) <= OUTSHINING and more[-1].deviation > 0):
            refuse_if_cut(name, images, n_on)
        if not more:
            break
        spots, is_used = more, without(more)
        fit = fitted(is_used)

    # A bright source may reach beyond the exclusion mask, too thinly to stand out there.
    tails = hidden_sources(images_of(fit, is_used, pixels.is_hidden), places, n_on)
    if (left := without(spots + tails)).sum() < is_used.sum():
        log.info("Run %s: the exclusion mask is widened by the tails of its sources.", name)
        is_used, fit = left, fitted(left)
    return fit, images_of(fit, is_used, is_used), is_used, spots
