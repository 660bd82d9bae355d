"""The log likelihood near some levels and pulls, and Laplace's integral over them.

A *case* is one set of amplitudes, such as one norm of a scan. Its *parameters* are a flat array:
the pulls of the signal's bends, the background's shared pulls, and each group's level and own
pulls. The first two kinds are the *shared* ones.
"""

from typing import NamedTuple

import numpy as np

from ..utils.types import Array
from .newton import Parabola
from .rows import Rows
from .terms import Signal

#: No step changes the log of the background, or a bend's pull, by more than these.
LONGEST_STEP, LONGEST_BEND = 3.0, 1.5
#: However flat the top is, no direction is taken to be over twice as wide as its prior.
LEAST_INFORMATION = 0.25
#: The log of a prior falls by this power of a pull over its `Term.reach`, too.
WALL = 16
#: Keeps the log of a row that expects nothing finite.
TINY = 1e-300


class Intensity(NamedTuple):
    """The parts of λ at some parameters."""

    #: As (case, amplitude, row), and as (case, row).
    signal: Array
    background: Array
    #: For each bend: its factor's derivatives over the factor, as `Knots.weights` has them.
    changes: list[Array]


class Peak(NamedTuple):
    """What the integral needs of the likelihood at its peak. The first axis is the case."""

    #: The log of likelihood × priors, for each group. The shared pulls' priors are left out.
    by_group: Array
    #: Minus the second derivatives: by the shared pulls, as each group's own parameters follow
    #: them; and by those, as (case, group, column, column).
    shared_information: Array
    own_information: Array
    #: The part of each bend's information that is from the wiggles of its table. Those say nothing
    #: of how wide the pull's posterior is.
    from_wiggles: Array


def n_parameters(rows: Rows, signal: Signal) -> int:
    """Return the length of a case's parameters, for some ``rows`` and their ``signal``."""
    n_groups, _, n_columns = rows.basis.shape
    return len(signal.bends) + rows.n_shared + n_groups * (n_columns - rows.n_shared)


def columns_of(rows: Rows, signal: Signal, parameters: Array) -> Array:
    """Return the background's part of ``parameters``, as (case, group, column of `Rows.basis`)."""
    background, shape = parameters[:, len(signal.bends) :], (len(parameters), rows.weight.size)
    shared = np.broadcast_to(background[:, None, : rows.n_shared], (*shape, rows.n_shared))
    return np.concatenate([shared, background[:, rows.n_shared :].reshape(*shape, -1)], axis=2)


def expected_at(rows: Rows, signal: Signal, amplitudes: Array, parameters: Array) -> Intensity:
    """Return what ``rows`` expect, for ``amplitudes`` as (case, amplitude) and their parameters."""
    events, changes = amplitudes[:, :, None] * signal.events, []
    for bend, pull in zip(signal.bends, parameters.T, strict=False):
        factor = bend.at(pull)
        events *= factor[0]
        changes.append(factor[1:] / (factor[0] + TINY))
    return Intensity(events, rows.background_at(columns_of(rows, signal, parameters)), changes)


def expand(rows: Rows, signal: Signal, amplitudes: Array, parameters: Array) -> Parabola:
    """Return the log of likelihood × priors as a parabola, whose extras are a `Peak`.

    See `expected_at` for the arguments.
    """
    n_bends, n_shared = len(signal.bends), len(signal.bends) + rows.n_shared
    by_group, bends, background, coupling, from_wiggles = _derivatives(
        rows, expected_at(rows, signal, amplitudes, parameters)
    )
    shared, own = slice(rows.n_shared), slice(rows.n_shared, None)

    # The shared pulls, summed over the groups, and with their priors.
    log_prior, prior = _shared_priors(rows, signal, parameters[:, :n_shared])
    gradient = np.hstack([bends.gradient, background.gradient[..., shared].sum(axis=1)])
    gradient += prior.gradient
    with_shared = np.concatenate([coupling, background.information[..., shared]], axis=3)
    information = np.zeros((len(parameters), n_shared, n_shared))
    information[:, :n_bends, :n_bends] = bends.information
    information[:, n_bends:] = with_shared[:, :, shared].sum(axis=1)
    information[:, :n_bends, n_bends:] = information[:, n_bends:, :n_bends].swapaxes(1, 2)
    information += prior.information

    # Each group's own parameters, with their priors. The first is the level, which has none.
    own_offsets = (columns_of(rows, signal, parameters) - rows.centre)[..., own]
    precision = np.outer(rows.weight, np.arange(own_offsets.shape[2]) > 0)
    by_group -= (precision * own_offsets**2).sum(axis=2) / 2
    own_gradient = background.gradient[..., own] - precision * own_offsets
    own_information = background.information[..., own, own]
    own_information = _positive(own_information + precision[..., None] * np.eye(precision.shape[1]))

    # They follow the shared pulls, which leaves a small system in those: the Schur complement.
    with_own = with_shared[:, :, own]
    solved = np.linalg.solve(
        own_information, np.concatenate([own_gradient[..., None], with_own], 3)
    )
    taken_up = (with_own.swapaxes(2, 3) @ solved).sum(axis=1)
    information = _positive(information - taken_up[..., 1:])
    shared_step = np.linalg.solve(information, (gradient - taken_up[..., 0])[..., None])
    own_step = solved[..., 0] - (solved[..., 1:] @ shared_step[:, None])[..., 0]

    step = np.hstack([shared_step[..., 0], own_step.reshape(len(parameters), -1)])
    gain = (step * np.hstack([gradient, own_gradient.reshape(len(step), -1)])).sum(axis=1) / 2
    value = by_group.sum(axis=1) + log_prior
    peak = Peak(by_group, information, own_information, from_wiggles)
    return Parabola(value, step, gain, _length(rows, signal, step), peak)


