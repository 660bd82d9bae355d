"""Times in a dataset: its temporal models, and whether its events lie in its good time."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from gammapy.modeling.models import SkyModel, TemplatePhaseCurveTemporalModel

from ..likelihoods.time import scores_time
from ..utils.messages import listed, warn
from ..utils.times import good_time_before, to_time
from ..utils.types import Array, Values
from .clock import Clock, rates_in_steps
from .run import Run

#: H.E.S.S. files round their good time intervals to seconds, which leaves events this far out.
ROUNDING_SECONDS = 1.5
#: The share of a run's events outside its good time that gets a warning, and that a light curve
#: refuses. The flux is too high by about as much. A handful of events is never remarked on.
NOTABLE_STRAY, REFUSED_STRAY, HANDFUL = 0.01, 0.05, 5

#: Gammapy's numerical integral is always 1% high. An error above this is worth a warning.
INTEGRAL_TOLERANCE = 0.05
STEPS_PER_INTERVAL = 2000
PAUSE_CURE = "Leave that time out with Observation.select_time, and reduce the run again."


def is_timed(runs: Sequence[Run]) -> bool:
    """Return whether any of some ``runs`` scores the time."""
    return any(scores_time(run.likelihood) for run in runs)


def needs_clock(model: SkyModel, timed: bool) -> bool:
    """Return whether we integrate a ``model`` over time ourselves, in ``timed`` data or others."""
    temporal = model.temporal_model
    return temporal is not None and (timed or temporal.is_energy_dependent)


def temporal_factor(model: SkyModel, intervals: Array, true_edges: Array, timed: bool) -> Values:
    """Return the mean of a model's temporal part, perhaps per true energy, or 1 if it has none.

    Parameters
    ----------
    model : `~gammapy.modeling.models.SkyModel`
        The source.
    intervals : `~numpy.ndarray`
        Good time in seconds, as (interval, 2).
    true_edges : `~numpy.ndarray`
        In TeV.
    timed : bool
        Whether the time is scored. Gammapy's integrals are too coarse for that.
    """
    if not needs_clock(model, timed):
        return gammapys_mean(model, intervals)
    return rates_in_steps(model, [Clock(intervals)], true_edges)[0].mean(axis=1)


def gammapys_mean(model: SkyModel, intervals: Array) -> float:
    """Return the `temporal_factor` of a ``model`` in some ``intervals`` as Gammapy computes it."""
    temporal = model.temporal_model
    if temporal is None:
        return 1.0
    if not len(intervals):
        raise ValueError(
            f"Model {model.name} varies in time, but a dataset has no GTI. Set its gti."
        )
    # Some of Gammapy's integrals read the times' MJD as if it were in the model's own scale.
    start, stop = (to_time(seconds, temporal.scale) for seconds in intervals.T)
    if isinstance(temporal, TemplatePhaseCurveTemporalModel):  # it takes one interval at a time
        means = [float(temporal.integral(*ends)) for ends in zip(start, stop, strict=True)]
        return float(np.average(means, weights=np.diff(intervals).ravel()))
    return float(np.sum(temporal.integral(start, stop)))


def rate_in_steps(model: SkyModel, intervals: Array) -> tuple[Array, Array]:
    """Return fine steps of the intervals, as (step, 2) in seconds, and the model's rate in each."""
    edges = np.linspace(intervals[:, 0], intervals[:, 1], STEPS_PER_INTERVAL + 1, axis=1)
    steps = np.stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()], axis=1)
    rate = model.temporal_model(to_time(steps.mean(axis=1)))
    return steps, u.Quantity(rate).to_value("").ravel()


def warn_of_wrong_integral(model: SkyModel, spans: Sequence[Array]) -> None:
    """Warn if Gammapy's integral of a temporal model is not the mean of the model's values.

    It samples some models at only 100 times, and its formula for a sine has the wrong phase.

    Parameters
    ----------
    model : `~gammapy.modeling.models.SkyModel`
        The source.
    spans : sequence of `~numpy.ndarray`
        The good time of each run, as (interval, 2) in seconds.
    """
    # A phase curve's integral is exact, and its period may be far shorter than our steps.
    if isinstance(model.temporal_model, TemplatePhaseCurveTemporalModel | None):
        return
    if model.temporal_model.is_energy_dependent:
        return
    used, true = np.zeros((2, len(spans)))
    for index, intervals in enumerate(spans):
        used[index] = gammapys_mean(model, intervals) * np.diff(intervals).sum()
        steps, rate = rate_in_steps(model, intervals)
        true[index] = rate @ np.diff(steps).ravel()
    error = np.abs(used - true).sum()
    if error > INTEGRAL_TOLERANCE * true.sum() > 0:
        warn(
            f"Gammapy's integral of the {type(model.temporal_model).__name__} of {model.name} is "
            f"{error / true.sum():.0%} off that model's own values, and the flux is off with it. "
            "Split the runs with select_time where the model changes fast, and tabulate a sine "
            "as a LightCurveTemplateTemporalModel."
        )


def share_in_pauses(pauses: Array | None, intervals: Array) -> float:
    """Return the share of some good time that is lost in a run's `Conditions.pauses`."""
    if pauses is None or not len(pauses):
        return 0.0
    seconds = np.diff(good_time_before(intervals, pauses[:, :2])).ravel()
    return float(seconds @ (1 - pauses[:, 2]) / np.diff(intervals).sum())


def check_good_time(runs: Sequence[Run], is_light_curve: bool = False) -> None:
    """Warn of runs with events outside their good time, for which there is no exposure.

    A light curve cannot tell which bins such a run has exposure in, and refuses it.
    """
    shares = {}
    for run in (run for run in runs if len(run.gti)):
        times = np.r_[run.on.time, run.off.time]
        first, last = run.gti[0]
        if first <= times.min(initial=first) and times.max(initial=last) <= last:
            continue
        latest_start = np.searchsorted(run.gti[:, 0] - ROUNDING_SECONDS, times, "right") - 1
        is_stray = (latest_start < 0) | (times > run.gti[latest_start, 1] + ROUNDING_SECONDS)
        if is_stray.sum() > HANDFUL + NOTABLE_STRAY * times.size:
            shares[run.name] = is_stray.mean()
    if not shares:
        return
    worst = max(shares.values())
    message = (
        f"Up to {worst:.0%} of the events of run {listed(shares)} lie outside its good time "
        "intervals. The exposure does not cover them, so the flux is too high. Correct the GTI, "
        "or select the events by it before the reduction."
    )
    if is_light_curve and worst > REFUSED_STRAY:
        raise ValueError(message)
    warn(message)
