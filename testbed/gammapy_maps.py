"""Gammapy's own way to a map, with the instrument's background model."""

import astropy.units as u
from gammapy.datasets import MapDataset
from gammapy.estimators import TSMapEstimator
from gammapy.makers import MapDatasetMaker, SafeMaskMaker
from gammapy.maps import MapAxis
from gammapy.modeling.models import (
    PointSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
)

AXIS = MapAxis.from_energy_bounds(10**-0.6, 10**1.8, nbin=12, unit="TeV")
AXIS_TRUE = MapAxis.from_energy_bounds(0.1, 100, nbin=30, unit="TeV", name="energy_true")
SAFE = SafeMaskMaker(["aeff-max", "offset-max"], offset_max=2 * u.deg, fixed_offset=0.5 * u.deg)


def empty(geom):
    return MapDataset.create(geom.to_cube([AXIS]), energy_axis_true=AXIS_TRUE)


def reduced(run, geom, selection=None):
    return MapDatasetMaker(selection).run(empty(geom), run)


def with_background(runs, geom):
    """Return the stack of some ``runs``, with each background scaled in each energy bin.

    A norm and a tilt would leave H.E.S.S.'s model ten times too low at high energies in some runs.
    """
    stack = empty(geom)
    for run in runs:
        dataset = SAFE.run(reduced(run, geom), run)
        seen, expected = (
            (each.data * dataset.mask_safe.data).sum(axis=(1, 2), keepdims=True)
            for each in (dataset.counts, dataset.background)
        )
        dataset.background.data *= (seen + 0.5) / (expected + 1e-30) * (expected > 0)
        stack.stack(dataset)
    return stack


def ts_map(dataset):
    """Return the map of a point with an index of 2.5, which weighs by the energy too."""
    model = SkyModel(PowerLawSpectralModel(index=2.5), PointSpatialModel())
    estimator = TSMapEstimator(model, 0.5 * u.deg, sum_over_energy_groups=False)
    return estimator.run(dataset)
