"""Events without chance, which show a bias in a single analysis."""

from collections import Counter

import numpy as np
from scipy import stats


class Expected:
    """Stands in for a random generator, and spreads its draws as evenly as they can lie.

    A count is its expectation. All draws of one size are the dimensions of a Sobol sequence,
    so that they fill their joint range evenly too.
    """

    def __init__(self):
        self._draws = Counter()

    def poisson(self, mean):
        return round(mean)

    def random(self, size):
        if np.ndim(size):
            return np.transpose([self.random(size[0]) for _ in range(size[1])])
        self._draws[size] += 1
        log2 = int(size).bit_length()
        points = stats.qmc.Sobol(self._draws[size], scramble=False).random_base2(log2)
        return points[:size, -1] + 0.5 ** (log2 + 1)

    def uniform(self, low, high, size):
        return low + (high - low) * self.random(size)

    def normal(self, mean=0, sigma=1, size=1):
        return stats.norm.ppf(self.random(size), mean, sigma)

    def beta(self, a, b, size=None):
        return stats.beta.ppf(self.random(np.size(a) if size is None else size), a, b)

    def choice(self, values, size):
        return values[(len(values) * self.random(size)).astype(int)]
