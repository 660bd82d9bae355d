"""One flux point, from its selection to its numbers: the work that a worker process is given."""

import math
from typing import NamedTuple

import numpy as np
from gammapy.stats import get_wstat_mu_bkg

from ..checks.comparison import FineHistograms, Fitted
from ..checks.held import shifts_by_held
from ..checks.links import links
from ..checks.region_map import RegionMap
from ..checks.results import Findings
from ..engine.curve import Curve
from ..engine.exposure import smeared
from ..engine.model import Model
from ..engine.posterior import Posterior, quadrature
from ..engine.priors import NormPrior
from ..forward.build import build
from ..forward.cells import Cells
from ..forward.entries import Entries
from ..forward.expected import Forecast
from ..forward.free_shape import ShapeSample
from ..forward.layout import Layout
from ..forward.sources import chosen, measured_events
from ..utils.messages import listed
from ..utils.types import Array, Values
from .selection import Selection

#: The symmetric error is interpolated between this many.
N_ERRORS = 16
#: With fewer shapes in effect, a posterior is a few bumps, whose width may be far too small. The
#: sample of a free position or size then grows by each of these factors in turn.
FEW_SHAPES, SAMPLES = 2.5, (1, 4, 16)


def probability_within(n_sigma: float) -> float:
    """Return the probability within ± ``n_sigma`` of a normal distribution."""
    if not 0 < n_sigma <= 6:
        raise ValueError(
            f"n_sigma and n_sigma_ul must lie above 0 and at most at 6; got {n_sigma}."
        )
    return math.erf(n_sigma / math.sqrt(2))


def interval_errors(posterior: Posterior, n_sigma: float) -> dict[str, float]:
    """Return the errors from the mode to the credible interval's ends, and the symmetric error.

    The mode ± that error holds the same probability. Half the interval would not: for a mode at 0
    it is half of the likelihood's width.
    """
    level, mode = probability_within(n_sigma), posterior.mode
    low, high = posterior.credible_interval(level)
    errn, errp = max(mode - low, 0.0), max(high - mode, 0.0)
    tried = np.linspace((errn + errp) / 2, max(errn, errp), N_ERRORS)
    below, above = np.asarray(posterior.cdf([mode - tried, mode + tried]))
    error = float(np.interp(level, above - below, tried))
    return {"norm_err": error, "norm_errn": errn, "norm_errp": errp}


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

    #: Its likelihood at the nominal exposure.
    curve: Curve
    posterior: Posterior
    #: By their names in Gammapy.
    values: dict[str, Values]
    #: The datasets that it draws on, and their counts, npred, npred_excess and its _ref, as
    #: (4, dataset). All are at the nominal pulls.
    datasets: Array
    per_dataset: Array
    findings: Findings


def estimate(selection: Selection, options: Options) -> Result:
    """Compute a point. An error names its runs, which a worker's traceback would not."""
    try:
        return with_best_fit(selection, options)[0]
    except Exception as error:
        names = (selection.run_names[x] for x in np.unique(selection.every.run[selection.chosen]))
        error.add_note(f"This arose in a flux point of runs {listed(names)}.")
        raise


def with_best_fit(selection: Selection, options: Options) -> tuple[Result, Fitted]:
    """Compute a point, and return its model at the mode too."""
    (cells, own), sources = selection.cells(), selection.sources()
    model, layout, curve, posterior = _solved(cells, selection, options)

    log_m = smeared(curve, options.exposure_error)
    stat_null, stat = -2 * log_m(np.array([0.0, posterior.mode])) + 0.0
    values: dict[str, Values] = {
        "norm": posterior.mode,
        **interval_errors(posterior, options.n_sigma),
        "norm_ul": posterior.upper_limit(probability_within(options.n_sigma_ul)),
        "ts": posterior.ts,
        "stat_null": stat_null,
        "stat": stat,
    }
    if options.scan is not None:
        # Far from its peak, the curve is only as exact as a posterior needs.
        values["stat_scan"] = (
            -2 * (log_m if options.exposure_error else model.log_m)(options.scan) + 0.0
        )
    if options.n_sigma_sensitivity is not None:
        values["norm_sensitivity"] = Forecast(layout, sources).norm_for(options.n_sigma_sensitivity)

    measured = measured_events(own, sources)
    of_others = sum((x.events(own).sum(axis=1) for x in sources if not x.is_measured), 0 * measured)
    errors = {name: each[selection.chosen] for name, each in selection.errors.items()}
    fitted = _fitted(model, layout, selection, own, posterior.mode)
    findings = Findings.of(
        fitted,
        float(of_others.sum()),
        shifts_by_held(model, layout, sources, curve, errors),
    )
    per_dataset = _per_dataset(own, measured, of_others, posterior.mode)
    return Result(curve, posterior, values, *per_dataset, findings), fitted


