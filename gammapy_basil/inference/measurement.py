"""The measurement: all that the inference knows of the data, as plain arrays.

A *cell* is one run in one narrow range of energy. A *mark* is something that each event has, such
as its position or its gammaness, in fine bins. A *source* is anything with a strength of its own:
a flux point has the measured source and the known ones, and a fit has one per true-energy bin.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..utils.types import Array
from .images import Image

#: The pulls at which an uncertain signal shape is tabulated, with the nominal one first. A shift
#: towards an alternative needs more than a width does, since it has a kink where a bin runs empty.
WIDTH_KNOTS = np.r_[0.0, -5:0, 1:6]
SHIFT_KNOTS = np.r_[0.0, -8:0, 1:9] / 2
#: The name of the energy as a mark, whose edges are in log10 of TeV.
LOG_ENERGY = "log10(energy / TeV)"
#: That of the time, in which the runs' good times follow each other without gaps.
GOOD_TIME = "Good time [s]"
#: For the map of the residuals alone, rings are cut into this many equal angles from the north.
N_SECTORS = 32


def variants_of(nuisance: int, is_widened: bool) -> Array:
    """Return the variants of a signal that hold the knots of a ``nuisance``, counted from 1.

    See `Shapes` for ``is_widened``.
    """
    others = (WIDTH_KNOTS if is_widened else SHIFT_KNOTS).size - 1
    return np.r_[0, 1 + (nuisance - 1) * others + np.arange(others)]


class Counts(NamedTuple):
    """On or Off counts by cell and by bin of the marks, as a list of entries in order of cell.

    An entry may be one event or any number in the same bins, and several may name the same bins.
    """

    #: The number of entries in each cell.
    sizes: Array
    #: As (mark, entry).
    bins: Array
    #: The events in each entry. None stands for one in each.
    events: Array | None = None
    #: For Off events from the whole camera, how each one's place differs from the On region's, as
    #: (3, entry): in the offset squared, in its fourth power, and along the way to the source.
    places: Array | None = None
    #: For On events whose positions are in rings: which of `N_SECTORS` each one lies in, or -1.
    sectors: Array | None = None

    def of_entries(self, per_cell: Array) -> Array:
        """Return each entry's value, from one ``per_cell``."""
        return np.repeat(per_cell, self.sizes)

    def per_cell(self) -> Array:
        """Return the number of events in each cell."""
        if self.events is None:
            return self.sizes.astype(float)
        cell = self.of_entries(np.arange(self.sizes.size))
        return np.bincount(cell, self.events, self.sizes.size).astype(float)

    def histogram(self, mark: int, size: int, weight: Array) -> Array:
        """Return the events in the ``size`` bins of a ``mark``, as (..., bin).

        ``weight`` is as (..., cell).
        """
        if (weight == weight[..., :1]).all():
            return np.bincount(self.bins[mark], self.events, size) * weight[..., :1].astype(float)
        if weight.ndim > 1:
            return np.array([self.histogram(mark, size, each) for each in weight])
        events = self.of_entries(weight) * (1.0 if self.events is None else self.events)
        return np.bincount(self.bins[mark], events, size).astype(float)

    def entries_of(self, cells: Array) -> Array:
        """Return the indices of the entries in some ``cells``, cell by cell."""
        sizes, stops = self.sizes[cells], np.cumsum(self.sizes)[cells]
        return np.arange(sizes.sum()) + np.repeat(stops - np.cumsum(sizes), sizes)

    def select(self, cells: Array) -> "Counts":
        """Return the counts of some ``cells``."""
        return self._taken(self.sizes[cells], self.entries_of(cells))

    def thinned(self, keep: Array) -> "Counts":
        """Return the entries for which ``keep`` is true."""
        kept_before = np.r_[0, np.cumsum(keep)][np.r_[0, np.cumsum(self.sizes)]]
        return self._taken(np.diff(kept_before), np.flatnonzero(keep))

    def _taken(self, sizes: Array, entries: Array) -> "Counts":
        optional = (None if x is None else x.take(entries, -1) for x in self[2:])
        return Counts(sizes, self.bins.take(entries, axis=1), *optional)


