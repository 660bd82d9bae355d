"""The light-curve estimator."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from gammapy.data import GTI
from gammapy.maps import TimeMapAxis

from ..datasets.cells import Cells
from ..datasets.fluxes import sky_models
from ..datasets.temporal import temporal_factor
from ..utils.limits import check_limit
from ..utils.times import gti_intervals, to_gti, to_seconds, to_time
from ..utils.types import Array
from .inputs import Inputs
from .sed import BasilFluxPointsEstimator, Plan


class BasilLightCurveEstimator(BasilFluxPointsEstimator):
    """A BASiL light curve, in place of `~gammapy.estimators.LightCurveEstimator`.

    The datasets keep their events, so a time bin may be shorter than a run or span several, and
    stacks can be used. Exposure follows the good time intervals. A bin without exposure is left
    out, and one without events gives a limit.

    Parameters
    ----------
    time_intervals : list of pairs of `~astropy.time.Time`, optional
        The bins, which must not overlap. By default, one for each dataset.
    atol : `~astropy.units.Quantity`, optional
        Times that differ by less are taken to be equal.
    stack_over_time_interval : bool, optional
        Whether ``counts`` and ``npred`` are summed over the datasets. The flux is the same either
        way, since sparse runs are always merged.
    **kwargs
        The arguments of `BasilFluxPointsEstimator`.
    """

    tag = "BasilLightCurveEstimator"

    def __init__(
        self,
        time_intervals: Sequence[Any] | None = None,
        atol: str | u.Quantity = "1e-6 s",
        stack_over_time_interval: bool = False,
        **kwargs: Any,
    ) -> None:
        self.time_intervals = time_intervals
        self.atol = u.Quantity(atol)
        self.stack_over_time_interval = stack_over_time_interval
        super().__init__(**kwargs)

    def _bins(self, inputs: Inputs) -> tuple[Time, Time]:
        """Return the bins' starts and stops, in order and in the user's time scale."""
        for dataset in inputs.datasets:
            if not len(gti_intervals(dataset.gti)):
                raise ValueError(
                    f"Dataset {dataset.name} has no GTI, which a light curve needs. Set its gti."
                )
        given = self.time_intervals
        if given is None:
            given = [(d.gti.time_start.min(), d.gti.time_stop.max()) for d in inputs.datasets]
        check_limit("time bins", len(given), "Use longer bins, or analyse one night at a time.")
        check_limit(
            "flux points", len(given) * inputs.binning.axis.nbin, "Use fewer time or energy bins."
        )
        try:
            times = given if isinstance(given, Time) else Time([t for pair in given for t in pair])
            times = times.reshape(len(given), 2)
            start, stop = times[:, 0], times[:, 1]
        except (TypeError, ValueError, IndexError):
            raise ValueError(
                "time_intervals must be a list of pairs of Time: [(start, stop), ...]."
            ) from None
        order = np.argsort(to_seconds(start))
        start, stop = start[order], stop[order]
        first, last = to_seconds(start), to_seconds(stop)
        if (last <= first).any() or (first[1:] < last[:-1] - self.atol.to_value("s")).any():
            raise ValueError(
                "Overlapping time bins, or one that stops before it starts. Check time_intervals."
            )
        return start, stop

    def _plan(self, datasets: Any) -> Plan:
        inputs = Inputs(
            datasets,
            self.source,
            self.energy_edges,
            self.allow_multiple_telescopes,
            is_light_curve=True,
        )
        start, stop = self._bins(inputs)
        first, last = to_seconds(start), to_seconds(stop)
        # Bins that touch share one edge exactly, so that no event is lost or counted twice.
        touching = np.flatnonzero(first[1:] - last[:-1] < self.atol.to_value("s"))
        last[touching], stop[touching] = first[touching + 1], start[touching + 1]

        members: dict[int, list[Cells]] = {}
        for cells in inputs.cells:
            gti = cells.source.gti
            for index in range(last.searchsorted(gti[0, 0]), first.searchsorted(gti[-1, 1])):
                during = self._during(inputs, cells, first[index], last[index])
                if during is not None:
                    members.setdefault(index, []).append(during)
        if not members:
            raise ValueError(
                "No datasets in the time intervals. The data reach from "
                f"{to_time(np.min([gti_intervals(d.gti)[0, 0] for d in inputs.datasets])).iso} "
                "(TT) on: check the intervals and their time scale."
            )

        kept = sorted(members)
        bins, good = GTI.create(start[kept], stop[kept]), gti_intervals(inputs.good_time())
        in_bins = np.concatenate([self._overlap(good, first[i], last[i]) for i in kept])
        axes = [inputs.binning.axis, TimeMapAxis.from_gti(bins)]
        plan = Plan(inputs, axes, to_gti(in_bins, like=bins), [], [], [])
        for place, (index, mjd) in enumerate(zip(kept, start[kept].mjd, strict=True)):
            self._add_points(plan, members[index], (place,), f" at MJD {mjd:.4f}")
        return plan

    def _overlap(self, intervals: Array, start: float, stop: float) -> Array:
        """Return the parts of intervals that lie in a time bin, all in seconds."""
        overlap = np.clip(intervals, start, stop)
        return overlap[overlap[:, 1] - overlap[:, 0] > self.atol.to_value("s")]

    def _during(self, inputs: Inputs, cells: Cells, start: float, stop: float) -> Cells | None:
        """Return the part of a run that lies in a time bin, if any."""
        source, atol = cells.source, self.atol.to_value("s")
        overlap = self._overlap(source.gti, start, stop)
        if not len(overlap):
            return None
        if start - atol <= source.gti[0, 0] and source.gti[-1, 1] <= stop + atol:
            return cells
        if not source.has_events:
            raise ValueError(
                f"A time bin holds only part of dataset {source.name}, which has no events to "
                "split. Pass it through BasilMaker, or use bins that hold whole datasets."
            )
        share = np.diff(overlap).sum() / np.diff(source.gti).sum()
        dataset = inputs.datasets[source.dataset]
        # Each component's mean over the bin and over the run, as (source or other, bin or run).
        rates = np.zeros((2, 2))
        models = sky_models(dataset)
        for model in models if any(m.temporal_model is not None for m in models) else ():
            rate = inputs.flux(model, dataset) @ dataset._runs[source.run].response
            factors = [temporal_factor(model, intervals) for intervals in (overlap, source.gti)]
            rates[int(model.name != inputs.model.name)] += rate.sum() * np.array(factors)
        own, other = share * np.divide(
            rates[:, 0], rates[:, 1], out=np.ones(2), where=rates[:, 1] > 0
        )
        return cells.during(start, stop, own, other) if own > 0 else None

    def _finish_datasets(
        self, plan: Plan, success: Array, per_dataset: Array
    ) -> tuple[list[str], Any]:
        if not self.stack_over_time_interval:
            return plan.inputs.names, per_dataset
        return ["stacked"], np.where(success, np.nansum(per_dataset, axis=-1), np.nan)[..., None]
