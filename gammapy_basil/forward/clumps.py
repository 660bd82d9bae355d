"""Where in an On region the events clump, as a first guess at a source's place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import SpatialModel
from scipy.ndimage import gaussian_filter, maximum_filter

from ..likelihoods.pixels import east_north
from ..likelihoods.sky_shape import pixels_of
from ..utils.columns import REGION_PA, THETA2, read_column
from ..utils.sky import offset_by
from ..utils.types import Array
from .run_cells import RunCells

#: Events are counted in squares with this side, and blurred by about a PSF's σ. Both are in deg.
SIDE, BLUR = 0.02, 0.06
#: The background is blurred by this many of those.
WIDER = 4
#: At most so many clumps are offered, each of at least this significance.
MOST, LEAST_SIGMA = 3, 3.0
#: A start gives way to a clump that has a higher TS by this much.
BETTER = 9.0


class Clump(NamedTuple):
    """An excess, with about so many ``events``."""

    position: SkyCoord
    events: float


def find_clumps(runs: Sequence[RunCells]) -> list[Clump]:
    """Return the clearest ones in some ``runs``, which have one On region and score positions."""
    geometry = runs[0].run.geometry
    assert geometry is not None
    pixels = pixels_of(geometry)
    edges = np.arange(-pixels.radius, pixels.radius + SIDE, SIDE)
    on, off = np.zeros((2, edges.size - 1, edges.size - 1))
    for each in (x for x in runs if x.run.geometry and x.run.geometry.centre == geometry.centre):
        for image, events, weights in (
            (on, each.run.on, 1 + 0 * each.alpha),
            (off, each.run.off, each.alpha),
        ):
            rows, sizes = each.events_in(events)
            if rows.size and REGION_PA in events.columns:
                own = (
                    read_column(events.columns, x, "a run", rows=rows) for x in (THETA2, REGION_PA)
                )
                x, y = east_north(*own)
                image += np.histogram2d(x, y, edges, weights=np.repeat(weights, sizes))[0]

    def blurred(image: Array, sigma: float) -> Array:
        return np.asarray(gaussian_filter(image, sigma / SIDE, mode="constant"))

    centres = (edges[1:] + edges[:-1]) / 2
    inside = 1.0 * (pixels.holds(centres[:, None], centres) > 0.5)
    density = blurred(off, WIDER * BLUR) / np.maximum(blurred(inside, WIDER * BLUR), 1e-9)
    # A Gaussian weight counts as a circle of this many squares.
    area = 4 * np.pi * (BLUR / SIDE) ** 2
    seen, expected = area * blurred(on, BLUR), area * blurred(density * inside, BLUR)
    sigmas = 2 * (np.sqrt(seen) - np.sqrt(expected + 0.25)) * inside
    east, north = np.nonzero((sigmas == maximum_filter(sigmas, 5)) & (sigmas > LEAST_SIGMA))
    order = np.argsort(-sigmas[east, north])[:MOST]
    east, north = east[order], north[order]
    angle = np.degrees(np.arctan2(centres[east], centres[north]))
    places = offset_by(geometry.centre, np.hypot(centres[east], centres[north]), angle)
    positions = SkyCoord(*places, unit="deg")
    return [Clump(*each) for each in zip(positions, (seen - expected)[east, north], strict=True)]


def moves_freely(spatial: SpatialModel | None) -> bool:
    """Return whether both coordinates of a ``spatial`` model are free, and have no prior."""
    place = [getattr(spatial, name, None) for name in ("lon_0", "lat_0")]
    return all(each is not None and not each.frozen and each.prior is None for each in place)


def move_to(spatial: SpatialModel, position: SkyCoord) -> bool:
    """Put a ``spatial`` model at a ``position`` if its bounds allow that, and say if they do."""
    place, lon, lat = position.transform_to(spatial.frame).spherical, spatial.lon_0, spatial.lat_0
    own = lon.quantity.to_value("deg")
    near = own + (place.lon.deg - own + 180) % 360 - 180
    values = near * lon.unit.to("deg") ** -1, place.lat.to_value(lat.unit)
    if any(x < p.min or x > p.max for x, p in zip(values, (lon, lat), strict=True)):
        return False
    lon.value, lat.value = values
    return True
