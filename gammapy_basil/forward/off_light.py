"""A source's light among a run's Off events.

That of a source in the On region is signal in the Off rows, spread evenly over their positions. A
source elsewhere has a flux that the On events cannot tell from a level of the background. So the
Off regions that it lies in, or its pixels of the field, are left out, as by an exclusion mask.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.ndimage import map_coordinates

from ..likelihoods.geometry import Geometry
from ..likelihoods.image import Light, light_about
from ..likelihoods.pixels import east_north
from ..likelihoods.psf_table import RAD, RING_AREAS
from ..likelihoods.sky_shape import CENTRED, SkyShape, pixels_of
from ..utils.arrays import normalised, ramp
from ..utils.sky import Position, polar
from ..utils.types import Array, Values
from .field import WIDTHS, Field, features, to_camera
from .run import Run

#: An Off region is left out if it has over this share of a source's light, and so many times the On
#: region's share.
NOTABLE_SHARE, BRIGHTER_THAN_ON = 0.01, 3.0
#: A source's Off light is phased in as the On region gets between these shares of it.
HARDLY_IN_ON, IN_ON = 0.003, 0.01
#: Those shares are for a King PSF with a σ of 0.06 deg and a γ of 2.5, as a table in deg⁻².
USUAL_PSF = (1 - 1 / 2.5) / (2 * np.pi * 0.06**2) * (1 + RAD**2 / (2 * 2.5 * 0.06**2)) ** -2.5
#: A field's edge is blurred between these shares of a full pixel.
HALF_FULL = 0.35, 0.65
#: A source is cut out of a field with this share of its light, if over the second share lies in
#: what is not masked. All of them together may take the third share of its events.
CUT_OUT, UNMASKED, MOST_CUT = 0.9, 0.2, 0.5
#: Their background is told by the events at like offsets, within about this in deg, and by the
#: fit as if that were so many events.
LIKE_OFFSET, FIT_AS_EVENTS = 0.25, 20
#: Distances from a region's rim, in deg. The first stands for its centre.
STEP, FURTHEST = 0.01, 2.0


@lru_cache(maxsize=64)
def _inside(radius: float) -> Array:
    """From a PSF table to a point's share in a circle, as (its distance in steps, `RAD`)."""
    distance = np.arange(0, radius + FURTHEST, STEP)[:, None] + 1e-6
    cosine = (distance**2 + RAD**2 - radius**2) / (2 * distance * (RAD + 1e-6))
    return np.arccos(cosine.clip(-1, 1)) / np.pi * RING_AREAS


def _in_circles(light: Light, centres: Array, radius: float) -> Array:
    """From a PSF table to the share of some light in circles, as (circle, `RAD`).

    Their centres are as (east and north, circle), in deg.
    """
    table, n_circles = _inside(radius), centres.shape[1]
    steps = np.hypot(*(light.places[:, None] - centres[..., None])) / STEP
    circle, place = np.nonzero(steps < len(table) - 1)
    below, beyond = np.divmod(steps[circle, place], 1)
    first, weights = circle * len(table) + below.astype(int), light.shares[place]
    by_distance = np.bincount(
        np.r_[first, first + 1],
        np.r_[weights * (1 - beyond), weights * beyond],
        n_circles * len(table),
    )
    return by_distance.reshape(n_circles, len(table)) @ table


def _off_centres(geometry: Geometry) -> Array:
    """Return those of the Off regions, to the east and the north of the On region's in deg."""
    distance, angle = polar(geometry.centre, *geometry.off_regions.T[:2])
    # Phases and simulated Off counts have the On region's place, and none of their own.
    return east_north(distance**2, angle) if (distance > CENTRED).all() else np.empty((2, 0))


def _radius(geometry: Geometry) -> float:
    """Return that of a circle with the region's area, in deg."""
    if geometry.rad_max is not None:
        return float(geometry.rad_max[1].max())
    return geometry.radius or float(np.sqrt(pixels_of(geometry).areas.sum() / np.pi))


@lru_cache(maxsize=64)
def _light(shape: SkyShape, centre: tuple[float, float]) -> Light:
    return light_about(centre, shape.model)


def _share_in_on(light: Light, radius: float) -> float:
    return float(_in_circles(light, np.zeros((2, 1)), radius)[0] @ USUAL_PSF)


def regions_with(shapes: Iterable[SkyShape], run: Run) -> tuple[int, ...]:
    """Return a ``run``'s Off regions, or its field's pixels, in which some ``shapes`` lie."""
    geometry, found = run.geometry, set()
    if geometry is None:  # a plain dataset has no events to leave out
        return ()
    for shape in shapes:
        if shape.position is None:
            continue
        light, radius = _light(shape, geometry.centre), _radius(geometry)
        in_on = _share_in_on(light, radius)
        if run.field is None:
            shares = _in_circles(light, _off_centres(geometry), radius) @ USUAL_PSF
            least = max(NOTABLE_SHARE, BRIGHTER_THAN_ON * in_on)
            found |= set(np.flatnonzero(shares > least).tolist())
        elif in_on < IN_ON:
            found |= set(_pixels_with(light, run.field, geometry.centre))
    return tuple(sorted(found))


