"""One flux point, from its cells: the work that a worker process is given."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gammapy.stats import get_wstat_mu_bkg
from scipy.optimize import brentq
from scipy.special import softmax

from ..datasets.diagnostics import FineHistograms, histograms
from ..datasets.groups import Part
from ..datasets.scoring import Scores
from ..stats.goodness import Histograms, background_deviance, combined_p_value, signal_deviance
from ..stats.marginal import Likelihood, MarginalLikelihood
from ..stats.membership import signal_probabilities
from ..stats.nuisance import MixedLikelihood, SmearedLikelihood
from ..stats.posterior import Posterior
from ..stats.priors import NormPrior
from ..utils.messages import listed
from ..utils.types import Array

#: With fewer Off events than this, a shape taken from them can lose to a cut.
FEW_OFF = 200


def level(n_sigma: float) -> float:
    """Return the probability within ± ``n_sigma`` of a normal distribution."""
    if not 0 < n_sigma <= 6:
        raise ValueError(
            f"n_sigma and n_sigma_ul must lie above 0 and at most at 6; got {n_sigma}."
        )
    return math.erf(n_sigma / math.sqrt(2))


def interval_errors(posterior: Posterior, n_sigma: float) -> dict[str, float]:
    """Return the errors that reach from the mode to the ends of the credible interval."""
    low, high = posterior.credible_interval(level(n_sigma))
    errn, errp = max(posterior.mode - low, 0.0), max(high - posterior.mode, 0.0)
    return {"norm_err": (high - low) / 2, "norm_errn": errn, "norm_errp": errp}


class Options(NamedTuple):
    """What to compute. None leaves a quantity out."""

    prior: NormPrior
    exposure_error: float
    n_sigma: float
    n_sigma_ul: float | None
    n_sigma_sensitivity: float | None
    scan: Array | None


class Result(NamedTuple):
    """A point's posterior and quantities."""

    posterior: Posterior
    values: dict[str, Any]
    p_value: float
    #: The datasets that it draws on, and for each: counts, npred, npred_excess and its _ref.
    datasets: Array
    per_dataset: Array
    histograms: list[tuple[str, Histograms]]
    has_few_off: bool


class Point:
    """The scored events of one flux point, and their posterior."""

    def __init__(self, parts: Sequence[Part], options: Options) -> None:
        self.scores = scores = Scores.of(parts)
        self.variants, chances = scores.variants()
        self.groups = [
            [stratum.group(variant) for stratum in scores.strata] for variant in self.variants
        ]
        self.mixed = MixedLikelihood([MarginalLikelihood(g) for g in self.groups], chances)
        self.unsmeared: Likelihood = self.mixed if len(chances) > 1 else self.mixed.variants[0]
        self.likelihood = self.unsmeared
        if options.exposure_error:
            self.likelihood = SmearedLikelihood(self.unsmeared, options.exposure_error)
        self.posterior = Posterior(self.likelihood, options.prior)

    def histograms(self) -> list[FineHistograms]:
        """Compare the events with the model at the mode, for the signal shape that fits best."""
        mode = self.posterior.mode
        best = self.mixed.terms(np.array([mode])).argmax() if len(self.variants) > 1 else 0
        return list(histograms(self.scores, self.variants[best], mode))

    def sensitivity(self, n_sigma: float) -> float:
        """Return the norm whose expected events, on the measured background, give ``n_sigma``."""
        slopes = self.scores.slopes()
        each = [[stratum.expectation(v) for stratum in self.scores.strata] for v, _ in slopes]
        expected = [group for group, *_ in each[0]]

        def shortfall(log_norm: float) -> float:
            norm, terms = math.exp(log_norm), []
            for rows, (_, chance) in zip(each, slopes, strict=True):
                groups = [
                    g._replace(weight=g.weight + (norm * g.nu + g.known) * share)
                    for g, share, _ in rows
                ]
                evidence = sum(g.weight @ tilt for g, (*_, tilt) in zip(groups, rows, strict=True))
                terms.append(
                    MarginalLikelihood(groups)(np.array([0.0, norm])) + evidence + math.log(chance)
                )
            null, best = np.logaddexp.reduce(terms)
            return math.sqrt(2 * max(best - null, 0)) - n_sigma

        noise = math.sqrt(sum(g.alpha * (1 + g.alpha) * g.n_off + g.known for g in expected))
        high = math.log(n_sigma * (noise + n_sigma) / sum(g.nu for g in expected))
        while shortfall(high) < 0:
            high += 1
        return math.exp(brentq(shortfall, high - 12, high, xtol=1e-4))

    def per_dataset(self) -> tuple[Array, Array]:
        """Return the datasets used, and their counts, npred and npred_excess, as in Gammapy."""
        owners, rows = [], []
        for pool in self.scores.pools:
            # A PSF of another width than the response's puts another share into the region.
            pairs = zip(self.groups[0], self.scores.strata, strict=True)
            nu = sum(group.nu for group, stratum in pairs if stratum.mixture.pool is pool)
            at_norm_1 = pool.nu * (nu / pool.nu.sum())
            excess = self.posterior.mode * at_norm_1
            signal = excess + pool.known
            background = pool.alpha * get_wstat_mu_bkg(pool.n_on, pool.n_off, pool.alpha, signal)
            owners.append(np.array([cells.source.dataset for cells in pool.runs])[pool.run])
            rows.append([pool.n_on, signal + background, excess, at_norm_1])
        datasets, owner = np.unique(np.concatenate(owners), return_inverse=True)
        return datasets, np.array([np.bincount(owner, row) for row in np.hstack(rows)])


