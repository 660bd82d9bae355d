"""The background: its terms, and the counts that measure them. Eq. 4 of the manual's method page.

| Term | Shared by all groups | Acts on | Made by |
|---|---|---|---|
| The errors of alpha, and the levels of a short time bin | Yes | On | `_alpha_terms` |
| The slope from centre to rim, and in pixels a gradient | Yes | On, Off | `PositionMark` |
| The stated unevenness of a template | Yes | On | `TemplateMark` |
| The shape in energy, time, or a mark without an exact template | No | All | `LearntShape` |
| How two such shapes depend on each other | No | On, Off | `LearntShape` |
| What a fitted alpha, or unlike ones, add to the level's error | No | On | `_less_sure` |
| How a fitted alpha errs with the energy | No | On | `EnergyMark` |
| How a shape changes across the camera | No | Off | `TemplateMark` |

A new term is one more `Grid.term` in `Background.__init__`, or in a mark's ``terms``.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..engine.terms import Term
from ..utils.arrays import normalised
from ..utils.types import Array, Values
from .bins import Binned
from .entries import Entries
from .grid import ON_ALONE, Grid
from .groups import Groups
from .learning import LearntShape
from .marks.slope import SlopePrior
from .smoothing import ANY_LEVEL

#: With about this many Off events or fewer, a flat prior on the level keeps chance from faking a
#: source.
OFF_NEEDING_PRIOR = 20
#: A share of a level's variance that is rounding.
NEGLIGIBLE = 1e-6
#: The name of the term for the levels of a short time bin.
LEVELS_IN_TIME = "levels in time"
#: That of the term for what a fitted alpha, or unlike ones, add to the level's error.
LEVEL_IN_ON = "level in On"


class Background:
    """The background of some groups, at the nodes of a grid.

    Parameters
    ----------
    groups, marks : `Groups`, sequence of `Binned`
        The cells, and their bins.
    slope : `SlopePrior`
        Of all the cells together.

    Attributes
    ----------
    grid, marks : `Grid`, list of `Binned`
        The nodes, and the bins with the shapes that the Off events and the samples give.
    counts, expected : `~numpy.ndarray`
        As (group, node), for the On nodes, the Off nodes, and each sample's in turn. The On nodes
        have no counts, since their events hold signal too.
    terms : tuple of `Term`
        With a basis at all those nodes.
    alpha, n_off : `~numpy.ndarray`
        Per group: those of one Off count that is as precise as its level.
    volume_weight : `~numpy.ndarray`
        See `Rows`.
    """

    def __init__(self, groups: Groups, marks: Sequence[Binned], slope: SlopePrior) -> None:
        cells = groups.cells
        grid = self.grid = Grid(groups, marks, slope)
        # Off events with unlike alpha count as they would in the On region, since a level or a
        # learnt shape is the cells' mean there. But a slope is the same in all cells.
        in_on_region = cells.alpha / grid.alpha_by_energy[grid.place_of_cell]
        for_slope = 0 if any(mark.is_learnt for mark in cells.marks) else slope.strength
        #: What an Off event of each cell counts for at the nodes.
        self.off_weights = in_on_region ** (1 - for_slope)
        off_events = Entries.of_counts(groups, marks, cells.off, self.off_weights)
        off = grid.histogram(marks, off_events)
        if (is_planned := groups.sum(cells.is_planned) > 0).any():
            stated = normalised(grid.nominal(marks) / grid.spread_by_energy(grid.alpha_by_energy))
            off[is_planned] = (stated * off.sum(axis=1, keepdims=True))[is_planned]
        counted, scaled = off.sum(axis=1), groups.sum(in_on_region * cells.n_off)
        self.alpha = groups.sum(groups.shares * cells.alpha / groups.worth)
        self.n_off = groups.sum(cells.alpha * cells.n_off) / self.alpha

        shapes = [
            LearntShape(grid, i, marks[i], off) for i, x in enumerate(cells.marks) if x.is_learnt
        ]
        self.marks = list(marks)
        for shape in shapes:
            self.marks[shape.index] = shape.binned._replace(
                background=shape.mark.learnt_background(shape)
            )
        in_on = grid.nominal(self.marks)
        total = in_on.sum(axis=1, keepdims=True)
        self.marks[0] = self.marks[0]._replace(background=self.marks[0].background / total)
        in_on, alpha = in_on / total, grid.spread_by_energy(grid.alpha_by_energy)
        alpha = alpha * ((scaled + 1) / (counted + 1))[:, None]
        in_off = normalised(in_on / alpha)

        terms = list(_alpha_terms(grid))
        terms += [
            term
            for mark, own in zip(cells.marks, self.marks, strict=True)
            for term in mark.terms(grid, own)
        ]
        terms += [shape.term() for shape in shapes]
        terms += [one.dependence(other) for one, other in itertools.combinations(shapes, 2)]
        worth = groups.sum(groups.shares * cells.alpha) / self.alpha
        terms += _less_sure(grid, counted, worth * scaled)
        if cells.fit_errors is not None:
            terms += [
                term for shape in shapes for term in shape.mark.field_terms(shape, off_events)
            ]

        shared = [self.on_over_off(term) for term in terms if term.is_shared]
        #: The relative change of each group's alpha for each shared pull, as (group, pull).
        self.alpha_errors = np.hstack([0 * total, *((in_on[:, None] @ x)[:, 0] for x in shared)])
        self.volume_weight = 1 - self._spare_volume()

        # Half an event for each degree of freedom keeps the spectrum's empty bins above 0. The
        # flat prior on the level is worth one Off event, of which that is the first half.
        for shape in (each for each in shapes if each.index == grid.energy):
            by_energy = np.maximum(grid.along(shape.index, in_off), 1e-300)
            off = off + in_off * grid.spread(shape.index, shape.sample / by_energy)
            off = off - in_off * np.minimum(shape.sample.sum(axis=1, keepdims=True), 0.5)
        measured = off.sum(axis=1, keepdims=True)
        off = off + in_off * self.volume_weight[:, None]
        #: The share of each group's level that is not its prior's.
        self.measured_share = measured.clip(0)[:, 0] / off.sum(axis=1)

        level = off.sum(axis=1, keepdims=True)
        samples = [each for each in shapes if each.index != grid.energy]
        in_samples = [
            normalised(x.fit.expected) * x.sample.sum(axis=1, keepdims=True) for x in samples
        ]
        self.counts = np.hstack([0 * off, off, *(each.sample for each in samples)])
        self.expected = np.hstack([level * in_off * alpha, level * in_off, *in_samples])
        self.terms = tuple(_with_samples(terms, samples))

    @property
    def on_events(self) -> Array:
        """The nominal background in each group's On region."""
        return self.expected[:, : self.grid.n_nodes].sum(axis=1)

    @property
    def variance(self) -> float:
        """That of all On events less their background, if there is no source."""
        background = self.grid.groups.weight * self.alpha * (self.n_off + 1)
        return float(background @ (1 + self.alpha)) + self._variance_from_alpha

    @property
    def _variance_from_alpha(self) -> float:
        background = self.grid.groups.weight * self.alpha * (self.n_off + 1)
        return float(((background @ self.alpha_errors) ** 2).sum())

    def on_over_off(self, term: Term) -> Array:
        """Return what a ``term``'s pulls add to the log of On over Off, as (group, node, pull)."""
        size = self.grid.n_nodes
        return term.basis[:, :size] - term.basis[:, size : 2 * size]

    def _spare_volume(self) -> Array:
        """Return how much of each level's width is left out of the integral, from 0 to 1.

        Integrating over a level brings the width of its peak, which changes with alpha and the
        norm. One such factor is harmless. But those of many groups would push the norm along the
        direction that an uncertain alpha leaves open, so all but one are taken out. That is done as
        far as alpha's error dominates, and not for a group whose few Off events need their prior.
        """
        dominance = self._variance_from_alpha / self.variance
        can_spare = self.n_off / (self.n_off + OFF_NEEDING_PRIOR)
        return dominance * (1 - 1 / self.grid.groups.weight.sum()) * can_spare


