"""The data and the background, as the likelihood takes them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..utils.types import Array
from .terms import Term


@dataclass(frozen=True, eq=False)
class Rows:
    """All of `Model` but the signal.

    Attributes
    ----------
    n, w, background : `~numpy.ndarray`
        Per row: its events, its weight in the expected total, and its background B. Listing every
        empty bin would be slow. So bins with events may have w = 0, and leave the total to a few
        rows without events.
    group : `~numpy.ndarray`
        Per row.
    to_nodes : `~scipy.sparse.csr_array`
        Each row's shares at its group's nodes, as (row, group × node). They sum to 1.
    has_level : `~numpy.ndarray`
        Per node: whether the group's level acts on it.
    terms : tuple of `Term`
        What else the background may do.
    weight : `~numpy.ndarray`
        Per group: the factor on its log likelihood.
    volume_weight : `~numpy.ndarray`
        Per group: the factor on the log of its level's width, in Laplace's integral.
    """

    n: Array
    w: Array
    background: Array
    group: Array
    to_nodes: sparse.csr_array
    has_level: Array
    terms: tuple[Term, ...]
    weight: Array
    volume_weight: Array

    @cached_property
    def shared(self) -> list[Term]:
        """The terms that all groups share."""
        return [term for term in self.terms if term.is_shared]

    @cached_property
    def own(self) -> list[Term]:
        """The level, and then the other terms that each group has for itself."""
        level = Term("level", np.tile(self.has_level[:, None] * 1.0, (self.weight.size, 1, 1)))
        return [level, *(term for term in self.terms if not term.is_shared)]

    @cached_property
    def n_shared(self) -> int:
        """The number of shared pulls."""
        return sum(term.basis.shape[2] for term in self.shared)

    @cached_property
    def basis(self) -> Array:
        """X as (group, node, column). The columns are the `shared` pulls, and then the `own`."""
        return np.concatenate([term.basis for term in (*self.shared, *self.own)], axis=2)

    @cached_property
    def centre(self) -> Array:
        """The middle of each column's prior, as (group, column)."""
        each = (0 * term.basis[:, 0] + term.centre for term in (*self.shared, *self.own))
        return np.hstack(list(each))

    @cached_property
    def reach(self) -> Array:
        """Each shared pull's `Term.reach`."""
        return np.array([term.reach for term in self.shared for _ in range(term.basis.shape[2])])

    @cached_property
    def _from_rows(self) -> sparse.csr_array:
        return self.to_nodes.T.tocsr()

    def at_nodes(self, columns: Array) -> Array:
        """Return X·z as (case, group, node), for ``columns`` z as (case, group, column)."""
        return (columns.swapaxes(0, 1) @ self.basis.swapaxes(1, 2)).swapaxes(0, 1)

    def background_at(self, columns: Array) -> Array:
        """Return the background as (case, row), for ``columns`` as (case, group, column)."""
        logs = self.at_nodes(columns).reshape(len(columns), -1)
        return self.background * np.exp(self.to_nodes @ logs.T).T

    def summed_at_nodes(self, values: Array) -> Array:
        """Share ``values`` as (..., row) among the nodes, which gives (..., group, node)."""
        sums = self._from_rows @ values.reshape(-1, values.shape[-1]).T
        return sums.T.reshape(*values.shape[:-1], *self.basis.shape[:2])
