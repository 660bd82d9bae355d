import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_basil import OnOffPosterior

from .literal import Literal

#: The paper's formulae at 50 digits.
CASES = json.loads((Path(__file__).parents[1] / "data" / "posteriors.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_agrees_with_the_reference(case):
    log_ratio = case["log_ratio"] and np.array(case["log_ratio"], dtype=float)
    posterior = OnOffPosterior(case["n_on"], case["n_off"], case["alpha"], log_ratio)
    position = {"rtol": 0, "atol": 1e-4 * case["std"]}
    assert_allclose(posterior.mode, case["mode"], **position)
    assert_allclose(posterior.mean, case["mean"], **position)
    assert_allclose(posterior.std, case["std"], **position)
    assert_allclose(posterior.credible_interval(0.68), case["interval_68"], **position)
    assert_allclose(posterior.upper_limit(0.95), case["limit_95"], **position)
    assert_allclose(posterior.ppf(case["cdf"][:-1]), case["s"][:-1], **position)
    assert_allclose(posterior.ts, case["ts"], rtol=0, atol=1e-4 * max(case["ts"], 1))
    assert_allclose(posterior.logpdf(case["s"]), case["logpdf"], rtol=1e-4, atol=1e-4)
    assert_allclose(posterior.cdf(case["s"]), case["cdf"], rtol=0, atol=1e-4)
    pmf = posterior.pmf()
    assert pmf[case["pmf_mode"]] == pytest.approx(pmf.max(), rel=1e-9)
    if "pmf" in case:
        assert_allclose(pmf, case["pmf"], rtol=1e-6, atol=1e-300)
        assert_allclose(posterior.signal_probability, case["signal_probability"], atol=1e-4, rtol=0)


def assert_matches_literal(log_ratio, n_off, alpha):
    posterior = OnOffPosterior(len(log_ratio), n_off, alpha, log_ratio)
    literal = Literal(log_ratio, n_off, alpha)
    position = {"rtol": 0, "atol": 1e-4 * literal.std}
    assert_allclose(posterior.mode, literal.mode, **position)
    assert_allclose([posterior.mean, posterior.std], [literal.mean, literal.std], **position)
    ts = 2 * (literal.logpdf(literal.mode) - literal.log_pmf[0])
    assert_allclose(posterior.ts, ts, rtol=0, atol=1e-4 * max(ts, 1))

    q = np.array([1e-5, 0.1, 0.5, 0.95, 1 - 1e-5])
    s = posterior.ppf(q)
    assert_allclose((literal.cdf(s) - q) / np.exp(literal.logpdf(s)), 0, **position)
    assert_allclose(posterior.logpdf(s), literal.logpdf(s), rtol=1e-4, atol=1e-4)

    low, high = posterior.credible_interval(0.68)
    assert_allclose(literal.cdf(high) - literal.cdf(low), 0.68, atol=1e-4)
    imbalance = literal.logpdf(low) - literal.logpdf(high)
    assert imbalance > -1e-3 if low == 0 else abs(imbalance) < 1e-3

    assert_allclose(posterior.pmf(), literal.pmf, rtol=1e-6, atol=1e-30)
    assert_allclose(posterior.signal_probability.sum(), literal.mean - 1, **position)


log_ratios = st.one_of(st.floats(-6, 6), st.floats(-800, 800), st.just(-np.inf))


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(log_ratios, max_size=60) | st.lists(st.floats(-3, 2), min_size=20, max_size=200),
    st.integers(0, 30) | st.floats(0, 5) | st.floats(0, 1e5),
    st.floats(np.log(1e-4), np.log(20)),
)
@pytest.mark.slow
def test_agrees_with_the_papers_recursion(log_ratio, n_off, log_alpha):
    assert_matches_literal(np.array(log_ratio), n_off, np.exp(log_alpha))


@pytest.mark.parametrize(
    ("n_signal", "n_background", "n_off", "alpha"),
    [
        (0, 3000, 9000, 1 / 3),
        (200, 2500, 2500, 1),
        (2000, 3, 0, 0.1),
        (0, 2000, 0, 20),
        (50, 2000, 100, 20),
    ],
)
def test_compressed_events_agree_with_the_papers_recursion(n_signal, n_background, n_off, alpha):
    rng = np.random.default_rng(1)
    log_ratio = np.r_[rng.normal(2, 2, n_signal), rng.normal(-2, 2, n_background), -np.inf, -800]
    assert_matches_literal(log_ratio, n_off, alpha)


@pytest.mark.parametrize(("n_on", "n_off"), [(0, 0), (7, 0), (40, 90), (5000, 14000), (5000, 2)])
def test_ratios_of_one_give_the_counts_only_result(n_on, n_off):
    counts = OnOffPosterior(n_on, n_off, 1 / 3)
    marked = OnOffPosterior.from_likelihoods(n_on, n_off, 1 / 3, np.full(n_on, 2), np.full(n_on, 2))
    assert_allclose(marked.credible_interval(), counts.credible_interval(), atol=1e-4 * counts.std)
    assert_allclose(marked.pmf(), counts.pmf(), rtol=1e-6, atol=1e-200)
    assert_allclose(marked.signal_probability, counts.signal_probability, rtol=1e-6)


@pytest.mark.parametrize("n_on", [50, 100_000])
def test_event_order_is_irrelevant(n_on):
    rng = np.random.default_rng(2)
    log_ratio, order = rng.normal(-1, 1.5, n_on), rng.permutation(n_on)
    one, other = (OnOffPosterior(n_on, 3 * n_on, 1 / 3, x) for x in (log_ratio, log_ratio[order]))
    assert_allclose(one.credible_interval(), other.credible_interval(), atol=1e-7 * one.std)
    assert_allclose(one.signal_probability[order], other.signal_probability, atol=1e-9)
    mean_count = one.pmf() @ np.arange(n_on + 1)
    assert_allclose([one.signal_probability.sum(), one.mean - 1], mean_count, atol=1e-4 * one.std)


@pytest.mark.slow
def test_ten_million_certain_events_give_a_gamma_distribution():
    n = 10**7
    posterior = OnOffPosterior(n, 10, 0.1, np.full(n, 60.0))
    q = [0.001, 0.5, 0.95]
    assert_allclose(posterior.ppf(q), stats.gamma.ppf(q, n + 1), rtol=0, atol=1e-4 * n**0.5)


def test_samples_follow_the_density_and_the_seed():
    posterior = OnOffPosterior(0, 4, 0.5)  # without On events it is exp(-s)
    samples = posterior.rvs(size=(100, 50), random_state=3)
    assert samples.shape == (100, 50)
    assert stats.kstest(samples.ravel(), "expon").pvalue > 0.001
    assert posterior.rvs(random_state=3) == samples[0, 0]


def test_methods_treat_the_ends_as_scipy_does():
    posterior, x = OnOffPosterior(0, 4, 0.5), np.array([[-1, 0, 2], [500, np.inf, np.nan]])
    assert_allclose(posterior.logpdf(x), stats.expon.logpdf(x), atol=1e-4)
    assert_allclose(posterior.cdf(x), stats.expon.cdf(x), atol=1e-4)
    assert_allclose(posterior.ppf([0, 1]), [0, np.inf])
    assert isinstance(posterior.pdf(1.0), float)
    assert pickle.loads(pickle.dumps(posterior)).upper_limit() == pytest.approx(
        -np.log(0.05), abs=1e-4
    )


def posterior_ranks(size, total, alpha, seed):
    """Return the truth's rank in the posterior, with the truth drawn from the prior."""
    rng, ranks = np.random.default_rng(seed), []
    for f in rng.random(size):
        shares = [f, (1 - f) * alpha / (1 + alpha), (1 - f) / (1 + alpha)]
        n_signal, n_background, n_off = rng.multinomial(total, shares)
        # Unit normals 2 apart have the log ratio 2x - 2.
        x = np.r_[rng.normal(2, 1, n_signal), rng.normal(0, 1, n_background)]
        ranks.append(OnOffPosterior(x.size, n_off, alpha, 2 * x - 2).cdf(f * rng.gamma(total + 2)))
    return np.array(ranks)


@pytest.mark.slow
def test_the_truths_rank_is_uniform_under_the_prior():
    ranks = posterior_ranks(size=1500, total=60, alpha=0.4, seed=4)
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1, 2, 1), "n_on"),
        ((1.5, 2, 1), "n_on"),
        ((1, -2, 1), "n_off"),
        ((1, np.nan, 1), "n_off"),
        ((1, 2, 0), "alpha"),
        ((1, 2, np.inf), "alpha"),
        ((2, 2, 1, [0.0]), "one value per On event"),
        ((2, 2, 1, [0.0, np.nan]), "NaN for 1 events"),
        ((2, 2, 1, [0.0, np.inf]), "background density above zero"),
        ((2, 2, 1, np.ma.array([0, 0], mask=[0, 1])), "masked"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        OnOffPosterior(*arguments)


def test_bad_densities_and_levels_are_named():
    with pytest.raises(ValueError, match="background holds"):
        OnOffPosterior.from_likelihoods(1, 1, 1, [1.0], [0.0])
    with pytest.raises(ValueError, match="signal holds"):
        OnOffPosterior.from_likelihoods(1, 1, 1, [-1.0], [1.0])
    with pytest.raises(ValueError, match="level"):
        OnOffPosterior(1, 1, 1).upper_limit(95)
    with pytest.raises(ValueError, match="Too many events"):
        OnOffPosterior(10**11, 1, 1).pmf()
