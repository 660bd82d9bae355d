"""One pass that reduces any number of events to a few hundred weighted ones."""

import numpy as np

from ..utils.types import Array

BINS_PER_UNIT = 32
#: Up to this many events are kept as they are.
EXACT_UP_TO = 1024
#: An event with a smaller log ratio is background for every purpose.
LOWEST = -100.0
#: Below this variance within a bin, the skewness is rounding noise.
LEAST_VARIANCE = 1e-8
CHUNK = 2**15  # stays in the processor's cache


def compress(log_ratio: Array) -> tuple[Array, Array]:
    """Return weighted events on which any smooth function has the same sum.

    Each narrow bin of the log ratio becomes the two-point Gauss rule of its events. That keeps
    moments 0 to 3, and its weights are positive, so the likelihood stays log-concave.

    Parameters
    ----------
    log_ratio : `~numpy.ndarray`
        One value per event. It may be ``-inf``.

    Returns
    -------
    log_ratio, weight : `~numpy.ndarray`
        The weights sum to the number of events.
    """
    if log_ratio.size <= EXACT_UP_TO:
        return log_ratio, np.ones(log_ratio.size)

    lowest = log_ratio.min()
    first = int(np.floor(max(lowest, LOWEST) * BINS_PER_UNIT))
    size = int(np.floor(max(log_ratio.max(), LOWEST) * BINS_PER_UNIT)) - first + 2
    sums = np.zeros((4, size))
    for start in range(0, log_ratio.size, CHUNK):
        x = log_ratio[start : start + CHUNK]
        x = (np.maximum(x, LOWEST) if lowest < LOWEST else x) * BINS_PER_UNIT
        floor = np.floor(x)
        x -= floor
        floor -= first
        index = floor.astype(np.intp)
        power = x * x
        sums[0] += np.bincount(index, minlength=size)
        sums[1] += np.bincount(index, x, size)
        sums[2] += np.bincount(index, power, size)
        power *= x
        sums[3] += np.bincount(index, power, size)

    filled = np.flatnonzero(sums[0])
    inside, weight = _two_point_rule(sums[:, filled])
    nodes = np.clip(inside, 0, 1 - 1e-9) + (filled + first)[:, None]
    return nodes[weight > 0] / BINS_PER_UNIT, weight[weight > 0]


def _two_point_rule(sums: Array) -> tuple[Array, Array]:
    """Return two weighted values per bin that have the same moments 0 to 3 as its events.

    Parameters
    ----------
    sums : `~numpy.ndarray`
        The sums of x⁰, x¹, x² and x³ over each bin's events, as (power, bin). x is of order 1.

    Returns
    -------
    x, weight : `~numpy.ndarray`
        As (bin, 2). Where all x are equal, the second weight is 0.
    """
    count = sums[0]
    mean, second, third = sums[1:] / count
    variance = second - mean**2
    is_spread = variance > LEAST_VARIANCE
    variance = np.where(is_spread, variance, 1.0)
    shift = (third - 3 * mean * second + 2 * mean**3) / (2 * variance)
    reach = np.sqrt(shift**2 + variance)
    upper_share = is_spread * (reach - shift) / (2 * reach)
    x = np.stack([mean + is_spread * (shift - reach), mean + shift + reach], axis=1)
    return x, np.stack([count * (1 - upper_share), count * upper_share], axis=1)
