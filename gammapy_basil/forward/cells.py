"""All runs' cells in one record: what was seen, and what it takes to predict it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..likelihoods.aperture import PositionBins
from ..likelihoods.direction import POSITION
from ..likelihoods.energy import scores_energy
from ..utils.columns import REGION_PA, read_column
from ..utils.limits import check_limit
from ..utils.types import Array
from .clock import Clock
from .counts import N_SECTORS, Counts
from .field import N_PULLS, worth_of
from .marks.base import Mark
from .marks.energy import LOG_ENERGY, EnergyMark
from .marks.position import PositionMark
from .marks.template import TemplateMark
from .marks.time import GOOD_TIME, TimeMark
from .run_cells import RunCells

#: In ln E. A bin's centre that lies on another axis's edge counts as above it.
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Cells:
    """Some *cells*, each one run in one energy bin. Each array's first axis is the cell.

    Attributes
    ----------
    run : `~numpy.ndarray`
        Its run, as a whole number. Sparse cells merge in this order.
    dataset, is_phased : `~numpy.ndarray`
        Its dataset's place among the datasets, and whether its On and Off are phases.
    is_planned : `~numpy.ndarray`
        Whether its counts are expected ones, which stand for the stated background in all marks.
    slot : `~numpy.ndarray`
        A whole number that rises with energy. Cells in one slot merge first.
    pool : `~numpy.ndarray`
        Cells with different numbers here never merge, as those with different marks must not.
    energy : `~numpy.ndarray`
        In TeV.
    alpha : `~numpy.ndarray`
        The On exposure over the Off exposure.
    alpha_error : `~numpy.ndarray`
        The change of log alpha for a pull of 1, as (cell, pull). The first is the stated error,
        and any others are the levels of a short time bin.
    response : `~numpy.ndarray`
        Exposure × energy dispersion in cm² s, as (cell, true energy).
    acceptance : `~numpy.ndarray`
        A guess at the On background, but for a smooth factor.
    marks : tuple of `Mark`
        The first is the `position`.
    on, off : `Counts`
        With the marks in that order.
    fit_errors : `~numpy.ndarray`, optional
        If any alpha comes from a fit to the field: the same as ``alpha_error`` for the errors of
        that fit, but that each fit has pulls of its own.
    fit : `~numpy.ndarray`, optional
        Then its fit, as a whole number. Pieces of one run have the same.
    """

    run: Array
    dataset: Array
    is_phased: Array
    is_planned: Array
    slot: Array
    pool: Array
    energy: Array
    alpha: Array
    alpha_error: Array
    response: Array
    acceptance: Array
    marks: tuple[Mark, ...]
    on: Counts
    off: Counts
    fit_errors: Array | None = None
    fit: Array | None = None

    @property
    def position(self) -> PositionMark:
        """The first mark."""
        return cast("PositionMark", self.marks[0])

    def index_of(self, name: str) -> int | None:
        """Return which of the marks has this ``name``, if any has."""
        return next((index for index, mark in enumerate(self.marks) if mark.name == name), None)

    @property
    def energy_index(self) -> int | None:
        """Which of the marks is the energy, if any is."""
        return self.index_of(LOG_ENERGY)

    @property
    def clocks(self) -> Sequence[Clock]:
        """Each run's, if the time is scored."""
        index = self.index_of(GOOD_TIME)
        return () if index is None else cast("TimeMark", self.marks[index]).clocks

    @property
    def scores_energy(self) -> Array:
        """Whether each cell scores the energy. It is the same within a pool."""
        index = self.energy_index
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
        if self.fit_errors is None or self.fit is None:
            return np.ones(self.run.size)
        return worth_of(self.fit_errors, self.alpha, self.n_off, self.fit)

    def select(self, cells: Array) -> "Cells":
        """Return some ``cells``, given by their indices. `time_bins` selects in time."""
        arrays = {
            each.name: value[cells]
            for each in fields(self)
            if isinstance(value := getattr(self, each.name), np.ndarray)
        }
        marks = tuple(mark.select(cells) for mark in self.marks)
        return replace(
            self, **arrays, marks=marks, on=self.on.select(cells), off=self.off.select(cells)
        )


def longer(cells: Cells, factor: float) -> Cells:
    """Return some ``cells`` with their exposure and their events times a ``factor``."""
    slope = cells.position.slope._replace(whole_runs=factor * cells.position.slope.whole_runs)
    return replace(
        cells,
        response=factor * cells.response,
        marks=(replace(cells.position, slope=slope), *cells.marks[1:]),
        on=cells.on.times(factor),
        off=cells.off.times(factor),
        fit_errors=None if cells.fit_errors is None else cells.fit_errors / factor**0.5,
    )


def common_slots(runs: Sequence[RunCells], edges: Sequence[Array]) -> list[Array]:
    """Return the bin of each of some ``runs``' cells on the finest energy axis that has it.

    ``edges`` are those of each dataset, in TeV.
    """
    axes = list(map(np.log, edges))
    grid, *coarser = sorted(axes, key=lambda own: (np.diff(own).mean().round(4), *own))
    for own in coarser:
        grid = np.r_[own[own < grid[0]], grid, own[own > grid[-1]]]
    centres = [(own[1:] + own[:-1]) / 2 + ROUNDING for own in axes]
    return [grid.searchsorted(centres[each.dataset][each.bin]) - 1 for each in runs]


