"""Finding the sources and the holes of a field, and the circles that mask them.

Images are the counts and the fit, as (2, north, east). Places are east + i north, in deg.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from ..checks.goodness import signed_deviations
from ..forward.field import to_sky
from ..utils.messages import warn
from ..utils.sky import Position
from ..utils.types import Array

#: Spots are looked for in squares of this many pixels: about a PSF, and an On region.
SPOT_SIZES = 5, 11
#: Among the thousands of places that are tried, chance gives a larger one in about 1 run of 100.
SPOT_SIGMA = 4.75
#: A spot's circle grows from nothing there to its full size here, so that the flux has no step.
CLEAR_SIGMA = 6.75
#: That size is at least this in deg, where a PSF has 90% of its events. A source's tail widens it
#: up to this.
LEAST_HOLE, WIDEST_TAIL = 0.35, 0.8
#: The tail is that of a wide King PSF, of this σ in deg and this γ.
TAIL_SIGMA, TAIL_GAMMA = 0.07, 2.2
#: The events that it leaves in the field are at most this many times √N_on. Under a tenth of them
#: count as the On region's background.
TOLERATED_TAIL = 2.0
#: A clear spot that is wider still gains rings of this width in deg, while they deviate this much.
RING, RING_SIGMA = 0.1, 2.0


class Spot(NamedTuple):
    """A circle that is masked, with its radius in deg."""

    centre: complex
    radius: float
    #: In σ when it was found: positive for a source, and negative for a hole.
    deviation: float


def tail_radius(excess: float, left: float) -> float:
    """Return the radius in deg beyond which a source of ``excess`` events has so many ``left``."""
    share = left / max(excess, left)
    return TAIL_SIGMA * (2 * TAIL_GAMMA * (share ** (1 / (1 - TAIL_GAMMA)) - 1)) ** 0.5


def more_masked(
    spots: Sequence[Spot], images: Array, places: Array, is_used: Array, n_on: float
) -> list[Spot] | None:
    """Return the spots with one of them wider or with a new one, or None if the field has no more.

    Parameters
    ----------
    spots : list of `Spot`
        Those that are masked so far.
    images : `~numpy.ndarray`
        The counts and the fit without them.
    places, is_used : `~numpy.ndarray`
        Each pixel's place and whether it is part of the field, row by row.
    n_on : float
        The On events.
    """
    pixels = images.reshape(2, -1)
    for index, spot in enumerate(spots):
        in_ring = pixels[:, abs(places - spot.centre) <= spot.radius + RING].sum(axis=1)
        deviation = np.sign(spot.deviation) * signed_deviations(*in_ring[:, None]).item()
        if abs(spot.deviation) > CLEAR_SIGMA and deviation > RING_SIGMA:
            return [*spots[:index], spot._replace(radius=spot.radius + RING), *spots[index + 1 :]]

    deviations = _deviations(images)
    pixel = int(abs(deviations).argmax())
    deviation = deviations[pixel]
    if abs(deviation) <= SPOT_SIGMA:
        return None
    distance = abs(places - places[pixel])
    radius = max(_with_tail(pixels[:, distance < LEAST_HOLE], n_on), LEAST_HOLE)
    clarity = min((abs(deviation) - SPOT_SIGMA) / (CLEAR_SIGMA - SPOT_SIGMA), 1)
    # It takes at least one pixel, so that the search ends.
    radius = max(clarity * radius, distance[is_used].min())
    return [*spots, Spot(places[pixel], radius, deviation)]


def hidden_sources(images: Array, places: Array, n_on: float) -> list[Spot]:
    """Return the circles that hold the tails of the sources under an exclusion mask.

    ``images`` are 0 but under that mask. The other arguments are those of `more_masked`.
    """
    images = images.copy()
    spots: list[Spot] = []
    while True:
        deviations = _deviations(images)
        pixel = int(deviations.argmax())
        if deviations[pixel] <= SPOT_SIGMA:
            return spots
        distance = abs(places - places[pixel])
        radius = _with_tail(images.reshape(2, -1)[:, distance < LEAST_HOLE], n_on)
        spots.append(Spot(places[pixel], radius, deviations[pixel]))
        # All of the widest square is taken out, so that the search ends.
        square = max(SPOT_SIZES) * abs(places[1] - places[0]) / 2**0.5
        images.reshape(2, -1)[:, distance < max(LEAST_HOLE, square)] = 0


def _with_tail(pixels: Array, n_on: float) -> float:
    """Return the radius in deg that a source needs, given the counts and the fit in its pixels."""
    counts, expected = pixels.sum(axis=1)
    return min(tail_radius(counts - expected, TOLERATED_TAIL * (n_on + 1) ** 0.5), WIDEST_TAIL)


def _deviations(images: Array) -> Array:
    """Return for each pixel the largest deviation from the fit of a square about it, in σ."""
    sums = [
        uniform_filter(images, (1, size, size), mode="constant") * size**2 for size in SPOT_SIZES
    ]
    counts, expected = np.maximum(sums, 0).swapaxes(0, 1)
    deviations = signed_deviations(np.round(counts), expected).reshape(len(SPOT_SIZES), -1)
    return np.take_along_axis(deviations, abs(deviations).argmax(axis=0)[None], axis=0)[0]


def warn_of_spots(
    name: str, spots: Sequence[Spot], pointing: Position, source: complex, on_radius: float
) -> None:
    """Say once what was masked in run ``name``, and whether it is near the ``source``'s region."""
    found = []
    for index, spot in enumerate(spots):
        # A circle on the rim of an earlier one is more of the same.
        if all(
            abs(spot.centre - x.centre) > max(x.radius, LEAST_HOLE) + RING for x in spots[:index]
        ):
            ra, dec = to_sky(pointing, *np.array([spot.centre.real, spot.centre.imag]))
            kind = "an excess" if spot.deviation > 0 else "a hole"
            found.append(f"{kind} of {abs(spot.deviation):.1f}σ at RA {ra:.2f}, Dec {dec:.2f} deg")
    if not found:
        return
    is_near = any(abs(x.centre - source) < on_radius + LEAST_HOLE for x in spots)
    warn(
        f"The field of run {name} has {'; '.join(found)}. That was masked, and the field was "
        "fitted again." + is_near * " It may reach into the On region, which no mask can mend."
    )
