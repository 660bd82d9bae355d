"""The quick forms of the energy's closure studies, with CTAO's responses."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.accuracy.closure import fit_offsets
from benchmarks.gains import detection
from benchmarks.marks import energy
from benchmarks.times import blocks
from gammapy_basil.estimators import adaptive
from testbed.experiment import summarise
from testbed.transient import AXIS, WITH, WITHOUT, Transient, median_sigma

from ..helpers import slow

pytestmark = [
    pytest.mark.usefixtures("gammapy_data"),
    pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning"),
]


def assert_at_most_chance(ts):
    for sigma in (2, 3):
        assert np.sum(ts > sigma**2) <= stats.binom.isf(0.001, len(ts), stats.norm.sf(sigma))


def test_one_minute_bins_gain_and_are_unbiased():
    without, with_ = Transient().points(20, 1, 20, (WITHOUT, WITH))
    assert median_sigma(with_) >= 1.35 * median_sigma(without)
    result = summarise(with_)
    assert abs(result["bias"].value) < 0.03 + 2 * result["bias"].error
    assert abs(result["interval"].value - 0.683) < 3 * result["interval"].error


@pytest.mark.slow
def test_a_faint_wide_point_gains():
    without, with_ = Transient(0.12).points(150, 2, 1, (WITHOUT, WITH))
    assert median_sigma(with_) >= 1.25 * median_sigma(without)
    result = summarise(with_)
    assert abs(result["bias"].value) < 3 * result["bias"].error


@pytest.mark.slow
def test_a_hard_transient_takes_at_most_half_the_time_of_the_best_cuts():
    cuts = detection.Cuts(2.0)
    theirs = detection.time_to_goal(lambda time: (time, cuts.median_sigma(1, time)), 80)
    assert detection.our_time(1, 2.0, WITH, theirs / 2, True, size=200) <= theirs / 2


@pytest.mark.slow
def test_the_pks_flare_gains():
    assert energy.pks_gain() >= 1.08


@pytest.mark.parametrize("change", ["doubles", *map(slow, ["halves", "rising", "step up"])])
def test_a_changing_background_makes_no_flare(change):
    (points,) = Transient(0, background=change).points(15, 3, 20)
    assert_at_most_chance(points["ts"])


@pytest.mark.slow
def test_whole_empty_runs_with_unlike_thresholds_are_at_chance():
    (points,) = Transient(0, is_stack=True).points(150, 4)
    assert_at_most_chance(points["ts"])


@pytest.mark.slow
def test_empty_hess_fields_are_at_chance():
    for ts in energy.empty_field_ts(positions=2):
        assert_at_most_chance(ts)


@pytest.mark.slow
def test_fits_to_short_runs_are_unbiased():
    offsets, errors = fit_offsets(150, 30, 5, WITH)
    assert (abs(offsets.mean(axis=0)) < [0.008, 0.006] + 2 * offsets.std(axis=0) / 150**0.5).all()
    assert np.allclose(offsets.std(axis=0), errors.mean(axis=0), rtol=0.2)


def test_a_wrong_index_biases_a_decade_about_as_in_gammapy():
    ratios, _ = energy.wrong_index(Transient(wrong_by=0.5), AXIS.edges[[2, 7]], 5, 6)
    ours, _, theirs = ratios.mean(axis=2)
    assert np.allclose(ours, theirs, rtol=0.1)


@pytest.mark.parametrize("run", [Transient(), slow(Transient(0, background="halves"))])
def test_blocks_raise_false_alarms_as_stated(run, monkeypatch):
    monkeypatch.setattr(adaptive, "STEPS", 128)
    alarms = sum(times.size > 0 for times in blocks.changes(run, 80, 7, false_alarm=0.25))
    low, high = stats.binom.interval(0.999, 80, 0.25)
    assert low <= alarms <= high


@pytest.mark.slow
def test_blocks_find_a_step_at_its_time():
    for times in blocks.changes(Transient(source=blocks.switching_on), 3, 8):
        assert abs(times - blocks.STEP_AT * 1200).min() < 30
