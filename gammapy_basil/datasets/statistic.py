"""The BASiL likelihood as a Gammapy fit statistic: build once, replace the signal, take ln m(1)."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
from gammapy.datasets import Datasets, SpectrumDatasetOnOff
from gammapy.modeling import Fit
from gammapy.modeling.models import SkyModel
from gammapy.stats.fit_statistics import FitStatistic

from ..checks.cuts import check_cuts
from ..checks.fits import (
    FittedDataset,
    check_joint_fit,
    check_models,
    check_result,
    check_start,
    is_ours,
    warn_of_lag,
)
from ..checks.places import check_places
from ..checks.runs import check_scoring
from ..forward.build import WIDEST_IN_FITS, build
from ..forward.cells import joined
from ..forward.fluxes import has_free_place
from ..forward.maps import MapValues, check_dataset
from ..forward.placement import Placement, placement_of, position_bins
from ..forward.run_set import HoldsRuns, RunSet, run_set_of
from ..forward.sources import Source, sources_in
from ..forward.temporal import is_timed, temporal_factor
from ..forward.usable import usable_runs
from ..likelihoods.aperture import PositionBins
from ..likelihoods.sky_shape import sky_shape
from ..utils.arrays import count_pairs, normalised
from ..utils.limits import check_limit
from ..utils.types import Array
from .below_zero import log_m_at_any_sign
from .flare_time import prepare_free_times, return_bounds
from .running_fit import RunningFit, running_fit

#: Groups and bins are chosen for this power law, so that they stay put as parameters change.
REFERENCE_INDEX, REFERENCE_FLUX = 2.5, 1e-11
#: A minimiser backs away from this value, which it gets where the model overflows or is undefined.
HOPELESS = 1e30
#: A true-energy bin that expects fewer events than this expects none. All that it would add is
#: rounding noise, which a minimiser takes for a curvature, and turns into an error and a limit.
NO_EVENTS = 1e-12


def reference_spectrum(true_edges: Array) -> Array:
    """Return that power law's flux in cm⁻² s⁻¹, in bins with these ``true_edges`` in TeV."""
    return -np.diff(true_edges ** (1 - REFERENCE_INDEX)) * REFERENCE_FLUX


class Built:
    """A ``dataset``'s likelihood, for any models.

    It follows from its ``maps`` and its ``key`` alone: the runs, their events' checksums, and the
    position's bins.
    """

    def __init__(
        self,
        dataset: SpectrumDatasetOnOff,
        maps: MapValues,
        key: tuple[RunSet, list[int], PositionBins],
    ) -> None:
        self.maps, self.key = maps, key
        #: The state of the models that have last been checked outside a fit.
        self.checked: list[tuple] = []
        check_dataset(dataset)
        spectrum = reference_spectrum(maps.true_edges)
        self.runs = usable_runs([dataset], lambda _: spectrum)
        if not self.runs:
            return
        check_scoring(self.runs)
        self.cells = joined(self.runs, [x.bin for x in self.runs], key[2], is_timed(key[0].runs))
        check_limit(
            "cells × true-energy bins in a fit",
            self.cells.response.size,
            "Use a coarser energy axis or true-energy axis.",
        )
        check_cuts(self.cells)
        reference = Source("reference", np.tile(spectrum, (len(self.runs), 1)))
        self.model, self.layout = build(self.cells, [reference], WIDEST_IN_FITS)

        #: In cm² s, as (run, true energy).
        self.exposure = np.array([each.response[:, each.used].sum(axis=1) for each in self.runs])
        groups = self.layout.groups
        shape = groups.weight.size, maps.n_on.size
        #: Shares each group's statistic evenly among its energy bins.
        self.to_bins = normalised(1.0 * (count_pairs(groups.of_cell, groups.cells.slot, shape) > 0))

    def sources(self, dataset: SpectrumDatasetOnOff, placement: Placement) -> list[Source]:
        """Return a ``dataset``'s models as they are now, given their ``placement``."""
        flux = functools.cache(lambda _, model: placement.flux(model, dataset))
        measured, clocks = [placement.models], self.cells.clocks
        return sources_in(self.runs, [placement], flux, measured, clocks, in_fit=True)


def _placement(dataset: SpectrumDatasetOnOff) -> Placement:
    """Place every model that states where it is, so that a scan of a frozen position has no step.

    Only for an uncorrected exposure is a frozen one meant to give the flux within the region.
    """
    is_uncorrected = any(run.is_uncorrected for run in run_set_of(dataset).runs)
    models = [each for each in dataset.models or () if getattr(each, "spatial_model", None)]
    stated = [x for x in models if sky_shape(x.spatial_model).position and not is_uncorrected]
    return placement_of(dataset, [*stated, *filter(has_free_place, models)])


def _built(dataset: SpectrumDatasetOnOff, placement: Placement) -> Built:
    """Return what the dataset keeps, or build anew if anything that it follows from has changed."""
    run_set, maps, kept = run_set_of(dataset), MapValues.of(dataset), vars(dataset).get("_built")
    checksums = [events.checksum() for run in run_set.runs for events in (run.on, run.off)]
    key = run_set, checksums, position_bins([dataset], [placement], PositionBins.RINGS_OF_PIXELS)
    if not (isinstance(kept, Built) and kept.key == key and maps.equals(kept.maps)):
        kept = vars(dataset)["_built"] = Built(dataset, maps, key)
    return kept


