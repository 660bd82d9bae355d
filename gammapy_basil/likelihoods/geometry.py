"""What a likelihood needs to know of a run's On region."""

from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from regions import SkyRegion

from ..utils.types import Array


class Geometry(NamedTuple):
    """The On region and where its Off regions lie. Angles are ICRS degrees."""

    centre: tuple[float, float]
    #: Of a circle; None for any other shape.
    radius: float | None
    #: The sky region; None for RAD_MAX data, whose region is a point.
    region: SkyRegion | None
    #: Edges in reconstructed energy, in TeV, and the radius between each two.
    rad_max: tuple[Array, Array] | None
    #: For each Off region: its centre, and the turn that takes the On region onto it.
    off_regions: Array

    @property
    def position(self) -> SkyCoord:
        """The centre."""
        return SkyCoord(*self.centre, unit="deg")

    def radii(self, energy: Array) -> Array | None:
        """Return the radius at energies in TeV, or None if the region is no circle."""
        if self.rad_max is not None:
            return radii_at(self.rad_max, energy)
        return None if self.radius is None else np.full(energy.shape, self.radius)


def radii_at(rad_max: tuple[Array, Array], energy: Array) -> Array:
    """Return the radii of a `Geometry.rad_max` in deg, at energies in TeV."""
    edges, radii = rad_max
    return radii[np.searchsorted(edges[1:-1], energy, side="right")]
