"""Closure studies: many independent flux points with a known truth, through the whole chain.

A flat effective area and an E⁻¹ spectrum make all energy bins alike to 2%, so one faked dataset
holds many repetitions of one measurement.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table, vstack
from gammapy.maps import MapAxis
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

from gammapy_basil.datasets.core import BasilDataset
from gammapy_basil.estimators.sed import BasilFluxPointsEstimator
from gammapy_basil.forward.maps import map_like
from gammapy_basil.forward.run_set import run_set_of
from gammapy_basil.likelihoods.core import EventLikelihood
from gammapy_basil.simulation.instruments import Gammaness
from gammapy_basil.simulation.observation import plan_observation, responses
from gammapy_basil.simulation.reduction import circle, prepare
from gammapy_basil.utils.parallel import run_tasks
from gammapy_basil.utils.types import Array

from . import exact

#: The paper's θ² study: a King PSF and θ² < 0.08 deg².
SIGMA, GAMMA, RADIUS = 0.0543, 3.6, 0.08**0.5
#: Runs take these PSF widths in turn, in deg.
SIGMAS = (SIGMA, 0.04, 0.07, 0.06)
AXIS_TRUE = MapAxis.from_energy_bounds(0.1, 100, nbin=24, unit="TeV", name="energy_true")


@lru_cache(maxsize=32)
def _run(sigma: float, bins: int) -> BasilDataset:
    irfs = responses(sigma, slope=0, gamma=GAMMA)
    irfs["aeff"].data = np.full(irfs["aeff"].data.shape, 1e5)
    axis = MapAxis.from_energy_bounds(0.5, 20, nbin=bins, unit="TeV")
    return prepare(
        plan_observation(1 * u.h, irfs), circle(RADIUS), 1.0, exact.maker(), axis, AXIS_TRUE
    )


@dataclass(frozen=True)
class Experiment:
    """One measurement, to be repeated.

    Attributes
    ----------
    s, background : float
        The expected signal and background events in the On region, over all runs of a point.
    alpha : float or sequence of float
        Runs take these values in turn, as they do the likelihoods.
    runs, bins : int
        The number of runs, and of energy bins in a point.
    likelihood, truth : `EventLikelihood` or sequence of them
        What the events are scored with, and drawn from. By default these are the same.
    rescore : callable, optional
        Gives the likelihood from the simulated dataset, as for a template of its own Off events.
    drop : float
        The share by which the background falls from a region's centre to its rim.
    alpha_error : float
        The stated error of α, which is in truth exact.
    points : int
        Repetitions per simulated dataset.
    """

    s: float
    background: float
    alpha: float | Sequence[float]
    runs: int = 1
    bins: int = 1
    likelihood: EventLikelihood | Sequence[EventLikelihood] = exact.PSF
    truth: EventLikelihood | None = None
    rescore: Callable[[BasilDataset], EventLikelihood] | None = None
    drop: float = 0.0
    alpha_error: float = 0.0
    points: int = 50

    def dataset(self) -> BasilDataset:
        """Return a stack to fake, whose model predicts ``s`` events per point, or 1 for none."""
        alphas = np.atleast_1d(self.alpha)
        likelihoods = (
            self.likelihood if isinstance(self.likelihood, Sequence) else [self.likelihood]
        )
        kinds = []
        for index in range(
            min(self.runs, np.lcm.reduce([len(SIGMAS), alphas.size, len(likelihoods)]))
        ):
            run = _run(SIGMAS[index % len(SIGMAS)], self.points * self.bins).copy()
            run.acceptance.data[...] = alphas[index % alphas.size]
            run.counts_off.data[...] = 0
            run.likelihood = likelihoods[index % len(likelihoods)]
            run.alpha_error = self.alpha_error
            kinds.append(run)
        dataset = kinds[0].to_masked(name="simulated")
        for index in range(1, self.runs):
            dataset.stack(kinds[index % len(kinds)])
        # Gammapy warns of a division by zero at an index of exactly 1.
        model = SkyModel(PowerLawSpectralModel(index=1.0001), name="source")
        dataset.models = [model]
        model.spectral_model.amplitude.value *= (
            (self.s or 1) * self.points / dataset.npred_signal().data.sum()
        )
        return dataset

    def simulate(
        self,
        size: int,
        seed: int,
        extra: Callable[[BasilDataset, Array], dict] | None = None,
        n_jobs: int = 1,
        parallel_backend: str | None = None,
        **estimator: Any,
    ) -> Table:
        """Return at least ``size`` flux points, which do not depend on the number of workers.

        ``extra`` gives further columns from each dataset and its points' edges in TeV.
        """
        seeds = np.random.SeedSequence(seed).spawn(-(-size // self.points))
        tasks = [
            (seeds[start : start + 10], extra, estimator) for start in range(0, len(seeds), 10)
        ]
        return vstack(run_tasks(self._batch, tasks, n_jobs, parallel_backend, "Simulations"))

    def _batch(self, seeds: Sequence[Any], extra: Any, options: dict[str, Any]) -> Table:
        dataset, tables = self.dataset(), []
        amplitude = dataset.models[0].spectral_model.amplitude
        reference = amplitude.value
        edges = dataset.counts.geom.axes["energy"].edges[:: self.bins]
        estimator = BasilFluxPointsEstimator(
            edges, n_jobs=1, selection_optional=["errn-errp", "ul"], **options
        )
        background = map_like(
            dataset.counts, np.full(dataset.counts.data.size, self.background / self.bins)
        )
        truth = self.truth or (dataset.likelihood if self.rescore else None)
        for seed in seeds:
            amplitude.value = reference * bool(self.s)
            dataset.fake(background, np.random.default_rng(seed), likelihood=truth)
            amplitude.value = reference
            if self.drop:
                bend_background(dataset, self.drop)
            if self.rescore is not None:
                dataset.likelihood = self.rescore(dataset)
            points = estimator.run(dataset)
            columns = {
                name: points[name].data.ravel()
                for name in ("norm", "norm_errn", "norm_errp", "norm_ul", "ts")
            }
            columns["p_value"] = points.p_value
            tables.append(Table(columns | (extra(dataset, edges.to_value("TeV")) if extra else {})))
        return vstack(tables)


def bend_background(dataset: BasilDataset, drop: float) -> None:
    """Move flat background events to the density 1 - drop × (θ² / R² - 1/2)."""
    for run in run_set_of(dataset).runs:
        for events in (run.on, run.off):
            theta2, flat = events.columns["THETA2"], ~events.columns["IS_SIGNAL"]
            top = 1 + drop / 2
            theta2[flat] = (
                RADIUS**2 * (top - np.sqrt(top**2 - 2 * drop * theta2[flat] / RADIUS**2)) / drop
            )


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error."""

    value: float
    error: float

    @classmethod
    def of(cls, values: Any) -> "Estimate":
        """Average numbers or truth values."""
        values = np.asarray(values, dtype=float)
        return cls(float(values.mean()), float(values.std() / np.sqrt(values.size)))

    def __format__(self, spec: str) -> str:
        return f"{100 * self.value:{spec}} ± {100 * self.error:{spec}}%"


