"""Simulated and stand-in dwarf galaxies, and limits on them that Gammapy alone makes."""

from functools import cache

import astropy.units as u
import numpy as np
from gammapy.astro.darkmatter import DarkMatterAnnihilationSpectralModel
from gammapy.datasets import Datasets
from gammapy.estimators.parameter import ParameterEstimator
from gammapy.modeling.models import (
    GaussianSpectralModel,
    ScaleSpectralModel,
    SkyModel,
    TemplateSpectralModel,
)
from gammapy.stats import wstat
from scipy.optimize import brentq, minimize_scalar

from gammapy_basil import BasilMaker, EnergyLikelihood, PSFLikelihood
from gammapy_basil.simulation.observation import START, plan_observation
from gammapy_basil.simulation.reduction import circle, prepare, reduce

THERMAL, LOG_J = 3e-26, 19.0
RADIUS, ALPHA = 0.25, 0.2
#: The rise of -2 ln L at a one-sided 95% limit.
RISE = 2.7055
EXACT = PSFLikelihood(scale_error=0) * EnergyLikelihood()


def soft(mass):
    """Return photons per annihilation as for quarks (Bergström et al. 1998), without any file."""

    def per_energy(energy):
        x = (energy / mass).to_value("")
        return 0.73 * x**-1.5 * np.exp(-7.8 * x) * (x < 1) / mass

    return per_energy


def model(channel, mass, cross_section=THERMAL, log_j=LOG_J, **parts):
    """Return the signal as a Gammapy model, for a mass in TeV and ⟨σv⟩ in cm³ s⁻¹."""
    flux = cross_section * 10**log_j / (8 * np.pi * (1e3 * mass) ** 2) * u.Unit("cm-2 s-1")
    if channel == "line":
        spectrum = GaussianSpectralModel(amplitude=2 * flux, mean=mass * u.TeV, sigma=0.1 * u.GeV)
    elif channel is soft:
        energy = np.geomspace(0.04, 210, 2000) * u.TeV
        template = TemplateSpectralModel(energy, flux * soft(mass * u.TeV)(energy))
        spectrum = ScaleSpectralModel(template)
    else:
        factor = 10**log_j * u.Unit("GeV2 cm-5")
        scale = cross_section / THERMAL
        spectrum = DarkMatterAnnihilationSpectralModel(mass * u.TeV, channel, scale, factor)
    return SkyModel(spectrum, **parts)


@cache
def _planned(hours, likelihood, number, radius, alpha_error):
    observation = plan_observation(hours * u.h, obs_id=number, start=START + 30 * number * u.d)
    dataset = prepare(
        observation, circle(radius), ALPHA, BasilMaker(likelihood, alpha_error=alpha_error)
    )
    dataset.mask_safe = dataset.counts.geom.energy_mask(0.199 * u.TeV, 100.1 * u.TeV)
    return dataset


def planned(hours, likelihood=None, number=1, radius=RADIUS, alpha_error=None):
    """Return a run of the made-up telescope that has no events yet."""
    return _planned(hours, likelihood, number, radius, alpha_error).copy(name=str(number))


def exact(hours, likelihood=EXACT, **options):
    """Return a `planned` run whose PSF and alpha are taken as exact."""
    return planned(hours, likelihood, alpha_error=0, **options)


def observed(plan, seed, signal=None):
    """Return a `planned` run with simulated events, and no model."""
    dataset = plan.copy(name=plan.name)
    dataset.models = [] if signal is None else [signal]
    dataset.fake(plan.background, seed)
    dataset.models = None
    return dataset


def stand_in(runs, angle, maker=None, radius=RADIUS, **options):
    """Return the datasets of a blank place 0.7° from each of some real runs' pointing."""
    datasets = Datasets()
    for run in runs:
        centre = run.get_pointing_icrs(run.tmid).directional_offset_by(angle * u.deg, 0.7 * u.deg)
        datasets.extend(reduce([run], circle(radius, centre), maker, **options))
    return datasets


def wstat_limit(n_on, n_off, alpha, signal):
    """Return the factor on a signal per bin at which Gammapy's WStat has risen by `RISE`."""

    def stat(events):
        return wstat(n_on, n_off, alpha, events * signal / signal.sum()).sum()

    most = 10 * (n_on.sum() + 10)
    best = minimize_scalar(stat, bounds=(0, most), method="bounded").x
    lowest = min(stat(best), stat(0))
    return brentq(lambda events: stat(events) - lowest - RISE, best, most) / signal.sum()


def gammapy_limits(stacks, channel, masses):
    """Return a limit on ⟨σv⟩ for each mass in TeV, as a loop of Gammapy's estimator gives it."""
    estimator = ParameterEstimator(
        n_sigma_ul=RISE**0.5, selection_optional=["ul"], reoptimize=False
    )
    limits, datasets = [], Datasets(stacks)
    for mass in masses:
        signal = model(channel, mass, 1e3 * THERMAL)
        signal.parameters["scale"].min = 0
        datasets.models = [signal]
        limits.append(THERMAL * estimator.run(datasets, "scale")["scale_ul"])
    return np.array(limits)
