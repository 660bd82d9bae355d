"""From a target's datasets to the measurements that are searched, and the warnings about them."""

import copy
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from gammapy.astro.darkmatter import (
    DarkMatterAnnihilationSpectralModel,
    DarkMatterDecaySpectralModel,
)
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

from ..datasets.advice import (
    warn_of_neighbours,
    warn_of_spatial_model,
)
from ..datasets.cells import Factors
from ..datasets.components import Components, components_of, needs_pixels
from ..datasets.fluxes import sky_models, whole_flux
from ..datasets.forward import reference_spectrum
from ..datasets.maps import MapValues, map_like, values_of
from ..datasets.measure import MeasuredRun, Request, in_merging_order, join, measure_runs
from ..datasets.repeats import TELLING_COUNTS
from ..datasets.run import Run
from ..datasets.run_checks import warn_of_events, warn_of_scoring
from ..datasets.run_set import run_set_of
from ..datasets.temporal import check_good_time
from ..estimators.checks import warn_of_results
from ..estimators.estimate import Options, estimate
from ..estimators.provenance import of_data
from ..estimators.selection import AllCells, Selection
from ..inference.empty import forecast
from ..inference.measurement import LOG_ENERGY, Measurement
from ..inference.model import Strengths
from ..inference.point import ALL_FIXED
from ..likelihoods.psf import source_of
from ..likelihoods.tables import Template
from ..stats.posterior import FLAT
from ..utils.messages import listed, warn
from ..utils.times import gti_intervals
from ..utils.types import Array, Values
from .halo import check_halo
from .spectra import Spectra, check_resolution
from .target import DarkMatterTarget

DARK_MATTER_MODELS = DarkMatterAnnihilationSpectralModel, DarkMatterDecaySpectralModel
#: With eight true-energy bins per decade, limits are within 3% of those with a hundred.
FEWEST_PER_DECADE = 7.5


class Prepared(NamedTuple):
    """One dataset, with a model for the dark matter before those of any known sources."""

    dataset: SpectrumDatasetOnOff
    maps: MapValues
    components: Components
    #: For a forecast: the On background in each energy bin.
    background: Array | None

    @property
    def telescopes(self) -> frozenset[str]:
        """Those that its meta table names."""
        table = self.dataset.meta_table
        is_named = table is not None and "TELESCOP" in table.colnames
        return frozenset(np.ravel(table["TELESCOP"]).tolist() if is_named else ())

    @property
    def kind(self) -> tuple:
        """The same for datasets whose runs can share one measurement."""
        has_known = len(self.components.models) > 1
        return (
            self.telescopes,
            np.log(self.maps.edges).round(4).tobytes(),
            np.log(self.maps.true_edges).round(4).tobytes(),
            tuple(map(id, self.components.models)),
            tuple(self.components.places),
            has_known and self.dataset.psf is not None and self.dataset.name,
            self.background is None,
        )


def prepared(target: DarkMatterTarget, name: str) -> list[list[Prepared]]:
    """Return the datasets of a ``target`` with this ``name``, sorted into their kinds."""
    source = SkyModel(PowerLawSpectralModel(), target.halo, name=f"dark matter in {name}")
    kinds: dict[tuple, list[Prepared]] = {}
    for original in target.datasets:
        if original.counts_off is None:
            warn(f"No Off region fits in {original.name}: left out. Use a smaller On region.")
            continue
        dataset, background = copy.copy(original), None
        if _is_forecast(dataset):
            background = np.nan_to_num(values_of(dataset.background))
            dataset.counts_off = map_like(dataset.counts, np.zeros(background.size))
        known = (
            x for x in sky_models(dataset) if not isinstance(x.spectral_model, DARK_MATTER_MODELS)
        )
        dataset.models = [source, *known]
        # As a model that may move, a halo gets its whole flux whatever the likelihood's shape is.
        components = components_of(dataset, [source] if target.halo else [])
        if source not in components.models:
            raise ValueError(
                f"The halo of {name} lies outside the On region of dataset {dataset.name}. Check "
                "its position and frame."
            )
        each = Prepared(dataset, MapValues.of(dataset), components, background)
        kinds.setdefault(each.kind, []).append(each)
    every = [each for kind in kinds.values() for each in kind]
    check_halo(source, name, [x.dataset for x in every], [x.components for x in every])
    _warn_of_models(source, name, every)
    _warn_of_axes(name, [kind[0] for kind in kinds.values()])
    return list(kinds.values())


