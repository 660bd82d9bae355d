"""Fitting a position and a size, to events that are drawn without the package."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from gammapy.modeling import Fit, Sampler
from gammapy.modeling.models import GaussianSpatialModel, PointSpatialModel, UniformPrior

from benchmarks.positions import sky, sky_real
from gammapy_basil import BasilMaker, BasilWarning, PSFLikelihood, TemplateLikelihood
from gammapy_basil.simulation.observation import TARGET, plan_observation
from testbed import camera, real_data
from testbed.scenes import Blob, draw, reduced

from ..helpers import faked, north, plain_run, said_by, source, with_model


@pytest.mark.parametrize(
    ("truth", "free", "options"),
    [
        (sky.AT_30, sky.ALL, {}),
        (Blob(1500, sky.PLACE, 0.15, "disc"), ("lon_0", "lat_0", "r_0"), {}),
        (Blob(1500, sky.PLACE, 0.12, "shell"), ("lon_0", "lat_0", "radius"), {}),
        (Blob(300, 0.15j), sky.POSITION, {"likelihood": camera.Camera(0, 0).likelihood()}),
        (sky.AT_30, sky.ALL, {"maker": camera.FIELD}),
    ],
    ids=["gaussian", "disc", "shell", "point with gammaness", "field"],
)
@pytest.mark.slow
@pytest.mark.oldest
def test_a_fit_from_a_wrong_start_finds_the_truth(truth, free, options):
    model = truth._replace(events=0.7 * truth.events, place=truth.place - 0.04).model(free=free)
    dataset = reduced(draw([truth], 600, np.random.default_rng(0)), [model], **options)
    assert Fit().run([dataset]).success
    for parameter in model.parameters.free_parameters:
        assert (
            abs(parameter.value - truth.model().parameters[parameter.name].value)
            < 4 * parameter.error
        )
    assert model.spatial_model.lat_0.error < 0.01


@pytest.mark.slow
def test_a_gradient_of_the_background_does_not_move_a_source():
    # The background rises by 40% per deg to the north. Without that term, this is 10σ off.
    truth = Blob(12_000, 0, 0.08)
    model = truth.model(free=["lat_0"])
    events = draw([truth], 60_000, np.random.default_rng(0))
    assert Fit().run([reduced(events, [model])]).success
    found = model.spatial_model.lat_0
    assert abs(found.value - truth.position.dec.deg) < 4 * found.error


def test_a_size_of_zero_is_a_point_and_pixels_agree_with_rings():
    dataset = faked(plan_observation(0.5 * u.h), 0)
    in_rings = dataset.stat_sum()
    point, gaussian = (
        with_model([dataset], source(spatial_model=each)).stat_sum()
        for each in (
            PointSpatialModel.from_position(TARGET),
            GaussianSpatialModel.from_position(TARGET, sigma="0 deg"),
        )
    )
    assert gaussian == pytest.approx(point, abs=1e-6)
    # Wider bins move each of 1000 events' log likelihood by about 0.07, at random.
    assert point == pytest.approx(in_rings, abs=20)


def test_a_scan_of_the_only_free_parameter_has_no_step_at_the_centre():
    dataset = faked(plan_observation(0.5 * u.h), 0)
    spatial = PointSpatialModel.from_position(TARGET)
    spatial.lon_0.frozen = True
    datasets = with_model([dataset], source(spatial_model=spatial))
    free = datasets.stat_sum()
    spatial.lat_0.frozen = True
    assert datasets.stat_sum() == pytest.approx(free, abs=1e-6)


def test_the_flux_is_the_whole_one_whichever_maker_corrected_the_exposure():
    spatial = GaussianSpatialModel.from_position(north(0.03), sigma="0.1 deg")
    wide = PSFLikelihood(GaussianSpatialModel.from_position(TARGET, sigma="0.15 deg"))
    expected = [
        with_model([faked(plan_observation(1 * u.h), 0, **options)], source(spatial_model=spatial))[
            0
        ]
        .npred_signal()
        .data.sum()
        for options in ({}, {"likelihood": wide, "containment_correction": True})
    ]
    assert expected[0] == pytest.approx(expected[1], rel=1e-4)


@pytest.mark.slow
def test_a_source_that_runs_out_of_the_region_is_warned_of():
    truth = Blob(3000, 0, 0.25)
    model = truth._replace(size=0.1).model(free=["sigma"])
    dataset = reduced(draw([truth], 600, np.random.default_rng(0)), [model])
    _, said = said_by(Fit().run, [dataset])
    assert any("source runs out of the On region" in message for message in said)
    with pytest.warns(BasilWarning, match="source runs out of the On region"):
        camera.point(dataset)


@pytest.mark.parametrize("is_in_likelihood", [False, True])
@pytest.mark.parametrize(("sigma", "runs_out"), [(0.12, False), (0.25, True)])
def test_so_is_one_whose_shape_is_held(sigma, runs_out, is_in_likelihood):
    """The region of 0.3 deg holds 1 - exp(-r² / 2σ²) of these: 96% and 51%."""
    truth = Blob(1000, 0, sigma)
    model = truth.model()
    likelihood = PSFLikelihood(model.spatial_model if is_in_likelihood else None)
    dataset, _ = said_by(reduced, draw([truth], 600, np.random.default_rng(0)), [model], likelihood)
    for action in (dataset.stat_sum, lambda: camera.point(dataset)):
        assert any("source runs out" in message for message in said_by(action)[1]) == runs_out


def with_theta2_template(blob):
    dataset = reduced(draw([blob], 600, np.random.default_rng(0)), [blob.model()])
    dataset.likelihood = TemplateLikelihood.from_on_off("THETA2", dataset)
    return dataset


@pytest.mark.oldest
def test_a_theta2_template_gives_an_extended_model_its_whole_flux():
    found = camera.point(with_theta2_template(Blob(5000, 0, 0.15)))
    assert abs(found["norm"] - 1) < 4 * found["norm_errp"] < 0.1  # the region holds 3/4 of it


def test_and_refuses_a_displaced_one():
    dataset = with_theta2_template(Blob(1000, 0.05))
    for action in (dataset.stat_sum, dataset.stat_sum, lambda: camera.point(dataset)):
        with pytest.raises(ValueError, match="cannot be applied"):
            action()


@pytest.mark.slow
def test_the_sampler_finds_the_position_of_a_fit():
    truth = Blob(300, sky.PLACE)
    model = truth.model(free=["lat_0"])
    model.spectral_model.amplitude.frozen = True
    dataset, latitude = (
        reduced(draw([truth], 600, np.random.default_rng(0)), [model]),
        model.spatial_model.lat_0,
    )
    Fit().run([dataset])
    best, error = latitude.value, latitude.error
    latitude.prior = UniformPrior(min=best - 0.04, max=best + 0.04)
    options = {"live_points": 100, "frac_remain": 0.3}
    samples = Sampler(sampler_opts=options).run(with_model([dataset], model)).samples
    assert samples.mean() == pytest.approx(best, abs=0.5 * error)
    assert samples.std() == pytest.approx(error, rel=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
def test_the_crab_lies_where_gammapys_3d_fit_puts_it(gammapy_data):
    runs = real_data.hess_observations(real_data.CRAB_RUNS)
    ours, theirs = sky_real.in_region("Crab", runs), sky_real.in_map("Crab", runs)
    ours[0].likelihood, ours[0].alpha_error = PSFLikelihood(scale_error=0), 0  # as Gammapy has them
    assert Fit().run(ours).success
    assert Fit().run(theirs).success
    for parameter in ours.models[0].parameters.free_parameters:
        other = theirs.models[0].parameters[parameter.name]
        assert abs(parameter.value - other.value) < other.error
        assert parameter.error == pytest.approx(other.error, rel=0.25)


def curvatures(dataset, parameter, steps):
    """Return the statistic's second derivative over each of some steps."""
    best, stats = parameter.value, []
    for step in np.outer(steps, [-1, 0, 1]).ravel():
        parameter.value = best + step
        stats.append(dataset.stat_sum())
    parameter.value = best
    return np.reshape(stats, (-1, 3)) @ [1, -2, 1] / np.square(steps)


