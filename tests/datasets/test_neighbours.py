"""Other modelled sources, in the On region and in the Off regions."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import vstack
from gammapy.modeling import Fit
from gammapy.modeling.models import (
    ConstantFluxSpatialModel,
    ConstantSpatialModel,
    Models,
    PointSpatialModel,
)

from gammapy_basil import BasilFluxPointsEstimator, BasilWarning
from gammapy_basil.simulation.instruments import lst1_template
from gammapy_basil.simulation.observation import TARGET, plan_observation, sample_observation
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import camera, exact, scenes
from testbed.scenes import Blob

from ..helpers import BAND, estimate, faked, north, pulls, source, values, with_model

# tests/estimators/test_other_models.py holds this warning.
pytestmark = pytest.mark.filterwarnings("ignore:The flux of .* is taken as exact")


def point_at(position, amplitude, name):
    point = PointSpatialModel.from_position(position)
    point.freeze()
    return source(amplitude, name=name, spatial_model=point)


def both(position):
    return point_at(TARGET, 1e-11, "target"), point_at(position, 6e-11, "neighbour")


@pytest.fixture(scope="module", params=[0.2, 0.3], ids=["inside", "outside"])
def pair(request):
    """Gammapy's event sampler draws a neighbour that is six times as bright as the target."""
    position = TARGET.directional_offset_by(90 * u.deg, request.param * u.deg)
    planned = plan_observation(2 * u.h)
    run, other = (sample_observation(planned, m, seed) for seed, m in enumerate(both(position)))
    gammas = other.events.table[other.events.table["MC_ID"] == 1]
    run.events.table = vstack([run.events.table, gammas], metadata_conflicts="silent")
    return reduce([run], circle(0.25), exact.maker())[0], position


def test_each_source_keeps_its_own_events(pair):
    dataset, position = pair
    datasets = with_model([dataset.copy()], *both(position))
    counts = with_model([dataset.copy()], *both(position))
    counts[0].likelihood = None
    for name in ("target", "neighbour"):
        points = estimate(datasets, BAND, source=name)
        assert abs(pulls(points)) < 3
        with pytest.warns(BasilWarning, match="counts only"):
            from_counts = estimate(counts, BAND, source=name)
        assert abs(pulls(from_counts)) < 3
        assert values(points, "norm_err") < values(from_counts, "norm_err")


@pytest.mark.slow
def test_a_fit_finds_both_fluxes(pair):
    dataset, position = pair
    models = Models(list(both(position)))
    models.freeze()
    amplitudes = [model.spectral_model.amplitude for model in models]
    for amplitude in amplitudes:
        amplitude.frozen = False
    datasets = with_model([dataset.copy()], *models)
    datasets[0].mask_fit = dataset.counts.geom.energy_mask(*BAND)
    assert Fit().run(datasets).success
    for amplitude, truth in zip(amplitudes, (1e-11, 6e-11), strict=True):
        assert abs(amplitude.value - truth) < 3 * amplitude.error < truth
    counts, npred = (m.data[10:20].sum() for m in (dataset.counts, datasets[0].npred()))
    assert abs(npred - counts) < 3 * np.sqrt(counts)


@pytest.mark.slow
def test_a_source_in_an_off_region_is_named(dataset):
    # The pointing is 0.7 deg north of the target, and the Off regions lie on a ring about it.
    with pytest.warns(BasilWarning, match="neighbour lies in Off regions"):
        estimate(with_model([dataset], *both(north(1.4))), BAND)
    estimate(with_model([dataset], *both(north(0.7))), BAND)


@pytest.mark.slow
def test_two_sources_beside_the_centre_each_keep_their_place():
    models = point_at(north(0.09), 1e-11, "target"), point_at(north(-0.07), 1e-10, "neighbour")
    planned = plan_observation(2 * u.h)
    run, other = (sample_observation(planned, m, seed) for seed, m in enumerate(models))
    gammas = other.events.table[other.events.table["MC_ID"] == 1]
    run.events.table = vstack([run.events.table, gammas], metadata_conflicts="silent")
    datasets = with_model(reduce([run], circle(0.25), exact.maker()), *models)
    assert abs(pulls(estimate(datasets, BAND, source="target"))) < 3


