import copy
from unittest import mock

import astropy.units as u
import numpy as np
import pytest
from gammapy.datasets import Datasets
from gammapy.datasets.evaluator import MapEvaluator
from gammapy.makers import SpectrumDatasetMaker
from gammapy.maps import Map, MapAxis
from gammapy.modeling.models import (
    ConstantFluxSpatialModel,
    ConstantSpatialModel,
    GaussianSpatialModel,
    PointSpatialModel,
    PowerLawNormSpectralModel,
    SkyModel,
    TemplateSpatialModel,
)
from gammapy.modeling.selection import NestedModelSelection
from numpy.testing import assert_allclose
from regions import RectangleSkyRegion

from gammapy_basil import BasilFluxPointsEstimator, BasilMaker, BasilWarning, PSFLikelihood
from gammapy_basil.forward.fluxes import reaches_region
from gammapy_basil.simulation.observation import TARGET, plan_observation, responses
from gammapy_basil.simulation.reduction import AXIS_TRUE, circle
from testbed import exact

from ..helpers import (
    BAND,
    EDGES,
    counts_only,
    estimate,
    faked,
    north,
    plain_run,
    point_like_run,
    pulls,
    source,
    values,
    with_model,
)


def point_at(position, name="source"):
    return source(name=name, spatial_model=PointSpatialModel.from_position(position))


@pytest.mark.filterwarnings("ignore:The spatial parameters .* are free")
@pytest.mark.slow
def test_no_result_depends_on_what_was_called_before(observation):
    """The source is near the rim, where Gammapy's test on pixels loses it."""
    model = point_at(TARGET)
    maker = exact.maker(PSFLikelihood(model.spatial_model, scale_error=0))
    region = circle(0.25, TARGET.directional_offset_by(180 * u.deg, 0.2 * u.deg))
    reduced = maker.run(plain_run(observation, region, corrected=False), observation)
    estimator = BasilFluxPointsEstimator(EDGES)
    calls = {
        "stat_sum": lambda d: d.stat_sum(),
        "npred": lambda d: d.npred().data,
        "npred_signal": lambda d: d.npred_signal().data.sum(),
        "info_dict": lambda d: d.info_dict()["npred_signal"],
        "plot_fit": lambda d: d.plot_fit()[1].containers[0].lines[0].get_xydata(),
        "points": lambda d: values(estimator.run(d)),
        "probabilities": lambda d: estimator.signal_probabilities(d)["SIGNAL_PROBABILITY"].sum(),
        "events": lambda d: len(d.events.table),
        "stack": lambda d: with_model([d.to_masked()], *d.models).stat_sum(),
    }

    def fresh():
        return with_model([copy.deepcopy(reduced)], model.copy("source"), point_at(north(3), "x"))[
            0
        ]

    alone = {name: call(fresh()) for name, call in calls.items()}
    assert alone["npred_signal"] > 100 and alone["stat_sum"] < -100
    rng = np.random.default_rng(0)
    for _ in range(3):
        dataset = fresh()
        for name in rng.permutation(list(calls)):
            assert_allclose(calls[name](dataset), alone[name], err_msg=name)


@pytest.mark.slow
def test_a_model_that_moves_is_followed(dataset):
    model = point_at(north(3))
    model.spatial_model.freeze()
    dataset.models = [model]
    assert [dataset.stat_sum(), dataset.npred_signal().data.sum()] == pytest.approx(
        [0, 0], abs=1e-9
    )
    model.spatial_model.position = TARGET
    (expected,) = with_model([dataset.copy()], source())
    assert np.sqrt(-dataset.stat_sum()) == pytest.approx(np.sqrt(-expected.stat_sum()), abs=0.15)
    assert_allclose(dataset.npred_signal().data, expected.npred_signal().data)


def test_true_distances_decide_which_models_count(observation):
    slit = RectangleSkyRegion(TARGET, 0.5 * u.deg, 0.1 * u.deg)
    geom = plain_run(observation, slit, corrected=False).counts.geom
    east = TARGET.directional_offset_by(90 * u.deg, 0.24 * u.deg)
    assert reaches_region(point_at(east.galactic), geom, False)
    assert not reaches_region(point_at(north(0.24)), geom, False)
    halo = source(spatial_model=GaussianSpatialModel.from_position(north(0.5), sigma="0.2 deg"))
    assert reaches_region(halo, geom, False)


@pytest.mark.filterwarnings("ignore:Using counts only")
def test_a_far_source_takes_nothing_from_rad_max_data(magic):
    plain = point_like_run(magic[0])
    for dataset in (BasilMaker().run(plain, magic[0]), plain):
        alone = values(estimate(with_model([dataset], source()), BAND))
        both = with_model([dataset], source(), point_at(north(3), "far"))
        assert_allclose(values(estimate(both, BAND)), alone)


def with_psf(observation):
    dataset = plain_run(observation, corrected=False)
    rad = MapAxis.from_bounds(0, 0.6, nbin=120, unit="deg", name="rad")
    geom = dataset.counts.geom.to_image().to_cube([rad, AXIS_TRUE])
    dataset.psf = SpectrumDatasetMaker().make_psf(geom, observation)
    return dataset


