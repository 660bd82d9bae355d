"""The events' positions as a factor: a source folded with the run's PSF, on a flat background."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..inference.measurement import WIDTH_KNOTS, Mark, Shapes, Slope
from ..stats.pixels import N_PIXELS, pixel_of
from ..utils.cache import Cache
from ..utils.columns import REGION_PA, THETA2, THETA2_FRACTION, Columns, read_column
from ..utils.types import Array
from .aperture import T_WIDTHS, Pixels, Rings
from .dependence import SLICE_WIDTHS, sliced_psf
from .factor import Densities, Setting
from .geometry import Geometry
from .psf_table import RAD, share_within, widening
from .source import CENTRE, NO_LIGHT, Source, pixels_of

#: The name of the mark.
POSITION = "position"
#: By what share the background may plausibly fall from the centre to the rim: per deg² of squared
#: radius, as benchmarks/backgrounds/slope.py finds for MAGIC, and at most.
SLOPE_PER_DEG2, LARGEST_SLOPE = 0.9, 0.3
#: By what share it may plausibly change per deg across the region. A curvature as above gives this
#: at an offset of 0.4 deg.
GRADIENT = 0.7
#: A flat background, exactly. It is the same array for all runs, so that they share it.
FLAT = T_WIDTHS[None, None]
SAME_PSF = np.eye(RAD.size)
NO_DIRECTIONS = (
    "is of a source-dependent analysis: its events were put at their regions' centres, and have no "
    "θ² to weigh. Count them with a PointSkyRegion and no PSF, or export the run with the "
    "source-independent analysis."
)


class Direction(NamedTuple):
    """A `~gammapy_basil.likelihoods.factor.Factor`. See `PSFLikelihood` for the fields."""

    source: Source = CENTRE
    scale: float = 1.0
    scale_error: float = 0.0
    #: If a template depends on the position: its `dependence.Dependence.reach`.
    reach: float | None = None
    #: Whether positions are in pixels even where rings would do for this source.
    in_pixels: bool = False

    @property
    def name(self) -> str:
        """See `Factor`."""
        return POSITION

    @property
    def digest(self) -> bytes:
        """See `Factor`."""
        return self.source.digest + repr(self[1:]).encode()

    @property
    def is_rescaled(self) -> bool:
        """Whether the PSF may have another width than the run's."""
        return self.scale != 1 or self.scale_error > 0

    def energy_breaks(self) -> Array:
        """Return none: the PSF is folded into each cell."""
        return np.empty(0)

    def densities(self, setting: Setting, others: Sequence[Source]) -> Densities:
        """See `Factor`. There is a shape for each aperture, place on the sky and true energy."""
        psf, n_cells = require_psf(setting), setting.energy.size
        apertures, aperture_of = self.source.apertures(
            setting.geometry, setting.energy, self.in_pixels or bool(others)
        )
        pulls = WIDTH_KNOTS if self.scale_error else np.zeros(1)
        scales = tuple((self.scale * np.exp(self.scale_error * pulls)).tolist())
        pairs = [(source, each) for each in apertures for source in (self.source, *others)]
        matrices = [each.matrix for each in apertures if isinstance(each, Rings)]
        unscaled = np.concatenate([source.contained(psf, each) for source, each in pairs])
        images = tuple(source.image(each) for source, each in pairs if isinstance(each, Pixels))

        def tabulated(kernels: Array, scales: tuple[float, ...]) -> Array:
            """Turn PSFs as (true energy, ..., radius) into tables as (shape, ..., scale, bin)."""
            if images:
                return _side_by_side(kernels @ _widened(SAME_PSF, scales), len(scales), len(images))
            tables = np.concatenate([kernels @ _widened(matrix, scales) for matrix in matrices])
            return tables.reshape(*tables.shape[:-1], len(scales), -1)

        # A PSF that puts nothing into the region is given a flat shape.
        floor, inside = NO_LIGHT * (1.0 if images else T_WIDTHS), unscaled
        if self.scale != 1:
            wider = psf @ widening(self.scale)
            inside = np.concatenate([source.contained(wider, each) for source, each in pairs])
        table = (tabulated(psf, scales) + floor * (not images)) / inside[:, None, None]

        n_sources = (1 + len(others)) * len(psf)
        index = aperture_of[:, None] * n_sources + np.arange(n_sources)
        signal = Shapes(table, np.full(len(table), np.inf), index, is_widened=True, images=images)
        if self.reach is not None:
            slices = tabulated(sliced_psf(psf, self.reach), scales[:1])
            slices[:, -1] += floor  # events where the PSF has ended belong to its tail
            signal = signal._replace(
                slices=slices * SLICE_WIDTHS.size / inside[:, None, None, None]
            )
        share = (inside / unscaled)[index]
        if self.is_rescaled and setting.rad_max is not None:
            signal, gain = _with_area_kept(signal, psf, setting.rad_max, np.array(scales))
            share = share * gain

        flat = apertures[0].shares[None, None] if images else FLAT
        background = Shapes(flat, np.array([np.inf]), np.zeros((n_cells, 1), dtype=int))
        radius = np.array([each.radius for each in apertures])[aperture_of]
        plausible = np.minimum(SLOPE_PER_DEG2 * radius**2, LARGEST_SLOPE)
        edges, is_scored = apertures[0].edges, np.ones(n_cells, dtype=bool)
        slope = Slope(plausible, np.zeros((1, edges.size - 1)))
        gradient = GRADIENT * radius.max() if images else 0.0
        mark = Mark(POSITION, edges, signal, background, is_scored, slope, gradient=gradient)
        return Densities(mark, share)

    def values(self, setting: Setting, columns: Columns, rows: Array, sizes: Array) -> Array:
        """See `Factor`."""
        t = squared_distance(setting.geometry, columns, rows, setting.name)
        if self.source.has_rings(setting.geometry) and not self.in_pixels:
            return t
        angle = read_column(columns, REGION_PA, f"run {setting.name}", rows=rows)
        return (pixel_of(t, angle) + 0.5) / N_PIXELS


