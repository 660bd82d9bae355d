"""Checks of the runs themselves, whatever is measured with them."""

import logging
from collections.abc import Sequence

from gammapy.datasets import SpectrumDatasetOnOff

from ..forward.run_cells import RunCells
from ..forward.sources import Source
from ..likelihoods.psf import direction_of
from ..likelihoods.tables import Template
from ..utils.limits import MOST_EXPECTED
from ..utils.messages import listed, warn

log = logging.getLogger(__name__)

#: An On region below this radius in deg is as narrow as a usual cut.
NARROW = 0.15


def check_scoring(runs: Sequence[RunCells]) -> None:
    """Refuse ``runs`` whose events would be weighed wrongly, and name those that gain less."""
    _refuse_lost_rad_max(runs)
    _warn_of_counts_only(runs)
    if narrow := [x.run.name for x in runs if (x.circle_radii() < NARROW).all()]:
        log.info(
            "The On region of run %s is as narrow as a cut. Weights gain most with a radius of "
            "about 0.25 deg.",
            listed(narrow),
        )


def stated_errors(runs: Sequence[RunCells]) -> list[str]:
    """Return the names of the settings by which any of some ``runs`` has a systematic error."""
    templates = [(x, each.run) for each in runs for x in each.factors if isinstance(x, Template)]
    is_stated = {
        "alpha_error": any(each.run.alpha_error for each in runs),
        "scale_error": any(each.direction and each.direction.scale_error for each in runs),
        "with_alternatives": any(len(template.alternatives) for template, _ in templates),
        "with_background_error": any(x.background_error and not run.phases for x, run in templates),
    }
    return [name for name in is_stated if is_stated[name]]


def _warn_of_counts_only(runs: Sequence[RunCells]) -> None:
    """Warn once of all runs whose events are not weighed."""
    plain = [each.run.name for each in runs if each.counts is not None and not each.is_planned]
    unmarked = [each.run for each in runs if not each.factors and each.run.name not in plain]
    blind = [run.name for run in unmarked if run.psf is None or run.likelihood is None]
    if plain:
        warn(
            f"Using counts only for {listed(plain)}: a plain SpectrumDatasetOnOff has no events. "
            "Reduce the event lists with BasilMaker for smaller errors."
        )
    if blind:
        warn(
            f"Using counts only, and no directions, for {listed(blind)}: there is no PSF to weigh "
            "the events with, or to correct a full-enclosure exposure. Load it, or use "
            "attach_psf(observation, king_psf(energy, theta68)) with a published resolution."
        )


def _refuse_lost_rad_max(runs: Sequence[RunCells]) -> None:
    """Raise if a run's PSF is rescaled, though it may have been attached."""
    doubtful = [
        run.name
        for run in (each.run for each in runs if each.run.conditions.lost_rad_max)
        if (direction := direction_of(run.likelihood)) and direction.is_rescaled
    ]
    if doubtful:
        raise ValueError(
            f"Run {listed(doubtful)} is from a file too old to say whether its PSF came from "
            "attach_psf. If it did, scale and scale_error would move the flux the wrong way. "
            "Reduce the run again, or use PSFLikelihood(scale_error=0)."
        )


def warn_of_missing_off(datasets: Sequence[SpectrumDatasetOnOff]) -> None:
    """Warn of those ``datasets`` that are left out for having no Off counts."""
    if left_out := [dataset.name for dataset in datasets if dataset.counts_off is None]:
        warn(
            f"No Off region fits in {listed(left_out, 1000)}: left out. A smaller On region or "
            "exclusion mask would keep such runs."
        )


def check_sizes(runs: Sequence[RunCells], sources: Sequence[Source]) -> None:
    """Raise if some ``sources`` give any of their ``runs`` too many events to compute with."""
    for number, each in enumerate(runs):
        exposure = each.response[:, each.used].sum(axis=1)
        if sum(x.flux[number, : exposure.size] @ exposure for x in sources) > MOST_EXPECTED:
            raise ValueError(
                f"The models predict over {MOST_EXPECTED:.0e} events in run {each.run.name}. Check "
                "their amplitudes."
            )
