"""Warnings about a fit as a whole, which no single dataset could give."""

import inspect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gammapy.datasets import Datasets
from gammapy.modeling.models import SkyModel, TemporalModel

from ..inference.spectrum import SpectrumLikelihood
from ..utils.messages import listed, warn
from .advice import NEEDS_IMAGE
from .fluxes import has_free_place, scale_parameters
from .measure import MeasuredRun
from .repeats import warn_of_repeats
from .temporal import PAUSE_CURE, share_in_pauses
from .time_checks import require_light, require_light_curve, warn_of_free_times

#: So many datasets in a joint fit are warned of, if they are biased together by half an error.
MANY_DATASETS, NOTABLE_BIAS = 5, 0.5
#: From a start with fewer events, a minimiser's first steps may change the statistic by less than
#: its rounding. Minuit's limit was right from 10⁻⁹ events, and wrong from 10⁻¹⁰.
TOO_FEW_EVENTS = 1e-7
#: Pauses are warned of if they cost this share of the exposure.
NOTABLE_LOSS = 0.01
#: How many calls may lie between `Datasets` and the statistic.
MAX_DEPTH = 10


class FittedDataset(NamedTuple):
    """What the warnings need to know of one dataset."""

    likelihood: SpectrumLikelihood
    runs: list[MeasuredRun]
    #: The events that each model in its On region expects.
    events: dict[SkyModel, float]
    #: See `Components`.
    has_image: bool
    #: If the time is scored: the highest rate of each temporal model, as it was at first.
    peaks: dict[TemporalModel, float]


def summing_datasets() -> Datasets | None:
    """Return the `Datasets` whose statistic is being summed now, as in every fit.

    Gammapy hands a statistic one dataset at a time. Datasets that share a model may as well be
    independent simulations, so only the caller tells which are fitted together.
    """
    frame = inspect.currentframe()
    for _ in range(MAX_DEPTH):
        frame = frame and frame.f_back
        if frame and frame.f_code.co_qualname.startswith("Datasets."):
            caller = frame.f_locals.get("self")
            if isinstance(caller, Datasets):
                return caller
    return None


def check_flares(datasets: Sequence[FittedDataset]) -> None:
    """Raise if a model has started outside the good time of its ``datasets``, or none varies."""
    timed = [each for each in datasets if any(run.times for run in each.runs)]
    require_light_curve(list(dict.fromkeys(model for each in timed for model in each.events)))
    for model in dict.fromkeys(model for each in datasets for model in each.events):
        own = [each for each in datasets if model in each.events]
        try:
            require_light(model, max(each.peaks.get(model.temporal_model, 1.0) for each in own))
        except ValueError:
            for each in own:  # so that a corrected start is looked at anew
                del each.peaks[model.temporal_model]
            raise


def warn_of_fit(datasets: Sequence[FittedDataset]) -> None:
    """Warn of whatever would spoil a fit of these datasets together."""
    runs = [run for each in datasets for run in each.runs]
    warn_of_repeats(runs)
    _warn_of_pauses(runs)
    for model in dict.fromkeys(model for each in datasets for model in each.events):
        own = [each for each in datasets if model in each.events]
        _warn_of_many(model, [each.likelihood for each in own])
        if has_free_place(model) and not any(each.has_image for each in own):
            _warn_of_free_place(model)
        warn_of_free_times(model, any(model.temporal_model in each.peaks for each in own), len(own))
        if len(model.spectral_model.parameters.free_parameters):
            _warn_of_no_events(model, sum(each.events[model] for each in own))


def _warn_of_pauses(runs: Sequence[MeasuredRun]) -> None:
    shares = [share_in_pauses(each.run.conditions.pauses, each.run.gti) for each in runs]
    lost = np.average(shares, weights=[each.signal.sum() for each in runs]) if any(shares) else 0
    if lost > NOTABLE_LOSS:
        names = (each.run.name for each, share in zip(runs, shares, strict=True) if share)
        warn(
            f"The whole camera's rate drops for a while in run {listed(names)}, within the good "
            f"time. The exposure does not know of that, so a fitted flux is {lost:.0%} too low. "
            f"{PAUSE_CURE}"
        )


def _warn_of_many(model: SkyModel, likelihoods: Sequence[SpectrumLikelihood]) -> None:
    lost = sum(each.lost_signal for each in likelihoods)
    faked = sum(each.faked_signal for each in likelihoods)
    error = sum(each.n_on for each in likelihoods) ** 0.5
    if len(likelihoods) >= MANY_DATASETS and max(lost, faked) > NOTABLE_BIAS * error:
        warn(
            f"Many separate datasets share model {model.name}. Each has its own unknown "
            "backgrounds and slope, which in a joint fit biases the flux either way. Fit "
            "datasets.stack_reduce() instead: it keeps each run's events and responses."
        )


def _warn_of_free_place(model: SkyModel) -> None:
    free = model.spatial_model.parameters.free_parameters.names
    warn(
        f"The spatial parameters {listed(free)} of model {model.name} are free, but these datasets "
        f"cannot fit a position or a size: {NEEDS_IMAGE}. Unless others do, a fit fails or stays "
        "at its start. Call spatial_model.freeze() on it."
    )


def _warn_of_no_events(model: SkyModel, events: float) -> None:
    is_switched_off = any(p.value == 0 for p in scale_parameters(model))
    if events < TOO_FEW_EVENTS and not is_switched_off:
        warn(
            f"Model {model.name} predicts {events:.2g} events in the energies that are used. A fit "
            "from there cannot measure it, and its error and limit mean nothing. Start from a "
            "flux that gives about one event, or check that the spectrum reaches these energies."
        )