def squared_distance(geometry: Geometry, columns: Columns, rows: Array, run_name: str) -> Array:
    """Return t for some ``rows`` of the event ``columns`` of a run with this ``geometry``."""
    if geometry.rad_max is not None:
        return read_column(columns, THETA2_FRACTION, f"run {run_name}", rows=rows)
    radius = geometry.radius or pixels_of(geometry).radius
    # Gammapy's projection admits a few events from just beyond the radius.
    return np.minimum(read_column(columns, THETA2, f"run {run_name}", rows=rows) / radius**2, 1)


def _side_by_side(kernels: Array, n_scales: int, n_images: int) -> Array:
    """Repeat kernels as (true energy, ..., scale and radius) for each image, in its own place."""
    kernels = kernels.reshape(*kernels.shape[:-1], n_scales, RAD.size)
    result = np.zeros((n_images, *kernels.shape[:-1], n_images, RAD.size))
    for index, block in enumerate(result):
        block[..., index, :] = kernels
    return result.reshape(-1, *kernels.shape[1:-1], n_images * RAD.size)


def _with_area_kept(
    signal: Shapes, psf: Array, rad_max: Array, scales: Array
) -> tuple[Shapes, Array]:
    """Rescale a signal so that its events within RAD_MAX are the same for every width of the PSF.

    Those are what point-like responses have measured. A wider PSF then adds events further out.

    Parameters
    ----------
    signal : `Shapes`
        With a variant for each of ``scales``, for an area that holds all of the PSF.
    psf, rad_max : `~numpy.ndarray`
        As in `Setting`.
    scales : `~numpy.ndarray`
        The factors on the PSF's width, with the nominal one first.

    Returns
    -------
    signal : `Shapes`
        With shapes of its own for each radius.
    gain : `~numpy.ndarray`
        The factor on the nominal events, as (cell, source).
    """
    radii, example, radius_of = np.unique(rad_max, return_index=True, return_inverse=True)
    n_sources = signal.of_cell.shape[1]
    # A PSF that is s times as wide holds within R what this one does within R / s.
    reach = radii[:, None] / np.r_[1, scales]
    within = share_within(psf, np.broadcast_to(reach, (len(psf), *reach.shape))) + 1e-30
    # As (radius, source, scale). The sources go through the true energies for each place.
    gain = (within[..., :1] / within[..., 1:]).swapaxes(0, 1)[:, np.arange(n_sources) % len(psf)]

    old = signal.of_cell[example].ravel()
    rescaled = signal._replace(
        tables=signal.tables[old] * (gain / gain[..., :1]).reshape(old.size, -1, 1),
        sample_sizes=signal.sample_sizes[old],
        of_cell=radius_of[:, None] * n_sources + np.arange(n_sources),
        slices=None if signal.slices is None else signal.slices[old],
    )
    return rescaled, gain[radius_of, :, 0]


_matrices: Cache[Array] = Cache(32)


def _widened(matrix: Array, scales: tuple[float, ...]) -> Array:
    """Return an aperture's matrix for PSFs that are wider by each scale, side by side."""
    if scales == (1,):
        return matrix
    return _matrices.get(scales, lambda: np.hstack([widening(s) @ matrix for s in scales]), matrix)


def require_psf(setting: Setting) -> Array:
    """Return the run's PSF, or raise if it has none."""
    if setting.psf is None:
        raise ValueError(
            f"Run {setting.name} has no PSF, which PSFLikelihood needs. Load its PSF. If it is "
            "point-like, use attach_psf(observation, king_psf(energy, theta68)) with a published "
            "resolution, or a θ² template from TemplateLikelihood.from_on_off."
        )
    return setting.psf