@pytest.mark.parametrize(("kind", "name"), [("shell", "width"), ("disc", "e")])
def test_a_sharp_edge_leaves_no_jitter_for_a_minimiser(kind, name):
    truth = Blob(2000, 0.02j, 0.13, kind)
    model = truth.model(free=[name])
    model.parameters[name].value += 0.5 * (name == "e")
    dataset = reduced(draw([truth], 600, np.random.default_rng(0)), [model])
    short, long = curvatures(dataset, model.parameters[name], [1e-4, 3e-3])
    assert short == pytest.approx(long, rel=0.02)


@pytest.mark.parametrize("scale_error", [0, 0.05])
@pytest.mark.slow
def test_slices_of_the_psf_keep_a_points_flux_and_curvature_in_pixels(scale_error):
    rng, truth = np.random.default_rng(0), Blob(3000)
    east, north, score, energy = camera.Camera(0, 0, offset=0).gammas(100_000, rng)
    sample = Table({"THETA2": east**2 + north**2, "GAMMANESS": score, "ENERGY": energy * u.TeV})
    template = TemplateLikelihood.from_events("GAMMANESS", sample, given="THETA2")
    events, likelihood = draw([truth], 600, rng), PSFLikelihood(scale_error=scale_error) * template
    in_rings = camera.point(reduced(events, [truth.model()], likelihood))
    in_pixels = camera.point(
        reduced(events, [truth.model(), Blob(1e-6, 0.2).model("x")], likelihood)
    )
    assert in_pixels["norm"] == pytest.approx(in_rings["norm"], abs=0.2 * in_rings["norm_errp"])
    model = truth.model(free=["lat_0"])
    short, long = curvatures(
        reduced(events, [model], likelihood), model.spatial_model.lat_0, [1e-4, 2e-3]
    )
    assert short == pytest.approx(long, rel=0.02)


@pytest.mark.parametrize("corrected", [False, True])
def test_a_shapes_containment_is_the_same_wherever_it_is_stated(observation, corrected):
    spatial = GaussianSpatialModel.from_position(TARGET, sigma="0.15 deg")
    plain, likelihood = plain_run(observation, corrected=corrected), PSFLikelihood(spatial)
    in_maker, later, on_model = (
        BasilMaker(x).run(plain, observation) for x in (likelihood, None, None)
    )
    later.likelihood = likelihood
    in_maker.models = later.models = [source()]
    on_model.models = [source(spatial_model=spatial)]
    # The share of a Gaussian within 0.25 deg, widened by the PSF's core.
    bare = with_model([plain_run(observation, corrected=False)], source())[0].npred_signal()
    share = in_maker.npred_signal().data[15].item() / bare.data[15].item()
    assert share == pytest.approx(-np.expm1(-(0.25**2) / (2 * (0.15**2 + 0.05**2))), abs=0.03)
    for dataset in (later, on_model):
        assert dataset.npred_signal().data == pytest.approx(in_maker.npred_signal().data, rel=3e-3)
