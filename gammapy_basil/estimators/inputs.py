"""Checking the datasets and their models, and measuring their runs."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, zip_longest
from typing import TypeAlias

import astropy.units as u
import numpy as np
from gammapy.data import GTI
from gammapy.datasets import Dataset, Datasets, SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel

from ..datasets.advice import (
    check_places,
    warn_of_extent,
)
from ..datasets.cells import Factors
from ..datasets.clock import Clock
from ..datasets.components import components_of, needs_pixels, source_for
from ..datasets.fluxes import folds_with_own_psf, has_free_place, reaches_region, scale_parameters
from ..datasets.maps import MapValues, axis_edges, check_dataset, mask_of
from ..datasets.measure import MeasuredRun, Request, in_merging_order, measure_runs
from ..datasets.repeats import refuse_repeats
from ..datasets.run import Run
from ..datasets.run_checks import check_scoring
from ..datasets.run_set import HoldsRuns, run_set_of
from ..datasets.temporal import is_timed, temporal_factor
from ..datasets.time_checks import check_light_curve, require_light, require_light_curve
from ..inference.point import Freedom
from ..likelihoods.geometry import Geometry
from ..utils.limits import check_limit
from ..utils.messages import listed, warn
from ..utils.times import gti_intervals, to_gti, union
from ..utils.types import Array
from .edges import snap
from .freedom import free_norms, free_place, free_scales, scalable
from .reach import Reach
from .sources import measured_models, relative_error, source_model

AnyDatasets: TypeAlias = Datasets | Iterable[SpectrumDatasetOnOff] | SpectrumDatasetOnOff


class Inputs:
    """What an estimator is given, checked and measured run by run.

    Attributes
    ----------
    datasets, names, components : list
        The datasets, and each one's name and `~gammapy_basil.datasets.components.Components`.
    model : `~gammapy.modeling.models.SkyModel`
        The measured source.
    known, known_names : list
        Each dataset's models that the norm does not scale; and the names of those that stand first,
        second and so on in any dataset.
    binning : `~gammapy_basil.estimators.edges.Binning`
        The flux points' energy bins.
    runs : list of `~gammapy_basil.datasets.measure.MeasuredRun`
        Those with exposure in any of these bins.
    reach : `~gammapy_basil.estimators.reach.Reach`
        In which of those bins the source can be measured.
    freedom : `~gammapy_basil.inference.point.Freedom`
        What is integrated out of each point.
    """

    def __init__(
        self,
        datasets: list[SpectrumDatasetOnOff],
        source: int | str,
        energy_edges: u.Quantity,
        allow_multiple_telescopes: bool,
        reoptimize: bool,
        n_times: int | None = None,
    ) -> None:
        """Take `checked` datasets and, for a light curve, the number of its time bins."""
        self.datasets = datasets
        self.names = [dataset.name for dataset in self.datasets]
        if not allow_multiple_telescopes:
            _check_telescopes(self.datasets)
        self.model = source_model(self.datasets, source)
        self.binning = snap(self.datasets, energy_edges)
        n_points = self.binning.axis.nbin * (n_times or 1)
        check_limit("flux points", n_points, "Use fewer time or energy bins.")
        check_limit("flux points × datasets", n_points * len(datasets), "Stack the datasets first.")

        moving = [self.model] if reoptimize and has_free_place(self.model) else []
        self.components = [components_of(dataset, moving) for dataset in self.datasets]
        measured = measured_models(self.model, self.components, self.binning.axis.edges)
        self.known = [
            [model for model in each.models if model not in own]
            for each, own in zip(self.components, measured, strict=True)
        ]
        # Another target, whose datasets the source is not set on, has no bearing on the source.
        beside = (models for models, own in zip(self.known, measured, strict=True) if own)
        others = list(dict.fromkeys(chain(*beside)))
        if any(free_scales(model, self.model) for model in others):
            # A free norm is one model's, in all datasets.
            self.known = [list(dict.fromkeys(chain(others, *self.known)))] * len(self.datasets)
        self.known_names = [
            list(dict.fromkeys(model.name for model in models if model is not None))
            for models in zip_longest(*self.known)
        ]
        self._fluxes: dict[tuple, Array] = {}
        each_runs = [run_set_of(dataset).runs for dataset in self.datasets]
        # A light curve's own bins take the place of the time as a mark.
        self._is_timed = n_times is None and any(map(is_timed, each_runs))
        self._n_timed = self._is_timed * sum(len(runs) or 1 for runs in each_runs)
        self._check_light_curves(n_times is not None)

        left_out = [dataset.name for dataset in self.datasets if dataset.counts_off is None]
        if left_out:
            warn(
                f"No Off region fits in {listed(left_out, 1000)}: left out. A smaller On region or "
                "exclusion mask would keep such runs."
            )
        factors = Factors(any(map(needs_pixels, self.datasets, self.components)))
        self.reach = Reach(self.binning.axis.edges.to_value("TeV"))
        self.runs = in_merging_order(
            [run for index in range(len(self.datasets)) for run in self._measure(index, factors)]
        )
        check_limit("runs", len(self.runs), "Analyse them in several parts.")
        self._check_position()
        refuse_repeats(self.runs)
        check_scoring(self.runs)
        geometry = self._imaged_region()
        self._warn_of_models(geometry, bool(moving))
        self.freedom = Freedom(
            free_norms(self.model, others, self._at_own_place(others)),
            free_place(self.model, geometry) if moving else None,
        )

    def _warn_of_models(self, geometry: Geometry | None, is_moving: bool) -> None:
        """Warn of the models' spectra, light curves and places. See `_imaged_region`."""
        self.reach.warn(self.model.name)
        check_places(self.datasets, self.components)
        if geometry:
            warn_of_extent(self.model, geometry, is_moving)

    def _at_own_place(self, others: Sequence[SkyModel]) -> set[SkyModel]:
        """Return the models, such as some ``others``, whose events fall just as the source's do."""
        scored = (each.scored() for each in self.components if self.model in each.scored())
        spatial = self.model.spatial_model
        fixed = None if has_free_place(self.model) else source_for(spatial).digest
        return {model for models in scored for model in models} | {
            model
            for model in others
            if model.spatial_model is spatial or source_for(model.spatial_model).digest == fixed
        }

    def _check_light_curves(self, has_time_bins: bool) -> None:
        every = list(dict.fromkeys(model for each in self.components for model in each.models))
        if self._is_timed:
            require_light_curve(every)
        for model in (model for model in every if model.temporal_model):
            if has_time_bins and model.temporal_model.is_energy_dependent:
                raise ValueError(
                    f"The temporal model of {model.name} depends on the energy, and a light curve "
                    "cannot apply that. Leave the lag out, or loop over dataset.select_time."
                )
            pairs = zip(self.datasets, self.components, strict=True)
            own = [dataset for dataset, each in pairs if model in each.models]
            times = [run.gti for dataset in own for run in run_set_of(dataset).runs]
            clocks = map(Clock, times or [gti_intervals(dataset.gti) for dataset in own])
            peak = check_light_curve(model, clocks, axis_edges(own[0].exposure, "energy_true"))
            if model is self.model:
                require_light(model, peak)

    def _imaged_region(self) -> Geometry | None:
        """Return the geometry of the source's On region, if its events tell its place and shape."""
        pairs = [(self.components[each.dataset], each.run.geometry) for each in self.runs]
        own = [(each, geometry) for each, geometry in pairs if self.model in each.models]
        return own[0][1] if own and all(each.has_image for each, _ in own) else None

    def _check_position(self) -> None:
        reaches = [
            self.model in components.models
            and reaches_region(self.model, dataset.counts.geom, folds_with_own_psf(dataset))
            for dataset, components in zip(self.datasets, self.components, strict=True)
            if dataset.counts_off is not None
            and mask_of(dataset, dataset.mask_safe, dataset.mask_fit).any()
        ]
        if reaches and not any(reaches):
            raise ValueError(
                f"Model {self.model.name} lies outside the On region of every usable dataset, or "
                "is set on none of them. Check its position and frame."
            )

    def _measure(self, index: int, factors: Factors) -> Iterator[MeasuredRun]:
        dataset = self.datasets[index]
        if dataset.counts_off is None:
            return
        bins, (first, *_, stop) = np.arange(dataset.counts.data.size), self.binning.bins[index]

        def fluxes(run: Run) -> Array:
            return self.fluxes(index, maps.true_edges, run.gti)

        maps, components = MapValues.of(dataset), self.components[index]
        emitters, _ = components.emitters(self._is_timed)
        wanted = (bins >= first) & (bins < stop)
        request = Request(index, wanted, components.placed, emitters, fluxes, False, self._n_timed)
        for number, model in enumerate(self.components[index].models):
            if model not in self.known[index]:
                self.reach.add(maps, self.binning.bins[index], model, self._flux(index, number))
        yield from measure_runs(dataset, maps, request, factors)

    def fluxes(self, index: int, true_edges: Array, intervals: Array) -> Array:
        """Return a dataset's mean fluxes in cm⁻² s⁻¹, as (source, emitter, true energy).

        Source 0 is the measured one, and the others are the dataset's `known` models.

        Parameters
        ----------
        index : int
            The dataset's place among the datasets.
        true_edges : `~numpy.ndarray`
            Its true energies in TeV.
        intervals : `~numpy.ndarray`
            The time to average over, in seconds, as (interval, 2).
        """
        components, known = self.components[index], self.known[index]
        emitters, emitter_of = components.emitters(self._is_timed)
        result = np.zeros((1 + len(self.known_names), len(emitters), true_edges.size - 1))
        for number, (model, emitter) in enumerate(zip(components.models, emitter_of, strict=True)):
            in_time = temporal_factor(model, intervals, true_edges)
            source = 1 + known.index(model) if model in known else 0
            result[source, emitter] += self._flux(index, number) * in_time
        return result

    def known_errors(self) -> Array:
        """Return the relative error of the known fluxes in the runs' cells, as (cell, source)."""
        energy = np.concatenate([each.cells.energy[each.used] for each in self.runs])
        dataset = np.concatenate([np.full(each.used.size, each.dataset) for each in self.runs])
        errors = np.zeros((energy.size, len(self.known_names)))
        for source, models in enumerate(zip_longest(*self.known)):
            for model in set(models) - {None}:
                here = np.array([each is model for each in models])[dataset]
                errors[here, source] = relative_error(model, energy[here])
        return errors

    def _flux(self, index: int, number: int) -> Array:
        """Return one model's flux per true-energy bin, computed once for all like datasets."""
        dataset, components = self.datasets[index], self.components[index]
        model, edges = components.models[number], dataset.exposure.geom.axes["energy_true"].edges
        key = (
            id(model),
            edges.value.tobytes(),
            edges.unit,
            dataset.psf is not None and dataset.name,
        )
        if key not in self._fluxes:
            with scalable(model, self.model):
                flux = self._fluxes[key] = components.flux(number, dataset)
            is_empty = model is self.model and not flux.any()
            if is_empty or not np.isfinite(flux).all() or flux.min() < 0:
                scales = [f"{p.name} = {p.quantity:.3g}" for p in scale_parameters(model)]
                raise ValueError(
                    f"Model {model.name} predicts a zero, negative or NaN flux "
                    f"({listed(scales)}). Give it a positive amplitude, and a spectrum defined on "
                    "the whole true-energy axis."
                )
        return self._fluxes[key]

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
