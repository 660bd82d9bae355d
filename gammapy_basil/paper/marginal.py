r"""The likelihood of one On/Off measurement, and its integral over the background.

With :math:`N = N_{on} + N_{off}`, :math:`B = (1 + \alpha) b` and
:math:`\rho_i = (1 + 1/\alpha) r_i`, the paper's sum over :math:`N_s` (Sec. III) is

.. math:: m(s) = e^{-s} \int dB \, e^{-B} \frac{B^N}{N!} \prod_i (1 + \rho_i s / B).

It is 1 at s = 0, and costs one logarithm per event and quadrature node.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, newton
from scipy.special import logsumexp, roots_hermitenorm, softmax

from ..utils.types import Array

#: The peak is found to this share of its width.
LAST_STEP = 1e-3
#: The nodes of the Gauss-Hermite rule for an uncertain alpha.
N_ALPHAS = 12
#: The best alpha is sought within this of the stated one, in its log.
ALPHA_REACH = 60.0


class Rule(NamedTuple):
    """A quadrature rule about a peak of width 1."""

    #: The rule serves from this N_off + 1 up, which is a lower bound on the curvature in log B.
    least_off: float
    nodes: Array
    weights: Array

    def about(self, centre: Array, width: Array) -> tuple[Array, Array]:
        """Return values of B and their weights in log B, as (node, case).

        The peak lies at ``centre``, and has a ``width`` in log B.
        """
        nodes, weights = self.nodes[:, None], self.weights[:, None] * width
        if not self.least_off:
            return centre * np.exp(width * nodes), weights
        root = 1 + width * (nodes / 2)  # the integrand is close to normal in √B
        return centre * root * root, weights / root


def _hermite_rule(least_off: float, order: int) -> Rule:
    nodes, weights = roots_hermitenorm(order)
    return Rule(least_off, nodes, weights * np.exp(nodes**2 / 2))


def _tailed_rule() -> Rule:
    """Return a trapezoid rule stretched to the left, where few Off events leave a long tail."""
    step, start_of_tail, growth = 0.3, -4.4, 1.3
    even = step * np.arange(-32, 24)
    stretch = np.exp((start_of_tail - even) / growth)
    return Rule(0, even - stretch, step * (1 + stretch / growth))


#: Each gives ln m to 10⁻⁸.
RULES = _hermite_rule(500, 6), _hermite_rule(100, 8), _hermite_rule(30, 14), _tailed_rule()


def log_likelihood(s: Array, b: Array, rho: Array, weight: Array, n_off: float) -> Array:
    """Return the log of the integrand of m in log B, over its peak value without signal.

    Parameters
    ----------
    s, b : `~numpy.ndarray`
        The expected signal and B, which broadcast to (..., case).
    rho, weight : `~numpy.ndarray`
        The On events' ρ as (case, event), and how many events each stands for.
    n_off : float
        The number of Off events.
    """
    total = weight.sum() + n_off + 1  # the B at that peak
    excess = (b - total) / total
    of_marks = np.log1p(rho * (s / b)[..., None]) @ weight
    return of_marks - s + total * (np.log(b / total) - excess)


class Marginal:
    """m(s), for a measurement with flat priors on the signal and on the background.

    Parameters
    ----------
    ratio, weight : `~numpy.ndarray`
        The On events' likelihood ratios r, and how many events each stands for.
    n_off, alpha, alpha_error : float
        As for `OnOffPosterior`.
    """

    def __init__(
        self, ratio: Array, weight: Array, n_off: float, alpha: float, alpha_error: float
    ) -> None:
        self._ratio, self._weight, self._n_off = ratio, weight, n_off
        self._alpha, self._alpha_error, self._n_on = alpha, alpha_error, float(weight.sum())
        self._rule = next(rule for rule in RULES if n_off + 1 >= rule.least_off)
        self._without_signal = logsumexp(self._nodes(0.0).log_terms)

    def log_m(self, s: Array) -> Array:
        """Return ln m at each ``s`` of a 1D array."""
        if self._alpha_error:
            integrals = np.array([logsumexp(self._nodes(each).log_terms) for each in s])
        else:
            nodes = self._over_background(s, np.full(s.size, self._alpha))
            integrals = np.logaddexp.reduce(nodes.log_terms, axis=0)
        return integrals - self._without_signal

    def signal_share(self, s: float, ratio: Array) -> Array:
        """Return the chance that an event of each ``ratio`` is signal, given ``s``."""
        on_background, log_terms = self._nodes(s)
        shares = s * ratio / (on_background.reshape(-1, 1) + s * ratio)
        return softmax(log_terms.ravel()) @ shares

    def rough_peak(self) -> tuple[float, float]:
        """Return about where m peaks, and its width."""
        background, weight = self._alpha * (self._n_off + 1), self._weight

        def scores(s: float) -> Array:
            return self._ratio / (background + s * self._ratio)

        start = 1e-3  # at 0, an event that must be signal would have no finite score
        mode = start
        if weight @ scores(start) > 1:
            mode = brentq(lambda s: weight @ scores(s) - 1, start, self._n_on + 1, xtol=start)
        return mode, float(weight @ scores(mode) ** 2 + (weight @ scores(mode) - 1) ** 2) ** -0.5

    def _nodes(self, s: float) -> "_Nodes":
        """Return the quadrature over the background, and over an uncertain alpha."""
        error = self._alpha_error
        if not error:
            return self._over_background(np.array([s]), np.array([self._alpha]))

        def slope(pull: float) -> float:
            """Differentiate the log of likelihood × prior by alpha's pull, at the best B."""
            alpha = np.array([self._alpha * math.exp(error * pull)])
            (b,), _ = self._best_background(np.array([s]), alpha)
            # At the best b, any excess of the On background is a lack of the Off background.
            return error * float(b / (1 + alpha[0]) - self._n_off - 1) - pull

        best = brentq(slope, -ALPHA_REACH / error, ALPHA_REACH / error, xtol=1e-8)
        step = 1e-3 * min(1 / error, 1)
        width = ((slope(best - step) - slope(best + step)) / (2 * step)) ** -0.5
        _, nodes, weights = _hermite_rule(0, N_ALPHAS)
        pull = best + width * nodes
        alpha = self._alpha * np.exp(error * pull)
        on_background, log_terms = self._over_background(np.full(pull.size, s), alpha)
        # These factors of the likelihood hold alpha alone, and so are no part of m.
        total = self._n_on + self._n_off + 1
        of_alpha = self._n_on * error * pull - total * np.log1p(
            (alpha - self._alpha) / (1 + self._alpha)
        )
        return _Nodes(on_background, log_terms + of_alpha - pull**2 / 2 + np.log(width * weights))

    def _over_background(self, s: Array, alpha: Array) -> "_Nodes":
        """Return the quadrature over the background, for each pair of s and alpha."""
        b, weights = self._rule.about(*self._best_background(s, alpha))
        rho = np.outer(1 + 1 / alpha, self._ratio)
        log_terms = log_likelihood(s, b, rho, self._weight, self._n_off) + np.log(weights)
        return _Nodes(b * alpha / (1 + alpha), log_terms)

    def _best_background(self, s: Array, alpha: Array) -> tuple[Array, Array]:
        """Return the B at which the integrand peaks, and its width in log B."""
        off, rate = self._n_off + 1, np.outer(s * (1 + 1 / alpha), self._ratio)

        def curvature(b: Array) -> Array:
            return off + (b[:, None] / (rate + b[:, None])) ** 2 @ self._weight

        def backgrounds(b: Array) -> Array:
            """Return how many of the events are background, which at the peak is B itself."""
            return off + (b[:, None] / (rate + b[:, None])) @ self._weight

        # B / backgrounds is concave, so Newton's method rises from the least B to the peak.
        unit = math.sqrt(off)
        b = unit * newton(
            lambda x: unit * x / backgrounds(unit * x) - 1,
            np.full(s.size, unit),
            lambda x: unit * curvature(unit * x) / backgrounds(unit * x) ** 2,
            tol=LAST_STEP,
        )
        return b, curvature(b) ** -0.5


class _Nodes(NamedTuple):
    """The nodes of a quadrature, as (node, case)."""

    #: αb, the background in the On region.
    on_background: Array
    #: The log of each node's term in the integral.
    log_terms: Array
