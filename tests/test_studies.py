"""The paper's studies, on small samples."""

from dataclasses import replace

import numpy as np
import pytest
from gammapy.stats import WStatCountsStatistic, wstat
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from benchmarks import reporting
from benchmarks.paper import counts, crab, efficiency, mismatch, trials
from benchmarks.paper.common import Settings
from benchmarks.paper.marks import RANGES, THETA2_MAX, gammaness, lst1_theta2
from gammapy_basil import OnOffPosterior

THETA2 = RANGES["medium"][0]


def assert_within_errors(measured, expected):
    value, error = measured
    assert abs(value - expected) < 3 * error


@pytest.mark.parametrize("row", crab.TABLE_II, ids=crab.LABELS)
def test_table_ii_counts_give_the_printed_excess(row):
    n_on, n_off, excess, error = row[:4]
    rounding = 0.5 if excess > 10 else 0.05
    stat = WStatCountsStatistic(n_on, n_off, trials.ALPHA)
    assert_allclose([stat.n_sig, stat.error], [excess, error], rtol=0, atol=rounding)
    # The flat background prior costs up to alpha events.
    posterior = OnOffPosterior(n_on, n_off, trials.ALPHA)
    assert 0 <= stat.n_sig - posterior.mode <= trials.ALPHA
    if excess > 3 * error:
        assert np.ptp(posterior.credible_interval()) / 2 == pytest.approx(stat.error, rel=0.01)


@pytest.mark.parametrize("n_on", [80, 100, 130])
def test_profile_limits_are_where_wstat_has_risen(n_on):
    free, bounded = counts.profile_limits(n_on, 200, 0.5)
    at = wstat(n_on, 200, 0.5, np.array([free, bounded, max(n_on - 100, 0)]))
    assert_allclose([at[0], at[1] - at[2]], counts.LEVEL, rtol=1e-6)


@pytest.mark.parametrize("shape", [THETA2.signal, THETA2.background, lst1_theta2(200).simulated])
def test_theta2_density_distribution_and_draws_agree(shape):
    for x in (0.01, THETA2_MAX):
        assert integrate.quad(shape.pdf, 0, x)[0] == pytest.approx(shape.cdf(x))
    assert shape.cdf(THETA2_MAX) == pytest.approx(1)
    assert stats.kstest(shape.rvs(20_000, np.random.default_rng(0)), shape.cdf).pvalue > 1e-3


@pytest.mark.parametrize("variable", RANGES["medium"], ids=["theta2", "gammaness"])
def test_cuts_keep_the_stated_share(variable):
    x = variable.signal.rvs(100_000, np.random.default_rng(0))
    wanted = np.array([0.1, 0.75, 0.9, 1])
    kept = variable.passes(x, variable.cut(variable.signal, wanted)[:, None]).mean(axis=1)
    assert (np.abs(kept - wanted) <= 4 * np.sqrt(wanted * (1 - wanted) / x.size)).all()


@pytest.mark.slow
def test_theta2_precision_is_that_of_the_poisson_variances_and_the_bound():
    errors, best = efficiency.scan(THETA2, 800), efficiency.best_cut(THETA2)
    assert 0.7 <= efficiency.EFFICIENCIES[best] <= 0.8  # the paper's range
    cut = trials.cut_precision(THETA2, 100, 1000, efficiency.EFFICIENCIES[best])
    bound = trials.best_precision(THETA2, 100, 1000)
    assert bound == pytest.approx(0.20, abs=0.005)  # the paper's "~20%"
    assert_within_errors(trials.precision(errors.cuts[:, -1]), np.sqrt(100 + 1000 * 4 / 3) / 100)
    assert_within_errors(trials.precision(errors.cuts[:, best]), cut)
    assert_within_errors(trials.precision(errors.basil), bound)
    assert_within_errors(trials.improvement(errors.basil, errors.cuts[:, best]), 0.15)
    assert_within_errors(trials.bias(errors.basil), 0)


def test_a_variable_without_information_has_the_bound_of_the_counts():
    blind = replace(THETA2, signal=THETA2.background)
    assert trials.best_precision(blind, 100, 1000) == pytest.approx(np.sqrt(100 + 4000 / 3) / 100)


@pytest.mark.slow
def test_mismatch_gives_the_expected_bias():
    variable = gammaness(200)
    assert mismatch.expected_bias(replace(variable, simulated=variable.signal)) == pytest.approx(0)
    errors = efficiency.scan(variable, 300, mismatch=True)
    assert_within_errors(trials.bias(errors.basil), mismatch.expected_bias(variable))
    half = errors.cuts[:, efficiency.EFFICIENCIES == 0.5]
    assert_within_errors(trials.bias(half), mismatch.cut_bias(variable, 0.5))


@pytest.mark.oldest
def test_trials_do_not_depend_on_the_workers():
    case = (RANGES["medium"], 10, 100, trials.STANDARD_CUTS, 12)
    for one, two in zip(trials.simulate(*case, 1), trials.simulate(*case, 2), strict=True):
        assert_array_equal(one, two)


@pytest.mark.slow
def test_a_quick_run_leaves_the_manual_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(reporting, "OUTPUT", reporting.OUTPUT)
    Settings.parse("", "", ["--quick"])
    assert "docs" not in reporting.OUTPUT.relative_to(reporting.ROOT).parts
    counts.run(Settings.parse("", "", ["--quick", "--output", str(tmp_path / "new")]))
    assert "over 40 simulated" in (tmp_path / "new/results/paper_counts.md").read_text("utf-8")
    assert (tmp_path / "new/figures/paper_counts.png").stat().st_size > 0


@pytest.mark.slow
def test_magic_crab_agrees_with_the_standard_analysis(gammapy_data):
    (_, standard), (wide, basil) = crab.with_cuts(selection=()), crab.with_basil()
    assert all(np.allclose(dataset.alpha.data, 1 / 3) for dataset in wide)
    difference = crab.column(basil, "norm") - crab.column(standard, "norm")
    assert (np.abs(difference) < crab.column(standard, "norm_err")).all()
    assert crab.column(basil, "ts").sum() > crab.column(standard, "ts").sum()
