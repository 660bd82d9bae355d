"""Calibration of the whole chain on a grid, beside WStat.

It exits with an error if a bound is missed by more than three Monte Carlo errors.
"""

import argparse
import itertools
import sys
import warnings
from functools import partial

import numpy as np
from astropy.table import Table
from gammapy.stats import WStatCountsStatistic, wstat
from scipy import stats

from benchmarks.reporting import path_of, report
from gammapy_basil import BasilWarning, OnOffPosterior
from gammapy_basil.utils.parallel import run_tasks
from testbed.experiment import GAMMA, RADIUS, SIGMAS, Estimate, Experiment, cut_counts, summarise

from . import calibration_figure

SIGNALS = (0, 5, 20, 100, 1000)
BACKGROUNDS = (0.1, 1, 10, 100, 1000, 10_000)
ALPHAS, RUNS = (0.05, 0.3, 1), (1, 20, 200)
#: The names in the table of results.
COLUMNS = {
    "bias": "bias",
    "scatter": "scatter",
    "interval": "interval_covers",
    "limit": "limit_covers",
    "2σ": "above_2_sigma",
    "3σ": "above_3_sigma",
}


def grid(full):
    """Yield experiments. By default each (s, αb) meets every α and every number of runs once."""
    for (i, s), (j, background), (k, alpha), (m, runs) in itertools.product(
        *map(enumerate, (SIGNALS, BACKGROUNDS, ALPHAS, RUNS))
    ):
        if full or (i + j + k) % 3 == m:
            yield Experiment(
                s, background, alpha, runs, points=20 if background / alpha > 1e4 else 100
            )


def best_cut(experiment):
    """Return the best θ² cut for a source of at least 5 events, and its efficiency."""
    theta2, sigma = np.linspace(0, RADIUS**2, 401)[1:], np.array(SIGMAS[: experiment.runs])[:, None]
    contained = (1 - (1 + theta2 / (2 * GAMMA * sigma**2)) ** (1 - GAMMA)).mean(axis=0)
    efficiency, background = contained / contained[-1], experiment.background * theta2 / RADIUS**2
    on = max(experiment.s, 5) * efficiency + background
    best = WStatCountsStatistic(on, background / experiment.alpha, experiment.alpha).ts.argmax()
    return theta2[best], efficiency[best]


def after_cut(theta2, dataset, edges):
    """Return each point's counts, and its expected signal, which ripples by 2% about s."""
    expected = dataset.npred_signal().data.ravel()
    return cut_counts(dataset, edges, "THETA2", 0, theta2) | {"nu": expected}


def summarise_wstat(points, experiment, efficiency):
    n_on, n_off, alpha = np.asarray(points["n_on"]), np.asarray(points["n_off"]), experiment.alpha
    result, nu = WStatCountsStatistic(n_on, n_off, alpha), np.asarray(points["nu"]) * efficiency
    truth = nu * bool(experiment.s)
    rise = wstat(n_on, n_off, alpha, truth) - wstat(n_on, n_off, alpha, result.n_sig)
    norm = result.n_sig / nu
    return {
        "bias": Estimate.of(norm - bool(experiment.s)),
        "scatter": Estimate(norm.std(), norm.std() / np.sqrt(2 * norm.size)),
        "interval": Estimate.of(rise <= 1),
        "limit": Estimate.of((result.n_sig >= truth) | (rise <= 4)),
        "2σ": Estimate.of(result.sqrt_ts > 2),
        "3σ": Estimate.of(result.sqrt_ts > 3),
    }


def bounds(experiment, points):
    """Return the bounds that apply to a cell, by the name of what they bound."""
    result = {"limit": (0.93, 1)}
    if not experiment.s:
        result |= {"2σ": (0, 0.02275), "3σ": (0, 0.00135)}
    if experiment.s >= 20 and np.median(points["ts"]) >= 25:
        bias = max(0.02, 1 / experiment.s)
        interval = (0.64, 0.74) if experiment.background < 1 else (0.65, 0.71)
        result |= {"bias": (-bias, bias), "interval": interval}
    return result


