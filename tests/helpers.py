import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.datasets import Datasets, SpectrumDatasetOnOff
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

from gammapy_basil import BasilFluxPointsEstimator, BasilMaker
from gammapy_basil.simulation.reduction import circle, prepare

EDGES = [0.316228, 1, 3.16228, 10] * u.TeV


def source(amplitude=3e-11, index=2.5, name="source", **kwargs):
    spectrum = PowerLawSpectralModel(amplitude=f"{amplitude} cm-2 s-1 TeV-1", index=index)
    return SkyModel(spectrum, name=name, **kwargs)


def with_model(datasets, *models):
    datasets = Datasets(datasets)
    datasets.models = list(models)
    return datasets


def faked(
    observation, seed, alpha=0.2, likelihood=None, model=None, truth=None, region=None, **maker
):
    dataset = prepare(observation, region or circle(0.25), alpha, BasilMaker(likelihood, **maker))
    dataset.models = [model or source()]
    dataset.fake(dataset.background, seed, likelihood=truth)
    return dataset


def counts_only(dataset):
    """The same maps in Gammapy's own class."""
    keys = "counts counts_off acceptance acceptance_off exposure edisp mask_safe mask_fit gti"
    keys += " models name"
    return SpectrumDatasetOnOff(**{key: getattr(dataset, key) for key in keys.split()})


def estimate(datasets, edges=EDGES, **options):
    options.setdefault("selection_optional", ["errn-errp", "ul"])
    return BasilFluxPointsEstimator(edges, **options).run(datasets)


def values(points, name="norm"):
    return points[name].data[..., 0, 0]


def pulls(points, truth=1.0):
    return (values(points) - truth) / values(points, "norm_err")


def events(x, energy=1.0, column="GAMMANESS"):
    return Table({column: x, "ENERGY": np.broadcast_to(energy, np.shape(x)) * u.TeV})
