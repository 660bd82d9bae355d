"""One flux point as Poisson histograms, which cost the same for ten events as for ten million.

The marks are the paper's θ², as t = θ² / 0.08 deg², and a gammaness. The norm is s.
"""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table
from scipy import stats

from gammapy_basil.engine.posterior import Posterior
from gammapy_basil.engine.terms import KNOTS
from gammapy_basil.forward.build import build
from gammapy_basil.forward.cells import Cells
from gammapy_basil.forward.counts import Counts
from gammapy_basil.forward.marks.base import Shapes
from gammapy_basil.forward.marks.position import PositionMark
from gammapy_basil.forward.marks.slope import Slope
from gammapy_basil.forward.marks.template import TemplateMark
from gammapy_basil.forward.sources import Source
from gammapy_basil.likelihoods.direction import POSITION, SLOPE_PER_DEG2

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
            posterior = posterior_of(self.cells(*histograms))
            mode, (low, high) = posterior.mode, posterior.credible_interval(0.6827)
            in_events = np.array([mode, mode - low, high - mode, posterior.upper_limit(0.9545)])
            rows.append([*in_events / (self.s or 1), posterior.ts])
        return Table(rows=rows, names=["norm", "norm_errn", "norm_errp", "norm_ul", "ts"])

    def cells(self, on, off):
        """Return what the engine is told."""

        def counts(histogram):
            histogram = histogram if self.with_gammaness else histogram.sum(axis=1)
            bins = np.array(histogram.nonzero())
            return Counts(np.array([bins.shape[1]]), bins, histogram[histogram > 0] * 1.0)

        radius = np.array([self.plausible_slope / SLOPE_PER_DEG2]) ** 0.5
        light = self.position(KNOTS.pulls if self.width_error else np.zeros(1))
        position = _position(T_EDGES, light, Slope(radius, off.sum(axis=1)[None] * 1.0))
        shapes = self.gammaness(KNOTS.pulls if self.shift_error else np.zeros(1)).clip(0)
        hadrons = Shapes.separate(self.hadrons[None], self.sample, np.zeros(1, int))
        tables = shapes[:1], shapes[None, :, None], np.array([np.inf])
        gammaness = TemplateMark("gammaness", H_EDGES, hadrons, np.ones(1, bool), *tables)
        marks = (position, gammaness)[: 1 + self.with_gammaness]
        return _cells(marks, counts(on), counts(off), self.alpha, self.alpha_error)


@dataclass(frozen=True, eq=False)
class TabulatedPosition(PositionMark):
    """A position whose signal is given, as (knot, bin), in place of any PSF."""

    light: np.ndarray

    def share(self, shape):
        return 1.0

    def off_share(self, shape):
        return 0.0

    @property
    def _n_knots(self):
        return len(self.light)

    def _light(self, source, events, part, n_knots):
        return self.light[:n_knots, None] * np.bincount(part, events.sum(axis=1))[:, None]


def _position(edges, light, slope):
    first = np.zeros(slope.radius.size, int)
    flat, is_scored = Shapes.separate(np.diff(edges)[None], np.inf, first), first < edges.size - 2
    return TabulatedPosition(
        POSITION, edges, flat, is_scored, False, [], first, first, first, slope, light
    )


def _cells(marks, on, off, alpha, alpha_error, signal=1.0):
    runs = on.sizes.size
    each, first = np.ones(runs), np.zeros(runs, int)
    return Cells(
        run=np.arange(runs),
        dataset=first,
        is_phased=first > 0,
        is_planned=first > 0,
        slot=first,
        pool=first,
        energy=each,
        alpha=alpha * each,
        alpha_error=alpha_error * each[:, None],
        response=(signal * each)[:, None],
        acceptance=each,
        marks=marks,
        on=on,
        off=off,
    )


def counts_alone(n_on, n_off, alpha, alpha_error, signal):
    """Return the cells of runs without marks, given arrays of their counts."""
    runs = len(n_on)
    first = np.zeros(runs, int)
    on, off = (Counts(first + 1, first[None], np.ones(runs) * counts) for counts in (n_on, n_off))
    position = _position(
        np.array([0.0, 1]), np.ones((1, 1)), Slope(0.0 * first, np.zeros((runs, 1)))
    )
    return _cells((position,), on, off, alpha, alpha_error, signal)


def built(cells):
    """Return the model and the layout of such cells. A flux of 1 gives their response."""
    return build(cells, [Source("source", np.ones((cells.run.size, 1)))])


def posterior_of(cells):
    return Posterior(built(cells)[0].curve())
