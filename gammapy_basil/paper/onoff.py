"""The paper on plain arrays, for any On/Off experiment."""

import math
from functools import cached_property
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from ..engine.curve import norms_about, scan
from ..engine.posterior import Posterior, quadrature
from ..utils.limits import check_alpha_error, check_limit
from ..utils.types import Array
from .compression import BINS_PER_UNIT, EXACT_UP_TO, compress
from .marginal import Marginal
from .pmf import log_alpha_factor, signal_count_pmf

#: Larger values of log r would overflow. Their excess is a constant factor for any s > 0.
LOG_RATIO_CAP = 300.0
#: Beyond ± this log ratio, an event's probability to be signal is constant to all digits.
CERTAIN = 100.0
MAX_LOG_RATIO = 1e4
MAX_COUNT = 1e12
#: The spline through ln m is refined until it predicts that to this.
TOLERANCE = 2e-5


class OnOffPosterior(Posterior):
    """The posterior of s, the expected number of signal events in the On region.

    It follows D'Amico et al. (2021), Secs. I and III, with flat priors on signal and
    background. The cost is linear in the number of events.

    Parameters
    ----------
    n_on : int
        The number of On events.
    n_off : float
        The number of Off events. It need not be an integer.
    alpha : float
        The On exposure over the Off exposure.
    log_ratio : array_like, optional
        For each On event, the natural log of its signal density over its background density,
        both normalised over the On region and the cuts. It may be ``-inf``. Without it, the
        counts alone are used.
    alpha_error : float, optional
        The relative uncertainty of alpha, such as 0.01. The true alpha is the given one times
        exp(``alpha_error`` × z), and the likelihood is averaged over a standard normal z.

    Examples
    --------
    >>> posterior = OnOffPosterior(n_on=215, n_off=435, alpha=1 / 3)
    >>> round(posterior.mode, 1)
    69.9

    With an uncertain alpha, the same counts are less significant:

    >>> uncertain = OnOffPosterior(n_on=215, n_off=435, alpha=1 / 3, alpha_error=0.1)
    >>> round(posterior.ts**0.5, 1), round(uncertain.ts**0.5, 1)
    (4.6, 3.1)
    """

    def __init__(
        self,
        n_on: int,
        n_off: float,
        alpha: float,
        log_ratio: ArrayLike | None = None,
        *,
        alpha_error: float = 0.0,
    ) -> None:
        on, off, ratio = _number("n_on", n_on), _number("n_off", n_off), _number("alpha", alpha)
        if not (0 <= on <= MAX_COUNT and on.is_integer()):
            raise ValueError(f"n_on must be a whole number of events, 0 to 1e12; got {n_on}.")
        if not 0 <= off <= MAX_COUNT:
            raise ValueError(f"n_off must be a number of events, 0 to 1e12; got {n_off}.")
        if not 0 < ratio < math.inf:
            raise ValueError(
                f"alpha, the On over the Off exposure, must be positive and finite; got {alpha}."
            )
        self._n_on, self._n_off, self._alpha = int(on), off, ratio
        self._alpha_error = check_alpha_error(alpha_error)
        self._log_ratio = None if log_ratio is None else _log_ratios(log_ratio, self._n_on)
        nodes, weight = np.zeros(1), np.array([on])
        if self._log_ratio is not None:
            nodes, weight = compress(self._log_ratio)
        beyond_cap = float(np.maximum(nodes - LOG_RATIO_CAP, 0) @ weight)
        marginal = self._marginal = Marginal(_ratio(nodes), weight, off, ratio, self._alpha_error)

        def log_m(s: Array) -> Array:
            return np.where(s > 0, marginal.log_m(s) + beyond_cap, 0)

        super().__init__(scan(log_m, norms_about(*marginal.rough_peak()), TOLERANCE))

    @classmethod
    def from_likelihoods(
        cls,
        n_on: int,
        n_off: float,
        alpha: float,
        signal: ArrayLike,
        background: ArrayLike,
        *,
        alpha_error: float = 0.0,
    ) -> "OnOffPosterior":
        """Build from the two densities at each On event.

        Parameters
        ----------
        n_on, n_off, alpha, alpha_error : float
            As for the class.
        signal, background : array_like
            The densities p(x | signal) and p(x | background), in the same unit, both normalised
            over the On region and the cuts.

        Returns
        -------
        `OnOffPosterior`
        """
        signal, background = (
            _per_event("signal", signal, n_on),
            _per_event("background", background, n_on),
        )
        if not (np.isfinite(signal) & (signal >= 0)).all():
            raise ValueError("signal holds NaN, infinite or negative densities. Give values ≥ 0.")
        if not (np.isfinite(background) & (background > 0)).all():
            raise ValueError(
                "background holds NaN, infinite, negative or zero densities. A zero would make "
                "one event an infinitely significant source: give positive values."
            )
        with np.errstate(divide="ignore"):
            return cls(
                n_on, n_off, alpha, np.log(signal) - np.log(background), alpha_error=alpha_error
            )

    @cached_property
    def signal_probability(self) -> Array:
        """Each On event's probability of being signal. They sum to the mean of N_s."""
        check_limit("events", self._n_on, "Use the mean, which is that of N_s plus 1.")
        log_ratio = np.zeros(self._n_on) if self._log_ratio is None else self._log_ratio

        def probability(log_ratio: Array) -> Array:
            ratio, (norms, chances) = _ratio(log_ratio), quadrature(self)
            return chances @ np.array([self._marginal.signal_share(s, ratio) for s in norms])

        if log_ratio.size <= EXACT_UP_TO:
            return probability(log_ratio)
        # It is smooth in log r, so a spline will do for many events.
        log_ratio = np.clip(log_ratio, -CERTAIN, CERTAIN)
        grid = np.arange(log_ratio.min() - 0.1, log_ratio.max() + 0.1, 1 / BINS_PER_UNIT)
        spline = CubicSpline(grid, probability(grid))
        return np.where(log_ratio > -CERTAIN, np.clip(spline(log_ratio), 0, 1), 0.0)

    def pmf(self) -> Array:
        """Return the probability of each number of signal events N_s.

        Returns
        -------
        `~numpy.ndarray`
            The probabilities of N_s = 0, 1, …, ``n_on``.
        """
        check_limit("events", self._n_on, "Use the density of s, which is nearly the same.")
        factor = log_alpha_factor(self._n_on, self._n_off, self._alpha, self._alpha_error)
        return signal_count_pmf(self._n_off, factor, self._log_ratio, self.mode)


def _ratio(log_ratio: Array) -> Array:
    return np.exp(np.minimum(log_ratio, LOG_RATIO_CAP))


def _number(name: str, value: SupportsFloat) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be one number; got {value!r}.") from None


def _per_event(name: str, values: ArrayLike, n_on: int) -> Array:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. Give a value for every On event.")
    check_limit("events", np.size(values), "Cut the most background-like events first.")
    result = np.array(values, dtype=float)
    if result.shape != (n_on,):
        raise ValueError(
            f"{name} has shape {result.shape}, but n_on is {n_on}. Give one value per On event."
        )
    return result


def _log_ratios(values: ArrayLike, n_on: int) -> Array:
    log_ratio = _per_event("log_ratio", values, n_on)
    highest = log_ratio.max(initial=0.0)
    if math.isnan(highest):
        raise ValueError(
            f"log_ratio is NaN for {np.isnan(log_ratio).sum()} events. Check the two densities."
        )
    if highest > MAX_LOG_RATIO:
        raise ValueError(
            f"log_ratio reaches {highest:.3g}, which would make one event a certain source. "
            "Give the log of the ratio, with a background density above zero."
        )
    return log_ratio
