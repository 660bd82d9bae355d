"""Integrating over a source's position and size, by a weighted sample of shapes.

Laplace's method will not do here: a faint source may be anywhere, and every clump of events is a
peak. So one part of the shapes is spread as the prior is, and one about the highest peak. An
outline is far from normal too: a rounder ellipse is smaller, and has any angle. So a third part has
the peak's position, and the prior's outlines. Each shape's weight is the prior's density over that
of the whole sample. The sample is Sobol's, and needs no seed.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import log_softmax, ndtri
from scipy.stats import qmc

from ..engine.laplace import TINY, Peak, expand
from ..engine.model import Model
from ..engine.newton import Parabola, maximise
from ..engine.terms import KNOTS, Bend, Signal
from ..utils.types import Array
from .layout import Layout
from .signal import amplitude_bend
from .sources import FreeAmplitude, Source

#: Each part of the sample has at least this many shapes for one parameter, two, or more.
N_SHAPES = 16, 32, 64
#: The sample about the peak is this much wider than the peak, so that it covers the tails.
WIDENING = 1.4
#: In pulls: the step for derivatives, and the longest one towards the peak.
STEP, LONGEST_STEP = 1e-3, 0.7
#: The controls of a straight line through 0, with a slope of 1.
STRAIGHT = KNOTS.controls(KNOTS.pulls + 100) - 100
#: The search ends with a step that would gain less than this in the log.
LEAST_GAIN = 0.03


class FreeShape(Protocol):
    """A source whose spatial parameters are functions of pulls, which are 0 as it stands."""

    #: The middle of each pull's normal prior.
    centres: Array

    def moved(self, sources: Sequence[Source], pulls: Iterable[float]) -> tuple[list[Source], bool]:
        """Return some ``sources`` as they are at some ``pulls``, and whether those are allowed."""


class SampledShape(FreeShape, Protocol):
    """A `FreeShape` that is integrated out."""

    #: Whether each pull is a coordinate. The others give the outline.
    is_position: Array


class ShapeSample:
    """The shapes over which a ``model`` is averaged.

    Parameters
    ----------
    model, layout, sources : `Model`, `Layout`, sequence of `Source`
        What `build` took and gave.
    shape : `SampledShape`
        Of the measured source.
    times : int, optional
        A power of 2: the factor on `N_SHAPES`.

    Attributes
    ----------
    model : `Model`
        With a signal for each shape, and each choice of alternatives.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        sources: Sequence[Source],
        shape: SampledShape,
        times: int = 1,
    ) -> None:
        search, n_pulls = ShapeSearch(model, layout, sources, shape), shape.centres.size
        size = times * N_SHAPES[min(n_pulls, len(N_SHAPES)) - 1]
        normal = ndtri(qmc.Sobol(n_pulls, scramble=False).random(size) + 0.5 / size)

        prior = _Normal(shape.centres, np.eye(n_pulls))
        trials = [search.trial(pulls) for pulls in prior.draws(normal)]
        starts = [each for each in (search.trial(np.zeros(n_pulls)), *trials) if each.signals]
        if not starts:
            raise ValueError(
                "The priors and bounds of the source's position allow no place inside the On "
                "region. Check them: they are in the spatial model's own frame and unit."
            )
        start = max(starts, key=lambda each: search.expand(each, False).value.item())
        near_peak = _parts_near(*search.peak(start.pulls), shape)
        trials += [search.trial(pulls) for part in near_peak for pulls in part.draws(normal)]
        trials = [each for each in trials if each.signals]

        pulls = np.array([each.pulls for each in trials])
        log_sample = np.logaddexp.reduce([part.log_density(pulls) for part in (prior, *near_peak)])
        log_weights = log_softmax(prior.log_density(pulls) - log_sample)
        self.model = model.with_signals(
            [
                signal._replace(
                    log_weight=signal.log_weight + log_weight, shape_pulls=tuple(each.pulls)
                )
                for each, log_weight in zip(trials, log_weights, strict=True)
                for signal in each.signals
            ]
        )


class _Normal(NamedTuple):
    """A normal distribution of pulls, by its mean and the root of its covariance."""

    mean: Array
    root: Array

    def draws(self, normal: Array) -> Array:
        """Turn standard ``normal`` draws, as (shape, pull), into its own."""
        return self.mean + normal @ self.root.T

    def log_density(self, pulls: Array) -> Array:
        """Return it at ``pulls`` as (shape, pull), less a constant that all have."""
        offsets = np.linalg.solve(self.root, (pulls - self.mean).T)
        return -(offsets**2).sum(axis=0) / 2 - np.linalg.slogdet(self.root)[1]


