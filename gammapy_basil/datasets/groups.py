"""The one place where cells (run × energy bin) are merged into groups with one background each.

Every unknown background costs up to alpha signal events through its flat prior, so sparse cells
are merged: across runs first, and then across neighbouring energy bins.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..likelihoods.aperture import T_EDGES, T_WIDTHS
from ..likelihoods.shape import Shape
from ..utils.types import Array
from .cells import Cells, Marks
from .marks import Kind

#: The Off events that a group needs; more if they must also give a variable's background shape.
MIN_OFF, MIN_OFF_FOR_SHAPES = 100, 1000
#: A background template is taken as known if its sample is this many times the On background.
TRUSTED_RATIO, TRUSTED_SIZE = 30, 200

#: How much the background may plausibly fall from the centre to the rim: per deg² of squared
#: radius (MAGIC's falls 7% within 0.28 deg), and in any other geometry.
SLOPE_PER_DEG2, SLOPE_OTHERWISE = 0.9, 0.15
#: A slope c shifts the flux by about this × c × √(On background), in units of its error.
SLOPE_PULL = 0.2


class Part(NamedTuple):
    """A run's cells, with the energy slot of each. Cells are merged by slot."""

    cells: Cells
    slot: Array


def _joined(marks: Sequence[Marks], shifts: Sequence[int]) -> Marks:
    cell = np.concatenate([part.cell for part in marks])
    cell += np.repeat(shifts, [part.cell.size for part in marks])
    return Marks(cell, *(np.concatenate([part[k] for part in marks], axis=-1) for k in range(1, 5)))


