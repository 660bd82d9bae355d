"""Gammapy's standard 1D reduction, for the demo, the studies and the tests."""

from collections.abc import Iterable

import astropy.units as u
from astropy.coordinates import SkyCoord
from gammapy.data import Observation
from gammapy.datasets import Datasets, SpectrumDataset, SpectrumDatasetOnOff
from gammapy.makers import (
    Maker,
    ReflectedRegionsBackgroundMaker,
    SafeMaskMaker,
    SpectrumDatasetMaker,
)
from gammapy.maps import MapAxis, RegionGeom
from regions import CircleSkyRegion, SkyRegion

from ..datasets.core import BasilDataset
from ..forward.maps import map_like
from ..makers.core import BasilMaker
from .observation import TARGET

AXIS = MapAxis.from_energy_bounds(0.1, 100, nbin=30, unit="TeV")
AXIS_TRUE = MapAxis.from_energy_bounds(0.05, 200, nbin=60, unit="TeV", name="energy_true")


def circle(radius: float, centre: SkyCoord = TARGET) -> CircleSkyRegion:
    """Return a circle with a radius in deg."""
    return CircleSkyRegion(centre, radius * u.deg)


def reduce(
    observations: Iterable[Observation],
    region: SkyRegion,
    maker: BasilMaker | None = None,
    axis: MapAxis = AXIS,
    *,
    axis_true: MapAxis = AXIS_TRUE,
    containment_correction: bool = True,
    safe: bool = True,
    background_maker: Maker | None = None,
    **background: object,
) -> Datasets:
    """Reduce runs, by default with reflected regions; with ``maker``, keep their events."""
    empty = SpectrumDataset.create(
        RegionGeom.create(region, axes=[axis]), energy_axis_true=axis_true
    )
    makers = [
        SpectrumDatasetMaker(["counts", "exposure", "edisp"], containment_correction),
        background_maker or ReflectedRegionsBackgroundMaker(**background),
        *([SafeMaskMaker(methods=["aeff-max"], aeff_percent=10)] if safe else []),
        *([maker] if maker else []),
    ]
    datasets = Datasets()
    for observation in observations:
        dataset = empty.copy(name=str(observation.obs_id))
        for step in makers:
            dataset = step.run(dataset, observation)
        datasets.append(dataset)
    return datasets


def prepare(
    observation: Observation,
    region: SkyRegion,
    alpha: float,
    maker: BasilMaker | None = None,
    axis: MapAxis = AXIS,
    axis_true: MapAxis = AXIS_TRUE,
) -> BasilDataset:
    """Return a dataset to `~BasilDataset.fake`, with the responses' background as its own."""
    maker = maker or BasilMaker()
    empty = SpectrumDataset.create(
        RegionGeom.create(region, axes=[axis]), energy_axis_true=axis_true
    )
    is_corrected = maker.containment_correction is None and isinstance(region, CircleSkyRegion)
    steps = SpectrumDatasetMaker(["exposure", "edisp", "background"], is_corrected)
    dataset = steps.run(empty, observation)
    on_off = SpectrumDatasetOnOff.from_spectrum_dataset(
        dataset=dataset,
        acceptance=alpha,
        acceptance_off=1.0,
        counts_off=map_like(dataset.counts, dataset.background.data / alpha),
        name=str(observation.obs_id),
    )
    return maker.run(on_off, observation)
