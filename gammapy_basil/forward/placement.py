"""Where each of a dataset's models puts its events.

The *scored* source is the likelihood's. It has that one's densities, and the exposure as it is. Any
other model is *placed*: its densities and its share inside the On region follow from its own
spatial model.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel

from ..likelihoods.aperture import PositionBins
from ..likelihoods.core import scores_theta2
from ..likelihoods.psf import direction_of, source_of
from ..likelihoods.sky_shape import CENTRED, SkyShape, sky_shape
from ..utils.types import Array
from .fluxes import (
    distance_outside,
    folds_with_own_psf,
    reaches_region,
    sky_models,
    true_flux,
    whole_flux,
)
from .run import Run
from .run_set import run_set_of

#: A point source this far from where it is scored, in deg, loses about a percent of its flux.
MISPLACED = 0.01
#: A neighbour further outside the On region, in deg, is left out: that is five widths of a PSF.
LEAKING = 0.5


class Placement(NamedTuple):
    """The models that put events into a dataset's On region."""

    models: list[SkyModel]
    #: Those of them that are not the scored source.
    placed: list[SkyModel]
    #: Models that the runs cannot place. They count as the scored source until they are refused.
    unplaced: list[SkyModel]
    #: Whether the events tell a model's position and shape.
    has_image: bool = False

    def scored(self) -> list[SkyModel]:
        """Return the models that are taken to be the likelihood's source."""
        return [model for model in self.models if model not in self.placed]

    def shape(self, model: SkyModel) -> SkyShape | None:
        """Return a ``model``'s `Source.shape`."""
        return sky_shape(model.spatial_model) if model in self.placed else None

    def flux(self, model: SkyModel, dataset: SpectrumDatasetOnOff) -> Array:
        """Return a ``model``'s flux per true-energy bin in cm⁻² s⁻¹, without its temporal part."""
        return (whole_flux if model in self.placed else true_flux)(model, dataset)


def placement_of(dataset: SpectrumDatasetOnOff, moving: Collection[SkyModel] = ()) -> Placement:
    """Sort a ``dataset``'s models, from their positions and shapes alone.

    Those that are ``moving`` are placed if they can be, even while they match the scored source.
    """
    runs, geom = run_set_of(dataset).runs, dataset.counts.geom
    every, is_folded = sky_models(dataset), folds_with_own_psf(dataset)
    models = [model for model in every if reaches_region(model, geom, is_folded)]
    if not runs or all(model.spatial_model is None for model in every):
        return Placement(models, [], [])
    runs = tuple(run for run in runs if run.response.any()) or runs
    has_psf, has_image = all(run.psf is not None for run in runs), all(map(_has_image, runs))
    has_template = any(map(_has_theta2_template, runs))

    # Which models are the likelihood's source?
    scored = [m for m in models if not (has_image and m in moving) and _is_scored(m, runs[0])]
    if has_psf and not is_folded and any(run.is_uncorrected for run in runs):
        scored = [m for m in scored if not _has_extent(m)]  # which gives a shape its whole flux
    if has_template or not (has_psf and all(map(_takes_any_shape, runs))):
        # A model that fills the sky has no place to go.
        scored = [m for m in models if m in scored or not sky_shape(m.spatial_model).position]

    others = [m for m in every if m in models or distance_outside(m, geom) < LEAKING]
    others = [model for model in others if model not in scored]
    if has_template or not has_psf:
        # A template is the shape of one source, which may be extended. Its containment needs a PSF.
        others = [model for model in others if model in models]
        is_the_source = not scored and len(others) == 1 and _has_extent(others[0])
        if not (has_psf and is_the_source):
            is_counted_right = is_folded and (is_the_source or not has_template)
            return Placement(models, [], [] if is_counted_right else others)
    models = [model for model in every if model in scored or model in others]
    return Placement(models, others, [], has_image)


def position_bins(
    datasets: Sequence[SpectrumDatasetOnOff],
    placements: Sequence[Placement],
    rings: PositionBins = PositionBins.RINGS,
) -> PositionBins:
    """Return ``rings``, unless any of the ``datasets`` with their ``placements`` needs pixels."""
    runs = (run for dataset in datasets for run in run_set_of(dataset).runs)
    needs_pixels = any(each.placed for each in placements) or any(
        not source_of(run.likelihood).has_rings(run.geometry)
        for run in runs
        if run.geometry is not None and direction_of(run.likelihood)
    )
    return PositionBins.PIXELS if needs_pixels else rings


def _is_scored(model: SkyModel, run: Run) -> bool:
    """Return whether a model is the source of a run's likelihood."""
    if model.spatial_model is None:
        return True
    assert run.geometry is not None
    own, source = sky_shape(model.spatial_model), source_of(run.likelihood)
    if own.position is None or own.digest == source.digest:
        return own.digest == source.digest
    leeway = CENTRED if own.is_extended else MISPLACED
    return own.has_form_of(source) and own.distance(source, run.geometry) <= leeway


def _has_extent(model: SkyModel) -> bool:
    """Return whether a model is neither a point nor fills the sky."""
    source = sky_shape(model.spatial_model)
    return source.is_extended and source.position is not None


def _takes_any_shape(run: Run) -> bool:
    """Return whether a run's responses hold for any spatial model."""
    return run.geometry is not None and run.geometry.rad_max is None and run.phases is None


def _has_image(run: Run) -> bool:
    """Return whether a run scores its events by their pixels, for any spatial model."""
    return _takes_any_shape(run) and direction_of(run.likelihood) is not None


def _has_theta2_template(run: Run) -> bool:
    """Return whether a template, and not the PSF, says where the signal's events fall."""
    return scores_theta2(run.likelihood) and direction_of(run.likelihood) is None
