"""A template that is given θ², against the plain product."""

import argparse
import warnings

import numpy as np
from astropy.table import vstack

from benchmarks.reporting import instrument_tables, report
from gammapy_basil import BasilWarning, PSFLikelihood
from gammapy_basil.utils.parallel import run_tasks
from testbed import exact
from testbed.experiment import summarise
from testbed.populations import COLUMN, RADIUS, Population, flux_point, with_events
from testbed.transient import as_table

#: The table takes the PSF, alpha and the background's shape as exact.
PSF = PSFLikelihood(scale_error=0)
LARGE_SAMPLE, SMALL_SAMPLE = 500_000, 3000


def exact_run(population, signal, run=0):
    dataset = population.dataset(signal, run)
    dataset.alpha_error = 0
    return dataset


def points(population, signal, background, size, seed, sample=LARGE_SAMPLE, added=0.0):
    """Return flux points with the product, the joint likelihood and the PSF alone.

    A small sample is drawn anew for each, since its noise is part of the result. The same seed
    gives the same events, with a share ``added`` more of the signal.
    """
    rng, dataset, tables = np.random.default_rng(seed), exact_run(population, signal), [[], [], []]
    for number in range(size):
        if not number or sample < LARGE_SAMPLE:
            own = rng.integers(2**32)
            templates = [
                exact.even(population.template(sample, np.random.default_rng(own), given))
                for given in (None, "THETA2")
            ]
        on, off = population.observe(signal, background, rng)
        if added:
            more, _ = population.observe(added * signal, 0, np.random.default_rng([seed, number]))
            on = vstack([on, more])
        with_events(dataset, on, off)
        with warnings.catch_warnings(action="ignore", category=BasilWarning):
            for table, likelihood in zip(tables, [*(PSF * t for t in templates), PSF], strict=True):
                table.append(as_table(flux_point(dataset, likelihood)))
    return [vstack(table) for table in tables]


def source_row(name, population, signal, background, sample, size=300, paired=60):
    tables = points(population, signal, background, size, 51, sample)
    product, joint, alone = map(summarise, tables)
    scatter, of_product = joint["scatter"].value, product["scatter"].value
    # A biased estimate also answers a change of the flux by more or less than that change.
    brighter = points(population, signal, background, paired, 51, sample, added=0.2)
    rises = [np.mean(b["norm"] - a["norm"][:paired]) for a, b in zip(tables, brighter, strict=True)]
    ratios = [
        scatter / of_product,
        scatter / of_product * rises[0] / rises[1],
        scatter / alone["scatter"].value,
        scatter / population.best_cut(signal, background),
    ]
    return [
        f"{name} ({population.correlation:+.2f})",
        f"{signal / background:.0%}",
        sample,
        *(f"{each:.1f}" for each in (product["bias"], joint["bias"], joint["interval"])),
        *(f"{ratio:.2f}" for ratio in ratios),
    ]


def uneven(events, population, change, across, rng, is_step=True):
    """Drop events, so that the gamma-like ones are commoner by ``change`` than the others.

    That is at the centre against the rim if ``across``, and else everywhere. The change is a step
    at the gammas' lower quartile, or else rises evenly with their quantile.
    """
    quantile = np.sort(population.of_gammas[:10_000]).searchsorted(events[COLUMN]) / 10_000
    likeness = quantile > 0.25 if is_step else quantile
    where = 0.5 - events["THETA2"] / RADIUS**2 if across else 1
    excess = change * where * (likeness - likeness.mean())
    return events[rng.random(len(events)) < (1 + excess) / (1 + abs(change))]


def uneven_field(population, background, change, across, is_step, rng):
    """Return the On and the Off events of an empty field with an uneven background."""
    on, off = population.observe(0, background * (1 + change), rng)
    on = uneven(on, population, change, across, rng, is_step)
    if across:
        return on, uneven(off, population, change, True, rng, is_step)
    return on, off[rng.random(len(off)) < 1 / (1 + change)]


def empty_fields(population, background, change, across, is_step, n_runs, size, seed):
    """Return per field the TS with a background that is taken as even, and with the default."""
    rng, results = np.random.default_rng(seed), []
    runs = [exact_run(population, np.sqrt(background) / n_runs, run) for run in range(n_runs)]
    for run in runs:
        run.models = list(runs[0].models)
    template = population.template(100_000, rng, "THETA2", 1000)
    likelihoods = PSF * template.with_background_error(0), PSF * template
    for _ in range(size):
        for run in runs:
            field = uneven_field(population, background / n_runs, change, across, is_step, rng)
            with_events(run, *field)
        with warnings.catch_warnings(action="ignore", category=BasilWarning):
            results.append([flux_point(runs, each).ts.data.item() for each in likelihoods])
    return np.transpose(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=1)
    n_jobs = parser.parse_args().n_jobs
    magic = Population.magic_2004(instrument_tables())
    cases = {"MAGIC's 2004 simulation": magic, "Its correlation tripled": magic.stronger(3)}
    tasks = [
        (name, population, signal, background, sample)
        for name, population in cases.items()
        for signal, background, sample in [
            (500, 50_000, LARGE_SAMPLE),
            (500, 5000, LARGE_SAMPLE),
            (500, 50_000, SMALL_SAMPLE),
        ]
    ]
    tasks.append(("Four event types", Population.event_types(), 500, 50_000, LARGE_SAMPLE))
    header = [
        "Gammas (rank correlation)",
        "s / αb",
        "Sample",
        "Bias of the plain product",
        "Bias",
        "68% covers",
    ]
    header += ["Scatter over the product's", "The same at equal slopes", "Over that of θ² alone"]
    header += ["Over the best cut's"]
    report("joint", header, run_tasks(source_row, tasks, n_jobs, None, "Simulations"))


if __name__ == "__main__":
    main()
