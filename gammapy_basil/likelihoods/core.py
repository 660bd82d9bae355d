"""The base class of event likelihoods, and their products."""

from typing import Any

import astropy.units as u
import numpy as np

from ..utils.columns import ENERGY, columns_of, read_column
from ..utils.types import Array


class EventLikelihood:
    """How one event variable is distributed, for signal and for background.

    To add a variable, subclass this: set `column` and `cut`, and write `signal` and `background`.
    The densities are tabulated in steps of 0.1 in log10 of the energy and normalised over the
    cut for you. They are taken as exact. ``a * b`` is the likelihood of independent variables.

    Attributes
    ----------
    column : str
        The event column, in any letter case.
    cut : tuple of float
        The lowest and the highest value that the events can have. Both must be finite.
    """

    column: str
    cut: tuple[float, float]

    def signal(self, x: Array, energy: u.Quantity) -> Array:
        """Return the signal's density.

        Parameters
        ----------
        x : `~numpy.ndarray`
            Values of the column.
        energy : `~astropy.units.Quantity`
            One reconstructed energy.

        Returns
        -------
        `~numpy.ndarray`
            One density per value, in the inverse of the column's unit.
        """
        raise NotImplementedError(f"{type(self).__name__} must define signal(x, energy).")

    def background(self, x: Array, energy: u.Quantity) -> Array:
        """Return the background's density, with the arguments of `signal`."""
        raise NotImplementedError(f"{type(self).__name__} must define background(x, energy).")

    def log_ratio(self, events: Any) -> Array:
        """Return the natural log of each event's signal density over its background density.

        Parameters
        ----------
        events : `~gammapy.data.EventList` or `~astropy.table.Table`
            With the likelihood's column and ``ENERGY``.

        Returns
        -------
        `~numpy.ndarray`
        """
        from .template import as_template  # templates subclass this class

        energy = read_column(columns_of(events, "events"), ENERGY, "the table")
        ends = (energy.min(), energy.max() * 1.001) if energy.size else (1.0, 2.0)
        return as_template(self, *ends).log_ratio(events)

    @property
    def _factors(self) -> tuple["EventLikelihood", ...]:
        return (self,)

    def __mul__(self, other: "EventLikelihood") -> "EventLikelihood":
        if not isinstance(other, EventLikelihood):
            return NotImplemented
        return ProductLikelihood(*self._factors, *other._factors)

    def __deepcopy__(self, memo: dict) -> "EventLikelihood":
        # Copies of a dataset share it, and with it the work of tabulating it.
        return self


class ProductLikelihood(EventLikelihood):
    """Variables that are independent at a given energy. The paper's is θ² × hadronness."""

    def __init__(self, *factors: EventLikelihood) -> None:
        names = [getattr(f, "column", repr(f)).upper().removesuffix("_FRACTION") for f in factors]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(
                    f"Two factors score {name}, which would count its evidence twice. Keep one."
                )
        self._members = factors

    @property
    def _factors(self) -> tuple[EventLikelihood, ...]:
        return self._members

    def log_ratio(self, events: Any) -> Array:
        """Return the sum of the factors' log ratios."""
        return np.sum([factor.log_ratio(events) for factor in self._members], axis=0)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self._members))


def check_likelihood(likelihood: object) -> None:
    """Raise unless it is a likelihood or None."""
    if not isinstance(likelihood, EventLikelihood | None):
        raise TypeError(
            "likelihood must be an instance of PSFLikelihood, TemplateLikelihood or another "
            f"EventLikelihood; got {likelihood!r}."
        )
