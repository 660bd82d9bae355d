import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from gammapy.datasets import Datasets, SpectrumDataset, SpectrumDatasetOnOff
from gammapy.makers import (
    ReflectedRegionsBackgroundMaker,
    SpectrumDatasetMaker,
    WobbleRegionsFinder,
)
from gammapy.maps import RegionGeom
from gammapy.modeling import Fit
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel
from regions import PointSkyRegion

from gammapy_basil import BasilFluxPointsEstimator, BasilWarning
from gammapy_basil.simulation.observation import TARGET
from gammapy_basil.simulation.reduction import AXIS, AXIS_TRUE, circle, prepare
from testbed import exact, telescope

DATA = Path(__file__).parent / "data"
#: Simulated files that lstchain and ctapipe wrote: see benchmarks/marks/lst/samples.py.
LST = DATA / "lst"
BAND = [1, 10] * u.TeV
EDGES = [0.316228, 1, 3.16228, 10] * u.TeV


def slow(*arguments):
    """Mark one case of a parametrised test as slow."""
    return pytest.param(*arguments, marks=pytest.mark.slow)


def source(amplitude=3e-11, index=2.5, name="source", **kwargs):
    spectrum = PowerLawSpectralModel(amplitude=f"{amplitude} cm-2 s-1 TeV-1", index=index)
    return SkyModel(spectrum, name=name, **kwargs)


def lst_source():
    """Return the source of the runs in `LST`."""
    return SkyModel(telescope.crab(telescope.SAMPLE_FLUX), name="source")


def with_model(datasets, *models):
    datasets = Datasets(datasets)
    datasets.models = list(models)
    return datasets


def faked(
    observation, seed, alpha=0.2, likelihood=None, model=None, truth=None, region=None, **maker
):
    """Simulate a run. Unless stated, it is scored by the direction, with an exact PSF and alpha."""
    dataset = prepare(observation, region or circle(0.25), alpha, exact.maker(likelihood, **maker))
    dataset.models = [model or source()]
    dataset.fake(dataset.background, seed, likelihood=truth)
    return dataset


def as_exact(dataset):
    """Score a dataset by the direction alone, with an exact PSF and alpha, as in the paper."""
    dataset.likelihood, dataset.alpha_error = exact.PSF, 0
    return dataset


def plain_run(observation, region=None, corrected=True, wcs=None, centre_only=True, **background):
    """Gammapy's reduction, without a safe mask."""
    geom = RegionGeom.create(region or circle(0.25), axes=[AXIS], wcs=wcs)
    maker = SpectrumDatasetMaker(
        ["counts", "exposure", "edisp"], corrected, use_region_center=centre_only
    )
    dataset = maker.run(SpectrumDataset.create(geom, energy_axis_true=AXIS_TRUE), observation)
    return ReflectedRegionsBackgroundMaker(**background).run(dataset, observation)


def point_like_run(observation):
    finder = WobbleRegionsFinder(3)
    return plain_run(observation, PointSkyRegion(TARGET), False, region_finder=finder)


def north(distance):
    return TARGET.directional_offset_by(0 * u.deg, distance * u.deg)


def counts_only(dataset):
    """The same maps in Gammapy's own class."""
    keys = "counts counts_off acceptance acceptance_off exposure edisp mask_safe mask_fit gti"
    keys += " models name"
    return SpectrumDatasetOnOff(**{key: getattr(dataset, key) for key in keys.split()})


def estimate(datasets, edges=EDGES, **options):
    options.setdefault("selection_optional", ["errn-errp", "ul"])
    return BasilFluxPointsEstimator(edges, **options).run(datasets)


def said_by(function, *arguments, **options):
    """Return a call's result, and the text of each of our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BasilWarning)
        result = function(*arguments, **options)
    return result, [str(each.message) for each in caught if each.category is BasilWarning]


def values(points, name="norm"):
    return points[name].data[..., 0, 0]


def pulls(points, truth=1.0):
    return (values(points) - truth) / values(points, "norm_err")


def events(x, energy=1.0, column="GAMMANESS"):
    return Table({column: x, "ENERGY": np.broadcast_to(energy, np.shape(x)) * u.TeV})


def profile_at_one_value(datasets):
    """Take the quickest way through `Fit`."""
    datasets = Datasets(datasets)
    parameter = datasets.models[0].spectral_model.parameters[0]
    parameter.scan_values = [parameter.value]
    return Fit().stat_profile(datasets, parameter)["stat_scan"].item()
