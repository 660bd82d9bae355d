"""The smooth spectrum, the levels and the blocks, against closed forms and brute force."""

import itertools

import numpy as np
import pytest
from astropy.stats import bayesian_blocks
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_basil.estimators.blocks import _least_penalties, best_partition
from gammapy_basil.forward import levels
from gammapy_basil.forward.marks.energy import IN_ENERGY
from gammapy_basil.forward.smoothing import smooth

LOG_ENERGY = np.arange(12) * 0.46


@pytest.mark.parametrize("n", [0, 1, 7, 10_000])
def test_one_bin_has_the_half_event_of_jeffreys_prior(n):
    fit = smooth(np.array([n * 1.0]), np.ones(1), np.zeros(1), IN_ENERGY)
    assert_allclose(fit.expected, n + 0.5, rtol=0, atol=0.02 * (n + 0.5) ** 0.5)  # of its error
    assert_allclose(fit.added, 0.5, rtol=5e-3)


@pytest.mark.parametrize("step", [1, 3, 1 / 3])
def test_the_smooth_spectrum_covers_a_truth_unlike_the_guess(step):
    truth = (
        60 * np.exp(-1.2 * LOG_ENERGY + 0.05 * LOG_ENERGY**2) * np.where(LOG_ENERGY > 1, step, 1)
    )
    rng, guess = np.random.default_rng(0), np.exp(-1.7 * LOG_ENERGY)
    fits = [smooth(rng.poisson(truth) * 1.0, guess, LOG_ENERGY, IN_ENERGY) for _ in range(300)]
    # The added events are half of the expected ones times the variance of their log.
    pulls = np.array([np.log(x.expected / truth) / np.sqrt(2 * x.added / x.expected) for x in fits])
    assert np.mean(pulls < -2) < 0.06  # a background that is too low would invent a source
    assert 0.6 < np.mean(abs(pulls) < 1) < 0.85


def test_well_filled_bins_keep_their_own_counts():
    counts = 1e6 * np.array([1, 5, 0.2, 3, 3, 0.1])
    fit = smooth(counts, np.ones(6), LOG_ENERGY[:6], IN_ENERGY)
    assert_allclose(fit.expected, counts, rtol=1e-4)


@pytest.mark.slow
def test_any_counts_can_be_smoothed():
    rng = np.random.default_rng(1)
    for _ in range(300):
        size = rng.integers(2, 60)
        x = np.linspace(0, rng.uniform(0.1, 10), size)
        guess = np.exp(-1.7 * x - rng.uniform(0, 60) * np.exp(-5 * x))
        counts = rng.poisson(10 ** rng.uniform(-2, 5) * np.exp(-rng.uniform(0, 4) * x))
        counts = counts * (rng.random(size) > rng.choice([0, 0.3]))
        fit = smooth(counts * 1.0, guess, x, IN_ENERGY)
        assert (fit.expected > 0).all() and np.isfinite(fit.centre).all()
        assert counts.sum() < fit.expected.sum() < counts.sum() + size + 1


def test_a_steady_run_gives_its_level_and_an_unsteady_one_does_not():
    shares = np.full(20, 0.05)
    steady = levels.level_of(np.array([[130] + [100] * 19]), shares, 0)
    assert steady.value < 1.1
    unsteady = levels.level_of(np.array([[130] + [50, 150] * 9 + [100]]), shares, 0)
    assert_allclose(unsteady.value, 130 / 101.5, rtol=0.02)
    assert_allclose(unsteady.error, 130**-0.5, rtol=0.1)


def test_one_stretch_that_stands_out_keeps_its_own_level():
    counts = np.array([[200] + [100] * 19])
    assert_allclose(levels.level_of(counts, np.full(20, 0.05), 0).value, 200 / 105, rtol=0.02)


def test_a_bin_leans_on_its_own_episode():
    counts = np.array([[20] * 6 + [10] * 24])
    for own, level in ((3, 20 / 12), (20, 10 / 12)):
        assert_allclose(levels.level_of(counts, np.full(30, 1 / 30), own).value, level, rtol=0.07)


def test_the_level_is_that_of_trying_every_partition(monkeypatch):
    monkeypatch.setattr(levels, "CHANGES", np.array([2.0]))
    monkeypatch.setattr(levels, "LOG_PRIOR", np.zeros(1))
    monkeypatch.setattr(levels, "SCATTERS", np.array([0.5]))
    counts, shares = np.array([9, 3, 14, 11, 2]), np.array([0.3, 0.1, 0.2, 0.2, 0.2])
    level = np.linspace(1e-3, 6, 3000)
    likelihoods = stats.poisson.pmf(counts[:, None], counts.sum() * shares[:, None] * level)
    weights, means = [], []
    for changes in itertools.product([0, 1], repeat=4):
        episode = np.cumsum([0, *changes])
        each = [
            likelihoods[episode == n].prod(axis=0) * stats.gamma.pdf(level, 4, scale=0.25)
            for n in np.unique(episode)
        ]
        weights.append(
            stats.bernoulli.pmf(changes, 2 / 5).prod() * np.prod(np.sum(each, axis=1) * 0.002)
        )
        means.append(np.average(level, weights=each[episode[2]]))
    expected = np.average(means, weights=weights)
    assert_allclose(levels.level_of(counts[None], shares, 2).value, expected, rtol=1e-3)


@pytest.mark.parametrize("scatter", [0.03, 0.1, 0.4])
@pytest.mark.slow
def test_levels_cover_the_truth(scatter):
    rng = np.random.default_rng(2)
    truth = stats.lognorm(scatter).rvs((4000, 20), rng)
    value, error = levels.level_of(rng.poisson(30 * truth), np.full(20, 0.05), 3)
    pulls = np.log(value / (truth[:, 3] / truth.mean(axis=1))) / error
    assert abs(pulls.mean()) < 0.15
    assert np.mean(pulls < -2) < 0.04


@pytest.mark.parametrize(("start", "stop"), [(0, 0.3), (0.25, 0.5), (0.999, 1), (1e-9, 1 - 1e-9)])
def test_stretches_tile_the_run_about_the_bin(start, stop):
    edges, own = levels.stretch_edges(start, stop)
    assert edges[own : own + 2].tolist() == [start, stop]
    assert_allclose(np.diff(edges).sum(), 1)
    assert (np.diff(edges) > 0).all()


def test_the_best_partition_is_astropys():
    rng = np.random.default_rng(3)
    x = rng.normal(np.repeat([0, 2, 1, 4], [30, 10, 40, 3]))
    log_likelihood = -0.5 * (x[:, None] - np.linspace(-3, 7, 2001)) ** 2
    edges = bayesian_blocks(np.arange(x.size), x, 1.0, fitness="measures", ncp_prior=3.0)
    assert len(edges) > 3
    assert best_partition(log_likelihood, 3.0).tolist() == np.ceil(edges[:-1]).tolist()


def test_the_least_penalty_is_that_of_trying_every_partition():
    log_likelihood = 3 * np.random.default_rng(4).normal(size=(7, 5, 4))
    expected = []
    for each in log_likelihood.swapaxes(0, 1):
        gains = [
            (sum(part.sum(axis=0).max() for part in np.split(each, at)) - each.sum(axis=0).max())
            / n
            for n in range(1, 7)
            for at in itertools.combinations(range(1, 7), n)
        ]
        expected.append(max(gains))
    assert_allclose(_least_penalties(log_likelihood, 0.5), expected, atol=0.02)
