"""Limits from one energy bin, which are those of a Poisson count."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

from gammapy_basil import DarkMatterEstimator, DarkMatterLimits, DarkMatterTarget
from testbed.dwarfs import LOG_J, RISE, THERMAL, model, planned, soft

from ..helpers import counts_only, said_by

#: So small that the background is as good as known.
ALPHA = 1e-3


def counted(n_on, background, number=1):
    dataset = counts_only(planned(10, number=number))
    dataset.mask_fit = dataset.counts.geom.energy_mask(0.99 * u.TeV, 1.26 * u.TeV)
    dataset.acceptance.data[:], dataset.acceptance_off.data[:] = ALPHA, 1
    dataset.counts.data[:], dataset.counts_off.data[:] = n_on, round(background / ALPHA)
    dataset.alpha_error = 0
    return dataset


def run(dataset, error=0, **options):
    target = DarkMatterTarget(dataset, LOG_J, error)
    return said_by(DarkMatterEstimator([3] * u.TeV, soft, **options).run, target)[0]


@pytest.fixture(scope="module")
def events():
    """Turns a column of a result into the signal events in one run."""
    dataset = counted(0, 1)
    dataset.models = [model(soft, 3)]
    per_rate = dataset.npred_signal().data[dataset.mask].item() / THERMAL
    return lambda result, column="limit": per_rate * result.to_table()[column].data[0]


def classical(n_on, background, level=0.95):
    """Return the limit of a count under a flat prior, which covers at any signal."""
    gamma = stats.gamma(n_on + 1)
    return gamma.isf((1 - level) * gamma.sf(background)) - background


def likelihood_ratio(n_on, background):
    def stat(signal):
        return -2 * stats.poisson.logpmf(n_on, background + signal)

    best = max(n_on - background, 0)
    return brentq(lambda signal: stat(signal) - stat(best) - RISE, best, 100)


@pytest.mark.parametrize(("n_on", "background"), [(0, 0), (1, 0.01), (2, 0.3), (0, 1.5), (5, 1.5)])
def test_the_limit_covers_with_next_to_no_background(events, n_on, background):
    result = run(counted(n_on, background))
    assert_allclose(events(result), classical(n_on, background), rtol=0.03)
    assert "so that it covers" in result.to_table()["note"][0]


@pytest.mark.parametrize("level", [0.68, 0.95, 0.999])
@pytest.mark.parametrize("background", [3, 30])
def test_no_limit_excludes_fewer_events_than_may_be_missed(events, level, background):
    result = run(counted(0, background), level=level)
    assert_allclose(np.exp(-events(result)), 1 - level, rtol=0.15)


@pytest.mark.parametrize(("n_on", "background"), [(6, 6), (25, 30)])
def test_an_ordinary_limit_is_the_likelihood_ratios(events, n_on, background):
    assert_allclose(
        events(run(counted(n_on, background))), likelihood_ratio(n_on, background), 0.03
    )


@pytest.mark.slow
def test_the_limits_change_smoothly_with_the_background(events):
    results = [run(counted(4, background)) for background in np.geomspace(1.5, 12, 19)]
    each = [[events(x), events(x, "expected")[-1]] for x in results]
    assert abs(np.diff(np.log(each), axis=0)).max() < 0.15


@pytest.mark.parametrize("background", [0.01, 0.5])
def test_the_bands_are_the_limits_of_the_counts_quantiles(events, background):
    result = run(counted(0, background))
    n_on = stats.poisson.ppf(result.to_table().meta["quantiles"], background)
    assert_allclose(events(result, "expected"), classical(n_on, background), rtol=0.1)


def test_an_uncertain_factor_weakens_such_a_limit(events):
    assert 3.3 < events(run(counted(0, 0.01), 0.3)) < 5


@pytest.mark.parametrize("background", [0.01, 20])
@pytest.mark.oldest
def test_stored_and_combined_results_exclude_three_events_in_all(events, background, tmp_path):
    stored = []
    for number in 1, 2:
        result, path = run(counted(0, background, number)), tmp_path / str(number)
        result.write(path.with_suffix(".fits"))
        stored.append(DarkMatterLimits.read(path.with_suffix(".fits")))
    result.write_glike(path)
    mixed = stored[0], DarkMatterLimits.read_glike(path, "other", 0, "soft")
    for results in stored, mixed:
        assert_allclose(2 * events(said_by(DarkMatterLimits.combine, results)[0]), 3, rtol=0.03)
