"""Scoring the energy, and short time bins, with CTAO's responses."""

import numpy as np
import pytest

from testbed import detection, energy
from testbed.closures import fit_offsets
from testbed.experiment import summarise
from testbed.transient import WITH, WITHOUT, Transient, median_sigma
from tests.simulation import test_transient as quick
from tests.simulation.test_transient import assert_at_most_chance

pytestmark = [
    pytest.mark.usefixtures("gammapy_data"),
    pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning"),
]


def test_a_faint_wide_point_gains():
    without, with_ = Transient(0.12).points(150, 2, 1, (WITHOUT, WITH))
    assert median_sigma(with_) >= 1.25 * median_sigma(without)
    result = summarise(with_)
    assert abs(result["bias"].value) < 3 * result["bias"].error


def test_a_hard_transient_takes_at_most_half_the_time_of_the_best_cuts():
    cuts = detection.Cuts(2.0)
    theirs = detection.time_to_goal(lambda time: (time, cuts.median_sigma(1, time)), 80)
    assert detection.our_time(1, 2.0, WITH, theirs / 2, True, size=200) <= theirs / 2


def test_the_pks_flare_gains():
    assert energy.pks_gain() >= 1.08


def test_whole_empty_runs_with_unlike_thresholds_are_at_chance():
    (points,) = Transient(0, is_stack=True).points(150, 4)
    assert_at_most_chance(points["ts"])


def test_empty_hess_fields_are_at_chance():
    for ts in energy.empty_field_ts(positions=2):
        assert_at_most_chance(ts)


def test_fits_to_short_runs_are_unbiased():
    offsets, errors = fit_offsets(150, 30, 5, WITH)
    assert (abs(offsets.mean(axis=0)) < [0.008, 0.006] + 2 * offsets.std(axis=0) / 150**0.5).all()
    assert np.allclose(offsets.std(axis=0), errors.mean(axis=0), rtol=0.2)


def test_one_minute_bins_gain_and_are_unbiased():
    without, with_ = Transient().points(20, 1, 20, (WITHOUT, WITH))
    assert median_sigma(with_) >= 1.35 * median_sigma(without)
    result = summarise(with_)
    assert abs(result["bias"].value) < 0.03 + 2 * result["bias"].error
    assert abs(result["interval"].value - 0.683) < 3 * result["interval"].error


@pytest.mark.parametrize("change", ["doubles", "halves", "rising", "step up"])
def test_a_changing_background_makes_no_flare(change):
    quick.test_a_changing_background_makes_no_flare(change, 15)


def test_blocks_raise_false_alarms_as_stated_on_a_background_that_halves(monkeypatch):
    run = Transient(0, background="halves")
    quick.test_blocks_raise_false_alarms_as_stated(run, monkeypatch)
