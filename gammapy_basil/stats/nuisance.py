"""Likelihoods built on others: averaged over uncertain shapes or exposure, or tabulated."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..utils.types import Array
from .curve import Curve, fit_function
from .marginal import Likelihood, Outline


class MixedLikelihood(NamedTuple):
    """The mean of the likelihoods of several shapes, with their log probabilities at norm 0."""

    variants: Sequence[Likelihood]
    log_weights: Array

    def terms(self, norm: Array) -> Array:
        """Return the log of each variant's term, of shape (variant, norm)."""
        values = np.array([variant(norm) for variant in self.variants])
        return values + self.log_weights[:, None]

    def __call__(self, norm: Array) -> Array:
        """Evaluate at a 1D array of norms ≥ 0."""
        return np.logaddexp.reduce(self.terms(norm))

    def outline(self) -> Outline:
        """Span all variants."""
        low, high, offset = np.array([variant.outline() for variant in self.variants]).T
        return Outline(low.min(), high.max(), offset.min())


class TabulatedLikelihood(NamedTuple):
    """A likelihood as a curve from 0 to far above its peak, and a straight line beyond."""

    curve: Curve
    null: float
    guess: Outline

    @classmethod
    def of(cls, likelihood: Likelihood) -> "TabulatedLikelihood":
        """Tabulate a likelihood."""
        if isinstance(likelihood, cls):
            return likelihood
        low, high, offset = guess = likelihood.outline()
        # Events that must be signal make it a power law, which has no series at 0.
        start = 1e-13 * high if offset < 1e-12 * high else 0.0
        offset = max(offset, start)
        edges = np.array([start, max(low, start), high, 20 * high, 1e4 * high])
        null = float(likelihood(np.zeros(1))[0])
        return cls(fit_function(likelihood, offset, edges), null, guess)

    def __call__(self, norm: Array) -> Array:
        """Evaluate at a 1D array of norms ≥ 0."""
        curve = self.curve
        first, last = np.exp([curve.start[0], curve.stop[-1]]) - curve.offset
        result = curve(np.clip(norm, first, last))
        if (norm > last).any():
            half, whole = curve(np.array([last / 2, last]))
            result += np.maximum(norm - last, 0) * (whole - half) / (last / 2)
        return np.where(norm == 0, self.null, result)

    def outline(self) -> Outline:
        """Say roughly where it lies."""
        return self.guess

    def expected_signal(self) -> float:
        """Return the expected signal events ν at norm 1.

        Far above the peak, log m = -ν norm + k log(norm) + constant, for some k.
        """
        last = math.exp(self.curve.stop[-1]) - self.curve.offset
        quarter, half, whole = self(last * np.array([0.25, 0.5, 1]))
        return float((half - quarter) - (whole - half)) / (last / 4)


class SmearedLikelihood:
    """A likelihood averaged over a log-normal factor on the exposure, whose median is 1.

    Parameters
    ----------
    likelihood : `Likelihood`
        At the nominal exposure.
    error : float
        The standard deviation of the factor's natural log.
    """

    def __init__(self, likelihood: Likelihood, error: float) -> None:
        self.unsmeared = TabulatedLikelihood.of(likelihood)
        self.error = error

    def __call__(self, norm: Array) -> Array:
        """Evaluate at a 1D array of norms ≥ 0."""
        result = np.full(norm.shape, self.unsmeared.null)
        positive = norm > 0
        if positive.any():
            result[positive] = self._average(norm[positive, None])
        return result

    def _average(self, norm: Array) -> Array:
        """Integrate over the factor, zooming in on the integrand's peak for each norm."""
        low, high, _ = self.unsmeared.guess
        # The peak lies between the nominal exposure and the one that fits the data best.
        start = np.minimum(np.log(max(low, high / 100) / norm) / self.error, 0) - 9
        stop = np.maximum(np.log(high / norm) / self.error, 0) + 9
        steps = np.linspace(0, 1, 129)
        for _ in range(20):
            pull = start + (stop - start) * steps
            scaled = norm * np.exp(self.error * pull)
            values = self.unsmeared(scaled.ravel()).reshape(pull.shape) - pull**2 / 2
            matters = values > values.max(axis=1, keepdims=True) - 32
            first = np.maximum(matters.argmax(axis=1) - 1, 0)[:, None]
            last = np.minimum(steps.size - matters[:, ::-1].argmax(axis=1), steps.size - 1)[:, None]
            if (last - first).min() > 0.6 * steps.size:
                break
            start, stop = np.take_along_axis(pull, first, 1), np.take_along_axis(pull, last, 1)
        step = pull[:, 1] - pull[:, 0]
        return logsumexp(values, axis=1) + np.log(step / math.sqrt(2 * math.pi))

    def outline(self) -> Outline:
        """Say roughly where it lies."""
        low, high, offset = self.unsmeared.guess
        spread = math.exp(7 * self.error)
        return Outline(low / spread, high * spread, offset)
