"""Flux points beside other models: uncertain ones, wrong ones, and other targets."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.modeling.models import (
    DiskSpatialModel,
    GaussianSpatialModel,
    PointSpatialModel,
    SkyModel,
)
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_basil import BasilWarning, PSFLikelihood
from gammapy_basil.checks.goodness import Total, total_deviance
from gammapy_basil.checks.held import relative_error
from gammapy_basil.simulation.observation import TARGET, plan_observation
from testbed import exact, neighbours

from ..helpers import BAND, estimate, faked, north, said_by, source, values, with_model


def neighbour(distance, amplitude, error=0.0, name="neighbour"):
    model = source(
        amplitude, name=name, spatial_model=PointSpatialModel.from_position(north(distance))
    )
    model.spectral_model.amplitude.error = error * amplitude
    model.freeze()
    return model


@pytest.fixture(scope="module")
def _pair():
    dataset = faked(plan_observation(2 * u.h), 0)
    dataset.models = [source(), neighbour(0.08, 6e-11)]
    dataset.fake(dataset.background, 1)
    return dataset


@pytest.fixture
def pair(_pair):
    return _pair.copy()


def test_the_stated_shift_is_that_of_a_neighbour_one_error_brighter(pair):
    faint = neighbour(0.4, 1e-13, 3, "faint")
    points, said = said_by(
        estimate, with_model([pair], source(), faint, neighbour(0.08, 6e-11, 0.1)), BAND
    )
    moved = estimate(with_model([pair], source(), faint, neighbour(0.08, 6.6e-11, 1e-3)), BAND)
    shift = ((values(points) - values(moved)) / values(points, "norm_err")).item()
    (message,) = said
    assert message.startswith("The flux of neighbour is taken as exact")
    # The warning takes the larger of the two directions, and the posterior is not quite normal.
    assert float(message.split("about ")[1].split()[0]) == pytest.approx(shift, rel=0.25)


def test_a_flux_error_follows_the_covariance_of_a_fit():
    model, energy = source(), np.array([0.3, 1, 10])
    covariance = np.diag([0.2**2, 3e-12**2, 0])
    covariance[0, 1] = covariance[1, 0] = 0.5 * 0.2 * 3e-12
    model.covariance = covariance
    lever = np.log(energy)
    expected = np.sqrt(0.1**2 + (0.2 * lever) ** 2 - 2 * 0.5 * 0.1 * 0.2 * lever)
    assert_allclose(relative_error(model, energy), expected, rtol=1e-3)
    model.spectral_model.amplitude.error = 0
    assert_allclose(relative_error(model, energy), np.hypot(0.1, 0.2 * lever), rtol=1e-3)


def test_an_empty_place_beside_a_frozen_neighbour_is_warned_of(size=3):
    trials = neighbours.empty_places(0.05, size, seed=1)
    assert trials["is_warned"].all()
    # The fit itself knows of the neighbour, on either side of 0. Its error is the same on both.
    assert np.abs(trials["amplitude"] / trials["error"]).max() < 4.5
    assert np.ptp(np.log(trials["error"])) < np.log(2)


@pytest.mark.parametrize("likelihood", [exact.PSF, None], ids=["direction", "counts"])
def test_a_neighbour_stated_too_bright_is_named_and_fails_the_fit_test(pair, likelihood):
    pair.likelihood = likelihood
    points, said = said_by(estimate, with_model([pair], source(), neighbour(0.08, 3e-10)), BAND)
    assert any(m.startswith("Model neighbour predicts more events than were seen") for m in said)
    assert points.p_value < 1e-4


def test_a_right_total_fails_at_most_by_chance():
    rng, alpha, size = np.random.default_rng(0), 0.5, 2000
    on, off = rng.poisson(50 + 100 * alpha, size), rng.poisson(100, size)
    totals = (Total(n, alpha * m, alpha**2 * m, 0, 50) for n, m in zip(on, off, strict=True))
    failed = sum(total_deviance(each).p_value < 0.05 for each in totals)
    # Only a deficit counts, which is half of a χ² test's chance.
    low, high = stats.binom.interval(0.9999, size, 0.025)
    assert low <= failed <= high


def test_a_model_on_the_empty_side_of_a_neighbour_takes_none_of_its_events(pair):
    models = source(), neighbour(0.08, 6e-11, 1e-3), neighbour(-0.08, 6e-11, name="blank")
    models[0].spectral_model.amplitude.error = 1e-14
    models[0].freeze()
    assert values(estimate(with_model([pair], *models), BAND, source="blank"), "sqrt_ts") < 4


def gaussian(sigma, position=TARGET):
    return GaussianSpatialModel.from_position(position, sigma=sigma * u.deg)


@pytest.fixture(scope="module")
def extended():
    likelihood = PSFLikelihood(gaussian(0.05))
    return faked(plan_observation(1 * u.h), 0, likelihood=likelihood, containment_correction=True)


@pytest.mark.parametrize(
    "spatial",
    [
        gaussian(0.1),
        DiskSpatialModel.from_position(TARGET, r_0="0.05 deg"),
        PointSpatialModel.from_position(TARGET),
        gaussian(0.05, north(0.05)),
    ],
)
def test_a_model_unlike_the_likelihoods_needs_no_second_reduction(extended, spatial):
    reduced_for_it = faked(
        plan_observation(1 * u.h),
        0,
        likelihood=PSFLikelihood(spatial),
        containment_correction=True,
    )
    expected = reduced_for_it.npred_signal().data
    datasets = with_model([extended], source(spatial_model=spatial))
    assert_allclose(datasets[0].npred_signal().data, expected, rtol=2e-3)


def test_the_likelihoods_own_model_in_another_frame_is_the_same(extended):
    spatial = gaussian(0.05, TARGET.galactic)
    spatial.freeze()
    expected = with_model([extended], source()).stat_sum()
    assert_allclose(with_model([extended], source(spatial_model=spatial)).stat_sum(), expected)


def same_spectrum(first):
    return SkyModel(first.spectral_model, name="second")


def same_amplitude(first):
    second = source(name="second")
    second.spectral_model.amplitude = first.spectral_model.amplitude
    return second


def as_targets(runs, first, second):
    first.datasets_names, second.datasets_names = runs.names[:1], runs.names[1:]
    return with_model(runs, first, second)


@pytest.mark.parametrize("linked", [same_spectrum, same_amplitude])
def test_targets_that_share_their_flux_are_measured_as_one_model_would_be(runs, linked):
    expected, first = estimate(runs), source()
    with pytest.warns(BasilWarning, match="second shares the spectrum or the amplitude of source"):
        both = estimate(as_targets(runs, first, linked(first)))
    assert_allclose(values(both), values(expected), rtol=1e-6)


def test_a_target_that_shares_only_its_index_is_not(runs):
    expected, first, second = estimate(runs[0]), source(), source(name="second")
    second.spectral_model.index = first.spectral_model.index
    assert_allclose(values(estimate(as_targets(runs, first, second))), values(expected), rtol=1e-6)


@pytest.mark.parametrize("name", ["level", "alpha", "position"])
def test_a_neighbours_name_changes_nothing(pair, name):
    pair.likelihood, pair.alpha_error, results = PSFLikelihood(), 0.01, []
    for each in "neighbour", name:
        other = neighbour(0.08, 6e-11, name=each)
        other.spectral_model.amplitude.frozen = False
        points = estimate(with_model([pair], source(), other), BAND)
        results.append([values(points).item(), points.p_value.item()])
    assert_allclose(*results)
