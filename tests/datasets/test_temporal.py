import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time
from gammapy.data import GTI, EventList
from gammapy.maps import MapAxis, RegionNDMap
from gammapy.modeling import Fit, models
from numpy.testing import assert_allclose

from gammapy_basil import (
    BasilLightCurveEstimator,
    BasilMaker,
    BasilWarning,
    LaggedTemporalModel,
    PSFLikelihood,
    TimeLikelihood,
)
from gammapy_basil.forward.clock import N_STEPS
from gammapy_basil.simulation.observation import START, TARGET, plan_observation
from gammapy_basil.simulation.reduction import circle, prepare

from ..helpers import (
    BAND,
    counts_only,
    estimate,
    faked,
    plain_run,
    pulls,
    source,
    values,
    with_model,
)

LENGTH = 300 * u.s


def temporal_model(kind, scale):
    """Each changes by tens of per cent in the 69 s between TT and UTC."""
    start = getattr(START, scale)
    common = {"t_ref": start.mjd * u.d, "scale": scale}
    if kind == "template":
        nodes = MapAxis.from_nodes(np.linspace(-200, 600, 81) / 86400 * u.d, name="time")
        table = RegionNDMap.create(None, axes=[nodes])
        table.data[:, 0, 0] = np.linspace(0.05, 4, 81)
        model = models.LightCurveTemplateTemporalModel(table, filename="unused")
        model.scale, model.t_ref.value = scale, start.mjd
        return model
    if kind == "phase curve":
        phase = np.linspace(0, 1, 101)
        table = Table({"PHASE": phase, "NORM": 1 + np.sin(2 * np.pi * phase)})
        return models.TemplatePhaseCurveTemporalModel(table, f0="1e-3 s-1", **common)
    if kind == "power law":
        common["t_ref"] -= 100 * u.s
        return models.PowerLawTemporalModel(alpha=-1.5, t0="100 s", **common)
    return {
        "linear": models.LinearTemporalModel(alpha=0.2, beta="300 d-1", **common),
        "decay": models.ExpDecayTemporalModel(t0="200 s", **common),
        "gaussian": models.GaussianTemporalModel(sigma="150 s", **common),
        "generalised": models.GeneralizedGaussianTemporalModel(
            t_rise="100 s", t_decay="200 s", eta=1, **common
        ),
        "sine": models.SineTemporalModel(amp=0.9, omega="0.01 rad/s", **common),
    }[kind]


def mean(model, start=0 * u.s, stop=LENGTH):
    times = START + start + (stop - start) * (np.arange(5000) + 0.5) / 5000
    return float(np.mean(model(times)))


@pytest.fixture(scope="module", params=["tt", "utc"])
def short_run(request):
    dataset = faked(plan_observation(LENGTH), 0, model=source(3e-10))
    dataset.gti = GTI.create(*getattr(START + [0, 1] * LENGTH, request.param))
    return dataset


KINDS = "linear", "decay", "gaussian", "generalised", "power law", "template", "phase curve", "sine"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
@pytest.mark.oldest
def test_every_temporal_model_is_read_at_the_right_time(short_run, kind):
    scale = {"tt": "utc", "utc": "tt"}[short_run.gti.time_start.scale]
    temporal, half = temporal_model(kind, scale), [START + [0.5, 1] * LENGTH]
    curves = BasilLightCurveEstimator(half, energy_edges=BAND)

    def results(model):
        (dataset,) = with_model([short_run.to_masked()], model)
        norms = values(estimate(dataset, BAND)).item(), values(curves.run(dataset)).item()
        return np.array([*norms, dataset.npred_signal().data.sum()])

    ratio = results(source(3e-10)) / results(source(3e-10, temporal_model=temporal))
    expected = [mean(temporal), mean(temporal, LENGTH / 2), 1 / mean(temporal)]
    assert_allclose(ratio, expected, rtol=1e-4)
    varying = with_model([short_run.copy()], source(3e-10, temporal_model=temporal))
    steady = with_model([short_run.copy()], source(3e-10 * ratio[0]))
    assert varying.stat_sum() == pytest.approx(steady.stat_sum())


def frozen(temporal):
    temporal.freeze()
    return temporal


