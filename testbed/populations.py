"""Simulated On and Off events whose gammas have a link between direction and a second variable.

They are drawn here, and not by `BasilDataset.fake`, so that the truth owes nothing to a template.
"""

from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.irf import PSF3D
from gammapy.maps import MapAxis
from scipy import optimize, special, stats

from gammapy_basil import BasilFluxPointsEstimator, TemplateLikelihood
from gammapy_basil.forward.events import Events
from gammapy_basil.forward.maps import map_like
from gammapy_basil.forward.run_set import put_runs, run_set_of
from gammapy_basil.simulation.observation import ENERGY, OFFSET, plan_observation, responses
from gammapy_basil.simulation.reduction import circle, prepare

from . import exact
from .real_data import power_law

RADIUS, ALPHA, COLUMN = 0.3, 1 / 3, "GAMMANESS"
AXIS = MapAxis.from_energy_bounds(1, 2, nbin=1, unit="TeV")
#: A population is held as this many events.
SIZE = 1_000_000


def king_theta2(quantile, sigma=0.06, gamma=2.5):
    return 2 * gamma * sigma**2 * ((1 - quantile) ** (1 / (1 - gamma)) - 1)


class Population:
    """Gammas' θ² in deg² and second variable, and the background's second variable."""

    def __init__(self, theta2, of_gammas, of_background):
        self.theta2, self.of_gammas, self.of_background = theta2, of_gammas, of_background

    @classmethod
    def normal(cls, correlation, size=SIZE):
        """Return a King PSF and beta distributions, linked by a normal copula."""
        rng = np.random.default_rng(0)
        first, other = rng.normal(size=(2, size))
        second = correlation * first + np.sqrt(1 - correlation**2) * other
        ranked = np.sort(rng.beta(4, 1.5, size))[np.argsort(np.argsort(second))]
        return cls(king_theta2(special.ndtr(first)), ranked, rng.beta(1.5, 4, size))

    @classmethod
    def event_types(cls, widths=(0.03, 0.05, 0.08, 0.14)):
        """Return equally common types, each with a PSF of its own width in deg."""
        rng = np.random.default_rng(0)
        kind, of_background = rng.integers(len(widths), size=(2, SIZE))
        return cls(king_theta2(rng.random(SIZE), np.take(widths, kind)), kind, of_background)

    @classmethod
    def magic_2004(cls, folder):
        """Return MAGIC's simulation (Bock et al. 2004), blurred. Its ALPHA stands in for θ²."""
        rng, table = np.random.default_rng(0), Table.read(folder / "magic-2004/events.csv")
        is_gamma = table["is_gamma"] == 1
        gammas = table[is_gamma & (table["alpha_deg"] < 45)]
        gammas = gammas[rng.integers(len(gammas), size=SIZE)]

        def blurred(values):
            """Smear values from 0 to 1, reflecting them at both ends."""
            return 1 - abs(1 - abs(np.asarray(values) + rng.normal(0, 0.01, SIZE)))

        theta = RADIUS * blurred(np.sqrt(gammas["alpha_deg"] / 45))
        hadrons = rng.choice(table["gammaness"][~is_gamma], SIZE)
        return cls(theta**2, blurred(gammas["gammaness"]), blurred(hadrons))

    @property
    def correlation(self):
        return stats.spearmanr(self.theta2[:100_000], self.of_gammas[:100_000]).statistic

    def stronger(self, factor):
        """Return the same values, paired anew so that their rank correlation is so much larger."""
        first, second = (stats.rankdata(x) for x in (self.theta2, self.of_gammas))
        wanted = factor * self.correlation

        def miss(tilt):
            return stats.spearmanr(first[:100_000], (second + tilt * first)[:100_000])[0] - wanted

        order = np.argsort(np.argsort(second + optimize.brentq(miss, -3, 3, xtol=1e-3) * first))
        return Population(self.theta2, np.sort(self.of_gammas)[order], self.of_background)

    def gammas(self, size, rng):
        rows = rng.integers(self.theta2.size, size=size)
        return _table(self.theta2[rows], self.of_gammas[rows])

    def background(self, size, rng):
        return _table(rng.uniform(0, RADIUS**2, size), rng.choice(self.of_background, size))

    def template(self, size, rng, given, n_background=100_000):
        samples = self.gammas(size, rng), self.background(n_background, rng)
        return TemplateLikelihood.from_events(COLUMN, *samples, given=given)

    def dataset(self, signal, run=0):
        """Return a run with the gammas' PSF, whose model expects ``signal`` events."""
        rad = MapAxis.from_edges(np.linspace(0, 1, 101) ** 1.5, unit="deg", name="rad")
        share = np.histogram(np.sqrt(self.theta2), rad.edges.value)[0] / self.theta2.size
        density = share / (2 * np.pi * rad.center.value * rad.bin_width.value)
        data = np.tile(density, (ENERGY.nbin, OFFSET.nbin, 1))
        irfs = responses() | {"psf": PSF3D([ENERGY, OFFSET, rad], data, unit="deg-2")}
        dataset = prepare(
            plan_observation(1 * u.h, irfs, run), circle(RADIUS), ALPHA, exact.maker(), AXIS
        )
        dataset.models = [power_law(1e-11, 2.5)]
        dataset.models.parameters["amplitude"].value *= signal / dataset.npred_signal().data.sum()
        return dataset

    def observe(self, signal, background, rng):
        """Return On and Off events, for so many expected in the On region."""
        gammas = self.gammas(rng.poisson(signal / np.mean(self.theta2 < RADIUS**2)), rng)
        hadrons = self.background(rng.poisson(background), rng)
        inside = gammas["THETA2"] < RADIUS**2
        on = Table({name: np.r_[gammas[name][inside], hadrons[name]] for name in gammas.colnames})
        return on, self.background(rng.poisson(background / ALPHA), rng)

    def best_cut(self, signal, background):
        """Return the least relative error of any cut on both variables."""
        inside = self.theta2 < RADIUS**2
        ends, cuts = (
            np.linspace(0, RADIUS, 61) ** 2,
            np.unique(np.quantile(self.of_gammas, np.linspace(0, 0.9, 46))),
        )
        bins = [ends, np.r_[cuts, np.inf]]
        counts = np.histogram2d(self.theta2, self.of_gammas, bins)[0]
        s = signal * counts[:, ::-1].cumsum(axis=1)[:, ::-1].cumsum(axis=0) / inside.sum()
        passing = [np.mean(self.of_background >= cut) for cut in cuts]
        b = background * np.outer(ends[1:] / RADIUS**2, passing)
        return np.min(np.sqrt(s + (1 + ALPHA) * b + 1e-9) / (s + 1e-9))


def _table(theta2, values):
    return Table(
        {"THETA2": theta2, COLUMN: values, "ENERGY": np.full(theta2.size, 1.4)}, copy=False
    )


def with_events(dataset, on, off):
    """Put tables of events into a dataset of one run and one energy bin."""
    (run,) = run_set_of(dataset).runs
    on, off = (
        Events(t.columns, np.zeros(len(t), dtype=int), np.full(len(t), run.gti.mean()))
        for t in (on, off)
    )
    dataset.counts, dataset.counts_off = (
        map_like(dataset.counts, np.full(1, float(len(t)))) for t in (on, off)
    )
    put_runs(dataset, [replace(run, on=on, off=off)])
    return dataset


def flux_point(datasets, likelihood):
    for dataset in datasets if isinstance(datasets, list) else [datasets]:
        dataset.likelihood = likelihood
    estimator = BasilFluxPointsEstimator(AXIS.edges, selection_optional=["errn-errp", "ul"])
    return estimator.run(datasets)
