import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.time import Time
from gammapy.data import GTI
from gammapy.estimators import LightCurveEstimator
from gammapy.estimators.utils import (
    compute_lightcurve_doublingtime,
    compute_lightcurve_fpp,
    compute_lightcurve_fvar,
)
from gammapy.modeling.models import ExpDecayTemporalModel
from numpy.testing import assert_allclose

from gammapy_basil import BasilLightCurveEstimator, BasilWarning
from gammapy_basil.simulation.observation import START, plan_observation
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import exact

from ..helpers import (
    EDGES,
    as_exact,
    counts_only,
    estimate,
    faked,
    pulls,
    source,
    values,
    with_model,
)


def bins(*minutes):
    times = START + np.array(minutes) * u.min
    return [(times[i], times[i + 1]) for i in range(len(minutes) - 1)]


def curve(datasets, intervals=None, **options):
    options = {"energy_edges": EDGES, "selection_optional": "ul", **options}
    return BasilLightCurveEstimator(intervals, **options).run(datasets)


@pytest.mark.slow
def test_run_by_run_it_has_gammapys_layout(runs):
    ours = curve(runs, energy_edges=EDGES[1:])
    theirs = LightCurveEstimator(energy_edges=EDGES[1:], selection_optional=["ul"]).run(
        [counts_only(d) for d in runs]
    )
    for name in theirs.available_quantities:
        assert ours[name].geom == theirs[name].geom
    assert_allclose(ours.counts.data, theirs.counts.data)
    for index, dataset in enumerate(runs):
        assert_allclose(
            [p.mode for p in ours.posteriors[index]], values(estimate(dataset, EDGES[1:]))
        )


def test_a_short_bin_equals_its_own_reduction(observation, dataset):
    intervals = bins(0, 7, 20)
    ours = curve(as_exact(dataset), [Time(pair).utc for pair in intervals])
    for index, interval in enumerate(intervals):
        part = with_model(
            reduce([observation.select_time(interval)], circle(0.25), exact.maker()), source()
        )
        assert_allclose(values(ours)[index], values(estimate(part)), rtol=1e-5)
    assert ours.gti.time_start.scale == "utc"


def test_bins_span_runs_skip_gaps_and_keep_every_event(runs):
    intervals = bins(-30, -5, 10, 30, 50, 130, 200)
    joint = curve(runs, intervals)
    assert_allclose(
        (joint.geom.axes["time"].time_min - START).to_value("min"), [-5, 10, 50, 130], atol=1e-6
    )
    assert np.nansum(joint.counts.data) == estimate(runs).counts.data.sum()
    assert np.nanmax(np.abs(pulls(joint))) < 3.5
    stacked = curve(with_model([runs.stack_reduce()], source()), intervals[::-1])
    assert_allclose(values(stacked), values(joint), rtol=1e-5)
    summed = curve(runs, intervals, stack_over_time_interval=True)
    assert_allclose(summed.counts.data, stacked.counts.data)


def test_exposure_follows_the_gtis():
    planned = plan_observation(1 * u.h)
    planned.gti = GTI.create([0, 50] * u.min, [10, 60] * u.min, START)
    dataset = faked(planned, 0)
    points = curve(dataset, bins(0, 5, 20, 40, 60))
    total = dataset.npred_signal().data[5:20].sum()
    assert_allclose(
        points.npred_excess_ref.data.sum(axis=(1, 2, 3, 4)) / total, [0.25, 0.25, 0.5], rtol=1e-5
    )


def test_a_bin_without_events_gives_a_limit(dataset):
    points = curve(as_exact(dataset), bins(1, 1.00001), energy_edges=[1, 10] * u.TeV)
    nu = dataset.npred_signal().data[10:20].sum() * 1e-5 / 30
    assert points.counts.data.sum() == 0 and points.is_ul.data.all()
    assert_allclose(values(points, "norm_ul") * nu, -np.log(1 - 0.9544997), rtol=1e-3)


