"""One run's events in short time steps and in classes of like signal-to-background ratio.

The background in a step is the run's, times a level from the Off events about that time. Unlike in
`levels`, it does not lean on the run's mean: that small bias would add up over a long block.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..utils.arrays import count_pairs
from ..utils.types import Array
from .background import ON, Background
from .levels import bands_of
from .measurement import Measurement
from .model import Model, Strengths
from .rows import Rows, bin_counts
from .scored import every_bin

#: The classes span the ratios of this much of the signal, in equal factors.
CLASSES, SPANNED = 16, (0.01, 0.99)
#: The marks are put on a grid of about this many bins.
GRID_BINS = 1024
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
    measurement: Measurement, shares: Array, on_step: Array, off_step: Array
) -> RunInTime:
    """Sort a run's events by time and class.

    Parameters
    ----------
    measurement : `Measurement`
        Of one run, with an entry per event. Source 0 is the measured one.
    shares : `~numpy.ndarray`
        The share of its good time that lies in each time step.
    on_step, off_step : `~numpy.ndarray`
        Each entry's time step, which must have a share.
    """
    m, model = measurement, Model(measurement)
    groups, bins = model.groups, every_bin(model, GRID_BINS, may_compress=False)
    is_measured = np.arange(m.reference.size) == 0
    (signal, background), (known, _) = (
        np.take(bins.expected(Strengths(x * 1.0), 1.0), bins.event_rows, axis=1)
        * groups.weight[bins.rows.group]
        for x in (is_measured, ~is_measured)
    )
    background *= model.background.n_off[bins.rows.group] + 1
    log_ratio = np.log(signal / np.maximum(background, 1e-200) + 1e-200)
    class_of_bin = _class_edges(log_ratio, signal).searchsorted(log_ratio)

    # An event that is in several groups has a share in the class that each gives it.
    steps, sizes = np.flatnonzero(shares), bin_counts(bins.marks)
    on = Rows.of_entries(groups, bins.marks, groups.measurement.on, groups.weight[groups.of_cell])
    on_class = class_of_bin[bins.rows.keys(sizes).searchsorted(on.keys(sizes))]
    on_step = steps.searchsorted(on_step)[m.on.entries_of(groups.original)]

    stretch, off, in_band = _off_in_stretches(m, shares[steps], steps.searchsorted(off_step))
    nodes, part = np.unique(model.grid.first_nodes(bins.marks, bins.rows), return_inverse=True)
    return RunInTime(
        steps,
        shares[steps],
        stretch,
        count_pairs(on_step, on_class, (steps.size, CLASSES), on.weight),
        signal=np.outer(shares[steps], np.bincount(class_of_bin, signal, CLASSES)),
        known=np.bincount(class_of_bin, known, CLASSES),
        mean_background=count_pairs(part, class_of_bin, (nodes.size, CLASSES), background),
        errors=_errors(model.background, nodes),
        alpha_error=m.alpha_error[0, 0],
        off=off,
        in_band=in_band[:, groups.original] @ model.grid.cell_shares(nodes),
    )


def _errors(background: Background, nodes: Array) -> Array:
    """Return `RunInTime.errors` at some nodes, as far as the Off events and the samples tell."""
    unseen = replace(background, alpha=0 * background.alpha)
    state, none = unseen.at(np.zeros((1, unseen.n_parameters))), unseen.counts[:, ON]
    _, (information,) = unseen.derivatives(state, unseen.n_off[None] + 1, none, none)
    own = unseen.local
    root = np.linalg.cholesky(np.linalg.inv(information[:, own[:, None], own]))
    errors = block_diag(*unseen.basis[:, ON][..., own] @ root)[nodes]
    # No count is less sure than that of no event at all.
    return errors / np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1)


def _class_edges(log_ratio: Array, signal: Array) -> Array:
    order = np.argsort(log_ratio)
    low, high = np.interp(SPANNED, np.cumsum(signal[order]) / signal.sum(), log_ratio[order])
    # The margin keeps a ratio that many bins share from lying on an edge.
    return np.linspace(low - 0.01, high + 0.02, CLASSES - 1)


def _off_in_stretches(m: Measurement, shares: Array, step: Array) -> tuple[Array, Array, Array]:
    """Return each step's stretch, the Off events as (stretch, band), and `bands_of` the cells."""
    wanted = max(step.size // STRETCH_EVENTS, 1)
    middle = np.cumsum(shares) - shares / 2
    labels, stretch = np.unique((middle * wanted).astype(int), return_inverse=True)
    in_band, weight = bands_of(m.slot, m.n_off / labels.size)
    cell = m.off.of_entries(np.arange(m.slot.size))
    off = count_pairs(stretch[step], cell, (labels.size, m.slot.size)) @ in_band.T
    return stretch, off, in_band * weight[:, None]
