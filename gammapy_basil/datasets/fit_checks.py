"""Errors and warnings about a fit as a whole, which no single dataset could give."""

import inspect
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from gammapy.datasets import Dataset, Datasets
from gammapy.modeling import Fit
from gammapy.modeling.models import SkyModel, TemporalModel

from ..inference.spectrum import SpectrumLikelihood
from ..likelihoods.lag import LaggedTemporalModel
from ..utils.messages import listed, warn
from .advice import NEEDS_IMAGE
from .fluxes import scale_parameters
from .measure import MeasuredRun
from .repeats import refuse_repeats
from .run_set import HoldsRuns
from .time_checks import require_light, require_light_curve, require_visible_times, unknown

#: So many datasets in a joint fit are warned of, if they are biased together by half an error.
MANY_DATASETS, NOTABLE_BIAS = 5, 0.5
#: From a start with fewer events, a minimiser's first steps may change the statistic by less than
#: its rounding. Minuit's limit was right from 10⁻⁹ events, and wrong from 10⁻¹⁰.
TOO_FEW_EVENTS = 1e-7
#: A lag from fewer events rests on the few most energetic: see benchmarks/times/timing.py.
FEW_FOR_LAG = 300
#: How many calls may lie between the statistic and `Datasets`, and between it and `Fit`.
TO_DATASETS, TO_FIT = 10, 20

Caller = TypeVar("Caller")


class FittedDataset(NamedTuple):
    """What the checks need to know of one dataset."""

    likelihood: SpectrumLikelihood
    runs: list[MeasuredRun]
    #: The events that each model in its On region expects.
    events: dict[SkyModel, float]
    #: See `Components`.
    has_image: bool
    #: If the time is scored: the highest rate of each temporal model, as it was at first.
    peaks: dict[TemporalModel, float]
    #: See `~gammapy_basil.datasets.run_checks.stated_errors`.
    stated_errors: list[str]


def is_ours(dataset: Dataset) -> bool:
    """Return whether a ``dataset`` has the BASiL statistic."""
    return isinstance(dataset, HoldsRuns) and getattr(dataset, "stat_type", None) == "basil"


def holders(model: SkyModel, datasets: Datasets) -> list[Dataset]:
    """Return those ``datasets`` on which a ``model`` is set."""
    return [each for each in datasets if any(model is own for own in each.models or ())]


def is_minimising() -> bool:
    """Return whether a `Fit` is seeking the minimum now."""
    return _caller(Fit, "Fit.optimize", TO_FIT) is not None


def summing_datasets() -> Datasets | None:
    """Return the `Datasets` whose statistic is being summed now, as in every fit.

    Gammapy hands a statistic one dataset at a time. Datasets that share a model may as well be
    independent simulations, so only the caller tells which are fitted together.
    """
    return _caller(Datasets, "Datasets.", TO_DATASETS)


def _caller(kind: type[Caller], method: str, depth: int) -> Caller | None:
    """Return the object of some ``kind`` whose ``method`` has led here in ``depth`` calls."""
    frame = inspect.currentframe()
    for _ in range(depth):
        frame = frame and frame.f_back
        if frame and frame.f_code.co_qualname.startswith(method):
            caller = frame.f_locals.get("self")
            if isinstance(caller, kind):
                return caller
    return None


def doubt_of_lag(events: Sequence[dict[SkyModel, float]]) -> str | None:
    """Return why a running `Fit` will give a lag a doubtful error, if it will.

    ``events`` are the `FittedDataset.events` of each of its datasets.
    """
    lagged = {
        model: temporal
        for each in events
        for model in each
        if isinstance(temporal := model.temporal_model, LaggedTemporalModel)
        and not temporal.lag.frozen
    }
    fit = _caller(Fit, "Fit.run", TO_FIT) if lagged else None
    if fit is None:
        return None
    if sum(each.get(model, 0) for each in events for model in lagged) < FEW_FOR_LAG:
        return (
            f"With under {FEW_FOR_LAG} events, a lag's likelihood is no parabola, and its error "
            "can show a lag that is not there. Take the interval from Fit.stat_profile, with "
            "reoptimize=True."
        )
    # Gammapy reports the estimate that Migrad has gathered on its way, and runs no Hesse after it.
    options = fit.optimize_opts
    is_rough = options.get("backend", fit.backend) == "minuit" and options.get("strategy", 1) < 2
    if is_rough and any(len(each.parameters.free_parameters) > 1 for each in lagged.values()):
        return (
            "A lag goes together with the flare's other parameters, and Fit's default errors can "
            "miss that. They are then too small, and a lag may be false. Take the interval from a "
            "profile, or use Fit(optimize_opts={'strategy': 2})."
        )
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


