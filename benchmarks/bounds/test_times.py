"""Flares, lags and afterglows."""

from scipy import stats

from benchmarks.times import timing
from testbed.flares import Flare


def test_a_fits_errors_are_its_scatter_on_a_background_that_doubles(size=50):
    rate = timing.RATES["Doubles at the peak"]
    found = timing.fits(
        Flare(300, lag=100), timing.FLARE_PARAMETERS, size, 100, rate=rate, events=1000
    )
    for name in ("amplitude", *timing.FLARE_PARAMETERS):
        assert abs(found[name].mean()) < 0.2 + 4 / size**0.5
        low, high = stats.binom.interval(0.9999, size, 0.683)
        assert low <= sum(abs(found[name]) < 1) <= high


def test_a_background_that_halves_makes_no_afterglow(size=100):
    found = timing.empty(timing.RATES["Halves after 200 s"], size, seed=100)
    assert ((found > 2).sum(axis=0) <= stats.binom.ppf(0.9999, size, 0.023)).all()
