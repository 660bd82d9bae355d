"""Quick closure tests. Their long forms are in benchmarks/bounds/."""

import numpy as np
import pytest
from gammapy.modeling.models import GaussianSpatialModel

from gammapy_basil import PSFLikelihood
from gammapy_basil.simulation.instruments import lst1_template
from gammapy_basil.simulation.observation import TARGET
from testbed import exact
from testbed.experiment import Experiment, summarise

# Among thousands of points, the goodness of fit raises a false alarm now and then.
pytestmark = pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
ELONGATED = GaussianSpatialModel.from_position(TARGET, sigma="0.08 deg", e=0.8)
UNLIKE = [exact.PSF * lst1_template(intensity) for intensity in (80, 800)]
SOURCES = {
    "one run": Experiment(50, 30, 0.2),
    "30 runs × 5 bins, most without Off events": Experiment(50, 10, 0.2, 30, 5),
    "an elongated source": Experiment(
        100, 200, 0.2, likelihood=PSFLikelihood(ELONGATED, scale_error=0)
    ),
    "runs with unlike α and templates": Experiment(50, 100, (1, 0.1), 6, 2, UNLIKE),
}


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
