"""Likelihoods as Chebyshev series: for files, and in place of one that is slow to compute."""

import math
from typing import NamedTuple

import numpy as np

from ..utils.types import Array
from .curve import Curve, fit_function, fit_roughly, joined
from .outline import Likelihood, Outline

#: A table reaches to this many times the top of the outline.
REACH = 1e4
#: An `InterpolatedLikelihood` has a central piece, which holds nearly all probability, and two
#: flanks. Each of those takes this share of the outline, and a margin beyond it.
FLANK, MARGIN = 0.25, 0.1
#: Each further piece is this much wider in z than the one before it.
WIDENING = 3
#: The degree of a piece's series. The flanks are nearly parabolas, and matter little.
DEGREE, FLANK_DEGREE, WHOLE_DEGREE = 8, 5, 12


def _start_and_offset(outline: Outline) -> tuple[float, float]:
    # Events that must be signal make the likelihood a power law, which has no series at 0.
    start = 1e-13 * outline.high if outline.offset < 1e-12 * outline.high else 0.0
    return start, max(outline.offset, start)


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
        if isinstance(likelihood, InterpolatedLikelihood):
            return cls(likelihood.whole_curve(), likelihood.null, likelihood.outline())
        low, high, _ = guess = likelihood.outline()
        start, offset = _start_and_offset(guess)
        edges = np.array([start, max(low, start), high, 20 * high, REACH * high])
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


class InterpolatedLikelihood:
    """A likelihood that is computed at a few norms only, and interpolated between them.

    Its pieces are fixed by the outline, and each is fitted when it is first needed. So its values
    do not depend on what was asked before.

    Parameters
    ----------
    likelihood : `Likelihood`
        The slow one.
    is_smooth : bool, optional
        Whether it is smooth far from its peak too. One piece then spans the outline, which needs
        fewer norms than a centre and two flanks.
    """

    def __init__(self, likelihood: Likelihood, is_smooth: bool = False) -> None:
        self.likelihood = likelihood
        #: The degrees of the central piece and of its neighbours.
        self._degrees = (WHOLE_DEGREE, DEGREE) if is_smooth else (DEGREE, FLANK_DEGREE)
        self.null = float(likelihood(np.zeros(1))[0])
        low, high, _ = outline = likelihood.outline()
        start, self._offset = _start_and_offset(outline)
        first, left, right, last = np.log(
            np.array([start, max(low, start), high, REACH * high]) + self._offset
        )
        width = right - left
        near = [MARGIN] if is_smooth else [-FLANK, MARGIN]
        distances = width * np.r_[near, np.cumsum(float(WIDENING) ** np.arange(40))]
        z = np.unique(np.clip([*left - distances, *right + distances], first, last))
        self._edges = np.maximum(np.exp(z) - self._offset, start)
        self._edges[0] = start
        self._central = int(z.searchsorted(left + width / 2)) - 1
        self._pieces = {self._central: self._fit(self._central, -np.inf)}
        central = np.linspace(self._edges[self._central], self._edges[self._central + 1], 33)[1:-1]
        self._top = self._pieces[self._central](central).max()

    def _fit(self, index: int, top: float) -> Curve:
        distance = abs(index - self._central)
        degree = self._degrees[distance] if distance < len(self._degrees) else DEGREE
        ends = self._edges[index : index + 2]
        return fit_roughly(self.likelihood, self._offset, ends, top, degree)

    def _piece(self, index: int) -> Curve:
        if index not in self._pieces:
            self._pieces[index] = self._fit(index, self._top)
        return self._pieces[index]

    def __call__(self, norm: Array) -> Array:
        """Evaluate at a 1D array of norms ≥ 0."""
        # A norm on an edge, give or take rounding, belongs to the piece nearer to the peak.
        z, inner = np.log(norm + self._offset), np.log(self._edges + self._offset)
        inner += 1e-12 * np.where(np.arange(inner.size) > self._central, 1, -1)
        piece = inner.searchsorted(z) - 1
        piece[norm == 0] = -2
        result = np.full(norm.shape, self.null)
        for index in np.unique(piece[piece > -2]).tolist():
            is_covered = 0 <= index < inner.size - 1
            function = self._piece(index) if is_covered else self.likelihood
            result[piece == index] = function(norm[piece == index])
        return result

    def outline(self) -> Outline:
        """Say roughly where it lies."""
        return self.likelihood.outline()

    def whole_curve(self) -> Curve:
        """Return all pieces as one curve."""
        return joined([self._piece(index) for index in range(self._edges.size - 1)])
