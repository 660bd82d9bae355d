"""The base classes of likelihoods, and their products."""

from abc import ABCMeta

import astropy.units as u
import numpy as np

from ..utils.columns import ENERGY, THETA2, EventTable, columns_of, read_column
from ..utils.types import Array
from .estimation import from_densities
from .factor import Factor
from .tables import Template

#: A user's densities are tabulated in this many steps per decade of energy.
STEPS_PER_DECADE = 10


class MarkLikelihood:
    """Anything that scores events. ``a * b`` is the likelihood of independent variables."""

    #: Whether its factors are there already, and the same at whatever energies are asked for.
    _is_fixed = False

    def _factors(self, low: float, high: float) -> tuple[Factor, ...]:
        """Return its factors, for reconstructed energies from ``low`` to ``high`` TeV."""
        raise NotImplementedError

    def __mul__(self, other: "MarkLikelihood") -> "ProductLikelihood":
        if not isinstance(other, MarkLikelihood):
            return NotImplemented
        return ProductLikelihood(*members_of(self), *members_of(other))

    def __deepcopy__(self, memo: dict[int, object]) -> "MarkLikelihood":
        # Copies of a dataset share it, and with it the work of tabulating it.
        return self


class EventLikelihood(MarkLikelihood, metaclass=ABCMeta):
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

    Examples
    --------
    >>> from astropy.table import Table
    >>> class Rising(EventLikelihood):
    ...     column, cut = "X", (0, 1)
    ...
    ...     def signal(self, x, energy):
    ...         return x
    ...
    ...     def background(self, x, energy):
    ...         return np.ones(x.shape)
    >>> round(float(np.exp(Rising().log_ratio(Table({"X": [0.75], "ENERGY": [1.0]})))[0]), 1)
    1.5
    """

    column: str
    cut: tuple[float, float]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {getattr(self, 'column', 'no column')}>"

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

    def log_ratio(self, events: EventTable) -> Array:
        """Return the natural log of each event's signal density over its background density.

        Parameters
        ----------
        events : `~gammapy.data.EventList` or `~astropy.table.Table`
            With the likelihood's column and ``ENERGY``.

        Returns
        -------
        `~numpy.ndarray`
        """
        columns = columns_of(events, "events")
        energy = read_column(columns, ENERGY, "the table")
        ends = (energy.min(), energy.max() * 1.001) if energy.size else (1.0, 2.0)
        return self._tabulated(*ends).log_ratio(columns)

    def _factors(self, low: float, high: float) -> tuple[Factor, ...]:
        return (self._tabulated(low, high),)

    def _tabulated(self, low: float, high: float) -> Template:
        """Tabulate the densities over at least the energies from ``low`` to ``high`` TeV."""
        if not (hasattr(self, "column") and hasattr(self, "cut")):
            raise TypeError(
                f"{type(self).__name__} must set the attributes column, such as 'GAMMANESS', "
                "and cut, such as (0, 1)."
            )
        first, last = STEPS_PER_DECADE * np.log10([low, high])
        steps = np.arange(np.floor(first + 1e-6), np.ceil(last - 1e-6) + 1)
        energy_edges = 10 ** (steps / STEPS_PER_DECADE)
        tables = from_densities(
            lambda x, energy: self.signal(x, energy * u.TeV),
            lambda x, energy: self.background(x, energy * u.TeV),
            self.cut,
            energy_edges,
        )
        everywhere = np.array([0.0, np.inf])
        return Template.of(self.column, tables).with_cuts(everywhere, np.array([self.cut], float))


@EventLikelihood.register
class ProductLikelihood(MarkLikelihood):
    """Variables that are independent at a given energy. The paper's is θ² × hadronness."""

    def __init__(self, *members: MarkLikelihood) -> None:
        names = [getattr(m, "column", repr(m)).upper().removesuffix("_FRACTION") for m in members]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(
                    f"Two factors score {name}, which would count its evidence twice. Keep one."
                )
        self.members = members

    def _factors(self, low: float, high: float) -> tuple[Factor, ...]:
        return tuple(factor for m in self.members for factor in factors_of(m, low, high))

    def log_ratio(self, events: EventTable) -> Array:
        """Return the sum of the factors' log ratios. See `EventLikelihood.log_ratio`."""
        return np.sum([member.log_ratio(events) for member in self.members], axis=0)  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.members))


def members_of(likelihood: MarkLikelihood | None) -> tuple[MarkLikelihood, ...]:
    """Return the likelihoods of single variables that were multiplied into one."""
    if isinstance(likelihood, ProductLikelihood):
        return likelihood.members
    return () if likelihood is None else (likelihood,)


def scores_theta2(likelihood: MarkLikelihood | None) -> bool:
    """Return whether the events' distance from the source is scored, by the PSF or a template."""
    columns = (getattr(member, "column", "").upper() for member in members_of(likelihood))
    return any(column.startswith(THETA2) for column in columns)


def factors_of(likelihood: MarkLikelihood | None, low: float, high: float) -> tuple[Factor, ...]:
    """Return a likelihood's factors, for reconstructed energies from ``low`` to ``high`` TeV."""
    return () if likelihood is None else likelihood._factors(low, high)  # noqa: SLF001


def identity_of(likelihood: MarkLikelihood | None) -> tuple[bytes | int, ...]:
    """Return what is equal for equal likelihoods, such as the copies that workers send back."""
    return tuple(
        b"".join(f.digest for f in factors_of(member, 1, 10)) if member._is_fixed else id(member)  # noqa: SLF001
        for member in members_of(likelihood)
    )


def check_likelihood(likelihood: object) -> None:
    """Raise unless it is a likelihood or None."""
    if not isinstance(likelihood, MarkLikelihood | None):
        raise TypeError(
            "likelihood must be an instance of PSFLikelihood, TemplateLikelihood or another "
            f"EventLikelihood; got {likelihood!r}."
        )
