"""Which models a dataset counts, and their flux in each true-energy bin."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.datasets.evaluator import MapEvaluator
from gammapy.maps import RegionGeom
from gammapy.modeling import Parameter
from gammapy.modeling.models import (
    FoVBackgroundModel,
    PointSpatialModel,
    SkyModel,
    TemplateNPredModel,
)
from regions import CircleSkyRegion, PointSkyRegion

from ..likelihoods.aperture import pixels_about
from ..likelihoods.image import reach_of
from ..likelihoods.pixels import CENTRES, east_north
from ..likelihoods.sky_shape import sky_shape
from ..utils.sky import Position, icrs_of, in_icrs, polar
from ..utils.types import Array
from .maps import axis_edges
from .run_set import run_set_of

#: A model counts if it comes this close to the On region, in deg. Gammapy's test has the same
#: margin, but is made on pixels, and passes any model if the region is a point.
MARGIN = 0.05
#: With ``dataset.psf`` Gammapy folds an extended model, whose light then comes from further away.
PSF_REACH = 1.0
#: The radius in deg that stands for a point-like region: about the widest RAD_MAX in use.
POINT_LIKE_RADIUS = 0.3
#: What Gammapy's spectral models call the parameter that their flux is proportional to.
SCALE_NAMES = "amplitude", "norm", "const", "scale"


def sky_models(dataset: SpectrumDatasetOnOff) -> list[SkyModel]:
    """Return the dataset's sources, wherever they lie."""
    models = [m for m in dataset.models or () if not isinstance(m, FoVBackgroundModel)]
    for model in models:
        if isinstance(model, TemplateNPredModel):
            raise ValueError(
                f"Model {model.name} is a TemplateNPredModel, such as FluxCollectionEstimator "
                "makes. It has counts alone, so its events have no known distribution. Use "
                "BasilFluxPointsEstimator on each SkyModel, or the datasets from before BasilMaker."
            )
        if not (
            isinstance(model, SkyModel) and model.apply_irf["exposure"] and model.apply_irf["edisp"]
        ):
            raise ValueError(
                f"Model {model.name} is not folded with the exposure and the energy dispersion, so "
                "its events have no known distribution. Use a SkyModel with the default apply_irf."
            )
        if model.spatial_model is not None and run_set_of(dataset).runs:
            _check_spatial_part(model)
    return models


def _check_spatial_part(model: SkyModel) -> None:
    """Raise unless a model's spatial part can be folded with a run's PSF."""
    spatial = model.spatial_model
    if not (model.apply_irf["psf"] or isinstance(spatial, PointSpatialModel)):
        raise ValueError(
            f"Model {model.name} has apply_irf['psf'] false, but events are always weighed with "
            "the PSF. Give the source's own shape, with the default apply_irf."
        )
    if hasattr(spatial, "map") and not spatial.map.unit.is_equivalent("sr-1"):
        raise ValueError(
            f"The spatial template of model {model.name} has the unit {spatial.map.unit}, and a "
            "flux must come from the spectrum alone. Use TemplateSpatialModel(map, "
            "normalize=True), and a spectrum whose amplitude is the whole map's flux."
        )


def scale_parameters(model: SkyModel) -> list[Parameter]:
    """Return the parameters that set the size of a model's flux."""
    return [p for p in model.spectral_model.parameters if p.name in SCALE_NAMES]


def has_free_place(model: SkyModel) -> bool:
    """Return whether any parameter of a ``model``'s position or shape is free."""
    spatial = model.spatial_model
    return spatial is not None and any(not parameter.frozen for parameter in spatial.parameters)


def reaches_region(model: SkyModel, geom: RegionGeom, has_psf: bool) -> bool:
    """Return whether a model lies in the On region. Only the geometry decides."""
    is_folded = has_psf and not isinstance(model.spatial_model, PointSpatialModel)
    return distance_outside(model, geom) <= MARGIN + is_folded * PSF_REACH


