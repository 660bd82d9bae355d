"""An uncertain alpha, everywhere that it can be stated."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.data import GTI
from gammapy.modeling import Fit
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import logsumexp

from gammapy_basil import (
    BasilDataset,
    BasilLightCurveEstimator,
    BasilMaker,
    OnOffPosterior,
)
from gammapy_basil.simulation.observation import START, plan_observation

from ..helpers import counts_only, estimate, faked, source, values, with_model
from ..paper.literal import log_weights

ONE_BIN = [1, 1.258925] * u.TeV


def averaged_literally(log_ratio, n_off, alpha, error):
    """The paper's weights of N_s, with the factor in alpha that it drops, averaged over alpha."""
    z = np.linspace(-8, 8, 161)
    n = len(log_ratio) + n_off + 1
    terms = [
        log_weights(log_ratio, n_off, a) + len(log_ratio) * np.log(a) - n * np.log1p(a) - x**2 / 2
        for a, x in zip(alpha * np.exp(error * z), z, strict=True)
    ]
    weights = logsumexp(terms, axis=0)
    return np.exp(weights - logsumexp(weights))


@pytest.mark.parametrize(("n_on", "n_off", "error"), [(4, 0, 0.3), (40, 60, 0.2), (215, 435, 0.1)])
@pytest.mark.parametrize("spread", [0, 1.5])
@pytest.mark.oldest
def test_the_posterior_is_the_papers_averaged_over_alpha(n_on, n_off, error, spread):
    log_ratio = np.random.default_rng(n_on).normal(0, spread, n_on)
    posterior = OnOffPosterior(n_on, n_off, 1 / 3, log_ratio, alpha_error=error)
    pmf, k = averaged_literally(log_ratio, n_off, 1 / 3, error), np.arange(n_on + 1)
    s = np.linspace(0, posterior.mean + 12 * posterior.std, 20_001)
    pdf = stats.poisson.pmf(k, s[:, None]) @ pmf
    cdf = integrate.cumulative_trapezoid(pdf, s, initial=0)
    tolerance = {"rtol": 0, "atol": 0.02 * posterior.std}
    assert_allclose(posterior.mode, s[pdf.argmax()], **tolerance)
    assert_allclose(posterior.ppf([0.16, 0.95]), np.interp([0.16, 0.95], cdf, s), **tolerance)
    assert_allclose(posterior.ts**0.5, (2 * np.log(pdf.max() / pdf[0])) ** 0.5, atol=0.02)
    assert_allclose(posterior.pmf(), pmf, atol=1e-3 * pmf.max())


@pytest.mark.parametrize("value", [-0.01, np.nan, np.inf, 5])
def test_an_absurd_value_is_refused(value, dataset):
    for state in (
        lambda: OnOffPosterior(5, 5, 1, alpha_error=value),
        lambda: BasilMaker(alpha_error=value),
        lambda: setattr(dataset, "alpha_error", value),
    ):
        with pytest.raises(ValueError, match=r"give 0\.01 for 1%"):
            state()
    assert dataset.alpha_error == 0.01


def deep_run(alpha_error, number=0):
    """Counts alone, with about 40 000 background events in the bin above 1 TeV."""
    planned = plan_observation(1 * u.h, obs_id=number, start=START + number * u.d)
    dataset = faked(planned, 0, alpha=1.0, alpha_error=alpha_error, model=source(4e-9))
    background = dataset.counts.copy(data=np.eye(30)[10].reshape(-1, 1, 1) * 4e4)
    dataset.fake(background, number)
    dataset.likelihood = None
    dataset.mask_fit = dataset.counts.geom.energy_mask(0.99 * u.TeV, 1.26 * u.TeV)
    return dataset


def expected_error(*runs):
    """On - Off in units of the norm, with one error of alpha shared by all runs."""
    on, off, signal = np.transpose(
        [[m.data[10, 0, 0] for m in (r.counts, r.counts_off, r.npred_signal())] for r in runs]
    )
    shared = off @ [run.alpha_error for run in runs]
    return np.sqrt(on.sum() + off.sum() + shared**2) / signal.sum()


@pytest.mark.filterwarnings("ignore:Using counts only")
@pytest.mark.slow
def test_points_light_curves_and_fits_have_the_error_of_the_closed_form():
    run = deep_run(0.02)
    expected = expected_error(run)
    assert expected > 2 * expected_error(deep_run(0))
    assert_allclose(values(estimate(run, ONE_BIN), "norm_err"), expected, rtol=0.02)
    curve = BasilLightCurveEstimator(energy_edges=ONE_BIN).run(run)
    assert_allclose(values(curve, "norm_err"), expected, rtol=0.02)
    spectrum = run.models[0].spectral_model
    spectrum.index.frozen = True
    assert Fit().run([run]).success
    assert spectrum.amplitude.error / 4e-9 == pytest.approx(expected, rel=0.02)


@pytest.mark.filterwarnings("ignore:Using counts only")
@pytest.mark.slow
def test_runs_with_different_errors_err_together_in_stacks_and_files(tmp_path):
    runs = with_model([deep_run(0.02), deep_run(0.021, 1)], source(4e-9))
    stack = runs.stack_reduce()
    stack.write(tmp_path / "stack.fits")
    stored = BasilDataset.read(tmp_path / "stack.fits")
    assert stack.alpha_error == stored.alpha_error == [0.02, 0.021]
    assert stack.copy().alpha_error == [0.02, 0.021]
    for datasets in (runs, with_model([stored], source(4e-9))):
        error = values(estimate(datasets, ONE_BIN), "norm_err")
        assert_allclose(error, expected_error(*runs), rtol=0.03)


@pytest.mark.filterwarnings("ignore:Using counts only")
def test_an_exact_run_beside_an_uncertain_one_is_not_diluted():
    runs = with_model([deep_run(0.0), deep_run(0.05, 1)], source(4e-9))
    # The inverse-variance mean of the two.
    expected = np.hypot(*(1 / expected_error(run) for run in runs)) ** -1
    assert_allclose(values(estimate(runs, ONE_BIN), "norm_err"), expected, rtol=0.03)


@pytest.mark.filterwarnings("ignore:Using counts only")
@pytest.mark.parametrize("convert", [lambda run: run, counts_only], ids=["events", "plain"])
def test_by_default_it_is_one_percent(convert):
    found = values(estimate(convert(deep_run(None)), ONE_BIN), "norm_err")
    assert_allclose(found, expected_error(deep_run(0.01)), rtol=0.02)


@pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
@pytest.mark.slow
def test_exact_runs_merge_with_their_like_whatever_the_order_of_observation():
    one = deep_run(0.0)
    background = one.counts.copy(data=np.eye(30)[10].reshape(-1, 1, 1) * 500)
    runs = with_model([one.copy(str(index)) for index in range(60)], source(2e-10))
    for index, run in enumerate(runs):
        run.gti = GTI.create(index * u.h, (index + 1) * u.h)
        run.fake(background, index)
        run.alpha_error = 0.1 * (index % 2)
    expected = np.hypot(expected_error(*runs[::2]) ** -1, expected_error(*runs[1::2]) ** -1) ** -1
    assert_allclose(values(estimate(runs, ONE_BIN), "norm_err"), expected, rtol=0.05)