@pytest.fixture(params=[PSFLikelihood(), PSFLikelihood() * TimeLikelihood()], ids=["mean", "timed"])
def run(request):
    """Five minutes of a steady source."""
    return faked(plan_observation(LENGTH), 0, likelihood=request.param, model=source(3e-10))


def mean_in(run, temporal):
    """Return the mean of a temporal model that a run's expected counts imply."""
    steady, varying = (
        with_model([run], source(temporal_model=each))[0].npred_signal().data.sum()
        for each in (None, temporal)
    )
    return varying / steady


def template(axis, values):
    curve = RegionNDMap.create(None, axes=[axis])
    curve.data[:, 0, 0] = values
    return models.LightCurveTemplateTemporalModel(curve, t_ref=START.utc)


def burst():
    """It falls evenly from 1 to 0.5 between 100 and 200 s, so its mean in the run is 1/4."""
    return template(MapAxis.from_nodes([100, 150, 200], name="time", unit="s"), [1, 0.75, 0.5])


def test_a_flash_has_its_exact_mean(run):
    flash = temporal_model("generalised", "utc")
    flash.t_decay.quantity = 2 * u.s
    assert mean_in(run, flash) == pytest.approx(4 / 300, rel=1e-3)


def test_a_template_is_dark_beyond_its_ends(run):
    assert mean_in(run, burst()) == pytest.approx(1 / 4, rel=1e-4)
    in_bins = template(MapAxis.from_edges([100, 150, 200], name="time", unit="s"), [1, 0.5])
    assert mean_in(run, in_bins) == pytest.approx(1 / 4, rel=1e-4)
    # This lag takes all the light out of the run.
    assert mean_in(run, LaggedTemporalModel(burst(), 300 * u.s, 1 * u.GeV)) == 0
    assert mean_in(run, LaggedTemporalModel(burst())) == pytest.approx(1 / 4, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The light-curve template of source covers only")
@pytest.mark.slow
def test_a_template_that_starts_late_is_drawn_and_measured(run):
    model = source(3e-9, temporal_model=burst())
    run.models = [model]
    run.fake(run.background, 0)
    table = run.events.table
    seconds = (table["TIME"][table["IS_SIGNAL"]] - START).sec
    assert 99.99 < seconds.min() < seconds.max() < 200.01
    with pytest.warns(BasilWarning, match="taken as dark"):
        assert abs(pulls(estimate(run, BAND))) < 4
    halves = [START + pair * u.s for pair in ([0, 150], [150, 300])]
    assert (abs(pulls(BasilLightCurveEstimator(halves, energy_edges=BAND).run(run))) < 4).all()
    amplitude = model.spectral_model.amplitude
    assert Fit().run([run]).success
    assert abs(amplitude.value - 3e-9) < 4 * amplitude.error


@pytest.mark.parametrize("kind", ["phase curve", "sine"])
def test_a_period_in_step_with_the_clock_gives_the_steady_flux(run, kind):
    temporal, frequency = frozen(temporal_model(kind, "utc")), N_STEPS / LENGTH
    if kind == "sine":
        temporal.omega.quantity, temporal.t_ref.value = frequency * u.cycle, START.utc.mjd - 1e-3
    else:
        temporal.f0.quantity, temporal.phi_ref.value = frequency, 0.25
    steady = with_model([run], source(temporal_model=models.ConstantTemporalModel()))
    expected = values(estimate(steady, BAND)), steady.stat_sum()
    pulsed = with_model([run], source(temporal_model=temporal))
    assert_allclose(values(estimate(pulsed, BAND)), expected[0], rtol=1e-4)
    assert pulsed.stat_sum() == pytest.approx(expected[1], rel=1e-4)
    assert mean_in(run, LaggedTemporalModel(temporal, 1 * u.s)) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    "temporal",
    [
        models.ExpDecayTemporalModel(t0="100 s", t_ref=(START + 100 * u.s).utc.mjd * u.d),
        models.PowerLawTemporalModel(alpha=2, t_ref=(START + 100 * u.s).utc.mjd * u.d),
        LaggedTemporalModel(temporal_model("decay", "utc"), 10 * u.s),
    ],
    ids=["decay", "power law", "lagged decay"],
)
def test_light_before_an_onset_is_refused(run, temporal):
    run.models, background = [source(temporal_model=temporal)], run.background
    for use in (lambda: estimate(run, BAND), run.stat_sum, lambda: run.fake(background, 0)):
        with pytest.raises(ValueError, match=r"before its t_ref.*select_time"):
            use()


