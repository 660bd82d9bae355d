"""Limits from scans, against brute force on the likelihood of plain counts."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

from gammapy_basil.darkmatter.scans import Scans, Target, background_events, fluctuated, limits


class Count(NamedTuple):
    """n events on a known background b, for a signal of ν times the rate."""

    n: float
    b: float
    nu: float = 1.0

    def __call__(self, rate):
        return self.n * np.log1p(self.nu * rate / self.b) - self.nu * rate

    @property
    def end(self):
        return (max(self.n - self.b, 0) + 9 * self.n**0.5 + 38) / self.nu


def ours(counts, errors, from_posterior=False):
    targets = [Target([Scans.stack([Scans.of(x)])], e) for x, e in zip(counts, errors, strict=True)]
    return np.ravel(limits(targets, 0.95, from_posterior))


CASES = [
    ([Count(90, 100)], [0.0]),
    ([Count(120, 100)], [0.02]),
    ([Count(0, 0.1)], [0.7]),
    ([Count(1000, 100)], [3.5]),
    ([Count(130, 100), Count(7, 10, 3)], [0.5, 1.5]),
    ([Count(200, 100, 0.01), Count(10, 10)], [2.0, 0.7]),  # these two disagree
]


@pytest.mark.parametrize(("counts", "errors"), CASES)
def test_the_profile_is_that_of_a_search_over_every_pull(counts, errors):
    pulls = np.linspace(-8, 8, 8001)

    def stat(log_rate):
        each = zip(counts, errors, strict=True)
        return sum((pulls**2 - 2 * x(np.exp(log_rate + e * pulls))).min() for x, e in each)

    grid = np.linspace(-8, 16, 481)
    values = np.array([stat(x) for x in grid])
    lowest = min(values.min(), 0)
    last = np.flatnonzero(values < lowest + 2.7055)[-1]
    limit = np.exp(brentq(lambda x: stat(x) - lowest - 2.7055, *grid[last : last + 2]))
    assert_allclose(ours(counts, errors), [limit, np.sqrt(-lowest)], rtol=0.01, atol=0.01)


@pytest.mark.parametrize(("count", "error"), [(x[0], e[0]) for x, e in CASES[:4]])
def test_the_posterior_is_that_of_the_signal_over_an_independent_factor(count, error):
    """Under a flat prior, the factor's log is normal about -error²."""
    signal = np.linspace(1e-6, count.end, 100_000)
    weights = np.exp(count(signal) - count(signal).max())

    def below(log_rate):
        shift = log_rate - np.log(signal) - error**2
        return np.average(stats.norm.cdf(shift / max(error, 1e-9)), weights=weights) - 0.95

    assert_allclose(ours([count], [error], True)[0], np.exp(brentq(below, -9, 40)), rtol=0.01)


def test_the_quick_bands_are_the_closed_form_on_a_large_background():
    (scans,) = fluctuated([Scans.of(Count(1e6, 1e6))])
    found = np.quantile(limits([Target([scans], 0)], 0.95, False).rate, stats.norm.cdf([-1, 0, 1]))
    assert_allclose(found, 1e3 * np.array([np.hypot(1, 1.645) - 1, 1.645, 2.645]), rtol=0.01)


@pytest.mark.parametrize("background", [0.5, 3, 30])
def test_the_background_of_plain_counts_is_recognised(background):
    halves = [Scans.of(Count(background / 2, background / 2))] * 2
    assert_allclose(background_events(halves), background, rtol=0.03)


@pytest.mark.parametrize("number", [5, 30])
def test_the_quick_bands_of_many_parts_are_those_of_their_sum(number):
    def bands(parts):
        rates = limits([Target(fluctuated(parts), 0)], 0.95, False).rate
        return np.quantile(rates, stats.norm.cdf(range(-2, 3)))

    part = Scans.of(Count(1e4, 1e4, 1 / number))
    assert_allclose(bands([part] * number), bands([Scans.of(Count(*[1e4 * number] * 2))]), 0.02)
