"""The likelihood at given pulls, with its derivatives: Eq. 5 of the manual's method page.

In a row of a stratum, the On events have the intensity λ = α b τ + S. There b is the stratum's
unknown background, τ is 1 at the background's nominal shape, and S is the expected signal over the
background's nominal probability. Nuisances multiply α, τ and S.

`Intensities.log_m` integrates each b out. `Intensities.expand` profiles it, to find the best pulls.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..stats.marginal import BackgroundIntegrals
from ..utils.types import Array
from .nuisances import AlphaFactor, Bend, UnevenBackground

#: Derivatives need the background's peak exactly. After a Newton step this small, in units of the
#: peak's width, the next would be below 1e-4.
EXACT_PEAK = 0.01
#: With about this many Off events or fewer, a flat prior on b keeps chance from faking a source.
OFF_NEEDING_PRIOR = 20


class Expansion(NamedTuple):
    """The log of likelihood × priors about some pulls, with each background at its best value."""

    #: As (case,), (case, direction) and (case, direction, direction).
    value: Array
    gradient: Array
    #: Minus the second derivatives.
    information: Array


class _Rates(NamedTuple):
    """What the integrals over the backgrounds take, and what they leave out."""

    #: ρ s of the paper, as (case, row), and s, as (case, stratum).
    rate: Array
    signal: Array
    #: (1 + 1/α) / τ, which turns S into ρ s, as (case, row).
    gain: Array
    #: α, as (case, stratum).
    alpha: Array
    #: The log of the priors, and of the likelihood without signal over its nominal value.
    log_null: Array


class Intensities:
    """The rows of all strata, with their events and their expected signal.

    The first row of each stratum holds no events. It stands for the stratum's total, so that
    expected totals are bent just as densities are.

    Parameters
    ----------
    events : `~gammapy_basil.stats.marginal.BackgroundIntegrals`
        The On events in each row, and each stratum's Off events.
    alpha : `~numpy.ndarray`
        The nominal one, per stratum.
    signal : `~numpy.ndarray`
        The terms whose sum is the nominal S, as (term, row).
    is_scaled : `~numpy.ndarray`
        Which terms are multiplied by the norm. The others are known.
    bends : sequence of `Bend`
        The pulls, as (case, nuisance), are in this order.
    """

    def __init__(
        self,
        events: BackgroundIntegrals,
        alpha: Array,
        signal: Array,
        is_scaled: Array,
        bends: Sequence[Bend],
    ) -> None:
        self.events, self.alpha, self.signal, self.is_scaled = events, alpha, signal, is_scaled
        self.bends = tuple(bends)
        self.names = [name for bend in bends for name in bend.names]
        #: The bend to which each nuisance belongs.
        self._owner = np.repeat(np.arange(len(bends)), [len(bend.names) for bend in bends])
        self.acts_on_signal = [bend.acts_on_signal for bend in bends for _ in bend.names]
        self._gain = events.per_row(1 + 1 / alpha)[None]

    def without_signal(self) -> "Intensities":
        """Return the backgrounds alone, with their nuisances."""
        nothing = np.zeros((1, self.events.weight.size))
        bends = [bend for bend in self.bends if not bend.acts_on_signal]
        return Intensities(self.events, self.alpha, nothing, np.ones(1, bool), bends)

    def _terms(self, norm: Array, factors: Sequence[Array]) -> Array:
        """Return the terms of S as (case, term, row), given each bend's factor."""
        terms = np.where(self.is_scaled, norm[:, None], 1.0)[:, :, None] * self.signal
        for bend, factor in zip(self.bends, factors, strict=True):
            if bend.acts_on_signal:
                terms *= factor
        return terms

    def _rates(self, terms: Array, pulls: Array, factors: Sequence[Array]) -> _Rates:
        events = self.events
        # A fit may have negative terms, which a far pull must not let outweigh the others.
        signal = terms[:, 0] if terms.shape[1] == 1 else np.maximum(terms.sum(axis=1), 0)
        alpha, gain, log_null = self.alpha[None], self._gain, -0.5 * (pulls * pulls).sum(axis=1)
        own = [f[:, 0] for b, f in zip(self.bends, factors, strict=True) if not b.acts_on_signal]
        if own:
            on_background = reduce(np.multiply, own)
            alpha = self.alpha * on_background[:, events.starts]
            gain = events.per_row((1 + alpha) / self.alpha) / on_background
            log_null += np.log(on_background) @ events.weight
            log_null -= np.log1p((alpha - self.alpha) / (1 + self.alpha)) @ events.total
        return _Rates(signal * gain, signal[:, events.starts], gain, alpha, log_null)

    def _factors(self, pulls: Array) -> list[Array]:
        return [bend.factor(pulls[:, self._owner == i]) for i, bend in enumerate(self.bends)]

    def log_m(self, norm: Array, pulls: Array) -> tuple[Array, Array]:
        """Return the log of likelihood × priors with the backgrounds integrated out, in two parts.

        They are each stratum's log m, as (case, stratum), and what does not depend on the signal.
        """
        factors = self._factors(pulls)
        rates = self._rates(self._terms(norm, factors), pulls, factors)
        return self.events.log_m(rates.rate, rates.signal), rates.log_null

    def log_spare_volumes(self, norm: Array, pulls: Array) -> Array:
        """Return the log of what to divide out if alpha is uncertain, for each case.

        Integrating over a b brings the width of its peak, which changes with alpha and the norm.
        One such factor is harmless. But those of many strata would push the norm along the
        direction that an uncertain alpha leaves open, so all but one are taken out. That is done as
        far as alpha's error dominates, and not for a stratum whose few Off events need their prior.
        """
        events = self.events
        kinds = (bend.deformation for bend in self.bends)
        errors = [each.error for each in kinds if isinstance(each, AlphaFactor | UnevenBackground)]
        if not errors or self.alpha.size == 1:
            return np.zeros(norm.size)
        background = self.alpha * (events.n_off + 1)
        from_alpha = sum((error @ background) ** 2 for error in errors)
        dominance = from_alpha / (from_alpha + background @ (1 + self.alpha))
        can_spare = events.n_off / (events.n_off + OFF_NEEDING_PRIOR)
        share = dominance * (1 - 1 / self.alpha.size) * can_spare

        bent = self._factors(pulls)
        rates = self._rates(self._terms(norm, bent), pulls, bent)
        b, curvature = events.peak(rates.rate, rates.signal, EXACT_PEAK**2)
        width = b / np.sqrt(curvature) / (1 + rates.alpha)
        return np.log(width * (1 + self.alpha) / np.sqrt(events.total)) @ share

    def scaled_share(self, norm: Array, pulls: Array) -> Array:
        """Return an event's probability to come from the scaled terms, as (case, row)."""
        factors = self._factors(pulls)
        terms = self._terms(norm, factors)
        rates = self._rates(terms, pulls, factors)
        scaled_rate = terms[:, self.is_scaled].sum(axis=1) * rates.gain
        return scaled_rate * self.events.mean_inverse(rates.rate, rates.signal)

    def expand(self, norm: Array, pulls: Array, with_norm: bool = False) -> Expansion:
        """Return the value and the derivatives by the pulls.

        With ``with_norm``, there is a last direction: the relative change of the norm.
        """
        events = self.events
        expanded = [bend.expand(pulls[:, self._owner == i]) for i, bend in enumerate(self.bends)]
        factors = [factor for factor, _, _ in expanded]
        terms = self._terms(norm, factors)
        rates = self._rates(terms, pulls, factors)
        b, curvature = events.peak(rates.rate, rates.signal, EXACT_PEAK)
        value = (events.log_integrand(rates.rate, b) - rates.signal).sum(axis=1) + rates.log_null

        # Each term's and the background's share of λ. A total's row holds expected events instead.
        b_of_row = events.per_row(b)
        inverse = 1 / (rates.rate + b_of_row)
        signal, background = terms * (rates.gain * inverse)[:, None], (b_of_row * inverse)[:, None]
        signal[:, :, events.starts] = terms[:, :, events.starts]
        background[:, 0, events.starts] = b * rates.alpha / (1 + rates.alpha)

        directions = [
            _Direction(index, bend.acts_on_signal, first[j], None if second is None else second[j])
            for index, (bend, (_, first, second)) in enumerate(
                zip(self.bends, expanded, strict=True)
            )
            for j in range(len(bend.names))
        ]
        if with_norm:
            directions.append(_Direction(-1, True, self.is_scaled[:, None] * 1.0, None))
        gradient, information = _derivatives(events, directions, signal, background, curvature)
        size = pulls.shape[1]
        gradient[:, :size] -= pulls
        information[:, :size, :size] += np.eye(size)
        return Expansion(value, gradient, information)


