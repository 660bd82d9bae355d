"""Errors and warnings about temporal models, where the time is scored and where it should be."""

from collections.abc import Sequence

import numpy as np
from gammapy.modeling.models import SkyModel

from ..likelihoods.psf import direction_of
from ..likelihoods.psf_table import RAD, RING_AREAS
from ..utils.messages import listed, warn
from ..utils.types import Array
from .clock import Clock, check_rates, is_rough, rates_in_steps
from .fluxes import scale_parameters
from .run import Run

#: A temporal model that stays below this lies outside the good time. A Gaussian does from 7σ.
DARK = 1e-11
#: A lag is applied at each true-energy bin's centre. With fewer bins per decade than this, a steep
#: spectrum's events come from over 1% lower in energy.
FEWEST_PER_DECADE = 8
#: A stack's PSFs are unlike if their widths span this factor. A faint source's flux is off by about
#: as much as the width that is assumed for it.
UNLIKE_WIDTHS = 1.2


def require_light_curve(models: Sequence[SkyModel]) -> None:
    """Raise if none of some ``models``, whose events are scored by their times, varies."""
    if models and all(model.temporal_model is None for model in models):
        raise ValueError(
            f"TimeLikelihood needs a temporal model, and {listed(x.name for x in models)} has "
            "none. Set temporal_model on the SkyModel, or leave that factor out."
        )


def check_light_curve(model: SkyModel, clocks: Sequence[Clock], true_edges: Array) -> float:
    """Raise or warn if a ``model`` cannot be followed by some ``clocks``, and return its peak.

    ``true_edges`` are in TeV.
    """
    each_run = rates_in_steps(model, clocks, true_edges)
    for rates in each_run:
        check_rates(model, rates)
    brightest = max(each_run, key=np.mean)
    if is_rough(brightest) and brightest.max() > DARK:
        warn(
            f"The temporal model of {model.name} changes faster than the steps in which it is "
            "integrated, so its flux and times may be wrong. Keep the time about it with "
            "select_time, which makes them finer. For a pulsar, use PhaseBackgroundMaker."
        )
    per_decade = 1 / np.diff(np.log10(true_edges)).max()
    if model.temporal_model.is_energy_dependent and per_decade < FEWEST_PER_DECADE - 0.01:
        warn(
            f"The lag of {model.name} is applied at the centres of the true-energy bins, of which "
            f"there are {per_decade:.1f} per decade. That biases it by several per cent. Use ten."
        )
    return max(rates.max() for rates in each_run)


def require_light(model: SkyModel, peak: float) -> None:
    """Raise if the ``peak`` of a ``model`` in all good time says that it lies outside."""
    if peak < DARK:
        raise ValueError(
            f"The temporal model of {model.name} lies wholly outside the good time, where it stays "
            f"below {DARK:g}. Check its t_ref, which is an MJD in the model's own time scale. "
            "For a light curve, leave the temporal model and TimeLikelihood out."
        )


def warn_of_free_times(model: SkyModel, is_scored: bool, n_means: int) -> None:
    """Warn if a fit cannot find the free temporal parameters of a ``model``.

    Unless the time ``is_scored``, the fit sees only its mean in each of ``n_means`` datasets.
    """
    temporal = model.temporal_model
    free = [] if temporal is None else list(temporal.parameters.free_parameters)
    n_unknown = len(free) + any(not each.frozen for each in scale_parameters(model))
    if free and not is_scored and (n_unknown > n_means or temporal.is_energy_dependent):
        warn(
            f"The temporal parameters {listed(p.name for p in free)} of model {model.name} are "
            f"free, but this fit sees only the model's mean over each of {n_means} datasets, which "
            "cannot fix them. Multiply the likelihood by TimeLikelihood(), or freeze them."
        )
    elif is_scored and any(
        p.name == "t_ref" and not np.isfinite([p.min, p.max]).all() for p in free
    ):
        warn(
            f"t_ref of model {model.name} is free and has no bounds. Minuit's smallest step in an "
            "MJD is then about half an hour, so a faster flare's time and errors come out wrong. "
            "Set its min and max."
        )


def warn_of_unlike_psfs(runs: Sequence[Run], spectrum: Array) -> None:
    """Warn if the ``runs`` of a stack that is fitted in time have unlike PSFs.

    ``spectrum`` is a typical flux in each true-energy bin.
    """
    weights = spectrum * sum(run.response.sum(axis=1) for run in runs)
    psfs = [run.psf for run in runs if run.psf is not None and direction_of(run.likelihood)]
    within = [np.cumsum(weights @ psf * RING_AREAS) for psf in psfs]
    widths = [np.interp(0.68 * each[-1], each, RAD) for each in within]
    if widths and max(widths) > UNLIKE_WIDTHS * min(widths):
        warn(
            f"The PSFs of this stack's runs differ in width by a factor of "
            f"{max(widths) / min(widths):.2f}, and a fit takes their mean as for a steady source. "
            "That biases a faint flare's flux. Stack like runs, and fit those stacks jointly."
        )
