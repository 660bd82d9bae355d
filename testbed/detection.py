"""The time that a 5σ detection takes, with our likelihood and with the best cuts."""

import numpy as np
from gammapy.stats import WStatCountsStatistic, wstat

from .transient import AXIS, Transient, median_sigma
from .workloads import ALPHA, RADIUS

RUN, GOAL = 1200.0, 5.0
#: A faint source has this share of a bright one's events.
FAINT = 0.12
#: The simulations behind each median. It is then good to about 2%, and a time to 4%.
SIZE = 600
RADII = np.linspace(0.02, RADIUS, 57)
#: Tried with the cuts: factors on their radii, and how many energy bins are summed.
WIDENINGS, MERGED = (0.8, 1, 1.25, 1.6), (1, 3)
#: The pulls of an uncertain α over which WStat is profiled.
PULLS = np.linspace(-2, 3, 11)


class Cuts:
    """WStat with a θ cut in each energy bin, all tuned with the truth.

    α and the PSF's width may have relative errors, which are profiled.
    """

    def __init__(self, index, alpha_error=0.0, scale_error=0.0):
        self.alpha_error, self.scale_error = alpha_error, scale_error
        dataset = next(Transient(1000, index).runs(1, 0))
        events = dataset.events.table
        events = events[events["IS_SIGNAL"]]
        bins = [np.r_[0, RADII], AXIS.edges.to_value("TeV")]
        inside = np.histogram2d(np.sqrt(events["THETA2"]), events["ENERGY"], bins)[0].cumsum(axis=0)
        # Both per second, as (radius, energy bin).
        self.signal = inside / 1000 / RUN
        background = next(Transient(0, seconds=1000 * RUN).runs(1, 0)).background.data.ravel()
        self.background = np.outer((RADII / RADIUS) ** 2, background / 1000 / RUN)

    def median_sigma(self, flux, seconds, off_seconds=None):
        """Return the median √TS of the best of the cuts, with Off events from ``off_seconds``."""
        alpha = ALPHA * seconds / (off_seconds or seconds)
        s, b = self.signal * flux * seconds, self.background * seconds
        best = RADII[WStatCountsStatistic(s + b, b / alpha, alpha).ts.argmax(axis=0)]
        rng, medians = np.random.default_rng(0), []
        for widening in WIDENINGS:
            cut = RADII[:-1].searchsorted(best * widening - 1e-9), np.arange(best.size)
            for merged in MERGED:
                signal, background = (x[cut].reshape(-1, merged).sum(axis=1) for x in (s, b))
                size = (4 * SIZE, 1, signal.size)
                on, off = (
                    rng.poisson(signal + background, size),
                    rng.poisson(background / alpha, size),
                )
                signals = np.linspace(0, 2.5, 26)[:, None] * signal
                stat = np.inf
                for pull in PULLS if self.alpha_error else [0]:
                    pulled = alpha * np.exp(self.alpha_error * pull)
                    stat = np.minimum(stat, wstat(on, off, pulled, signals).sum(axis=2) + pull**2)
                medians.append(np.median(stat[:, 0] - stat.min(axis=1)) ** 0.5)
        return max(medians)

    def error(self, flux, seconds):
        """Return the relative error with the cuts that are best for it, from Poisson variances."""
        s, b = self.signal * flux * seconds, self.background * seconds
        variance = s + (1 + ALPHA) * b
        best, errors = RADII[(s**2 / variance).argmax(axis=0)], []
        # How the excess changes with the norm, and with the pulls of the PSF's width and of α.
        by_width = -self.scale_error * np.gradient(s, np.log(RADII), axis=0)
        slopes = np.array([s, by_width, self.alpha_error * b])
        for widening in (*WIDENINGS, 2, 3):
            cut = RADII[:-1].searchsorted(best * widening - 1e-9), np.arange(best.size)
            own = slopes[:, *cut] / np.sqrt(variance[cut])
            errors.append(np.linalg.inv(own @ own.T + np.diag([0, 1, 1]))[0, 0] ** 0.5)
        return min(errors)


def binning(seconds, is_in_run):
    """Return the number of bins and the run's length that give bins of about so many seconds."""
    return (max(round(RUN / seconds), 1), RUN) if is_in_run else (1, float(round(seconds)))


def time_to_goal(measure, seconds):
    """Return when the median reaches the goal. ``measure`` gives a time near one, and its √TS."""
    for _ in range(4):
        measured, sigma = measure(seconds)
        seconds = measured * (GOAL / sigma) ** 2
        if abs(sigma / GOAL - 1) < 0.04:
            break
    return seconds


def our_time(flux, index, likelihood, guess, is_in_run, size=SIZE):
    """Return the time for a bin within a run, or for a whole observation."""

    def measure(seconds):
        bins, whole = binning(seconds, is_in_run)
        run = Transient(flux, index, seconds=whole)
        return whole / bins, median_sigma(*run.points(-(-size // bins), 21, bins, [likelihood]))

    return time_to_goal(measure, guess)
