"""The background's slope from a region's centre to its rim, and its prior."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...likelihoods.direction import LARGEST_SLOPE, SHIFT_PER_SLOPE, SLOPE_PER_DEG2
from ...utils.arrays import ramp
from ...utils.types import Array

if TYPE_CHECKING:
    from ..cells import Cells

#: The slope is phased in while a plausible one would shift the flux by between these shares of its
#: error. Below, the background is flat as in the paper, and the noise of a fit would only harm.
NEGLIGIBLE_SHIFT, NOTABLE_SHIFT = 0.1, 0.2
#: The prior of the slope that all energies share, in plausible slopes: wide enough that the Off
#: events decide it. benchmarks/backgrounds/slope.py shows the false detections that remain.
COMMON_WIDTH = 3.0


class Slope(NamedTuple):
    """What the runs tell of the slope."""

    #: Each cell's On radius in deg, or 0 if it has no slope: if it is of phases, or is not scored.
    radius: Array
    #: Each run's Off events at all its safe energies and times, as (run, bin).
    whole_runs: Array


class SlopePrior(NamedTuple):
    """What is known of the slope c without the measurement's own events."""

    mean: float
    width: float
    #: How far it is phased in, from 0 to 1.
    strength: float


def slope_prior(cells: "Cells") -> SlopePrior:
    """Return the prior of the slope in some ``cells``, from their runs' other Off events."""
    position = cells.position
    has_slope = position.slope.radius > 0
    plausible = min(SLOPE_PER_DEG2 * position.slope.radius.max() ** 2, LARGEST_SLOPE)
    background = float((cells.alpha * cells.n_off) @ has_slope)
    faked = SHIFT_PER_SLOPE * plausible * background
    strength = float(ramp(faked / max(background, 1e-300) ** 0.5, NEGLIGIBLE_SHIFT, NOTABLE_SHIFT))
    if not strength:
        return SlopePrior(0.0, 0.0, 0.0)

    # The sum of t - ½ over events measures c times the sum of its squares, with that variance.
    lever, flat = (position.edges[1:] + position.edges[:-1] - 1) / 2, position.background
    # In a region that is no circle, the mean of t is not ½.
    lever -= np.average((flat.tables @ lever)[flat.of_cell], weights=cells.n_off * has_slope)
    own = cells.off.histogram(0, lever.size, has_slope)
    others = position.slope.whole_runs[np.unique(cells.run[has_slope])].sum(axis=0) - own
    common = 1 / (others @ lever**2 + (COMMON_WIDTH * plausible) ** -2)
    variance = common + plausible**2
    return SlopePrior(float(others @ lever * common), float(variance**0.5), strength)
