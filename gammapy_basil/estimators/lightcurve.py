"""The light-curve estimator."""

from collections.abc import Sequence
from typing import Unpack

import astropy.units as u
import numpy as np
from astropy.time import Time
from gammapy.data import GTI
from gammapy.datasets import Datasets, SpectrumDatasetOnOff
from gammapy.maps import TimeMapAxis

from ..utils.limits import check_limit
from ..utils.messages import warn
from ..utils.times import (
    good_time_before,
    gti_intervals,
    overlap,
    to_gti,
    to_seconds,
    to_time,
    union,
)
from ..utils.types import Array
from . import adaptive
from .inputs import AnyDatasets, Inputs, checked
from .plan import Plan
from .sed import BasilFluxPointsEstimator, Settings
from .time_bins import TimeBins


class BasilLightCurveEstimator(BasilFluxPointsEstimator):
    """A BASiL light curve, in place of `~gammapy.estimators.LightCurveEstimator`.

    The datasets keep their events, so a time bin may be shorter than a run or span several, and
    stacks can be used. Exposure follows the good time intervals. A bin without exposure is left
    out, and one without events gives a limit. `bayesian_blocks` and `significance_bins` find bins
    that follow the data.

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

    def bayesian_blocks(self, datasets: AnyDatasets, false_alarm: float = 0.05) -> list[Time]:
        """Find the times within which the flux is constant, from the weighed events.

        All the good time counts, whatever ``time_intervals`` is, and all energies between the outer
        ``energy_edges``. Blocks start at one of about 1000 steps of that time. Runs may differ by
        ``exposure_error``. Bins that are chosen from the data bias their own fluxes.

        Parameters
        ----------
        datasets : `~gammapy.datasets.Datasets`, list or `BasilDataset`
            As for `run`, without temporal models.
        false_alarm : float, optional
            The chance that a steady source gives more than one block, from 0.001 to 0.5. It is
            found from simulations, whose number grows as its inverse.

        Returns
        -------
        list of `~astropy.time.Time`
            Each block's start and stop, for ``time_intervals``.

        Examples
        --------
        >>> from gammapy_basil.simulation.examples import simulated_dataset
        >>> len(BasilLightCurveEstimator().bayesian_blocks(simulated_dataset()))  # it is steady
        1
        """
        if not 0.001 <= false_alarm <= 0.5:
            raise ValueError(
                "false_alarm is a probability from 0.001 to 0.5: give 0.05 for 5%. Got "
                f"{false_alarm}."
            )
        options, inputs = self._options(), self._inputs(_timed(datasets), n_times=1)
        if inputs.free or inputs.shape:
            warn(
                "Bayesian blocks hold all parameters, free ones too. So a neighbour that varies "
                "can make blocks of its own. Look at the light curve of each source."
            )
        blocks = adaptive.bayesian_blocks(inputs, self._time_bins(inputs), false_alarm, options)
        return _as_times(blocks, inputs)

    def significance_bins(self, datasets: AnyDatasets, n_sigma: float = 5) -> list[Time]:
        """Find consecutive time bins that are each just long enough to detect the source.

        The data count as for `bayesian_blocks`. A bin needs ten signal events as well. It tends to
        end on an upward fluctuation, so its flux is biased high. Its √TS is no test for a source.

        Parameters
        ----------
        datasets : `~gammapy.datasets.Datasets`, list or `BasilDataset`
            As for `run`.
        n_sigma : float, optional
            The √TS that each bin reaches. The last has the time that is left, and may fall short.

        Returns
        -------
        list of `~astropy.time.Time`
            Each bin's start and stop, for ``time_intervals``.
        """
        if not 1 <= n_sigma < np.inf:
            raise ValueError(f"n_sigma must be a number from 1 up, such as 5; got {n_sigma}.")
        options, inputs = self._options(), self._inputs(_timed(datasets), n_times=1)
        bins = adaptive.significance_bins(inputs, self._time_bins(inputs), n_sigma, options)
        return _as_times(bins, inputs)

    def _time_bins(self, inputs: Inputs) -> TimeBins:
        if not inputs.runs:
            raise ValueError(
                "No dataset has exposure within energy_edges. Check them and the masks."
            )
        return TimeBins(inputs, self.atol.to_value("s"))

    def _bins(self, datasets: Sequence[SpectrumDatasetOnOff]) -> tuple[Time, Time]:
        """Return the bins' starts and stops, in order and in the user's time scale."""
        given = self.time_intervals
        if given is None:
            given = [(d.gti.time_start.min(), d.gti.time_stop.max()) for d in datasets]
        check_limit("time bins", len(given), "Use longer bins, or analyse one night at a time.")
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
        datasets, atol = _timed(datasets), self.atol.to_value("s")
        start, stop = self._bins(datasets)
        first, last = to_seconds(start), to_seconds(stop)
        any_good = union(np.concatenate([gti_intervals(dataset.gti) for dataset in datasets]))
        has_data = good_time_before(any_good, last) > good_time_before(any_good, first)
        inputs = self._inputs(datasets, int(has_data.sum()))
        # Bins that touch share one edge exactly, so that no event is lost or counted twice.
        touching = np.flatnonzero(first[1:] - last[:-1] < atol)
        last[touching], stop[touching] = first[touching + 1], start[touching + 1]

        time_bins = TimeBins(inputs, atol) if inputs.runs else None
        each = {
            i: time_bins and time_bins.selection(first[i], last[i])
            for i in np.flatnonzero(has_data).tolist()
        }
        members = {index: selection for index, selection in each.items() if selection}
        if not members:
            raise ValueError(
                "No datasets in the time intervals. The data reach from "
                f"{to_time(any_good[0, 0]).iso} (TT) on: check the intervals and their time scale."
            )

        kept = sorted(members)
        bins, good = GTI.create(start[kept], stop[kept]), gti_intervals(inputs.good_time())
        in_bins = np.concatenate([overlap(good, first[i], last[i], atol) for i in kept])
        axes = [inputs.binning.axis, TimeMapAxis.from_gti(bins)]
        plan = Plan(inputs, axes, to_gti(in_bins, like=bins), [], [], [])
        for place, (index, mjd) in enumerate(zip(kept, start[kept].mjd, strict=True)):
            plan.add_energies(members[index], (place,), f" at MJD {mjd:.4f}")
        return plan

    def _in_time(self, datasets: list[SpectrumDatasetOnOff]) -> list[SpectrumDatasetOnOff]:
        if self.time_intervals is None:
            return datasets
        spans = union(np.transpose([to_seconds(each) for each in self._bins(_timed(datasets))]))
        result = []
        for dataset in datasets:
            gti, atol = gti_intervals(dataset.gti), self.atol.to_value("s")
            within = (span for span in spans if len(overlap(gti, span[0], span[1], atol)))
            parts = [dataset.select_time(to_time(span)) for span in within]
            if parts:
                result.append(Datasets(parts).stack_reduce(name=dataset.name))
                result[-1].models = dataset.models
        if not result:
            raise ValueError("No datasets in the time intervals. Check them and their time scale.")
        return result

    def _finish_datasets(
        self, plan: Plan, success: Array, per_dataset: Array
    ) -> tuple[list[str], Sequence[Array]]:
        if not self.stack_over_time_interval:
            return plan.inputs.names, list(per_dataset)
        summed = np.where(success, np.nansum(per_dataset, axis=-1), np.nan)
        return ["stacked"], list(summed[..., None])


def _timed(datasets: AnyDatasets) -> list[SpectrumDatasetOnOff]:
    """Return the `checked` datasets, or raise unless each has good time."""
    result = checked(datasets)
    for dataset in result:
        if not len(gti_intervals(dataset.gti)):
            raise ValueError(
                f"Dataset {dataset.name} has no GTI, which a light curve needs. Set its gti."
            )
    return result


def _as_times(intervals: Array, inputs: Inputs) -> list[Time]:
    """Return intervals in seconds, as (interval, 2), as pairs in the data's time scale."""
    return list(to_time(intervals, inputs.datasets[0].gti.time_start.scale))
