"""Choosing bins of an event variable that the samples can support."""

import numpy as np
from scipy.optimize import isotonic_regression

from ..utils.types import Array, Values

#: The fewest background events that a bin may rest on.
MIN_BACKGROUND = 20
#: Off events must give the background's shape if its sample is under the first of these times the
#: On background. They need not from the second, where its noise adds under 2% to the error.
SMALL_SAMPLE, LARGE_SAMPLE = 10, 30
#: A bound on the work. Each further bin adds less to the information than the last.
MAX_BINS = 256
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
    if n_background == np.inf or not least:
        return starts
    return starts[merge_sparse(np.add.reduceat(background, starts) * n_background, least)]


def floored(probability: Array, n_sample: Values, is_bin: Values = 1.0) -> Array:
    """Give bins where a sample of ``n_sample`` ran out the worth of part of an event.

    Each sum of ``probability`` along its last axis is kept. Where ``is_bin`` is 0, it stays 0.
    """
    total = probability.sum(axis=-1, keepdims=True)
    least = np.maximum(EMPTY_BIN / np.maximum(n_sample, 1), 1e-30)
    result = np.maximum(probability, total * least * is_bin)
    return result * (total / np.maximum(result.sum(axis=-1, keepdims=True), 1e-300))
