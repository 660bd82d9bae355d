"""The Fourier transforms of the spatial models that have sharp edges: shells and discs."""

from collections.abc import Callable

import numpy as np
from gammapy.modeling.models import (
    DiskSpatialModel,
    Shell2SpatialModel,
    ShellSpatialModel,
    SpatialModel,
)
from scipy.special import j1, spherical_jn

from ..utils.types import Array

#: A disc's edge is sharp up to this `edge_width`, which widens it by under 0.1%.
SHARP = 0.03


def transform_of(model: SpatialModel) -> Callable[[Array, Array], Array] | None:
    """Return the transform of a ``model`` about its centre, if it has sharp edges.

    That is a function of the wave numbers in deg⁻¹, along the model's long axis and across it.
    """
    if type(model) is DiskSpatialModel and model.edge_width.value <= SHARP:
        radius, squeeze = (
            model.r_0.quantity.to_value("deg"),
            np.sqrt(1 - min(model.e.value, 1) ** 2),
        )
        return lambda along, across: _disc(radius * np.hypot(along, squeeze * across))
    if type(model) is ShellSpatialModel:
        inner = model.radius.quantity.to_value("deg")
        outer = inner + model.width.quantity.to_value("deg")
    elif type(model) is Shell2SpatialModel:
        outer = model.r_0.quantity.to_value("deg")
        inner = (1 - model.eta.value) * outer
    else:
        return None

    def shell(along: Array, across: Array) -> Array:
        """Return the difference of two even balls, in projection."""
        wave = np.hypot(along, across)
        light = outer**3 * _ball(outer * wave) - inner**3 * _ball(abs(inner) * wave)
        return light / (outer**3 - inner**3)

    return shell if outer > 0 and outer != inner else None


def _disc(x: Array) -> Array:
    return 2 * j1(x + 1e-30) / (x + 1e-30)


def _ball(x: Array) -> Array:
    return 3 * spherical_jn(1, x + 1e-30) / (x + 1e-30)
