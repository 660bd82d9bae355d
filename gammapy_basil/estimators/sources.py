"""Which models a flux point measures."""

import copy
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel

from ..forward.placement import Placement
from ..forward.rates import holds_flux
from ..utils.messages import listed, warn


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
    source: SkyModel, placements: Sequence[Placement], energy: u.Quantity
) -> list[list[SkyModel]]:
    """Return for each dataset the models that the norm scales.

    That is the source or, in the datasets of other targets, the models that share its flux. Their
    spectra are compared at ``energy``.
    """
    elsewhere = {m: None for each in placements if source not in each.models for m in each.models}
    linked = [model for model in elsewhere if _shares_flux(source, model, energy)]
    if linked:
        warn(
            f"{listed(model.name for model in linked)} shares the spectrum or the amplitude of "
            f"{source.name}, so the norm is measured in the datasets of both. To measure "
            f"{source.name} alone, pass its own datasets."
        )
    return [
        [source] if source in each.models else [model for model in each.models if model in linked]
        for each in placements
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
