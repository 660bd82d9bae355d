"""The angular likelihood."""

import hashlib
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from gammapy.modeling.models import PointSpatialModel, SpatialModel

from ..utils.columns import THETA2
from ..utils.sky import polar
from ..utils.types import Array
from .aperture import Aperture, CircleAperture, MapAperture
from .core import EventLikelihood
from .geometry import Geometry

#: A source this close to the region's centre, in deg, is at the centre.
CENTRED = 1e-3

_circle = lru_cache(maxsize=1024)(CircleAperture)
_maps: dict[tuple[bytes, str], MapAperture] = {}


class PSFLikelihood(EventLikelihood):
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
        The share of the signal inside the On region changes with it.
    scale_error : float, optional
        The relative uncertainty of that width, such as 0.1. The posterior includes it.
    """

    column = THETA2

    def __init__(
        self,
        spatial_model: SpatialModel | None = None,
        *,
        scale: float = 1.0,
        scale_error: float = 0.0,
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
        self._model = None if spatial_model is None else spatial_model.copy()
        self._scale, self._scale_error = float(scale), float(scale_error)

    @property
    def spatial_model(self) -> SpatialModel | None:
        """A copy of the source's spatial model; None for a point at the region's centre."""
        return None if self._model is None else self._model.copy()

    def log_ratio(self, events: Any) -> Array:
        """Refuse: these ratios depend on a dataset's responses and on its model."""
        raise TypeError(
            "A PSFLikelihood has no ratios for bare events: they depend on the run's PSF and on "
            "the spectrum. Use BasilFluxPointsEstimator.signal_probabilities(datasets)."
        )

    @property
    def _is_extended(self) -> bool:
        return not isinstance(self._model, PointSpatialModel | None)

    @cached_property
    def _position(self) -> tuple[float, float] | None:
        # A model that fills the sky has no position, or not even the attribute.
        position = getattr(self._model, "position", None)
        return None if position is None else (position.icrs.ra.deg, position.icrs.dec.deg)

    @cached_property
    def _digest(self) -> bytes:
        model = self._model
        if model is None:
            return b""
        text = repr((type(model), model.frame, [str(p.quantity) for p in model.parameters]))
        image = (
            (model.map.data.tobytes(), repr(model.map.geom).encode())
            if hasattr(model, "map")
            else ()
        )
        return hashlib.sha256(b"".join([text.encode(), *image])).digest()

    def _apertures(self, geometry: Geometry, energy: Array) -> list[Aperture]:
        """Return the aperture at each reconstructed energy in TeV. Equal ones are one object."""
        radii = geometry.radii(energy)
        centred = self._position is None or polar(geometry.centre, *self._position)[0] < CENTRED
        if radii is not None and centred and not self._is_extended:
            return [_circle(radius) for radius in radii.tolist()]
        if geometry.rad_max is not None:
            raise ValueError(
                "RAD_MAX responses hold for a point source at the region's centre only. Use "
                "attach_psf and a wider region for this spatial model."
            )
        key = (self._digest, repr(geometry.region))
        if key not in _maps:
            if len(_maps) >= 16:
                del _maps[next(iter(_maps))]
            _maps[key] = MapAperture(geometry.region, geometry.position, self._model)
        return [_maps[key]] * np.size(energy)

    def __repr__(self) -> str:
        source = "" if self._model is None else f"{type(self._model).__name__}, "
        return f"PSFLikelihood({source}scale={self._scale:g}, scale_error={self._scale_error:g})"


POINT_SOURCE = PSFLikelihood()


def angular_factor(likelihood: EventLikelihood | None) -> PSFLikelihood | None:
    """Return the factor that scores positions with the PSF, if there is one."""
    factors = likelihood._factors if likelihood else ()
    return next((factor for factor in factors if isinstance(factor, PSFLikelihood)), None)


def source_of(likelihood: EventLikelihood | None) -> bytes:
    """Return what identifies the spatial model that a likelihood assumes."""
    return (angular_factor(likelihood) or POINT_SOURCE)._digest
