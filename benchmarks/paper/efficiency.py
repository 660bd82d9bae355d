"""Sec. IV A and Appendix C: precision and bias against the efficiency of a cut."""

import numpy as np

from benchmarks.reporting import panels, percent, plus_minus, report, save

from .common import BASIL, RELATIVE, STANDARD
from .marks import RANGES
from .trials import best_precision, bias, cut_precision, improvement, precision, simulate

S, BACKGROUND = 100, 1000
EFFICIENCIES = np.arange(2, 21) / 20


def scan(variable, trials, n_jobs=1, mismatch=False):
    cuts = EFFICIENCIES[:, None]
    return simulate([variable], S, BACKGROUND, cuts, trials, n_jobs, mismatch=mismatch)


def best_cut(variable):
    """Return the index of the best efficiency. Taking the trials' best would favour the cut."""
    return cut_precision(variable, S, BACKGROUND, EFFICIENCIES).argmin()


def draw(ax, errors, title):
    x = 100 * EFFICIENCIES
    for statistic, style, name in [(precision, "-", "precision"), (bias, "--", "bias")]:
        value, error = np.transpose([statistic(column) for column in errors.cuts.T])
        ax.errorbar(x, value, error, color=STANDARD, linestyle=style, label=f"Cut, {name}")
        value, error = statistic(errors.basil)
        ax.plot(x[[0, -1]], [value, value], style, color=BASIL, label=f"BASiL, {name}")
        ax.fill_between(x, value - error, value + error, color=BASIL, alpha=0.25, linewidth=0)
    ax.set(xlabel="Efficiency of the cut [%]", ylabel=RELATIVE, title=title)


def finish(figure, name):
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    save(figure, name)


def study(settings, name, ranges, trials):
    figure, axes = panels(len(ranges), 2, sharey=True)
    cases = [(key, variable) for key in ranges for variable in RANGES[key]]
    columns = []
    for ax, (key, variable) in zip(axes.flat, cases, strict=True):
        errors, best = scan(variable, trials, settings.n_jobs), best_cut(variable)
        draw(ax, errors, f"Simulated {variable.name}, {key} energy")
        cut, bound = errors.cuts[:, best], best_precision(variable, S, BACKGROUND)
        expected = 1 - bound / cut_precision(variable, S, BACKGROUND, EFFICIENCIES[best])
        columns.append(
            [
                f"{variable.name}, {key}",
                plus_minus(*precision(errors.cuts[:, -1])),
                f"{EFFICIENCIES[best]:.0%}",
                plus_minus(*precision(cut)),
                plus_minus(*precision(errors.basil)),
                f"{bound:.3f}",
                percent(*improvement(errors.basil, cut)),
                f"{expected:.1%}",
                percent(*bias(cut)),
                percent(*bias(errors.basil)),
            ]
        )
    finish(figure, name)
    labels, paper = zip(
        ("", "Paper"),
        ("Precision, no cut", "about 0.40"),
        ("Best efficiency", "70–80% (θ²), 80–90% (hadronness)"),
        ("Precision, best cut", ""),
        ("Precision, BASiL", "about 0.20"),
        ("Cramér–Rao bound", ""),
        ("Improvement on the best cut", "about 15%"),
        ("The same, expected from the bound", ""),
        ("Bias, best cut", "close to 0"),
        ("Bias, BASiL", "close to 0"),
        strict=True,
    )
    if "medium" not in ranges:  # the appendix states only the improvement and the bias
        paper = [paper[0], *[""] * 5, *paper[6:]]
    header, *rows = zip(labels, paper, *columns, strict=True)
    report(name, header, rows, f"{trials} trials per column.")


def run(settings):
    study(settings, "paper_efficiency", ["medium"], settings.trials(4000))
    study(settings, "paper_efficiency_energies", ["low", "high"], settings.trials(2000))
