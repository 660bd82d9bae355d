"""The energy as a mark, through datasets and estimators."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from gammapy.maps import MapAxis
from gammapy.modeling import Fit
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_basil import (
    BasilDataset,
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilMaker,
    BasilWarning,
    EnergyLikelihood,
    EventLikelihood,
    OnOffPosterior,
    PSFLikelihood,
)
from gammapy_basil.forward.run_set import put_runs, run_set_of
from gammapy_basil.simulation.instruments import lst1_template
from gammapy_basil.simulation.observation import plan_observation
from gammapy_basil.simulation.reduction import circle, prepare
from testbed.transient import light_curve

from ..helpers import counts_only, estimate, events, faked, pulls, source, values, with_model

BOTH = PSFLikelihood(scale_error=0) * EnergyLikelihood()
WIDE = [0.1, 100] * u.TeV


def scored(datasets, likelihood=BOTH):
    for dataset in datasets:
        dataset.likelihood = likelihood
    return datasets


@pytest.mark.oldest
def test_it_is_a_factor_like_the_others():
    assert isinstance(EnergyLikelihood(), EventLikelihood)
    with pytest.raises(ValueError, match="Two factors score ENERGY"):
        BOTH * EnergyLikelihood()
    with pytest.raises(TypeError, match="signal_probabilities"):
        (lst1_template(80) * EnergyLikelihood()).log_ratio(events([0.5]))


def test_summed_energy_groups_leave_the_energy_unused(runs):
    before = estimate(runs, sum_over_energy_groups=True)
    after = estimate(scored(runs), sum_over_energy_groups=True)
    for name in ("norm", "norm_err", "ts"):
        assert_allclose(values(after, name), values(before, name), rtol=1e-6)
    assert_allclose(after.p_value, before.p_value, rtol=1e-4)


def test_alone_and_with_many_off_events_it_is_the_papers_posterior_for_known_spectra():
    model, alpha = source(3e-12, 1.5), 1e-4
    dataset = prepare(
        plan_observation(0.2 * u.h), circle(0.25), alpha, BasilMaker(EnergyLikelihood())
    )
    background, dataset.models = dataset.background.copy(), [model]
    dataset.fake(background, 1)
    signal, background = dataset.npred_signal().data.ravel(), background.data.ravel()
    log_ratio = np.log(signal / signal.sum() / (background / background.sum()))
    n_on, n_off = dataset.counts.data.ravel().astype(int), dataset.counts_off.data.sum()
    expected = OnOffPosterior(n_on.sum(), n_off, alpha, np.repeat(log_ratio, n_on))
    points = estimate(dataset, WIDE)
    assert_allclose(values(points) * signal.sum(), expected.mode, rtol=0.01)
    assert_allclose(values(points, "ts"), expected.ts, rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_one_stray_event_at_50_tev_is_no_detection(seed):
    """It gives from 1.5σ to 3.7σ under the hardest spectrum, as the Off events fall."""
    dataset = prepare(
        plan_observation(5 * u.min), circle(0.25), 0.2, BasilMaker(BOTH, alpha_error=0)
    )
    background = dataset.background.copy()
    background.data[10:] = 0  # no Off event above 1 TeV
    background.data[26] = 30
    dataset.models = [source(0)]
    dataset.fake(background, seed)
    (run,) = run_set_of(dataset).runs
    keep = run.on.cell < 26
    keep[np.argmin(np.where(keep, np.inf, run.on.columns["THETA2"]))] = True  # on the source
    put_runs(dataset, [replace(run, on=run.on.select(keep), off=run.off.select(run.off.cell < 26))])
    dataset.counts.data[26], dataset.counts_off.data[26] = 1, 0
    for index in (1.5, 2, 3):
        dataset.models = [source(1e-12, index)]
        for low in (0.1, 1, 10):
            assert values(estimate(dataset, [low, 100] * u.TeV), "ts") < 4.5**2


def test_unlike_runs_give_the_truth_jointly_and_stacked(runs):
    joint = estimate(scored(runs), WIDE)
    assert abs(pulls(joint)) < 3
    stack = with_model([runs.stack_reduce()], source())
    assert_allclose(values(estimate(stack, WIDE)), values(joint), rtol=1e-5)
    assert Fit().run(stack).success
    for parameter, truth in zip(stack.parameters.free_parameters, (2.5, 3e-11), strict=True):
        assert abs(parameter.value - truth) < 3 * parameter.error


def test_runs_with_and_without_it_combine(runs):
    scored(runs[:1])
    assert abs(pulls(estimate(runs, WIDE))) < 3
    assert (
        abs(pulls(light_curve(with_model([runs.stack_reduce()], source())[0], 9, WIDE))).max() < 4
    )


@pytest.mark.filterwarnings("ignore:The flux of .* is taken as exact")
@pytest.mark.slow
def test_it_works_beside_every_nuisance_and_a_known_source():
    template = lst1_template(200)
    uncertain = template.with_alternatives(lst1_template(200, "excess"))
    likelihood = PSFLikelihood(scale_error=0.1) * EnergyLikelihood() * uncertain
    maker = BasilMaker(likelihood, alpha_error=0.05)
    dataset = prepare(plan_observation(0.5 * u.h), circle(0.25), 0.2, maker)
    dataset.models = [source(1e-11, 2), source(1e-11, 3, "known")]
    dataset.models["known"].freeze()
    dataset.fake(dataset.background, 2)
    assert abs(pulls(estimate(dataset, WIDE))) < 3
    assert abs(pulls(light_curve(dataset, 2, WIDE))).max() < 3


def test_event_probabilities_add_up_to_the_signal_and_favour_its_energies():
    dataset = faked(plan_observation(1 * u.h), 3, likelihood=BOTH, model=source(3e-12, 1.5))
    table = BasilFluxPointsEstimator(WIDE).signal_probabilities(dataset)
    probability, is_signal = np.array(table["SIGNAL_PROBABILITY"]), table["IS_SIGNAL"]
    for part in (table["ENERGY"] < 1, table["ENERGY"] >= 1):
        assert (
            abs(probability[part].sum() - is_signal[part].sum()) < 3 * is_signal[part].sum() ** 0.5
        )
    dataset.likelihood = PSFLikelihood()
    blind = BasilFluxPointsEstimator(WIDE, True).signal_probabilities(dataset)["SIGNAL_PROBABILITY"]
    assert np.mean((probability - is_signal) ** 2) < 0.9 * np.mean((blind - is_signal) ** 2)


@pytest.mark.slow
def test_a_source_at_the_sensitivity_has_that_significance():
    dataset = prepare(plan_observation(1 * u.h), circle(0.25), 0.2, BasilMaker(BOTH, alpha_error=0))
    background, dataset.models = dataset.background.copy(), [source(1e-12, 1.7)]
    dataset.fake(background, 4)
    points = estimate(dataset, WIDE, selection_optional=["sensitivity"])
    dataset.models = [source(1e-12 * values(points, "norm_sensitivity").item(), 1.7)]
    rng, ts = np.random.default_rng(5), []
    for _ in range(60):
        dataset.fake(background, rng)
        ts.append(values(estimate(dataset, WIDE), "ts").item())
    assert abs(np.median(ts) ** 0.5 - 5) < 0.7


@pytest.mark.parametrize("index", [1.5, 3.5])
def test_fake_draws_energies_within_a_bin_as_gammapy_predicts_on_finer_ones(index):
    planned, model = plan_observation(1 * u.h), source(3e-9, index)
    coarse, fine = (
        prepare(
            planned,
            circle(0.25),
            0.2,
            BasilMaker(BOTH),
            MapAxis.from_energy_bounds(0.3, 30, nbin=n, unit="TeV"),
        )
        for n in (5, 40)
    )
    coarse.models = fine.models = [model]
    coarse.fake(coarse.background * 0, 6)
    edges = fine.counts.geom.axes["energy"].edges.value
    found = np.histogram(coarse.events.energy.to_value("TeV"), edges)[0]
    expected = counts_only(fine).npred_signal().data.ravel()
    assert (abs(found - expected) < 0.05 * expected + 3.5 * np.sqrt(expected)).all()


def test_a_wrong_index_shows_in_the_p_value_the_warning_and_the_plot(dataset):
    assert estimate(scored([dataset]), WIDE).p_value > 0.01
    dataset.models = [source(index=1.8)]
    with pytest.warns(BasilWarning, match="shape in energy"):
        assert estimate(dataset, WIDE).p_value < 1e-4
    dataset.mask_fit = ~dataset.counts.geom.energy_mask(0.99 * u.TeV, 2.01 * u.TeV)
    panel = BasilFluxPointsEstimator(WIDE).plot_diagnostics(dataset)[-1]
    assert panel.get_xlabel() == "log10(energy / TeV)"
    density, widths = (
        panel.containers[1].lines[0].get_ydata(),
        np.diff(panel.patches[0].get_data()[1]),
    )
    unmasked = np.asarray(density, dtype=float) @ widths
    assert_allclose(unmasked, dataset.counts.data[dataset.mask.data].sum(), rtol=1e-6)


@pytest.mark.slow
def test_p_values_are_uniform_for_the_right_index():
    dataset = prepare(
        plan_observation(0.5 * u.h), circle(0.25), 0.2, BasilMaker(EnergyLikelihood())
    )
    background, dataset.models = dataset.background.copy(), [source()]
    rng, p_values = np.random.default_rng(7), []
    for _ in range(100):
        dataset.fake(background, rng)
        p_values.append(estimate(dataset, WIDE).p_value.item())
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_bins_too_wide_to_tell_energies_apart_give_the_right_flux(dataset):
    axis = MapAxis.from_energy_bounds(0.1, 100, nbin=3, unit="TeV")
    dataset = scored(with_model([dataset.resample_energy_axis(axis)], source()))
    assert abs(pulls(estimate(dataset, WIDE))) < 3.5


@pytest.mark.oldest
def test_it_survives_a_file(runs, tmp_path):
    stack = with_model([scored(runs).stack_reduce()], source())[0]
    stack.write(tmp_path / "stack.fits")
    (read,) = with_model([BasilDataset.read(tmp_path / "stack.fits")], source())
    assert repr(read.likelihood) == repr(BOTH)
    assert_allclose(read.stat_sum(), stack.stat_sum(), rtol=1e-7)


@pytest.mark.slow
def test_short_bins_keep_their_own_counts(dataset):
    before = light_curve(dataset, 6, WIDE)
    after = light_curve(*scored([dataset]), 6, WIDE)
    assert_allclose(after.counts.data, before.counts.data)
    assert_allclose(after.npred_excess_ref.data, before.npred_excess_ref.data)


def test_a_bin_that_is_nearly_the_run_is_nearly_the_runs_point(dataset):
    whole = estimate(scored([dataset]), WIDE)
    times = dataset.gti.time_start[0] + 1 * u.ms, dataset.gti.time_stop[0]
    nearly = BasilLightCurveEstimator([times], energy_edges=WIDE).run(dataset)
    for name in ("norm", "norm_err", "ts"):
        assert_allclose(values(nearly, name).item(), values(whole, name).item(), rtol=2e-3)
