"""One flux point: the likelihood of its norm, and what else follows from its measurement.

Source 0 of the measurement is the measured one, and any others are known, at strength 1,
unless they are free.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..stats.outline import Likelihood
from ..stats.posterior import Posterior, log_posterior
from ..stats.priors import NormPrior
from ..stats.pull import Pull
from ..stats.table import Table
from ..stats.tabulated import InterpolatedLikelihood
from ..utils.limits import FEWEST_EXPECTED
from ..utils.types import Array
from .diagnostics import Fitted
from .free_shape import FreeShape, ShapeSample
from .likelihood import NormLikelihood
from .measurement import Measurement
from .model import Model, Strengths
from .scored import GRID_BINS, Scored, every_bin, observed

#: The search for the sensitivity ends with a step below the first of these, in log norm. The slope
#: is then known to a tenth or better, and so the root to 0.3%.
NEAR_ROOT, LONGEST_SECANT = 0.03, 3.0
MAX_SECANTS = 50
#: A known source is not tried if all its uncertain events are under this share of the error.
NEGLIGIBLE_SHIFT = 0.1
#: In errors. A likelihood without any curvature has no error of its own.
SHORTEST_STEP = 0.01
#: A free source's strength reaches to where it gives all On events and this many of their errors.
#: With a prior, it reaches at least to the second of these.
SPARE_ERRORS, STRENGTH_WITH_PRIOR = 10, 100.0


class NormRange(NamedTuple):
    """The prior of a free source's strength."""

    #: None is a flat one.
    log_density: Callable[[Array], Array] | None
    low: float
    high: float


class Freedom(NamedTuple):
    """What is integrated out of a point, besides the nuisances that its measurement states."""

    #: By the sources' numbers.
    norms: Mapping[int, NormRange] = {}
    shape: FreeShape | None = None


ALL_FIXED = Freedom()


class Point:
    """The inference for one flux point.

    Parameters
    ----------
    measurement : `Measurement`
        Its cells.
    freedom : `Freedom`, optional
        The models' free parameters.
    keep_events : bool, optional
        Whether `signal_probabilities` is wanted, which rules out compression.

    Attributes
    ----------
    measurement, model : `Measurement`, `Model`
        The cells, and what they expect.
    direct : `MeanLikelihood`
        The log likelihood of the norm.
    likelihood : `~gammapy_basil.stats.outline.Likelihood`
        The same, but interpolated if nuisances make it slow.
    """

    def __init__(
        self, measurement: Measurement, freedom: Freedom = ALL_FIXED, keep_events: bool = False
    ) -> None:
        self.measurement, self.model = measurement, Model(measurement)
        # An uncertain signal shape is measured in every fine bin, which compression merges.
        is_uncertain, exact = any(self.model.choices[0]), None
        self._scored = observed(self.model, not keep_events, is_guide=is_uncertain)
        if self._scored.row_of is None and is_uncertain:
            exact = observed(self.model, may_compress=False)

        self._strengths = _strengths(measurement, freedom.norms)
        self.direct = self._scored.likelihood(self._strengths, exact)
        self._shapes = [self._strengths]
        if freedom.shape is not None and self.model.images:
            sample = ShapeSample(self._scored, self._strengths, freedom.shape)
            self._shapes, self.direct = sample.strengths, sample.likelihood
        self.likelihood: Likelihood = self.direct
        if self.direct.parts[0].intensities.n_parameters:
            is_smooth = not (is_uncertain or freedom.norms)
            self.likelihood = InterpolatedLikelihood(self.direct, is_smooth)

    def fitted(self, norm: float, own: Measurement) -> Fitted:
        """Return the best fit at a ``norm``, beside the point's ``own`` events: see `Fitted`."""
        part, parameters = self.direct.best_fit(norm)
        shape, choice = divmod(part, len(self.model.choices))
        chosen = self.model.choices[choice]
        return Fitted(self.model, self._shapes[shape], norm, chosen, parameters, own)

    def signal_probabilities(self, prior: NormPrior) -> Array:
        """Return each On entry's probability to come from the source, under a ``prior``."""
        assert self._scored.row_of is not None
        nodes = Table(log_posterior(self.likelihood, prior)).quadrature()
        shares, groups = self.direct.scaled_share(*nodes)[self._scored.row_of], self.model.groups
        weights = groups.measurement.on.of_entries(groups.weight[groups.of_cell])
        entries = self.measurement.on.entries_of(groups.original)
        return np.bincount(entries, shares * weights).astype(float)

    def shifts_by_known(self, errors: Array) -> Array:
        """Return by how many of its errors the norm moves if each known source's flux is off.

        ``errors`` are the relative changes, one per known source. Each is tried in both directions.
        """
        shifts, known = np.zeros(errors.size), self._strengths.known
        if known is None:
            return shifts
        posterior = Posterior(self.likelihood)
        measured, *events = self.measurement.signal.sum(axis=0)
        errors = errors * known[1:]
        matters = np.flatnonzero(errors * events > NEGLIGIBLE_SHIFT * posterior.std * measured)
        if not matters.size:
            return shifts

        def rises(strengths: Array) -> Array:
            """Return the changes of log m over two steps of the posterior's width from its mode."""
            norms = posterior.mode + posterior.std * np.arange(3)
            likelihood = self._scored.likelihood(self._strengths._replace(known=strengths))
            return np.diff(likelihood.by_group(norms).sum(axis=1))

        # A shift changes the slope. It is counted in the likelihood's own errors, of which a step
        # is a small part if the posterior piles up at 0, as beside a neighbour fitted too bright.
        first, second = rises(known)
        step_in_errors = np.clip(first - second, SHORTEST_STEP**2, 1) ** 0.5
        for index in matters:
            change = errors[index] * (np.arange(known.size) == 1 + index)
            tried = (rises(np.maximum(known + sign * change, 0))[0] for sign in (-1, 1))
            shifts[index] = max(abs(each - first) for each in tried) / step_in_errors
        return shifts

    def sensitivity(self, n_sigma: float) -> float:
        """Return the norm whose expected events on the measured background give ``n_sigma``.

        The background's nuisances and free norms count, and the signal has its nominal shape.
        """
        bins = every_bin(self.model, GRID_BINS, may_compress=True)

        def log_excess(log_norm: float) -> float:
            """Return the log of √TS / n_sigma."""
            ts = _expected_ts(bins, self._strengths, math.exp(log_norm))
            return math.log(max(ts, 1e-6) / n_sigma**2) / 2

        m = self.measurement
        noise = math.sqrt((m.alpha * m.n_off) @ (1 + m.alpha))
        from_counts = math.log(n_sigma * (noise + n_sigma) / m.nu.sum())
        return math.exp(_root_of_rising(log_excess, from_counts))


