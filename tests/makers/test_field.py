"""The background from the whole camera, on simulated events that are drawn without the package."""

import re

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.datasets import Datasets, SpectrumDataset, SpectrumDatasetOnOff
from gammapy.irf import Background2D, Background3D
from gammapy.makers import SpectrumDatasetMaker
from gammapy.maps import MapAxis, RegionGeom, WcsGeom
from gammapy.modeling import Fit
from gammapy.modeling.models import PointSpatialModel
from numpy.testing import assert_allclose
from regions import PointSkyRegion
from scipy import stats

from gammapy_basil import (
    BasilDataset,
    BasilLightCurveEstimator,
    BasilMaker,
    EnergyLikelihood,
    FieldBackgroundMaker,
    PSFLikelihood,
    TemplateLikelihood,
)
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import real_data
from testbed.camera import (
    AXIS,
    FIELD,
    POINTING,
    THREE_REGIONS,
    Camera,
    acceptance,
    observation,
    on_sky,
)

from ..engine.test_background import MANY_ERRORS
from ..helpers import estimate, pulls, said_by, source, values, with_model

CAMERA = Camera(100, 300, electrons=0.02)
REGION = circle(0.3, on_sky(0, -0.5))
pytestmark = pytest.mark.filterwarnings("ignore:The field of run", "ignore:A smooth acceptance")


@pytest.fixture(scope="module")
def events():
    return CAMERA.draw(np.random.default_rng(0))


@pytest.fixture
def dataset(events):
    return CAMERA.dataset(events, FIELD)


def plain(events, region=REGION, maker=FIELD, model=None):
    run, geom = observation(events), RegionGeom.create(region, axes=[AXIS])
    run.bkg = model
    empty = SpectrumDataset.create(geom, energy_axis_true=AXIS.copy(name="energy_true"))
    empty.counts = SpectrumDatasetMaker.make_counts(geom, run)
    return maker.run(empty, run)


def mask(x, y, radius, frame="icrs"):
    sky = WcsGeom.create(skydir=POINTING, width=5, binsz=0.02, frame=frame)
    return ~sky.region_mask([circle(radius, on_sky(x, y))])


def gammas_at(x, y, size, sigma=0):
    rng = np.random.default_rng(size)
    origins = complex(x, y) + sigma * (rng.normal(size=size) + 1j * rng.normal(size=size))
    return np.array(Camera(0, 0, offset=0).gammas(size, rng, origins))


def shift(dataset, reference):
    """Return by how much the background differs, in errors of the reference's excess."""
    error = ((1 + reference.alpha.data) * reference.background.data).sum() ** 0.5
    return (dataset.background.data.sum() - reference.background.data.sum()) / error


def background_model(half_width=3.0, lowest=0.1, highest=10, is_radial=False):
    """Return about the model from which the camera draws."""
    energy = MapAxis.from_energy_bounds(lowest, highest, 8, unit="TeV")
    at = energy.center.value[:, None, None]
    if is_radial:
        offset = MapAxis.from_bounds(0, half_width, 15, unit="deg", name="offset")
        data = at**-2.7 * acceptance(*[offset.center.value / 2**0.5] * 2, at)
        return Background2D([energy, offset], data[:, 0], unit="s-1 MeV-1 sr-1")
    lon, lat = (
        MapAxis.from_bounds(-half_width, half_width, 30, unit="deg", name=name)
        for name in ("fov_lon", "fov_lat")
    )
    data = at**-2.7 * acceptance(lon.center.value[:, None], lat.center.value, at)
    return Background3D([energy, lon, lat], data, unit="s-1 MeV-1 sr-1")


def test_a_bright_sources_tail_is_no_background(events):
    bright = np.c_[events, Camera(20_000, 0).draw(np.random.default_rng(1))]
    without, with_ = (plain(x, circle(0.15, on_sky(0, -0.5))) for x in (events, bright))
    # Over a quarter of the source lies outside this region.
    assert with_.background.data.sum() - without.background.data.sum() < 0.003 * 20_000


def test_it_works_in_points_fits_and_light_curves(dataset):
    points = estimate(dataset, AXIS.edges, selection_optional="all")
    assert abs(pulls(points)).max() < MANY_ERRORS
    assert (values(points, "norm_sensitivity") > 0).all()

    amplitude = dataset.models[0].spectral_model.amplitude
    truth = amplitude.value
    dataset.models[0].spectral_model.index.frozen = True
    assert Fit().run([dataset]).success
    assert abs(amplitude.value - truth) < MANY_ERRORS * amplitude.error

    dataset.likelihood *= EnergyLikelihood()
    times = dataset.gti.time_start[0] + [0, 20, 40, 60] * u.min
    bins = [times[i : i + 2] for i in range(3)]
    curve = BasilLightCurveEstimator(bins, energy_edges=AXIS.bounds).run(dataset)
    assert abs(pulls(curve)).max() < MANY_ERRORS


