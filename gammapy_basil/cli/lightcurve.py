"""The light curve of ``gammapy-basil run``.

It is an addition to the flux points. So a fault in it is a warning, and they are still written.
"""

from itertools import pairwise
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from gammapy.analysis import AnalysisConfig
from gammapy.datasets import Datasets
from matplotlib.ticker import MaxNLocator

from ..estimators.lightcurve import BasilLightCurveEstimator
from ..estimators.points import BasilFluxPoints
from ..forward.run_set import run_set_of
from ..utils.messages import warn
from ..utils.times import to_time
from ..utils.types import Array
from . import report
from .config import check_axis, is_set
from .console import blame, collect, or_warning
from .energies import within_events
from .settings import energy_edges, estimator_arguments

FILES = "light_curve.fits", *report.pictures("light_curve")
UNIT = "cm-2 s-1"
NOT_MADE = "The light curve is not made."
HEADING = f"Light curve: flux in {UNIT}."
#: An end of an energy range that moves by less than this, a bin at ten per decade, is only rounded.
SAME_RANGE = 1.3
#: The time axis is broken at the widest few gaps of over this many days.
DAYTIME, MOST_BREAKS = 0.25, 7
#: So many dates fit along it.
N_TICKS = 6


def light_curve_estimator(config: AnalysisConfig) -> BasilLightCurveEstimator | None:
    """Return the estimator that the config asks for, if any."""
    settings, default = config.light_curve, AnalysisConfig().light_curve
    # A config that Gammapy has written has all sections, with their defaults.
    is_empty = "light_curve" in config.model_fields_set and not settings.model_fields_set
    if settings.model_dump(mode="json") == default.model_dump(mode="json") and not is_empty:
        return None
    with or_warning(NOT_MADE):
        axis = config.flux_points.energy.model_copy(update={"nbins": 1})
        if is_set(config, "light_curve.energy_edges", optional=True):
            check_axis(config, "light_curve.energy_edges")
            axis = settings.energy_edges
        intervals = None
        if is_set(config, "light_curve.time_intervals", optional=True):
            start, stop = settings.time_intervals.start, settings.time_intervals.stop
            if start.size != stop.size:
                raise ValueError("light_curve.time_intervals needs one stop for each start.")
            intervals = list(zip(start.ravel(), stop.ravel(), strict=True))
        with blame("light_curve.parameters"):
            return BasilLightCurveEstimator(
                intervals,
                energy_edges=energy_edges(axis),
                source=(
                    config.flux_points if settings.source == default.source else settings
                ).source,
                n_jobs=config.general.n_jobs,
                **estimator_arguments(settings.parameters, "atol", "stack_over_time_interval"),
            )
    return None


def write_light_curve(
    estimator: BasilLightCurveEstimator, datasets: Datasets, folder: Path, said: list[str]
) -> str:
    """Write the table and the picture, and return the text to print.

    What has been ``said`` of the flux points is not repeated.
    """
    if estimator.time_intervals is None:  # one bin per run, in a stack too
        runs = (run for dataset in datasets for run in run_set_of(dataset).runs)
        seconds = np.array([[run.gti[0, 0], run.gti[-1, 1]] for run in runs])
        estimator.time_intervals = list(to_time(seconds, datasets[0].gti.time_start.scale))
    curve, asked = None, estimator.energy_edges
    with or_warning(NOT_MADE), blame("light_curve"):
        estimator.energy_edges = within_events(asked, datasets)
        with collect(echo=False) as messages:
            estimated = estimator.run(datasets)
        for message in (x for x in messages if x not in said):  # the diagnostics are of the points
            warn(f"In the light curve: {message.removesuffix(' See diagnostics.png.')}")
        if not estimated.success.data.any():
            raise ValueError("no point has exposure. Check time_intervals and energy_edges.")
        curve = estimated
    if curve is None:
        return ""
    _warn_of_changes(estimator, asked, curve)
    curve.write(folder / FILES[0])
    with plt.rc_context(report.STYLE), report.picture(folder, "light_curve"):
        _plot(curve, str(estimator.source))
    return f"{HEADING}\n{_table(curve)}"


