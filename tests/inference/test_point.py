"""The engine against brute-force integration, from a handful of events to millions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gammapy_basil.inference import scored
from gammapy_basil.inference.point import Point
from gammapy_basil.stats.posterior import Posterior
from gammapy_basil.stats.priors import NormPrior
from testbed.binned import Binned

from .brute import Brute

SIZES = {
    "empty": (0, 3),
    "handful": (5, 3),
    "faint": (15, 1000),
    "bright": (500, 300),
    "faint in millions": (1000, 3e6),
    "millions": (1e6, 3e6),
}
NUISANCES = {
    "none": {},
    "width": {"width_error": 0.1},
    "wide width": {"width_error": 0.3},
    "shift": {"shift_error": 0.3},
    "alpha": {"alpha_error": 0.05},
    "slope": {"plausible_slope": 0.07},
    "all": {"width_error": 0.1, "shift_error": 0.3, "alpha_error": 0.05, "plausible_slope": 0.07},
}


def assert_agrees_with_brute_force(case):
    truth = {"width": 1.5, "shift": -1.0, "alpha": 1.0, "slope": -case.plausible_slope}
    on, off = case.draw(np.random.default_rng(0), **truth)
    measurement = case.measurement(on, off)
    posterior = Posterior(Point(measurement).likelihood)
    span = max(posterior.mode - 7 * posterior.std, 0), posterior.mode + 14 * posterior.std
    expected, sqrt_ts = Brute(case, on, off).summary(*span)
    found = [posterior.mode, *posterior.credible_interval(0.68), posterior.upper_limit(0.95)]
    error = (expected[2] - expected[1]) / 2
    assert_allclose(found, expected, rtol=0, atol=0.02 * error)
    assert_allclose(posterior.ts**0.5, sqrt_ts, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("nuisance", NUISANCES)
@pytest.mark.slow
def test_mode_interval_and_limit_are_within_2_percent_of_the_error(size, nuisance):
    assert_agrees_with_brute_force(Binned(*SIZES[size], **NUISANCES[nuisance]))


@pytest.mark.parametrize("size", ["faint in millions", "millions"])
@pytest.mark.parametrize("nuisance", NUISANCES)
@pytest.mark.slow
def test_so_they_are_with_compressed_rows(size, nuisance, monkeypatch):
    monkeypatch.setattr(scored, "MANY_ROWS", 100)
    assert_agrees_with_brute_force(Binned(*SIZES[size], **NUISANCES[nuisance]))


@pytest.mark.parametrize("nuisance", ["none", "all"])
def test_the_events_probabilities_sum_to_the_mean_signal(nuisance):
    # With a flat prior, the mean of s is that of N_s plus 1. A wider PSF changes what s counts.
    case = Binned(30, 100, **NUISANCES[nuisance] | {"width_error": 0})
    measurement = case.measurement(*case.draw(np.random.default_rng(1)))
    point = Point(measurement, keep_events=True)
    posterior = Posterior(point.likelihood)
    total = point.signal_probabilities(NormPrior()) @ measurement.on.events
    assert total + 1 == pytest.approx(posterior.mean, abs=0.02 * posterior.std)