def _alpha_terms(grid: Grid) -> Iterator[Term]:
    """Yield the errors of alpha, each as its mean at one scored energy."""
    errors = grid.groups.cells.alpha_error.T
    for name, own in ("alpha", errors[:1]), (LEVELS_IN_TIME, errors[1:]):
        if means := [grid.mean_by_energy(x, grid.groups.shares) for x in own if x.any()]:
            yield grid.term(name, grid.spread_by_energy(np.stack(means, axis=2)), ON_ALONE)


def _less_sure(grid: Grid, counted: Array, n_off: Array) -> Iterator[Term]:
    """Yield an error that leaves a level from so many ``counted`` events as unsure as ``n_off``."""
    variance = np.maximum(1 / (n_off + 1) - 1 / (counted + 1), 0)
    if (variance * (counted + 1) > NEGLIGIBLE).any():
        yield grid.term(LEVEL_IN_ON, np.sqrt(variance)[:, None, None], ON_ALONE, is_shared=False)


def _with_samples(terms: Sequence[Term], samples: Sequence[LearntShape]) -> Iterator[Term]:
    """Yield some terms with the samples' nodes too, and then a level for each sample.

    A sample knows its own mark alone, so only that mark's shape acts on it.
    """

    def at_samples(own: str, n_pulls: int, values: Callable[[LearntShape], Values]) -> list[Array]:
        return [
            np.zeros((*x.sample.shape, n_pulls)) + (values(x) if x.term_name == own else 0)
            for x in samples
        ]

    for term in terms:
        further = at_samples(term.name, term.basis.shape[2], lambda sample: sample.fit.basis)
        yield term._replace(basis=np.hstack([term.basis, *further]))
    for sample in samples:
        regions = np.zeros((len(sample.sample), 2 * sample.grid.n_nodes, 1))
        basis = np.hstack([regions, *at_samples(sample.term_name, 1, lambda _: ANY_LEVEL)])
        yield Term(f"{sample.mark.name} sample", basis, is_shared=False)
