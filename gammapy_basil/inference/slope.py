"""The background's slope across the On region: Eq. 8 of the manual's method page.

A camera's acceptance is concave, so a region's centre has more background than its rim. A cut
cancels that against the Off regions, but weights would take it for a source. The background
therefore has the density 1 + c (t - 1/2) in the position t, and c is a nuisance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .measurement import Mark, Measurement, Shapes

#: A slope c shifts a faint point source by about this × c × √(On background) of its error. That is
#: the covariance of t with the standardised weights, 0.19 for the paper's PSF, and 0.14 to 0.25
#: for one from 0.6 to 2 times as wide.
SHIFT_PER_SLOPE = 0.2
#: Where a plausible slope would shift the flux by less than this of its error, there is none.
NEGLIGIBLE_SHIFT = 0.15
#: The prior of the slope that all energies share, in plausible slopes: wide enough that the Off
#: events decide it. benchmarks/slope.py shows the false detections that remain.
COMMON_WIDTH = 3.0
#: At ±2 the density would reach zero at one end.
STEEPEST = 1.5


class FittedSlope(NamedTuple):
    """The slope c as the Off events and the prior give it."""

    value: float
    error: float
    #: The signal events that a plausible slope would still fake, since the prior pulls on c.
    faked_signal: float


def fit_slope(measurement: Measurement, index: int) -> FittedSlope:
    """Return the slope in the mark with this index. Its error is 0 where it does not matter."""
    mark = measurement.marks[index]
    if mark.slope is None:
        return FittedSlope(0.0, 0.0, 0.0)
    has_slope, plausible = mark.slope.plausible > 0, mark.slope.plausible.max()
    background = float((measurement.alpha * measurement.n_off) @ has_slope)
    faked = SHIFT_PER_SLOPE * plausible * background
    if not faked > NEGLIGIBLE_SHIFT * np.sqrt(background):
        return FittedSlope(0.0, 0.0, faked)

    # The sum of t - 1/2 over events measures c times the sum of its squares, with that variance.
    lever = (mark.edges[1:] + mark.edges[:-1] - 1) / 2
    own = measurement.off.histogram(index, lever.size, has_slope)
    others = mark.slope.whole_runs[np.unique(measurement.run[has_slope])].sum(axis=0) - own
    common_variance = 1 / (others @ lever**2 + (COMMON_WIDTH * plausible) ** -2)
    prior_mean, prior_variance = others @ lever * common_variance, common_variance + plausible**2
    variance = 1 / (own @ lever**2 + 1 / prior_variance)
    value = (own @ lever + prior_mean / prior_variance) * variance
    # The pull of each prior towards 0 leaves this share of a true slope unmeasured.
    unmeasured = variance / prior_variance * common_variance / (COMMON_WIDTH * plausible) ** 2
    return FittedSlope(float(value), float(variance**0.5), faked * unmeasured)


def with_slopes(measurement: Measurement) -> tuple[Measurement, float]:
    """Put each fitted slope into the background, and make it a nuisance.

    Return that measurement, and the sum of `FittedSlope.faked_signal`.
    """
    slopes = [fit_slope(measurement, index) for index in range(len(measurement.marks))]
    marks = tuple(map(_tilted, measurement.marks, slopes))
    return replace(measurement, marks=marks), sum(slope.faked_signal for slope in slopes)


def _tilted(mark: Mark, slope: FittedSlope) -> Mark:
    if mark.slope is None or not slope.error:
        return mark
    flat, index = mark.background.tables, mark.background.of_cell
    lever = (mark.edges[1:] + mark.edges[:-1] - 1) / 2
    slopes = np.clip(slope.value, -STEEPEST, STEEPEST) + np.array([[0.0], [slope.error]])
    has_slope = np.isin(np.arange(len(flat)), index[mark.slope.plausible > 0])
    tables = flat * (1 + has_slope[:, None, None] * slopes * lever)
    return mark._replace(background=Shapes(tables, mark.background.sample_sizes, index))
