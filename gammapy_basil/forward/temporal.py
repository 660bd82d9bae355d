"""The means of a dataset's temporal models over its good time."""

from collections.abc import Sequence

from gammapy.modeling.models import SkyModel

from ..likelihoods.time import scores_time
from ..utils.types import Array, Values
from .clock import Clock, rates_in_steps
from .run import Run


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
