"""The background's shape in one mark, learnt from the Off events and a template's sample."""

import numpy as np
from scipy.special import ndtri

from ..utils.arrays import stack_padded
from ..utils.types import Array
from .densities import Binned, mean_shape, normalised, quantiles, summed
from .grid import OFF_ALONE, ON_ALONE, Grid, Term
from .measurement import Shapes
from .rows import Rows
from .smoothing import Smooth, Widths, smooth

#: The energy's prior, along ln E. Its guess is from the responses to gamma rays, and below the
#: threshold may be far too low. benchmarks/marks/energy.py shows the false detections that follow.
IN_ENERGY = Widths(tilt=1.5, curvature=0.5, walk=0.15, scatter=0.1, step_chance=0.3, worst_guess=30)
#: Any other mark's, about the signal's shape, along the normal score of the signal's quantile. The
#: log ratio of two normal distributions is a parabola there. A stiffer one gains more, but misses
#: electrons: see benchmarks/backgrounds/background.py.
IN_MARK = Widths(tilt=3, curvature=0.65, walk=0.1, scatter=0.02, step_chance=0.05, worst_guess=1e5)
#: The time's, along the share of the exposure that has passed. A rising source tilts the rate, and
#: a cloud or a new run may be a step. benchmarks/times/timing.py shows the false detections.
IN_TIME = Widths(tilt=0.7, curvature=1.5, walk=0.15, scatter=0.03, step_chance=0.3, worst_guess=30)
#: Its guess has each run's level from the same Off events. A prior this wide about that leaves the
#: level as uncertain as they do.
RUN_LEVEL = 0.3
#: Two shapes depend on each other through the products of this many cosines in each. The slowest
#: product has this width in the log, and the others less in proportion to their frequencies.
N_COSINES, DEPENDENCE = 4, 0.5
#: A bin of a sample tells one component from the others once it holds about this many events.
TELLING_EVENTS = 20
#: A mark's shape changes across the camera by straight lines between these normal scores. At each,
#: the log has these widths per `Counts.places`: 20% per deg², which is the whole radial fall of
#: H.E.S.S.'s acceptance, a tenth of that per deg⁴, and a gradient of 3% per deg.
CAMERA_KNOTS, CAMERA_WIDTHS = np.array([-3.0, -2.0, -0.5, 1.5]), np.array([0.2, 0.02, 0.03])


