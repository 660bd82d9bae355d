"""From one instrument's datasets of a target to the measurement that is searched."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from gammapy.modeling.models import SkyModel

from ..datasets.cells import Factors
from ..datasets.components import needs_pixels
from ..datasets.fluxes import folds_with_own_psf, whole_flux
from ..datasets.forward import reference_spectrum
from ..datasets.measure import MeasuredRun, Request, in_merging_order, join, measure_runs
from ..datasets.repeats import refuse_repeats
from ..datasets.run import Run
from ..datasets.run_checks import check_scoring
from ..estimators.checks import warn_of_results
from ..estimators.estimate import Options, estimate
from ..estimators.freedom import free_norms, scalable
from ..estimators.provenance import of_data
from ..estimators.selection import AllCells, Selection
from ..estimators.sources import relative_error
from ..inference.empty import forecast
from ..inference.measurement import LOG_ENERGY, Measurement, Shapes
from ..inference.model import Strengths
from ..inference.point import Freedom
from ..likelihoods.psf import source_of
from ..likelihoods.tables import Template
from ..stats.posterior import FLAT
from ..utils.limits import check_limit
from ..utils.types import Array, Values
from .inputs import Prepared
from .neighbours import strengths_beside
from .spectra import Spectra, check_resolution, check_steepness

#: In ln E. A bin's centre that lies on another axis's edge counts as above it.
ROUNDING = 1e-6


class _Sky:
    """The sources of some ``datasets`` that have the same true-energy bins and models.

    Attributes
    ----------
    reference, target : `~numpy.ndarray`
        The flux at a strength of 1 in cm⁻² s⁻¹, as (place, true energy). The second is 0 but at the
        dark matter's place.
    known : dict
        The same for each other model.
    """

    def __init__(self, datasets: Sequence[Prepared]) -> None:
        _, maps, components, _ = datasets[0]
        self._true_edges, places = maps.true_edges, np.arange(1 + len(components.placed))
        self.reference = np.tile(reference_spectrum(maps.true_edges), (places.size, 1))
        self.target = self.reference * (places == components.places[0])[:, None]
        self.known = _known_fluxes(datasets[0])
        by_axis = defaultdict(list)
        for each in datasets:
            by_axis[_rounded(each.maps.edges)].append(each.maps)
        #: Each energy axis's edges, and the response of its usable bins.
        self._responses = [
            (alike[0].edges, np.sum([np.where(x.is_used, x.response, 0) for x in alike], axis=0))
            for alike in by_axis.values()
        ]

    @staticmethod
    def key(each: Prepared) -> tuple:
        """Return what is the same for datasets that can share their sources."""
        dataset, maps, (models, places, *_), _ = each
        has_own_shares = folds_with_own_psf(dataset) and 0 in places[1:]  # see `_known_fluxes`
        return _rounded(maps.true_edges), *models, *places, has_own_shares and dataset.name

    def strengths(self, spectra: Spectra, mass: float, factor: float) -> Array:
        """See `Exposure.strengths`. They are 0 if no photon is in the safe range."""
        edges, flux = self._true_edges, np.zeros(self._true_edges.size - 1)
        photons = spectra(mass, edges)
        for axis, response in self._responses:
            used = np.flatnonzero(response.any(axis=0))
            if used.size and photons.within(axis[used[0]], axis[used[-1] + 1]):
                check_resolution(photons, edges, axis, response)
                check_steepness(photons, edges, response.sum(axis=1), mass)
                flux = spectra.process.flux_per_photon(mass, factor) * photons.at_centres(edges)
        return (flux * (self.target > 0) / self.reference).ravel()


class Exposure:
    """The runs of some ``datasets`` as one measurement, in which they share their stated errors.

    Attributes
    ----------
    measurement : `Measurement` or None
        Its sources are the true-energy bins at each place, of one `_Sky` after the other. None if
        no cell is usable.
    is_forecast : bool
        Whether its events are expected ones.
    others : list of `~gammapy.modeling.models.SkyModel`
        The models beside the dark matter.
    provenance : dict
        See `of_data`.
    """

    def __init__(self, datasets: Sequence[Prepared]) -> None:
        self._datasets, self.is_forecast = datasets, datasets[0].background is not None
        keys = list(map(_Sky.key, datasets))
        distinct = list(dict.fromkeys(keys))
        #: For each dataset.
        self._sky_of = list(map(distinct.index, keys))
        self._skies = [
            _Sky([each for each, own in zip(datasets, keys, strict=True) if own == key])
            for key in distinct
        ]
        self.others = list(dict.fromkeys(model for sky in self._skies for model in sky.known))
        self._norms = free_norms(datasets[0].components.models[0], self.others, ())

        self.measurement: Measurement | None = None
        runs = self._runs(lambda sky: sky.reference[None], is_resolved=True)
        self.provenance = of_data(runs, [each.dataset for each in datasets])
        if not runs:
            return
        check_scoring(runs)
        if not self.is_forecast:
            refuse_repeats(runs)
        joined = self._joined(runs)
        self.measurement = self._with_expected_events(joined, runs) if self.is_forecast else joined
        spectra = [self._as_strengths(partial(_flux_of, model)) for model in self.others]
        self._beside = strengths_beside(self.measurement, spectra, self._norms, self.is_forecast)

    def _runs(self, fluxes: Callable[[_Sky], Array], is_resolved: bool) -> list[MeasuredRun]:
        """Measure all runs, for each sky's ``fluxes`` as (source, place, true energy)."""
        factors = Factors(any(needs_pixels(x.dataset, x.components) for x in self._datasets))
        runs: list[MeasuredRun] = []
        for number, (each, sky) in enumerate(zip(self._datasets, self._sky_of, strict=True)):
            dataset, maps, components, _ = each
            counted = partial(_counted, fluxes(self._skies[sky]), _share_in_region(each))
            placed, (emitters, _) = components.placed, components.emitters(is_timed=False)
            request = Request(number, None, placed, emitters, counted, is_resolved)
            runs += measure_runs(dataset, maps, request, factors)
        return in_merging_order(runs)

    def _as_strengths(self, fluxes: Callable[[_Sky], Values]) -> Array:
        """Return each sky's ``fluxes`` as the strengths of the measurement's sources."""
        return np.concatenate([np.ravel(fluxes(sky) / sky.reference) for sky in self._skies])

    def _joined(self, runs: Sequence[MeasuredRun]) -> Measurement:
        """Join ``runs``, each of which has the sources of its own sky alone."""
        first = np.cumsum([0] + [sky.reference.size for sky in self._skies])
        check_limit(
            "cells × true-energy bins in a fit",
            sum(each.used.size for each in runs) * first[-1],
            "Reduce the runs with one true-energy axis, or with coarser axes.",
        )
        skies = (self._sky_of[each.dataset] for each in runs)
        padded = [
            _padded(each, first[sky], first[-1] - first[sky + 1])
            for each, sky in zip(runs, skies, strict=True)
        ]
        is_target = self._as_strengths(lambda sky: sky.target)
        return join(padded, self._slots(runs), is_target, np.zeros(is_target.size, dtype=int))

    def _slots(self, runs: Sequence[MeasuredRun]) -> list[Array]:
        """Return the bin of each of the ``runs``' cells on the finest energy axis that has it."""
        axes = [np.log(each.maps.edges) for each in self._datasets]
        grid, *coarser = sorted(axes, key=lambda edges: (np.diff(edges).mean().round(4), *edges))
        for edges in coarser:
            grid = np.r_[edges[edges < grid[0]], grid, edges[edges > grid[-1]]]
        centres = [(edges[1:] + edges[:-1]) / 2 + ROUNDING for edges in axes]
        return [grid.searchsorted(centres[each.dataset][each.bin]) - 1 for each in runs]

    def _with_expected_events(self, empty: Measurement, runs: Sequence[MeasuredRun]) -> Measurement:
        """Fill a forecast's ``empty`` measurement with the background of its ``runs``."""
        parts = []
        for each in runs:
            background = self._datasets[each.dataset].background
            assert background is not None
            for factor in each.cells.factors:
                if isinstance(factor, Template):
                    factor.require_background("a forecast")
            guess = each.cells.acceptance()[each.used]
            parts.append(background[each.bin] * guess / np.bincount(each.bin, guess)[each.bin])
        return forecast(empty, np.concatenate(parts))

    def strengths(self, spectra: Spectra, mass: float, factor: float) -> Strengths | None:
        """Return the sources' strengths, or None if no photon is in the safe range.

        They are for one of the ``spectra``, its ``mass`` in TeV and the whole halo's J ``factor``.
        """
        if self.measurement is None:
            return None
        scaled = np.concatenate([sky.strengths(spectra, mass, factor) for sky in self._skies])
        strengths = self._beside._replace(scaled=scaled)
        return strengths if self.events(strengths) else None

    def events(self, strengths: Strengths | None) -> float:
        """Return the On events of the dark matter, for its ``strengths``."""
        if self.measurement is None or strengths is None:
            return 0.0
        return float((self.measurement.signal @ strengths.scaled).sum())

    def warn_of_data(self, name: str) -> None:
        """Warn of all that would cast doubt on a flux point of the target with this ``name``."""
        if self.is_forecast or self.measurement is None:
            return

        def fluxes(sky: _Sky) -> Array:
            return np.array([sky.target, *(_flux_of(model, sky) for model in self.others)])

        # The checks are those of one flux, so the true-energy bins are measured anew as one source.
        runs = self._runs(fluxes, is_resolved=False)
        if not runs:
            return
        energy = np.concatenate([each.cells.energy[each.used] for each in runs])
        errors = np.reshape([relative_error(x, energy) for x in self.others], (-1, energy.size)).T
        whole = AllCells.of(runs, self._slots(runs), errors, Freedom(self._norms), with_times=False)
        options = Options(FLAT, 0.0, 1, 2, None, None)
        result = estimate(Selection(whole, np.arange(energy.size)), options)
        # This point is of a power law, which an excess of dark matter need not follow.
        result = result._replace(histograms=[x for x in result.histograms if x[0] != LOG_ENERGY])
        warn_of_results([result], [name], [[model.name] for model in self.others])


