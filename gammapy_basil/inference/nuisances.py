"""The signal's nuisances: the PSF's width, a template's alternatives, and a neighbour's norm.

Each has a *pull* with a normal prior of width 1, and turns that into a factor on the expected
signal in every row.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import CubicSpline

from ..stats.pull import Pull
from ..utils.types import Array
from .measurement import SHIFT_KNOTS, WIDTH_KNOTS

#: The step in a pull for derivatives. Their error is then about 1e-5, and their noise 1e-12.
STEP = 0.01
#: A shifted bin that would fall below this share of its nominal probability tends to 0 smoothly.
SOFT_FLOOR = 0.1
#: A bin with less than this share of a shape is too empty to have a logarithm worth a spline.
LEAST_SHARE = 1e-8


class Bent(NamedTuple):
    """A factor F on the signal, and F'/F and F''/F. All broadcast to (case, term, row)."""

    factor: Array
    first: Array
    second: Array | None
    #: Whether its change adds to those of others like it, where factors would multiply.
    is_additive: bool = False


class Nuisance(Protocol):
    """A factor on the signal that follows from one pull."""

    #: The middle of the pull's prior, and the typical relative change of a density for a pull of 1.
    centre: float
    strength: float

    def factor(self, pull: Array) -> Array:
        """Return the factor for each ``pull``, which broadcasts to (case, term, row)."""

    def expand(self, pull: Array) -> Bent:
        """Return the `factor` for each ``pull``, with its derivatives."""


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


def with_total(table: Array, weights: Array | float = 1.0) -> Array:
    """Append to a ``table`` as (..., bin) its sum over the bins, with some ``weights``."""
    return np.concatenate([table, (table * weights).sum(axis=-1, keepdims=True)], axis=-1)


class Bend:
    """The `Nuisance` of one mark's shape.

    Parameters
    ----------
    tables : `~numpy.ndarray`
        The signal at each knot of the pull, as (variant, term, group, bin).
    is_widened : bool
        If true, the log of each bin's probability is a spline through the knots, as for the PSF's
        width. Otherwise probability moves between the bins, by a spline that smooths the knots.
    place : `~numpy.ndarray`
        Each row's place in (group, bins and their total), flattened.
    """

    centre = 0.0

    def __init__(self, tables: Array, is_widened: bool, place: Array) -> None:
        # Relative to its own sum, a table of events works as one of probabilities does.
        tables = tables / np.maximum(abs(tables[0].sum(axis=-1, keepdims=True)), 1e-300)
        self._nominal, self._is_widened, self._place = tables[0], is_widened, place
        if is_widened:
            self._changes = np.log((abs(tables) + LEAST_SHARE) / (abs(tables[0]) + LEAST_SHARE))
        else:
            self._changes = (tables - tables[0]) / np.maximum(tables[0], LEAST_SHARE)
        change = self._changes[(WIDTH_KNOTS if is_widened else SHIFT_KNOTS) == 1]
        shape = abs(tables[0]) / np.maximum(abs(tables[0]).sum(axis=-1, keepdims=True), 1e-300)
        self.strength = float((change**2 * shape).sum(axis=-1).max() ** 0.5)

    def by_bin(self, pull: Array) -> Array:
        """Return the factor for each ``pull``, as (case, term, group, bin)."""
        if self._is_widened:
            return np.exp(np.tensordot(_WIDTH_SPLINE.weights(pull), self._changes, 1))
        factor = 1 + np.tensordot(_SHIFT_SPLINE.weights(pull), self._changes, 1)
        if factor.min() < SOFT_FLOOR:
            # This meets the straight line with the same slope and curvature.
            below = np.minimum(factor / SOFT_FLOOR - 1, 0)
            factor = np.where(below < 0, SOFT_FLOOR / (1 - below + below * below), factor)
        total = (factor * self._nominal).sum(axis=-1, keepdims=True)
        return factor / np.where(total > 0, total, 1)

    def _with_total(self, pull: Array) -> Array:
        return np.maximum(with_total(self.by_bin(pull), self._nominal), 1e-300)

    def _per_row(self, tables: Array) -> Array:
        return tables.reshape(*tables.shape[:-2], -1).take(self._place, axis=-1)

    def factor(self, pull: Array) -> Array:
        """See `Nuisance`."""
        return self._per_row(self._with_total(pull))

    def expand(self, pull: Array) -> Bent:
        """See `Nuisance`."""
        tables = self._with_total((pull + STEP * np.array([[0], [1], [-1]])).ravel())
        centre, above, below = tables.reshape(3, pull.size, *tables.shape[1:])
        first = self._per_row((above - below) / centre / (2 * STEP))
        # A shift is straight but for the kinks where bins run empty, whose curvature says nothing
        # of a posterior's width.
        if not self._is_widened:
            return Bent(self._per_row(centre), first, None)
        second = self._per_row(((above + below) / centre - 2) / STEP**2)
        return Bent(self._per_row(centre), first, second)


class FreeNorm:
    """The `Nuisance` of a source's strength, which is the value of a ``pull``.

    ``is_own`` says which terms are that source's.
    """

    #: The prior is so wide that a quadrature is needed unless the events fix the strength.
    strength = 1.0

    def __init__(self, pull: Pull, is_own: Array) -> None:
        self._pull, self._is_own, self.centre = pull, is_own[:, None], pull.centre

    def factor(self, pull: Array) -> Array:
        """See `Nuisance`."""
        return np.where(self._is_own, self._pull.value(pull)[:, None, None], 1.0)

    def expand(self, pull: Array) -> Bent:
        """See `Nuisance`."""
        centre, above, below = (self.factor(pull + step) + 1e-200 for step in (0, STEP, -STEP))
        first = (above - below) / centre / (2 * STEP)
        return Bent(centre, first, ((above + below) / centre - 2) / STEP**2)
