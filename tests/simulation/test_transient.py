"""The quick forms of the energy's closure studies, with CTAO's responses."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.times import blocks
from gammapy_basil.estimators import adaptive
from testbed import energy
from testbed.transient import AXIS, Transient

pytestmark = [
    pytest.mark.usefixtures("gammapy_data"),
    pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning"),
]


def assert_at_most_chance(ts):
    for sigma in (2, 3):
        assert np.sum(ts > sigma**2) <= stats.binom.isf(0.001, len(ts), stats.norm.sf(sigma))


@pytest.mark.slow
def test_a_changing_background_makes_no_flare(change="doubles", runs=4):
    (points,) = Transient(0, background=change).points(runs, 3, 20)
    assert_at_most_chance(points["ts"])


@pytest.mark.slow
def test_a_wrong_index_biases_a_decade_about_as_in_gammapy():
    ratios, _ = energy.wrong_index(Transient(wrong_by=0.5), AXIS.edges[[2, 7]], 5, 6)
    ours, _, theirs = ratios.mean(axis=2)
    assert np.allclose(ours, theirs, rtol=0.1)


@pytest.mark.parametrize("run", [Transient()])
@pytest.mark.slow
def test_blocks_raise_false_alarms_as_stated(run, monkeypatch):
    monkeypatch.setattr(adaptive, "STEPS", 128)
    alarms = sum(times.size > 0 for times in blocks.changes(run, 80, 7, false_alarm=0.25))
    low, high = stats.binom.interval(0.999, 80, 0.25)
    assert low <= alarms <= high


@pytest.mark.slow
def test_blocks_find_a_step_at_its_time():
    for times in blocks.changes(Transient(source=blocks.switching_on), 3, 8):
        assert abs(times - blocks.STEP_AT * 1200).min() < 30
