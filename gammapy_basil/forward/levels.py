"""The background's level in a short time bin, over its run's mean: Eq. 6 of the method page.

The run is cut into *stretches* as long as the bin. Its level is constant for an *episode* of one or
more stretches, and is then drawn anew. All ways to form episodes are summed over (Barry & Hartigan
1992), so the bin leans on just as much of the run as has its own Off rate.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from ..utils.arrays import ramp
from ..utils.types import Array
from .groups import weighted_spans

#: How often the level changes in a run, and by what relative scatter. Together they hold a steady
#: rate, a jump, a cloud, a drift and a flicker. Only the last is never a steady rate, and it has
#: most of the prior: else a flicker of 10% would too often be taken for none.
CHANGES, LOG_PRIOR = np.array([1.0, 4.0, np.inf]), np.log([0.15, 0.15, 0.7])
SCATTERS = np.array([0.07, 0.15, 0.35, 0.8])
#: The other stretches are at least this share of the run, which bounds the cost.
SHORTEST_STRETCH = 1 / 32
#: A change of threshold moves low energies alone, so each *band* of energies with so many Off
#: events in a stretch has a level of its own. It is phased in over twice this many.
BAND_EVENTS, BAND_RAMP = 20, 2


class Levels(NamedTuple):
    """A level and its relative error, for each band."""

    value: Array
    error: Array


def bands_of(slot: Array, expected: Array) -> tuple[Array, Array]:
    """Return which cells lie in each band, as (band, cell), and each band's weight.

    ``slot`` is each cell's, and ``expected`` are its Off events in a stretch. Bands may overlap:
    see `weighted_spans`.
    """
    place = np.unique(-slot, return_inverse=True)[1]  # from high energies, which are sparse
    before = np.append(0, np.cumsum(np.bincount(place, expected)))

    def cuts(start: int) -> Array:
        later = before[start + 1 : -1]
        fewer = np.minimum(later - before[start], before[-1] - later)
        return ramp(fewer, BAND_EVENTS - BAND_RAMP, BAND_EVENTS + BAND_RAMP)

    start, stop, weight = np.transpose(list(weighted_spans(before.size - 1, cuts)))
    return (place >= start[:, None]) & (place < stop[:, None]), weight


def stretch_edges(start: float, stop: float) -> tuple[Array, int]:
    """Return edges from 0 to 1 that include a bin's ``start`` and ``stop``, and its index."""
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
    n_stretches, total = shares.size, counts.sum(axis=1)[:, None, None]
    # An episode goes from one edge of the stretches to another: as (band, first edge, last edge).
    counts_before = np.c_[np.zeros(len(counts)), np.cumsum(counts, axis=1)]
    share_before = np.r_[0, np.cumsum(shares)]
    events = np.maximum(counts_before[:, None] - counts_before[:, :, None], 0)
    share = np.maximum(share_before - share_before[:, None], 0)
    # Its level's prior is a gamma distribution of mean 1, which counts as this many events.
    prior = SCATTERS[:, None, None, None] ** -2.0
    shape, rate = prior + events, prior + total * share
    log_evidence = gammaln(shape) - gammaln(prior) + prior * np.log(prior) - shape * np.log(rate)

    # An episode ends once, and goes on at each edge within. Now as (changes, scatter, band, ...).
    chance = np.minimum(CHANGES / n_stretches, 1 - 1e-9)[:, None, None, None, None]
    length = np.arange(n_stretches + 1) - np.arange(n_stretches + 1)[:, None]
    log_episode = log_evidence + np.log(chance) + (length - 1) * np.log1p(-chance)
    before = _log_sums_from_start(log_episode, own)
    backwards = log_episode[..., ::-1, ::-1].swapaxes(-1, -2)
    after = _log_sums_from_start(backwards, n_stretches - own - 1)[..., ::-1]

    holds_own = (..., slice(own + 1), slice(own + 1, None))
    log_weight = before[..., None] + log_episode[holds_own] + after[..., None, :]
    # The run's end is no change. And the levels are relative to the run's mean count, whose match
    # with 1 must not favour a small scatter: its expected width is divided out.
    variance_of_mean = 1 / (prior * (1 + chance * (n_stretches - 1)))
    log_weight += np.log1p(total * variance_of_mean) / 2 - np.log(chance)
    log_weight += LOG_PRIOR.reshape(-1, 1, 1, 1, 1)
    others = (0, 1, 3, 4)  # the axes besides the band
    weight = softmax(log_weight, axis=others)

    level = shape[holds_own] / rate[holds_own]
    mean = (weight * level).sum(axis=others)
    # The error of the run's mean is counted elsewhere, and is all of it if the episode is the run.
    within = level / rate[holds_own] * np.maximum(1 - share[holds_own], 0)
    variance = (weight * (within + (level - mean[:, None, None]) ** 2)).sum(axis=others)
    return Levels(mean, np.sqrt(variance) / mean)


def _log_sums_from_start(log_episode: Array, last: int) -> Array:
    """Sum over all ways to fill the time up to each edge with episodes, as (..., edge ≤ last)."""
    sums = np.zeros((*log_episode.shape[:-2], last + 1))
    for edge in range(1, last + 1):
        sums[..., edge] = np.logaddexp.reduce(sums[..., :edge] + log_episode[..., :edge, edge], -1)
    return sums
