"""What wide bins cost, and what our own code saves."""

import pickle
import timeit
import warnings
from unittest import mock

import astropy.units as u
import numpy as np
from gammapy.data import GTI
from gammapy.datasets import Datasets
from gammapy.modeling import Fit

from benchmarks.reporting import report
from gammapy_basil import BasilFluxPointsEstimator, BasilWarning
from gammapy_basil.forward import build, expected
from gammapy_basil.utils.times import joined_gti
from testbed import workloads

#: With so many, no bins are merged.
FINE = 2**16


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
            usual, error = work(is_uncertain)
            with mock.patch.object(build, "MOST_BINS", FINE):
                finer, least = work(is_uncertain)
            what = f"{name}, {'uncertain' if is_uncertain else 'exact'} shapes"
            lost = 1 - np.mean((least / error) ** 2)
            yield [what, f"{np.abs((usual - finer) / least).max():.2f} of the error", f"{lost:.1%}"]
    usual = sensitivity()
    with (
        mock.patch.object(build, "MOST_BINS", FINE),
        mock.patch.object(expected, "MOST_IN_ONE", FINE),
    ):
        change = np.abs(usual / sensitivity() - 1).max()
    yield ["Sensitivity", f"{change:.1%} of the flux", ""]


def seconds(work):
    return min(timeit.repeat(work, number=1, repeat=20))


def library_lines():
    """Compare the place where a library has the same function."""
    starts = np.arange(20_000) * 100.0 * u.s
    gti = GTI.create(starts, starts + 50 * u.s)
    ours, theirs = seconds(lambda: joined_gti([gti])), timeit.timeit(gti.union, number=1)
    yield f"On 20 000 intervals, `GTI.union` takes {theirs / ours:.0f} times as long as our union."


def main():
    warnings.simplefilter("ignore", BasilWarning)
    footer = "On a simulated campaign of 20 runs and 10⁶ events. " + " ".join(library_lines())
    report(
        "approximations",
        ["Against the finest bins", "Largest change", "Information lost"],
        list(shortcut_rows()),
        footer,
    )


if __name__ == "__main__":
    main()
