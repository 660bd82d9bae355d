import re

import astropy.units as u
import numpy as np
import pytest
from gammapy.modeling.models import GaussianSpatialModel
from gammapy.stats import WStatCountsStatistic
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilMaker,
    EnergyLikelihood,
    PSFLikelihood,
)
from gammapy_basil.simulation.observation import START, TARGET, plan_observation, responses
from gammapy_basil.simulation.reduction import circle, reduce
from testbed.camera import AXIS, FIELD, Camera

from ..helpers import BAND, EDGES, counts_only, estimate, faked, pulls, source, with_model


def drawn(ax):
    """Return the On events, the steps of Off and of the model, and the legend's numbers."""
    text = ax.get_legend().get_title().get_text()
    numbers = [float(x) for x in re.findall(r"-?\d+\.?\d*", text)]
    return ax.containers[0].lines[0].get_ydata(), [x.get_data().values for x in ax.patches], numbers


def test_the_counts_are_those_of_gammapys_own_cut(observation, dataset):
    ax = BasilFluxPointsEstimator(EDGES).plot_theta2(dataset, theta_cut=0.1 * u.deg)
    on, (off, _), (hours, _, ours, *whole, radius, li_ma, n_on, n_off, alpha) = drawn(ax)
    counts = dataset.slice_by_energy(*EDGES[[0, -1]]).info_dict()
    assert_allclose(whole, [counts[x] for x in ("counts", "counts_off", "alpha")], rtol=5e-3)
    assert_allclose([on.sum(), off.sum()], [counts["counts"], counts["background"]], rtol=1e-5)
    cut = reduce([observation], circle(0.1))[0].slice_by_energy(*EDGES[[0, -1]])
    assert (hours, radius) == (0.5, 0.1) and abs(n_on - cut.counts.data.sum()) <= 1
    assert_allclose(li_ma, WStatCountsStatistic(n_on, n_off, alpha).sqrt_ts, atol=0.1)
    assert_allclose(ours, estimate(dataset, EDGES[[0, -1]]).sqrt_ts.data.item(), atol=0.051)


@pytest.mark.parametrize("size", [0, 0.05], ids=["rings", "pixels"])
def test_the_source_is_the_folded_gaussian_and_the_cut_its_best(size):
    shape = GaussianSpatialModel.from_position(TARGET, sigma=size * u.deg) if size else None
    observation = plan_observation(5 * u.h, responses(0.05, 0, 1e4))
    dataset = faked(observation, 0, model=source(name="$a_$", spatial_model=shape))
    ax = BasilFluxPointsEstimator(BAND).plot_theta2(dataset, n_bins=10)
    ax.figure.canvas.draw()  # a name is no formula
    _, (off, model), numbers = drawn(ax)
    sigma = np.hypot(size, 0.05)
    within = -np.expm1(-np.linspace(0, 0.25**2, 11) / (2 * sigma**2))
    excess = estimate(dataset, BAND).npred_excess.data.item()
    assert_allclose((model - off) / excess, np.diff(within) / within[-1], atol=0.005)
    cuts, (n_off, alpha) = np.linspace(0.01, 0.25, 500), numbers[4:6]
    signal, n_off = -excess * np.expm1(-(cuts**2) / (2 * sigma**2)), n_off * (cuts / 0.25) ** 2
    best = WStatCountsStatistic(signal / within[-1] + alpha * n_off, n_off, alpha).sqrt_ts.argmax()
    assert abs(numbers[6] - cuts[best]) < 0.01


def test_a_light_curve_shows_its_time_bins_alone(runs):
    spans = [START + [0, 5] * u.min, START + [5, 10] * u.min, START + [65, 70] * u.min]
    estimator = BasilLightCurveEstimator(spans, energy_edges=BAND)
    on, _, (hours, *_) = drawn(estimator.plot_theta2(runs))
    assert hours == 0.25
    assert_array_equal(on.sum(), np.nansum(estimator.run(runs).counts.data))
    estimator.time_intervals = spans[:1]
    assert estimator.run(runs).meta["provenance"]["runs"] == [runs[0].name]


def test_the_field_gives_its_background():
    camera = Camera(100, 600)
    dataset = camera.dataset(camera.draw(np.random.default_rng(0)), FIELD)
    ax = BasilFluxPointsEstimator(AXIS.bounds).plot_theta2(dataset)
    _, (off, _), numbers = drawn(ax)
    assert_allclose(off.sum(), dataset.background.data.sum(), rtol=1e-5)
    # A cut does not make the field's fit less precise.
    assert_allclose([numbers[4], numbers[-2]], dataset.counts_off.data.sum(), atol=0.51)
    assert "effective Off" in ax.get_legend().get_title().get_text()


def test_unscored_directions_have_no_model_and_plain_counts_no_plot(dataset):
    dataset.likelihood, estimator = EnergyLikelihood(), BasilFluxPointsEstimator(BAND)
    assert len(drawn(estimator.plot_theta2(dataset))[1]) == 1
    with pytest.raises(ValueError, match=r"within the On region's 0\.25 deg"):
        estimator.plot_theta2(dataset, theta_cut=0.02)
    with pytest.raises(TypeError, match="has no events"):
        estimator.plot_theta2(counts_only(dataset))


def test_a_region_as_narrow_as_a_cut_gives_the_right_flux(observation):
    narrow = reduce([observation], circle(0.1), BasilMaker())
    assert abs(pulls(estimate(with_model(narrow, source())))).max() < 3.5


def test_the_model_has_the_fitted_width_of_the_psf():
    wide, stated = PSFLikelihood(scale=1.3, scale_error=0), PSFLikelihood()
    dataset = faked(plan_observation(5 * u.h), 0, likelihood=stated, truth=wide)
    on, (_, model), _ = drawn(BasilFluxPointsEstimator(EDGES).plot_theta2(dataset))
    assert abs((on - model) / model**0.5).max() < 4.5
