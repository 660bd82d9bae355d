"""The Poisson likelihood of a `Binned` measurement, integrated on a full grid.

It shares no code with the inference, and takes the shapes from their formulae, not from knots.
"""

import itertools

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, roots_hermitenorm

from testbed.binned import HADRONS

#: The slope's prior has a common part of three plausible slopes, and one of the point's own.
SLOPE_PRIOR = np.hypot(3, 1)


class Brute:
    def __init__(self, case, on, off):
        self.case, self.on, self.off = case, on, off.sum(axis=1)
        # The method page phases the slope in while it could move the flux by 0.1 to 0.2 errors.
        u = np.clip(0.2 * case.plausible_slope * (case.alpha * off.sum()) ** 0.5 / 0.1 - 1, 0, 1)
        self.slope_width = SLOPE_PRIOR * case.plausible_slope * (3 * u**2 - 2 * u**3)
        errors = [1, case.width_error, case.shift_error, case.alpha_error, self.slope_width]
        self.free = np.flatnonzero(errors)

    def log_integrand(self, s, free):
        """``free`` is log b and the pulls that have an error, as (node, parameter)."""
        case, parameters = self.case, np.zeros((5, len(free)))
        parameters[self.free] = free.T
        log_b, width, shift, alpha, slope = parameters
        b = (self.off.sum() + 1) * np.exp(log_b)
        position, gammaness = s * case.position(width), np.maximum(case.gammaness(shift), 0)
        off = b[:, None] * case.sloped(slope * self.slope_width)
        background = off * (case.alpha * np.exp(case.alpha_error * alpha))[:, None]
        i, j = self.on.nonzero()
        on = position[:, i] * gammaness[:, j] + background[:, i] * HADRONS[j]
        events = np.log(on / self.on[i, j]) @ self.on[i, j] + np.log(off) @ self.off
        totals = (position + background + off).sum(axis=1)
        return events - totals + log_b - (parameters[1:] ** 2).sum(axis=0) / 2

    def log_m(self, s, orders):
        """A Gauss-Hermite product rule about the peak, with these orders in log b and each pull."""
        size, step = self.free.size, 1e-3
        peak, unit = np.zeros(size), step * np.eye(size)
        for _ in range(100):
            plus_plus, plus_minus, minus_plus, minus_minus = (
                self.log_integrand(s, (peak + a * unit[:, None] + b * unit).reshape(-1, size))
                for a, b in itertools.product((0.5, -0.5), repeat=2)
            )
            curvature = -(plus_plus - plus_minus - minus_plus + minus_minus) / step**2
            values, axes = np.linalg.eigh(curvature.reshape(size, size))
            axes /= np.sqrt(np.maximum(np.abs(values), 0.25))
            move = axes @ axes.T @ (plus_plus - minus_minus)[:: size + 1] / (2 * step)
            peak += move / max(1, np.abs(move).max())
            if np.abs(move).max() < 1e-4:
                break
        axes = np.linalg.cholesky(axes @ axes.T)
        rules = [roots_hermitenorm(orders[index > 0]) for index in range(size)]
        nodes = np.array(list(itertools.product(*(nodes for nodes, _ in rules))))
        weights = np.prod(list(itertools.product(*(weights for _, weights in rules))), axis=1)
        terms = self.log_integrand(s, peak + nodes @ axes.T) + (nodes**2).sum(axis=1) / 2
        return logsumexp(terms, b=weights) + np.log(np.diag(axes)).sum()

    def summary(self, low, high):
        """The mode, the ends of the 68% interval, the 95% limit and √TS, from s in this range."""
        orders = (15, 7) if self.on.sum() < 100 else (5, 5) if self.free.size < 4 else (3, 3)
        roots = np.linspace(np.sqrt(low), np.sqrt(high), 25)
        spline = CubicSpline(roots, [self.log_m(root**2, orders) for root in roots])
        s = np.linspace(low, high, 100_001)
        log_m = spline(np.sqrt(s))
        density = np.exp(log_m - log_m.max())
        assert density[-1] < 1e-4
        assert low == 0 or density[0] < 1e-4
        density /= density.sum()
        order = np.argsort(-density)
        inside = s[order[density[order].cumsum() <= 0.68]]
        limit = s[density.cumsum().searchsorted(0.95)]
        ts = 2 * (log_m.max() - self.log_m(0.0, orders))
        return np.array([s[order[0]], inside.min(), inside.max(), limit]), np.sqrt(max(ts, 0))