def p_value(tested: Sequence[Histograms]) -> float:
    """Return the goodness of fit of all variables' signal and background shapes together."""
    return combined_p_value(
        [test(h) for h in tested for test in (signal_deviance, background_deviance)]
    )


def estimate(parts: Sequence[Part], options: Options) -> Result:
    """Compute a point. An error names its runs, which a worker's traceback would not."""
    try:
        return _estimate(Point(parts, options), options)
    except Exception as error:
        error.add_note(
            f"This arose in a flux point of runs {listed(p.cells.source.name for p in parts)}."
        )
        raise


def _estimate(point: Point, options: Options) -> Result:
    posterior = point.posterior
    scan = np.empty(0) if options.scan is None else options.scan
    stat = -2 * point.likelihood(np.r_[0.0, posterior.mode, scan]) + 0.0
    values: dict[str, Any] = {"norm": posterior.mode, **interval_errors(posterior, options.n_sigma)}
    values |= {"ts": posterior.ts, "stat_null": stat[0], "stat": stat[1], "stat_scan": stat[2:]}
    if options.n_sigma_ul is not None:
        values["norm_ul"] = posterior.upper_limit(level(options.n_sigma_ul))
    if options.n_sigma_sensitivity is not None:
        values["norm_sensitivity"] = point.sensitivity(options.n_sigma_sensitivity)
    tested = [(fine.name, fine.for_test()) for fine in point.histograms()]
    few = any(
        pool.needs_shapes and pool.n_off.sum() < FEW_OFF and any(pool.variables)
        for pool in point.scores.pools
    )
    result = Result(
        posterior, values, p_value([h for _, h in tested]), *point.per_dataset(), tested, few
    )
    posterior._release()
    return result


def event_probabilities(
    parts: Sequence[Part], options: Options
) -> list[tuple[int, int, Array, Array]]:
    """Return (dataset, run, rows, probabilities) for the On events of each run in a point."""
    # An unknown exposure rescales the flux, but not the number of signal events.
    point = Point(parts, options._replace(exposure_error=0.0))
    norm, weight = point.posterior._table.quadrature()
    scores = point.scores
    totals = {id(pool): np.zeros(pool.on.cell.size) for pool in scores.pools}
    for groups, share in zip(point.groups, softmax(point.mixed.terms(norm), axis=0), strict=True):
        ratios = [group.log_rho - math.log1p(1 / group.alpha) for group in groups]
        for stratum, rows in zip(
            scores.strata, signal_probabilities(groups, ratios, norm, weight * share), strict=True
        ):
            totals[id(stratum.mixture.pool)][stratum.on] += rows[stratum.row_of_event]
    return [
        (cells.source.dataset, cells.source.run, cells.on.row, values)
        for pool in scores.pools
        for cells, values in zip(
            pool.runs,
            np.split(totals[id(pool)], np.cumsum([c.on.row.size for c in pool.runs])),
            strict=False,
        )
    ]
