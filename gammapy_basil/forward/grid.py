"""The nodes at which the background's terms are tabulated, and how events reach them.

A mark has a node for each bin whose background is learnt, for each range that may be uneven, or
else one in all. If there are slopes, the position adds three nodes of a Gauss rule. In pixels, a
dozen or more do the same for t and the two directions on the sky: see `levers`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..engine.terms import Term
from ..utils.arrays import count_pairs, normalised, quantiles
from ..utils.types import Array, Values
from .bins import Binned, summed
from .entries import Entries
from .levers import LEVER_WEIGHTS, LEVERS, TO_LEVERS, pixel_rule
from .marks.slope import SlopePrior

if TYPE_CHECKING:
    from .groups import Groups

#: Whether a term acts on the On background, and on the Off background.
BOTH, ON_ALONE, OFF_ALONE = (True, True), (True, False), (False, True)


class Grid:
    """The nodes of all groups, in the On region. The Off regions have as many again.

    Parameters
    ----------
    groups, marks : `Groups`, sequence of `Binned`
        The cells, and their bins.
    slope : `SlopePrior`
        Of the background.

    Attributes
    ----------
    n_nodes : int
        In each group.
    energy_node : `~numpy.ndarray`
        Each cell's node in the energy; 0 if that is not scored.
    has_levers, levers : bool, `~numpy.ndarray`
        Whether any term depends on the position; and the levers as (group, node, lever), which are
        0 in a group whose background is not flat. The first is t - ½.
    """

    def __init__(self, groups: Groups, marks: Sequence[Binned], slope: SlopePrior) -> None:
        cells, self.groups, self.slope = groups.cells, groups, slope
        self._in_pixels = cells.position.has_gradient
        is_sloped = slope.strength or any(x.is_sloped for x in cells.marks)
        self.has_levers = bool(self._in_pixels or (is_sloped and cells.position.is_scored.any()))
        levers = LEVERS[:, None] if self.has_levers else np.zeros((1, 1))
        if self._in_pixels:
            flat = cells.position.background
            regions = flat.tables[np.unique(flat.of_cell[cells.position.is_scored])]
            levers, self._pixel_shares = pixel_rule(regions)
        self._shape = (*(mark.node_of.max() + 1 for mark in marks), len(levers))
        self.n_nodes = math.prod(self._shape)
        #: Each node's place along each mark, and then among the levers.
        self._places = np.indices(self._shape).reshape(len(self._shape), -1)

        self._is_flat = (groups.sum(cells.position.is_scored) > 0) & ~marks[0].node_of.any(axis=1)
        self.levers = self._is_flat[:, None, None] * levers[self._places[-1]]

        self.energy, self.energy_node = cells.energy_index, 0 * groups.of_cell
        if self.energy is not None:
            fine = cells.marks[self.energy].shape_of_cell
            self.energy_node = marks[self.energy].bin_of[groups.of_cell, fine]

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
        alpha = self.mean_by_energy(self.groups.cells.alpha, self.groups.shares)
        return np.where(alpha > 0, alpha, 1)

    def spread(self, mark: int, values: Array) -> Array:
        """Repeat ``values`` as (group, node of one ``mark``, ...) for all nodes."""
        return values[:, self._places[mark]]

    def spread_by_energy(self, values: Array) -> Array:
        """Repeat ``values`` as (group, node in the energy, ...) for all nodes."""
        return values[:, 0 * self._places[0] if self.energy is None else self._places[self.energy]]

    def along(self, mark: int, values: Array) -> Array:
        """Sum ``values`` as (group, node) to the nodes of one ``mark``."""
        others = tuple(1 + axis for axis in range(len(self._shape)) if axis != mark)
        return values.reshape(-1, *self._shape).sum(axis=others)

    def cell_shares(self, nodes: Array) -> Array:
        """Return how the cells share the background at some first ``nodes``, as (cell, node)."""
        groups, energy = self.groups, self.energy
        group, node = np.divmod(nodes, self.n_nodes)
        is_there = groups.of_cell[:, None] == group
        if energy is not None:
            is_there &= self.energy_node[:, None] == self._places[energy, node]
        return normalised(is_there.T * groups.shares).T

    def nominal(self, marks: Sequence[Binned]) -> Array:
        """Return the background that some ``marks`` put at the nodes, as (group, node)."""
        product = np.ones(1)
        if self.has_levers:
            weights = LEVER_WEIGHTS
            if self._in_pixels:
                weights = normalised(marks[0].background @ self._pixel_shares)
            product = weights[..., self._places[-1]]
        for mark, place in zip(marks, self._places, strict=False):
            product = product * summed(mark.background, mark.node_of)[..., place]
        return product.sum(axis=0)

    def term(
        self,
        name: str,
        values: Array,
        acts_on: tuple[bool, bool] = BOTH,
        centre: Values = 0.0,
        is_shared: bool = True,
    ) -> Term:
        """Return a `Term` with a ``name`` whose basis has the On nodes, and then the Off nodes.

        ``values`` broadcast to (group, node, pull), and ``acts_on`` says where they apply.
        """
        values = np.broadcast_to(values, (self._is_flat.size, self.n_nodes, values.shape[2]))
        return Term(name, np.hstack([acts * values for acts in acts_on]), centre, is_shared)

    def first_nodes(self, marks: Sequence[Binned], entries: Entries) -> Array:
        """Return the first node of ``entries`` in bins of ``marks``, counted within their group."""
        node = 0 * entries.group
        for index, (mark, size) in enumerate(zip(marks, self._shape, strict=False)):
            if size > 1:
                node = node * size + entries.values(index, mark.node_of)
        return node * self._shape[-1]

    def shares(self, marks: Sequence[Binned], entries: Entries) -> tuple[Array, Array]:
        """Return the nodes of ``entries`` in bins of ``marks``, and their shares at those.

        Both are as (entry, lever's node).
        """
        nodes = self.first_nodes(marks, entries)[:, None] + np.arange(self._shape[-1])
        if self._in_pixels:
            return nodes, self._pixel_shares[entries.bins[0]]
        if not self.has_levers:
            return nodes, np.ones(nodes.shape)
        by_bin = (quantiles(marks[0].background_shape()) - 0.5) * self._is_flat[:, None]
        return nodes, np.vander(entries.values(0, by_bin), LEVERS.size, True) @ TO_LEVERS

    def histogram(self, marks: Sequence[Binned], entries: Entries) -> Array:
        """Return the events of ``entries`` in the bins of some ``marks``, as (group, node)."""
        # A mark that has one node makes no difference, and few entries are quicker.
        matters = [
            size > 1 or (i == 0 and self.has_levers) for i, size in enumerate(self._shape[:-1])
        ]
        entries, _ = entries.joined(
            [x.size if y else 1 for x, y in zip(marks, matters, strict=True)]
        )
        nodes, shares = self.shares(marks, entries)
        groups, events = np.repeat(entries.group, nodes.shape[1]), shares * entries.weight[:, None]
        shape = self._is_flat.size, self.n_nodes
        return count_pairs(groups, nodes.ravel(), shape, events.ravel()).astype(float)
