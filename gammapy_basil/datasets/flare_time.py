"""Getting a free ``t_ref`` ready for a minimiser.

Minuit's smallest step in a number as large as an MJD is half an hour, unless it has bounds.
So one that lacks them is lent some, from just before Gammapy hands it to the minimiser until the
first evaluation of the statistic. The user's model is left with none.
"""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets, SpectrumDatasetOnOff
from gammapy.modeling import Parameter
from gammapy.modeling.models import (
    GaussianTemporalModel,
    GeneralizedGaussianTemporalModel,
    LightCurveTemplateTemporalModel,
    SkyModel,
)

from ..checks.fits import holders, is_ours
from ..forward.clock import Clock
from ..forward.fluxes import scale_parameters
from ..forward.maps import mask_of
from ..forward.rates import shape_of, template_curve, template_nodes
from ..forward.run_set import run_set_of
from ..forward.temporal import is_timed
from ..utils.times import DAY, gti_intervals, to_time, union
from ..utils.types import Array

#: The methods of `~gammapy.modeling.Fit` that set up a minimiser.
MINIMISERS = "optimize", "covariance", "confidence", "stat_contour"
#: A flare is sought at times this many σ apart, but at no more than the second.
SPACING, MOST_TIMES = 2, 1000
#: A start is kept if the events show a flare there at this significance, and it is within the
#: second number of σ of the good time.
SEEN, REACH = 3, 3

#: Each parameter that has borrowed bounds, with its own min and max.
_lent: list[tuple[Parameter, float, float]] = []


def prepare_free_times(datasets: Datasets, method: str) -> None:
    """Give each free, unbounded t_ref in some ``datasets`` what a ``method`` of `Fit` needs."""
    free = {id(time): model for model in datasets.models if (time := _unbounded_time(model))}
    if method == "optimize":
        _find_flares(list(free.values()), datasets)
    for model in free.values() if method in MINIMISERS else ():
        if len(good := _good_time(holders(model, datasets))):
            _lend_bounds(model, good)


def return_bounds() -> None:
    """Take back what `prepare_free_times` has lent."""
    while _lent:
        time, low, high = _lent.pop()
        time.min, time.max = low, high


def _unbounded_time(model: SkyModel) -> Parameter | None:
    time = getattr(getattr(model, "temporal_model", None), "t_ref", None)
    return None if time is None or time.frozen or np.isfinite([time.min, time.max]).all() else time


def _good_time(datasets: Sequence[SpectrumDatasetOnOff]) -> Array:
    """Return that of some ``datasets`` in seconds, as (interval, 2)."""
    intervals = np.concatenate([gti_intervals(getattr(each, "gti", None)) for each in datasets])
    return union(intervals) if len(intervals) else intervals


def _peak_and_width(model: SkyModel) -> tuple[float, float] | None:
    """Return how long after t_ref a flare peaks and about its σ, in days, if it is a flare."""
    shape = shape_of(model)
    if isinstance(shape, GaussianTemporalModel):
        return 0.0, abs(shape.sigma.quantity.to_value("d"))
    if isinstance(shape, GeneralizedGaussianTemporalModel):
        return 0.0, abs(shape.t_rise.quantity + shape.t_decay.quantity).to_value("d") / 2
    if isinstance(shape, LightCurveTemplateTemporalModel):
        times, curve = template_nodes(shape), template_curve(shape)
        width = curve @ np.gradient(times) / curve.max() / np.sqrt(2 * np.pi)
        return times[curve.argmax()] - shape.t_ref.quantity.to_value("d"), width
    return None


def _lend_bounds(model: SkyModel, good: Array) -> None:
    """Centre them on the start, where Minuit's steps are finest. They reach past the data."""
    shape, (peak, width) = shape_of(model), _peak_and_width(model) or (0.0, 0.0)
    time, ends = shape.t_ref, to_time(good[[0, -1], [0, 1]], shape.scale).mjd
    start = time.quantity.to_value("d")
    # A peak may lie outside the good time, and a bound close by would spoil its error.
    reach = (2 * np.abs(ends - start - peak).max() + 2 * REACH * width) * u.d
    _lent.append((time, time.min, time.max))
    if not np.isfinite(time.min):
        time.min = time.quantity - reach
    if not np.isfinite(time.max):
        time.max = time.quantity + reach