def summarise(points: Table, truth: float = 1.0) -> dict[str, Estimate]:
    """Return the bias, the coverage of interval and limit, and the shares above 2σ and 3σ."""
    norm = np.asarray(points["norm"])
    return {
        "bias": Estimate.of(norm - truth),
        "scatter": Estimate(float(norm.std()), float(norm.std() / np.sqrt(2 * norm.size))),
        "interval": Estimate.of(
            (norm - points["norm_errn"] <= truth) & (truth <= norm + points["norm_errp"])
        ),
        "limit": Estimate.of(points["norm_ul"] >= truth),
        "2σ": Estimate.of(points["ts"] > 4),
        "3σ": Estimate.of(points["ts"] > 9),
    }


def cut_counts(
    dataset: BasilDataset, edges: Array, column: str, low: float, high: float
) -> dict[str, Array]:
    """Return each point's On and Off counts with a column from ``low`` to ``high``."""
    result = {}
    for name in ("on", "off"):
        events = [getattr(run, name).columns for run in run_set_of(dataset).runs]
        x, energy = (
            np.concatenate([np.asarray(e[key]) for e in events]) for key in (column, "ENERGY")
        )
        result[f"n_{name}"] = np.histogram(energy[(x >= low) & (x <= high)], edges)[0]
    return result


def gammaness_sample(population, size, seed, intensity=80):
    values = Gammaness(intensity, population).rvs(size, seed)
    return Table({"GAMMANESS": values, "ENERGY": np.ones(size) * u.TeV})