class Shapes(NamedTuple):
    """A mark's distributions for signal or for background. Cells share those that are equal."""

    #: The probability of each bin, as (shape, variant, bin). Variant 0 is the nominal one, and
    #: sums to 1. A signal's others are one nuisance after the other at the remaining knots, of
    #: which only one acts at a time.
    tables: Array
    #: The effective size of the sample behind each shape: infinite if it is exact, and 0 or NaN
    #: if there is none to rely on.
    sample_sizes: Array
    #: Which shape applies, as (cell, source). The second axis has length 1 if no source differs.
    of_cell: Array
    #: If true, a nuisance widens the signal, and a variant sums to the share of the events that
    #: is then still counted. If false, it moves probability between the bins.
    is_widened: bool = False
    #: Where a mark depends on the position, the signal is a mean over *slices* of the PSF, within
    #: each of which the marks are independent. These are the tables of each, as (shape, slice,
    #: variant, bin). The position's have the nominal variant alone, and sum to the slice's share of
    #: the events times the number of slices.
    slices: Array | None = None
    #: Shapes with the same number ≥ 0 here are cut from one sample, and share its noise.
    samples: Array | None = None
    #: For a signal in pixels or in time, whose tables and slices then hold kernels: see `images`.
    images: tuple[Image, ...] = ()

    def sample_of(self) -> Array:
        """Return the sample behind each shape, counted from 0."""
        own = -1 - np.arange(len(self.tables))
        numbers = own if self.samples is None else np.where(self.samples < 0, own, self.samples)
        return np.unique(numbers, return_inverse=True)[1]

    def bin_of_cell(self) -> Array:
        """Return each cell's most probable bin, which for the energy is its only one."""
        return self.tables[:, 0].argmax(axis=1)[self.of_cell[:, 0]]

    @property
    def n_nuisances(self) -> int:
        """The number of nuisances that a signal's variants stand for."""
        return (self.tables.shape[1] - 1) // (variants_of(1, self.is_widened).size - 1)

    def select(self, cells: Array) -> "Shapes":
        """Return the shapes of some ``cells``, without those that none of them has."""
        index = self.of_cell[cells]
        used = np.unique(index)
        return Shapes(
            self.tables[used],
            self.sample_sizes[used],
            used.searchsorted(index),
            self.is_widened,
            None if self.slices is None else self.slices[used],
            None if self.samples is None else self.samples[used],
            self.images,
        )


class Slope(NamedTuple):
    """What is known of a slope across the bins of a background that is nominally flat."""

    #: By what share the background may plausibly fall from the first bin to the last, per cell.
    plausible: Array
    #: Each run's Off events at all its safe energies and times, as (run, bin).
    whole_runs: Array


class Mark(NamedTuple):
    """One variable of the events. The marks are independent, but for `Shapes.slices`."""

    #: Empty for the single bin that stands in where there is nothing but counts.
    name: str
    #: Of the bins, in the variable's unit.
    edges: Array
    signal: Shapes
    background: Shapes
    #: Which cells have this mark. In the others, all events and all probability are in bin 0.
    is_scored: Array
    slope: Slope | None = None
    #: By what share the background may change across the camera in part of this mark's range.
    background_error: float = 0.0
    #: For pixels: by what share the background may plausibly change over one radius, to any side.
    gradient: float = 0.0
    #: For the time: a number per source, which is the same for those with one place and light
    #: curve.
    emitter_of: Array | None = None

    @property
    def has_sample(self) -> bool:
        """Whether any of the background's shapes is known only from counts."""
        return bool((self.background.sample_sizes != np.inf).any())

    @property
    def is_template(self) -> bool:
        """Whether it `has_sample`, and is not the time, whose background is nearly known."""
        return self.has_sample and self.name != GOOD_TIME

    def select(self, cells: Array) -> "Mark":
        """Return the mark in some ``cells``."""
        slope = self.slope and self.slope._replace(plausible=self.slope.plausible[cells])
        signal, background = self.signal.select(cells), self.background.select(cells)
        return self._replace(
            signal=signal, background=background, is_scored=self.is_scored[cells], slope=slope
        )


