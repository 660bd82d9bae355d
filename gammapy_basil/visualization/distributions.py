"""The densities of a template."""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from ..utils.types import Array

SIGNAL, BACKGROUND, OTHER = "tab:blue", "tab:green", "tab:red"


def as_text(label: str) -> str:
    """Keep Matplotlib from reading a name as a formula."""
    return label.replace("$", r"\$")


def energy_label(low: float, high: float) -> str:
    """Describe a range in TeV."""
    return "All energies" if np.isinf(high) else f"{low:.3g}–{high:.3g} TeV"


def n_columns(panels: int) -> int:
    """Return how many of so many panels stand side by side."""
    return min(panels, 3 if panels in (5, 6, 9) else 4)


def _grid(panels: int, figsize: tuple[float, float] | None) -> Array:
    columns = n_columns(panels)
    rows = -(-panels // columns)
    size = figsize or (max(3.6 * columns, 5.5), max(2.9 * rows, 4))
    axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1].ravel()
    for ax in axes[panels:]:
        ax.remove()
    return axes[:panels]


class DensityPanel(NamedTuple):
    """One energy bin of a template: the probabilities between some edges."""

    edges: Array
    signal: Array
    background: Array | None
    #: The signal of its alternatives, of other pointings, and of named parts of the PSF.
    alternatives: list[Array]
    elsewhere: list[Array]
    parts: dict[str, Array]


def plot_densities(
    panels: Sequence[DensityPanel],
    energy_edges: Array,
    label: str,
    title: str,
    figsize: tuple[float, float] | None,
) -> Array:
    """Plot each energy bin's densities."""
    axes = _grid(len(panels), figsize)
    for index, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        edges, peak = panel.edges, 0.0
        # A value that many events share has no width, so it is drawn as a narrow bar.
        width = np.maximum(np.diff(edges), 1e-3 * np.ptp(edges))
        for values, name, colour in (
            (panel.background, "Background", BACKGROUND),
            (panel.signal, "Signal", SIGNAL),
        ):
            if values is not None:
                ax.stairs(values / width, edges, fill=True, alpha=0.3, color=colour)
                ax.stairs(values / width, edges, color=colour, label=name)
                peak = max(peak, (values / width).max())
        for others, name, colour in (
            (panel.alternatives, "Alternative signal", OTHER),
            (panel.elsewhere, "Other pointings", "0.6"),
        ):
            for number, values in enumerate(others):
                ax.stairs(values / width, edges, color=colour, label=None if number else name)
        for (name, values), style in zip(panel.parts.items(), ("--", ":"), strict=False):
            ax.stairs(values / width, edges, color="navy", linestyle=style, label=name)
        ax.set(xlabel=as_text(label), ylabel="Probability density", xlim=edges[[0, -1]])
        ax.set_title(energy_label(*energy_edges[index : index + 2]))
        if peak * np.ptp(edges) > 10:
            ax.set(yscale="log", ylim=(3e-3 / np.ptp(edges), 2 * peak))
    handles, names = axes[0].get_legend_handles_labels()
    if len(names) > 2:  # which would hide the curves
        columns = 2 if len(names) == 4 else 3
        axes[0].figure.legend(handles, names, loc="outside lower center", ncols=columns)
    else:
        axes[0].legend()
    if title:
        axes[0].figure.suptitle(as_text(title))
    return axes