@pytest.mark.slow
def test_blocks_find_a_flare(events):
    flare = Camera(60, 0).draw(np.random.default_rng(1))
    run = observation(np.c_[events, flare])
    run.events.table["TIME"][-flare.shape[1] :] = (
        run.tstart + np.linspace(20, 22, flare.shape[1]) * u.min
    )
    counted = CAMERA.dataset(np.c_[events, flare], FIELD)
    dataset = BasilMaker(counted.likelihood).run(FIELD.run(counted, run), run)
    blocks = BasilLightCurveEstimator(energy_edges=AXIS.bounds).bayesian_blocks(dataset)
    starts = np.array([(start - run.tstart).to_value("min") for start, _ in blocks])
    assert abs(starts - 20).min() < 0.5 and abs(starts - 22).min() < 0.5


@pytest.mark.slow
def test_files_stacks_and_slices_keep_the_fit(dataset, tmp_path):
    dataset.mask_safe.data[0] = False
    (model,), edges = dataset.models, AXIS.edges[1:]
    expected = estimate(dataset, edges)
    dataset.write(tmp_path / "run.fits")
    others = (
        BasilDataset.read(tmp_path / "run.fits"),
        Datasets([dataset]).stack_reduce(),
        dataset.slice_by_idx({"energy": slice(1, 3)}),
    )
    for other in others:
        assert_allclose(
            estimate(with_model([other], model), edges).ts.data, expected.ts.data, rtol=1e-5
        )
    counts = SpectrumDatasetOnOff.read(tmp_path / "run.fits", format="gadf")
    assert_allclose(counts.background.data, dataset.background.data)


def test_a_stack_may_mix_both_backgrounds(dataset):
    other = CAMERA.dataset(CAMERA.draw(np.random.default_rng(3)), THREE_REGIONS)
    joint = with_model([dataset, other], dataset.models[0])
    stack = with_model([joint.stack_reduce()], dataset.models[0])
    results = [estimate(each, AXIS.bounds) for each in (joint, stack)]
    assert_allclose(*(values(each) for each in results), rtol=1e-5)
    assert abs(pulls(results[0])) < MANY_ERRORS


@pytest.mark.slow
def test_fake_draws_the_fits_error_too(dataset):
    dataset.likelihood, expected, found = PSFLikelihood(), dataset.background, []
    for seed in range(150):
        dataset.fake(expected, seed)
        found.append(dataset.background.data.sum())
    error = (dataset.alpha.data * expected.data).sum() ** 0.5
    assert abs(np.mean(found) - expected.data.sum()) < MANY_ERRORS * error / len(found) ** 0.5
    assert abs(np.std(found) / error - 1) < MANY_ERRORS / (2 * len(found)) ** 0.5
    assert dataset.events_off.radec.separation(POINTING).max() > 1.8 * u.deg


def test_other_sources_are_masked_and_named_in_one_message(events):
    sources = {(0.8, 0.4): 3000, (-0.9, -0.6): 300}
    crowded = np.hstack([events, *(gammas_at(*place, size) for place, size in sources.items())])
    dataset, (message,) = said_by(plain, crowded)
    named = np.array(re.findall(r"excess of .*? RA ([\d.]+), Dec ([\d.]+)", message), dtype=float)
    separations = SkyCoord(named, unit="deg").separation(on_sky(*np.transpose(list(sources))))
    assert separations.max() < 0.15 * u.deg
    assert abs(shift(dataset, plain(events))) < 1


@pytest.mark.parametrize(
    ("size", "sigma", "exclusion"),
    [
        (10_000, 0, None),
        (10_000, 0, (0.25, "icrs")),
        (10_000, 0, (0.25, "galactic")),
        (2000, 0.2, None),
    ],
    ids=["bright", "beyond its mask", "beyond a Galactic mask", "extended"],
)
def test_the_tail_of_another_source_is_no_background(events, size, sigma, exclusion):
    """The truth is the field without that source, and without the place that it takes up."""
    maker = FieldBackgroundMaker(exclusion and mask(0, 0.7, *exclusion))
    dataset = plain(np.c_[events, gammas_at(0, 0.7, size, sigma)], maker=maker)
    assert abs(shift(dataset, plain(events, maker=FieldBackgroundMaker(mask(0, 0.7, 0.8))))) < 0.75


@pytest.mark.oldest
def test_a_mask_takes_a_source_out_without_a_word(events):
    maker = FieldBackgroundMaker(mask(0.8, 0.4, 0.5))
    with_, said = said_by(plain, np.c_[events, gammas_at(0.8, 0.4, 400)], maker=maker)
    assert not any("RA" in each and "Dec 22.9" in each for each in said)
    assert abs(shift(with_, plain(events, maker=maker))) < 0.15  # 2% of it lies beyond the mask