def _rounded(edges: Array) -> bytes:
    return np.log(edges).round(4).tobytes()


def _flux_of(model: SkyModel, sky: _Sky) -> Array:
    return sky.known.get(model, 0 * sky.reference)


def _padded(run: MeasuredRun, before: int, after: int) -> MeasuredRun:
    """Return a ``run`` with so many sources ``before`` and ``after`` its own that it cannot see."""
    width = (0, 0), (before, after)

    def padded(shapes: Shapes) -> Shapes:
        is_common = shapes.of_cell.shape[1] == 1
        return (
            shapes if is_common else shapes._replace(of_cell=np.pad(shapes.of_cell, width, "edge"))
        )

    marks = {name: mark._replace(signal=padded(mark.signal)) for name, mark in run.marks.items()}
    return run._replace(signal=np.pad(run.signal, width), marks=marks)


def _known_fluxes(each: Prepared) -> dict[SkyModel, Array]:
    """Return each other model's flux in cm⁻² s⁻¹, as (place, true energy)."""
    (dataset, maps, components, _), known = each, {}
    for index, model in enumerate(components.models[1:], 1):
        fluxes = known[model] = np.zeros((1 + len(components.placed), maps.true_edges.size - 1))
        with scalable(model, components.models[0]):
            fluxes[components.places[index]] = components.flux(index, dataset)
        fluxes[0] /= _share_in_region(each)  # which `_counted` applies again
        if not 0 <= fluxes.min() <= fluxes.max() < np.inf:
            raise ValueError(
                f"Model {model.name} on dataset {dataset.name} predicts a negative or NaN flux. "
                "Mend it, or set datasets.models = None."
            )
    return known


def _share_in_region(each: Prepared) -> Values:
    """Return the factor by which a dataset's own ``psf`` corrects the dark matter's flux."""
    dataset, _, components, _ = each
    return np.maximum(
        components.flux(0, dataset) / whole_flux(components.models[0], dataset), 1e-30
    )


def _counted(fluxes: Array, share: Values, run: Run) -> Array:
    """Return ``fluxes`` as (source, place, true energy), less what a ``run`` loses at place 0.

    That is all but the ``share`` of `_share_in_region`. If that is 1, and the exposure is known to
    be uncorrected, a point's containment is applied here.
    """
    scored, geometry = source_of(run.likelihood), run.geometry
    is_uncorrected = run.is_uncorrected and np.all(share == 1)
    if is_uncorrected and geometry and run.psf is not None and not scored.is_extended:
        share = scored.containment(geometry, run.psf)
    return np.concatenate([fluxes[:, :1] * share, fluxes[:, 1:]], axis=1)
