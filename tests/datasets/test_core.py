import copy
import inspect
import pickle

import astropy.units as u
import matplotlib.pyplot as plt
import pytest
from gammapy.data import GTI
from gammapy.datasets import Datasets, SpectrumDataset, SpectrumDatasetOnOff
from gammapy.maps import MapAxis, RegionGeom
from gammapy.modeling.models import TemplateNPredModel
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_basil import (
    BasilDataset,
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilMaker,
    BasilWarning,
    PSFLikelihood,
)
from gammapy_basil.simulation.observation import START
from gammapy_basil.simulation.reduction import AXIS, circle, reduce

from ..helpers import EDGES, counts_only, estimate, pulls, source, values, with_model


def norms(*datasets, edges=EDGES):
    return values(estimate(with_model(list(datasets), source()), edges))


def test_a_stack_has_gammapys_maps_and_each_runs_events(runs):
    ours, theirs = runs.stack_reduce(), Datasets([counts_only(d) for d in runs]).stack_reduce()
    ours.models = theirs.models = [source()]
    for name in ("counts", "counts_off", "exposure", "mask_safe", "acceptance"):
        assert_allclose(getattr(ours, name).data, getattr(theirs, name).data, rtol=1e-6)
    assert_allclose(ours.background.data.astype("f4"), theirs.background.data, rtol=1e-6)
    # Gammapy's stack weighs the dispersion by exposures that lack the containment correction.
    assert_allclose(
        ours.npred_signal().data, sum(d.npred_signal().data * d.mask_safe.data for d in runs)
    )
    assert u.allclose(ours.exposure.meta["livetime"], 1 * u.h)
    assert u.allclose(ours.gti.time_delta, theirs.gti.time_delta)
    assert ours.meta_table["OBS_ID"].tolist() == [[0, 1, 2]]
    assert len(ours.events.table) == ours.counts.data.sum()
    assert len(ours.events_off.table) == ours.counts_off.data.sum()
    assert_allclose(norms(ours), norms(*runs), rtol=1e-6)


def test_stacking_in_place_obeys_both_masks_and_leaves_the_other_alone(runs):
    expected, before = norms(*runs), runs[0].counts.data.copy()
    runs[2].npred_signal()
    runs[2].stack(runs[0])
    runs[2].stack(runs[1])
    assert_allclose(values(estimate(runs[2])), expected, rtol=1e-6)
    assert_allclose(
        runs[2].npred_signal().data, with_model([runs[2].copy()], source())[0].npred_signal().data
    )
    assert_array_equal(runs[0].counts.data, before)


@pytest.mark.parametrize("stacked", [False, True])
def test_changes_to_the_maps_are_followed(runs, stacked):
    dataset = runs.stack_reduce() if stacked else runs[0]
    expected = norms(dataset)
    dataset.exposure = dataset.exposure * 2
    assert_allclose(norms(dataset), expected / 2, rtol=1e-6)
    dataset.acceptance = dataset.acceptance * 1.3
    changed = norms(dataset)
    assert (changed < 0.998 * expected / 2).any()
    assert_allclose(norms(dataset.to_masked()), changed, rtol=1e-6)
    dataset.counts.data[12] += 1
    with pytest.raises(ValueError, match="do not match its events"):
        norms(*Datasets([dataset]).slice_by_energy(1 * u.TeV, 10 * u.TeV))


@pytest.mark.slow
@pytest.mark.oldest
def test_copies_slices_and_pickles_keep_the_events(runs, dataset):
    for whole in (dataset, runs.stack_reduce()):
        expected = norms(whole)
        whole.stat_sum()
        for other in (
            whole.copy(),
            pickle.loads(pickle.dumps(whole)),
            whole.slice_by_energy(0.3 * u.TeV, 20 * u.TeV),
            whole.slice_by_idx({"energy": slice(2, 25)}),
            whole.to_masked(),
            whole.cutout(),
        ):
            assert type(other) is BasilDataset and other.stat_type == "basil"
            assert len(other.events.table) == other.counts.data.sum()
            assert_allclose(norms(other), expected, rtol=1e-6)


