"""Sources anywhere in the camera, at the defaults, on events that are drawn without the package."""

from dataclasses import replace

import numpy as np
import pytest
from gammapy.modeling import Fit
from numpy.testing import assert_allclose

from gammapy_basil import BasilDataset, BasilWarning
from gammapy_basil.forward.run_set import put_runs, run_set_of
from testbed import camera, places
from testbed.expected import Expected
from testbed.places import Scene, Star

from ..helpers import estimate, said_by, values, with_model

pytestmark = pytest.mark.filterwarnings("ignore:.*(runs out of|are left out|wider than the PSF)")
NAMES = list(places.cases())
#: The brightness and the background. The faint source has about 5σ, on so many events that the
#: unevenness of `Expected` is a small part of its error.
BRIGHT, FAINT = (10, 100), (3, 1000)


def point(dataset, *models):
    return camera.point(with_model([dataset], *models), source="source")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"),
    [(name, BRIGHT) for name in NAMES]
    + [(name, FAINT) for name in NAMES if "no shape" not in name],
)
def test_the_expected_events_give_the_true_flux(name, size):
    scene, models = places.cases(*size)[name]
    found = point(scene.dataset(Expected()), *models)
    # A flat prior costs a faint source a few events, and the field's fit is only nearly followed.
    assert abs(found["norm"] - 1) < max(0.05, 0.4 * found["norm_errn"])
    assert found["p_value"] > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", [NAMES[0], NAMES[1], NAMES[2], NAMES[5]])
def test_a_fit_gives_it_too(name):
    scene, models = places.cases(10)[name]
    for other in models[1:]:
        other.freeze()
    truth = models[0].spectral_model.amplitude.value
    _, said = said_by(Fit().run, with_model([scene.dataset(Expected())], *models))
    assert models[0].spectral_model.amplitude.value / truth == pytest.approx(1, abs=0.05)
    assert sum("wider than the PSF" in each for each in said) == ("no shape" in name)


@pytest.mark.slow
def test_a_fitted_position_takes_its_responses_along():
    star = Star(-0.8j, 3000)
    dataset = Scene((star,), -1.1j, 0.6, 500, camera.FIELD).dataset(Expected())
    model = star._replace(place=-0.87j).model()
    truth, spatial = model.spectral_model.amplitude.value, model.spatial_model
    spatial.lon_0.frozen = spatial.lat_0.frozen = False
    assert Fit().run(with_model([dataset], model)).success
    assert spatial.position.separation(camera.on_sky(0, -0.8)).deg < 0.005
    assert model.spectral_model.amplitude.value / truth == pytest.approx(1, abs=0.03)


def test_the_expected_counts_are_those_of_the_sources_own_place(tmp_path):
    star = Star(-0.7j, 1000)
    dataset = Scene((star,), -1.1j, 0.6, maker=camera.FIELD).dataset(Expected())
    events = star.draw(Expected())
    inside = (abs(events[0] + 1j * events[1] + 1.1j) < 0.6).sum()
    dataset.write(tmp_path / "run.fits")
    for each in dataset, BasilDataset.read(tmp_path / "run.fits"):
        each.models = [star.model()]
        assert each.npred_signal().data.sum() == pytest.approx(inside, rel=0.02)


def test_a_run_without_responses_there_refuses_a_source_off_the_centre():
    star = Star(-0.6j, 100)
    dataset = Scene((star,)).dataset(Expected())
    put_runs(dataset, [replace(run, offsets=None) for run in run_set_of(dataset).runs])
    with pytest.raises(ValueError, match="reduce the run again"):
        point(dataset, star.model())
    assert point(dataset, Star(-0.7j, 10).model(), star.model("free neighbour"))["ts"] < 9


def test_a_run_whose_only_off_region_holds_a_source_is_left_out():
    stars = Star(-0.7j, 100), Star(0.7j, 1000)
    one = places.ReflectedRegionsBackgroundMaker(camera.WobbleRegionsFinder(1))
    datasets = with_model(
        [Scene(stars, maker=one).dataset(Expected())], stars[0].model(), stars[1].model("other")
    )
    with pytest.warns(BasilWarning, match="no Off region without a source"):
        assert np.isnan(values(estimate(datasets, camera.AXIS.bounds))).all()


@pytest.mark.slow
def test_a_simulation_puts_a_wide_sources_light_into_the_off_regions():
    scene, models = places.cases(100)["light in its own Off regions"]
    dataset = scene.dataset(Expected())
    expected, empty = dataset.counts_off.data.sum(), replace(scene, stars=()).dataset(Expected())
    dataset.models = models
    dataset.fake(empty.background, 0)
    assert expected > 2 * empty.counts_off.data.sum()
    assert dataset.counts_off.data.sum() == pytest.approx(expected, rel=0.12)


@pytest.mark.slow
def test_blank_sky_beside_a_misplaced_neighbour_is_no_source():
    bright = Star(0.13 - 0.7j, 10_000)
    dataset = Scene((bright,)).dataset(Expected())
    with pytest.warns(BasilWarning, match="position and size were fitted"):
        assert point(dataset, Star(-0.7j, 0).model(), places.roaming(bright))["ts"] < 4


@pytest.mark.slow
def test_neighbours_with_a_linked_amplitude_have_one():
    """The far one tells the flux of the near one, which hides the source."""
    stars = Star(-0.6j, 300), Star(0.02 - 0.6j, 1000), Star(-0.82j, 1000)
    dataset = Scene(stars).dataset(Expected())
    models = [x.model(name) for x, name in zip(stars, ["source", "near", "far"], strict=True)]
    apart = point(dataset, *models)
    models[2].spectral_model.amplitude = models[1].spectral_model.amplitude
    linked = point(dataset, *models)
    assert linked["norm_errp"] < 0.6 * apart["norm_errp"]
    assert abs(linked["norm"] - 1) < 0.5 * linked["norm_errp"]


@pytest.mark.parametrize("photons", [0, 50, 5000])
def test_a_point_loses_nothing_to_an_unknown_size(photons):
    star = Star(-0.7j, photons)
    dataset = Scene((star,)).dataset(Expected())
    unknown, said = said_by(point, dataset, star.model(has_shape=False))
    stated = point(dataset, star.model())
    assert not said
    assert_allclose(unknown["ts"] ** 0.5, stated["ts"] ** 0.5, rtol=0.03, atol=0.05)
    assert_allclose(unknown["norm_ul"], stated["norm_ul"], rtol=0.05)


def test_a_stated_point_stays_a_point():
    star = Star(-0.7j, 1200, 0.1)
    dataset = Scene((star,)).dataset(Expected())
    stated, said = said_by(point, dataset, star._replace(size=0).model())
    assert not any("wider than the PSF" in each for each in said)
    assert stated["ts"] < point(dataset, star.model(has_shape=False))["ts"] - 5
