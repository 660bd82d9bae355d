"""Gammapy's own analysis of lstchain's point-like files, and a fainter source in any of them."""

import shutil

import astropy.units as u
import numpy as np
from astropy.io import fits
from gammapy.data import DataStore
from gammapy.datasets import Datasets, SpectrumDataset
from gammapy.estimators import FluxPointsEstimator
from gammapy.makers import (
    ReflectedRegionsBackgroundMaker,
    SpectrumDatasetMaker,
    WobbleRegionsFinder,
)
from gammapy.maps import MapAxis, RegionGeom
from gammapy.modeling import Fit
from gammapy.modeling.models import LogParabolaSpectralModel, SkyModel
from regions import PointSkyRegion

from testbed import telescope

#: On the edges of lstchain's own bins, in which its cuts change.
EDGES = 0.005 * 10 ** (np.arange(6, 17, 2) / 5) * u.TeV
AXIS = MapAxis.from_energy_bounds(EDGES[0], EDGES[-1], nbin=20)
TRUE_AXIS = MapAxis.from_energy_bounds(0.02, 100, nbin=74, unit="TeV", name="energy_true")


def start_model(scale):
    """Return the model to fit, for so many Crab units. A faint source's shape is the true one."""
    if scale >= 1:
        amplitude = scale * 2e-11 * u.Unit("cm-2 s-1 TeV-1")
        return LogParabolaSpectralModel(
            amplitude=amplitude, alpha=2.3, beta=0.05, reference="1 TeV"
        )
    model = telescope.crab(2 * scale)
    model.alpha.frozen = model.beta.frozen = True
    return model


def flux_points(folder, scale):
    geom = RegionGeom.create(PointSkyRegion(telescope.SOURCE), axes=[AXIS])
    empty, datasets = SpectrumDataset.create(geom, energy_axis_true=TRUE_AXIS), Datasets()
    for run in DataStore.from_dir(folder).get_observations(required_irf="point-like"):
        dataset = SpectrumDatasetMaker(["counts", "exposure", "edisp"]).run(empty.copy(), run)
        datasets.append(ReflectedRegionsBackgroundMaker(WobbleRegionsFinder(3)).run(dataset, run))
    stack = Datasets([datasets.stack_reduce()])
    stack.models = [SkyModel(start_model(scale), name="source")]
    Fit().run(stack)
    return FluxPointsEstimator(EDGES, source="source", selection_optional=["errn-errp"]).run(stack)


def thinned(folder, step, first=0):
    """Return a copy of a folder of DL3 files, with every so manyth of the source's events."""
    copy = folder.with_name(f"{folder.name}_{first}_of_{step}")
    shutil.copytree(folder, copy, dirs_exist_ok=True)
    for path in copy.glob("dl3*.fits"):
        with fits.open(path, mode="update") as hdulist:
            number = hdulist["EVENTS"].data["EVENT_ID"]
            keep = (number < telescope.FIRST_SIGNAL_ID) | (number % step == first)
            hdulist["EVENTS"].data = hdulist["EVENTS"].data[keep]
    with fits.open(copy / "hdu-index.fits.gz") as index:
        del index[1].header["BASE_DIR"]  # which names the original
        index.writeto(copy / "hdu-index.fits.gz", overwrite=True)
    return copy
