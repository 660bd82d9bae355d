import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time
from gammapy.data import GTI, EventList
from gammapy.maps import MapAxis, RegionNDMap
from gammapy.modeling import models
from numpy.testing import assert_allclose

from gammapy_basil import (
    BasilLightCurveEstimator,
    BasilMaker,
    BasilWarning,
)
from gammapy_basil.simulation.observation import START, plan_observation

from ..helpers import (
    BAND,
    counts_only,
    estimate,
    faked,
    plain_run,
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


@pytest.mark.parametrize("scale", ["utc", "tt"])
@pytest.mark.parametrize(
    "kind", ["linear", "decay", "gaussian", "generalised", "power law", "template", "phase curve"]
)
@pytest.mark.filterwarnings("ignore:The temporal parameters .* are free")
def test_every_temporal_model_is_read_at_the_right_time(short_run, kind, scale):
    temporal, half = temporal_model(kind, scale), [START + [0.5, 1] * LENGTH]
    curves = BasilLightCurveEstimator(half, energy_edges=BAND)

    def results(model):
        (dataset,) = with_model([short_run.to_masked()], model)
        norms = values(estimate(dataset, BAND)).item(), values(curves.run(dataset)).item()
        return np.array([*norms, dataset.npred_signal().data.sum()])

    ratio = results(source(3e-10)) / results(source(3e-10, temporal_model=temporal))
    # Gammapy's numerical integral counts 100 steps for 99.
    expected = [mean(temporal), mean(temporal, LENGTH / 2), 1 / mean(temporal)]
    assert_allclose(ratio, expected, rtol=0.015)
    varying = with_model([short_run.copy()], source(3e-10, temporal_model=temporal))
    steady = with_model([short_run.copy()], source(3e-10 * ratio[0]))
    assert varying.stat_sum() == pytest.approx(steady.stat_sum())


@pytest.mark.filterwarnings("ignore:The temporal parameters .* are free")
def test_an_integral_that_gammapy_gets_wrong_is_named(short_run):
    flash = temporal_model("generalised", "utc")
    flash.t_decay.quantity = 5 * u.s
    for temporal in (flash, temporal_model("sine", "utc")):
        datasets = with_model([short_run.copy()], source(temporal_model=temporal))
        for action in (datasets.stat_sum, lambda d=datasets: estimate(d, BAND)):
            with pytest.warns(BasilWarning, match="off that model's own values"):
                action()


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
