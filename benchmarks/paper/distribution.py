"""Sec. IV, Fig. 5: the distribution of the estimate, with θ² and gammaness together."""

import numpy as np

from benchmarks.reporting import panels, percent, plus_minus, report, save

from .common import BASIL, STANDARD
from .marks import RANGES
from .trials import STANDARD_CUTS, bias, improvement, precision, simulate

S, BACKGROUND = 100, 1000


def run(settings):
    case = (RANGES["medium"], S, BACKGROUND, STANDARD_CUTS)
    basil, cuts = simulate(*case, settings.trials(3000), settings.n_jobs)
    cuts = cuts[:, 0]
    # The PMF costs far more than the posterior of s, so it is compared on the first trials only.
    pmf = simulate(*case, settings.trials(200), settings.n_jobs, pmf=True).basil
    shift = S * (pmf - basil[: pmf.size])

    figure, ax = panels(1, 1, (6, 3.6))
    # The excess moves in thirds of an event, so the bins hold a whole number of its steps.
    edges = (np.arange(-60, 61, 3) + 1 / 12) / (S * STANDARD_CUTS.prod())
    ax.hist(cuts, edges, histtype="step", color=STANDARD, label="Cuts, ε = 67.5%")
    ax.hist(basil, edges, histtype="step", color=BASIL, linewidth=1.5, label="BASiL")
    ax.set(
        xlabel="Estimate over truth − 1",
        ylabel="Trials",
        title="Simulated: s = 100, αb = 1000, α = 1/3",
    )
    ax.legend()
    save(figure, "paper_distribution")

    rows = [
        [name, plus_minus(*precision(errors)), percent(*bias(errors))]
        for name, errors in [("Cuts at 75% in θ² and 90% in gammaness", cuts), ("BASiL", basil)]
    ]
    footer = (
        f"{basil.size} trials. BASiL improves the precision by "
        f"{percent(*improvement(basil, cuts))}. In the first {pmf.size} trials the mode of N_s "
        f"less that of s is {plus_minus(*bias(shift), 2)} events, and at most "
        f"{np.abs(shift).max():.2f} in size."
    )
    report("paper_distribution", ["Method", "Precision", "Bias"], rows, footer)
