"""A likelihood of the norm, averaged over an uncertain exposure."""

import math

import numpy as np
from scipy.special import logsumexp

from ..utils.types import Array
from .curve import DEPTH
from .outline import WIDTHS_ABOVE, Likelihood, Outline
from .tabulated import TabulatedLikelihood

#: The trapezoid rule's nodes. It zooms in until the integrand fills this share of them.
STEPS, FILLED = np.linspace(0, 1, 129), 0.6
MAX_ZOOMS = 20


class SmearedLikelihood:
    """A likelihood averaged over a log-normal factor on the exposure, whose median is 1.

    The factor only rescales the norm, so this needs no events, and works on a stored curve too.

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
        start = np.minimum(np.log(max(low, high / 100) / norm) / self.error, 0) - WIDTHS_ABOVE
        stop = np.maximum(np.log(high / norm) / self.error, 0) + WIDTHS_ABOVE
        for _ in range(MAX_ZOOMS):
            pull = start + (stop - start) * STEPS
            scaled = norm * np.exp(self.error * pull)
            values = self.unsmeared(scaled.ravel()).reshape(pull.shape) - pull**2 / 2
            matters = values > values.max(axis=1, keepdims=True) - DEPTH
            first = np.maximum(matters.argmax(axis=1) - 1, 0)[:, None]
            last = np.minimum(STEPS.size - matters[:, ::-1].argmax(axis=1), STEPS.size - 1)[:, None]
            if (last - first).min() > FILLED * STEPS.size:
                break
            start, stop = np.take_along_axis(pull, first, 1), np.take_along_axis(pull, last, 1)
        step = pull[:, 1] - pull[:, 0]
        return logsumexp(values, axis=1) + np.log(step / math.sqrt(2 * math.pi))

    def outline(self) -> Outline:
        """Say roughly where it lies."""
        low, high, offset = self.unsmeared.guess
        spread = math.exp(WIDTHS_ABOVE * self.error)
        return Outline(low / spread, high * spread, offset)


def without_exposure_error(likelihood: Likelihood) -> Likelihood:
    """Return the likelihood at the nominal exposure."""
    return likelihood.unsmeared if isinstance(likelihood, SmearedLikelihood) else likelihood
