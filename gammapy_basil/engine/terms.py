"""The nuisances. Each is some *pulls*, which have normal priors of width 1.

A `Term` changes the background, and a `Bend` changes the signal.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ..utils.types import Array, Values


class Term(NamedTuple):
    """Some pulls z that multiply the background by exp(X·z).

    X is tabulated at a few *nodes* of each group, and `Rows.to_nodes` carries it to the rows.
    """

    name: str
    #: X, as (group, node, pull).
    basis: Array
    #: The middle of the pulls' priors, which broadcasts to (group, pull).
    centre: Values = 0.0
    #: If false, each group has pulls of its own.
    is_shared: bool = True
    #: A shared pull's prior ends in a steep wall about this far from its middle.
    reach: float = np.inf


class Knots:
    """The pulls at which something is tabulated, and a cubic spline through its values there.

    The spline is a weighted mean of *control* values. So if those are positive, and each sums to
    a signal's total, the signal is positive and has that total at every pull.

    Parameters
    ----------
    pulls : `~numpy.ndarray`
        In any order.
    wiggles : float, optional
        A table from a measured shape wiggles over about this range of pulls.

    Examples
    --------
    >>> knots = Knots(np.linspace(-4, 4, 17))
    >>> value, slope, *_ = knots.weights(np.array([0.25])) @ knots.controls(np.exp(knots.pulls))
    >>> value.round(2).tolist(), slope.round(2).tolist()
    ([1.28], [1.28])
    """

    def __init__(self, pulls: Array, wiggles: float = 1.0) -> None:
        self.pulls, self._wiggles, order = pulls, wiggles, np.argsort(pulls)
        # It ends level, so that a pull can go on beyond the last knot without a kink.
        spline = make_interp_spline(pulls[order], np.eye(pulls.size)[order], bc_type="clamped")
        self._to_controls, self._ends = spline.c, (pulls.min(), pulls.max())
        self._basis = BSpline(spline.t, np.eye(len(spline.c)), spline.k)

    def controls(self, values: Array) -> Array:
        """Turn ``values`` as (knot, ...) into control values ≥ 0, as (control, ...)."""
        return np.maximum(np.tensordot(self._to_controls, values, 1), 0)

    def weights(self, pull: Array) -> Array:
        """Return the controls' weights for each ``pull``, as (4, pull, control).

        The first axis is the value, its first and second derivative, and the second again as a mean
        over the wiggles.
        """
        within = np.clip(pull, *self._ends)
        below, value, above = self._basis(np.clip(pull + self._wiggles * np.c_[-1:2], *self._ends))
        slope, curvature = (
            self._basis(within, order) * (within == pull)[:, None] for order in (1, 2)
        )
        return np.array([value, slope, curvature, (below - 2 * value + above) / self._wiggles**2])


#: Where the signal's shapes are tabulated. The nominal one comes first.
KNOTS = Knots(np.r_[0, np.outer([-1, 1], [0.5, 1, 1.5, 2, 3, 4, 6, 9]).ravel()])


class Bend(NamedTuple):
    """One pull that multiplies the signal by a tabulated factor. All groups share it.

    Bends multiply, so two of them must not change the same mark: their product would not have the
    total that its row says.
    """

    name: str
    #: The factor's `Knots.controls`, which broadcast to (control, amplitude, row).
    factors: Array
    knots: Knots = KNOTS
    #: The middle of the pull's prior.
    centre: float = 0.0
    #: Which it is, if signals differ in the direction that a bend of this name takes.
    alternative: int = 0

    def at(self, pull: Array) -> Array:
        """Return the factor and its derivatives (see `Knots`), as (4, ``pull``, amplitude, row)."""
        weights = self.knots.weights(pull)
        flat = weights.reshape(-1, weights.shape[2]) @ self.factors.reshape(len(self.factors), -1)
        return flat.reshape(4, pull.size, *self.factors.shape[1:])


class Signal(NamedTuple):
    """The events S that the sources put into each row."""

    #: Without the bends, as (amplitude, row). Sources with one amplitude are summed, and the first
    #: amplitude is the norm.
    events: Array
    bends: tuple[Bend, ...] = ()
    #: If the likelihood is a mean over several signals: the log of this one's weight.
    log_weight: float = 0.0
    #: And if those differ in the source's position or size: the pulls that give this one's.
    shape_pulls: tuple[float, ...] = ()
    #: Or if they are each of a few shapes: the indices of this one's.
    chosen: tuple[int, ...] = ()