@pytest.mark.slow
def test_a_flare_is_recovered_in_bins_of_few_events():
    decay = source(temporal_model=ExpDecayTemporalModel(t0="2 h", t_ref=START.utc.mjd * u.d))
    dataset, edges = faked(plan_observation(3 * u.h), 1, model=decay), np.arange(0, 181.0)
    relative = curve(dataset, bins(*edges), energy_edges=[0.2, 10] * u.TeV)
    steady = curve(with_model([dataset], source()), bins(*edges), energy_edges=[0.2, 10] * u.TeV)
    truth = -np.diff(np.exp(-edges / 120)) * 120
    assert_allclose(values(steady)[:, 0], values(relative)[:, 0] * truth, rtol=1e-4)
    assert values(relative).mean() == pytest.approx(
        1, abs=3 * values(relative).std() / np.sqrt(180)
    )
    covered = [
        p.credible_interval()[0] <= 1 <= p.credible_interval()[1] for (p,) in relative.posteriors
    ]
    assert np.mean(covered) == pytest.approx(0.683, abs=3 * 0.47 / np.sqrt(180))


@pytest.mark.parametrize("time_format", ["iso", "mjd"])
@pytest.mark.slow
def test_gammapys_plots_and_variability_functions_work(dataset, time_format):
    points = curve(dataset, bins(0, 10, 20, 30), selection_optional="all")
    flux = values(points, "flux")
    fvar = compute_lightcurve_fvar(points)
    assert (
        len(fvar)
        == len(compute_lightcurve_fpp(points))
        == len(compute_lightcurve_doublingtime(points))
        == 3
    )
    assert len(points.to_table(format="lightcurve")) == 3
    ax = points.plot_violin(sed_type="flux", time_format=time_format)
    violins = [c.get_paths()[0].vertices for c in ax.collections if type(c).__name__ == "Violin"]
    for violin, value in zip(violins, flux.ravel(), strict=True):
        assert violin[:, 1].min() < value < violin[:, 1].max()
        assert np.ptp(violin[:, 0]) == pytest.approx(0.8 * 10 / 1440, rel=1e-4)
        assert ax.get_xlim()[0] < violin[0, 0] < ax.get_xlim()[1]


def test_a_violin_too_narrow_to_see_has_no_edge_that_would_pass_for_an_error_bar(dataset):
    ax = curve(dataset, bins(0, 10)).plot_violin(plt.subplots()[1], "flux", time_format="mjd")
    *_, violin = (c for c in ax.collections if type(c).__name__ == "Violin")
    ax.figure.canvas.draw()
    assert violin.get_linewidth()[0] > 0
    ax.set_xlim(START.mjd - 5, START.mjd + 5)
    ax.figure.canvas.draw()
    assert violin.get_linewidth()[0] == 0


@pytest.mark.slow
def test_event_probabilities_come_from_their_time_bin(dataset):
    estimator = BasilLightCurveEstimator(bins(0, 10), energy_edges=EDGES)
    table = estimator.signal_probabilities(dataset)
    used = ~table["SIGNAL_PROBABILITY"].mask
    assert used.sum() == estimator.run(dataset).counts.data.sum()
    assert table["TIME"][used].max() < START + 10 * u.min


def test_bad_bins_are_named(runs):
    with pytest.raises(ValueError, match="Overlapping"):
        curve(runs, bins(0, 10) + bins(5, 15))
    with pytest.raises(ValueError, match="No datasets in the time intervals"):
        curve(runs, bins(-20, -10))
    with pytest.raises(ValueError, match="pairs of Time"):
        curve(runs, [1, 2])
    with pytest.raises(ValueError, match="Too many time bins"):
        curve(runs, bins(0, 1) * 100_001)
    with (
        pytest.warns(BasilWarning, match="counts only"),
        pytest.raises(ValueError, match="no events to split"),
    ):
        curve([counts_only(runs[0])], bins(0, 10))
