"""The fit of ``gammapy-basil run``, and which models the flux points then use."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from gammapy.analysis import AnalysisConfig
from gammapy.datasets import Datasets, SpectrumDatasetOnOff
from gammapy.modeling import Fit, Parameter, Parameters
from gammapy.modeling.models import (
    Models,
    ScaleSpectralModel,
    SkyModel,
)

from ..datasets.statistic import BasilFitStatistic
from ..forward.fluxes import scale_parameters
from ..forward.placement import placement_of
from ..utils.messages import listed, warn
from ..utils.types import Array
from .console import blame
from .energies import used_edges

log = logging.getLogger(__name__)

#: Below this TS a fitted shape is mostly noise, and would distort the limits.
MIN_TS = 9.0
#: A second search has found another minimum if its statistic is lower by this much.
NOTABLE_GAIN = 1.0
#: A neighbour that is not there keeps this share of its error as its flux. The points integrate
#: a free flux out as a factor on its value, so that must be above 0.
NEXT_TO_NOTHING = 1e-3


class Fitted(NamedTuple):
    """What came of a fit."""

    #: None if the fit failed.
    models: Models | None
    #: Whether the flux points take their spectral shape from it.
    is_reference: bool


def fit_models(config: AnalysisConfig, datasets: Datasets, models: Models) -> Fitted:
    """Fit the datasets' stack, and leave on them the models that the points should use.

    A stack keeps each run's events and responses, and gives the same as a joint fit.
    """
    for model in models:
        if model.datasets_names is not None and set(datasets.names) - set(model.datasets_names):
            raise ValueError(
                f"--model: the datasets_names of {model.name} do not cover the datasets, which are "
                f"{listed(datasets.names)}. Remove that key."
            )
        model.datasets_names = None
    # Not in a `Datasets`, which keeps putting back the errors that its models were set with.
    stack = datasets[0] if len(datasets) == 1 else datasets.stack_reduce()
    fitted = _fit_stack(stack, models, config.flux_points.source)
    datasets.models = list(stack.models)
    return fitted


def _fit_stack(stack: SpectrumDatasetOnOff, models: Models, source: str) -> Fitted:
    stack.models = models
    _freeze_distant_models(stack, models, source)
    if not len(models.parameters.free_parameters):
        return Fitted(None, False)

    start = models.copy()
    converged = _fit_above_zero(stack, source)
    best = BasilFitStatistic.stat_sum_dataset(stack)
    ts = _stat_without(source, stack, models) - best
    is_positive = np.all(models[source].spectral_model(used_edges([stack])).value >= 0)
    is_reference = bool(converged and ts >= MIN_TS and is_positive)
    stack.models = models
    if not is_reference:
        _fit_other_models(stack, start, source)
        stack.models = start
        problem = (
            f"{source} is too faint to fit its spectrum"
            if ts < MIN_TS or not is_positive
            else "The fit did not converge"
        )
        warn(
            f"{problem}, so the points assume the starting model's shape"
            f"{'' if converged else ', and no fitted model is written'}. Choose that shape, and "
            "which parameters are free, with --model."
        )
    return Fitted(models if converged else None, is_reference)


def _fit(stack: SpectrumDatasetOnOff) -> bool:
    """Fit the stack's models, and return whether that converged."""
    free = stack.models.parameters.free_parameters
    start = free.value
    with blame("The fit"), np.errstate(all="ignore"):  # the minimiser tries absurd values
        result = Fit().run([stack])
        found, lowest = free.value, BasilFitStatistic.stat_sum_dataset(stack)
        # From a flux that is far too low, the fit can end in a false minimum, with a spectrum so
        # steep that all events have migrated from below the threshold.
        _set(free, start)
        if _fit_fluxes_first(stack) < lowest - NOTABLE_GAIN:
            result = Fit().run([stack])
        else:
            _set(free, found)
    return bool(result.success)


