"""One flux point, from its selection to its numbers: the work that a worker process is given."""

import math
from typing import NamedTuple

import numpy as np
from gammapy.stats import get_wstat_mu_bkg

from ..inference.diagnostics import FineHistograms
from ..inference.likelihood import FOR_FITS
from ..inference.links import links
from ..inference.measurement import Measurement
from ..inference.point import Point
from ..stats.exposure import SmearedLikelihood
from ..stats.goodness import (
    Histograms,
    Score,
    Total,
    background_deviance,
    combined_p_value,
    signal_deviance,
    total_deviance,
)
from ..stats.outline import Likelihood
from ..stats.posterior import Posterior
from ..stats.priors import NormPrior
from ..stats.region_map import RegionMap
from ..utils.messages import listed
from ..utils.types import Array, Values
from .selection import Selection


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
    n_sigma_ul: float
    n_sigma_sensitivity: float | None
    scan: Array | None


class Result(NamedTuple):
    """A point's posterior and quantities."""

    likelihood: Likelihood
    posterior: Posterior
    #: By their names in Gammapy.
    values: dict[str, Values]
    p_value: float
    #: The datasets that it draws on, and their counts, npred, npred_excess and its _ref, as
    #: (4, dataset). All are at the nominal pulls.
    datasets: Array
    per_dataset: Array
    #: What the warnings are drawn from: each mark's events and model.
    histograms: list[tuple[str, Histograms]]
    #: For each mark that is scored with the position: the fields of its `links.Link`.
    links: list[tuple[str, Histograms, Score, Score]]
    total: Total
    #: The other models' events as they are stated. Those of `total` are fitted if they are free.
    stated_known: float
    #: By how many errors each known source's uncertainty moves the norm.
    shifts_by_known: Array
    #: If the position is scored.
    region_map: RegionMap | None
    #: For a free position or size: how many shapes carry the posterior, out to its upper limit.
    n_effective: float


def estimate(selection: Selection, options: Options) -> Result:
    """Compute a point. An error names its runs, which a worker's traceback would not."""
    try:
        return _estimate(selection, options)
    except Exception as error:
        names = (selection.whole.run_names[run] for run in np.unique(selection.runs))
        error.add_note(f"This arose in a flux point of runs {listed(names)}.")
        raise


def _estimate(selection: Selection, options: Options) -> Result:
    point, own = _point_and_own_events(selection)
    likelihood = _with_exposure_error(point, options)
    posterior = Posterior(likelihood, options.prior)

    stat_null, stat = -2 * likelihood(np.array([0.0, posterior.mode])) + 0.0
    values: dict[str, Values] = {
        "norm": posterior.mode,
        **interval_errors(posterior, options.n_sigma),
        "norm_ul": posterior.upper_limit(level(options.n_sigma_ul)),
        "ts": posterior.ts,
        "stat_null": stat_null,
        "stat": stat,
    }
    if options.scan is not None:
        # Far from the peak, computing a few norms is quicker than interpolating all between them.
        scan = options.scan
        log_m = likelihood(scan) if options.exposure_error else point.direct(scan, FOR_FITS)
        values["stat_scan"] = -2 * log_m + 0.0
    if options.n_sigma_sensitivity is not None:
        values["norm_sensitivity"] = point.sensitivity(options.n_sigma_sensitivity)

    fitted = point.fitted(posterior.mode, own)
    histograms = list(fitted.histograms())
    tested = [(fine.name, fine.for_test()) for fine in histograms]
    linked = [(link.in_core.name, link.in_core.for_test(), *link[1:]) for link in links(fitted)]
    owners = selection.whole.dataset[selection.runs]
    # In a phase analysis alpha is a ratio of two intervals, and exact, in any range of a mark.
    if selection.whole.is_phased[selection.runs].all():
        linked = [(*link[:2], Score(0, 0), Score(0, 0)) for link in linked]
    summed, has_shapes = fitted.total(), selection.whole.freedom.shape is not None
    shape_tests = [test(h) for _, h in tested for test in (signal_deviance, background_deviance)]
    has_test = bool(tested or summed.known)
    return Result(
        likelihood,
        posterior,
        values,
        combined_p_value([*shape_tests, total_deviance(summed)]) if has_test else np.nan,
        *_per_dataset(own, owners, posterior.mode),
        tested,
        linked,
        summed,
        float(own.signal[:, 1:].sum()),
        point.shifts_by_known(selection.known_errors()),
        fitted.region_map(histograms),
        point.direct.n_effective(np.ravel(posterior.ppf([0.5, 0.95]))) if has_shapes else np.inf,
    )


def _with_exposure_error(point: Point, options: Options) -> Likelihood:
    error = options.exposure_error
    return SmearedLikelihood(point.likelihood, error) if error else point.likelihood


def _point_and_own_events(selection: Selection) -> tuple[Point, Measurement]:
    """Return a point, and its measurement without borrowed Off events to compare it with."""
    own = selection.own_events()
    return Point(selection.with_borrowed(own), selection.whole.freedom), own


def _per_dataset(measurement: Measurement, owners: Array, norm: float) -> tuple[Array, Array]:
    """Return the fields of that name in `Result`, given each cell's dataset."""
    m = measurement
    at_norm_1, known = m.signal[:, 0], m.signal[:, 1:].sum(axis=1)
    signal = norm * at_norm_1 + known
    background = m.alpha * get_wstat_mu_bkg(m.n_on, m.n_off, m.alpha, signal)
    datasets, owner = np.unique(owners, return_inverse=True)
    rows = m.n_on, signal + background, norm * at_norm_1, at_norm_1
    return datasets, np.array([np.bincount(owner, row) for row in rows])


def fitted_histograms(
    selection: Selection, options: Options
) -> tuple[list[FineHistograms], list[FineHistograms], RegionMap | None]:
    """Return the events and the model at the mode: in each mark, in the PSF's core, in a map."""
    point, own = _point_and_own_events(selection)
    mode = Posterior(_with_exposure_error(point, options), options.prior).mode
    fitted = point.fitted(mode, own)
    in_all = list(fitted.histograms())
    return in_all, [link.in_core for link in links(fitted)], fitted.region_map(in_all)


def significance_and_excess(selection: Selection, options: Options) -> tuple[float, float]:
    """Return a point's √TS, and its signal events at the posterior's mode."""
    point = Point(selection.measurement(), selection.whole.freedom)
    posterior = Posterior(_with_exposure_error(point, options), options.prior)
    return math.sqrt(max(posterior.ts, 0)), posterior.mode * point.measurement.nu.sum()


def event_probabilities(selection: Selection, options: Options) -> Array:
    """Return each of a point's On events' probability to come from the source."""
    # An unknown exposure rescales the flux, but not the number of signal events. A prior on the
    # flux is taken at the nominal exposure.
    point = Point(selection.measurement(), selection.whole.freedom, keep_events=True)
    return point.signal_probabilities(options.prior)
