"""Errors and warnings about a fit as a whole, which no single dataset could give."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gammapy.datasets import Dataset, Datasets, SpectrumDatasetOnOff
from gammapy.modeling import Fit
from gammapy.modeling.models import SkyModel

from ..forward.clock import Clock
from ..forward.fluxes import has_free_place, position_outside, scale_parameters
from ..forward.layout import Layout
from ..forward.placement import Placement
from ..forward.run_cells import RunCells
from ..forward.run_set import HoldsRuns
from ..likelihoods.lag import LaggedTemporalModel
from ..likelihoods.sky_shape import sky_shape
from ..utils.messages import listed, warn
from .places import NEEDS_IMAGE, check_places, require_own_responses, warn_of_extent
from .repeats import refuse_repeats
from .runs import stated_errors
from .times import (
    check_light_curve,
    require_fine_energies,
    require_light,
    require_light_curve,
    require_visible_times,
    unknown,
)

#: So many datasets in a joint fit are refused, if they are biased together by half an error.
MANY_DATASETS, NOTABLE_BIAS = 5, 0.5
#: From a start with fewer events, a minimiser's first steps may change the statistic by less than
#: its rounding. Minuit's limit was right from 10⁻⁹ events, and wrong from 10⁻¹⁰.
TOO_FEW_EVENTS = 1e-7
#: A lag from fewer events rests on the few most energetic: see benchmarks/times/timing.py.
FEW_FOR_LAG = 300


class FittedDataset(NamedTuple):
    """What the checks need to know of one dataset that has usable cells."""

    dataset: SpectrumDatasetOnOff
    placement: Placement
    runs: Sequence[RunCells]
    #: Datasets that share one likelihood have the same.
    layout: Layout
    #: The events that each model in its On region expects.
    events: dict[SkyModel, float]

    @property
    def clocks(self) -> Sequence[Clock]:
        """See `Cells`."""
        return self.layout.groups.cells.clocks


def is_ours(dataset: Dataset) -> bool:
    """Return whether a ``dataset`` has the BASiL statistic."""
    return isinstance(dataset, HoldsRuns) and getattr(dataset, "stat_type", None) == "basil"


def holders(model: SkyModel, datasets: Datasets) -> list[Dataset]:
    """Return those ``datasets`` on which a ``model`` is set."""
    return [each for each in datasets if any(model is own for own in each.models or ())]


def check_models(datasets: Sequence[FittedDataset], are_all: bool) -> None:
    """Check the places and the light curves of some ``datasets``' models, as they stand.

    If those ``are_all`` of a fit, scored times need a light curve, with light in one of them.
    """
    check_places([each.dataset for each in datasets], [each.placement for each in datasets])
    require_own_responses(_models(datasets), [each.dataset for each in datasets])
    if are_all:
        require_light_curve(_models([each for each in datasets if each.clocks]))
    for model in _models(datasets):
        own = [each for each in datasets if model in each.events]
        is_fitted = len(model.spectral_model.parameters.free_parameters) > 0
        position = sky_shape(model.spatial_model).position
        if is_fitted and position and not has_free_place(model):
            _warn_of_extent(
                model, [x for x in own if position_outside(position, x.dataset.counts.geom) < 0]
            )
        if model.temporal_model is None:
            continue
        if any(each.prior is not None for each in model.temporal_model.parameters.free_parameters):
            require_fine_energies(model, own[0].runs[0].true_edges)  # a sampler starts anywhere
            continue
        peaks = [
            check_light_curve(
                model, x.clocks or (Clock(run.run.gti) for run in x.runs), x.runs[0].true_edges
            )
            for x in own
        ]
        if are_all and all(each.clocks for each in own):
            require_light(model, max(peaks))


def check_result(datasets: Sequence[FittedDataset]) -> None:
    """Warn of a model that a fit has moved largely outside some ``datasets``."""
    for model in filter(has_free_place, _models(datasets)):
        _warn_of_extent(model, [each for each in datasets if model in each.events])


def _models(datasets: Sequence[FittedDataset]) -> list[SkyModel]:
    return list(dict.fromkeys(model for each in datasets for model in each.events))


def _warn_of_extent(model: SkyModel, datasets: Sequence[FittedDataset]) -> None:
    geometries = (each.runs[0].run.geometry for each in datasets if each.placement.has_image)
    if geometry := next(geometries, None):
        warn_of_extent(model, geometry, has_free_place(model))


def warn_of_lag(datasets: Sequence[FittedDataset], fit: Fit) -> None:
    """Warn if a ``fit`` of some ``datasets`` will give a lag a doubtful error."""
    lagged = {
        model: temporal
        for model in _models([each for each in datasets if each.clocks])
        if isinstance(temporal := model.temporal_model, LaggedTemporalModel)
        and not temporal.lag.frozen
    }
    # Gammapy reports the estimate that Migrad has gathered on its way, and runs no Hesse after it.
    options = fit.optimize_opts
    is_rough = options.get("backend", fit.backend) == "minuit" and options.get("strategy", 1) < 2
    if lagged and sum(x.events.get(model, 0) for x in datasets for model in lagged) < FEW_FOR_LAG:
        warn(
            f"With under {FEW_FOR_LAG} events, a lag's likelihood is no parabola, and its error "
            "can show a lag that is not there. Take the interval from Fit.stat_profile, with "
            "reoptimize=True."
        )
    elif is_rough and any(len(each.parameters.free_parameters) > 1 for each in lagged.values()):
        warn(
            "A lag goes together with the flare's other parameters, and Fit's default errors can "
            "miss that. They are then too small, and a lag may be false. Take the interval from a "
            "profile, or use Fit(optimize_opts={'strategy': 2})."
        )


def check_joint_fit(datasets: Sequence[FittedDataset]) -> None:
    """Refuse what would bias a joint fit of ``datasets``, and say which errors are not shared."""
    refuse_repeats([run for each in datasets for run in each.runs])
    for model in _models(datasets):
        own = [each for each in datasets if model in each.events]
        by_layout: dict[Layout, list[RunCells]] = defaultdict(list)
        for each in own:
            by_layout[each.layout] += each.runs
        _refuse_many(model, list(by_layout))
        _warn_of_separate_errors(model, list(by_layout.values()))


def check_start(datasets: Sequence[FittedDataset], every: Datasets) -> None:
    """Raise if a minimiser cannot find a model's free parameters in our ``datasets``.

    ``every`` has all that are fitted, and another kind among them may see what ours cannot.
    """
    for model in _models(datasets):
        own = [each for each in datasets if model in each.events]
        others = [each for each in holders(model, every) if not is_ours(each)]
        if not any(each.placement.has_image for each in own) and not any(map(_has_pixels, others)):
            _require_held_place(model)
        if not any(each.clocks for each in own):
            require_visible_times(model, _n_means(model, datasets) + len(others))
        if not others:
            _require_events(model, sum(each.events[model] for each in own))


def _has_pixels(dataset: Dataset) -> bool:
    counts = getattr(dataset, "counts", None)
    return counts is not None and not counts.geom.is_region


def _n_means(model: SkyModel, datasets: Sequence[FittedDataset]) -> int:
    """Return in how many ``datasets`` a ``model``'s temporal part is seen, under any name."""
    temporal = model.temporal_model
    return sum(any(x.temporal_model is temporal for x in each.events) for each in datasets)


