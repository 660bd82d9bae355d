"""The light of the sources that a map is given, or has found.

Here a PSF is a sum of Gaussians, so that folding it with an elliptic Gaussian takes no integral.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from gammapy.modeling.models import SkyModel, SpectralModel
from scipy.ndimage import gaussian_filter, map_coordinates

from ..forward.fluxes import scale_parameters
from ..forward.temporal import temporal_factor
from ..likelihoods.image import light_about
from ..likelihoods.psf_table import RAD, RING_AREAS
from ..likelihoods.sky_shape import sky_shape
from ..utils.sky import on_plane, unit_vectors
from ..utils.types import Array
from .camera import Camera, flux_in

#: The σ of those Gaussians, in deg.
WIDTHS = np.geomspace(0.012, 0.6, 13)
#: A source's light is followed this far beyond its edge, in deg.
TAIL = 1.0
#: A given model's images have this many pixels on a side.
N_IMAGE = 256
#: A found source's spectrum is tilted about this energy in TeV.
PIVOT = 1.0


@cache
def _to_gaussians() -> Array:
    """Return the way from a PSF table to the events in each Gaussian, as (`RAD`, width)."""
    gaussians = np.exp(-((RAD[:, None] / WIDTHS) ** 2) / 2) / (2 * np.pi * WIDTHS**2)
    weight = np.sqrt(RING_AREAS * (1 + (RAD / 0.1) ** 2))  # the tail counts for more
    return (np.linalg.pinv(gaussians * weight[:, None], 1e-3) * weight).T


@dataclass(frozen=True, eq=False)
class Known:
    """One source. Its light is that of the map's spectrum, times a factor in each energy bin.

    Attributes
    ----------
    centre : `~numpy.ndarray`
        A unit vector.
    norm, tilt : float
        The factor is the first, times the energy to the minus the second.
    scale : float
        The factor on the PSF's width.
    covariance : `~numpy.ndarray`
        Of its own Gaussian shape in deg², east and north.
    weight : float
        How far a found source is phased in, from 0 to 1.
    given : `Given` or None
        If the user has stated it.
    """

    centre: Array
    norm: float = 1.0
    tilt: float = 0.0
    scale: float = 1.0
    covariance: Array = field(default_factory=lambda: np.zeros((2, 2)))
    weight: float = 1.0
    given: "Given | None" = None

    @property
    def images(self) -> Array | None:
        """See `Given`."""
        return self.given.images if self.given else None

    @property
    def reach(self) -> float:
        """How far its light is followed, in deg."""
        own = self.given.reach if self.given else 3 * np.trace(self.covariance) ** 0.5
        return TAIL + float(own)

    def gaussians(self, places: Array) -> Array:
        """Return its light per deg² for each of the `WIDTHS`, at ``places`` as (2, place)."""
        if self.images is not None:
            in_pixels = (places / self.reach + 1) / 2 * N_IMAGE - 0.5
            return np.array([map_coordinates(image, in_pixels, order=1) for image in self.images])
        (xx, xy), (_, yy) = self.covariance
        xx, yy = (own + (self.scale * WIDTHS[:, None]) ** 2 for own in (xx, yy))
        (east, north), determinant = places, xx * yy - xy**2
        squared = (yy * east**2 - 2 * xy * east * north + xx * north**2) / determinant
        return np.asarray(np.exp(-squared / 2) / (2 * np.pi * np.sqrt(determinant)))

    def events(self, camera: Camera) -> Array:
        """Return a ``camera``'s events in each Gaussian, as (node, energy bin, class, width)."""
        factor = self.norm * (camera.energy / PIVOT) ** -self.tilt
        if self.given:
            factor = factor * self.given.over_reference(camera)
        return camera.light @ _to_gaussians() * factor[:, None, None]

    def offsets(self, camera: Camera, vectors: Array) -> Array:
        """Return the offsets whose responses hold for its light at ``vectors``, or one for all."""
        at = self.centre[None] if self.images is None else vectors
        return np.hypot(*on_plane(camera.pointing, at))

    def by_gaussian(self, camera: Camera, vectors: Array, band: Array) -> Array:
        """Return `events` for the ``band`` of each of some ``vectors``, as (width, vector)."""
        table = self.events(camera).reshape(camera.offsets.size, -1, WIDTHS.size)
        below, weight = camera.between_nodes(self.offsets(camera, vectors))
        return table[below, band].T * (1 - weight) + table[below + 1, band].T * weight

    def near(self, vectors: Array) -> Array:
        """Return the indices of those ``vectors`` that are within its `reach`."""
        return np.flatnonzero(vectors @ self.centre > np.cos(np.radians(self.reach)))

    def at_events(self, camera: Camera) -> Array:
        """Return its light per deg² at each of a ``camera``'s events, in that event's band."""
        result, near = np.zeros(camera.band.size), self.near(camera.vectors)
        vectors = camera.vectors[near]
        each = self.by_gaussian(camera, vectors, camera.band[near])
        result[near] = (each * self.gaussians(on_plane(self.centre, vectors))).sum(axis=0)
        return self.weight * result.clip(0)


