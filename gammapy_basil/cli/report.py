"""The printed table and the violin figure."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from gammapy.estimators import FluxPoints
from gammapy.modeling.models import Models, SpectralModel
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..estimators.estimate import probability_within
from ..estimators.points import BasilFluxPoints
from ..utils.types import Array
from .console import or_warning

# Printed text is ASCII, which any terminal or pipe can encode.
UNIT = u.Unit("TeV cm-2 s-1")
FLUX = "E^2 dN/dE in TeV cm-2 s-1"
#: A point far below the others is one where the model is as good as 0, and sets no range.
WIDEST_RANGE = 1e8
BLUE, ORANGE = "#0072B2", "#D55E00"
STYLE = {
    "font.size": 11,
    "axes.labelsize": 12,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "legend.frameon": False,
}


def energy_column(points: FluxPoints) -> list[str]:
    """Return a heading and each point's energy range."""
    edges = points.energy_axis.edges.to_value("TeV")
    return ["E [TeV]", *(f"{a:.4g} - {b:.4g}" for a, b in pairwise(edges))]


def flux_columns(
    points: FluxPoints, heading: str, quantity: str = "e2dnde", unit: u.UnitBase | str = UNIT
) -> list[list[str]]:
    """Return the columns of flux with errors, or limit, and of significance."""
    values = (
        getattr(points, f"{quantity}{suffix}").quantity.to_value(unit).ravel()
        for suffix in ("", "_errn", "_errp", "_ul")
    )
    fluxes = [
        "no exposure"
        if np.isnan(flux)
        else f"< {limit:.3e}"
        if is_limit
        else f"{flux:.3e} -{down:.2e} +{up:.2e}"
        for flux, down, up, limit, is_limit in zip(*values, points.is_ul.data.ravel(), strict=True)
    ]
    return [[heading, *fluxes], number_column("sqrt(TS)", points.sqrt_ts.data.ravel(), ".1f")]


def number_column(heading: str, values: Array, spec: str) -> list[str]:
    """Return a heading and numbers, with a dash for NaN."""
    return [heading, *("-" if np.isnan(value) else format(value, f"z{spec}") for value in values)]


def table(columns: Sequence[Sequence[str]]) -> str:
    """Return aligned columns, with a rule under their headings."""
    widths = [max(map(len, column)) for column in columns]
    heading, *rows = zip(*columns, strict=True)
    lines = [heading, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def parameter_lines(models: Models) -> str:
    """Return the free parameters with their errors."""
    digits = {"lon_0": ".4f", "lat_0": ".4f"}
    return "\n".join(
        f"  {model.name}.{p.name} = {p.value:{digits.get(p.name, '.4g')}} "
        f"+/- {p.error:.2g} {p.unit}".rstrip()
        for model in models
        for p in model.parameters.free_parameters
    )


def pictures(*stems: str) -> tuple[str, ...]:
    """Return the names of the files that `picture` writes for some ``stems``."""
    return tuple(f"{stem}.{ending}" for stem in stems for ending in ("png", "pdf"))


@contextmanager
def picture(folder: Path, stem: str, dpi: int = 200) -> Iterator[None]:
    """Save and close the figure that is drawn meanwhile. A failure is a warning, and no file."""
    before, paths = set(plt.get_fignums()), [folder / name for name in pictures(stem)]
    with or_warning(f"{paths[0].name} is not written."):
        try:
            yield
            for path in paths:
                plt.gcf().savefig(path, dpi=dpi)
        except Exception:
            for path in paths:
                path.unlink(missing_ok=True)
            raise
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)


def save_violins(
    folder: Path,
    points: BasilFluxPoints,
    title: str,
    *,
    label: str = "BASiL",
    curve: tuple[SpectralModel, str] | None = None,
    others: tuple[FluxPoints, str] | None = None,
    credit: str = "",
) -> None:
    """Draw the SED, with a labelled model and its errors, and labelled points to compare with."""
    edges = points.energy_axis.edges.to("TeV")
    with plt.rc_context(STYLE), picture(folder, "violin"):
        _, ax = plt.subplots(figsize=(7, 4.6), layout="constrained")
        ax.xaxis.set_units(u.TeV)
        ax.yaxis.set_units(UNIT)
        points.plot_violin(ax, "e2dnde", color=BLUE, label=label, width=0.6, markersize=5)
        if others is not None:
            _plot_beside(ax, *others)
        limits = ax.get_ylim()  # the data set the range, however far a model falls
        highest = np.nanmax(points.e2dnde_ul.quantity.to_value(UNIT))
        if limits[0] < highest / WIDEST_RANGE:
            limits = highest / WIDEST_RANGE, 10 * highest
        if curve is not None:
            energy = np.geomspace(edges.value[0], edges.value[-1], 200) * u.TeV
            flux = (energy**2 * curve[0](energy)).to(UNIT)
            ax.plot(energy.value, flux.value, color=ORANGE, lw=1.3, zorder=1, label=curve[1])
            with or_warning("The fitted model has no error band."):
                _, below, above = curve[0].evaluate_error(energy)
                band = ((flux + energy**2 * x).to_value(UNIT) for x in (-below, above))
                ax.fill_between(energy.value, *band, color=ORANGE, alpha=0.2, lw=0, zorder=0)
        ax.set(xscale="log", xlim=edges.value[[0, -1]], ylim=limits, xlabel="Energy [TeV]")
        ax.set_ylabel(r"$E^2\,\mathrm{d}N/\mathrm{d}E$ [TeV cm$^{-2}$ s$^{-1}$]")
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if edges[-1] < 300 * edges[0] else (1,))
        )
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set_title(title, loc="left", parse_math=False)
        ax.set_title(credit, loc="right", fontsize=8, color="0.35")
        handles, labels = ax.get_legend_handles_labels()
        order = np.roll(
            np.arange(len(labels)), -(curve is not None)
        )  # matplotlib lists lines first
        ax.legend([handles[i] for i in order], [labels[i] for i in order], loc="lower left")
        if points.is_ul.data.any():
            note = f"Arrows: {probability_within(points.n_sigma_ul):.2%} upper limits"
            ax.text(0.97, 0.96, note, transform=ax.transAxes, ha="right", va="top", size="small")


def _plot_beside(ax: Axes, points: FluxPoints, label: str) -> None:
    """Draw points a little to the right of their energies, clear of the violins' bars."""
    flux, down, up, limit = (
        getattr(points, f"e2dnde{suffix}").quantity.to_value(UNIT).ravel()
        for suffix in ("", "_errn", "_errp", "_ul")
    )
    is_limit = points.is_ul.data.ravel()
    ax.errorbar(
        1.04 * points.energy_ref.to_value("TeV"),
        np.where(is_limit, limit, flux),
        np.where(is_limit, [0.3 * limit, 0 * limit], [down, up]),
        uplims=is_limit,
        fmt="s",
        color="0.15",
        markerfacecolor="white",
        markersize=4,
        elinewidth=1,
        zorder=3,
        label=label,
    )
