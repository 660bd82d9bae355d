"""Quick closure tests. Their long forms are in benchmarks/accuracy/."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.accuracy import calibration, closure
from gammapy_basil import BasilFluxPointsEstimator
from gammapy_basil.simulation.instruments import lst1_template
from testbed.experiment import Experiment, summarise

from ..helpers import slow

# Among thousands of points, the goodness of fit raises a false alarm now and then.
pytestmark = pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
SOURCES = {name: each for name, each, _ in closure.experiments() if name.startswith("θ²")}


def assert_calibrated(points):
    result, error = summarise(points), 1 / np.sqrt(len(points))
    assert abs(result["bias"].value) < 0.03
    assert abs(result["interval"].value - 0.683) < 3 * 0.47 * error
    assert result["limit"].value > 0.93 - 3 * 0.26 * error


@pytest.mark.parametrize(
    "name",
    [slow(name) if "elongated" in name or "unlike" in name else name for name in SOURCES],
)
def test_flux_and_errors_are_right(name):
    points = SOURCES[name].simulate(600, seed=1)
    assert np.median(points["ts"]) > 25
    assert_calibrated(points)
    assert np.mean(points["p_value"] < 0.05) < 0.09


@pytest.mark.parametrize(
    "experiment",
    [
        Experiment(0, 0.1, 0.05),
        Experiment(0, 100, 1, 20),
        Experiment(20, 1, 0.3, 200),
        Experiment(1000, 1000, 1, 20),
    ],
    ids=lambda each: f"{each.s}-{each.background}-{each.alpha}-{each.runs}",
)
@pytest.mark.slow
def test_corners_of_the_calibration_grid_meet_their_bounds(experiment):
    assert calibration.calibrate(experiment, 400, seed=2)["missed"] == "none"


@pytest.mark.slow
def test_a_concave_acceptance_is_not_taken_for_a_source():
    # Taken as flat, this background passes 2σ in more than half of the points.
    points = Experiment(0, 30_000, 1 / 3, drop=0.07, points=20).simulate(300, seed=10)
    assert np.sum(points["ts"] > 4) <= stats.binom.isf(0.001, 300, 0.02275)


@pytest.mark.slow
def test_the_papers_theta2_study_has_its_precision():
    points = Experiment(100, 1000, 1 / 3).simulate(4000, seed=3)
    assert points["norm"].std() == pytest.approx(0.202, abs=3 * 0.202 / np.sqrt(8000))


@pytest.mark.slow
def test_a_known_gammaness_template_beats_the_best_cut():
    points, gain = closure.gain_over_cut(
        Experiment(100, 1000, 1 / 3, likelihood=lst1_template(80)), 800, seed=4
    )
    assert_calibrated(points)
    assert gain > 0.15


@pytest.mark.slow
def test_a_template_of_the_own_off_events_beats_the_best_cut():
    points, gain = closure.gain_over_cut(closure.own_off(100, 1000, 1 / 3), 3000, seed=5)
    assert_calibrated(points)
    assert gain > 0.15


@pytest.mark.slow
def test_a_template_of_the_own_off_events_invents_no_sources():
    points = closure.own_off(0, 100, 1).simulate(10_000, seed=6)
    assert np.mean(points["ts"] > 9) <= 0.003
    assert np.sum(points["ts"] > 4) <= stats.binom.isf(0.001, 10_000, 0.02275)


@pytest.mark.parametrize(
    ("wrong", "uncertain"),
    [
        (closure.mismatch(False), closure.mismatch(True)),
        (closure.psf_mismatch(0), closure.psf_mismatch(0.15)),
    ],
    ids=["gammaness", "PSF"],
)
@pytest.mark.slow
def test_a_shape_uncertainty_restores_coverage(wrong, uncertain):
    error = 0.47 / np.sqrt(150)
    assert summarise(wrong.simulate(150, seed=7))["interval"].value < 0.683 - 3 * error
    assert summarise(uncertain.simulate(150, seed=7))["interval"].value > 0.683 - 3 * error


@pytest.mark.slow
def test_the_sensitivitys_flux_gives_five_sigma():
    experiment = Experiment(1, 300, 0.3, likelihood=closure.PSF * lst1_template(200))
    dataset = experiment.dataset()
    dataset.fake(dataset.counts * 0 + 300, 8)
    estimator = BasilFluxPointsEstimator(
        dataset.counts.geom.axes["energy"].edges, selection_optional="sensitivity"
    )
    s = estimator.run(dataset).norm_sensitivity.data.mean()
    points = replace(experiment, s=s).simulate(500, seed=9)
    assert np.sqrt(np.median(points["ts"])) == pytest.approx(5, abs=0.25)