def distance_outside(model: SkyModel, geom: RegionGeom) -> float:
    """Return how far a model's edge lies outside the On region, in deg. Inside, it is ≤ 0."""
    spatial = model.spatial_model
    if spatial is None or spatial.evaluation_radius is None or geom.region is None:
        return 0.0
    return position_outside(
        in_icrs(spatial.frame, *map(float, spatial.position_lonlat)), geom
    ) - reach_of(spatial)


def position_outside(position: Position, geom: RegionGeom) -> float:
    """Return how far a ``position`` lies outside the region of a ``geom``, in deg."""
    region = geom.region
    if isinstance(region, CircleSkyRegion | PointSkyRegion):
        radius = (
            region.radius.to_value("deg")
            if isinstance(region, CircleSkyRegion)
            else POINT_LIKE_RADIUS
        )
        return float(polar(icrs_of(region.center), *position)[0] - radius)
    centre = icrs_of(geom.center_skydir)
    pixels, (distance, angle) = pixels_about(centre, region), polar(centre, *position)
    place = east_north(np.asarray(distance) ** 2, np.asarray(angle))
    inside = pixels.radius * CENTRES[:, pixels.covered > 0.5]
    return float(np.hypot(*(inside - place[:, None])).min(initial=np.inf))


def whole_flux(model: SkyModel, dataset: SpectrumDatasetOnOff) -> Array:
    """Return the flux per true-energy bin in cm⁻² s⁻¹, without the temporal model."""
    edges = dataset.exposure.geom.axes["energy_true"].edges
    flux = model.spectral_model.integral(edges[:-1], edges[1:]).to_value("cm-2 s-1")
    return np.asarray(flux, dtype=float)


def folds_with_own_psf(dataset: SpectrumDatasetOnOff) -> bool:
    """Return whether a dataset's ``psf`` corrects for containment, since its exposure does not."""
    runs = run_set_of(dataset).runs
    return dataset.psf is not None and all(x.containment is None or x.is_uncorrected for x in runs)


def true_flux(model: SkyModel, dataset: SpectrumDatasetOnOff) -> Array:
    """Return the `whole_flux`, or its part in the On region if that `folds_with_own_psf`."""
    flux = whole_flux(model, dataset)
    if not folds_with_own_psf(dataset):
        return flux
    # Without a spatial model Gammapy applies no psf. That is right only if the exposure may be
    # corrected.
    if model.spatial_model is None and not any(x.is_uncorrected for x in run_set_of(dataset).runs):
        return flux
    if dataset.psf.energy_name != "energy_true":
        raise ValueError(
            f"The psf of dataset {dataset.name} is in reconstructed energy. Give it in true "
            "energy, or set dataset.psf = None and correct the exposure for the containment."
        )
    geom, edges = dataset.counts.geom, axis_edges(dataset.exposure, "energy_true")
    psf = dataset.psf.psf_map
    axes = edges.tobytes(), psf.geom.axes["rad"].edges.value.tobytes()
    values = repr(geom.region), psf.data.tobytes(), *axes, model.apply_irf["psf"]
    return flux * _psf_share(_Folding((sky_shape(model.spatial_model), *values), model, dataset))


@dataclass(frozen=True)
class _Folding:
    """A model and a dataset, which count as equal to others if all these ``values`` are."""

    values: tuple
    model: SkyModel = field(compare=False)
    dataset: SpectrumDatasetOnOff = field(compare=False)


@lru_cache(maxsize=256)
def _psf_share(folding: _Folding) -> Array:
    """Return a model's share in the region. That takes seconds, and a fit asks often."""
    model, dataset, geom = folding.model, folding.dataset, folding.dataset.counts.geom
    if model.spatial_model is None:
        model = SkyModel(model.spectral_model, PointSpatialModel.from_position(geom.center_skydir))
    evaluator = MapEvaluator(model, evaluation_mode="global")
    evaluator.update(dataset.exposure, dataset.psf, None, geom, None)
    share = evaluator.psf_containment
    return np.ravel(np.asarray(evaluator.compute_flux_spatial() if share is None else share))
