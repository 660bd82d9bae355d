"""One run's events in short time steps and in classes of like signal-to-background ratio.

The background in a step is the run's, times a level from the Off events about that time. Unlike in
`levels`, it does not lean on the run's mean: that small bias would add up over a long block.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..forward.build import build
from ..forward.cells import Cells
from ..forward.entries import Entries
from ..forward.expected import Expected
from ..forward.levels import bands_of
from ..forward.sources import Source
from ..utils.arrays import count_pairs
from ..utils.types import Array

#: The classes span the ratios of this much of the signal, in equal factors.
CLASSES, SPANNED = 16, (0.01, 0.99)
#: A level is measured with about this many Off events. A jump of a factor 2 within them then leaves
#: an excess of about one standard deviation.
STRETCH_EVENTS = 100


class RunInTime(NamedTuple):
    """What one run has and expects. A *stretch* is some steps that share the background's level."""

    #: The time steps in which it has good time, its share of that in each, and each one's stretch.
    steps: Array
    shares: Array
    stretch: Array
    #: The On events, and those expected of the source at norm 1, as (step, class).
    counts: Array
    signal: Array
    #: For the whole run: the events of known sources per class, and the On background as (part,
    #: class). A *part* is a group at one node in the energy and in the marks that are learnt.
    known: Array
    mean_background: Array
    #: The relative error of each part for independent pulls of 1, as (part, pull), and of alpha.
    errors: Array
    alpha_error: float
    #: The Off events, as (stretch, band), and each part's share in each band, as (band, part).
    off: Array
    in_band: Array

    def background(self) -> Array:
        """Return the expected events of all but the source, as (step, class)."""
        return self._background(self.off[None] + 0.5, np.ones((1, 1)))[:, 0]

    def possible_backgrounds(self, alpha_pull: Array, rng: np.random.Generator) -> Array:
        """Draw with ``rng`` a likely background for each ``alpha_pull``, as (step, draw, class)."""
        off = rng.gamma(self.off + 0.5, size=(alpha_pull.size, *self.off.shape))
        # Wilson and Hilferty's cube turns normal errors into those of a count.
        changes = rng.standard_normal((alpha_pull.size, self.errors.shape[1])) @ self.errors.T
        factors = np.maximum(1 - (self.errors**2).sum(axis=1) / 9 + changes / 3, 0) ** 3
        return self._background(off, factors * np.exp(self.alpha_error * alpha_pull)[:, None])

    def _background(self, off: Array, factors: Array) -> Array:
        """Take ``off`` as (draw, stretch, band), and ``factors`` as (draw, part)."""
        durations = np.bincount(self.stretch, self.shares)[:, None]
        levels = off / off.sum(axis=1, keepdims=True) / durations
        rates = ((levels @ self.in_band) * factors[:, None]) @ self.mean_background + self.known
        return rates.swapaxes(0, 1)[self.stretch] * self.shares[:, None, None]


def run_in_time(
    cells: Cells, sources: Sequence[Source], shares: Array, on_step: Array, off_step: Array
) -> RunInTime:
    """Sort a run's events by time and class.

    Parameters
    ----------
    cells, sources : `Cells`, sequence of `Source`
        Of one run, with an entry per event. All amplitudes are held as they are stated.
    shares : `~numpy.ndarray`
        The share of its good time that lies in each time step.
    on_step, off_step : `~numpy.ndarray`
        Each entry's time step, which must have a share.
    """
    expected = Expected(build(cells, sources)[1])
    layout, groups, grid = expected.layout, expected.layout.groups, expected.layout.background.grid
    bins, weight = layout.entries, groups.weight[layout.entries.group]
    events = layout.signals(sources)[0].events[:, : weight.size] * weight
    signal, known = events[0], events[1:].sum(axis=0)
    # With the level's prior, so that a run without Off events has some background.
    background = expected.with_prior * weight
    log_ratio = np.log(signal / np.maximum(background, 1e-200) + 1e-200)
    class_of_bin = _class_edges(log_ratio, signal).searchsorted(log_ratio)

    # An event that is in several groups has a share in the class that each gives it.
    steps = np.flatnonzero(shares)
    on = Entries.of_counts(groups, layout.marks, groups.cells.on, groups.weight[groups.of_cell])
    on_step = steps.searchsorted(on_step)[cells.on.entries_of(groups.original)]
    stretch, off, in_band = _off_in_stretches(cells, shares[steps], steps.searchsorted(off_step))
    first_nodes = bins.group * grid.n_nodes + grid.first_nodes(layout.marks, bins)
    nodes, part = np.unique(first_nodes, return_inverse=True)
    return RunInTime(
        steps,
        shares[steps],
        stretch,
        count_pairs(on_step, class_of_bin[layout.rows_of(on)], (steps.size, CLASSES), on.weight),
        signal=np.outer(shares[steps], np.bincount(class_of_bin, signal, CLASSES)),
        known=np.bincount(class_of_bin, known, CLASSES),
        mean_background=count_pairs(part, class_of_bin, (nodes.size, CLASSES), background),
        errors=_errors(expected)[nodes],
        alpha_error=cells.alpha_error[0, 0],
        off=off,
        in_band=in_band[:, groups.original] @ grid.cell_shares(nodes),
    )


def _errors(expected: Expected) -> Array:
    """Return `RunInTime.errors` at all On nodes, as far as the Off events and the samples tell."""
    rows, n_nodes = expected.layout.rows, expected.layout.background.grid.n_nodes
    information = expected.without_on_events.own_information / rows.weight[:, None, None]
    root = np.linalg.cholesky(np.linalg.inv(information))
    errors = block_diag(*rows.basis[:, :n_nodes, rows.n_shared :] @ root)
    # No count is less sure than that of no event at all.
    return errors / np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1)


def _class_edges(log_ratio: Array, signal: Array) -> Array:
    order = np.argsort(log_ratio)
    low, high = np.interp(SPANNED, np.cumsum(signal[order]) / signal.sum(), log_ratio[order])
    # The margin keeps a ratio that many bins share from lying on an edge.
    return np.linspace(low - 0.01, high + 0.02, CLASSES - 1)


def _off_in_stretches(cells: Cells, shares: Array, step: Array) -> tuple[Array, Array, Array]:
    """Return each step's stretch, the Off events as (stretch, band), and `bands_of` the cells."""
    wanted = max(step.size // STRETCH_EVENTS, 1)
    middle = np.cumsum(shares) - shares / 2
    labels, stretch = np.unique((middle * wanted).astype(int), return_inverse=True)
    in_band, weight = bands_of(cells.slot, cells.n_off / labels.size)
    cell = cells.off.of_entries(np.arange(cells.slot.size))
    off = count_pairs(stretch[step], cell, (labels.size, cells.slot.size)) @ in_band.T
    return stretch, off, in_band * weight[:, None]
