"""Our simulations against Gammapy's event sampler, so that no shared mistake can pass a closure."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.irf import load_irf_dict_from_file
from gammapy.modeling.models import ExpDecayTemporalModel, PointSpatialModel
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gammapy_basil import BasilMaker, simulate_on_off
from gammapy_basil.simulation.instruments import Gammaness, lst1_template
from gammapy_basil.simulation.observation import (
    START,
    TARGET,
    plan_observation,
    responses,
    sample_observation,
)
from gammapy_basil.simulation.reduction import circle, prepare, reduce

from ..helpers import estimate, faked, pulls, source, with_model

POINT = PointSpatialModel.from_position(TARGET)
RANGE = [0.316228, 10] * u.TeV


def assert_alike(one, other):
    assert abs(len(one) - len(other)) < 4 * np.sqrt(len(one) + len(other))
    assert stats.ks_2samp(one, other).pvalue > 1e-3


@pytest.mark.slow
def test_fake_draws_what_gammapys_sampler_does():
    planned = plan_observation(8 * u.h)
    decay = ExpDecayTemporalModel(t0="8 h", t_ref=START.utc.mjd * u.d)
    observation = sample_observation(
        planned, source(spatial_model=POINT, temporal_model=decay), seed=3
    )
    (sampled,) = reduce([observation], circle(0.25), BasilMaker(), safe=False)
    ours = faked(planned, 3, alpha=sampled.alpha.data.max(), model=source(temporal_model=decay))
    for name in ("events", "events_off"):
        one, other = (getattr(d, name).select_energy(RANGE) for d in (ours, sampled))
        assert_alike(one.energy.value, other.energy.value)
        assert_alike(one.table["THETA2"], other.table["THETA2"])
        assert_alike(one.time.tt.mjd, other.time.tt.mjd)
    assert_allclose(
        ours.events.radec.separation(TARGET).deg ** 2, ours.events.table["THETA2"], rtol=1e-6
    )


@pytest.mark.slow
def test_the_array_recipe_draws_what_gammapys_sampler_does():
    planned = plan_observation(3 * u.h, responses(slope=0))
    (sampled,) = reduce(
        [sample_observation(planned, source(spatial_model=POINT), seed=4)],
        circle(0.25),
        BasilMaker(),
    )
    expected = with_model([prepare(planned, circle(0.25), sampled.alpha.data.max())], source())[0]
    # A King PSF's θ² has a Lomax distribution.
    king = stats.truncpareto(
        2.6, 1 + 0.25**2 / (7.2 * 0.0543**2), loc=-7.2 * 0.0543**2, scale=7.2 * 0.0543**2
    )
    s, b = expected.npred_signal().data[5:20].sum(), expected.counts_off.data[5:20].sum()
    on, off = simulate_on_off(s, b, sampled.alpha.data.max(), king, stats.uniform(0, 0.25**2), 4)
    assert_alike(on, sampled.events.select_energy(RANGE).table["THETA2"])
    assert_alike(off, sampled.events_off.select_energy(RANGE).table["THETA2"])


def test_marks_follow_the_truth_and_the_seed():
    planned, truth = plan_observation(5 * u.h), lst1_template(800, "excess")
    dataset, again = (
        faked(planned, 5, likelihood=lst1_template(80), truth=truth) for _ in range(2)
    )
    table = dataset.events.table
    assert_array_equal(table["GAMMANESS"], again.events.table["GAMMANESS"])
    assert (
        stats.kstest(table["GAMMANESS"][table["IS_SIGNAL"]], Gammaness(800, "excess").cdf).pvalue
        > 1e-3
    )
    assert (
        stats.kstest(dataset.events_off.table["GAMMANESS"], Gammaness(800, "background").cdf).pvalue
        > 1e-3
    )
    assert dataset.likelihood is not truth


def test_a_reduced_run_can_be_faked_with_gammapys_random_states(dataset):
    for state in (np.random.RandomState(0), "random-seed", "global-rng"):
        dataset.fake(dataset.background, state)
        assert len(dataset.events_off.table) == dataset.counts_off.data.sum() > 0
    assert dataset.events_off.radec.separation(TARGET).deg.min() > 0.25
    with pytest.raises(ValueError, match="Too many events"):
        dataset.fake(dataset.background * 1e9)
    with pytest.raises(ValueError, match="npred_background"):
        dataset.fake(dataset.background * np.nan)


@pytest.mark.slow
def test_prod5_responses_are_enough(gammapy_data):
    irfs = load_irf_dict_from_file(
        gammapy_data / "cta-caldb/Prod5-North-20deg-AverageAz-4LSTs09MSTs.180000s-v0.1.fits.gz"
    )
    unfaked = prepare(plan_observation(5 * u.h, irfs), circle(0.25), 0.2)
    with pytest.raises(ValueError, match="fake"):
        estimate(with_model([unfaked], source()))
    assert (np.abs(pulls(estimate(faked(plan_observation(5 * u.h, irfs), 6)))) < 3).all()


def test_a_faked_stack_has_the_background_of_its_new_off_events(runs):
    stack = with_model([runs.stack_reduce()], source())[0]
    stack.fake(stack.background, 0)
    off = stack.events_off
    # The runs are an hour apart.
    run = np.floor((off.time - START).to_value("h") + 1e-6).astype(int)
    alpha = np.array([each.alpha.data.max() for each in runs])[run]
    expected, _ = np.histogram(off.energy, stack.counts.geom.axes["energy"].edges, weights=alpha)
    assert_allclose(stack.background.data.ravel(), expected, atol=1e-6)


def test_a_masked_run_can_be_faked(runs):
    masked = with_model([runs[1].to_masked()], source())[0]
    masked.fake(runs[1].background, 0)
    expected = runs[1].background.data[masked.mask_safe.data].sum()
    assert abs(masked.background.data.sum() - expected) < 4 * np.sqrt(expected)  # alpha is 1
