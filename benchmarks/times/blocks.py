"""Time bins that follow the data, on simulated runs."""

import argparse

import numpy as np
from astropy.time import Time

from benchmarks.reporting import report
from gammapy_basil import BasilLightCurveEstimator
from gammapy_basil.utils.parallel import run_tasks
from testbed.defaults import at_the_defaults
from testbed.experiment import Estimate
from testbed.transient import BAND, Transient

FALSE_ALARM, SIZE = 0.05, 120
#: The phase of the run at which a source changes.
STEP_AT = 0.43
STEADY = {
    "18 events a minute": Transient(),
    "A faint soft source, while the background halves": Transient(0.03, 3.3, background="halves"),
    "Three nights with unlike lengths, offsets and thresholds": Transient(is_stack=True),
}


def switching_on(phase, energy):
    return phase > STEP_AT


def changes(run, size, seed, false_alarm=FALSE_ALARM):
    """Return for each simulation when its blocks change, in seconds from its start."""
    estimator, result = BasilLightCurveEstimator(energy_edges=BAND), []
    for dataset in run.runs(size, seed):
        starts = Time(
            [start for start, _ in estimator.bayesian_blocks(at_the_defaults(dataset), false_alarm)]
        )
        result.append((starts[1:] - starts[0]).sec)
    return result


def significance_bias(n_sigma, size, seed):
    """Return the norm less the truth in bins of a significance, without each run's last bin."""
    offsets = []
    for dataset in map(at_the_defaults, Transient().runs(size, seed)):
        estimator = BasilLightCurveEstimator(energy_edges=BAND)
        estimator.time_intervals = estimator.significance_bins(dataset, n_sigma)
        offsets.extend(estimator.run(dataset).norm.data.ravel()[:-1] - 1)
    return Estimate.of(offsets)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=1)
    n_jobs = parser.parse_args().n_jobs
    steps = {
        "The flux halves, from 18 events a minute": Transient(source="halves"),
        "A source of 5 events a minute appears": Transient(0.28, source=switching_on),
    }
    tasks = [(run, SIZE, 41) for run in STEADY.values()]
    tasks += [(run, SIZE // 4, 42) for run in steps.values()]
    results = run_tasks(changes, tasks, n_jobs, None, "Simulations")
    rows = []
    for name, found in zip([*STEADY, *steps], results, strict=True):
        misses = [abs(times - STEP_AT * 1200).min() for times in found if times.size]
        any_change = Estimate.of([times.size > 0 for times in found])
        miss = f"{np.median(misses):.0f} s" if name in steps else ""
        rows.append([name, len(found), f"{any_change:.1f}", miss])
    footer = (
        f"With `false_alarm={FALSE_ALARM}`. The steady source's flux is "
        f"too high by {significance_bias(5, 10, 43):.0f} in bins of 5σ, and by "
        f"{significance_bias(10, 20, 43):.0f} in bins of 10σ."
    )
    report("blocks", ["Simulation", "Runs", "A change is found", "Median miss"], rows, footer)


if __name__ == "__main__":
    main()
