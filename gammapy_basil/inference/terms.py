"""The terms of the background's model, their priors, and the counts that measure them.

| Term | Shared by all groups | Acts on | Measured by |
|---|---|---|---|
| The shape in the energy, or in a mark without an exact template | No | All | Off, On, sample |
| How two such shapes depend on each other | No | On, Off | Off, On |
| How a shape changes across the camera | No | Off | The field's events |
| The slope from a region's centre to its rim | Yes | On, Off | Off, On |
| The errors of alpha, with the levels of a short time bin | Yes | On | On |
| The stated unevenness of a mark | Yes | On | On |
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..utils.arrays import count_pairs, ramp, stack_padded
from ..utils.types import Array
from .background import OFF, ON, Background
from .densities import N_RANGES, Binned, mean_shape, normalised, quantiles, range_of, summed
from .grid import Grid, Term
from .groups import Groups
from .measurement import LOG_ENERGY, Measurement, Shapes
from .rows import Rows
from .smoothing import Smooth, Widths, smooth

#: The energy's prior, along ln E, about a guess from the responses to gamma rays, which below the
#: threshold may be far too low. benchmarks/energy.py shows the false detections that follow.
IN_ENERGY = Widths(tilt=1.5, curvature=0.5, walk=0.15, scatter=0.1, step_chance=0.3, worst_guess=30)
#: Any other mark's, about the signal's shape, along the normal score of the signal's quantile. The
#: log ratio of two normal distributions is a parabola there. See benchmarks/background.py.
IN_MARK = Widths(
    tilt=3.0, curvature=0.65, walk=0.1, scatter=0.02, step_chance=0.05, worst_guess=1e5
)
#: Two shapes depend on each other through the products of this many cosines in each. The slowest
#: has this width in the log, and the others less in proportion to their frequencies.
N_COSINES, DEPENDENCE = 4, 0.5
#: A bin of a sample tells one component from the others once it holds about this many events.
TELLING_EVENTS = 20
#: A mark's shape changes across the camera by straight lines between these normal scores. At each,
#: the log has these widths per `Counts.places`: 20% per deg², as between the acceptances for gammas
#: and for hadrons, a tenth of that per deg⁴, and a gradient of 3% per deg.
CAMERA_KNOTS, CAMERA_WIDTHS = np.array([-3.0, -2.0, -0.5, 1.5]), np.array([0.2, 0.02, 0.03])
#: A slope c shifts a faint point source by about this × c × √(On background) of its error. That is
#: the covariance of t with the standardised weights, 0.19 for the paper's PSF, and 0.14 to 0.25
#: for one from 0.6 to 2 times as wide.
SHIFT_PER_SLOPE = 0.2
#: The slope is phased in while a plausible one would shift the flux by between these shares of its
#: error. Below, the background is flat as in the paper, and the noise of a fit would only harm.
NEGLIGIBLE_SHIFT, NOTABLE_SHIFT = 0.1, 0.2
#: The prior of the slope that all energies share, in plausible slopes: wide enough that the Off
#: events decide it. benchmarks/slope.py shows the false detections that remain.
COMMON_WIDTH = 3.0


#: Values of `Term.acts_on`.
ON_ALONE, OFF_ALONE = (True, False), (False, True)


class _Shape(NamedTuple):
    """A mark's learnt shape. The arrays start as (group, bin)."""

    mark: int
    fit: Smooth
    #: The events of the template's sample, and those that the fit has added.
    sample: Array
    #: Per group, how far the shape rests on these data rather than on the sample, from 0 to 1.
    is_open: Array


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
    lever = (edges[1:] + edges[:-1] - 1) / 2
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
    grid = Grid(groups, marks, with_slopes=bool(slope.strength) or is_uneven)
    # Off events with unlike alpha are one scaled Poisson count with the same mean and variance.
    alpha = groups.sum(groups.shares * m.alpha / groups.worth)
    n_off = groups.sum(m.alpha * m.n_off) / alpha
    off = np.zeros((alpha.size, grid.n_nodes))
    learnt = [i for i, mark in enumerate(m.marks) if mark.has_sample or mark.name == LOG_ENERGY]
    # A slope is the same in all cells, but a learnt shape is their mean in the On region.
    alpha_at, off_weights = _alpha_by_energy(groups, grid) if learnt else (np.ones(1), None)
    if learnt or slope.strength:
        off_rows = Rows.of_entries(groups, marks, m.off, off_weights)
        off = grid.histogram(marks, off_rows)

    shapes = [_learn(groups, marks[i], i, grid.along(i, off), alpha_at) for i in learnt]
    marks = list(marks)
    for shape in shapes:
        marks[shape.mark] = _with_shape(groups, marks[shape.mark], shape, alpha_at)
        if m.marks[shape.mark].name == LOG_ENERGY:
            n_off += np.maximum(shape.sample.sum(axis=1) - 0.5, 0)
    nominal = grid.nominal(marks)
    total = nominal.sum(axis=1, keepdims=True)
    marks[0] = marks[0]._replace(background=marks[0].background / total)
    off_nominal = (
        nominal if m.energy_mark is None else nominal / grid.spread(m.energy_mark, alpha_at)
    )

    shared = [*_alpha_terms(groups, grid, m.alpha_error[:, :1]), *_slope_terms(groups, slope)]
    shared += [*_uneven_terms(m, marks, grid), *_alpha_terms(groups, grid, m.alpha_error[:, 1:])]
    own = [Term(grid.spread(each.mark, each.fit.basis), each.fit.centre) for each in shapes]
    own += [_dependence(grid, marks, *pair) for pair in itertools.combinations(shapes, 2)]
    if m.off.places is not None:
        others = (each for each in shapes if each.mark not in (m.energy_mark, m.position))
        own += [_across_camera(groups, marks[x.mark], x, off_rows, grid) for x in others]

    terms = [Term(np.ones((alpha.size, 1, 1))), *shared, *own]
    n_shared = sum(term.basis.shape[2] for term in shared)
    bases = [grid.basis(terms, place) for place in (ON, OFF)]
    counts, shares, first = [0 * off, off], [nominal / total, normalised(off_nominal)], 1 + n_shared
    for shape in shapes:
        # A sample knows its own mark alone, and takes up the first few nodes.
        _, n_nodes, n_pulls = shape.fit.basis.shape
        bases.append(np.zeros(bases[ON].shape))
        bases[-1][:, :n_nodes, 0], bases[-1][:, :n_nodes, first : first + n_pulls] = (
            1,
            shape.fit.basis,
        )
        counts.append(shape.sample)
        shares.append(normalised(shape.fit.expected))
        first += n_pulls
    by_place = (stack_padded(each).swapaxes(0, 1).copy() for each in (counts, shares, bases))
    centre = np.hstack([np.zeros((alpha.size, t.basis.shape[2])) + t.centre for t in terms])
    stated = float(m.alpha_error[:, 0].max())
    return Background(groups.weight, alpha, n_off, *by_place, centre, n_shared, stated), marks, grid