def _find_flares(models: Sequence[SkyModel], datasets: Datasets) -> None:
    """Move each of some ``models`` whose start shows no flare to the time that shows the most."""
    searches = []
    for model in models:
        own, shape = holders(model, datasets), shape_of(model)
        is_scored = all(map(is_ours, own)) and any(is_timed(run_set_of(x).runs) for x in own)
        is_free = shape.t_ref.prior is None and any(not p.frozen for p in scale_parameters(model))
        if is_scored and is_free and (flare := _peak_and_width(model)) and flare[1] > 0:
            searches.append(_Search(model, own, *flare))
    searches = [each for each in searches if each.times.size]
    # A start outside the good time would be refused in the first evaluation, for whichever flare.
    for search in (each for each in searches if not each.has_start):
        search.time.quantity = search.nearest
    for search in searches:
        search.run()


class _Search:
    """Looks for one flare in the good time of its ``datasets``. See `_peak_and_width` too."""

    def __init__(
        self, model: SkyModel, datasets: list[SpectrumDatasetOnOff], peak: float, width: float
    ) -> None:
        shape, clock = shape_of(model), Clock(_good_time(datasets))
        self.model, self.datasets, self.time = model, datasets, shape.t_ref
        self.scale = next(each for each in scale_parameters(model) if not each.frozen)
        size = int(min(np.ceil(clock.seconds / DAY / (SPACING * width)), MOST_TIMES))
        peaks = to_time(clock.time_at((np.arange(size) + 0.5) / size), shape.scale).mjd
        times = ((peaks - peak) * u.d).to(self.time.unit)
        #: The values of t_ref to try, within any one bound that it has.
        self.times = times[~(times.value < self.time.min) & ~(times.value > self.time.max)]
        #: The share of the good time that the flare takes.
        self.share = min(np.sqrt(2 * np.pi) * width * DAY / clock.seconds, 1)
        start = self.time.quantity.to_value("d") + peak
        first, last = (to_time(each, shape.scale).mjd for each in clock.gti.T)
        self.has_start = np.maximum(first - start, start - last).min() < REACH * width

    @property
    def nearest(self) -> u.Quantity:
        """That one of the times to try which is closest to t_ref."""
        return self.times[np.abs(self.times - self.time.quantity).argmin()]

    def run(self) -> None:
        """Leave t_ref at its start if a flare shows there, and else at the best time.

        The flux that is tried is one that just shows, and it replaces the user's start if it fits
        better. A far too high one would drive the flare to where its light is missed.
        """
        time, flux = self.time.quantity, self.scale.value
        try:
            faint = self._just_visible()
            gain = self._statistic(time, 0) - self._statistic(time, faint)
            if not self.has_start or gain < SEEN**2:
                time = min([time, *self.times], key=lambda each: self._statistic(each, faint))
            if not (faint < self.scale.min or faint > self.scale.max):
                flux = min(flux, faint, key=lambda each: self._statistic(time, each))
        finally:
            self.time.quantity, self.scale.value = time, flux

    def _statistic(self, time: u.Quantity, flux: float) -> float:
        self.time.quantity, self.scale.value = time, flux
        return sum(each.stat_array().sum() for each in self.datasets)

    def _just_visible(self) -> float:
        """Return the value of the amplitude at which counting would just see the flare."""
        self.time.quantity, self.scale.value = self.nearest, 1
        expected, seen = 0.0, 0.0
        for each in self.datasets:
            is_used = mask_of(each, each.mask_safe, each.mask_fit)
            expected += each.npred_signal([self.model.name]).data.ravel()[is_used].sum()
            seen += each.counts.data.ravel()[is_used].sum()
        return SEEN * np.sqrt(seen * self.share + 1) / expected if expected > 0 else 0.0