def _solved(
    cells: Cells, selection: Selection, options: Options
) -> tuple[Model, Layout, Curve, Posterior]:
    """Build and scan a point's model. It is a mean over any free position and size."""
    sources, shape = selection.sources(), selection.free_shape
    built, layout = build(cells, sources)
    for times in SAMPLES:
        model = built if shape is None else ShapeSample(built, layout, sources, shape, times).model
        curve = model.curve()
        posterior = Posterior(curve, options.prior, options.exposure_error)
        if shape is None or _effective_shapes(model, posterior) >= FEW_SHAPES:
            return model, layout, curve, posterior
    raise ValueError(
        "The source's position and size cannot be integrated out: the events favour a few narrow "
        "ranges of them. Start from a Fit's result, and give the spatial parameters bounds or "
        "priors, or freeze some."
    )


def _effective_shapes(model: Model, posterior: Posterior) -> float:
    """Return about how many of a ``model``'s shapes carry its mean, at the median or the limit."""
    by_signal = model.signal_shares(np.ravel(posterior.ppf([0.5, 0.95])))
    pulls = [each.shape_pulls for each in model.signals]
    shape_of_signal = np.unique(pulls, axis=0, return_inverse=True)[1].ravel()
    return 1 / max((np.bincount(shape_of_signal, each) ** 2).sum() for each in by_signal.T)


def _fitted(model: Model, layout: Layout, selection: Selection, own: Cells, norm: float) -> Fitted:
    """Return the best fit at a ``norm``, beside the point's ``own`` events."""
    fit, sources = model.best_fit(norm), selection.sources()
    signal = model.signals[fit.signal]
    sources = chosen(sources, signal.chosen)
    if selection.free_shape is not None:
        sources, _ = selection.free_shape.moved(sources, signal.shape_pulls)
    return Fitted(model, layout, sources, fit, own)


def _per_dataset(
    cells: Cells, at_norm_1: Array, of_others: Array, norm: float
) -> tuple[Array, Array]:
    """Return the two fields for the datasets in `Result`, given the signal in each cell."""
    signal = norm * at_norm_1 + of_others
    background = cells.alpha * get_wstat_mu_bkg(cells.n_on, cells.n_off, cells.alpha, signal)
    datasets, owner = np.unique(cells.dataset, return_inverse=True)
    rows = cells.n_on, signal + background, norm * at_norm_1, at_norm_1
    return datasets, np.array([np.bincount(owner, row) for row in rows])


def fitted_histograms(
    selection: Selection, options: Options
) -> tuple[list[FineHistograms], list[FineHistograms], RegionMap | None]:
    """Return the events and the model at the mode: in each mark, in the PSF's core, in a map."""
    cells, own = selection.cells()
    model, layout, _, posterior = _solved(cells, selection, options)
    fitted = _fitted(model, layout, selection, own, posterior.mode)
    in_all = list(fitted.histograms())
    return in_all, [link.in_core for link in links(fitted)], fitted.region_map(in_all)


def significance_and_excess(selection: Selection, options: Options) -> tuple[float, float]:
    """Return a point's √TS, and its signal events at the posterior's mode."""
    _, layout, _, posterior = _solved(selection.cells()[0], selection, options)
    groups = layout.groups
    return math.sqrt(posterior.ts), posterior.mode * (groups.sum(groups.nu) @ groups.weight)


def event_probabilities(selection: Selection, options: Options) -> Array:
    """Return each of a point's On events' probability to come from the source."""
    cells, _ = selection.cells()
    model, layout, curve, _ = _solved(cells, selection, options)
    # An unknown exposure rescales the flux, but not the number of signal events. A prior on the
    # flux is taken at the nominal exposure.
    by_row = model.source_share(*quadrature(Posterior(curve, options.prior)))

    # An event that is in several groups has the weighted mean of what they say.
    groups = layout.groups
    events = Entries.of_counts(groups, layout.marks, groups.cells.on)
    shares = by_row[layout.rows_of(events)] * groups.weight[events.group]
    return np.bincount(cells.on.entries_of(groups.original), shares).astype(float)
