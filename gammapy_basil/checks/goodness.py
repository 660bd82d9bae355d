"""Goodness of fit of an event variable's signal and background shapes."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, xlogy

from ..likelihoods.binning import merge_sparse
from ..utils.types import Array, Values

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
    #: What a pull of 1 of each stated error adds to ``background``, as (pull, bin).
    shifts: Array

    @classmethod
    def of(cls, table: Array) -> "Histograms":
        """Invert `table`."""
        return cls._make([*table[: len(cls._fields) - 1], table[len(cls._fields) - 1 :]])

    @property
    def table(self) -> Array:
        """All fields, one row after the other."""
        return np.concatenate([self[:-1], self.shifts])

    @property
    def alpha(self) -> float:
        """That of one Off count with the same mean and variance; small if there is no event."""
        return self.variance.sum() / self.background.sum() if self.off.sum() else 1e-3

    def merged(self, starts: Array) -> "Histograms":
        """Sum the bins from each of ``starts`` to the next."""
        return Histograms.of(np.add.reduceat(self.table, starts, axis=1))


class Total(NamedTuple):
    """A flux point's events and model, summed. Those of several points add up, field by field."""

    on: float
    #: As in `Histograms`.
    background: float
    variance: float
    #: The fitted signal of the measured source, and that of the known ones.
    measured: float
    known: float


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


def signed_deviations(counts: Array, expected: Array) -> Array:
    """Return by how many standard deviations each of some ``counts`` is above the ``expected``."""
    deviance = _deviance(counts[..., None], expected[..., None])
    return np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0))


def filled_starts(histograms: Histograms) -> Array:
    """Return where merged bins start that each expect enough On events for a χ² test."""
    expected = np.maximum(histograms.signal + histograms.background, histograms.on / 3)
    return merge_sparse(expected, MIN_EXPECTED)


def _wstat(h: Histograms, s: Array, factor: Values = 1.0) -> Array:
    """Return the deviance of signals as (..., bin), with each bin's background at its best.

    ``factor`` is on alpha.
    """
    off, alpha = h.background / h.alpha, h.alpha * factor
    c = h.on + off - (1 + 1 / alpha) * s
    b_hat = (c + np.sqrt(c * c + 4 * (1 + 1 / alpha) * s * off)) / (2 * (1 + alpha))
    return _deviance(h.on, s + alpha * b_hat) + _deviance(off, b_hat)


def _pulled(h: Histograms, s: Array) -> tuple[Values, Values]:
    """Fit the stated errors for signals as (..., bin). Return the factor on alpha, and its cost."""
    if not h.shifts.any():
        return 1.0, 0.0
    weighted = h.shifts / np.maximum(h.on + h.variance, 1)
    to_pulls = np.linalg.solve(np.eye(len(weighted)) + weighted @ h.shifts.T, weighted)
    pulls = (h.on - s - h.background) @ to_pulls.T
    change = pulls @ h.shifts / np.maximum(h.background, 1e-300)
    return np.maximum(1 + change, 0.1), (pulls**2).sum(axis=-1)


def total_deviance(total: Total) -> Deviance:
    """Test whether the known sources make the fitted model expect more events than were seen."""
    on, background, variance, measured, known = np.reshape(total, (-1, 1))
    if not total.known:
        return Deviance(0.0, 0)
    none = np.zeros(1)
    h = Histograms(
        on, background, background, variance, measured + known, none, none, none, none[:0]
    )
    lowered = np.clip(on - background, measured, h.signal)
    return Deviance(max(float(_wstat(h, h.signal) - _wstat(h, lowered)), 0.0), 1)


def signal_deviance(histograms: Histograms) -> Deviance:
    """Test the signal's shape, with its strength free and each bin's background from Off events."""
    h = histograms.merged(filled_starts(histograms))
    fitted = h.signal.sum()
    if h.on.size < 2 or fitted <= 0:
        return Deviance(0.0, 0)

    grid = np.linspace(0, 1.2 * h.on.sum() + 1, 41)
    for _ in range(2 + int(h.on.sum() > 1e4)):
        signals = grid[:, None] * (h.signal / fitted)
        factor, cost = _pulled(h, signals)
        values = _wstat(h, signals, factor) + cost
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


class Residuals(NamedTuple):
    """The On events that the fitted model expects in each bin, and how far the counts are off."""

    model: Array
    #: In standard deviations.
    pulls: Array

    @property
    def deviance(self) -> Deviance:
        """Their χ². The norm takes no degree of freedom: other variables may have fixed it."""
        return Deviance(float(self.pulls @ self.pulls), self.pulls.size)


def residuals(h: Histograms) -> Residuals:
    """Compare the On events with the signal, plus the background's shape or else the Off events."""
    factor = _pulled(h, h.signal)[0] * np.ones(h.on.size)
    if h.off_model.any():
        # The background's level is the one that fits On and Off events together.
        shape = factor * h.off_model / h.off_model.sum()
        both = max(h.alpha * (h.on - h.signal).sum() + h.background.sum(), 0)
        level = both / (1 + h.alpha * shape.sum())
        background = level * shape
        noise = background * h.off_model_variance.sum() * level / h.off_model.sum() ** 2
        deviance = _deviance(h.on[:, None], (h.signal + background)[:, None])
    else:
        background, noise = factor * h.background, np.zeros(h.on.size)
        # The Off events' own noise is in the deviance.
        columns = Histograms.of(h.table[:, :, None])
        deviance = _wstat(columns, columns.signal, factor[:, None])
    model = h.signal + background
    from_samples = (noise + h.signal_variance) / np.maximum(model, 1)
    pulls = np.sqrt(np.maximum(deviance, 0) / (1 + from_samples))
    return Residuals(model, np.sign(h.on - model) * pulls)
