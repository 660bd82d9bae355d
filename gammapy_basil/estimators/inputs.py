"""From an estimator's datasets and settings to cells and sources, with all their checks."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import GTI
from gammapy.datasets import Dataset, Datasets, SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel

from ..checks.cuts import check_cuts
from ..checks.held import relative_error
from ..checks.places import check_places, require_own_responses, warn_of_extent, warn_of_size
from ..checks.repeats import refuse_repeats
from ..checks.runs import check_scoring, check_sizes, warn_of_missing_off
from ..checks.times import check_light_curve, require_light, require_light_curve
from ..forward.build import build
from ..forward.cells import Cells, joined
from ..forward.clock import Clock
from ..forward.clumps import find_clumps
from ..forward.fluxes import folds_with_own_psf, has_free_place, reaches_region, scale_parameters
from ..forward.maps import MapValues, axis_edges, check_dataset, mask_of
from ..forward.placement import placement_of, position_bins
from ..forward.run_cells import RunCells
from ..forward.run_set import HoldsRuns, run_set_of
from ..forward.sizes import likely_sizes, size_posterior, size_prior, with_sizes
from ..forward.sources import Source, sources_in
from ..forward.temporal import is_timed, temporal_factor
from ..forward.usable import usable_runs
from ..likelihoods.geometry import Geometry
from ..likelihoods.sky_shape import sky_shape
from ..utils.limits import check_limit
from ..utils.messages import listed
from ..utils.times import gti_intervals, to_gti, union
from ..utils.types import Array
from .edges import snap
from .free_place import free_place
from .freedom import free_amplitudes, scalable, warn_of_held_places, with_free, with_room
from .neighbours import NeighbourPlaces
from .reach import Reach
from .selection import Selection
from .sources import measured_models, source_model

AnyDatasets: TypeAlias = Datasets | Iterable[SpectrumDatasetOnOff] | SpectrumDatasetOnOff


class Inputs:
    """What an estimator is given, checked and turned into cells and sources.

    Attributes
    ----------
    datasets, names, placements : list
        The datasets, and each one's name and `Placement`.
    model, others : `~gammapy.modeling.models.SkyModel`, and list of them
        The measured source, and the models beside it.
    binning : `Binning`
        The flux points' energy bins.
    reach : `Reach`
        In which of those the source can be measured.
    runs : list of `RunCells`
        Those with exposure in any of them.
    whole, point_of : `Selection`, `~numpy.ndarray`
        If there are any runs: all their cells, and the flux points' energy bin that each lies in.
    """

    def __init__(
        self,
        datasets: list[SpectrumDatasetOnOff],
        source: int | str,
        energy_edges: u.Quantity,
        allow_multiple_telescopes: bool,
        reoptimize: bool = False,
        merges_bins: bool = False,
        n_times: int | None = None,
        is_forecast: bool = False,
    ) -> None:
        """Take `checked` datasets, an estimator's settings, and a light curve's time bins.

        A forecast takes expected Off counts too, and learns nothing from the On events.
        """
        self._is_forecast = is_forecast
        self.datasets, self.names = datasets, [dataset.name for dataset in datasets]
        if not allow_multiple_telescopes:
            _check_telescopes(datasets)
        self.model, self.binning = source_model(datasets, source), snap(datasets, energy_edges)
        n_points = self.binning.axis.nbin * (n_times or 1)
        check_limit("flux points", n_points, "Use fewer time or energy bins.")
        check_limit("flux points × datasets", n_points * len(datasets), "Stack the datasets first.")

        moving = [self.model] if reoptimize and has_free_place(self.model) else []
        self.placements = [placement_of(dataset, moving) for dataset in datasets]
        self._measured = measured_models(self.model, self.placements, self.binning.axis.edges)
        # Another target, whose datasets the source is not set on, has no bearing on the source.
        pairs = zip(self.placements, self._measured, strict=True)
        self.others = list(
            dict.fromkeys(x for each, own in pairs if own for x in each.models if x not in own)
        )
        alike, spatial = self._at_own_place(self.others), self.model.spatial_model
        apart = (x for x in self.others if x not in alike and x.spatial_model is not spatial)
        self._roaming = list(filter(has_free_place, apart))
        if self._roaming:
            self.placements = [placement_of(x, [*moving, *self._roaming]) for x in datasets]
        # A light curve's own bins take the place of the time as a mark.
        self._is_timed = n_times is None and any(is_timed(run_set_of(x).runs) for x in datasets)
        self._check_light_curves(n_times is not None)
        warn_of_missing_off(datasets)

        self._fluxes: dict[tuple, Array] = {}
        self.reach = self._reach()
        bins = [np.arange(dataset.counts.data.size) for dataset in datasets]
        wanted = [
            (x >= own[0]) & (x < own[-1]) for x, own in zip(bins, self.binning.bins, strict=True)
        ]
        self.runs = usable_runs(datasets, self._measured_flux, wanted, is_forecast)
        self._check_position()
        refuse_repeats(self.runs)
        check_scoring(self.runs)
        geometry = self._imaged_region()
        self._warn_of_models(geometry, bool(moving))
        self.free = free_amplitudes(self.model, self.others, alike)
        if is_forecast:
            self.free = with_room(self.free)
        if geometry is None:
            warn_of_held_places(self._roaming)
            self._roaming = []
        held = [model for model in self.others if model.name not in self.free]
        require_own_responses([self.model, *held], datasets)
        self.shape = free_place(self.model, geometry) if moving else None
        #: Where all events together put a source with a free position.
        self.position: SkyCoord | None = None
        if self.runs:
            self.whole, self.point_of = self._all_cells(merges_bins)

    def _all_cells(self, merges_bins: bool) -> tuple[Selection, Array]:
        """Return `whole` and `point_of`. With ``merges_bins``, a point's bins are one slot."""
        runs, (_, first_bins, shifts) = self.runs, self.binning
        slots = [(each.bin + shifts[each.dataset]) * (not merges_bins) for each in runs]
        cells = joined(runs, slots, position_bins(self.datasets, self.placements), self._is_timed)
        if not cells.is_planned.any():
            check_cuts(cells)
        sources = sources_in(runs, self.placements, self._flux, self._measured, cells.clocks)
        check_sizes(runs, sources)
        sources = self._with_common_shapes(cells, with_free(sources, self.free))

        errors = {
            x.name: relative_error(x, cells.energy) for x in self.others if x.name not in self.free
        }
        names, every = [each.run.name for each in runs], np.arange(cells.run.size)
        whole = Selection(cells, sources, every, names, errors, self.shape)
        point_of = [first_bins[each.dataset].searchsorted(each.bin, "right") - 1 for each in runs]
        return whole, np.concatenate(point_of)

    def _with_common_shapes(self, cells: Cells, sources: list[Source]) -> list[Source]:
        """Return the sources with what all cells together tell of their places and sizes."""
        is_open = self.model.spatial_model is None and len(size_prior(cells)) > 1
        if self._is_forecast or not (is_open or self._roaming or self.shape):
            return sources
        model, layout = build(cells, sources)
        if self._roaming:
            sources = NeighbourPlaces(self._roaming).fitted(model, layout, sources)
        if self.shape is not None:  # its many shapes, times the neighbours', would take too long
            sources = [source._replace(choice=None) for source in sources]
            self.position = self.shape.find(model, layout, sources, find_clumps(self.runs))
        if is_open:
            sizes = likely_sizes(size_posterior(model, layout, sources))
            warn_of_size([self.model], sizes)
            sources = with_sizes(sources, sizes)
        return sources

    def _warn_of_models(self, geometry: Geometry | None, is_moving: bool) -> None:
        """Warn of the models' spectra, light curves and places. See `_imaged_region`."""
        self.reach.warn(self.model.name)
        check_places(self.datasets, self.placements)
        if geometry:
            warn_of_extent(self.model, geometry, is_moving)

    def _at_own_place(self, others: Sequence[SkyModel]) -> set[SkyModel]:
        """Return the models, such as some ``others``, whose events fall just as the source's do."""
        scored = (each.scored() for each in self.placements if self.model in each.scored())
        spatial = self.model.spatial_model
        fixed = None if has_free_place(self.model) else sky_shape(spatial).digest
        return {model for models in scored for model in models} | {
            model
            for model in others
            if model.spatial_model is spatial or sky_shape(model.spatial_model).digest == fixed
        }

    def _check_light_curves(self, has_time_bins: bool) -> None:
        every = list(dict.fromkeys(model for each in self.placements for model in each.models))
        if self._is_timed:
            require_light_curve(every)
        for model in (model for model in every if model.temporal_model):
            if has_time_bins and model.temporal_model.is_energy_dependent:
                raise ValueError(
                    f"The temporal model of {model.name} depends on the energy, and a light curve "
                    "cannot apply that. Leave the lag out, or loop over dataset.select_time."
                )
            pairs = zip(self.datasets, self.placements, strict=True)
            own = [dataset for dataset, each in pairs if model in each.models]
            times = [run.gti for dataset in own for run in run_set_of(dataset).runs]
            clocks = map(Clock, times or [gti_intervals(dataset.gti) for dataset in own])
            peak = check_light_curve(model, clocks, axis_edges(own[0].exposure, "energy_true"))
            if model is self.model:
                require_light(model, peak)

    def _imaged_region(self) -> Geometry | None:
        """Return the geometry of the source's On region, if its events tell its place and shape."""
        pairs = [(self.placements[each.dataset], each.run.geometry) for each in self.runs]
        own = [(each, geometry) for each, geometry in pairs if self.model in each.models]
        return own[0][1] if own and all(each.has_image for each, _ in own) else None

    def _check_position(self) -> None:
        reaches = [
            self.model in placement.models
            and reaches_region(self.model, dataset.counts.geom, folds_with_own_psf(dataset))
            for dataset, placement in zip(self.datasets, self.placements, strict=True)
            if dataset.counts_off is not None
            and mask_of(dataset, dataset.mask_safe, dataset.mask_fit).any()
        ]
        if reaches and not any(reaches):
            raise ValueError(
                f"Model {self.model.name} lies outside the On region of every usable dataset, or "
                "is set on none of them. Check its position and frame."
            )

    def _reach(self) -> Reach:
        reach = Reach(self.binning.axis.edges.to_value("TeV"))
        for index, dataset in enumerate(self.datasets):
            for model in self._measured[index] if dataset.counts_off is not None else ():
                reach.add(
                    MapValues.of(dataset), self.binning.bins[index], model, self._flux(index, model)
                )
        return reach

    def _measured_flux(self, each: RunCells) -> Array:
        """Return the flux that the norm multiplies in a run, per true-energy bin in cm⁻² s⁻¹."""
        fluxes = (
            self._flux(each.dataset, model) * temporal_factor(model, each.run.gti, each.true_edges)
            for model in self._measured[each.dataset]
        )
        return sum(fluxes, np.zeros(len(each.response)))

    def _flux(self, index: int, model: SkyModel) -> Array:
        """Return a model's flux in the dataset with this index, computed once for all like ones."""
        dataset = self.datasets[index]
        edges = dataset.exposure.geom.axes["energy_true"].edges
        key = model, edges.value.tobytes(), edges.unit, dataset.psf is not None and dataset.name
        if key not in self._fluxes:
            with scalable(model, self.model):
                flux = self._fluxes[key] = self.placements[index].flux(model, dataset)
            is_empty = model is self.model and not flux.any()
            if is_empty or not np.isfinite(flux).all() or flux.min() < 0:
                scales = [f"{p.name} = {p.quantity:.3g}" for p in scale_parameters(model)]
                raise ValueError(
                    f"Model {model.name} predicts a zero, negative or NaN flux "
                    f"({listed(scales)}). Give it a positive amplitude, and a spectrum defined on "
                    "the whole true-energy axis."
                )
        return self._fluxes[key]

    @property
    def geometry(self) -> Geometry | None:
        """That of the first usable run."""
        return self.runs[0].run.geometry if self.runs else None

    def _good_times(self) -> list[Array]:
        return [each.run.gti for each in self.runs if len(each.run.gti)]

    def good_time(self) -> GTI | None:
        """Return the union of the good time of the runs that are used."""
        timed = [each.dataset for each in self.runs if len(each.run.gti)]
        if not timed:
            return None
        return to_gti(union(np.concatenate(self._good_times())), self.datasets[min(timed)].gti)