def _is_forecast(dataset: SpectrumDatasetOnOff) -> bool:
    """Return whether a dataset's Off counts are a model's, and it has nothing else."""
    runs, off = run_set_of(dataset).runs, values_of(dataset.counts_off)
    if dataset.counts.data.any() or any(len(run.on) + len(run.off) for run in runs):
        return False
    return bool(off.any() if runs else (off % 1).any())


def _warn_of_axes(name: str, examples: Sequence[Prepared]) -> None:
    """Warn of the energy axes of a target with this ``name``, given ``examples`` of each kind."""
    if len({(x.telescopes, x.background is None) for x in examples}) < len(examples):
        warn(
            f"The datasets of {name} differ in their energy axes or their models, and are analysed "
            "apart. Errors of alpha or the PSF then average out, which makes the limits too "
            "strong. Reduce one instrument's runs alike."
        )
    for each in examples:
        if (per_decade := 1 / np.diff(np.log10(each.maps.true_edges)).max()) < FEWEST_PER_DECADE:
            warn(
                f"Dataset {each.dataset.name} has {per_decade:.1f} true-energy bins per decade. "
                "The limits for masses near its threshold may be off by 30% or more. Use ten."
            )


def _warn_of_models(source: SkyModel, name: str, every: Sequence[Prepared]) -> None:
    known = {model: None for each in every for model in each.components.models[1:]}
    for model in known:
        if model.temporal_model is not None:
            raise ValueError(
                f"Model {model.name} in the On region of {name} varies in time. Give it its mean "
                "flux and no temporal model."
            )
    if known:
        warn(
            f"Model {listed(model.name for model in known)} is set on the datasets of {name}, and "
            "counts as known signal with an exact flux. If that is too high, the limits are too "
            "strong. If it stands for the dark matter, set datasets.models = None."
        )
    if scored_in := [each.dataset for each in every if not each.components.places[0]]:
        warn_of_spatial_model(source, scored_in)
    warn_of_neighbours([each.dataset for each in every], [each.components for each in every])


class Exposure:
    """The runs of datasets of one `Prepared.kind`, as one measurement.

    Attributes
    ----------
    measurement : `Measurement` or None
        Its sources are the true-energy bins at each place. None if no cell is usable.
    is_forecast : bool
        Whether its events are expected ones.
    true_edges, safe_range : `~numpy.ndarray`
        The true-energy bins, and the lowest and highest energy of the cells, in TeV.
    known : `~numpy.ndarray` or None
        The known sources' strengths.
    provenance : dict
        See `of_data`.
    """

    def __init__(self, datasets: Sequence[Prepared]) -> None:
        self._datasets, (_, maps, components, background) = datasets, datasets[0]
        self.true_edges, self.is_forecast = maps.true_edges, background is not None
        spectrum = reference_spectrum(maps.true_edges)
        #: These fluxes are as (place, true energy), in cm⁻² s⁻¹.
        self._reference = np.tile(spectrum, (1 + len(components.placed), 1))
        self._known = _known_fluxes(datasets[0])
        self.known = (self._known / self._reference).ravel() if self._known.any() else None
        self._is_target = np.arange(len(self._reference))[:, None] == components.places[0]

        self.measurement: Measurement | None = None
        runs = self._runs(self._reference[None], is_resolved=True)
        self.provenance = of_data(runs, [each.dataset for each in datasets])
        if not runs:
            return
        warn_of_scoring(runs)
        if not self.is_forecast:
            check_good_time([each.run for each in runs])
            warn_of_events(runs)
        edges = np.concatenate([x.cells.edges[[x.used[0], x.used[-1] + 1]] for x in runs])
        self.safe_range = np.array([edges.min(), edges.max()])
        self._response = np.sum([np.where(x.maps.is_used, x.maps.response, 0) for x in datasets], 0)
        place_of = np.arange(self._reference.size) // spectrum.size
        is_target = self._is_target[place_of, 0] * 1.0
        joined = join(runs, [x.bin for x in runs], is_target, place_of)
        self.measurement = self._with_expected_events(joined, runs) if self.is_forecast else joined

    def _runs(self, fluxes: Array, is_resolved: bool) -> list[MeasuredRun]:
        """Measure all runs, for ``fluxes`` as (source, place, true energy)."""
        factors = Factors(any(needs_pixels(x.dataset, x.components) for x in self._datasets))
        runs: list[MeasuredRun] = []
        for number, each in enumerate(self._datasets):
            dataset, maps, components, _ = each
            counted = partial(_counted, fluxes, _share_in_region(each), dataset.psf is None)
            placed, (emitters, _) = components.placed, components.emitters(is_timed=False)
            request = Request(number, None, placed, emitters, counted, is_resolved)
            runs += measure_runs(dataset, maps, request, factors)
        return in_merging_order(runs)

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
        photons, flux_per_photon = spectra(mass, self.true_edges), spectra.process.flux_per_photon
        if self.measurement is None or not photons.within(*self.safe_range):
            return None
        check_resolution(photons, self.true_edges, self._datasets[0].maps.edges, self._response)
        flux = flux_per_photon(mass, factor) * photons.at_centres(self.true_edges) * self._is_target
        strengths = (flux / self._reference).ravel()
        has_events = (self.measurement.signal @ strengths).any()
        return Strengths(strengths, self.known) if has_events else None

    def warn_of_data(self, name: str) -> None:
        """Warn of all that would cast doubt on a flux point of the target with this ``name``."""
        if self.is_forecast or self.measurement is None:
            return
        # The checks are those of one flux, so the true-energy bins are measured anew as one source.
        source = self._is_target * self._reference
        fluxes = np.array([source, *([] if self.known is None else [self._known])])
        runs = self._runs(fluxes, is_resolved=False)
        if not runs:
            return
        exact = np.zeros((sum(each.used.size for each in runs), len(fluxes) - 1))
        whole = AllCells.of(runs, [each.bin for each in runs], exact, ALL_FIXED, with_times=False)
        options = Options(FLAT, 0.0, 1, None, None, None)
        result = estimate(Selection(whole, np.arange(len(exact))), options)
        # This point is of a power law, which an excess of dark matter need not follow.
        result = result._replace(histograms=[x for x in result.histograms if x[0] != LOG_ENERGY])
        known = [model.name for model in self._datasets[0].components.models[1:]]
        warn_of_results([result], [name], [known] * (len(fluxes) - 1))


