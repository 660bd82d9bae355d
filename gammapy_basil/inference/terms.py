"""The terms of the background's model, their priors, and the counts that measure them.

| Term | Shared by all groups | Acts on | Measured by |
|---|---|---|---|
| The shape in energy, time, or a mark without an exact template | No | All | Off, On, sample |
| How two such shapes depend on each other | No | On, Off | Off, On |
| How a shape changes across the camera | No | Off | The field's events |
| How a fitted alpha errs with the energy | No | On | The field's events |
| The slope from a region's centre to its rim, and in pixels across it | Yes | On, Off | Off, On |
| The errors of alpha, with the levels of a short time bin | Yes | On | On |
| The stated unevenness of a mark | Yes | On | On |
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..utils.arrays import ramp, stack_padded
from ..utils.types import Array
from .background import OFF, ON, Background
from .densities import N_RANGES, Binned, normalised, quantiles, range_of, summed
from .grid import ON_ALONE, Grid, Term
from .groups import Groups
from .measurement import Measurement
from .rows import Rows
from .shapes import LearntShape

#: A slope c shifts a faint point source by about this × c × √(On background) of its error. That is
#: the covariance of t with the standardised weights, 0.19 for the paper's PSF, and 0.14 to 0.25
#: for one from 0.6 to 2 times as wide.
SHIFT_PER_SLOPE = 0.2
#: The slope is phased in while a plausible one would shift the flux by between these shares of its
#: error. Below, the background is flat as in the paper, and the noise of a fit would only harm.
NEGLIGIBLE_SHIFT, NOTABLE_SHIFT = 0.1, 0.2
#: The prior of the slope that all energies share, in plausible slopes: wide enough that the Off
#: events decide it. benchmarks/backgrounds/slope.py shows the false detections that remain.
COMMON_WIDTH = 3.0
#: The same for a gradient. A wider one would let a few events at one side pass for background.
#: benchmarks/positions/sky.py shows the positions' bias that remains.
GRADIENT_WIDTH = 1.5


class SlopePrior(NamedTuple):
    """What is known of the slope c without the measurement's own events."""

    mean: float
    width: float
    #: How far it is phased in, from 0 to 1.
    strength: float
    #: The signal events that a plausible slope would still fake, since the prior pulls on c.
    faked_signal: float


def slope_prior(m: Measurement) -> SlopePrior:
    """Return the prior of the slope of a measurement ``m``, from its runs' other Off events."""
    if m.position is None or (slope := m.marks[m.position].slope) is None:
        return SlopePrior(0.0, 0.0, 0.0, 0.0)
    edges, has_slope, plausible = (
        m.marks[m.position].edges,
        slope.plausible > 0,
        slope.plausible.max(),
    )
    background = float((m.alpha * m.n_off) @ has_slope)
    faked = SHIFT_PER_SLOPE * plausible * background
    strength = float(ramp(faked / max(background, 1e-300) ** 0.5, NEGLIGIBLE_SHIFT, NOTABLE_SHIFT))
    if not strength:
        return SlopePrior(0.0, 0.0, 0.0, faked)

    # The sum of t - ½ over events measures c times the sum of its squares, with that variance.
    lever, flat = (edges[1:] + edges[:-1] - 1) / 2, m.marks[m.position].background
    # In a region that is no circle, the mean of t is not ½.
    lever -= np.average(
        (flat.tables[:, 0] @ lever)[flat.of_cell[:, 0]], weights=m.n_off * has_slope
    )
    own = m.off.histogram(m.position, lever.size, has_slope)
    others = slope.whole_runs[np.unique(m.run[has_slope])].sum(axis=0) - own
    common = 1 / (others @ lever**2 + (COMMON_WIDTH * plausible) ** -2)
    variance = common + plausible**2
    # The pull of each prior towards 0 leaves this share of a true slope unmeasured.
    unmeasured = common / (COMMON_WIDTH * plausible) ** 2 / (1 + variance * own @ lever**2)
    faked *= 1 - strength * (1 - unmeasured)
    return SlopePrior(float(others @ lever * common), float(variance**0.5), strength, faked)


