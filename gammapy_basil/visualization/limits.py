"""Limits against a mass, with the bands of the expected ones."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..utils.types import Array

#: The field's usual colours of the 68% and the 95% band.
GREEN, YELLOW = "#74C476", "#FFE066"
#: The legend's columns, and the share of the curves' range that is added for each of its rows.
COLUMNS, ROW_HEIGHT = 3, 0.08


def plot_limits(
    ax: Axes | None, mass: Array, limit: Array, expected: Array, singles: Mapping[str, Array]
) -> Axes:
    """Draw on log axes. Curves that are all NaN are left out.

    Parameters
    ----------
    ax : `~matplotlib.axes.Axes` or None
        Where to draw.
    mass, limit, expected : `~numpy.ndarray`
        The masses in TeV, the observed limits, and five rising quantiles for each mass.
    singles : mapping
        Further limits by their names.
    """
    ax, order = ax or plt.gca(), np.argsort(mass)
    mass, expected = mass[order], expected[order].T
    marker = "o" if np.isfinite(limit + expected[2]).sum() < 2 and mass.size < 4 else None
    if np.isfinite(limit).any():
        ax.plot(mass, limit[order], color="black", lw=2, marker=marker, label="Observed", zorder=4)
    if np.isfinite(expected).any():
        ax.plot(mass, expected[2], "k--", lw=1, marker=marker, label="Expected median", zorder=3)
        ax.fill_between(mass, *expected[[1, 3]], color=GREEN, label="68% band", zorder=1.5)
        ax.fill_between(mass, *expected[[0, 4]], color=YELLOW, label="95% band", zorder=1)
    for name, own in singles.items():
        if np.isfinite(own).any():
            ax.plot(mass, own[order], lw=1, marker=marker, label=name.lstrip("_"), zorder=2)
    ax.set(xscale="log", yscale="log", xlabel="Mass [TeV]")
    return ax


def legend_on_top(ax: Axes) -> None:
    """Draw the legend in room that is made for it above the curves, so that it hides none."""
    legend = ax.legend(loc="upper center", ncols=COLUMNS, frameon=False, fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)
    rows = -(-len(legend.get_texts()) // COLUMNS)
    low, high = ax.dataLim.intervaly
    if 0 < low < high < np.inf:
        ax.update_datalim([(1, high * (high / low) ** (rows * ROW_HEIGHT))], updatex=False)
        ax.autoscale_view()