def _strengths(m: Measurement, norms: Mapping[int, NormRange]) -> Strengths:
    """Return the strengths of a point's sources, of which some have free norms."""
    events, n_on, free = m.signal.sum(axis=0), m.n_on.sum(), []
    scaled = np.eye(1, events.size)[0]
    known = 1 - scaled
    for source, (log_density, low, high) in norms.items():
        if events[source] > FEWEST_EXPECTED:
            most = (n_on + SPARE_ERRORS * math.sqrt(n_on + 1)) / events[source]
            most = max(most + low, 0 if log_density is None else STRENGTH_WITH_PRIOR)
            free.append((source, Pull(log_density, low, min(high, most), start=1.0)))
            known[source] = 0
    return Strengths(scaled, known if known.any() else None, tuple(free))


def _expected_ts(bins: Scored, strengths: Strengths, norm: float) -> float:
    """Return the TS of the events that a norm expects in the rows of `every_bin`."""
    intensities = bins.expecting(strengths, norm).intensities(strengths)
    asimov = NormLikelihood(intensities, baseline=np.zeros(1))
    null, best = asimov.by_group(np.array([0.0, norm])).sum(axis=1)
    return 2 * float(best - null)


def _root_of_rising(function: Callable[[float], float], x: float) -> float:
    """Find the root of a nearly straight line by secants, with as few calls as can be.

    √TS grows as the norm on a large background, and as its root on none. So the first step takes
    the slope between the two.
    """
    value, slope = function(x), 0.75
    for _ in range(MAX_SECANTS):
        step = float(np.clip(-value / slope, -LONGEST_SECANT, LONGEST_SECANT))
        if abs(step) < NEAR_ROOT:
            return x + step
        x, last_value = x + step, value
        value = function(x)
        slope = max((value - last_value) / step, 1e-3)
    raise RuntimeError("No flux reaches n_sigma_sensitivity. Lower it, or check alpha_error.")
