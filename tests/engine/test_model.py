"""The engine against brute-force integration, from a handful of events to millions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_basil import OnOffPosterior
from gammapy_basil.engine.curve import norms_about, scan
from gammapy_basil.engine.posterior import Posterior, quadrature
from testbed.binned import GAMMAS, HADRONS, T_EDGES, Binned, built, posterior_of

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
    posterior = posterior_of(case.cells(on, off))
    span = max(posterior.mode - 7 * posterior.std, 0), posterior.mode + 14 * posterior.std
    expected, sqrt_ts = Brute(case, on, off).summary(*span)
    found = [posterior.mode, *posterior.credible_interval(0.68), posterior.upper_limit(0.95)]
    error = (expected[2] - expected[1]) / 2
    assert_allclose(found, expected, rtol=0, atol=0.05 * error)
    assert_allclose(posterior.ts**0.5, sqrt_ts, rtol=1e-3, atol=0.05)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("nuisance", NUISANCES)
@pytest.mark.slow
def test_mode_interval_and_limit_are_within_5_percent_of_the_error(size, nuisance):
    assert_agrees_with_brute_force(Binned(*SIZES[size], **NUISANCES[nuisance]))


@pytest.mark.parametrize("nuisance", ["none", "all"])
def test_the_events_probabilities_sum_to_the_mean_signal(nuisance):
    # With a flat prior, the mean of s is that of N_s plus 1. A wider PSF changes what s counts.
    case = Binned(30, 100, **NUISANCES[nuisance] | {"width_error": 0})
    model, _ = built(case.cells(*case.draw(np.random.default_rng(1))))
    posterior = Posterior(model.curve())
    total = model.source_share(*quadrature(posterior)) @ model.rows.n
    assert total + 1 == pytest.approx(posterior.mean, abs=0.02 * posterior.std)


@pytest.mark.parametrize("size", ["empty", "handful", "faint", "bright"])
@pytest.mark.parametrize("alpha_error", [0, 0.05])
def test_in_the_papers_case_it_gives_the_papers_posterior(size, alpha_error):
    case = Binned(*SIZES[size], alpha_error=alpha_error)
    on, off = case.draw(np.random.default_rng(2))
    ratios = np.outer(case.position(0.0) / np.diff(T_EDGES), GAMMAS / HADRONS)
    log_ratio = np.repeat(np.log(ratios).ravel(), on.ravel())
    paper = OnOffPosterior(on.sum(), off.sum(), case.alpha, log_ratio, alpha_error=alpha_error)
    ours = posterior_of(case.cells(on, off))

    quantiles = [0.025, 0.16, 0.5, 0.84, 0.975]
    found, expected = ([x.mode, *x.ppf(quantiles)] for x in (ours, paper))
    assert_allclose(found, expected, rtol=0, atol=0.05 * paper.std)
    assert_allclose(ours.ts**0.5, paper.ts**0.5, atol=0.05)


def test_a_result_does_not_depend_on_earlier_calls():
    case = Binned(30, 100, **NUISANCES["all"])
    cells, norms = case.cells(*case.draw(np.random.default_rng(3))), np.array([5.0, 40.0])
    expected = built(cells)[0].log_m(norms)
    model, _ = built(cells)
    model.curve(), model.best_fit(1e4), model.with_counts(2 * model.rows.n).curve()
    assert_array_equal(model.log_m(norms), expected)


def test_a_small_step_in_a_likelihood_costs_neither_time_nor_accuracy():
    """A nuisance leaves one where it goes from one peak to another."""

    def log_m(norm):
        return 200 - (norm - 20) ** 2 / 2 + 0.1 * (norm > 20.7)

    curve = scan(log_m, norms_about(20, 1), 0.01)
    assert curve.norms.size < 100
    assert_allclose(Posterior(curve).credible_interval(), [19, 21], atol=0.1)
