"""A simulated 20-minute run of CTAO-North, with a source or a background that may change in it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import astropy.units as u
import numpy as np
from astropy.table import Table, vstack
from gammapy.datasets import Datasets
from gammapy.maps import MapAxis

from gammapy_basil import (
    BasilLightCurveEstimator,
    EnergyLikelihood,
    TemplateLikelihood,
)
from gammapy_basil.forward.maps import map_like
from gammapy_basil.forward.run_set import put_runs, run_set_of

from . import exact
from .experiment import gammaness_sample
from .real_data import power_law
from .workloads import ctao_run

AXIS = MapAxis.from_energy_bounds(0.04, 10, nbin=12, unit="TeV")
BAND = AXIS.edges[[0, -1]]
WITHOUT, WITH = exact.PSF, exact.PSF * EnergyLikelihood()
#: At 1 TeV, in cm⁻² s⁻¹ TeV⁻¹. With index 2 that is 18 events a minute.
AMPLITUDE = 1e-11

#: The share of events that remain, at a phase of the run from 0 to 1 and an energy in TeV.
CHANGES = {
    "halves": lambda phase, energy: np.where(phase < 0.43, 1, 0.5),
    "doubles": lambda phase, energy: np.where(phase < 0.72, 0.5, 1),
    "cloud": lambda phase, energy: np.where(abs(phase - 0.3) < 0.08, 0.3, 1),
    "spike": lambda phase, energy: np.where(abs(phase - 0.625) < 0.025, 1, 0.5),
    "episode": lambda phase, energy: np.where(abs(phase - 0.375) < 0.075, 1, 0.5),
    "rising": lambda phase, energy: 1 / (1 + (0.1 * (1 - phase) / energy) ** 3),
    "step up": lambda phase, energy: np.where(energy > 0.63, 1, 1 / 3),
    "step down": lambda phase, energy: np.where(energy > 0.63, 1 / 3, 1),
}


@cache
def _empty_run(seconds):
    return ctao_run(seconds * u.s, AXIS, WITH)


@cache
def _unlike_runs(seconds):
    """Return a stack of three nights, each with its own length, offset and threshold."""
    runs = Datasets()
    for number, (share, offset, threshold) in enumerate([(0.5, 0.7, 0), (0.2, 2, 2), (0.3, 1, 4)]):
        runs.append(ctao_run(share * seconds * u.s, AXIS, WITH, number=number, offset=offset))
        runs[-1].mask_safe.data[:threshold] = False
    background = sum(run.background.data * run.mask_safe.data for run in runs)
    for run in runs:
        run.counts_off.data[...] = 0
    stack = runs.stack_reduce()
    return stack, map_like(stack.counts, background)


@dataclass(frozen=True)
class Transient:
    """The truth of a run, and the model with which it is analysed.

    Attributes
    ----------
    flux, index : float
        The true amplitude in units of `AMPLITUDE`, and the true index. The model has this
        amplitude, or 1 for none.
    wrong_by : float
        The model's index less the true one.
    background, source : str or callable, optional
        How these change: a key of `CHANGES`, or such a function.
    is_stack : bool
        Whether the time is shared among three unlike runs.
    template : `TemplateLikelihood`, optional
        The truth of a further variable.
    """

    flux: float = 1.0
    index: float = 2.0
    wrong_by: float = 0.0
    seconds: float = 1200.0
    background: str | Callable | None = None
    source: str | Callable | None = None
    is_stack: bool = False
    template: TemplateLikelihood | None = None

    def runs(self, size, seed):
        """Yield one dataset again and again, with new events."""
        if self.is_stack:
            dataset, background = _unlike_runs(self.seconds)
        else:
            dataset = _empty_run(self.seconds)
            background = dataset.background
        dataset, rng = dataset.copy(), np.random.default_rng(seed)
        truth = power_law(self.flux * AMPLITUDE, self.index)
        model = power_law((self.flux or 1) * AMPLITUDE, self.index + self.wrong_by)
        for _ in range(size):
            dataset.models, dataset.likelihood = [truth], WITH
            dataset.fake(background, rng, likelihood=self.template and WITH * self.template)
            if self.background or self.source:
                thin(dataset, self.background, self.source, rng)
            dataset.models = [model]
            yield dataset

    def points(self, size, seed, bins=1, likelihoods=(WITH,), band=BAND):
        """Return a table of points per likelihood, from ``size`` runs in ``bins`` time bins."""
        tables = [[] for _ in likelihoods]
        for dataset in self.runs(size, seed):
            for table, likelihood in zip(tables, likelihoods, strict=True):
                dataset.likelihood = likelihood
                table.append(as_table(light_curve(dataset, bins, band)))
        return [vstack(table) for table in tables]


def light_curve(dataset, bins, band=BAND):
    start, stop = dataset.gti.time_start[0], dataset.gti.time_stop[-1]
    times = start + np.linspace(0, 1, bins + 1) * (stop - start)
    intervals = times[np.arange(bins)[:, None] + [0, 1]]
    options = {"energy_edges": band, "selection_optional": ["errn-errp", "ul"]}
    return BasilLightCurveEstimator(intervals, **options).run(dataset)


def as_table(points):
    names = ("norm", "norm_errn", "norm_errp", "norm_ul", "ts")
    columns = {name: points[name].data.ravel() for name in names}
    return Table(columns | {"p_value": points.p_value.ravel()})


def thin(dataset, background, source, rng):
    """Drop simulated events of a single run at random, as two of the `CHANGES` say."""
    (run,) = run_set_of(dataset).runs

    def thinned(events):
        phase = (events.time - run.gti[0, 0]) / np.ptp(run.gti)
        kept = [
            CHANGES.get(change, change)(phase, events.columns["ENERGY"]) if change else 1
            for change in (source, background)
        ]
        return events.select(rng.random(len(events)) < np.where(events.columns["IS_SIGNAL"], *kept))

    run = replace(run, on=thinned(run.on), off=thinned(run.off))
    dataset.counts, dataset.counts_off = (
        map_like(dataset.counts, np.bincount(events.cell, minlength=run.alpha.size) * 1.0)
        for events in (run.on, run.off)
    )
    put_runs(dataset, [run])


def small_template():
    """Return a gammaness template whose background sample is too small to count."""
    samples = [gammaness_sample(*each, 0) for each in (("simulation", 50_000), ("background", 150))]
    return exact.even(TemplateLikelihood.from_events("GAMMANESS", *samples))


def median_sigma(points):
    return float(np.median(points["ts"])) ** 0.5
