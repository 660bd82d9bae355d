r"""The likelihood with the background integrated out: the one place where it is computed.

With :math:`N = N_{on} + N_{off}`, :math:`B = (1 + \alpha) b` and
:math:`\rho_i = (1 + 1/\alpha) r_i`, the paper's sum over :math:`N_s` (D'Amico et al. 2021,
Sec. III) equals

.. math:: m(s) = e^{-s} \int dB \, e^{-B} \frac{B^N}{N!} \prod_i (1 + \rho_i s / B),

which is 1 at s = 0 and costs one logarithm per event and quadrature node.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import gammaln, roots_hermitenorm

from ..utils.types import Array
from .compression import compress

#: Larger values of log rho would overflow. Their excess is a constant factor for any s > 0.
LOG_RHO_CAP = 300.0
BLOCK = 2**16  # array elements worked on at once


class Group(NamedTuple):
    """One On/Off measurement with its own unknown background; s = norm × nu + known."""

    log_rho: Array
    weight: Array
    n_off: float
    alpha: float
    nu: float = 1.0
    known: float = 0.0

    @classmethod
    def from_events(
        cls, log_ratio: Array, n_off: float, alpha: float, nu: float = 1.0, known: float = 0.0
    ) -> "Group":
        """Build from each On event's log of signal over background density."""
        nodes, weight = compress(log_ratio)
        return cls(nodes + math.log1p(1 / alpha), weight, n_off, alpha, nu, known)

    @classmethod
    def from_counts(
        cls, n_on: float, n_off: float, alpha: float, nu: float = 1.0, known: float = 0.0
    ) -> "Group":
        """Build from counts alone, where every event has r = 1."""
        log_rho = np.array([math.log1p(1 / alpha)])
        return cls(log_rho, np.array([float(n_on)]), n_off, alpha, nu, known)


class Outline(NamedTuple):
    """Roughly where a likelihood lies. It only guides the adaptive interpolation."""

    low: float
    high: float
    #: The distance from 0 over which the likelihood can change by a factor of a few.
    offset: float


class Likelihood(Protocol):
    """A log likelihood of the norm."""

    def __call__(self, norm: Array) -> Array:
        """Evaluate at a 1D array of norms ≥ 0."""

    def outline(self) -> Outline:
        """Say roughly where it lies."""


def _hermite_rule(order: int) -> tuple[Array, Array]:
    nodes, weights = roots_hermitenorm(order)
    return nodes, weights * np.exp(nodes**2 / 2)


def _tailed_rule() -> tuple[Array, Array]:
    """Return a trapezoid rule stretched to the left, where few Off events leave a long tail."""
    step = 0.3
    t = step * np.arange(-32, 24)
    stretch = np.exp(-(t + 4.4) / 1.3)
    return t - stretch, step * (1 + stretch / 1.3)


#: The least curvature in log B for which each rule is good to about 1e-9.
HERMITE_RULES = [
    (curvature, _hermite_rule(order)) for curvature, order in [(500, 6), (100, 8), (30, 14)]
]
TAILED_RULE = _tailed_rule()


