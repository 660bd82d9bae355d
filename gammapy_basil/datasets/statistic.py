"""The BASiL likelihood as a Gammapy fit statistic."""

from typing import cast

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.maps import RegionGeom
from gammapy.modeling.models import SkyModel
from gammapy.stats.fit_statistics import FitStatistic

from ..likelihoods.source import pixels_of
from ..utils.messages import warn
from ..utils.types import Array, Values
from .advice import check_places, runs_out, warn_of_extent, warn_of_running_out
from .clock import Clock
from .components import Components, components_of, source_for
from .fit_checks import (
    FittedDataset,
    check_flares,
    check_joint_fit,
    check_start,
    doubt_of_lag,
    is_minimising,
    is_ours,
    summing_datasets,
)
from .flare_time import return_bounds
from .fluxes import has_free_place, position_outside
from .forward import ForwardModel
from .maps import MapValues, check_dataset
from .run_set import HoldsRuns, run_set_of
from .temporal import is_timed, temporal_factor
from .time_checks import check_light_curve, require_fine_energies, require_light_curve

#: A minimiser may try any shape in passing. One that stays for this many steps per free parameter
#: is at or near a result.
PATIENCE = 8


def _last_forward_model(dataset: SpectrumDatasetOnOff) -> ForwardModel | None:
    kept = run_set_of(dataset).derived.get("forward model")
    return kept if isinstance(kept, ForwardModel) else None


def _forward_model(dataset: SpectrumDatasetOnOff, components: Components) -> ForwardModel:
    """Return the last forward model, or a new one if what it was made of has changed."""
    run_set, forward = run_set_of(dataset), _last_forward_model(dataset)
    maps = MapValues.of(dataset)
    checksums = [events.checksum() for run in run_set.runs for events in (run.on, run.off)]
    emitters, _ = components.emitters(is_timed(run_set.runs))
    layout = [
        (place, model and model.temporal_model.is_energy_dependent) for place, model in emitters
    ]
    key = (checksums, layout, [components.has_image or each.digest for each in components.placed])
    if forward is None or forward.key != key or not maps.equals(forward.maps):
        check_dataset(dataset)
        forward = run_set.derived["forward model"] = ForwardModel(dataset, maps, components, key)
    if forward.checked != (state := list(map(_state, components.models))):
        check_places([dataset], [components])
        _warn_of_held_extents(forward, components, dataset.counts.geom)
        forward.checked = state
    if forward.clocks and summing_datasets() is None:  # else another dataset may have one
        require_light_curve(components.models)
    _check_starts(forward, components)
    return forward


def _check_starts(forward: ForwardModel, components: Components) -> None:
    """Check each temporal model as it is at first, since a minimiser or a scan may go anywhere."""
    for model in components.models if forward.runs else ():
        temporal, true_edges = model.temporal_model, forward.maps.true_edges
        if temporal is None or temporal in forward.peaks:
            continue
        if any(each.prior is not None for each in temporal.parameters.free_parameters):
            require_fine_energies(model, true_edges)
            forward.peaks[temporal] = 1.0  # a sampler starts anywhere
        else:
            clocks = forward.clocks or (Clock(each.run.gti) for each in forward.runs)
            forward.peaks[temporal] = check_light_curve(model, clocks, true_edges)


def _components(dataset: SpectrumDatasetOnOff) -> Components:
    """Sort the models. One whose place was ever free stays placed, so that a scan has no step."""
    moving = run_set_of(dataset).derived.setdefault("moving", set())
    assert isinstance(moving, set)
    models = [each for each in dataset.models or () if getattr(each, "spatial_model", None)]
    moving.intersection_update(models)
    moving.update(filter(has_free_place, models))
    return components_of(dataset, moving)


def _warn_of_held_extents(forward: ForwardModel, components: Components, geom: RegionGeom) -> None:
    """Warn of the models in the region whose flux is fitted, with a held shape that runs out."""
    if not (forward.runs and components.has_image and (geometry := forward.runs[0].run.geometry)):
        return
    for model in components.models:
        is_fitted = len(model.spectral_model.parameters.free_parameters) > 0
        is_placed = source_for(model.spatial_model).position and not has_free_place(model)
        if is_fitted and is_placed and position_outside(model.position, geom) < 0:
            warn_of_extent(model, geometry)


def _watch_extents(forward: ForwardModel, components: Components) -> None:
    """Warn of a model whose place is fitted, once it rests largely outside the region."""
    for model, place in zip(components.models, components.places, strict=True):
        if components.has_image and forward.runs and has_free_place(model):
            geometry = forward.runs[0].run.geometry
            assert geometry is not None
            image = components.placed[place - 1].image(pixels_of(geometry))
            steps = (forward.steps_outside.get(model, 0) + 1) * runs_out(image)
            forward.steps_outside[model] = steps
            if steps == PATIENCE * len(model.parameters.free_parameters):
                warn_of_running_out(model.name, image)


