"""Bias, coverage and false detections of flux points, in simulations."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

from benchmarks.accuracy import defaults
from gammapy_basil import BasilFluxPointsEstimator
from gammapy_basil.simulation.instruments import lst1_template
from gammapy_basil.simulation.observation import plan_observation
from testbed import closures, exact
from testbed.experiment import Experiment, summarise
from tests.estimators import test_extremes
from tests.helpers import faked
from tests.simulation import test_closure as quick
from tests.simulation.test_closure import assert_calibrated

pytestmark = pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")


def test_a_concave_acceptance_is_not_taken_for_a_source():
    # Taken as flat, this background passes 2σ in more than half of the points.
    points = Experiment(0, 30_000, 1 / 3, drop=0.07, points=20).simulate(300, seed=10)
    assert np.sum(points["ts"] > 4) <= stats.binom.isf(0.001, 300, 0.02275)


def test_the_papers_theta2_study_has_its_precision():
    points = Experiment(100, 1000, 1 / 3).simulate(4000, seed=3)
    assert points["norm"].std() == pytest.approx(0.202, abs=3 * 0.202 / np.sqrt(8000))


def test_a_known_gammaness_template_beats_the_best_cut():
    points, gain = closures.gain_over_cut(
        Experiment(100, 1000, 1 / 3, likelihood=lst1_template(80)), 800, seed=4
    )
    assert_calibrated(points)
    assert gain > 0.15


def test_a_template_of_the_own_off_events_beats_the_best_cut():
    points, gain = closures.gain_over_cut(closures.own_off(100, 1000, 1 / 3), 3000, seed=5)
    assert_calibrated(points)
    assert gain > 0.15


def test_a_template_of_the_own_off_events_invents_no_sources():
    points = closures.own_off(0, 100, 1).simulate(10_000, seed=6)
    assert np.mean(points["ts"] > 9) <= 0.003
    assert np.sum(points["ts"] > 4) <= stats.binom.isf(0.001, 10_000, 0.02275)


@pytest.mark.parametrize(
    ("wrong", "uncertain"),
    [
        (closures.mismatch(False), closures.mismatch(True)),
        (closures.psf_mismatch(0), closures.psf_mismatch(0.15)),
    ],
    ids=["gammaness", "PSF"],
)
def test_a_shape_uncertainty_restores_coverage(wrong, uncertain):
    error = 0.47 / np.sqrt(150)
    assert summarise(wrong.simulate(150, seed=7))["interval"].value < 0.683 - 3 * error
    assert summarise(uncertain.simulate(150, seed=7))["interval"].value > 0.683 - 3 * error


def test_the_sensitivitys_flux_gives_five_sigma():
    experiment = Experiment(1, 300, 0.3, likelihood=exact.PSF * lst1_template(200))
    dataset = experiment.dataset()
    dataset.fake(dataset.counts * 0 + 300, 8)
    estimator = BasilFluxPointsEstimator(
        dataset.counts.geom.axes["energy"].edges, selection_optional="sensitivity"
    )
    s = estimator.run(dataset).norm_sensitivity.data.mean()
    points = replace(experiment, s=s).simulate(500, seed=9)
    assert np.sqrt(np.median(points["ts"])) == pytest.approx(5, abs=0.25)


@pytest.mark.parametrize("name", [x for x in quick.SOURCES if "elongated" in x or "unlike" in x])
def test_flux_and_errors_are_right(name):
    quick.test_flux_and_errors_are_right(name)


@pytest.mark.parametrize("source", ["Bright", "Faint"])
def test_the_default_errors_cover_widths_that_are_spread_as_they_say(source, size=300):
    points = defaults.with_drawn_widths(defaults.SOURCES[source], size, seed=11)
    result = summarise(points)
    assert abs(result["bias"].value) < 0.02 + 3 * result["bias"].error
    assert abs(result["interval"].value - 0.683) < 3 * 0.47 / size**0.5


def test_the_defaults_invent_no_sources(size=1500):
    ts = defaults.experiment(0).simulate(size, seed=12)["ts"]
    for sigma in (2, 3):
        assert np.sum(ts > sigma**2) <= stats.binom.isf(0.001, size, stats.norm.sf(sigma))


@pytest.mark.parametrize("likelihood", test_extremes.LIKELIHOODS, ids=repr)
def test_any_reference_model_ends_with_a_result_or_a_reason(likelihood):
    run = faked(plan_observation(1 * u.h), 0, likelihood=likelihood)
    test_extremes.test_any_reference_model_ends_with_a_result_or_a_reason(run, 150)
