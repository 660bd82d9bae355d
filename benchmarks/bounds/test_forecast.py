"""The forecast of CTAO's gain, against simulations."""

import numpy as np
from numpy.testing import assert_allclose

from benchmarks.gains import gain
from benchmarks.paper import trials
from tests.test_studies import assert_within_errors


def test_ctao_errors_are_those_of_the_forecast(gammapy_data):
    observation = gain.observe()
    signal, background = gain.expected_counts(observation)
    expected = gain.forecast(
        0.1 * signal, background, gain.count_regions(observation, gain.LAYOUTS[0])
    )
    norm, error, *cuts = gain.simulate(observation, 0.1, expected, background[-1], 12)
    bright = expected.variance < 0.1**2
    assert bright.sum() >= 5
    assert_allclose(error.mean(axis=0)[bright], np.sqrt(expected.variance[bright]), rtol=0.05)
    variances = (expected.variance, expected.cut.variance, expected.wide_cut.variance)
    for estimates, variance in zip((norm, *cuts), variances, strict=True):
        assert_within_errors(trials.bias(((estimates - 1) / np.sqrt(variance)).ravel()), 0)
