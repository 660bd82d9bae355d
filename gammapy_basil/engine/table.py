"""Integrals, quantiles and intervals of a density of the norm, on a fine grid."""

from collections.abc import Callable

import numpy as np

from ..utils.types import Array, Values

#: Probability below exp(-NEGLIGIBLE) of the largest is left out.
NEGLIGIBLE = 25.0
#: The grid's cells. With so many, quantiles are right to 10⁻⁴ of the density's width.
N_CELLS = 4096
#: They are even in the norm down to the last one over this.
KNEE = 20
#: The range that holds the probability is sought on so many norms, in this many zooms at most.
N_PROBES, MAX_ZOOMS = 128, 12

LogDensity = Callable[[Array], Array]


class UnboundedError(ValueError):
    """A density whose integral is zero or infinite."""


def span_of(log_density: LogDensity, probes: Array, low: float, high: float) -> tuple[float, float]:
    """Return the range of norms above 0 that holds the probability.

    Parameters
    ----------
    log_density : callable
        Not normalised.
    probes : `~numpy.ndarray`
        Norms above 0 at which to look first. They must reach past the probability on both sides.
    low, high : float
        The density is 0 outside these.
    """
    bounds = [x for x in (low, high) if 0 < x < np.inf]
    norm = np.unique(np.r_[probes[(probes > low) & (probes < high)], bounds])
    for zoom in range(MAX_ZOOMS):
        per_log = log_density(norm) + np.log(norm)
        if not per_log.max() < np.inf:
            wrong = norm[~(per_log < np.inf)][0]
            raise ValueError(f"The log density is NaN or +inf at {wrong:.6g}. Check the prior.")
        matters = np.flatnonzero(per_log >= per_log.max() - NEGLIGIBLE)
        is_open = (matters[0] == 0 and norm[0] > low) or (
            matters[-1] == norm.size - 1 and norm[-1] < high
        )
        if per_log.max() == -np.inf or (is_open and not zoom):
            raise UnboundedError(
                "The density cannot be normalised: its integral is zero or infinite."
            )
        first, last = norm[max(matters[0] - 1, 0)], norm[min(matters[-1] + 1, norm.size - 1)]
        if zoom and matters[-1] - matters[0] > N_PROBES / 2:
            break
        norm = np.geomspace(first, last, N_PROBES)
    return float(first), float(last)


class Table:
    """A density that is the exponential of ``log_density``, normalised over a ``span`` of norms.

    Attributes
    ----------
    norms, log_density, probability : `~numpy.ndarray`
        Each cell's middle, the function there, and the cell's probability.
    edges, below : `~numpy.ndarray`
        The cells' edges, and the probability below each.
    log_integral : float
        Of the function's exponential.
    """

    def __init__(self, log_density: LogDensity, span: tuple[float, float]) -> None:
        # The cells are even in the norm above a knee, and in its log below, where a prior may soar.
        knee = span[1] / KNEE
        first, last = np.expm1(np.divide(span, knee))
        self.edges = knee * np.log1p(np.geomspace(first, last, N_CELLS + 1))
        self.edges[[0, -1]] = span
        self.norms = (self.edges[1:] + self.edges[:-1]) / 2
        self.log_density = log_density(self.norms)
        top = self.log_density.max()
        mass = np.exp(self.log_density - top) * np.diff(self.edges)
        self.log_integral = float(top + np.log(mass.sum()))
        self.probability = mass / mass.sum()
        self.below = np.append(0, np.cumsum(mass))
        self.below /= self.below[-1]

    def cdf(self, norm: Array) -> Array:
        """Return the probability below each ``norm``."""
        return np.interp(norm, self.edges, self.below)

    def ppf(self, q: Values) -> Array:
        """Return the norm below which the probability ``q`` lies."""
        return np.asarray(np.interp(q, self.below, self.edges))

    def peak(self, cell: int) -> float:
        """Return the top of the parabola through an inner ``cell`` and its two neighbours."""
        norms, values = self.norms[cell - 1 : cell + 2], self.log_density[cell - 1 : cell + 2]
        if not np.isfinite(values).all():  # a prior ends here
            return float(norms[1])
        rise, fall = np.diff(values) / np.diff(norms)
        before, after = (norms[1:] + norms[:-1]) / 2
        return float(before + (after - before) * rise / (rise - fall) if rise > fall else norms[1])

    def shortest(self, level: float) -> float:
        """Return the probability below the shortest interval that holds a ``level``.

        Its ends have the same density, unless it starts or stops with the table.
        """
        q = np.append(self.below[self.below < 1 - level], 1 - level)
        finite, middles = (
            np.maximum(self.log_density, -1e300),
            self.below[1:] - self.probability / 2,
        )
        gap = np.interp(q, middles, finite) - np.interp(q + level, middles, finite)
        turn = np.flatnonzero((gap[:-1] < 0) & (gap[1:] >= 0))
        balanced = q[turn] + np.diff(q)[turn] * gap[turn] / (gap[turn] - gap[turn + 1])
        candidates = np.r_[q[:1][gap[:1] >= 0], balanced, q[-1:][gap[-1:] < 0]]
        return float(candidates[(self.ppf(candidates + level) - self.ppf(candidates)).argmin()])
