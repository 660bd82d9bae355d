"""Newton's method, for many maxima at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..utils.types import Array

MAX_STEPS = 300
#: Differences below this share of a function's value may be rounding.
ROUNDING = 1e-13


class Parabola(NamedTuple):
    """Some functions near a point each. Every array's first axis is the function, or *case*."""

    value: Array
    #: To the parabola's top, as (case, parameter), and by how much that would raise the value.
    step: Array
    gain: Array
    #: The step's length, where 1 is the longest over which a parabola can be trusted.
    length: Array
    #: Whatever else the caller wants to know at the maxima.
    extras: tuple[Array, ...] = ()


def maximise(
    expand: Callable[[Array, Array], Parabola], start: Array, least_gain: float, failure: str
) -> tuple[Array, Parabola]:
    """Return the parameters of each case's maximum, and the parabola there.

    Parameters
    ----------
    expand : callable
        Takes the indices of some cases and their parameters, and returns their `Parabola`.
    start : `~numpy.ndarray`
        The first parameters, as (case, parameter).
    least_gain : float
        A case is done when its next step would gain less.
    failure : str
        The error's message if a case has no maximum.

    Examples
    --------
    The Poisson log likelihood n x - exp(x) peaks at x = ln n:

    >>> n = np.array([3.0, 50.0])
    >>> def expand(cases, parameters):
    ...     x = parameters[:, 0]
    ...     slope, curvature = n[cases] - np.exp(x), np.exp(x)
    ...     step = slope / curvature
    ...     return Parabola(n[cases] * x - np.exp(x), step[:, None], slope * step / 2, abs(step))
    >>> best, _ = maximise(expand, np.zeros((2, 1)), 1e-10, "No maximum.")
    >>> np.exp(best).round(3).tolist()
    [[3.0], [50.0]]
    """
    parameters = start.copy()
    here = expand(np.arange(len(start)), parameters)
    trust = np.ones(len(start))  # falls after a step that has failed
    for _ in range(MAX_STEPS):
        share, rounding = trust / np.maximum(here.length, 1), ROUNDING * np.abs(here.value)
        cases = np.flatnonzero(share * here.gain > least_gain + rounding)
        if not cases.size:
            return parameters, here
        tried = parameters[cases] + share[cases, None] * here.step[cases]
        there = expand(cases, tried)

        is_better = there.value > (here.value - rounding)[cases]
        trust[cases] = np.where(is_better, np.minimum(2 * trust[cases], 1), trust[cases] / 4)
        parameters[cases[is_better]] = tried[is_better]
        for old, new in zip((*here[:-1], *here.extras), (*there[:-1], *there.extras), strict=True):
            old[cases[is_better]] = new[is_better]
    raise RuntimeError(failure)
