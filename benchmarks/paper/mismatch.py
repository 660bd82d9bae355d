"""Appendix D: events follow the real excess, while cuts and weights come from the simulation."""

from dataclasses import replace

import numpy as np
from scipy.optimize import root

from benchmarks.reporting import panels, percent, plus_minus, report

from .efficiency import BACKGROUND, EFFICIENCIES, S, best_cut, draw, finish, scan
from .marks import gammaness, lst1_theta2
from .trials import ALPHA, best_precision, bias, precision


def expected_bias(variable):
    """Return the bias of the likelihood's maximum on the expected counts, with no simulation."""
    shapes = (variable.signal, variable.simulated, variable.background)
    true, p, q = (np.diff(variable.kept(shape, variable.grid)) for shape in shapes)
    counts = S * true + BACKGROUND * q

    def score(x):
        ratio = counts / np.maximum(x[0] * p + x[1] * q, 1e-300)
        return [ratio @ p - 1, ratio @ q - 1 + (BACKGROUND / x[1] - 1) / ALPHA]

    return root(score, [S, BACKGROUND]).x[0] / S - 1


def cut_bias(variable, efficiency):
    cut = variable.cut(variable.simulated, efficiency)
    return variable.kept(variable.signal, cut) / efficiency - 1


def signed(value):
    return f"{value:+.1%}".replace("-", "−")


def run(settings):
    trials = settings.trials(2000)
    figure, axes = panels(2, 2, sharey=True)
    cases = [(i, make(i)) for i in (200, 800) for make in (lst1_theta2, gammaness)]
    columns = []
    for ax, (intensity, variable) in zip(axes.flat, cases, strict=True):
        errors, best = scan(variable, trials, settings.n_jobs, mismatch=True), best_cut(variable)
        name = f"{variable.name}, {intensity}–{4 * intensity} p.e."
        draw(ax, errors, f"Simulated {name}")
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        cut = errors.cuts[:, best]
        exchanged = replace(variable, signal=variable.simulated, simulated=variable.signal)
        columns.append(
            [
                name,
                plus_minus(*precision(errors.basil)),
                f"{best_precision(variable, S, BACKGROUND):.3f}",
                plus_minus(*precision(cut)),
                percent(*bias(errors.basil)),
                signed(expected_bias(variable)),
                signed(expected_bias(exchanged)),
                f"{percent(*bias(cut))} at {EFFICIENCIES[best]:.0%}",
                signed(cut_bias(variable, EFFICIENCIES[best])),
                signed(cut_bias(variable, 0.2)),
            ]
        )
    finish(figure, "paper_mismatch")
    labels, paper = zip(
        ("", "Paper"),
        ("Precision, BASiL", "as without mismatch"),
        ("Cramér–Rao bound without mismatch", ""),
        ("Precision, best cut", "as without mismatch"),
        ("Bias, BASiL", "negative, smaller than the precision"),
        ("The same, expected", ""),
        ("Expected with the two shapes exchanged", ""),
        ("Bias, best cut", "negative"),
        ("The same, expected", ""),
        ("Expected bias of a 20% cut", "more negative"),
        strict=True,
    )
    header, *rows = zip(labels, paper, *columns, strict=True)
    report("paper_mismatch", header, rows, f"{trials} trials per column.")
