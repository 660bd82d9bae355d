"""A map of significance, beside its histogram."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsNDMap
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, TwoSlopeNorm
from matplotlib.patches import Circle
from regions import SkyRegion
from scipy.special import ndtr

from ..utils.types import Array

#: The histogram leaves out what lies within this many of the PSF's 68% radii of a source.
ABOUT_SOURCE = 3.0
#: The colours and the histogram span at least this, in σ.
SPAN = 5.0
#: From a deficit through nothing, which is dark, to the top of `SPAN`; and from there to the peak.
BELOW, ABOVE = ["#2c6fbb", "#101018", "#a03048"], ["#a03048", "#f08a24", "#fffbd0"]
OUTLINE = "#5fe0d0"


def plot_search(
    image: WcsNDMap,
    psf_radius: float,
    marked: SkyCoord,
    sources: SkyCoord,
    outline: SkyRegion | Array | None,
) -> Sequence[Axes]:
    """Draw an ``image`` of √TS and its histogram.

    Parameters
    ----------
    image, psf_radius : `~gammapy.maps.WcsNDMap`, float
        The second holds 68% of a point's events, in deg.
    marked, sources : `~astropy.coordinates.SkyCoord`
        The places to mark, and those that the histogram leaves out.
    outline : `~regions.SkyRegion`, `~numpy.ndarray` or None
        A region, or an image whose contour at 0 is drawn.
    """
    figure = plt.figure(figsize=(10.5, 4.6), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=[1.3, 1])
    sky, histogram = (
        figure.add_subplot(grid[0], projection=image.geom.wcs),
        figure.add_subplot(grid[1]),
    )
    _draw_map(sky, image, psf_radius, marked, outline)
    _draw_histogram(histogram, image, ABOUT_SOURCE * psf_radius, sources)
    return sky, histogram


def _draw_map(
    ax: Axes,
    image: WcsNDMap,
    psf_radius: float,
    marked: SkyCoord,
    outline: SkyRegion | Array | None,
) -> None:
    geom, top = image.geom, max(float(np.nanmax(image.data)), 1.2 * SPAN)
    # The lower half of the colours always means the same, so that chance looks alike in all maps.
    stops = zip([0, 0.25, 0.5, 0.75, 1], [*BELOW, *ABOVE[1:]], strict=True)
    colours = LinearSegmentedColormap.from_list("significance", list(stops))
    scale = TwoSlopeNorm(0.7 * SPAN, -0.7 * SPAN, top)
    shown = ax.imshow(image.data, colours.with_extremes(bad="0.85"), scale, origin="lower")
    ticks = [
        -3,
        0,
        3,
        *(x for x in plt.MaxNLocator(4, integer=True).tick_values(SPAN, top) if SPAN <= x <= top),
    ]
    ax.figure.colorbar(shown, ax=ax, label="√TS, before trials", ticks=ticks, pad=0.02)
    names = ("l", "b") if geom.frame == "galactic" else ("Right ascension", "Declination")
    for axis, name in zip(ax.coords, names, strict=True):  # type: ignore[attr-defined]
        axis.set_axislabel(name)
        axis.set_major_formatter("d.d")
    ax.set_autoscale_on(False)

    radius = psf_radius / geom.pixel_scales.deg.mean()
    corner = 1.5 * radius + 0.03 * min(image.data.shape)
    ax.add_patch(Circle((corner, corner), radius, color="white", ec="black", lw=0.8))
    box = {"boxstyle": "round,pad=0.15", "color": "black", "alpha": 0.5}
    ax.text(corner + 1.6 * radius, corner, "PSF, 68%", color="white", va="center", bbox=box)
    for number, (x, y) in enumerate(np.transpose(geom.wcs.world_to_pixel(marked)), 1):
        ax.plot(x, y, "+", color="black", ms=7, mew=1)
        ax.annotate(str(number), (x + radius, y + radius), color="white")
    if isinstance(outline, SkyRegion):
        outline.to_pixel(geom.wcs).plot(ax=ax, color=OUTLINE, lw=1.3)
    elif outline is not None and outline.min() < 0:
        ax.contour(outline, [0], colors=OUTLINE, linewidths=1.3)


def _draw_histogram(ax: Axes, image: WcsNDMap, radius: float, sources: SkyCoord) -> None:
    is_seen, pixels = np.isfinite(image.data), image.geom.get_coord().skycoord
    is_blank = is_seen.copy()
    for source in sources:
        is_blank &= ~(pixels.separation(source).deg < radius)
    edges = np.arange(-SPAN, min(max(np.nanmax(image.data), SPAN), 2 * SPAN) + 0.3, 0.25)
    if len(sources):
        ax.hist(image.data[is_seen], list(edges), color="#f08a24", alpha=0.6, label="All pixels")
    blank = image.data[is_blank]
    label = "Away from the sources" if len(sources) else "All pixels"
    if blank.size:
        label += f": {blank.mean():z.2f} ± {blank.std():.2f}"
    ax.hist(blank, list(edges), color="#2c6fbb", label=label)
    chance = blank.size * np.diff(ndtr(edges))
    ax.plot((edges[1:] + edges[:-1]) / 2, chance, color="black", label="Chance: 0 ± 1")
    ax.set(
        xlabel="√TS",
        ylabel="Pixels",
        yscale="log",
        xlim=edges[[0, -1]],
        ylim=(0.5, 3 * is_seen.sum()),
    )
    ax.legend(frameon=False, loc="upper right")
