"""The mean of several likelihoods, one for each alternative that a template's shape may follow.

The shape moves along one of its alternatives, each as likely as the others, and not along their
sum. So each has a likelihood with one nuisance for that template, and the cost is linear in them.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from ..stats.outline import Outline
from ..utils.types import Array
from .likelihood import FOR_FITS, FOR_POSTERIORS, NormLikelihood, Precision


class MeanLikelihood:
    """The log of the mean m(norm). The methods are those of `NormLikelihood`.

    Parameters
    ----------
    parts : sequence of `NormLikelihood`
        One or more, which differ only in the nuisances of the signal.
    """

    def __init__(self, parts: Sequence[NormLikelihood]) -> None:
        self.parts = parts

    def __call__(self, norm: Array, precision: Precision = FOR_POSTERIORS) -> Array:
        """Evaluate at each ``norm`` ≥ 0 of a 1D array, with some ``precision``."""
        if len(self.parts) == 1:
            return self.parts[0](norm, precision)
        return logsumexp(self._each(norm, precision), axis=0) - math.log(len(self.parts))

    def _each(self, norm: Array, precision: Precision = FOR_POSTERIORS) -> Array:
        return np.array([part(norm, precision) for part in self.parts])

    def by_group(self, norm: Array) -> Array:
        """Return log m at each ``norm`` as (case, group). The groups share what other parts add."""
        first, *others = (part.by_group(norm, FOR_FITS) for part in self.parts)
        if not others:
            return first
        ratios = [(each - first).sum(axis=1) for each in (first, *others)]
        added = logsumexp(ratios, axis=0) - math.log(len(self.parts))
        return first + added[:, None] / first.shape[1]

    def outline(self) -> Outline:
        """Say roughly where the likelihood lies."""
        low, high, offset = zip(*(part.outline() for part in self.parts), strict=True)
        return Outline(min(low), max(high), min(offset))

    def best_fit(self, norm: float) -> tuple[int, Array]:
        """Return which part fits best at a ``norm``, and its most probable parameters there."""
        best = int(self._each(np.array([norm])).argmax()) if len(self.parts) > 1 else 0
        return best, self.parts[best].best_parameters(norm)

    def scaled_share(self, norm: Array, probability: Array) -> Array:
        """Average `NormLikelihood.scaled_share` over each ``norm`` with its ``probability``."""
        chances = softmax(self._each(norm), axis=0) if len(self.parts) > 1 else np.ones((1, 1))
        pairs = zip(self.parts, chances, strict=True)
        return np.sum([part.scaled_share(norm, probability * own) for part, own in pairs], axis=0)
