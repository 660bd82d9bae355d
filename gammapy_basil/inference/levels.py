"""The background's level in a short time bin, over its run's mean: Eq. 11 of the method page.

The run is cut into stretches as long as the bin. Their levels scatter by an unknown amount, which
the Off events measure. The less they scatter, the more the bin's level leans on the run's.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from ..utils.types import Array

#: The relative scatters that a run's rate may have. Since no finite number of events shows a rate
#: to be steady, the least is 2%.
SCATTERS = np.geomspace(0.02, 0.64, 11)
#: Their prior is halfway between flat in the log, with which a scatter of 10% is too often taken for
#: none, and flat, with which few events could never show a steady rate.
LOG_PRIOR = np.log(SCATTERS)[:, None] / 2
#: However steady the rest is, one stretch may have any level, with this chance and this scatter.
OUTLIER_CHANCE, OUTLIER_SCATTER = 0.02, 0.7
#: The other stretches are at least this share of the run, which bounds the cost.
SHORTEST_STRETCH = 1 / 64
#: A change of threshold moves low energies alone, so each band with so many Off events in a stretch
#: has a level of its own.
BAND_EVENTS = 20


class Levels(NamedTuple):
    """A level and its relative error, for each band."""

    value: Array
    error: Array


def bands_of(slot: Array, expected: Array) -> Array:
    """Return each cell's band, given its slot and the Off events that it expects in a stretch."""
    slots, slot_of = np.unique(slot, return_inverse=True)
    in_slot, band = np.bincount(slot_of, expected), np.empty(slots.size, dtype=int)
    current, held, left = 0, 0.0, in_slot.sum()
    for index in reversed(range(slots.size)):  # from high energies, which are sparse
        if min(held, left) >= BAND_EVENTS:
            current, held = current + 1, 0.0
        band[index] = current
        held, left = held + in_slot[index], left - in_slot[index]
    return band[slot_of]


def stretch_edges(start: float, stop: float) -> tuple[Array, int]:
    """Return edges from 0 to 1 that include a bin's own, and the index of that bin."""
    width = max(stop - start, SHORTEST_STRETCH)
    before = np.linspace(0, start, int(np.ceil(start / width - 1e-6)) + 1)[:-1]
    after = np.linspace(stop, 1, int(np.ceil((1 - stop) / width - 1e-6)) + 1)
    return np.r_[before, start, after], before.size


def level_of(counts: Array, shares: Array, own: int) -> Levels:
    """Return the posterior level of one stretch.

    Parameters
    ----------
    counts : `~numpy.ndarray`
        A run's Off events, as (band, stretch).
    shares : `~numpy.ndarray`
        Each stretch's share of the run's good time.
    own : int
        The stretch that is asked for.
    """
    expected = counts.sum(axis=1, keepdims=True) * shares
    # A gamma distribution of mean 1 counts as this many events. All as (scatter, band, stretch).
    prior = np.r_[SCATTERS, OUTLIER_SCATTER][:, None, None] ** -2.0
    shape, rate = prior + counts, prior + expected
    log_chance = gammaln(shape) - gammaln(prior) + prior * np.log(prior) - shape * np.log(rate)
    as_usual = log_chance[:-1] + np.log1p(-OUTLIER_CHANCE)
    either = np.logaddexp(as_usual, log_chance[-1] + np.log(OUTLIER_CHANCE))

    # The run's mean is taken from these same counts, which leaves one stretch fewer to scatter.
    log_weight = LOG_PRIOR + either.sum(axis=2) + np.log(rate[:-1] / prior[:-1]).mean(axis=2) / 2
    weight = np.exp(log_weight - logsumexp(log_weight, axis=0) + (as_usual - either)[:, :, own])
    weight = np.vstack([weight, np.maximum(1 - weight.sum(axis=0), 0)])

    means = shape[:, :, own] / rate[:, :, own]
    mean = (weight * means).sum(axis=0)
    variance = (weight * (means / rate[:, :, own] + (means - mean) ** 2)).sum(axis=0)
    # The error of the run's mean is counted elsewhere, and is all of it if the bin is the run.
    return Levels(mean, np.sqrt(variance * (1 - shares[own])) / mean)
