"""A run's energy cells: what each expects of a source, and which events lie in it."""

from collections.abc import Sequence

import numpy as np

from ..inference.measurement import Mark, Shapes
from ..likelihoods.conditions import adapted, nearest, recorded_cuts
from ..likelihoods.core import MarkLikelihood, factors_of, scores_theta2
from ..likelihoods.direction import NO_DIRECTIONS, POSITION, Direction
from ..likelihoods.factor import Factor, Setting
from ..likelihoods.geometry import radii_at
from ..likelihoods.joint import linked
from ..likelihoods.psf import direction_of, source_of
from ..likelihoods.source import Source
from ..likelihoods.tables import SAME_EDGE, Template
from ..utils.arrays import count_pairs
from ..utils.columns import ENERGY, read_column
from ..utils.types import Array
from .events import Events
from .run import Run

#: The width in ln E with which a true energy is spread over the parts of one energy bin, and the
#: degrees of freedom of that Student's t: a typical resolution, with tails that never reach 0.
SPREAD, FREEDOM = 0.25, 20
#: The index of cosmic rays, which the background roughly follows.
BACKGROUND_INDEX = 2.7


def cosmic_rays(edges: Array) -> Array:
    """Return how many cosmic rays fall between some energy ``edges``, in any unit."""
    return -np.diff(edges ** (1 - BACKGROUND_INDEX))


def smearing(distance: Array, width: Array) -> Array:
    """Return a typical dispersion's relative density, at distances in ln E, for bins of a width."""
    pull = distance / np.hypot(SPREAD, width / 3)
    return (1 + pull**2 / FREEDOM) ** (-FREEDOM / 2)


class Factors:
    """Tabulates each likelihood once, and makes equal factors one object.

    With ``in_pixels``, all runs' positions are in pixels, as they must be if any run's are.
    """

    def __init__(self, in_pixels: bool = False) -> None:
        self.in_pixels = in_pixels
        self._by_digest: dict[bytes, Factor] = {}
        self._known: dict[tuple, tuple[list[Factor], MarkLikelihood | None]] = {}
        self._adapted: dict[tuple, Template] = {}

    def of(self, run: Run) -> list[Factor]:
        """Return a run's factors, in the order in which plots show them."""
        if run.conditions.is_source_dependent and scores_theta2(run.likelihood):
            raise ValueError(f"Run {run.name} {NO_DIRECTIONS}")
        key = (id(run.likelihood), run.edges[0], run.edges[-1])
        if key not in self._known:
            factors = linked(factors_of(run.likelihood, run.edges[0], run.edges[-1]))
            factors = [
                each._replace(in_pixels=self.in_pixels) if isinstance(each, Direction) else each
                for each in factors
            ]
            shared = [self._by_digest.setdefault(factor.digest, factor) for factor in factors]
            shared.sort(key=lambda factor: (factor.name != POSITION, factor.name))
            self._known[key] = shared, run.likelihood  # which keeps its id from being reused
        return [self.for_run(f, run) if isinstance(f, Template) else f for f in self._known[key][0]]

    def for_run(self, template: Template, run: Run) -> Template:
        """Return a template at the run's pointing, and within the cut that the run records."""
        node = nearest(template, run.conditions, run.name)
        cuts = recorded_cuts(template, run.conditions, run.edges)
        key = (template.digest, node, None if cuts is None else cuts.tobytes())
        if key not in self._adapted:
            self._adapted[key] = adapted(template, node, cuts)
        return self._adapted[key]


