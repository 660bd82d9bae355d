"""Sources anywhere in the camera, at the defaults, on events that are drawn without the package."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.modeling import Fit
from gammapy.modeling.models import GaussianSpatialModel, PointSpatialModel
from numpy.testing import assert_allclose

from gammapy_basil import (
    BasilDataset,
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilWarning,
    DarkMatterEstimator,
    DarkMatterTarget,
)
from gammapy_basil.forward.run_set import put_runs, run_set_of
from gammapy_basil.simulation.observation import TARGET
from testbed import camera, places
from testbed.dwarfs import observed, planned, soft
from testbed.expected import Expected
from testbed.places import Scene, Star

from ..helpers import BAND, estimate, said_by, source, values, with_model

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


@pytest.mark.parametrize(("sigma", "is_warned"), [(0.001, False), (0.2, True)])
def test_a_stated_point_that_needs_a_far_wider_psf_is_warned_of(sigma, is_warned):
    shape = GaussianSpatialModel.from_position(TARGET, sigma=sigma * u.deg)
    dataset = observed(planned(50), 0, source(3e-12, spatial_model=shape))
    point = PointSpatialModel.from_position(TARGET)
    point.freeze()
    _, said = said_by(estimate, with_model([dataset], source(3e-12, spatial_model=point)), BAND)
    assert any("θ²" in each for each in said) == is_warned


@pytest.mark.slow
def test_a_faint_model_in_the_field_is_no_background():
    """Each is too faint to be masked by the maker. Many runs would make their sum matter."""
    source, faint = Star(-0.7j, 2000), [Star(x - 0.7j, 220) for x in (-0.75, 0.75, -0.75j, 0.75j)]
    models = [source.model(), *(x.model(f"other {i}") for i, x in enumerate(faint))]
    alone, crowded = (
        Scene(stars, background=20_000, maker=camera.FIELD).dataset(Expected())
        for stars in ((source,), (source, *faint))
    )
    ignored = point(crowded, models[0])["norm"] - point(alone, models[0])["norm"]
    modelled = point(crowded, *models)["norm"] - point(alone, *models)["norm"]
    assert ignored < 0 and abs(modelled) < abs(ignored) / 2  # the fit is followed to first order
    # Their amplitudes are free, and only their far tails reach the On region.
    assert point(crowded, *models)["norm"] == pytest.approx(1, abs=0.03)


def pieces_of(dataset, number):
    start, stop = dataset.gti.time_start[0], dataset.gti.time_stop[-1]
    times = start + np.linspace(0, 1, number + 1) * (stop - start)
    return [times[index : index + 2] for index in range(number)]


@pytest.mark.slow
def test_pieces_of_a_run_share_the_error_of_its_fields_fit():
    star = Star(0j, 400, 0.15)
    whole = Scene((star,), 0j, 0.4, 3000, camera.FIELD).dataset(Expected())
    pieces = with_model([whole.select_time(x) for x in pieces_of(whole, 10)], star.model())
    found, expected = camera.point(pieces), point(whole, star.model())
    assert 3 < expected["ts"] ** 0.5 < 8
    for name in "norm_errp", "ts":
        assert found[name] == pytest.approx(expected[name], rel=0.05)


@pytest.mark.slow
def test_true_models_raise_no_alarm_in_short_bins_beside_a_free_neighbour():
    stars = Star(-0.7j, 200), Star(0.2 - 0.7j, 30)
    dataset = Scene(stars, background=30).dataset(np.random.default_rng(0))
    datasets = with_model([dataset], stars[0].model(), stars[1].model("neighbour"))
    estimator = BasilLightCurveEstimator(pieces_of(dataset, 60), energy_edges=camera.AXIS.bounds)
    assert not said_by(estimator.run, datasets)[1]


@pytest.mark.slow
def test_a_misplaced_neighbour_is_no_dark_matter():
    bright = Star(0.13 - 0.7j, 10_000)
    dataset = Scene((bright,)).dataset(Expected())
    dataset.models = [places.roaming(bright)]
    with pytest.warns(BasilWarning, match="position and size were fitted"):
        limits = DarkMatterEstimator([3] * u.TeV, soft).run(DarkMatterTarget(dataset, 19))
    assert limits.to_table()["sqrt_ts"] < 2


@pytest.mark.slow
def test_a_fit_and_a_point_start_from_the_highest_peak_of_a_wide_region():
    star = Star(0.4 - 0.3j, 200)
    dataset = Scene((star,), -0.6j, 0.9, 1000, camera.FIELD).dataset(np.random.default_rng(0))
    model = star._replace(place=-0.6j, photons=20).model()
    spatial = model.spatial_model
    spatial.lon_0.frozen = spatial.lat_0.frozen = False
    datasets, truth = with_model([dataset], model), star.model().spatial_model.position
    with pytest.warns(BasilWarning, match="not where its model starts"):
        points = estimate(datasets, camera.AXIS.bounds, reoptimize=True)
    assert truth.separation(SkyCoord(*points.meta["provenance"]["position"], unit="deg")).deg < 0.04
    assert abs(values(points) - 10) < 4 * values(points, "norm_err") < 6
    assert spatial.position.separation(truth).deg > 0.4

    assert Fit().run(datasets).success
    assert spatial.position.separation(truth).deg < 0.04


@pytest.mark.slow
def test_theta2_is_about_the_source():
    star = Star(0.3 - 0.6j, 2000)
    dataset = Scene((star,), -0.6j, 0.55, 300, camera.FIELD).dataset(np.random.default_rng(0))
    estimator = BasilFluxPointsEstimator(camera.AXIS.bounds)
    shown = estimator.detection(with_model([dataset], star.model()))
    distances = dataset.events.radec.separation(star.model().spatial_model.position).deg
    assert_allclose(shown.on, np.histogram(distances**2, shown.edges)[0], atol=4)
    assert (np.abs(shown.on - shown.off - shown.source) < 4.5 * np.sqrt(shown.on + 4)).all()
