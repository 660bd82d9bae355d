"""A model's flux in each true-energy bin, as Gammapy's datasets fold it."""

from functools import lru_cache
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets.evaluator import MapEvaluator
from gammapy.modeling.models import FoVBackgroundModel, SkyModel

from ..utils.sky import polar
from ..utils.times import to_time
from ..utils.types import Array


def sky_models(dataset: Any) -> list[SkyModel]:
    """Return the models that Gammapy counts: no background model, and none outside the region."""
    models = [m for m in dataset.models or () if not isinstance(m, FoVBackgroundModel)]
    for model in models:
        if not (
            isinstance(model, SkyModel) and model.apply_irf["exposure"] and model.apply_irf["edisp"]
        ):
            raise ValueError(
                f"Model {model.name} is not folded with the exposure and the energy dispersion, so "
                "its events have no known distribution. Use a SkyModel with the default apply_irf."
            )
    return [model for model in models if _contributes(model, dataset)]


@lru_cache(maxsize=256)
def _icrs(lon: float, lat: float, frame: str) -> tuple[float, float]:
    position = SkyCoord(lon, lat, unit="rad", frame=frame).icrs
    return position.ra.deg, position.dec.deg


def _contributes(model: SkyModel, dataset: Any) -> bool:
    if model.spatial_model is None or model.evaluation_radius is None:
        return True
    evaluator = dataset.evaluators[model.name]
    if evaluator.needs_update:
        # Gammapy's test draws the region on pixels, which is slow. Most sources need none.
        runs, position = (
            getattr(dataset, "_runs", ()),
            _icrs(*map(float, model.position_lonlat), model.frame),
        )
        if runs and polar(runs[0].geometry.centre, *position)[0] < (
            runs[0].geometry.radius or 0.01
        ):
            return True
        evaluator.update(
            dataset.exposure, dataset.psf, dataset.edisp, dataset.counts.geom, dataset.mask_image
        )
    return evaluator.contributes


def true_flux(model: SkyModel, dataset: Any) -> Array:
    """Return the flux in cm⁻² s⁻¹, without the temporal model."""
    if dataset.psf is not None and model.spatial_model is not None:
        evaluator = MapEvaluator(SkyModel(model.spectral_model, model.spatial_model))
        evaluator.update(
            dataset.exposure, dataset.psf, dataset.edisp, dataset.counts.geom, dataset.mask_image
        )
        return evaluator.compute_flux_psf_convolved().quantity.to_value("cm-2 s-1").ravel()
    edges = dataset.exposure.geom.axes["energy_true"].edges
    flux = model.spectral_model.integral(edges[:-1], edges[1:])
    return np.asarray(flux.to_value("cm-2 s-1"), dtype=float)


def temporal_factor(model: SkyModel, intervals: Array) -> float:
    """Return the temporal model's mean over intervals in seconds; 1 if there is none."""
    if model.temporal_model is None:
        return 1.0
    if not len(intervals):
        raise ValueError(
            f"Model {model.name} varies in time, but a dataset has no GTI. Set its gti."
        )
    return float(np.sum(model.temporal_model.integral(*map(to_time, intervals.T))))