class _Batch:
    """Groups of like size, padded to one rectangle. Arrays are (group, s, node, event)."""

    def __init__(self, groups: Sequence[Group], index: Array) -> None:
        self.index = index
        shape = (len(groups), max(1, *(group.weight.size for group in groups)))
        log_rho, weight = np.zeros(shape), np.zeros(shape)
        for row, group in enumerate(groups):
            log_rho[row, : group.weight.size] = group.log_rho
            weight[row, : group.weight.size] = group.weight
        self.rho = np.exp(np.minimum(log_rho, LOG_RHO_CAP))[:, None, :]
        self.weight = weight[:, :, None]
        self.excess = np.maximum(log_rho - LOG_RHO_CAP, 0)[:, None, :] @ self.weight
        scalars = np.array([group[2:] for group in groups], dtype=float)
        n_off, self.alpha, self.nu, self.known = scalars.T[:, :, None, None]
        self.off = n_off + 1
        self.total = self.off + self.weight.sum(axis=1, keepdims=True)

    def peak(self, s: Array, b: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the B where the integrand in log B peaks, its curvature, and 1/(B + rho s)."""
        b = np.maximum(self.total - s, self.off) if b is None else b
        rate = self.rho * s
        while True:
            inverse = 1 / (rate + b)
            first = self.off / b + inverse @ self.weight
            curvature = self.off + (inverse * inverse) @ self.weight * (b * b)
            # Newton on 1/first, which is concave in B: it converges from any start.
            step = (first - 1) * first * b / curvature
            b = np.maximum(b * (1 + step), self.off)
            if not (step * step * curvature).max() > 0.25:
                return b, curvature, inverse

    def integrand(self, s: Array) -> tuple[Array, Array, Array]:
        """Return nodes B and terms, with m(s) = exp(scale) × the sum of the terms."""
        centre, curvature, _ = self.peak(s)
        sigma, least = curvature**-0.5, curvature.min()
        for needed, (nodes, weights) in HERMITE_RULES:
            if least >= needed:
                root = 1 + sigma * (nodes / 2)  # the integrand is close to normal in √B
                b, weights = centre * root * root, weights / root
                break
        else:
            nodes, weights = TAILED_RULE
            b = centre * np.exp(sigma * nodes)

        work = (s / b).reshape(len(s), -1, 1) * self.rho
        work += 1
        exponent = (np.log(work, out=work) @ self.weight).reshape(b.shape)
        relative = b / self.total
        exponent += self.total * (np.log(relative) - (relative - 1))
        top = exponent.max(axis=2, keepdims=True)
        scale = top - s + np.log(sigma) + (self.excess - _log_gamma_scaled(self.total))
        return b, np.exp(exponent - top) * weights, scale

    def log_m(self, s: Array) -> Array:
        """Return log m for s ≥ 0 of shape (group, s, 1)."""
        step = max(1, BLOCK // (8 * self.rho.size))
        result = np.empty(s.shape)
        for start in range(0, s.shape[1], step):
            _, terms, scale = self.integrand(s[:, start : start + step])
            result[:, start : start + step] = scale + np.log(terms.sum(axis=2, keepdims=True))
        return np.where(s > 0, result, 0.0)

    def log_m_below_zero(self, s: Array) -> Array:
        """Continue log m to s < 0 as a parabola, for minimisers that step there."""
        rho, n = np.minimum(self.rho, 1e6), np.maximum(self.total - 1, 1e-300)
        gain = rho @ self.weight / n
        pairs = (gain**2 * n - (rho * rho) @ self.weight / n) / np.maximum(n - 1, 1)
        # Without On events m has no curvature, and nothing would bound the fit.
        least = 1 / (self.alpha * (1 + self.alpha) * self.off + self.total - self.off + 1)
        return (gain - 1) * s - np.maximum(gain**2 - pairs, least) * s * s / 2


def _log_gamma_scaled(a: Array) -> Array:
    """Return log(Γ(a) eᵃ / aᵃ), by Stirling's series where the terms would cancel."""
    if a.max() < 1e4:
        return gammaln(a) + a * (1 - np.log(a))
    stirling = 0.5 * np.log(2 * np.pi / a) + 1 / (12 * a)
    return np.where(a < 1e4, gammaln(a) + a * (1 - np.log(a)), stirling)


def _batches(groups: Sequence[Group]) -> Iterator[_Batch]:
    sizes = [group.weight.size for group in groups]
    members: list[int] = []
    for index in sorted(range(len(groups)), key=sizes.__getitem__):
        if members and (len(members) + 1) * sizes[index] > BLOCK // 32:
            yield _Batch([groups[i] for i in members], np.array(members))
            members = []
        members.append(index)
    yield _Batch([groups[i] for i in members], np.array(members))


class MarginalLikelihood:
    """The log of the product of the groups' m(norm × nu + known).

    Parameters
    ----------
    groups : sequence of `Group`
        At least one.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self._batches = list(_batches(groups))
        self._size = len(groups)

    def __call__(self, norm: Array) -> Array:
        """Evaluate at a 1D array of norms ≥ 0."""
        result = np.zeros(norm.size)
        for batch in self._batches:
            result += batch.log_m(batch.nu * norm[:, None] + batch.known).sum(axis=(0, 2))
        return result

    def by_group(self) -> Array:
        """Return each group's log m at norm 1, where nu may be negative."""
        result = np.empty(self._size)
        for batch in self._batches:
            s = batch.nu + batch.known
            value = batch.log_m(np.maximum(s, 0))
            if s.min() < 0:
                value += batch.log_m_below_zero(np.minimum(s, 0))
            result[batch.index] = value.ravel()
        return result

    def background(self, norm: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield each group's index, nodes B and their probabilities, of shape (norm, node)."""
        for batch in self._batches:
            b, terms, _ = batch.integrand(batch.nu * norm[:, None] + batch.known)
            yield from zip(batch.index, b, terms / terms.sum(axis=2, keepdims=True), strict=True)

    def outline(self) -> Outline:
        """Locate the likelihood by Newton steps on its profile."""
        nu = n_on = excess = steepest = 0.0
        for batch in self._batches:
            on = batch.total - batch.off
            nu += batch.nu.sum()
            n_on += on.sum()
            excess += (on - batch.alpha * (batch.off - 1) - batch.known).sum()
            slope = np.minimum(batch.rho, 1e13) @ batch.weight / batch.total
            steepest = max(steepest, (batch.nu * slope / (1 + slope * batch.known)).max())

        norm = max(excess, math.sqrt(n_on + 1)) / nu
        for _ in range(30):
            score, information = self._profile(norm)
            # Background-like events carry no information, and leave an exponential.
            width = (information + (nu / (n_on + 40)) ** 2) ** -0.5
            step = score * width**2
            if abs(step) < 0.7 * width or (step < -norm and -score * norm < 1):
                break
            norm = max(norm + step, norm / 8)

        mode = max(norm + step, 0.0)
        rise = 8.5 * width + 22 * min(width / max(mode, width), 1) * min(width, 3 / nu + width / 4)
        if norm + step < 0:
            rise = min(rise, 38 / -score + norm)
        low = mode * math.exp(-9.5 * width / mode) if mode > 3 * width else 0.0
        return Outline(low, mode + rise, min(rise / 8, 1 / max(steepest, 1e-300)))

    def _profile(self, norm: float) -> tuple[float, float]:
        """Return the slope and minus the curvature of the profile likelihood."""
        score = information = 0.0
        for batch in self._batches:
            b, curvature, inverse = batch.peak(batch.nu * norm + batch.known)
            pull = batch.rho * inverse
            cross = (pull * inverse) @ batch.weight * b
            own = (pull * pull) @ batch.weight - cross * cross / curvature
            score += np.vdot(batch.nu, pull @ batch.weight - 1)
            information += np.vdot(batch.nu * batch.nu, own)
        return float(score), max(float(information), 0.0)
