"""Neighbours' norms, and the source's position and size, integrated out of a point."""

import numpy as np
import pytest
from gammapy.modeling.models import GaussianPrior, UniformPrior
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from gammapy_basil import BasilFluxPoints, BasilLightCurveEstimator, BasilWarning, EnergyLikelihood
from testbed import camera
from testbed.scenes import Blob, draw, reduced

from ..helpers import estimate, said_by, values

BAND = camera.AXIS.bounds
SOURCE, NEIGHBOUR = Blob(150), Blob(600, 0.07j)


def scene(*blobs, models):
    return reduced(draw(blobs, 300, np.random.default_rng(0)), models)


def scanned(dataset, norms, **options):
    """Return the log likelihood at some norms."""
    norm = {"scan_values": np.array(norms, dtype=float)}
    points, _ = said_by(estimate, dataset, BAND, selection_optional=["scan"], norm=norm, **options)
    return -points.stat_scan.data.ravel() / 2


def by_hand(dataset, parameter, grid, log_prior, norms):
    """Return the log of the mean likelihood over a grid, each from a point with all else fixed."""
    start, each, parameter.frozen = parameter.value, [], True
    for value in grid:
        parameter.value = value
        each.append(scanned(dataset, norms))
    parameter.value, parameter.frozen = start, False
    return logsumexp(np.array(each) + np.reshape(log_prior, (-1, 1)), axis=0)


@pytest.mark.parametrize("true_events", [600, 0], ids=["bright", "absent"])
@pytest.mark.parametrize("error", [None, 0.05], ids=["flat", "catalogue"])
@pytest.mark.slow
def test_a_neighbours_norm_is_integrated_as_on_a_grid(true_events, error):
    other = NEIGHBOUR._replace(events=true_events or 20).model("other")
    dataset = scene(SOURCE, NEIGHBOUR._replace(events=true_events), models=[SOURCE.model(), other])
    amplitude, norms = other.spectral_model.amplitude, [0, 0.5, 1, 1.5]
    reach = (0.6, 1.5) if true_events or error else (0, 12)
    factors = np.linspace(*reach, 41)[:-1] + np.ptp(reach) / 80
    log_prior = stats.norm.logpdf(factors, 1, error) if error else 0 * factors
    expected = by_hand(dataset, amplitude, factors * amplitude.value, log_prior, norms)
    if error:
        amplitude.prior = GaussianPrior(mu=amplitude.value, sigma=error * amplitude.value)
    assert_allclose(np.diff(scanned(dataset, norms)), np.diff(expected), atol=0.1)


@pytest.mark.parametrize("factor", [0.1, 0, -1])
def test_the_start_of_a_free_amplitude_does_not_matter(factor):
    dataset = scene(SOURCE, NEIGHBOUR, models=[SOURCE.model(), NEIGHBOUR.model("other")])
    expected = estimate(dataset, BAND)
    dataset.models["other"].spectral_model.amplitude.value *= factor
    found, error = estimate(dataset, BAND), values(expected, "norm_err").item()
    for name in ("norm", "norm_err", "norm_ul"):
        assert_allclose(values(found, name), values(expected, name), atol=0.05 * error)


@pytest.mark.slow
def test_so_is_a_size_under_its_prior():
    truth = Blob(150, 0.02, 0.07)
    model = truth.model(free=["sigma"])
    dataset, sigma, norms = (
        scene(truth, models=[model]),
        model.spatial_model.sigma,
        [0, 0.7, 1, 1.4],
    )
    grid = np.linspace(0.02, 0.16, 25)[:-1] + 0.14 / 48
    expected = by_hand(dataset, sigma, grid, np.full(grid.size, -np.log(grid.size)), norms)
    sigma.prior = UniformPrior(min=0.02, max=0.16)
    assert_allclose(scanned(dataset, norms, reoptimize=True), expected, atol=0.15)


@pytest.mark.slow
def test_and_a_position_under_a_pointing_error():
    truth = Blob(200, 0.05 + 0.03j)
    model = truth._replace(place=0.05).model(free=["lat_0"])
    dataset, latitude, norms = (
        scene(truth, models=[model]),
        model.spatial_model.lat_0,
        [0, 0.7, 1.2],
    )
    pulls = np.linspace(-3, 4, 29)
    log_prior = stats.norm.logpdf(pulls) + np.log(np.diff(pulls)[0])
    expected = by_hand(dataset, latitude, latitude.value + 0.02 * pulls, log_prior, norms)
    latitude.prior = GaussianPrior(mu=latitude.value, sigma=0.02)
    assert_allclose(scanned(dataset, norms, reoptimize=True), expected, atol=0.15)


