"""A background whose shape is learnt."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from testbed import joint
from testbed.binned import Binned
from testbed.camera import FIELD, THREE_REGIONS, Camera
from testbed.experiment import summarise
from testbed.populations import Population
from tests.engine.test_background import CHANCE, MANY_ERRORS, is_at_chance

#: A background sample so large that the shape is as good as known.
KNOWN = 300_000


@pytest.mark.parametrize("alpha", [1 / 3, 1 / 20])
def test_a_learnt_shape_is_unbiased_and_fakes_no_source(alpha):
    case = Binned(20, 200, alpha, electrons=0.02, sample=0)
    learnt, exact = (each.simulate(400, 1) for each in (case, replace(case, sample=np.inf)))
    # The events are the same, so their noise cancels. Brute force vouches for the exact shape.
    assert abs(np.mean(learnt["norm"] - exact["norm"])) < 0.03
    covered = summarise(learnt)["interval"]
    assert abs(covered.value - 0.683) < MANY_ERRORS * covered.error
    ts = replace(case, s=0).simulate(1000, 2)["ts"]
    assert is_at_chance(ts, 2) and is_at_chance(ts, 3)


@pytest.mark.parametrize(("maker", "target"), [(THREE_REGIONS, 0.77), (FIELD, 0.88)])
def test_it_keeps_most_of_a_known_shapes_significance_and_beats_the_cuts(maker, target):
    learnt, known = Camera(15, 200).trials(40, 3, maker, (0, KNOWN))
    spare = learnt["ts"] ** 0.5 - target * known["ts"] ** 0.5
    assert spare.mean() > -MANY_ERRORS * stats.sem(spare)
    assert np.mean(learnt["ts"] ** 0.5) > learnt["cuts"].mean(axis=0).max()


def test_a_stated_unevenness_gives_chance_detections_and_a_uniform_p_value():
    results = joint.uneven_points(Population.normal(-0.1, 400_000), 300_000, 60, 4)
    (_, p_without), (ts, p_value) = results.transpose(1, 2, 0)
    assert is_at_chance(ts, 2)
    assert stats.kstest(p_value, "uniform").pvalue > CHANCE
    assert np.sum(p_without < 0.01) > stats.binom.isf(CHANCE, ts.size, 0.01)


def test_a_few_events_that_thin_out_are_not_taken_for_cut_ones():
    (points,) = Camera(0, 10).trials(100, 5, THREE_REGIONS)  # which would raise
    assert is_at_chance(points["ts"], 2)
