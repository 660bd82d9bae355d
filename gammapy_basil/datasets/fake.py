"""Drawing a dataset's events from its model, responses and likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel

from ..checks.times import check_rates
from ..forward.clock import Clock, rates_in_steps
from ..forward.events import Events
from ..forward.maps import axis_edges
from ..forward.marks.position import PositionMark
from ..forward.placement import placement_of
from ..forward.run import Run
from ..forward.run_cells import BACKGROUND_INDEX, Factors, RunCells, cosmic_rays
from ..forward.sources import Source
from ..forward.temporal import temporal_factor
from ..likelihoods.aperture import PositionBins
from ..likelihoods.core import MarkLikelihood, scores_theta2
from ..likelihoods.dependence import SLICE_WIDTHS
from ..likelihoods.energy import scores_energy
from ..likelihoods.psf import POINT_SOURCE, source_of
from ..likelihoods.sky_shape import SkyShape
from ..likelihoods.tables import Template
from ..utils.columns import ENERGY, REGION_PA, THETA2, THETA2_FRACTION
from ..utils.limits import check_limit
from ..utils.sky import offset_by
from ..utils.types import Array
from .fake_energies import draw_energies


def fake_runs(
    dataset: SpectrumDatasetOnOff,
    runs: list[Run],
    background: Array,
    truth: MarkLikelihood | None,
    rng: np.random.Generator,
) -> list[Run]:
    """Return the runs with new events, for an expected On background per energy bin."""
    edges, true_edges = axis_edges(dataset.counts), axis_edges(dataset.exposure, "energy_true")
    placement = placement_of(dataset)
    for model in (model for model in placement.models if model.temporal_model):
        check_rates(model, (Clock(run.gti) for run in runs), true_edges)
    models = [(x, placement.flux(x, dataset), placement.shape(x)) for x in placement.models]
    # A stack's background is shared among its runs like the counts of a power law.
    weights = [cosmic_rays(true_edges) @ run.response for run in runs]
    if len(runs) == 1 and runs[0].alpha.size == background.size:
        weights = [np.ones(background.size)]
    bins = [run.bins(edges) for run in runs]
    total = np.bincount(np.concatenate(bins), np.concatenate(weights), background.size)
    shared = [
        background[i] * w / np.maximum(total[i], 1e-300) for i, w in zip(bins, weights, strict=True)
    ]

    expected = 0.0
    for run, counts in zip(runs, shared, strict=True):
        if not ((run.alpha > 0) & (run.alpha < np.inf))[counts > 0].all():
            raise ValueError(
                f"alpha of run {run.name} is zero, NaN or infinite. Set its acceptances."
            )
        signal = sum(
            (flux * temporal_factor(model, run.gti, true_edges)) @ run.response
            for model, flux, _ in models
        )
        if not np.all((signal >= 0) & (signal < np.inf)):
            raise ValueError(
                f"The model predicts NaN or negative counts in run {run.name}. Check it."
            )
        expected += np.sum(signal) + counts[counts > 0] @ (
            1 + 1 / (run.alpha * run.worth)[counts > 0]
        )
    check_limit("events", expected, "Check the model's amplitude and npred_background.")

    factors = Factors()
    return [
        _Simulator(run, truth, true_edges, factors, bool(placement.placed), rng).run(models, counts)
        for run, counts in zip(runs, shared, strict=True)
    ]


class _Drawn(NamedTuple):
    """Some events, before they get their columns."""

    cell: Array
    #: The share of the region's area that comes before its place, in the order of the bins.
    area_before: Array
    time: Array
    #: In TeV. NaN stands for one that falls as the background does within its cell.
    energy: Array
    is_signal: Array
    #: Its slice of the PSF, if a template depends on that; else 0.
    slice: Array


class _Simulator:
    """Draws one run's events."""

    def __init__(
        self,
        run: Run,
        truth: MarkLikelihood | None,
        true_edges: Array,
        factors: Factors,
        has_placed: bool,
        rng: np.random.Generator,
    ) -> None:
        assert run.geometry is not None
        self.original, self.geometry, self.rng = run, run.geometry, rng
        truth = truth or run.likelihood
        self.draws_energies = scores_energy(truth) or scores_energy(run.likelihood)
        # Events have positions whether or not they are scored by them.
        if run.psf is not None and not scores_theta2(truth):
            truth = POINT_SOURCE * truth if truth else POINT_SOURCE
        true_run = replace(run, likelihood=truth)
        self.cells = RunCells(true_run, true_edges, factors.of(true_run))
        self.every_cell = np.arange(self.cells.parent.size)
        has_rings = source_of(truth).has_rings(run.geometry) and not has_placed
        bins = PositionBins.RINGS if has_rings else PositionBins.PIXELS
        self.position = PositionMark.of([self.cells], bins)
        radii = run.geometry.radii(np.ones(1))  # circles of all sizes have the same bins
        self.aperture = source_of(truth).aperture(
            run.geometry, bins, radii if radii is None else radii.item()
        )

    def run(self, models: list[tuple[SkyModel, Array, SkyShape | None]], background: Array) -> Run:
        """Draw the background, and each model with its flux and any place of its own."""
        run, cells = self.original, self.cells
        parts = cosmic_rays(cells.edges)
        background = (background / np.bincount(cells.parent, parts))[cells.parent] * parts
        alpha = run.alpha * run.worth
        if run.field is not None:  # the fitted alpha is off by its error
            errors = run.field.errors
            pulls = self.rng.standard_normal(errors.shape[1])
            alpha = alpha * np.exp((errors**2).sum(axis=1) / 2 - errors @ pulls)
        off = np.divide(background, alpha[cells.parent], out=0 * background, where=background > 0)

        drawn = [self._background(background), *(self._signal(*model) for model in models)]
        on = self._events(_Drawn(*map(np.concatenate, zip(*drawn, strict=True))), is_on=True)
        drawn = [self._background(off), *(x for model in models for x in self._in_off(*model))]
        off_events = self._events(_Drawn(*map(np.concatenate, zip(*drawn, strict=True))), False)
        return replace(run, on=on, off=off_events, conditions=run.conditions._replace(pauses=None))

    def _background(self, expected: Array) -> _Drawn:
        cell = np.repeat(self.every_cell, self.rng.poisson(expected))
        area, time = self.rng.random(cell.size), self._uniform(self.original.gti, cell.size)
        no_energy, is_signal = np.full(cell.size, np.nan), np.zeros(cell.size, bool)
        return _Drawn(cell, area, time, no_energy, is_signal, 0 * cell)

    def _signal(self, model: SkyModel, flux: Array, placed: SkyShape | None) -> _Drawn:
        gti, rng = self.original.gti, self.rng
        flux = flux * temporal_factor(model, gti, self.cells.true_edges)
        source = Source(model.name, flux[None], placed if self.original.psf is not None else None)
        events = self.cells.response.T * flux * self.position.share(source.shape)
        areas = self.aperture.shares
        # As (slice of the PSF or 1, cell, bin).
        in_slices = events.sum(axis=1)[None, :, None] * areas
        if self.cells.direction is not None:
            in_slices = self.position.signal(source, events, self.every_cell, None).nominal
        expected = in_slices.sum(axis=0)
        cumulative = np.cumsum(expected)
        place = np.searchsorted(
            cumulative, cumulative[-1] * rng.random(rng.poisson(cumulative[-1]))
        )
        cell, index = np.divmod(place, areas.size)
        area_before = (np.cumsum(areas) - areas)[index] + areas[index] * rng.random(cell.size)
        time, energy = self._times(model, events, cell), np.full(cell.size, np.nan)
        if self.draws_energies:
            energy = draw_energies(self.cells, flux, expected.sum(axis=1), cell, rng)
        slice_of = 0 * cell
        if len(in_slices) > 1:
            below = np.cumsum(in_slices[:, cell, index].T, axis=1)
            slice_of = (below < below[:, -1:] * rng.random((cell.size, 1))).sum(axis=1)
        return _Drawn(cell, area_before, time, energy, np.ones(cell.size, bool), slice_of)

    def _in_off(self, model: SkyModel, flux: Array, placed: SkyShape | None) -> Iterator[_Drawn]:
        """Yield any events that a model gives the Off regions, spread evenly over them."""
        run, cells = self.original, self.cells
        flux = flux * temporal_factor(model, run.gti, cells.true_edges)
        as_in_on = cells.response.T * flux * self.position.off_share(placed)
        if as_in_on.any():
            events = as_in_on / np.where(as_in_on.any(axis=1), cells.alpha, 1)[:, None]
            drawn = self._background(events.sum(axis=1))
            slices = self.rng.choice(SLICE_WIDTHS.size, drawn.cell.size, p=SLICE_WIDTHS)
            times = self._times(model, events, drawn.cell)
            yield drawn._replace(time=times, is_signal=~drawn.is_signal, slice=slices)

    def _uniform(self, intervals: Array, size: int) -> Array:
        """Draw values that are uniform within each interval."""
        if not len(intervals):
            return np.zeros(size)
        width = intervals[:, 1] - intervals[:, 0]
        cumulative = np.cumsum(width)
        index = np.searchsorted(cumulative, cumulative[-1] * self.rng.random(size))
        return intervals[index, 0] + width[index] * self.rng.random(size)

    def _times(self, model: SkyModel, by_true_energy: Array, cell: Array) -> Array:
        """Draw the times of events in some cells, which expect so many as (cell, true energy)."""
        gti, size = self.original.gti, cell.size
        if model.temporal_model is None or not size:
            return self._uniform(gti, size)
        clock, shares = Clock(gti), self.rng.random(size)
        (rates,) = rates_in_steps(model, [clock], self.cells.true_edges)
        below = np.cumsum(by_true_energy, axis=1)[cell]
        curve = (below < below[:, -1:] * self.rng.random((size, 1))).sum(axis=1) % len(rates)
        for index in np.unique(curve):
            passed, here = np.append(0, np.cumsum(rates[index])), curve == index
            shares[here] = np.interp(
                shares[here] * passed[-1], passed, np.linspace(0, 1, passed.size)
            )
        return clock.time_at(shares)

    def _events(self, drawn: _Drawn, is_on: bool) -> Events:
        order = np.argsort(drawn.time)
        cell, area, time, own_energy, is_signal, slice_of = (values[order] for values in drawn)
        cells, geometry, rng = self.cells, self.geometry, self.rng
        low, high = (
            cells.edges[cell] ** (1 - BACKGROUND_INDEX),
            cells.edges[cell + 1] ** (1 - BACKGROUND_INDEX),
        )
        energy = (low + (high - low) * rng.uniform(1e-6, 1 - 1e-6, cell.size)) ** (
            1 / (1 - BACKGROUND_INDEX)
        )
        energy = np.where(np.isnan(own_energy), energy, own_energy)
        columns = {ENERGY: energy, "IS_SIGNAL": is_signal}

        for template in (factor for factor in cells.factors if isinstance(factor, Template)):
            template.require_background("a simulation")
            shapes, shape_of = template.shapes_in(cells.setting())
            values = columns[template.name] = np.empty(cell.size)
            for index in dict.fromkeys(shape_of.tolist()):
                here = np.flatnonzero(shape_of[cell] == index)
                values[here] = shapes[index].draw(is_signal[here], slice_of[here], rng)

        radii, (t, angle) = geometry.radii(energy), self.aperture.place(area, rng)
        if geometry.rad_max is None or radii is None:
            theta2 = t * self.aperture.radius**2
        else:
            theta2 = columns.get(THETA2_FRACTION, t) * radii**2
        theta2 = columns.setdefault(THETA2, theta2)
        if geometry.rad_max is not None and radii is not None:
            columns[THETA2_FRACTION] = np.minimum(theta2 / radii**2, 1)
        columns[REGION_PA] = angle

        regions = np.array([[*geometry.centre, 0.0]])
        regions = regions if is_on or not len(geometry.off_regions) else geometry.off_regions
        ra, dec, turn = regions[rng.integers(len(regions), size=cell.size)].T
        columns["RA"], columns["DEC"] = offset_by((ra, dec), np.sqrt(theta2), angle + turn)
        if self.original.field is not None and not is_on:
            columns["RA"], columns["DEC"] = self.original.field.draw(cell.size, rng)
        phases = self.original.phases
        if phases is not None:
            columns[phases.column] = self._uniform(phases.on if is_on else phases.off, cell.size)
        return Events(columns, cells.parent[cell], time)
