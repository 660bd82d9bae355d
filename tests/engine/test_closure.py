"""Quick closure tests of alpha and the slope, whose long forms are in benchmarks/bounds/."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.backgrounds import slope
from testbed.binned import Binned
from testbed.experiment import RADIUS, Experiment, bend_background

SIZE = 400
#: Each signal gives about 5σ. The slope is a nuisance as it is in a region of this size.
CASES = [
    Binned(s, background, alpha_error=error, plausible_slope=0.07, with_gammaness=False)
    for s, background, error in [(1000, 1e5, 0.01), (100, 1e3, 0.05)]
]


def is_at_chance(points):
    return np.sum(points["ts"] > 4) <= stats.binom.isf(0.001, len(points), 0.02275)


@pytest.mark.slow
def test_the_same_alpha_taken_as_exact_fakes_sources():
    exact = replace(CASES[0], s=0, alpha_error=0, plausible_slope=0)
    assert not is_at_chance(exact.simulate(SIZE, 5, true_alpha_error=0.01))


@pytest.mark.slow
def test_a_slope_twice_the_plausible_one_fakes_no_source():
    case = Binned(0, 3000, plausible_slope=0.07, with_gammaness=False)
    assert is_at_chance(case.simulate(SIZE, 6, slope=-0.14))


def test_the_slopes_measurement_finds_a_simulated_one():
    experiment = Experiment(0, 1e4, 1 / 3, points=10)
    dataset = experiment.dataset()
    dataset.fake(dataset.counts * 0 + 1e4, 0)
    bend_background(dataset, 0.2)
    drop, error = slope.measured_drop(dataset.events_off.table["THETA2"].data[:, None] / RADIUS**2)
    assert abs(drop - 0.2) < 3 * error < 0.03
