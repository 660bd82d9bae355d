"""The likelihood continued to negative fluxes, for minimisers that step there."""

import math
from collections.abc import Sequence

import numpy as np

from ..engine.model import Model
from ..forward.layout import Layout
from ..forward.sources import Source
from ..utils.types import Array

#: The slope and the curvature at zero flux are taken over this many √N_on of signal events. Over
#: the first, the curvature would be noisy enough to spoil a minimiser's errors.
SMALL_SIGNALS = np.array([1e-3, 0.03])
#: Negative fluxes may cancel this share of a row's signal. The rest is room for the nuisances.
EXACT_SHARE = 0.8


def log_m_at_any_sign(model: Model, layout: Layout, sources: Sequence[Source]) -> Array:
    """Return a ``model``'s ln m per group, with the fluxes of some ``sources`` in its ``layout``.

    It is exact while the positive fluxes outweigh the negative ones in every row, as a close
    neighbour's do. A parabola from 0 would there have false minima, and far too small errors.
    """
    # The positive parts are held, and the norm is minus the share of the negative ones.
    parts = [
        source._replace(flux=np.maximum(sign * source.flux, 0), is_measured=sign < 0)
        for source in sources
        for sign in (1, -1)
        if (sign * source.flux > 0).any()
    ]
    if not parts:
        return np.zeros(layout.groups.weight.size)
    model = model.with_signals(layout.signals(parts))
    lacking, present = model.signals[0].events[0], model.signals[0].events[1:].sum(axis=0)
    is_short = EXACT_SHARE * present < lacking
    exact = (EXACT_SHARE * present[is_short] / lacking[is_short]).min(initial=1.0)
    if exact == 1:
        return model.log_m_by_group(-np.ones(1))[0]
    return _parabola(model, layout, exact, layout.totals(lacking))


def _parabola(model: Model, layout: Layout, exact: float, lacking: Array) -> Array:
    """Go on from the norm -``exact`` to -1, with the slope and the curvature there.

    The groups share that as they do the events that are ``lacking`` at -1.
    """
    total, groups = max(lacking.sum(), 1e-300), layout.groups
    n_on = groups.sum(groups.cells.n_on) @ groups.weight
    short, long = np.minimum(SMALL_SIGNALS * math.sqrt(n_on + 1) / total, 1.0)
    log_m = model.log_m_by_group(np.array([0, short, 2 * short, long, 2 * long]) - exact)
    one_short, two_short, one_long, two_long = (log_m[1:] - log_m[0]).sum(axis=1)
    slope = (2 * one_short - two_short / 2) / short
    curvature = (two_long - 2 * one_long) / long**2
    # Without On events m has no curvature, and nothing would bound the fit.
    curvature, rest = min(curvature, -(total**2) / (layout.background.variance + n_on)), 1 - exact
    return log_m[0] + (curvature * rest / 2 - slope) * rest * lacking / total
