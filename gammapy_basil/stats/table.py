"""Integrals, quantiles and intervals of a fitted log density."""

import math

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.optimize import brentq

from ..utils.types import Array, Values
from .curve import DEGREE, Curve

CELLS = 1024  # per panel
_T = np.linspace(-1, 1, CELLS + 1)
#: From a panel's coefficients to its values and first two derivatives on the cells' edges.
_TO_CELLS = np.array(
    [chebyshev.chebval(_T, chebyshev.chebder(np.eye(DEGREE + 1), order)) for order in range(3)]
)
_GAUSS = legendre.leggauss(64)


def _cubic(t: Array, rise: Array, first: Array, last: Array) -> Array:
    """Return the cubic that climbs by ``rise`` on (0, 1), with slopes ``first`` and ``last``."""
    return t * (first + t * (3 * rise - 2 * first - last + t * (first + last - 2 * rise)))


def _solve_cubic(target: Array, first: Array, last: Array) -> Array:
    """Invert `_cubic` with rise 1. It is nearly a straight line, so Newton needs few steps."""
    square, cube = 3 - 2 * first - last, first + last - 2
    t = target
    for _ in range(3):
        t = t - (t * (first + t * (square + t * cube)) - target) / (
            first + t * (2 * square + 3 * t * cube)
        )
    return t


class Table:
    """A density on cells so fine that cubics through their edges are exact to about 1e-8."""

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        half = ((curve.stop - curve.start) / 2)[:, None]
        z = (curve.start[:, None] + half) + half * _T
        log, slope, bend = curve.coefficients @ _TO_CELLS
        slope /= half
        bend /= half * half
        top = log.max()
        x = np.exp(z)
        density = np.exp(log - top) * x  # in z
        change = density * (slope + 1)
        h = half * (2 / CELLS)
        mass = np.zeros(z.shape)  # of the cell that ends at each edge
        mass[:, 1:] = (density[:, 1:] + density[:, :-1]) * (h / 2)
        mass[:, 1:] += (change[:, :-1] - change[:, 1:]) * (h * h / 12)
        cumulative = mass.cumsum()
        total = cumulative[-1]

        self.log_integral = float(top + math.log(total))
        self.z, self.x = z.ravel(), x.ravel() - curve.offset
        self.log, self.slope, self.bend = log.ravel(), slope.ravel(), bend.ravel()
        self.density, self.mass = density.ravel() / total, mass.ravel() / total
        self.cumulative = cumulative / total

    def cdf(self, x: Array) -> Array:
        """Return the probability below x ≥ 0."""
        z = np.clip(np.log(x + self.curve.offset), self.z[0], self.z[-1])
        end = np.clip(np.searchsorted(self.z, z), 1, len(self.z) - 1)
        h = self.z[end] - self.z[end - 1]
        t = (z - self.z[end - 1]) / h
        inside = _cubic(t, self.mass[end], self.density[end - 1] * h, self.density[end] * h)
        # Between two panels that do not touch there is no mass.
        return np.clip(self.cumulative[end - 1] + inside * (self.mass[end] > 0), 0, 1)

    def _locate(self, q: Values) -> tuple[Array, Array, Array]:
        """Return the cell in which 0 < q ≤ 1 is reached, its width, and the place within it."""
        end = self.cumulative.searchsorted(q)
        h, mass, below = self.z[end] - self.z[end - 1], self.mass[end], self.cumulative[end - 1]
        share = (q - below) / (self.cumulative[end] - below)
        t = _solve_cubic(share, self.density[end - 1] * h / mass, self.density[end] * h / mass)
        return end, h, t

    def ppf(self, q: Values) -> Array:
        """Return the quantile at 0 < q ≤ 1."""
        end, h, t = self._locate(q)
        return np.exp(self.z[end - 1] + t * h) - self.curve.offset

    def _log_density_at(self, q: float) -> float:
        end, h, t = self._locate(min(max(q, 1e-300), 1.0))
        before = self.log[end - 1]
        return before + _cubic(
            t, self.log[end] - before, self.slope[end - 1] * h, self.slope[end] * h
        )

    def peak(self, skip_start: bool) -> tuple[int, float, float]:
        """Return the highest point: -1, 0 or 1 for start, inside or end; x; and its log density.

        With ``skip_start``, a peak inside is preferred to the start, where the density has a pole.
        """
        slope, log = self.slope, self.log
        turns = np.flatnonzero((slope[:-1] > 0) & (slope[1:] <= 0))
        at = int(log.argmax())
        if skip_start and at == 0 and turns.size:
            at = int(turns[log[turns].argmax()])
        near = turns[np.abs(turns - at) <= 2]
        if not near.size:
            return (at == log.size - 1) - (at == 0), float(self.x[at]), float(log[at])
        at = int(near[0])
        h, fall = self.z[at + 1] - self.z[at], slope[at + 1] - slope[at]
        first, last = self.bend[at] * h / fall, self.bend[at + 1] * h / fall
        t = -slope[at] / fall
        if 0.5 < first < 2 and 0.5 < last < 2:  # else a cusp, or the seam between two panels
            t = _solve_cubic(t, first, last)
        value = log[at] + _cubic(t, log[at + 1] - log[at], slope[at] * h, slope[at + 1] * h)
        return 0, math.exp(self.z[at] + t * h) - self.curve.offset, float(value)

    def shortest(self, level: float) -> float:
        """Return the probability below the shortest interval that holds ``level``."""

        def imbalance(q: float) -> float:
            return self._log_density_at(q) - self._log_density_at(q + level)

        room = 1 - level
        count = self.cumulative.searchsorted(room)
        q = np.append(self.cumulative[:count], room)
        gap = np.interp(q, self.cumulative, self.log) - np.interp(
            q + level, self.cumulative, self.log
        )
        turns = np.flatnonzero((gap[:-1] < 0) & (gap[1:] >= 0)).tolist()
        # The interpolation only finds the neighbourhood; the signs are checked exactly.
        candidates = [0.0] if gap[0] >= 0 else []
        if gap[-1] < 0:
            candidates.append(room)
        for at in turns:
            low, high = float(q[max(at - 1, 0)]), float(q[min(at + 2, count)])
            if imbalance(low) >= 0:
                candidates.append(low)
            elif imbalance(high) <= 0:
                candidates.append(high)
            else:
                candidates.append(brentq(imbalance, low, high, xtol=1e-7 * (high - low) + 1e-300))
        if len(candidates) == 1:
            return candidates[0]
        return min(candidates, key=lambda q: self.ppf(min(q + level, 1)) - self.ppf(max(q, 1e-300)))

    def quadrature(self) -> tuple[Array, Array]:
        """Return nodes and probabilities that average any smooth function over the density."""
        curve, (t, weight) = self.curve, _GAUSS
        half = ((curve.stop - curve.start) / 2)[:, None]
        z = curve.start[:, None] + half * (1 + t)
        log = chebyshev.chebval(t, curve.coefficients.T) + z - self.log_integral
        weight = (np.exp(log) * weight * half).ravel()
        return np.maximum(np.exp(z.ravel()) - curve.offset, 0), weight / weight.sum()
