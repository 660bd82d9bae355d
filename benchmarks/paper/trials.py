"""The paper's Sec. IV recipe: simulated On/Off measurements, analysed with cuts and with BASiL."""

from typing import NamedTuple

import numpy as np
from gammapy.stats import WStatCountsStatistic

from benchmarks.reporting import bootstrap
from gammapy_basil import OnOffPosterior, simulate_on_off

from .common import repeat

ALPHA = 1 / 3
#: The efficiencies of MAGIC's standard cuts, in θ² and in gammaness.
STANDARD_CUTS = np.array([[0.75, 0.90]])


class Joint(NamedTuple):
    """Independent variables, drawn as (event, variable)."""

    distributions: list

    def rvs(self, size, random_state):
        return np.column_stack([d.rvs(size, random_state) for d in self.distributions])


class Errors(NamedTuple):
    """(ŝ − sε) / sε in each trial. ``cuts`` is (trial, set of cuts)."""

    basil: np.ndarray
    cuts: np.ndarray


def simulate(
    variables, s, background, efficiencies, trials, n_jobs=1, *, mismatch=False, pmf=False
):
    """Return both methods' relative errors on the same events.

    ``background`` is αb, and ``efficiencies`` is (set of cuts, variable). With ``mismatch``, the
    cuts and the weights come from the simulated signal. With ``pmf``, BASiL's estimate is the mode
    of N_s, not of s. Neither option changes the events.
    """
    assumed = [v.simulated if mismatch else v.signal for v in variables]
    cuts = [v.cut(*rest) for v, *rest in zip(variables, assumed, efficiencies.T, strict=True)]
    name = ", ".join([*(f"{v.origin} {v.name}" for v in variables), f"s {s:g}, αb {background:g}"])
    arguments = (variables, assumed, cuts, s, background, pmf)
    estimates = repeat(_trial, arguments, trials, name, n_jobs)
    return Errors(estimates[:, 0] / s - 1, estimates[:, 1:] / (s * efficiencies.prod(axis=1)) - 1)


def _trial(variables, assumed, cuts, s, background, pmf, rng):
    populations = Joint([v.signal for v in variables]), Joint([v.background for v in variables])
    on, off = simulate_on_off(s, background / ALPHA, ALPHA, *populations, rng)
    signal = np.prod([d.pdf(x) for d, x in zip(assumed, on.T, strict=True)], axis=0)
    noise = np.prod([v.background.pdf(x) for v, x in zip(variables, on.T, strict=True)], axis=0)
    posterior = OnOffPosterior.from_likelihoods(len(on), len(off), ALPHA, signal, noise)

    def count(events):
        each = zip(variables, events.T, cuts, strict=True)
        return np.all([v.passes(x, cut[:, None]) for v, x, cut in each], axis=0).sum(axis=1)

    # The paper sets a negative excess to zero, so that neither estimate can be negative.
    excess = np.maximum(WStatCountsStatistic(count(on), count(off), ALPHA).n_sig, 0)
    return np.r_[posterior.pmf().argmax() if pmf else posterior.mode, excess]


def cut_precision(variable, s, background, efficiency):
    """Return the precision of a cut that follows from Poisson variances alone."""
    kept = variable.kept(variable.background, variable.cut(variable.signal, efficiency))
    return np.sqrt(s * efficiency + (1 + ALPHA) * background * kept) / (s * efficiency)


def best_precision(variable, s, background):
    """Return the Cramér–Rao bound on the precision, with the background free."""
    p, q = (
        np.diff(variable.kept(d, variable.grid)) for d in (variable.signal, variable.background)
    )
    rate = np.maximum(s * p + background * q, 1e-300)
    for_background = (q * q / rate).sum() + 1 / (ALPHA * background)
    return ((p * p / rate).sum() - (p * q / rate).sum() ** 2 / for_background) ** -0.5 / s


def precision(errors):
    return bootstrap(np.std, errors)


def bias(errors):
    return errors.mean(), errors.std() / np.sqrt(errors.size)


def improvement(basil, cut):
    return bootstrap(lambda a, b: 1 - a.std() / b.std(), basil, cut)
