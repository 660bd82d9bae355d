"""Integrating over a source's position and size, by a weighted sample of shapes.

Laplace's method will not do here: a faint source may be anywhere, and every clump of events is a
peak. So half of the shapes are spread as the prior is, and half about the highest peak. Each one's
weight is the prior's density over that of this sample. The sample is Sobol's, and needs no seed.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import log_softmax, ndtri
from scipy.stats import qmc

from ..utils.types import Array
from .alternatives import MeanLikelihood
from .images import Image
from .model import Strengths
from .nuisances import Bent
from .scored import Scored

#: Each half of the sample has this many shapes for one parameter, two, or more.
#: benchmarks/positions/sky.py shows what that costs.
N_SHAPES = 16, 32, 64
#: The sample about the peak is this much wider than the peak, so that it covers the tails.
WIDENING = 1.4
#: In pulls: the step for derivatives, and the longest one towards the peak.
STEP, LONGEST_STEP = 1e-3, 0.7
#: The search ends with a step that would gain less than this in the log.
LEAST_GAIN, MAX_STEPS = 0.03, 15


class FreeShape(Protocol):
    """A source whose spatial parameters are functions of pulls, which are 0 as it stands."""

    #: The middle of each pull's normal prior.
    centres: Array

    def images(self, pulls: Array, nominal: tuple[Image, ...]) -> tuple[tuple[Image, ...], bool]:
        """Return the ``nominal`` images as they are at some ``pulls``, and if those are allowed."""


class _Trial(NamedTuple):
    """One shape, and how well it does."""

    pulls: Array
    strengths: Strengths
    likelihood: MeanLikelihood
    #: The log of the prior, which is -∞ if the shape is not allowed.
    log_prior: float

    @property
    def height(self) -> float:
        """The log of prior × likelihood, near the best norm."""
        return (
            -np.inf if self.log_prior == -np.inf else self.log_prior + self.likelihood.parts[0].top
        )


class _Tangent:
    """A `Nuisance` that stands for one parameter to first order, at a pull of 0 alone."""

    strength = 0.0

    def __init__(self, relative_change: Array, centre: float) -> None:
        self._change, self.centre = relative_change, centre

    def factor(self, pull: Array) -> Array:
        return np.ones(1)

    def expand(self, pull: Array) -> Bent:
        return Bent(np.ones(1), self._change, None, is_additive=True)


class ShapeSample:
    """The shapes over which the likelihood of the norm is averaged.

    Parameters
    ----------
    scored, strengths : `Scored`, `Strengths`
        The events, and the sources.
    shape : `FreeShape`
        Of the measured one.

    Attributes
    ----------
    strengths : list of `Strengths`
        With each shape's images.
    likelihood : `MeanLikelihood`
        It has a part for each shape and each of `Model.choices`.
    """

    def __init__(self, scored: Scored, strengths: Strengths, shape: FreeShape) -> None:
        self._scored, self._strengths, self._shape = scored, strengths, shape
        n_pulls = shape.centres.size
        size = N_SHAPES[min(n_pulls, len(N_SHAPES)) - 1]
        normal = ndtri(qmc.Sobol(n_pulls, scramble=False).random(size) + 0.5 / size)

        trials = [self._trial(pulls) for pulls in shape.centres + normal]
        start = max([self._trial(np.zeros(n_pulls)), *trials], key=lambda each: each.height)
        if start.height == -np.inf:
            raise ValueError(
                "The priors and bounds of the source's position allow no place inside the On "
                "region. Check them: they are in the spatial model's own frame and unit."
            )
        peak, root = self._peak(start)
        trials += [self._trial(pulls) for pulls in peak + normal @ root.T]
        trials = [each for each in trials if each.log_prior > -np.inf]

        from_peak = np.linalg.solve(root, np.transpose([each.pulls - peak for each in trials]))
        log_near_peak = -(from_peak**2).sum(axis=0) / 2 - np.linalg.slogdet(root)[1]
        log_prior = np.array([each.log_prior for each in trials])
        log_weights = np.repeat(
            log_prior - np.logaddexp(log_prior, log_near_peak), len(scored.model.choices)
        )
        self.strengths = [each.strengths for each in trials]
        parts = [part for each in trials for part in each.likelihood.parts]
        self.likelihood = MeanLikelihood(parts, log_softmax(log_weights))

    def _trial(self, pulls: Array) -> _Trial:
        images, is_allowed = self._shape.images(pulls, self._scored.model.images)
        strengths = self._strengths._replace(images=images)
        log_prior = -((pulls - self._shape.centres) ** 2).sum() / 2 if is_allowed else -np.inf
        return _Trial(pulls, strengths, self._scored.likelihood(strengths), log_prior)

    def _peak(self, here: _Trial) -> tuple[Array, Array]:
        """Climb to a peak. Return its pulls, and a root of the sample's covariance about it."""
        for _ in range(MAX_STEPS):
            step, covariance = self._newton(here)
            if step @ np.linalg.solve(covariance, step) / 2 < LEAST_GAIN:
                break
            step *= LONGEST_STEP / max(np.abs(step).max(), LONGEST_STEP)
            shorter = (self._trial(here.pulls + share * step) for share in (1, 0.3, 0.1))
            if (better := next((x for x in shorter if x.height > here.height), None)) is None:
                break
            here = better
        variances, axes = np.linalg.eigh(covariance)
        # The symmetric root changes smoothly with the data, which the axes alone do not.
        return here.pulls, axes * np.minimum(WIDENING * np.sqrt(variances), 1) @ axes.T

    def _newton(self, here: _Trial) -> tuple[Array, Array]:
        """Return the step in the shape's pulls and their covariance, as all else follows them."""
        part, tangents = here.likelihood.parts[0], []
        signal = part.intensities.signal
        for step, centre in zip(
            STEP * np.eye(here.pulls.size), self._shape.centres - here.pulls, strict=True
        ):
            moved = self._trial(here.pulls + step).likelihood.parts[0].intensities.signal
            tangents.append(
                _Tangent((moved - signal) / (STEP * (moved + signal) / 2 + 1e-200), centre)
            )
        gradient, covariance = part.widened_by(tangents)
        own = slice(1, 1 + len(tangents))
        return (covariance @ gradient)[own], covariance[own, own]
