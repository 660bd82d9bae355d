"""From one instrument's datasets of a target to the cells and sources that are searched."""

import functools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from gammapy.modeling.models import SkyModel

from ..checks.cuts import check_cuts
from ..checks.held import relative_error
from ..checks.places import require_own_responses
from ..checks.repeats import refuse_repeats
from ..checks.results import warn_of_results
from ..checks.runs import check_scoring, check_sizes
from ..datasets.built import reference_spectrum
from ..engine.posterior import FLAT
from ..estimators.estimate import Options, estimate
from ..estimators.freedom import (
    free_amplitudes,
    scalable,
    warn_of_held_places,
    with_free,
    with_room,
)
from ..estimators.neighbours import NeighbourPlaces
from ..estimators.provenance import of_data
from ..estimators.selection import Selection
from ..forward.build import build
from ..forward.cells import common_slots, joined
from ..forward.fluxes import folds_with_own_psf, has_free_place, whole_flux
from ..forward.maps import MapValues
from ..forward.marks.energy import LOG_ENERGY
from ..forward.placement import position_bins
from ..forward.sources import Source, measured_events, sources_in
from ..forward.usable import usable_runs
from ..likelihoods.psf import source_of
from ..utils.arrays import stack_padded
from ..utils.types import Array
from .inputs import Prepared
from .spectra import Spectra, check_resolution, check_steepness

#: A flux point's source must light every cell, and dark matter gives no light above its mass. So
#: this share of its events gets the reference spectrum when it is checked as a flux point.
TRACE = 1e-6


