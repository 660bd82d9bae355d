"""Bias, coverage and false detections on a grid of 90 settings, with an exact PSF and α."""

import itertools

import numpy as np
import pytest

from testbed.experiment import Experiment, summarise

pytestmark = pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")

SIGNALS = (0, 5, 20, 100, 1000)
BACKGROUNDS = (0.1, 1, 10, 100, 1000, 10_000)
ALPHAS, RUNS = (0.05, 0.3, 1), (1, 20, 200)
SIZE = 400


def grid():
    """Yield experiments. Each (s, αb) meets every α and every number of runs once."""
    for (i, s), (j, background), (k, alpha), (m, runs) in itertools.product(
        *map(enumerate, (SIGNALS, BACKGROUNDS, ALPHAS, RUNS))
    ):
        if (i + j + k) % 3 == m:
            yield Experiment(
                s, background, alpha, runs, points=20 if background / alpha > 1e4 else 100
            )


def bounds(experiment, points):
    """Return the bounds that apply to a cell, by the name of what they bound."""
    result = {"limit": (0.93, 1)}
    if not experiment.s:
        result |= {"2σ": (0, 0.02275), "3σ": (0, 0.00135)}
    if experiment.s >= 20 and np.median(points["ts"]) >= 25:
        bias = max(0.02, 1 / experiment.s)
        interval = (0.64, 0.74) if experiment.background < 1 else (0.65, 0.71)
        result |= {"bias": (-bias, bias), "interval": interval}
    return result


def missed_bounds(experiment, points):
    """Return the names of the bounds that are missed by more than three Monte Carlo errors."""
    result, missed = summarise(points, float(bool(experiment.s))), []
    for name, (low, high) in bounds(experiment, points).items():
        value, error = result[name]
        if name != "bias":  # a share's error is that at the bound
            edge = low if value < low else high
            error = np.sqrt(edge * (1 - edge) / len(points))
        if not low - 3 * error <= value <= high + 3 * error:
            missed.append(name)
    return missed


@pytest.mark.parametrize(
    ("seed", "experiment"),
    list(enumerate(grid())),
    ids=[f"{x.s}-{x.background}-{x.alpha}-{x.runs}" for x in grid()],
)
def test_a_setting_meets_its_bounds(seed, experiment):
    # Fewer repetitions where one is slow, and more where rare false detections are counted.
    is_slow = experiment.runs == 200 or experiment.background / experiment.alpha > 3e4
    size = SIZE * (1 if experiment.s else 4) // (2 if is_slow else 1)
    points = experiment.simulate(size, seed)
    # Of some 300 bounds, one is missed by chance. The same points and four times as many more
    # then decide, with a Monte Carlo error that is less than half as large.
    if missed_bounds(experiment, points):
        points = experiment.simulate(5 * size, seed)
    assert missed_bounds(experiment, points) == []
