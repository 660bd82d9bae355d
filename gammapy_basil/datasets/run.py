"""One observation within a dataset."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..likelihoods.conditions import NOT_RECORDED, Conditions
from ..likelihoods.core import MarkLikelihood
from ..likelihoods.geometry import Geometry
from ..utils.types import Array
from .events import Events


class Phases(NamedTuple):
    """The intervals of a phase-resolved analysis, each with shape (interval, 2)."""

    column: str
    on: Array
    off: Array


@dataclass(frozen=True, eq=False)
class Run:
    """An observation's events and responses, on the energy bins it was reduced with."""

    name: str
    edges: Array  # TeV
    #: Exposure × energy dispersion in cm² s, as (true energy, cell). Zero where a mask applied.
    response: Array
    alpha: Array
    on: Events
    off: Events
    gti: Array  # seconds, as (interval, 2)
    geometry: Geometry | None = None
    #: In deg⁻², as (true energy, `psf_table.RAD`).
    psf: Array | None = None
    likelihood: MarkLikelihood | None = None
    phases: Phases | None = None
    alpha_error: float = 0.0
    #: The containment by which the exposure was multiplied, per true energy, if that is known.
    containment: Array | None = None
    conditions: Conditions = NOT_RECORDED

    def bins(self, edges: Array) -> Array:
        """Return the bin of each cell on a dataset's axis; -1 or the bin count if outside."""
        return np.searchsorted(edges, np.sqrt(self.edges[1:] * self.edges[:-1])) - 1

    def masked(self, keep: Array) -> "Run":
        """Keep the events and the response only in the cells for which ``keep`` is true."""
        on, off = (events.select(keep[events.cell]) for events in (self.on, self.off))
        return replace(self, response=np.where(keep, self.response, 0), on=on, off=off)

    def cropped(self, edges: Array) -> "Run | None":
        """Keep the cells that lie on an axis."""
        bins = self.bins(edges)
        keep = (bins >= 0) & (bins < edges.size - 1)
        if not keep.any():
            return None
        first, last = np.flatnonzero(keep)[[0, -1]]
        on, off = (events.select(keep[events.cell], first) for events in (self.on, self.off))
        response, alpha = self.response[:, keep], self.alpha[keep]
        return replace(
            self, edges=self.edges[first : last + 2], response=response, alpha=alpha, on=on, off=off
        )
