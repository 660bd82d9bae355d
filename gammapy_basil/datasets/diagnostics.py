"""Comparing the events with the fitted model, variable by variable."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..stats.binning import quantile_edges
from ..stats.goodness import Histograms
from ..utils.types import Array
from .groups import Pool
from .scoring import Scores, Variable, Variant, column_variable, position_variable

#: The test's bins end at these quantiles of the signal, so that points can be added up.
TEST_LEVELS = np.array([0.2, 0.45, 0.7, 0.88, 0.97])


class FineHistograms(NamedTuple):
    """One variable of one pool, in fine bins."""

    name: str
    edges: Array
    histograms: Histograms
    signal_probability: Array
    #: For positions in one circle, its radius in deg.
    radius: float | None

    def for_test(self) -> Histograms:
        """Merge the bins into those of `TEST_LEVELS`. Some may be empty."""
        middle = np.cumsum(self.signal_probability) - self.signal_probability / 2
        index = np.searchsorted(TEST_LEVELS, middle)
        return Histograms(*np.array(self.histograms) @ np.eye(TEST_LEVELS.size + 1)[index])

    def for_plot(self, bins: int = 16) -> tuple[Array, Histograms]:
        """Merge the bins into a few that hold like shares of the range and of the signal."""
        share = (self.signal_probability + 2 * np.diff(self.edges) / np.ptp(self.edges)) / 3
        starts = np.r_[0, quantile_edges(share, np.arange(1, bins) / bins)]
        return np.r_[self.edges[starts], self.edges[-1]], self.histograms.merged(starts)


def histograms(scores: Scores, variant: Variant, norm: float) -> Iterator[FineHistograms]:
    """Yield each scored variable's histograms, for the signal at a norm."""
    for pool in scores.pools:
        signal = norm * pool.nu.sum() + pool.known.sum()
        kinds, nu = np.arange(len(pool.kinds)), np.bincount(pool.kind, pool.nu)
        for index, name in enumerate(pool.variables):
            if index:
                variable = column_variable(pool, index - 1, kinds, nu)
                probability = nu @ variable.signal_of(variant.get(name, 0))
                ends = [kind.shapes[index - 1].edges[[0, -1]] for kind in pool.kinds]
                edges, radius = np.r_[np.min(ends), variable.inner_edges, np.max(ends)], None
            elif name:
                members = (m for m in scores.mixtures if m.pool is pool)
                probability = np.sum(
                    [m.intensity(variant.get(name, 0)).sum(axis=(0, 1)) for m in members], 0
                )
                variable = position_variable(pool, [probability] * kinds.size)
                radii = {getattr(kind.aperture, "radius", None) for kind in pool.kinds}
                edges, radius = (
                    np.r_[0, variable.inner_edges, 1],
                    radii.pop() if len(radii) == 1 else None,
                )
            else:
                continue
            probability = probability / probability.sum()
            filled = _fill(pool, index, variable, signal * probability)
            yield FineHistograms(name, edges, filled, probability, radius)


def _fill(pool: Pool, index: int, variable: Variable, signal: Array) -> Histograms:
    on, off = variable.bin_of(pool.on.values[index]), variable.bin_of(pool.off.values[index])
    alpha, size = pool.alpha[pool.off.cell], signal.size
    off_model = np.bincount(pool.kind, pool.n_off) @ variable.background * variable.is_trusted
    return Histograms(
        np.bincount(on, minlength=size),
        np.bincount(off, minlength=size),
        np.bincount(off, alpha, size),
        np.bincount(off, alpha**2, size),
        signal,
        signal * signal.sum() / variable.n_signal,
        off_model,
        off_model * off.size / variable.n_background if variable.is_trusted else off_model,
    )