def _warn_of_changes(
    estimator: BasilLightCurveEstimator, edges: u.Quantity, curve: BasilFluxPoints
) -> None:
    """Say where the light curve is not the one that was asked for."""
    asked, made = (e[[0, -1]].to_value("TeV") for e in (edges, curve.energy_axis.edges))
    if np.abs(np.log(made / asked)).max() > np.log(SAME_RANGE):
        warn(
            f"The light curve's flux is from {made[0]:.3g} to {made[1]:.3g} TeV, and not from "
            f"{asked[0]:.3g} to {asked[1]:.3g} TeV. Its edges stay within fit.fit_range and the "
            "safe range, and snap to datasets.geom.axes.energy."
        )
    assert estimator.time_intervals is not None
    if lost := len(estimator.time_intervals) - curve.geom.axes["time"].nbin:
        warn(f"{lost} of the light curve's time intervals hold no data, and are left out.")


def _plot(curve: BasilFluxPoints, title: str) -> None:
    """Draw a light ``curve``, with a panel for each night."""
    times, is_one_band = curve.geom.axes["time"], curve.energy_axis.nbin == 1
    start, stop = times.time_min.mjd, times.time_max.mjd
    gaps = start[1:] - stop[:-1]
    widest = np.argsort(-gaps)[:MOST_BREAKS]
    nights = list(pairwise([0, *np.sort(widest[gaps[widest] > DAYTIME]) + 1, start.size]))
    lengths = np.array([stop[last - 1] - start[first] for first, last in nights])
    widths = np.maximum(lengths, lengths.sum() / (2 * MOST_BREAKS))
    figure = plt.figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots(1, len(nights), squeeze=False, width_ratios=widths)[0]
    scale, limits = "linear" if is_one_band else "log", []
    for ax, (first, last), width in zip(axes, nights, widths, strict=True):
        night = curve.slice_by_idx({"time": slice(first, last)})
        if night.success.data.any():
            night.plot_violin(ax, "flux", time_format="mjd", yscale=scale)
            limits.append(ax.get_ylim())
            ax.legend().remove()
        middle = (start[first] + stop[last - 1]) / 2
        ax.set(
            xlim=(middle - 0.55 * width, middle + 0.55 * width), xlabel="", ylabel="", yscale=scale
        )
        ax.set_xticks(_ticks(ax.get_xlim(), max(int(N_TICKS * width / widths.sum()), 1)))
        ax.xaxis.set_major_formatter("{x:.10g}")
        is_tight = widths.min() < widths.sum() / N_TICKS
        plt.setp(ax.get_xticklabels(), rotation=90 * is_tight, ha="center", rotation_mode="default")
        ax.spines.left.set_visible(ax is axes[0])
        ax.spines.right.set_visible(ax is axes[-1])
        ax.tick_params(
            "y", which="both", left=ax is axes[0], labelleft=ax is axes[0], right=ax is axes[-1]
        )
        ax.yaxis.offsetText.set_visible(ax is axes[0])
    low, high = np.min(limits), np.max(limits)
    for ax in axes:
        ax.set_ylim(0 if is_one_band else low, high)
    for left, right in pairwise(axes):
        for ax, side in (left, 1), (right, 0):
            ax.plot(
                [side] * 2,
                [0, 1],
                "k",
                ls="",
                marker=(2, 0, -30),
                ms=10,
                transform=ax.transAxes,
                clip_on=False,
            )
    figure.supxlabel(f"MJD ({times.time_min.scale.upper()})", size="medium")
    axes[0].set_ylabel(f"Flux [{u.Unit(UNIT):latex_inline}]")
    axes[0].set_title(title, loc="left", parse_math=False)
    handles = max((ax.get_legend_handles_labels()[0] for ax in axes), key=len)
    bands = [f"{band} TeV" for band in report.energy_column(curve)[1:]]
    figure.legend(handles, bands, loc="outside upper right", ncols=3)


def _ticks(ends: tuple[float, float], most: int) -> Array:
    """Return at ``most`` so many round numbers between two ``ends``, about their middle."""
    start, stop = ends
    ticks = np.array(MaxNLocator(most + 1).tick_values(start, stop))
    ticks = ticks[(ticks > start) & (ticks < stop)]
    return np.sort(ticks[np.argsort(np.abs(ticks - (start + stop) / 2))[:most]])


def _table(curve: BasilFluxPoints) -> str:
    times, (heading, *energies) = curve.geom.axes["time"], report.energy_column(curve)
    starts, stops = (
        [f"{mjd:.5f}" for mjd in np.repeat(edge.mjd, len(energies))]
        for edge in (times.time_min, times.time_max)
    )
    return report.table(
        [
            [f"From [MJD, {times.time_min.scale.upper()}]", *starts],
            ["To", *stops],
            [heading, *energies * times.nbin],
            *report.flux_columns(curve, "Flux", "flux", UNIT),
        ]
    )
