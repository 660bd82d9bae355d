"""A template that is given θ², against the plain product: python -m benchmarks.joint."""

import argparse
import warnings

import numpy as np
from astropy.table import vstack

from gammapy_basil import BasilWarning, PSFLikelihood
from gammapy_basil.utils.parallel import run_tasks

from .environment import report
from .experiment import summarise
from .populations import COLUMN, RADIUS, Population, flux_point, with_events
from .transient import as_table

PSF = PSFLikelihood()
LARGE_SAMPLE, SMALL_SAMPLE = 500_000, 3000


def points(population, signal, background, size, seed, sample=LARGE_SAMPLE):
    """Return flux points with the product, the joint likelihood and the PSF alone.

    A small sample is drawn anew for each, since its noise is part of the result.
    """
    rng, dataset, tables = np.random.default_rng(seed), population.dataset(signal), [[], [], []]
    for number in range(size):
        if not number or sample < LARGE_SAMPLE:
            own = rng.integers(2**32)
            with warnings.catch_warnings(action="ignore", category=BasilWarning):
                templates = [
                    population.template(sample, np.random.default_rng(own), given)
                    for given in (None, "THETA2")
                ]
        with_events(dataset, *population.observe(signal, background, rng))
        with warnings.catch_warnings(action="ignore", category=BasilWarning):
            for table, likelihood in zip(tables, [*(PSF * t for t in templates), PSF], strict=True):
                table.append(as_table(flux_point(dataset, likelihood)))
    return [vstack(table) for table in tables]


def source_row(name, population, signal, background, sample, size=300):
    product, joint, alone = map(summarise, points(population, signal, background, size, 51, sample))
    # Each scatter is relative to its own mean, so that a bias cannot hide in it.
    scatters = [
        each["scatter"].value / (1 + each["bias"].value) for each in (joint, product, alone)
    ]
    others = [*scatters[1:], population.best_cut(signal, background)]
    return [
        f"{name} ({population.correlation:+.2f})",
        f"{signal / background:.0%}",
        sample,
        *(f"{each:.1f}" for each in (product["bias"], joint["bias"], joint["interval"])),
        *(f"{scatters[0] / other:.2f}" for other in others),
    ]


def uneven(events, population, change, across, rng):
    """Drop events, so that the gamma-like ones are commoner by ``change`` than the others.

    That is at the centre against the rim if ``across``, and else everywhere.
    """
    is_like = events[COLUMN] > np.quantile(population.of_gammas[:10_000], 0.25)
    where = 0.5 - events["THETA2"] / RADIUS**2 if across else 1
    excess = change * where * (is_like - is_like.mean())
    return events[rng.random(len(events)) < (1 + excess) / (1 + abs(change))]


def empty_fields(population, background, change, across, size, seed):
    """Return the TS of fields with an uneven background, and whether each was warned of."""
    rng, dataset = np.random.default_rng(seed), population.dataset(np.sqrt(background))
    likelihood, results = PSF * population.template(100_000, rng, "THETA2", 1000), []
    for _ in range(size):
        on, off = population.observe(0, background * (1 + change), rng)
        on = uneven(on, population, change, across, rng)
        off = (
            uneven(off, population, change, True, rng)
            if across
            else off[rng.random(len(off)) < 1 / (1 + change)]
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            ts = flux_point(with_events(dataset, on, off), likelihood).ts.data.item()
        results.append([ts, any("The background's GAMMANESS" in str(w.message) for w in caught)])
    return np.transpose(results)


def empty_row(population, background, change, across, size=200):
    ts, is_warned = empty_fields(population, background, change, across, size, 52)
    where = "Centre against rim" if across else "On against Off"
    shares = np.mean([ts > 4, is_warned, (ts > 4) * (1 - is_warned)], axis=1)
    return [
        f"{where}, {change:.0%}" if change else "None",
        background,
        *(f"{x:.1%}" for x in shares),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=1)
    n_jobs = parser.parse_args().n_jobs
    magic = Population.magic_2004()
    cases = {"MAGIC's 2004 simulation": magic, "Three times its link": magic.stronger(3)}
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
        "Product's bias",
        "Bias",
        "68% covers",
    ]
    header += ["Scatter over the product's", "Over θ² alone", "Over the best cut's"]
    report("joint", header, run_tasks(source_row, tasks, n_jobs, None, "Simulations"))

    tasks = [
        (magic, background, change, across)
        for change, across in [(0, True), (0.03, True), (0.03, False)]
        for background in (10_000, 100_000)
    ]
    header = ["Gamma-like background differs", "αb", "> 2σ", "Warned", "> 2σ, not warned"]
    report("joint_empty", header, run_tasks(empty_row, tasks, n_jobs, None, "Simulations"))


if __name__ == "__main__":
    main()
