"""From runs to datasets with events: ``Analysis`` on each run, then `BasilMaker`."""

import logging
import operator
from collections import Counter
from functools import reduce
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.analysis import Analysis, AnalysisConfig
from gammapy.data import Observation, Observations
from gammapy.datasets import Datasets, SpectrumDatasetOnOff
from gammapy.irf import PSF3D, ParametricPSF
from gammapy.makers import Maker, SafeMaskMaker
from gammapy.maps import Map

from ..datasets.core import BasilDataset
from ..likelihoods.core import MarkLikelihood
from ..likelihoods.energy import EnergyLikelihood
from ..likelihoods.psf import PSFLikelihood
from ..likelihoods.template import TemplateLikelihood
from ..likelihoods.time import TimeLikelihood
from ..makers.core import BasilMaker
from ..makers.field import FieldBackgroundMaker
from ..makers.psf import attach_psf
from ..utils.messages import warn
from ..utils.parallel import run_tasks
from .console import blame, collect, offline, progress_bars
from .observations import POINT_LIKE, leave_out

#: Beyond the field of view of any Cherenkov telescope.
MAX_OFFSET = 10 * u.deg
OUTSIDE = "datasets.on_region is outside the field of view."


class Scoring(NamedTuple):
    """What the reduction needs beyond the config file."""

    #: For point-like runs.
    psf: PSF3D | ParametricPSF | None
    template: TemplateLikelihood | None
    #: Scores the directions, unless a template of θ² takes its place.
    angular: PSFLikelihood | None
    energy: EnergyLikelihood | None
    time: TimeLikelihood | None
    alpha_error: float


def reduce_runs(
    config: AnalysisConfig, observations: list[Observation], scoring: Scoring
) -> Datasets:
    """Return the runs' datasets, named by run and stacked if the config says so."""
    total, seen = Counter(o.obs_id for o in observations), Counter[int]()
    names = []
    for observation in observations:
        run = observation.obs_id
        seen[run] += 1
        names.append(f"{run}-{seen[run]}" if total[run] > 1 else str(run))
    tasks = [
        (config, observation, name, scoring)
        for observation, name in zip(observations, names, strict=True)
    ]
    # Analysis reduces 1D runs one after another, whatever its n_jobs.
    results = run_tasks(_task, tasks, config.general.n_jobs, "multiprocessing", "Runs")

    datasets = Datasets()
    reasons: dict[str, list[str]] = {}
    for name, (outcome, messages) in zip(names, results, strict=True):
        for message in messages:
            warn(message)
        if isinstance(outcome, str):
            reasons.setdefault(outcome, []).append(name)
        else:
            datasets.append(outcome)
    for reason, runs in reasons.items():
        leave_out(runs, reason)
    if not len(datasets):
        raise ValueError(f"No run is left to analyse: {' '.join(reasons)}")
    return Datasets([datasets.stack_reduce(name="stacked")]) if config.datasets.stack else datasets


def _task(
    config: AnalysisConfig, observation: Observation, name: str, scoring: Scoring
) -> tuple[BasilDataset | str, list[str]]:
    """Reduce one run and hand back its warnings, which a worker process cannot record."""
    with offline(), progress_bars(False), collect(echo=False) as messages, blame(f"Run {name}"):
        return _reduce(config, observation, name, scoring), messages


def _reduce(
    config: AnalysisConfig, observation: Observation, name: str, scoring: Scoring
) -> BasilDataset | str:
    """Return a run's dataset, or the reason why it has none."""
    psf, template, angular, energy, time, alpha_error = scoring
    config = config.model_copy(deep=True)
    settings = config.datasets
    settings.stack = False
    # Gammapy looks for Off regions on a map that spans the offset, and would exhaust the memory.
    region = settings.on_region
    centre = SkyCoord(region.lon, region.lat, frame=region.frame)
    if centre.separation(observation.get_pointing_icrs(observation.tmid)) > MAX_OFFSET:
        return OUTSIDE
    observation = _with_psf(observation, psf, settings.containment_correction)
    # BasilMaker corrects for the source's own shape, where Gammapy would for a point.
    settings.containment_correction = False

    dataset = _with_gammapy(config, observation)
    if dataset is None:
        return (
            "no Off region fits. Check datasets.on_region, whose radius must be well below its "
            "offset from the pointing, and the exclusion mask."
        )
    if not np.any(dataset.exposure.data > 0):
        return OUTSIDE
    if not dataset.mask_safe.data.any():
        return "datasets.safe_mask leaves no energy bin."

    factors = angular if observation.psf is not None else None, template, energy, time
    scored: list[MarkLikelihood] = [factor for factor in factors if factor is not None]
    # In a dict, None means counts alone, and not the maker's default.
    likelihood = {observation.obs_id: reduce(operator.mul, scored) if scored else None}
    maker = BasilMaker(likelihood, alpha_error=alpha_error)
    return maker.run(dataset.copy(name=name), observation)


def _with_gammapy(config: AnalysisConfig, observation: Observation) -> SpectrumDatasetOnOff | None:
    """Return a run's On/Off counts, or None if no Off region fits. This changes the config."""
    background, safe_mask = config.datasets.background, config.datasets.safe_mask
    later: list[Maker] = []
    if background.method == "fov_background":
        # Analysis has no place for another maker, so its last two steps are done here.
        mask = None if background.exclusion is None else Map.read(background.exclusion)
        if mask is not None:
            mask.data = mask.data.astype(bool)
        later = [
            FieldBackgroundMaker(mask, **background.parameters),
            SafeMaskMaker(methods=safe_mask.methods, **safe_mask.parameters),
        ]
        background.method, background.parameters, safe_mask.methods = None, {}, []
    analysis = Analysis(config)
    analysis.observations = Observations([observation])
    log = logging.getLogger(Analysis.__module__)
    log.addFilter(_is_news)
    try:
        analysis.get_datasets()
    finally:
        log.removeFilter(_is_news)
    dataset = next(iter(analysis.datasets), None)
    for maker in later if dataset is not None and dataset.exposure.data.any() else ():
        dataset = maker.run(dataset, observation)
    return dataset


def _is_news(record: logging.LogRecord) -> bool:
    """Return false for Gammapy's remark that it has no background maker, which follows later."""
    return not record.getMessage().startswith("No background maker")


def _with_psf(
    observation: Observation, psf: PSF3D | ParametricPSF | None, containment_correction: bool
) -> Observation:
    """Return a run whose responses suit a circular On region."""
    rad_max = observation.rad_max
    if psf is not None:
        if rad_max is None:
            raise ValueError("--psf is for point-like runs, and this is not one. Leave it out.")
        return attach_psf(observation, psf)
    if rad_max is not None and not rad_max.is_fixed_rad_max:
        raise ValueError(f"its responses are point-like. {POINT_LIKE}")
    if rad_max is None and observation.psf is None and containment_correction:
        raise ValueError(
            "it has no PSF for datasets.containment_correction. Add psf to "
            "observations.required_irf to leave such runs out."
        )
    return observation