def _alpha_by_energy(groups: Groups, grid: Grid) -> tuple[Array, Array]:
    """Return alpha as (group, scored energy bin), and each cell's own over that."""
    m, place = groups.measurement, (groups.of_cell, grid.energy_node)
    shape = groups.weight.size, grid.energy_node.max() + 1
    total, share = (count_pairs(*place, shape, groups.shares * x) for x in (m.alpha, 1))
    alpha = np.divide(total, share, out=np.ones(shape), where=share > 0)
    return alpha, m.alpha / alpha[place]


def _learn(groups: Groups, binned: Binned, index: int, off: Array, alpha_at: Array) -> _Shape:
    """Fit each group's shape in one mark to its Off events, as (group, node), and its sample."""
    m, mark = groups.measurement, groups.measurement.marks[index]
    if mark.name == LOG_ENERGY:
        assert m.acceptance is not None
        place = groups.of_cell, binned.bin_of[groups.of_cell, mark.background.bin_of_cell()]
        cells, guess, x = (
            count_pairs(*place, off.shape, each) for each in (None, m.acceptance, np.log(m.energy))
        )
        guess, x = normalised(guess / alpha_at), x / np.maximum(cells, 1)
        n_sample, sample, widths = np.zeros(len(off)), 0 * off, IN_ENERGY
    else:
        guess = _mean(groups, mark.signal, m.signal * m.reference, binned)
        x, widths = normal_scores(guess), IN_MARK
        n_sample = groups.sample_events(mark)
        shares = _mean(groups, mark.background, groups.shares[:, None], binned)
        sample = np.where(n_sample < np.inf, n_sample, 0)[:, None] * shares

    fits = []
    for group, size in enumerate(binned.node_of[:, -1] + 1):
        counts = (off + sample)[group, :size]
        if size > 1 and n_sample[group] < np.inf:
            own_guess = np.maximum(guess[group, :size], 1e-100)
            fits.append(smooth(counts, own_guess, x[group, :size], widths))
        else:
            fits.append(Smooth(np.ones(size), np.zeros((size, 0)), np.zeros(0), np.zeros(size)))
    fit = Smooth(*map(stack_padded, zip(*fits, strict=True)))
    n_own = off.sum(axis=1) + 1
    return _Shape(index, fit, sample + fit.added, n_own / (n_own + n_sample))