class Pool:
    """The cells of runs that score the same variables, side by side."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.runs = runs = [part.cells for part in parts]
        self.variables = runs[0].source.variables
        self.is_phased = runs[0].source.is_phased
        sizes = [cells.nu.size for cells in runs]
        self.starts = np.cumsum([0, *sizes])
        self.run = np.repeat(np.arange(len(runs)), sizes)
        self.slot = np.concatenate([part.slot for part in parts])
        self.bin, self.energy, self.alpha, self.nu, self.known = (
            np.concatenate([getattr(cells, name) for cells in runs])
            for name in ("bin", "energy", "alpha", "nu", "known")
        )
        known: dict[Kind, int] = {}
        self.kind = np.array([known.setdefault(k, len(known)) for c in runs for k in c.kinds])
        self.kinds = list(known)
        shifts = [start - cells.first for start, cells in zip(self.starts, runs, strict=False)]
        self.on = _joined([cells.on for cells in runs], shifts)
        self.off = _joined([cells.off for cells in runs], shifts)
        self.n_on, self.n_off = (
            np.bincount(m.cell, m.weight, self.nu.size) for m in (self.on, self.off)
        )

        load: dict[Shape, float] = {}
        for kind, background in zip(
            self.kinds, np.bincount(self.kind, self.alpha * self.n_off), strict=True
        ):
            for shape in kind.shapes:
                load[shape] = load.get(shape, 0.0) + background
        #: The shapes whose background is as good as known.
        self.trusted = {
            shape
            for shape, background in load.items()
            if shape.n_background >= max(TRUSTED_RATIO * background, TRUSTED_SIZE)
            and not self.is_phased
        }
        self.needs_shapes = self.is_phased or len(self.trusted) < len(load)
        self.slope_prior = self._slope_prior()
        self.slope, self.slope_error, self.slope_effect = self._fit_slope()

    def _slope_prior(self) -> float:
        if not self.variables[0] or self.is_phased:
            return 0.0
        radii = [getattr(kind.aperture, "radius", None) for kind in self.kinds]
        return max(
            SLOPE_OTHERWISE if r is None else min(SLOPE_PER_DEG2 * r * r, 0.3) for r in radii
        )

    def unmeasured_slope(self) -> float:
        """Return what a slope as large as its prior would add to the signal, in On events."""
        left = (self.slope_error / self.slope_prior) ** 2 if self.slope_error else 1.0
        return SLOPE_PULL * self.slope_prior * left * float(self.alpha @ self.n_off)

    def _fit_slope(self) -> tuple[float, float, float]:
        """Return the background's slope c in 1 + c (t - 1/2), its error, and that in flux errors.

        A camera's acceptance is concave, so a region's centre has more background than its rim.
        A cut cancels that against the Off regions, but weights would take it for a source.
        """
        prior = self.slope_prior
        pull = SLOPE_PULL * np.sqrt(self.alpha @ self.n_off)
        if pull * prior < 0.15:
            return 0.0, 0.0, 0.0
        lever = self.off.values[0] - 0.5
        variance = 1 / (lever @ lever + prior**-2)
        return lever.sum() * variance, variance**0.5, pull * variance**0.5

    def position_background(self, pull: float = 0.0) -> Array:
        """Return the background's probability per bin of t, ``pull`` errors from its best slope."""
        slope = min(max(self.slope + pull * self.slope_error, -1.5), 1.5)
        return T_WIDTHS * (1 + slope * (T_EDGES[:-1] + T_WIDTHS / 2 - 0.5))

    def groups(self, widest: float = np.inf) -> Array:
        """Return each cell's group. Energies more than a factor ``widest`` apart stay apart."""
        least = MIN_OFF_FOR_SHAPES if self.needs_shapes else MIN_OFF
        # The priors' cost grows with the number of groups, and the error only with its root.
        least_for_runs = max(least, 10 * np.sqrt(self.n_off.sum()))
        if widest == np.inf:
            least = max(least, 4 * np.sqrt(self.n_off.sum()))
        order = np.argsort(self.slot, kind="stable")
        slot, run = self.slot[order], self.run[order]
        new_slot = np.r_[True, slot[1:] != slot[:-1]]
        units = np.flatnonzero(new_slot | np.r_[True, run[1:] != run[:-1]])  # a run in a slot
        held = np.r_[0, np.cumsum(self.n_off[order])]
        slot_starts = np.flatnonzero(new_slot)
        energy = np.exp(
            np.add.reduceat(np.log(self.energy[order]), slot_starts)
            / np.diff(np.r_[slot_starts, slot.size])
        )

        cuts, lowest = [0], energy[0]
        for index, (start, stop) in enumerate(
            zip(slot_starts, [*slot_starts[1:], slot.size], strict=True)
        ):
            filled = min(held[start] - held[cuts[-1]], held[-1] - held[start]) >= least
            if start and (filled or energy[index] > widest * lowest):
                cuts.append(int(start))
                lowest = energy[index]
            inner = units[units.searchsorted(start + 1) : units.searchsorted(stop)]
            while inner.size:
                inner = inner[held[inner].searchsorted(held[cuts[-1]] + least_for_runs) :]
                if not inner.size or held[stop] - held[inner[0]] < least_for_runs:
                    break
                cuts.append(inner[0])
                lowest = energy[index]
        group = np.empty(order.size, dtype=int)
        group[order] = np.searchsorted(cuts, np.arange(order.size), side="right") - 1
        return group

    def background_shares(self, cells: Array, n_on: Array, n_off: Array) -> Array:
        """Estimate how the On background is shared among cells, from their counts.

        On events count too, less the signal, so that a cell whose Off count is low by chance
        cannot look like signal. Sparse cells lean on the other runs at their energy.
        """
        alpha, nu = self.alpha[cells], self.nu[cells] / self.nu[cells].sum()
        events = np.maximum(n_on + n_off - nu * max(n_on.sum() - alpha @ n_off, 0), n_off)
        gain = 1 + 1 / alpha
        level = np.unique(np.round(20 * np.log10(self.energy[cells])), return_inverse=True)[1]
        smooth = (np.bincount(level, (events + nu) / gain) / np.bincount(level, nu))[level] * nu
        shares = (events + 4) * smooth / (gain * smooth + 4)
        return shares / shares.sum()


def pools(parts: Sequence[Part]) -> Iterator[Pool]:
    """Sort runs into pools, in an order that does not depend on how they were given."""

    def order(part: Part) -> tuple:
        source = part.cells.source
        return (
            round(part.cells.alpha[0], 4),
            source.gti[0, 0] if len(source.gti) else 0.0,
            source.name,
        )

    alike: dict[tuple, list[Part]] = {}
    for part in sorted((part for part in parts if part.slot.size), key=order):
        source = part.cells.source
        alike.setdefault((source.variables, source.is_phased), []).append(part)
    return map(Pool, alike.values())


def split_by(labels: Array, number: int) -> list[Array]:
    """Return the indices that carry each label from 0 to ``number``."""
    if number == 1:
        return [np.arange(labels.size)]
    order = np.argsort(labels.astype(np.min_scalar_type(number)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels, minlength=number))[:-1])
