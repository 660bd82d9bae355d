"""Warnings about how datasets are scored, for the estimators and the fit alike."""

from collections.abc import Sequence
from typing import Any

from gammapy.modeling.models import PointSpatialModel

from ..likelihoods.psf import PSFLikelihood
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
        return
    scored = {
        (factor._is_extended, factor._position or run.geometry.centre)
        for dataset in datasets
        for run in getattr(dataset, "_runs", ())
        for factor in (run.likelihood._factors if run.likelihood else ())
        if isinstance(factor, PSFLikelihood)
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
