"""Checks of the models' places and shapes, for the estimators and the fit alike."""

from collections.abc import Sequence

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import ConstantSpatialModel, SkyModel

from ..forward.fluxes import MARGIN, position_outside, sky_models
from ..forward.placement import MISPLACED, Placement
from ..forward.run import Run
from ..forward.run_set import run_set_of
from ..likelihoods.geometry import Geometry
from ..likelihoods.sky_shape import pixels_of, sky_shape
from ..utils.messages import listed, warn
from ..utils.sky import offset_by, polar

#: A source runs out of the On region if that holds less than this share of its light. A Gaussian
#: at the centre does from a σ of 0.56 radii.
LEAST_INSIDE = 0.8
NEEDS_IMAGE = "that needs PSFLikelihood in every run, a region that is no point, and no phases"


def warn_of_extent(model: SkyModel, geometry: Geometry, is_moving: bool = False) -> None:
    """Warn if much light of a ``model`` that is extended or ``is_moving`` misses a ``geometry``."""
    own = sky_shape(model.spatial_model)
    if not ((own.is_extended or is_moving) and own.position):
        return
    if (inside := own.image(pixels_of(geometry)).share_in_region) < LEAST_INSIDE:
        warn(
            f"Model {model.name} runs out of the On region, which holds {inside:.0%} of its light. "
            "Its flux, position and size then rest on the assumed shape, and its light may reach "
            "the Off regions. Use a larger On region and exclusion mask. In a fit, check that this "
            "is the result, and not a poor start."
        )


def check_places(datasets: Sequence[SpectrumDatasetOnOff], placements: Sequence[Placement]) -> None:
    """Refuse models whose events cannot be placed, and warn of those in an Off region."""
    if unplaced := [model.name for each in placements for model in each.unplaced]:
        raise ValueError(
            f"The spatial model of {listed(unplaced)} is no point at the On region's centre, and "
            "cannot be applied: a run has no PSF, or is scored by a θ² template in its place. Give "
            "the runs a PSF, as with attach_psf, and use PSFLikelihood. Or centre the region on "
            "the source and leave its spatial model out, and keep neighbours out of the region."
        )
    in_off: dict[str, list[str]] = {}
    for dataset, each in zip(datasets, placements, strict=True):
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
    position, geometry = sky_shape(model.spatial_model).position, run.geometry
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
    return any(position_outside(tuple(at), geom) < MARGIN for at in near)