def _parts_near(peak: Array, covariance: Array, shape: SampledShape) -> list[_Normal]:
    """Return the part about a ``peak``, and any with its position and the prior's outlines."""
    about_peak, is_position = _Normal(peak, _widened_root(covariance)), shape.is_position
    if is_position.all() or not is_position.any():
        return [about_peak]
    root, position = np.eye(peak.size), np.ix_(is_position, is_position)
    root[position] = _widened_root(covariance[position])
    return [about_peak, _Normal(np.where(is_position, peak, shape.centres), root)]


def _widened_root(covariance: Array) -> Array:
    """Return the root of a ``covariance``, with its `WIDENING`, and no wider than the prior."""
    variances, axes = np.linalg.eigh(covariance)
    # The symmetric root changes smoothly with the data, which the axes alone do not.
    return axes * np.minimum(WIDENING * np.sqrt(variances), 1) @ axes.T


class ShapeSearch:
    """Finds the best pulls of a `FreeShape`. The arguments are those of `ShapeSample`."""

    def __init__(
        self, model: Model, layout: Layout, sources: Sequence[Source], shape: FreeShape
    ) -> None:
        self._model, self._layout, self._sources, self._shape = model, layout, sources, shape

    def trial(self, pulls: Array) -> "_Trial":
        """Return the signals at some ``pulls``."""
        sources, is_allowed = self._shape.moved(self._sources, pulls)
        return _Trial(pulls, self._layout.signals(sources) if is_allowed else [])

    def peak(self, start: Array) -> tuple[Array, Array]:
        """Climb from a ``start`` to a peak. Return its pulls, and their covariance."""
        (peak,), top = maximise(
            lambda _, pulls: self.expand(self.trial(pulls[0]), with_slopes=True),
            start[None],
            LEAST_GAIN,
            "A free position or size has no best value. Give it bounds, or freeze it.",
        )
        return peak, top.extras[0][0]

    def expand(self, trial: "_Trial", with_slopes: bool) -> Parabola:
        """Return the log of likelihood × priors at a shape, as the norm and all pulls follow it.

        Only ``with_slopes`` does it have a step in the shape's pulls, and their covariance.
        """
        size, rows = trial.pulls.size, self._model.rows
        nothing = Parabola(
            np.full(1, -np.inf),
            np.zeros((1, size)),
            np.zeros(1),
            np.zeros(1),
            (np.eye(size)[None],),
        )
        if not trial.signals:
            return nothing
        signal = with_free_norm(self._layout, trial.signals[0])
        events = signal.events
        parameters = self._model.with_signals([signal]).best_fit(1.0).parameters

        # To first order, each of the shape's pulls is one more bend.
        offsets, tangents = trial.pulls - self._shape.centres, []
        for step, offset in zip(STEP * np.eye(size), offsets if with_slopes else (), strict=False):
            moved = self._layout.signals(self._shape.moved(self._sources, trial.pulls + step)[0])[
                0
            ].events
            slope = (moved - events) / (STEP * (moved + events) / 2 + TINY)
            tangents.append(Bend("shape", 1 + STRAIGHT[:, None, None] * slope, centre=-offset))
        at = np.append(np.zeros(len(tangents)), parameters)[None]
        top = expand(
            rows, Signal(events, (*tangents, *signal.bends)), np.ones((1, len(events))), at
        )
        if not with_slopes:
            return nothing._replace(value=top.value - offsets @ offsets / 2)

        step, covariance = (
            top.step[:, :size],
            np.linalg.inv(Peak(*top.extras).shared_information)[:, :size, :size],
        )
        length = np.abs(step).max(axis=1) / LONGEST_STEP
        return Parabola(top.value, step, top.gain, length, (covariance,))


def with_free_norm(layout: Layout, signal: Signal) -> Signal:
    """Return a ``signal`` in a ``layout`` whose norm is one more bend, with a flat prior."""
    n_on, total = layout.rows.n[layout.is_on].sum(), layout.totals(signal.events[0]).sum()
    pull, is_norm = FreeAmplitude("norm").pull(total, n_on), np.arange(len(signal.events)) == 0
    return Signal(signal.events, (amplitude_bend("norm", pull, is_norm), *signal.bends))


class _Trial(NamedTuple):
    """One shape. It has no signals if it is not allowed."""

    pulls: Array
    signals: list[Signal]