def _fit_fluxes_first(stack: SpectrumDatasetOnOff) -> float:
    """Fit the amplitudes alone, and then all that is free. Return the statistic."""
    scales = {id(each) for model in stack.models for each in scale_parameters(model)}
    free = stack.models.parameters.free_parameters
    shapes = [each for each in free if id(each) not in scales]
    if not 0 < len(shapes) < len(free):
        return np.inf
    for parameter in shapes:
        parameter.frozen = True
    Fit().optimize([stack])
    for parameter in shapes:
        parameter.frozen = False
    if all(each.value <= 0 for each in free if id(each) in scales):  # nothing to find a shape for
        return np.inf
    return Fit().optimize([stack]).total_stat


def _set(parameters: Parameters, values: Array) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value


def _fit_above_zero(stack: SpectrumDatasetOnOff, source: str) -> bool:
    """Fit with no other flux below 0, and return whether that converged.

    A flux that ends at 0 stays free, so that the errors and the points allow for it.
    """
    models = stack.models
    absent: list[tuple[Parameter, float]] = []
    start = [(parameter, parameter.value) for parameter in models.parameters.free_parameters]
    # One that shares its amplitude with the source stands and falls with that.
    others = [
        (model, scale)
        for model in _free_besides(source, models)
        for scale in scale_parameters(model)
        if all(scale is not own for own in models[source].parameters)
    ]
    converged = _fit(stack)
    while negative := [(m, scale) for m, scale in others if scale.value <= 0 and not scale.frozen]:
        # The clearest goes first, since it may have pushed the others down.
        model, scale = min(negative, key=lambda pair: pair[1].value / (pair[1].error or np.inf))
        absent.append((scale, scale.error if scale.error > 0 else -scale.value))
        for parameter, value in start:
            parameter.value = parameter.value if parameter.frozen else value
        scale.value, scale.frozen = 0, True
        if not model.spectral_model(used_edges([stack])).value.any():
            _freeze_own(model, [each for each in models if each is not model])
        converged = _fit(stack) if len(models.parameters.free_parameters) else True
    for scale, error in absent:
        scale.value, scale.error, scale.frozen = NEXT_TO_NOTHING * error, error, False
    if absent and converged:
        with blame("The fit"), np.errstate(all="ignore"):
            converged = Fit().covariance([stack]).success
    return converged


def _freeze_own(model: SkyModel, others: Iterable[SkyModel]) -> None:
    """Freeze the parameters of a model that it shares with none of the others."""
    linked = {id(parameter) for other in others for parameter in other.parameters}
    for parameter in model.parameters:
        parameter.frozen |= id(parameter) not in linked


def _free_besides(source: str, models: Models) -> list[SkyModel]:
    return [m for m in models if m.name != source and len(m.parameters.free_parameters)]


def _freeze_distant_models(stack: SpectrumDatasetOnOff, models: Models, source: str) -> None:
    """Freeze the models that put no event into the On region: no fit of them could converge."""
    near = set(placement_of(stack).models)
    for model in _free_besides(source, models):
        if model not in near:
            _freeze_own(model, near)
            log.info("%s lies too far from the On region to count, and is not fitted.", model.name)


def _with_scaled(source: str, models: Models) -> Models:
    """Return the same models, but for a source whose only free parameter is a norm."""
    scaled = models[source].copy(name=source)
    scaled.freeze()
    scaled.spectral_model = ScaleSpectralModel(scaled.spectral_model)
    return Models([scaled if model.name == source else model for model in models])


def _stat_without(source: str, stack: SpectrumDatasetOnOff, models: Models) -> float:
    """Return the best statistic at zero flux, where the other models may take its events."""
    null = _with_scaled(source, models.copy())
    null[source].spectral_model.norm.value = 0
    null[source].freeze()
    stack.models = null
    if _free_besides(source, null):
        _fit(stack)
    return BasilFitStatistic.stat_sum_dataset(stack)


def _fit_other_models(stack: SpectrumDatasetOnOff, models: Models, source: str) -> None:
    """Fit all models but the source's in place, beside a source of fixed shape and free flux.

    The points hold the others' shapes. Left at its starting ones, a bright neighbour would hand
    its events to the source.
    """
    free = [model.name for model in _free_besides(source, models)]
    if not free:
        return
    stack.models = _with_scaled(source, models)
    if not _fit_above_zero(stack, source):
        raise ValueError(
            f"The fit of {listed(free)} did not converge, and the flux of {source} depends on it. "
            "In --model, start it nearer to the truth, or freeze what the data cannot tell."
        )