@pytest.mark.oldest
def test_resampling_sums_the_safe_bins_and_keeps_alpha(runs):
    expected = values(estimate(runs, sum_over_energy_groups=True))
    coarse = [d.resample_energy_axis(MapAxis.from_energy_edges(AXIS.edges[5:21:5])) for d in runs]
    assert_allclose(norms(*coarse), expected, rtol=1e-5)
    assert_allclose(norms(*[d.downsample(5) for d in runs]), expected, rtol=1e-5)
    assert_allclose(norms(Datasets(coarse).stack_reduce()), expected, rtol=1e-5)

    whole = values(estimate(runs, [0.1, 100] * u.TeV, sum_over_energy_groups=True))
    assert_allclose(
        norms(runs.stack_reduce().to_image(), edges=[0.1, 100] * u.TeV), whole, rtol=1e-5
    )
    sparse = runs[0].downsample(2)
    assert (sparse.counts_off.data[sparse.mask_safe.data] == 0).any()
    assert_allclose(sparse.alpha.data[sparse.mask_safe.data], 0.2, rtol=1e-6)


@pytest.mark.oldest
def test_tables_and_conversions_are_those_of_the_counts(runs):
    plain = Datasets([counts_only(d) for d in runs])
    for cumulative in (False, True):
        ours, theirs = runs.info_table(cumulative), plain.info_table(cumulative)
        for name in ("counts", "counts_off", "excess", "sqrt_ts", "alpha", "livetime"):
            assert_allclose(ours[name], theirs[name], rtol=1e-5)
    assert "basil" in str(runs[0])
    for name in ("npred", "npred_signal", "npred_background", "npred_off", "residuals"):
        assert_allclose(getattr(runs[0], name)().data, getattr(plain[0], name)().data)
    assert_array_equal(runs[0].excess.data, plain[0].excess.data)
    assert type(runs[0].to_spectrum_dataset()) is SpectrumDataset
    assert_array_equal(runs[0].to_map_dataset().counts.data, plain[0].counts.data)
    assert runs[0].info_dict()["stat_sum"] == runs[0].stat_array().sum()
    assert runs[0].energy_range_total == plain[0].energy_range_total


@pytest.mark.parametrize(
    "name",
    ["plot_counts", "plot_excess", "plot_masks", "plot_residuals_spectral", "plot_fit", "peek"],
)
@pytest.mark.oldest
def test_plots_draw_something(dataset, name):
    getattr(dataset, name)(*[plt.gca()] if name == "plot_masks" else [])
    assert any(ax.has_data() or ax.patches for ax in plt.gcf().axes)


