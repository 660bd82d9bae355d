"""The steps before the likelihood: groups and bins."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gammapy_basil.checks.goodness import Histograms, background_deviance
from gammapy_basil.forward.counts import Counts
from gammapy_basil.forward.groups import MIN_OFF, Groups
from gammapy_basil.likelihoods.binning import MIN_BACKGROUND, coarsen
from gammapy_basil.utils.arrays import BinFinder
from testbed.binned import Binned, counts_alone, posterior_of


def cells_with(n_off):
    """Cells with these Off counts, as (run, energy bin)."""
    case, size = Binned(0, 1), n_off.size
    one = case.cells(*case.draw(np.random.default_rng(0)))
    run, slot = np.indices(n_off.shape).reshape(2, -1)
    counts = Counts(np.ones(size, int), np.zeros((2, size), int), n_off.ravel() * 1.0)
    many = one.select(np.zeros(size, int))
    return replace(many, run=run, slot=slot, energy=1.26**slot, on=counts, off=counts)


def group_cells(cells, widest=np.inf):
    """Return each cell's group, for counts that are far from any split."""
    groups = Groups(cells, cells.response[:, 0], widest)
    assert (groups.weight == 1).all()
    return groups.of_cell


def test_sparse_cells_merge_across_runs_before_energies():
    groups = group_cells(cells_with(np.full((30, 3), 5))).reshape(30, 3)
    assert (groups == [0, 1, 2]).all()
    assert not group_cells(cells_with(np.full((30, 3), 1))).any()


def test_every_group_has_enough_off_events_and_every_cell_counts_once():
    n_off = np.random.default_rng(0).poisson(np.geomspace(300, 0.01, 12), (40, 12))
    groups = Groups(cells_with(n_off), np.ones(n_off.size))
    assert groups.weight.size > 5
    assert groups.sum(groups.cells.n_off).min() >= MIN_OFF - MIN_OFF**0.5
    assert_allclose(np.bincount(groups.original, groups.weight[groups.of_cell]), 1)


def test_a_fit_keeps_distant_energies_apart():
    groups = group_cells(cells_with(np.zeros((2, 6))), widest=1.5).reshape(2, 6)
    assert (groups == [0, 0, 1, 1, 2, 2]).all()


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
        return posterior_of(counts_alone(signal + alpha * off, off, alpha, 0.05, signal))

    apart, summed = posterior(100), posterior(1)
    assert apart.mode == pytest.approx(summed.mode, abs=0.02 * summed.std)
    assert apart.ts**0.5 == pytest.approx(summed.ts**0.5, abs=0.02)