def _pixels_with(light: Light, field: Field, centre: Position) -> list[int]:
    """Return the pixels of a ``field`` that have most of some ``light`` about a ``centre``."""
    from_centre = field.pixels - np.array(to_camera(field.pointing, *np.array(centre)))[:, None]
    like_pixel = 2 * field.radius / len(field.expected) / np.sqrt(np.pi)
    shares = _in_circles(light, from_centre, like_pixel) @ USUAL_PSF
    if shares @ field.filled.ravel() < UNMASKED:
        return []
    order = np.argsort(-shares)
    before = np.cumsum(shares[order]) - shares[order]
    return order[before < CUT_OUT * shares.sum()].tolist()


def _without_pixels(run: Run, pixels: tuple[int, ...]) -> Run:
    """Return a ``run`` as if its field had been fitted without some ``pixels``, to first order."""
    field = run.field
    assert field is not None and run.geometry is not None
    is_cut = np.isin(np.arange(field.expected.size), pixels)
    cut, left = field.expected.ravel() * is_cut, field.expected.ravel() * ~is_cut
    if cut.sum() > MOST_CUT * field.expected.sum():
        raise ValueError(
            f"The models cover over {MOST_CUT:.0%} of the field of run {run.name}, which leaves "
            "too little background. Use reflected regions, or leave out the faintest models."
        )
    pixel = field.pixel_of(*(np.asarray(run.off.columns.get(x, []), float) for x in ("RA", "DEC")))
    off = run.off.select(~is_cut[pixel])

    # Each event that is left stands for so many in the cut pixels.
    offsets = np.hypot(*field.pixels)
    alike = np.exp(-(((offsets[:, None] - offsets[is_cut]) / LIKE_OFFSET) ** 2) / 2)
    stands_for = (alike @ (cut[is_cut] / (left @ alike)))[pixel[~is_cut[pixel]]]
    n_left, n_in_cut = (np.bincount(off.cell, x, run.alpha.size) for x in (None, stands_for))
    level = 1 + (n_in_cut + FIT_AS_EVENTS * cut.sum() / left.sum()) / (n_left + FIT_AS_EVENTS)

    # The source's events have bent the fit too.
    centre = np.array(to_camera(field.pointing, *np.array(run.geometry.centre)))
    sway = normalised(cut) @ _sway_on_fit(field, centre, field.pixels)[1]
    excess = len(run.off) - len(off) - n_in_cut.sum()
    bend = np.exp(-(sway - 1) * excess / max(len(run.off), FIT_AS_EVENTS))
    counts, expected = (x * ~is_cut.reshape(x.shape) for x in (field.counts, field.expected))
    field = field._replace(counts=counts, expected=expected)
    return replace(run, off=off, alpha=run.alpha * level * bend, field=field)


def without_regions(run: Run, regions: tuple[int, ...]) -> Run | None:
    """Return a ``run`` without some of its Off ``regions``, or None if it has no others."""
    if not regions:
        return run
    if run.field is not None:
        return _without_pixels(run, regions)
    assert run.geometry is not None
    every = run.geometry.off_regions
    kept = np.delete(every, regions, axis=0)
    if not len(kept):
        return None
    ra, dec = (np.asarray(run.off.columns.get(x, []), float)[:, None] for x in ("RA", "DEC"))
    nearest = polar((every[:, 0], every[:, 1]), ra, dec)[0].argmin(axis=1)
    return replace(
        run,
        off=run.off.select(~np.isin(nearest, regions)),
        alpha=run.alpha * len(every) / len(kept),
        geometry=run.geometry._replace(off_regions=kept),
    )


def share_in_off(shape: SkyShape, run: Run, psf: Array) -> Values:
    """Return a ``shape``'s Off events over those that the ``run`` would see of all its light.

    The latter are for the responses at the On region's centre. The result broadcasts to (true
    energy, run's bin), and ``psf`` is the source's.
    """
    geometry = run.geometry
    if geometry is None or not shape.position or run.phases:
        return 0.0
    light, radius = _light(shape, geometry.centre), _radius(geometry)
    weight = ramp(_share_in_on(light, radius), HARDLY_IN_ON, IN_ON)
    if run.field is None:  # the Off regions have the On region's offset
        return (
            weight * (psf @ _in_circles(light, _off_centres(geometry), radius).sum(axis=0))[:, None]
        )

    centre = np.array(to_camera(run.field.pointing, *np.array(geometry.centre)))
    in_camera = light.places + centre[:, None]
    is_used, sway = _sway_on_fit(run.field, centre, in_camera)
    shares = light.shares * is_used
    if run.offsets is None or not shares.any():
        return weight * (shares @ sway)
    return weight * (shares @ sway) * run.offsets.change.mean(np.hypot(*in_camera), shares)


def _sway_on_fit(field: Field, centre: Array, places: Array) -> tuple[Array, Array]:
    """Return whether events at some places are in a field's fit, and how many each counts for.

    One near the On region's centre raises the fitted background there more than one far from it.
    All are as (east and north, ...) in the camera, in deg.
    """
    size, expected = len(field.expected), field.expected.astype(float)
    east, north = field.pixels
    mean = np.average(features(east, north), axis=0, weights=expected.ravel())
    in_field = features(east, north) - mean
    information = in_field.T * expected.ravel() @ in_field + np.diag(WIDTHS[0] ** -2)
    per_event = np.linalg.solve(information, features(*centre) - mean) * expected.sum()
    in_pixels = (places[::-1] / field.radius + 1) / 2 * size - 0.5
    # The stored pixels are wide. The fit ends where they are half as full as their neighbours.
    is_used = np.asarray(ramp(map_coordinates(field.filled, in_pixels, order=1), *HALF_FULL))
    return is_used, 1 + (features(*places) - mean) @ per_event
