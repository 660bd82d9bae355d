"""The distribution of the number of signal events."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, gammaln, logsumexp, roots_hermitenorm

from ..utils.types import Array
from .compression import EXACT_UP_TO, LOWEST, compress
from .marginal import ALPHA_REACH, N_ALPHAS

#: The exponential of anything smaller is 0.
UNDERFLOW = -750.0
#: From this standard deviation up, a sum of Bernoulli variables is nearly normal.
NEARLY_NORMAL = 8
#: Halvings of the range in which the best alpha is sought, which leave 10⁻¹³ of it.
N_HALVINGS = 44


def signal_count_pmf(n_off: float, of_alpha: Array, log_ratio: Array | None, start: float) -> Array:
    """Return the probability of each number of signal events k, from 0 to N_on.

    It is the paper's PMF of N_s, (1 + 1/α)ᵏ e_k(r) k! (N - k)!, where the elementary symmetric
    polynomial e_k is its combinatorial term C.

    Parameters
    ----------
    n_off : float
        The number of Off events.
    of_alpha : `~numpy.ndarray`
        The `log_alpha_factor`.
    log_ratio : `~numpy.ndarray` or None
        Each On event's log r. None stands for counts alone.
    start : float
        A number near the peak.
    """
    n_on = of_alpha.size - 1
    k = np.arange(n_on + 1)
    log_pmf = of_alpha + gammaln(k + 1) + gammaln(n_on + n_off - k + 1)
    if log_ratio is None:
        log_pmf -= gammaln(k + 1) + gammaln(n_on - k + 1)
    else:
        log_pmf += _log_symmetric(log_ratio, log_pmf, start)
    return np.exp(log_pmf - logsumexp(log_pmf))


def log_alpha_factor(n_on: int, n_off: float, alpha: float, error: float) -> Array:
    """Return how ``alpha`` enters the probability of k signal events, for k from 0 to ``n_on``.

    That is the mean of α^(N_on - k) / (1 + α)^(N + 1 - k) over its relative ``error``, where N
    includes ``n_off``. For an exact alpha it is the paper's (1 + 1/α)ᵏ, but for a constant.
    """
    k = np.arange(n_on + 1)
    if not error:
        return k * math.log1p(1 / alpha)
    on, total = n_on - k, n_on + n_off + 1 - k

    def on_share(pull: Array) -> Array:
        return expit(math.log(alpha) + error * pull)

    # The integrand is log-concave in the pull. SciPy's root finders take one k at a time.
    best = np.zeros(k.size)
    for step in ALPHA_REACH / error / 2.0 ** np.arange(1, N_HALVINGS):
        best += step * np.sign(error * (on - total * on_share(best)) - best)
    width = (1 + error**2 * total * on_share(best) * (1 - on_share(best))) ** -0.5

    terms = []
    for node, weight in zip(*roots_hermitenorm(N_ALPHAS), strict=True):
        pull = best + node * width
        log_alpha = math.log(alpha) + error * pull
        log_integrand = on * log_alpha - total * np.logaddexp(0, log_alpha) - pull**2 / 2
        terms.append(log_integrand + node**2 / 2 + math.log(weight))
    return logsumexp(terms, axis=0) + np.log(width)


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
                if not jump:
                    raise RuntimeError(
                        f"The probability of {missing} signal events cannot be computed from these "
                        "log ratios. Use the density of s, which is nearly the same."
                    )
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
    if sigma < NEARLY_NORMAL and n > EXACT_UP_TO:
        # All frequencies count here, and compression fails for events with even odds.
        low, high = math.floor(-u - 1), math.ceil(-u + 1)
        far = (nodes < low) | (nodes >= high)
        near = log_ratio[(log_ratio >= low) & (log_ratio < high)]
        nodes, weight = np.append(nodes[far], near), np.append(weight[far], np.ones(near.size))

    period = 2 * math.ceil(6 * sigma + 12) + 1
    angle = 2 * np.pi / period * np.arange(period // 2 + 1)
    if sigma >= NEARLY_NORMAL:
        angle = angle[angle < 9 / sigma]
    odds = nodes + u
    # Likely events are counted as certain less a correction, which keeps the logs on one branch.
    likely = (odds > 0) & (sigma < NEARLY_NORMAL)
    q = expit(np.where(likely, -odds, odds))
    turn = np.expm1(1j * angle[:, None])
    log_cf = np.log(1 + q * np.where(likely, turn.conj(), turn)) @ weight
    log_cf += 1j * angle * (round(weight @ likely) - target)
    density = np.fft.irfft(np.exp(log_cf).conj(), period)
    k = np.arange(max(target - period // 2, 1), min(target + period // 2, n) + 1)
    k = k[density[k - target] > 0.01 * density[0]]
    return k, np.log(density[k - target]) + np.logaddexp(0, odds) @ weight - u * k
