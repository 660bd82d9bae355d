"""The posterior of a signal's strength, from its likelihood and prior."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..utils.cache import Cache
from ..utils.random import generator
from ..utils.types import Seed, Values
from .curve import Curve, fit_density
from .exposure import without_exposure_error
from .outline import Likelihood
from .priors import NormPrior
from .table import Table

ONE_SIGMA = 0.6826894921370859
FLAT = NormPrior()

#: A table is large and quick to build, so a light curve does not keep one for every point.
_tables: Cache[Table] = Cache(32)


def log_posterior(likelihood: Likelihood, prior: NormPrior) -> Curve:
    """Fit the log of likelihood × prior, wherever that holds probability."""
    low, high, offset = likelihood.outline()
    start, stop = prior.low, prior.high
    offset = max(offset, 1e-13 * high)
    if prior.has_pole:  # 1/√s holds 1e-11 of its probability below this start
        start = offset = 1e-22 * min(high, stop)
    if start > 0:
        offset = min(offset, start)
    low, high = max(low, start), min(high, stop)
    if not low < high:  # the bounds exclude the likelihood's peak
        low, high = start, min(stop, 2 * start + high)
    return fit_density(lambda x: likelihood(x) + prior(x), low, high, offset, (start, stop))


class Posterior:
    """The posterior of a non-negative quantity, with methods as in `scipy.stats`.

    Flux points hold one for each norm, and `OnOffPosterior` is one for the expected number of
    signal events. All values are dimensionless. It is not built directly.
    """

    def __init__(self, likelihood: Likelihood, prior: NormPrior = FLAT) -> None:
        self._likelihood = likelihood
        self._prior = prior

    def __repr__(self) -> str:
        low, high = self.credible_interval()
        return (
            f"<{type(self).__name__}: mode {self.mode:.4g}, 68% interval {low:.4g} to {high:.4g}, "
            f"TS {self.ts:.4g}>"
        )

    @cached_property
    def _curve(self) -> Curve:
        return log_posterior(self._likelihood, self._prior)

    @property
    def _table(self) -> Table:
        return _tables.get(None, lambda: Table(self._curve), self._curve)

    @cached_property
    def _peak(self) -> tuple[float, float]:
        side, x, log_density = self._table.peak(self._prior.has_pole)
        if self._prior.has_pole and x > self.credible_interval()[1]:
            side = -1
        return (self._prior.low, max(x, self._prior.low), self._prior.high)[side + 1], log_density

    @cached_property
    def _null(self) -> float:
        return float(self._likelihood(np.zeros(1))[0])

    @property
    def mode(self) -> float:
        """The most probable value.

        Under the prior 1/√s, whose density is infinite at 0, it is the peak away from 0 if the
        68% interval holds one.
        """
        return float(self._peak[0])

    @cached_property
    def mean(self) -> float:
        """The mean."""
        x, weight = self._table.quadrature()
        return float(x @ weight)

    @cached_property
    def std(self) -> float:
        """The standard deviation."""
        x, weight = self._table.quadrature()
        return float(np.sqrt((x - self.mean) ** 2 @ weight))

    @cached_property
    def ts(self) -> float:
        """Twice the log of the marginal likelihood's maximum over its value at 0.

        Neither a prior nor an uncertainty of the exposure changes it.
        """
        unsmeared = without_exposure_error(self._likelihood)
        if self._prior != FLAT or unsmeared is not self._likelihood:
            return Posterior(unsmeared).ts
        return max(2 * (self._peak[1] - self._null), 0.0) if self.mode > 0 else 0.0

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
        values = x[inside]
        log_density = self._curve(values)
        far = np.isnan(log_density) | (values == 0)
        if far.any():
            log_density[far] = self._likelihood(values[far]) + self._prior(values[far])
        result[inside] = log_density - self._table.log_integral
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
        return np.where(x <= self._prior.low, 0.0, self._table.cdf(np.maximum(x, 0)))[()]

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
        x = np.clip(self._table.ppf(np.maximum(q, 1e-300)), low, high)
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
        below = self._table.shortest(_checked(level))
        low = self._quantile(below) if below > 0 else self._prior.low
        return low, self._quantile(min(below + level, 1.0))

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
        return self._quantile(_checked(level))

    def _quantile(self, q: float) -> float:
        return min(max(float(self._table.ppf(q)), self._prior.low), self._prior.high)


def _checked(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
    return float(level)


def log_bayes_factor(likelihood: Likelihood, prior: NormPrior, log_integral: float) -> float:
    """Return the log of the likelihood's mean under a prior, over its value at 0."""
    null = float(likelihood(np.zeros(1))[0])
    return Table(log_posterior(likelihood, prior)).log_integral - log_integral - null