@pytest.mark.slow
def test_the_background_has_no_step_where_a_source_begins_to_be_masked(events):
    """Masking all of it at once would move the background by about one error."""
    gammas, faint, bright = gammas_at(0, 0.2, 256), 0, 256
    while bright - faint > 1:
        middle = (faint + bright) // 2
        _, said = said_by(plain, np.c_[events, gammas[:, :middle]])
        is_masked = any("an excess" in each for each in said)
        faint, bright = (faint, middle) if is_masked else (middle, bright)
    assert 0 < faint < 255
    assert abs(shift(*(plain(np.c_[events, gammas[:, :n]]) for n in (bright, faint)))) < 0.2


def test_a_hole_is_masked(events):
    in_hole = abs(events[0] + 1j * events[1] - (0.4 + 0.3j)) < 0.3
    is_lost = in_hole & (np.arange(in_hole.size) % 4 > 0)
    dataset, (message,) = said_by(plain, events[:, ~is_lost])
    assert "a hole" in message
    assert (
        abs(shift(dataset, plain(events, maker=FieldBackgroundMaker(mask(0.4, 0.3, 0.35))))) < 0.3
    )


def test_a_lumpy_field_has_a_larger_error_or_is_refused(events):
    def lumpy(events, depth):
        chance = 1 - depth * (1 - np.sin(5 * events[0] + 3 * events[1]))
        return events[:, np.random.default_rng(0).random(chance.size) < chance]

    dataset, said = said_by(plain, lumpy(events, 0.2))
    assert any("does not describe" in each for each in said)
    assert dataset.alpha.data.min() > plain(events).alpha.data.max()  # as of fewer Off events
    with pytest.raises(ValueError, match="Sources and holes take up"):
        plain(lumpy(Camera(0, 3000).draw(np.random.default_rng(0)), 0.35))


@pytest.mark.parametrize("empty", [0, np.nan])
@pytest.mark.parametrize(
    ("options", "unknown"),
    [
        ({}, np.s_[:, 14:16, 12]),
        ({}, np.s_[:, 18:22, 15:19]),
        ({}, np.s_[3:, 13:17, 11:14]),
        ({}, np.s_[3:]),
        ({"half_width": 1.2}, np.s_[:, 0]),
        ({"lowest": 0.3, "highest": 0.8}, np.s_[0]),
        ({"is_radial": True}, np.s_[:, 2]),
        ({"is_radial": True, "half_width": 1.4}, np.s_[3:, -5:]),
    ],
    ids=[
        "in the On region",
        "in the field",
        "at high energy",
        "whole energy bins",
        "a small model",
        "few energies",
        "a ring",
        "a small radial model",
    ],
)
@pytest.mark.slow
@pytest.mark.oldest
def test_what_a_background_model_does_not_know_is_filled_in(events, options, unknown, empty):
    maker, model = FieldBackgroundMaker(use_background_model=True), background_model(**options)
    model.data[unknown] = empty
    before = model.data.copy()
    whole = background_model(is_radial=options.get("is_radial", False))
    found, expected = (plain(events, maker=maker, model=each) for each in (model, whole))
    assert_allclose(found.background.data, expected.background.data, rtol=0.01)
    assert_allclose(model.data, before)


def test_a_background_model_gives_what_a_smooth_acceptance_cannot(events):
    """Half of the events are lost in a band through the On region, as the model says."""
    model = background_model(is_radial=True)
    model.data[:, 1:4] /= 2
    offset = np.hypot(*events[:2])
    kept = 2 ** -np.interp(offset, [0.1, 0.3, 0.7, 0.9], [0, 1, 1, 0])
    fewer = events[:, np.random.default_rng(0).random(kept.size) < kept]
    dataset = plain(fewer, maker=FieldBackgroundMaker(use_background_model=True), model=model)
    assert_allclose(dataset.background.data.sum() / plain(events).background.data.sum(), 0.52, 0.1)


