"""Turning flux points and scored events into the arrays that the plots take."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from gammapy.estimators import FluxPoints
from gammapy.maps import TimeMapAxis
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.container import ErrorbarContainer

from ..checks.goodness import background_deviance, combined_p_value, filled_starts, residuals
from ..forward.marks.energy import LOG_ENERGY
from ..likelihoods.direction import POSITION
from ..utils.columns import THETA2, THETA2_FRACTION
from ..utils.types import Array
from ..visualization.comparisons import Comparison, plot_comparisons
from ..visualization.violin import Violin, violin_heights
from .estimate import Options, fitted_histograms
from .plan import Plan

MAX_PANELS = 120
#: A panel's sparse bins are merged until they can be tested, if that leaves this many.
LEAST_BINS = 2
#: A violin below this flux, in any unit, is at 0 for an axis: its density would overflow.
LEAST_FLUX = 1e-250
SED_LABELS = {"dnde": r"\mathrm{d}N/\mathrm{d}E", "e2dnde": r"E^2\,\mathrm{d}N/\mathrm{d}E"}


def plot_violins(
    points: FluxPoints,
    entries: Array,
    ax: Axes | None,
    sed_type: str,
    reference: u.Quantity,
    energy_power: float,
    width: float,
    yscale: str,
    kwargs: dict[str, object],
) -> Axes:
    """Draw points that have errors and limits with Gammapy, then a violin behind each.

    ``entries`` are each point's `StoredPoint` or None, as (energy,) or (time, energy).
    ``reference`` is the quantity at norm 1 per energy bin.
    """
    ax = plt.gca() if ax is None else ax
    before = len(ax.containers)
    style = {"marker": "o", "markersize": 4, "elinewidth": 1.2, "zorder": 3, "xerr": None}
    energy = points.energy_axis
    is_curve = "time" in points.geom.axes.names
    style["axis_name"] = "time" if is_curve else "energy"
    if (
        entries.ndim != 1 + is_curve
        or kwargs.get("axis_name", style["axis_name"]) != style["axis_name"]
    ):
        raise ValueError(
            "Violins lie along the energy of an SED or the time of a light curve. Take one with "
            "slice_by_idx."
        )
    FluxPoints.plot(
        points, ax=ax, sed_type=sed_type, energy_power=energy_power, **{**style, **kwargs}
    )
    ax.set_yscale(yscale)

    scales = (reference * energy.center**energy_power).to_value(ax.yaxis.units)
    is_limit = points.is_ul.data[..., 0, 0].astype(bool)
    series = [each for each in ax.containers[before:] if isinstance(each, ErrorbarContainer)]
    shown: list[tuple[float, float]] = []
    for place, entry in np.ndenumerate(entries):
        if entry is None:
            continue
        posterior, scale = entry.posterior, scales[place[-1]]
        if not min(scale, scale * posterior.std) > LEAST_FLUX:
            continue
        line = series[place[-1] if is_curve else 0].lines[0]
        centre = np.asarray(line.get_xydata())[place[0] if is_curve else place[-1], 0]
        if is_curve:
            axis: TimeMapAxis = points.geom.axes[1]
            span = centre + width * np.array([-0.5, 0.5]) * axis.time_delta[place[0]].to_value("d")
        else:
            span = centre * (energy.edges[place[-1] + 1] / energy.edges[place[-1]]).value ** (
                width * np.array([-0.5, 0.5])
            )
        norm, colour = violin_heights(posterior.ppf), line.get_color()
        fill = to_rgba(colour, 0.15 if is_limit[place] else 0.3)
        Violin(
            ax,
            centre,
            span,
            norm * scale,
            posterior.pdf(norm) / scale,
            f"{centre:.12g} at {energy.center[place[-1]].to('TeV'):.6g}",
            facecolor=fill,
            edgecolor=to_rgba(colour, 0.7),
            zorder=2,
        )
        reach = posterior.ppf([0.1 if is_limit[place] else 0.003, 0.999]) * scale
        shown += zip(span, reach, strict=True)
    if shown:
        ax.update_datalim(shown)
        ax.autoscale_view()
    if sed_type in SED_LABELS and not energy_power:
        ax.set_ylabel(f"${SED_LABELS[sed_type]}$ [{ax.yaxis.units:latex_inline}]")
    return ax


def plot_diagnostics(
    plan: Plan,
    options: Options,
    figsize: tuple[float, float] | None,
) -> Array:
    """Draw one panel for each point of a ``plan`` and each variable."""
    points, labels = plan.selections, plan.labels
    if len(points) > MAX_PANELS:
        raise ValueError(
            f"{len(points)} points are too many to plot. Use at most {MAX_PANELS} wider bins."
        )
    panels = []
    for selection, title in zip(points, labels, strict=True):
        radii = np.concatenate([each.circle_radii() for each in plan.inputs.runs])[selection.chosen]
        radii = np.unique(radii[~np.isnan(radii)])
        in_all, in_core, region_map = fitted_histograms(selection, options)
        for number, fine in enumerate([*in_all, *in_core]):
            edges, h = fine.for_plot()
            starts = filled_starts(h)
            if is_testable := starts.size >= LEAST_BINS:
                edges, h = np.r_[edges[starts], edges[-1]], h.merged(starts)
            label = "θ² [deg²]" if fine.name == THETA2 else fine.name
            if fine.name == POSITION and radii.size == 1:
                edges, label = edges * radii[0] ** 2, "θ² [deg²]"
            elif fine.name == POSITION:
                label = "θ² / (the region's radius)²"
            if number >= len(in_all):
                label += ", in the PSF's core"
            is_area = fine.name in (POSITION, THETA2, THETA2_FRACTION)
            compared = residuals(h)
            chance = combined_p_value([compared.deviance, background_deviance(h)])
            heading = f"{title}: " + (f"p = {chance:.2g}" if is_testable else "too few to test")
            panels.append(
                Comparison(
                    heading,
                    label,
                    edges,
                    h.on,
                    h.background,
                    np.sqrt(h.variance),
                    compared.model,
                    compared.pulls,
                    is_steep=fine.name == LOG_ENERGY or is_area,
                    is_area=is_area,
                    inset=(region_map.residuals(), region_map.finding().p_value)
                    if region_map is not None and fine.name == POSITION
                    else None,
                )
            )
    if not panels:
        raise ValueError("No variable is scored in these points, so there is nothing to compare.")
    return plot_comparisons(panels, figsize, round(len(panels) / len(points)))
