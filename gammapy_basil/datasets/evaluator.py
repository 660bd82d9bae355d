"""Gammapy's predicted counts, made to agree with the likelihood on what counts and when."""

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.datasets.evaluator import MapEvaluator
from gammapy.maps import RegionNDMap
from gammapy.modeling.models import SkyModel

from ..forward.fluxes import folds_with_own_psf, reaches_region
from ..forward.maps import MapValues, axis_edges, map_like
from ..forward.marks.position import PositionMark
from ..forward.placement import placement_of, position_bins
from ..forward.run_cells import RunCells
from ..forward.run_set import run_set_of
from ..forward.temporal import temporal_factor
from ..likelihoods.direction import Direction
from ..likelihoods.psf import source_of
from ..utils.times import gti_intervals
from ..utils.types import Array


class RegionEvaluator(MapEvaluator):
    """With this, ``npred`` and the plots of a `BasilDataset` show the model that was fitted."""

    #: The events of a model that is placed or varies, which Gammapy cannot compute.
    own_npred: RegionNDMap | None = None

    def compute_temporal_norm(self) -> Array:
        """Return the temporal model's mean over the good time, as (true energy or 1, 1, 1)."""
        true_edges = axis_edges(self.exposure, "energy_true")
        mean = temporal_factor(self.model, gti_intervals(self.gti), true_edges)
        return np.reshape(mean, (-1, 1, 1))

    def compute_npred(self) -> RegionNDMap:
        """Return the expected On events."""
        return super().compute_npred() if self.own_npred is None else self.own_npred


def use_region_evaluators(dataset: SpectrumDatasetOnOff, with_runs: SpectrumDatasetOnOff) -> None:
    """Give a dataset an up-to-date `RegionEvaluator` for each model.

    ``with_runs`` is the dataset itself, or the one of which it is a plain copy.
    """
    models = [evaluator.model for evaluator in dataset.evaluators.values()]
    is_plain = not _needs_own_counts(with_runs) and all(
        getattr(model, f"{part}_model", None) is None
        for model in models
        for part in ("spatial", "temporal")
    )
    has_counts = dataset.counts is not None
    counts = _own_counts(with_runs) if has_counts and not is_plain else {}
    for name, evaluator in dataset.evaluators.items():
        model = evaluator.model
        if not isinstance(evaluator, RegionEvaluator):
            # In its "global" mode, Gammapy leaves `contributes` alone.
            evaluator = dataset.evaluators[name] = RegionEvaluator(model, evaluation_mode="global")
        evaluator.gti = dataset.gti
        evaluator.own_npred = map_like(dataset.counts, counts[name]) if name in counts else None
        if isinstance(model, SkyModel) and has_counts:
            is_inside = reaches_region(model, dataset.counts.geom, folds_with_own_psf(with_runs))
            evaluator.contributes = is_inside or name in counts


def _needs_own_counts(dataset: SpectrumDatasetOnOff) -> bool:
    """Return whether Gammapy's counts would be wrong even for a steady model without a shape."""
    # It would apply a psf to a corrected exposure too, and knows the responses of one place alone.
    return dataset.psf is not None or any(
        run.offsets and (run.offsets.is_averaged or source_of(run.likelihood).model)
        for run in run_set_of(dataset).runs
    )


def _own_counts(dataset: SpectrumDatasetOnOff) -> dict[str, Array]:
    """Return the expected On events per energy bin that Gammapy cannot give, by model name.

    They are the `Source.events` of each model, with the PSF as the runs state it.
    """
    placement = placement_of(dataset)
    is_all = _needs_own_counts(dataset)
    wanted = [x for x in placement.models if is_all or x in placement.placed or x.temporal_model]
    if not wanted or not run_set_of(dataset).runs:
        return {}
    maps = MapValues.of(dataset)
    result = {model.name: np.zeros(maps.n_on.size) for model in wanted}
    fluxes = [placement.flux(model, dataset) for model in wanted]
    for run in run_set_of(dataset).following(maps, dataset.name):
        if not run.response.any():
            continue
        is_shaped = placement.placed or (run.offsets and source_of(run.likelihood).model)
        as_stated = [Direction(source_of(run.likelihood))] if is_shaped else []
        cells = RunCells(run, maps.true_edges, as_stated)
        position = PositionMark.of([cells], position_bins([], [placement]))
        for model, flux in zip(wanted, fluxes, strict=True):
            in_time = temporal_factor(model, run.gti, maps.true_edges)
            events = (cells.response.T * position.share(placement.shape(model))) @ (flux * in_time)
            np.add.at(result[model.name], run.bins(maps.edges)[cells.parent], events)
    return result
