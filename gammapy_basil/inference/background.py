"""The one model of the background: Eq. 7 of the manual's method page.

In each group, the log of the background is a level, plus a nominal shape, plus a sum of terms that
are each a basis function times a *pull*. `terms` says which there are. The functions are tabulated
at the *nodes* of a grid in the marks. All evidence on them is counts at those nodes, in one of a
few *places*: the On region, the Off regions, and each template's sample.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..utils.types import Array

#: The first two places.
ON, OFF = 0, 1


class State(NamedTuple):
    """The background at some pulls. The arrays start as (case, group)."""

    #: How far each pull is from the middle of its prior, as (..., column).
    offsets: Array
    #: How each place's background is shared among the nodes, as (..., place, node).
    shares: Array
    #: The log of the On background over the nominal one, at one Off level, as (..., node).
    log_factors: Array
    #: The On background over the Off regions'.
    alpha: Array
    #: The log of the group's own pulls' prior, times the likelihood of the counts.
    log_prior: Array


@dataclass(frozen=True, eq=False)
class Background:
    """The background of all groups.

    The basis has these *columns*: the level, the pulls that all groups share, and a group's own. A
    flat array of *parameters* holds the shared pulls, and then each group's own.

    Attributes
    ----------
    weight, alpha, n_off : `~numpy.ndarray`
        Per group: the factor on its log likelihood, and what the paper knows of its level.
    counts, nominal : `~numpy.ndarray`
        The events, and the nominal background's shares, as (group, place, node). The On region has
        no counts here, since its events hold signal too.
    basis : `~numpy.ndarray`
        What a pull of 1 adds to the log, as (group, place, node, column).
    centre : `~numpy.ndarray`
        The middle of each pull's normal prior, as (group, column). Its width is 1.
    n_shared : int
        The number of shared pulls.
    alpha_error : float
        The largest stated error of alpha. Unless that is 0, its pull is the first.
    """

    weight: Array
    alpha: Array
    n_off: Array
    counts: Array
    nominal: Array
    basis: Array
    centre: Array
    n_shared: int
    alpha_error: float

    @classmethod
    def of_counts(cls, alpha: float, n_off: float, alpha_error: float) -> "Background":
        """Return the paper's background, for its ``alpha``, ``n_off`` and an ``alpha_error``."""
        n_shared, one = int(alpha_error > 0), np.ones((1, 2, 1))
        basis = np.array([[[[1.0, alpha_error]], [[1.0, 0.0]]]])[..., : 1 + n_shared]
        levels = np.ones(1), np.array([alpha]), np.array([n_off])
        return cls(*levels, 0 * one, one, basis, np.zeros((1, 1 + n_shared)), n_shared, alpha_error)

    @property
    def shared(self) -> slice:
        """The columns of the shared pulls."""
        return slice(1, 1 + self.n_shared)

    @property
    def own(self) -> slice:
        """The columns of a group's own pulls."""
        return slice(1 + self.n_shared, None)

    @cached_property
    def local(self) -> Array:
        """The columns of a group's level and of its own pulls."""
        return np.append(0, np.arange(self.centre.shape[1])[self.own])

    @cached_property
    def n_parameters(self) -> int:
        """The number of all pulls."""
        return self.n_shared + self.centre[:, self.own].size

    @cached_property
    def on_over_off(self) -> Array:
        """What a pull of 1 adds to the log of On over Off, as (group, node, column)."""
        return self.basis[:, ON] - self.basis[:, OFF]

    @cached_property
    def alpha_errors(self) -> Array:
        """The relative change of a group's alpha for a shared pull of 1, as (group, pull)."""
        return (self.nominal[:, ON, None] @ self.on_over_off[..., self.shared])[:, 0]

    @cached_property
    def _flat_basis(self) -> Array:
        """As (group, place and node, column)."""
        return self.basis.reshape(len(self.basis), -1, self.basis.shape[3])

    @cached_property
    def _filled(self) -> tuple[Array, Array]:
        """The places' nodes that have any background, as a sample has at few, and their basis."""
        filled = np.flatnonzero(self.nominal.any(axis=0))
        return filled, self._flat_basis[:, filled]

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The counts as (group, place), and the basis summed over them, as (group, column)."""
        flat = self.counts.reshape(len(self.counts), 1, -1)
        return self.counts.sum(axis=2), (flat @ self._flat_basis)[:, 0]

    def pulls(self, parameters: Array) -> Array:
        """Turn ``parameters`` as (case, parameter) into pulls as (case, group, column)."""
        result = np.zeros((len(parameters), *self.centre.shape))
        result[..., self.shared] = parameters[:, None, : self.n_shared]
        result[..., self.own] = parameters[:, self.n_shared :].reshape(result[..., self.own].shape)
        return result

    def logs(self, pulls: Array) -> Array:
        """Return what some ``pulls`` add to the log, as (case, group, place, node)."""
        flat = pulls.swapaxes(0, 1) @ self._flat_basis.swapaxes(1, 2)
        return flat.swapaxes(0, 1).reshape(len(pulls), *self.nominal.shape)

    def at(self, parameters: Array) -> State:
        """Return the background for ``parameters`` as (case, parameter)."""
        pulls, (n_counts, observed) = self.pulls(parameters), self._sums
        logs, offsets = self.logs(pulls), pulls - self.centre
        amounts = self.nominal * np.exp(logs)
        totals = amounts.sum(axis=3)
        log_totals = np.log(totals)
        # The counts of each place are multinomial: they tell how its events are shared.
        log_prior = (pulls * observed).sum(axis=2) - (n_counts * log_totals).sum(axis=2)
        log_prior -= (offsets[..., self.own] ** 2).sum(axis=2) / 2
        log_factors = logs[:, :, ON] - log_totals[:, :, OFF, None]
        alpha = self.alpha * (totals[..., ON] / totals[..., OFF])
        return State(offsets, amounts / totals[..., None], log_factors, alpha, log_prior)

    def derivatives(
        self, state: State, b: Array, events: Array, unsure: Array
    ) -> tuple[Array, Array]:
        """Differentiate each group's log likelihood, and its own pulls' prior, by the columns.

        Parameters
        ----------
        state : `State`
            Where to do that.
        b : `~numpy.ndarray`
            The expected Off events, as (case, group).
        events, unsure : `~numpy.ndarray`
            The sums of p and of p (1 - p) over the On events, as (case, group, node). Here p is an
            event's probability to be background.

        Returns
        -------
        gradient, information : `~numpy.ndarray`
            As (case, group, column), and minus the second derivatives.
        """
        n_counts, observed = self._sums
        # The log of each place's total enters the likelihood this many times: against its counts,
        # and for the Off events that tell the level, to which its flat prior adds 1.
        times = -n_counts
        times[:, OFF] += self.n_off + 1
        totals = np.zeros((*b.shape, 1)) - times
        totals[..., ON] += b * state.alpha
        totals[..., OFF] += b

        first = totals[..., None] * state.shares
        second = first.copy()
        first[:, :, ON] -= events
        second[:, :, ON] -= unsure
        (filled, basis), flat = self._filled, (*b.shape, 1, -1)
        gradient = observed - (first.reshape(flat)[..., filled] @ basis)[:, :, 0]
        information = (basis.swapaxes(1, 2) * second.reshape(flat)[..., filled]) @ basis
        means = (state.shares[..., None, :] @ self.basis)[..., 0, :]
        information += (means.swapaxes(2, 3) * times[:, None]) @ means
        gradient[..., self.own] -= state.offsets[..., self.own]
        information[..., self.local[1:], self.local[1:]] += 1
        return gradient, information
