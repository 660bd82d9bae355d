"""Several sources in the On region of the simulated camera, drawn without the package."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from gammapy.modeling.models import (
    DiskSpatialModel,
    GaussianSpatialModel,
    PointSpatialModel,
    ShellSpatialModel,
)

from . import exact
from .camera import AREA, AXIS, GAMMA, INDEX, SECONDS, SIGMA, THREE_REGIONS, Camera, on_sky
from .real_data import power_law

OFFSET = 0.5
#: A shell's width, as a share of its inner radius.
THICKNESS = 0.5


def king(theta):
    """Return the camera's PSF in deg⁻², at distances in deg."""
    return (
        (1 - 1 / GAMMA) / (2 * np.pi * SIGMA**2) * (1 + theta**2 / (2 * GAMMA * SIGMA**2)) ** -GAMMA
    )


class Blob(NamedTuple):
    """A source of so many events in all, which lies east + i north of the centre, in deg.

    Its size is a Gaussian's σ, a disc's radius or a shell's inner radius.
    """

    events: float
    place: complex = 0
    size: float = 0
    kind: str = "gauss"

    def origins(self, rng):
        number = rng.poisson(self.events)
        if self.kind == "gauss":
            return self.place + self.size * (rng.normal(size=(number, 2)) @ [1, 1j])
        radius = np.sqrt(rng.random(number))
        if self.kind == "shell":  # even in the volume between two spheres, and seen in projection
            radius = rng.uniform(1, (1 + THICKNESS) ** 3, number) ** (1 / 3)
            radius *= np.sqrt(1 - rng.random(number) ** 2)
        return self.place + self.size * radius * np.exp(2j * np.pi * rng.random(number))

    @property
    def position(self):
        return on_sky(self.place.real, self.place.imag - OFFSET)

    def model(self, name="source", free=(), frame="icrs"):
        """Return its model, with a free amplitude and these free spatial parameters."""
        size, position = self.size * u.deg, self.position.transform_to(frame)
        kind, sizes = {
            "gauss": (GaussianSpatialModel, {"sigma": size}),
            "disc": (DiskSpatialModel, {"r_0": size}),
            "shell": (ShellSpatialModel, {"radius": size, "width": THICKNESS * size}),
            "point": (PointSpatialModel, {}),
        }[self.kind if self.size else "point"]
        model = power_law(1, INDEX).copy(name)
        model.spatial_model = kind.from_position(position, **sizes)
        for parameter in model.parameters:
            parameter.frozen = parameter.name not in ("amplitude", *free)
        per_amplitude = model.spectral_model.integral(*AXIS.bounds).value * AREA * SECONDS
        model.spectral_model.amplitude.value = self.events / per_amplitude
        return model


def draw(blobs, background, rng):
    """Return a camera's events with some blobs, over so much background in the On region."""
    camera = Camera(0, background, OFFSET)
    origins = np.concatenate([np.empty(0), *(blob.origins(rng) for blob in blobs)])
    return np.hstack([camera.draw(rng), camera.gammas(origins.size, rng, origins)])


def reduced(events, models, likelihood=None, maker=THREE_REGIONS):
    """Reduce events as for a point at the centre, and give the dataset some models."""
    dataset = Camera(0, 0, OFFSET).dataset(events, maker, likelihood or exact.PSF)
    dataset.models = models
    return dataset
