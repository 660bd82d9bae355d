"""How a column's signal depends on the distance from the source: Eq. 9 of the method page.

The distance enters as a *slice*: a range of quantiles of the PSF. The column enters as its own
quantile, a *level*. The dependence is thus a copula, which carries over to a run with another PSF,
and to an alternative shape of the column.
"""

from typing import NamedTuple

import numpy as np

from ..utils.types import Array
from .psf_table import RING_AREAS, RING_EDGES

#: The quantiles at which the slices meet. They are closest in the core, whose events weigh most,
#: and in the tail, which the On region cuts. Files rely on these.
SLICE_EDGES = np.array([0, 0.03, 0.08, 0.15, 0.24, 0.35, 0.47, 0.6, 0.72, 0.83, 0.92, 0.97, 1])
SLICE_WIDTHS = np.diff(SLICE_EDGES)
#: A cut in θ² is taken to keep at least this share of the events, as where RAD_MAX is 0.
LEAST_SHARE = 1e-6


class Copula(NamedTuple):
    """The dependence at one energy."""

    #: Where the slices meet in the sample, in deg².
    theta2: Array
    #: From 0 to 1, and each slice's CDF at them, as (slice, level).
    levels: Array
    cdfs: Array

    def in_slices(self, cdf: Array) -> Array:
        """Return each slice's CDF as (slice, ...), where all slices together have this one."""
        return np.array([np.interp(cdf, self.levels, own) for own in self.cdfs])

    def restricted(self, low: float, high: float) -> "Copula":
        """Return the copula of the events between two levels.

        A cut takes more from some slices than from others, and the PSF is that of what is left. So
        the slices are drawn anew.
        """
        levels = np.clip(self.levels, low, high)
        kept = self.in_slices(levels) * SLICE_WIDTHS[:, None]
        kept -= kept[:, :1]
        # The share of events below each slice edge and level.
        below = np.vstack([np.zeros(levels.size), np.cumsum(kept, axis=0)]) / kept[:, -1].sum()
        at_edges = np.array([np.interp(SLICE_EDGES, below[:, -1], column) for column in below.T]).T
        return Copula(
            np.interp(SLICE_EDGES, below[:, -1], self.theta2),
            (levels - low) / (high - low),
            np.diff(at_edges, axis=0) / SLICE_WIDTHS[:, None],
        )

    def within(self, theta2: float) -> "Copula":
        """Return the copula of the events up to a θ² in deg², whose slices are drawn anew.

        Each of its levels lies at the same value of the column as before.
        """
        share = max(np.interp(theta2, self.theta2, SLICE_EDGES), LEAST_SHARE)
        old_edges = share * SLICE_EDGES
        # The share of events below each slice edge and level.
        below = np.cumsum(np.pad(self.cdfs * SLICE_WIDTHS[:, None], ((1, 0), (0, 0))), axis=0)
        at_edges = np.array([np.interp(old_edges, SLICE_EDGES, each) for each in below.T]).T / share
        return Copula(
            np.interp(old_edges, SLICE_EDGES, self.theta2),
            at_edges[-1],
            np.diff(at_edges, axis=0) / SLICE_WIDTHS[:, None],
        )


class Dependence(NamedTuple):
    """The copulas of a template. The arrays are those of `Copula`, for each energy bin."""

    #: The quantiles are those of the events within this many deg of the source.
    reach: float
    theta2: Array
    levels: Array
    cdfs: Array

    def at(self, index: int) -> Copula:
        """Return one energy bin's copula."""
        return Copula(self.theta2[index], self.levels[index], self.cdfs[index])

    def in_bins(self, indices: Array) -> "Dependence":
        """Return it for new energy bins, given the old one that each lies in."""
        return Dependence(
            self.reach, self.theta2[indices], self.levels[indices], self.cdfs[indices]
        )


def sliced_psf(psf: Array, reach: float) -> Array:
    """Split a PSF table into slices, as (true energy, slice, radius). Their sum is the table.

    What lies beyond ``reach``, in deg, belongs to the last slice.
    """
    within = np.cumsum(np.pad(psf * RING_AREAS, ((0, 0), (1, 0))), axis=1)
    at_reach = np.array([[np.interp(reach**2, RING_EDGES**2, row)] for row in within])
    quantile = (within / np.maximum(at_reach, 1e-300))[:, None]
    inner, outer = quantile[..., :-1], quantile[..., 1:]
    # The share of each ring that lies below each inner edge of the slices.
    below = np.clip((SLICE_EDGES[1:-1, None] - inner) / np.maximum(outer - inner, 1e-300), 0, 1)
    return psf[:, None] * np.diff(below, axis=1, prepend=0, append=1)
