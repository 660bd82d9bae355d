"""Fitted positions and sizes, and neighbours."""

from scipy import stats

from benchmarks.positions import sky


def test_the_errors_of_a_faint_fit_are_its_scatter(size=40):
    pulls = sky.fits(sky.AT_8, size, seed=100)
    for name in ("amplitude", *sky.ALL):
        assert abs(pulls[name].mean()) < 0.2 + 4 / size**0.5
        low, high = stats.binom.interval(0.9999, size, 0.683)
        assert low <= sum(abs(pulls[name]) < 1) <= high