def checked(datasets: AnyDatasets) -> list[SpectrumDatasetOnOff]:
    """Return the datasets as a list, or raise unless they are 1D On/Off data."""
    result = [datasets] if isinstance(datasets, Dataset) else list(datasets)
    if not result:
        raise ValueError("There are no datasets. Check the selection of observations.")
    check_limit("runs", len(result), "Analyse them in several parts.")
    for dataset in result:
        check_dataset(dataset)
    if len({dataset.name for dataset in result}) < len(result):
        Datasets(result)  # raises Gammapy's own error
    return result


def require_events(datasets: list[SpectrumDatasetOnOff]) -> list[SpectrumDatasetOnOff]:
    """Return some ``datasets``, or raise if one has counts alone."""
    for dataset in datasets:
        if not isinstance(dataset, HoldsRuns):
            raise TypeError(f"Dataset {dataset.name} has no events. Pass it through BasilMaker.")
    return datasets


def _check_telescopes(datasets: Sequence[SpectrumDatasetOnOff]) -> None:
    tables = [dataset.meta_table for dataset in datasets if dataset.meta_table is not None]
    names = {
        name
        for t in tables
        if "TELESCOP" in t.colnames
        for name in np.asarray(t["TELESCOP"]).astype(str).flat
    }
    if len(names) > 1:
        raise ValueError(
            f"All datasets must use the same value of the 'TELESCOP' meta keyword, but they have "
            f"{listed(sorted(names))}. Pass allow_multiple_telescopes=True to combine them."
        )
