"""Sources anywhere in a simulated camera, drawn without the package and analysed at the defaults.

Its area falls with the offset and its PSF widens. Places are east + i north of the pointing in deg.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.datasets import SpectrumDataset
from gammapy.irf import PSF3D, EffectiveAreaTable2D
from gammapy.makers import ReflectedRegionsBackgroundMaker, SpectrumDatasetMaker
from gammapy.maps import MapAxis, RegionGeom
from gammapy.modeling.models import GaussianSpatialModel, PointSpatialModel
from regions import CircleSkyRegion

from gammapy_basil import BasilMaker, BasilWarning

from . import camera
from .camera import AREA, AXIS, GAMMA, INDEX, SECONDS, on_sky
from .real_data import power_law

REFLECTED = ReflectedRegionsBackgroundMaker()


def falloff(offset):
    return np.exp(-(offset**2) / 2)


def psf_width(offset):
    return 0.05 * (1 + 0.3 * offset**2)


@cache
def responses():
    true = MapAxis.from_energy_bounds(0.1, 10, nbin=2, unit="TeV", name="energy_true")
    offset = MapAxis.from_bounds(0, 3, nbin=30, unit="deg", name="offset")
    rad = MapAxis.from_edges(2 * np.linspace(0, 1, 101) ** 1.5, unit="deg", name="rad")
    width = psf_width(offset.center.value)[:, None]
    beyond = (1 + rad.edges.value**2 / (2 * GAMMA * width**2)) ** (1 - GAMMA)
    density = -np.diff(beyond) / (np.pi * np.diff(rad.edges.value**2))
    area = AREA * np.tile(falloff(offset.center.value), (2, 1))
    return {
        "aeff": EffectiveAreaTable2D([true, offset], area, unit="cm2"),
        "psf": PSF3D([true, offset, rad], np.tile(density, (2, 1, 1)), unit="deg-2"),
    }


class Star(NamedTuple):
    """A source that would give so many ``photons`` on the axis, with a Gaussian ``size`` in deg."""

    place: complex
    photons: float
    size: float = 0.0

    def draw(self, rng):
        """Return its events, as `camera.observation` takes them."""
        number = rng.poisson(self.photons)
        east, north = (rng.normal(0, 1, number) for _ in range(2))
        origin = self.place + self.size * (east + 1j * north)
        tail = (1 - rng.random(number)) ** (1 / (1 - GAMMA)) - 1
        theta = psf_width(abs(origin)) * np.sqrt(2 * GAMMA * tail)
        place = origin + theta * np.exp(2j * np.pi * rng.random(number))
        events = place.real, place.imag, np.ones(number), camera.draw_energies(number, INDEX, rng)
        return np.compress(rng.random(number) < falloff(abs(origin)), events, axis=1)

    def model(self, name="source", has_shape=True):
        """Return it with a frozen shape. Without photons it has 10, so that a norm is defined."""
        model = power_law(1, INDEX).copy(name=name)
        per_amplitude = model.spectral_model.integral(*AXIS.bounds).value * AREA * SECONDS
        model.spectral_model.amplitude.value = (self.photons or 10) / per_amplitude
        model.spectral_model.index.frozen = True
        if has_shape:
            position = on_sky(self.place.real, self.place.imag)
            model.spatial_model = (
                GaussianSpatialModel.from_position(position, sigma=self.size * u.deg)
                if self.size
                else PointSpatialModel.from_position(position)
            )
            model.spatial_model.freeze()
        return model


@dataclass(frozen=True)
class Scene:
    """Some ``stars``, and an On region with about ``background`` events."""

    stars: Sequence[Star]
    centre: complex = -0.7j
    radius: float = 0.25
    background: float = 100
    maker: object = REFLECTED

    @cache  # noqa: B019
    def _without_counts(self):
        region = CircleSkyRegion(on_sky(self.centre.real, self.centre.imag), self.radius * u.deg)
        geom = RegionGeom.create(region, axes=[AXIS])
        empty = SpectrumDataset.create(geom, energy_axis_true=AXIS.copy(name="energy_true"))
        run = camera.empty_run().copy(in_memory=True, **responses())
        dataset = SpectrumDatasetMaker(["exposure"]).run(empty, run)
        dataset.edisp = empty.edisp
        return dataset

    def dataset(self, rng):
        """Draw the events, and reduce them."""
        hadrons = camera.Camera(0, self.background, abs(self.centre), radius=self.radius).draw(rng)
        events = np.hstack([hadrons, *(star.draw(rng) for star in self.stars)])
        run = camera.observation(events).copy(in_memory=True, **responses())
        dataset = self._without_counts().copy()
        dataset.counts = SpectrumDatasetMaker.make_counts(dataset.counts.geom, run)
        return BasilMaker().run(self.maker.run(dataset, run), run)

    def trials(self, size, seed, *analyses):
        """Return a table of points for each list of models in ``analyses``, on the same events."""
        rng, rows = np.random.default_rng(seed), [[] for _ in analyses]
        with warnings.catch_warnings(action="ignore", category=BasilWarning):
            for _ in range(size):
                dataset = self.dataset(rng)
                for own, models in zip(rows, analyses, strict=True):
                    dataset.models = models
                    own.append(camera.point(dataset, source="source"))
        return [Table(own) for own in rows]


def roaming(star, shift=0.02):
    """Return a neighbour's model whose position is free, and starts ``shift`` deg too far east."""
    model = star._replace(place=star.place + shift).model("neighbour")
    model.spatial_model.lon_0.frozen = model.spatial_model.lat_0.frozen = False
    return model


def cases(brightness=1.0, background=100):
    """Return scenes by name, each with its models. A ``brightness`` of 1 is about 5σ."""
    point = Star(-0.7j, 50 * brightness)
    wide, small = Star(-0.5j, 250 * brightness, 0.3), Star(-0.7j, 120 * brightness, 0.1)
    opposite, near = Star(0.7j, 1000), Star(0.15 - 0.7j, 1000)
    field = camera.FIELD
    return {
        "0.4° from the region's centre": (
            Scene((point,), -1.1j, 0.6, 5 * background, field),
            [point.model()],
        ),
        "a source in an Off region": (
            Scene((point, opposite), background=background),
            [point.model(), opposite.model("other")],
        ),
        "light in its own Off regions": (Scene((wide,), -0.5j, 0.3, background), [wide.model()]),
        "light in the field": (Scene((wide,), -0.5j, 0.3, background, field), [wide.model()]),
        "a misplaced neighbour": (
            Scene((point._replace(photons=2 * point.photons), near), background=background),
            [point._replace(photons=2 * point.photons).model(), roaming(near)],
        ),
        "extended, with no shape": (
            Scene((small,), background=background),
            [small.model(has_shape=False)],
        ),
    }
