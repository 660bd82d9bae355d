"""Points beside a free neighbour, and of a source of unknown size."""

from scipy import stats

from benchmarks.positions import sky
from testbed.scenes import Blob
from tests.estimators import test_other_models


def test_beside_a_bright_neighbour_chance_makes_no_source_and_intervals_cover(size=150):
    empty, filled = sky.beside(0.05, 0, size, seed=100), sky.beside(0.05, 300, size, seed=101)
    assert sum(empty["ts"] > 4) <= stats.binom.ppf(0.9999, size, 0.023)
    low, high = stats.binom.interval(0.9999, size, 0.683)
    assert low <= sky.covers(filled).sum() <= high


def test_a_source_of_unknown_size_keeps_its_flux(size=40):
    truth, model = Blob(1000, 0, 0.08), Blob(1000, 0, 0.02).model(free=["sigma"])
    found = sky.points([truth], [model], size, seed=100)
    assert abs(found["norm"].mean() - 1) < 4 * found["norm_errp"].mean() / size**0.5 < 0.15
    assert sky.covers(found).sum() >= stats.binom.ppf(1e-4, size, 0.683)


def test_an_empty_place_beside_a_frozen_neighbour_is_warned_of():
    test_other_models.test_an_empty_place_beside_a_frozen_neighbour_is_warned_of(60)
