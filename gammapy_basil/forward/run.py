"""One observation within a dataset."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..likelihoods.conditions import NOT_RECORDED, Conditions
from ..likelihoods.core import MarkLikelihood
from ..likelihoods.geometry import Geometry
from ..likelihoods.psf import source_of
from ..utils.types import Array
from .events import Events
from .field import Field
from .offsets import Offsets

#: How well alpha is known, unless that is stated. LST-1 and CTAO assume about this much.
USUAL_ALPHA_ERROR = 0.01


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
    #: If the Off events are those of the whole camera.
    field: Field | None = None
    #: None if `response` and `psf` are known at the region's centre alone.
    offsets: Offsets | None = None

    @property
    def worth(self) -> Array:
        """What an Off event adds to the Off counts, per cell. `alpha` is that of those counts."""
        return np.ones(self.alpha.size) if self.field is None else self.field.worth

    @property
    def live_time(self) -> float:
        """The good time less the dead time, in seconds."""
        return float(np.diff(self.gti).sum() * self.on.meta.get("DEADC", 1.0))

    def counts(self, edges: Array) -> Array:
        """Return the On and the Off counts on a dataset's axis with these ``edges``."""
        bins = self.bins(edges)
        on, off = (np.bincount(events.cell, minlength=bins.size) for events in (self.on, self.off))
        return np.array([np.bincount(bins, x, edges.size - 1) for x in (on, off * self.worth)])

    def bins(self, edges: Array) -> Array:
        """Return the bin of each cell on a dataset's axis; -1 or the bin count if outside."""
        return np.searchsorted(edges, np.sqrt(self.edges[1:] * self.edges[:-1])) - 1

    @property
    def is_uncorrected(self) -> bool:
        """Whether its exposure is known to have no containment correction."""
        return self.containment is not None and bool((self.containment == 1).all())

    def for_source_of(self, likelihood: MarkLikelihood | None) -> "Run":
        """Take another ``likelihood``, and its source's containment in place of the present one."""
        geometry, psf = self.geometry, self.psf
        if geometry is None or geometry.rad_max is not None or psf is None or self.is_uncorrected:
            return replace(self, likelihood=likelihood)
        old, new = (source_of(x).on_exposure(geometry, psf) for x in (self.likelihood, likelihood))
        old = old if self.containment is None else self.containment
        factor = np.divide(new, old, out=np.zeros(new.size), where=old > 0)
        response = factor[:, None] * self.response
        return replace(self, likelihood=likelihood, response=response, containment=new)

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
        edges, field = self.edges[first : last + 2], self.field and self.field.in_bins(keep)
        return replace(
            self,
            edges=edges,
            response=response,
            alpha=alpha,
            on=on,
            off=off,
            field=field,
            offsets=self.offsets and self.offsets.in_bins(keep),
        )
