"""What each shortcut costs, and what our own code saves."""

import pickle
import timeit
import warnings
from unittest import mock

import astropy.units as u
import numpy as np
from gammapy.data import GTI
from gammapy.datasets import Datasets
from gammapy.modeling import Fit
from scipy.interpolate import CubicHermiteSpline

from benchmarks.reporting import report
from gammapy_basil import BasilFluxPointsEstimator, BasilWarning, OnOffPosterior
from gammapy_basil.inference import point, scored
from gammapy_basil.stats.posterior import log_posterior
from gammapy_basil.stats.priors import NormPrior
from gammapy_basil.stats.table import Table
from gammapy_basil.utils.times import joined_gti
from testbed import workloads
from testbed.binned import Binned


def shortcut_rows():
    pickled = pickle.dumps(workloads.campaign(20, 1e6))

    def runs(is_uncertain):
        datasets, edges = pickle.loads(pickled)
        likelihood = workloads.uncertain_shapes()
        for dataset in datasets if is_uncertain else ():
            dataset.likelihood, dataset.alpha_error = likelihood, 0.01
        return datasets, edges

    def points(is_uncertain):
        datasets, edges = runs(is_uncertain)
        result = BasilFluxPointsEstimator(edges).run(datasets)
        return result.norm.data, result.norm_err.data

    def fit(is_uncertain):
        datasets, _ = runs(is_uncertain)
        stack = Datasets([datasets.stack_reduce()])
        stack.models = datasets.models
        Fit().run(stack)
        return np.transpose([[p.value, p.error] for p in stack.parameters.free_parameters])

    def sensitivity():
        datasets, edges = runs(False)
        estimator = BasilFluxPointsEstimator(edges, selection_optional="sensitivity")
        return estimator.run(datasets).norm_sensitivity.data

    for name, work in (("Flux points", points), ("`Fit`", fit)):
        for is_uncertain in (False, True):
            compressed, _ = work(is_uncertain)
            with mock.patch.object(scored, "MANY_ROWS", np.inf):
                whole, error = work(is_uncertain)
            what = f"{name} from compressed rows, {'uncertain' if is_uncertain else 'exact'} shapes"
            yield [what, f"{np.abs((compressed - whole) / error).max():.1%} of the error"]
    coarse = sensitivity()
    with mock.patch.object(point, "GRID_BINS", 2**16):
        change = np.abs(coarse / sensitivity() - 1).max()
    yield ["Sensitivity on a coarser grid of the marks", f"{change:.1%} of the flux"]


def seconds(work):
    return min(timeit.repeat(work, number=1, repeat=20))


def library_lines():
    """Compare the two places where a library has the same function."""
    starts = np.arange(20_000) * 100.0 * u.s
    gti = GTI.create(starts, starts + 50 * u.s)
    ours, theirs = seconds(lambda: joined_gti([gti])), timeit.timeit(gti.union, number=1)
    yield f"On 20 000 intervals, `GTI.union` takes {theirs / ours:.0f} times as long as our union."

    def summary():
        posterior = OnOffPosterior(300, 810, 1 / 3)
        return posterior.mode, posterior.credible_interval(0.6827), posterior.upper_limit(0.95)

    case = Binned(30, 270)
    likelihood = point.Point(case.measurement(*case.draw(np.random.default_rng(0)))).likelihood
    table = Table(log_posterior(likelihood, NormPrior()))
    z, first = np.unique(table.z, return_index=True)

    def with_scipy():
        """The least that SciPy would need: two splines, and one quantile for each end."""
        CubicHermiteSpline(z, table.log[first], table.slope[first])
        cdf = CubicHermiteSpline(z, table.cumulative[first], table.density[first])
        return [cdf.solve(q, extrapolate=False) for q in (0.16, 0.84, 0.95)]

    share = seconds(with_scipy) / seconds(summary)
    yield f"SciPy's `CubicHermiteSpline` would add at least {share:.0%} to the time of a posterior."


def main():
    warnings.simplefilter("ignore", BasilWarning)
    footer = "On a simulated campaign of 20 runs and 10⁶ events. " + " ".join(library_lines())
    report("approximations", ["Shortcut", "Largest change"], list(shortcut_rows()), footer)


if __name__ == "__main__":
    main()
