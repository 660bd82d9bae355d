"""An estimator's arguments, from its section of the config file."""

import inspect

import astropy.units as u
import numpy as np
from gammapy.analysis.config import EnergyAxisConfig

from ..estimators.sed import BasilFluxPointsEstimator
from ..utils.files import Content
from ..utils.messages import listed
from .console import blame


def energy_edges(axis: EnergyAxisConfig) -> u.Quantity:
    """Return the edges of an axis that is complete."""
    return np.geomspace(axis.min, axis.max.to(axis.min.unit), axis.nbins + 1)


def estimator_arguments(parameters: Content, *own: str) -> Content:
    """Return a section's ``parameters``, which may have these keys beside the usual ones."""
    parameters, known = dict(parameters), inspect.signature(BasilFluxPointsEstimator).parameters
    allowed = [name for name in (*known, *own) if name not in ("energy_edges", "source", "n_jobs")]
    if unknown := [name for name in parameters if name not in allowed]:
        raise ValueError(f"unknown key {listed(unknown)}. Choose from {', '.join(allowed)}.")
    for name in ("n_sigma", "n_sigma_ul", "n_sigma_sensitivity", "exposure_error"):
        if name in parameters:
            with blame(name):
                parameters[name] = float(parameters[name])
    if not isinstance(parameters.get("reoptimize", False), bool):
        raise ValueError(f"reoptimize must be true or false; got {parameters['reoptimize']!r}.")
    # The table and the violins need asymmetric errors.
    selection = parameters.get("selection_optional") or []
    selection = [selection] if isinstance(selection, str) else selection
    return parameters | {"selection_optional": list(dict.fromkeys([*selection, "errn-errp"]))}
