"""The chance that the background alone gives a peak, anywhere in some part of the sky.

The expected number of peaks above a TS is the Euler characteristic of the area above it (Vitells
and Gross 2011, arXiv:1105.4355). Its usual form takes the map to be Gaussian, which few events are
not. The saddle-point form of Rabinowitz and Siegmund (1997, Statistica Sinica 7, 167) holds for
those too: it takes a peak's sharpness from the source that would give just that TS.
"""

import numpy as np
from scipy.optimize import newton
from scipy.special import ndtr

from ..utils.types import Array
from .sums import Sums

#: The sharpness is tabulated at these values of TS. It goes on as a power of TS, between the last.
LEVELS, LOWEST, HIGHEST = np.array([9.0, 25.0]), 2.0, 100.0


def norm_for(sums: Sums, ts: float) -> tuple[Array, Array]:
    """Return the norm whose expected events give a ``ts`` on an exact background, per pixel.

    Also return the power of the norm with which TS grows there.
    """
    signal, background = sums.signal.sum(axis=1), sums.background.sum(axis=1) + 1e-300

    def ts_and_power(log_norm: Array) -> tuple[Array, Array]:
        events = np.exp(log_norm)[:, None] * signal
        weights = np.log1p(events / background)
        half = ((background + events) * weights - events).sum(axis=1)
        return 2 * half, (events * weights).sum(axis=1) / half

    start = np.log(ts / (signal**2 / background).sum(axis=1)) / 2
    log_norm = newton(
        lambda x: np.log(ts_and_power(x)[0] / ts), start, lambda x: ts_and_power(x)[1], tol=0.05
    )
    return np.exp(log_norm), ts_and_power(log_norm)[1]


def sharpness(sums: Sums) -> Array:
    """Return how fast √TS changes across the sky at each of the `LEVELS`, as (level, pixel).

    It is in deg⁻². For many events from a Gaussian PSF, it is 1 / (2σ²).
    """
    signal, background, of_faint = (
        x.sum(axis=1) for x in (sums.signal, sums.background, sums.sharpness)
    )
    result = []
    for ts in LEVELS:
        norm = norm_for(sums, ts)[0][:, None]
        ratio = norm * signal / (background + 1e-300)
        on_place = (norm**2 * of_faint / (1 + ratio)).sum(axis=1)
        variance = (background * (1 + ratio) * np.log1p(ratio) ** 2).sum(axis=1)
        result.append(on_place / np.sqrt(variance * ts))
    return np.array(result)


def sharpness_at(table: Array, ts: Array) -> Array:
    """Return the `sharpness` at each pixel's own ``ts``, from a ``table`` as (level, ...)."""
    place = np.log(np.clip(ts, LOWEST, HIGHEST) / LEVELS[0]) / np.log(LEVELS[1] / LEVELS[0])
    return table[0] * (table[1] / table[0]) ** place


def p_value(statistic: float, log_prior: Array, table: Array, areas: Array) -> float:
    """Return the chance that TS + 2 ``log_prior`` reaches a ``statistic`` at any pixel.

    Parameters
    ----------
    statistic : float
        That of a peak.
    log_prior : `~numpy.ndarray`
        An image whose highest value is 0. It is minus infinity where no source is sought.
    table, areas : `~numpy.ndarray`
        Images of the `sharpness`, and of the pixels' areas in deg².
    """
    is_in = log_prior > -np.inf
    if not statistic > 0:
        return 1.0
    # Below a TS of 1 the formula would fall again, where the chance goes on rising.
    ts = np.maximum(statistic - 2 * log_prior[is_in], 1)
    sharp, area, tail = sharpness_at(table[:, is_in], ts), areas[is_in], np.exp(-ts / 2)
    of_area = (area * sharp * np.sqrt(ts)) @ tail / (2 * np.pi) ** 1.5

    # A staircase is 4/π times as long as the smooth rim that it follows.
    padded = np.pad(is_in, 1)
    beside = padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2]
    rim = np.sum([~each[is_in] for each in beside], axis=0) * np.sqrt(area) * np.pi / 4
    of_rim = (rim * np.sqrt(sharp)) @ tail / (4 * np.pi)
    at_one_place = ndtr(-np.sqrt(statistic))
    return float(-np.expm1(np.log1p(-at_one_place) - of_area - of_rim))
