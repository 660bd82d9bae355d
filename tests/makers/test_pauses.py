"""Times in which the whole camera takes too few events."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from gammapy.data import EventList
from numpy.testing import assert_allclose

from gammapy_basil import (
    BasilDataset,
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilMaker,
    BasilWarning,
)
from gammapy_basil.makers.pauses import find_pauses
from gammapy_basil.simulation.reduction import circle, reduce
from gammapy_basil.utils.times import to_time
from testbed import real_data

from ..helpers import said_by, source, with_model

GTI = np.array([[0.0, 700], [900, 1900]])


def pauses_in(seconds, dec=1.0):
    events = Table({"TIME": to_time(seconds, "utc")})
    events["RA"], events["DEC"] = 0 * seconds * u.deg, (0 * seconds + dec) * u.deg
    return find_pauses(events, (0, 0), GTI)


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


def test_the_points_that_a_pause_lowers_are_named_after_stacking_and_storing(observation, tmp_path):
    minutes = (observation.events.time - observation.tstart).to_value("min")
    events = EventList(observation.events.table[(minutes < 12) | (minutes > 18)])
    run = observation.copy(in_memory=True, events=events)
    reduce([run], circle(0.25), BasilMaker()).stack_reduce().write(tmp_path / "run.fits")
    datasets = with_model([BasilDataset.read(tmp_path / "run.fits")], source())
    band, times = [0.1, 100] * u.TeV, observation.tstart + [0, 10, 20, 30] * u.min

    with pytest.warns(
        BasilWarning, match="rate drops for a while in run 1.*0.1–100 TeV is too low"
    ):
        BasilFluxPointsEstimator(band).run(datasets)
    with pytest.warns(BasilWarning, match="in run 1.*a fitted flux is (19|20|21)% too low"):
        datasets.stat_sum()
    estimator = BasilLightCurveEstimator([times[i : i + 2] for i in range(3)], energy_edges=band)
    _, (message,) = said_by(estimator.run, datasets)
    assert message.count("MJD") == 1 and f"MJD {times[1].mjd:.4f}" in message
    with pytest.warns(
        BasilWarning, match=r"to \d% in run 1, for 3[56]\d s.*no change of the source"
    ):
        assert len(estimator.bayesian_blocks(datasets)) >= 3
    datasets[0].fake(datasets[0].counts_off * 0.2, 0)
    BasilFluxPointsEstimator(band).run(datasets)


def test_the_pause_in_the_pks_flare_is_named(hess):
    datasets = reduce([hess.obs(33790)], circle(0.25, real_data.PKS), BasilMaker())
    datasets.models = [real_data.power_law(1.4e-10, 3.6)]
    with pytest.warns(BasilWarning, match="in run 33790"):
        BasilLightCurveEstimator(energy_edges=[0.2, 10] * u.TeV).bayesian_blocks(datasets)
