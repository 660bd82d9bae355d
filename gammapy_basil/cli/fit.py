"""The fit of ``gammapy-basil run``, and which models the flux points then use."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from gammapy.analysis import Analysis, AnalysisConfig
from gammapy.datasets import Datasets
from gammapy.modeling.models import (
    Models,
    ScaleSpectralModel,
    SkyModel,
)

from ..datasets.components import components_of
from ..utils.messages import listed, warn
from .console import blame

#: Below this TS a fitted shape is mostly noise, and would distort the limits.
MIN_TS = 9.0
#: The factor by which true energies should reach past the analysed ones: 2σ at a 20% resolution.
MARGIN = 1.5


class Fitted(NamedTuple):
    """What came of a fit."""

    #: None if the fit failed.
    models: Models | None
    #: Whether the flux points take their spectral shape from it.
    is_reference: bool


def fit_models(config: AnalysisConfig, datasets: Datasets, models: Models) -> Fitted:
    """Fit as ``Analysis`` does, and leave on the datasets the models that the points should use."""
    source = config.flux_points.source
    for model in models:
        if model.datasets_names is not None and set(datasets.names) - set(model.datasets_names):
            raise ValueError(
                f"--model: the datasets_names of {model.name} do not cover the datasets, which are "
                f"{listed(datasets.names)}. Remove that key."
            )
    span = config.fit.fit_range
    for dataset in datasets:
        dataset.mask_fit = dataset.counts.geom.energy_mask(span.min, span.max)
    _check_energies(config, datasets)
    datasets.models = models
    _freeze_distant_models(datasets, models, source)
    if not len(models.parameters.free_parameters):
        warn("Nothing is fitted, since all parameters of the model are frozen.")
        return Fitted(None, False)

    start = models.copy()
    converged = _fit(config, datasets)
    best = datasets.stat_sum()
    ts = _stat_without(source, config, datasets, models) - best
    is_positive = np.all(models[source].spectral_model(_used_edges(datasets)).value >= 0)
    is_reference = bool(converged and ts >= MIN_TS and is_positive)
    datasets.models = models
    if not is_reference:
        _fit_other_models(config, datasets, start, source)
        datasets.models = start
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


def _fit(config: AnalysisConfig, datasets: Datasets) -> bool:
    """Fit the datasets' models, and return whether that converged."""
    analysis = Analysis(config)
    analysis.datasets = datasets
    with blame("The fit"), np.errstate(all="ignore"):  # the minimiser tries absurd values
        analysis.run_fit()
    return bool(analysis.fit_result.success)


def _free_besides(source: str, models: Models) -> list[SkyModel]:
    return [m for m in models if m.name != source and len(m.parameters.free_parameters)]


def _freeze_distant_models(datasets: Datasets, models: Models, source: str) -> None:
    """Freeze the models that put no event into the On region: no fit of them could converge."""
    near = {model for dataset in datasets for model in components_of(dataset).models}
    linked = {id(parameter) for model in near for parameter in model.parameters}
    for model in _free_besides(source, models):
        if model not in near:
            for parameter in model.parameters:
                parameter.frozen |= id(parameter) not in linked
            warn(f"{model.name} lies too far from the On region to count, and is not fitted.")


def _with_scaled(source: str, models: Models) -> Models:
    """Return the same models, but for a source whose only free parameter is a norm."""
    scaled = models[source].copy(name=source)
    scaled.freeze()
    scaled.spectral_model = ScaleSpectralModel(scaled.spectral_model)
    return Models([scaled if model.name == source else model for model in models])


def _stat_without(source: str, config: AnalysisConfig, datasets: Datasets, models: Models) -> float:
    """Return the best statistic at zero flux, where the other models may take its events."""
    null = _with_scaled(source, models.copy())
    null[source].spectral_model.norm.value = 0
    null[source].freeze()
    datasets.models = null
    if _free_besides(source, null):
        _fit(config, datasets)
    return datasets.stat_sum()


def _fit_other_models(
    config: AnalysisConfig, datasets: Datasets, models: Models, source: str
) -> None:
    """Fit all models but the source's in place, beside a source of fixed shape and free flux.

    The points take the others' fluxes as known. Left at its starting value, a bright neighbour
    would hand its events to the source.
    """
    free = [model.name for model in _free_besides(source, models)]
    if not free:
        return
    datasets.models = _with_scaled(source, models)
    if not _fit(config, datasets):
        raise ValueError(
            f"The fit of {listed(free)} did not converge, and the flux of {source} depends on it. "
            "In --model, start it nearer to the truth, or freeze what the data cannot tell."
        )


def _used_edges(datasets: Datasets) -> u.Quantity:
    """Return the edges of the energy bins in which any dataset is analysed."""
    used = np.any([dataset.mask.data.ravel() for dataset in datasets], axis=0)
    return datasets[0].counts.geom.axes["energy"].edges[np.r_[used, False] | np.r_[False, used]]


def _check_energies(config: AnalysisConfig, datasets: Datasets) -> None:
    edges, true = _used_edges(datasets), config.datasets.geom.axes.energy_true
    if not edges.size:
        raise ValueError("fit.fit_range holds no whole energy bin inside the safe range. Widen it.")
    # Gammapy's default true axis is narrow, and stays so when only the other axis is set.
    if true.min > edges[0] / MARGIN or true.max < edges[-1] * MARGIN:
        warn(
            f"datasets.geom.axes.energy_true, {true.min:.3g} to {true.max:.3g}, does not reach "
            f"well beyond the analysed {edges[0]:.3g} to {edges[-1]:.3g}. Events that migrate in "
            "are not predicted, so the flux near the ends may be too high. Widen it."
        )