def _mean(groups: Groups, shapes: Shapes, weights: Array, binned: Binned) -> Array:
    """Return each group's mean shape at a mark's nodes."""
    return summed(summed(mean_shape(groups, shapes, weights), binned.bin_of), binned.node_of)


def normal_scores(probability: Array) -> Array:
    """Return where the middles of bins of this ``probability`` lie in a normal distribution."""
    return ndtri(np.clip(quantiles(probability), 1e-6, 1 - 1e-6))


def _with_shape(groups: Groups, binned: Binned, shape: _Shape, alpha_at: Array) -> Binned:
    """Return a mark whose nominal background is the fitted shape, wherever one was fitted."""
    table, is_energy = binned.background, shape.mark == groups.measurement.energy_mark
    fitted = np.zeros(table.shape[1:])
    fitted[:, : shape.sample.shape[1]] = normalised(
        shape.fit.expected * (alpha_at if is_energy else 1)
    )
    # Components keep their differences, as far as the sample tells those. Energy bins are sure.
    mean = mean_shape(
        groups, groups.measurement.marks[shape.mark].background, groups.shares[:, None]
    )
    mean, amount = summed(mean, binned.bin_of), table.sum(axis=2, keepdims=True)
    doubt = (
        1e-300 if is_energy else TELLING_EVENTS / shape.sample.sum(axis=1, keepdims=True).clip(1)
    )
    learnt = fitted * (table + amount * doubt) / (mean + doubt)
    is_learnt = shape.fit.basis.any(axis=(1, 2))[:, None]
    return binned._replace(background=np.where(is_learnt, learnt, table))


def _dependence(grid: Grid, marks: list[Binned], *pair: _Shape) -> Term:
    """Return the term by which two learnt shapes depend on each other."""
    frequency, factors = np.arange(1, N_COSINES + 1), []
    for shape in pair:
        sizes = marks[shape.mark].node_of[:, -1:, None] + 1
        along = (np.arange(shape.sample.shape[1])[:, None] + 0.5) / sizes
        cosines = np.cos(np.pi * along * frequency) * (frequency < sizes) / frequency
        # A template with a large sample says that the marks are independent, as an exact one does.
        factors.append(grid.spread(shape.mark, cosines * shape.is_open[:, None, None] ** 0.5))
    products = DEPENDENCE * factors[0][..., None] * factors[1][..., None, :]
    return Term(products.reshape(*products.shape[:2], -1))


