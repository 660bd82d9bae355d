"""A template that is given θ², against the plain product, and an uneven background."""

import warnings

import numpy as np
from astropy.table import vstack

from gammapy_basil import BasilWarning

from . import exact
from .populations import COLUMN, RADIUS, flux_point, with_events
from .transient import as_table

PSF = exact.PSF
LARGE_SAMPLE = 500_000


def exact_run(population, signal, run=0):
    dataset = population.dataset(signal, run)
    dataset.alpha_error = 0
    return dataset


def points(population, signal, background, size, seed):
    """Return flux points with the product, the joint likelihood and the PSF alone."""
    rng, dataset, tables = np.random.default_rng(seed), exact_run(population, signal), [[], [], []]
    own = rng.integers(2**32)
    templates = [
        exact.even(population.template(LARGE_SAMPLE, np.random.default_rng(own), given))
        for given in (None, "THETA2")
    ]
    for _ in range(size):
        with_events(dataset, *population.observe(signal, background, rng))
        with warnings.catch_warnings(action="ignore", category=BasilWarning):
            for table, likelihood in zip(tables, [*(PSF * t for t in templates), PSF], strict=True):
                table.append(as_table(flux_point(dataset, likelihood)))
    return [vstack(table) for table in tables]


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


#: The unevenness of the background that is drawn, and stated.
UNEVENNESS = 0.03


def uneven_points(population, background, size, seed):
    """Return TS and p-values of empty fields, as (field, without and with the error, quantity).

    In each third of the gammas' distribution, the On background's level and slope are drawn anew.
    """
    rng, results = np.random.default_rng(seed), []
    dataset = population.dataset(np.sqrt(background))
    template = population.template(100_000, rng, "THETA2", 1000)
    thirds, headroom = np.quantile(population.of_gammas, [1 / 3, 2 / 3]), 1 + 7 * UNEVENNESS
    for _ in range(size):
        on, off = population.observe(0, background * headroom, rng)
        level, slope = UNEVENNESS * rng.standard_normal((2, 3))[:, thirds.searchsorted(on[COLUMN])]
        factor = np.exp(level + slope * (np.asarray(on["THETA2"]) / RADIUS**2 - 0.5))
        kept = headroom * rng.random(len(on)) < factor, headroom * rng.random(len(off)) < 1
        with_events(dataset, on[kept[0]], off[kept[1]])
        with warnings.catch_warnings(action="ignore", category=BasilWarning):
            each = exact.even(template), template.with_background_error(UNEVENNESS)
            points = [flux_point(dataset, exact.PSF * own) for own in each]
        results.append([[own.ts.data.item(), own.p_value.item()] for own in points])
    return np.array(results)
