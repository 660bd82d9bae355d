"""Checks of the runs themselves, whatever is measured with them."""

import logging
from collections.abc import Sequence

from ..likelihoods.psf import direction_of
from ..utils.messages import listed, warn
from .measure import MeasuredRun

log = logging.getLogger(__name__)

#: An On region below this radius in deg is as narrow as a usual cut.
NARROW = 0.15


def check_scoring(runs: Sequence[MeasuredRun]) -> None:
    """Refuse ``runs`` whose events would be weighed wrongly, and name those that gain less."""
    _refuse_lost_rad_max(runs)
    _warn_of_counts_only(runs)
    if narrow := [x.run.name for x in runs if (x.cells.circle_radii(x.used) < NARROW).all()]:
        log.info(
            "The On region of run %s is as narrow as a cut. Weights gain most with a radius of "
            "about 0.25 deg.",
            listed(narrow),
        )


def stated_errors(runs: Sequence[MeasuredRun]) -> list[str]:
    """Return the names of the settings by which any of some ``runs`` has a systematic error."""
    marks = [mark for each in runs for mark in each.marks.values()]
    signals = [mark.signal for mark in marks if mark.signal.n_nuisances]
    is_stated = {
        "alpha_error": any(each.run.alpha_error for each in runs),
        "scale_error": any(signal.is_widened for signal in signals),
        "with_alternatives": any(not signal.is_widened for signal in signals),
        "with_background_error": any(mark.background_error for mark in marks),
    }
    return [name for name in is_stated if is_stated[name]]


def _warn_of_counts_only(runs: Sequence[MeasuredRun]) -> None:
    """Warn once of all runs whose events are not weighed."""
    plain = [each.run.name for each in runs if each.counts is not None]
    unmarked = [each.run for each in runs if each.counts is None and not each.marks]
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


def _refuse_lost_rad_max(runs: Sequence[MeasuredRun]) -> None:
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
