"""The likelihood of the norm, with all nuisances integrated out: Eq. 6 of the method page.

For each norm, Newton's method finds the most probable pulls. A group's own pulls stay there, which
is their integral under Jeffreys' factor. Over the shared pulls, Laplace's method gives the
integral, and a quadrature along each axis corrects it where a nuisance is too strong for that.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm, softmax

from ..stats.marginal import BackgroundIntegrals
from ..stats.outline import Outline, find_outline
from ..utils.arrays import ramp
from ..utils.types import Array
from .nuisances import Bend, Nuisance
from .profile import Expansion, Intensities

#: Cases × terms × rows that are worked on at once, which then stay in the processor's cache.
BLOCK = 2**15
MAX_STEPS = 300
#: No step moves a shared pull by more than this plus its distance from 0, or the log of the
#: background by more than this.
LONGEST_STEP = 3.0
#: No axis is taken to be more than twice as wide as its prior, however flat the top is.
LEAST_INFORMATION = 0.25
#: Laplace's error in log m is about the square of the relative change that a nuisance still makes
#: within its posterior's width. Between these two changes, the quadrature is phased in.
WEAK, STRONG = 0.05, 0.1
#: A nuisance whose prior allows less than this change has a nearly normal posterior, for which a
#: Gauss-Hermite rule with few nodes will do.
MILD, FEW_NODES = 0.2, 3
#: A stronger one may have several peaks. Its trapezoid rule reaches this many of the nearest peak's
#: widths, and at least this far into the prior.
MANY_NODES, PEAK_REACH, PRIOR_REACH = 33, 7.0, 5.0


class Precision(NamedTuple):
    """Newton's method ends with a step that is below either of these."""

    #: What the step gains in the log likelihood.
    gain: float
    #: The share by which it changes a density. Over a tiny step the log likelihood is a parabola,
    #: whose top the step reaches.
    change: float


#: A minimiser takes second differences of the result, and needs it smoother than a posterior does.
FOR_POSTERIORS, FOR_FITS = Precision(1e-4, 0.002), Precision(1e-6, 0.0)
#: An outline only guides the interpolation.
ROUGH = Precision(0.3, 0.002)


class _Peak(NamedTuple):
    """The normal approximation to the pulls' posterior, for each case."""

    parameters: Array
    #: A root of the shared pulls' covariance, as (case, parameter, axis). Along the first axis the
    #: first pull moves and all others follow it; along the last, no other shared pull moves.
    axes: Array


class _Axis(NamedTuple):
    """A quadrature along one axis, for the cases that need it."""

    cases: Array
    #: How much of its correction is applied, from 0 to 1.
    blend: Array
    #: As (node, case, parameter).
    parameters: Array
    #: The log of each node's term, as (node, case). For a normal posterior, the terms sum
    #: to the integrand at the peak.
    log_terms: Array