def light_at(known: Sequence[Known], camera: Camera, vectors: Array) -> Array:
    """Return ``known`` sources' light per deg² at ``vectors``, as (energy bin, class, vector)."""
    result = np.zeros((*camera.light.shape[1:3], len(vectors)))
    for source in known:
        near = source.near(vectors)
        at_nodes = camera.at(np.eye(camera.offsets.size), source.offsets(camera, vectors[near]))
        gaussians = source.gaussians(on_plane(source.centre, vectors[near]))
        for events, weight in zip(source.events(camera), at_nodes.T, strict=True):
            if weight.any():
                result[..., near] += source.weight * events @ (gaussians * weight)
    return result.clip(0)


class Given:
    """A user's ``model``, in a map of a ``reference`` spectrum.

    Attributes
    ----------
    centre, reach : `~numpy.ndarray`, float
        A unit vector, and how far its own light reaches from there in deg.
    images : `~numpy.ndarray` or None
        If it is extended: its light per deg² for each of the `WIDTHS`, as (width, east, north).
    is_free : bool
        Whether its flux is to be fitted.
    """

    def __init__(self, model: SkyModel, reference: SpectralModel) -> None:
        shape = sky_shape(getattr(model, "spatial_model", None))
        if shape.position is None or model.spatial_model.is_energy_dependent:
            raise ValueError(
                f"Model {model.name} needs a spatial model with a position, and one shape at all "
                "energies. The map takes its background from the runs, so leave any other out."
            )
        self._model, self._reference = model, reference
        self._factors: dict[tuple[str, bytes], Array] = {}
        self.centre, self.images = unit_vectors(*shape.position), None
        self.is_free = any(not each.frozen for each in scale_parameters(model))
        places, shares = light_about(shape.position, shape.model)
        self.reach = float(np.abs(places).max())
        if len(shares) > 1:
            edges = np.linspace(-1, 1, N_IMAGE + 1) * (self.reach + TAIL)
            side = edges[1] - edges[0]
            image = np.histogram2d(places[0], places[1], edges, weights=shares)[0] / side**2
            # The light is known at places that may be further apart than the pixels.
            blur = np.hypot(WIDTHS, np.ptp(places) / len(shares) ** 0.5 / 2) / side
            self.images = np.array([gaussian_filter(image, x, mode="constant") for x in blur])

    def over_reference(self, camera: Camera) -> Array:
        """Return its events over the reference's, in each of a ``camera``'s energy bins."""
        key = camera.name, camera.gti.tobytes()
        if key not in self._factors:
            own, reference = (
                flux_in(each, camera.true_edges)
                for each in (self._model.spectral_model, self._reference)
            )
            own = own * temporal_factor(self._model, camera.gti, camera.true_edges)
            response = camera.response.sum(axis=0)
            self._factors[key] = own @ response / np.maximum(reference @ response, 1e-300)
        return self._factors[key]
