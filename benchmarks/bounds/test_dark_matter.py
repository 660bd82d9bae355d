"""The coverage and the bands of dark-matter limits."""

from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.searches import dark_matter
from gammapy_basil import (
    DarkMatterTarget,
)
from testbed.dwarfs import LOG_J, soft
from tests.darkmatter.test_estimator import empty  # noqa: F401


def test_the_limit_covers_a_signal_whose_factor_is_misstated():
    holds, _ = dark_matter.covered(soft, 1, [0.3, 0.6], 3, 100, 0)
    assert stats.binom.cdf(100 * holds, 100, 0.95) > 1e-3


def test_the_quick_bands_are_those_of_simulations(empty):
    ratios = dark_matter.quick_over_simulated(DarkMatterTarget(empty, LOG_J), soft, [2], 400)
    # Of 400 simulations, the median errs by 3% and the outer quantiles by 5%.
    assert_allclose(ratios, 1, atol=0.2)
    assert_allclose(ratios.mean(), 1, atol=0.1)