def joined(
    runs: Sequence[RunCells], slots: Sequence[Array], bins: PositionBins, is_timed: bool = False
) -> Cells:
    """Return the used cells of one or more runs, in their order.

    Parameters
    ----------
    runs, slots : sequence of `RunCells`, and of `~numpy.ndarray`
        The runs, and each one's `Cells.slot`.
    bins : `PositionBins`
        How positions are binned.
    is_timed : bool, optional
        Whether the time is a mark.
    """
    check_limit(
        "events", sum(len(x.run.on) + len(x.run.off) for x in runs), "Use fewer runs or a cut."
    )
    sizes, slot = [each.used.size for each in runs], np.concatenate(slots)
    position = PositionMark.of(runs, bins)
    templates = dict.fromkeys(x.name for each in runs for x in each.factors if x.name != POSITION)
    marks: list[Mark] = [position, *(TemplateMark.of(runs, name) for name in templates)]
    if any(scores_energy(each.run.likelihood) for each in runs):
        marks.append(EnergyMark.of(runs, slot))
    if is_timed:
        marks.append(TimeMark.of(runs))

    on, off = (
        [_counts(x, number, marks, is_on) for number, x in enumerate(runs)]
        for is_on in (True, False)
    )
    for number, each in enumerate(runs):  # the Off events of other energies tell the slope too
        if each.is_planned:
            flat = position.background.tables[position.background.of_cell[sum(sizes[:number])]]
            on[number], off[number] = (x[number].spread(flat) for x in (on, off))
            position.slope.whole_runs[number] = flat * each.planned_off
            continue
        rows, spare = each.events_in(each.run.off, each.spare)
        every = np.r_[
            off[number].bins[0],
            position.bins_of(each, number, each.run.off, rows, spare) if rows.size else rows,
        ]
        position.slope.whole_runs[number] = np.bincount(every, minlength=position.edges.size - 1)

    kinds = [
        (
            *(x.name for x in each.factors),
            bool(each.run.phases),
            scores_energy(each.run.likelihood),
            each.is_planned,
        )
        for each in runs
    ]
    pools = list(dict.fromkeys(kinds))
    n_true = position.gains.shape[2]
    responses = (each.response[:, each.used].T for each in runs)
    return Cells(
        run=np.repeat(np.arange(len(runs)), sizes),
        dataset=np.repeat([each.dataset for each in runs], sizes),
        is_phased=np.repeat([bool(each.run.phases) for each in runs], sizes),
        is_planned=np.repeat([each.is_planned for each in runs], sizes),
        slot=slot,
        pool=np.repeat(list(map(pools.index, kinds)), sizes),
        energy=np.concatenate([each.energy[each.used] for each in runs]),
        alpha=np.concatenate([each.alpha for each in runs]),
        alpha_error=np.repeat([each.run.alpha_error for each in runs], sizes)[:, None],
        response=np.concatenate([np.pad(x, ((0, 0), (0, n_true - x.shape[1]))) for x in responses]),
        acceptance=np.concatenate([each.acceptance() for each in runs]),
        marks=tuple(marks),
        on=Counts.joined(on),
        off=Counts.joined(off),
        fit_errors=_fit_errors(runs),
        fit=np.repeat(_fits(runs), sizes),
    )


def _counts(each: RunCells, number: int, marks: Sequence[Mark], is_on: bool) -> Counts:
    """Return a run's On or Off counts: an entry per event, or per cell if it has no events."""
    if each.counts is not None:
        bins = np.zeros((len(marks), each.used.size), dtype=np.int16)
        for row, mark in zip(bins, marks, strict=True):
            row[:] = mark.unscored_bin(number)
        return Counts(np.ones(each.used.size, dtype=int), bins, each.counts[not is_on])

    run, events = each.run, each.run.on if is_on else each.run.off
    rows, sizes = each.events_in(events)
    bins = np.zeros((len(marks), rows.size), dtype=np.int16)
    for row, mark in zip(bins, marks if rows.size else (), strict=False):
        row[:] = mark.bins_of(each, number, events, rows, sizes)
    counts = Counts(sizes, bins, time=events.time[rows])

    if is_on and each.direction is not None and REGION_PA in events.columns:
        angle = read_column(events.columns, REGION_PA, f"run {run.name}", rows=rows)
        return counts._replace(
            sectors=np.floor(angle * (N_SECTORS / 360)).astype(np.int8) % N_SECTORS
        )
    if is_on or run.field is None or run.geometry is None:
        return counts
    return counts._replace(places=run.field.places(events.columns, rows, run.geometry.centre))


def _fit_errors(runs: Sequence[RunCells]) -> Array | None:
    """Return `Cells.fit_errors`."""
    if not any(each.run.field for each in runs):
        return None
    parts = [
        field.errors[x.parent[x.used]]
        if (field := x.run.field)
        else np.zeros((x.used.size, N_PULLS))
        for x in runs
    ]
    return np.concatenate(parts)


def _fits(runs: Sequence[RunCells]) -> list[int]:
    """Return each run's `Cells.fit`."""
    numbers: dict[tuple, int] = {}
    keys = ((x.run.name, x.run.field and x.run.field.counts.tobytes()) for x in runs)
    return [numbers.setdefault(key, len(numbers)) for key in keys]
