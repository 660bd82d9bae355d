"""Nuisances: directions along which the signal, the background or alpha may bend.

Each has a *pull* with a standard normal prior. A `Bend` turns pulls into a factor on the expected
events in every row, and `likelihood` integrates over all pulls in the same way.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import CubicSpline

from ..utils.types import Array
from .measurement import SHIFT_KNOTS, WIDTH_KNOTS

#: The step in a pull for derivatives. Their error is then about 1e-5, and their noise 1e-12.
STEP = 0.01
#: A shifted bin that would fall below this share of its nominal probability tends to 0 smoothly.
SOFT_FLOOR = 0.1
#: A bin with less than this share of a shape is too empty to have a logarithm worth a spline.
LEAST_SHARE = 1e-8


class _Spline:
    """A cubic spline on evenly spaced knots, which goes on straight beyond them.

    It passes through their values, or else ``smooths`` them as a B-spline does: that keeps a
    straight line, stays positive, and does not ring at a kink.
    """

    def __init__(self, knots: Array, smooths: bool = False) -> None:
        order = np.argsort(knots)
        values = np.eye(knots.size)[order]
        if smooths:
            values[1:-1] = (values[:-2] + 4 * values[1:-1] + values[2:]) / 6
        self._spline = CubicSpline(knots[order], values, bc_type="natural")

    def weights(self, pull: Array) -> Array:
        """Return the weight of each knot's value, as (case, knot)."""
        within = np.clip(pull, self._spline.x[0], self._spline.x[-1])
        return self._spline(within) + self._spline(within, 1) * (pull - within)[:, None]


_WIDTH_SPLINE, _SHIFT_SPLINE = _Spline(WIDTH_KNOTS), _Spline(SHIFT_KNOTS, smooths=True)


class Deformation(Protocol):
    """How pulls change expected events."""

    @property
    def is_linear(self) -> bool:
        """Whether those are linear in the pulls, so that second derivatives vanish."""

    def __call__(self, pulls: Array) -> Array:
        """Return the factor for pulls as (case, nuisance), as (case, term, stratum, column).

        The columns are a mark's bins, followed by one for the stratum's total.
        """

    def strengths(self) -> Array:
        """Return the typical relative change of a density for a pull of 1, per nuisance."""


def with_total(tables: Array, is_inside: Array) -> Array:
    """Append the sum over a stratum's bins to tables as (..., stratum, bin)."""
    return np.concatenate([tables, (tables * is_inside).sum(axis=-1, keepdims=True)], axis=-1)


class _ShapeDeformation:
    """What all ways of bending a shape share.

    Parameters
    ----------
    tables : `~numpy.ndarray`
        As (variant, term, stratum, bin), with the nominal variant first.
    is_inside : `~numpy.ndarray`
        Which bins lie in the stratum, as (stratum, bin).
    """

    def __init__(self, tables: Array, is_inside: Array) -> None:
        # Relative to its own sum, a table of events works as one of probabilities does.
        self._tables = tables / np.maximum(tables[0].sum(axis=-1, keepdims=True), 1e-300)
        self._nominal = self._tables[0]
        inside = self._nominal * is_inside + 1e-300
        self._total_weights = inside / inside.sum(axis=-1, keepdims=True)

    def _with_total(self, factor: Array) -> Array:
        return with_total(factor, self._total_weights)

    def _root_mean_square(self, change: Array) -> Array:
        """Average over the events of the most affected shape, from (nuisance, ..., bin)."""
        return np.sqrt((change**2 * self._nominal).sum(axis=-1).max(axis=(1, 2)))


class WidenedShape(_ShapeDeformation):
    """The PSF's width. The log of each bin's probability is a spline through the knots."""

    is_linear = False

    def __init__(self, tables: Array, is_inside: Array) -> None:
        super().__init__(tables, is_inside)
        self._log_factors = np.log((self._tables + LEAST_SHARE) / (self._nominal + LEAST_SHARE))

    def __call__(self, pulls: Array) -> Array:
        """See `Deformation`."""
        log_factor = np.tensordot(_WIDTH_SPLINE.weights(pulls[:, 0]), self._log_factors, 1)
        return self._with_total(np.exp(log_factor))

    def strengths(self) -> Array:
        """See `Deformation`."""
        return self._root_mean_square(self._log_factors[WIDTH_KNOTS == 1])


