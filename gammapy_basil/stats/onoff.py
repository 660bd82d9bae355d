"""The paper on plain arrays, for any On/Off experiment."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..utils.limits import check_limit
from ..utils.types import Array
from .marginal import Group, MarginalLikelihood
from .membership import signal_count_pmf, signal_probabilities
from .posterior import Posterior

MAX_LOG_RATIO = 1e4
MAX_COUNT = 1e12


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

    Examples
    --------
    >>> posterior = OnOffPosterior(n_on=215, n_off=435, alpha=1 / 3)
    >>> round(posterior.mode, 1)
    69.9
    """

    def __init__(
        self, n_on: int, n_off: float, alpha: float, log_ratio: ArrayLike | None = None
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
        self._n_on = int(on)
        self._log_ratio = None if log_ratio is None else _log_ratios(log_ratio, self._n_on)
        if self._log_ratio is None:
            self._group = Group.from_counts(on, off, ratio)
        else:
            self._group = Group.from_events(self._log_ratio, off, ratio)
        super().__init__(MarginalLikelihood([self._group]))

    @classmethod
    def from_likelihoods(
        cls, n_on: int, n_off: float, alpha: float, signal: ArrayLike, background: ArrayLike
    ) -> "OnOffPosterior":
        """Build from the two densities at each On event.

        Parameters
        ----------
        n_on, n_off, alpha : float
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
            return cls(n_on, n_off, alpha, np.log(signal) - np.log(background))

    @cached_property
    def signal_probability(self) -> Array:
        """Each On event's probability of being signal. They sum to the mean of N_s."""
        check_limit("events", self._n_on, "Use the mean, which is that of N_s plus 1.")
        log_ratio = np.zeros(1) if self._log_ratio is None else self._log_ratio
        (result,) = signal_probabilities([self._group], [log_ratio], *self._table.quadrature())
        return np.full(self._n_on, result[0]) if self._log_ratio is None else result

    def pmf(self) -> Array:
        """Return the probability of each number of signal events N_s.

        Returns
        -------
        `~numpy.ndarray`
            The probabilities of N_s = 0, 1, …, ``n_on``.
        """
        check_limit("events", self._n_on, "Use the density of s, which is nearly the same.")
        group = self._group
        return signal_count_pmf(self._n_on, group.n_off, group.alpha, self._log_ratio, self.mode)


def _number(name: str, value: Any) -> float:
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