def missed_bounds(experiment, points):
    """Return the names of the bounds that are missed by more than three Monte Carlo errors."""
    result, missed = summarise(points, float(bool(experiment.s))), []
    for name, (low, high) in bounds(experiment, points).items():
        value, error = result[name]
        if name != "bias":  # a share's error is that at the bound
            edge = low if value < low else high
            error = np.sqrt(edge * (1 - edge) / len(points))
        if not low - 3 * error <= value <= high + 3 * error:
            missed.append(name)
    return missed


def calibrate(experiment, size, seed):
    # Fewer repetitions where one is slow, and more where rare false detections are counted.
    slow = experiment.runs == 200 or experiment.background / experiment.alpha > 3e4
    size = size * (1 if experiment.s else 4) // (2 if slow else 1)
    theta2, efficiency = best_cut(experiment)
    counts = partial(after_cut, theta2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BasilWarning)  # false alarms of the goodness of fit
        points = experiment.simulate(size, seed, counts)
        # Of some 300 bounds, one is missed by chance. The same points and four times as many more
        # then decide, with a Monte Carlo error that is less than half as large.
        if missed_bounds(experiment, points):
            points = experiment.simulate(5 * size, seed, counts)
    both = (
        summarise(points, float(bool(experiment.s))),
        summarise_wstat(points, experiment, efficiency),
    )
    row = {name: getattr(experiment, name) for name in ("s", "background", "alpha", "runs")}
    row |= {"points": len(points), "median_sqrt_ts": np.sqrt(np.median(points["ts"]))}
    for method, result in zip(("basil", "wstat"), both, strict=True):
        for key, name in COLUMNS.items():
            applies = key == "limit" or bool(experiment.s) != key.endswith("σ")
            row[f"{method}_{name}"], row[f"{method}_{name}_error"] = (
                result[key] if applies else (np.nan, np.nan)
            )
    row["bounds"] = " ".join(COLUMNS[key] for key in bounds(experiment, points))
    row["missed"] = " ".join(COLUMNS[key] for key in missed_bounds(experiment, points)) or "none"
    return row


def posterior_ranks(size, total, alpha, seed):
    """Return the truth's rank in the posterior, with the truth drawn from the prior."""
    rng, ranks = np.random.default_rng(seed), []
    for f in rng.random(size):
        shares = [f, (1 - f) * alpha / (1 + alpha), (1 - f) / (1 + alpha)]
        n_signal, n_background, n_off = rng.multinomial(total, shares)
        # Unit normals 2 apart have the log ratio 2x - 2.
        x = np.r_[rng.normal(2, 1, n_signal), rng.normal(0, 1, n_background)]
        ranks.append(OnOffPosterior(x.size, n_off, alpha, 2 * x - 2).cdf(f * rng.gamma(total + 2)))
    return np.array(ranks)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="points per cell")
    parser.add_argument("--full", action="store_true", help="all 270 cells, not 90")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--parallel-backend", default=None)
    args = parser.parse_args()
    experiments = list(grid(args.full))
    tasks = [(experiment, args.size, seed) for seed, experiment in enumerate(experiments)]
    rows = run_tasks(calibrate, tasks, args.n_jobs, args.parallel_backend, "Calibration")
    table = Table(rows=rows)
    formats = {column.name: ".4g" for column in table.itercols() if column.dtype.kind == "f"}
    table.write(path_of("calibration.csv"), formats=formats, overwrite=True)
    calibration_figure.main()
    cases = [(0, 1), (3, 0.05), (30, 1), (300, 0.3), (3000, 0.05)]
    ranks = [
        [*case, stats.kstest(posterior_ranks(5 * args.size, *case, seed), "uniform").pvalue]
        for seed, case in enumerate(cases)
    ]
    report(
        "calibration_ranks",
        ["N", "α", "Kolmogorov-Smirnov p"],
        [[n, alpha, f"{p:.2f}"] for n, alpha, p in ranks],
        f"Each row has {5 * args.size} ranks.",
    )
    sys.exit(bool(any(table["missed"] != "none") or min(p for *_, p in ranks) < 0.001))


if __name__ == "__main__":
    main()
