"""Warnings about how datasets are scored, for the estimators and the fit alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from gammapy.modeling.models import PointSpatialModel

from ..likelihoods.psf import angular_factor
from ..utils.messages import listed, warn
from ..utils.sky import polar
from .cells import Cells

#: A point source this far from where it is scored, in deg, loses about a percent of its flux.
MISPLACED = 0.01


def warn_of_counts_only(runs: Sequence[Cells]) -> None:
    """Warn once of all runs whose events are not weighed."""
    sources = [cells.source for cells in runs if cells.source.variables == ("",)]
    plain = [source.name for source in sources if not source.has_events]
    blind = [source.name for source in sources if source.has_events]
    if plain:
        warn(
            f"Using counts only for {listed(plain)}: a plain SpectrumDatasetOnOff has no events. "
            "Reduce the event lists with BasilMaker for smaller errors."
        )
    if blind:
        warn(
            f"Using counts only for {listed(blind)}: there is no PSF to weigh the events with. For "
            "smaller errors use attach_psf, or give BasilMaker a TemplateLikelihood."
        )


def warn_of_spatial_model(model: Any, datasets: Sequence[Any]) -> None:
    """Warn if the source's spatial model is not what the likelihoods score."""
    spatial = model.spatial_model
    if spatial is None:
        if unused := [dataset.name for dataset in datasets if dataset.psf is not None]:
            warn(
                f"Model {model.name} has no spatial model, so the psf of {listed(unused)} does not "
                "correct its flux for containment. Give it one, or set dataset.psf = None and "
                "correct the exposure instead."
            )
        return
    scored = {
        (factor._is_extended, factor._position or run.geometry.centre)
        for dataset in datasets
        for run in getattr(dataset, "_runs", ())
        if (factor := angular_factor(run.likelihood))
    }
    cure = "Pass PSFLikelihood(spatial_model=model.spatial_model) to BasilMaker."
    if not isinstance(spatial, PointSpatialModel):
        if not all(is_extended for is_extended, _ in scored):
            warn(
                f"Model {model.name} is extended, but its events are scored as a point source's, "
                f"which biases the flux low. {cure}"
            )
        return
    position = spatial.position.icrs
    distance = max((polar(at, position.ra.deg, position.dec.deg)[0] for _, at in scored), default=0)
    if distance > MISPLACED:
        warn(
            f"Model {model.name} lies {distance:.3f} deg from where its events are scored, which "
            f"biases the flux low. {cure}"
        )


class JointCosts(NamedTuple):
    """What a dataset adds to a joint fit's bias, by not sharing its nuisances with the others."""

    #: Signal events lost to its background priors, and gained from a slope that it cannot measure.
    lost: float
    gained: float
    n_on: float


#: Gammapy hands a statistic one dataset at a time. Those that share a model are fitted jointly.
_sharing: WeakKeyDictionary[Any, dict[str, JointCosts]] = WeakKeyDictionary()
_warned: WeakSet[Any] = WeakSet()


def warn_of_joint_fit(model: Any, name: str, costs: JointCosts) -> None:
    """Warn once if the datasets that share a model are biased together by about half an error."""
    members = _sharing.setdefault(model, {})
    if members.get(name) == costs or model in _warned:
        return
    members[name] = costs
    lost, gained, n_on = np.sum(list(members.values()), axis=0)
    if len(members) >= 5 and max(lost, gained) > 0.5 * np.sqrt(n_on):
        _warned.add(model)
        warn(
            f"Many separate datasets share model {model.name}. Each has its own unknown "
            "backgrounds and slope, which in a joint fit biases the flux either way. Fit "
            "datasets.stack_reduce() instead: it keeps each run's events and responses."
        )
