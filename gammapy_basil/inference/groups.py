"""The one place where cells are merged into groups.

Every unknown background costs up to alpha signal events through its flat prior, so sparse cells
are merged: across runs first, and then across neighbouring energy bins.
"""

import numpy as np

from ..utils.types import Array
from .measurement import Measurement

#: The Off events that a group needs. With 20 the flux was up to 2.7% low, and with 100 under 0.8%.
MIN_OFF = 100
#: The same where they must also give a mark's background: 8 strata of over 100.
MIN_OFF_FOR_SHAPES = 1000
#: The priors' cost grows with the number of groups, and the error only as √N_off. Groups of this
#: many √N_off keep the cost below a tenth of the error. Energy bins tell more apart than runs do,
#: and are worth a quarter.
ROOTS_FOR_RUNS, ROOTS_FOR_BINS = 10, 4
#: A background shape is taken as known if its sample is this many times the On background, which
#: adds under 2% to the error, and has ten bins of `binning.MIN_BACKGROUND`.
KNOWN_RATIO, KNOWN_SIZE = 30, 200
#: Cells within 1/20 of a decade are at one energy, where their backgrounds are thought to follow
#: their exposures to 1/√4 = 50%.
LEVELS_PER_DECADE, PRIOR_EVENTS = 20, 4


def known_backgrounds(measurement: Measurement) -> Array:
    """Return whether the background's shape is as good as known, as (mark, cell)."""
    result = []
    for mark in measurement.marks:
        sizes, shape = mark.background.sample_sizes, mark.background.of_cell[:, 0]
        on_background = np.bincount(shape, measurement.alpha * measurement.n_off, sizes.size)
        # A sample's noise adds up over all the cuts and runs that it serves.
        sample = mark.background.sample_of()
        load = np.bincount(sample, KNOWN_RATIO * on_background / np.where(sizes > 0, sizes, np.inf))
        result.append(((sizes >= KNOWN_SIZE) & (load[sample] <= 1))[shape])
    return np.array(result)


def group_cells(measurement: Measurement, widest: float = np.inf) -> Array:
    """Return each cell's group, counted from 0.

    Parameters
    ----------
    measurement : `Measurement`
        The cells.
    widest : float, optional
        Slots whose energies differ by more than this factor stay apart, as a fit needs.
    """
    m, is_known = measurement, known_backgrounds(measurement)
    order = np.lexsort((m.run, m.slot, m.pool))
    starts_group = np.zeros(order.size, dtype=bool)
    for pool in np.unique(m.pool):
        places = np.flatnonzero(m.pool[order] == pool)
        cells = order[places]
        least = MIN_OFF if is_known[:, cells].all() else MIN_OFF_FOR_SHAPES
        span = np.inf if m.scores_energy(cells[0]) else widest  # its bins are told apart later
        starts_group[places[_group_starts(m, cells, least, span)]] = True
    group = np.empty(order.size, dtype=int)
    group[order] = np.cumsum(starts_group) - 1
    return group


def _group_starts(m: Measurement, cells: Array, least: float, widest: float) -> list[int]:
    """Return where groups start among one pool's cells, which are in order of slot and run."""
    off_before = np.r_[0, np.cumsum(m.n_off[cells])]
    root = np.sqrt(off_before[-1])
    least_for_runs = max(least, ROOTS_FOR_RUNS * root)
    least_for_bins = max(least, ROOTS_FOR_BINS * root) if widest == np.inf else least

    is_new_slot = np.diff(m.slot[cells], prepend=-np.inf) > 0
    # The parts of one run in one slot always share their background.
    run_starts = np.flatnonzero(is_new_slot | (np.diff(m.run[cells], prepend=-1) != 0))
    slot_starts = np.flatnonzero(is_new_slot)
    slot_stops = np.r_[slot_starts[1:], cells.size]
    log_energies = np.add.reduceat(np.log(m.energy[cells]), slot_starts)
    energies = np.exp(log_energies / (slot_stops - slot_starts))

    starts, lowest_energy = [0], energies[0]
    for first, stop, energy in zip(slot_starts, slot_stops, energies, strict=True):
        held, left = off_before[first] - off_before[starts[-1]], off_before[-1] - off_before[first]
        if first and (min(held, left) >= least_for_bins or energy > widest * lowest_energy):
            starts.append(int(first))
            lowest_energy = energy
        candidates = run_starts[slice(*run_starts.searchsorted([first + 1, stop]))]
        off_at = off_before[candidates]
        while (at := off_at.searchsorted(off_before[starts[-1]] + least_for_runs)) < off_at.size:
            if off_before[stop] - off_at[at] < least_for_runs:
                break
            starts.append(candidates[at])
            lowest_energy = energy
    return starts


def background_shares(measurement: Measurement, cells: Array, n_on: Array, n_off: Array) -> Array:
    """Estimate how the On background is shared among some cells, from their counts.

    On events count too, less the signal, so that a cell whose Off count is low by chance cannot
    look like signal. Sparse cells lean on the other runs at their energy.

    Parameters
    ----------
    measurement : `Measurement`
        The whole.
    cells, n_on, n_off : `~numpy.ndarray`
        The cells' indices, and their events.
    """
    alpha, exposure = measurement.alpha[cells], measurement.nu[cells] / measurement.nu[cells].sum()
    excess = max(n_on.sum() - alpha @ n_off, 0)
    events = np.maximum(n_on + n_off - excess * exposure, n_off)
    events_per_background = 1 + 1 / alpha

    levels = np.round(LEVELS_PER_DECADE * np.log10(measurement.energy[cells]))
    level = np.unique(levels, return_inverse=True)[1]
    # One more event, spread over all cells, keeps an empty level above zero.
    at_level = np.bincount(level, (events + exposure) / events_per_background)
    expected = (at_level / np.bincount(level, exposure))[level] * exposure
    # The posterior mean of a Poisson rate, under a gamma prior about the expected one.
    background = (events + PRIOR_EVENTS) / (events_per_background + PRIOR_EVENTS / expected)
    return background / background.sum()
