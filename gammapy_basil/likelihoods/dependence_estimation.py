"""Estimating a column's dependence on θ² from a signal sample.

The joint histogram of slice and level is expanded in orthogonal polynomials, whose first term is
the rank correlation. Each order is kept as far as it stands above the sample's noise. So a large
sample gives its histogram, a small one a correlation, and a tiny one independence.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from ..utils.types import Array
from .binning import merge_sparse, to_cdf
from .dependence import SLICE_EDGES, SLICE_WIDTHS, Dependence
from .estimation import BINS_PER_DECADE, Sample, Tables

#: The column is put into this many ranges of its quantile.
N_LEVELS = 24
#: The PSF changes quickly with energy, so θ² is ranked in narrow bins of at least so many events.
RANKED_TOGETHER = 100
#: Terms are judged together if the higher of their two orders lies between the same of these.
ORDERS = np.array([1, 2, 3, 5, 8])
#: No combination is taken to be rarer than this share of what independence gives.
LEAST_RATIO = 0.01
#: Rounds of rescaling, which restore both marginal distributions after that floor.
ROUNDS = 100
#: In `bias_of_product`, a level counts as at most this many times richer in signal than the mean.
RICHEST = 30


class _Expansion(NamedTuple):
    """One energy bin's terms and their variances, as (order in the slice, order in the level)."""

    terms: Array
    variance: Array


def from_sample(sample: Sample, tables: Tables, reach: float) -> Dependence:
    """Return the dependence in each energy bin of the tables that were made from a sample."""
    assert sample.theta2 is not None
    weight = np.ones(sample.x.size) if sample.weight is None else sample.weight
    slice_of = SLICE_EDGES[1:-1].searchsorted(_ranks(sample.theta2, sample.energy, weight))
    energy_bin = tables.energy_edges[1:-1].searchsorted(sample.energy, side="right")

    theta2, levels, expansions = [], [], []
    for index, cdf in enumerate(tables.signal):
        here = np.flatnonzero((energy_bin == index) | sample.at_one_energy)
        # Levels lie on the table's edges, so that none splits a value that many events share.
        edges = abs(cdf - np.linspace(0, 1, N_LEVELS + 1)[1:-1, None]).argmin(axis=1)
        levels.append(np.r_[0, cdf[edges], 1])
        level_of = tables.edges[edges].searchsorted(sample.x[here], side="right")
        expansions.append(_expand(slice_of[here], level_of, weight[here], levels[-1]))
        fine, below = _theta2_cdf(sample.theta2[here], weight[here])
        theta2.append(np.interp(SLICE_EDGES, below, fine))

    # The dependence changes slowly with energy, so each bin keeps only what clearly sets it apart.
    terms, variances = map(np.array, zip(*expansions, strict=True))
    precision = (1 / variances).sum(axis=0)
    common = _shrunk((terms / variances).sum(axis=0) / precision, 1 / precision)
    cdfs = [
        _cdfs(common + (len(terms) > 1) * _shrunk(own - common, variance), own_levels)
        for (own, variance), own_levels in zip(expansions, levels, strict=True)
    ]
    return Dependence(reach, np.array(theta2), np.array(levels), np.array(cdfs))


def _theta2_cdf(theta2: Array, weight: Array) -> tuple[Array, Array]:
    """Return fine edges in θ², and the CDF at them. The weights may be negative."""
    edges = np.unique(
        np.r_[0, np.quantile(theta2, np.linspace(0, 1, 201)[1:]), theta2.max() + 1e-9]
    )
    return edges, to_cdf(np.histogram(theta2, edges, weights=weight)[0])


