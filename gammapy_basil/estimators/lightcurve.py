"""The light-curve estimator."""

from collections.abc import Sequence
from typing import NamedTuple, Unpack

import astropy.units as u
import numpy as np
from astropy.time import Time
from gammapy.data import GTI
from gammapy.maps import TimeMapAxis

from ..datasets.measure import MeasuredRun
from ..utils.arrays import split_by
from ..utils.limits import check_limit
from ..utils.times import gti_intervals, to_gti, to_seconds, to_time
from ..utils.types import Array
from .inputs import AnyDatasets, Inputs
from .sed import BasilFluxPointsEstimator, Plan, Settings
from .selection import Selection, TimeBin


class _RunInBin(NamedTuple):
    """The part of a run that lies in a time bin."""

    #: Its place among `Inputs.runs`.
    run: int
    #: Of each source's expected events.
    share: Array
    is_whole: bool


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

    Examples
    --------
    >>> from gammapy_basil.simulation.examples import simulated_dataset
    >>> dataset = simulated_dataset()  # one run of 30 minutes
    >>> times = dataset.gti.time_start[0] + [0, 10, 20, 30] * u.min
    >>> estimator = BasilLightCurveEstimator(list(zip(times, times[1:])))
    >>> estimator.run(dataset).norm.geom.axes["time"].nbin
    3
    """

    tag = "BasilLightCurveEstimator"

    def __init__(
        self,
        time_intervals: Sequence[Sequence[Time]] | Time | None = None,
        atol: str | u.Quantity = "1e-6 s",
        stack_over_time_interval: bool = False,
        **kwargs: Unpack[Settings],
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

    def _plan(self, datasets: AnyDatasets) -> Plan:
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

        members: dict[int, list[_RunInBin]] = {}
        for number, each in enumerate(inputs.runs):
            gti = each.run.gti
            for index in range(last.searchsorted(gti[0, 0]), first.searchsorted(gti[-1, 1])):
                part = self._part(inputs, number, first[index], last[index])
                if part is not None:
                    members.setdefault(index, []).append(part)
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
        whole, point_of = self._all_cells(inputs, with_times=True)
        cells_of_run = split_by(whole.measurement.run)
        for place, (index, mjd) in enumerate(zip(kept, start[kept].mjd, strict=True)):
            runs, shares, are_whole = zip(*members[index], strict=True)
            cells = np.concatenate([cells_of_run[run] for run in runs])
            sizes = [cells_of_run[run].size for run in runs]
            share, is_whole = np.repeat(shares, sizes, axis=0), np.repeat(are_whole, sizes)
            for energy in range(inputs.binning.axis.nbin):
                here = point_of[cells] == energy
                time_bin = TimeBin(first[index], last[index], share[here], is_whole[here])
                selection = Selection(whole, cells[here], time_bin)
                plan.add((place, energy), selection, f" at MJD {mjd:.4f}")
        return plan

    def _overlap(self, intervals: Array, start: float, stop: float) -> Array:
        """Return the parts of intervals that lie in a time bin, all in seconds."""
        overlap = np.clip(intervals, start, stop)
        return overlap[overlap[:, 1] - overlap[:, 0] > self.atol.to_value("s")]

    def _part(self, inputs: Inputs, number: int, start: float, stop: float) -> _RunInBin | None:
        """Return the part of a run that lies in a time bin, if that expects any signal."""
        each, atol = inputs.runs[number], self.atol.to_value("s")
        gti = each.run.gti
        overlap = self._overlap(gti, start, stop)
        if not len(overlap):
            return None
        if start - atol <= gti[0, 0] and gti[-1, 1] <= stop + atol:
            return _RunInBin(number, np.ones(each.signal.shape[1]), True)
        if each.counts is not None:
            raise ValueError(
                f"A time bin holds only part of dataset {each.run.name}, which has no events to "
                "split. Pass it through BasilMaker, or use bins that hold whole datasets."
            )
        share = np.diff(overlap).sum() / np.diff(gti).sum() * _relative_rate(inputs, each, overlap)
        return _RunInBin(number, share, False) if share[0] > 0 else None

    def _finish_datasets(
        self, plan: Plan, success: Array, per_dataset: Array
    ) -> tuple[list[str], Sequence[Array]]:
        if not self.stack_over_time_interval:
            return plan.inputs.names, list(per_dataset)
        summed = np.where(success, np.nansum(per_dataset, axis=-1), np.nan)
        return ["stacked"], list(summed[..., None])


def _relative_rate(inputs: Inputs, each: MeasuredRun, intervals: Array) -> Array:
    """Return each source's rate of events in some intervals, over its mean rate in the run."""
    result = np.ones(each.signal.shape[1])
    if all(model.temporal_model is None for model in inputs.components[each.dataset].models):
        return result
    per_flux = each.cells.events_per_flux(each.used, inputs.components[each.dataset].neighbours)
    during, mean = (
        inputs.fluxes(each.dataset, len(each.run.response), time).reshape(result.size, -1)
        @ per_flux.sum(axis=0)
        for time in (intervals, each.run.gti)
    )
    return np.divide(during, mean, out=result, where=mean > 0)