def _refuse_many(model: SkyModel, layouts: Sequence[Layout]) -> None:
    """Raise if what the levels' priors cost adds up over datasets whose cells cannot merge."""
    backgrounds = [each.background for each in layouts]
    lost = sum(
        x.alpha / (1 + x.alpha) @ (x.grid.groups.weight * x.volume_weight) for x in backgrounds
    )
    error = sum(x.groups.sum(x.groups.cells.n_on) @ x.groups.weight for x in layouts) ** 0.5
    n_pools = sum(np.unique(each.groups.cells.pool).size for each in layouts)
    if n_pools >= MANY_DATASETS and lost / 2 > NOTABLE_BIAS * error:
        raise ValueError(
            f"Model {model.name} is fitted to many sparse datasets that cannot share a background, "
            "so its flux would be low. If it varies in time, multiply the likelihood by "
            "TimeLikelihood(). Otherwise give them one region, one true-energy axis and one model."
        )


def _warn_of_separate_errors(model: SkyModel, families: Sequence[Sequence[RunCells]]) -> None:
    """Warn of errors that one telescope has in several ``families`` of a ``model``'s runs."""
    stated = Counter(
        (name, str(runs[0].run.on.meta.get("TELESCOP")))
        for runs in families
        for name in stated_errors(runs)
    )
    if repeated := [name for (name, _), count in stated.items() if count > 1]:
        warn(
            f"Datasets of model {model.name} differ in their regions' centres, their true-energy "
            f"axes or whether they score the time. So a fit takes their {listed(repeated)} as "
            "independent, and its errors may be too small. Reduce one telescope's runs alike."
        )


def _require_held_place(model: SkyModel) -> None:
    if free := unknown(model.spatial_model.parameters if model.spatial_model else ()):
        raise ValueError(
            f"The spatial parameters {listed(p.name for p in free)} of model {model.name} are "
            f"free, but these datasets cannot fit a position or a size: {NEEDS_IMAGE}. Call "
            "spatial_model.freeze() on it."
        )


def _require_events(model: SkyModel, events: float) -> None:
    """Raise if a ``model`` that expects so many ``events`` is too faint to be fitted."""
    scales = scale_parameters(model)
    free = [each for each in scales or model.spectral_model.parameters if not each.frozen]
    if not free or any(each.value == 0 for each in scales):
        return
    # A flux that a fit has left at its bound of 0 is a result, from which a profile may go on.
    is_result = any(each.min == 0 and each.error > each.value for each in scales)
    if events < TOO_FEW_EVENTS and not is_result:
        raise ValueError(
            f"Model {model.name} predicts {events:.2g} events in the energies and times that are "
            "used. A fit from there cannot measure it, and its error and limit would mean nothing. "
            "Start from a flux that gives about one event, check that the model reaches these "
            "data, or freeze it."
        )
