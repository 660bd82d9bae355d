"""Which models a flux point measures, and how well it knows the others."""

import copy
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel

from ..datasets.components import Components
from ..datasets.fluxes import scale_parameters
from ..datasets.rates import holds_flux
from ..utils.messages import listed, warn
from ..utils.types import Array

#: The relative error that is tried for a known flux whose amplitude states none.
USUAL_FLUX_ERROR = 0.1
#: Derivatives are taken over this share of a parameter's error.
STEP = 1e-3


def source_model(datasets: Sequence[SpectrumDatasetOnOff], source: int | str) -> SkyModel:
    """Return the model with this name or index."""
    models = list({id(m): m for dataset in datasets for m in dataset.models or ()}.values())
    names = [model.name for model in models]
    if not models:
        raise ValueError(
            "The datasets have no model. Set one first: datasets.models = [SkyModel(...)]."
        )
    if len(set(names)) < len(names):
        raise ValueError(
            f"Different models share a name, among {listed(names)}. Set datasets.models once."
        )
    if source not in (names if isinstance(source, str) else range(-len(names), len(names))):
        raise ValueError(f"There is no source {source!r}. The models are: {listed(names)}.")
    model = models[names.index(source) if isinstance(source, str) else source]
    if not isinstance(model, SkyModel):
        raise ValueError(f"Source {source!r} is a {type(model).__name__}. Choose a SkyModel.")
    if holds_flux(model):
        raise ValueError(
            f"The light-curve template of {model.name} is in units of flux, so its spectral model "
            "is no spectrum to state a point's flux by. Give it a spectrum, and divide the "
            "template by that, which leaves it without a unit."
        )
    return model


def measured_models(
    source: SkyModel, components: Sequence[Components], energy: u.Quantity
) -> list[list[SkyModel]]:
    """Return for each dataset the models that the norm scales.

    That is the source or, in the datasets of other targets, the models that share its flux. Their
    spectra are compared at ``energy``.
    """
    elsewhere = {m: None for each in components if source not in each.models for m in each.models}
    linked = [model for model in elsewhere if _shares_flux(source, model, energy)]
    if linked:
        warn(
            f"{listed(model.name for model in linked)} shares the spectrum or the amplitude of "
            f"{source.name}, so the norm is measured in the datasets of both. To measure "
            f"{source.name} alone, pass its own datasets."
        )
    return [
        [source] if source in each.models else [model for model in each.models if model in linked]
        for each in components
    ]


def _shares_flux(one: SkyModel, other: SkyModel, energy: u.Quantity) -> bool:
    """Return whether two models have one spectrum, or a parameter that both are proportional to."""
    spectra = one.spectral_model, other.spectral_model
    if spectra[0] is spectra[1]:
        return True
    theirs = set(map(id, spectra[1].parameters))
    for parameter in (p for p in spectra[0].parameters if id(p) in theirs):
        doubled, *changed = copy.deepcopy((parameter, *spectra))  # which keeps their link
        doubled.value *= 2
        pairs = zip(changed, spectra, strict=True)
        with np.errstate(all="ignore"):
            if all(u.allclose(new(energy), 2 * old(energy), rtol=1e-6) for new, old in pairs):
                return True
    return False


def relative_error(model: SkyModel, energy: Array) -> Array:
    """Return the relative error of a model's flux at energies in TeV, from its parameters' errors.

    Gammapy's own method draws random samples, and takes a thousand times as long.
    """
    errors = np.array([parameter.error for parameter in model.spectral_model.parameters])
    uncertain = np.flatnonzero(errors > 0)
    unstated = 0.0 if any(p.error > 0 for p in scale_parameters(model)) else USUAL_FLUX_ERROR
    if not uncertain.size:
        return np.full(energy.size, unstated)
    spectrum = copy.deepcopy(model.spectral_model)
    flux, changes = spectrum(energy * u.TeV).value, []
    for index in uncertain.tolist():
        parameter = spectrum.parameters[index]
        parameter.value += STEP * errors[index]
        changes.append((spectrum(energy * u.TeV).value - flux) / STEP)
        parameter.value -= STEP * errors[index]
    # A fit leaves its covariance with the whole model.
    place = [model.parameters.index(model.spectral_model.parameters[i]) for i in uncertain.tolist()]
    covariance = model.covariance.data[np.ix_(place, place)]
    correlation = np.clip(np.nan_to_num(covariance / np.outer(*[errors[uncertain]] * 2)), -1, 1)
    np.fill_diagonal(correlation, 1)
    relative = np.divide(changes, flux, out=np.zeros((uncertain.size, flux.size)), where=flux > 0)
    variance = np.einsum("pe,pq,qe->e", relative, correlation, relative)
    return np.sqrt(np.maximum(variance, 0) + unstated**2)
