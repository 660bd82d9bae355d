"""The weighted mean of several likelihoods, which differ in the signal's shape.

A template's shape moves along one of its alternatives, each as likely as the others, and not along
their sum. So each has a likelihood with one nuisance for that template, and the cost is linear in
them. A free position or size brings one for each shape in `free_shape`.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from ..stats.outline import Outline
from ..utils.types import Array
from .likelihood import FOR_FITS, FOR_POSTERIORS, ROUGH, NormLikelihood, Precision

#: A part is left out where it cannot reach within this of the mean, in the log.
NEGLIGIBLE = 10.0


class MeanLikelihood:
    """The log of the mean m(norm). The methods are those of `NormLikelihood`.

    Parameters
    ----------
    parts : sequence of `NormLikelihood`
        One or more, which differ only in the signal.
    log_weights : `~numpy.ndarray`, optional
        If the parts are many, of which few matter at any one norm. By default all count alike.
    """

    def __init__(self, parts: Sequence[NormLikelihood], log_weights: Array | None = None) -> None:
        self.parts, self._log_weights = parts, np.full(len(parts), -math.log(len(parts)))
        #: About the most that each part can add to the mean, in the log.
        self._reach = np.full(len(parts), np.inf)
        self._is_sample = log_weights is not None
        if log_weights is not None:
            tops = np.maximum([part.top for part in parts], parts[0](np.zeros(1)))
            self._log_weights, self._reach = log_weights, log_weights + tops

    def __call__(self, norm: Array, precision: Precision = FOR_POSTERIORS) -> Array:
        """Evaluate at each ``norm`` ≥ 0 of a 1D array, with some ``precision``."""
        if len(self.parts) == 1:
            return self.parts[0](norm, precision)
        return logsumexp(self._each(norm, precision), axis=0)

    def _each(self, norm: Array, precision: Precision = FOR_POSTERIORS) -> Array:
        """Return the log of each part's term in the mean, as (part, case)."""
        terms, so_far = np.full((len(self.parts), norm.size), -np.inf), np.full(norm.size, -np.inf)
        precision = ROUGH if self._is_sample else precision  # a sample's own error is larger
        for index in np.argsort(-self._reach):
            if (matters := self._reach[index] > so_far - NEGLIGIBLE).any():
                own = self.parts[index](norm[matters], precision)
                terms[index, matters] = own + self._log_weights[index]
                so_far = np.logaddexp(so_far, terms[index])
        return terms

    def n_effective(self, norm: Array) -> float:
        """Return how many parts of one weight would carry the mean, at the worst ``norm``."""
        return float(1 / (softmax(self._each(norm), axis=0) ** 2).sum(axis=0).max())

    def by_group(self, norm: Array) -> Array:
        """Return log m at each ``norm`` as (case, group). The groups share what other parts add."""
        first, *others = (part.by_group(norm, FOR_FITS) for part in self.parts)
        if not others:
            return first
        ratios = [(each - first).sum(axis=1) for each in (first, *others)]
        added = logsumexp(ratios + self._log_weights[:, None], axis=0)
        return first + added[:, None] / first.shape[1]

    def outline(self) -> Outline:
        """Say roughly where the likelihood lies."""
        chief = np.flatnonzero(self._reach >= self._reach.max() - NEGLIGIBLE / 2).tolist()
        low, high, offset = zip(*(self.parts[index].outline() for index in chief), strict=True)
        return Outline(min(low), max(high), min(offset))

    def best_fit(self, norm: float) -> tuple[int, Array]:
        """Return which part fits best at a ``norm``, and its most probable parameters there."""
        best = 0
        if len(self.parts) > 1:
            best = int((self._each(np.array([norm]))[:, 0] - self._log_weights).argmax())
        return best, self.parts[best].best_parameters(norm)

    def scaled_share(self, norm: Array, probability: Array) -> Array:
        """Average `NormLikelihood.scaled_share` over each ``norm`` with its ``probability``."""
        chances = softmax(self._each(norm), axis=0) if len(self.parts) > 1 else np.ones((1, 1))
        pairs = zip(self.parts, chances, strict=True)
        return np.sum([part.scaled_share(norm, probability * own) for part, own in pairs], axis=0)
