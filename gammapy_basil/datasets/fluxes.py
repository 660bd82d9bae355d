"""Which models a dataset counts, and their flux in each true-energy bin."""

import numpy as np
from astropy.coordinates import SkyCoord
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
from regions import CircleSkyRegion, PixCoord, PointSkyRegion

from ..likelihoods.image import reach_of
from ..utils.cache import Cache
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

_distances: Cache[float] = Cache(1024)
_psf_shares: Cache[Array] = Cache(1024)
_centres: Cache[PointSpatialModel] = Cache(1024)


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
    place = (spatial.frame, *map(float, spatial.position_lonlat))
    of_centre = _distances.get(place, lambda: position_outside(spatial.position, geom), geom)
    return of_centre - reach_of(spatial)


def position_outside(position: SkyCoord, geom: RegionGeom) -> float:
    """Return how far a position lies outside a region, in deg."""
    region = geom.region
    if isinstance(region, CircleSkyRegion):
        return region.center.separation(position).deg - region.radius.to_value("deg")
    if isinstance(region, PointSkyRegion):
        return region.center.separation(position).deg - POINT_LIKE_RADIUS
    on_pixels = region.to_pixel(geom.wcs)
    left, right, bottom, top = on_pixels.bounding_box.extent
    grid = PixCoord(*np.meshgrid(np.linspace(left, right, 201), np.linspace(bottom, top, 201)))
    inside = grid[on_pixels.contains(grid)].to_sky(geom.wcs)
    return float(inside.separation(position).deg.min(initial=np.inf))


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
    if model.spatial_model is None:
        # Gammapy applies no psf then. That is right only if the exposure may be corrected.
        if not any(run.is_uncorrected for run in run_set_of(dataset).runs):
            return flux
        geom = dataset.counts.geom
        at_centre = _centres.get(
            None, lambda: PointSpatialModel.from_position(geom.center_skydir), geom
        )
        model = SkyModel(model.spectral_model, at_centre)
    if dataset.psf.energy_name != "energy_true":
        raise ValueError(
            f"The psf of dataset {dataset.name} is in reconstructed energy. Give it in true "
            "energy, or set dataset.psf = None and correct the exposure for the containment."
        )
    # Folding a model with the PSF takes seconds, and a fit asks hundreds of times.
    key = (
        model.spatial_model.parameters.value.tobytes(),
        dataset.psf.psf_map.data.tobytes(),
        axis_edges(dataset.exposure, "energy_true").tobytes(),
        model.apply_irf["psf"],
    )
    share = _psf_shares.get(
        key, lambda: _psf_share(model, dataset), model.spatial_model, dataset.counts.geom
    )
    return flux * share


def _psf_share(model: SkyModel, dataset: SpectrumDatasetOnOff) -> Array:
    evaluator = MapEvaluator(model, evaluation_mode="global")
    evaluator.update(dataset.exposure, dataset.psf, None, dataset.counts.geom, None)
    share = evaluator.psf_containment
    return np.ravel(np.asarray(evaluator.compute_flux_spatial() if share is None else share))
