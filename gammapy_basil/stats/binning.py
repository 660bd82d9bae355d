"""Choosing bins of an event variable that the samples can support."""

import numpy as np
from scipy.optimize import isotonic_regression

from ..utils.types import Array

#: The fewest background events that a bin may rest on.
MIN_BACKGROUND = 20
#: Bounds on the work. Each further stratum or bin adds less to the information than the last.
MAX_STRATA, MAX_BINS = 8, 256
#: A new stratum must add this share to the information, to pay for one more prior.
LEAST_GAIN = 0.01
#: A histogram of n events is best with a number of bins that grows as the cube root of n.
BINS_PER_CUBE_ROOT = 1.3
#: What an empty bin of a sample counts for, in events.
EMPTY_BIN = 0.3


def to_cdf(weights: Array) -> Array:
    """Return the CDF at the edges of bins whose weights may be negative, as On − Off is.

    The closest rising curve moves weight between neighbours and adds none. Clipping negative
    bins would instead add signal where the background is largest.
    """
    cdf = np.cumsum(weights) / weights.sum()
    if weights.min() < 0:
        cdf = np.clip(isotonic_regression(cdf).x, 0, 1)
    return np.r_[0.0, cdf[:-1], 1.0]


def quantile_edges(probability: Array, levels: Array) -> Array:
    """Return the indices of the inner edges nearest to the quantiles, without repeats."""
    cdf = np.cumsum(probability)[:-1]
    if not cdf.size:
        return np.empty(0, dtype=int)
    nearest = np.unique(np.searchsorted((cdf[1:] + cdf[:-1]) / 2, levels))
    return nearest[(cdf[nearest] > 0) & (cdf[nearest] < 1 - 1e-12)] + 1


def merge_sparse(counts: Array, least: float) -> Array:
    """Return where runs of neighbouring bins start that each hold at least ``least``."""
    starts, held = [0], 0.0
    for index, count in enumerate(counts.tolist()):
        held += count
        if held >= least:
            starts.append(index + 1)
            held = 0.0
    return np.array(starts[:-1] or [0])  # what is left over joins the last run


def coarsen(
    signal: Array,
    background: Array,
    n_signal: float,
    n_background: float,
    most: int = MAX_BINS,
    least: float = MIN_BACKGROUND,
) -> Array:
    """Return where merged bins start, given fine bins' probabilities and the samples' sizes.

    The bins hold equal shares of both samples together, and their number grows as the cube root
    of the smaller one. None rests on fewer than ``least`` background events.
    """
    number = int(np.clip(BINS_PER_CUBE_ROOT * min(n_signal, n_background) ** (1 / 3), 2, most))
    if min(n_signal, n_background) == np.inf and signal.size <= most:
        return np.arange(signal.size)
    starts = np.r_[0, quantile_edges((signal + background) / 2, np.arange(1, number) / number)]
    if n_background == np.inf:
        return starts
    return starts[merge_sparse(np.add.reduceat(background, starts) * n_background, least)]


def floored(probability: Array, n_sample: float) -> Array:
    """Give bins where a sample ran out the worth of part of an event, along the last axis.

    Each sum along that axis is kept.
    """
    total = probability.sum(axis=-1, keepdims=True)
    result = np.maximum(probability, total * max(EMPTY_BIN / max(n_sample, 1), 1e-30))
    return result * (total / np.maximum(result.sum(axis=-1, keepdims=True), 1e-300))


def stratify(signal: Array, events: Array, off: Array) -> list[int]:
    """Return where strata start: ranges of bins that each get an unknown background.

    A split is made while it adds enough Fisher information to pay for one more prior. It looks
    at On and Off events together, so it cannot seek out a chance excess.

    Parameters
    ----------
    signal : `~numpy.ndarray`
        The signal's probability in each bin.
    events : `~numpy.ndarray`
        The number of On and Off events in each bin.
    off : `~numpy.ndarray`
        The Off count to be expected from those events.
    """
    p, n, m = (np.r_[0.0, np.cumsum(values)] for values in (signal, events, off))

    def information(start: int | Array, stop: int | Array) -> Array:
        return (p[stop] - p[start]) ** 2 / (n[stop] - n[start] + 1)

    edges = [0, signal.size]
    while len(edges) <= MAX_STRATA:
        cuts = np.setdiff1d(np.arange(signal.size), edges)
        place, ends = np.searchsorted(edges, cuts), np.array(edges)
        start, stop = ends[place - 1], ends[place]
        gain = information(start, cuts) + information(cuts, stop) - information(start, stop)
        gain *= np.minimum(m[cuts] - m[start], m[stop] - m[cuts]) >= MIN_BACKGROUND
        if not gain.max(initial=0) > LEAST_GAIN * information(ends[:-1], ends[1:]).sum():
            break
        edges = sorted([*edges, int(cuts[gain.argmax()])])
    return edges[:-1]
