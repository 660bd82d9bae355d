"""Faint sources anywhere in the camera, at the defaults."""

import numpy as np
import pytest
from scipy import stats

from testbed import places
from testbed.places import Scene, Star

TRIALS = 60


@pytest.mark.parametrize("name", [name for name in places.cases() if "no shape" not in name])
def test_a_faint_sources_interval_and_limit_cover(name):
    scene, models = places.cases()[name]
    (points,) = scene.trials(TRIALS, 0, models)
    low, high = points["norm"] - points["norm_errn"], points["norm"] + points["norm_errp"]
    covered, error = ((low < 1) & (high > 1)).sum(), np.mean(high - low) / 2
    print(f"{name}: norm {points['norm'].mean():.3f} ± {error:.3f}, covers {covered / TRIALS:.0%}")
    assert abs(points["norm"].mean() - 1) < (0.2 + 3 / TRIALS**0.5) * error
    assert covered >= stats.binom.ppf(1e-3, TRIALS, 0.68)
    assert (points["norm_ul"] > 1).sum() >= stats.binom.ppf(1e-3, TRIALS, 0.9545)


@pytest.mark.parametrize("photons", [0, 50])
def test_an_unknown_size_costs_a_point_little(photons):
    star = Star(-0.7j, photons)
    analyses = [star.model(has_shape=False)], [star.model()]
    unknown, stated = Scene((star,)).trials(4 * TRIALS, 1, *analyses)
    significance, limit = (
        np.mean(unknown[key] ** power) / np.mean(stated[key] ** power)
        for key, power in (("ts", 0.5), ("norm_ul", 1))
    )
    print(f"{photons} photons: √TS × {significance:.3f}, limit × {limit:.3f}")
    assert significance > 0.97 and limit < 1.05
    assert photons or (unknown["ts"] > 4).sum() <= stats.binom.ppf(0.999, 4 * TRIALS, 0.023)


def test_blank_sky_beside_a_misplaced_neighbour_passes_2_sigma_by_chance_alone():
    bright = Star(0.13 - 0.7j, 5000)
    (points,) = Scene((bright,)).trials(TRIALS, 2, [Star(-0.7j, 0).model(), places.roaming(bright)])
    print(f"{(points['ts'] > 4).sum()} of {TRIALS} pass 2σ")
    assert (points["ts"] > 4).sum() <= stats.binom.ppf(0.999, TRIALS, 0.023)
