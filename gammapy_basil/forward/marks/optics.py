"""How a run's PSF spreads a source's light over its On region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from ...engine.terms import KNOTS
from ...likelihoods.aperture import Aperture, PositionBins, Rings
from ...likelihoods.dependence import sliced_psf
from ...likelihoods.direction import Direction
from ...likelihoods.psf import source_of
from ...likelihoods.psf_table import RAD, blurring, share_within, widening
from ...likelihoods.sky_shape import CENTRE, LEAST_OF_POINT, NO_LIGHT, SkyShape, pixels_of
from ...utils.types import Array
from ..events import Events
from ..off_light import share_in_off
from ..run import Run

if TYPE_CHECKING:
    from ..sources import Source

#: A containment that is not on record is taken to be at least this.
LEAST_CONTAINMENT = 1e-3


class View(NamedTuple):
    """What turns a PSF into the light in the position's bins. Runs with one add their PSFs."""

    #: None if the run has no PSF, or needs none.
    aperture: Aperture | None
    #: The source of the run's likelihood.
    scored: SkyShape = CENTRE
    #: The factor on the PSF's width at each of the `KNOTS`. Empty if positions are not scored.
    scales: tuple[float, ...] = ()

    def inside(self, shape: SkyShape | None) -> Array:
        """Return the way from a PSF table to a ``shape``'s share in the region, as (radius,)."""
        assert self.aperture is not None
        own = (
            self.aperture
            if isinstance(self.aperture, Rings)
            else (shape or self.scored).image(self.aperture)
        )
        return widened((*self.scales, 1.0)[:1]) @ own.inside

    def folded(self, kernels: Array, source: Source) -> Array:
        """Turn PSF tables as (..., radius) into a ``source``'s light as (..., bin)."""
        assert self.aperture is not None
        if isinstance(self.aperture, Rings):
            return kernels @ self.aperture.matrix
        image = (source.shape or self.scored).image(self.aperture)
        if not source.is_moving:  # its matrix will be used again
            return kernels @ image.matrix
        return image.fold(kernels.reshape(-1, RAD.size)).reshape(*kernels.shape[:-1], -1)

    def widen(self, kernels: Array, n_knots: int) -> Array:
        """Widen PSF tables as (knot or 1, table, radius) for the first ``n_knots``."""
        every = np.broadcast_to(kernels[:n_knots], (n_knots, *kernels.shape[1:]))
        flat = every.swapaxes(0, 1).reshape(kernels.shape[1], -1) @ widened(self.scales[:n_knots])
        return flat.reshape(-1, n_knots, RAD.size).swapaxes(0, 1)


@lru_cache(maxsize=64)
def widened(scales: tuple[float, ...]) -> sparse.csr_array:
    """Return the matrix that widens PSF tables, side by side, by a scale each."""
    return sparse.csr_array(sparse.block_diag([widening(scale) for scale in scales]))


