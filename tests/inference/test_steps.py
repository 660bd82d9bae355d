"""The steps before the likelihood: groups, bins, and the integral over the background."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, logsumexp

from gammapy_basil.inference.groups import MIN_OFF, Groups
from gammapy_basil.inference.measurement import Counts
from gammapy_basil.inference.point import Point
from gammapy_basil.inference.rows import Rows
from gammapy_basil.stats.binning import MIN_BACKGROUND, coarsen
from gammapy_basil.stats.goodness import Histograms, background_deviance
from gammapy_basil.stats.marginal import EXACT_RULES, QUICK_RULES, BackgroundIntegrals
from gammapy_basil.stats.posterior import Posterior
from gammapy_basil.utils.arrays import BinFinder
from testbed.binned import Binned, counts_alone

from ..stats.literal import log_weights


def cells_with(n_off):
    """A measurement with these Off counts, as (run, energy bin)."""
    case, size = Binned(0, 1), n_off.size
    one = case.measurement(*case.draw(np.random.default_rng(0)))
    run, slot = np.indices(n_off.shape).reshape(2, -1)
    counts = Counts(np.ones(size, int), np.zeros((2, size), int), n_off.ravel() * 1.0)
    many = one.select(np.zeros(size, int))
    return replace(many, run=run, slot=slot, energy=1.26**slot, on=counts, off=counts)


def group_cells(measurement, widest=np.inf):
    """Return each cell's group, for counts that are far from any split."""
    groups = Groups(measurement, widest)
    assert (groups.weight == 1).all()
    return groups.of_cell


def test_sparse_cells_merge_across_runs_before_energies():
    groups = group_cells(cells_with(np.full((30, 3), 5))).reshape(30, 3)
    assert (groups == [0, 1, 2]).all()
    assert not group_cells(cells_with(np.full((30, 3), 1))).any()


def test_every_group_has_enough_off_events_and_every_cell_counts_once():
    n_off = np.random.default_rng(0).poisson(np.geomspace(300, 0.01, 12), (40, 12))
    groups = Groups(cells_with(n_off))
    assert groups.weight.size > 5
    assert groups.sum(groups.measurement.n_off).min() >= MIN_OFF - MIN_OFF**0.5
    assert_allclose(np.bincount(groups.original, groups.weight[groups.of_cell]), 1)


def test_a_fit_keeps_distant_energies_apart():
    groups = group_cells(cells_with(np.zeros((2, 6))), widest=1.5).reshape(2, 6)
    assert (groups == [0, 0, 1, 1, 2, 2]).all()


@pytest.mark.parametrize("n_off", [0, 3, 29, 99, 499, 999, 1e5])
@pytest.mark.parametrize(("rules", "tolerance"), [(EXACT_RULES, 1e-8), (QUICK_RULES, 1e-3)])
def test_the_background_integral_is_the_papers_sum(n_off, rules, tolerance):
    log_ratio, alpha = np.random.default_rng(0).normal(0, 2, 60), 50 / (n_off + 1)
    s, k = np.array([0.1, 5, 30, 200])[:, None], np.arange(61)
    weights = log_weights(log_ratio, n_off, alpha)
    expected = logsumexp(weights - weights[0] + k * np.log(s) - gammaln(k + 1) - s, axis=1)
    integrals = BackgroundIntegrals(np.ones(60), np.array([60]), np.array([n_off]), rules)
    found = integrals.log_m(s * (1 + 1 / alpha) * np.exp(log_ratio), s)
    assert_allclose(found[:, 0], expected, rtol=0, atol=tolerance)


def test_no_merged_bin_rests_on_too_few_background_events():
    x = np.linspace(0.005, 0.995, 100)
    signal, background = x**3 / (x**3).sum(), (1 - x) ** 3 / ((1 - x) ** 3).sum()
    starts = coarsen(signal, background, np.inf, 2000)
    assert starts.size > 5
    assert (2000 * np.add.reduceat(background, starts)).min() >= MIN_BACKGROUND


def test_the_goodness_of_a_right_background_is_uniform_and_of_a_wrong_one_tiny():
    rng, model, nothing = np.random.default_rng(0), np.array([100.0, 300, 200, 400]), np.zeros(4)

    def p_value(truth):
        off = rng.poisson(truth) * 1.0
        fitted = model * off.sum() / model.sum()
        histograms = Histograms(
            off, off, off, off, nothing, nothing, fitted, nothing, np.empty((0, 4))
        )
        return background_deviance(histograms).p_value

    assert np.mean([p_value(model) < 0.1 for _ in range(1000)]) == pytest.approx(0.1, abs=0.03)
    assert p_value(model[::-1]) < 1e-10


def test_bins_are_found_as_a_binary_search_finds_them():
    edges = np.linspace(0, 1, 129) ** 4
    x = np.r_[edges, np.nextafter(edges, -1), np.random.default_rng(0).uniform(-0.1, 1.1, 5000)]
    assert (BinFinder(edges)(x) == edges[1:-1].searchsorted(x, side="right")).all()


@pytest.mark.parametrize("alpha", [1, 1 / 3])
@pytest.mark.parametrize("excess", [0.1, 0.25, 2])
def test_many_groups_do_not_pull_an_uncertain_alpha(alpha, excess):
    """Counts alone, without noise: a hundred runs give what their sum gives."""

    def posterior(runs):
        off = np.full(runs, 4e5 / runs)
        signal = excess * alpha * off[0]
        return Posterior(
            Point(counts_alone(signal + alpha * off, off, alpha, 0.05, signal)).likelihood
        )

    apart, summed = posterior(100), posterior(1)
    assert apart.mode == pytest.approx(summed.mode, abs=0.02 * summed.std)
    assert apart.ts**0.5 == pytest.approx(summed.ts**0.5, abs=0.02)


def test_rows_follow_new_bins_that_skip_one():
    rows = Rows(np.zeros(3, int), np.arange(3)[None], np.ones(3))
    assert rows.rebinned([np.array([[0, 2, 2]])]).bins.tolist() == [[0, 2, 2]]
