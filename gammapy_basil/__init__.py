"""Bayesian flux points without cuts (BASiL, D'Amico et al. 2021), for Gammapy."""

from importlib.metadata import version

from .darkmatter.estimator import DarkMatterEstimator
from .darkmatter.limits import DarkMatterLimits
from .darkmatter.target import DarkMatterTarget
from .datasets.core import BasilDataset
from .estimators.lightcurve import BasilLightCurveEstimator
from .estimators.points import BasilFluxPoints
from .estimators.sed import BasilFluxPointsEstimator
from .estimators.sensitivity import BasilSensitivityEstimator
from .likelihoods.core import EventLikelihood
from .likelihoods.energy import EnergyLikelihood
from .likelihoods.king import king_psf
from .likelihoods.lag import LaggedTemporalModel
from .likelihoods.psf import PSFLikelihood
from .likelihoods.template import TemplateLikelihood
from .likelihoods.time import TimeLikelihood
from .makers.core import BasilMaker
from .makers.field import FieldBackgroundMaker
from .makers.psf import attach_psf
from .maps.estimator import BasilMapEstimator
from .maps.result import BasilFluxMaps
from .paper.onoff import OnOffPosterior
from .simulation.arrays import simulate_on_off
from .simulation.dl2.read import read_simulation
from .utils.messages import BasilWarning

__version__ = version("gammapy-basil")

__all__ = [
    "BasilDataset",
    "BasilFluxMaps",
    "BasilFluxPoints",
    "BasilFluxPointsEstimator",
    "BasilLightCurveEstimator",
    "BasilMaker",
    "BasilMapEstimator",
    "BasilSensitivityEstimator",
    "BasilWarning",
    "DarkMatterEstimator",
    "DarkMatterLimits",
    "DarkMatterTarget",
    "EnergyLikelihood",
    "EventLikelihood",
    "FieldBackgroundMaker",
    "LaggedTemporalModel",
    "OnOffPosterior",
    "PSFLikelihood",
    "TemplateLikelihood",
    "TimeLikelihood",
    "attach_psf",
    "king_psf",
    "read_simulation",
    "simulate_on_off",
]
