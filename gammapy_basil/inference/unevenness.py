"""A background whose mark changes across the camera: Eq. 14 of the manual's method page.

Gamma-like background events may be commoner in the On region than in the Off regions, or at a
region's centre than at its rim. Either looks like a source. So the mark is split into a few ranges
that hold equal shares of the signal, and each has both as nuisances of its own.
"""

from collections.abc import Sequence

import numpy as np

from ..utils.arrays import stack_padded
from ..utils.types import Array
from .nuisances import UnevenBackground
from .strata import BinnedMark, Stratum

#: With fewer, the crowded background-like events would vouch for the gamma-like ones.
N_RANGES = 3


def range_of(quantile: Array) -> Array:
    """Return the range in which each quantile of the signal lies."""
    return np.minimum(quantile * N_RANGES, N_RANGES - 1).astype(int)


def uneven_background(
    strata: Sequence[Stratum],
    row_stratum: Array,
    row_bins: Array,
    marks: tuple[int, int | None],
    errors: Array,
) -> UnevenBackground:
    """Return the nuisances of one mark.

    Parameters
    ----------
    strata : sequence of `Stratum`
        All of them.
    row_stratum, row_bins : `~numpy.ndarray`
        Each row's stratum, and its bins as (mark, row). The bin -1 stands for a stratum's total.
    marks : tuple
        The index of that mark, and of the position if that is scored.
    errors : `~numpy.ndarray`
        The relative change for a pull of 1. It is 0 in the strata that do not score the mark, and
        the same in all others.
    """
    index, position = marks
    # As (stratum, range, bin), and (stratum, bin).
    in_range = stack_padded([_in_ranges(each.marks[index]) for each in strata])
    background = stack_padded([_background(each, index) for each in strata])
    in_total = (in_range * background[:, None]).sum(axis=2)
    is_total = row_bins[index] < 0
    shares = np.where(
        is_total, in_total[row_stratum].T, in_range[row_stratum, :, row_bins[index]].T
    )
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    shares *= errors[row_stratum] > 0
    from_middle = None
    if position is not None:
        # The background is nearly flat in t, so its quantile is t.
        by_bin = stack_padded([_middles(_background(s, position)) - 0.5 for s in strata])
        from_middle = by_bin[row_stratum, row_bins[position]] * ~is_total
    return UnevenBackground(shares, from_middle, errors)


def _middles(probability: Array) -> Array:
    """Return the quantile at the middle of each bin."""
    return (np.cumsum(probability) - probability / 2) / max(probability.sum(), 1e-300)


def _in_ranges(mark: BinnedMark) -> Array:
    """Return 1 where a bin lies in a range and else 0, as (range, bin)."""
    low, high = mark.quantiles
    within = _middles(mark.signal[:, :, 0, : mark.inside].sum(axis=(0, 1)))
    return np.eye(N_RANGES)[:, range_of(low + (high - low) * within)]


def _background(stratum: Stratum, index: int) -> Array:
    """Return the nominal background's probability in each of a mark's bins."""
    mark = stratum.marks[index]
    return stratum.shares @ mark.background[:, 0, : mark.inside]
