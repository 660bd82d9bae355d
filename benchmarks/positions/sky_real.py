"""Positions and sizes in H.E.S.S. data, beside Gammapy's 3D fit."""

import time
import warnings

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets, MapDataset
from gammapy.makers import FoVBackgroundMaker, MapDatasetMaker, SafeMaskMaker
from gammapy.maps import WcsGeom
from gammapy.modeling import Fit
from gammapy.modeling.models import FoVBackgroundModel, GaussianSpatialModel, PointSpatialModel

from benchmarks.gains.three_d import AXIS, AXIS_TRUE, PIXEL, WIDTH
from benchmarks.reporting import hardware, report
from gammapy_basil import BasilFluxPointsEstimator, BasilMaker, BasilWarning, FieldBackgroundMaker
from gammapy_basil.simulation.observation import TARGET
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import real_data

#: Each source's runs, centre and On radius in deg.
SOURCES = {
    "MSH 15-52": (real_data.MSH_RUNS, real_data.MSH, 0.35),
    "Crab": (real_data.CRAB_RUNS, TARGET, 0.25),
}
#: What is reported, with its factor and its digits.
SHOWN = {"lon_0": (1, 3), "lat_0": (1, 3), "sigma": (1, 3), "amplitude": (1e12, 2), "index": (1, 2)}


def start(name):
    """Return a source's model before the fit. That of MSH 15-52 is an elliptic Gaussian."""
    _, centre, _ = SOURCES[name]
    if name == "Crab":
        model = real_data.power_law(4e-11, 2.6)
        model.spatial_model = PointSpatialModel.from_position(centre)
        return model
    model = real_data.power_law(5e-12, 2.3)
    spatial = GaussianSpatialModel.from_position(centre, sigma="0.1 deg", e=0.7, phi="140 deg")
    spatial.e.frozen = spatial.phi.frozen = False
    for parameter in (spatial.lon_0, spatial.lat_0):  # without bounds, the 3D fit loses its way
        parameter.min, parameter.max = parameter.value - 0.3, parameter.value + 0.3
    spatial.sigma.min, spatial.sigma.max, spatial.e.max = 0.01, 0.3, 0.99
    model.spatial_model = spatial
    return model


def in_region(name, runs, background=None):
    _, centre, radius = SOURCES[name]
    options = {"axis_true": AXIS_TRUE, "background_maker": background}
    stack = reduce(runs, circle(radius, centre), BasilMaker(), AXIS, **options).stack_reduce()
    stack.models = [start(name)]
    return Datasets([stack])


def in_map(name, runs):
    """Stack the runs as Gammapy's 3D tutorial does, with the thresholds of `in_region`."""
    _, centre, radius = SOURCES[name]
    geom = WcsGeom.create(skydir=centre, binsz=PIXEL, width=WIDTH, axes=[AXIS])
    stack = MapDataset.create(geom, energy_axis_true=AXIS_TRUE, name="stack")
    makers = MapDatasetMaker(), SafeMaskMaker(["aeff-max"], aeff_percent=10, position=centre)
    outside = ~geom.to_image().region_mask([circle(radius, centre)])
    for run in runs:
        dataset = makers[1].run(makers[0].run(stack.cutout(centre, WIDTH * u.deg), run), run)
        background = FoVBackgroundModel(dataset_name=dataset.name)
        background.spectral_model.tilt.frozen = False
        dataset.models = [background]
        # Gammapy's stack drops the counts below a run's threshold, but not its response there. For
        # MSH 15-52 it would expect 2.3 times the true signal in the first bin.
        is_safe = dataset.mask_safe.data.any(axis=(1, 2))
        dataset.edisp.edisp_map.data *= is_safe[:, None, None]
        stack.stack(FoVBackgroundMaker("fit", exclusion_mask=outside).run(dataset))
    # A norm and a tilt leave the background's spectrum wrong by up to a factor of 2.
    found, expected = (
        x.data[:, outside.data].sum(axis=1) for x in (stack.counts, stack.background)
    )
    stack.background.data *= (found / np.maximum(expected, 1e-30))[:, None, None]
    stack.models = [start(name), FoVBackgroundModel(dataset_name="stack")]
    return Datasets([stack])


def timed(function, *args):
    begin = time.process_time()
    return function(*args), time.process_time() - begin


def cell(parameters, name):
    factor, digits = SHOWN[name]
    if name not in parameters.names:
        return ""
    value, error = factor * np.array([parameters[name].value, parameters[name].error])
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def point_times(datasets):
    """Return the time of three points with reoptimize, over that without."""
    edges, times = AXIS.edges[1::3], []
    for reoptimize in (False, False, True):  # the first fills the caches
        estimator = BasilFluxPointsEstimator(edges, reoptimize=reoptimize)
        times.append(timed(estimator.run, datasets)[1])
    return f"{times[2] / times[1]:.3g}"


def main():
    warnings.simplefilter("ignore", BasilWarning)
    rows, ratios = [], {}
    for name, (numbers, *_) in SOURCES.items():
        runs = real_data.hess_observations(numbers)
        ways = {
            "3D": in_map(name, runs),
            "BASiL": in_region(name, runs),
            "BASiL, whole camera": in_region(name, runs, FieldBackgroundMaker()),
        }
        times = []
        for way, datasets in ways.items():
            result, seconds = timed(Fit().run, datasets)
            times.append(seconds)
            cells = [cell(datasets.models[0].parameters, key) for key in SHOWN]
            label = way if result.success else f"{way} (failed)"
            rows.append([name, label, *cells, f"{seconds / times[0]:.2f}"])
        ratios[name] = point_times(ways["BASiL"])

    footer = (
        "The flux is at 1 TeV, in 10⁻¹² cm⁻² s⁻¹ TeV⁻¹. Times leave out the reduction. With "
        f"`reoptimize=True`, points take {ratios['Crab']} times as long for the Crab's position, "
        f"and {ratios['MSH 15-52']} times for the five parameters of MSH 15-52. {hardware()}"
    )
    header = ["Source", "Fit", "RA [deg]", "Dec [deg]", "Long σ [deg]", "Flux", "Index"]
    report("sky_real", [*header, "Time over 3D's"], rows, footer)


if __name__ == "__main__":
    main()
