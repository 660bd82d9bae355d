"""One flux point as Poisson histograms, which cost the same for ten events as for ten million.

The marks are the paper's θ², as t = θ² / 0.08 deg², and a gammaness. The norm is s.
"""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table
from scipy import stats

from gammapy_basil.datasets.marks import joined_mark
from gammapy_basil.inference.measurement import (
    SHIFT_KNOTS,
    WIDTH_KNOTS,
    Counts,
    Mark,
    Measurement,
    Shapes,
    Slope,
)
from gammapy_basil.inference.point import Point
from gammapy_basil.stats.posterior import Posterior

from .experiment import GAMMA, RADIUS, SIGMA

T_EDGES, H_EDGES = np.linspace(0, 1, 65) ** 2, np.linspace(0, 1, 33)
T_CENTRES, H_CENTRES = ((edges[1:] + edges[:-1]) / 2 for edges in (T_EDGES, H_EDGES))
GAMMAS, HADRONS = (np.diff(stats.beta.cdf(H_EDGES, *shape)) for shape in ((3, 1.2), (1, 3)))


def king(scale):
    """The share of a source's light in each bin of t, as (..., bin)."""
    width = 2 * GAMMA * (SIGMA * np.asarray(scale)[..., None]) ** 2
    return -np.diff((1 + T_EDGES * RADIUS**2 / width) ** (1 - GAMMA))


@dataclass(frozen=True)
class Binned:
    """A measurement with ``s`` signal and ``background`` events in the On region.

    ``width_error``, ``shift_error`` and ``alpha_error`` are the stated uncertainties of the PSF's
    width, of the gammaness and of alpha. ``plausible_slope`` is that of the background in t.
    ``electrons`` is the share of the background that looks like gammas, and ``sample`` the number
    of events from which the template knows the background.
    """

    s: float
    background: float
    alpha: float = 1 / 3
    width_error: float = 0.0
    shift_error: float = 0.0
    alpha_error: float = 0.0
    plausible_slope: float = 0.0
    with_gammaness: bool = True
    electrons: float = 0.0
    sample: float = np.inf

    @property
    def hadrons(self):
        """The background's probability per bin of the gammaness."""
        return (1 - self.electrons) * HADRONS + self.electrons * GAMMAS

    def position(self, pull):
        """The signal's events per bin of t, for s = 1. A wider PSF leaves fewer in the region."""
        return king(np.exp(self.width_error * np.asarray(pull))) / king(1.0).sum()

    def gammaness(self, pull):
        """The signal's probability per bin, tilted by ``shift_error`` per unit of gammaness."""
        lever = H_CENTRES - GAMMAS @ H_CENTRES
        return GAMMAS * (1 + self.shift_error * np.asarray(pull)[..., None] * lever)

    def sloped(self, slope):
        """The background's probability per bin of t."""
        amounts = np.diff(T_EDGES) * np.exp(np.asarray(slope)[..., None] * T_CENTRES)
        return amounts / amounts.sum(axis=-1, keepdims=True)

    def draw(self, rng, width=0.0, shift=0.0, alpha=0.0, slope=0.0):
        """Return On and Off histograms as (t, gammaness), for true pulls and a true slope."""
        signal = self.s * np.outer(self.position(width), self.gammaness(shift))
        background = self.background * np.outer(self.sloped(slope), self.hadrons)
        on = signal + background * np.exp(self.alpha_error * alpha)
        return rng.poisson(on), rng.poisson(background / self.alpha)

    def simulate(self, size, seed, true_alpha_error=None, slope=0.0):
        """Return flux points as `Experiment.simulate` does, each with an alpha of its own."""
        error = self.alpha_error if true_alpha_error is None else true_alpha_error
        rng, truth, rows = np.random.default_rng(seed), replace(self, alpha_error=error), []
        for _ in range(size):
            histograms = truth.draw(rng, alpha=rng.normal(), slope=slope)
            posterior = Posterior(Point(self.measurement(*histograms)).likelihood)
            mode, (low, high) = posterior.mode, posterior.credible_interval(0.6827)
            in_events = np.array([mode, mode - low, high - mode, posterior.upper_limit(0.9545)])
            rows.append([*in_events / (self.s or 1), posterior.ts])
        return Table(rows=rows, names=["norm", "norm_errn", "norm_errp", "norm_ul", "ts"])

    def measurement(self, on, off):
        """Return what the inference is told."""
        exact, one = np.array([np.inf]), np.ones(1)

        def shapes(tables, is_widened=False):
            return Shapes(np.atleast_2d(tables)[None], exact, np.zeros((1, 1), int), is_widened)

        def counts(histogram):
            histogram = histogram if self.with_gammaness else histogram.sum(axis=1)
            bins = np.array(histogram.nonzero())
            return Counts(np.array([bins.shape[1]]), bins, histogram[histogram > 0] * 1.0)

        position = shapes(self.position(WIDTH_KNOTS if self.width_error else 0.0), True)
        gammaness = shapes(self.gammaness(SHIFT_KNOTS if self.shift_error else 0.0))
        hadrons = shapes(self.hadrons)._replace(sample_sizes=one * self.sample)
        slope = Slope(one * self.plausible_slope, off.sum(axis=1)[None] * 1.0)
        marks = (
            Mark("position", T_EDGES, position, shapes(self.sloped(0.0)), one > 0, slope),
            Mark("gammaness", H_EDGES, gammaness, hadrons, one > 0),
        )
        first = np.zeros(1, int)
        return Measurement(
            run=first,
            slot=first,
            pool=first,
            energy=one,
            alpha=one * self.alpha,
            alpha_error=one[None] * self.alpha_error,
            signal=one[None],
            reference=one,
            marks=marks[: 1 + self.with_gammaness],
            on=counts(on),
            off=counts(off),
        )


def counts_alone(n_on, n_off, alpha, alpha_error, signal):
    """Return the measurement of runs without marks, given arrays of their counts."""
    runs = len(n_on)
    each, first = np.ones(runs), np.zeros(runs, int)
    on, off = (Counts(first + 1, first[None], each * counts) for counts in (n_on, n_off))
    return Measurement(
        run=np.arange(runs),
        slot=first,
        pool=first,
        energy=each,
        alpha=alpha * each,
        alpha_error=alpha_error * each[:, None],
        signal=(signal * each)[:, None],
        reference=np.ones(1),
        marks=(joined_mark("", [None], [runs]),),
        on=on,
        off=off,
    )
