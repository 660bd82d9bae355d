"""The maker that keeps the events."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from gammapy.data import Observation
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.makers import Maker, PhaseBackgroundMaker

from ..checks.templates import check_templates
from ..datasets.core import MAPS, BasilDataset, members
from ..forward.events import Events
from ..forward.maps import (
    alpha_of,
    axis_edges,
    check_dataset,
    map_like,
    mask_of,
    response_of,
    values_of,
)
from ..forward.run import USUAL_ALPHA_ERROR, Phases, Run
from ..forward.run_cells import Factors
from ..forward.run_set import put_runs
from ..likelihoods.core import MarkLikelihood, check_likelihood
from ..likelihoods.direction import require_psf
from ..likelihoods.energy import EnergyLikelihood
from ..likelihoods.factor import Setting
from ..likelihoods.psf import PSFLikelihood, direction_of
from ..likelihoods.psf_table import MissingPSFError, require_normalised, tabulate_psf
from ..likelihoods.tables import Template
from ..utils.columns import find_column
from ..utils.limits import check_alpha_error, check_limit
from ..utils.messages import listed
from ..utils.sky import polar
from ..utils.times import gti_intervals
from .conditions import read_conditions
from .containment import correct_containment
from .exposure import (
    leave_out,
    mask_beyond_rad_max,
    mask_energy_cuts,
    why_no_exposure,
    without_double_time,
    without_lost_time,
)
from .field import FieldSpectrum
from .offsets import tabulate_offsets
from .pointing import require_tracking
from .selection import Selector, describe, is_distorted, require_apart

log = logging.getLogger(__name__)

#: All runs share these, so that they are tabulated once.
WITH_PSF, WITHOUT_PSF = PSFLikelihood() * EnergyLikelihood(), EnergyLikelihood()


class BasilMaker(Maker):
    """Add a run's On and Off events to its spectrum dataset. Run it after Gammapy's makers.

    Parameters
    ----------
    likelihood : `EventLikelihood` or dict, optional
        What scores the events, or a dict of likelihoods by observation ID, in which None stands for
        counts alone. By default ``PSFLikelihood() * EnergyLikelihood()``, without the first for a
        run that has no PSF.
    phase_maker : `~gammapy.makers.PhaseBackgroundMaker`, optional
        The maker that defined On and Off by phase. It leaves no record of its intervals.
    containment_correction : bool, optional
        By default the exposure is corrected once for the source's light that misses the On region,
        whatever `~gammapy.makers.SpectrumDatasetMaker` did. False leaves an uncorrected exposure
        so, which gives the flux inside the region. True refuses a run that has no PSF for it.
    alpha_error : float, optional
        The relative uncertainty of alpha, which flux points and fits include. By default 0.01, or 0
        with a ``phase_maker``, whose alpha is exact.

    Examples
    --------
    >>> from gammapy_basil.simulation.examples import simulated_reduction
    >>> counts, observation = simulated_reduction()  # what Gammapy's makers take and give
    >>> dataset = BasilMaker().run(counts, observation)
    >>> dataset.likelihood, dataset.alpha_error
    (PSFLikelihood(scale=1, scale_error=0.15) * EnergyLikelihood(), 0.01)
    """

    tag = "BasilMaker"

    def __init__(
        self,
        likelihood: MarkLikelihood | Mapping[int | str, MarkLikelihood | None] | None = None,
        phase_maker: PhaseBackgroundMaker | None = None,
        *,
        containment_correction: bool | None = None,
        alpha_error: float | None = None,
    ) -> None:
        for member in likelihood.values() if isinstance(likelihood, Mapping) else [likelihood]:
            check_likelihood(member)
        if not isinstance(phase_maker, PhaseBackgroundMaker | None):
            raise TypeError(f"phase_maker must be a PhaseBackgroundMaker; got {phase_maker!r}.")
        self.likelihood = likelihood
        self.phase_maker = phase_maker
        self.containment_correction = containment_correction
        if alpha_error is None:
            alpha_error = 0.0 if phase_maker else USUAL_ALPHA_ERROR
        self.alpha_error = check_alpha_error(alpha_error)

    def run(self, dataset: SpectrumDatasetOnOff, observation: Observation) -> BasilDataset:
        """Return the dataset with its events.

        Parameters
        ----------
        dataset : `~gammapy.datasets.SpectrumDatasetOnOff`
            One run, after the background maker. It is not changed.
        observation : `~gammapy.data.Observation`
            That run. If it has no events, the result is ready for `BasilDataset.fake`.

        Returns
        -------
        `BasilDataset`
        """
        try:
            return self._run(dataset, observation)
        except Exception as error:
            # With several jobs, DatasetsMaker hides the error.
            log.error("BasilMaker failed on run %s: %s", getattr(observation, "obs_id", "?"), error)
            raise

    def _run(self, dataset: SpectrumDatasetOnOff, observation: Observation) -> BasilDataset:
        check_dataset(dataset)
        require_tracking(observation)
        n_bins = dataset.counts.data.size
        check_limit("energy bins", n_bins, "Use a coarser energy axis.")
        off_region = dataset.counts_off is None or dataset.counts_off.geom.region is not None
        if dataset.counts.geom.region is None or not off_region:
            raise ValueError(
                f"Dataset {dataset.name} does not record its regions, so its events cannot be "
                "found. Reduce the observation with SpectrumDatasetMaker."
            )
        result = BasilDataset(name=dataset.name, stat_type="basil", **members(dataset))
        for key in MAPS:  # the copies share only their geometry, which is slow to copy
            map_ = getattr(result, key)
            if map_ is not None:
                setattr(
                    result,
                    key,
                    map_like(
                        map_,
                        np.array(map_.data, bool if "mask" in key else float),
                        map_.unit,
                        dict(map_.meta),
                    ),
                )
        phases = self._set_phases(result)

        direction = observation.get_pointing_icrs(observation.tmid).spherical
        pointing = direction.lon.deg, direction.lat.deg
        found = dataset.from_field if isinstance(dataset, FieldSpectrum) else None
        geometry = describe(result, observation, pointing, phases is None and found is None)
        offset = float(polar(pointing, *geometry.centre)[0])
        name, response = str(observation.obs_id), observation.psf  # each access reads the file
        no_exposure = why_no_exposure(result, observation, geometry, offset)
        true_edges, psf = axis_edges(result.exposure, "energy_true"), None
        if response is not None and not no_exposure:
            energy = np.sqrt(true_edges[1:] * true_edges[:-1])
            try:
                psf = tabulate_psf(response, energy, offset, geometry.position)
                require_normalised(response, psf, values_of(result.exposure), name)
            except MissingPSFError as error:
                no_exposure = str(error)

        on, off, events = Events.empty(), Events.empty(), observation.events
        if events is not None:
            selector = Selector(result, observation, events, geometry)
            on = selector.select(True, phases)
            if result.counts_off is not None:
                off = selector.select_field(found) if found else selector.select(False, phases)
            if phases is None and is_distorted(result.counts.geom, geometry, name):
                on = selector.select_on_the_sky()
                counts = np.bincount(on.cell, minlength=n_bins).astype(float)
                result.counts = map_like(result.counts, counts)
            require_apart(geometry, name)
        elif values_of(result.counts).any():
            raise ValueError(
                f"Dataset {dataset.name} has counts, but run {observation.obs_id} has no events. "
                "Pass the observation that it was reduced from."
            )

        if no_exposure:
            leave_out(result, name, no_exposure)
        mask_beyond_rad_max(result, observation, geometry)
        gti = gti_intervals(result.gti)
        run = Run(
            name,
            axis_edges(result.counts),
            response_of(result),
            alpha_of(result),
            on,
            off,
            gti,
            geometry,
            psf,
            self._likelihood_of(observation, psf is not None),
            phases,
            check_alpha_error(self.alpha_error),
            conditions=read_conditions(observation, events, gti, geometry, offset),
            field=found.field if found else None,
        )
        if not no_exposure:
            if events is not None and direction_of(run.likelihood) is not None:
                require_psf(Setting(name, geometry, psf, run.edges))
            for factor in Factors().of(run) if events is not None else ():
                if isinstance(factor, Template):
                    find_column(on.columns, factor.column, f"run {name}")
            containment, is_averaged = correct_containment(
                result, observation, run, offset, self.containment_correction
            )
            result.exposure = without_double_time(result, observation)
            offsets = tabulate_offsets(observation, run, true_edges, pointing, is_averaged)
            run = replace(
                run, response=response_of(result), containment=containment, offsets=offsets
            )
            run = without_lost_time(result, run)
            if events is not None:
                mask_energy_cuts(result, run, events)
            check_templates(run, true_edges, mask_of(result, result.mask_safe))
        put_runs(result, [run])
        result.models = dataset.models
        return result

    def _likelihood_of(self, observation: Observation, has_psf: bool) -> MarkLikelihood | None:
        likelihood = self.likelihood
        if not isinstance(likelihood, Mapping):
            return likelihood or (WITH_PSF if has_psf else WITHOUT_PSF)
        if observation.obs_id not in likelihood:
            raise ValueError(
                f"There is no likelihood for run {observation.obs_id!r}, only for "
                f"{listed(map(repr, likelihood))}. Add it to the dict."
            )
        return likelihood[observation.obs_id]

    def _set_phases(self, dataset: BasilDataset) -> Phases | None:
        """Take alpha from the intervals: Gammapy loses it in bins without Off counts."""
        maker = self.phase_maker
        if maker is None:
            return None
        on, off = (
            np.array(intervals, dtype=float) for intervals in (maker.on_phase, maker.off_phase)
        )
        dataset.acceptance, dataset.acceptance_off = (
            map_like(dataset.counts, np.full(dataset.counts.data.size, np.diff(intervals).sum()))
            for intervals in (on, off)
        )
        return Phases(maker.phase_column_name, on, off)