@pytest.mark.slow
def test_a_template_in_flux_units_is_its_spectrum(run):
    axes = [
        MapAxis.from_energy_bounds(0.01, 1000, nbin=5, unit="TeV"),
        MapAxis.from_nodes([-10, 310], name="time", unit="s"),
    ]
    flux = RegionNDMap.create(None, axes=axes, unit="m-2 s-1 TeV-1")
    flux.data += 3e-6 * axes[0].center.value[:, None, None] ** -2.5
    spectrum = models.ConstantSpectralModel(const="1 cm-2 s-1 TeV-1")
    curve = models.LightCurveTemplateTemporalModel(flux, t_ref=START.utc)
    model = models.SkyModel(spectrum, frozen(models.PointSpatialModel.from_position(TARGET)), curve)
    expected = run.npred_signal().data
    run.models = [model]
    assert_allclose(run.npred_signal().data, expected, rtol=0.01)
    run.fake(run.background, 0)
    assert Fit().run([run]).success
    assert abs(spectrum.const.value - 1) < 4 * spectrum.const.error < 1
    with pytest.raises(ValueError, match="in units of flux"):
        estimate(run, BAND)
    norm = models.PowerLawNormSpectralModel()
    run.models = [models.SkyModel(norm, temporal_model=curve.copy())]
    with pytest.raises(ValueError, match="which its spectrum lacks"):
        run.stat_sum()


def test_a_lag_on_coarse_true_energies_is_refused():
    true = MapAxis.from_energy_bounds(0.03, 300, nbin=16, unit="TeV", name="energy_true")
    run = prepare(plan_observation(LENGTH), circle(0.25), 0.2, BasilMaker(), axis_true=true)
    run.models = [source()]
    run.fake(run.background, 0)
    run.models = [source(temporal_model=LaggedTemporalModel(temporal_model("gaussian", "utc")))]
    for use in (lambda: estimate(run, BAND), run.stat_sum):
        with pytest.raises(ValueError, match="ten per decade"):
            use()


def test_good_time_keeps_its_gaps_and_its_scale(runs, short_run):
    stack = with_model([runs.stack_reduce()], source())
    night = BasilLightCurveEstimator([START.utc + [-5, 5] * u.h], energy_edges=BAND)
    for points in (estimate(stack), night.run(stack), night.run(runs)):
        assert u.allclose(points.gti.time_delta, [20, 20, 20] * u.min)
    scale = short_run.gti.time_start.scale
    assert estimate(short_run).gti.time_start.scale == scale
    assert short_run.to_masked().gti.time_start.scale == scale


def with_rows(observation, minutes):
    times = START + minutes * u.min
    table = observation.events.table
    inside = np.any([(table["TIME"] >= a) & (table["TIME"] < b) for a, b in times], axis=0)
    events = EventList(table[inside])
    gti = GTI.create(Time(times[:, 0]), Time(times[:, 1]), START)
    run = observation.copy(in_memory=True, gti=gti, events=events)
    return with_model([BasilMaker().run(plain_run(run), run)], source())


@pytest.mark.slow
def test_rows_out_of_order_or_overlapping_change_nothing(observation):
    tidy = with_rows(observation, [[0, 7], [14, 30]])
    with pytest.warns(BasilWarning, match="overlap.*lowered by 17.9%"):
        overlapping = with_rows(observation, [[20, 30], [0, 7], [14, 25]])
    bins = [START + pair * u.min for pair in ([0, 5], [5, 22])]
    for datasets in (with_rows(observation, [[14, 30], [0, 7]]), overlapping):
        assert_allclose(values(estimate(datasets)), values(estimate(tidy)), rtol=1e-5)
        for intervals in (None, bins):
            estimator = BasilLightCurveEstimator(intervals, energy_edges=BAND)
            assert_allclose(values(estimator.run(datasets)), values(estimator.run(tidy)), rtol=1e-5)
    assert u.allclose(estimator.run(overlapping).gti.time_delta, [5, 2, 8] * u.min)


def test_a_row_that_runs_backwards_is_refused(dataset):
    plain = counts_only(dataset)
    plain.gti = GTI.create(START + 1 * u.h, START)
    with pytest.raises(ValueError, match="stops before it starts"):
        estimate(plain)
