"""The events' positions as a factor: which source is folded with the run's PSF, and how."""

from typing import NamedTuple

import numpy as np

from ..utils.columns import THETA2, THETA2_FRACTION, Columns, read_column
from ..utils.types import Array
from .factor import Setting
from .geometry import Geometry
from .sky_shape import CENTRE, SkyShape, pixels_of

#: The name of the mark.
POSITION = "position"
#: By what share the background may plausibly fall from the centre to the rim: per deg² of squared
#: radius, as benchmarks/backgrounds/slope.py finds for MAGIC, and at most.
SLOPE_PER_DEG2, LARGEST_SLOPE = 0.9, 0.3
#: A slope c shifts a faint point source by about this × c × √(On background) of its error. That is
#: the covariance of t with the standardised weights, 0.19 for the paper's PSF, and 0.14 to 0.25
#: for one from 0.6 to 2 times as wide.
SHIFT_PER_SLOPE = 0.2
NO_DIRECTIONS = (
    "is of a source-dependent analysis: its events were put at their regions' centres, and have no "
    "θ² to weigh. Count them with a PointSkyRegion and no PSF, or export the run with the "
    "source-independent analysis."
)


class Direction(NamedTuple):
    """A `~gammapy_basil.likelihoods.factor.Factor`. See `PSFLikelihood` for the fields."""

    source: SkyShape = CENTRE
    scale: float = 1.0
    scale_error: float = 0.0
    #: If a template depends on the position: its `dependence.Dependence.reach`.
    reach: float | None = None

    @property
    def name(self) -> str:
        """See `Factor`."""
        return POSITION

    @property
    def digest(self) -> bytes:
        """See `Factor`."""
        return self.source.digest + repr(self[1:]).encode()

    @property
    def is_rescaled(self) -> bool:
        """Whether the PSF may have another width than the run's."""
        return self.scale != 1 or self.scale_error > 0

    def energy_breaks(self) -> Array:
        """Return none: the PSF is folded into each cell."""
        return np.empty(0)


def squared_distance(geometry: Geometry, columns: Columns, rows: Array, run_name: str) -> Array:
    """Return t for some ``rows`` of the event ``columns`` of a run with this ``geometry``."""
    if geometry.rad_max is not None:
        return read_column(columns, THETA2_FRACTION, f"run {run_name}", rows=rows)
    radius = geometry.radius or pixels_of(geometry).radius
    # Gammapy's projection admits a few events from just beyond the radius.
    return np.minimum(read_column(columns, THETA2, f"run {run_name}", rows=rows) / radius**2, 1)


def require_psf(setting: Setting) -> Array:
    """Return the run's PSF, or raise if it has none."""
    if setting.psf is None:
        raise ValueError(
            f"Run {setting.name} has no PSF, which PSFLikelihood needs. Load its PSF. If it is "
            "point-like, use attach_psf(observation, king_psf(energy, theta68)) with a published "
            "resolution, or a θ² template from TemplateLikelihood.from_on_off."
        )
    return setting.psf
