"""An uncertain alpha: its closure, and what it costs beside a cut."""

from dataclasses import replace

import numpy as np
from gammapy.stats import wstat
from scipy import optimize

from benchmarks.reporting import report
from testbed.binned import GAMMAS, HADRONS, Binned, counts_alone, posterior_of
from testbed.experiment import Estimate, summarise

#: The On background, the error of alpha, and a signal of about 5σ with θ² alone.
CASES = [(1e5, 0.01, 1000), (1e3, 0.05, 100)]
SIZE = 2500


def cut_errors(case):
    """Return the error on s of each cut in t and in gammaness, in closed form."""
    signal, background = np.cumsum(case.position(0)), np.cumsum(case.sloped(0))
    if case.with_gammaness:
        signal = np.outer(signal, np.cumsum(GAMMAS[::-1]))
        background = np.outer(background, np.cumsum(HADRONS[::-1]))
    kept = case.background * background
    variance = case.s * signal + (1 + case.alpha) * kept + (case.alpha_error * kept) ** 2
    return np.sqrt(variance).ravel() / signal.ravel()


def expected_ts(case):
    """Return the TS of the expected events: ours, and that of the best cut with alpha profiled."""
    signal = case.s * np.outer(case.position(0), GAMMAS)
    background = case.background * np.outer(case.sloped(0), HADRONS)
    cells = case.cells(signal + background, background / case.alpha)
    # As (cut in t, cut in gammaness, pull).
    s, b = (x[:, ::-1].cumsum(axis=0).cumsum(axis=1)[..., None] for x in (signal, background))
    s, b = (s, b) if case.with_gammaness else (s[:, -1:], b[:, -1:])
    pull = np.linspace(0, 6, 121)
    alpha = case.alpha * np.exp(case.alpha_error * pull)
    of_cuts = (wstat(s + b, b / case.alpha, alpha, 0) + pull**2).min(axis=2)
    return posterior_of(cells).ts, of_cuts.max()


def time_to_detection(case):
    """Return our time to an expected 5σ, over the best cut's."""

    def short_of_goal(log_time, which):
        time = np.exp(log_time)
        longer = replace(case, s=time * case.s, background=time * case.background)
        return expected_ts(longer)[which] - 25

    ours, theirs = (optimize.brentq(short_of_goal, -5, 4, (which,), 1e-3) for which in (0, 1))
    return np.exp(ours - theirs)


def mean_error(points):
    return np.mean(points["norm_errn"] + points["norm_errp"]) / 2


def cases():
    for background, error, s in CASES:
        for with_gammaness in (False, True):
            # The slope is a nuisance as it is in a region of this size.
            case = Binned(s, background, alpha_error=error, plausible_slope=0.07)
            yield replace(case, with_gammaness=with_gammaness)


def report_many_runs(size=1500):
    """The least favourable case: no marks that measure alpha, and many unknown backgrounds."""
    rng, rows = np.random.default_rng(3), []
    for s in (0, 1000):
        results = []
        for _ in range(size):
            on = rng.poisson(s + 4000 * np.exp(0.05 * rng.normal()), 100)
            cells = counts_alone(on, rng.poisson(4000, 100), 1.0, 0.05, 1000)
            posterior = posterior_of(cells)
            low, high = posterior.credible_interval(0.6827)
            results.append([posterior.mode - 1, low < 1 < high, posterior.ts > 4, posterior.ts > 9])
        bias, covered, two, three = map(Estimate.of, np.transpose(results))
        shown = (
            [f"{bias:.1f}", f"{covered:.1f}", "", ""]
            if s
            else ["", "", f"{two:.2f}", f"{three:.2f}"]
        )
        rows.append([100 * s, *shown])
    footer = f"From {size} points each, of 100 runs with counts alone, α = 1 ± 5% and αb = 4 × 10⁵."
    report("alpha_runs", ["s", "Bias", "68% covers", "> 2σ", "> 3σ"], rows, footer)


def main():
    closure, growth = [], []
    for case in cases():
        label = ["θ² × gammaness" if case.with_gammaness else "θ²", f"{case.background:.0f}"]
        label.append(f"{case.alpha_error:.0%}")
        exact, points = replace(case, alpha_error=0.0), case.simulate(SIZE, 1)
        source, empty = summarise(points), summarise(replace(case, s=0).simulate(SIZE, 2), 0)
        ignored = summarise(replace(exact, s=0).simulate(SIZE, 2, case.alpha_error), 0)
        doubled = summarise(replace(case, s=0).simulate(SIZE, 2, 2 * case.alpha_error), 0)
        shares = [empty["2σ"], empty["3σ"], ignored["2σ"], doubled["2σ"]]
        closure.append(
            [*label, f"{source['bias']:.1f}", f"{source['interval']:.1f}"]
            + [f"{share:.2f}" for share in shares]
        )
        ours = case.s * mean_error(exact.simulate(SIZE, 1)), case.s * mean_error(points)
        without, with_error = cut_errors(exact), cut_errors(case)
        theirs = without.min(), with_error.min()
        growth.append(label + [f"{a:.1f} → {b:.1f} ({b / a - 1:+.1%})" for a, b in (ours, theirs)])
        growth[-1] += [f"{ours[1] / theirs[1]:.2f}", f"{time_to_detection(case):.2f}"]
    header = ["Marks", "αb", "`alpha_error`"]
    more = [
        "Bias",
        "68% covers",
        "> 2σ",
        "> 3σ",
        "> 2σ, α taken as exact",
        "> 2σ, error twice as stated",
    ]
    footer = f"Each figure is from {SIZE} simulated points. Chance is 2.28% and 0.135%."
    report("alpha_closure", header + more, closure, footer)
    footer = "Errors are in signal events. The best cut is chosen anew for each `alpha_error`."
    report(
        "alpha_growth",
        [*header, "BASiL", "Best cut", "Error over the cut's", "Time to 5σ over the cut's"],
        growth,
        footer,
    )
    report_many_runs()


if __name__ == "__main__":
    main()
