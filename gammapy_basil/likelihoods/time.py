"""The arrival time as a mark."""

from typing import NoReturn

from ..utils.columns import EventTable
from .core import EventLikelihood, MarkLikelihood, members_of


@EventLikelihood.register
class TimeLikelihood(MarkLikelihood):
    """The events' times: each source's temporal model, over a rate that follows the Off events.

    With it, a fit finds a temporal model's parameters within a run and across runs, stacked or not.
    A flux point of a known light curve needs no time window, and its norm is relative to the model.
    A light curve's own bins take its place in `BasilLightCurveEstimator`.

    Examples
    --------
    >>> from gammapy_basil import PSFLikelihood
    >>> PSFLikelihood() * TimeLikelihood()
    PSFLikelihood(scale=1, scale_error=0.15) * TimeLikelihood()
    """

    column = "TIME"
    _is_fixed = True

    def _factors(self, low: float, high: float) -> tuple[()]:
        # Its densities are the models', and span all runs.
        return ()

    def log_ratio(self, events: EventTable) -> NoReturn:
        """Refuse: these ratios depend on a dataset's good time, Off events and models."""
        raise TypeError(
            "A TimeLikelihood has no ratios for bare events: they depend on the Off events and on "
            "the temporal model. Use BasilFluxPointsEstimator.signal_probabilities(datasets)."
        )

    def __repr__(self) -> str:
        return "TimeLikelihood()"


def scores_time(likelihood: MarkLikelihood | None) -> bool:
    """Return whether one of a ``likelihood``'s factors is the time."""
    return any(isinstance(member, TimeLikelihood) for member in members_of(likelihood))