def _across_camera(groups: Groups, binned: Binned, shape: _Shape, off: Rows, grid: Grid) -> Term:
    """Return the term by which a mark's shape in the field differs from that in the On region.

    Its prior is the result of a regression of the events' places on their marks.
    """
    m = groups.measurement
    assert m.off.places is not None
    scores = normal_scores(summed(binned.signal_shape(), binned.node_of))
    hats = np.stack([np.interp(scores, CAMERA_KNOTS, y) for y in np.eye(CAMERA_KNOTS.size)], axis=2)
    hats -= normalised(shape.fit.expected)[:, None] @ hats  # so that the total stays
    hats *= shape.fit.basis.any(axis=(1, 2))[:, None, None]
    cell = m.off.of_entries(np.arange(m.run.size))
    # Cells differ in both, so each event's place is taken from the mean of its own.
    cell_means = np.array([np.bincount(cell, x, m.run.size) for x in m.off.places]) / m.n_off.clip(
        1
    )
    spread = (m.off.places - cell_means[:, cell]) * CAMERA_WIDTHS[:, None]
    node = binned.node_of[off.group, off.bins[shape.mark]]

    roots, centres = [], []
    for group, own_hats in enumerate(hats):
        here = off.group == group
        at_events, places, size = own_hats[node[here]], spread[:, here], max(here.sum(), 1)
        information = np.kron(at_events.T @ at_events / size, places @ places.T)
        covariance = np.linalg.inv(information + np.eye(len(information)))
        mean_place = m.off.places[:, here] @ off.weight[here] / size * CAMERA_WIDTHS
        to_field = np.kron(np.eye(CAMERA_KNOTS.size), mean_place)
        mean = to_field @ covariance @ (places @ at_events).T.ravel()
        root = np.linalg.cholesky(to_field @ covariance @ to_field.T + 1e-12 * np.eye(mean.size))
        roots.append(root)
        centres.append(np.linalg.solve(root, mean))
    return Term(grid.spread(shape.mark, hats @ np.array(roots)), np.array(centres), OFF_ALONE)


def _alpha_terms(groups: Groups, grid: Grid, alpha_errors: Array) -> Iterator[Term]:
    """Yield errors as (cell, pull), each as the mean over the cells at one scored energy."""
    m, place = groups.measurement, (groups.of_cell, grid.energy_node)
    shape = groups.weight.size, grid.energy_node.max() + 1
    for errors in alpha_errors.T[alpha_errors.any(axis=0)]:
        total, share = (count_pairs(*place, shape, groups.shares * x) for x in (errors, 1))
        mean = (total / np.maximum(share, 1e-300))[..., None]
        yield Term(mean if m.energy_mark is None else grid.spread(m.energy_mark, mean), 0, ON_ALONE)


def _slope_terms(groups: Groups, prior: SlopePrior) -> Iterator[Term]:
    m = groups.measurement
    if prior.strength and m.position is not None and (slope := m.marks[m.position].slope):
        widths = prior.strength * prior.width * (groups.sum(slope.plausible) > 0)
        yield Term(widths[:, None, None], prior.mean / prior.width, is_slope=True)


def _uneven_terms(m: Measurement, marks: list[Binned], grid: Grid) -> Iterator[Term]:
    """Yield a level and a slope of the On background, in each range of each uneven mark."""
    for index, (mark, binned) in enumerate(zip(m.marks, marks, strict=True)):
        if mark.background_error:
            ranges = range_of(quantiles(summed(binned.signal_shape(), binned.node_of)))
            errors = mark.background_error * (grid.groups.sum(mark.is_scored) > 0)
            basis = grid.spread(index, np.eye(N_RANGES)[ranges] * errors[:, None, None])
            yield Term(basis, 0, ON_ALONE)
            if m.position is not None:
                yield Term(basis, 0, ON_ALONE, is_slope=True)
