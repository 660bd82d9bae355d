"""The angular likelihood."""

from typing import NoReturn

import astropy.units as u
from gammapy.modeling.models import SpatialModel

from ..utils.columns import THETA2, EventTable
from ..utils.types import Array
from .core import EventLikelihood, MarkLikelihood, members_of
from .direction import Direction
from .sky_shape import CENTRE, SkyShape

#: How well a PSF's width is known. Real H.E.S.S. runs have 1.02 and 1.21 times the stated one.
USUAL_SCALE_ERROR = 0.15

NEEDS_RUN = (
    "A PSFLikelihood has no ratios for bare events: they depend on the run's PSF and on the "
    "spectrum. Use BasilFluxPointsEstimator.signal_probabilities(datasets)."
)


# Its densities need a run, so it has the plainer base. Programs may still ask isinstance.
@EventLikelihood.register
class PSFLikelihood(MarkLikelihood):
    """The events' positions: the source folded with the run's PSF, on a flat background.

    The PSF is averaged over true energy with the exposure, the energy dispersion and the
    spectrum of the model that is set when a fit or an estimator runs.

    Parameters
    ----------
    spatial_model : `~gammapy.modeling.models.SpatialModel`, optional
        The source's position and shape, copied as they are now. By default, a point at the
        centre of the On region.
    scale : float, optional
        A factor on the PSF's width, for a response that is known to be too narrow or too wide.
        The share of the signal inside the On region changes with it. For point-like responses,
        with `attach_psf` too, the signal within ``RAD_MAX`` stays as they say.
    scale_error : float, optional
        The relative uncertainty of that width, which the errors include. 0 makes it exact.

    Examples
    --------
    >>> PSFLikelihood()
    PSFLikelihood(scale=1, scale_error=0.15)
    """

    column = THETA2
    _is_fixed = True

    def __init__(
        self,
        spatial_model: SpatialModel | None = None,
        *,
        scale: float = 1.0,
        scale_error: float = USUAL_SCALE_ERROR,
    ) -> None:
        if spatial_model is not None:
            if not isinstance(spatial_model, SpatialModel):
                raise TypeError(
                    "spatial_model must be a Gammapy SpatialModel, such as model.spatial_model; "
                    f"got {type(spatial_model).__name__}."
                )
            if spatial_model.is_energy_dependent:
                raise ValueError(
                    "An energy-dependent spatial model is not supported. Analyse each energy "
                    "range with a model of its own."
                )
        if not (0.1 <= scale <= 10 and 0 <= scale_error <= 0.5):
            raise ValueError(
                "scale must lie from 0.1 to 10, and scale_error, a fraction, from 0 to 0.5; "
                f"got {scale} and {scale_error}."
            )
        source = CENTRE if spatial_model is None else SkyShape(spatial_model.copy())
        self._direction = Direction(source, float(scale), float(scale_error))

    @property
    def spatial_model(self) -> SpatialModel | None:
        """A copy of the source's spatial model; None for a point at the region's centre."""
        model = self._direction.source.model
        return None if model is None else model.copy()

    def _factors(self, low: float, high: float) -> tuple[Direction]:
        return (self._direction,)

    def log_ratio(self, events: EventTable) -> NoReturn:
        """Refuse: these ratios depend on a dataset's responses and on its model."""
        raise TypeError(NEEDS_RUN)

    def signal(self, x: Array, energy: u.Quantity) -> NoReturn:
        """Refuse, as `log_ratio` does."""
        raise NotImplementedError(NEEDS_RUN)

    background = signal

    def __repr__(self) -> str:
        source, scale, error, *_ = self._direction
        model = "" if source.model is None else f"{type(source.model).__name__}, "
        return f"PSFLikelihood({model}scale={scale:g}, scale_error={error:g})"


POINT_SOURCE = PSFLikelihood(scale_error=0)


def direction_of(likelihood: MarkLikelihood | None) -> Direction | None:
    """Return the factor that scores positions with the PSF, if there is one."""
    for member in members_of(likelihood):
        if isinstance(member, PSFLikelihood):
            return member._direction  # noqa: SLF001
    return None


def source_of(likelihood: MarkLikelihood | None) -> SkyShape:
    """Return the source that a likelihood is about: by default, a point at the region's centre."""
    return (direction_of(likelihood) or Direction()).source
