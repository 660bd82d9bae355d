"""Which of a dataset's models is the source that its events are scored for, and which are not.

The scored source has the likelihood's densities, and the exposure as it is. Each *neighbour* has
the densities and the share inside the On region that follow from its own spatial model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import PointSpatialModel, SkyModel, SpatialModel

from ..likelihoods.core import scores_theta2
from ..likelihoods.psf import direction_of, source_of
from ..likelihoods.source import Source
from ..utils.cache import Cache
from ..utils.types import Array
from .cells import Cells
from .fluxes import distance_outside, reaches_region, sky_models, true_flux, whole_flux
from .maps import MapValues
from .run import Run
from .run_set import run_set_of
from .temporal import temporal_factor

#: A point source this far from where it is scored, in deg, loses about a percent of its flux.
MISPLACED = 0.01
#: If no model is at the scored position, a point within a PSF's width of it is meant to be, in deg.
MEANT = 0.1
#: A neighbour further outside the On region, in deg, is left out: that is five widths of a PSF.
LEAKING = 0.5

_sources: Cache[Source] = Cache(64)


class Components(NamedTuple):
    """The models that put events into a dataset's On region."""

    models: list[SkyModel]
    #: For each model: 0 if it is scored as the likelihood's source, or else 1 + its neighbour.
    places: list[int]
    neighbours: list[Source]
    #: Models that would be neighbours, if the runs had a PSF to place them with.
    unplaced: list[SkyModel]

    def scored(self) -> list[SkyModel]:
        """Return the models that are taken to be the likelihood's source."""
        return [model for model, place in zip(self.models, self.places, strict=True) if not place]

    def flux(self, index: int, dataset: SpectrumDatasetOnOff) -> Array:
        """Return one model's flux per true-energy bin in cm⁻² s⁻¹, without its temporal part."""
        return (whole_flux if self.places[index] else true_flux)(self.models[index], dataset)


def components_of(dataset: SpectrumDatasetOnOff) -> Components:
    """Sort a dataset's models, from their positions and shapes alone."""
    runs, geom = run_set_of(dataset).runs, dataset.counts.geom
    every = sky_models(dataset)
    models = [model for model in every if reaches_region(model, geom, dataset.psf is not None)]
    if not runs or all(model.spatial_model is None for model in every):
        return Components(models, [0] * len(models), [], [])

    runs = tuple(run for run in runs if run.response.any()) or runs
    nearby = [m for m in every if m in models or distance_outside(m, geom) < LEAKING]
    can_place = all(map(_can_place, runs))
    scored = _scored(models, runs[0], is_alone=len(nearby) == 1 or not can_place)
    others = [model for model in every if model not in scored]
    if not others or not can_place:
        return Components(models, [0] * len(models), [], [m for m in others if m in models])
    others = [model for model in others if model in nearby]
    neighbours = [source_for(model.spatial_model) for model in others]
    models = [model for model in every if model in scored or model in others]
    places = [1 + others.index(model) if model in others else 0 for model in models]
    return Components(models, places, neighbours, [])


def source_for(spatial: SpatialModel) -> Source:
    """Return a frozen copy of a spatial model: the same one until a parameter changes."""
    key = tuple(parameter.value for parameter in spatial.parameters)
    return _sources.get(key, lambda: Source(spatial.copy()), spatial)


class _Candidate(NamedTuple):
    """A model that may be meant as the likelihood's source. The best one sorts first."""

    is_other_kind: bool
    #: From that source, in deg.
    distance: float
    number: int


def _scored(models: Sequence[SkyModel], run: Run, is_alone: bool) -> list[SkyModel]:
    """Return the models that are the likelihood's source.

    If none is, one that ``is_alone`` is meant to be. Among several, each keeps its own place.
    """
    assert run.geometry is not None
    source = source_of(run.likelihood)
    exact: list[SkyModel] = []
    candidates: list[_Candidate] = []
    for number, model in enumerate(models):
        own = None if model.spatial_model is None else source_for(model.spatial_model)
        if own is None or own.position is None or own.digest == source.digest:
            exact.append(model)
            continue
        distance = own.distance(source, run.geometry)
        if not (own.is_extended or source.is_extended) and distance <= MISPLACED:
            exact.append(model)
        elif distance <= MEANT or not isinstance(model.spatial_model, PointSpatialModel):
            candidates.append(_Candidate(own.is_extended != source.is_extended, distance, number))
    if not candidates:
        return exact

    best = min(candidates)
    is_only_choice = is_alone and not exact
    # An extended source's parameters have often been fitted since the likelihood copied them.
    is_refitted = source.is_extended and not best.is_other_kind and best.distance <= MEANT
    is_taken = any(model.spatial_model is not None for model in exact)
    if is_only_choice or (is_refitted and not is_taken):
        return [*exact, models[best.number]]
    return exact


def _can_place(run: Run) -> bool:
    """Return whether a run can tell where a neighbour's events fall."""
    has_template = scores_theta2(run.likelihood) and direction_of(run.likelihood) is None
    return run.psf is not None and not has_template


def neighbour_counts(dataset: SpectrumDatasetOnOff, components: Components) -> dict[str, Array]:
    """Return each neighbour's expected On events per energy bin, by its name."""
    if not components.neighbours:
        return {}
    maps, result = MapValues.of(dataset), {}
    runs = run_set_of(dataset).following(maps, dataset.name)
    for index, place in enumerate(components.places):
        if not place:
            continue
        model, flux = components.models[index], components.flux(index, dataset)
        counts = result[model.name] = np.zeros(maps.n_on.size)
        for run in (run for run in runs if run.response.any()):
            cells = Cells(run, maps.true_edges, [])
            per_flux = cells.events_per_flux(cells.parent, [components.neighbours[place - 1]])
            expected = per_flux[:, flux.size :] @ flux * temporal_factor(model, run.gti)
            np.add.at(counts, run.bins(maps.edges), expected)
    return result