def log_integral(rows: Rows, top: Parabola) -> Array:
    """Return the log of the integral over the levels and pulls, as (case, group): Eq. 2.

    ``top`` is what `expand` gives at the best parameters. The integrand is taken as normal in the
    levels and the shared pulls, and a group's own pulls stay at their best values. The groups
    share evenly what the shared pulls add.
    """
    by_group, shared_information, own_information, from_wiggles = top.extras
    information, bends = shared_information.copy(), np.arange(from_wiggles.shape[1])
    information[:, bends, bends] -= from_wiggles
    curvatures = np.maximum(np.linalg.eigvalsh(information), LEAST_INFORMATION)
    of_shared = top.value + top.gain - by_group.sum(axis=1) - np.log(curvatures).sum(axis=1) / 2
    of_levels = -rows.weight * rows.volume_weight * np.log(own_information[..., 0, 0]) / 2
    return by_group + of_levels + of_shared[:, None] / rows.weight.size


class _Derivatives(NamedTuple):
    """Of the log likelihood. The information is minus the second derivatives."""

    gradient: Array
    information: Array


def _derivatives(
    rows: Rows, expected: Intensity
) -> tuple[Array, _Derivatives, _Derivatives, Array, Array]:
    """Differentiate Σ (n ln λ - w λ).

    A parameter's *score* in a row is λ'/λ. With the residual n - w λ, the gradient is
    Σ residual × score, and the information is Σ (n × score × score - residual × λ''/λ).

    Returns
    -------
    value : `~numpy.ndarray`
        As (case, group).
    bends, background : `_Derivatives`
        By the bends' pulls, and in each group by the columns of X.
    coupling : `~numpy.ndarray`
        The information between the two, as (case, group, column, bend).
    from_wiggles : `~numpy.ndarray`
        See `Peak`.
    """
    weight = rows.weight[rows.group]
    # The negative fluxes that a minimiser tries must not outweigh the positive ones.
    intensity = expected.background + np.maximum(expected.signal.sum(axis=1), TINY)
    n, total = weight * rows.n, weight * rows.w * intensity
    residual = n - total

    shares = expected.signal / intensity[:, None]
    first = [shares * change[0] for change in expected.changes]
    scores = [each.sum(axis=1) for each in first]
    gradient = np.zeros((len(intensity), len(scores)))
    information = np.zeros((*gradient.shape, len(scores)))
    from_wiggles, weighted = np.zeros(gradient.shape), residual[:, None] * shares
    for j, (slope, curvature, mean_curvature) in enumerate(expected.changes):
        gradient[:, j] = np.einsum("cr,cr->c", residual, scores[j])
        exact, mean = (np.einsum("csr,csr->c", weighted, x) for x in (curvature, mean_curvature))
        information[:, j, j], from_wiggles[:, j] = scores[j] ** 2 @ n - exact, mean - exact
        for k in range(j):
            both = np.einsum("cr,csr->c", residual, first[k] * slope)
            information[:, j, k] = information[:, k, j] = (scores[j] * scores[k]) @ n - both

    # The background's score is p X, where p is its share of λ. X is known at the nodes.
    p = expected.background / intensity
    slope, events = residual * p, n * p
    # The rule of the nodes may give one of them a negative weight, and so a negative λ.
    by_row = [n * np.log(np.abs(intensity)) - total, slope, events * p - slope]
    by_node = rows.summed_at_nodes(np.array(by_row + [events * score for score in scores]))
    transposed = rows.basis.swapaxes(1, 2)
    background = _Derivatives(
        (transposed @ by_node[1, ..., None])[..., 0],
        (transposed * by_node[2, :, :, None]) @ rows.basis,
    )
    coupling = transposed @ np.moveaxis(by_node[3:], 0, -1)
    return (
        by_node[0].sum(axis=2),
        _Derivatives(gradient, information),
        background,
        coupling,
        from_wiggles,
    )


def _shared_priors(rows: Rows, signal: Signal, pulls: Array) -> tuple[Array, _Derivatives]:
    """Return the log of the priors of the shared ``pulls`` in each case, and its derivatives."""
    centres = np.append([bend.centre for bend in signal.bends], rows.centre[0, : rows.n_shared])
    offsets, reach = pulls - centres, np.append(np.full(len(signal.bends), np.inf), rows.reach)
    wall = (offsets / reach) ** (WALL - 2) / reach**2  # over the squared offset
    curvature = 1 + WALL * (WALL - 1) * wall
    return -(offsets**2 * (0.5 + wall)).sum(axis=1), _Derivatives(
        -offsets * (1 + WALL * wall), curvature[..., None] * np.eye(centres.size)
    )


def _positive(matrices: Array) -> Array:
    """Return symmetric matrices with no negative eigenvalue, so that each step goes uphill.

    At a peak they are so already.
    """
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max(axis=-1, keepdims=True))
        return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)
    return matrices


def _length(rows: Rows, signal: Signal, step: Array) -> Array:
    """Return `Parabola.length` for a ``step`` as (case, parameter)."""
    in_log = np.abs(rows.at_nodes(columns_of(rows, signal, step))).max(axis=(1, 2))
    in_bends = np.abs(step[:, : len(signal.bends)]).max(axis=1, initial=0)
    return np.maximum(in_log / LONGEST_STEP, in_bends / LONGEST_BEND)
