"""Checking the datasets and their models, and folding them into cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gammapy.data import GTI
from gammapy.datasets import Dataset, Datasets
from gammapy.modeling.models import SkyModel, SpectralModel

from ..datasets.advice import warn_of_counts_only, warn_of_spatial_model
from ..datasets.cells import Cells, cells_of, check_dataset
from ..datasets.cuts import check_cuts
from ..datasets.fluxes import sky_models, true_flux
from ..datasets.marks import Templates
from ..datasets.run import Run, exposure_of, mask_of
from ..datasets.temporal import check_good_time, temporal_factor, warn_of_wrong_integral
from ..utils.limits import check_limit
from ..utils.messages import listed, warn
from ..utils.times import to_gti, union
from ..utils.types import Array
from .edges import snap


class Inputs:
    """The datasets as cells, with the source's model and the flux points' energy bins."""

    def __init__(
        self,
        datasets: Any,
        source: int | str,
        energy_edges: Any,
        allow_multiple_telescopes: bool,
        is_light_curve: bool = False,
    ) -> None:
        self.datasets: list[Any] = [datasets] if isinstance(datasets, Dataset) else list(datasets)
        if not self.datasets:
            raise ValueError("There are no datasets. Check the selection of observations.")
        check_limit("runs", len(self.datasets), "Analyse them in several parts.")
        for dataset in self.datasets:
            check_dataset(dataset)
        self.names = [dataset.name for dataset in self.datasets]
        if len(set(self.names)) < len(self.names):
            Datasets(self.datasets)  # raises Gammapy's own error
        if not allow_multiple_telescopes:
            _check_telescopes(self.datasets)
        self.model = _source_model(self.datasets, source)
        self.binning = snap(self.datasets, energy_edges)
        self._fluxes: dict[tuple, Array] = {}

        left_out = [dataset.name for dataset in self.datasets if dataset.counts_off is None]
        if left_out:
            warn(
                f"No Off region fits in {listed(left_out, 1000)}: left out. A smaller On region or "
                "exclusion mask would keep such runs."
            )
        templates = Templates()
        self.cells: list[Cells] = []
        for index, dataset in enumerate(self.datasets):
            if dataset.counts_off is not None:
                self.cells += self._cells(index, templates)
        check_limit("runs", len(self.cells), "Analyse them in several parts.")
        check_limit(
            "events",
            sum(c.on.cell.size + c.off.cell.size for c in self.cells),
            "Use fewer runs or a cut.",
        )
        safe = [
            d
            for d in self.datasets
            if d.counts_off is not None and mask_of(d, d.mask_safe, d.mask_fit).any()
        ]
        if safe and not any(self.model in sky_models(dataset) for dataset in safe):
            raise ValueError(
                f"Model {self.model.name} lies outside the On region of every usable dataset, or "
                "is set on none of them. Check its position and frame."
            )
        check_cuts(self.cells)
        sources = [cells.source for cells in self.cells]
        check_good_time(
            [self.datasets[s.dataset]._runs[s.run] for s in sources if s.has_events], is_light_curve
        )
        warn_of_wrong_integral(self.model, [s.gti for s in sources if len(s.gti)])
        warn_of_counts_only(self.cells)
        warn_of_spatial_model(self.model, self.datasets)

    def flux(self, model: SkyModel, dataset: Any) -> Array:
        """Return a model's flux per true-energy bin, computed once for all like datasets."""
        exposure_of(dataset)
        edges = dataset.exposure.geom.axes["energy_true"].edges
        key = (
            id(model),
            edges.value.tobytes(),
            edges.unit,
            dataset.psf is not None and dataset.name,
        )
        if key not in self._fluxes:
            flux = self._fluxes[key] = true_flux(model, dataset)
            if (
                not np.isfinite(flux).all()
                or flux.min() < 0
                or (model.name == self.model.name and not flux.any())
            ):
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

    def _cells(self, index: int, templates: Templates) -> list[Cells]:
        dataset = self.datasets[index]
        bins = np.arange(dataset.counts.data.size)
        wanted = (bins >= self.binning.bins[index, 0]) & (bins < self.binning.bins[index, -1])
        models = [(model, self.flux(model, dataset)) for model in sky_models(dataset)]

        def fluxes(run: Run) -> tuple[Array, Array]:
            both = np.zeros((2, len(run.response)))
            for model, flux in models:
                both[int(model.name != self.model.name)] += flux * temporal_factor(model, run.gti)
            return both[0], both[1]

        return list(cells_of(dataset, index, wanted, fluxes, templates))

    def good_time(self) -> GTI | None:
        """Return the union of the good time of the runs that are used."""
        sources = [cells.source for cells in self.cells if len(cells.source.gti)]
        if not sources:
            return None
        intervals = union(np.concatenate([source.gti for source in sources]))
        return to_gti(intervals, like=self.datasets[sources[0].dataset].gti)

    def reference_model(self) -> SpectralModel:
        """Return a copy of the source's spectrum."""
        return self.model.spectral_model.copy()


def _check_telescopes(datasets: Sequence[Any]) -> None:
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


def _source_model(datasets: Sequence[Any], source: int | str) -> SkyModel:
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
