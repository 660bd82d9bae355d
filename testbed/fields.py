"""Whole fields for maps, drawn without the package.

The area falls with the offset, and the PSF widens with it and narrows with the energy. The
background is that of `camera`. Places are east + i north of `camera.POINTING`, in deg.
"""

import warnings
from functools import cache
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.data import EventList, FixedPointingInfo, Observation, observatory_locations
from gammapy.irf import PSF3D, EffectiveAreaTable2D, EnergyDispersion2D
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling.models import GaussianSpatialModel, PointSpatialModel

from gammapy_basil import BasilMapEstimator, BasilWarning, TemplateLikelihood
from gammapy_basil.simulation.observation import START

from .camera import GAMMA, INDEX, OF_GAMMAS, Camera, acceptance, on_sky
from .places import falloff
from .real_data import power_law

#: In TeV, deg, cm² and s. The energy's resolution is relative.
ENERGIES, CAMERA, AREA, SECONDS, RESOLUTION = np.array([0.1, 100.0]), 2.6, 1e9, 1800, 0.15
#: The area rises about this energy in TeV.
THRESHOLD = 0.35


def efficiency(energy):
    return 1 / (1 + (THRESHOLD / energy) ** 4)


def psf_width(offset, energy):
    return 0.055 * (1 + 0.1 * offset**2) * energy**-0.1


def energies(size, index, rng):
    return rng.uniform(*ENERGIES[::-1] ** (1 - index), size) ** (1 / (1 - index))


def detected(index):
    """Return the share of a power law's photons that are seen on the axis."""
    edges = np.geomspace(*ENERGIES, 1000)
    return np.average(
        efficiency(np.sqrt(edges[1:] * edges[:-1])), weights=np.diff(edges ** (1 - index))
    )


@cache
def responses():
    true = MapAxis.from_energy_bounds(*ENERGIES, nbin=45, unit="TeV", name="energy_true")
    offset = MapAxis.from_bounds(0, 3, nbin=15, unit="deg", name="offset")
    rad = MapAxis.from_edges(2 * np.linspace(0, 1, 101) ** 1.5, unit="deg", name="rad")
    migra = MapAxis.from_bounds(0.2, 2, nbin=90, name="migra", node_type="edges")
    energy = true.center.value[:, None]
    width = psf_width(offset.center.value, energy)[..., None]
    beyond = (1 + rad.edges.value**2 / (2 * GAMMA * width**2)) ** (1 - GAMMA)
    density = -np.diff(beyond) / (np.pi * np.diff(rad.edges.value**2))
    area = AREA * efficiency(energy) * falloff(offset.center.value / 1.3)
    return {
        "aeff": EffectiveAreaTable2D([true, offset], area, unit="cm2"),
        "psf": PSF3D([true, offset, rad], density, unit="deg-2"),
        "edisp": EnergyDispersion2D.from_gauss(true, migra, offset, bias=0, sigma=RESOLUTION),
    }


class Beacon(NamedTuple):
    """A source that would give so many ``events`` in a run on the axis, with a Gaussian ``size``.

    Its PSF is ``wider`` times the stated one.
    """

    place: complex
    events: float
    size: float = 0.0
    wider: float = 1.0
    index: float = INDEX

    def draw(self, pointing, rng):
        """Return its events as [east, north, gammaness, energy], for a run's ``pointing``."""
        number = rng.poisson(self.events / detected(self.index))
        origin = self.place + self.size * (rng.normal(size=(number, 2)) @ [1, 1j])
        energy, offset = energies(number, self.index, rng), abs(origin - pointing)
        tail = (1 - rng.random(number)) ** (1 / (1 - GAMMA)) - 1
        theta = self.wider * psf_width(offset, energy) * np.sqrt(2 * GAMMA * tail)
        place = origin + theta * np.exp(2j * np.pi * rng.random(number))
        seen = energy * rng.normal(1, RESOLUTION, number)
        events = place.real, place.imag, rng.beta(*OF_GAMMAS, number), seen
        return np.compress(
            rng.random(number) < efficiency(energy) * falloff(offset / 1.3), events, 1
        )

    @property
    def position(self):
        return on_sky(self.place.real, self.place.imag)

    def model(self, name="source"):
        model = power_law(1, self.index).copy(name=name)
        per_amplitude = model.spectral_model.integral(*ENERGIES * u.TeV).value * AREA * SECONDS
        model.spectral_model.amplitude.value = self.events / detected(self.index) / per_amplitude
        model.spatial_model = (
            GaussianSpatialModel.from_position(self.position, sigma=self.size * u.deg)
            if self.size
            else PointSpatialModel.from_position(self.position)
        )
        model.spatial_model.freeze()
        return model

    def flux(self, table):
        """Return its true flux, over the energies of a ``table`` of sources."""
        ends = [table.meta["e_min_TeV"], table.meta["e_max_TeV"]] * u.TeV
        return self.model().spectral_model.integral(*ends).to_value("cm-2 s-1")


def hadrons(events, pointing, rng, electrons=0.02):
    """Return about so many background ``events`` in the whole camera."""
    size = rng.poisson(events / 0.34)  # of which the acceptance keeps that share
    place = CAMERA * np.sqrt(rng.random(size)) * np.exp(2j * np.pi * rng.random(size))
    edges = np.geomspace(*ENERGIES, 300)
    below = np.cumsum(efficiency(edges) * edges**-1.7)
    energy = np.interp(rng.random(size) * below[-1], below, edges)
    is_kept = rng.random(size) < acceptance(place.real, place.imag, energy) / 1.1
    place, scores = place[is_kept], Camera(0, 0, electrons=electrons).scores
    own = place + pointing
    return np.array([own.real, own.imag, scores(abs(place) ** 2, rng), energy[is_kept]])


def observed(background, beacons=(), rng=0, pointing=0j, number=1):
    """Return a run with about so many ``background`` events, and some ``beacons``."""
    rng, start = np.random.default_rng(rng), START + number * u.d
    drawn = [hadrons(background, pointing, rng), *(x.draw(pointing, rng) for x in beacons)]
    east, north, score, energy = np.hstack(drawn)
    run = Observation.create(
        FixedPointingInfo(fixed_icrs=on_sky(pointing.real, pointing.imag)),
        location=observatory_locations["ctao_north"],
        obs_id=number,
        livetime=SECONDS * u.s,
        tstart=start,
        irfs=responses(),
        reference_time=START,
    )
    position, times = on_sky(east, north), start + rng.random(east.size) * SECONDS * u.s
    columns = {"RA": position.ra, "DEC": position.dec, "ENERGY": energy * u.TeV, "TIME": times}
    run.events = EventList(Table(columns | {"GAMMANESS": score}))
    return run


def square(width, binsz=0.05, centre=0j, **options):
    return WcsGeom.create(
        skydir=on_sky(centre.real, centre.imag), width=width, binsz=binsz, **options
    )


@cache
def template():
    rng = np.random.default_rng(0)
    gammas = {
        "GAMMANESS": rng.beta(*OF_GAMMAS, 100_000),
        "ENERGY": energies(100_000, 2, rng) * u.TeV,
    }
    return TemplateLikelihood.from_events("GAMMANESS", Table(gammas))


def mapped(runs, geom, **options):
    """Return the maps of some ``runs``, without any warning that chance may give."""
    with warnings.catch_warnings(action="ignore", category=BasilWarning):
        return BasilMapEstimator(geom, **options).run(runs)
