"""How far from its place a source of some shape puts its events."""

from functools import cache

import numpy as np
from gammapy.modeling.models import SpatialModel

from ..likelihoods.image import light_about
from ..likelihoods.psf_table import RAD, RING_AREAS, RING_EDGES, widening
from ..likelihoods.sky_shape import sky_shape
from ..utils.types import Array

#: An aperture has this many rings of one width.
N_RINGS = 64
#: It holds this share of the light, but has a radius between these in deg, in steps of the third.
CONTAINED, SMALLEST, LARGEST, STEP = 0.85, 0.25, 1.0, 0.05
#: An extended source is summed at this many distances from its centre.
N_DISTANCES = 48


def ring_areas(radius: float) -> Array:
    """Return those of an aperture with this ``radius``, in deg²."""
    return np.pi * np.diff(np.linspace(0, radius, N_RINGS + 1) ** 2)


class Kernel:
    """The source that is sought. None is a point.

    Events are weighed by their distance alone. Any ``spatial_model`` has that distribution right,
    so a shape that is not round loses some precision, and gives no bias.
    """

    def __init__(self, spatial_model: SpatialModel | None) -> None:
        self._distances, self._shares = np.empty(0), np.empty(0)
        self._matrices: dict[tuple[float, float], Array] = {}
        shape = sky_shape(spatial_model)
        if spatial_model is None or not shape.is_extended:
            return
        if shape.position is None or spatial_model.is_energy_dependent:
            raise ValueError(
                "The spatial_model of a map must have a position, and one shape at all energies. "
                "Use one such as GaussianSpatialModel, or leave it out for a point."
            )
        places, shares = light_about(shape.position, shape.model)
        distances = np.hypot(*places)
        if distances.max() > 0:
            in_step, edges = np.histogram(distances, N_DISTANCES, weights=shares)
            self._distances, self._shares = (edges[1:] + edges[:-1]) / 2, in_step / in_step.sum()

    @property
    def sigma(self) -> float:
        """The source's spread along one axis, in deg."""
        return float(self._shares @ self._distances**2 / 2) ** 0.5

    def radius_for(self, psf: Array) -> float:
        """Return the aperture's radius in deg, for a ``psf`` table as (radius,)."""
        within = np.cumsum(psf @ self.matrix(LARGEST)) / (psf @ RING_AREAS)
        if within[-1] < CONTAINED / 2:
            raise ValueError(
                f"Only {within[-1]:.0%} of the source's events lie within {LARGEST:g} deg of it, "
                "so a map cannot tell it from the field's background. Use a smaller spatial_model."
            )
        needed = np.interp(CONTAINED, within, np.linspace(0, LARGEST, N_RINGS + 1)[1:])
        return max(round(float(np.ceil(needed / STEP) * STEP), 2), SMALLEST)

    def matrix(self, radius: float, scale: float = 1.0) -> Array:
        """Return the way from a PSF table to the light in an aperture's rings, as (`RAD`, ring).

        The PSF is widened by a ``scale`` first.
        """
        if (radius, scale) not in self._matrices:
            self._matrices[radius, scale] = (
                np.diff(self._within(np.linspace(0, radius, N_RINGS + 1)))
                if scale == 1
                else _widening(scale) @ self.matrix(radius)
            )
        return self._matrices[radius, scale]

    def _within(self, radii: Array) -> Array:
        """Return the same for the light within each of some ``radii``."""
        if not self._distances.size:
            return np.clip(np.pi * (radii**2 - RING_EDGES[:-1, None] ** 2), 0, RING_AREAS[:, None])
        ring, distance = RAD[:, None, None] + 1e-6, self._distances
        cosine = (distance**2 + ring**2 - radii[:, None] ** 2) / (2 * distance * ring)
        return np.arccos(cosine.clip(-1, 1)) / np.pi @ self._shares * RING_AREAS[:, None]


_widening = cache(widening)
