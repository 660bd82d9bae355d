"""Sec. IV B and Appendix C: precision and bias against the signal-to-noise ratio s / αb."""

import numpy as np

from benchmarks.reporting import panels, percent, plus_minus, report, save

from .common import BASIL, RELATIVE, STANDARD
from .efficiency import EFFICIENCIES, best_cut
from .marks import RANGES
from .trials import STANDARD_CUTS, bias, improvement, precision, simulate

BACKGROUND = 100
SIGNALS = np.array([1, 3, 10, 30, 100])
PAPER = {("medium", 1): "about 20%", ("medium", 100): "about 13%"}
HEADER = ["Energy", "SNR", "Precision, cuts", "Precision, BASiL", "Bias, cuts", "Bias, BASiL"]


def draw(axes, results, key):
    x = 100 * SIGNALS / BACKGROUND
    basil, cuts, retuned = results
    for samples, colour, method in [(basil, BASIL, "BASiL"), (cuts, STANDARD, "Cuts")]:
        for statistic, style in [(precision, "-"), (bias, "--")]:
            value, error = np.transpose([statistic(errors) for errors in samples])
            label = f"{method}, {statistic.__name__}"
            axes[0].errorbar(x, value, error, color=colour, linestyle=style, label=label)
    for samples, style, label in [
        (cuts, "o-", "the paper's cuts"),
        (retuned, "s:", "retuned cuts"),
    ]:
        value, error = 100 * np.transpose(list(map(improvement, basil, samples)))
        axes[1].errorbar(x, value, error, fmt=style, color=BASIL, label=f"On {label}")
    axes[1].legend(fontsize=9, loc="lower right")
    axes[0].set_ylabel(RELATIVE)
    axes[0].legend(fontsize=9)
    axes[1].set(ylabel="Improvement in precision [%]", ylim=(0, None))
    for ax in axes:
        ax.set(xscale="log", xlabel="s / αb [%]", title=f"Simulated, {key} energy")


def study(settings, name, ranges, trials):
    figure, axes = panels(len(ranges), 2, squeeze=False)
    rows = []
    for key, pair in zip(ranges, axes, strict=True):
        results = []
        # MAGIC's standard cuts need not suit LST-1, so each variable's best cut is tried too.
        both = np.vstack([STANDARD_CUTS, [EFFICIENCIES[best_cut(v)] for v in RANGES[key]]])
        for s in SIGNALS:
            errors = simulate(RANGES[key], s, BACKGROUND, both, trials, settings.n_jobs)
            basil, cuts = errors.basil, errors.cuts[:, 0]
            results.append((basil, cuts, errors.cuts[:, 1]))
            rows.append(
                [
                    key,
                    f"{s / BACKGROUND:.0%}",
                    *(plus_minus(*precision(x)) for x in (cuts, basil)),
                    *(percent(*bias(x)) for x in (cuts, basil)),
                    percent(*improvement(basil, cuts)),
                    percent(*improvement(basil, errors.cuts[:, 1])),
                    *([PAPER.get((key, s), "")] if key == "medium" else []),
                ]
            )
        draw(pair, np.swapaxes(results, 0, 1), key)
    save(figure, name)

    header, footer = [*HEADER, "Improvement", "On retuned cuts"], f"{trials} trials per row."
    if ranges == ["medium"]:
        header.append("Paper")
        # With one expected event it matters that the paper's estimate is a whole number.
        case = (RANGES["medium"], SIGNALS[0], BACKGROUND, STANDARD_CUTS, trials // 2)
        basil, cuts = simulate(*case, settings.n_jobs, pmf=True)
        footer += (
            f" With the mode of N_s as the estimate, the first {basil.size} trials at 1% give an "
            f"improvement of {percent(*improvement(basil, cuts[:, 0]))} and a bias of "
            f"{percent(*bias(basil))}."
        )
    report(name, header, rows, footer)


def run(settings):
    study(settings, "paper_snr", ["medium"], settings.trials(3000))
    study(settings, "paper_snr_energies", ["low", "high"], settings.trials(2000))
