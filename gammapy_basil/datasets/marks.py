"""From a run's likelihood to its distributions in each energy cell, and its events' marks."""

from typing import NamedTuple

import numpy as np

from ..likelihoods.aperture import Aperture
from ..likelihoods.psf import PSFLikelihood, angular_factor
from ..likelihoods.shape import PULLS, Shape
from ..likelihoods.template import TemplateLikelihood, as_template
from ..utils.columns import REGION_PA, THETA2, THETA2_FRACTION, read_column
from ..utils.types import Array
from .events import Events
from .run import Run

#: The name of the angular variable, which is always the first.
POSITION = "position"
#: The width in ln E with which a true energy is spread over the parts of one energy bin.
SPREAD = 0.25


class Kind(NamedTuple):
    """The distributions in a cell. Cells of one kind are alike but for their PSF."""

    aperture: Aperture | None
    shapes: tuple[Shape, ...]


class Templates:
    """Tabulates each likelihood once, and makes equal templates one object."""

    def __init__(self) -> None:
        self._known: dict[object, TemplateLikelihood] = {}

    def of(self, run: Run) -> list[TemplateLikelihood]:
        """Return the run's factors other than the PSF, sorted by column."""
        result = []
        for factor in () if run.likelihood is None else run.likelihood._factors:
            if not isinstance(factor, PSFLikelihood):
                key = (id(factor), run.edges[0], run.edges[-1])
                if key not in self._known:
                    template = as_template(factor, run.edges[0], run.edges[-1])
                    self._known[key] = self._known.setdefault(template._digest, template)
                result.append(self._known[key])
        return sorted(result, key=lambda template: template.column.upper())


class Marker:
    """A run's likelihood, on cells that are split wherever a distribution changes with energy."""

    def __init__(self, run: Run, true_edges: Array, templates: Templates) -> None:
        self.run, self.templates = run, templates.of(run)
        self.angular = angular_factor(run.likelihood)
        if self.angular is not None and run.psf is None:
            raise ValueError(
                f"Run {run.name} has no PSF, which PSFLikelihood needs. Load its PSF, give it one "
                "with attach_psf, or use a θ² template from TemplateLikelihood.from_on_off."
            )

        breaks = [template._tables.energy_edges[1:-1] for template in self.templates]
        if run.likelihood and run.geometry is not None and run.geometry.rad_max is not None:
            breaks.append(run.geometry.rad_max[0][1:-1])
        self.edges, self.parent, self.response = run.edges, np.arange(run.alpha.size), run.response
        if sum(map(len, breaks)):
            self._split(np.unique(np.concatenate(breaks)), true_edges)
        self.energy = np.sqrt(self.edges[1:] * self.edges[:-1])

    def _split(self, breaks: Array, true_edges: Array) -> None:
        edges = self.run.edges
        for value in breaks[(breaks > edges[0]) & (breaks < edges[-1])]:
            if np.abs(np.log(edges / value)).min() > 1e-3:
                edges = np.insert(edges, np.searchsorted(edges, value), value)
        log, true = np.log(edges), np.log(true_edges[1:] * true_edges[:-1]) / 2
        self.edges, self.parent = edges, np.searchsorted(self.run.edges, edges[:-1], "right") - 1
        # The parts of a bin always share one background, so this only weighs their densities.
        pull = ((log[1:] + log[:-1]) / 2 - true[:, None]) / np.hypot(SPREAD, np.diff(log) / 3)
        share = np.diff(log) * (1 + pull**2 / 20) ** -10
        total = np.add.reduceat(
            share, np.searchsorted(self.parent, np.arange(self.run.alpha.size)), 1
        )
        self.response = (self.run.response / total)[:, self.parent] * share

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the marks. The first is empty if positions are not scored."""
        return (POSITION if self.angular else "", *(t.column.upper() for t in self.templates))

    @property
    def scales(self) -> Array:
        """The factor on the PSF's width for each variant."""
        if self.angular is None:
            return np.ones(1)
        error = self.angular._scale_error
        return self.angular._scale * np.exp(error * PULLS[: None if error else 1])

    def kinds(self, cells: Array) -> list[Kind]:
        """Return the distributions in some cells."""
        energy, geometry = self.energy[cells], self.run.geometry
        apertures: list = [None] * cells.size
        if self.angular is not None and geometry is not None:
            apertures = self.angular._apertures(geometry, energy)
        shapes = []
        for template in self.templates:
            ends = np.full(cells.size, np.inf)
            if template.column.upper() == THETA2:
                ends = self._theta2_ends(template, energy)
            shapes.append(
                list(map(template._shape, template._energy_index(energy).tolist(), ends.tolist()))
            )
        return [
            Kind(aperture, tuple(rest)) for aperture, *rest in zip(apertures, *shapes, strict=True)
        ]

    def _theta2_ends(self, template: TemplateLikelihood, energy: Array) -> Array:
        """Return the cut that the On region makes in θ²."""
        radii = self.run.geometry and self.run.geometry.radii(energy)
        if radii is None:
            raise ValueError(
                f"A θ² template needs a circular On region, and run {self.run.name} has another. "
                "Use PSFLikelihood, which takes any region."
            )
        if radii.size and radii.max() ** 2 > template.cut[1] * 1.001:
            raise ValueError(
                f"The On region of run {self.run.name} reaches {radii.max():.3g} deg, outside the "
                f"θ² template's cut at {template.cut[1] ** 0.5:.3g} deg. Use a smaller region."
            )
        return radii**2

    def cell_of(self, events: Events) -> Array:
        """Return each event's cell after the split."""
        if self.edges is self.run.edges:
            return events.cell
        energy = read_column(events.columns, "ENERGY", f"run {self.run.name}")
        first, last = (
            np.searchsorted(self.parent, events.cell, side) for side in ("left", "right")
        )
        return np.clip(np.searchsorted(self.edges, energy, "right") - 1, first, last - 1)

    def marks(self, events: Events, rows: Array, cell: Array, kinds: list[Kind]) -> Array:
        """Return marks as (variable, event), for rows sorted by their index into ``kinds``."""
        marks, what = np.zeros((1 + len(self.templates), rows.size)), f"run {self.run.name}"
        if not rows.size:
            return marks

        def read(name: str, unit: str = "") -> Array:
            return read_column(events.columns, name, what, unit, rows)

        if self.run.geometry is not None and self.run.geometry.rad_max is not None and self.angular:
            marks[0] = read(THETA2_FRACTION)
        elif kinds[0].aperture is not None:
            marks[0] = kinds[0].aperture.mark(read(THETA2), read(REGION_PA))
        starts = np.searchsorted(cell, np.arange(len(kinds) + 1))
        for index, template in enumerate(self.templates):
            x = marks[index + 1]
            x[:] = read(template.column, template._unit)
            template._check_covers(read("ENERGY"), what)
            for kind, start, stop in zip(kinds, starts, starts[1:], strict=False):
                # The region has made the cut in θ², with Gammapy's own rounding.
                if stop > start and template.column.upper() != THETA2:
                    template._check_cut(kind.shapes[index], x[start:stop], what)
        return marks
