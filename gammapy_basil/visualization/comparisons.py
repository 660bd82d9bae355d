"""Events against the fitted model, with their residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from ..utils.types import Array
from .distributions import BACKGROUND, SIGNAL, as_text, n_columns

#: In inches: a panel's width, and the height of its counts and of its residuals.
WIDTH, HEIGHTS = 3.6, (2.7, 0.9)
#: The room for a panel's title, in inches.
TITLE_HEIGHT = 0.25
#: An inset's colours end at so many standard deviations.
DEEPEST = 4
ABOUT_INSETS = (
    f"Insets: On − model in the region, from −{DEEPEST}σ (blue) to +{DEEPEST}σ (red). North is up, "
    "and east is left."
)


class Comparison(NamedTuple):
    """One variable in one flux point: counts per bin, with the Off events scaled by alpha."""

    title: str
    label: str
    edges: Array
    on: Array
    off: Array
    off_error: Array
    model: Array
    #: On less the model, in standard deviations.
    residuals: Array
    #: Whether the counts need a logarithmic axis.
    is_steep: bool = False
    #: Whether the variable grows with an area, as θ² does. Its axis is then even in the radius.
    is_area: bool = False
    #: A map of the region's residuals in standard deviations, as (north, east), and its p-value.
    inset: tuple[Array, float] | None = None


def plot_comparisons(
    panels: Sequence[Comparison], figsize: tuple[float, float] | None, per_point: int = 1
) -> Array:
    """Plot On events, Off events and the fitted model, and return the axes of the counts.

    The residuals have axes of their own below. Three panels ``per_point`` make one row.
    """
    columns = 3 if per_point == 3 else n_columns(len(panels))
    rows = -(-len(panels) // columns)
    size = figsize or (max(WIDTH * columns, 5.5), max(sum(HEIGHTS) * rows, 4.5))
    figure = plt.figure(figsize=size, layout="constrained")
    places = figure.add_gridspec(2 * rows, columns, height_ratios=HEIGHTS * rows)
    axes = np.empty(len(panels), dtype=object)
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        ax = axes[index] = figure.add_subplot(places[2 * row, column])
        strip = figure.add_subplot(places[2 * row + 1, column], sharex=ax)
        x = (panel.edges[1:] + panel.edges[:-1]) / 2
        if panel.is_area:
            x = ((panel.edges[1:] ** 0.5 + panel.edges[:-1] ** 0.5) / 2) ** 2
            _even_in_radius(ax, panel.edges[-1])
        _draw_counts(ax, panel, x)
        _draw_residuals(strip, panel, x)
        if panel.inset is not None:
            _draw_inset(ax, panel, *panel.inset)
    if any(panel.inset is not None for panel in panels):
        figure.supxlabel(ABOUT_INSETS, fontsize="small")
    _draw_legend(axes[0])
    return axes


def _draw_legend(ax: Axes) -> None:
    """Put it in one line above the title, since no corner of a panel is always free."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        bbox_transform=ax.transAxes + ScaledTranslation(0, TITLE_HEIGHT, ax.figure.dpi_scale_trans),
        ncols=3,
        frameon=False,
        fontsize="small",
        handlelength=1,
        handletextpad=0.3,
        columnspacing=0.8,
        borderaxespad=0,
    )


def _draw_inset(ax: Axes, panel: Comparison, residuals: Array, p_value: float) -> None:
    # The counts make room, so that the map hides none of those near the rim.
    low, high = np.log(ax.get_ylim())
    is_outer = panel.edges[1:] > 0.4 * panel.edges[-1]
    rim = np.log((np.maximum(panel.on, panel.model) / np.diff(panel.edges))[is_outer].max())
    ax.set_ylim(None, np.exp(max(high, low + (rim - low) / 0.45)))
    inset = ax.inset_axes((0.64, 0.58, 0.36, 0.4))
    inset.imshow(residuals[:, ::-1], origin="lower", cmap="RdBu_r", vmin=-DEEPEST, vmax=DEEPEST)
    inset.set_axis_off()
    label = f"p = {p_value:.1g}" if p_value < 0.1 else ""  # above, it is only a bound
    inset.text(0.5, 0, label, transform=inset.transAxes, ha="center", va="top", fontsize="x-small")


def _even_in_radius(ax: Axes, end: float) -> None:
    ax.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    ticks = np.square(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, end**0.5))
    ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    ax.set_xlim(0, end)


def _draw_counts(ax: Axes, panel: Comparison, x: Array) -> None:
    width = np.maximum(np.diff(panel.edges), 1e-3 * np.ptp(panel.edges))
    model = panel.model / width
    ax.stairs(model, panel.edges, color=SIGNAL, lw=1.5, baseline=None, label="Fitted model")
    for counts, error, marker, colour, label in (
        (panel.off, panel.off_error, "s", BACKGROUND, "α × Off"),
        (panel.on, np.sqrt(panel.on), "o", "black", "On"),
    ):
        ax.errorbar(
            x, counts / width, error / width, fmt=marker, color=colour, label=label, ms=3.5, lw=1
        )
    ax.set(xlabel=as_text(panel.label), ylabel="Events / bin width")
    ax.xaxis.label.set_visible(False)  # the residuals show it
    ax.tick_params(labelbottom=False)
    ax.set_title(panel.title, fontsize="medium")
    if not panel.is_steep:
        ax.set_ylim(0, None)
        return
    lowest = min(model.min(), panel.off.sum() / width.sum()) / 4
    ax.set(yscale="log", ylim=(max(lowest, 0.05 / width.max()), None))
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 30 * low else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def _draw_residuals(strip: Axes, panel: Comparison, x: Array) -> None:
    strip.axhspan(-1, 1, color="0.9")
    strip.axhline(0, color=SIGNAL, linewidth=1)
    strip.plot(x, panel.residuals, "o", color="black", markersize=3)
    reach = max(3.5, 1.2 * np.abs(panel.residuals).max())
    strip.set(xlabel=as_text(panel.label), ylabel="On − model\n[σ]", ylim=(-reach, reach))