def background_of(
    groups: Groups, marks: list[Binned], slope: SlopePrior
) -> tuple[Background, list[Binned], Grid]:
    """Build the model of the background.

    Parameters
    ----------
    groups : `Groups`
        The cells and their counts.
    marks : list of `Binned`
        Their densities.
    slope : `SlopePrior`
        Of the whole measurement.

    Returns
    -------
    background : `Background`
    marks : list of `Binned`
        With the shapes that the Off events and the samples give as the nominal ones.
    grid : `Grid`
        The background's nodes.
    """
    m = groups.measurement
    is_uneven = any(mark.background_error for mark in m.marks)
    gradient = sum(
        mark.gradient for mark, binned in zip(m.marks, marks, strict=True) if binned.images
    )
    grid = Grid(groups, marks, with_slopes=bool(slope.strength or gradient) or is_uneven)
    learnt = [i for i, mark in enumerate(m.marks) if mark.has_sample or i == m.energy_mark]
    off = np.zeros((groups.weight.size, grid.n_nodes))
    if learnt or slope.strength or gradient:
        # A slope is the same in all cells, but a learnt shape is their mean in the On region.
        weights = m.alpha / grid.alpha_by_energy[grid.place_of_cell] if learnt else None
        off_rows = Rows.of_entries(groups, marks, m.off, weights)
        off = grid.histogram(marks, off_rows)
    shapes = {index: LearntShape(grid, index, marks[index], off) for index in learnt}
    marks = [shapes[i].as_nominal() if i in shapes else mark for i, mark in enumerate(marks)]
    nominal = grid.nominal(marks)
    marks[0] = marks[0]._replace(background=marks[0].background / nominal.sum(axis=1)[:, None])

    stated, in_time = m.alpha_error[:, :1], m.alpha_error[:, 1:]
    shared = [*_alpha_terms(grid, stated), *_slope_terms(groups, slope)]
    if gradient:  # to the east and to the north
        shared += [Term(np.full((1, 1, 1), GRADIENT_WIDTH * gradient), lever=x) for x in (1, 2)]
    shared += [*_uneven_terms(grid, marks), *_alpha_terms(grid, in_time)]
    own = [shape.term() for shape in shapes.values()]
    own += [one.dependence(other) for one, other in itertools.combinations(shapes.values(), 2)]
    for index, shape in shapes.items() if m.fit_errors is not None else ():
        if index not in (m.position, m.time_mark):  # in those, the whole camera is taken as alike
            own.append(shape.fit_errors() if shape.is_energy else shape.across_camera(off_rows))
    return _assembled(grid, off, nominal, list(shapes.values()), shared, own), marks, grid


def _assembled(
    grid: Grid,
    off: Array,
    nominal: Array,
    shapes: list[LearntShape],
    shared: list[Term],
    own: list[Term],
) -> Background:
    """Put the terms and the counts side by side. The shapes' own terms come first in ``own``."""
    groups, m = grid.groups, grid.groups.measurement
    # Off events with unlike alpha are one scaled Poisson count with the same mean and variance.
    alpha = groups.sum(groups.shares * m.alpha / groups.worth)
    n_off = groups.sum(m.alpha * m.n_off) / alpha

    terms = [Term(np.ones((alpha.size, 1, 1))), *shared, *own]  # the first is the level
    n_shared = sum(term.basis.shape[2] for term in shared)
    counts, shares = [0 * off, off], [nominal, nominal]
    bases, column = [grid.basis(terms, ON), grid.basis(terms, OFF)], 1 + n_shared
    for shape in shapes:
        # A sample knows its own mark alone, and takes up the first few nodes.
        (_, n_nodes, n_pulls), basis = shape.fit.basis.shape, np.zeros(bases[ON].shape)
        basis[:, :n_nodes, 0] = 1
        basis[:, :n_nodes, column : column + n_pulls] = shape.fit.basis
        column += n_pulls
        bases.append(basis)
        counts.append(shape.sample)
        shares.append(shape.fit.expected)
        if shape.is_energy:
            shares[OFF] = nominal / grid.spread(shape.index, grid.alpha_by_energy)
            # The added events are Off events, of which the level's own prior has the first half.
            n_off += np.maximum(shape.sample.sum(axis=1) - 0.5, 0)

    def by_place(arrays: list[Array]) -> Array:
        return stack_padded(arrays).swapaxes(0, 1).copy()

    return Background(
        groups.weight,
        alpha,
        n_off,
        counts=by_place(counts),
        nominal=normalised(by_place(shares)),
        basis=by_place(bases),
        centre=np.hstack([np.zeros((alpha.size, t.basis.shape[2])) + t.centre for t in terms]),
        n_shared=n_shared,
        alpha_error=float(m.alpha_error[:, 0].max()),
    )


def _alpha_terms(grid: Grid, alpha_errors: Array) -> Iterator[Term]:
    """Yield errors that are as (cell, pull), each as its mean at one scored energy."""
    energy = grid.groups.measurement.energy_mark
    for errors in alpha_errors.T[alpha_errors.any(axis=0)]:
        mean = grid.mean_by_energy(errors, grid.groups.shares)[..., None]
        yield Term(mean if energy is None else grid.spread(energy, mean), 0, ON_ALONE)


def _slope_terms(groups: Groups, prior: SlopePrior) -> Iterator[Term]:
    m = groups.measurement
    if prior.strength and m.position is not None and (slope := m.marks[m.position].slope):
        widths = prior.strength * prior.width * (groups.sum(slope.plausible) > 0)
        yield Term(widths[:, None, None], prior.mean / prior.width, lever=0)


def _uneven_terms(grid: Grid, marks: list[Binned]) -> Iterator[Term]:
    """Yield a level and a slope of the On background, in each range of each uneven mark."""
    m = grid.groups.measurement
    for index, (mark, binned) in enumerate(zip(m.marks, marks, strict=True)):
        if mark.background_error:
            ranges = range_of(quantiles(summed(binned.signal_shape(), binned.node_of)))
            errors = mark.background_error * (grid.groups.sum(mark.is_scored) > 0)
            basis = grid.spread(index, np.eye(N_RANGES)[ranges] * errors[:, None, None])
            yield Term(basis, 0, ON_ALONE)
            if m.position is not None:
                yield Term(basis, 0, ON_ALONE, lever=0)
