"""The coverage and the bands of dark-matter limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.searches import dark_matter
from gammapy_basil import BasilWarning, DarkMatterTarget
from testbed.dwarfs import LOG_J, model, observed, planned, soft
from tests.darkmatter.test_estimator import empty, run  # noqa: F401
from tests.helpers import said_by


def test_the_limit_covers_a_signal_whose_factor_is_misstated():
    holds, _ = dark_matter.covered(soft, 1, [0.3, 0.6], 3, 100, 0)
    assert stats.binom.cdf(100 * holds, 100, 0.95) > 1e-3


def test_the_quick_bands_are_those_of_simulations(empty):
    ratios = dark_matter.quick_over_simulated(DarkMatterTarget(empty, LOG_J), soft, [2], 400)
    # Of 400 simulations, the median errs by 3% and the outer quantiles by 5%.
    assert_allclose(ratios, 1, atol=0.2)
    assert_allclose(ratios.mean(), 1, atol=0.1)


def test_the_global_significance_is_below_the_local_one():
    signal = model("line", 0.6, 1.2e-25)
    target = DarkMatterTarget(observed(planned(10), 0, signal), LOG_J)
    with pytest.warns(BasilWarning, match="lower bound"):
        bright = observed(planned(10), 0, model("line", 0.6, 1e-23))
        result = run(DarkMatterTarget(bright, LOG_J), [0.6], "line", n_simulations=40)
        assert_allclose(result.global_significance, stats.norm.isf(1 / 41))
    result = run(target, [0.25, 0.6, 1.4], "line", n_simulations=200, random_state=0)
    local = stats.norm.sf(result.to_table()["sqrt_ts"].max())
    # Lines so far apart share no events.
    chance, (found, _) = 1 - (1 - local) ** 3, said_by(lambda: result.global_significance)
    error = np.sqrt(chance / 200) + 1 / 200
    assert abs(stats.norm.sf(found) - min(chance, 0.5)) < 4 * error
