"""The one model of the background: Eq. 7 of the manual's method page.

In each group, the log of the background is a level, plus a nominal shape, plus a sum of terms that
are each a basis function times a *pull*. `terms` says which there are. The functions are tabulated
on a grid of *nodes* in the marks, and all evidence on them is counts at those nodes.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..utils.types import Array


class Evidence(NamedTuple):
    """Events of the background, and the model of how they are shared among the nodes."""

    #: As (group, node). The nominal shares sum to 1.
    counts: Array
    nominal: Array
    #: What a pull of 1 adds to the log, as (group, node, column): see `Background`.
    basis: Array

    def log_factors(self, pulls: Array) -> Array:
        """Return what ``pulls`` as (case, group, column) add to the log, as (case, group, node)."""
        return (pulls.swapaxes(0, 1) @ self.basis.swapaxes(1, 2)).swapaxes(0, 1)

    def at(self, pulls: Array) -> "Shares":
        """Return the nodes' shares for ``pulls`` as (case, group, column)."""
        log_factors = self.log_factors(pulls)
        shares = self.nominal * np.exp(log_factors)
        total = shares.sum(axis=2)
        return Shares(shares / total[..., None], log_factors, np.log(total))

    def log_likelihood(self, shares: "Shares") -> Array:
        """Return the log of the multinomial likelihood of some ``shares`` over the nominal ones'."""
        return (self.counts * (shares.log_factors - shares.log_total[..., None])).sum(axis=2)

    def first_moment(self, weights: Array) -> Array:
        """Return the basis summed with ``weights`` as (..., group, node), as (..., group, column)."""
        return (weights[..., None, :] @ self.basis)[..., 0, :]

    def second_moment(self, weights: Array) -> Array:
        """Return the same for the products of two columns, as (..., group, column, column)."""
        return (self.basis.swapaxes(1, 2) * weights[..., None, :]) @ self.basis


class Shares(NamedTuple):
    """How some background is shared among the nodes. The arrays start as (case, group)."""

    of_nodes: Array
    #: What the pulls add to the log at each node, and to the log of the sum over the nodes.
    log_factors: Array
    log_total: Array


class State(NamedTuple):
    """The background at some pulls. The arrays start as (case, group)."""

    pulls: Array
    on: Shares
    #: Of the Off events, and then of each template's sample.
    elsewhere: list[Shares]
    #: The On background over the Off regions'.
    alpha: Array
    #: The log of the group's own pulls' prior, times the likelihood of the counts elsewhere.
    log_prior: Array

    @property
    def log_factors(self) -> Array:
        """The log of the On background over the nominal one, at one Off level, for each node."""
        return self.on.log_factors - self.elsewhere[0].log_total[..., None]


class Background:
    """The background of all groups.

    A basis has these columns: the level, the pulls that all groups share, and a group's own. A flat
    array of *parameters* holds the shared pulls, and then each group's own.

    Parameters
    ----------
    weight, alpha, n_off : `~numpy.ndarray`
        Per group: the factor on its log likelihood, and what the paper knows of its level.
    on : `Evidence`
        The On region, whose counts are not used: its events hold signal too.
    elsewhere : list of `Evidence`
        The Off events, and then each template's sample.
    centre : `~numpy.ndarray`
        The middle of each pull's prior, as (group, column). Its width is 1.
    n_shared : int
        The number of shared pulls.
    """

    def __init__(
        self,
        weight: Array,
        alpha: Array,
        n_off: Array,
        on: Evidence,
        elsewhere: list[Evidence],
        centre: Array,
        n_shared: int,
    ) -> None:
        self.weight, self.alpha, self.n_off, self.centre = weight, alpha, n_off, centre
        self.on, self.elsewhere, self.n_shared = on, elsewhere, n_shared
        #: The columns of the shared pulls, and of a group's own.
        self.shared, self.own = slice(1, 1 + n_shared), slice(1 + n_shared, None)
        self.n_parameters = n_shared + centre[:, self.own].size

    @classmethod
    def of_counts(cls, alpha: float, n_off: float, alpha_error: float) -> "Background":
        """Return the paper's background, for its ``alpha``, ``n_off`` and an ``alpha_error``."""
        basis = np.array([[[1.0, alpha_error] if alpha_error else [1.0]]])
        on = Evidence(np.zeros((1, 1)), np.ones((1, 1)), basis)
        off = on._replace(basis=np.eye(1, basis.size)[None])
        levels = np.array([[1.0], [alpha], [n_off]])
        return cls(levels[0], levels[1], levels[2], on, [off], 0 * basis[0], basis.size - 1)

    def with_alpha(self, alpha: Array) -> "Background":
        """Return the same with another ``alpha`` per group."""
        others = self.on, self.elsewhere, self.centre, self.n_shared
        return Background(self.weight, alpha, self.n_off, *others)

    @cached_property
    def on_over_off(self) -> Array:
        """What a pull of 1 adds to the log of On over Off, as (group, node, column)."""
        return self.on.basis - self.elsewhere[0].basis

    @cached_property
    def alpha_errors(self) -> Array:
        """The relative change of a group's alpha for a shared pull of 1, as (group, pull)."""
        return (self.on.nominal[:, None] @ self.on_over_off[..., self.shared])[:, 0]

    def pulls(self, parameters: Array) -> Array:
        """Turn ``parameters`` as (case, parameter) into pulls as (case, group, column)."""
        result = np.zeros((len(parameters), *self.centre.shape))
        result[..., self.shared] = parameters[:, None, : self.n_shared]
        result[..., self.own] = parameters[:, self.n_shared :].reshape(result[..., self.own].shape)
        return result

    def at(self, parameters: Array) -> State:
        """Return the background for ``parameters`` as (case, parameter)."""
        pulls = self.pulls(parameters)
        on, elsewhere = self.on.at(pulls), [each.at(pulls) for each in self.elsewhere]
        log_prior = -0.5 * ((pulls - self.centre)[..., self.own] ** 2).sum(axis=2)
        for evidence, shares in zip(self.elsewhere, elsewhere, strict=True):
            log_prior += evidence.log_likelihood(shares)
        alpha = self.alpha * np.exp(on.log_total - elsewhere[0].log_total)
        return State(pulls, on, elsewhere, alpha, log_prior)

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
        expected = (b * state.alpha)[..., None] * state.on.of_nodes
        gradient = self.on.first_moment(events - expected)
        information = self.on.second_moment(expected - unsure)
        for index, (each, shares) in enumerate(zip(self.elsewhere, state.elsewhere, strict=True)):
            # The counts say how events are shared. Their number is told by n_off alone, to which
            # the level's flat prior adds 1; a sample's number says nothing.
            n_counts = each.counts.sum(axis=1)
            spare = -n_counts if index else self.n_off + 1 - n_counts
            expected = ((0 if index else b) - spare)[..., None] * shares.of_nodes
            mean = each.first_moment(shares.of_nodes)
            gradient += each.first_moment(each.counts - expected)
            information += each.second_moment(expected)
            information += (spare[:, None] * mean)[..., None] * mean[..., None, :]
        gradient[..., self.own] -= (state.pulls - self.centre)[..., self.own]
        own = np.arange(self.own.start, self.centre.shape[1])
        information[..., own, own] += 1
        return gradient, information
