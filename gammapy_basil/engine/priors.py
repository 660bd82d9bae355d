"""Priors on the norm."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..utils.types import Array
from .table import Table, UnboundedError, span_of


def inverse_sqrt(norm: Array) -> Array:
    """Return the log of the prior 1/√s."""
    with np.errstate(divide="ignore"):
        return -0.5 * np.log(norm)


class NormPrior(NamedTuple):
    """A log density, not normalised, between two bounds. The default is flat."""

    log_density: Callable[[Array], Array] | None = None
    low: float = 0.0
    high: float = math.inf

    @property
    def has_pole(self) -> bool:
        """Whether the density is infinite at 0."""
        return self.log_density is inverse_sqrt and self.low == 0

    def __call__(self, norm: Array) -> Array:
        """Return the log density within the bounds."""
        return np.zeros(norm.shape) if self.log_density is None else self.log_density(norm)

    def log_integral(self) -> float:
        """Return the log of the integral over the bounds, or raise if the prior is improper."""
        try:
            span = span_of(self.__call__, np.geomspace(1e-60, 1e60, 481), self.low, self.high)
        except UnboundedError:
            raise ValueError(
                "A Bayes factor needs a proper prior, and this one is improper: its integral over "
                "the norm is infinite. Give one such as UniformPrior(min=0, max=10)."
            ) from None
        return Table(self.__call__, span).log_integral
