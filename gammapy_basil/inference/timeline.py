"""One run's events in short time steps and in classes of like signal-to-background ratio.

The background in a step is the run's, times a level from the Off events about that time. Unlike in
`levels`, it does not lean on the run's mean: that small bias would add up over a long block.
"""

from typing import NamedTuple

import numpy as np

from ..utils.arrays import count_pairs
from ..utils.types import Array
from .levels import bands_of
from .measurement import Measurement
from .mixing import summed_mark
from .rows import Rows, background_of, every_bin, row_per_entry, signal_of, with_wider_bins
from .slope import with_slopes
from .strata import make_strata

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
    #: For the whole run: the events of known sources per class, and the On background as (stratum,
    #: class), with the number of events that each stratum's is known from.
    known: Array
    mean_background: Array
    known_from: Array
    alpha_error: float
    #: The Off events, as (stretch, band), and each stratum's band.
    off: Array
    band: Array

    def background(self) -> Array:
        """Return the expected events of all but the source, as (step, class)."""
        return self._background(self.off[None] + 0.5, np.ones((1, 1)))[:, 0]

    def possible_backgrounds(self, alpha_pull: Array, rng: np.random.Generator) -> Array:
        """Draw backgrounds that the Off events allow, as (step, draw, class): one per pull."""
        off = rng.gamma(self.off + 0.5, size=(alpha_pull.size, *self.off.shape))
        factors = rng.gamma(self.known_from, 1 / self.known_from, (alpha_pull.size, self.band.size))
        return self._background(off, factors * np.exp(self.alpha_error * alpha_pull)[:, None])

    def _background(self, off: Array, factors: Array) -> Array:
        """Take ``off`` as (draw, stretch, band), and ``factors`` as (draw, stratum)."""
        durations = np.bincount(self.stretch, self.shares)[:, None]
        levels = off / off.sum(axis=1, keepdims=True) / durations
        rates = (levels[:, :, self.band] * factors[:, None]) @ self.mean_background + self.known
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
    m, _ = with_slopes(measurement)
    most = [round(GRID_BINS ** (1 / len(m.marks)))] * len(m.marks)
    strata, _ = with_wider_bins(make_strata(m), most)
    grid, on = every_bin(strata), row_per_entry(m.on, strata)
    is_measured = np.arange(m.reference.size) == 0
    known_from = np.array([stratum.n_off + 1 for stratum in strata])
    total = known_from * [stratum.alpha for stratum in strata]

    def signal_in(rows: Rows, strengths: Array) -> Array:
        return signal_of(rows, strata, summed_mark(m), strengths)

    def log_ratio(rows: Rows) -> Array:
        background = background_of(rows, strata) * total[rows.stratum]
        return np.log(signal_in(rows, is_measured) / np.maximum(background, 1e-200) + 1e-200)

    signal = signal_in(grid, is_measured)
    edges = _class_edges(log_ratio(grid), signal)
    class_of_bin, class_of_event = (edges.searchsorted(log_ratio(rows)) for rows in (grid, on))

    steps = np.flatnonzero(shares)
    counts = count_pairs(steps.searchsorted(on_step), class_of_event, (steps.size, CLASSES))
    background = grid.weight * total[grid.stratum]
    stretch, off, band = _off_in_stretches(m, shares[steps], steps.searchsorted(off_step))
    return RunInTime(
        steps,
        shares[steps],
        stretch,
        counts,
        signal=np.outer(shares[steps], np.bincount(class_of_bin, signal, CLASSES)),
        known=np.bincount(class_of_bin, signal_in(grid, ~is_measured), CLASSES),
        mean_background=count_pairs(grid.stratum, class_of_bin, (len(strata), CLASSES), background),
        known_from=known_from,
        alpha_error=m.alpha_error[0],
        off=off,
        band=np.array([band[s.cells[m.n_off[s.cells].argmax()]] for s in strata]),
    )


def _class_edges(log_ratio: Array, signal: Array) -> Array:
    order = np.argsort(log_ratio)
    low, high = np.interp(SPANNED, np.cumsum(signal[order]) / signal.sum(), log_ratio[order])
    # The margin keeps a ratio that many bins share from lying on an edge.
    return np.linspace(low - 0.01, high + 0.02, CLASSES - 1)


def _off_in_stretches(m: Measurement, shares: Array, step: Array) -> tuple[Array, Array, Array]:
    """Return each step's stretch, the Off events as (stretch, band), and each cell's band."""
    wanted = max(step.size // STRETCH_EVENTS, 1)
    middle = np.cumsum(shares) - shares / 2
    labels, stretch = np.unique((middle * wanted).astype(int), return_inverse=True)
    band = bands_of(m.slot, m.n_off / labels.size)
    off = count_pairs(stretch[step], m.off.of_entries(band), (labels.size, band.max() + 1))
    return stretch, off, band
