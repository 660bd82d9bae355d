"""Limits on dark matter, their coverage and their gain, at the defaults."""

import warnings

import astropy.units as u
import numpy as np
from gammapy.modeling.models import GaussianSpatialModel
from gammapy.stats import wstat
from scipy.optimize import brentq, minimize

from benchmarks.reporting import report, run_parts
from gammapy_basil import (
    BasilWarning,
    DarkMatterEstimator,
    DarkMatterTarget,
    EnergyLikelihood,
)
from gammapy_basil.likelihoods.psf import USUAL_SCALE_ERROR
from gammapy_basil.simulation.observation import TARGET
from testbed import workloads
from testbed.defaults import ALPHA_ERROR
from testbed.dwarfs import (
    ALPHA,
    LOG_J,
    RADIUS,
    RISE,
    THERMAL,
    exact,
    model,
    observed,
    planned,
    wstat_limit,
)

#: About the Gaussian σ of the made-up telescope's PSF, in deg.
PSF_WIDTH = 0.07


def table(targets, channel, masses, **options):
    with warnings.catch_warnings(action="ignore", category=BasilWarning):
        return DarkMatterEstimator(masses * u.TeV, channel, **options).run(targets).to_table()


def against_wstat(channel, masses, seed):
    """Return our limits from counts alone over WStat's, on a large background."""
    counts = workloads.counts_only(observed(exact(500), seed))
    counts.alpha_error = 0
    ours, safe = table(DarkMatterTarget(counts, LOG_J), channel, masses), counts.mask_safe.data
    data, theirs = [x.data[safe] for x in (counts.counts, counts.counts_off, counts.alpha)], []
    for mass in masses:
        counts.models = [model(channel, mass)]
        theirs.append(THERMAL * wstat_limit(*data, counts.npred_signal().data[safe]))
    return ours["limit"].data / theirs


def covered(channel, mass, errors, times, size, seed, hours=10):
    """Return how often the limit holds a truth of some ``times`` the limit of empty fields.

    There is a target for each of the ``errors`` in dex. Also return how often it was raised.
    """
    rng, plans = np.random.default_rng(seed), [planned(hours, number=n) for n in range(len(errors))]

    def limit(cross_section):
        targets = []
        for plan, error in zip(plans, errors, strict=True):
            signal = cross_section and model(channel, mass, cross_section)
            dataset = observed(plan, rng, signal or None)
            # The truth stays put, and what is stated of J scatters.
            targets.append(DarkMatterTarget(dataset, rng.normal(LOG_J, error), error))
        return table(targets, channel, [mass])[0]

    empty = [DarkMatterTarget(observed(plan, rng), LOG_J) for plan in plans]
    usual = table(empty, channel, [mass], n_simulations=40, random_state=rng)["expected"][0, 2]
    rows = [limit(times * usual) for _ in range(size)]
    return np.mean([[row["limit"] > times * usual, "cover" in row["note"]] for row in rows], axis=0)


def report_coverage(size=200):
    cases = [
        ("b, 1 TeV", "b", 1, [0.3], 0.5),
        ("b, 1 TeV", "b", 1, [0.3], 3),
        ("b, 1 TeV", "b", 1, [0.2, 0.6], 3),
        ("W, 100 TeV", "W", 100, [0.3], 3),
        ("A line, 30 TeV", "line", 30, [0.3], 3),
        ("A line, 30 TeV", "line", 30, [0], 1.2),
    ]
    rows = []
    for seed, (name, channel, mass, errors, times) in enumerate(cases):
        holds, raised = covered(channel, mass, errors, times, size, seed)
        rows.append([name, ", ".join(map(str, errors)), times, f"{holds:.1%}", f"{raised:.0%}"])
        print(*rows[-1], flush=True)
    header = [
        "Signal",
        "Each target's error [dex]",
        "Truth over the median limit",
        "The limit covers",
    ]
    footer = f"Each row has {size} simulations of 10 hours per target, and an error of about 1.5%."
    report("dark_matter_coverage", [*header, "Raised"], rows, footer)


def quick_over_simulated(targets, channel, masses, size):
    """Return the ratios as (mass, quantile)."""
    drawn = table(targets, channel, masses, n_simulations=size, random_state=0)
    return table(targets, channel, masses)["expected"].data / drawn["expected"].data


def gain(channel, mass, halo=None, hours=100):
    """Return our median limit over that of the best θ cut, which has the whole Off area."""
    target = DarkMatterTarget(planned(hours), LOG_J, halo=halo, factor_within="total")
    radii, signals, backgrounds = np.arange(0.06, RADIUS + 0.005, 0.01).round(2), [], []
    for radius in radii.tolist():
        cut = exact(hours, EnergyLikelihood(), radius=radius)
        cut.models = [model(channel, mass, spatial_model=halo)]
        signals.append(cut.npred_signal().data[cut.mask_safe.data])
        backgrounds.append(cut.background.data[cut.mask_safe.data])
    # A wider PSF is a tighter cut. For a halo, only the PSF's share of the image's width errs.
    by_radius = np.gradient(np.log(np.sum(signals, axis=1)), np.log(radii))
    of_psf = 1 if halo is None else 1 / (1 + (halo.sigma.value / PSF_WIDTH) ** 2)
    errors = USUAL_SCALE_ERROR * of_psf * by_radius
    cuts = zip(signals, backgrounds, ALPHA * (radii / RADIUS) ** 2, errors, strict=True)
    theirs = THERMAL * min(uncertain_limit(*each) for each in cuts)
    return table(target, channel, [mass])["expected"][0, 2] / theirs


def uncertain_limit(signal, background, alpha, signal_error):
    """Return WStat's limit on the expected events, with alpha and the containment profiled."""

    def rise(factor):
        def stat(pulls):
            changed = alpha * np.exp(ALPHA_ERROR * pulls[0]), np.exp(signal_error * pulls[1])
            each = wstat(background, background / alpha, changed[0], factor * changed[1] * signal)
            return each.sum() + pulls @ pulls

        return minimize(stat, [0, 0]).fun - RISE

    if_exact = wstat_limit(background, background / alpha, alpha, signal)
    return brentq(rise, if_exact / 2, 10 * if_exact, xtol=1e-4 * if_exact)


def report_gain():
    halo = GaussianSpatialModel.from_position(TARGET, sigma="0.1 deg")
    signals = {"b, 1 TeV": ("b", 1), "b, 30 TeV": ("b", 30), "A line, 1 TeV": ("line", 1)}
    cases = {"A point": {}, "A halo with σ = 0.1°": {"halo": halo}}
    rows = [
        [name, *(f"{gain(*signal, **options):.2f}" for signal in signals.values())]
        for name, options in cases.items()
    ]
    footer = (
        "Our median limit over that of WStat in energy bins, after the best θ cut for that signal. "
        "Both are likelihood-ratio limits from the expected events of 100 simulated hours, with "
        "the same Off area and the same errors of the PSF and of α."
    )
    report("dark_matter_gain", ["Target", *signals], rows, footer)


if __name__ == "__main__":
    run_parts(globals())