class LearntShape:
    """Each group's smooth shape in one mark. The arrays are as (group, node of the mark).

    Parameters
    ----------
    grid : `Grid`
        The groups and their nodes.
    index, binned : int, `Binned`
        Which mark it is, and its densities.
    off : `~numpy.ndarray`
        The Off events at all the grid's nodes.

    Attributes
    ----------
    fit : `Smooth`
        The curves through the Off events and the sample. A group with an exact shape has no pulls.
    sample : `~numpy.ndarray`
        The events of the template's sample, and those that the fit has added.
    """

    def __init__(self, grid: Grid, index: int, binned: Binned, off: Array) -> None:
        self._grid, self.index, self._binned = grid, index, binned
        groups, m, off = grid.groups, grid.groups.measurement, grid.along(index, off)
        self._mark, self.is_energy = m.marks[index], index == m.energy_mark
        self.is_time, also = index == m.time_mark, np.zeros((len(off), 1, 1))
        if self.is_energy:
            assert m.acceptance is not None
            guess = normalised(grid.by_energy(m.acceptance) / grid.alpha_by_energy)
            x, widths = grid.mean_by_energy(np.log(m.energy), np.ones(m.energy.size)), IN_ENERGY
            n_sample, sample = np.zeros(len(off)), 0 * off
        elif self.is_time:
            guess = summed(binned.background[0], binned.node_of)
            in_run = self._mark.background.tables[:, :1] > 0
            # Each run's share of each node, as (group, node, run).
            shares = normalised(
                np.moveaxis(summed(in_run * binned.background, binned.node_of), 0, 2)
            )
            also = RUN_LEVEL**2 * shares @ shares.swapaxes(1, 2)
            x, widths, n_sample, sample = quantiles(guess), IN_TIME, np.zeros(len(off)), 0 * off
        else:
            guess = summed(self._mean(self._mark.signal, m.signal * m.reference), binned.node_of)
            x, widths = ndtri(np.clip(quantiles(guess), 1e-6, 1 - 1e-6)), IN_MARK
            n_sample = groups.sample_events(self._mark)
            shares = summed(
                self._mean(self._mark.background, groups.shares[:, None]), binned.node_of
            )
            sample = np.nan_to_num(n_sample, posinf=0)[:, None] * shares

        self._x, self._sizes = x, binned.node_of[:, -1] + 1
        self._is_learnt = (self._sizes > 1) & (n_sample < np.inf)
        fits = [
            smooth(
                (off + sample)[g, :size],
                guess[g, :size] + 1e-100,
                x[g, :size],
                widths,
                also[g, :size, :size],
            )
            if self._is_learnt[g]
            else Smooth(np.ones(size), np.zeros((size, 0)), np.zeros(0), np.zeros(size))
            for g, size in enumerate(self._sizes)
        ]
        self.fit = Smooth(*map(stack_padded, zip(*fits, strict=True)))
        self.sample = sample + self.fit.added
        #: How far the shape rests on these data rather than on the sample, from 0 to 1.
        self._is_open = 1 / (1 + n_sample / (off.sum(axis=1) + 1))

    def _mean(self, shapes: Shapes, weights: Array) -> Array:
        """Return each group's `mean_shape` in the mark's bins."""
        return summed(mean_shape(self._grid.groups, shapes, weights), self._binned.bin_of)

    def as_nominal(self) -> Binned:
        """Return the mark with the fitted shape as its nominal background."""
        table, expected = self._binned.background, self.fit.expected
        if self.is_time:  # its nodes hold many bins, which keep their shares
            node_of = self._binned.node_of
            factor = normalised(expected) / np.maximum(summed(table[0], node_of), 1e-300)
            return self._binned._replace(background=table * np.take_along_axis(factor, node_of, 1))
        # Components keep their differences, as far as the sample tells those. Energy bins are sure.
        doubt = TELLING_EVENTS / np.maximum(self.sample.sum(axis=1, keepdims=True), 1)
        if self.is_energy:
            expected, doubt = expected * self._grid.alpha_by_energy, 1e-300
        mean = self._mean(self._mark.background, self._grid.groups.shares[:, None])
        fitted = np.pad(normalised(expected), ((0, 0), (0, mean.shape[1] - expected.shape[1])))
        learnt = fitted * (table + table.sum(axis=2, keepdims=True) * doubt) / (mean + doubt)
        return self._binned._replace(background=np.where(self._is_learnt[:, None], learnt, table))

    def term(self) -> Term:
        """Return the term by which the shape may differ from the fitted one."""
        return Term(self._grid.spread(self.index, self.fit.basis), self.fit.centre)

    def cosines(self) -> Array:
        """Return the slowest waves along the mark, as (group, node of the grid, wave)."""
        frequency, sizes = np.arange(1, N_COSINES + 1), self._sizes[:, None, None]
        along = (np.arange(self.sample.shape[1])[:, None] + 0.5) / sizes
        waves = np.cos(np.pi * along * frequency) * (frequency < sizes) / frequency
        # A template with a large sample says that the marks are independent, as an exact one does.
        return self._grid.spread(self.index, waves * self._is_open[:, None, None] ** 0.5)

    def dependence(self, other: "LearntShape") -> Term:
        """Return the term by which this shape and an ``other`` depend on each other."""
        products = DEPENDENCE * self.cosines()[..., None] * other.cosines()[..., None, :]
        return Term(products.reshape(*products.shape[:2], -1))

    def fit_errors(self) -> Term:
        """Return the term by which a fitted alpha errs from one energy to the next."""
        grid, m = self._grid, self._grid.groups.measurement
        assert m.fit_errors is not None
        cell_shares = grid.groups.shares / grid.by_energy(grid.groups.shares)[grid.place_of_cell]
        # As (group, node, run, pull). Their mean over the energies is in `Measurement.worth`.
        run = np.unique(m.run, return_inverse=True)[1]
        errors = np.zeros((*self.sample.shape, run.max() + 1, m.fit_errors.shape[1]))
        np.add.at(errors, (*grid.place_of_cell, run), cell_shares[:, None] * m.fit_errors)
        errors = errors.reshape(*self.sample.shape, -1)
        errors -= normalised(self.fit.expected * grid.alpha_by_energy)[:, None] @ errors
        fewer = np.linalg.qr(errors.swapaxes(1, 2)).R.swapaxes(1, 2)  # with the same covariance
        return Term(grid.spread(self.index, fewer), 0, ON_ALONE)

    def across_camera(self, off: Rows) -> Term:
        """Return the term by which the field's shape differs from the On region's.

        ``off`` has a row for each Off event. The prior is the result of a regression of their
        places on their marks.
        """
        m, knots = self._grid.groups.measurement, np.eye(CAMERA_KNOTS.size)
        assert m.off.places is not None
        # As (group, node, knot), and about their means, so that the total background stays.
        lines = np.stack([np.interp(self._x, CAMERA_KNOTS, each) for each in knots], axis=2)
        lines -= normalised(self.fit.expected)[:, None] @ lines
        lines *= self._is_learnt[:, None, None]
        # Cells differ in both places and marks, so each place is taken from its own cell's mean.
        places, cell = (
            m.off.places * CAMERA_WIDTHS[:, None],
            m.off.of_entries(np.arange(m.run.size)),
        )
        sums = np.array([np.bincount(cell, each, m.run.size) for each in places])
        from_mean = places - (sums / np.maximum(m.n_off, 1))[:, cell]
        node = off.values(self.index, self._binned.node_of)

        roots, centres = [], []
        for group, own_lines in enumerate(lines):
            here = np.flatnonzero(off.group == group)
            marks, spread, size = own_lines[node[here]], from_mean[:, here], max(here.size, 1)
            # The coefficients are as (knot, place), and have normal priors of width 1.
            information = np.kron(marks.T @ marks / size, spread @ spread.T)
            covariance = np.linalg.inv(information + np.eye(len(information)))
            at_mean_place = np.kron(knots, places[:, here] @ normalised(off.weight[here]))
            change = at_mean_place @ covariance @ (spread @ marks).T.ravel()
            root = np.linalg.cholesky(at_mean_place @ covariance @ at_mean_place.T + 1e-12 * knots)
            roots.append(root)
            centres.append(np.linalg.solve(root, change))
        return Term(self._grid.spread(self.index, lines @ roots), np.array(centres), OFF_ALONE)
