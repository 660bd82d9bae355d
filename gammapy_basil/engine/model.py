"""The one likelihood, from which every result comes."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from ..utils.types import Array
from .curve import Curve, norms_about, scan
from .laplace import Peak, columns_of, expand, expected_at, log_integral, n_parameters
from .newton import Parabola, maximise
from .rows import Rows
from .terms import Signal

#: Newton's method ends with a step that would gain less than this in ln L. A minimiser takes second
#: differences of the result, and needs it that smooth. A spline needs only the second.
LEAST_GAIN, GAIN_FOR_CURVE = 1e-9, 1e-4
#: The `curve` is refined until its spline predicts ln m to this.
TOLERANCE = 0.01
#: Beyond this size, ln m is no longer that exact.
LOST_IN_ROUNDING = 1e12
#: Cases × rows that are worked on at once, which then stay in the processor's cache.
BLOCK = 2**15


class BestFit(NamedTuple):
    """The most probable levels and pulls at one norm."""

    norm: float
    #: The index of the signal that fits best.
    signal: int
    #: All of them, in the order of `laplace`.
    parameters: Array
    #: The same by name: as (1,) for a bend, and as (group, pull) for a term.
    pulls: dict[str, Array]
    #: Minus the second derivatives in each group's level and own pulls, as (group, n, n).
    own_information: Array


class Model:
    """A Poisson likelihood over rows i, with normal priors on its pulls z.

    ::

        ln L = Σᵢ (nᵢ ln λᵢ − wᵢ λᵢ) − |z|² / 2
        λᵢ   = Σₖ aₖ Sₖᵢ(z) + Bᵢ exp(level of i's group + Xᵢ·z)

    The amplitude a₀ is the *norm*, and the others are 1. m(norm) is the integral of L over the
    levels and the pulls, divided by that without any source at all.

    Parameters
    ----------
    rows : `Rows`
        n, w, B, X and the groups.
    signals : sequence of `Signal`
        S. If there are several, m is their weighted mean.
    """

    def __init__(self, rows: Rows, signals: Sequence[Signal]) -> None:
        self.rows, self.signals = rows, signals

    def with_signals(self, signals: Sequence[Signal]) -> "Model":
        """Return the model with other ``signals`` in the same rows."""
        _ = self._without_signal  # which the copy then shares
        model = copy.copy(self)
        model.signals = signals
        return model

    def with_counts(self, n: Array) -> "Model":
        """Return the model with other events ``n`` in its rows, such as `expected` ones."""
        return Model(replace(self.rows, n=n), self.signals)

    def log_m(self, norm: Array) -> Array:
        """Return ln m at each ``norm`` of a 1D array."""
        return np.logaddexp.reduce(self._weighted(norm).sum(axis=2))

    def log_m_by_group(self, norm: Array) -> Array:
        """Return `log_m` as (norm, group). The groups share evenly what further signals add."""
        each = self._weighted(norm)
        added = np.logaddexp.reduce((each - each[0]).sum(axis=2))
        return each[0] + added[:, None] / each.shape[2]

    def signal_shares(self, norm: Array) -> Array:
        """Return each signal's share of m, as (signal, ``norm``)."""
        return softmax(self._weighted(norm).sum(axis=2), axis=0)

    def curve(self) -> Curve:
        """Return `log_m` at all norms ≥ 0."""
        starts = [_Starts(n_parameters(self.rows, signal)) for signal in self.signals]

        def log_m(norm: Array) -> Array:
            values = np.logaddexp.reduce(self._weighted(norm, starts).sum(axis=2))
            if norm[0] == 0 and values.max() < -LOST_IN_ROUNDING:
                raise ValueError(
                    "The other models predict so many events that the source is lost in rounding. "
                    "Check that their fluxes are of the size that the data allow."
                )
            return values

        return scan(log_m, norms_about(*self._rough_peak()), TOLERANCE)

    def best_fit(self, norm: float) -> BestFit:
        """Return the most probable signal, levels and pulls at a ``norm``."""
        at, index = np.array([norm]), 0
        if len(self.signals) > 1:
            index = int(self._weighted(at).sum(axis=(1, 2)).argmax())
        rows, signal = self.rows, self.signals[index]
        parameters, top = self._peak(signal, at, GAIN_FOR_CURVE)

        pulls = {bend.name: pull for bend, pull in zip(signal.bends, parameters.T, strict=False)}
        (columns,) = columns_of(rows, signal, parameters)
        for term in (*rows.shared, *rows.own):
            pulls[term.name], columns = np.hsplit(columns, [term.basis.shape[2]])
        return BestFit(norm, index, parameters[0], pulls, Peak(*top.extras).own_information[0])

    def expected(self, fit: BestFit) -> tuple[Array, Array]:
        """Return the signal as (amplitude, row), and the background in each row, of a ``fit``."""
        signal = self.signals[fit.signal]
        amplitudes = _amplitudes(signal, np.array([fit.norm]))
        result = expected_at(self.rows, signal, amplitudes, fit.parameters[None])
        return result.signal[0], result.background[0]

    def amplitudes(self, fit: BestFit) -> Array:
        """Return each amplitude in a ``fit``, with the bends alike in all rows."""
        signal = self.signals[fit.signal]
        result = _amplitudes(signal, np.array([fit.norm]))[0]
        for bend in (each for each in signal.bends if each.factors.shape[2] == 1):
            result *= bend.at(fit.pulls[bend.name])[0].ravel()
        return result

    def source_share(self, norm: Array, probability: Array) -> Array:
        """Return for each row the chance that an event in it is from the measured source: Eq. 3.

        It is the mean over each ``norm`` with its ``probability``.
        """
        result = np.zeros(self.rows.n.size)
        for signal, shares in zip(self.signals, self.signal_shares(norm), strict=True):
            for block in self._blocks(signal, norm.size):
                parameters, _ = self._peak(signal, norm[block], GAIN_FOR_CURVE)
                amplitudes = _amplitudes(signal, norm[block])
                events, background, _ = expected_at(self.rows, signal, amplitudes, parameters)
                in_all = events.sum(axis=1) + np.abs(background) + 1e-300
                result += (probability * shares)[block] @ (events[:, 0] / in_all)
        return result

    def _weighted(self, norm: Array, starts: Sequence["_Starts"] = ()) -> Array:
        """Return the log of each signal's term in m, as (signal, norm, group).

        With ``starts`` for each signal, it is only as exact as a curve needs.
        """
        result = np.empty((len(self.signals), norm.size, self.rows.weight.size))
        for index, (own, signal) in enumerate(zip(result, self.signals, strict=True)):
            for block in self._blocks(signal, norm.size):
                if starts:
                    best, top = self._peak(
                        signal, norm[block], GAIN_FOR_CURVE, starts[index](norm[block])
                    )
                    starts[index].add(norm[block], best)
                else:
                    _, top = self._peak(signal, norm[block], LEAST_GAIN)
                own[block] = log_integral(self.rows, top) - self._without_signal
            own[~(_amplitudes(signal, norm) * signal.events.any(axis=1)).any(axis=1)] = 0
            own += signal.log_weight / self.rows.weight.size
        return result

    @cached_property
    def _without_signal(self) -> Array:
        nothing = Signal(np.zeros((1, self.rows.n.size)))
        return log_integral(self.rows, self._peak(nothing, np.zeros(1), LEAST_GAIN)[1])

    def _peak(
        self, signal: Signal, norm: Array, least_gain: float, start: Array | None = None
    ) -> tuple[Array, Parabola]:
        """Return the best parameters at each norm, and the likelihood there."""
        amplitudes = _amplitudes(signal, norm)
        return maximise(
            lambda cases, parameters: expand(self.rows, signal, amplitudes[cases], parameters),
            np.zeros((norm.size, n_parameters(self.rows, signal))) if start is None else start,
            least_gain,
            "The nuisances have no best value. Check the model's flux, and that the stated "
            "uncertainties are fractions such as 0.1.",
        )

    def _blocks(self, signal: Signal, n_cases: int) -> list[slice]:
        size = max(1, BLOCK // max(signal.events.size, self.rows.basis.size // 16))
        return [slice(start, start + size) for start in range(0, n_cases, size)]

    def _rough_peak(self) -> tuple[float, float]:
        """Return about where m peaks and its width, from the likelihood with all pulls at 0."""
        rows, signal = self.rows, max(self.signals, key=lambda each: each.log_weight)
        at_0 = np.zeros((1, n_parameters(rows, signal)))
        (events,), _, _ = expected_at(rows, signal, _amplitudes(signal, np.ones(1)), at_0)
        weight, is_lit = rows.weight[rows.group], (rows.n > 0) & (events[0] > 0)
        total = (weight * rows.w) @ events[0]
        # In terms of s = norm × total, ln L is Σ n ln(rest + s × density) - s.
        n, density = (weight * rows.n)[is_lit], events[0, is_lit] / total
        rest = (events[1:].sum(axis=0) + rows.background)[is_lit]

        def slope(s: float) -> float:
            return float(n @ (density / (rest + s * density)) - 1)

        mode = brentq(slope, 0, n.sum() + 1, xtol=1e-3) if slope(0) > 0 else 0.0
        information = n @ (density / (rest + mode * density)) ** 2 + slope(mode) ** 2
        return mode / total, information**-0.5 / total


class _Starts:
    """The best parameters at the norms of one scan so far. Between those, they are a good start."""

    def __init__(self, n_parameters: int) -> None:
        self._norms, self._parameters = np.empty(0), np.empty((0, n_parameters))

    def add(self, norms: Array, parameters: Array) -> None:
        self._norms, first = np.unique(np.r_[self._norms, norms], return_index=True)
        self._parameters = np.vstack([self._parameters, parameters])[first]

    def __call__(self, norms: Array) -> Array:
        if not self._norms.size:
            return np.zeros((norms.size, self._parameters.shape[1]))
        place = np.interp(norms, self._norms, np.arange(self._norms.size))
        below, above = (self._parameters[x(place).astype(int)] for x in (np.floor, np.ceil))
        return below + (above - below) * (place % 1)[:, None]


def _amplitudes(signal: Signal, norm: Array) -> Array:
    """Return the amplitudes, as (``norm``, amplitude)."""
    return np.where(np.arange(len(signal.events)) == 0, norm[:, None], 1.0)
