"""Errors and warnings about temporal models, where the time is scored and where it should be."""

from collections.abc import Iterable, Sequence

import numpy as np
from gammapy.modeling import Parameter
from gammapy.modeling.models import (
    ExpDecayTemporalModel,
    LightCurveTemplateTemporalModel,
    PowerLawTemporalModel,
    SkyModel,
)

from ..forward.clock import Clock, is_rough, rates_in_steps
from ..forward.fluxes import scale_parameters
from ..forward.rates import (
    PERIODIC,
    before_lag,
    holds_flux,
    shape_of,
    template_curve,
    template_ends,
    true_centres,
)
from ..utils.messages import listed, warn
from ..utils.types import Array

#: A temporal model that stays below this lies outside the good time. A Gaussian does from 7σ.
DARK = 1e-11
#: A lag is applied at each true-energy bin's centre. In a simulation it came out within 1% with
#: this many bins per decade, 3% low with four, and 14% low with three.
FEWEST_PER_DECADE = 5
#: A decay may have this share of its events before its t_ref, and a template may end at this share
#: of its peak, without a remark. The events are counted for a spectrum with the second as index.
NEGLIGIBLE, USUAL_INDEX = 0.01, 2.5


def require_light_curve(models: Sequence[SkyModel]) -> None:
    """Raise if none of some ``models``, whose events are scored by their times, varies."""
    if models and all(model.temporal_model is None for model in models):
        raise ValueError(
            f"TimeLikelihood needs a temporal model, and {listed(x.name for x in models)} has "
            "none. Set temporal_model on the SkyModel, or leave that factor out."
        )


def check_light_curve(model: SkyModel, clocks: Iterable[Clock], true_edges: Array) -> float:
    """Raise or warn if a ``model`` cannot be measured with some ``clocks``, and return its peak.

    ``true_edges`` are in TeV.
    """
    require_fine_energies(model, true_edges)
    peak = check_rates(model, clocks, true_edges)
    return float(peak > 0) if holds_flux(model) else peak


def require_fine_energies(model: SkyModel, true_edges: Array) -> None:
    """Raise if bins with these ``true_edges`` in TeV are too wide for a ``model``'s lag."""
    per_decade = 1 / np.diff(np.log10(true_edges)).max()
    if model.temporal_model.is_energy_dependent and per_decade < FEWEST_PER_DECADE - 0.01:
        raise ValueError(
            f"The temporal model of {model.name} depends on the energy, and is applied at the "
            f"centres of the true-energy bins. With {per_decade:.1f} of them per decade, a lag is "
            "too low by 3% or more. Reduce the data with ten per decade in energy_axis_true."
        )


def check_rates(model: SkyModel, clocks: Iterable[Clock], true_edges: Array) -> float:
    """Raise or warn if a ``model`` cannot be followed by some ``clocks``, and return its peak.

    ``true_edges`` are in TeV.
    """
    shape, temporal = shape_of(model), model.temporal_model
    weights = true_centres(true_edges).value ** (1 - USUAL_INDEX)
    peak, light, early, brightest, first, last = 0.0, 0.0, 0.0, np.zeros(1), np.inf, -np.inf
    for clock in clocks:
        (rates,) = rates_in_steps(model, [clock], true_edges)
        if not 0 <= rates.min() <= rates.max() < np.inf:
            raise ValueError(
                f"The temporal model of {model.name} is negative, NaN or infinite in the good "
                "time. Check its parameters. A power law is undefined before its t_ref, which a "
                "lag moves: start the data later with select_time."
            )
        mjd = clock.steps(temporal.scale, rates.shape[1])
        first, last = min(first, mjd[0]), max(last, mjd[-1])
        peak, brightest = max(peak, rates.max()), max(brightest, rates, key=np.mean)
        if _has_onset(model):
            events = rates * (weights if len(rates) > 1 else 1) * clock.seconds / mjd.size
            is_early = before_lag(model, mjd, true_edges) < shape.t_ref.quantity.to_value("d")
            light, early = light + events.sum(), early + (events * is_early).sum()
    if early > NEGLIGIBLE * light:
        raise ValueError(
            f"The temporal model of {model.name} has {early / light:.0%} of its events before its "
            f"t_ref, since Gammapy's {type(shape).__name__} is not 0 there. If the source began at "
            "t_ref, start the data after that with select_time. If it shone before, move t_ref to "
            f"the start of the data, which is MJD {first:.5f} in {temporal.scale.upper()}."
        )
    if isinstance(shape, LightCurveTemplateTemporalModel):
        _warn_of_cut_template(model, first, last)
    if is_rough(brightest) and brightest.max() > DARK and not isinstance(shape, PERIODIC):
        raise ValueError(
            f"The temporal model of {model.name} changes faster than the finest steps in which it "
            "can be integrated. Keep the time about it with select_time, which makes them "
            "finer."
        )
    return peak


def _has_onset(model: SkyModel) -> bool:
    """Return whether a model's t_ref may be meant as the time at which its source appears."""
    shape = shape_of(model)
    is_decay = isinstance(shape, ExpDecayTemporalModel) and shape.t0.value > 0
    return is_decay or isinstance(shape, PowerLawTemporalModel)


def _warn_of_cut_template(model: SkyModel, first: float, last: float) -> None:
    """Warn if a template breaks off while it is bright, in data from MJD ``first`` to ``last``."""
    template = shape_of(model)
    curve, (start, stop) = template_curve(template), template_ends(template)
    is_bright = curve[[0, -1]] > NEGLIGIBLE * curve.max()
    if (is_bright & [first < start, stop < last]).any():
        warn(
            f"The light-curve template of {model.name} covers only MJD {start:.5f} to {stop:.5f}, "
            "and the source is taken as dark in the good time outside that. If it was not, extend "
            "the template, or keep only its time with select_time."
        )


def require_light(model: SkyModel, peak: float) -> None:
    """Raise if the ``peak`` of a ``model`` in all good time says that it lies outside."""
    if peak < DARK:
        raise ValueError(
            f"The temporal model of {model.name} lies wholly outside the good time, where it stays "
            f"below {DARK:g}. Check its t_ref, which is an MJD in the model's own time scale. "
            "For a light curve, leave the temporal model and TimeLikelihood out."
        )


def require_visible_times(model: SkyModel, n_means: int) -> None:
    """Raise if a ``model``'s means in ``n_means`` datasets cannot fix its temporal parameters."""
    temporal = model.temporal_model
    free = [] if temporal is None else unknown(temporal.parameters)
    n_unknown = len(free) + bool(unknown(scale_parameters(model)))
    if free and (n_unknown > n_means or temporal.is_energy_dependent):
        raise ValueError(
            f"The temporal parameters {listed(p.name for p in free)} of model {model.name} are "
            f"free, but this fit sees only the model's mean over each of {n_means} datasets, which "
            "cannot fix them. Multiply the likelihood by TimeLikelihood(), or freeze them."
        )


def unknown(parameters: Iterable[Parameter]) -> list[Parameter]:
    """Return those ``parameters`` that only the data can fix: the free ones without a prior."""
    return [each for each in parameters if not each.frozen and each.prior is None]
