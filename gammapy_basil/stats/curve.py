"""Piecewise Chebyshev series in z = log(x + offset), fitted adaptively.

The logarithm tames the singularities that a Poisson likelihood has just below x = 0.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..utils.types import Array

DEGREE = 24
TOLERANCE = 2e-8
#: For a function that is slow to compute. An error of this size in a log density moves its mode
#: and its intervals by under 1% of their width. Each unit below the top allows `PER_DEPTH` more.
ROUGH_TOLERANCE, PER_DEPTH = 1e-3, 1e-2
#: Such a function has small steps of its own, which no number of splits would resolve.
MAX_ROUGH_SPLITS = 6
#: Probability below exp(-DEPTH) of the largest is left out of integrals.
DEPTH = 30.0
#: The most that a log density may vary over one panel, and its width, for its table to resolve it.
MAX_VARIATION, MAX_WIDTH = 150.0, 8.0
#: A new panel reaches this far to the right in z. A tail that has fallen by this share of `DEPTH`
#: needs little more, and a long panel would have to be halved again and again.
LONG_REACH, SHORT_REACH, MOSTLY_DONE = 5.0, 0.5, 2 / 3
#: Bounds on the work: the panels held at once, the rounds in which they are added or halved, and
#: how far in z a density may reach beyond its guess. A posterior takes about ten panels.
MAX_PANELS, MAX_ROUNDS, MAX_REACH = 2000, 400, 200.0

Function = Callable[[Array], Array]


@cache
def _nodes(degree: int) -> tuple[Array, Array]:
    """Return Chebyshev's nodes, and the matrix from the values there to `DEGREE` + 1 terms."""
    nodes = -np.cos(np.pi * np.arange(degree + 1) / degree)
    from_values = np.linalg.inv(chebyshev.chebvander(nodes, degree)).T
    return nodes, np.pad(from_values, ((0, 0), (0, DEGREE - degree)))


class UnboundedError(ValueError):
    """A density whose integral does not converge."""


class Curve(NamedTuple):
    """A function of x, on panels from ``start`` to ``stop`` in z."""

    offset: float
    start: Array
    stop: Array
    coefficients: Array

    def __call__(self, x: Array) -> Array:
        """Evaluate at a 1D array; the result is NaN outside the panels."""
        z = np.log(x + self.offset)
        panel = np.minimum(np.searchsorted(self.stop, z), len(self.stop) - 1)
        t = 2 * (z - self.start[panel]) / (self.stop - self.start)[panel] - 1
        inside = np.abs(t) <= 1 + 1e-9
        result = np.full(x.shape, np.nan)
        for index in np.unique(panel[inside]):
            here = inside & (panel == index)
            result[here] = chebyshev.chebval(t[here], self.coefficients[index])
        return result


class _Panel(NamedTuple):
    start: float
    stop: float
    splits: int
    coefficients: Array
    error: float
    #: The function plus z, which is the log density in z: its extremes and end values.
    highest: float
    lowest: float
    first: float
    last: float


#: A panel's start and stop in z, and how often it was halved.
Span = tuple[float, float, int]


