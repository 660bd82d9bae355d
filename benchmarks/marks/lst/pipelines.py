"""The steps that need lstchain and ctapipe. They run in those tools' own environment.

python pipelines.py STEP INPUT OUTPUT, where a table of events is a NumPy archive.
"""

import json
import sys

import astropy.units as u
import numpy as np
import pandas as pd
from astropy.coordinates import EarthLocation
from ctapipe import containers, instrument
from ctapipe.core import Provenance
from ctapipe.io import DataLevel, DataWriter, EventSource
from lstchain.io import EventSelector
from lstchain.io.io import read_mc_dl2_to_QTable, write_dl2_dataframe, write_mcheader
from pyirf.spectral import PowerLaw, calculate_event_weights
from pyirf.utils import calculate_theta
from traitlets.config import Config


def load(path):
    """Return the events, and a simulation's header as [thrown, lowest, highest, impact, ring]."""
    with np.load(path) as archive:
        events = dict(archive)
    return events, events.pop("header", None)


def thrown(events, header):
    n_showers, lowest, highest, impact, ring = header
    altitude, azimuth = (events[name][0] * u.rad for name in ("mc_alt_tel", "mc_az_tel"))
    config = containers.SimulationConfigContainer(
        n_showers=int(n_showers) // 10,
        shower_reuse=10,
        spectral_index=-2.0,
        energy_range_min=lowest * u.TeV,
        energy_range_max=highest * u.TeV,
        max_scatter_range=impact * u.m,
        min_viewcone_radius=(ring - 1e-4) * u.deg,
        max_viewcone_radius=(ring + 1e-4) * u.deg,
        min_alt=altitude,
        max_alt=altitude,
        min_az=azimuth,
        max_az=azimuth,
        prod_site_B_total=38.7 * u.uT,
        prod_site_B_declination=-0.09 * u.rad,
        prod_site_B_inclination=0.65 * u.rad,
    )
    for name, value in config.items():  # lstchain compares each with itself
        if isinstance(value, float | u.Quantity) and np.isnan(value):
            config[name] = np.nan_to_num(value)
    return config


def write_lstchain(source, target):
    events, header = load(source)
    if header is not None:
        write_mcheader(thrown(events, header), target, obs_id=1)
    write_dl2_dataframe(pd.DataFrame(events), target)


def read_lstchain(source, target):
    """Store what lstchain and pyirf make of a file, for a source of 1e-12 (E / TeV)^-2.5."""
    events, info, _ = read_mc_dl2_to_QTable(source)
    with open(target.replace(".npz", ".json")) as file:
        events = EventSelector(config=Config(json.load(file))).filter_cut(events)
    simulated = PowerLaw.from_simulation(info, 1 * u.h).integrate_cone(
        info.viewcone_min, info.viewcone_max
    )
    wanted = PowerLaw(1e-12 * u.Unit("cm-2 s-1 TeV-1"), -2.5)
    np.savez_compressed(
        target,
        GAMMANESS=np.float32(events["gh_score"]),
        ENERGY=np.float32(events["reco_energy"].to_value("TeV")),
        THETA2=np.float32(
            calculate_theta(events, events["true_az"], events["true_alt"]).value ** 2
        ),
        WEIGHT=np.float32(calculate_event_weights(events["true_energy"], wanted, simulated)),
    )


def _subarray():
    geometry = instrument.CameraGeometry.make_rectangular(2, 2)
    readout = instrument.CameraReadout(geometry.name, 1 * u.GHz, np.ones((1, 2)), 1 * u.ns, 1, 4, 2)
    optics = instrument.OpticsDescription(
        "LST", "LST", 1, 28 * u.m, 29.3 * u.m, 386 * u.m**2, 198, "PARABOLIC"
    )
    camera = instrument.CameraDescription(geometry.name, geometry, readout)
    return instrument.SubarrayDescription(
        "simulated",
        {1: [0, 0, 0] * u.m},
        {1: instrument.TelescopeDescription("LST", optics, camera)},
        EarthLocation(lon=-17.9 * u.deg, lat=28.8 * u.deg, height=2200 * u.m),
    )


class Showers(EventSource):
    """Events for ctapipe's writer. Every 7th is not valid, and every 11th has no classifier."""

    is_simulation, datalevels, atmosphere_density_profile = True, (DataLevel.DL2,), None
    scheduling_blocks = property(lambda self: {1: containers.SchedulingBlockContainer()})
    subarray = property(lambda self: _subarray())
    simulation_config = property(lambda self: {1: thrown(*load(self.input_url))})

    @staticmethod
    def is_compatible(file_path):
        return False

    @property
    def observation_blocks(self):
        config = self.simulation_config[1]
        block = containers.ObservationBlockContainer(
            obs_id=np.uint64(1),
            subarray_pointing_lat=config.min_alt.to("deg"),
            subarray_pointing_lon=config.min_az.to("deg"),
            subarray_pointing_frame=containers.CoordinateFrameType.ALTAZ,
        )
        return {1: block}

    def _generator(self):
        for row in pd.DataFrame(load(self.input_url)[0]).itertuples():
            event = containers.ArrayEventContainer(simulation=containers.SimulatedEventContainer())
            event.index.obs_id, event.index.event_id = 1, row.event_id
            event.trigger.tels_with_trigger = [1]
            event.simulation.shower = containers.SimulatedShowerContainer(
                energy=row.mc_energy * u.TeV,
                alt=row.mc_alt * u.rad,
                az=row.mc_az * u.rad,
                shower_primary_id=0,
            )
            found, valid = event.dl2.stereo, {"is_valid": True, "telescopes": [1]}
            found.geometry["Disp"] = containers.ReconstructedGeometryContainer(
                alt=row.reco_alt * u.rad,
                az=row.reco_az * u.rad,
                average_intensity=row.intensity,
                prefix="Disp",
                **valid | {"is_valid": row.Index % 7 > 0},
            )
            found.energy["Regressor"] = containers.ReconstructedEnergyContainer(
                energy=row.reco_energy * u.TeV, prefix="Regressor", **valid
            )
            for name, score in [("Forest", row.gammaness), ("Network", 1 - row.gammaness)]:
                if row.Index % 11:
                    found.classification[name] = containers.ParticleClassificationContainer(
                        prediction=score, prefix=name, **valid
                    )
            yield event


def write_ctapipe(source, target):
    Provenance().start_activity("simulated")
    showers = Showers(input_url=source)
    with DataWriter(showers, output_path=target, write_dl2=True) as write:
        write.contact_info.name = "gammapy-basil"
        for event in showers:
            write(event)


if __name__ == "__main__":
    step, *paths = sys.argv[1:]
    for pair in zip(paths[::2], paths[1::2], strict=True):
        {f.__name__: f for f in (write_lstchain, read_lstchain, write_ctapipe)}[step](*pair)
