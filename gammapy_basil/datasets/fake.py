"""Drawing a dataset's events from its model, responses and likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..likelihoods.aperture import T_EDGES, T_WIDTHS, contained, widening
from ..likelihoods.core import EventLikelihood
from ..likelihoods.psf import POINT_SOURCE
from ..utils.columns import ENERGY, REGION_PA, THETA2, THETA2_FRACTION
from ..utils.limits import check_limit
from ..utils.sky import offset_by
from ..utils.types import Array
from .events import Events
from .fluxes import sky_models, true_flux
from .groups import split_by
from .marks import Kind, Marker, Templates
from .run import Run, axis_edges
from .temporal import rate_in_steps, temporal_factor

#: The background falls like this within one energy bin.
BACKGROUND_INDEX = 2.7


def fake_runs(
    dataset: Any,
    runs: list[Run],
    background: Array,
    truth: EventLikelihood | None,
    rng: np.random.Generator,
) -> list[Run]:
    """Return the runs with new events, for an expected On background per energy bin."""
    edges, true_edges = axis_edges(dataset.counts), axis_edges(dataset.exposure, "energy_true")
    models = [(model, true_flux(model, dataset)) for model in sky_models(dataset)]
    # A stack's background is shared among its runs like the counts of a power law.
    weights = [-np.diff(true_edges ** (1 - BACKGROUND_INDEX)) @ run.response for run in runs]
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
        signal = sum(flux @ run.response for _, flux in models)
        if not np.all((signal >= 0) & (signal < np.inf)):
            raise ValueError(
                f"The model predicts NaN or negative counts in run {run.name}. Check it."
            )
        expected += np.sum(signal) + counts[counts > 0] @ (1 + 1 / run.alpha[counts > 0])
    check_limit("events", expected, "Check the model's amplitude and npred_background.")

    templates = Templates()
    return [
        _Simulator(run, truth, true_edges, templates, rng).run(models, counts)
        for run, counts in zip(runs, shared, strict=True)
    ]


class _Simulator:
    """Draws one run's events."""

    def __init__(
        self,
        run: Run,
        truth: EventLikelihood | None,
        true_edges: Array,
        templates: Templates,
        rng: np.random.Generator,
    ) -> None:
        assert run.geometry is not None
        self.original, self.geometry, self.rng = run, run.geometry, rng
        truth = truth or run.likelihood
        factors = truth._factors if truth else ()
        # Events have positions whether or not they are scored by them.
        if run.psf is not None and not any(f.column.upper().startswith(THETA2) for f in factors):
            truth = POINT_SOURCE * truth if truth else POINT_SOURCE
        self.marker = Marker(replace(run, likelihood=truth), true_edges, templates)
        self.cells = np.arange(self.marker.parent.size)
        self.kinds: list[Kind] = self.marker.kinds(self.cells)

    def run(self, models: list[tuple[Any, Array]], background: Array) -> Run:
        run, marker = self.original, self.marker
        parts = -np.diff(marker.edges ** (1 - BACKGROUND_INDEX))
        background = (background / np.bincount(marker.parent, parts))[marker.parent] * parts
        off = np.divide(
            background, run.alpha[marker.parent], out=0 * background, where=background > 0
        )

        drawn = [self._background(background), *(self._signal(*model) for model in models)]
        cell, t, time = (np.concatenate(values) for values in zip(*drawn, strict=True))
        on = self._events(cell, t, time, np.arange(cell.size) >= drawn[0][0].size, is_on=True)
        cell, t, time = self._background(off)
        return replace(
            run, on=on, off=self._events(cell, t, time, np.zeros(cell.size, bool), is_on=False)
        )

    def _background(self, expected: Array) -> tuple[Array, Array, Array]:
        cell = np.repeat(self.cells, self.rng.poisson(expected))
        return cell, self.rng.random(cell.size), self._uniform(self.original.gti, cell.size)

    def _signal(self, model: Any, flux: Array) -> tuple[Array, Array, Array]:
        run, marker, rng = self.original, self.marker, self.rng
        signal = (flux * temporal_factor(model, run.gti))[:, None] * marker.response
        expected = signal.sum(axis=0)[:, None] * T_WIDTHS
        if marker.angular is not None and run.psf is not None:
            psf = run.psf if marker.scales[0] == 1 else run.psf @ widening(marker.scales[0])
            apertures = [kind.aperture for kind in self.kinds]
            for aperture in filter(None, set(apertures)):
                here = np.array([other is aperture for other in apertures])
                inside = np.maximum(contained(run.psf, aperture), 1e-30)
                expected[here] = (signal[:, here].T / inside) @ psf @ aperture.matrix
        cumulative = np.cumsum(np.maximum(expected, 0))
        place = np.searchsorted(
            cumulative, cumulative[-1] * rng.random(rng.poisson(cumulative[-1]))
        )
        cell, index = np.divmod(place, T_WIDTHS.size)
        return (
            cell,
            T_EDGES[index] + T_WIDTHS[index] * rng.random(cell.size),
            self._times(model, cell.size),
        )

    def _uniform(self, intervals: Array, size: int, weights: Array | None = None) -> Array:
        """Draw values that are uniform within each interval."""
        if not len(intervals):
            return np.zeros(size)
        width = intervals[:, 1] - intervals[:, 0]
        cumulative = np.cumsum(width if weights is None else weights)
        index = np.searchsorted(cumulative, cumulative[-1] * self.rng.random(size))
        return intervals[index, 0] + width[index] * self.rng.random(size)

    def _times(self, model: Any, size: int) -> Array:
        gti = self.original.gti
        if model.temporal_model is None or not size:
            return self._uniform(gti, size)
        steps, rate = rate_in_steps(model, gti)
        return self._uniform(steps, size, rate * np.diff(steps).ravel())

    def _events(self, cell: Array, t: Array, time: Array, is_signal: Array, is_on: bool) -> Events:
        order = np.argsort(time)
        cell, t, time, is_signal = cell[order], t[order], time[order], is_signal[order]
        marker, geometry, rng = self.marker, self.geometry, self.rng
        low, high = (
            marker.edges[cell] ** (1 - BACKGROUND_INDEX),
            marker.edges[cell + 1] ** (1 - BACKGROUND_INDEX),
        )
        energy = (low + (high - low) * rng.uniform(1e-6, 1 - 1e-6, cell.size)) ** (
            1 / (1 - BACKGROUND_INDEX)
        )
        columns = {ENERGY: energy, "IS_SIGNAL": is_signal}

        for index, template in enumerate(marker.templates):
            numbers: dict = {}
            number = np.array(
                [numbers.setdefault(kind.shapes[index], len(numbers)) for kind in self.kinds]
            )
            values = columns[template.column.upper()] = np.empty(cell.size)
            for shape, here in zip(numbers, split_by(number[cell], len(numbers)), strict=True):
                values[here] = shape.draw(is_signal[here], rng)

        radii: Any = geometry.radii(energy)
        if geometry.rad_max is None:
            aperture = self.kinds[0].aperture or POINT_SOURCE._apertures(geometry, marker.energy)[0]
            theta2, angle = aperture.place(t, rng)
        else:
            theta2, angle = (
                columns.get(THETA2_FRACTION, t) * np.square(radii),
                rng.uniform(-180, 180, t.size),
            )
        theta2 = columns.setdefault(THETA2, theta2)
        if geometry.rad_max is not None:
            columns[THETA2_FRACTION] = np.minimum(theta2 / np.square(radii), 1)
        columns[REGION_PA] = angle

        regions = np.array([[*geometry.centre, 0.0]])
        regions = regions if is_on or not len(geometry.off_regions) else geometry.off_regions
        ra, dec, turn = regions[rng.integers(len(regions), size=cell.size)].T
        columns["RA"], columns["DEC"] = offset_by((ra, dec), np.sqrt(theta2), angle + turn)
        phases = self.original.phases
        if phases is not None:
            columns[phases.column] = self._uniform(phases.on if is_on else phases.off, cell.size)
        return Events(columns, marker.parent[cell], time)
