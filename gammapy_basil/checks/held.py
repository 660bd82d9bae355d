"""How much a flux rests on other sources that are taken as exact."""

import copy
import itertools
from collections.abc import Mapping, Sequence

import astropy.units as u
import numpy as np
from gammapy.modeling.models import SkyModel

from ..engine.curve import Curve
from ..engine.model import Model
from ..engine.posterior import Posterior
from ..forward.fluxes import scale_parameters
from ..forward.layout import Layout
from ..forward.sources import Source
from ..utils.types import Array

#: The relative error that is tried for a held flux whose amplitude states none.
USUAL_FLUX_ERROR = 0.1
#: Derivatives are taken over this share of a parameter's error.
STEP = 1e-3
#: A held source is not tried if all its uncertain events are under this share of the error.
NEGLIGIBLE_SHIFT = 0.1
#: In errors. A likelihood without any curvature has no error of its own.
SHORTEST_STEP = 0.01


def shifts_by_held(
    model: Model,
    layout: Layout,
    sources: Sequence[Source],
    curve: Curve,
    errors: Mapping[str, Array],
) -> dict[str, float]:
    """Return by how many of its errors the norm moves if each held source's flux is off.

    Parameters
    ----------
    model, layout, sources : `Model`, `Layout`, sequence of `Source`
        What `build` gave and took.
    curve : `Curve`
        The model's.
    errors : mapping
        By name: the relative error of a source's flux in each cell. It is tried in both directions.
    """
    groups, posterior = layout.groups, Posterior(curve)
    weights = groups.weight[groups.of_cell]

    def rises(changed: Sequence[Source]) -> Array:
        """Return the changes of log m over two steps of the posterior's width from its mode."""
        norms = posterior.mode + posterior.std * np.arange(3)
        return np.diff(model.with_signals(layout.signals(changed)).log_m(norms))

    shifts = {}
    for name, by_cell in errors.items():
        is_own = [x.name == name and not (x.is_measured or x.free) for x in sources]
        each = (x.events(groups.cells).sum(axis=1) for x in itertools.compress(sources, is_own))
        events = weights * sum(each, 0.0)
        uncertain = events @ by_cell[groups.original]
        if not uncertain > NEGLIGIBLE_SHIFT * posterior.std * (weights @ groups.nu):
            continue
        # A shift changes the slope. It is counted in the likelihood's own errors, of which a step
        # is a small part if the posterior piles up at 0, as beside a neighbour fitted too bright.
        first, second = rises(sources)
        step_in_errors = np.clip(first - second, SHORTEST_STEP**2, 1) ** 0.5
        factors = np.maximum(1 + np.outer([-1, 1], is_own) * uncertain / events.sum(), 0)
        tried = (
            rises([x._replace(flux=x.flux * f) for x, f in zip(sources, own, strict=True)])
            for own in factors
        )
        shifts[name] = float(max(abs(each[0] - first) for each in tried) / step_in_errors)
    return shifts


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
