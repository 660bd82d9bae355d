"""Goodness of fit of an event variable's signal and background shapes."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, xlogy

from ..utils.types import Array
from .binning import merge_sparse

#: The χ² distribution needs about this many expected events in a bin.
MIN_EXPECTED = 5


class Histograms(NamedTuple):
    """One variable's events and model, in the same bins."""

    on: Array
    off: Array
    #: The Off events weighted by alpha, and by its square.
    background: Array
    variance: Array
    #: The fitted signal, and its variance from the size of the template's sample.
    signal: Array
    signal_variance: Array
    #: The Off counts that the background's shape predicts, 0 where none is assumed; its variance.
    off_model: Array
    off_model_variance: Array

    def merged(self, starts: Array) -> "Histograms":
        """Sum the bins from each of ``starts`` to the next."""
        return Histograms(*np.add.reduceat(np.array(self), starts, axis=1))


class Deviance(NamedTuple):
    """A χ² value and its degrees of freedom."""

    value: float
    freedom: int

    @property
    def p_value(self) -> float:
        """The chance of a larger value; 1 if there was nothing to test."""
        return float(chdtrc(self.freedom, self.value)) if self.freedom else 1.0


class Score(NamedTuple):
    """A normal deviation from 0. Those of independent data add up, field by field."""

    value: float
    variance: float

    @property
    def p_value(self) -> float:
        """The chance of a larger one of either sign; 1 if there was nothing to test."""
        return float(2 * ndtr(-abs(self.value) / self.variance**0.5)) if self.variance else 1.0


def combined_p_value(deviances: list[Deviance]) -> float:
    """Return the chance that the worst of several tests is as bad (Šidák).

    Their χ² values cannot be added, since tests share the Off events.
    """
    values = [deviance.p_value for deviance in deviances if deviance.freedom]
    worst = min(values, default=1.0)
    return float(-np.expm1(len(values) * np.log1p(-worst))) if worst < 1 else 1.0


def _deviance(counts: Array, expected: Array) -> Array:
    expected = np.maximum(expected, 1e-30)
    return 2 * (expected - counts + xlogy(counts, counts / expected)).sum(axis=-1)


def signal_deviance(histograms: Histograms) -> Deviance:
    """Test the signal's shape, with its strength free and each bin's background from Off events."""
    expected = np.maximum(histograms.signal + histograms.background, histograms.on / 3)
    h = histograms.merged(merge_sparse(expected, MIN_EXPECTED))
    fitted = h.signal.sum()
    if h.on.size < 2 or fitted <= 0:
        return Deviance(0.0, 0)
    alpha = h.variance.sum() / h.background.sum() if h.off.sum() else 1e-3
    off = h.background / alpha

    def profile(strength: Array) -> Array:
        s = strength[:, None] * (h.signal / fitted)
        c = h.on + off - (1 + 1 / alpha) * s
        b = (c + np.sqrt(c * c + 4 * (1 + 1 / alpha) * s * off)) / (
            2 * (1 + alpha)
        )  # the paper's b̂
        return _deviance(h.on, s + alpha * b) + _deviance(off, b)

    grid = np.linspace(0, 1.2 * h.on.sum() + 1, 41)
    for _ in range(2 + int(h.on.sum() > 1e4)):
        values = profile(grid)
        best = int(values.argmin())
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, 40)], 41)
    template_noise = (h.signal_variance / np.maximum(h.on + h.variance, 1)).max()
    return Deviance(max(float(values[best]), 0.0) / (1 + template_noise), h.on.size - 1)


def background_deviance(histograms: Histograms) -> Deviance:
    """Test the background's shape against the Off events."""
    h = histograms.merged(merge_sparse(histograms.off_model, MIN_EXPECTED))
    if h.off.size < 2:
        return Deviance(0.0, 0)
    template_noise = h.off_model_variance.sum() / h.off_model.sum()
    return Deviance(float(_deviance(h.off, h.off_model)) / (1 + template_noise), h.off.size - 1)
