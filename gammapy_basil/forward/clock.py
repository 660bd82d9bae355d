"""A run's good time in bins, and temporal models integrated over them."""

import math
from collections.abc import Sequence

import numpy as np
from gammapy.modeling.models import SkyModel

from ..utils.times import DAY, good_time_before, to_time
from ..utils.types import Array
from .rates import PERIODIC, mean_rates, shape_of

#: All runs together have about this many time bins: 0.4 s each for one run of half an hour. A
#: source that changes within a bin loses some precision, but is not biased. A run has at least the
#: second.
N_BINS, FEWEST_BINS = 4096, 3
#: A model is evaluated at about this many steps in all runs, or at the second of these for each
#: true energy. A run has at least the third.
N_STEPS, N_STEPS_PER_ENERGY, FEWEST_STEPS = 32_768, 4096, 64
#: The steps do not follow a curve whose second differences add up to this share of its sum. That is
#: a Gaussian with a σ of under two steps.
ROUGH = 0.25
#: They are then cut into so many each, up to the second number times all the usual steps. A run
#: with under the third's share of the brightest one's light is left as it is.
FINER, MOST_FINER, NEGLIGIBLE = 4, 64, 1e-4


def bins_per_run(n_runs: int) -> int:
    """Return the time bins of a run that scores the time, among ``n_runs``."""
    return max(N_BINS // n_runs, FEWEST_BINS)


class Clock:
    """One run's good time, cut into bins of one length.

    Parameters
    ----------
    gti : `~numpy.ndarray`
        In seconds, as (interval, 2). It may be empty, and then serves steady sources alone.
    n_bins : int, optional
        As from `bins_per_run`.
    """

    def __init__(self, gti: Array, n_bins: int = 1) -> None:
        self.gti, self.n_bins = gti, n_bins
        self.seconds = float(np.diff(gti).sum())
        self._mjd: dict[tuple[str, int], Array] = {}

    def bin_of(self, times: Array) -> Array:
        """Return the bin of each of some ``times`` in seconds."""
        if self.n_bins == 1:
            return np.zeros(times.size, dtype=int)
        passed = good_time_before(self.gti, times) / self.seconds
        return np.minimum(passed * self.n_bins, self.n_bins - 1).astype(int)

    def time_at(self, share: Array) -> Array:
        """Return the time in seconds at which a ``share`` of the good time has passed."""
        interval, into = self._locate(share)
        return self.gti[interval, 0] + into

    def _locate(self, share: Array) -> tuple[Array, Array]:
        before = np.append(0, np.cumsum(np.diff(self.gti))[:-1])
        interval = before.searchsorted(share * self.seconds, "right") - 1
        return interval, share * self.seconds - before[interval]

    def steps(self, scale: str, size: int) -> Array:
        """Return the middles of so many equal steps as ``size``, as MJD in a time ``scale``."""
        if (scale, size) not in self._mjd:
            interval, into = self._locate((np.arange(size) + 0.5) / size)
            self._mjd[scale, size] = to_time(self.gti[:, 0], scale).mjd[interval] + into / DAY
        return self._mjd[scale, size]


def rates_in_steps(model: SkyModel, clocks: Sequence[Clock], true_edges: Array) -> list[Array]:
    """Return a ``model``'s temporal part in the steps of some ``clocks``.

    Each is as (true energy or 1, step), for ``true_edges`` in TeV. A time bin has a whole number
    of steps, and more where the model changes fast.
    """
    temporal = model.temporal_model
    if not all(clock.seconds for clock in clocks):
        raise ValueError(
            f"Model {model.name} varies in time, but a dataset has no GTI. Set its gti."
        )
    in_all = N_STEPS_PER_ENERGY if temporal.is_energy_dependent else N_STEPS
    wanted = max(in_all // len(clocks), FEWEST_STEPS)
    sizes = [clock.n_bins * math.ceil(wanted / clock.n_bins) for clock in clocks]
    rates = _rates(model, clocks, sizes, true_edges)

    while not isinstance(shape_of(model), PERIODIC):
        least = NEGLIGIBLE * max(each.mean() for each in rates)
        rough = [i for i, each in enumerate(rates) if each.mean() > least and is_rough(each)]
        sizes = [FINER * rates[i].shape[1] for i in rough]
        if not 0 < sum(sizes) <= MOST_FINER * in_all:
            break
        finer = _rates(model, [clocks[i] for i in rough], sizes, true_edges)
        for index, each in zip(rough, finer, strict=True):
            rates[index] = each
    return rates


def _rates(
    model: SkyModel, clocks: Sequence[Clock], sizes: list[int], true_edges: Array
) -> list[Array]:
    """Return `rates_in_steps` for these numbers of steps."""
    scale = model.temporal_model.scale
    steps = [clock.steps(scale, size) for clock, size in zip(clocks, sizes, strict=True)]
    length = np.repeat(np.array([clock.seconds for clock in clocks]) / DAY / sizes, sizes)
    with np.errstate(all="ignore"):  # the callers look at what comes out
        rates = mean_rates(model, np.concatenate(steps), length, true_edges)
    return np.split(rates, np.cumsum(sizes)[:-1], axis=1)


def is_rough(rates: Array) -> bool:
    """Return whether ``rates`` as (..., step) change too fast for their steps."""
    with np.errstate(invalid="ignore"):
        return bool(np.abs(np.diff(rates, 2)).sum() > ROUGH * np.abs(rates).sum())


def light_in_bins(rates: Array, clock: Clock) -> Array:
    """Return each bin's share of a ``clock``'s time, times the ``rates`` in its steps."""
    return rates.reshape(len(rates), clock.n_bins, -1).sum(axis=2) / rates.shape[1]
