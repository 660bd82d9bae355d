"""A parameter with any prior, as a function of a pull whose prior is normal with width 1."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri, ndtri_exp

from ..utils.types import Array

#: A prior is tabulated at the shares of its range that a normal distribution has below these. So
#: the table reaches to within 10⁻¹² of either end.
SCORES = np.linspace(-7, 7, 2801)
#: It is followed until its log has fallen by this much: 20σ for a normal one.
DEPTH = 200.0
#: A search starts no further than this from the prior's middle.
FURTHEST_START = 2.5


class Pull:
    """The value that has the same quantile in a prior as the pull has in a normal distribution.

    Parameters
    ----------
    log_prior : callable or None
        The log of the prior's density, for an array of values. None is a flat one.
    low, high : float
        The range of the values.
    start : float
        The value at a pull of 0, unless that is far out in the prior.

    Attributes
    ----------
    centre : float
        The middle of the pull's normal prior.

    Examples
    --------
    >>> pull = Pull(lambda x: -(((x - 5) / 0.1) ** 2) / 2, 0, 100, start=5.2)
    >>> pull.value(np.array([0.0, -2.0, -3.0])).round(3).tolist()
    [5.2, 5.0, 4.9]
    """

    def __init__(
        self, log_prior: Callable[[Array], Array] | None, low: float, high: float, start: float
    ) -> None:
        scores, normal = SCORES, SCORES
        if log_prior is not None:
            low, high = _where_it_lies(log_prior, low, high)
            edges = low + (high - low) * ndtr(np.r_[-np.inf, SCORES, np.inf])
            widths = np.diff(ndtr(np.r_[-np.inf, SCORES, np.inf]))
            log_mass = log_prior((edges[1:] + edges[:-1]) / 2)
            log_mass = np.fmax(log_mass - np.nanmax(log_mass), -2 * DEPTH) + np.log(widths)
            below, above = (np.logaddexp.accumulate(x) for x in (log_mass, log_mass[::-1]))
            below, above = below[:-1] - below[-1], above[-2::-1] - above[-1]
            normal = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
            rises = np.diff(normal, prepend=-np.inf) > 1e-9
            scores, normal = SCORES[rises], normal[rises]
        self._low, self._high, self._score = low, high, CubicSpline(normal, scores)
        at_start = np.interp(ndtri(np.clip((start - low) / (high - low), 0, 1)), scores, normal)
        self.centre = -float(np.clip(at_start, -FURTHEST_START, FURTHEST_START))

    def value(self, pull: Array) -> Array:
        """Return the parameter for each ``pull``."""
        normal = np.clip(pull - self.centre, self._score.x[0], self._score.x[-1])
        return self._low + (self._high - self._low) * ndtr(self._score(normal))


def _where_it_lies(
    log_prior: Callable[[Array], Array], low: float, high: float
) -> tuple[float, float]:
    """Narrow a range down to where a prior is within `DEPTH` of its top."""
    for _ in range(4):
        edges = np.linspace(low, high, 1001)
        values = np.nan_to_num(log_prior((edges[1:] + edges[:-1]) / 2), nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(values.max()):
            raise ValueError(f"its prior allows no value from {low:g} to {high:g}")
        first, last = np.flatnonzero(values > values.max() - DEPTH)[[0, -1]]
        low, high = edges[max(first - 1, 0)], edges[min(last + 2, edges.size - 1)]
    return float(low), float(high)