def test_a_uniform_known_model_is_refused(dataset):
    glow = source(1e-13, name="glow", spatial_model=ConstantSpatialModel())
    with pytest.raises(ValueError, match="glow is a uniform glow"):
        estimate(with_model([dataset], source(), glow), BAND)


@pytest.mark.slow
def test_a_bright_neighbour_among_many_events_leaves_the_target_its_flux():
    dataset = faked(plan_observation(20 * u.h), 0, likelihood=exact.PSF * lst1_template(200))
    background = dataset.background
    dataset.models = [point_at(TARGET, 1e-12, "target"), point_at(north(0.25), 1e-10, "neighbour")]
    dataset.fake(background, 1)
    assert abs(pulls(estimate(dataset, BAND))) < 3


@pytest.mark.slow
def test_of_two_neighbours_at_one_distance_the_real_one_gets_the_flux():
    real, blank = Blob(500, 0.15), Blob(500, -0.15)
    models = [real.model("real"), blank.model("blank")]
    truth = models[0].spectral_model.amplitude.value
    dataset = scenes.reduced(scenes.draw([real], 600, np.random.default_rng(0)), models)
    assert Fit().run([dataset]).success
    for each, expected in zip(models, (truth, 0), strict=True):
        amplitude = each.spectral_model.amplitude
        assert abs(amplitude.value - expected) < 4 * amplitude.error < truth / 2


@pytest.mark.parametrize("angle", [90, 200])
def test_fake_puts_a_neighbours_events_where_it_lies(angle):
    position = TARGET.directional_offset_by(angle * u.deg, 0.1 * u.deg)
    dataset = faked(plan_observation(1 * u.h), 0, region=circle(0.45))
    dataset.models = [point_at(TARGET, 1e-20, "target"), point_at(position, 1e-10, "neighbour")]
    dataset.fake(dataset.background, 1)
    gammas = dataset.events.radec[dataset.events.table["IS_SIGNAL"]]
    offsets = u.Quantity(position.spherical_offsets_to(gammas)).to_value("deg")
    assert (abs(offsets.mean(axis=1)) < 4 * offsets.std(axis=1) / len(gammas) ** 0.5).all()


@pytest.mark.slow
def test_an_event_is_the_sources_on_its_own_side_alone():
    source, other = Blob(500, 0.1), Blob(500, -0.1)
    events = scenes.draw([source, other], 100, np.random.default_rng(0))
    dataset = scenes.reduced(events, [source.model(), other.model("other")])
    table = BasilFluxPointsEstimator(camera.AXIS.bounds).signal_probabilities(dataset)
    # Bayes' theorem with the true King functions, and the true rates.
    place = np.sqrt(table["THETA2"].value) * np.exp(1j * np.radians(90 - table["REGION_PA"].value))
    own, others = (500 * scenes.king(abs(place - each.place)) for each in (source, other))
    expected = own / (own + others + 100 / (np.pi * camera.RADIUS**2))
    assert np.abs(table["SIGNAL_PROBABILITY"] - expected).mean() < 0.03


def test_a_flat_second_component_is_told_from_a_point():
    point, flat = Blob(400), Blob(100).model("flat")
    flat.spatial_model = ConstantFluxSpatialModel()
    events = scenes.draw([point], 600, np.random.default_rng(0))
    found = camera.point(scenes.reduced(events, [point.model(), flat]), reoptimize=True)
    assert abs(found["norm"] - 1) < 4 * found["norm_errp"] < 0.5


def test_counts_alone_get_an_extended_sources_whole_flux():
    dataset = scenes.reduced(
        scenes.draw([], 10, np.random.default_rng(0)), [Blob(100, 0, 0.15).model()]
    )
    expected = dataset.npred_signal().data.copy()
    dataset.likelihood = None
    assert dataset.npred_signal().data == pytest.approx(expected)
