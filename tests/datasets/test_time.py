"""The time as a mark, on events that are drawn without the package."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from gammapy.datasets import Datasets
from gammapy.maps import MapAxis, RegionNDMap
from gammapy.modeling import Fit
from gammapy.modeling.models import (
    GaussianTemporalModel,
    GeneralizedGaussianTemporalModel,
    LightCurveTemplateTemporalModel,
    LinearTemporalModel,
    PointSpatialModel,
    PowerLawTemporalModel,
    UniformPrior,
)
from numpy.testing import assert_allclose

from benchmarks.times import timing
from gammapy_basil import (
    BasilDataset,
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilMaker,
    BasilWarning,
    EnergyLikelihood,
    PSFLikelihood,
    TimeLikelihood,
)
from gammapy_basil.simulation.observation import START, plan_observation, responses
from gammapy_basil.simulation.reduction import circle, prepare
from testbed import camera, flares
from testbed.flares import AXIS, GOOD, TIMED, Flare, background, mjd, reduced

from ..helpers import (
    counts_only,
    estimate,
    profile_at_one_value,
    pulls,
    source,
    values,
    with_model,
)

BAND = AXIS.bounds


def run_with(truth, models, level=300, seed=0, **options):
    rng = np.random.default_rng(seed)
    return reduced(np.hstack([truth.draw(rng), background(level, rng)]), models, **options)


def assert_found(model, truth):
    for parameter in model.parameters.free_parameters:
        assert abs(parameter.value - truth.parameters[parameter.name].value) < 4 * parameter.error


@pytest.mark.parametrize(
    ("likelihood", "order"),
    [
        (TIMED, 1),
        (PSFLikelihood() * EnergyLikelihood() * TimeLikelihood(), 2),
        (TimeLikelihood(), 1),
    ],
    ids=["linear", "quadratic with the default factors", "time alone"],
)
@pytest.mark.slow
def test_a_fit_finds_a_flare_and_its_lag_across_a_gap(likelihood, order):
    truth, free = Flare(2000, lag=120, order=order), timing.FLARE_PARAMETERS
    model = truth._replace(peak=800, width=250, lag=0).model(free)
    dataset = run_with(truth, [model], likelihood=likelihood, alpha_error=None)
    assert timing.CAREFUL.run([dataset]).success
    assert_found(model, truth.model())
    assert model.parameters["lag"].error < 20


# This camera has so little background that the flash's tail passes for its usual rate.
@pytest.mark.filterwarnings("ignore:The whole camera's rate drops")
@pytest.mark.slow
def test_the_peaks_error_is_the_width_over_the_root_of_the_events():
    truth = Flare(2000, peak=400, width=3)
    model = truth._replace(peak=402).model(["t_ref", "sigma"])
    peak = model.parameters["t_ref"]
    peak.min, peak.max = mjd(380), mjd(420)
    dataset = run_with(truth, [model])
    assert Fit().run([dataset]).success
    assert_found(model, truth.model())
    expected = truth.width / dataset.npred_signal().data.sum() ** 0.5
    assert peak.error * flares.DAY == pytest.approx(expected, rel=0.1)


def two_nights(truth, models, **options):
    """Return two runs a day apart, of which the second has thrice the background."""
    rng, runs = np.random.default_rng(0), Datasets()
    for start, level in (0, 300), (flares.DAY, 900):
        steady = background(level, rng) + np.array([[0], [0], [0], [start]])
        runs.append(
            reduced(np.hstack([truth.draw(rng), steady]), None, start=start, **options).copy(
                str(start)
            )
        )
    runs.models = models
    return runs


@pytest.mark.parametrize("is_stacked", [False, True])
@pytest.mark.slow
def test_a_flare_of_a_day_is_fitted_across_runs(is_stacked):
    truth = Flare(200_000, peak=30_000, width=40_000)
    model = truth._replace(width=50_000).model(["sigma"])
    runs = two_nights(truth, [model])
    datasets = with_model([runs.stack_reduce()], model) if is_stacked else runs
    assert Fit().run(datasets).success
    assert_found(model, truth.model())
    assert model.parameters["sigma"].error < 2000
    expected, excess = (
        sum(f(each).data.sum() for each in datasets)
        for f in (BasilDataset.npred_signal, lambda x: x.excess)
    )
    assert abs(expected - excess) < 4 * (2 * excess) ** 0.5
    assert abs(pulls(estimate(datasets, BAND))) < 1


@pytest.mark.slow
def test_a_run_that_does_not_score_the_time_keeps_its_mean():
    truth = Flare(200_000, peak=30_000, width=40_000)
    runs = two_nights(truth, [truth.model()])
    runs[1].likelihood = PSFLikelihood()
    assert abs(pulls(estimate(runs, BAND))) < 4
    assert abs(pulls(estimate(with_model([runs.stack_reduce()], truth.model()), BAND))) < 4


def test_the_models_time_scale_is_respected():
    truth = Flare(500, peak=400, width=10)
    in_utc, in_tt = truth.model(), truth.model()
    in_tt.temporal_model = GaussianTemporalModel(
        t_ref=mjd(400, "tt") * u.d, sigma="10 s", scale="tt"
    )
    in_tt.temporal_model.freeze()
    one, other = (run_with(truth, [model]).stat_sum() for model in (in_utc, in_tt))
    assert one == pytest.approx(other, abs=0.01)
    assert one < -1000


def test_each_source_has_its_own_light_curve_and_its_own_events():
    early, late = Flare(400, 300, 50), Flare(800, 1400, 50)
    rng, models = np.random.default_rng(0), [early.model(), late.model(name="late")]
    models[1].spectral_model.amplitude.error = 1e-3 * models[1].spectral_model.amplitude.value
    dataset = reduced(np.hstack([early.draw(rng), late.draw(rng), background(100, rng)]), models)
    models[1].spectral_model.amplitude.frozen = True
    assert abs(pulls(estimate(dataset, BAND))) < 4
    table = BasilFluxPointsEstimator(BAND).signal_probabilities(dataset)
    seconds = (table["TIME"] - camera.empty_run().tstart).sec
    assert table["SIGNAL_PROBABILITY"][seconds > 800].max() < 1e-6
    assert table["SIGNAL_PROBABILITY"][abs(seconds - 300) < 50].mean() > 0.9
    models[1].spectral_model.amplitude.frozen = False
    assert Fit().run([dataset]).success
    for model, truth in zip(models, (early, late), strict=True):
        assert_found(model, truth.model())


@pytest.mark.slow
def test_a_neighbour_in_time_is_integrated_out_with_a_free_position():
    early, late = Flare(400, 300, 50), Flare(800, 1400, 50)
    rng, models = (
        np.random.default_rng(0),
        [early.model(), late._replace(events=100).model(name="late")],
    )
    models[0].spatial_model = PointSpatialModel.from_position(camera.on_sky(0, -flares.OFFSET))
    models[0].spatial_model.lon_0.frozen = True
    dataset = reduced(np.hstack([early.draw(rng), late.draw(rng), background(100, rng)]), models)
    points = estimate(dataset, BAND, reoptimize=True)
    assert abs(pulls(points)) < 4
    assert values(points, "norm_err") < 0.06


def test_a_template_is_its_tabulated_curve():
    truth = Flare(1000)
    model, seconds = truth.model(), np.arange(-100, 1901, 5)
    expected = run_with(truth, [model]).stat_sum()
    axis = MapAxis.from_nodes(seconds, name="time", unit="s")
    curve = RegionNDMap.create(None, axes=[axis])
    curve.data[:, 0, 0] = np.exp(-(((seconds - 900) / 180) ** 2) / 2)
    model.temporal_model = LightCurveTemplateTemporalModel(
        curve, t_ref=camera.empty_run().tstart.utc
    )
    assert run_with(truth, [model]).stat_sum() == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_the_sensitivity_is_the_flux_of_that_significance():
    truth = Flare(100, 400, 30)
    found = estimate(
        run_with(Flare(0), [truth.model()], 3000), BAND, selection_optional=["sensitivity"]
    )
    truth = truth._replace(events=100 * values(found, "norm_sensitivity").item())
    each = [timing.significance(run_with(truth, [truth.model()], 3000, seed)) for seed in range(12)]
    assert np.mean(each) == pytest.approx(5, abs=4 * 1.3 / 12**0.5)


def test_a_wrong_light_curve_fails_the_test_in_its_panel():
    dataset = run_with(Flare(1000, 700), [Flare(1000, 900).model()])
    with pytest.warns(BasilWarning, match="shape in time disagrees"):
        estimate(dataset, BAND)
    axes = BasilFluxPointsEstimator(BAND).plot_diagnostics(dataset)
    assert [ax.get_xlabel() for ax in axes] == ["θ² [deg²]", "Good time [s]"]
    plt.close(axes[0].figure)


@pytest.mark.slow
def test_fake_delays_each_event_by_its_energy_and_a_file_keeps_the_factor(tmp_path):
    truth = Flare(20_000, 300, 10, lag=100)
    dataset = run_with(Flare(0), [truth.model()])
    dataset.fake(dataset.background, 0)
    dataset.write(tmp_path / "dataset.fits")
    stored = BasilDataset.read(tmp_path / "dataset.fits")
    assert repr(stored.likelihood) == repr(TIMED)
    table = stored.events.table[stored.events.table["IS_SIGNAL"]]
    seconds, energy = (table["TIME"] - camera.empty_run().tstart).sec, table["ENERGY"].value
    *_, own_energy, own_seconds = truth.draw(np.random.default_rng(0))
    for low, high in (0.25, 0.5), (1, 2):
        found = seconds[(energy > low) & (energy < high)]
        expected = own_seconds[(own_energy > low) & (own_energy < high)]
        # A true-energy bin's centre is 1% above its events' mean energy.
        assert found.mean() - 300 == pytest.approx(expected.mean() - 300, rel=0.04)


@pytest.mark.oldest
def test_a_light_curve_has_its_bins_in_place_of_the_mark():
    dataset = run_with(Flare(300), [Flare(300).model()])
    estimator = BasilLightCurveEstimator(energy_edges=BAND)
    with_factor = estimator.run(dataset)
    dataset.likelihood = PSFLikelihood(scale_error=0)
    assert_allclose(with_factor.norm.data, estimator.run(dataset).norm.data)
    with pytest.raises(ValueError, match="a light curve cannot apply that"):
        estimator.run(with_model([dataset], Flare(300, lag=10).model()))


@pytest.mark.oldest
def test_a_lag_moves_light_out_of_a_run_without_the_mark_and_gammapy_refuses_it():
    truth = Flare(20_000, 1700, 50, lag=100)
    dataset = run_with(truth, [truth.model()], likelihood=PSFLikelihood())
    expected, found = dataset.npred_signal().data.ravel(), dataset.excess.data.ravel()
    assert (abs(found - expected) < 4 * (found + 300) ** 0.5 + 0.02 * expected).all()
    assert found[2] < 0.5 * found[0] / 4**1.5  # half of what the power law alone would leave
    with pytest.raises(NotImplementedError, match="cannot apply the lag"):
        counts_only(dataset).stat_sum()


@pytest.mark.slow
def test_free_times_that_cannot_be_fitted_are_refused():
    truth = Flare(200_000, peak=30_000, width=40_000)
    model = truth._replace(width=50_000).model(["sigma"])
    runs = two_nights(truth, [model], likelihood=PSFLikelihood(scale_error=0))
    assert Datasets(runs[:1]).stat_sum() < 0
    with pytest.raises(ValueError, match=r"sigma of model source are free.*TimeLikelihood"):
        Fit().run(runs[:1])
    assert Fit().run(runs).success  # two means do fix two parameters
    assert_found(model, truth.model())


@pytest.mark.filterwarnings("ignore:.*The whole camera's rate drops")
@pytest.mark.parametrize("peak", [400, 400.013, 400.027])
def test_a_flash_of_a_hundredth_of_a_second_keeps_its_events(peak):
    dataset = run_with(Flare(0), [Flare(100, peak, 0.01).model()])
    slow = run_with(Flare(0), [Flare(100, peak, 10).model()])
    assert dataset.npred_signal().data.sum() == pytest.approx(slow.npred_signal().data.sum(), 1e-3)


def test_a_light_curve_that_no_steps_can_follow_is_refused():
    flash = Flare(10, 400, 1e-4).model()
    flash.temporal_model = GeneralizedGaussianTemporalModel(
        t_ref=flash.temporal_model.t_ref.quantity, t_rise=1e-5 * u.s, t_decay=1e-5 * u.s, eta=3
    )
    with pytest.raises(ValueError, match="select_time"):
        estimate(run_with(Flare(0), [flash]), BAND)


@pytest.mark.parametrize(
    "use", [lambda x: estimate(x, BAND), profile_at_one_value], ids=["points", "fit"]
)
@pytest.mark.parametrize(
    ("temporal", "words"),
    [
        (None, "needs a temporal model"),
        (LinearTemporalModel(alpha=-1, t_ref=mjd(0) * u.d), "negative, NaN"),
        (PowerLawTemporalModel(alpha=-1.2, t_ref=mjd(100) * u.d), "negative, NaN"),
        (Flare(1, GOOD[-1, 1] + 3600).model().temporal_model, "wholly outside the good time"),
    ],
)
def test_a_temporal_model_that_cannot_be_used_is_refused(use, temporal, words):
    model = Flare(100).model()
    model.temporal_model = temporal
    with pytest.raises(ValueError, match=words):
        use(Datasets([run_with(Flare(100), [model])]))


def test_a_start_that_was_refused_can_be_corrected():
    model = Flare(100, 5000, 100).model()
    datasets = Datasets([run_with(Flare(100), [model])])
    with pytest.raises(ValueError, match="wholly outside"):
        profile_at_one_value(datasets)
    model.parameters["t_ref"].value = mjd(900)
    assert profile_at_one_value(datasets) < 0


def test_a_flare_in_a_stack_has_the_psf_of_its_own_run():
    flare = GaussianTemporalModel(t_ref=(START + 10 * u.min).utc.mjd * u.d, sigma="150 s")
    flare.freeze()
    model, runs = source(3e-10, temporal_model=flare), Datasets()
    model.spectral_model.index.frozen = True
    for index, width in enumerate([0.03, 0.09, 0.09]):
        planned = plan_observation(20 * u.min, responses(width), index, START + index * u.h)
        dataset = prepare(planned, circle(0.25), 0.2, BasilMaker(TIMED, alpha_error=0))
        dataset.models = [model]
        dataset.fake(dataset.background, index)
        runs.append(dataset)
    amplitude, found = model.spectral_model.amplitude, []
    for dataset in runs[0], runs.stack_reduce():
        Fit().run(with_model([dataset], model))
        found.append([amplitude.value, amplitude.error])
    assert_allclose(*found, rtol=0, atol=0.2 * amplitude.error)


def test_a_flares_run_keeps_its_own_background_beside_runs_with_another_alpha_and_rate():
    flare = GaussianTemporalModel(t_ref=(START + 70 * u.min).utc.mjd * u.d, sigma="150 s")
    model, runs = source(temporal_model=flare), Datasets()
    for index, (alpha, rate) in enumerate([(1, 5), (0.05, 1), (1, 5)]):
        planned = plan_observation(20 * u.min, obs_id=index, start=START + index * u.h)
        dataset = prepare(planned, circle(0.25), alpha, BasilMaker(TIMED))
        dataset.models = [model]
        dataset.fake(dataset.background * rate, index)
        runs.append(dataset)
    alone, together = (estimate(each, [0.1, 100] * u.TeV) for each in (runs[1], runs))
    assert abs(values(together) - values(alone)) < 0.4 * values(alone, "norm_err")


def test_a_samplers_first_draw_and_a_steady_dataset_are_not_refused():
    model = Flare(100, 5000, 100).model(["t_ref"])
    model.parameters["t_ref"].prior = UniformPrior(min=mjd(0), max=mjd(6000))
    assert np.isfinite(Datasets([run_with(Flare(100), [model])]).stat_sum())
    flare, steady = Flare(100).model(), source(1e-13, name="steady")
    flare.datasets_names = ["0"]
    assert two_nights(Flare(100), [flare, steady]).stat_sum() < 0


@pytest.mark.slow
def test_doubtful_errors_of_a_lag_are_warned_of():
    def flare_of(events):
        truth = Flare(events, lag=0)
        return [run_with(truth, [truth.model(["lag", "t_ref"])])]

    many = flare_of(1000)
    with pytest.warns(BasilWarning, match="'strategy': 2"):
        Fit().run(many)
    assert timing.CAREFUL.run(many).success
    with pytest.warns(BasilWarning, match="no parabola"):
        timing.CAREFUL.run(flare_of(50))
