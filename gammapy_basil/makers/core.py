"""The maker that keeps the events."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gammapy.data import Observation
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.makers import Maker, PhaseBackgroundMaker

from ..datasets.cells import check_dataset
from ..datasets.core import MAPS, BasilDataset
from ..datasets.events import Events
from ..datasets.marks import Marker, Templates
from ..datasets.run import Phases, Run, alpha_of, axis_edges, flat, response_of
from ..datasets.stacking import like
from ..likelihoods.core import EventLikelihood, check_likelihood
from ..likelihoods.psf import POINT_SOURCE
from ..likelihoods.psf_table import MissingPSFError, tabulate_psf, warn_of_normalisation
from ..utils.columns import find_column
from ..utils.limits import check_limit
from ..utils.messages import listed, warn
from ..utils.sky import polar
from ..utils.times import gti_intervals
from .containment import check_containment
from .exposure import leave_out, mask_beyond_rad_max, why_no_exposure, without_double_time
from .selection import Selector, describe, warn_of_projection

log = logging.getLogger(__name__)


class BasilMaker(Maker):
    """Add a run's On and Off events to its spectrum dataset. Run it after Gammapy's makers.

    Parameters
    ----------
    likelihood : `EventLikelihood` or dict, optional
        What scores the events, or a dict of likelihoods by observation ID. By default
        ``PSFLikelihood()``, or the counts alone for a run that has no PSF.
    phase_maker : `~gammapy.makers.PhaseBackgroundMaker`, optional
        The maker that defined On and Off by phase. It leaves no record of its intervals.
    containment_correction : bool, optional
        Scale the exposure by the share of the source that falls inside the On region, for any
        region and spatial model. Use it in place of the correction of
        `~gammapy.makers.SpectrumDatasetMaker`, which is for a point at a circle's centre.
    """

    tag = "BasilMaker"

    def __init__(
        self,
        likelihood: EventLikelihood | Mapping[Any, EventLikelihood] | None = None,
        phase_maker: PhaseBackgroundMaker | None = None,
        *,
        containment_correction: bool = False,
    ) -> None:
        for member in likelihood.values() if isinstance(likelihood, Mapping) else [likelihood]:
            check_likelihood(member)
        if not isinstance(phase_maker, PhaseBackgroundMaker | None):
            raise TypeError(f"phase_maker must be a PhaseBackgroundMaker; got {phase_maker!r}.")
        self.likelihood = likelihood
        self.phase_maker = phase_maker
        self.containment_correction = containment_correction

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

    def _run(self, dataset: Any, observation: Any) -> BasilDataset:
        check_dataset(dataset)
        check_limit("energy bins", dataset.counts.data.size, "Use a coarser energy axis.")
        off_region = dataset.counts_off is None or dataset.counts_off.geom.region is not None
        if dataset.counts.geom.region is None or not off_region:
            raise ValueError(
                f"Dataset {dataset.name} does not record its regions, so its events cannot be "
                "found. Reduce the observation with SpectrumDatasetMaker."
            )
        result = BasilDataset._from_plain(dataset, [], dataset.name)
        for key in MAPS:  # the copies share only their geometry, which is slow to copy
            map_ = getattr(result, key)
            if map_ is not None:
                setattr(
                    result,
                    key,
                    like(
                        map_,
                        np.array(map_.data, bool if "mask" in key else float),
                        map_.unit,
                        dict(map_.meta),
                    ),
                )
        phases = self._set_phases(result)

        direction = observation.get_pointing_icrs(observation.tmid).spherical
        pointing = direction.lon.deg, direction.lat.deg
        geometry = describe(result, observation, pointing, phases is not None)
        offset = float(polar(pointing, *geometry.centre)[0])
        name, response = str(observation.obs_id), observation.psf  # each access reads the file
        no_exposure = why_no_exposure(result, observation, geometry, offset)
        true_edges, psf = axis_edges(result.exposure, "energy_true"), None
        if response is not None and not no_exposure:
            energy = np.sqrt(true_edges[1:] * true_edges[:-1])
            try:
                psf = tabulate_psf(response, energy, offset, geometry.position)
                warn_of_normalisation(response, psf, flat(result.exposure), name)
            except MissingPSFError as error:
                no_exposure = str(error)

        on, off, events = Events.empty(), Events.empty(), observation.events
        if events is not None:
            selector = Selector(result, observation, events, geometry)
            on = selector.select(True, phases)
            off = off if result.counts_off is None else selector.select(False, phases)
            if phases is None:
                warn_of_projection(result.counts.geom, geometry, name)
            distances = polar(geometry.centre, *geometry.off_regions.T[:2])[0]
            if geometry.radius is not None and (distances < 1.96 * geometry.radius).any():
                warn(
                    f"An Off region of run {observation.obs_id} overlaps the On region, so signal "
                    "is counted as background. Use a smaller radius."
                )
        elif flat(result.counts).any():
            raise ValueError(
                f"Dataset {dataset.name} has counts, but run {observation.obs_id} has no events. "
                "Pass the observation that it was reduced from."
            )

        if no_exposure:
            leave_out(result, name, no_exposure)
        mask_beyond_rad_max(result, observation, geometry)
        run = Run(
            name,
            axis_edges(result.counts),
            response_of(result),
            alpha_of(result),
            on,
            off,
            gti_intervals(result.gti),
            geometry,
            psf,
            self._likelihood_of(observation, psf is not None),
            phases,
        )
        if not no_exposure:
            for template in (
                Marker(run, true_edges, Templates()).templates if events is not None else ()
            ):
                find_column(on.columns, template.column, f"run {name}")
            share = check_containment(result, observation, run, offset, self.containment_correction)
            exposure = without_double_time(result, observation)
            values = flat(exposure) if share is None else flat(exposure) * share
            result.exposure = like(exposure, values, exposure.unit, exposure.meta)
            run = replace(run, response=response_of(result))
        result._set_runs([run])
        result.models = dataset.models
        return result

    def _likelihood_of(self, observation: Any, has_psf: bool) -> EventLikelihood | None:
        likelihood = self.likelihood
        if not isinstance(likelihood, Mapping):
            return likelihood or (POINT_SOURCE if has_psf else None)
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
            like(dataset.counts, np.full(dataset.counts.data.size, np.diff(intervals).sum()))
            for intervals in (on, off)
        )
        return Phases(maker.phase_column_name, on, off)
