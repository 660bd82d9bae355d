"""The detection plot: On and Off events against θ²."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..utils.types import Array
from .distributions import BACKGROUND, SIGNAL


class Counted(NamedTuple):
    """The events within a radius in deg, and their significance by Li and Ma (1983)."""

    radius: float
    n_on: int
    n_off: float
    alpha: float
    significance: float


class Detection(NamedTuple):
    """Events per bin of θ² in deg². The Off events are scaled by alpha."""

    edges: Array
    on: Array
    off: Array
    off_error: Array
    #: None if the likelihood knows nothing of θ².
    source: Array | None
    in_region: Counted
    in_cut: Counted
    sqrt_ts: float
    #: In hours.
    live_time: float
    #: If so, the Off counts are those that would be as precise as a field's fit.
    is_effective: bool
    title: str


def plot_detection(ax: Axes | None, detection: Detection) -> Axes:
    """Draw a ``detection`` on ``ax``, or on a new figure."""
    edges, on, off, off_error, source, region, cut, sqrt_ts, live_time, is_effective, title = (
        detection
    )
    if ax is None:
        _, ax = plt.subplots(figsize=(7, 4.6), layout="constrained")
    centres = (edges[1:] + edges[:-1]) / 2
    ax.errorbar(centres, on, on**0.5, np.diff(edges) / 2, "o", color="black", ms=4, label="On")
    ax.stairs(off, edges, fill=True, color=BACKGROUND, alpha=0.35, label="α × Off")
    ax.errorbar(centres, off, off_error, fmt="none", color=BACKGROUND)
    if source is not None:
        label = "α × Off + fitted model"
        ax.stairs(off + source, edges, baseline=None, color=SIGNAL, lw=1.8, label=label)
    ax.axvline(cut.radius**2, color="0.3", ls="--", lw=1, label=f"θ = {cut.radius:.3g}°")

    def counts(each: Counted) -> str:
        name = "effective Off" if is_effective else "Off"
        return f"On = {each.n_on}, {name} = {each.n_off:.0f}, α = {each.alpha:.3g}"

    lines = [
        f"Live time: {live_time:.3g} h",
        f"BASiL, region of {region.radius:.3g}°: {sqrt_ts:.1f}σ",
        counts(region),
        f"Li & Ma, θ < {cut.radius:.3g}°: {cut.significance:.1f}σ",
        counts(cut),
    ]
    sizes = {"fontsize": "small", "title_fontsize": "small"}
    ax.legend(title="\n".join(lines), alignment="left", loc="upper right", **sizes)
    # The legend takes the upper half of the right side.
    tops = np.maximum(on + on**0.5, 0 if source is None else off + source)
    top = max(1.08 * tops.max(), 2.3 * tops[centres > 0.4 * edges[-1]].max(initial=0), 1)
    ax.set(xlabel="θ² [deg²]", ylabel="Events", xlim=edges[[0, -1]], ylim=(0, top))
    ax.set_title(title, loc="left", parse_math=False)
    return ax
