"""The likelihood of the norm, with all nuisances integrated out: Eq. 6 of the method page.

For each norm, Newton's method finds the most probable pulls. Laplace's method gives the integral
about them, and a quadrature along each axis corrects it where a nuisance is too strong for that.
The cost grows with the square of the number of nuisances.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm, softmax

from ..stats.outline import Outline, find_outline
from ..utils.types import Array
from .nuisances import Bend
from .profile import Expansion, Intensities

#: Cases × terms × rows that are worked on at once, which then stay in the processor's cache.
BLOCK = 2**15
MAX_STEPS = 300
#: No step moves a pull by more than this plus its distance from 0.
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


class _Peak(NamedTuple):
    """The normal approximation to the pulls' posterior, for each case."""

    pulls: Array
    #: A triangular root of the covariance, as (case, nuisance, axis). Along the first axis the
    #: first nuisance moves and the others follow it; along the last, only the last moves.
    axes: Array


class _Axis(NamedTuple):
    """A quadrature along one axis, for the cases that need it."""

    cases: Array
    #: How much of its correction is applied, from 0 to 1.
    blend: Array
    #: As (node, case, nuisance).
    pulls: Array
    #: The log of each node's term, as (node, case). For a normal posterior, the terms sum
    #: to the integrand at the peak.
    log_terms: Array