class _MovedShape(_ShapeDeformation):
    """Probability moves between the bins, and their sum stays."""

    def __init__(self, tables: Array, is_inside: Array) -> None:
        super().__init__(tables, is_inside)
        #: Relative to the nominal probabilities, as (variant, term, stratum, bin).
        self._changes = (self._tables - self._nominal) / np.maximum(self._nominal, LEAST_SHARE)

    def _moved(self, weights: Array) -> Array:
        """Return the factor for a sum of the changes, with weights as (case, variant)."""
        factor = 1 + np.tensordot(weights, self._changes, 1)
        if factor.min() < SOFT_FLOOR:
            # This meets the straight line with the same slope and curvature.
            below = np.minimum(factor / SOFT_FLOOR - 1, 0)
            factor = np.where(below < 0, SOFT_FLOOR / (1 - below + below * below), factor)
        total = (factor * self._nominal).sum(axis=-1, keepdims=True)
        return self._with_total(factor / np.where(total > 0, total, 1))


class ShiftedShape(_MovedShape):
    """A template's alternative. Each bin's probability is a spline that smooths the knots."""

    #: But for the kinks where bins run empty, whose curvature says nothing of a posterior's width.
    is_linear = True

    def __call__(self, pulls: Array) -> Array:
        """See `Deformation`."""
        return self._moved(_SHIFT_SPLINE.weights(pulls[:, 0]))

    def strengths(self) -> Array:
        """See `Deformation`."""
        return self._root_mean_square(self._changes[SHIFT_KNOTS == 1])


class TiltedShape(_MovedShape):
    """A background's nuisances, such as its slope. A pull of 1 goes all the way to its variant."""

    is_linear = True

    def __call__(self, pulls: Array) -> Array:
        """See `Deformation`."""
        return self._moved(np.pad(pulls, ((0, 0), (1, 0))))

    def strengths(self) -> Array:
        """See `Deformation`."""
        return self._root_mean_square(self._changes[1:])


class AlphaFactor(NamedTuple):
    """The true alpha is the nominal one times exp(error × pull): Eq. 7 of the method page."""

    #: Per stratum.
    error: Array
    is_linear: bool = False

    def __call__(self, pulls: Array) -> Array:
        """See `Deformation`. The only column is the total."""
        return np.exp(pulls[:, :, None, None] * self.error[:, None])

    def strengths(self) -> Array:
        """See `Deformation`."""
        return self.error.max(keepdims=True)


class UnevenBackground(NamedTuple):
    """The On background's level and slope in each range of a mark: Eq. 14 of the method page.

    The pulls are those of the levels, and then those of the slopes if there are any.
    """

    #: As (range, row): the share of the row's background that lies in the range, or all 0 if it is
    #: not affected.
    shares: Array
    #: Per row, t − ½; None if the position is not scored.
    from_middle: Array | None
    #: Per stratum, the relative change for a pull of 1, which is also about the error of its alpha.
    error: Array
    is_linear: bool = False

    def __call__(self, pulls: Array) -> Array:
        """See `Deformation`. All rows are the columns of one stratum."""
        changes, n_ranges = pulls * self.error.max(), len(self.shares)
        levels = np.exp(changes[:, :n_ranges])
        factor = levels @ self.shares + ~self.shares.any(axis=0)
        if self.from_middle is not None:
            # A slope stays within ±2, so that the background is positive at both ends.
            slopes = 2 * np.tanh(changes[:, n_ranges:] / 2)
            factor += (levels * slopes) @ self.shares * self.from_middle
        return factor[:, None, None]

    def strengths(self) -> Array:
        """See `Deformation`."""
        levels = self.error.max() * self.shares.max(axis=1)
        return levels if self.from_middle is None else np.r_[levels, levels / 2]


class Bend(NamedTuple):
    """One or more nuisances that act on the same mark, or on alpha."""

    names: tuple[str, ...]
    #: If false, it acts on the On region's background.
    acts_on_signal: bool
    deformation: Deformation
    #: Each row's place in the deformation's (stratum, column), flattened.
    place: Array

    def _per_row(self, tables: Array) -> Array:
        return tables.reshape(*tables.shape[:-2], -1).take(self.place, axis=-1)

    def factor(self, pulls: Array) -> Array:
        """Return the factor as (case, term, row), for its own pulls as (case, nuisance)."""
        return self._per_row(self.deformation(pulls))

    def expand(self, pulls: Array) -> tuple[Array, Array, Array | None]:
        """Return the `factor` F, and F'/F and F''/F as (nuisance, case, term, row).

        The last is None for a linear deformation.
        """
        size = len(self.names)
        steps = STEP * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        tables = self.deformation((steps[:, None] + pulls).reshape(-1, size))
        tables = tables.reshape(len(steps), len(pulls), *tables.shape[1:])
        centre = np.maximum(tables[0], 1e-300)
        above, below = tables[1 : size + 1] / centre, tables[size + 1 :] / centre
        first = self._per_row((above - below) / (2 * STEP))
        if self.deformation.is_linear:
            return self._per_row(centre), first, None
        return self._per_row(centre), first, self._per_row((above + below - 2) / STEP**2)
