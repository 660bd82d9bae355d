"""A run's energy cells: what each expects of a source, and which events lie in it."""

from collections.abc import Sequence

import numpy as np

from ..likelihoods.conditions import adapted, nearest, recorded_cuts
from ..likelihoods.core import factors_of, scores_theta2
from ..likelihoods.direction import NO_DIRECTIONS, POSITION, Direction
from ..likelihoods.factor import Factor, Setting
from ..likelihoods.geometry import radii_at
from ..likelihoods.joint import linked
from ..likelihoods.tables import SAME_EDGE, Template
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
    """Tabulates each likelihood once for all runs, and makes equal factors one object."""

    def __init__(self) -> None:
        self._by_digest: dict[bytes, Factor] = {}
        self._known: dict[tuple, list[Factor]] = {}
        self._adapted: dict[tuple, Template] = {}

    def of(self, run: Run) -> list[Factor]:
        """Return a run's factors, in the order in which plots show them."""
        if run.conditions.is_source_dependent and scores_theta2(run.likelihood):
            raise ValueError(f"Run {run.name} {NO_DIRECTIONS}")
        key = (run.likelihood, run.edges[0], run.edges[-1])
        if key not in self._known:
            factors = linked(factors_of(run.likelihood, run.edges[0], run.edges[-1]))
            shared = [self._by_digest.setdefault(factor.digest, factor) for factor in factors]
            shared.sort(key=lambda factor: (factor.name != POSITION, factor.name))
            self._known[key] = shared
        return [self.for_run(f, run) if isinstance(f, Template) else f for f in self._known[key]]

    def for_run(self, template: Template, run: Run) -> Template:
        """Return a template at the run's pointing, and within the cut that the run records."""
        node = nearest(template, run.conditions, run.name)
        cuts = recorded_cuts(template, run.conditions, run.edges)
        key = (template.digest, node, None if cuts is None else cuts.tobytes())
        if key not in self._adapted:
            self._adapted[key] = adapted(template, node, cuts)
        return self._adapted[key]


class RunCells:
    """A run's energy bins, split wherever a mark's distribution jumps.

    Parameters
    ----------
    run, true_edges, factors : `Run`, `~numpy.ndarray`, sequence of `Factor`
        The observation, its true energies in TeV, and how it scores its events.

    Attributes
    ----------
    edges, energy : `~numpy.ndarray`
        The cells' edges and centres, in TeV.
    parent : `~numpy.ndarray`
        The run's own bin that each cell is part of.
    response : `~numpy.ndarray`
        In cm² s, as (true energy, cell).
    used, spare : `~numpy.ndarray`
        The indices of the cells that count, and of the others within the safe range.
    dataset, number, bin : int, int, `~numpy.ndarray`
        The dataset's place among the datasets, the run's within it, and each used cell's bin there.
    counts : pair of `~numpy.ndarray` or None
        For a dataset without events: the On and the Off counts of each used cell.
    is_planned, planned_off : bool, float
        Whether those are expected counts, and then the Off counts at all its safe energies.
    """

    def __init__(self, run: Run, true_edges: Array, factors: Sequence[Factor]) -> None:
        self.run, self.factors, self.true_edges = run, factors, true_edges
        self.direction = next((each for each in factors if isinstance(each, Direction)), None)
        self.edges, self.parent, self.response = run.edges, np.arange(run.alpha.size), run.response

        breaks = [factor.energy_breaks() for factor in factors]
        if factors and run.geometry is not None and run.geometry.rad_max is not None:
            breaks.append(run.geometry.rad_max[0][1:-1])
        is_rescaled = self.direction is not None and self.direction.is_rescaled
        #: The run's `Conditions.rad_max`, if it matters.
        self._rad_max = run.conditions.rad_max if is_rescaled else None
        if self._rad_max is not None:
            breaks.append(self._rad_max[0][1:-1][np.diff(self._rad_max[1]) != 0])
        if sum(map(len, breaks)):
            self._split(np.unique(np.concatenate(breaks)))
        self.energy = np.sqrt(self.edges[1:] * self.edges[:-1])

        self.used, self.spare = np.arange(self.parent.size), np.empty(0, dtype=int)
        self.dataset, self.number, self.bin = 0, 0, self.parent
        self.counts: tuple[Array, Array] | None = None
        self.is_planned, self.planned_off = False, 0.0

    def _split(self, breaks: Array) -> None:
        run, edges, true_edges = self.run, self.run.edges, self.true_edges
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

    @property
    def alpha(self) -> Array:
        """For each used cell, that of its single Off events."""
        return (self.run.alpha * self.run.worth)[self.parent[self.used]]

    def factor(self, name: str) -> Factor | None:
        """Return the factor with this ``name``, if it has one."""
        return next((each for each in self.factors if each.name == name), None)

    def setting(self) -> Setting:
        """Return what the factors may know of the used cells."""
        assert self.run.geometry is not None
        return Setting(self.run.name, self.run.geometry, self.run.psf, self.energy[self.used])

    def kept_radii(self) -> Array | None:
        """Return each used cell's RAD_MAX in deg, if a point-like area meets a rescaled PSF."""
        return None if self._rad_max is None else radii_at(self._rad_max, self.energy[self.used])

    def acceptance(self) -> Array:
        """Return a guess at each used cell's On background, in any unit: cosmic rays as gammas."""
        events = cosmic_rays(self.true_edges) @ self.response[:, self.used]
        radii = (
            None if self.run.geometry is None else self.run.geometry.radii(self.energy[self.used])
        )
        return events if radii is None else events * radii**2

    def circle_radii(self) -> Array:
        """Return each used cell's On radius in deg if a point at its centre is scored, or NaN."""
        geometry, direction = self.run.geometry, self.direction
        if geometry is None or direction is None or not direction.source.has_rings(geometry):
            return np.full(self.used.size, np.nan)
        return np.asarray(geometry.radii(self.energy[self.used]))

    def events_in(self, events: Events, cells: Array | None = None) -> tuple[Array, Array]:
        """Return the rows of some ``events``, cell by cell, and their number in each cell.

        They are those in the used cells, or in other ``cells``.
        """
        cells = self.used if cells is None else cells
        if not cells.size:
            return cells, cells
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
