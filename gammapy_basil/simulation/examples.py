"""A small simulated run, for the examples in the docstrings."""

import astropy.units as u
from gammapy.data import Observation
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import PointSpatialModel, PowerLawSpectralModel, SkyModel

from ..datasets.core import BasilDataset
from .observation import TARGET, plan_observation, sample_observation
from .reduction import circle, prepare, reduce

LIVETIME, RADIUS, ALPHA = 30 * u.min, 0.25, 0.2


def _source() -> SkyModel:
    spectrum = PowerLawSpectralModel(index=2.5, amplitude="3e-11 cm-2 s-1 TeV-1")
    return SkyModel(spectrum, PointSpatialModel.from_position(TARGET), name="source")


def planned_dataset() -> BasilDataset:
    """Return fifty hours that have no events yet, and the responses' background."""
    return prepare(plan_observation(100 * LIVETIME), circle(RADIUS), ALPHA)


def simulated_dataset() -> BasilDataset:
    """Return half an hour of a Crab-like source, with the true model set."""
    dataset = prepare(plan_observation(LIVETIME), circle(RADIUS), ALPHA)
    dataset.models = [_source()]
    dataset.fake(dataset.background, random_state=0)
    return dataset


def simulated_reduction() -> tuple[SpectrumDatasetOnOff, Observation]:
    """Return such a run as Gammapy's makers leave it, and its observation."""
    observation = sample_observation(plan_observation(LIVETIME), _source(), seed=0)
    return reduce([observation], circle(RADIUS))[0], observation
