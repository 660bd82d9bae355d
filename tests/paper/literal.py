"""The paper's formulae as written, in the log domain: slow, and free of our shortcuts."""

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import gammaln, logsumexp


def log_weights(log_ratio, n_off, alpha):
    """Appendix B's recursion for C, then the PMF of N_s, not normalised."""
    n_on = len(log_ratio)
    log_c = np.r_[0.0, np.full(n_on, -np.inf)]
    for x in log_ratio:
        log_c[1:] = np.logaddexp(log_c[1:], log_c[:-1] + x)
    k = np.arange(n_on + 1)
    return log_c + k * np.log1p(1 / alpha) + gammaln(k + 1) + gammaln(n_on + n_off - k + 1)


class Literal:
    def __init__(self, log_ratio, n_off, alpha):
        weights = log_weights(log_ratio, n_off, alpha)
        weights -= weights.max()  # or the sum below keeps only 11 digits
        self.log_pmf = weights - logsumexp(weights)
        self.pmf = np.exp(self.log_pmf)
        self.k = np.arange(len(weights))
        self.mean = self.pmf @ (self.k + 1)
        self.std = np.sqrt(self.pmf @ ((self.k + 1) * (self.k + 2)) - self.mean**2)

    def logpdf(self, s):
        return logsumexp(self.log_pmf + stats.poisson.logpmf(self.k, np.asarray(s)[..., None]), -1)

    def cdf(self, s):
        return stats.gamma.cdf(np.asarray(s)[..., None], self.k + 1) @ self.pmf

    @property
    def mode(self):
        def slope(s):
            terms = self.log_pmf + stats.poisson.logpmf(self.k, s)
            return np.exp(terms - logsumexp(terms)) @ self.k / s - 1

        return brentq(slope, 1e-9, len(self.k) + 1, xtol=1e-12) if slope(1e-9) > 0 else 0.0
