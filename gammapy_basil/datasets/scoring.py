"""From groups of cells to likelihood ratios.

All events of a group are scored with the group's mean densities: the signal's weighted by the
expected signal, and the background's by the background. Where a variable's background shape is
not known well enough, the group is split into strata of it, each with an unknown background.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm

from ..likelihoods.aperture import T_EDGES, T_WIDTHS, t_index, widening
from ..likelihoods.shape import PULL_PROBABILITIES, PULLS
from ..stats.binning import coarsen, floored, stratify
from ..stats.marginal import Group
from ..utils.types import Array
from .groups import Part, Pool, pools, split_by

#: For each uncertain variable, which of its shapes is meant, and under `SLOPE` the pull on the
#: background's slope in t. 0 or absent is the nominal.
Variant = dict[str, Any]
SLOPE = "slope"
MAX_EDGES = 2048


class Variable(NamedTuple):
    """One variable's bins, and its probabilities in them for each kind of cell."""

    inner_edges: Array
    #: For each kind, as (variant, bin).
    signal: Sequence[Array]
    #: As (kind, bin).
    background: Array
    n_signal: float
    n_background: float
    is_trusted: bool

    def signal_of(self, variant: int) -> Array:
        """Return the signal's probabilities as (kind, bin)."""
        return np.array([rows[variant if len(rows) > 1 else 0] for rows in self.signal])

    def bin_of(self, x: Array) -> Array:
        """Return the bin of each value."""
        if self.inner_edges.size == T_WIDTHS.size - 1 and self.inner_edges.base is T_EDGES:
            return t_index(x)
        return np.searchsorted(self.inner_edges, x, side="right")


