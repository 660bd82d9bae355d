"""Tables of a variable's distributions, estimated from samples, histograms or functions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..utils.types import Array
from .binning import to_cdf
from .shape import slack

BINS_PER_DECADE = 8
#: Effective signal events in a sample or an energy bin that we choose, and in one of the user's.
MIN_EVENTS, MIN_EVENTS_GIVEN_AXIS = 150, 25
_TAIL = np.geomspace(1e-5, 1 / 256, 10)
LEVELS = np.r_[_TAIL, np.arange(1, 128) / 128, 1 - _TAIL[::-1]]
ALL_ENERGIES = np.array([0.0, np.inf])
CHUNK = 2**16


class Tables(NamedTuple):
    """CDFs with shape (energy bin, edge), and each energy bin's effective sample sizes."""

    energy_edges: Array  # TeV
    edges: Array
    signal: Array
    background: Array
    n_signal: Array
    n_background: Array


class Sample(NamedTuple):
    """Events' values, energies in TeV, and weights, which may be negative."""

    x: Array
    energy: Array
    weight: Array | None = None
    #: In deg², if the dependence on it is wanted.
    theta2: Array | None = None

    def select(self, keep: Array | slice) -> "Sample":
        """Return some of the events."""
        weight, theta2 = (None if own is None else own[keep] for own in (self.weight, self.theta2))
        return Sample(self.x[keep], self.energy[keep], weight, theta2)

    @property
    def at_one_energy(self) -> bool:
        """Whether it says nothing on the dependence on energy."""
        return bool(self.energy.min() == self.energy.max())

    def histogram(self, energy_edges: Array, edges: Array) -> Array:
        """Return the weights by energy and value, with the squared weights as a last column."""
        result = np.zeros((energy_edges.size - 1, edges.size))
        for start in range(0, self.x.size, CHUNK):
            part = slice(start, start + CHUNK)
            row = np.searchsorted(energy_edges[1:-1], self.energy[part], side="right")
            column = np.searchsorted(edges[1:-1], self.x[part], side="right")
            weight = np.ones(row.size) if self.weight is None else self.weight[part]
            flat = np.bincount(row * edges.size + column, weight, result.size)
            result += flat.reshape(result.shape)
            result[:, -1] += np.bincount(row, weight * weight, len(result))
        return result


def _size(histogram: Array) -> float:
    """Return the number of unweighted events that would be as precise."""
    total = histogram[:-1].sum()
    return total**2 / histogram[-1] if total > 0 else 0.0


def _fine_edges(samples: list[Sample]) -> Array:
    """Return quantiles of the samples, with a narrow bin of its own for any repeated value."""
    edges = []
    for sample in samples:
        step = 1 + sample.x.size // 200_000  # quantiles only guide the bins
        x = sample.x[::step]
        order = np.argsort(x)
        weight = np.ones(x.size) if sample.weight is None else np.maximum(sample.weight[::step], 0)
        x, cdf = x[order], np.cumsum(weight[order])
        values = np.r_[sample.x.min(), x[np.searchsorted(cdf, LEVELS * cdf[-1])], sample.x.max()]
        repeats = np.searchsorted(x, values, side="right") - np.searchsorted(x, values)
        closed = np.r_[values[repeats >= max(2, x.size / 1000)], values[-1]]
        edges += [values - slack(values), closed + slack(closed)]
    return np.unique(np.concatenate(edges))


def _energy_range(energy: Array, least_margin: float) -> Array:
    """Return a sample's range, widened by the spread of its outermost events."""
    low, high = energy.min(), energy.max()
    if low == high:
        return ALL_ENERGIES
    margins = np.ones(2)
    if 10 < energy.size < 10**6:
        ordered = np.sort(energy)
        margins = np.array([ordered[5] / low, high / ordered[-6]])
    margins = np.clip(margins, least_margin, max(least_margin, 5))
    return np.array([low / margins[0], high * margins[1]])


def _differ(one: Array, other: Array) -> bool:
    """Apply a Kolmogorov-Smirnov test at about 1%."""
    sizes = _size(one), _size(other)
    if not min(sizes):
        return False
    gap = np.cumsum(one[:-1]) / one[:-1].sum() - np.cumsum(other[:-1]) / other[:-1].sum()
    return np.abs(gap).max() > 1.6 * np.sqrt(1 / sizes[0] + 1 / sizes[1])


def _energy_starts(histograms: list[Array], least: float, adaptive: bool) -> list[int]:
    """Merge energy bins until each holds enough events, and then while neighbours look alike."""
    starts, leading = [0], histograms[0]
    for index in range(1, len(leading)):
        if min(_size(leading[starts[-1] : index].sum(0)), _size(leading[index:].sum(0))) >= least:
            starts.append(index)
    if not adaptive:
        return starts
    kept = [0]
    for start, stop in zip(starts[1:], [*starts[2:], len(leading)], strict=False):
        if any(_differ(h[kept[-1] : start].sum(0), h[start:stop].sum(0)) for h in histograms):
            kept.append(start)
    return kept


