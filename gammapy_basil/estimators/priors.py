"""From what a user gives as a prior to a density."""

import copy
import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from gammapy.modeling import Parameter
from gammapy.modeling.models import PRIOR_REGISTRY, LogUniformPrior, Prior, UniformPrior

from ..engine.priors import NormPrior, inverse_sqrt
from ..utils.files import Content
from ..utils.types import Array

NAMED = {"flat": None, "inverse-sqrt": inverse_sqrt}


def _log_density(prior: Prior, x: Array, unit: float = 1.0) -> Array:
    """Evaluate a Gammapy prior, which gives -2 log p, at values in some unit."""
    x = x * unit
    with np.errstate(divide="ignore"):
        try:
            values = prior(SimpleNamespace(value=x))
        except (TypeError, ValueError):  # written for one value at a time
            values = [prior(SimpleNamespace(value=value)) for value in x]
    return -0.5 * np.broadcast_to(np.asarray(values, dtype=float), x.shape)


def _bounded(prior: str | Prior | None, low: float, high: float) -> tuple[float, float]:
    """Narrow a range to a prior's own. Gammapy 2.0 does not rule out what lies beyond that."""
    if isinstance(prior, UniformPrior | LogUniformPrior):
        return max(low, prior.min.value), min(high, prior.max.value)
    return low, high


def prior_of(
    parameter: Parameter, unit: float = 1.0
) -> tuple[Callable[[Array], Array] | None, float, float]:
    """Return a ``parameter``'s log prior, or None if flat, and its range, all in some ``unit``."""
    prior = copy.deepcopy(parameter.prior)
    low, high = _bounded(prior, np.fmax(parameter.min, -np.inf), np.fmin(parameter.max, np.inf))
    is_flat = prior is None or type(prior) is UniformPrior
    return None if is_flat else partial(_log_density, prior, unit=unit), low / unit, high / unit


class PriorChoice(NamedTuple):
    """A name from `NAMED` or a Gammapy prior, with bounds on the norm."""

    prior: str | Prior = "flat"
    low: float = 0.0
    high: float = math.inf

    def density(self) -> NormPrior:
        """Return the prior as the statistics take it."""
        prior, (low, high) = self.prior, _bounded(*self)
        if not low < high:
            raise ValueError(
                f"The prior and the norm's bounds allow no norm above 0: they reach from {low:g} "
                f"to {high:g}. They apply to the norm, which is 1 at the model's flux."
            )
        if isinstance(prior, Prior):
            return NormPrior(
                None if type(prior) is UniformPrior else partial(_log_density, prior), low, high
            )
        if not isinstance(prior, str) or prior not in NAMED:
            raise ValueError(
                f"prior must be 'flat', 'inverse-sqrt' or a Gammapy Prior; got {prior!r}."
            )
        return NormPrior(NAMED[prior], low, high)

    def content(self) -> Content:
        """Return it as plain values, or raise if it could not be read back."""
        prior = self.prior
        if isinstance(prior, Prior):
            if type(prior) not in PRIOR_REGISTRY:
                raise ValueError(
                    f"The prior {type(prior).__name__} cannot be stored, so nothing was written. "
                    "Add its class to Gammapy's PRIOR_REGISTRY, or store to_table() without "
                    "posteriors."
                )
            values = {parameter.name: float(parameter.value) for parameter in prior.parameters}
            prior = {"type": np.atleast_1d(prior.tag)[0], "values": values, "weight": prior.weight}
        return {"prior": prior, "low": self.low, "high": self.high}

    @classmethod
    def from_content(cls, content: Content) -> "PriorChoice":
        """Invert `content`."""
        prior = content["prior"]
        if isinstance(prior, dict):
            prior = PRIOR_REGISTRY.get_cls(prior["type"])(**prior["values"], weight=prior["weight"])
        return cls(prior, content["low"], content["high"])