class _Direction(NamedTuple):
    """A factor's relative derivatives, which broadcast to (case, term, row)."""

    bend: int
    acts_on_signal: bool
    first: Array
    second: Array | None


def _derivatives(
    events: BackgroundIntegrals,
    directions: Sequence[_Direction],
    signal: Array,
    background: Array,
    curvature: Array,
) -> tuple[Array, Array]:
    """Differentiate the sum of log λ over the events, less the expected totals.

    ``signal`` and ``background`` are the shares of λ, as (case, term, row), and ``curvature`` is
    the information on each stratum's log b.
    """
    # A change of λ'/λ counts once for each event, and a change of a total counts against.
    count = events.weight.copy()
    count[events.starts] = -1

    def summed(one: Array, other: Array) -> Array:
        return ((one * other) @ count).sum(axis=1)

    shares = [signal if each.acts_on_signal else background for each in directions]
    changes = [share * each.first for share, each in zip(shares, directions, strict=True)]
    score = np.stack([c[:, 0] if c.shape[1] == 1 else c.sum(axis=1) for c in changes], axis=1)
    weighted = score * events.weight
    information = weighted @ score.transpose(0, 2, 1)
    with_b = np.add.reduceat(weighted * background, events.starts, axis=-1)

    for j, one in enumerate(directions):
        if one.second is not None:
            information[:, j, j] -= summed(shares[j], one.second)
        for k, other in enumerate(directions[:j]):
            if one.acts_on_signal == other.acts_on_signal and one.bend != other.bend:
                product_rule = summed(changes[j], other.first)
                information[:, j, k] -= product_rule
                information[:, k, j] -= product_rule
        if not one.acts_on_signal:
            with_b[:, j] -= np.add.reduceat(score[:, j] * count, events.starts, axis=-1)

    # What the backgrounds can take up is lost: the Schur complement.
    information -= (with_b / curvature[:, None]) @ with_b.transpose(0, 2, 1)
    return score @ count, information
