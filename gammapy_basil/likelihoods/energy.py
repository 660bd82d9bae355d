"""The energy as a mark: the third factor of the paper's likelihood."""

from typing import NoReturn

from ..utils.columns import ENERGY, EventTable
from .core import EventLikelihood, MarkLikelihood, members_of


@EventLikelihood.register
class EnergyLikelihood(MarkLikelihood):
    """The events' energies: the model's folded spectrum, over a smooth one from the Off events.

    Without it, sparse energy bins are merged, and a rare event at high energy counts no more than
    a common one near the threshold. Energies are told apart by the dataset's energy bins, so use
    four or more per decade. In a light curve, a time bin shorter than a run then takes the
    background's spectrum from the whole run.

    Examples
    --------
    >>> from gammapy_basil import PSFLikelihood
    >>> PSFLikelihood() * EnergyLikelihood()
    PSFLikelihood(scale=1, scale_error=0.15) * EnergyLikelihood()
    """

    column = ENERGY
    _is_fixed = True

    def _factors(self, low: float, high: float) -> tuple[()]:
        # It has no densities of its own: an event's energy is the cell that it lies in.
        return ()

    def log_ratio(self, events: EventTable) -> NoReturn:
        """Refuse: these ratios depend on a dataset's Off events, responses and model."""
        raise TypeError(
            "An EnergyLikelihood has no ratios for bare events: they depend on the Off events and "
            "on the spectrum. Use BasilFluxPointsEstimator.signal_probabilities(datasets)."
        )

    def __repr__(self) -> str:
        return "EnergyLikelihood()"


def scores_energy(likelihood: MarkLikelihood | None) -> bool:
    """Return whether one of a likelihood's factors is the energy."""
    return any(isinstance(member, EnergyLikelihood) for member in members_of(likelihood))