def _sample(
    function: Function,
    offset: float,
    spans: list[Span],
    bounds: tuple[float, float],
    degree: int = DEGREE,
) -> list[_Panel]:
    nodes, from_values = _nodes(degree)
    z = np.array([(a + b) / 2 + (b - a) / 2 * nodes for a, b, _ in spans])
    x = np.minimum(np.maximum(np.exp(z.ravel()) - offset, bounds[0]), bounds[1])
    values = np.maximum(function(x), -1e300).reshape(z.shape)
    if not values.max() < np.inf:
        raise ValueError(
            f"The log density is NaN or +inf at {x[~(values.ravel() < np.inf)][0]:.6g}. "
            "Check the prior."
        )
    coefficients = values @ from_values
    errors = (
        np.abs(coefficients[:, degree - max(degree // 12, 1) : degree + 1]).max(axis=1).tolist()
    )
    return [
        _Panel(*span, row, error, max(density), min(density), density[0], density[-1])
        for span, row, error, density in zip(
            spans, coefficients, errors, (values + z).tolist(), strict=True
        )
    ]


def _halves(panel: _Panel) -> list[Span]:
    middle = (panel.start + panel.stop) / 2
    return [(panel.start, middle, panel.splits + 1), (middle, panel.stop, panel.splits + 1)]


def _check_size(panels: list[_Panel], spans: list[Span]) -> None:
    """Raise before noise, which halving never smooths, has doubled the panels without end."""
    if len(panels) + len(spans) > MAX_PANELS:
        raise ValueError(
            "The likelihood or the prior is too rough to tabulate. Check that the models' fluxes "
            "are of the size that the data allow, and that the prior is smooth."
        )


def _curve(offset: float, panels: list[_Panel]) -> Curve:
    panels = sorted(panels, key=lambda panel: panel.start)
    start, stop, _, coefficients = (np.array([p[k] for p in panels]) for k in range(4))
    return Curve(offset, start, stop, coefficients)


def fit_density(
    log_density: Function, low: float, high: float, offset: float, bounds: tuple[float, float]
) -> Curve:
    """Fit a log density wherever it holds probability, starting from a guess ``low`` to ``high``.

    Panels are added until the density has fallen away or ``bounds`` are met, and halved until
    their series converge.
    """
    z_min, z_max = (math.log(bound + offset) for bound in bounds)
    left, right = math.log(low + offset), math.log(high + offset)
    spans: list[Span] = [(left, right, 0)]
    panels: list[_Panel] = []
    farthest = right + MAX_REACH
    for _ in range(MAX_ROUNDS):
        panels += _sample(log_density, offset, spans, bounds)
        masses = [p.highest + math.log(p.stop - p.start) for p in panels]
        enough, top = max(masses) - DEPTH, max(p.highest for p in panels)
        first, last = min(panels, key=lambda p: p.start), max(panels, key=lambda p: p.start)
        spans, kept, wanted = [], [], []
        if left > z_min and not first.first < top - DEPTH:
            spans.append((max(z_min, left - (right - left)), left, 0))
            left = spans[-1][0]
        if right < z_max and not last.last < top - DEPTH:
            reach = SHORT_REACH if last.last < top - MOSTLY_DONE * DEPTH else LONG_REACH
            spans.append((right, min(z_max, right + min(right - left, reach)), 0))
            right = spans[-1][1]
        for panel, mass in zip(panels, masses, strict=True):
            # The tolerance grows with the splits, so that rounding noise cannot go on splitting.
            smooth = panel.error < TOLERANCE * 1.5 ** min(panel.splits, 12)
            width = panel.stop - panel.start
            if mass < enough or width < 1e-12 or top <= -1e299:
                kept.append(panel)
            elif smooth and width < MAX_WIDTH and panel.highest - panel.lowest < MAX_VARIATION:
                kept.append(panel)
                wanted.append(panel)
            else:
                spans += _halves(panel)
        panels = kept
        if not spans and wanted:
            return _curve(offset, wanted)
        _check_size(panels, spans)
        if not spans or not right < farthest:
            break
    raise UnboundedError("The density cannot be normalised: its integral is zero or infinite.")


def fit_function(function: Function, offset: float, edges: Array) -> Curve:
    """Fit a smooth function from the first to the last of ``edges``, to a relative accuracy."""
    z = np.log(edges + offset)
    spans: list[Span] = [(a, b, 0) for a, b in pairwise(z) if b > a]
    panels: list[_Panel] = []
    while spans:
        sampled, spans = _sample(function, offset, spans, (edges[0], edges[-1])), []
        for panel in sampled:
            scale = 1 + 1e-3 * (panel.highest - panel.lowest)
            if panel.error < TOLERANCE * 1.5**panel.splits * scale or panel.splits > 30:
                panels.append(panel)
            else:
                spans += _halves(panel)
        _check_size(panels, spans)
    return _curve(offset, panels)


def fit_roughly(function: Function, offset: float, ends: Array, top: float, degree: int) -> Curve:
    """Fit a log likelihood between two norms, less closely the further it is below ``top``."""
    low, high = ends
    spans: list[Span] = [(math.log(low + offset), math.log(high + offset), 0)]
    panels: list[_Panel] = []
    while spans:
        sampled, spans = _sample(function, offset, spans, (low, high), degree), []
        for panel in sampled:
            depth = max(top - (panel.highest - panel.start), 0.0)
            if (
                panel.error < ROUGH_TOLERANCE + PER_DEPTH * depth
                or panel.splits == MAX_ROUGH_SPLITS
            ):
                panels.append(panel)
            else:
                spans += _halves(panel)
    return _curve(offset, panels)


def joined(curves: Sequence[Curve]) -> Curve:
    """Join curves that have one offset, and follow each other."""
    _, *arrays = zip(*curves, strict=True)
    return Curve(curves[0].offset, *map(np.concatenate, arrays))
