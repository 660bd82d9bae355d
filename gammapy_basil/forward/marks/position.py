"""The position as a mark: a source folded with each run's PSF, on a nearly flat background."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from ...engine.terms import KNOTS, Term
from ...likelihoods.aperture import Aperture, PositionBins
from ...likelihoods.binning import floored
from ...likelihoods.dependence import SLICE_WIDTHS
from ...likelihoods.direction import POSITION, require_psf, squared_distance
from ...likelihoods.pixels import pixel_of
from ...likelihoods.psf_table import RAD
from ...likelihoods.sky_shape import SkyShape
from ...utils.columns import REGION_PA, read_column
from ...utils.types import Array
from ..bins import Binned, Components, summed
from ..events import Events
from ..run_cells import RunCells
from .base import LEAST_SHARE, Density, Mark, Shapes, by_owner
from .optics import Optics, View, area_gains
from .slope import Slope

if TYPE_CHECKING:
    from ..grid import Grid
    from ..groups import Groups
    from ..sources import Source

#: The background may plausibly change by this share per deg across the region. The curvature of
#: `slope` gives that at an offset of 0.4 deg.
GRADIENT = 0.7
#: The prior of a gradient, in plausible ones. A wider one would let a few events at one side pass
#: for background. benchmarks/positions/sky.py shows the positions' bias that remains.
GRADIENT_WIDTH = 1.5
#: Neither it nor the slope changes the background's log by much more than this, from the centre to
#: the rim. No camera does. And the nodes cannot follow more, so a very bright source would pass for
#: background between them.
STEEPEST = 3.0


@dataclass(frozen=True, eq=False)
class PositionMark(Mark):
    """It says how many of a source's events fall into the region too, so all `Cells` have one.

    If no run scores the position, it has a single bin.

    Attributes
    ----------
    in_pixels : bool
        Whether its bins are pixels, or else rings.
    optics, optics_of : sequence of `Optics`, `~numpy.ndarray`
        Each run's, and which each cell has.
    own_bin : `~numpy.ndarray`
        Each cell's energy bin in its run.
    gains : `~numpy.ndarray`
        `area_gains` as (cell, knot or 1, true energy).
    slope : `Slope`
        What is known of the background's slope.
    """

    in_pixels: bool
    optics: Sequence[Optics]
    optics_of: Array
    own_bin: Array
    gains: Array
    slope: Slope

    follows_source = True

    @classmethod
    def of(cls, runs: Sequence[RunCells], bins: PositionBins) -> PositionMark:
        """Return the mark of some ``runs``, with these ``bins``."""
        optics: list[Optics] = []
        optics_of, gains = [], []
        for each in runs:
            run, direction = each.run, each.direction
            if direction is not None:
                require_psf(each.setting())
            radii = None if run.geometry is None else run.geometry.radii(each.energy[each.used])
            distinct, own = np.unique(
                np.zeros(each.used.size) if radii is None else radii, return_inverse=True
            )
            optics_of.append(len(optics) + own)
            optics += [Optics(run, direction, bins, radius or None) for radius in distinct.tolist()]
            gains.append(np.ones((each.used.size, 1, len(run.response))))
            if (rad_max := each.kept_radii()) is not None and run.psf is not None:
                gains[-1] = area_gains(run.psf, rad_max, optics[-1].view.scales)

        is_phased = np.repeat([bool(x.run.phases) for x in runs], [x.used.size for x in runs])
        of_cell = np.concatenate(optics_of)
        apertures = [each.view.aperture if each.view.scales else None for each in optics]
        radius = np.array([0.0 if each is None else each.radius for each in apertures])[of_cell]
        edges = next((each.edges for each in apertures if each), np.array([0.0, 1.0]))
        return cls(
            POSITION,
            edges,
            _flat_background(apertures, of_cell, is_phased & (radius > 0), edges.size - 1),
            radius > 0,
            bins == PositionBins.PIXELS and edges.size > 2,
            optics,
            of_cell,
            np.concatenate([each.parent[each.used] for each in runs]),
            _joined_gains(gains),
            Slope(radius * ~is_phased, np.zeros((len(runs), edges.size - 1))),
        )

    def select(self, cells: Array) -> Self:
        """See `Mark`."""
        slope = self.slope._replace(radius=self.slope.radius[cells])
        arrays = {name: getattr(self, name)[cells] for name in ("optics_of", "own_bin", "gains")}
        return replace(super().select(cells), **arrays, slope=slope)

    def bins_of(
        self, run: RunCells, number: int, events: Events, rows: Array, sizes: Array
    ) -> Array:
        """See `Mark`."""
        if run.direction is None or run.run.geometry is None:
            return 0 * rows
        t = squared_distance(run.run.geometry, events.columns, rows, run.run.name)
        if not self.in_pixels:
            return self.finder(t)
        return pixel_of(t, read_column(events.columns, REGION_PA, f"run {run.run.name}", rows=rows))

    # The signal.

    @property
    def open_radius(self) -> float:
        """The least of the `Optics.open_radius`."""
        return min(optics.open_radius for optics, _ in self._cells_of_optics)

    def share(self, shape: SkyShape | None) -> Array:
        """Return the factor on the response for a source's ``shape``, as (cell, true energy)."""
        return self._scored_share if shape is None else self._share(shape)

    @cached_property
    def _scored_share(self) -> Array:
        return self._share(None)

    def _share(self, shape: SkyShape | None) -> Array:
        result = self.gains[:, 0].copy()
        for optics, cells in self._cells_of_optics:
            share, change = optics.share(shape), optics.change(shape)
            result[cells, : share.size] *= share
            if change is not None:
                result[cells, : len(change)] *= change.T[self.own_bin[cells]]
        return result

    def off_share(self, shape: SkyShape | None) -> Array:
        """Return the same as `share`, for alpha times a ``shape``'s Off events."""
        result = np.zeros(self.gains[:, 0].shape)
        for optics, cells in self._cells_of_optics:
            if (share := optics.off_share(shape)) is not None:
                result[cells, : len(share)] = share.T[self.own_bin[cells]]
        return result

    def spread_evenly(self, events: Array, components: Components) -> Array:
        """Spread each cell's ``events`` over its region, as (one of the ``components``, bin)."""
        flat = self.background.tables[self.background.of_cell[components.example]]
        return flat * np.bincount(components.of_cell, events)[:, None]

    @cached_property
    def _cells_of_optics(self) -> list[tuple[Optics, Array]]:
        order = np.argsort(self.optics_of, kind="stable")
        used, starts = np.unique(self.optics_of[order], return_index=True)
        return [(self.optics[x], y) for x, y in zip(used, np.split(order, starts[1:]), strict=True)]

    def mean_signal(self, source: Source, events: Array, part: Array) -> Array:
        """See `Mark`."""
        return self._light(source, events, part, n_knots=1)[0].clip(0)

    def signal(
        self, source: Source, events: Array, component: Array, bin_of: Array | None
    ) -> Density:
        """See `Mark`. A pull of 1 widens the PSF by the factor exp(``scale_error``)."""
        light = summed(self._light(source, events, component, self._n_knots), bin_of)
        least = LEAST_SHARE * events.sum() + 1e-300
        nominal, factors = light[:1].clip(0) + least, None
        if self._n_knots > 1:
            factors = ((KNOTS.controls(light) + least) / nominal)[None, :, None]
        if any(each.reach is not None for each in self.optics):
            # A wider PSF leaves the slices' shares of a bin as they are. A thin slice rings.
            slices = summed(self._in_slices(source, events, component), bin_of).clip(0)
            slices[-1] += least  # events where the PSF has ended belong to its tail
            nominal = nominal * (slices / slices.sum(axis=0))
        return Density(nominal, factors)

    @cached_property
    def _n_knots(self) -> int:
        return max(len(set(each.view.scales)) for each in self.optics) or 1

    def _light(self, source: Source, events: Array, part: Array, n_knots: int) -> Array:
        """Return a source's events for the first ``n_knots`` widths, as (knot, part, bin)."""
        result = np.zeros((n_knots, part.max() + 1, self.edges.size - 1))
        result[:, :, 0] = np.bincount(part, events.sum(axis=1) * ~self.is_scored)

        gains = self.gains[:, :n_knots]
        kernels: dict[View, Array] = defaultdict(
            lambda: np.zeros((gains.shape[1], result.shape[1], RAD.size))
        )
        for optics, parts, whole in self._whole_light(
            source, events[:, None] * (gains / gains[:, :1]), part
        ):
            kernels[optics.view][:, parts] += whole.swapaxes(0, 1) @ optics.psf(source.shape)
        for view, psfs in kernels.items():
            result += view.folded(view.widen(psfs, n_knots), source)
        return result

    def _in_slices(self, source: Source, events: Array, part: Array) -> Array:
        """Return a source's events in each slice of the PSF, as (slice, part, bin)."""
        shape = SLICE_WIDTHS.size, part.max() + 1
        result = np.zeros((*shape, self.edges.size - 1))
        result[:, :, 0] = np.bincount(part, events.sum(axis=1) * ~self.is_scored) / shape[0]

        kernels: dict[View, Array] = defaultdict(lambda: np.zeros((*shape, RAD.size)))
        for optics, parts, whole in self._whole_light(source, events, part):
            if optics.reach is None:  # this run's templates are the same in all slices
                kernels[optics.view][:, parts] += whole @ optics.psf(source.shape) / shape[0]
            else:
                kernels[optics.view][:, parts] += whole @ optics.slices(source.shape).swapaxes(0, 1)
        for view, psfs in kernels.items():
            widened = view.widen(psfs.reshape(1, -1, RAD.size), 1).reshape(psfs.shape)
            result += view.folded(widened, source)
        return result

    def _whole_light(
        self, source: Source, events: Array, part: Array
    ) -> Iterator[tuple[Optics, Array, Array]]:
        """Yield each optics that scores, its parts, and their ``events`` with all light inside."""
        for index, parts, sums in by_owner(self.optics_of, part, events):
            optics = self.optics[index]
            if optics.view.scales and sums.any():
                contained = optics.contained(source.shape)
                yield optics, parts, sums[..., : contained.size] / contained

    # The bins and the background's terms.

    @property
    def has_many_bins(self) -> bool:
        """Whether any run scores the position."""
        return self.edges.size > 2

    @property
    def may_widen(self) -> bool:
        """Only the finest rings may: a source can move among pixels, and their rings."""
        return self.edges.size - 1 == PositionBins.RINGS.value

    @property
    def has_gradient(self) -> bool:
        """Whether the background may change from one side of the region to the other."""
        return self.in_pixels and not self.has_sample

    def binned(self, groups: Groups, fine: Binned) -> Binned:
        """See `Mark`. Pixels stay as they are."""
        if self.has_gradient:
            return fine._replace(background=floored(fine.background, np.inf))
        return super().binned(groups, fine)

    def terms(self, grid: Grid, binned: Binned) -> Iterator[Term]:
        """Yield the slope from the centre to the rim, and any gradient to the east and north."""
        if (prior := grid.slope).strength:
            widths = prior.strength * prior.width * (grid.groups.sum(self.slope.radius) > 0)
            values = widths[:, None, None] * grid.levers[..., :1]
            slope = grid.term("slope", values, centre=prior.mean / prior.width)
            yield slope._replace(reach=STEEPEST / (prior.strength * prior.width))
        if self.has_gradient:
            width = GRADIENT_WIDTH * GRADIENT * self.slope.radius.max()
            gradient = grid.term("gradient", width * grid.levers[..., 1:])
            yield gradient._replace(reach=STEEPEST / max(width, 1e-30))


def _flat_background(
    apertures: Sequence[Aperture | None], aperture_of: Array, is_phased: Array, n_bins: int
) -> Shapes:
    """Return each cell's shares of the area. Without an aperture, all is in the first bin."""
    shares = [np.eye(1, n_bins)[0] if each is None else each.shares for each in apertures]
    distinct = {each.tobytes(): each for each in shares}
    index = np.array([list(distinct).index(each.tobytes()) for each in shares])[aperture_of]
    # The background of phases may hold steady gammas, so no shape of it is known.
    tables, sizes = (
        np.repeat(list(distinct.values()), 2, axis=0),
        np.tile([np.inf, 0], len(distinct)),
    )
    return Shapes.separate(tables, sizes, 2 * index + is_phased)


def _joined_gains(gains: Sequence[Array]) -> Array:
    """Join the runs' gains, which may differ in their knots and true energies."""
    _, n_knots, n_true = np.max([each.shape for each in gains], axis=0)
    result = np.ones((sum(map(len, gains)), n_knots, n_true))
    for part, own in zip(np.split(result, np.cumsum(list(map(len, gains)))), gains, strict=False):
        part[..., : own.shape[2]] = own
    return result
