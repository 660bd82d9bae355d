"""The posterior of a signal's strength, from its likelihood and prior."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, roots_hermitenorm

from ..utils.random import generator
from ..utils.types import Array, Seed, Values
from .curve import Curve
from .exposure import smeared
from .priors import NormPrior
from .table import N_PROBES, Table, span_of

ONE_SIGMA = 0.6826894921370859
FLAT = NormPrior()

#: The probability is sought between these multiples of a curve's first and last norm above 0.
LOWEST, HIGHEST = 1e-30, 1e30
#: Log densities that differ by less than this are the same, but for rounding.
ROUNDING = 1e-9
#: The nodes of `quadrature`.
N_NODES = 24


class Posterior:
    """The posterior of a non-negative quantity, with methods as in `scipy.stats`.

    Flux points hold one for each norm, and `OnOffPosterior` is one for the expected number of
    signal events. All values are dimensionless. It is not built directly.
    """

    def __init__(self, curve: Curve, prior: NormPrior = FLAT, exposure_error: float = 0.0) -> None:
        self._at_nominal_exposure, self._prior = curve, prior
        self._exposure_error = exposure_error

    def __repr__(self) -> str:
        low, high = self.credible_interval()
        return (
            f"<{type(self).__name__}: mode {self.mode:.4g}, 68% interval {low:.4g} to {high:.4g}, "
            f"TS {self.ts:.4g}>"
        )

    @cached_property
    def _curve(self) -> Curve:
        return smeared(self._at_nominal_exposure, self._exposure_error)

    def _log_density(self, x: Array) -> Array:
        return self._curve(x) + self._prior(x)

    @cached_property
    def _span(self) -> tuple[float, float]:
        nodes = self._curve.norms[1:]
        probes = np.r_[nodes, np.geomspace(LOWEST * nodes[0], HIGHEST * nodes[-1], N_PROBES)]
        return span_of(self._log_density, probes, self._prior.low, self._prior.high)

    @property
    def _table(self) -> Table:
        """It is large and quick to build, so a light curve does not keep one for every point."""
        return Table(self._log_density, self._span)

    @cached_property
    def mode(self) -> float:
        """The most probable value.

        Under the prior 1/√s, whose density is infinite at 0, it is the peak away from 0 if the
        68% interval holds one.
        """
        table, (_, low, high) = self._table, self._prior
        values = table.log_density
        if self._prior.has_pole:
            is_falling = np.minimum.accumulate(values) == values
            is_within = table.norms <= self.credible_interval()[1]
            values = np.where(is_falling, -np.inf, values)
            if not (values.max() > -np.inf and is_within[values.argmax()]):
                return 0.0
        best = int(values.argmax())
        if values[0] > values[best] - ROUNDING:
            return float(low)
        return float(high) if best == values.size - 1 else table.peak(best)

    @cached_property
    def mean(self) -> float:
        """The mean."""
        table = self._table
        return float(table.norms @ table.probability)

    @cached_property
    def std(self) -> float:
        """The standard deviation."""
        table = self._table
        return self.mean * float(np.sqrt((table.norms / self.mean - 1) ** 2 @ table.probability))

    @cached_property
    def ts(self) -> float:
        """Twice the log of the marginal likelihood's maximum over its value at 0.

        Neither a prior nor an uncertainty of the exposure changes it.
        """
        if self._prior != FLAT or self._exposure_error:
            return Posterior(self._at_nominal_exposure).ts
        return max(2 * float(self._curve(np.array(self.mode)) - self._curve.values[0]), 0.0)

    def logpdf(self, x: ArrayLike) -> Values:
        """Return the natural log of the density.

        Parameters
        ----------
        x : array_like
            Values of any shape.

        Returns
        -------
        float or `~numpy.ndarray`
            ``-inf`` for negative values.
        """
        x = np.asarray(x, dtype=float)
        result = np.where(np.isnan(x), np.nan, -np.inf)
        inside = (x >= self._prior.low) & (x <= self._prior.high) & (x < np.inf)
        result[inside] = self._log_density(x[inside]) - self._table.log_integral
        return result[()]

    def pdf(self, x: ArrayLike) -> Values:
        """Return the density.

        Parameters
        ----------
        x : array_like
            Values of any shape.

        Returns
        -------
        float or `~numpy.ndarray`
        """
        return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Values:
        """Return the probability of a value below ``x``.

        Parameters
        ----------
        x : array_like
            Values of any shape.

        Returns
        -------
        float or `~numpy.ndarray`
        """
        x = np.asarray(x, dtype=float)
        return np.asarray(self._table.cdf(x))[()]

    def ppf(self, q: ArrayLike) -> Values:
        """Return quantiles: the inverse of `cdf`.

        Parameters
        ----------
        q : array_like
            Probabilities from 0 to 1.

        Returns
        -------
        float or `~numpy.ndarray`
        """
        q = np.asarray(q, dtype=float)
        if not ((q >= 0) & (q <= 1)).all():
            raise ValueError("q must be probabilities from 0 to 1, such as 0.95.")
        low, high = self._prior.low, self._prior.high
        x = self._table.ppf(q)
        return np.where(q == 0, low, np.where(q == 1, high, x))[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Values:
        """Draw samples.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default, one number.
        random_state : int or `~numpy.random.Generator`, optional
            The seed.

        Returns
        -------
        float or `~numpy.ndarray`
        """
        return self.ppf(generator(random_state).random(size))

    def credible_interval(self, level: float = ONE_SIGMA) -> tuple[float, float]:
        """Return the highest-density interval: the shortest that holds a given probability.

        It starts at 0 when its ends cannot have equal density.

        Parameters
        ----------
        level : float, optional
            The probability, between 0 and 1. By default 68.27%.

        Returns
        -------
        low, high : float
        """
        table = self._table
        below = table.shortest(_checked(level))
        low, high = table.ppf(np.array([below, below + level])).tolist()
        return low if below > 0 else self._prior.low, high

    def upper_limit(self, level: float = 0.95) -> float:
        """Return the value below which a given probability lies.

        Parameters
        ----------
        level : float, optional
            The probability, between 0 and 1. By default the paper's 95%.

        Returns
        -------
        float
        """
        return float(self._table.ppf(_checked(level)))


def _checked(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
    return float(level)


def quadrature(posterior: Posterior) -> tuple[Array, Array]:
    """Return norms and probabilities that average a smooth function over a ``posterior``."""
    scores, weights = roots_hermitenorm(N_NODES)
    matters = weights > 1e-9
    return np.asarray(posterior.ppf(ndtr(scores[matters]))), weights[matters] / weights.sum()


def log_evidence(curve: Curve, prior: NormPrior) -> float:
    """Return the log of the integral of a ``curve`` × a ``prior``, over the curve's value at 0."""
    return Posterior(curve, prior)._table.log_integral - float(curve.values[0])  # noqa: SLF001
