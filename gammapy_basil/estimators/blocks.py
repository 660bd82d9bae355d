"""Bayesian blocks on marked events: Eq. 8 of the manual's method page.

As in Scargle et al. (2013), the best partition has the highest likelihood less a penalty for each
change. Here the likelihood is that of signal over a measured background, so it is no function of a
few sums, which `astropy.stats.bayesian_blocks` would need. And their formula for the penalty is for
events that all weigh the same, so it is found from simulations of a steady source instead.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..utils.types import Array
from .timeline import RunInTime

#: The norms that a block may have: for the data, and for the simulations, whose blocks are all near
#: the steady norm or short. They are closest there.
FINE_NORMS, COARSE_NORMS = 2048, 64
#: Enough simulations are made for this many to pass the penalty, so that the chance of a false
#: alarm is right to a fifth. They are made in batches, always from the same seed.
EXCEEDING, BATCH, SEED = 25, 100, 0
#: However few the events, a change must gain this much in the log likelihood.
LEAST_PENALTY = 1.0


class _Tables(NamedTuple):
    """All runs together, as (time step, class of events)."""

    counts: Array
    #: The expected events: of the source at norm 1, and of everything else.
    signal: Array
    background: Array

    def log_terms(self, norms: Array) -> tuple[Array, Array]:
        """Return what an event adds to the log likelihood, and what the exposure takes from it.

        They are as (step, class, norm) and (step, norm).
        """
        ratio = self.signal / np.maximum(self.background, 1e-300)
        return np.log1p(ratio[..., None] * norms), self.signal.sum(axis=1)[:, None] * norms


def block_starts(
    runs: Sequence[RunInTime], n_steps: int, false_alarm: float, exposure_error: float
) -> Array:
    """Return the time steps at which blocks start.

    Parameters
    ----------
    runs : sequence of `RunInTime`
        The events and what is expected of them.
    n_steps : int
        The number of time steps.
    false_alarm : float
        The chance that a steady source gives more than one block.
    exposure_error : float
        The relative error of each run's exposure, by which a steady source's runs then differ.
    """
    tables = _Tables(*np.zeros((3, n_steps, runs[0].counts.shape[1])))
    for run in runs:
        for total, own in zip(tables, (run.counts, run.signal, run.background()), strict=True):
            total[run.steps] += own
    steady, error = _steady_norm(tables)
    penalty = _penalty(runs, tables, steady, error, false_alarm, exposure_error)

    highest = (tables.counts.sum(axis=1) / np.maximum(tables.signal.sum(axis=1), 1e-300)).max()
    norms = _norms(steady, error, min(highest, 1e9 * (steady + error)), FINE_NORMS)
    log_likelihood = np.empty((n_steps, norms.size))
    for step in range(n_steps):
        gain, cost = _Tables(*(table[step, None] for table in tables)).log_terms(norms)
        log_likelihood[step] = tables.counts[step] @ gain[0] - cost[0]
    return best_partition(log_likelihood, penalty)


def best_partition(log_likelihood: Array, penalty: float) -> Array:
    """Return where blocks start, by Viterbi's method.

    ``log_likelihood`` is as (time step, norm), and each change costs a ``penalty``.

    Examples
    --------
    >>> low, high = [0.0, -1.0], [-1.0, 0.0]
    >>> best_partition(np.array([low, low, low, high, high, high]), penalty=2).tolist()
    [0, 3]
    """
    # For each norm: the best score of a partition so far that ends with it, and that block's start.
    score, start = np.zeros(log_likelihood.shape[1]), np.zeros(log_likelihood.shape[1], dtype=int)
    last_start = []
    for step, row in enumerate(log_likelihood):
        after_change = score.max() - penalty
        start[after_change > score] = step
        score = np.maximum(score, after_change) + row
        last_start.append(start[score.argmax()])
    starts = [last_start[-1]]
    while starts[-1]:
        starts.append(last_start[starts[-1] - 1])
    return np.array(starts[::-1])


def _steady_norm(tables: _Tables) -> tuple[float, float]:
    """Return the best norm of a steady source, and roughly its error."""
    counts, signal, background = (table[tables.signal > 0] for table in tables)

    def slope(norm: float) -> float:
        return float(counts @ (signal / (background + norm * signal)) - signal.sum())

    highest = (counts.sum() + 1) / signal.sum()
    norm = brentq(slope, 0, highest, xtol=1e-12 * highest) if slope(0) > 0 else 0.0
    one_event = 1 / signal.sum()
    return norm, float(signal @ (signal / (background + (norm + one_event) * signal))) ** -0.5


def _norms(steady: float, error: float, highest: float, size: int) -> Array:
    """Return norms from 0 up that lie closest within an error of the steady one."""
    low, high = np.arcsinh([-steady / error, max(highest - steady, error) / error])
    return np.maximum(steady + error * np.sinh(np.linspace(low, high, size)), 0)


def _penalty(
    runs: Sequence[RunInTime],
    tables: _Tables,
    steady: float,
    error: float,
    false_alarm: float,
    exposure_error: float,
) -> float:
    """Return the penalty at which that share of simulated steady sources has a change."""
    # Chance takes a step no further than some five events, or five of its own errors.
    usual_signal = np.median(tables.signal.sum(axis=1)[tables.signal.any(axis=1)])
    reach = 5 * max(1 / usual_signal, error * len(tables.signal) ** 0.5, steady * exposure_error)
    gain, cost = tables.log_terms(_norms(steady, error, steady + reach, COARSE_NORMS))

    rng, penalties, floor = np.random.default_rng(SEED), [], LEAST_PENALTY
    for _ in range(math.ceil(EXCEEDING / false_alarm / BATCH)):
        # An error of the exposure that all runs share is no change. As (run, simulation).
        exposures = np.exp(exposure_error * rng.standard_normal((len(runs), BATCH)))
        exposures /= np.average(exposures, axis=0, weights=[run.signal.sum() for run in runs])
        alpha_pull = rng.standard_normal(BATCH)
        expected = np.zeros((len(cost), BATCH, gain.shape[1]))  # as (step, simulation, class)
        for run, exposure in zip(runs, exposures, strict=True):
            signal = steady * exposure[:, None] * run.signal[:, None]
            expected[run.steps] += signal + run.possible_backgrounds(alpha_pull, rng)
        penalties.append(_least_penalties(rng.poisson(expected) @ gain - cost[:, None], floor))
        # Those far below the quantile need not be known exactly, which saves most of the work.
        floor = float(np.quantile(penalties, max(0.85 - 2 * false_alarm, 0)))
    return float(np.quantile(penalties, 1 - false_alarm))


def _least_penalties(log_likelihood: Array, floor: float) -> Array:
    """Return for each simulation the least penalty that leaves one block: Dinkelbach's method.

    The log likelihood is as (time step, simulation, norm). No result is below ``floor``.
    """
    _, n_simulations, n_norms = log_likelihood.shape
    one_block = log_likelihood.sum(axis=0).max(axis=1)
    penalty = np.full(n_simulations, floor)
    unsettled = np.arange(n_simulations)
    # Each round's best partition has fewer changes than the last, which ends within these.
    for _ in range(len(log_likelihood)):
        each, own = np.arange(unsettled.size), penalty[unsettled, None]
        score, changes = np.zeros((2, unsettled.size, n_norms))
        for row in log_likelihood:
            best = each, score.argmax(axis=1)
            after_change = score[best][:, None] - own
            changes = np.where(after_change > score, changes[best][:, None] + 1, changes)
            score = np.maximum(score, after_change) + row[unsettled]
        best = each, score.argmax(axis=1)
        # The penalty rises until this partition is no better than one block.
        rise = (score[best] - one_block[unsettled]) / np.maximum(changes[best], 1)
        penalty[unsettled] += rise
        unsettled = unsettled[rise > 0.01]
        if not unsettled.size:
            break
    return penalty