class Exposure:
    """The runs of some ``datasets`` as one set of cells, in which they share their stated errors.

    Attributes
    ----------
    runs : list of `RunCells`
        Those that are usable. Without any, it has no cells and no sources.
    cells, is_forecast : `Cells`, bool
        Their events, and whether those are expected ones.
    sources : list of `Source`
        The dark matter, which is measured, has the reference spectrum here.
    others : list of `~gammapy.modeling.models.SkyModel`
        The models beside it.
    provenance : dict
        See `of_data`.
    """

    def __init__(self, datasets: Sequence[Prepared]) -> None:
        self._datasets, self.is_forecast = datasets, datasets[0].is_forecast
        plain, placements = [x.dataset for x in datasets], [x.placement for x in datasets]
        self._target = placements[0].models[0]
        self.others = list(dict.fromkeys(x for each in placements for x in each.models[1:]))
        free = free_amplitudes(self._target, self.others, ())
        roaming = list(filter(has_free_place, self.others))
        if not all(each.has_image for each in placements):
            warn_of_held_places(roaming)
            roaming = []
        require_own_responses(
            [x for x in (self._target, *self.others) if x.name not in free], plain
        )
        runs = self.runs = usable_runs(
            plain, lambda x: reference_spectrum(x.true_edges), None, self.is_forecast
        )
        self.provenance = of_data(runs, plain)
        if not runs:
            return
        check_scoring(runs)
        slots = common_slots(runs, [each.maps.edges for each in datasets])
        self.cells = joined(runs, slots, position_bins(plain, placements))
        if self.is_forecast:
            free = with_room(free)
        else:
            refuse_repeats(runs)
            check_cuts(self.cells)

        measured = [[self._target]] * len(datasets)
        sources = sources_in(runs, placements, functools.cache(self._flux), measured)
        self.sources = with_free(list(map(self._with_whole_flux, sources)), free)
        check_sizes(runs, self.sources)
        if roaming and not self.is_forecast:  # beside the reference spectrum, whose flux is free
            model, layout = build(self.cells, self.sources)
            self.sources = NeighbourPlaces(roaming).fitted(model, layout, self.sources)

    def _flux(self, index: int, model: SkyModel) -> Array:
        """Return a model's flux per true-energy bin of the dataset with this index, in cm⁻² s⁻¹."""
        dataset, maps, placement, _ = self._datasets[index]
        if model is self._target:  # with the share of it that a dataset's own psf leaves
            share = np.maximum(placement.flux(model, dataset) / whole_flux(model, dataset), 1e-30)
            return reference_spectrum(maps.true_edges) * share
        with scalable(model, self._target):
            flux = placement.flux(model, dataset)
        if not 0 <= flux.min() <= flux.max() < np.inf:
            raise ValueError(
                f"Model {model.name} on dataset {dataset.name} predicts a negative or NaN flux. "
                "Mend it, or set datasets.models = None."
            )
        return flux

    def _with_whole_flux(self, source: Source) -> Source:
        """Give a point of dark matter its containment, where an exposure is known to lack that."""
        flux = source.flux.copy()
        for row, each in zip(
            flux, self.runs if source.is_measured and not source.shape else (), strict=False
        ):
            run, scored = each.run, source_of(each.run.likelihood)
            lacks_it = run.is_uncorrected and not folds_with_own_psf(
                self._datasets[each.dataset].dataset
            )
            if lacks_it and run.geometry and run.psf is not None and not scored.is_extended:
                row[: len(run.psf)] *= scored.containment(run.geometry, run.psf)
        return source._replace(flux=flux)

    @functools.cached_property
    def _responses(self) -> dict[bytes, list[tuple[MapValues, Array]]]:
        """By true-energy axis: each energy axis's maps, and the response of all its usable bins."""
        alike = defaultdict(list)
        for maps in (each.maps for each in self._datasets):
            alike[_rounded(maps.true_edges), _rounded(maps.edges)].append(maps)
        result = defaultdict(list)
        for (true_axis, _), own in alike.items():
            response = np.sum([np.where(x.is_used, x.response, 0) for x in own], axis=0)
            result[true_axis].append((own[0], response))
        return result

    def sources_at(self, spectra: Spectra, mass: float, factor: float) -> list[Source] | None:
        """Return the `sources` with the dark matter's spectrum, or None if it gives no event.

        That is one of the ``spectra``, for its ``mass`` in TeV and the whole halo's J ``factor``.
        """
        if not self.runs:
            return None
        by_axis = {
            key: _over_reference(own, spectra, mass, factor) for key, own in self._responses.items()
        }
        change = stack_padded([by_axis[_rounded(each.true_edges)] for each in self.runs])
        sources = [x._replace(flux=x.flux * change) if x.is_measured else x for x in self.sources]
        return sources if self.events(sources) else None

    def events(self, sources: Sequence[Source] | None) -> float:
        """Return the On events of the dark matter among some ``sources``."""
        return 0.0 if sources is None else float(measured_events(self.cells, sources).sum())

    def warn_of_data(self, name: str, best_fitting: list[Source] | None) -> None:
        """Warn of all that would cast doubt on a flux point of the target with this ``name``.

        The PSF changes with energy, so a wrong spectrum passes for a wrong shape. An excess is
        thus compared with the reference power law or with the ``best_fitting`` mass's sources,
        whichever it is more like.
        """
        errors = {model.name: relative_error(model, self.cells.energy) for model in self.others}
        names, every = [each.run.name for each in self.runs], np.arange(self.cells.run.size)
        options = Options(FLAT, 0.0, 1, 2, None, None)
        tried = [self.sources]
        if best_fitting is not None:
            tried.append(self._with_trace(best_fitting))
        points = [estimate(Selection(self.cells, x, every, names, errors), options) for x in tried]
        found = max(points, key=lambda point: point.posterior.ts).findings
        found = found._replace(
            # An excess need not follow either spectrum: its mass may lie between two.
            histograms=[x for x in found.histograms if x[0] != LOG_ENERGY],
            # Without an excess the best mass is chance, and this must not depend on it.
            shifts_by_known=points[0].findings.shifts_by_known,
        )
        warn_of_results([found], [name], list(errors), [found], self.runs[0].run.geometry)

    def _with_trace(self, sources: Sequence[Source]) -> list[Source]:
        """Add a `TRACE` of the reference spectrum to the dark matter among some ``sources``."""
        factor = TRACE * self.events(sources) / self.events(self.sources)
        return [
            own._replace(flux=own.flux + factor * reference.flux) if own.is_measured else own
            for own, reference in zip(sources, self.sources, strict=True)
        ]


def _rounded(edges: Array) -> bytes:
    return np.log(edges).round(4).tobytes()


def _over_reference(
    responses: Sequence[tuple[MapValues, Array]], spectra: Spectra, mass: float, factor: float
) -> Array:
    """Return the dark matter's flux over the reference's, or 0 without safe photons."""
    edges = responses[0][0].true_edges
    photons, flux = spectra(mass, edges), np.zeros(edges.size - 1)
    for maps, response in responses:
        used = np.flatnonzero(response.any(axis=0))
        if used.size and photons.within(maps.edges[used[0]], maps.edges[used[-1] + 1]):
            check_resolution(photons, edges, maps.edges, response)
            check_steepness(photons, edges, response.sum(axis=1), mass)
            flux = spectra.process.flux_per_photon(mass, factor) * photons.at_centres(edges)
    return flux / reference_spectrum(edges)