class NormLikelihood:
    """The log of m(norm), which is 0 if there is no signal at all.

    Parameters
    ----------
    intensities : `Intensities`
        The events, their expected signal and the nuisances.
    baseline : `~numpy.ndarray`, optional
        What `log_evidence_without_signal` gives, if that is known already.
    exact : `Intensities`, optional
        The same with every event, if ``intensities`` are compressed. They then only give the pulls'
        peak and widths, and these its height. A peak that is missed a little costs its square.
    """

    def __init__(
        self,
        intensities: Intensities,
        baseline: Array | None = None,
        exact: Intensities | None = None,
    ) -> None:
        self.intensities, self._exact = intensities, exact
        #: The relative change that a shared pull of 1 makes, where it may need a quadrature. The
        #: background's further pulls are small and linear in its log, and need none.
        self._strengths = np.zeros(intensities.n_shared)
        strengths = [
            *(bend.strength for bend in intensities.bends),
            intensities.background.alpha_error,
        ]
        self._strengths[: len(strengths)] = strengths[: intensities.n_shared]
        if baseline is None:
            baseline = log_evidence_without_signal(intensities, exact)
        self._baseline = baseline

    def __call__(self, norm: Array, precision: Precision = FOR_POSTERIORS) -> Array:
        """Evaluate at each ``norm`` ≥ 0 of a 1D array, with some ``precision``."""
        result = np.zeros(norm.size)
        cases = np.flatnonzero((norm > 0) | ~self.intensities.is_scaled.all())
        for block in self._blocks(cases.size):
            some = norm[cases[block]]
            result[cases[block]] = self.by_group(some, precision, self._start(some)).sum(axis=1)
        return result

    def by_group(
        self, norm: Array, precision: Precision = FOR_POSTERIORS, start: Array | None = None
    ) -> Array:
        """Return log m as (case, group). The groups share evenly what the shared pulls add.

        The best parameters at each ``norm`` are found with some ``precision``, from ``start`` or 0.
        """
        rows = self.intensities
        if start is None:
            start = np.zeros((norm.size, rows.n_parameters))
        if not rows.n_parameters:
            return rows.log_m(norm, start)
        peak = self._peak(norm, start, precision)
        log_m = (self._exact or rows).log_m(norm, peak.parameters)
        shared = rows.log_prior(peak.parameters)
        top = None if self._exact else log_m.sum(axis=1) + shared
        shared += np.log(np.diagonal(peak.axes, axis1=1, axis2=2)).sum(axis=1)
        shared -= rows.log_spare_volumes(norm, peak.parameters)
        for axis in self._axes(norm, peak):
            top = self._log_integrand(norm, peak.parameters) if top is None else top
            shared[axis.cases] += axis.blend * (logsumexp(axis.log_terms, axis=0) - top[axis.cases])
        return log_m + shared[:, None] / log_m.shape[1] - self._baseline

    def best_parameters(self, norm: float) -> Array:
        """Return the most probable parameters at a ``norm``."""
        at = np.array([norm])
        return self._peak(at, self._start(at)).parameters[0]

    def scaled_share(self, norm: Array, probability: Array) -> Array:
        """Return for each row an event's probability to come from the source: Eq. 4.

        It is the mean over the levels, the pulls, and each ``norm`` with its ``probability``.
        """
        intensities, matters = self.intensities, probability > 1e-12
        norm, probability = norm[matters], probability[matters]
        result = np.zeros(intensities.events.weight.size)
        for block in self._blocks(norm.size):
            some = norm[block]
            peak = self._peak(some, self._start(some))
            at_peak = intensities.scaled_share(some, peak.parameters)
            result += probability[block] @ at_peak
            for cases, blend, parameters, log_terms in self._axes(some, peak):
                for node, weight in zip(parameters, softmax(log_terms, axis=0), strict=True):
                    change = intensities.scaled_share(some[cases], node) - at_peak[cases]
                    result += (probability[block][cases] * blend * weight) @ change
        return np.clip(result, 0, 1)

    def widened_by(self, nuisances: Sequence[Nuisance]) -> tuple[Array, Array]:
        """Return the gradient and the covariance near the peak, with further ``nuisances`` at 0.

        The directions are the norm's relative change, those nuisances, and the shared pulls.
        """
        norm, parameters, _ = self._located[1]
        at = np.append(np.zeros(len(nuisances)), parameters)[None]
        here = self.intensities.bent_by(nuisances).expand(np.array([norm]), at, with_norm=True)
        return here.gradient[0], _inverse(here.information)[0]

    @cached_property
    def top(self) -> float:
        """The value at a norm above 0 that is within a width of the peak."""
        return float(self(np.array([self._located[1][0]]), ROUGH)[0])

    def outline(self) -> Outline:
        """Say roughly where the likelihood lies."""
        return self._located[0]

    @cached_property
    def _located(self) -> tuple[Outline, tuple[float, Array, Array]]:
        """The outline; and a norm near the peak, its best parameters, and how they follow it."""
        rows, events, alpha = (
            self.intensities,
            self.intensities.events,
            self.intensities.background.alpha,
        )
        parameters, trend = np.zeros((2, rows.n_parameters))
        last_norm = 0.0

        def derivatives(norm: float) -> tuple[float, float]:
            nonlocal parameters, trend, last_norm
            at, start = np.array([norm]), self._shortened(parameters, trend * [[norm - last_norm]])
            parameters, last_norm = self._peak(at, start, ROUGH).parameters[0], norm
            here = rows.expand(at, parameters[None], with_norm=True)
            information = here.information[0]
            along = np.append(1, -_inverse(information[None, 1:, 1:])[0] @ information[1:, 0])
            trend = here.follow[0] @ along / norm
            return float(here.gradient[0] @ along / norm), float(information[0] @ along / norm**2)

        scaled, known = (rows.signal[x].sum(axis=0) for x in (rows.is_scaled, ~rows.is_scaled))
        level, weight = events.total * alpha / (1 + alpha), rows.background.weight
        slopes = events.over_events(scaled / (events.per_row(level) + known))
        excess = (events.n_on - alpha * events.n_off - rows.totals(known)) @ weight
        nu = float(rows.totals(scaled) @ weight)
        outline, norm = find_outline(
            derivatives, nu, float(events.n_on @ weight), excess, slopes.max()
        )
        return outline, (norm, parameters, trend)

    def _start(self, norm: Array) -> Array:
        """Guess the best parameters, from how they follow the norm near the likelihood's peak."""
        if not self.intensities.n_parameters:
            return np.empty((norm.size, 0))
        (low, high, _), (near_peak, parameters, trend) = self._located
        within = np.clip(norm, low, high)[:, None]
        step = trend * (within - near_peak)
        if low > 0:  # a clear source fixes the product of its norm and its shape's change
            n_shapes = sum(isinstance(each, Bend) for each in self.intensities.bends)
            step[:, :n_shapes] *= near_peak / within
        return self._shortened(parameters, step)

    def _overshoot(self, parameters: Array, step: Array) -> Array:
        """Return for each case by what factor a step is too long, or 1."""
        shared = slice(self.intensities.n_shared)
        in_pulls = np.abs(step[:, shared]) / (LONGEST_STEP + np.abs(parameters[..., shared]))
        in_log = self.intensities.largest_change(step) / LONGEST_STEP
        return np.maximum(in_pulls.max(axis=1, initial=1), in_log)

    def _shortened(self, parameters: Array, step: Array) -> Array:
        """Return where a step as (case, parameter) leads, if it goes no further than it may."""
        return parameters + step / self._overshoot(parameters, step)[:, None] if step.size else step

    def _blocks(self, size: int) -> Iterator[slice]:
        rows = self.intensities
        step = max(1, BLOCK // max(rows.signal.size, rows.background.basis.size // 16))
        return (slice(start, start + step) for start in range(0, size, step))

    def _peak(self, norm: Array, start: Array, precision: Precision = FOR_POSTERIORS) -> _Peak:
        """Find the best parameters by Newton's method, with shorter steps where one fails."""
        rows, parameters = self.intensities, start.copy()
        if not parameters.size:
            return _Peak(parameters, np.empty((norm.size, 0, 0)))
        here = rows.expand(norm, parameters)
        trust = np.ones(norm.size)  # the share of Newton's step that each case takes
        for _ in range(MAX_STEPS):
            covariance = _inverse(here.information)
            in_shared = covariance @ here.gradient[:, :, None]
            whole_step = here.step + (here.follow @ in_shared)[:, :, 0]
            share = trust / self._overshoot(parameters, whole_step)
            step = whole_step * share[:, None]

            of_signal = (np.abs(in_shared[:, :, 0]) * self._strengths).max(axis=1, initial=0)
            change = np.maximum(of_signal, rows.largest_change(whole_step))
            gain = share * (here.gain + (in_shared[:, :, 0] * here.gradient).sum(axis=1) / 2)
            least_gain = precision.gain + 1e-13 * np.abs(here.value)  # or what rounding hides
            cases = np.flatnonzero((change >= precision.change) & (gain > least_gain))
            if not cases.size:
                return _Peak(parameters + step, here.follow @ np.linalg.cholesky(covariance))

            there, is_better = self._try(norm[cases], (parameters + step)[cases], here.value[cases])
            trust[cases] = np.where(is_better, np.minimum(2 * trust[cases], 1), trust[cases] / 4)
            moved = cases[is_better]
            parameters[moved] += step[moved]
            for old, new in zip(here, there, strict=True):
                old[moved] = new[is_better]
        raise RuntimeError(
            "The nuisances have no best value. Check the model's flux, and that the stated "
            "uncertainties are fractions such as 0.1."
        )

    def _try(self, norm: Array, parameters: Array, to_beat: Array) -> tuple[Expansion, Array]:
        """Return the expansion at new parameters, and for each case whether they are better."""
        with np.errstate(all="ignore"):  # a step into overflow counts as one that failed
            there = self.intensities.expand(norm, parameters)
        rounding = 1e-15 * self.intensities.events.total.sum()
        is_finite = np.isfinite(there.information).all(axis=(1, 2)) & np.isfinite(there.gain)
        return there, is_finite & (there.value > to_beat - rounding)

    def _log_integrand(self, norm: Array, parameters: Array) -> Array:
        """Return the log of likelihood × priors for each case."""
        values = self.intensities.log_prior(parameters)
        for block in self._blocks(norm.size):
            values[block] += self.intensities.log_m(norm[block], parameters[block]).sum(axis=1)
        return values

    def _axes(self, norm: Array, peak: _Peak) -> Iterator[_Axis]:
        """Yield the quadratures that are needed."""
        for index in np.flatnonzero(self._strengths):
            axis = peak.axes[:, :, index]
            change = np.linalg.norm(axis[:, : self._strengths.size] * self._strengths, axis=1)
            # A smooth step, since a minimiser takes second derivatives of the result.
            blend = ramp(change, WEAK, STRONG)
            cases = np.flatnonzero(blend)
            if not cases.size:
                continue
            if self._strengths[index] < MILD:
                nodes, log_weights = _hermite_rule()
            else:
                distance = PRIOR_REACH + np.abs(
                    peak.parameters[cases, index] - self.intensities.centre[index]
                )
                nodes, log_weights = _wide_rule(distance / axis[cases, index])
            at = peak.parameters[cases] + nodes[:, :, None] * axis[cases]
            norms, flat = np.tile(norm[cases], len(nodes)), at.reshape(-1, at.shape[-1])
            log_terms = self._log_integrand(norms, flat).reshape(len(nodes), -1) + log_weights
            yield _Axis(cases, blend[cases], at, log_terms)


@cache
def _hermite_rule() -> tuple[Array, Array]:
    """Return nodes x and log weights, as (node, 1), whose sum over exp(-x²/2) is 1."""
    nodes, weights = roots_hermitenorm(FEW_NODES)
    return nodes[:, None], (np.log(weights / weights.sum()) + nodes**2 / 2)[:, None]


def _wide_rule(reach: Array) -> tuple[Array, Array]:
    """Return the same as (node, case), with nodes that thin out towards each case's ±reach."""
    reach = np.hypot(reach, PEAK_REACH)
    stretch = np.log(2 * reach / PEAK_REACH)
    u, step = np.linspace(-1, 1, MANY_NODES, retstep=True)
    angle, scale = u[:, None] * stretch, reach / np.sinh(stretch)
    widths = scale * np.cosh(angle) * stretch * step
    return scale * np.sinh(angle), np.log(widths / np.sqrt(2 * np.pi))


def _inverse(information: Array) -> Array:
    """Invert matrices as (case, n, n), after raising eigenvalues to `LEAST_INFORMATION`."""
    values, vectors = np.linalg.eigh(information)
    values = np.maximum(np.abs(values), LEAST_INFORMATION)
    values = np.maximum(values, 1e-12 * values.max(axis=1, keepdims=True, initial=0))
    return (vectors / values[:, None]) @ vectors.transpose(0, 2, 1)


def log_evidence_without_signal(intensities: Intensities, exact: Intensities | None) -> Array:
    """Return per group the log of the integral over the pulls without signal, which divides m.

    See `NormLikelihood` for ``intensities`` and ``exact``.
    """
    nothing = np.zeros(1)
    if not intensities.background.n_parameters:
        return nothing
    empty = NormLikelihood(intensities.without_signal(), nothing, exact and exact.without_signal())
    return empty.by_group(nothing)[0]


def best_without_on_events(intensities: Intensities) -> Array:
    """Return the parameters of the background of some ``intensities``, had On not been seen."""
    events = intensities.events
    none = BackgroundIntegrals(0 * events.weight, events.sizes, events.n_off)
    unseen = intensities.without_signal().changed(none, alpha=1e-12)
    start = np.zeros((1, unseen.n_parameters))
    return NormLikelihood(unseen, np.zeros(1))._peak(np.zeros(1), start).parameters[0]  # noqa: SLF001