@pytest.mark.filterwarnings("ignore:The signal's shape")  # one run is given too wide a PSF
@pytest.mark.slow
def test_the_datasets_psf_corrects_the_flux_once_also_in_a_stack(observation):
    wide = observation.copy(in_memory=True, psf=responses(0.08)["psf"], obs_id=2)
    runs = Datasets([BasilMaker().run(with_psf(run), run) for run in (observation, wide)])
    corrected = [BasilMaker().run(plain_run(run), run) for run in (observation, wide)]
    expected = values(estimate(with_model(corrected, source())))
    for datasets in (runs, [runs.stack_reduce()]):
        for model in (point_at(TARGET), source()):
            assert_allclose(values(estimate(with_model(datasets, model))), expected, 0.005)
    with pytest.raises(ValueError, match="either none may have a psf"):
        runs[0].stack(corrected[1])


@pytest.mark.parametrize("correction", [None, False])
def test_nor_does_npred_apply_it_twice(observation, correction):
    ours = BasilMaker(containment_correction=correction).run(with_psf(observation), observation)
    expected = with_model([plain_run(observation)], source())[0].npred_signal().data
    for model in (point_at(TARGET), source()):
        assert_allclose(with_model([ours], model)[0].npred_signal().data, expected, rtol=0.005)


@pytest.mark.slow
def test_a_fit_folds_a_fixed_shape_with_the_datasets_psf_once(observation):
    shape = GaussianSpatialModel.from_position(TARGET, sigma="0.02 deg")
    dataset = BasilMaker(PSFLikelihood(shape)).run(with_psf(observation), observation)
    dataset.models = [source(spatial_model=shape)]
    first = dataset.stat_sum()
    with mock.patch.object(MapEvaluator, "update", side_effect=AssertionError):
        dataset.models[0].spectral_model.index.value = 2
        assert dataset.stat_sum() != first


@pytest.mark.parametrize("shape", [ConstantSpatialModel(), ConstantFluxSpatialModel()], ids=type)
@pytest.mark.slow
def test_a_source_that_fills_the_region_is_measured_by_its_counts(observation, shape, tmp_path):
    dataset = BasilMaker(PSFLikelihood(shape)).run(
        plain_run(observation, corrected=False), observation
    )
    dataset.write(tmp_path / "flat.fits")
    stored = with_model([dataset.read(tmp_path / "flat.fits")], source(spatial_model=shape))
    with pytest.warns(BasilWarning, match="disagrees with the events"):  # the source is a point
        ours = estimate(stored, BAND)
    with pytest.warns(BasilWarning, match="counts only"):
        counts = estimate(with_model([counts_only(dataset)], source()), BAND)
    assert abs(pulls(ours, values(counts))) < 0.01


def test_the_share_of_a_uniform_sky_is_the_regions_solid_angle():
    planned = plan_observation(1 * u.h)
    exposures = [
        faked(planned, 0, likelihood=PSFLikelihood(shape), containment_correction=True).exposure
        for shape in (ConstantSpatialModel(), ConstantFluxSpatialModel())
    ]
    ratio = (exposures[0].data / exposures[1].data)[15:]
    assert_allclose(ratio, np.pi * np.radians(0.25) ** 2, rtol=0.005)


def test_nan_responses_matter_only_in_the_safe_range(runs):
    below = AXIS_TRUE.center < 0.1 * u.TeV
    for dataset in runs:
        dataset.exposure.data[below] = 0
    expected = values(estimate(runs))
    for dataset in runs:
        dataset.exposure.data[below] = dataset.edisp.edisp_map.data[below] = np.nan
    for datasets in (runs, with_model([runs.stack_reduce()], source())):
        assert_allclose(values(estimate(datasets)), expected, rtol=1e-6)
        assert datasets.stat_sum() < 0
    runs[1].exposure.data[30] = np.nan
    for action in (runs.stack_reduce, lambda: estimate(runs)):
        with pytest.raises(ValueError, match="NaN"):
            action()


def test_an_asimov_test_is_refused_under_its_name(runs):
    selection = NestedModelSelection([runs.models[0].spectral_model.amplitude], [0])
    with pytest.raises(ValueError, match=r"NestedModelSelection\.ts_asimov"):
        selection.ts_asimov(runs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The signal's shape")  # the source is a point
def test_a_source_in_a_templates_corner_counts(dataset):
    image = Map.create(skydir=TARGET.spherical_offsets_by(*[1, 1] * u.deg), npix=221, binsz=0.01)
    image.data = np.exp(-((image.geom.separation(TARGET).deg / 0.03) ** 2) / 2)
    shapes = (
        TemplateSpatialModel(image, filename=""),
        GaussianSpatialModel.from_position(TARGET, sigma="0.03 deg"),
    )
    found, expected = (
        estimate(with_model([dataset], source(spatial_model=x)), BAND) for x in shapes
    )
    assert_allclose(values(found), values(expected), rtol=0.01)


def test_a_shape_that_cannot_be_folded_with_the_psf_is_refused(dataset):
    unfolded = source(spatial_model=GaussianSpatialModel.from_position(TARGET, sigma="0.1 deg"))
    unfolded.apply_irf["psf"] = False
    with pytest.raises(ValueError, match="default apply_irf"):
        estimate(with_model([dataset], unfolded))
    image = Map.create(skydir=TARGET, npix=21, binsz=0.01, unit="cm-2 s-1 TeV-1 sr-1")
    image.data += 1e-6
    in_flux = SkyModel(
        PowerLawNormSpectralModel(), TemplateSpatialModel(image, normalize=False, filename="")
    )
    with pytest.raises(ValueError, match="normalize=True"):
        estimate(with_model([dataset], in_flux))
