"""Limits on dark matter, their coverage, bands and gain. The PSF and alpha are taken as exact."""

import time
import warnings

import astropy.units as u
import numpy as np
from gammapy.modeling.models import GaussianSpatialModel
from scipy import stats

from benchmarks.reporting import hardware, report, run_parts
from gammapy_basil import (
    BasilMaker,
    BasilWarning,
    DarkMatterEstimator,
    DarkMatterTarget,
    EnergyLikelihood,
    FieldBackgroundMaker,
)
from gammapy_basil.simulation.observation import TARGET
from testbed import real_data, workloads
from testbed.dwarfs import (
    ALPHA,
    EXACT,
    LOG_J,
    RADIUS,
    THERMAL,
    exact,
    gammapy_limits,
    model,
    observed,
    stand_in,
    wstat_limit,
)

MAKER = BasilMaker(EXACT, alpha_error=0)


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


def report_counts(size=10):
    rows, masses = [], [0.3, 1, 3, 10]
    for channel in "b", "W", "tau":
        ratios = np.array([against_wstat(channel, masses, seed) for seed in range(size)])
        rows.append([channel, *(f"{x.min():.3f} to {x.max():.3f}" for x in ratios.T)])
    footer = f"Our limit over WStat's, in {size} simulations of 500 hours."
    report("dark_matter_counts", ["Channel", *(f"{mass} TeV" for mass in masses)], rows, footer)


def covered(channel, mass, errors, times, size, seed, method="likelihood-ratio", hours=10):
    """Return how often the limit holds a truth of some ``times`` the limit of empty fields.

    There is a target for each of the ``errors`` in dex. Also return how often it was raised.
    """
    rng, plans = np.random.default_rng(seed), [exact(hours, number=n) for n in range(len(errors))]

    def limit(cross_section):
        targets = []
        for plan, error in zip(plans, errors, strict=True):
            signal = cross_section and model(channel, mass, cross_section)
            dataset = observed(plan, rng, signal or None)
            # The truth stays put, and what is stated of J scatters.
            targets.append(DarkMatterTarget(dataset, rng.normal(LOG_J, error), error))
        return table(targets, channel, [mass], method=method)[0]

    empty = [DarkMatterTarget(observed(plan, rng), LOG_J) for plan in plans]
    usual = table(empty, channel, [mass], n_simulations=40, random_state=rng)["expected"][0, 2]
    rows = [limit(times * usual) for _ in range(size)]
    return np.mean([[row["limit"] > times * usual, "cover" in row["note"]] for row in rows], axis=0)


def report_coverage(size=400):
    cases = [
        ("b, 1 TeV", "b", 1, [0.3], 0.5),
        ("b, 1 TeV", "b", 1, [0.3], 3),
        ("b, 1 TeV", "b", 1, [1.5], 3),
        ("b, 1 TeV", "b", 1, [0.2, 0.6], 3),
        ("W, 100 TeV", "W", 100, [0.3], 3),
        ("A line, 1 TeV", "line", 1, [0.3], 3),
        ("A line, 30 TeV", "line", 30, [0.3], 1.2),
        ("A line, 30 TeV", "line", 30, [0.3], 3),
        ("A line, 30 TeV", "line", 30, [0], 1.2),
        ("The same, posterior", "line", 30, [0], 1.2, "posterior"),
    ]
    rows = []
    for seed, (name, channel, mass, errors, times, *method) in enumerate(cases):
        holds, raised = covered(channel, mass, errors, times, size, seed, *method)
        rows.append([name, ", ".join(map(str, errors)), times, f"{holds:.1%}", f"{raised:.0%}"])
        print(*rows[-1], flush=True)
    header = [
        "Signal",
        "Each target's error [dex]",
        "Truth over the median limit",
        "The limit covers",
    ]
    footer = f"Each row has {size} simulations of 10 hours per target, and an error of about 1%."
    report("dark_matter_coverage", [*header, "Raised"], rows, footer)


def quick_over_simulated(targets, channel, masses, size):
    """Return the ratios as (mass, quantile)."""
    drawn = table(targets, channel, masses, n_simulations=size, random_state=0)
    return table(targets, channel, masses)["expected"].data / drawn["expected"].data


def report_bands(size=1000):
    one, other = (observed(exact(10, number=n), n) for n in (1, 2))
    runs = real_data.hess_observations(real_data.EMPTY_RUNS[:5])
    field = stand_in(runs, 90, MAKER, background_maker=FieldBackgroundMaker())
    pair = [DarkMatterTarget(one, LOG_J, 0.3), DarkMatterTarget(other, LOG_J, 0.6)]
    cases = [
        ("One target, b", DarkMatterTarget(one, LOG_J), "b", [0.5, 5, 100]),
        ("One target, a line", DarkMatterTarget(one, LOG_J), "line", [0.5, 2, 3, 4, 6, 10]),
        ("Two, with 0.3 and 0.6 dex, τ", pair, "tau", [1, 10]),
        (
            "Five real runs, the whole camera, b",
            DarkMatterTarget(field, LOG_J, 0.3),
            "b",
            [1, 10, 30],
        ),
    ]
    rows = []
    for name, targets, channel, masses in cases:
        ratios = quick_over_simulated(targets, channel, masses, size)
        for mass, row in zip(masses, ratios, strict=True):
            rows.append([name, mass, *(f"{x:.2f}" for x in row)])
    header = ["Case", "Mass [TeV]", "−2σ", "−1σ", "Median", "+1σ", "+2σ"]
    footer = f"The quick limit over that of {size} simulations, whose outer quantiles err by 3%."
    report("dark_matter_bands", header, rows, footer)