def column_variable(pool: Pool, index: int, kinds: Array, nu: Array) -> Variable:
    """Put a template's distributions for several kinds of cell on common fine bins."""
    shapes = [pool.kinds[kind].shapes[index] for kind in kinds]
    edges = np.unique(np.concatenate([shape.edges for shape in set(shapes)]))[1:-1]
    edges = edges[:: 1 + edges.size // MAX_EDGES]
    probabilities = {shape: shape.probabilities(edges) for shape in set(shapes)}
    signal, background = zip(*(probabilities[shape] for shape in shapes), strict=True)
    noise = nu @ [1 / shape.n_signal for shape in shapes] / nu.sum()
    return Variable(
        edges,
        signal,
        np.array(background),
        1 / noise if noise else np.inf,
        min(shape.n_background for shape in shapes),
        pool.trusted.issuperset(shapes),
    )


def position_variable(pool: Pool, signal: Sequence[Array]) -> Variable:
    """Describe the mark t, from each kind's probabilities. Without a PSF it has one bin."""
    edges, widths = np.empty(0), np.ones(1)
    if pool.variables[0]:
        edges, widths = T_EDGES[1:-1], pool.position_background()
    background = np.broadcast_to(widths, (len(signal), widths.size))
    return Variable(edges, signal, background, np.inf, np.inf, not pool.is_phased)


class Mixture:
    """A group's distributions. With ``resolved``, the signal is kept apart by true energy."""

    def __init__(self, pool: Pool, cells: Array, on: Array, off: Array, resolved: bool) -> None:
        self.pool, self.cells, self.resolved = pool, cells, resolved
        self.kinds, self.kind = np.unique(pool.kind[cells], return_inverse=True)
        self.nu = np.bincount(self.kind, pool.nu[cells])
        self._intensities: dict[int, Array] = {}
        self._position_starts: Array | None = None

        position = self.intensity(0).sum(axis=1)
        self.variables = [
            position_variable(pool, (position / position.sum(axis=1, keepdims=True))[:, None])
        ]
        self.variables += [
            column_variable(pool, k, self.kinds, self.nu) for k in range(len(pool.variables) - 1)
        ]
        for index, variable in enumerate(self.variables):
            if index or not variable.is_trusted:
                self._coarsen(index, np.r_[pool.on.values[index, on], pool.off.values[index, off]])

    def _coarsen(self, index: int, x: Array) -> None:
        variable, pool, cells = self.variables[index], self.pool, self.cells
        signal = self.nu @ variable.signal_of(0) / self.nu.sum()
        if variable.is_trusted:
            shares = pool.background_shares(cells, pool.n_on[cells], pool.n_off[cells])
            background = np.bincount(self.kind, shares) @ variable.background
            starts = coarsen(signal, background, variable.n_signal, variable.n_background)
        else:
            events = np.bincount(variable.bin_of(x), minlength=signal.size) / max(x.size, 1)
            starts = coarsen(signal, events, min(variable.n_signal, 1e6), np.inf, most=12)
        if index == 0:
            self._position_starts = starts
        self.variables[index] = variable._replace(
            inner_edges=variable.inner_edges[starts[1:] - 1],
            signal=[
                floored(np.add.reduceat(s, starts, 1), variable.n_signal) for s in variable.signal
            ],
            background=floored(
                np.add.reduceat(variable.background, starts, 1),
                variable.n_background if variable.is_trusted else np.inf,
            ),
        )

    def intensity(self, variant: int) -> Array:
        """Return the expected signal as (kind, true energy or 1, fine bin of t)."""
        if variant in self._intensities:
            return self._intensities[variant]
        pool, cells = self.pool, self.cells
        if not (pool.variables[0] or self.resolved):
            return self.nu[:, None, None]
        run = pool.run[cells]
        cuts = (
            np.flatnonzero((run[1:] != run[:-1]) | (self.kind[1:] != self.kind[:-1])) + 1
        ).tolist()
        profiles: list = [0.0] * self.kinds.size
        for start, stop in itertools.pairwise([0, *cuts, cells.size]):
            member = pool.runs[run[start]]
            weight = member.signal[:, cells[start:stop] - pool.starts[run[start]]].sum(axis=1)
            psf, scales = member.source.psf, member.source.scales
            if psf is None:
                profile = weight[:, None]
            else:
                profile = weight[:, None] * psf if self.resolved else (weight @ psf)[None]
                scale = scales[variant if scales.size > 1 else 0]
                profile = profile if scale == 1 else profile @ widening(scale)
            profiles[self.kind[start]] += profile
        apertures = [pool.kinds[kind].aperture for kind in self.kinds]
        result = np.array(
            [p if a is None else p @ a.matrix for p, a in zip(profiles, apertures, strict=True)]
        )
        self._intensities[variant] = result
        return result

    def signal(self, variant: Variant) -> tuple[Array, list[Array]]:
        """Return the intensity in the bins of t, and the other variables' probabilities."""
        names = self.pool.variables
        intensity = self.intensity(variant.get(names[0], 0))
        if self._position_starts is not None:
            intensity = np.add.reduceat(intensity, self._position_starts, axis=2)
        others = zip(self.variables[1:], names[1:], strict=True)
        return intensity, [variable.signal_of(variant.get(name, 0)) for variable, name in others]

    def strata(self, on: Array, off: Array) -> list["Stratum"]:
        """Split the group in each variable whose background shape must come from its Off events."""
        pool = self.pool
        boxes = [(on, off, self.nu, [slice(None)] * len(self.variables))]
        for index, variable in enumerate(self.variables):
            if variable.is_trusted:
                continue
            signal, whole, boxes = variable.signal_of(0), boxes, []
            for on, off, nu, ranges in whole:
                bin_on = variable.bin_of(pool.on.values[index, on])
                bin_off = variable.bin_of(pool.off.values[index, off])
                events = np.bincount(np.r_[bin_on, bin_off], minlength=signal.shape[1])
                background, share = pool.alpha[pool.off.cell[off]].sum(), nu @ signal / nu.sum()
                others = np.maximum(events - max(on.size - background, 0) * share, 0)
                starts = stratify(share, events, others * off.size / max(off.size + background, 1))
                for a, b in itertools.pairwise([*starts, share.size]):
                    inside = on[(bin_on >= a) & (bin_on < b)], off[(bin_off >= a) & (bin_off < b)]
                    narrowed = [*ranges[:index], slice(a, b), *ranges[index + 1 :]]
                    boxes.append((*inside, nu * signal[:, a:b].sum(axis=1), narrowed))
        return [Stratum(self, *box) for box in boxes]


class Stratum:
    """Events that share one unknown background. Those in the same bins are one weighted row."""

    def __init__(
        self, mixture: Mixture, on: Array, off: Array, nu: Array, ranges: list[slice]
    ) -> None:
        pool, cells = mixture.pool, mixture.cells
        self.mixture, self.on, self.ranges = mixture, on, ranges
        alpha = pool.alpha[cells]
        n_on, n_off = (
            np.bincount(marks.cell[rows], marks.weight[rows], pool.nu.size)[cells]
            for marks, rows in ((pool.on, on), (pool.off, off))
        )
        shares = np.ones(cells.size) / cells.size
        if mixture.kinds.size > 1 or alpha.max() > alpha.min():
            shares = pool.background_shares(cells, n_on, n_off)
        # Off events with unlike alpha become a scaled Poisson count of the same mean and variance.
        self.alpha = float(shares @ alpha)
        self.n_off = float(alpha @ n_off) / self.alpha
        self.known = float(np.bincount(mixture.kind, pool.known[cells]) @ (nu / mixture.nu))
        self._shares = np.bincount(mixture.kind, shares)

        self._sizes = [v.inner_edges.size + 1 if v.is_trusted else 1 for v in mixture.variables]
        joint = np.zeros(on.size, dtype=int)
        for index, size in enumerate(self._sizes):
            if size > 1:
                joint = joint * size + mixture.variables[index].bin_of(pool.on.values[index, on])
        if math.prod(self._sizes) <= 2**16:
            counts = np.bincount(joint, pool.on.weight[on], 1)
            filled = np.flatnonzero(counts)
            self.weight = counts[filled]
        else:
            filled, self.weight = np.unique(joint, return_counts=True)
        self._joint, self._filled = joint, filled

    @property
    def row_of_event(self) -> Array:
        """The row of each On event."""
        return np.searchsorted(self._filled, self._joint)

    def _densities(self, variant: Variant, bins: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Return the expected signal, and in each row that and the background's probability."""
        variables = self.mixture.variables
        intensity, others = self.mixture.signal(variant)
        nu = intensity[..., self.ranges[0]].sum(axis=2, keepdims=True)
        signal = intensity[..., bins[0]] if variables[0].is_trusted else nu
        for index, probability in enumerate(others, start=1):
            share = probability[:, None, self.ranges[index]].sum(axis=2, keepdims=True)
            nu = nu * share
            signal = signal * (
                probability[:, None, bins[index]] if variables[index].is_trusted else share
            )
        background = self._shares[:, None] * np.ones(bins[0].size)
        for variable, rows in zip(variables, bins, strict=True):
            if variable.is_trusted:
                background = background * variable.background[:, rows]
        background = background.sum(axis=0) * self._tilt(variant, bins[0])
        return nu.sum(axis=(0, 2)), signal.sum(axis=0), background

    def _tilt(self, variant: Variant, bins: Array) -> Any:
        """Return a variant's background over the nominal one, in some bins of t."""
        pool = self.mixture.pool
        if not (pool.slope_error and variant.get(SLOPE)):
            return 1.0
        return (pool.position_background(variant[SLOPE]) / pool.position_background())[bins]

    def log_background(self, variant: Variant) -> float:
        """Return how much likelier a variant makes the On events, if all are background."""
        tilt = self._tilt(variant, np.unravel_index(self._filled, self._sizes)[0])
        return float(np.sum(self.weight * np.log(tilt)))

    def rates(self, variant: Variant) -> tuple[Array, Array]:
        """Return nu, and nu × r for each row, both by true energy if the mixture is resolved."""
        nu, signal, background = self._densities(
            variant, np.unravel_index(self._filled, self._sizes)
        )
        return nu, signal / background

    def group(self, variant: Variant) -> Group:
        """Return the measurement at the model's spectrum."""
        nu, rate = self.rates(variant)
        return self.group_from(float(nu.sum()), rate.sum(axis=0), self.weight)

    def group_from(self, nu: float, rate: Array, weight: Array) -> Group:
        """Return the measurement for this expected signal and nu × r."""
        nu = nu or 1e-300
        log_rho = np.log(np.maximum(rate * ((1 + 1 / self.alpha) / nu), 1e-300))
        return Group(log_rho, weight, self.n_off, self.alpha, nu, self.known)

    def expectation(self, variant: Variant) -> tuple[Group, Array, Array]:
        """Return the nominal background's expected events as a measurement under a variant.

        Also return the signal's share in each row, and each row's log of the variant's tilt.
        """
        stride = math.ceil((math.prod(self._sizes) / 4e4) ** (1 / len(self._sizes)))
        grid = np.meshgrid(*(np.arange(min(stride, n) // 2, n, stride) for n in self._sizes))
        bins = [axis.ravel() for axis in grid]
        nu, signal, background = self._densities({}, bins)
        signal, background = signal.sum(axis=0) / signal.sum(), background / background.sum()
        tilt = self._tilt(variant, bins[0]) * np.ones(signal.size)
        rate, weight = nu.sum() * signal / (background * tilt), self.alpha * self.n_off * background
        return self.group_from(float(nu.sum()), rate, weight), signal, np.log(tilt)


class Scores(NamedTuple):
    """Runs' cells, pooled, grouped and scored."""

    pools: list[Pool]
    mixtures: list[Mixture]
    strata: list[Stratum]

    @classmethod
    def of(cls, parts: Sequence[Part], resolved: bool = False, widest: float = np.inf) -> "Scores":
        """Score cells. See `Mixture` for ``resolved`` and `Pool.groups` for ``widest``."""
        scores = cls(list(pools(parts)), [], [])
        for pool in scores.pools:
            group = pool.groups(widest)
            labels = (group, group[pool.on.cell], group[pool.off.cell])
            for cells, on, off in zip(*(split_by(x, group.max() + 1) for x in labels), strict=True):
                scores.mixtures.append(Mixture(pool, cells, on, off, resolved))
                scores.strata.extend(scores.mixtures[-1].strata(on, off))
        return scores

    def slopes(self) -> list[tuple[Variant, float]]:
        """Return pulls on the background's slope that average over it, and their probabilities."""
        effect = max((pool.slope_effect for pool in self.pools), default=0.0)
        if not effect:
            return [({}, 1.0)]
        pulls, weights = roots_hermitenorm(3 if effect < 0.25 else 5 if effect < 0.5 else 9)
        return [({SLOPE: pull}, w) for pull, w in zip(pulls, weights / weights.sum(), strict=True)]

    def variants(self) -> tuple[list[Variant], Array]:
        """Return each combination of uncertain shapes, which all runs share, and its log weight.

        The weights are the variants' probabilities if there is no signal.
        """
        counts: dict[str, set[int]] = {}
        for pool in self.pools:
            counts.setdefault(pool.variables[0], set()).update(
                c.source.scales.size for c in pool.runs
            )
            for index, name in enumerate(pool.variables[1:]):
                counts.setdefault(name, set()).update(
                    len(k.shapes[index].signal) for k in pool.kinds
                )
        choices = [self.slopes()]
        for name, numbers in counts.items():
            if len(numbers - {1}) > 1:
                raise ValueError(
                    f"The runs' {name} templates have different numbers of alternatives. Give each "
                    "the same alternatives, in the same order."
                )
            others = (max(numbers) - 1) // (PULLS.size - 1)
            if others:
                chance = np.r_[
                    PULL_PROBABILITIES[0], np.tile(PULL_PROBABILITIES[1:] / others, others)
                ]
                choices.append([({name: index}, p) for index, p in enumerate(chance)])
        variants, weights = [], []
        for choice in itertools.product(*choices):
            variants.append({key: value for part, _ in choice for key, value in part.items()})
            tilted = self.strata if SLOPE in variants[-1] else []
            evidence = sum(stratum.log_background(variants[-1]) for stratum in tilted)
            weights.append(sum(math.log(p) for _, p in choice) + evidence)
        return variants, np.array(weights) - (
            logsumexp(weights) if len(weights) > 1 else weights[0]
        )
