"""The likelihood as a Gammapy fit statistic: build once, replace the signal, and take ln m(1)."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from gammapy.datasets import Datasets, SpectrumDatasetOnOff
from gammapy.modeling import Fit
from gammapy.modeling.models import SkyModel
from gammapy.stats.fit_statistics import FitStatistic

from ..checks.fits import (
    FittedDataset,
    check_joint_fit,
    check_models,
    check_result,
    check_start,
    is_ours,
    warn_of_lag,
)
from ..checks.places import check_places, warn_of_size
from ..forward.placement import Placement
from ..forward.run_set import HoldsRuns
from ..forward.sources import choices_of
from ..forward.temporal import temporal_factor
from ..utils.arrays import count_pairs, normalised
from ..utils.types import Array
from .below_zero import log_m_at_any_sign
from .built import Built, built_for, families, has_data, placement_in_fit, reference_spectrum
from .flare_time import prepare_free_times, return_bounds
from .running_fit import RunningFit, running_fit, running_sum
from .start_place import start_at_peaks

#: A minimiser backs away from this value, which it gets where the model overflows or is undefined.
HOPELESS = 1e30
#: A true-energy bin that expects fewer events than this expects none. All that it would add is
#: rounding noise, which a minimiser takes for a curvature, and turns into an error and a limit.
NO_EVENTS = 1e-12


def _by_group(family: Sequence[SpectrumDatasetOnOff]) -> tuple[Array, Built]:
    """Return -2 ln m for each group of one of the `families`, which has none without a model."""
    placements = list(map(placement_in_fit, family))
    built = built_for(family, placements)
    models = list(dict.fromkeys(model for each in placements for model in each.models))
    if not (built.runs and any(placements[each.dataset].models for each in built.runs)):
        if running_fit() is None:  # a minimiser may try any place
            check_places(family, placements)
        return np.zeros(0), built
    _require_one_mean(placements, built)
    # A fit checks its models at its start. On its way, they may be anywhere.
    state, has_unplaced = list(map(_state, models)), any(each.unplaced for each in placements)
    if has_unplaced or (state != built.checked and running_fit() is None):
        check_models(_fitted(family), are_all=False)
        built.checked = state

    sources = built.sources(family, placements)
    reference = reference_spectrum(built.maps[0].true_edges)
    if not all(np.abs(source.flux / reference).max() < HOPELESS for source in sources):
        return np.full(built.layout.groups.weight.size, HOPELESS), built
    events = [(np.abs(source.flux) * built.exposure).sum(axis=0) for source in sources]
    sources = [
        x._replace(flux=x.flux * (own >= NO_EVENTS)) for x, own in zip(sources, events, strict=True)
    ]
    return -2 * log_m_at_any_sign(built.model, built.layout, sources), built


def _by_energy(dataset: SpectrumDatasetOnOff) -> Array:
    """Return one dataset's -2 ln m. Each group's is shared evenly among its energy bins."""
    size = dataset.counts.data.size
    if not has_data(dataset):
        return np.zeros(size)
    values, built = _by_group([dataset])
    if not values.size:
        return np.zeros(size)
    groups = built.layout.groups
    is_in = count_pairs(groups.of_cell, groups.cells.slot, (values.size, size)) > 0
    return values @ normalised(1.0 * is_in) + 0.0


def _state(model: SkyModel) -> tuple:
    """Return what a user may change in a model between fits, and a fit leaves alone."""
    parts = model.spatial_model, model.temporal_model
    return model, *parts, [p.value if p.frozen else None for p in model.parameters]


def _require_one_mean(placements: Sequence[Placement], built: Built) -> None:
    """Raise if a stack's runs differ in a model's brightness, and the time is not scored."""
    runs_of = defaultdict(list)
    for each in () if built.cells.clocks else built.runs:
        for model in (x for x in placements[each.dataset].models if x.temporal_model):
            runs_of[model, each.dataset].append(each)
    for (model, _), runs in runs_of.items():
        if len(runs) > 1:
            first, *others = (temporal_factor(model, x.run.gti, x.true_edges) for x in runs)
            if not np.allclose(np.array(others), first, rtol=1e-9, atol=0):
                raise ValueError(
                    f"Model {model.name} varies in time, and its dataset is a stack. Fit the runs "
                    "jointly instead, or multiply the likelihood by TimeLikelihood()."
                )


def _fitted(datasets: Iterable[SpectrumDatasetOnOff]) -> list[FittedDataset]:
    """Return what the checks need of those of some datasets that have usable cells."""
    result = []
    for family in families(datasets):
        placements = list(map(placement_in_fit, family))
        built, runs_of = built_for(family, placements), defaultdict(list)
        if not built.runs:
            continue
        for each in built.runs:
            runs_of[each.dataset].append(each)
        events: dict[str, Array] = defaultdict(lambda: np.zeros(len(placements)))  # noqa: B023
        with np.errstate(invalid="ignore"):  # a model that is NaN has a check of its own
            for source in built.sources(family, placements):
                by_cell = np.abs(source.events(built.cells)).sum(axis=1)
                events[source.name] += np.bincount(built.cells.dataset, by_cell, len(family))
        for index, runs in sorted(runs_of.items()):
            own = {x: float(events[x.name][index]) for x in placements[index].models}
            result.append(FittedDataset(family[index], placements[index], runs, built.layout, own))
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
        _warn_of_sizes(every)
        return
    check_models(fitted, are_all=True)
    check_joint_fit(fitted)
    # The statistic is right whatever is free. Only a minimiser needs to see every parameter.
    if running.methods[-1] == "optimize":
        check_start(fitted, every)
        start_at_peaks(fitted, every)
    if running.methods == ("run", "optimize"):
        warn_of_lag(fitted, running.fit)


def _warn_of_sizes(datasets: Datasets) -> None:
    """Say so if a fit of some ``datasets`` has widened a source without a shape."""
    for family in families(filter(is_ours, datasets)):
        placements = list(map(placement_in_fit, family))
        built = built_for(family, placements)
        sources = built.sources(family, placements) if built.runs else []
        for choice in choices_of(sources):  # a fit has no other than the size
            signals = built.layout.signals([x._replace(flux=x.flux.clip(0)) for x in sources])
            shares = built.model.with_signals(signals).signal_shares(np.ones(1)).ravel()
            by_size = np.bincount([signal.chosen[0] for signal in signals], shares).tolist()
            sizes = dict(zip((shape.blur for shape in choice.shapes), by_size, strict=True))
            warn_of_size([model for each in placements for model in each.scored()], sizes)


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
        return _by_energy(dataset).reshape(dataset.data_shape)

    @classmethod
    def stat_sum_dataset(cls, dataset: SpectrumDatasetOnOff) -> float:
        """Return the sum over the bins, in which the masks are already applied.

        In ``Datasets.stat_sum``, the first of our datasets gives the joint statistic of them all.
        """
        every = running_sum()
        if every is not None and is_ours(dataset):
            return_bounds()
            if dataset is not next(filter(is_ours, every)):
                return 0.0
            return float(sum(_by_group(x)[0].sum() for x in families(filter(is_ours, every))))
        return float(cls.stat_array_dataset(dataset).sum())
