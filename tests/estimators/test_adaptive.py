"""Time bins that follow the data."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from gammapy.data import GTI
from gammapy.modeling.models import ConstantTemporalModel
from numpy.testing import assert_allclose

from gammapy_basil import BasilLightCurveEstimator, EnergyLikelihood, PSFLikelihood
from gammapy_basil.simulation.observation import START, plan_observation
from testbed.transient import thin

from ..helpers import counts_only, faked, source, values, with_model

BOTH = PSFLikelihood(scale_error=0) * EnergyLikelihood()
WIDE = [0.1, 100] * u.TeV


@pytest.fixture
def estimator():
    return BasilLightCurveEstimator(energy_edges=WIDE)


def minutes(intervals):
    return (
        (Time([time for pair in intervals for time in pair]) - START).to_value("min").reshape(-1, 2)
    )


def flare(likelihood=None):
    """Half an hour, ten times as bright from minute 12 to minute 15."""
    dataset = faked(plan_observation(30 * u.min), 1, likelihood=likelihood, model=source(2e-10))
    rng = np.random.default_rng(2)
    thin(dataset, None, lambda phase, energy: np.where(abs(phase - 0.45) < 0.05, 1, 0.1), rng)
    return dataset


@pytest.mark.parametrize("likelihood", [None, BOTH, EnergyLikelihood()])
@pytest.mark.slow
@pytest.mark.oldest
def test_blocks_find_a_flare_and_the_estimator_takes_them(estimator, likelihood):
    dataset = flare(likelihood)
    estimator.time_intervals = estimator.bayesian_blocks(dataset)
    # Chance may add further changes, whose rate the closure studies check.
    start, stop = minutes(estimator.time_intervals).T
    assert all(abs(start - change).min() < 0.15 for change in (0, 12, 15))
    curve = estimator.run(dataset)
    in_flare = abs((start + stop) / 2 - 13.5) < 1.5
    for part, truth in ((in_flare, 1), (~in_flare, 0.1)):
        mean = np.average(values(curve)[part, 0], weights=(stop - start)[part])
        assert_allclose(mean, truth, rtol=0.15)
    assert curve.counts.data.sum() == dataset.counts.data.sum()


@pytest.mark.slow
def test_unlike_runs_of_a_steady_source_are_one_block(estimator, runs):
    assert_allclose(minutes(estimator.bayesian_blocks(runs)), [[0, 140]], atol=1e-4)


@pytest.mark.slow
def test_a_change_between_runs_leaves_the_gap_out(estimator):
    runs = [
        faked(plan_observation(10 * u.min, obs_id=n, start=START + n * u.h), n, model=source(flux))
        for n, flux in enumerate([1e-9, 1e-11])
    ]
    blocks = estimator.bayesian_blocks(with_model(runs, source()))
    assert_allclose([minutes(blocks)[-2, 1], *minutes(blocks)[-1]], [10, 60, 70], atol=1e-4)


@pytest.mark.slow
def test_a_gap_within_a_run_and_runs_at_the_same_time_are_no_change(estimator):
    runs = [faked(plan_observation(30 * u.min, obs_id=n), n) for n in range(2)]
    runs[0].gti = GTI.create(START + [0, 20] * u.min, START + [5, 28] * u.min)
    runs[1].gti = GTI.create(START + [2, 18] * u.min, START + [10, 30] * u.min)
    for seed, run in enumerate(runs):
        run.fake(run.background, seed)
    assert_allclose(
        minutes(estimator.bayesian_blocks(with_model(runs, source()))), [[0, 30]], atol=1e-4
    )


@pytest.mark.slow
def test_runs_may_differ_by_the_exposure_error(estimator):
    runs = [
        faked(plan_observation(10 * u.min, obs_id=n, start=START + n * u.h), n, model=source(flux))
        for n, flux in enumerate([3e-9, 3.3e-9])
    ]
    assert len(estimator.bayesian_blocks(with_model(runs, source()))) > 1
    estimator.exposure_error = 0.1
    assert len(estimator.bayesian_blocks(with_model(runs, source()))) == 1


def test_blocks_warn_of_a_wrong_spectrum(estimator, dataset):
    dataset.likelihood, dataset.models = BOTH, [source(index=1.8)]
    with pytest.warns(match="shape in energy"):
        estimator.bayesian_blocks(dataset, 0.25)


@pytest.mark.slow
def test_a_significance_bin_has_ten_signal_events(estimator):
    dataset = faked(plan_observation(3 * u.min), 0, likelihood=BOTH)
    estimator.time_intervals = estimator.significance_bins(dataset, 3)
    assert (values(estimator.run(dataset), "npred_excess")[:-1] >= 10).all()


@pytest.mark.slow
@pytest.mark.oldest
def test_a_run_without_events_is_one_bin(estimator):
    dataset = faked(plan_observation(1 * u.ms + 0.01 * u.s), 0, likelihood=BOTH)
    assert not dataset.counts.data.any()
    assert len(estimator.bayesian_blocks(dataset)) == len(estimator.significance_bins(dataset)) == 1


@pytest.mark.slow
def test_significance_bins_just_reach_it_and_tile_the_time(estimator):
    dataset = flare(BOTH)
    estimator.time_intervals = estimator.significance_bins(dataset, 12)
    sigma = values(estimator.run(dataset), "sqrt_ts").ravel()
    assert (sigma[:-1] >= 12).all() and sigma.max() < 13.5
    start, stop = minutes(estimator.time_intervals).T
    assert_allclose(np.r_[start, 30], np.r_[0, stop], atol=1e-4)
    in_flare = (start > 12) & (stop < 15)
    assert (stop - start)[in_flare].max() < (stop - start)[stop < 12].min() / 3


def test_significance_bins_span_gaps_but_do_not_start_in_them(estimator, runs):
    start, stop = minutes(estimator.significance_bins(runs, 15)).T
    assert ((start + 1e-4) % 60 < 20).all() and ((stop - 1e-4) % 60 < 20).all()
    assert (stop - start > 40).any()


@pytest.mark.parametrize("method", ["bayesian_blocks", "significance_bins"])
def test_what_has_no_events_to_bin_is_refused(estimator, dataset, method):
    with pytest.raises(TypeError, match="no events"), pytest.warns(match="counts only"):
        getattr(estimator, method)(counts_only(dataset))
    dataset.mask_safe.data[...] = False
    with pytest.raises(ValueError, match="No dataset has exposure"):
        getattr(estimator, method)(dataset)


def test_bad_settings_are_refused(estimator, dataset):
    for value in (0, 5, np.nan):
        with pytest.raises(ValueError, match="false_alarm is a probability"):
            estimator.bayesian_blocks(dataset, value)
    with pytest.raises(ValueError, match="n_sigma must be"):
        estimator.significance_bins(dataset, 0)
    dataset.models = [source(temporal_model=ConstantTemporalModel())]
    with pytest.raises(ValueError, match="temporal_model to None"):
        estimator.bayesian_blocks(dataset)