class Optics:
    """One run's PSF, in the energies that have one aperture.

    Parameters
    ----------
    run, direction : `Run`, `Direction` or None
        The observation, and how it scores positions.
    bins, radius : `PositionBins`, float or None
        See `SkyShape.aperture`.

    Attributes
    ----------
    view : `View`
    reach : float or None
        See `Direction`.
    """

    def __init__(
        self, run: Run, direction: Direction | None, bins: PositionBins, radius: float | None
    ) -> None:
        self.reach, self.view = direction and direction.reach, View(None)
        # Workers are sent this, and have the events already.
        self._run = replace(run, on=Events.empty(), off=Events.empty(), likelihood=None)
        self._scored, self._is_uncorrected = source_of(run.likelihood), run.is_uncorrected
        #: The On radius in deg if a source without a shape may be extended, and else 0.
        self.open_radius = 0.0
        if run.psf is None or run.geometry is None:
            return
        if direction is not None:
            scales = tuple((direction.scale * np.exp(direction.scale_error * KNOTS.pulls)).tolist())
            aperture = direction.source.aperture(run.geometry, bins, radius)
            self.view = View(aperture, direction.source, scales)
            is_stated = direction.source.model is not None or not direction.scale_error
            if not (is_stated or run.geometry.rad_max or run.phases):
                self.open_radius = aperture.radius
        elif bins == PositionBins.PIXELS:  # other sources may need their share in the region
            self.view = View(CENTRE.aperture(run.geometry, bins, radius))

    def _is_placed(self, shape: SkyShape | None) -> bool:
        """Return whether a ``shape`` has a spatial model. None is always the scored one."""
        return (shape or self._scored).model is not None

    def _offsets_of(self, shape: SkyShape | None) -> Array:
        """Return offsets in deg that stand for a ``shape``'s light."""
        offsets, geometry = self._run.offsets, self._run.geometry
        assert offsets is not None and geometry is not None
        if not self._is_placed(shape):
            return offsets.of(np.zeros((2, 1)))
        return offsets.of((shape or self._scored).image(pixels_of(geometry)).places)

    def psf(self, shape: SkyShape | None) -> Array:
        """Return the PSF at a ``shape``'s place, as (true energy, radius)."""
        assert self._run.psf is not None
        if self._run.offsets is None or not self._is_placed(shape):
            return _blurred(self._run.psf, shape)
        return self._run.offsets.psf.mean(self._offsets_of(shape))

    def slices(self, shape: SkyShape | None) -> Array:
        """Return the same as (true energy, slice, radius), if there is a `reach`."""
        assert self.reach is not None
        if self._is_placed(shape):
            return sliced_psf(self.psf(shape), self.reach)
        return _blurred(self._slices_at_centre, shape)

    @cached_property
    def _slices_at_centre(self) -> Array:
        assert self._run.psf is not None and self.reach is not None
        return sliced_psf(self._run.psf, self.reach)

    def change(self, shape: SkyShape | None) -> Array | None:
        """Return any factor on the response at a ``shape``'s place, as (true energy, run's bin)."""
        offsets = self._run.offsets
        if offsets is None or not (self._is_placed(shape) or offsets.is_averaged):
            return None
        return offsets.change.mean(self._offsets_of(shape))

    def contained(self, shape: SkyShape | None) -> Array:
        """Return a ``shape``'s share in the region, per true energy."""
        return np.maximum(self.psf(shape) @ self.view.inside(shape), NO_LIGHT)

    def share(self, shape: SkyShape | None) -> Array:
        """Return the factor on the run's response for a ``shape``, per true energy.

        It is the shape's share in the region, over the containment that the exposure has already.
        """
        if self.view.aperture is None or (shape is None and not self.view.scales):
            return np.ones(1)
        if shape is not None and shape.model is None and self._is_uncorrected:
            shape = None  # its flux is that in the region, whatever its size
        return self.contained(shape) / self._applied_to(shape)

    def _applied_to(self, shape: SkyShape | None) -> Array:
        """Return the containment that the exposure has, for a ``shape`` of a whole flux."""
        psf, stored = self._run.psf, self._run.containment
        assert psf is not None and self.view.aperture is not None
        # The exposure is right for the scored source, as the run's own PSF shows it.
        applied = self.view.scored.contained(psf, self.view.aperture)
        if shape is not None and shape.model is not None:
            return applied.clip(LEAST_CONTAINMENT) if stored is None else stored.clip(NO_LIGHT)
        if stored is None or self._is_uncorrected:
            return applied
        return np.maximum(applied, np.minimum(stored, LEAST_OF_POINT))

    def off_share(self, shape: SkyShape | None) -> Array | None:
        """Return the same for alpha times its Off events, as (true energy, run's bin), if any."""
        if self.view.aperture is None or not self._is_placed(shape):
            return None
        in_off = share_in_off(shape or self._scored, self._run, self.psf(shape))
        share = in_off / self._applied_to(shape)[:, None]
        return np.nan_to_num(share.clip(0) * self._run.alpha * self._run.worth, posinf=0)


def _blurred(tables: Array, shape: SkyShape | None) -> Array:
    return tables @ blurring(shape.blur) if shape and shape.blur else tables


def area_gains(psf: Array, rad_max: Array, scales: Sequence[float]) -> Array:
    """Return the factor on a point-like area that keeps its events within RAD_MAX for any width.

    Those are what such responses have measured. A wider PSF then adds events further out.

    Parameters
    ----------
    psf, rad_max : `~numpy.ndarray`
        A table, and each cell's radius in deg.
    scales : sequence of float
        The factors on the PSF's width.

    Returns
    -------
    `~numpy.ndarray`
        As (cell, scale, true energy).
    """
    # A PSF that is s times as wide holds within R what this one does within R / s.
    reach = rad_max[:, None] / np.r_[1, scales]
    within = share_within(psf, np.broadcast_to(reach, (len(psf), *reach.shape))) + 1e-30
    return np.moveaxis(within[..., :1] / within[..., 1:], 0, -1)
