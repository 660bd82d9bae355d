"""A log likelihood of the norm, computed at a few norms and interpolated between them."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from ..utils.types import Array

#: A curve reaches to where it has fallen by this much, and goes on straight from there.
DEPTH = 40.0
#: Its first norms lie so many widths below and above the peak.
BELOW, ABOVE = np.array([1.5, 4, 10]), np.array([1.5, 4, 10, 30])
#: A first interval below this share of all is a straight line.
NEXT_TO_ZERO = 1e-6
#: Away from 0, an interval below this share of the peak's whole width is not halved.
FINEST = 1 / 64
#: Bounds on the work: how often an interval is halved, and how often the last norm is raised.
MAX_HALVINGS, MAX_EXTENSIONS = 12, 40


class Curve:
    """ln m at some ``norms`` that rise from 0, with a cubic spline through these ``values``.

    Beyond the last norm it goes on straight. A concave ln m falls faster, so a limit errs high.
    """

    def __init__(self, norms: Array, values: Array) -> None:
        self.norms, self.values = norms, values
        # Events that must be signal make ln m jump at 0, where a spline would ring.
        self._first = int(norms[1] < NEXT_TO_ZERO * norms[-1])
        # The norms may be of any size, and their cubes must not overflow.
        self._spline = CubicSpline(norms[self._first :] / norms[-1], values[self._first :])

    def __call__(self, norm: Array) -> Array:
        """Evaluate at each ``norm`` ≥ 0."""
        x, last_width = norm / self.norms[-1], 1 - self.norms[-2] / self.norms[-1]
        slope = min(float(self._spline(1, 1)), (self.values[-1] - self.values[-2]) / last_width)
        result = self._spline(np.minimum(x, 1)) + slope * np.maximum(x - 1, 0)
        if not self._first:
            return result
        return np.where(norm < self.norms[1], np.interp(norm, self.norms, self.values), result)

    @property
    def end(self) -> float:
        """About the highest norm at which it is within `DEPTH` of its top."""
        floor = self.values.max() - DEPTH
        last = np.flatnonzero(self.values > floor)[-1]
        norm = np.linspace(self.norms[last], self.norms[min(last + 1, self.norms.size - 1)], 100)
        return float(norm[self(norm) > floor].max(initial=norm[1]))


def norms_about(mode: float, width: float) -> Array:
    """Return the first norms for a `scan`, given a guess at the peak's ``mode`` and ``width``."""
    # Below its peak, a Poisson likelihood is more nearly normal in the log of the norm.
    mode = max(mode, width / 2)
    below = mode * np.exp(-BELOW[::-1] * width / mode)
    return np.r_[0, below[below > mode / 10], mode, mode + ABOVE * width]


def scan(log_m: Callable[[Array], Array], norms: Array, tolerance: float) -> Curve:
    """Tabulate a function, and add norms wherever the spline fails to predict it.

    Parameters
    ----------
    log_m : callable
        Takes an array of norms.
    norms : `~numpy.ndarray`
        The first norms, rising from 0. A poor choice costs time, but no accuracy.
    tolerance : float
        The error that is allowed near the peak. It grows with the depth below the top.

    Examples
    --------
    Five events without a background:

    >>> curve = scan(lambda s: 5 * np.log1p(s / 0.01) - s, norms_about(1, 1), 1e-3)
    >>> float(curve(np.array(5.0)).round(3)), round(5 * float(np.log(501)) - 5, 3)
    (26.083, 26.083)
    """
    values = log_m(norms)
    for _ in range(MAX_EXTENSIONS):
        if values[-1] < values.max() - DEPTH:
            break
        norms = np.append(norms, 3 * norms[-1])
        values = np.append(values, log_m(norms[-1:]))
    else:
        raise ValueError("The likelihood does not fall as the flux rises. Check the model's flux.")

    curve, is_doubtful = Curve(norms, values), np.ones(norms.size - 1, dtype=bool)
    for _ in range(MAX_HALVINGS):
        left = np.flatnonzero(is_doubtful)
        middle = _middles(norms)[left]
        norms, values = (
            np.insert(norms, left + 1, middle),
            np.insert(values, left + 1, log_m(middle)),
        )
        before, curve = curve, Curve(norms, values)

        # An interval is in doubt while new norms move the spline there: its own, or a neighbour's.
        at = np.array([norms[:-1], _middles(norms), norms[1:]])
        old, new = before(at), curve(at)
        depth = np.maximum(values.max() - np.maximum(old, new).max(axis=0), 0)
        is_doubtful = np.abs(new - old).max(axis=0) > tolerance * (1 + depth + (depth / 3) ** 2)
        # A nuisance that goes from one peak to another leaves a step, which no halving removes.
        peak = np.ptp(norms[values > values.max() - 2])
        is_doubtful &= np.diff(norms) > np.minimum(FINEST * peak, norms[:-1] / 4)
        if not is_doubtful.any():
            break
    return curve


def _middles(norms: Array) -> Array:
    """Return those of the intervals in √norm, in which a Poisson likelihood has one width."""
    roots = np.sqrt(norms)
    return ((roots[1:] + roots[:-1]) / 2) ** 2