def from_samples(signal: Sample, background: Sample | None, axis_edges: Array | None) -> Tables:
    """Estimate the tables. Without a background sample, its size is 0 at all energies."""
    samples = [signal] if background is None else [signal, background]
    varying = [sample for sample in samples if not sample.at_one_energy]
    edges = _fine_edges(samples)
    # Off events run out at high energy, where the analysis can do without them.
    ranges = np.array([_energy_range(s.energy, 1.25 if s is signal else 10) for s in samples])
    low, high = ranges[:, 0].max(), ranges[:, 1].min()
    if not varying:
        grid = ALL_ENERGIES
    elif axis_edges is None:
        ends = np.log10([varying[0].energy.min(), varying[0].energy.max()]) * BINS_PER_DECADE
        grid = 10 ** (np.arange(np.floor(ends[0]), np.floor(ends[1]) + 2) / BINS_PER_DECADE)
    else:
        reached = np.flatnonzero((axis_edges[1:] > low) & (axis_edges[:-1] < high))
        grid = axis_edges[reached[0] : reached[-1] + 2] if reached.size else np.ones(2)
        low, high = grid[0], grid[-1]
    if not low < high:
        raise ValueError(
            "The signal sample, the background sample and the energy axis share no energies. "
            "Check the unit of their ENERGY columns."
        )

    histograms = [sample.histogram(grid, edges) for sample in samples]
    by_energy = [h for h, s in zip(histograms, samples, strict=True) if not s.at_one_energy]
    least = MIN_EVENTS if axis_edges is None else MIN_EVENTS_GIVEN_AXIS
    starts = _energy_starts(by_energy, least, axis_edges is None) if by_energy else [0]
    starts = [0, *(start for start in starts[1:] if low < grid[start] < high)]
    merged = [
        np.tile(h.sum(0), (len(starts), 1)) if s.at_one_energy else np.add.reduceat(h, starts)
        for h, s in zip(histograms, samples, strict=True)
    ]

    size = _size(histograms[0].sum(0))
    if size < MIN_EVENTS:
        raise ValueError(
            f"The signal sample is worth only {size:.0f} events, and a template needs "
            f"{MIN_EVENTS}: its noise would bias the flux. Use more simulated events or a brighter "
            "source."
        )
    sizes = np.array([[_size(row) for row in table] for table in merged])
    n_background = 0 * sizes[0] if background is None else sizes[1]
    signal_cdf = np.array([to_cdf(row[:-1]) for row in merged[0]])
    background_cdf = [
        to_cdf(row[:-1]) if n else fallback  # a size of 0 keeps it from being used
        for row, n, fallback in zip(merged[-1], n_background, signal_cdf, strict=True)
    ]
    energy_edges = np.r_[low, grid[starts[1:]], high]
    return Tables(energy_edges, edges, signal_cdf, np.array(background_cdf), sizes[0], n_background)


def from_weights(
    energy_edges: Array,
    edges: Array,
    signal: Array,
    background: Array,
    n_signal: Array,
    n_background: Array,
) -> Tables:
    """Build the tables from weights with shape (energy bin, bin)."""
    if not (np.isfinite(signal).all() and np.isfinite(background).all()) or background.min() < 0:
        raise ValueError("The signal or the background is NaN, infinite or negative. Check both.")
    if not ((signal.sum(axis=1) > 0) & (background.sum(axis=1) > 0)).all():
        raise ValueError(
            "The signal or the background is empty at some energy. Narrow the energy axis."
        )
    if ((background == 0) & (signal > 0) & np.isinf(n_background)[:, None]).any():
        raise ValueError(
            "The background is exactly zero where the signal is not, so one event could be an "
            "infinitely significant source. Narrow the cut, or keep the background above zero."
        )
    cdfs = (np.array([to_cdf(row) for row in weights]) for weights in (signal, background))
    return Tables(energy_edges, edges, next(cdfs), next(cdfs), n_signal, n_background)


Density = Callable[[Array, float], ArrayLike]


def from_densities(
    signal: Density, background: Density, cut: tuple[float, float], energy_edges: Array
) -> Tables:
    """Integrate two functions of (value, energy in TeV) over bins that follow them."""
    low, high = cut
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"cut must be a finite (low, high) that holds all events; got {cut}.")
    bounded = np.isfinite(energy_edges[-1])
    energies = np.sqrt(energy_edges[1:] * energy_edges[:-1]) if bounded else [1.0]
    nodes, weights = np.polynomial.legendre.leggauss(3)

    def integrate(function: Density, edges: Array) -> Array:
        width = np.diff(edges)
        x = (edges[:-1, None] + width[:, None] * (1 + nodes) / 2).ravel()
        values = [np.asarray(function(x, energy), dtype=float) for energy in energies]
        if any(row.shape not in (x.shape, ()) or not (row >= 0).all() for row in values):
            raise ValueError(
                "A density function returned NaN, a negative value or an array of the wrong size. "
                "It must return one density ≥ 0 for each value within the cut."
            )
        return np.array(
            [np.broadcast_to(v, x.shape).reshape(-1, 3) @ weights * width for v in values]
        )

    ends = np.geomspace(1e-6, 1 / 256, 9)
    edges = low + (high - low) * np.unique(np.r_[ends, np.linspace(0, 1, 129), 1 - ends])
    exact = np.full(len(energies), np.inf)
    for refine in (True, False):
        tables = from_weights(
            energy_edges,
            edges,
            integrate(signal, edges),
            integrate(background, edges),
            exact,
            exact,
        )
        if refine:
            mean = (tables.signal + tables.background).mean(axis=0) / 2
            edges = np.union1d(edges, np.interp(np.arange(0.5, 100) / 100, mean, edges))

    both = np.hstack([tables.signal, tables.background])
    starts = np.flatnonzero(np.r_[True, (both[1:] != both[:-1]).any(axis=1)])
    energy_edges = np.r_[energy_edges[starts], energy_edges[-1]]
    return Tables(energy_edges, edges, *(table[starts] for table in tables[2:]))