def report_real(places=8, together=3):
    runs, masses, rows = real_data.hess_observations(real_data.EMPTY_RUNS), [1, 10], []
    for name, maker in ("Reflected regions", None), ("The whole camera", FieldBackgroundMaker()):
        bands = []
        for first in range(0, len(runs), together):
            for angle in np.arange(places) * 360 / places:
                some = runs[first : first + together]
                target = DarkMatterTarget(stand_in(some, angle, MAKER, background_maker=maker), 19)
                for row in table(target, "b", masses):
                    bands.append(row["expected"].searchsorted(row["limit"]))
        rows.append(
            [name, len(bands), *(f"{x:.0%}" for x in np.bincount(bands, None, 6) / len(bands))]
        )
    rows.append(
        ["By chance", "", *(f"{x:.0%}" for x in np.diff(stats.norm.cdf(np.r_[-9, -2:3, 9])))]
    )
    header = ["Background", "Limits", "Below −2σ", "To −1σ", "To the median", "To +1σ", "To +2σ"]
    footer = (
        f"Where the observed limits lie among the quick bands, for b quarks at 1 and 10 TeV. Each "
        f"target is one of {places} places in {together} runs. The two masses share their events, "
        "and so do the places."
    )
    report("dark_matter_real", [*header, "Above"], rows, footer)


def gain(channel, mass, halo=None, with_gammaness=False, hours=100):
    """Return our median limit over that of the best cut, which has the whole Off area."""
    likelihood = EXACT * workloads.gammaness().with_background_error(0) if with_gammaness else EXACT
    target = DarkMatterTarget(exact(hours, likelihood), LOG_J, halo=halo, factor_within="total")
    drawn = {"n_simulations": 600 * with_gammaness, "random_state": 0}  # few events are gamma-like
    ours, limits = table(target, channel, [mass], **drawn)["expected"][0, 2], []
    for radius in np.arange(0.06, RADIUS + 0.005, 0.01).round(2).tolist():
        cut = exact(hours, EnergyLikelihood(), radius=radius)
        cut.models = [model(channel, mass, spatial_model=halo)]
        signal, background = (
            x.data[cut.mask_safe.data] for x in (cut.npred_signal(), cut.background)
        )
        alpha = ALPHA * (radius / RADIUS) ** 2
        for score in 1 - np.geomspace(0.6, 0.01, 20) if with_gammaness else [0]:
            kept, passed = background * stats.beta(1.5, 4).sf(score), stats.beta(4, 1.5).sf(score)
            limits.append(THERMAL * wstat_limit(kept, kept / alpha, alpha, passed * signal))
    return ours / min(limits)


def report_gain():
    halo = GaussianSpatialModel.from_position(TARGET, sigma="0.1 deg")
    signals = {"b, 1 TeV": ("b", 1), "b, 30 TeV": ("b", 30), "A line, 1 TeV": ("line", 1)}
    cases = {"A point": {}, "A halo with σ = 0.1°": {"halo": halo}}
    cases["A point, with gammaness"] = {"with_gammaness": True}
    rows = [
        [name, *(f"{gain(*signal, **options):.2f}" for signal in signals.values())]
        for name, options in cases.items()
    ]
    footer = (
        "Our median limit over that of WStat in energy bins, after the best cuts in θ and "
        "gammaness for that signal. Both are likelihood-ratio limits from the expected events of "
        "100 simulated hours, with the same Off area. With gammaness ours is from 600 empty fields."
    )
    report("dark_matter_gain", ["Target", *signals], rows, footer)


def report_speed():
    runs, masses = real_data.hess_observations(real_data.EMPTY_RUNS[:8]), np.geomspace(0.5, 100, 20)
    groups = runs[:4], runs[4:]
    targets = [DarkMatterTarget(stand_in(x, 0, MAKER), 19, 0.3) for x in groups]
    cuts = [stand_in(each, 0, radius=0.11) for each in groups]

    def seconds(work, *arguments, **options):
        start = time.process_time()
        work(*arguments, **options)
        return time.process_time() - start

    by_run = seconds(gammapy_limits, [*cuts[0], *cuts[1]], "b", masses)
    stacked = seconds(gammapy_limits, [each.stack_reduce() for each in cuts], "b", masses)
    quick = min(seconds(table, targets, "b", masses) for _ in range(3))
    simulated = seconds(table, targets, "b", masses, n_simulations=300)
    rows = [
        [name, f"{x:.1f} s", f"{x / quick:.1f}× as fast", f"{simulated / x:.1f}× its time"]
        for name, x in (("On the runs", by_run), ("On a stack per target", stacked))
    ]
    header = ["Gammapy's loop", "Its time", "Ours with quick bands", "Ours with 300 simulations"]
    footer = (
        "Two targets of four H.E.S.S. runs, and 20 masses. The loop of `ParameterEstimator` gives "
        f"the observed limits alone. The targets are ≥ 4× and ≤ 15×. {hardware()}"
    )
    report("dark_matter_speed", header, rows, footer)


if __name__ == "__main__":
    run_parts(globals())
