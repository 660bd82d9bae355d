"""The model of a run: reading it, and fitting it."""

from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from gammapy.analysis import Analysis, AnalysisConfig
from gammapy.datasets import Datasets
from gammapy.modeling.models import Models, PowerLawSpectralModel, SkyModel, SpectralModel

from ..utils.files import Content
from ..utils.messages import listed, warn
from ..utils.text import read_yaml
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


def read_models(path: Path | None, source: str) -> Models:
    """Return the models in a file, or else a power law."""
    if path is None:
        return Models([SkyModel(PowerLawSpectralModel(index=2.5), name=source)])
    with blame(f"--model {path}"):
        models = _read(path)
        if source not in models.names:
            raise ValueError(
                f"flux_points.source is {source!r}, but the models are {listed(models.names)}. "
                "Make the names agree."
            )
    for model in models:
        spatial = model.spatial_model
        if spatial is not None and len(spatial.parameters.free_parameters):
            spatial.freeze()
            warn(f"The spatial parameters of {model.name} are frozen: a 1D fit cannot find them.")
    return models


def read_spectrum(path: Path) -> SpectralModel:
    """Return the spectrum of the one model in a file."""
    with blame(f"--model {path}"):
        models = _read(path)
        if len(models) != 1:
            raise ValueError(f"it holds {len(models)} models. Keep the source's alone.")
    return models[0].spectral_model


def _read(path: Path) -> Models:
    content = read_yaml(path)
    if not isinstance(content.get("components"), list):
        raise ValueError("it has no list of components. Write it with Gammapy's Models.write.")
    content.pop("covariance", None)  # the fit replaces it, so its file need not exist
    models = Models.from_dict(content, path=path.parent)
    for model in models:
        if not isinstance(model, SkyModel):
            raise ValueError(
                f"{model.name} is a {type(model).__name__}, but the Off regions give the "
                "background. Remove it."
            )
    for component, model in zip(content["components"], models, strict=True):
        _check_parameter_names(component, model)
    return models


def _check_parameter_names(component: Content, model: SkyModel) -> None:
    """Refuse a misspelt parameter, in whose place Gammapy would use a default."""
    for part in ("spectral", "spatial", "temporal"):
        for parameter in (component.get(part) or {}).get("parameters", ()):
            known = getattr(model, f"{part}_model").parameters.names
            if parameter["name"] not in known:
                raise ValueError(
                    f"{model.name} has no {part} parameter {parameter['name']!r}. Choose from "
                    f"{listed(known)}."
                )


def fit_models(config: AnalysisConfig, datasets: Datasets, models: Models) -> Fitted:
    """Fit as ``Analysis`` does, and leave on the datasets the models that the points should use."""
    source, start = config.flux_points.source, models.copy()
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
    if not len(models.parameters.free_parameters):
        warn("Nothing is fitted, since all parameters of the model are frozen.")
        return Fitted(None, False)

    analysis = Analysis(config)
    analysis.datasets = datasets
    with blame("The fit"), np.errstate(all="ignore"):  # the minimiser tries absurd values
        analysis.run_fit()
    best = datasets.stat_sum()
    datasets.models = [model for model in models if model.name != source]
    ts = datasets.stat_sum() - best
    converged = bool(analysis.fit_result.success)
    is_positive = np.all(models[source].spectral_model(_used_edges(datasets)).value >= 0)
    is_reference = bool(converged and ts >= MIN_TS and is_positive)
    datasets.models = models if is_reference else start
    if not is_reference:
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
