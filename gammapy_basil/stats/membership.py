"""Which On events are signal: each one's probability, and the distribution of their number."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import expit, gammaln, logsumexp

from ..utils.types import Array
from .compression import BINS_PER_UNIT, EXACT_UP_TO, LOWEST, compress
from .marginal import Group, MarginalLikelihood

UNDERFLOW = -750.0


def signal_probabilities(
    groups: Sequence[Group], log_ratios: Sequence[Array], norm: Array, weight: Array
) -> list[Array]:
    """Return each event's probability to come from the source, for each group.

    That is rho × norm × nu / (B + rho × s), averaged over B and over the nodes ``norm`` with
    their probabilities ``weight``.
    """
    results: list[Array] = [np.empty(0)] * len(groups)
    norm, weight = norm[norm > 0], weight[norm > 0]
    for index, b, probability in MarginalLikelihood(groups).background(norm):
        group, log_ratio = groups[index], log_ratios[index]
        s = norm * group.nu + group.known
        odds = (np.log(s[:, None] / b) + math.log1p(1 / group.alpha)).ravel()
        terms = (probability * (weight * norm * group.nu / s)[:, None]).ravel()
        matters = terms >= 1e-14 * terms.max()
        results[index] = _mean_expit(log_ratio, odds[matters], terms[matters])
    return results


def _mean_expit(x: Array, shifts: Array, weights: Array) -> Array:
    def exact(x: Array) -> Array:
        parts = np.array_split(x, 1 + x.size * shifts.size // 2**18)
        return np.concatenate([expit(part[:, None] + shifts) @ weights for part in parts])

    if x.size <= EXACT_UP_TO:
        return exact(x)
    # The function is smooth, and constant to all digits beyond these ends.
    low, high = np.clip([x.min(), x.max()], -40 - shifts.max(), 40 - shifts.min())
    grid = np.arange(low - 0.1, high + 0.1, 1 / BINS_PER_UNIT)
    values = np.clip(CubicSpline(grid, exact(grid))(np.clip(x, low, high)), 0, weights.sum())
    return np.where(x == -np.inf, 0.0, values)


def signal_count_pmf(
    n_on: int, n_off: float, alpha: float, log_ratio: Array | None, start: float
) -> Array:
    """Return the probability of each number of signal events, from 0 to ``n_on``.

    It is the paper's PMF of N_s: e_k(rho) k! (N - k)!, where the elementary symmetric polynomial
    e_k is its combinatorial term C. ``start`` is a number near the peak.
    """
    k = np.arange(n_on + 1)
    log_pmf = k * math.log1p(1 / alpha) + gammaln(k + 1) + gammaln(n_on + n_off - k + 1)
    if log_ratio is None:
        log_pmf -= gammaln(k + 1) + gammaln(n_on - k + 1)
    else:
        log_pmf += _log_symmetric(log_ratio, log_pmf, start)
    return np.exp(log_pmf - logsumexp(log_pmf))


def _log_symmetric(log_ratio: Array, log_factor: Array, start: float) -> Array:
    """Return log e_k(r), outwards from ``start`` until e_k × factor underflows."""
    result = np.full(log_factor.size, -np.inf)
    result[0] = 0.0
    log_ratio = log_ratio[log_ratio > -np.inf]
    if not log_ratio.size:
        return result
    log_ratio = np.maximum(log_ratio, LOWEST if log_ratio.size > EXACT_UP_TO else -1e4)
    nodes, weight = compress(log_ratio)
    first = min(max(round(start), 1), log_ratio.size)
    top = -np.inf
    for direction in (1, -1):
        missing, jump = first, 0
        while 1 <= missing <= log_ratio.size:
            target = min(max(missing + direction * jump, 1), log_ratio.size)
            k, values = _tilted(log_ratio, nodes, weight, target)
            if not k[0] <= missing <= k[-1]:  # this window is narrower than the last
                jump //= 2
                continue
            result[k] = values
            edge = k[-1] if direction > 0 else k[0]
            top = max(top, (values + log_factor[k]).max())
            if result[edge] + log_factor[edge] < top + UNDERFLOW:
                break
            missing, jump = edge + direction, k.size // 3
    return result


def _tilted(log_ratio: Array, nodes: Array, weight: Array, target: int) -> tuple[Array, Array]:
    """Return log e_k for the k near ``target``.

    Tilted by exp(u k), e_k is the distribution of a sum of Bernoulli variables. A tilt that puts
    its mean at ``target`` makes it large there, so that a short Fourier sum gives it accurately.
    """
    n = log_ratio.size
    mean = min(target, n - 0.2)
    reach = math.log(n) + 5
    u = brentq(
        lambda u: expit(nodes + u) @ weight - mean, -nodes.max() - reach, reach - nodes.min()
    )
    p = expit(nodes + u)
    sigma = math.sqrt(p * (1 - p) @ weight)
    if sigma < 8 and n > EXACT_UP_TO:
        # All frequencies count here, and compression fails for events with even odds.
        low, high = math.floor(-u - 1), math.ceil(-u + 1)
        far = (nodes < low) | (nodes >= high)
        near = log_ratio[(log_ratio >= low) & (log_ratio < high)]
        nodes, weight = np.append(nodes[far], near), np.append(weight[far], np.ones(near.size))

    period = 2 * math.ceil(6 * sigma + 12) + 1
    angle = 2 * np.pi / period * np.arange(period // 2 + 1)
    if sigma >= 8:
        angle = angle[angle < 9 / sigma]
    odds = nodes + u
    # Likely events are counted as certain less a correction, which keeps the logs on one branch.
    likely = (odds > 0) & (sigma < 8)
    q = expit(np.where(likely, -odds, odds))
    turn = np.expm1(1j * angle[:, None])
    log_cf = np.log(1 + q * np.where(likely, turn.conj(), turn)) @ weight
    log_cf += 1j * angle * (round(weight @ likely) - target)
    density = np.fft.irfft(np.exp(log_cf).conj(), period)
    k = np.arange(max(target - period // 2, 1), min(target + period // 2, n) + 1)
    k = k[density[k - target] > 0.01 * density[0]]
    return k, np.log(density[k - target]) + np.logaddexp(0, odds) @ weight - u * k