def _state(model: SkyModel) -> tuple:
    """Return what a user may change in a model between fits, and a fit leaves alone."""
    parts = model.spatial_model, model.temporal_model
    return model, *parts, [p.value if p.frozen else None for p in model.parameters]


def _check_fit(dataset: SpectrumDatasetOnOff) -> None:
    """Look once at a whole fit, when the last of its datasets has been evaluated."""
    datasets = summing_datasets()
    if datasets is None or next(filter(is_ours, reversed(datasets)), None) is not dataset:
        return
    pairs = [(each, _last_forward_model(each)) for each in filter(is_ours, datasets)]
    fitted = [(each, forward) for each, forward in pairs if forward and forward.likelihood]
    key, derived = [(id(f), f.checked) for _, f in fitted], run_set_of(dataset).derived
    if derived.get("checked fit") != key:
        summaries = [_summary(*pair) for pair in fitted]
        check_flares(summaries)
        check_joint_fit(summaries)
        derived["checked fit"], derived["fitted events"] = key, [each.events for each in summaries]
    # The statistic is right whatever is free. Only a minimiser needs to see every parameter.
    if derived.get("checked start") != key and is_minimising():
        check_start([_summary(*pair) for pair in fitted], datasets)
        derived["checked start"] = key
    if any(forward.is_timed for _, forward in fitted):
        events = cast("list[dict[SkyModel, float]]", derived["fitted events"])
        said, doubt = derived.get("doubt of lag"), doubt_of_lag(events)
        derived["doubt of lag"] = doubt
        if doubt and doubt != said:
            warn(doubt)


def _summary(dataset: SpectrumDatasetOnOff, forward: ForwardModel) -> FittedDataset:
    assert forward.likelihood is not None
    components, events = _components(dataset), {}
    for index, (model, place) in enumerate(zip(components.models, components.places, strict=True)):
        flux = _temporal_factor(model, dataset, forward) * components.flux(index, dataset)
        events[model] = forward.events(flux, place)
    return FittedDataset(
        forward.likelihood,
        forward.runs,
        events,
        components.has_image,
        forward.peaks if forward.is_timed else {},
        forward.stated_errors,
    )


def _temporal_factor(
    model: SkyModel, dataset: SpectrumDatasetOnOff, forward: ForwardModel
) -> Values:
    """Return the mean of a model's temporal part, unless the likelihood itself applies that."""
    if model.temporal_model is None or forward.is_timed:
        return 1.0
    runs, edges = run_set_of(dataset).runs, forward.maps.true_edges
    factor, *others = (temporal_factor(model, run.gti, edges) for run in runs)
    if others and not np.allclose(np.array(others), factor, rtol=1e-9, atol=0):
        raise ValueError(
            f"Model {model.name} varies in time, and dataset {dataset.name} is a stack. Fit its "
            "runs jointly instead, or multiply its likelihood by TimeLikelihood()."
        )
    return factor


class BasilFitStatistic(FitStatistic):
    """Minus twice the log of the marginal likelihood, which is 0 without any signal."""

    @classmethod
    def stat_array_dataset(cls, dataset: SpectrumDatasetOnOff) -> Array:
        """Return the statistic per energy bin. Merged bins share theirs evenly."""
        return_bounds()
        if not isinstance(dataset, HoldsRuns):
            raise TypeError(
                f"The 'basil' statistic needs events, and dataset {dataset.name} has none. Pass it "
                "through BasilMaker."
            )
        return _statistic(dataset)

    @classmethod
    def stat_sum_dataset(cls, dataset: SpectrumDatasetOnOff) -> float:
        """Return the sum over the bins, in which the masks are already applied."""
        total = float(cls.stat_array_dataset(dataset).sum())
        _check_fit(dataset)
        return total


def _statistic(dataset: SpectrumDatasetOnOff) -> Array:
    if dataset.counts_off is None or not (run_set_of(dataset).runs or dataset.counts.data.any()):
        return np.zeros(dataset.data_shape)
    components = _components(dataset)
    forward = _forward_model(dataset, components)
    _watch_extents(forward, components)
    emitters, emitter_of = components.emitters(forward.is_timed)
    flux = np.zeros((len(emitters), forward.maps.true_edges.size - 1))
    for index, model in enumerate(components.models):
        in_time = _temporal_factor(model, dataset, forward)
        flux[emitter_of[index]] += in_time * components.flux(index, dataset)
    return forward(flux, components.placed, emitters).reshape(dataset.data_shape)