@dataclass(frozen=True, eq=False)
class Measurement:
    """On and Off counts, and what is expected of them. Each array's first axis is the cell.

    Attributes
    ----------
    run : `~numpy.ndarray`
        Its run, as a whole number. Sparse cells merge in this order.
    slot : `~numpy.ndarray`
        A whole number that rises with energy. Cells in one slot merge first.
    pool : `~numpy.ndarray`
        Cells with different numbers here never merge, as those with different marks must not.
    energy : `~numpy.ndarray`
        In TeV.
    alpha : `~numpy.ndarray`
        The On exposure over the Off exposure.
    alpha_error : `~numpy.ndarray`
        The change of log alpha for a pull of 1, as (cell, pull). The first is the stated error.
    signal : `~numpy.ndarray`
        The expected On events of each source at strength 1, as (cell, source).
    reference : `~numpy.ndarray`
        A strength for each source, for which groups and bins are chosen. Every cell must then
        expect some signal.
    marks : tuple of `Mark`
        At least one.
    on, off : `Counts`
        With the marks in that order.
    acceptance : `~numpy.ndarray`, optional
        If the energy or the time is a mark: a guess at the On background, but for a smooth factor.
    fit_errors : `~numpy.ndarray`, optional
        If any alpha comes from a fit to the field: the same as ``alpha_error`` for the errors of
        that fit, but that each run has pulls of its own.
    """

    run: Array
    slot: Array
    pool: Array
    energy: Array
    alpha: Array
    alpha_error: Array
    signal: Array
    reference: Array
    marks: tuple[Mark, ...]
    on: Counts
    off: Counts
    acceptance: Array | None = None
    fit_errors: Array | None = None

    @property
    def position(self) -> int | None:
        """Which of the marks is the position that is scored with a PSF, if any is."""
        return next((i for i, mark in enumerate(self.marks) if mark.signal.is_widened), None)

    @property
    def energy_mark(self) -> int | None:
        """Which of the marks is the energy, if any is."""
        return next((i for i, mark in enumerate(self.marks) if mark.name == LOG_ENERGY), None)

    @property
    def time_mark(self) -> int | None:
        """Which of the marks is the time, if any is."""
        return next((i for i, mark in enumerate(self.marks) if mark.name == GOOD_TIME), None)

    @property
    def scores_energy(self) -> Array:
        """Whether each cell scores the energy. It is the same within a pool."""
        index = self.energy_mark
        return np.zeros(self.run.size, bool) if index is None else self.marks[index].is_scored

    @cached_property
    def n_on(self) -> Array:
        """The On events in each cell."""
        return self.on.per_cell()

    @cached_property
    def n_off(self) -> Array:
        """The Off events in each cell."""
        return self.off.per_cell()

    @cached_property
    def worth(self) -> Array:
        """What an Off event of each cell says of the background's level: see `worth_of`."""
        if self.fit_errors is None:
            return np.ones(self.run.size)
        return worth_of(self.fit_errors, self.alpha, self.n_off, self.run)

    @cached_property
    def nu(self) -> Array:
        """The expected signal in each cell at the reference strengths."""
        return self.signal @ self.reference

    def select(self, cells: Array) -> "Measurement":
        """Return the measurement of some ``cells``, given by their indices."""
        per_cell = {
            field.name: value[cells]
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray)
            and field.name != "reference"
        }
        return replace(
            self,
            **per_cell,
            marks=tuple(mark.select(cells) for mark in self.marks),
            on=self.on.select(cells),
            off=self.off.select(cells),
        )


def worth_of(errors: Array, alpha: Array, n_off: Array, run: Array) -> Array:
    """Return the share of each cell's Off events that would be as precise as its fitted background.

    A run's cells err together. Taken as independent with these shares, the sum of their backgrounds
    has the variance that it truly has, and no cell has less than its own.

    Parameters
    ----------
    errors : `~numpy.ndarray`
        The change of log alpha for a pull of 1, as (cell, pull). Each run has pulls of its own.
    alpha, n_off, run : `~numpy.ndarray`
        Per cell, as in `Measurement`.
    """
    of_run = np.transpose([np.bincount(run, alpha * n_off * each) for each in errors.T])
    together = (errors * of_run[run]).sum(axis=1) / alpha
    return 1 / (1 + np.maximum(together, (errors**2).sum(axis=1) * (n_off + 1)))


def check_alpha_error(value: float) -> float:
    """Return a ``value`` that is a valid error of alpha as a float, or raise."""
    try:
        error = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"alpha_error must be one number, such as 0.01; got {value!r}.") from None
    if not 0 <= error <= 0.5:
        raise ValueError(
            "alpha_error is the relative uncertainty of alpha, a fraction from 0 to 0.5: give "
            f"0.01 for 1%. Got {value}."
        )
    return error
