"""The time as a mark: each model's light curve in each run, and all runs on one axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gammapy.modeling.models import SkyModel
from scipy.linalg import block_diag

from ..inference.images import RunCurve
from ..inference.measurement import GOOD_TIME, Mark, Shapes
from ..utils.types import Array
from .clock import Clock, light_in_bins, rates_in_steps


class Emitter(NamedTuple):
    """Models whose events are scored alike: those at one place, with one light curve."""

    #: As in `Components.places`.
    place: int
    #: The model, if it varies and the time is scored.
    varying: SkyModel | None = None


class RunTimes(NamedTuple):
    """A run's part of the time mark. The signal has an image for each emitter."""

    clock: Clock
    signal: Shapes


def run_times(
    clock: Clock, emitters: Sequence[Emitter], true_edges: Array, n_cells: int, is_flat: bool
) -> RunTimes:
    """Return the densities in time, for the sources (emitter, true energy).

    Parameters
    ----------
    clock, emitters : `Clock`, sequence of `Emitter`
        Of the run.
    true_edges, n_cells : `~numpy.ndarray`, int
        Its true energies in TeV, and the number of its cells.
    is_flat : bool
        Whether steady curves hold the places of those that a fit will put there.
    """
    curves: list[RunCurve] = []
    index, n_true = [], true_edges.size - 1
    for _, model in emitters:
        size = n_true if model is not None and model.temporal_model.is_energy_dependent else 1
        light = np.ones((size, clock.n_bins))
        if model is not None and not is_flat:
            (rates,) = rates_in_steps(model, [clock], true_edges)
            light = light_in_bins(rates, clock) + 1e-300
        index.append(sum(each.size for each in curves) + np.arange(n_true) % size)
        curves.append(RunCurve(light / light.sum(axis=1, keepdims=True)))
    kernels = np.eye(index[-1].max() + 1)[:, None]
    of_cell = np.tile(np.concatenate(index), (n_cells, 1))
    exact = np.full(len(kernels), np.inf)
    return RunTimes(clock, Shapes(kernels, exact, of_cell, images=tuple(curves)))


def time_mark(runs: Sequence[RunTimes], emitter_of: Array) -> tuple[Mark, Array]:
    """Join some ``runs``' good times in the order in which they start. Give each one's first bin.

    See `Mark` for ``emitter_of``.
    """
    clocks = [each.clock for each in runs]
    order = np.argsort([each.gti[0, 0] if each.seconds else 0 for each in clocks], kind="stable")
    sizes = np.array([clocks[run].n_bins for run in order])
    first = np.empty(len(runs), dtype=int)
    first[order] = np.cumsum(sizes) - sizes
    widths = np.array([clocks[run].seconds or 1.0 for run in order]) / sizes
    edges = np.append(0, np.cumsum(np.repeat(widths, sizes)))

    images = tuple(
        image._replace(first_bin=int(start))
        for each, start in zip(runs, first, strict=True)
        for image in each.signal.images
        if isinstance(image, RunCurve)
    )
    kernels = block_diag(*(each.signal.tables[:, 0] for each in runs))[:, None]
    before = np.cumsum([0, *(len(each.signal.tables) for each in runs)])
    of_cell = np.concatenate([x.signal.of_cell + n for x, n in zip(runs, before, strict=False)])
    signal = Shapes(kernels, np.full(len(kernels), np.inf), of_cell, images=images)

    # The background is steady within a run, until the Off events say otherwise.
    steady = (np.repeat(order, sizes) == np.arange(len(runs))[:, None]) / np.repeat(sizes, sizes)
    run = np.repeat(np.arange(len(runs)), [len(each.signal.of_cell) for each in runs])
    background = Shapes(steady[:, None], np.zeros(len(runs)), run[:, None])
    is_scored = np.ones(run.size, dtype=bool)
    return Mark(GOOD_TIME, edges, signal, background, is_scored, emitter_of=emitter_of), first
