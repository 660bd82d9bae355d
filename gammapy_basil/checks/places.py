"""Checks of the models' places and shapes, for the estimators and the fit alike."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import ConstantSpatialModel, SkyModel

from ..forward.fluxes import position_outside, sky_models
from ..forward.off_light import regions_with
from ..forward.placement import Placement
from ..forward.run import Run
from ..forward.run_set import run_set_of
from ..likelihoods.geometry import Geometry
from ..likelihoods.pixels import east_north
from ..likelihoods.psf import source_of
from ..likelihoods.sky_shape import pixels_of, sky_shape
from ..utils.messages import listed, warn
from ..utils.sky import Position, polar

#: A source runs out of the On region if that holds less than this share of its light. A Gaussian
#: at the centre does from a σ of 0.56 radii.
LEAST_INSIDE = 0.8
#: Over this distance in deg, an exposure can change by 5%.
UNTABULATED = 0.05
NEEDS_IMAGE = "that needs PSFLikelihood in every run, a region that is no point, and no phases"


def warn_of_extent(model: SkyModel, geometry: Geometry, is_moving: bool = False) -> None:
    """Warn if much light of a ``model`` that is extended or ``is_moving`` misses a ``geometry``."""
    own = sky_shape(model.spatial_model)
    if not ((own.is_extended or is_moving) and own.position):
        return
    if (inside := own.image(pixels_of(geometry)).share_in_region) < LEAST_INSIDE:
        warn(
            f"Model {model.name} runs out of the On region, which holds {inside:.0%} of its light. "
            "Its flux, position and size then rest on the assumed shape. Use a larger On region. "
            "In a fit, check that this is the result, and not a poor start."
        )


def warn_of_size(models: Sequence[SkyModel], sizes: Mapping[float, float]) -> None:
    """Say so if ``models`` without a shape are more likely extended, by each σ's probability."""
    if sizes.get(0, 0) < 0.5:
        sigmas = [each for each in sizes if each]
        sigma = np.average(sigmas, weights=[sizes[each] for each in sigmas])
        warn(
            f"The events of {listed(x.name for x in models)} are wider than the PSF. It has no "
            f"spatial model, and is taken as a Gaussian with a σ of about {sigma:.2f} deg at the "
            "region's centre. To choose its shape or to fit it, give it a spatial_model."
        )


def check_places(datasets: Sequence[SpectrumDatasetOnOff], placements: Sequence[Placement]) -> None:
    """Refuse models whose events cannot be placed, and say which lie among the Off events."""
    if unplaced := [model.name for each in placements for model in each.unplaced]:
        raise ValueError(
            f"The spatial model of {listed(unplaced)} is no point at the On region's centre, and "
            "cannot be applied: a run has no PSF, or is scored by a θ² template in its place. Give "
            "the runs a PSF, as with attach_psf, and use PSFLikelihood. Or centre the region on "
            "the source and leave its spatial model out, and keep neighbours out of the region."
        )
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
    _warn_of_off_sources(datasets)


def _warn_of_off_sources(datasets: Sequence[SpectrumDatasetOnOff]) -> None:
    """Say which Off regions, and which parts of a field, are left out."""
    runs_with, without_off = defaultdict(list), []
    for dataset in datasets:
        shapes = {model.name: sky_shape(model.spatial_model) for model in sky_models(dataset)}
        for run in (x for x in run_set_of(dataset).runs if x.response.any() and x.geometry):
            assert run.geometry is not None
            for name, shape in shapes.items():
                if regions_with([shape], run):
                    runs_with[name, "the field" if run.field else "Off regions"].append(run.name)
            n_left_out = 0 if run.field else len(regions_with(shapes.values(), run))
            if 0 < n_left_out == len(run.geometry.off_regions):
                without_off.append(run.name)
    for (name, where), runs in runs_with.items():
        warn(f"Model {name} lies in {where} of run {listed(runs)}. The events there are left out.")
    if without_off:
        warn(
            f"Run {listed(without_off)} has no Off region without a source, and is left out. Use "
            "more Off regions, or FieldBackgroundMaker."
        )


def require_own_responses(
    models: Collection[SkyModel], datasets: Sequence[SpectrumDatasetOnOff]
) -> None:
    """Raise if any of some ``models`` lies in an On region where its responses are unknown."""
    for dataset in datasets:
        for model in (x for x in sky_models(dataset) if x in models):
            for run in (x for x in run_set_of(dataset).runs if x.response.any()):
                position = sky_shape(model.spatial_model).position
                position = position or source_of(run.likelihood).position
                is_inside = position and position_outside(position, dataset.counts.geom) < 0
                if (
                    position
                    and is_inside
                    and (beyond := _beyond_table(position, run)) > UNTABULATED
                ):
                    raise ValueError(
                        f"Model {model.name} lies {beyond:.2f} deg from where the responses of run "
                        f"{run.name} are known, so its flux would be wrong. If the dataset is from "
                        "a file of format 7 or earlier, reduce the run again. Otherwise centre the "
                        "On region on the source, and check the responses' range in offset."
                    )


def _beyond_table(position: Position, run: Run) -> float:
    """Return how far a ``position`` lies from any at which a ``run`` has responses, in deg."""
    assert run.geometry is not None
    distance, angle = map(np.atleast_1d, polar(run.geometry.centre, *position))
    if run.offsets is None:
        return float(distance.item())
    (offset,), nodes = run.offsets.of(east_north(distance**2, angle)), run.offsets.change.nodes
    return float(max(nodes[0] - offset, offset - nodes[-1]))
