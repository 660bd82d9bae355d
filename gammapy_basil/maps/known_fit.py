"""Fitting a known source to the events about it, so that it leaves nothing behind."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ..makers.field_fit import FieldPixels
from ..utils.sky import from_plane, on_plane
from ..utils.types import Array
from .background import Background
from .known import PIVOT, TAIL, WIDTHS, Known, light_at

#: The fit takes the events up to this far beyond the source's own edge, in deg.
MARGIN = 0.6
#: The widths of the normal priors: of the norm's log, the tilt, and the move in deg. Those of the
#: three elements of the covariance's root are in deg too.
OF_NORM, OF_TILT, OF_MOVE, OF_SIZE = 5.0, 1.0, 0.1, 0.15
#: A source that is let grow starts with this σ in deg.
FIRST_SIZE = 0.05
#: The parameters, in this order.
NORM, TILT, SCALE, MOVE, SIZE = 0, 1, 2, np.s_[3:5], np.s_[5:8]


def fit_known(
    source: Known,
    others: Sequence[Known],
    backgrounds: Sequence[Background],
    scale_error: float,
    may_grow: bool = False,
) -> tuple[Known, float]:
    """Return a ``source`` as it fits best beside some ``others``, and the TS that this gains.

    A found source gets a flux, a slope, a place, and a size if it has one or ``may_grow``. A given
    one gets only the first two, if its flux is free. ``scale_error`` is that of the PSF's width.
    """
    events = _Events(replace(source, norm=1.0, tilt=0.0), others, backgrounds)
    is_sized = may_grow or source.covariance.any()
    widths = np.zeros(8)
    widths[SCALE] = scale_error * (source.images is None)
    if source.given is None or source.given.is_free:
        widths[[NORM, TILT]] = OF_NORM, OF_TILT
    if source.given is None:
        widths[MOVE], widths[SIZE] = OF_MOVE, OF_SIZE * is_sized
    is_free = widths > 0

    root = np.linalg.cholesky(source.covariance + 1e-8 * np.eye(2))[np.tril_indices(2)]
    start = np.r_[np.log(source.norm), source.tilt, np.log(source.scale), 0, 0, root * is_sized]
    centres = np.r_[start[NORM], np.zeros(7)]

    def cost(free: Array) -> float:
        values = start.copy()
        values[is_free] = free
        pulls = (values - centres)[is_free] / widths[is_free]
        return float(
            pulls @ pulls / 2 - events.log_ratio(_with_values(source, values), values[MOVE])
        )

    first = start.copy()
    if is_sized and not source.covariance.any():
        first[SIZE] = FIRST_SIZE, 0, FIRST_SIZE
    if not (is_free.any() and events.total.any()):
        return source, 0.0
    unit = np.minimum(widths[is_free], 1)  # so that all parameters are of one size
    best = minimize(lambda x: cost(x * unit), first[is_free] / unit, method="L-BFGS-B", tol=1e-7)
    gain = 2 * (cost(start[is_free]) - best.fun)
    start[is_free] = best.x * unit
    return replace(_with_values(source, start), centre=from_plane(source.centre, start[MOVE])), gain


def significance(
    source: Known, others: Sequence[Known], backgrounds: Sequence[Background]
) -> float:
    """Return the TS of a ``source`` as it is, beside some ``others``."""
    events = _Events(replace(source, norm=1.0, tilt=0.0), others, backgrounds)
    return 2 * events.log_ratio(source, np.zeros(2))


def _with_values(source: Known, values: Array) -> Known:
    xx, xy, yy = values[SIZE]
    root = np.array([[xx, 0], [xy, yy]])
    norm, scale = np.exp(np.clip(values[[NORM, SCALE]], [-300, -2], [300, 2]))
    return replace(source, norm=norm, tilt=values[TILT], scale=scale, covariance=root @ root.T)


class _Events:
    """The events about a ``source`` at norm 1, and all else that they may be."""

    def __init__(
        self, source: Known, others: Sequence[Known], backgrounds: Sequence[Background]
    ) -> None:
        self._radius = source.reach - TAIL + MARGIN
        places, ratios, energies, totals, bins = [], [], [], [], []
        for background in backgrounds:
            camera = background.camera
            if np.hypot(*on_plane(camera.pointing, source.centre[None])) > camera.field + (
                source.reach - TAIL
            ):
                continue
            own = on_plane(source.centre, camera.vectors)
            near = np.flatnonzero(np.hypot(*own) < self._radius)
            rest = background.at_events + sum(each.at_events(camera) for each in others)
            places.append(own[:, near])
            ratios.append(
                source.by_gaussian(camera, camera.vectors[near], camera.band[near]) / rest[near]
            )
            energies.append(camera.energy[camera.band[near] // camera.n_classes])
            totals.append(self._total(source, background))
            bins.append(camera.energy)
        self._places = np.hstack([np.empty((2, 0)), *places])
        self._ratios = np.hstack([np.empty((WIDTHS.size, 0)), *ratios])
        self._log_energy, self._log_bins = (np.log(np.r_[(), *x] / PIVOT) for x in (energies, bins))
        #: The events in each Gaussian, as (each run's energy bin, width).
        self.total = np.vstack([np.empty((0, WIDTHS.size)), *totals])

    def _total(self, source: Known, background: Background) -> Array:
        camera = background.camera
        if source.images is None:
            offset = source.offsets(camera, source.centre[None])
            return camera.at(source.events(camera), offset)[0].sum(axis=1)
        # Its exposure changes across it, and its Gaussians never do: the first stands for them all.
        pixels = FieldPixels.within(camera.field)
        vectors = from_plane(camera.pointing, np.c_[pixels.x, pixels.y][pixels.is_used])
        vectors = vectors[np.hypot(*on_plane(source.centre, vectors)) < self._radius]
        in_bins = light_at([source], camera, vectors).sum(axis=(1, 2)) * pixels.side**2
        return np.outer(in_bins, np.eye(1, WIDTHS.size))

    def log_ratio(self, source: Known, move: Array) -> float:
        """Return ln L with a ``source`` that has made a ``move`` in deg, over that without it."""
        light = (self._ratios * source.gaussians(self._places - move[:, None])).sum(axis=0).clip(0)
        variances = (source.scale * WIDTHS) ** 2 + (np.trace(source.covariance) + move @ move) / 2
        inside = self.total @ -np.expm1(-(self._radius**2) / (2 * variances))
        tilt = float(np.clip(source.tilt, -5, 5))
        of_events = np.log1p(source.norm * np.exp(-tilt * self._log_energy) * light).sum()
        return float(of_events - source.norm * np.exp(-tilt * self._log_bins) @ inside)
