"""The paper's simulation recipe on plain arrays."""

from typing import Protocol

import numpy as np

from ..utils.limits import check_limit
from ..utils.random import generator
from ..utils.types import Array, Seed


class Distribution(Protocol):
    """A mark's distribution, as in `scipy.stats`."""

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        """Draw values."""


def simulate_on_off(
    s: float,
    b: float,
    alpha: float,
    signal: Distribution,
    background: Distribution,
    random_state: Seed = None,
) -> tuple[Array, Array]:
    """Simulate one On/Off measurement of marked events, as in the paper's Sec. IV.

    Parameters
    ----------
    s : float
        The expected number of signal events in the On region.
    b : float
        The expected number of events in the Off regions. The On region expects ``alpha * b``.
    alpha : float
        The On exposure over the Off exposure.
    signal, background : distribution
        The marks' distributions: anything with ``rvs(size=, random_state=)``, as in `scipy.stats`.
    random_state : int or `~numpy.random.Generator`, optional
        The seed.

    Returns
    -------
    on, off : `~numpy.ndarray`
        The marks of the On and the Off events, in random order.

    Examples
    --------
    >>> from scipy import stats
    >>> on, off = simulate_on_off(100, 3000, 1 / 3, stats.beta(4, 1), stats.uniform(), 0)
    >>> abs(on.size - 1100) < 100, abs(off.size - 3000) < 200
    (True, True)
    """
    if not (s >= 0 and b >= 0 and alpha > 0):
        raise ValueError(f"s and b must be ≥ 0, and alpha above 0; got {s}, {b} and {alpha}.")
    check_limit("events", s + (1 + alpha) * b, "Simulate a smaller measurement.")
    rng = generator(random_state)
    draws = zip((signal, background, background), rng.poisson([s, alpha * b, b]), strict=True)
    *on, off = (marks.rvs(size=size, random_state=rng) for marks, size in draws)
    return rng.permutation(np.concatenate(on)), off
