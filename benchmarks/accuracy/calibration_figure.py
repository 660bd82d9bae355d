"""The figure and the summary of the calibration grid, from its table of results."""

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table

from benchmarks.reporting import path_of, report, save

BOUND = {
    "color": "tab:green",
    "alpha": 0.15,
    "linewidth": 0,
    "label": "Our bound, which a dot must reach within 3 of its errors",
}
#: From this median √TS up, a source is clear, and the bounds on bias and interval apply.
CLEAR = 5


def dots(ax, cells, x, name, title):
    """Draw one result of all cells in per cent, with WStat's behind it."""
    ax.plot(cells[x], 100 * cells[f"wstat_{name}"], "x", color="0.6", ms=4, label="Cut and WStat")
    value, error = (100 * cells[f"basil_{name}{suffix}"] for suffix in ("", "_error"))
    ax.errorbar(cells[x], value, error, fmt="o", ms=3.5, linewidth=0.8, label="BASiL")
    label = "Background events αb, without a source" if x == "background" else "Median √TS"
    ax.set(xscale="log", xlabel=label, title=title)
    ax.xaxis.set_major_formatter("{x:g}")


def draw(sources, empty):
    figure, axes = plt.subplots(2, 2, figsize=(9.5, 6.6), layout="constrained")
    (bias, interval), (limit, false) = axes
    clear = [CLEAR, 1.3 * sources["median_sqrt_ts"].max()]
    # Some cells have a median of 0, which the axis cannot show.
    sources["median_sqrt_ts"] = np.maximum(sources["median_sqrt_ts"], 0.1)

    dots(bias, sources, "median_sqrt_ts", "bias", "Bias of the flux [%]")
    bias.fill_between(clear, -2, 2, **BOUND)
    bias.axhline(0, color="black", linewidth=0.6)
    bias.set_yscale("symlog", linthresh=10, linscale=1.5)
    bias.set_yticks(ticks := [-10, -5, 0, 5, 10, 100], map(str, ticks))

    dots(interval, sources, "median_sqrt_ts", "interval_covers", "The 68% interval covers [%]")
    interval.fill_between(clear, 65, 71, **BOUND)
    interval.axhline(68.27, color="black", linewidth=0.6)

    dots(limit, sources, "median_sqrt_ts", "limit_covers", "The upper limit covers [%]")
    limit.axhspan(93, 100, **BOUND)
    levels = [
        limit.axhline(97.72, color="0.5", linestyle="--", linewidth=0.6, label="WStat's level"),
        limit.axhline(95.45, color="black", linewidth=0.6, label="BASiL's level"),
    ]
    limit.legend(handles=levels, loc="lower left", fontsize="small", ncols=2)

    # Three cells share each background.
    empty["background"] *= np.resize([0.75, 1, 1.33], len(empty))
    dots(false, empty, "background", "above_2_sigma", "False detections above 2σ [%]")
    false.axhspan(0, 2.275, **BOUND)
    false.axhline(2.275, color="black", linewidth=0.6)
    figure.legend(*false.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save(figure, "calibration")


def span(values, digits=1):
    return f"{100 * values.min():.{digits}f}% to {100 * values.max():.{digits}f}%".replace("-", "−")


def main():
    cells = Table.read(path_of("calibration.csv"))
    sources, empty = cells[cells["s"] > 0], cells[cells["s"] == 0]
    rows = []
    for low, high in [(0, 1), (1, 2.5), (2.5, CLEAR), (CLEAR, np.inf)]:
        part = sources[(sources["median_sqrt_ts"] >= low) & (sources["median_sqrt_ts"] < high)]
        spans = [
            span(part[f"basil_{name}"]) for name in ("bias", "interval_covers", "limit_covers")
        ]
        rows.append([f"{low} to {high}" if high < np.inf else f"{low} or more", len(part), *spans])
    footer = (
        f"In the {len(empty)} settings without a source, {span(empty['basil_above_2_sigma'], 2)} "
        f"of the points pass 2σ, and {span(empty['basil_above_3_sigma'], 2)} pass 3σ. Of all "
        f"{len(cells)} settings, {np.sum(cells['missed'] == 'none')} meet their bounds."
    )
    header = ["Median √TS", "Settings", "Bias", "68% interval covers", "95.45% limit covers"]
    report("calibration", header, rows, footer)
    draw(sources, empty)


if __name__ == "__main__":
    main()