def check_joint_fit(datasets: Sequence[FittedDataset]) -> None:
    """Refuse a run that is given twice, and warn of what biases a joint fit of ``datasets``."""
    refuse_repeats([run for each in datasets for run in each.runs])
    for model in dict.fromkeys(model for each in datasets for model in each.events):
        own = [each for each in datasets if model in each.events]
        _warn_of_many(model, [each.likelihood for each in own])
        _warn_of_separate_errors(model, [name for each in own for name in each.stated_errors])


def check_start(datasets: Sequence[FittedDataset], every: Datasets) -> None:
    """Raise if a minimiser cannot find a model's free parameters in our ``datasets``.

    ``every`` has all that are fitted, and another kind among them may see what ours cannot.
    """
    for model in dict.fromkeys(model for each in datasets for model in each.events):
        own = [each for each in datasets if model in each.events]
        others = [each for each in holders(model, every) if not is_ours(each)]
        if not any(each.has_image for each in own) and not any(map(_has_pixels, others)):
            _require_held_place(model)
        if not any(model.temporal_model in each.peaks for each in own):
            require_visible_times(model, _n_means(model, datasets) + len(others))
        if not others:
            _require_events(model, sum(each.events[model] for each in own))


def _has_pixels(dataset: Dataset) -> bool:
    counts = getattr(dataset, "counts", None)
    return counts is not None and not counts.geom.is_region


def _n_means(model: SkyModel, datasets: Sequence[FittedDataset]) -> int:
    """Return in how many ``datasets`` a ``model``'s temporal part is seen, under any name."""
    temporal = model.temporal_model
    return sum(any(x.temporal_model is temporal for x in each.events) for each in datasets)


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


def _warn_of_separate_errors(model: SkyModel, stated: Sequence[str]) -> None:
    """Warn of errors that are ``stated`` more than once among the datasets of a ``model``."""
    if repeated := [name for name, count in Counter(stated).items() if count > 1]:
        warn(
            f"Several datasets of model {model.name} have {listed(repeated)}, which a joint fit "
            "takes as independent between them. If it is common to them, as within one instrument, "
            "the fit's errors are too small. Fit datasets.stack_reduce() instead."
        )


def _require_held_place(model: SkyModel) -> None:
    if free := unknown(model.spatial_model.parameters if model.spatial_model else ()):
        raise ValueError(
            f"The spatial parameters {listed(p.name for p in free)} of model {model.name} are "
            f"free, but these datasets cannot fit a position or a size: {NEEDS_IMAGE}. Call "
            "spatial_model.freeze() on it."
        )


def _require_events(model: SkyModel, events: float) -> None:
    """Raise if a ``model`` that expects so many ``events`` is too faint to be fitted."""
    scales = scale_parameters(model)
    free = [each for each in scales or model.spectral_model.parameters if not each.frozen]
    if not free or any(each.value == 0 for each in scales):
        return
    # A flux that a fit has left at its bound of 0 is a result, from which a profile may go on.
    is_result = any(each.min == 0 and each.error > each.value for each in scales)
    if events < TOO_FEW_EVENTS and not is_result:
        raise ValueError(
            f"Model {model.name} predicts {events:.2g} events in the energies and times that are "
            "used. A fit from there cannot measure it, and its error and limit would mean nothing. "
            "Start from a flux that gives about one event, check that the model reaches these "
            "data, or freeze it."
        )
