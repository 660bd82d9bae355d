"""Quick closure tests. Their long forms are in benchmarks/bounds/."""

import numpy as np
import pytest

from benchmarks.accuracy import closure
from testbed.experiment import summarise

# Among thousands of points, the goodness of fit raises a false alarm now and then.
pytestmark = pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
SOURCES = {name: each for name, each, _ in closure.experiments() if name.startswith("θ²")}


def assert_calibrated(points):
    result, error = summarise(points), 1 / np.sqrt(len(points))
    assert abs(result["bias"].value) < 0.03
    assert abs(result["interval"].value - 0.683) < 3 * 0.47 * error
    assert result["limit"].value > 0.93 - 3 * 0.26 * error


@pytest.mark.parametrize("name", [x for x in SOURCES if "elongated" not in x and "unlike" not in x])
@pytest.mark.slow
def test_flux_and_errors_are_right(name):
    points = SOURCES[name].simulate(600, seed=1)
    assert np.median(points["ts"]) > 25
    assert_calibrated(points)
    assert np.mean(points["p_value"] < 0.05) < 0.09