def _has_data(dataset: SpectrumDatasetOnOff) -> bool:
    return dataset.counts_off is not None and bool(
        run_set_of(dataset).runs or dataset.counts.data.any()
    )


def _statistic(dataset: SpectrumDatasetOnOff) -> Array:
    """Return -2 ln m per energy bin."""
    if not _has_data(dataset):
        return np.zeros(dataset.counts.data.size)
    placement = _placement(dataset)
    built = _built(dataset, placement)
    if not (built.runs and placement.models):
        check_places([dataset], [placement])
        return np.zeros(built.maps.n_on.size)
    _require_one_mean(placement.models, built)
    # A fit checks its models at its start. On its way, they may be anywhere.
    state = list(map(_state, placement.models))
    if placement.unplaced or (state != built.checked and running_fit() is None):
        check_models(_fitted([dataset]), are_all=False)
        built.checked = state

    sources, reference = (
        built.sources(dataset, placement),
        reference_spectrum(built.maps.true_edges),
    )
    if not all(np.abs(source.flux / reference).max() < HOPELESS for source in sources):
        return np.full(built.maps.n_on.size, HOPELESS)
    events = [(np.abs(source.flux) * built.exposure).sum(axis=0) for source in sources]
    sources = [
        x._replace(flux=x.flux * (own >= NO_EVENTS)) for x, own in zip(sources, events, strict=True)
    ]
    return -2 * log_m_at_any_sign(built.model, built.layout, sources) @ built.to_bins + 0.0


def _state(model: SkyModel) -> tuple:
    """Return what a user may change in a model between fits, and a fit leaves alone."""
    parts = model.spatial_model, model.temporal_model
    return model, *parts, [p.value if p.frozen else None for p in model.parameters]


def _require_one_mean(models: Sequence[SkyModel], built: Built) -> None:
    """Raise if a stack's runs differ in a model's brightness, and the time is not scored."""
    for model in models if len(built.runs) > 1 and not built.cells.clocks else ():
        if model.temporal_model is not None:
            first, *others = (temporal_factor(model, x.run.gti, x.true_edges) for x in built.runs)
            if not np.allclose(np.array(others), first, rtol=1e-9, atol=0):
                raise ValueError(
                    f"Model {model.name} varies in time, and its dataset is a stack. Fit the runs "
                    "jointly instead, or multiply the likelihood by TimeLikelihood()."
                )


def _fitted(datasets: Iterable[SpectrumDatasetOnOff]) -> list[FittedDataset]:
    """Return what the checks need of those of some datasets that have usable cells."""
    result = []
    for dataset in filter(_has_data, datasets):
        placement = _placement(dataset)
        if (built := _built(dataset, placement)).runs:
            sources = zip(placement.models, built.sources(dataset, placement), strict=True)
            with np.errstate(invalid="ignore"):  # a model that is NaN has a check of its own
                events = {
                    x: float(np.abs(source.events(built.cells)).sum()) for x, source in sources
                }
            result.append(FittedDataset(dataset, placement, built.runs, built.layout, events))
    return result


def prepare_fit() -> None:
    """If a method of Gammapy's `Fit` or `Sampler` is starting now, check it and get it ready."""
    running = running_fit()
    if running is None or running.starting is None or not any(map(is_ours, running.starting)):
        return
    fit, methods, datasets, is_done = running
    assert datasets is not None
    steps = methods[1:] if isinstance(fit, Fit) and methods[0] == "run" else methods
    if not steps:  # the calls that Fit.run makes will come here too
        return
    if not is_done:
        prepare_free_times(datasets, steps[-1])
    try:
        if len(steps) == 1:
            _check_fit(running, _fitted(filter(is_ours, datasets)), datasets)
    except Exception:
        return_bounds()
        raise


def _check_fit(running: RunningFit, fitted: list[FittedDataset], every: Datasets) -> None:
    """Check the ``fitted`` datasets among ``every``, for the method that a user has called."""
    if running.methods[-1] == "covariance":
        check_result(fitted)
        return
    check_models(fitted, are_all=True)
    check_joint_fit(fitted)
    # The statistic is right whatever is free. Only a minimiser needs to see every parameter.
    if running.methods[-1] == "optimize":
        check_start(fitted, every)
    if running.methods == ("run", "optimize"):
        warn_of_lag(fitted, running.fit)


class BasilFitStatistic(FitStatistic):
    """Minus twice the log of the marginal likelihood, which is 0 without any signal."""

    @classmethod
    def stat_array_dataset(cls, dataset: SpectrumDatasetOnOff) -> Array:
        """Return the statistic per energy bin. Merged bins share theirs evenly."""
        return_bounds()
        if not isinstance(dataset, HoldsRuns):
            raise TypeError(
                f"The 'basil' statistic needs events, and dataset {dataset.name} has none. Pass it "
                "through BasilMaker."
            )
        return _statistic(dataset).reshape(dataset.data_shape)

    @classmethod
    def stat_sum_dataset(cls, dataset: SpectrumDatasetOnOff) -> float:
        """Return the sum over the bins, in which the masks are already applied."""
        return float(cls.stat_array_dataset(dataset).sum())
