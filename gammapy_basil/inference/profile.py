"""The likelihood at given pulls, with its derivatives: Eq. 5 of the manual's method page.

In a row of a group, the On events have the intensity λ = α b τ + S. There b is the group's unknown
level, τ is the background over its nominal shape, and S is the expected signal over that shape.

`Intensities.log_m` integrates each b out. `Intensities.expand` profiles it, to find the best pulls.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf

from ..stats.marginal import BackgroundIntegrals
from ..utils.types import Array, Values
from .background import ON, Background, State
from .nuisances import Bent, Nuisance

#: Derivatives need the background's peak exactly. After a Newton step this small, in units of the
#: peak's width, the next would be below 1e-4.
EXACT_PEAK = 0.01
#: With about this many Off events or fewer, a flat prior on b keeps chance from faking a source.
OFF_NEEDING_PRIOR = 20


class Expansion(NamedTuple):
    """The log of likelihood × priors about some parameters, for each case.

    Its *directions* are the shared pulls. Each group's level and own pulls follow them.
    """

    #: As (case,), (case, direction), and minus the second derivatives.
    value: Array
    gradient: Array
    information: Array
    #: Newton's step in the groups' own pulls alone, as (case, parameter), and what that gains.
    step: Array
    gain: Array
    #: How all parameters change along each direction, as (case, parameter, direction).
    follow: Array


class _Rates(NamedTuple):
    """What the integrals over the levels take, and what they leave out."""

    #: ρ s of the paper, as (case, row), and s, as (case, group).
    rate: Array
    signal: Array
    #: (1 + 1/α) / τ, which turns S into ρ s, as (case, row).
    gain: Array
    state: State
    #: The log of the likelihood without signal over its nominal value, as (case, group).
    log_null: Array


class Intensities:
    """The rows of all groups, with their events and what is expected in them.

    The first rows of each group hold no events. They stand for its expected totals, so that those
    are bent just as the densities are. The *parameters* are the pull of each bend, and then the
    background's.

    Parameters
    ----------
    events : `~gammapy_basil.stats.marginal.BackgroundIntegrals`
        The On events in each row, and each group's Off events.
    background : `Background`
        Its model.
    at_nodes : `~numpy.ndarray` or `~scipy.sparse.csr_array`
        Each row's share at each of the background's nodes.
    n_totals : `~numpy.ndarray`
        How many rows of totals each group has.
    signal : `~numpy.ndarray`
        The terms whose sum is the nominal S, as (term, row).
    is_scaled : `~numpy.ndarray`
        Which terms are multiplied by the norm. The others are known.
    bends : sequence of `Nuisance`, optional
        The signal's nuisances.
    """

    def __init__(
        self,
        events: BackgroundIntegrals,
        background: Background,
        at_nodes: Array | sparse.csr_array,
        n_totals: Array,
        signal: Array,
        is_scaled: Array,
        bends: Sequence[Nuisance] = (),
    ) -> None:
        self.events, self.background, self.at_nodes = events, background, at_nodes
        self.signal, self.is_scaled, self.bends = signal, is_scaled, tuple(bends)
        self.n_shared = len(bends) + background.n_shared
        self.n_parameters = len(bends) + background.n_parameters
        self._to_nodes, self._n_totals = at_nodes.T, n_totals
        self._first_total = np.cumsum(n_totals) - n_totals
        self._total_rows = np.arange(n_totals.sum()) + np.repeat(
            events.starts - self._first_total, n_totals
        )
        #: The middle of each shared pull's prior.
        self.centre = np.append([x.centre for x in bends], background.centre[0, background.shared])

    def changed(
        self, events: BackgroundIntegrals | None = None, alpha: Values = 1.0
    ) -> "Intensities":
        """Return the same with other ``events``, or with a factor on each group's ``alpha``."""
        background = replace(self.background, alpha=self.background.alpha * alpha)
        same = self.at_nodes, self._n_totals, self.signal, self.is_scaled, self.bends
        return Intensities(events or self.events, background, *same)

    def bent_by(self, nuisances: Sequence[Nuisance]) -> "Intensities":
        """Return the same with further ``nuisances``, whose pulls come first."""
        same = self.events, self.background, self.at_nodes, self._n_totals, self.signal
        return Intensities(*same, self.is_scaled, (*nuisances, *self.bends))

    def without_signal(self) -> "Intensities":
        """Return the background alone."""
        nothing = np.zeros((1, self.events.weight.size))
        rows = self.events, self.background, self.at_nodes, self._n_totals
        return Intensities(*rows, nothing, np.ones(1, dtype=bool))

    def totals(self, signal: Array) -> Array:
        """Return each group's expected events, from a ``signal`` as (..., row)."""
        return np.add.reduceat(signal[..., self._total_rows], self._first_total, axis=-1)

    def log_prior(self, parameters: Array) -> Array:
        """Return the log of the shared pulls' priors, for ``parameters`` as (case, parameter)."""
        return -0.5 * ((parameters[:, : self.n_shared] - self.centre) ** 2).sum(axis=1)

    def largest_change(self, step: Array) -> Array:
        """Return by how much a ``step`` as (case, parameter) changes the log of the background."""
        pulls = self.background.pulls(step[:, len(self.bends) :])
        return np.abs(self.background.logs(pulls)).max(axis=(1, 2, 3))

    def _terms(self, norm: Array, factors: Sequence[Array]) -> Array:
        """Return the terms of S as (case, term, row), given each bend's factor."""
        terms = np.where(self.is_scaled, norm[:, None], 1.0)[:, :, None] * self.signal
        for factor in factors:
            terms *= factor
        return terms

    @cached_property
    def _nominal_state(self) -> State:
        return self.background.at(np.zeros((1, self.background.n_parameters)))

    def _log_tau(self, state: State) -> Array:
        return (self.at_nodes @ state.log_factors.reshape(len(state.alpha), -1).T).T

    def _rates(self, terms: Array, parameters: Array) -> _Rates:
        events, nominal = self.events, self.background.alpha
        # A fit may have negative terms, which a far pull must not let outweigh the others.
        signal = terms[:, 0] if terms.shape[1] == 1 else np.maximum(terms.sum(axis=1), 0)
        if not self.background.n_parameters:
            state = self._nominal_state
            gain, log_null = events.per_row(1 + 1 / state.alpha), state.log_prior
        else:
            state = self.background.at(parameters[:, len(self.bends) :])
            log_tau = self._log_tau(state)
            gain = events.per_row((1 + state.alpha) / nominal) * np.exp(-log_tau)
            log_null = state.log_prior + events.over_events(log_tau)
            log_null -= np.log1p((state.alpha - nominal) / (1 + nominal)) * events.total
        return _Rates(signal * gain, self.totals(signal), gain, state, log_null)

    def _at(self, norm: Array, parameters: Array) -> tuple[Array, _Rates]:
        factors = [bend.factor(parameters[:, i]) for i, bend in enumerate(self.bends)]
        terms = self._terms(norm, factors)
        return terms, self._rates(terms, parameters)

    def expected(self, norm: float, parameters: Array) -> tuple[Array, Array]:
        """Return S and α τ of each row, at one ``norm`` and one set of ``parameters``."""
        terms, rates = self._at(np.array([norm]), parameters[None])
        tau = np.exp(self._log_tau(rates.state)[0])
        return terms[0].sum(axis=0), self.events.per_row(self.background.alpha) * tau

    def log_m(self, norm: Array, parameters: Array) -> Array:
        """Return the weighted log likelihood with the levels integrated out, as (case, group).

        ``norm`` and ``parameters`` are per case. The result lacks the shared pulls' `log_prior`.
        """
        _, rates = self._at(norm, parameters)
        log_m = self.events.log_m(rates.rate, rates.signal)
        return (log_m + rates.log_null) * self.background.weight

    def log_spare_volumes(self, norm: Array, parameters: Array) -> Array:
        """Return the log of what to divide out if alpha is uncertain, for each case.

        See `log_m` for ``norm`` and ``parameters``.

        Integrating over a b brings the width of its peak, which changes with alpha and the norm.
        One such factor is harmless. But those of many groups would push the norm along the
        direction that an uncertain alpha leaves open, so all but one are taken out. That is done as
        far as alpha's error dominates, and not for a group whose few Off events need their prior.
        """
        events, alpha, weight = self.events, self.background.alpha, self.background.weight
        if alpha.size == 1 or not self.background.alpha_errors.any():
            return np.zeros(norm.size)
        background = weight * alpha * (events.n_off + 1)
        from_alpha = ((background @ self.background.alpha_errors) ** 2).sum()
        dominance = from_alpha / (from_alpha + background @ (1 + alpha))
        can_spare = events.n_off / (events.n_off + OFF_NEEDING_PRIOR)
        share = weight * dominance * (1 - 1 / weight.sum()) * can_spare

        _, rates = self._at(norm, parameters)
        b, curvature = events.peak(rates.rate, rates.signal, EXACT_PEAK**2)
        width = b / np.sqrt(curvature) / (1 + rates.state.alpha)
        return np.log(width * (1 + alpha) / np.sqrt(events.total)) @ share

    def scaled_share(self, norm: Array, parameters: Array) -> Array:
        """Return an event's probability to come from the scaled terms, as (case, row).

        See `log_m` for ``norm`` and ``parameters``.
        """
        terms, rates = self._at(norm, parameters)
        scaled_rate = terms[:, self.is_scaled].sum(axis=1) * rates.gain
        return scaled_rate * self.events.mean_inverse(rates.rate, rates.signal)

    def expand(self, norm: Array, parameters: Array, with_norm: bool = False) -> Expansion:
        """Return the value and the derivatives at each ``norm`` and its ``parameters``.

        With ``with_norm``, there is a further, first direction: the relative change of the norm.
        """
        events, background, weight = self.events, self.background, self.background.weight
        directions = [bend.expand(parameters[:, i]) for i, bend in enumerate(self.bends)]
        terms = self._terms(norm, [each.factor for each in directions])
        if with_norm:
            directions.insert(0, Bent(np.ones(1), self.is_scaled[:, None] * 1.0, None))
        rates = self._rates(terms, parameters)
        b, _ = events.peak(rates.rate, rates.signal, EXACT_PEAK)
        value = events.log_integrand(rates.rate, b) - rates.signal + rates.log_null

        # The background's and each term's share of λ. A total's row holds expected events instead.
        b_of_row = events.per_row(b)
        inverse = 1 / (rates.rate + b_of_row)
        is_background = b_of_row * inverse
        if directions:
            totals = terms[:, :, self._total_rows]
            terms *= (rates.gain * inverse)[:, None]
            terms[:, :, self._total_rows] = totals
        # A change of λ'/λ counts once for each event, and a change of a total counts against.
        weighted, count = np.array([events.weight * events.per_row(weight)] * 2)
        count[self._total_rows] = -np.repeat(weight, self._n_totals)
        scores, of_signal = _signal_derivatives(weighted, count, directions, terms)

        # Sums over each node's events: of the background's share p, of p (1 - p), and of p × score.
        p = is_background * events.weight
        by_row = np.stack([p, p * (1 - is_background), *(p * score for score in scores)])
        by_node = (self._to_nodes @ by_row.reshape(-1, p.shape[1]).T).T
        by_node = by_node.reshape(len(by_row), *b.shape, -1)
        b_off = b / (1 + rates.state.alpha)
        gradient, information = background.derivatives(rates.state, b_off, *by_node[:2])
        on_basis, own = background.basis[:, ON], background.local
        with_signal = on_basis.swapaxes(1, 2) @ np.moveaxis(by_node[2:], 0, -1)
        block = information[..., own[:, None], own]
        if (is_lost := _not_positive(block)).any():
            # Far from the peak, events may be hard to tell. Taken as told, they give a safe step.
            safe = (on_basis[..., own].swapaxes(1, 2) * by_node[1, :, :, None]) @ on_basis[..., own]
            block = np.where(is_lost[..., None, None], block + safe, block)

        # The shared directions, before the groups follow them.
        shared, n_signal = background.shared, len(directions)
        coupling = np.concatenate([with_signal, information[..., shared]], axis=3)
        size = coupling.shape[3]
        slopes, curvatures = np.zeros((len(b), size)), np.zeros((len(b), size, size))
        slopes[:, :n_signal], curvatures[:, :n_signal, :n_signal] = of_signal
        slopes[:, n_signal:] = weight @ gradient[..., shared]
        curvatures[:, n_signal:] = np.einsum("g,cgij->cij", weight, coupling[:, :, shared])
        curvatures[:, :n_signal, n_signal:] = curvatures[:, n_signal:, :n_signal].swapaxes(1, 2)
        slopes[:, with_norm:] -= parameters[:, : self.n_shared] - self.centre
        curvatures[:, with_norm:, with_norm:] += np.eye(self.n_shared)

        sides = np.concatenate([gradient[..., None], coupling], axis=3)[:, :, own]
        gains, moves = self._following(block, sides)
        value = value @ weight + self.log_prior(parameters)
        slopes, curvatures = slopes - gains[:, 0, 1:], curvatures - gains[:, 1:, 1:]
        return Expansion(
            value, slopes, curvatures, moves[..., 0], gains[:, 0, 0] / 2, -moves[..., 1:]
        )

    def _following(self, block: Array, sides: Array) -> tuple[Array, Array]:
        """Let each group's level and own pulls follow: the Schur complement.

        ``block`` is their information, and ``sides`` their gradient and then their coupling to each
        shared direction, as (case, group, column, side). Return what they take up, as (case, side,
        side), and the parameters' moves, as (case, parameter, side).
        """
        n_cases, _, n_columns, n_sides = sides.shape
        solved = sides / block if n_columns == 1 else np.linalg.solve(block, sides)
        gains = np.einsum("g,cgij->cij", self.background.weight, sides.swapaxes(2, 3) @ solved)
        moves = np.zeros((n_cases, self.n_parameters, n_sides))
        moves[:, : self.n_shared, n_sides - self.n_shared :] = -np.eye(self.n_shared)
        moves[:, self.n_shared :] = solved[:, :, 1:].reshape(n_cases, -1, n_sides)
        return gains, moves