def _known_fluxes(each: Prepared) -> Array:
    """Return the flux of the models beside the dark matter in cm⁻² s⁻¹, as (place, true energy)."""
    dataset, maps, components, _ = each
    fluxes = np.zeros((1 + len(components.placed), maps.true_edges.size - 1))
    for index, place in enumerate(components.places[1:], 1):
        fluxes[place] += components.flux(index, dataset)
    fluxes[0] /= _share_in_region(each)  # which `_counted` applies again
    if not 0 <= fluxes.min() <= fluxes.max() < np.inf:
        raise ValueError(
            f"A model on dataset {dataset.name} predicts a negative or NaN flux. Mend it, or "
            "set datasets.models = None."
        )
    return fluxes


def _share_in_region(each: Prepared) -> Values:
    """Return the factor by which a dataset's own ``psf`` corrects the dark matter's flux."""
    dataset, _, components, _ = each
    return np.maximum(
        components.flux(0, dataset) / whole_flux(components.models[0], dataset), 1e-30
    )


def _counted(fluxes: Array, share: Values, is_uncorrected: bool, run: Run) -> Array:
    """Return ``fluxes`` as (source, place, true energy), less what a ``run`` loses at place 0.

    That is all but the ``share`` of `_share_in_region`. If the dataset ``is_uncorrected`` by a
    ``psf``, and its exposure is known to be so too, a point's containment is applied here.
    """
    scored, geometry = source_of(run.likelihood), run.geometry
    is_uncorrected &= run.containment is not None and bool((run.containment == 1).all())
    if is_uncorrected and geometry and run.psf is not None and not scored.is_extended:
        (aperture,), _ = scored.apertures(geometry, np.ones(1))
        share = scored.contained(run.psf, aperture)
    return np.concatenate([fluxes[:, :1] * share, fluxes[:, 1:]], axis=1)


def observed_times(datasets: Sequence[Prepared]) -> Iterator[tuple[str, float, float]]:
    """Yield each observed run's name, with the start and the stop of each good time in seconds."""
    for dataset, maps, _, background in datasets:
        runs = [(run.name, run.gti) for run in run_set_of(dataset).runs]
        if not runs:
            table = dataset.meta_table
            has_ids = table is not None and "OBS_ID" in table.colnames
            names = np.ravel(table["OBS_ID"]) if has_ids else [dataset.name]
            # OGIP files may have no ID. A copy under another name still has the same counts.
            if not has_ids and maps.n_on.sum() >= TELLING_COUNTS:
                names = [f"with the counts {zlib.crc32(np.r_[maps.n_on, maps.n_off].data):08x}"]
            runs = [(str(name), gti_intervals(dataset.gti)) for name in names]
        for name, gti in runs if background is None else ():
            for start, stop in gti if len(gti) else [(-np.inf, np.inf)]:
                yield name, float(start), float(stop)
