"""The events' positions as a factor: a source folded with the run's PSF, on a flat background."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..inference.measurement import WIDTH_KNOTS, Mark, Shapes, Slope
from ..utils.cache import Cache
from ..utils.columns import REGION_PA, THETA2, THETA2_FRACTION, Columns, read_column
from ..utils.types import Array
from .aperture import T_EDGES, T_WIDTHS, CircleAperture, contained, widening
from .dependence import SLICE_WIDTHS, sliced_psf
from .factor import Densities, Setting
from .psf_table import share_within
from .source import CENTRE, Source

#: The name of the mark t.
POSITION = "position"
#: By what share the background may plausibly fall from the centre to the rim: per deg² of squared
#: radius, as benchmarks/slope.py finds for MAGIC; at most; and in any other geometry.
SLOPE_PER_DEG2, LARGEST_SLOPE, SLOPE_OTHERWISE = 0.9, 0.3, 0.15
#: A flat background, exactly. It is the same array for all runs, so that they share it.
FLAT = T_WIDTHS[None, None]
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

    @property
    def name(self) -> str:
        """See `Factor`."""
        return POSITION

    @property
    def digest(self) -> bytes:
        """See `Factor`."""
        return self.source.digest + repr((self.scale, self.scale_error, self.reach)).encode()

    @property
    def is_rescaled(self) -> bool:
        """Whether the PSF may have another width than the run's."""
        return self.scale != 1 or self.scale_error > 0

    def energy_breaks(self) -> Array:
        """Return none: the PSF is folded into each cell."""
        return np.empty(0)

    def densities(self, setting: Setting, neighbours: Sequence[Source]) -> Densities:
        """See `Factor`. There is a shape for each aperture, place on the sky and true energy."""
        psf, geometry = require_psf(setting), setting.geometry
        apertures, aperture_of = self.source.apertures(geometry, setting.energy)
        pulls = WIDTH_KNOTS if self.scale_error else np.zeros(1)
        scales = tuple((self.scale * np.exp(self.scale_error * pulls)).tolist())
        in_slices = None if self.reach is None else sliced_psf(psf, self.reach)
        tables, unscaled, slices = [], [], []
        for aperture in apertures:
            for matrix in [aperture.matrix, *(n.matrix_in(aperture, geometry) for n in neighbours)]:
                tables.append((psf @ _widened(matrix, scales)).reshape(len(psf), len(scales), -1))
                unscaled.append(contained(psf, matrix))
                if in_slices is not None:
                    slices.append(in_slices @ _widened(matrix, scales[:1]))
        # A PSF that puts nothing into the region is given a flat shape.
        table = np.concatenate(tables) + 1e-30 * T_WIDTHS
        inside = table[:, 0].sum(axis=1)
        table /= inside[:, None, None]
        share = inside / (np.concatenate(unscaled) + 1e-30)

        n_sources, n_cells = (1 + len(neighbours)) * len(psf), setting.energy.size
        index = aperture_of[:, None] * n_sources + np.arange(n_sources)
        signal = Shapes(table, np.full(len(table), np.inf), index, is_widened=True)
        if slices:
            # Events where the PSF has ended belong to its tail.
            sliced = np.concatenate(slices)[:, :, None]
            sliced[:, -1] += 1e-30 * T_WIDTHS
            signal = signal._replace(
                slices=sliced * SLICE_WIDTHS.size / inside[:, None, None, None]
            )
        share = share[index]
        if self.is_rescaled and setting.rad_max is not None:
            signal, gain = _with_area_kept(signal, psf, setting.rad_max, np.array(scales))
            share = share * gain
        background = Shapes(FLAT, np.array([np.inf]), np.zeros((n_cells, 1), dtype=int))
        slopes = [
            min(SLOPE_PER_DEG2 * each.radius**2, LARGEST_SLOPE)
            if isinstance(each, CircleAperture)
            else SLOPE_OTHERWISE
            for each in apertures
        ]
        slope = Slope(np.array(slopes)[aperture_of], np.zeros((1, T_WIDTHS.size)))
        mark = Mark(POSITION, T_EDGES, signal, background, np.ones(n_cells, dtype=bool), slope)
        return Densities(mark, share)

    def values(self, setting: Setting, columns: Columns, rows: Array, sizes: Array) -> Array:
        """See `Factor`."""
        if setting.geometry.rad_max is not None:
            return read_column(columns, THETA2_FRACTION, f"run {setting.name}", rows=rows)
        (aperture,), _ = self.source.apertures(setting.geometry, np.ones(1))
        theta2 = read_column(columns, THETA2, f"run {setting.name}", rows=rows)
        if isinstance(aperture, CircleAperture):
            return aperture.mark(theta2)
        return aperture.mark(
            theta2, read_column(columns, REGION_PA, f"run {setting.name}", rows=rows)
        )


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
            f"Run {setting.name} has no PSF, which PSFLikelihood needs. Load its PSF, give it "
            "one with attach_psf, or use a θ² template from TemplateLikelihood.from_on_off."
        )
    return setting.psf
