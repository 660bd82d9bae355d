"""A made-up telescope with analytic responses, and observations of it by Gammapy's sampler."""

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from gammapy.data import FixedPointingInfo, Observation
from gammapy.datasets import MapDataset, MapDatasetEventSampler
from gammapy.irf import IRF, Background2D, EffectiveAreaTable2D, EnergyDispersion2D
from gammapy.makers import MapDatasetMaker
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling.models import FoVBackgroundModel, SkyModel

from ..likelihoods.king import king_table
from ..utils.times import unmasked

TARGET = SkyCoord(83.63308, 22.0145, unit="deg")
START = Time("2020-01-01T22:00:00", scale="tt")
ENERGY = MapAxis.from_energy_bounds(0.05, 200, nbin=54, unit="TeV", name="energy_true")
OFFSET = MapAxis.from_bounds(0, 4, nbin=8, unit="deg", name="offset")


def responses(sigma: float = 0.0543, slope: float = -0.15, gamma: float = 3.6) -> dict[str, IRF]:
    """Return responses whose King PSF has the width ``sigma`` × (E / TeV) ** ``slope`` in deg."""
    energy = ENERGY.center.to_value("TeV")
    area = 3e5 * np.outer(1 / (1 + (0.3 / energy) ** 2), np.ones(OFFSET.nbin))
    meta = {"TELESCOP": "Simulated", "INSTRUME": "Analytic"}
    migra = MapAxis.from_bounds(0.2, 5, nbin=100, name="migra", interp="log")
    rate = 2e-4 * np.outer(energy**-2.5 / (1 + (0.3 / energy) ** 2), np.ones(OFFSET.nbin))
    return {
        "aeff": EffectiveAreaTable2D([ENERGY, OFFSET], area, unit="m2", meta=meta),
        "edisp": EnergyDispersion2D.from_gauss(ENERGY, migra, OFFSET, bias=0, sigma=0.15),
        "psf": king_table(ENERGY, sigma * energy**slope, gamma, OFFSET),
        "bkg": Background2D([ENERGY.copy(name="energy"), OFFSET], rate, unit="s-1 MeV-1 sr-1"),
    }


def plan_observation(
    livetime: u.Quantity, irfs: dict[str, IRF] | None = None, obs_id: int = 1, start: Time = START
) -> Observation:
    """Return an observation without events, pointed 0.7 deg from `TARGET`."""
    return Observation.create(
        FixedPointingInfo(fixed_icrs=TARGET.directional_offset_by(0 * u.deg, 0.7 * u.deg)),
        location=EarthLocation.from_geodetic(-17.89 * u.deg, 28.76 * u.deg, 2200 * u.m),
        obs_id=obs_id,
        livetime=livetime,
        tstart=start,
        irfs=irfs or responses(),
        reference_time=START,
    )


def sample_observation(observation: Observation, model: SkyModel, seed: int) -> Observation:
    """Return the observation with simulated events from a source and the background."""
    # The sampler converts to horizontal coordinates, for which astropy would download a table.
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        geom = WcsGeom.create(
            skydir=observation.get_pointing_icrs(observation.tmid),
            width=2.4,
            binsz=0.02,
            axes=[MapAxis.from_energy_bounds(0.1, 100, nbin=30, unit="TeV")],
        )
        empty = MapDataset.create(
            geom,
            energy_axis_true=MapAxis.from_energy_bounds(
                0.06, 180, nbin=70, unit="TeV", name="energy_true"
            ),
            migra_axis=MapAxis.from_bounds(0.3, 2, nbin=120, name="migra"),
            rad_axis=MapAxis.from_bounds(0, 0.8, nbin=200, unit="deg", name="rad"),
            binsz_irf=0.6,
        )
        dataset = MapDatasetMaker(["exposure", "background", "psf", "edisp"]).run(
            empty, observation
        )
        dataset.models = [model, FoVBackgroundModel(dataset_name=dataset.name)]
        events = MapDatasetEventSampler(random_state=seed).run(dataset, observation)
    events.table["TIME"] = unmasked(events.table["TIME"])
    return observation.copy(in_memory=True, events=events)
