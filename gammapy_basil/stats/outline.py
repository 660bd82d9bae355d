"""What a likelihood of the norm must offer, and how to find roughly where it lies."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..utils.types import Array

#: A normal density has fallen by more than `curve.DEPTH` this many widths above its peak. A Poisson
#: likelihood falls faster below its peak, in log norm, and more slowly above it.
WIDTHS_ABOVE, WIDTHS_BELOW = 8.5, 9.5
#: The further widths that an exponential tail needs, and its whole length in e-foldings.
TAIL_WIDTHS, TAIL_LENGTH = 22, 38
#: Newton's steps towards the peak end with one below this share of its width.
LAST_STEP = 0.7
MAX_STEPS = 30


class Outline(NamedTuple):
    """Roughly where a likelihood lies. It only guides the adaptive interpolation."""

    low: float
    high: float
    #: The distance from 0 over which the likelihood can change by a factor of a few.
    offset: float


class Likelihood(Protocol):
    """A log likelihood of the norm."""

    def __call__(self, norm: Array) -> Array:
        """Evaluate at a 1D array of norms ≥ 0."""

    def outline(self) -> Outline:
        """Say roughly where it lies."""


def find_outline(
    derivatives: Callable[[float], tuple[float, float]],
    nu: float,
    n_on: float,
    excess: float,
    steepest: float,
) -> tuple[Outline, float]:
    """Locate a likelihood by Newton's method. A poor outline costs time, but no accuracy.

    Parameters
    ----------
    derivatives : callable
        Gives the log likelihood's slope, and minus its curvature, at a norm above 0.
    nu : float
        The expected signal events at norm 1.
    n_on, excess : float
        The On events, and their excess over the background and any known signal.
    steepest : float
        The largest slope at norm 0 that the events of one measurement give it.

    Returns
    -------
    outline : `Outline`
    norm : float
        The last norm given to ``derivatives``, which is near the peak.
    """
    # Background-like events carry no information, and leave an exponential.
    least_information = (nu / (n_on + TAIL_LENGTH)) ** 2
    following = max(excess, math.sqrt(n_on + 1)) / nu
    for _ in range(MAX_STEPS):
        norm = following
        slope, information = derivatives(norm)
        width = (max(information, 0.0) + least_information) ** -0.5
        step = slope * width**2
        peaks_at_zero = step < -norm and -slope * norm < 1
        if abs(step) < LAST_STEP * width or peaks_at_zero:
            break
        following = max(norm + step, norm / 8)

    mode = max(norm + step, 0.0)
    nearness_to_zero = width / max(mode, width)
    tail = TAIL_WIDTHS * nearness_to_zero * min(width, 3 / nu + width / 4)
    rise = WIDTHS_ABOVE * width + tail
    if norm + step < 0:
        rise = min(rise, norm - TAIL_LENGTH / slope)
    low = mode * math.exp(-WIDTHS_BELOW * width / mode) if mode > 3 * width else 0.0
    return Outline(low, mode + rise, min(rise / 8, 1 / max(steepest, 1e-300))), norm
