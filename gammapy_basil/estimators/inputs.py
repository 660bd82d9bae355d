"""Checking the datasets and their models, and measuring their runs."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import astropy.units as u
import numpy as np
from gammapy.data import GTI
from gammapy.datasets import Dataset, Datasets, SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel

from ..datasets.advice import (
    warn_of_counts_only,
    warn_of_neighbours,
    warn_of_spatial_model,
    warn_of_wide_bins,
)
from ..datasets.cells import Factors
from ..datasets.components import components_of
from ..datasets.fluxes import reaches_region
from ..datasets.maps import MapValues, check_dataset, mask_of
from ..datasets.measure import MeasuredRun, Request, in_merging_order, measure_runs
from ..datasets.run import Run
from ..datasets.temporal import check_good_time, temporal_factor, warn_of_wrong_integral
from ..utils.limits import check_limit
from ..utils.messages import listed, warn
from ..utils.times import to_gti, union
from ..utils.types import Array
from .edges import snap

AnyDatasets: TypeAlias = Datasets | Iterable[SpectrumDatasetOnOff] | SpectrumDatasetOnOff


class Inputs:
    """What an estimator is given, checked and measured run by run.

    Attributes
    ----------
    datasets, names, components : list
        The datasets, and each one's name and `~gammapy_basil.datasets.components.Components`.
    model : `~gammapy.modeling.models.SkyModel`
        The measured source.
    binning : `~gammapy_basil.estimators.edges.Binning`
        The flux points' energy bins.
    runs : list of `~gammapy_basil.datasets.measure.MeasuredRun`
        Those with exposure in any of these bins.
    """

    def __init__(
        self,
        datasets: AnyDatasets,
        source: int | str,
        energy_edges: u.Quantity,
        allow_multiple_telescopes: bool,
        is_light_curve: bool = False,
    ) -> None:
        self.datasets = _checked(datasets)
        self.names = [dataset.name for dataset in self.datasets]
        if not allow_multiple_telescopes:
            _check_telescopes(self.datasets)
        self.model = _source_model(self.datasets, source)
        self.binning = snap(self.datasets, energy_edges)
        self.components = [components_of(dataset) for dataset in self.datasets]
        self._has_known = any(m is not self.model for each in self.components for m in each.models)
        self._fluxes: dict[tuple, Array] = {}

        left_out = [dataset.name for dataset in self.datasets if dataset.counts_off is None]
        if left_out:
            warn(
                f"No Off region fits in {listed(left_out, 1000)}: left out. A smaller On region or "
                "exclusion mask would keep such runs."
            )
        factors = Factors()
        self.runs = in_merging_order(
            [run for index in range(len(self.datasets)) for run in self._measure(index, factors)]
        )
        check_limit("runs", len(self.runs), "Analyse them in several parts.")
        self._check_position()
        check_good_time([each.run for each in self.runs], is_light_curve)
        warn_of_wrong_integral(self.model, self._good_times())
        warn_of_counts_only(self.runs)
        warn_of_wide_bins(self.runs)
        scored_in: dict[SkyModel, list[SpectrumDatasetOnOff]] = {}
        for dataset, components in zip(self.datasets, self.components, strict=True):
            for model in components.scored():
                scored_in.setdefault(model, []).append(dataset)
        for model, its_datasets in scored_in.items():
            warn_of_spatial_model(model, its_datasets)
        warn_of_neighbours(self.datasets, self.components)

    def _check_position(self) -> None:
        reaches = [
            self.model in components.models
            and reaches_region(self.model, dataset.counts.geom, dataset.psf is not None)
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
            return self.fluxes(index, len(run.response), run.gti)

        neighbours = self.components[index].neighbours
        request = Request(index, (bins >= first) & (bins < stop), neighbours, fluxes)
        yield from measure_runs(dataset, MapValues.of(dataset), request, factors)

    def fluxes(self, index: int, n_true: int, intervals: Array) -> Array:
        """Return a dataset's mean fluxes in cm⁻² s⁻¹, as (source, place on the sky, true energy).

        Source 0 is the measured one, and source 1, if there is one, is the sum of all others.

        Parameters
        ----------
        index : int
            The dataset's place among the datasets.
        n_true : int
            Its number of true-energy bins.
        intervals : `~numpy.ndarray`
            The time to average over, in seconds, as (interval, 2).
        """
        components = self.components[index]
        result = np.zeros((1 + self._has_known, 1 + len(components.neighbours), n_true))
        for number, (model, place) in enumerate(
            zip(components.models, components.places, strict=True)
        ):
            in_time = temporal_factor(model, intervals)
            result[int(model is not self.model), place] += self._flux(index, number) * in_time
        return result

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
            flux = self._fluxes[key] = components.flux(number, dataset)
            is_empty = model is self.model and not flux.any()
            if is_empty or not np.isfinite(flux).all() or flux.min() < 0:
                scales = [
                    f"{p.name} = {p.quantity:.3g}"
                    for p in model.spectral_model.parameters
                    if p.name in ("amplitude", "norm")
                ]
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


def _checked(datasets: AnyDatasets) -> list[SpectrumDatasetOnOff]:
    result = [datasets] if isinstance(datasets, Dataset) else list(datasets)
    if not result:
        raise ValueError("There are no datasets. Check the selection of observations.")
    check_limit("runs", len(result), "Analyse them in several parts.")
    for dataset in result:
        check_dataset(dataset)
    if len({dataset.name for dataset in result}) < len(result):
        Datasets(result)  # raises Gammapy's own error
    return result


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


def _source_model(datasets: Sequence[SpectrumDatasetOnOff], source: int | str) -> SkyModel:
    models = list({id(m): m for dataset in datasets for m in dataset.models or ()}.values())
    names = [model.name for model in models]
    if not models:
        raise ValueError(
            "The datasets have no model. Set one first: datasets.models = [SkyModel(...)]."
        )
    if len(set(names)) < len(names):
        raise ValueError(
            f"Different models share a name, among {listed(names)}. Set datasets.models once."
        )
    if source not in (names if isinstance(source, str) else range(-len(names), len(names))):
        raise ValueError(f"There is no source {source!r}. The models are: {listed(names)}.")
    model = models[names.index(source) if isinstance(source, str) else source]
    if not isinstance(model, SkyModel):
        raise ValueError(f"Source {source!r} is a {type(model).__name__}. Choose a SkyModel.")
    return model
