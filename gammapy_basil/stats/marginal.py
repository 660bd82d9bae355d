r"""The integral over the unknown background: the one place where it is computed.

With :math:`N = N_{on} + N_{off}`, :math:`B = (1 + \alpha) b` and
:math:`\rho_i = (1 + 1/\alpha) r_i`, the paper's sum over :math:`N_s` (D'Amico et al. 2021,
Sec. III) equals Eq. 3 of the manual's method page,

.. math:: m(s) = e^{-s} \int dB \, e^{-B} \frac{B^N}{N!} \prod_i (1 + \rho_i s / B).

It is 1 at s = 0, and costs one logarithm per event and quadrature node.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from ..utils.types import Array

#: A quadrature rule needs the peak only roughly: a last Newton step of half its width will do.
ROUGH_PEAK = 0.5
#: Newton's method needs under ten steps. After this many, only rounding still moves it.
MAX_STEPS = 100


class Rule(NamedTuple):
    """A quadrature rule about a peak of width 1."""

    #: The rule serves from this N_off + 1 up, which is a lower bound on the curvature in log B.
    least_off: float
    nodes: Array
    weights: Array

    def about(self, centre: Array, width: Array) -> tuple[Array, Array]:
        """Return values of B and their weights in log B, as (node, case, measurement).

        The peak lies at ``centre``, and has a ``width`` in log B.
        """
        nodes, weights = self.nodes[:, None, None], self.weights[:, None, None] * width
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


TAILED_RULE = _tailed_rule()
#: These give log m to 1e-8, and to 1e-3. The tests hold both.
EXACT_RULES = (_hermite_rule(500, 6), _hermite_rule(100, 8), _hermite_rule(30, 14), TAILED_RULE)
QUICK_RULES = (_hermite_rule(1000, 2), _hermite_rule(30, 6), TAILED_RULE)


class BackgroundIntegrals:
    """Several On/Off measurements side by side, each with an unknown background of its own.

    A row stands for On events that have the same ratio r. The methods take ``rate``, which is
    ρ s for each row, as (case, row), and ``signal``, which is s, as (case, measurement).

    Parameters
    ----------
    weight : `~numpy.ndarray`
        The number of On events in each row. A measurement's rows are consecutive.
    sizes : `~numpy.ndarray`
        The number of rows in each measurement; at least one.
    n_off : `~numpy.ndarray`
        The number of Off events in each measurement.
    rules : sequence of `Rule`, optional
        From the one that needs the most Off events to one that needs none.
    """

    def __init__(
        self, weight: Array, sizes: Array, n_off: Array, rules: Sequence[Rule] = EXACT_RULES
    ) -> None:
        self.weight, self.sizes, self.n_off, self.rules = weight, sizes, n_off, rules
        self.starts = np.cumsum(sizes) - sizes
        self.n_on = np.add.reduceat(weight, self.starts)
        #: N + 1, where the integrand in log B peaks if there is no signal.
        self.total = self.n_on + n_off + 1

    def per_row(self, values: Array) -> Array:
        """Repeat each measurement's value for its rows, along the last axis."""
        return values if self.sizes.size == 1 else np.repeat(values, self.sizes, axis=-1)

    def over_events(self, values: Array) -> Array:
        """Sum a value per row over each measurement's On events, along the last axis."""
        if self.sizes.size == 1:
            return (values @ self.weight)[..., None]
        return np.add.reduceat(values * self.weight, self.starts, axis=-1)

    def peak(self, rate: Array, signal: Array, last_step: float) -> tuple[Array, Array]:
        """Return the B at which the integrand in log B peaks, and minus its log's curvature.

        Newton's steps end with one below ``last_step`` of the peak's width.
        """
        off = self.n_off + 1
        b = np.maximum(self.total - signal, off)
        for _ in range(MAX_STEPS):
            b_of_row = self.per_row(b)
            is_background = b_of_row / (rate + b_of_row)
            ratio = (off + self.over_events(is_background)) / b  # 1 at the peak
            curvature = off + self.over_events(is_background * is_background)
            # 1 / ratio is concave in B, so Newton's method on it converges from any start.
            step = (ratio - 1) * ratio * b / curvature
            b = np.maximum(b * (1 + step), off)
            if not (step * step * curvature).max() > last_step**2:
                break
        return b, curvature

    def log_integrand(self, rate: Array, b: Array) -> Array:
        """Return the log of the integrand in log B, over its peak value without signal."""
        factors = rate * self.per_row(1 / b)
        factors += 1
        excess = b / self.total - 1
        from_events = self.over_events(np.log(factors, out=factors))
        return from_events + self.total * (np.log(b / self.total) - excess)

    def log_m(self, rate: Array, signal: Array) -> Array:
        """Return log m, as (case, measurement)."""
        result = np.empty(signal.shape)
        for part, members, _, _, terms, log_scale in self._quadratures(rate, signal):
            result[:, members] = np.log(terms.sum(axis=0)) + log_scale - part.log_normalisation
        return np.where(signal > 0, result - signal, 0.0)

    def mean_inverse(self, rate: Array, signal: Array) -> Array:
        """Return the mean of 1 / (B + ρ s) over the background's posterior, as (case, row)."""
        result = np.empty(rate.shape)
        for part, _, rows, b, terms, _ in self._quadratures(rate, signal):
            probability = part.per_row(terms / terms.sum(axis=0))
            result[:, rows] = (probability / (part.per_row(b) + rate[:, rows])).sum(axis=0)
        return result

    @cached_property
    def log_normalisation(self) -> Array:
        """The log of the integral without signal. The same rule gives it, so that m(0) is 1."""
        b, weights = self.rules[0].about(self.total[None], self.total[None] ** -0.5)
        exponent = self.total * (np.log(b / self.total) - (b / self.total - 1))
        return np.log((np.exp(exponent) * weights).sum(axis=0))

    @cached_property
    def _parts(self) -> list[tuple["BackgroundIntegrals", Array | slice, Array | slice]]:
        """The measurements that share a rule, with their places and their rows."""
        least = np.array([rule.least_off for rule in self.rules])
        choice = (self.n_off[:, None] + 1 < least).sum(axis=1)
        parts: list[tuple[BackgroundIntegrals, Array | slice, Array | slice]] = []
        for index in np.unique(choice):
            chosen = choice == index
            members, rows = (
                slice(None) if mask.all() else np.flatnonzero(mask)
                for mask in (chosen, np.repeat(chosen, self.sizes))
            )
            arrays = self.weight[rows], self.sizes[members], self.n_off[members]
            parts.append((BackgroundIntegrals(*arrays, [self.rules[index]]), members, rows))
        return parts

    def _quadratures(self, rate: Array, signal: Array) -> Iterator["_Quadrature"]:
        for part, members, rows in self._parts:
            rule, own_rate = part.rules[0], rate[:, rows]
            centre, curvature = part.peak(own_rate, signal[:, members], ROUGH_PEAK)
            b, weights = rule.about(centre, curvature**-0.5)
            exponent = part.log_integrand(own_rate, b)
            top = exponent.max(axis=0)
            terms = np.exp(exponent - top) * weights
            yield _Quadrature(part, members, rows, b, terms, top)


class _Quadrature(NamedTuple):
    """Some measurements' integrals: exp(log_scale) × the sum of the terms over the nodes."""

    part: BackgroundIntegrals
    members: Array | slice
    rows: Array | slice
    #: Both as (node, case, measurement).
    b: Array
    terms: Array
    log_scale: Array
