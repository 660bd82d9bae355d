"""A run's responses against the distance from its pointing, so that each source has its own."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ..utils.types import Array


@dataclass(frozen=True, eq=False)
class ByOffset:
    """Some ``values`` as (node, ...), at ``nodes`` in deg. Beyond those they stay as they are."""

    nodes: Array
    values: Array

    @cached_property
    def _weights(self) -> BSpline:
        # A minimiser would take the kinks of straight lines for a curvature.
        size = self.nodes.size
        return make_interp_spline(self.nodes, np.eye(size), k=min(size - 1, 3))

    def mean(self, offsets: Array, weights: Array | None = None) -> Array:
        """Return the mean of the values at some ``offsets`` in deg, with any ``weights``."""
        each = self._weights(np.clip(offsets, self.nodes[0], self.nodes[-1]))
        return np.maximum(np.tensordot(np.average(each, 0, weights), self.values, 1), 0)


class Offsets(NamedTuple):
    """How a run's responses change across its On region, and across any field."""

    #: How far the pointing lies to the east and the north of the region's centre, in deg.
    pointing: Array
    #: The factor on `Run.response`, as (node, true energy, cell).
    change: ByOffset
    #: As (node, true energy, radius), in the unit of `Run.psf`.
    psf: ByOffset
    #: Whether `Run.response` is the mean over the region, and not that of its centre.
    is_averaged: bool = False

    def of(self, places: Array) -> Array:
        """Return the offsets of ``places`` as (east and north, place), all in deg."""
        return np.hypot(*(places - self.pointing[:, None]))

    def in_bins(self, keep: Array) -> "Offsets":
        """Return them for the cells in which ``keep`` is true."""
        return self._replace(change=replace(self.change, values=self.change.values[..., keep]))