def test_bad_input_is_named(events, dataset):
    region = circle(0.3, on_sky(0, -0.5))
    distance = abs(events[0] + 1j * events[1] - 0.5 * np.c_[[-1j, 1j, 1, -1]])
    outer = np.c_[events[:, (distance < 0.3).any(axis=0)], [0, 1.99, 0.5, 0.5]]
    for cut in (events[:, distance[0] < 0.3], events[:, (distance < 0.3).any(axis=0)], outer):
        with pytest.raises(ValueError, match="cut in θ"):
            plain(cut, region)
    in_patches = (np.sin(6 * events[0]) > 0) & (np.sin(6 * events[1]) > 0)
    with pytest.raises(ValueError, match="leave much of its field empty"):
        plain(events[:, in_patches], region)
    with pytest.raises(ValueError, match=r"leave \d+% of the field"):
        plain(events, region, FieldBackgroundMaker(mask(0, 0, 1.9)))
    with pytest.raises(ValueError, match="beyond max_offset"):
        plain(events, region, FieldBackgroundMaker(max_offset="0.7 deg"))
    with pytest.raises(ValueError, match="no background model"):
        plain(events, region, FieldBackgroundMaker(use_background_model=True))
    empty = background_model()
    empty.data[:] = 0
    with pytest.raises(ValueError, match="empty in all of its field"):
        plain(events, region, FieldBackgroundMaker(use_background_model=True), empty)
    with pytest.raises(ValueError, match="has an area"):
        FIELD.run(
            SpectrumDataset.create(RegionGeom.create(PointSkyRegion(POINTING), axes=[AXIS])),
            observation(events),
        )
    with pytest.raises(ValueError, match="must be an angle"):
        FieldBackgroundMaker(max_offset=2)
    with pytest.raises(TypeError, match="booleans"):
        FieldBackgroundMaker(region)
    with pytest.raises(ValueError, match="not those from which"):
        is_near = distance[0] < 1.5
        BasilMaker().run(plain(events, region), observation(events[:, is_near]))
    with pytest.raises(ValueError, match=r"from the whole camera.*Leave the background out"):
        TemplateLikelihood.from_events(
            "GAMMANESS", dataset.events.table["GAMMANESS", "ENERGY"], dataset.events_off
        )
    with pytest.raises(ValueError, match=r"from the whole camera.*reflected regions"):
        TemplateLikelihood.from_on_off("GAMMANESS", dataset)


@pytest.mark.oldest
def test_the_residuals_of_a_right_fit_are_standard_normal(dataset):
    (ax,) = dataset.plot_residuals()
    residuals = ax.images[0].get_array().compressed()
    assert stats.kstest(residuals, "norm").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("gammapy_data")
@pytest.mark.parametrize("use_background_model", [False, True])
def test_the_crabs_background_agrees_with_the_reflected_regions(use_background_model):
    runs, maker = (
        real_data.hess_observations(real_data.CRAB_RUNS),
        FieldBackgroundMaker(use_background_model=use_background_model),
    )
    field, regions = (
        reduce(runs, circle(0.25), background_maker=x).stack_reduce() for x in (maker, None)
    )
    variance = sum(
        (d.alpha.data * d.background.data)[d.mask_safe.data].sum() for d in (field, regions)
    )
    assert (
        abs(field.info_dict()["background"] - regions.info_dict()["background"]) < 3 * variance**0.5
    )


def test_events_in_a_cone_about_the_source_give_the_right_background_or_are_refused(events):
    region, distance = circle(0.3, on_sky(0, -0.5)), abs(events[0] + 1j * events[1] + 0.5j)
    with pytest.raises(ValueError, match="not cut in θ"):
        plain(events[:, distance < 0.8], region)
    whole, cone = (plain(x, region) for x in (events, events[:, distance < 1.3]))
    error = (cone.alpha.data * cone.background.data).sum() ** 0.5
    assert abs(cone.background.data.sum() - whole.background.data.sum()) < MANY_ERRORS * error


@pytest.mark.slow
def test_runs_of_both_kinds_in_one_group_give_the_flux_of_the_regions():
    class Steep(Camera):
        def scores(self, offset_squared, rng):
            return rng.beta(2.5 - 0.2 * offset_squared, 3)

    camera, rng, differences = Steep(60, 300), np.random.default_rng(8), []
    for _ in range(20):
        events = [camera.draw(rng) for _ in range(2)]
        first = camera.dataset(events[0], THREE_REGIONS)
        both = ([first, camera.dataset(events[1], maker)] for maker in (FIELD, THREE_REGIONS))
        mixed, regions = (estimate(with_model(x, first.models[0]), AXIS.bounds) for x in both)
        differences.append(values(mixed) - values(regions))
    assert abs(np.mean(differences)) < MANY_ERRORS * stats.sem(differences, axis=None)


def test_a_modelled_source_in_the_field_is_cut_out_unless_it_is_masked(events):
    other = source(1e-13, name="other", spatial_model=PointSpatialModel.from_position(on_sky(1, 0)))
    for maker, n_warnings in ((FIELD, 1), (FieldBackgroundMaker(mask(1, 0, 0.3)), 0)):
        dataset = CAMERA.dataset(events, maker, PSFLikelihood())
        _, said = said_by(estimate, with_model([dataset], dataset.models[0], other), AXIS.bounds)
        assert sum("other lies in the field" in each for each in said) == n_warnings
