"""Reading a file of models."""

from pathlib import Path

from astropy.coordinates import SkyCoord
from gammapy.modeling.models import (
    Models,
    PointSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
    SpectralModel,
)

from ..estimators.freedom import free_scales
from ..forward.fluxes import has_free_place
from ..utils.files import Content
from ..utils.messages import listed, warn
from ..utils.text import read_yaml
from .console import blame


def read_models(path: Path | None, source: str, free_spatial: bool, centre: SkyCoord) -> Models:
    """Return the models in a file, or else a power law at a ``centre``.

    They stay put but for ``free_spatial``.
    """
    if path is None:
        point = PointSpatialModel.from_position(centre) if free_spatial else None
        return Models([SkyModel(PowerLawSpectralModel(index=2.5), point, name=source)])
    with blame(f"--model {path}"):
        models = _read(path)
        if source not in models.names:
            raise ValueError(
                f"flux_points.source is {source!r}, but the models are {listed(models.names)}. "
                "Make the names agree."
            )
        if free_spatial and not any(map(has_free_place, models)):
            raise ValueError("--free-spatial finds no free spatial parameter. Set frozen: false.")
    for model in models:
        spatial = model.spatial_model
        if has_free_place(model) and not free_spatial:
            spatial.freeze()
            warn(f"The spatial parameters of {model.name} are frozen. --free-spatial fits them.")
        if spatial is None and model.name != source:
            if free_scales(model, models[source]):
                raise ValueError(
                    f"--model: {model.name} has a free flux and no spatial model, so a flux point "
                    f"cannot tell it from {source}. If it is a neighbour, give it a spatial model. "
                    "If it is a part of the source, add their spectra in one model, or freeze it."
                )
            warn(
                f"{model.name} has no spatial model, so it is taken to lie where {source} does, "
                f"and its whole flux is taken from {source}'s. If it is a neighbour, give it one."
            )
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