def _not_positive(matrices: Array) -> Array:
    """Return which symmetric matrices, as (case, group, n, n), are not positive definite."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0] <= 0
    return np.array([[dpotrf(each)[1] > 0 for each in case] for case in matrices])


def _signal_derivatives(
    weighted: Array, count: Array, directions: Sequence[Bent], shares: Array
) -> tuple[list[Array], tuple[Array, Array]]:
    """Differentiate the sum of log λ over the events, less the expected totals.

    ``shares`` are the terms' shares of λ, as (case, term, row), and each row has ``weighted``
    events, and a ``count`` in the sum. Return each direction's λ'/λ as (case, row), and the
    gradient and the information.
    """
    size = len(directions)
    gradient, information = np.zeros((len(shares), size)), np.zeros((len(shares), size, size))
    changes = [shares * each.first for each in directions]
    scores = [change[:, 0] if change.shape[1] == 1 else change.sum(axis=1) for change in changes]
    for j, one in enumerate(directions):
        gradient[:, j] = scores[j] @ count
        for k, other in enumerate(directions[: j + 1]):
            information[:, j, k] = (scores[j] * scores[k]) @ weighted
            if k < j and not (one.is_additive and other.is_additive):
                information[:, j, k] -= ((changes[j] * other.first) @ count).sum(axis=1)
            elif k == j and one.second is not None:
                information[:, j, k] -= ((shares * one.second) @ count).sum(axis=1)
            information[:, k, j] = information[:, j, k]
    return scores, (gradient, information)