REFUSED = {
    "pad": (1,),
    "plot_residuals": (),
    "plot_residuals_spatial": (),
    "to_region_map_dataset": (circle(0.1),),
    "slice_by_idx": ({"energy": slice(0, 9, 2)},),
    "downsample": (2, "energy_true"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.oldest
def test_what_cannot_work_is_refused(dataset, name):
    with pytest.raises(NotImplementedError, match=r"spectrum|region|energy"):
        getattr(dataset, name)(*REFUSED[name])


def test_counts_without_events_are_never_scored(dataset):
    plain = counts_only(dataset)
    with pytest.raises(TypeError, match="has no events"):
        dataset.stack(plain)
    for convert in (BasilDataset.from_map_dataset, BasilDataset.from_spectrum_dataset):
        with pytest.raises(NotImplementedError, match="BasilMaker"):
            convert(dataset=plain.to_spectrum_dataset(), acceptance=1, acceptance_off=2)
    with pytest.raises(ValueError, match="different energy axes"):
        dataset.stack(dataset.downsample(2))
    with pytest.raises(ValueError, match="Rows were"):
        changed = copy.deepcopy(dataset)
        changed.events.table.remove_row(0)
        estimate(changed)


@pytest.mark.oldest
def test_empty_datasets_have_no_events():
    geom = RegionGeom.create(circle(0.2), axes=[AXIS])
    for empty in (BasilDataset.create(geom), BasilDataset.from_geoms(geom)):
        assert len(empty.events.table) == len(empty.events_off.table) == 0
        assert empty.likelihood is None


def test_a_stack_lists_likelihoods_that_differ(runs):
    assert isinstance(runs.stack_reduce().likelihood, PSFLikelihood)
    runs[1].likelihood = PSFLikelihood(scale=1.2)
    assert runs.stack_reduce().likelihood == [d.likelihood for d in runs]


def test_every_public_method_of_the_base_class_has_been_considered():
    """A new Gammapy method could lose the events, and must be looked at."""
    considered = """copy create cutout downsample fake from_dict from_geoms from_hdulist
    from_map_dataset from_spectrum_dataset info_dict npred npred_background npred_off npred_signal
    pad peek plot_counts plot_excess plot_fit plot_masks plot_residuals plot_residuals_spatial
    plot_residuals_spectral read resample_energy_axis reset_data_cache residuals slice_by_energy
    slice_by_idx stack stat_array stat_sum to_dict to_hdulist to_image to_map_dataset to_masked
    to_region_map_dataset to_spectrum_dataset write"""
    members = inspect.getmembers(
        SpectrumDatasetOnOff, lambda m: inspect.isfunction(m) or inspect.ismethod(m)
    )
    assert {name for name, _ in members if name[0] != "_"} == set(considered.split())


@pytest.mark.oldest
def test_clearing_the_cache_is_refused_since_nothing_could_be_reloaded(dataset):
    with pytest.raises(NotImplementedError, match="lazily"):
        dataset.reset_data_cache()


@pytest.mark.parametrize("column", ["THETA2", "ENERGY"])
def test_sorting_the_events_changes_nothing(dataset, column):
    estimator = BasilLightCurveEstimator([START + [0, 9] * u.min], energy_edges=EDGES)
    expected = values(estimator.run(dataset))
    dataset.events.table.sort(column)
    dataset.events_off.table.sort(column, reverse=True)
    assert_allclose(values(estimator.run(dataset)), expected)


def test_a_new_gti_is_followed_or_refused(runs):
    with pytest.raises(ValueError, match="stack's GTI"):
        runs.stack_reduce().gti = runs[0].gti
    interval = START + [0, 10] * u.min
    expected = values(estimate(with_model([runs[0].select_time(interval)], source())))
    # The exposure is the user's to set, with the GTI.
    runs[0].gti, runs[0].exposure = GTI.create(interval[:1], interval[1:]), runs[0].exposure / 2
    with pytest.warns(BasilWarning, match="outside its good time intervals.*dropped"):
        assert abs(pulls(estimate(runs[0]), expected)).max() < 0.5  # an event may be at its end
    runs[0].gti = runs[1].gti
    with pytest.raises(ValueError, match="No event of run 0 lies in its good time"):
        estimate(runs[0])


def test_a_stack_keeps_each_runs_fit_range(runs):
    runs[2].mask_fit = runs[2].counts.geom.energy_mask(3 * u.TeV, 100 * u.TeV)
    stack = with_model([runs.stack_reduce()], source())
    assert_allclose(values(estimate(stack)), values(estimate(runs)), rtol=1e-5)


def test_a_stack_refuses_a_run_that_it_has_and_names_one_that_it_leaves_out(runs):
    with pytest.raises(ValueError, match="count twice"):
        runs.stack_reduce().stack(runs[1])
    runs[2].counts_off = None
    with pytest.warns(BasilWarning, match="no Off region"):
        assert u.allclose(runs.stack_reduce().gti.time_sum, 40 * u.min)


@pytest.mark.slow
def test_the_summary_says_that_its_significance_is_of_the_counts(dataset):
    info = dataset.info_dict()
    assert info["sqrt_ts"] == counts_only(dataset).info_dict()["sqrt_ts"]
    assert "plain counts" in info["sqrt_ts_type"]


@pytest.mark.slow
def test_the_events_of_several_runs_carry_no_single_runs_header(observation):
    datasets = []
    for number, seconds in ((1, 100.0), (2, 250.0)):
        run = copy.deepcopy(observation)
        run.events.table.meta.update(
            OBS_ID=number, LIVETIME=seconds, TELESCOP="same", DEC_PNT=number
        )
        run.events.table["TIME"] += number * u.ms
        datasets.append(reduce([run], circle(0.25), BasilMaker())[0].copy())
    datasets = with_model(datasets, source())
    table = BasilFluxPointsEstimator().signal_probabilities(datasets)
    for header in (table.meta, datasets.stack_reduce().events.table.meta):
        assert "OBS_ID" not in header
        assert (header["LIVETIME"], header["TELESCOP"]) == (350, "same")
    assert datasets[0].events.table.meta["OBS_ID"] == 1
    assert header["DEC_PNT"] == 1.5 and "Number of events" in str(datasets.stack_reduce().events)


def test_a_model_of_counts_alone_is_refused_with_the_estimator_that_makes_it(dataset):
    dataset.models = [TemplateNPredModel(dataset.npred_signal(), name="made")]
    with pytest.raises(ValueError, match="TemplateNPredModel, such as FluxCollectionEstimator"):
        dataset.stat_sum()
