"""Times in a dataset: its temporal models, and whether its events lie in its good time."""

from collections.abc import Sequence

import numpy as np
from gammapy.modeling.models import SkyModel

from ..likelihoods.time import scores_time
from ..utils.messages import listed, warn
from ..utils.times import good_time_before
from ..utils.types import Array, Values
from .clock import Clock, rates_in_steps
from .run import Run

#: H.E.S.S. files round their good time intervals to seconds, which leaves events this far out.
ROUNDING_SECONDS = 1.5
#: The share of a run's events outside its good time that gets a warning, and that a light curve
#: refuses. The flux is too high by about as much. A handful of events is never remarked on.
NOTABLE_STRAY, REFUSED_STRAY, HANDFUL = 0.01, 0.05, 5

PAUSE_CURE = "Leave that time out with Observation.select_time, and reduce the run again."


def is_timed(runs: Sequence[Run]) -> bool:
    """Return whether any of some ``runs`` scores the time."""
    return any(scores_time(run.likelihood) for run in runs)


def temporal_factor(model: SkyModel, intervals: Array, true_edges: Array) -> Values:
    """Return the mean of a model's temporal part, per true energy or for all, or 1 if it has none.

    Parameters
    ----------
    model : `~gammapy.modeling.models.SkyModel`
        The source.
    intervals : `~numpy.ndarray`
        Good time in seconds, as (interval, 2).
    true_edges : `~numpy.ndarray`
        In TeV.
    """
    if model.temporal_model is None:
        return 1.0
    return rates_in_steps(model, [Clock(intervals)], true_edges)[0].mean(axis=1)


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
