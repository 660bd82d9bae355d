"""Pauses of the camera, and events outside the good time."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from gammapy.data import GTI, EventList
from gammapy.datasets import Datasets
from numpy.testing import assert_allclose

from gammapy_basil import (
    BasilDataset,
    BasilMaker,
    BasilWarning,
)
from gammapy_basil.makers.pauses import find_pauses
from gammapy_basil.simulation.reduction import circle, reduce
from gammapy_basil.utils.times import to_time
from testbed import real_data

from ..helpers import BAND, estimate, said_by, source, values, with_model

GOOD = np.array([[0.0, 700], [900, 1900]])


def pauses_in(seconds, dec=1.0):
    events = Table({"TIME": to_time(seconds, "utc")})
    events["RA"], events["DEC"] = 0 * seconds * u.deg, (0 * seconds + dec) * u.deg
    return find_pauses(events, (0, 0), GOOD)


def steady(rng, rate=10):
    return rng.uniform(0, 1900, rng.poisson(1900 * rate))


@pytest.mark.parametrize(
    ("start", "stop", "level"), [(300, 320, 0.1), (1000, 1800, 0), (300, 1900, 0)]
)
def test_a_pause_is_found_at_its_time(start, stop, level):
    rng = np.random.default_rng(0)
    seconds = steady(rng)
    is_lost = (seconds > start) & (seconds < stop) & (rng.random(seconds.size) > level)
    (found,) = pauses_in(seconds[~is_lost])
    assert_allclose(found[:2], [start, stop], atol=3)
    assert found[2] == pytest.approx(level, abs=0.15)


@pytest.mark.parametrize("rate", [0.03, 1, 30])
def test_chance_a_gap_and_a_drift_of_a_fifth_are_none(rate):
    rng = np.random.default_rng(1)
    for _ in range(20):
        seconds = steady(rng, rate)
        is_kept = rng.random(seconds.size) > 0.2 * seconds / 1900
        assert not len(pauses_in(seconds[is_kept & ((seconds < 700) | (seconds > 900))]))


def test_the_end_of_a_bright_flare_is_none():
    rng = np.random.default_rng(2)
    background, flare = steady(rng, 1), rng.uniform(0, 1500, 20_000)
    assert not len(pauses_in(np.r_[background, flare], np.r_[0 * background + 1, 0 * flare]))


def test_nor_is_the_end_of_its_tail_where_there_is_hardly_any_background():
    rng = np.random.default_rng(3)
    away = np.r_[steady(rng, 0.1), rng.uniform(0, 600, 2000)]
    flare = rng.uniform(0, 600, 20_000)
    assert not len(pauses_in(np.r_[away, flare], np.r_[0 * away + 1, 0 * flare]))


@pytest.mark.slow
@pytest.mark.oldest
def test_a_pause_is_cut_out_as_select_time_would_and_said_once(observation, tmp_path):
    minutes = (observation.events.time - observation.tstart).to_value("min")
    events = EventList(observation.events.table[(minutes < 12) | (minutes > 18)])
    run = observation.copy(in_memory=True, events=events)
    datasets, (message,) = said_by(reduce, [run], circle(0.25), BasilMaker())
    assert "rate drops" in message and "cut out" in message
    datasets.stack_reduce().write(tmp_path / "run.fits")
    stored = with_model([BasilDataset.read(tmp_path / "run.fits")], source())
    assert stored[0].gti.time_sum.to_value("min") == pytest.approx(24, abs=0.1)

    parts = [observation.select_time(observation.tstart + x * u.min) for x in ([0, 12], [18, 30])]
    by_hand = [reduce([part], circle(0.25), BasilMaker())[0].copy() for part in parts]
    by_hand = with_model([Datasets(by_hand).stack_reduce()], source())
    assert_allclose(values(estimate(stored, BAND)), values(estimate(by_hand, BAND)), rtol=0.01)
    assert_allclose(stored[0].npred_signal().data, by_hand[0].npred_signal().data, rtol=0.005)


def test_the_real_pause_in_the_pks_flare_is_cut_out(hess):
    with pytest.warns(BasilWarning, match="Run 33790: .* rate drops"):
        (dataset,) = reduce([hess.obs(33790)], circle(0.25, real_data.PKS), BasilMaker())
    lost = hess.obs(33790).gti.time_sum - dataset.gti.time_sum
    assert 8 * u.s < lost < 16 * u.s


def test_events_outside_the_good_time_are_dropped(observation):
    interval = observation.tstart + [0, 15] * u.min
    run = observation.copy(in_memory=True, gti=GTI.create(interval[:1], interval[1:]))
    (ours,), (message,) = said_by(reduce, [run], circle(0.25), BasilMaker())
    assert "outside its good time intervals" in message
    (expected,) = reduce([observation.select_time(interval)], circle(0.25))
    # A GTI's rounding is allowed for, which is worth an event or two.
    for name in ("counts", "counts_off"):
        assert_allclose(getattr(ours, name).data.sum(), getattr(expected, name).data.sum(), atol=6)
    assert_allclose(ours.exposure.data, expected.exposure.data, rtol=1e-3)
