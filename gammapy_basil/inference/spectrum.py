"""The likelihood of a whole spectrum, for a fit.

The measurement's sources are true-energy bins. The expected signal and each event's signal density
are linear in their fluxes, so the PSF is folded with the current spectrum by one matrix product.
"""

import math

import numpy as np

from ..utils.arrays import split_by
from ..utils.limits import check_limit
from ..utils.types import Array
from .alternatives import MeanLikelihood
from .images import Image
from .measurement import Measurement
from .model import Model, Strengths
from .scored import observed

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
    """The log of m, as a function of the strength of each of a ``measurement``'s sources.

    Attributes
    ----------
    cells_of_groups : list of `~numpy.ndarray`
        The cells of each group. Results are given by group.
    events_per_strength : `~numpy.ndarray`
        The On events that each source expects at strength 1.
    images, curves : tuple of `Image`
        Those that may be replaced in a call, if the position is in pixels, and the time is scored.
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
        model = Model(measurement, WIDEST)
        self._scored, groups, alpha = observed(model, True), model.groups, model.background.alpha
        in_time = measurement.time_mark
        self.images, self.curves = (
            model.images,
            () if in_time is None else model.marks[in_time].images,
        )
        self.events_per_strength = measurement.signal.sum(axis=0)
        self.cells_of_groups = [groups.original[cells] for cells in split_by(groups.of_cell)]
        self.lost_signal = float(alpha / (1 + alpha) @ groups.weight / 2)
        self.faked_signal = model.slope.faked_signal
        self.n_on = float(measurement.n_on.sum())

    def __call__(
        self, strengths: Array, images: tuple[Image, ...] = (), curves: tuple[Image, ...] = ()
    ) -> Array:
        """Return log m per group, for ``strengths`` and any new ``images`` and ``curves``."""
        strengths = np.where(np.abs(strengths) * self.events_per_strength < NO_EVENTS, 0, strengths)
        now = Strengths(strengths, images=images, curves=curves)
        if strengths.min() < 0:
            negative, positive = np.maximum(-strengths, 0), np.maximum(strengths, 0)
            return self._below_zero(now._replace(scaled=negative, known=positive))
        return self._scored.likelihood(now).by_group(np.ones(1))[0]

    def _below_zero(self, negative_and_positive: Strengths) -> Array:
        """Continue log m to negative fluxes, for minimisers that step there.

        It is exact while the positive fluxes outweigh the negative ones in every row, as a close
        neighbour's do. A parabola from 0 would there have false minima, and far too small errors.
        """
        likelihood = self._scored.likelihood(negative_and_positive)
        rows = likelihood.parts[0].intensities
        lacking, present = (rows.signal[x].sum(axis=0) for x in (rows.is_scaled, ~rows.is_scaled))
        # The share of the negative fluxes that is taken exactly.
        is_short = EXACT_SHARE * present < lacking
        exact = (EXACT_SHARE * present[is_short] / lacking[is_short]).min(initial=1.0)
        if exact == 1:
            return likelihood.by_group(-np.ones(1))[0]
        return self._parabola(likelihood, exact, rows.totals(lacking) * rows.background.weight)

    def _parabola(self, likelihood: MeanLikelihood, exact: float, lacking: Array) -> Array:
        """Go on from the norm -``exact`` to -1, with the slope and the curvature there.

        The groups share that as they do the events that are ``lacking`` at -1.
        """
        total = max(lacking.sum(), 1e-300)
        short, long = np.minimum(SMALL_SIGNALS * math.sqrt(self.n_on + 1) / total, 1.0)
        log_m = likelihood.by_group(np.array([0, short, 2 * short, long, 2 * long]) - exact)
        one_short, two_short, one_long, two_long = (log_m[1:] - log_m[0]).sum(axis=1)
        slope = (2 * one_short - two_short / 2) / short
        curvature = (two_long - 2 * one_long) / long**2
        # Without On events m has no curvature, and nothing would bound the fit.
        background = self._scored.model.background
        level = background.weight * background.alpha * (background.n_off + 1)
        from_alpha = ((level @ background.alpha_errors) ** 2).sum()
        variance = level @ (1 + background.alpha) + self.n_on + from_alpha
        curvature, rest = min(curvature, -(total**2) / variance), 1 - exact
        return log_m[0] + (curvature * rest / 2 - slope) * rest * lacking / total