class NormLikelihood:
    """The log of m(norm), which is 0 if there is no signal at all.

    Parameters
    ----------
    intensities : `Intensities`
        The events, their expected signal and the nuisances.
    baseline : float, optional
        What `log_evidence_without_signal` gives, if that is known already.
    exact : `Intensities`, optional
        The same with every event, if ``intensities`` are compressed. They then only give the pulls'
        peak and widths, and these its height. A peak that is missed a little costs its square.
    """

    def __init__(
        self,
        intensities: Intensities,
        baseline: float | None = None,
        exact: Intensities | None = None,
    ) -> None:
        self.intensities, self._exact = intensities, exact
        strengths = [bend.deformation.strengths() for bend in intensities.bends]
        self._strengths = np.concatenate([np.empty(0), *strengths])
        if baseline is None:
            baseline = log_evidence_without_signal(intensities, exact)
        self._baseline = baseline

    def __call__(self, norm: Array, precision: Precision = FOR_POSTERIORS) -> Array:
        """Evaluate at a 1D array of norms ≥ 0."""
        result = np.zeros(norm.size)
        cases = np.flatnonzero((norm > 0) | ~self.intensities.is_scaled.all())
        for block in self._blocks(cases.size):
            some = norm[cases[block]]
            result[cases[block]] = self.by_stratum(some, precision, self._start(some)).sum(axis=1)
        return result

    def by_stratum(
        self, norm: Array, precision: Precision = FOR_POSTERIORS, start: Array | None = None
    ) -> Array:
        """Return log m as (case, stratum). The strata share evenly what the nuisances add.

        The search for the best pulls begins at ``start``, as (case, nuisance), or else at 0.
        """
        if not self._strengths.size:
            return self.intensities.log_m(norm, np.empty((norm.size, 0)))[0]
        if start is None:
            start = np.zeros((norm.size, self._strengths.size))
        peak = self._peak(norm, start, precision)
        log_m, shared = (self._exact or self.intensities).log_m(norm, peak.pulls)
        top = None if self._exact else log_m.sum(axis=1) + shared
        shared += np.log(np.diagonal(peak.axes, axis1=1, axis2=2)).sum(axis=1) - self._baseline
        shared -= self.intensities.log_spare_volumes(norm, peak.pulls)
        for axis in self._axes(norm, peak):
            top = self._log_integrand(norm, peak.pulls) if top is None else top
            shared[axis.cases] += axis.blend * (logsumexp(axis.log_terms, axis=0) - top[axis.cases])
        return log_m + shared[:, None] / log_m.shape[1]

    def best_pulls(self, norm: float) -> dict[str, float]:
        """Return each nuisance's most probable pull at a norm, by its name."""
        if not self._strengths.size:
            return {}
        at = np.array([norm])
        pulls = self._peak(at, self._start(at)).pulls[0]
        return dict(zip(self.intensities.names, pulls.tolist(), strict=True))

    def scaled_share(self, norm: Array, probability: Array) -> Array:
        """Return for each row an event's probability to come from the source: Eq. 4.

        It is the mean over the backgrounds, the pulls, and norms that have these probabilities.
        """
        intensities, matters = self.intensities, probability > 1e-12
        norm, probability = norm[matters], probability[matters]
        result = np.zeros(intensities.events.weight.size)
        for block in self._blocks(norm.size):
            some = norm[block]
            peak = self._peak(some, self._start(some))
            at_peak = intensities.scaled_share(some, peak.pulls)
            result += probability[block] @ at_peak
            for cases, blend, pulls, log_terms in self._axes(some, peak):
                for node, weight in zip(pulls, softmax(log_terms, axis=0), strict=True):
                    change = intensities.scaled_share(some[cases], node) - at_peak[cases]
                    result += (probability[block][cases] * blend * weight) @ change
        return np.clip(result, 0, 1)

    def shift_by(self, bend: Bend) -> float:
        """Return by how many of its errors the best norm would move under one more bend's pull."""
        old, (norm, pulls, _) = self.intensities, self._located[1]
        new = Intensities(old.events, old.alpha, old.signal, old.is_scaled, [bend, *old.bends])
        information = new.expand(np.array([norm]), np.r_[0, pulls][None], True).information[0]
        covariance = np.linalg.pinv(information[1:, 1:])
        return float(-covariance[-1] @ information[1:, 0] / np.sqrt(abs(covariance[-1, -1])))

    def outline(self) -> Outline:
        """Say roughly where the likelihood lies."""
        return self._located[0]

    @cached_property
    def _located(self) -> tuple[Outline, tuple[float, Array, Array]]:
        """The outline; and a norm near the peak, its best pulls, and their change with the norm."""
        rows, events = self.intensities, self.intensities.events
        pulls, trend, last_norm = (
            np.zeros(self._strengths.size),
            np.zeros(self._strengths.size),
            0.0,
        )

        def derivatives(norm: float) -> tuple[float, float]:
            nonlocal pulls, trend, last_norm
            at, start = np.array([norm]), (pulls + trend * (norm - last_norm))[None]
            pulls, last_norm = self._peak(at, start).pulls[0], norm
            _, (gradient,), (information,) = rows.expand(at, pulls[None], with_norm=True)
            follow = -_inverse(information[None, :-1, :-1])[0] @ information[:-1, -1]
            trend = follow / norm
            left = information[-1, -1] + information[-1, :-1] @ follow
            return float(gradient[-1] / norm), float(left / norm**2)

        scaled, known = (
            rows.signal[terms].sum(axis=0) for terms in (rows.is_scaled, ~rows.is_scaled)
        )
        background = events.total * rows.alpha / (1 + rows.alpha)
        slopes = events.over_events(scaled / (events.per_row(background) + known))
        excess = (events.n_on - rows.alpha * events.n_off - known[events.starts]).sum()
        nu = scaled[events.starts].sum()
        outline, norm = find_outline(derivatives, nu, events.n_on.sum(), excess, slopes.max())
        return outline, (norm, pulls, trend)

    def _start(self, norm: Array) -> Array:
        """Guess the best pulls, from how they follow the norm near the likelihood's peak."""
        if not self._strengths.size:
            return np.empty((norm.size, 0))
        (low, high, _), (near_peak, pulls, trend) = self._located
        within = np.clip(norm, low, high)[:, None]
        # A clear source fixes the product of its norm and its shape's change.
        is_inverse = np.logical_and(self.intensities.acts_on_signal, low > 0)
        damping = np.where(is_inverse, near_peak / within if low > 0 else 1.0, 1.0)
        return pulls + trend * (within - near_peak) * damping

    def _blocks(self, size: int) -> Iterator[slice]:
        step = max(1, BLOCK // self.intensities.signal.size)
        return (slice(start, start + step) for start in range(0, size, step))

    def _peak(self, norm: Array, start: Array, precision: Precision = FOR_POSTERIORS) -> _Peak:
        """Find the most probable pulls by Newton's method, with shorter steps where one fails."""
        pulls = start.copy()
        if not pulls.size:
            return _Peak(pulls, np.empty((norm.size, 0, 0)))
        here = self.intensities.expand(norm, pulls)
        trust = np.ones(norm.size)  # the share of Newton's step that each case takes
        for _ in range(MAX_STEPS):
            covariance = _inverse(here.information)
            whole_step = (covariance @ here.gradient[:, :, None])[:, :, 0]
            overshoot = (np.abs(whole_step) / (LONGEST_STEP + np.abs(pulls))).max(axis=1)
            step = whole_step * (trust / np.maximum(overshoot, 1))[:, None]

            change = (np.abs(whole_step) * self._strengths).max(axis=1)
            gain = (step * here.gradient).sum(axis=1) / 2
            least_gain = precision.gain + 1e-13 * np.abs(here.value)  # or what rounding hides
            cases = np.flatnonzero((change >= precision.change) & (gain > least_gain))
            if not cases.size:
                return _Peak(pulls + step, np.linalg.cholesky(covariance))

            there, is_better = self._try(norm[cases], (pulls + step)[cases], here.value[cases])
            trust[cases] = np.where(is_better, np.minimum(2 * trust[cases], 1), trust[cases] / 4)
            moved = cases[is_better]
            pulls[moved] += step[moved]
            for old, new in zip(here, there, strict=True):
                old[moved] = new[is_better]
        raise RuntimeError(
            f"The nuisances ({', '.join(self.intensities.names)}) have no best value. Check the "
            "model's flux, and that the stated uncertainties are fractions such as 0.1."
        )

    def _try(self, norm: Array, pulls: Array, to_beat: Array) -> tuple[Expansion, Array]:
        """Return the expansion at new pulls, and for each case whether they are better."""
        with np.errstate(all="ignore"):  # a step into overflow counts as one that failed
            there = self.intensities.expand(norm, pulls)
        rounding = 1e-15 * self.intensities.events.total.sum()
        is_finite = np.isfinite(there.information).all(axis=(1, 2))
        return there, is_finite & (there.value > to_beat - rounding)

    def _log_integrand(self, norm: Array, pulls: Array) -> Array:
        """Return the log of likelihood × priors for each case."""
        values = np.empty(norm.size)
        for block in self._blocks(norm.size):
            log_m, shared = self.intensities.log_m(norm[block], pulls[block])
            values[block] = log_m.sum(axis=1) + shared
        return values

    def _axes(self, norm: Array, peak: _Peak) -> Iterator[_Axis]:
        """Yield the quadratures that are needed."""
        for index, strength in enumerate(self._strengths):
            change = np.linalg.norm(peak.axes[:, :, index] * self._strengths, axis=1)
            ramp = np.clip((change - WEAK) / (STRONG - WEAK), 0, 1)
            cases = np.flatnonzero(ramp)
            if not cases.size:
                continue
            if strength < MILD:
                nodes, log_weights = _hermite_rule()
            else:
                distance = PRIOR_REACH + np.abs(peak.pulls[cases, index])
                nodes, log_weights = _wide_rule(distance / peak.axes[cases, index, index])
            pulls = peak.pulls[cases] + nodes[:, :, None] * peak.axes[cases, :, index]
            norms, flat = np.tile(norm[cases], len(nodes)), pulls.reshape(-1, pulls.shape[-1])
            log_terms = self._log_integrand(norms, flat).reshape(len(nodes), -1) + log_weights
            # A smooth step, since a minimiser takes second derivatives of the result.
            yield _Axis(cases, (ramp * ramp * (3 - 2 * ramp))[cases], pulls, log_terms)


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


def log_evidence_without_signal(intensities: Intensities, exact: Intensities | None) -> float:
    """Return the log of the integral over the pulls without signal, which m is divided by."""
    if all(bend.acts_on_signal for bend in intensities.bends):
        return 0.0
    empty = NormLikelihood(intensities.without_signal(), 0.0, exact and exact.without_signal())
    return float(empty.by_stratum(np.zeros(1)).sum())
