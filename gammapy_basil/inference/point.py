"""One flux point: the likelihood of its norm, and what else follows from its measurement.

Source 0 of the measurement is the measured one, and any others are known, at strength 1.
"""

import math

import numpy as np
from scipy.optimize import brentq

from ..stats.marginal import BackgroundIntegrals
from ..stats.outline import Likelihood
from ..stats.posterior import log_posterior
from ..stats.priors import NormPrior
from ..stats.table import Table
from ..stats.tabulated import InterpolatedLikelihood
from ..utils.types import Array
from .likelihood import NormLikelihood
from .measurement import Measurement
from .model import Model
from .profile import Intensities
from .rows import every_bin, row_per_entry, with_wider_bins
from .slope import with_slopes
from .strata import make_strata

#: Expected events are put on a grid of about this many bins, which is 64 for each of two marks.
#: benchmarks/approximations.py shows what that costs the sensitivity.
GRID_BINS = 4096
#: The search for the sensitivity ends this close to it, in log norm.
NEAR_ROOT = 0.05


class Point:
    """The inference for one flux point.

    Parameters
    ----------
    measurement : `Measurement`
        Its cells.
    keep_events : bool, optional
        Whether `signal_probabilities` is wanted, which rules out compression.

    Attributes
    ----------
    measurement : `Measurement`
        With the fitted slope in its background.
    direct : `MeanLikelihood`
        The log likelihood of the norm.
    likelihood : `~gammapy_basil.stats.outline.Likelihood`
        The same, but interpolated if nuisances make it slow.
    """

    def __init__(self, measurement: Measurement, keep_events: bool = False) -> None:
        self.measurement = measurement = with_slopes(measurement)
        self._strata = make_strata(measurement)
        rows = row_per_entry(measurement.on, self._strata)
        self._model = Model(measurement, self._strata, rows, may_compress=not keep_events)
        # An uncertain signal shape is measured in every fine bin, which compression merges.
        is_uncertain, exact = any(mark.signal.n_nuisances for mark in measurement.marks), None
        if self._model.row_of is None and is_uncertain:
            exact = Model(measurement, self._strata, rows, may_compress=False)

        scaled = np.arange(measurement.reference.size) == 0
        self._strengths = (scaled * 1.0, None if scaled.all() else ~scaled * 1.0)
        self.direct = self._model.likelihood(*self._strengths, exact)
        is_slow = bool(self.direct.parts[0].intensities.bends)
        self.likelihood: Likelihood = self.direct
        if is_slow:
            self.likelihood = InterpolatedLikelihood(self.direct, is_smooth=not is_uncertain)

    def signal_probabilities(self, prior: NormPrior) -> Array:
        """Return each On entry's probability to come from the measured source."""
        assert self._model.row_of is not None
        nodes = Table(log_posterior(self.likelihood, prior)).quadrature()
        return self.direct.scaled_share(*nodes)[self._model.row_of]

    def shift_by_alpha(self, change: float) -> float:
        """Return by how many errors the norm moves if each alpha that is taken as exact is off.

        ``change`` is relative, such as 0.01.
        """
        m, model = self.measurement, self._model
        weights = m.alpha * (m.n_off + 1)
        exact = [
            np.average(m.alpha_error[s.cells] == 0, weights=weights[s.cells]) for s in self._strata
        ]
        changes = change * np.array(exact)
        # That changes the background by this much, and the error is at least 0.1 √background.
        background = model.alpha * model.events.n_off
        if changes @ background < 0.1 * math.sqrt(background.sum() + 1):
            return 0.0
        return abs(self.direct.parts[0].shift_by(model.alpha_bend(changes)))

    def sensitivity(self, n_sigma: float) -> float:
        """Return the norm whose expected events, on the measured background, give this √TS.

        The background's nuisances count, and the signal has its nominal shape.
        """
        n_marks = len(self.measurement.marks)
        strata, _ = with_wider_bins(self._strata, [round(GRID_BINS ** (1 / n_marks))] * n_marks)
        model = Model(self.measurement, strata, every_bin(strata), may_compress=True)
        nominal = model.intensities(*self._strengths)
        grid, background = model.events, model.alpha * model.events.n_off

        tried: dict[float, float] = {}

        def log_excess(log_norm: float) -> float:
            """Return the log of √TS / n_sigma, which is nearly a straight line."""
            if log_norm in tried:
                return tried[log_norm]
            norms = np.array([0.0, math.exp(log_norm)])
            signal = np.where(nominal.is_scaled, norms[1], 1.0) @ nominal.signal
            expected = grid.weight * (grid.per_row(background) + signal)
            events = BackgroundIntegrals(expected, grid.sizes, grid.n_off, grid.rules)
            asimov = Intensities(
                events, model.alpha, nominal.signal, nominal.is_scaled, nominal.bends
            )
            start = np.zeros((norms.size, len(asimov.names)))
            null, best = NormLikelihood(asimov, baseline=0.0).by_stratum(norms, start).sum(axis=1)
            tried[log_norm] = math.log(max(2 * (best - null), 1e-6) / n_sigma**2) / 2
            return tried[log_norm]

        # Start from the counts alone, and step past the root.
        noise = math.sqrt(background @ (1 + model.alpha))
        start = math.log(n_sigma * (noise + n_sigma) / self.measurement.nu.sum())
        first = log_excess(start)
        step = -math.copysign(0.1 + min(1.5 * abs(first), 3), first)
        while log_excess(start + step) * first > 0:
            start += step
        # Near the root a straight line is exact enough, and saves the last steps.
        near = brentq(log_excess, start, start + step, xtol=NEAR_ROOT)
        other = min((x for x in tried if x != near), key=lambda x: abs(x - near))
        return math.exp(near - tried[near] * (other - near) / (tried[other] - tried[near]))
