"""Checks of the models' places and shapes, for the estimators and the fit alike."""

from collections.abc import Sequence

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import ConstantSpatialModel, SkyModel

from ..likelihoods.geometry import Geometry
from ..likelihoods.image import SourceImage
from ..likelihoods.source import pixels_of
from ..utils.messages import listed, warn
from ..utils.sky import offset_by, polar
from .components import MISPLACED, Components, source_for
from .fluxes import MARGIN, position_outside, sky_models
from .run import Run
from .run_set import run_set_of

#: A source runs out of the On region if that holds less than this share of its light. A Gaussian
#: at the centre does from a σ of 0.56 radii.
LEAST_INSIDE = 0.8
NEEDS_IMAGE = "that needs PSFLikelihood in every run, a region that is no point, and no phases"


def runs_out(image: SourceImage) -> bool:
    """Return whether much of the light of an ``image`` lies outside the On region."""
    return image.share_in_region < LEAST_INSIDE


def warn_of_running_out(name: str, image: SourceImage) -> None:
    """Warn that the model with this ``name`` and ``image`` `runs_out`."""
    warn(
        f"Model {name} runs out of the On region, which holds {image.share_in_region:.0%} of its "
        "light. Its flux, position and size then rest on the assumed shape, and its light may "
        "reach the Off regions. Use a larger On region and exclusion mask. In a fit, check that "
        "this is the result, and not a poor start."
    )


def warn_of_extent(model: SkyModel, geometry: Geometry, is_moving: bool = False) -> None:
    """Warn if a ``model`` that is extended or ``is_moving`` `runs_out` of a ``geometry``."""
    own = source_for(model.spatial_model)
    has_extent = own.is_extended or is_moving
    if has_extent and own.position and runs_out(image := own.image(pixels_of(geometry))):
        warn_of_running_out(model.name, image)


def check_places(
    datasets: Sequence[SpectrumDatasetOnOff], components: Sequence[Components]
) -> None:
    """Refuse models whose events cannot be placed, and warn of those in an Off region."""
    if unplaced := [model.name for each in components for model in each.unplaced]:
        raise ValueError(
            f"The spatial model of {listed(unplaced)} is no point at the On region's centre, and "
            "cannot be applied: a run has no PSF, or is scored by a θ² template in its place. Give "
            "the runs a PSF, as with attach_psf, and use PSFLikelihood. Or centre the region on "
            "the source and leave its spatial model out, and keep neighbours out of the region."
        )
    in_off: dict[str, list[str]] = {}
    for dataset, each in zip(datasets, components, strict=True):
        if (
            each.placed
            and len(each.models) > 1
            and any(run.phases for run in run_set_of(dataset).runs)
        ):
            warn(
                f"In a phase analysis, {listed(model.name for model in each.models)} are told "
                "apart by their distance from the region's centre alone. Model only what pulses."
            )
        for model in each.models:
            if isinstance(model.spatial_model, ConstantSpatialModel) and model not in each.scored():
                raise ValueError(
                    f"Model {model.name} is a uniform glow, which is in the Off regions too, as "
                    "background. It would count twice: leave it out."
                )
        for model in (model for model in sky_models(dataset) if model not in each.scored()):
            for run in run_set_of(dataset).runs:
                if _is_in_off_region(model, run, dataset):
                    in_off.setdefault(model.name, []).append(run.name)
    for name, runs in in_off.items():
        warn(
            f"Model {name} lies in an Off region of run {listed(runs)}. Its events count as "
            "background there, which biases the flux low. Cover it with the exclusion_mask of "
            "the background maker, which is datasets.background.exclusion in a config."
        )


def _is_in_off_region(model: SkyModel, run: Run, dataset: SpectrumDatasetOnOff) -> bool:
    position, geometry = source_for(model.spatial_model).position, run.geometry
    if position is None or geometry is None:
        return False
    if run.field is not None:
        return run.field.holds(position)
    # Simulated Off counts have the On region's geometry, and no place of their own.
    is_apart = polar(geometry.centre, *geometry.off_regions.T[:2])[0] > MISPLACED
    if not is_apart.any():
        return False
    ra, dec, turn = geometry.off_regions[is_apart].T
    distance, angle = polar((ra, dec), *position)
    radius = geometry.radius if geometry.rad_max is None else geometry.rad_max[1].max()
    if radius is not None:
        return bool(distance.min() < radius + MARGIN)
    # Each Off region is the On region, moved and turned.
    moved = np.transpose(offset_by(geometry.centre, distance, angle - turn))
    near = moved[distance < dataset.counts.geom.width.to_value("deg").max() + MARGIN]
    geom = dataset.counts.geom
    return any(position_outside(SkyCoord(*at, unit="deg"), geom) < MARGIN for at in near)
