"""The residuals of the fit to a run's whole camera."""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from ..utils.types import Array
from .distributions import as_text, n_columns

#: In inches, and in standard deviations.
PANEL_SIZE, COLOUR_RANGE = 3.6, 5


class FieldImage(NamedTuple):
    """One run's residuals. Lengths are in deg from the pointing."""

    title: str
    #: In standard deviations, as (north, east). NaN where the events were not used.
    deviations: Array
    radius: float
    #: The On region's centre, to the east and to the north.
    source: tuple[float, float]


def plot_fields(images: Sequence[FieldImage]) -> Array:
    """Draw a panel for each of some ``images``, and return their axes."""
    columns = n_columns(len(images))
    rows = -(-len(images) // columns)
    size = PANEL_SIZE * columns + 1, PANEL_SIZE * rows
    figure = plt.figure(figsize=size, layout="constrained")
    axes = np.array([figure.add_subplot(rows, columns, i + 1) for i in range(len(images))])
    colours = plt.get_cmap("RdBu_r").with_extremes(bad="0.8")
    for ax, (title, deviations, radius, source) in zip(axes, images, strict=True):
        style = {"cmap": colours, "vmin": -COLOUR_RANGE, "vmax": COLOUR_RANGE, "origin": "lower"}
        shown = ax.imshow(deviations, extent=(-radius, radius) * 2, **style)
        ax.plot(*source, "k+", label="On region")
        ax.set(title=as_text(title), xlabel="East of the pointing [deg]", ylabel="North [deg]")
        ax.invert_xaxis()
    axes[0].legend(fontsize="small", loc="upper right")
    figure.colorbar(shown, ax=axes, label="Events less the fit [σ]", shrink=min(1, 1.5 / rows))
    return axes
