"""The nodes at which the background's terms are tabulated, and how rows of events reach them.

A mark has a node for each bin whose background is learnt, for each range that may be uneven, or
else one in all. If there are slopes, the position adds three nodes of a Gauss rule. Each row is
shared among those three so that any parabola in t has the right value. In pixels, twelve nodes do
the same for t and the two directions on the sky. Those coordinates are the *levers*.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..stats.pixels import CENTRES, east_north
from ..utils.arrays import count_pairs
from ..utils.types import Array
from .densities import Binned, normalised, quantiles, summed
from .groups import Groups
from .rows import Rows

#: The Gauss rule for t - ½, and the matrix from a row's 1, t - ½ and (t - ½)² to its shares.
LEVERS, LEVER_WEIGHTS = np.array([-1, 0, 1]) * 0.15**0.5, np.array([5, 8, 5]) / 18
TO_LEVERS = np.linalg.inv(np.vander(LEVERS, increasing=True))
#: Up to this size, a full matrix is quicker than a sparse one.
SMALL_MATRIX = 10_000


def _parabolas(east: Array, north: Array) -> Array:
    """Return t - ½ and these two on the unit disc, and their products and 1, as (place, 9)."""
    t = east**2 + north**2 - 0.5
    return np.transpose([t, east, north, t * t, t * east, t * north, east**2, east * north, t**0])


#: Four nodes on each ring of the Gauss rule, those of the middle one turned by half a step.
_AT_NODES = _parabolas(
    *east_north(np.repeat(LEVERS + 0.5, 4), np.r_[0:360:90, 45:360:90, 0:360:90])
)
#: The levers of those nodes as (node, 3), and each pixel's shares as (pixel, node).
PIXEL_LEVERS, PIXEL_SHARES = _AT_NODES[:, :3], _parabolas(*CENTRES) @ np.linalg.pinv(_AT_NODES)


class Term(NamedTuple):
    """Some pulls of the background, each with a normal prior of width 1."""

    #: What a pull of 1 adds to the log, as (group, node or 1, pull).
    basis: Array
    #: The middle of the priors, as (group, pull).
    centre: Array | float = 0.0
    #: Whether it acts on the On background, and on the Off background.
    acts_on: tuple[bool, bool] = (True, True)
    #: The lever by which the basis is multiplied, if any. Lever 0 is t - ½.
    lever: int | None = None


#: Values of `Term.acts_on`.
ON_ALONE, OFF_ALONE = (True, False), (False, True)


class Grid:
    """The nodes of all groups.

    Parameters
    ----------
    groups : `Groups`
        The cells.
    marks : sequence of `Binned`
        Their densities.
    with_slopes : bool
        Whether any term depends on the position.

    Attributes
    ----------
    n_nodes : int
        In each group.
    energy_node : `~numpy.ndarray`
        Each cell's node in the energy; 0 if that is not scored.
    """

    def __init__(self, groups: Groups, marks: Sequence[Binned], with_slopes: bool) -> None:
        m, self.groups = groups.measurement, groups
        self._position = m.position if with_slopes else None
        self._in_pixels = self._position is not None and bool(marks[self._position].images)
        #: As (node, lever).
        self._levers = PIXEL_LEVERS if self._in_pixels else LEVERS[:, None]
        if self._position is None:
            self._levers = np.zeros((1, 1))
        self._shape = (*(mark.node_of.max() + 1 for mark in marks), len(self._levers))
        self.n_nodes = math.prod(self._shape)
        #: Each node's place along each mark, and then among the levers.
        self._places = np.indices(self._shape).reshape(len(self._shape), -1)
        self.energy_node = 0 * groups.of_cell
        if m.energy_mark is not None:
            fine = m.marks[m.energy_mark].background.bin_of_cell()
            self.energy_node = marks[m.energy_mark].bin_of[groups.of_cell, fine]
        #: Per group: whether its background is flat in t, so that it can have a slope.
        self._is_flat = np.zeros(groups.weight.size, dtype=bool)
        if self._position is not None:
            is_scored = groups.sum(m.marks[self._position].is_scored) > 0
            self._is_flat = is_scored & ~marks[self._position].node_of.any(axis=1)

    @property
    def place_of_cell(self) -> tuple[Array, Array]:
        """Each cell's group, and its node in the energy."""
        return self.groups.of_cell, self.energy_node

    def by_energy(self, values: Array) -> Array:
        """Sum the cells' ``values`` as (group, node in the energy)."""
        shape = self._is_flat.size, self.energy_node.max() + 1
        return count_pairs(*self.place_of_cell, shape, values)

    def mean_by_energy(self, values: Array, weights: Array) -> Array:
        """Average the cells' ``values`` likewise, with ``weights``. Spare nodes get 0."""
        return self.by_energy(values * weights) / np.maximum(self.by_energy(weights), 1e-300)

    @cached_property
    def alpha_by_energy(self) -> Array:
        """The mean alpha, as (group, node in the energy). Spare nodes get 1."""
        alpha = self.mean_by_energy(self.groups.measurement.alpha, self.groups.shares)
        return np.where(alpha > 0, alpha, 1)

    def spread(self, mark: int, values: Array) -> Array:
        """Repeat ``values`` as (group, node of one ``mark``, ...) for all nodes."""
        return values[:, self._places[mark]]

    def along(self, mark: int, values: Array) -> Array:
        """Sum ``values`` as (group, node) to the nodes of one ``mark``."""
        others = tuple(1 + axis for axis in range(len(self._shape)) if axis != mark)
        return values.reshape(-1, *self._shape).sum(axis=others)

    def cell_shares(self, nodes: Array) -> Array:
        """Return how the cells share the background at some first ``nodes``, as (cell, node)."""
        groups, energy = self.groups, self.groups.measurement.energy_mark
        group, node = np.divmod(nodes, self.n_nodes)
        is_there = groups.of_cell[:, None] == group
        if energy is not None:
            is_there &= self.energy_node[:, None] == self._places[energy, node]
        return normalised(is_there.T * groups.shares).T

    def nominal(self, marks: Sequence[Binned]) -> Array:
        """Return the background that some ``marks`` put at the nodes, as (group, node)."""
        product = np.ones(1)
        if self._position is not None:
            weights = LEVER_WEIGHTS
            if self._in_pixels:
                weights = normalised(marks[self._position].background @ PIXEL_SHARES)
            product = weights[..., self._places[-1]]
        for mark, place in zip(marks, self._places, strict=False):
            product = product * summed(mark.background, mark.node_of)[..., place]
        return product.sum(axis=0)

    def basis(self, terms: Sequence[Term], place: int) -> Array:
        """Return some ``terms`` as (group, node, pull), in the On or the Off ``place``."""
        shape = self._is_flat.size, self.n_nodes
        levers = self._is_flat[:, None, None] * self._levers[self._places[-1]]
        factors = [
            term.acts_on[place] * (1.0 if term.lever is None else levers[..., [term.lever]])
            for term in terms
        ]
        parts = (factor * term.basis for factor, term in zip(factors, terms, strict=True))
        return np.concatenate([x + np.zeros((*shape, 1)) for x in parts], axis=2)

    def levers(self, marks: Sequence[Binned], rows: Rows) -> Array | None:
        """Return t - ½ for ``rows`` in the bins of some ``marks``, if `shares` needs it."""
        if self._position is None or self._in_pixels:
            return None
        by_bin = quantiles(marks[self._position].background_shape()) - 0.5
        return rows.values(self._position, by_bin * self._is_flat[:, None])

    def first_nodes(self, marks: Sequence[Binned], rows: Rows) -> Array:
        """Return the first node of ``rows`` in bins of ``marks``, counted through all groups."""
        node = rows.group
        for index, (mark, size) in enumerate(zip(marks, self._shape, strict=False)):
            if size > 1:
                node = node * size + rows.values(index, mark.node_of)
        return node * len(self._levers)

    def shares(
        self, marks: Sequence[Binned], rows: Rows, levers: Array | None
    ) -> Array | sparse.csr_array:
        """Return the share of each of some ``rows`` at each node, as (row, all groups' nodes).

        The rows are in the bins of these ``marks``, and have these ``levers``.
        """
        size, shape = len(self._levers), (rows.group.size, self._is_flat.size * self.n_nodes)
        nodes = self.first_nodes(marks, rows)[:, None] + np.arange(size)
        shares = np.ones(nodes.shape)
        if levers is not None:
            shares = np.vander(levers, size, True) @ TO_LEVERS
        elif self._in_pixels:
            shares = PIXEL_SHARES[rows.bins[self._position]]
        if math.prod(shape) > SMALL_MATRIX:
            arrays = shares.ravel(), nodes.ravel(), size * np.arange(shape[0] + 1)
            return sparse.csr_array(arrays, shape=shape)
        result = np.zeros(shape)
        result[np.arange(shape[0])[:, None], nodes] = shares
        return result

    def histogram(self, marks: Sequence[Binned], rows: Rows) -> Array:
        """Return the events of ``rows`` in the bins of some ``marks``, as (group, node)."""
        if rows.weight.size > self._is_flat.size * self.n_nodes:
            # A mark that has one node makes no difference, and few rows are quicker.
            matters = [size > 1 or i == self._position for i, size in enumerate(self._shape[:-1])]
            sizes = [x.node_of.shape[1] if y else 1 for x, y in zip(marks, matters, strict=True)]
            rows, _ = rows.joined(sizes)
        events = rows.weight @ self.shares(marks, rows, self.levers(marks, rows))
        return events.reshape(-1, self.n_nodes)
