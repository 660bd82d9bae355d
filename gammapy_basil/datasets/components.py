"""Where each of a dataset's models puts its events.

The *scored* source is the likelihood's. It has that one's densities, and the exposure as it is. Any
other model is *placed*: its densities and its share inside the On region follow from its own
spatial model.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel, SpatialModel

from ..likelihoods.core import scores_theta2
from ..likelihoods.psf import direction_of, source_of
from ..likelihoods.source import CENTRE, CENTRED, Source
from ..utils.cache import Cache
from ..utils.types import Array
from .cells import Cells
from .fluxes import (
    distance_outside,
    folds_with_own_psf,
    reaches_region,
    sky_models,
    true_flux,
    whole_flux,
)
from .maps import MapValues
from .run import Run
from .run_set import run_set_of
from .temporal import temporal_factor
from .timing import Emitter

#: A point source this far from where it is scored, in deg, loses about a percent of its flux.
MISPLACED = 0.01
#: A neighbour further outside the On region, in deg, is left out: that is five widths of a PSF.
LEAKING = 0.5

_sources: Cache[Source] = Cache(64)


class Components(NamedTuple):
    """The models that put events into a dataset's On region."""

    models: list[SkyModel]
    #: For each model: 0 if it is the scored source, or else 1 + its index in ``placed``.
    places: list[int]
    placed: list[Source]
    #: Models that the runs cannot place. They count as the scored source until they are refused.
    unplaced: list[SkyModel]
    #: Whether the events tell a model's position and shape.
    has_image: bool = False

    def scored(self) -> list[SkyModel]:
        """Return the models that are taken to be the likelihood's source."""
        return [model for model, place in zip(self.models, self.places, strict=True) if not place]

    def emitters(self, is_timed: bool) -> tuple[list[Emitter], list[int]]:
        """Return the places and, if the dataset ``is_timed``, the models that vary.

        Also return which of these each model is.
        """
        result, index = list(map(Emitter, range(1 + len(self.placed)))), list(self.places)
        for number, model in enumerate(self.models):
            if is_timed and model.temporal_model is not None:
                index[number] = len(result)
                result.append(Emitter(self.places[number], model))
        return result, index

    def flux(self, index: int, dataset: SpectrumDatasetOnOff) -> Array:
        """Return one model's flux per true-energy bin in cm⁻² s⁻¹, without its temporal part."""
        return (whole_flux if self.places[index] else true_flux)(self.models[index], dataset)


def components_of(dataset: SpectrumDatasetOnOff, moving: Collection[SkyModel] = ()) -> Components:
    """Sort a ``dataset``'s models, from their positions and shapes alone.

    Those that are ``moving`` are placed if they can be, even while they match the scored source.
    """
    runs, geom = run_set_of(dataset).runs, dataset.counts.geom
    every, is_folded = sky_models(dataset), folds_with_own_psf(dataset)
    models = [model for model in every if reaches_region(model, geom, is_folded)]
    if not runs or all(model.spatial_model is None for model in every):
        return Components(models, [0] * len(models), [], [])
    runs = tuple(run for run in runs if run.response.any()) or runs
    has_psf, has_image = all(run.psf is not None for run in runs), all(map(_has_image, runs))
    has_template = any(map(_has_theta2_template, runs))

    # Which models are the likelihood's source?
    scored = [m for m in models if not (has_image and m in moving) and _is_scored(m, runs[0])]
    if has_psf and not is_folded and any(run.is_uncorrected for run in runs):
        scored = [m for m in scored if not _has_extent(m)]  # which gives a shape its whole flux
    if has_template or not (has_psf and all(map(_takes_any_shape, runs))):
        # A model that fills the sky has no place to go.
        scored = [m for m in models if m in scored or not source_for(m.spatial_model).position]

    others = [m for m in every if m in models or distance_outside(m, geom) < LEAKING]
    others = [model for model in others if model not in scored]
    if has_template or not has_psf:
        # A template is the shape of one source, which may be extended. Its containment needs a PSF.
        others = [model for model in others if model in models]
        is_the_source = not scored and len(others) == 1 and _has_extent(others[0])
        if not (has_psf and is_the_source):
            is_counted_right = is_folded and (is_the_source or not has_template)
            return Components(models, [0] * len(models), [], [] if is_counted_right else others)
    models = [model for model in every if model in scored or model in others]
    places = [1 + others.index(model) if model in others else 0 for model in models]
    placed = [source_for(model.spatial_model) for model in others]
    return Components(models, places, placed, [], has_image)


def needs_pixels(dataset: SpectrumDatasetOnOff, components: Components) -> bool:
    """Return whether rings would not do for a ``dataset`` that has these ``components``."""
    return bool(components.placed) or any(
        not source_of(run.likelihood).has_rings(run.geometry)
        for run in run_set_of(dataset).runs
        if run.geometry is not None and direction_of(run.likelihood)
    )


def source_for(spatial: SpatialModel | None) -> Source:
    """Return a frozen copy of a spatial model: the same one until a parameter changes."""
    if spatial is None:
        return CENTRE
    key = tuple(parameter.value for parameter in spatial.parameters)
    return _sources.get(key, lambda: Source(spatial.copy()), spatial)


def _is_scored(model: SkyModel, run: Run) -> bool:
    """Return whether a model is the source of a run's likelihood."""
    if model.spatial_model is None:
        return True
    assert run.geometry is not None
    own, source = source_for(model.spatial_model), source_of(run.likelihood)
    if own.position is None or own.digest == source.digest:
        return own.digest == source.digest
    leeway = CENTRED if own.is_extended else MISPLACED
    return own.has_shape_of(source) and own.distance(source, run.geometry) <= leeway


def _has_extent(model: SkyModel) -> bool:
    """Return whether a model is neither a point nor fills the sky."""
    source = source_for(model.spatial_model)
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


def own_counts(dataset: SpectrumDatasetOnOff, components: Components) -> dict[str, Array]:
    """Return the expected On events per energy bin that Gammapy cannot give, by model name."""
    pairs = enumerate(zip(components.models, components.places, strict=True))
    is_all = dataset.psf is not None  # Gammapy would apply that to a corrected exposure too
    wanted = [(i, m, place) for i, (m, place) in pairs if is_all or place or m.temporal_model]
    if not wanted or not run_set_of(dataset).runs:
        return {}
    maps, result = MapValues.of(dataset), {}
    runs = run_set_of(dataset).following(maps, dataset.name)
    for index, model, place in wanted:
        flux, placed = components.flux(index, dataset), components.placed[place - 1 : place]
        counts = result[model.name] = np.zeros(maps.n_on.size)
        for run in (run for run in runs if run.response.any()):
            cells = Cells(run, maps.true_edges, [])
            per_flux = cells.events_per_flux(cells.parent, placed)[:, -flux.size :]
            in_time = temporal_factor(model, run.gti, maps.true_edges)
            np.add.at(counts, run.bins(maps.edges), per_flux @ (flux * in_time))
    return result
