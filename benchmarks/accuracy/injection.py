"""A simulated faint source on the real events of empty fields."""

import argparse
import warnings

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets

from benchmarks.gains.three_d import AMPLITUDE, AXIS, AXIS_TRUE, BAND, RUNS
from benchmarks.reporting import percent, report
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilMaker,
    BasilWarning,
)
from gammapy_basil.simulation.reduction import circle, reduce
from gammapy_basil.utils.parallel import run_tasks
from testbed import real_data

#: For each offset in deg, the number of places around the pointing. They are over 0.35° apart.
PLACES = {0.5: 8, 0.7: 12, 1.0: 16, 1.4: 20}


def with_source(run, centre, model, rng):
    """Return the dataset of a run to which the model's gammas are added."""

    def dataset_of(run):
        return reduce([run], circle(0.25, centre), BasilMaker(), AXIS, axis_true=AXIS_TRUE)[0]

    source = dataset_of(run)
    source.models = [model]
    source.fake(source.counts * 0.0, rng)
    return dataset_of(real_data.with_events(run, source.events.table, rng))


def measure(numbers, offset, place):
    """Return the norm, and the ends of its 68% interval."""
    warnings.simplefilter("ignore", BasilWarning)
    model, angle = real_data.power_law(AMPLITUDE, 2.5), place * 360 / PLACES[offset] * u.deg
    rng, datasets = np.random.default_rng([numbers[0], PLACES[offset], place]), Datasets()
    for run in real_data.hess_observations(numbers):
        centre = run.get_pointing_icrs(run.tmid).directional_offset_by(angle, offset * u.deg)
        datasets.append(with_source(run, centre, model, rng))
    datasets.models = [model]
    (posterior,) = BasilFluxPointsEstimator(BAND).run(datasets).posteriors
    return posterior.mode, *posterior.credible_interval()


def row(label, trials):
    norm, low, high = trials.T
    means = [(x.mean(), x.std(ddof=1) / x.size**0.5) for x in (norm - 1, (low < 1) & (high > 1))]
    return [label, len(trials), *(percent(*mean) for mean in means)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=1)
    n_jobs = parser.parse_args().n_jobs
    groups, trials = np.reshape(real_data.EMPTY_RUNS, (-1, RUNS)).tolist(), {}
    for offset, places in PLACES.items():
        tasks = [(numbers, offset, place) for numbers in groups for place in range(places)]
        trials[f"{offset}°"] = np.array(run_tasks(measure, tasks, n_jobs, None, "Places"))
    trials["All"] = np.vstack(list(trials.values()))
    rows = [row(*each) for each in trials.items()]
    report("injection", ["Offset", "Points", "Bias", "68% covers"], rows)


if __name__ == "__main__":
    main()