class Cells:
    """A run's energy bins, split wherever a mark's distribution jumps.

    Attributes
    ----------
    edges, energy : `~numpy.ndarray`
        The cells' edges and centres, in TeV.
    parent : `~numpy.ndarray`
        The run's own bin that each cell is part of.
    response : `~numpy.ndarray`
        In cm² s, as (true energy, cell).
    """

    def __init__(self, run: Run, true_edges: Array, factors: Sequence[Factor]) -> None:
        self.run, self.factors, self.true_edges = run, factors, true_edges
        breaks = [factor.energy_breaks() for factor in factors]
        if factors and run.geometry is not None and run.geometry.rad_max is not None:
            breaks.append(run.geometry.rad_max[0][1:-1])
        is_rescaled = any(isinstance(each, Direction) and each.is_rescaled for each in factors)
        #: The run's `Conditions.rad_max`, if it matters.
        self._rad_max = run.conditions.rad_max if is_rescaled else None
        if self._rad_max is not None:
            breaks.append(self._rad_max[0][1:-1][np.diff(self._rad_max[1]) != 0])
        self.edges, self.parent, self.response = run.edges, np.arange(run.alpha.size), run.response
        if sum(map(len, breaks)):
            self._split(np.unique(np.concatenate(breaks)), true_edges)
        self.energy = np.sqrt(self.edges[1:] * self.edges[:-1])

    def _split(self, breaks: Array, true_edges: Array) -> None:
        run, edges = self.run, self.run.edges
        for value in breaks[(breaks > edges[0]) & (breaks < edges[-1])]:
            if np.abs(np.log(edges / value)).min() > SAME_EDGE:
                edges = np.insert(edges, np.searchsorted(edges, value), value)
        self.edges, self.parent = edges, np.searchsorted(run.edges, edges[:-1], "right") - 1

        # The parts of a bin always share one background, so this only weighs their densities.
        log_edges, log_true = np.log(edges), np.log(true_edges[1:] * true_edges[:-1]) / 2
        width, centre = np.diff(log_edges), (log_edges[1:] + log_edges[:-1]) / 2
        share = width * smearing(centre - log_true[:, None], width)
        per_bin = np.add.reduceat(share, self.parent.searchsorted(np.arange(run.alpha.size)), 1)
        self.response = (run.response / per_bin)[:, self.parent] * share

    def setting(self, cells: Array) -> Setting:
        """Return what the factors may know of some cells."""
        assert self.run.geometry is not None
        energy = self.energy[cells]
        rad_max = None if self._rad_max is None else radii_at(self._rad_max, energy)
        return Setting(self.run.name, self.run.geometry, self.run.psf, energy, rad_max)

    def acceptance(self) -> Array:
        """Return a guess at each cell's On background, in any unit: cosmic rays seen as gammas."""
        events = cosmic_rays(self.true_edges) @ self.response
        radii = None if self.run.geometry is None else self.run.geometry.radii(self.energy)
        return events if radii is None else events * radii**2

    def circle_radii(self, cells: Array) -> Array:
        """Return the On radius in deg where a point at a circle's centre is scored, or NaN."""
        geometry, direction = self.run.geometry, direction_of(self.run.likelihood)
        if geometry is None or direction is None or not direction.source.has_rings(geometry):
            return np.full(cells.size, np.nan)
        return np.asarray(geometry.radii(self.energy[cells]))

    def events_per_flux(self, cells: Array, placed: Sequence[Source]) -> Array:
        """Return the events of `expect` as the responses give them, whatever the likelihood."""
        response = self.response[:, cells].T
        return np.hstack([response, *(response * self._share(x, cells) for x in placed)])

    def expect(self, cells: Array, placed: Sequence[Source]) -> tuple[Array, list[Mark]]:
        """Return the On events per flux in cm⁻² s⁻¹, as (cell, source), and their marks.

        The sources are each true energy of the scored source, and then of each placed one.
        """
        events, marks = self.events_per_flux(cells, placed), []
        for factor in self.factors:
            mark, share = factor.densities(self.setting(cells), placed)
            events = events * share
            marks.append(mark)
        return events, marks

    def _share(self, source: Source, cells: Array) -> Array:
        """Return the factor on the response for a placed source, as (cell, true energy).

        It is the share of its light in the On region, over the containment in the exposure.
        """
        _, geometry, psf, energy, _ = self.setting(cells)
        assert psf is not None
        scored = source_of(self.run.likelihood)
        apertures, aperture_of = scored.apertures(geometry, energy, in_pixels=True)
        inside = np.array([source.contained(psf, each) for each in apertures])
        applied = self.run.containment
        if applied is None:  # the exposure is taken to be right for the scored source
            applied = np.array([scored.contained(psf, each) for each in apertures])
        return (inside / np.maximum(applied, 1e-3))[aperture_of]

    def events_in(self, events: Events, cells: Array) -> tuple[Array, Array]:
        """Return the rows of the events in some cells, cell by cell, and their number in each."""
        place = np.zeros(self.parent.size, dtype=np.uint16)  # 16 bits sort in linear time
        place[cells] = 1 + np.arange(cells.size)
        of_event = place[self._cell_of(events)]
        elsewhere, *sizes = np.bincount(of_event, minlength=cells.size + 1)
        return np.argsort(of_event, kind="stable")[elsewhere:], np.array(sizes, dtype=int)

    def _cell_of(self, events: Events) -> Array:
        if self.edges.size == self.run.edges.size:
            return events.cell
        energy = read_column(events.columns, ENERGY, f"run {self.run.name}")
        # Gammapy has decided the bin, with its own rounding.
        first = self.parent.searchsorted(np.arange(self.run.alpha.size + 1))
        cell = np.searchsorted(self.edges, energy, "right") - 1
        return np.clip(cell, first[events.cell], first[events.cell + 1] - 1)


def folded(signal: Shapes, events: Array) -> Shapes:
    """Return a ``signal`` for new sources that are sums of the old ones.

    ``events`` is what each old source adds to each new one, as (cell, new source, old source).
    """
    tables, sizes, index, slices = signal.tables, signal.sample_sizes, signal.of_cell, signal.slices
    if index.shape[1] == 1:
        return signal
    new = np.arange(events[..., 0].size).reshape(events.shape[:2])
    row, column = (each.ravel() for each in np.broadcast_arrays(new[..., None], index[:, None]))
    weights = count_pairs(row, column, (new.size, len(tables)), events.ravel() + 1e-200)
    weights /= weights.sum(axis=1, keepdims=True)
    return signal._replace(
        tables=np.tensordot(weights, tables, 1),
        sample_sizes=np.full(len(weights), sizes.min()),
        of_cell=new,
        samples=None,
        slices=None if slices is None else np.tensordot(weights, slices, 1),
    )
