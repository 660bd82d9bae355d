"""Closure on expected events. The long forms, with trials, are in benchmarks/bounds/."""

import numpy as np
import pytest
from gammapy.modeling import Fit

from benchmarks.positions import sky
from benchmarks.times import timing
from gammapy_basil import BasilLightCurveEstimator, BasilMaker, EnergyLikelihood
from testbed import camera, exact, flares, scenes
from testbed.camera import FIELD, THREE_REGIONS, Camera
from testbed.defaults import at_the_defaults
from testbed.expected import Expected
from testbed.scenes import Blob

from .helpers import said_by

#: In errors. A user would not notice a smaller bias, and the events' graininess gives up to half.
UNNOTICED = 0.35


def bias(point, truth=1):
    return 2 * (point["norm"] - truth) / (point["norm_errn"] + point["norm_errp"])


def with_width(s, width):
    """Return s events on 1000, from a PSF that is so many times as wide as stated."""
    events, gammas = Camera(0, 1000).draw(rng := Expected()), Camera(0, 0).gammas(s, rng)
    east, north, *marks = gammas
    wider = width * east, width * (north + scenes.OFFSET) - scenes.OFFSET, *marks
    return Camera(s, 1000).dataset(np.hstack([events, wider]), THREE_REGIONS, exact.PSF)


@pytest.mark.parametrize("width", [0.85, 1, 1.2])
def test_by_default_a_bright_source_measures_its_width_and_keeps_its_flux(width):
    dataset = with_width(3000, width)
    as_exact, _ = said_by(camera.point, dataset)
    found = camera.point(at_the_defaults(dataset))
    assert abs(bias(found)) < UNNOTICED
    assert width == 1 or abs(bias(as_exact)) > 2 * UNNOTICED

    curve = BasilLightCurveEstimator(energy_edges=camera.AXIS.bounds).run(dataset)
    assert curve.norm.data.item() == pytest.approx(found["norm"], rel=1e-3)
    amplitude = dataset.models[0].spectral_model.amplitude
    truth = amplitude.value
    assert Fit().run([dataset]).success
    assert abs(amplitude.value - truth) < UNNOTICED * amplitude.error


@pytest.mark.parametrize(("width", "most"), [(1, UNNOTICED), (0.85, 0.7), (1.2, 0.7)])
def test_a_faint_one_cannot_and_stays_well_within_its_error(width, most):
    found = camera.point(at_the_defaults(with_width(120, width)))
    assert 3 < found["ts"] ** 0.5 < 8 and abs(bias(found)) < most


def test_by_default_an_alpha_that_is_one_percent_low_makes_no_source():
    blank = Camera(0, 20_000)
    dataset = blank.dataset(blank.draw(Expected()), THREE_REGIONS, EnergyLikelihood())
    right = dataset.background.data.sum() / dataset.counts.data.sum()
    dataset.acceptance = dataset.acceptance * (0.99 / right)
    as_exact = camera.point(dataset)
    dataset.alpha_error = BasilMaker().alpha_error
    # 200 events, over the root of On + alpha² Off, and with 200 more in quadrature.
    assert as_exact["ts"] ** 0.5 == pytest.approx(200 / (20_000 * 4 / 3) ** 0.5, abs=0.2)
    assert camera.point(dataset)["ts"] ** 0.5 == pytest.approx(200 / 258, abs=0.15)


@pytest.mark.parametrize("maker", [THREE_REGIONS, FIELD], ids=["regions", "field"])
@pytest.mark.parametrize("s", [0, 40])
def test_a_learnt_gammaness_is_unbiased_and_makes_no_source(maker, s):
    run = Camera(s, 600, electrons=0.02)
    found = camera.point(run.dataset(run.draw(Expected()), maker))
    assert abs(bias(found)) < 2 * UNNOTICED if s else found["ts"] < 1


def test_a_free_neighbour_leaves_a_faint_source_its_flux_and_a_blank_place_blank():
    neighbour = Blob(1000, 0.07j)
    for events in (0, 200):
        models = [Blob(200).model(), neighbour._replace(events=700).model("other")]
        drawn = scenes.draw([Blob(events), neighbour], 600, Expected())
        found = camera.point(at_the_defaults(scenes.reduced(drawn, models)))
        assert abs(bias(found)) < 2 * UNNOTICED if events else found["ts"] < 1


def assert_fits_the_truth(dataset, truth):
    assert Fit(optimize_opts={"strategy": 2}).run([dataset]).success
    for parameter in dataset.models.parameters.free_parameters:
        miss = parameter.value - truth.parameters[parameter.name].value
        assert abs(miss) < 2 * UNNOTICED * parameter.error, parameter.name


def test_the_position_and_size_of_a_faint_source_are_unbiased():
    model = sky.AT_8._replace(place=sky.AT_8.place - 0.03).model(free=sky.ALL)
    dataset = scenes.reduced(scenes.draw([sky.AT_8], 600, Expected()), [model])
    assert_fits_the_truth(dataset, sky.AT_8.model())


def test_a_flare_and_its_lag_are_unbiased_on_a_background_that_doubles():
    truth, rng = flares.Flare(400, lag=100), Expected()
    background = flares.background(1000, rng, timing.RATES["Doubles at the peak"])
    model = truth._replace(peak=860, lag=50).model(free=timing.FLARE_PARAMETERS)
    dataset = flares.reduced(np.hstack([truth.draw(rng), background]), [model])
    assert_fits_the_truth(dataset, truth.model())
