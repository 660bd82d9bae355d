"""The signal and background distributions of one variable at one energy."""

from dataclasses import dataclass, replace

import numpy as np

from ..utils.types import Array
from .binning import MIN_BACKGROUND, coarsen, floored, quantile_edges
from .dependence import Copula


def slack(value: Array | float) -> Array:
    """Return how far a value may move when it is stored in single precision."""
    return 2e-7 * np.abs(value) + 1e-30


def outside(x: Array, low: Array | float, high: Array | float) -> Array:
    """Return which values fail a cut, by more than rounding."""
    return (x < low - 3 * slack(low)) | (x > high + 3 * slack(high))


@dataclass(frozen=True, eq=False)
class Shape:
    """Two CDFs on fine edges. Values beyond the outer edges belong to the outer bins."""

    edges: Array
    #: Shape (variant, edge). The nominal one is first, and the shifts towards alternatives follow.
    signal: Array
    background: Array
    #: The samples' effective sizes: infinite for an exact density, and NaN if unknown.
    n_signal: float
    n_background: float
    cut: tuple[float, float] = (-np.inf, np.inf)
    #: How the signal depends on the position, if it does.
    copula: Copula | None = None

    def probabilities(self, inner_edges: Array) -> tuple[Array, Array]:
        """Return the signal's, per variant, and the background's probabilities in other bins."""
        cdf = np.ones((len(self.signal) + 1, inner_edges.size + 2))
        cdf[:, 0] = 0
        for row, values in zip(cdf, [*self.signal, self.background], strict=True):
            row[1:-1] = np.interp(inner_edges, self.edges, values)
        probability = np.maximum(np.diff(cdf), 0)
        return probability[:-1], probability[-1]

    def in_slices(self, inner_edges: Array) -> Array:
        """Return the signal's probabilities in other bins, as (slice, variant, bin)."""
        assert self.copula is not None
        cdf = np.cumsum(np.pad(self.probabilities(inner_edges)[0], ((0, 0), (1, 0))), axis=1)
        return np.maximum(np.diff(self.copula.in_slices(cdf)), 0)

    def restricted(self, low: float, high: float) -> "Shape":
        """Normalise both distributions over a tighter cut, whose ends are included."""
        low, high = max(low, self.cut[0]), min(high, self.cut[1])
        first = max(low - 3 * slack(low), self.edges[0])
        last = min(high + 3 * slack(high), self.edges[-1])
        edges = np.r_[first, self.edges[(self.edges > first) & (self.edges < last)], last]
        cdf = np.array([np.interp(edges, self.edges, c) for c in [*self.signal, self.background]])
        levels = cdf[0, 0], cdf[0, -1]
        cdf -= cdf[:, :1]
        kept = cdf[:, -1].copy()
        if not (first < last and kept[0] > 0):
            raise ValueError(
                f"The cut from {low:g} to {high:g} leaves none of the template's signal, which "
                f"lies from {self.edges[0]:g} to {self.edges[-1]:g}. Check the cut."
            )
        cdf = np.where(kept[:, None] > 0, cdf, cdf[0])  # an empty background is never trusted
        cdf /= cdf[:, -1:]
        return replace(
            self,
            edges=edges,
            signal=cdf[:-1],
            background=cdf[-1],
            n_signal=self.n_signal * kept[0],
            n_background=self.n_background * kept[-1] if kept[-1] > 0 else 0.0,
            cut=(low, high),
            copula=self.copula and self.copula.restricted(*levels),
        )

    def binned(self, most: int = 4096) -> tuple[Array, Array, Array]:
        """Return edges that the samples can support, and both probabilities between them."""
        signal, background = np.diff(self.signal[0]), np.diff(self.background)
        n_background = self.n_background
        if np.isnan(n_background):  # suppose that the emptiest bin rests on one event
            n_background = (
                1 / background[background > 1e-9].min() if background.min() == 0 else np.inf
            )
        # Twenty events of a small sample would span most of the signal, and hide its shape.
        least = float(np.clip(np.sqrt(n_background) / 4, 3, MIN_BACKGROUND))
        starts = coarsen(signal, background, self.n_signal, n_background, most, least)
        return (
            np.r_[self.edges[starts], self.edges[-1]],
            floored(np.add.reduceat(signal, starts), self.n_signal),
            floored(np.add.reduceat(background, starts), n_background),
        )

    def signal_binned(self, most: int) -> tuple[Array, Array]:
        """Return the same for the signal, where no sample of the background helps to choose."""
        signal = np.diff(self.signal[0])
        evenly = (signal + np.diff(self.edges) / np.ptp(self.edges)) / 2
        number = int(np.clip(2 * self.n_signal ** (1 / 3), 4, most))
        starts = np.r_[0, quantile_edges(evenly, np.arange(1, number) / number)]
        return np.r_[self.edges[starts], self.edges[-1]], np.add.reduceat(signal, starts)

    def draw(self, is_signal: Array, slice_of: Array, rng: np.random.Generator) -> Array:
        """Draw one value for each event, given a signal event's slice of the PSF."""
        q = rng.random(is_signal.size)
        for index, cdf in enumerate(self.copula.cdfs if self.copula else ()):
            assert self.copula is not None
            here = is_signal & (slice_of == index)
            q[here] = np.interp(q[here], cdf, self.copula.levels)
        signal, background = (
            np.interp(q, c, self.edges) for c in (self.signal[0], self.background)
        )
        return np.clip(np.where(is_signal, signal, background), *self.cut)
