"""The likelihood of a whole spectrum, for a fit.

The measurement's sources are true-energy bins. The expected signal and each event's signal density
are linear in their fluxes, so the PSF is folded with the current spectrum by one matrix product.
"""

import math

import numpy as np

from ..utils.limits import check_limit
from ..utils.types import Array
from .measurement import Measurement
from .model import Model
from .rows import row_per_entry
from .slope import with_slopes
from .strata import make_strata

#: Sparse energy bins are merged only while their centres are within this factor: twice the usual
#: energy resolution, so that little of the spectrum's shape is lost.
WIDEST = 1.5
#: The slope and the curvature at zero flux are taken over this many √N_on of signal events. Over
#: the first, the curvature would be noisy enough to spoil a minimiser's errors.
SMALL_SIGNALS = np.array([1e-3, 0.03])
#: Negative fluxes may cancel this share of a row's signal. The rest is room for the nuisances.
EXACT_SHARE = 0.8
#: A source that expects fewer events than this expects none. All that it would add is rounding
#: noise, which a minimiser takes for a curvature, and turns into an error and a limit.
NO_EVENTS = 1e-12


class SpectrumLikelihood:
    """The log of m, as a function of the strength of each of a measurement's sources.

    Attributes
    ----------
    cells_of_strata : list of `~numpy.ndarray`
        The cells of each stratum. Results are given by stratum.
    events_per_strength : `~numpy.ndarray`
        The On events that each source expects at strength 1.
    lost_signal, faked_signal : float
        The signal events that the backgrounds' priors cost, and that a slope could fake. They are
        small beside the error, but add up if many such likelihoods are multiplied.
    """

    def __init__(self, measurement: Measurement) -> None:
        check_limit(
            "cells × true-energy bins in a fit",
            measurement.signal.size,
            "Use a coarser energy axis or true-energy axis.",
        )
        measurement, self.faked_signal = with_slopes(measurement)
        strata = make_strata(measurement, WIDEST)
        self._model = Model(measurement, strata, row_per_entry(measurement.on, strata), True)
        self.events_per_strength = measurement.signal.sum(axis=0)
        self.cells_of_strata = [stratum.cells for stratum in strata]
        self.lost_signal = float(np.sum(self._model.alpha / (1 + self._model.alpha)) / 2)
        self.n_on = float(self._model.events.n_on.sum())

    def __call__(self, strengths: Array) -> Array:
        """Return log m for each stratum."""
        strengths = np.where(np.abs(strengths) * self.events_per_strength < NO_EVENTS, 0, strengths)
        if strengths.min() < 0:
            return self._below_zero(np.maximum(strengths, 0), np.maximum(-strengths, 0))
        return self._model.likelihood(strengths).by_stratum(np.ones(1))[0]

    def _below_zero(self, positive: Array, negative: Array) -> Array:
        """Continue log m to negative fluxes, for minimisers that step there.

        It is exact while the positive fluxes outweigh the negative ones in every row, as a close
        neighbour's do. A parabola from 0 would there have false minima, and far too small errors.
        """
        model, events = self._model, self._model.events
        likelihood = model.likelihood(negative, positive)
        intensities = likelihood.parts[0].intensities
        lacking, present = (
            intensities.signal[terms].sum(axis=0)
            for terms in (intensities.is_scaled, ~intensities.is_scaled)
        )
        # The share of the negative fluxes that is taken exactly.
        is_short = EXACT_SHARE * present < lacking
        exact = (EXACT_SHARE * present[is_short] / lacking[is_short]).min(initial=1.0)
        if exact == 1:
            return likelihood.by_stratum(-np.ones(1))[0]

        # The rest is a parabola with the same slope and curvature.
        lacking = lacking[events.starts]
        total = max(lacking.sum(), 1e-300)
        short, long = np.minimum(SMALL_SIGNALS * math.sqrt(self.n_on + 1) / total, 1.0)
        log_m = likelihood.by_stratum(np.array([0, short, 2 * short, long, 2 * long]) - exact)
        one_short, two_short, one_long, two_long = (log_m[1:] - log_m[0]).sum(axis=1)
        slope = (2 * one_short - two_short / 2) / short
        curvature = (two_long - 2 * one_long) / long**2
        # Without On events m has no curvature, and nothing would bound the fit.
        background = model.alpha * (events.n_off + 1)
        variance = (
            background @ (1 + model.alpha) + self.n_on + (background @ model.alpha_error) ** 2
        )
        curvature, rest = min(curvature, -(total**2) / variance), 1 - exact
        return log_m[0] + (curvature * rest / 2 - slope) * rest * lacking / total