@pytest.mark.slow
def test_the_result_is_stored_and_the_models_are_left_alone(tmp_path):
    models = [Blob(150, 0, 0.05).model(free=["sigma"]), NEIGHBOUR.model("other")]
    dataset = scene(SOURCE, NEIGHBOUR, models=models)
    before = dataset.models.parameters.value
    points = estimate(dataset, BAND, reoptimize=True, selection_optional="all")
    assert (dataset.models.parameters.value == before).all()
    points.write(tmp_path / "points.fits")
    stored = BasilFluxPoints.read(tmp_path / "points.fits")
    assert stored.posteriors[0].mode == pytest.approx(values(points).item(), rel=1e-3)


def test_a_light_curve_has_the_same_freedom():
    dataset = scene(SOURCE, NEIGHBOUR, models=[SOURCE.model(), NEIGHBOUR.model("other")])
    curve = BasilLightCurveEstimator(energy_edges=BAND, reoptimize=True).run(dataset)
    points = estimate(dataset, BAND, reoptimize=True)
    assert_allclose(curve.norm_err.data.ravel(), values(points, "norm_err"), rtol=1e-6)


def test_what_stays_held_is_named():
    other = NEIGHBOUR.model("other", free=["lat_0"])
    dataset = scene(SOURCE, NEIGHBOUR, models=[SOURCE.model(), other])
    likelihood, dataset.likelihood = dataset.likelihood, EnergyLikelihood()
    with pytest.warns(BasilWarning, match="position and size of other are held"):
        estimate(dataset, BAND)
    dataset.likelihood = likelihood
    other.freeze()
    with pytest.warns(BasilWarning, match="flux of other is taken as exact"):
        estimate(dataset, BAND, reoptimize=True)


@pytest.mark.parametrize(
    ("owner", "name", "changes", "words"),
    [
        (1, "amplitude", {"prior": UniformPrior(min=-2, max=-1)}, "allow no flux"),
        (0, "lat_0", {"prior": UniformPrior(min=30, max=31)}, "lat_0 of model source cannot be"),
    ],
)
@pytest.mark.slow
def test_a_parameter_without_room_is_refused(owner, name, changes, words):
    models = [SOURCE.model(free=["lat_0"]), NEIGHBOUR.model("other")]
    for key, value in changes.items():
        setattr(models[owner].parameters[name], key, value)
    with pytest.raises(ValueError, match=words):
        estimate(scene(SOURCE, NEIGHBOUR, models=models), BAND, reoptimize=True)


@pytest.mark.slow
def test_so_are_a_second_component_and_the_parameters_of_blocks():
    dataset = scene(SOURCE, models=[SOURCE.model(), Blob(1).model("second")])
    with pytest.warns(BasilWarning, match="flux of second is held"):
        estimate(dataset, BAND, reoptimize=True)
    dataset.models = [SOURCE.model(), Blob(1, 0.2).model("other")]
    with pytest.warns(BasilWarning, match="Bayesian blocks hold all parameters"):
        BasilLightCurveEstimator(energy_edges=BAND, reoptimize=True).bayesian_blocks(dataset)


@pytest.mark.parametrize("is_shared", [True, False], ids=["one spatial model", "equal ones"])
def test_a_second_component_of_an_extended_source_is_held_too(is_shared):
    wide = Blob(150, 0.02, 0.07)
    first, second = wide.model(), wide.model("second")
    if is_shared:
        second.spatial_model = first.spatial_model
    dataset = scene(wide, wide, models=[first, second])
    held, _ = said_by(estimate, dataset, BAND)
    points, said = said_by(estimate, dataset, BAND, reoptimize=True)
    assert any("flux of second is held" in message for message in said)
    assert_allclose(values(points, "ts"), values(held, "ts"))


def test_a_free_point_beyond_the_rim_is_warned_of():
    outside = Blob(1000, 0.33)
    dataset = scene(outside, models=[outside.model(free=["lon_0"])])
    _, said = said_by(estimate, dataset, BAND, reoptimize=True)
    assert any("runs out of the On region" in message for message in said)
