"""A free t_ref without bounds, which Minuit alone cannot find in a number as large as an MJD."""

import numpy as np
import pytest
from gammapy.modeling import Fit

from testbed.flares import DAY, Flare, mjd

from .test_time import run_with

TRUTH = Flare(400, peak=600, width=60)


def fitted(start, is_bounded=False):
    model = TRUTH._replace(peak=start, width=80).model(free=("t_ref", "sigma"))
    time = model.temporal_model.t_ref
    if not is_bounded:
        time.min = time.max = np.nan
    dataset = run_with(TRUTH, [model])
    assert Fit().run([dataset]).success
    return dataset, time


@pytest.mark.parametrize("start", [620, 1500, -DAY], ids=["near", "far", "a day early"])
@pytest.mark.slow
@pytest.mark.oldest
def test_it_is_found_within_the_good_time_with_the_error_of_a_mean(start):
    _, time = fitted(start)
    error = TRUTH.width / TRUTH.events**0.5
    assert abs(time.value - mjd(TRUTH.peak)) * DAY < 5 * error
    assert 0.9 * error < time.error * DAY < 1.6 * error  # the background adds a little
    assert np.isnan([time.min, time.max]).all()  # the model is as the user made it


@pytest.mark.slow
def test_it_is_the_fit_with_bounds_and_has_a_profile():
    (dataset, time), (_, bounded) = fitted(620), fitted(620, is_bounded=True)
    assert time.value == pytest.approx(bounded.value, abs=0.1 * bounded.error)
    interval = Fit().confidence([dataset], time)
    assert interval["success"]
    assert [interval["errn"], interval["errp"]] == pytest.approx([bounded.error] * 2, rel=0.1)