def _ranks(theta2: Array, energy: Array, weight: Array) -> Array:
    """Return each event's quantile in θ², among the events of about its energy."""
    narrow = np.floor(BINS_PER_DECADE * np.log10(energy)).astype(int)
    narrow -= narrow.min()
    total, squares = (np.bincount(narrow, w) for w in (weight, weight * weight))
    effective = np.maximum(total, 0) ** 2 / np.maximum(squares, 1e-300)
    merged = merge_sparse(effective, RANKED_TOGETHER).searchsorted(narrow, side="right")
    ranks = np.empty(theta2.size)
    for index in np.unique(merged):
        here = merged == index
        ranks[here] = np.interp(theta2[here], *_theta2_cdf(theta2[here], weight[here]))
    return ranks


def _polynomials(edges: Array) -> Array:
    """Return orthonormal polynomials in ranges of a quantile, as (range, order from 1).

    Orders that too few distinct ranges cannot carry are 0.
    """
    widths, centres = np.diff(edges), edges[1:] + edges[:-1] - 1
    filled = np.flatnonzero(widths > 1e-9)
    root = np.sqrt(widths[filled, None])
    q, r = np.linalg.qr(root * legvander(centres[filled], filled.size - 1))
    result = np.zeros((widths.size, widths.size))
    result[filled, : filled.size] = q * np.copysign(1, np.diagonal(r)) / root
    return result[:, 1:]


def _expand(slice_of: Array, level_of: Array, weight: Array, levels: Array) -> _Expansion:
    place, shape = slice_of * N_LEVELS + level_of, (SLICE_WIDTHS.size, N_LEVELS)
    share, variance = (
        np.bincount(place, w, np.prod(shape)).reshape(shape)
        for w in (weight / weight.sum(), (weight / weight.sum()) ** 2)
    )
    in_slice, in_level = _polynomials(SLICE_EDGES), _polynomials(levels)
    noise = (in_slice**2).T @ variance @ in_level**2
    # A term that the sample cannot measure is as good as unknown.
    return _Expansion(in_slice.T @ share @ in_level, np.where(noise > 1e-30, noise, 1e30))


def _shrunk(terms: Array, variance: Array) -> Array:
    """Scale each order's terms by the share of their power that is not noise (James and Stein)."""
    order = np.maximum.outer(*(np.arange(1, size + 1) for size in terms.shape))
    block = ORDERS.searchsorted(order, side="right") - 1
    number, power = (
        np.bincount(block.ravel(), x.ravel()) for x in (variance < 1e30, terms**2 / variance)
    )
    # Many terms of noise would add up, so they must pass their chance level by a margin.
    chance = number + np.sqrt(2 * np.maximum(number - 1, 0))
    return terms * np.maximum(1 - chance / np.maximum(power, 1e-30), 0)[block]


def _cdfs(terms: Array, levels: Array) -> Array:
    """Return each slice's CDF at the levels."""
    ratio = np.maximum(1 + _polynomials(SLICE_EDGES) @ terms @ _polynomials(levels).T, LEAST_RATIO)
    widths = np.diff(levels)
    for _ in range(ROUNDS):
        ratio /= SLICE_WIDTHS @ ratio
        ratio /= (ratio @ widths)[:, None]
    return np.cumsum(np.pad(ratio * widths, ((0, 0), (1, 0))), axis=1)


def bias_of_product(dependence: Dependence, tables: Tables) -> float:
    """Return roughly by what share the plain product overestimates a faint source.

    Such a flux is a sum of the events' weights, over the mean weight that is expected of a gamma.
    """
    biases = []
    for index, (signal, background) in enumerate(
        zip(tables.signal, tables.background, strict=True)
    ):
        theta2, levels, cdfs = dependence.at(index)
        widths = np.diff(levels)
        in_background = np.diff(np.interp(levels, signal, background))
        of_level = widths / np.maximum(in_background, widths / RICHEST + 1e-30)
        of_slice = SLICE_WIDTHS**2 / np.maximum(np.diff(theta2), 1e-12)
        biases.append(
            of_slice @ np.diff(cdfs) @ of_level / (of_slice.sum() * (widths @ of_level)) - 1
        )
    return float(np.average(biases, weights=tables.n_signal))
