"""A coarse map of the On region, and a test for a displaced or an unmodelled source in it.

The Off events have no part in this. The background is a smooth surface through the On events.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, chdtrc

from ..utils.types import Array
from .goodness import signed_deviations

#: The map is a square of this many cells on a side, about the circle that holds the region.
SIDE = 16
#: Each cell's centre in units of that radius, as (east and north, cell).
CELL_CENTRES = (np.indices((SIDE, SIDE))[::-1].reshape(2, -1) + 0.5) * 2 / SIDE - 1
#: The background is a level, two gradients and a curvature. Relative to it, these are their priors.
SURFACES = np.array([np.ones(SIDE**2), *CELL_CENTRES, (CELL_CENTRES**2).sum(axis=0) - 0.5])
SURFACE_WIDTHS = np.array([10, 0.3, 0.3, 0.15])
#: An excess is sought in discs about each cell, with these radii in cells, as (size, cell, cell).
_DISTANCES = np.hypot(*(CELL_CENTRES[:, None] - CELL_CENTRES[..., None])) * SIDE / 2
DISCS = np.array([radius > _DISTANCES for radius in (1.5, 2.5)], dtype=float)
#: What a right model may be off by: the background and the signal in a disc, relative to
#: themselves, and a position, in radii. That is 0.009 deg in 0.3 deg, and costs 1% of a flux.
BACKGROUND_ERROR, SIGNAL_ERROR, POINTING_ERROR = 0.05, 0.15, 0.03


def cell_of(places: Array) -> Array:
    """Return the cell of ``places``, which are in radii and as (east and north, ...)."""
    column, row = np.clip((places + 1) * SIDE / 2, 0, SIDE - 1).astype(int)
    return row * SIDE + column


class Finding(NamedTuple):
    """The worst disagreement in a map."""

    #: The chance of one as bad, which errs on the high side.
    p_value: float
    #: Whether it is a shift of the modelled sources, or else a further source.
    is_shift: bool
    #: That shift or that source's place, to the east and the north, in radii.
    place: Array


class RegionMap(NamedTuple):
    """Events and model in each cell. Those of several flux points add up, field by field."""

    on: Array
    signal: Array
    #: In proportion to the flat background.
    area: Array

    def _fitted(self) -> tuple[Array, Array, Array]:
        """Return the background, its surfaces as (surface, cell), and their covariance."""
        flat = max(self.on.sum() - self.signal.sum(), 1) * self.area / self.area.sum()
        surfaces, variance = flat * SURFACES, flat + self.signal + 1e-300
        covariance = np.linalg.inv(surfaces / variance @ surfaces.T + np.diag(SURFACE_WIDTHS**-2))
        change = covariance @ (surfaces / variance) @ (self.on - self.signal - flat) @ surfaces
        return np.maximum(flat + change, flat / 4), surfaces, covariance

    def residuals(self) -> Array:
        """Return On less the model in σ, in the smaller discs, as (north, east). NaN is outside."""
        expected = self._fitted()[0] + self.signal
        deviations = signed_deviations(DISCS[0] @ self.on, DISCS[0] @ expected)
        return np.where(self.area > 1e-4 * self.area.max(), deviations, np.nan).reshape(SIDE, SIDE)

    def finding(self) -> Finding:
        """Test for a shift and for an excess, and return the worse."""
        background, surfaces, covariance = self._fitted()
        worst = min(
            self._shift(background, surfaces, covariance),
            self._excess(background),
            key=lambda each: each.p_value,
        )
        return worst._replace(p_value=min(2 * worst.p_value, 1.0))

    def _shift(self, background: Array, surfaces: Array, covariance: Array) -> Finding:
        """Compare the residuals with what a shift of the signal would leave: Rao's score test."""
        expected = background + self.signal + 1e-300
        density = (self.signal / np.maximum(self.area, 1e-300)).reshape(SIDE, SIDE)
        changes = -np.reshape(np.gradient(density, 2 / SIDE)[::-1], (2, -1)) * self.area
        weights = changes / expected
        taken = weights @ surfaces.T
        information = weights @ changes.T - taken @ covariance @ taken.T + 1e-100 * np.eye(2)
        # A few events are not normal, so the heaviest one counts against the test.
        variance = information + (weights**2).max() * np.eye(2)
        variance += POINTING_ERROR**2 * information @ information
        score = weights @ (self.on - expected)
        chance = float(chdtrc(2, score @ np.linalg.solve(variance, score)))
        return Finding(chance, True, np.linalg.solve(information, score))

    def _excess(self, background: Array) -> Finding:
        """Find the disc with the least likely count. With the errors, it is negative binomial."""
        on, background, signal = (DISCS @ each for each in (self.on, background, self.signal))
        variance = (BACKGROUND_ERROR * background) ** 2 + (SIGNAL_ERROR * signal) ** 2 + 1e-100
        expected = background + signal + 1e-50
        chances = betainc(on + 1e-12, expected**2 / variance, variance / (variance + expected))
        worst = chances.argmin()
        return Finding(
            float(chances.flat[worst] * chances.size), False, CELL_CENTRES[:, worst % SIDE**2]
        )
