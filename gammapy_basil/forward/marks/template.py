"""A variable with a template as a mark, such as the gammaness."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import log_softmax

from ...engine.terms import KNOTS, Knots, Term
from ...likelihoods.binning import floored
from ...likelihoods.tables import Tabulated, Template
from ...utils.arrays import count_pairs, normalised, quantiles
from ...utils.types import Array
from ..bins import Binned, summed
from ..events import Events
from ..grid import OFF_ALONE, ON_ALONE
from ..run_cells import RunCells
from .base import LEAST_SHARE, Density, Mark, Shapes

if TYPE_CHECKING:
    from ..entries import Entries
    from ..grid import Grid
    from ..groups import Groups
    from ..learning import LearntShape
    from ..sources import Source

#: Unlike templates are put on all their edges together, or on this many if those are more.
MAX_EDGES = 4096
#: An uneven background has a level and a slope of its own in this many ranges of a mark, which hold
#: equal shares of the signal. With fewer, the background-like events would vouch for the others.
N_RANGES = 3
#: The shape changes across the camera by straight lines between these normal scores. At each, the
#: log has these widths per `Counts.places`: 20% per deg², which is the whole radial fall of
#: H.E.S.S.'s acceptance, a tenth of that per deg⁴, and a gradient of 3% per deg.
CAMERA_KNOTS, CAMERA_WIDTHS = np.array([-3.0, -2.0, -0.5, 1.5]), np.array([0.2, 0.02, 0.03])
#: How the name of that term ends.
ACROSS_CAMERA = "across the camera"
#: A shift has kinks where bins run empty, so its pull may have several peaks, of which Laplace's
#: integral sees one. So the normal prior is cut into narrower parts with these middles and this
#: width. In a point of 25 events, one part alone moved the flux by 0.2 of its error.
PART_MIDDLES, PART_WIDTH = 0.9 * np.array([0, -1, 1, -2, 2, -3, 3]), 0.5
PART_LOG_WEIGHTS = log_softmax(-(PART_MIDDLES**2) / (1 - PART_WIDTH**2) / 2)


@dataclass(frozen=True, eq=False)
class TemplateMark(Mark):
    """Gammas have the same distribution wherever they come from. Each cell has one *shape*.

    Attributes
    ----------
    shapes, slices : `~numpy.ndarray`
        The signal's probabilities as (shape, fine bin), and as (shape, variant, slice or 1, fine
        bin). See `Tabulated` for the variants.
    n_signal : `~numpy.ndarray`
        The size of the sample behind each shape.
    background_error : float
        By what share the background may change across the camera in a part of the range.
    """

    shapes: Array
    slices: Array
    n_signal: Array
    background_error: float = 0.0

    prior_parts = tuple(
        (Knots((KNOTS.pulls - middle) / PART_WIDTH), float(log_weight))
        for middle, log_weight in zip(PART_MIDDLES, PART_LOG_WEIGHTS, strict=True)
    )

    @classmethod
    def of(cls, runs: Sequence[RunCells], name: str) -> TemplateMark:
        """Return the mark with this ``name`` in some ``runs``, of which at least one scores it."""
        # Each distinct table, and whether it is of phases. None stands for runs without the mark.
        first: dict[tuple[Tabulated | None, bool], int] = {}
        of_cell, n_shapes, error = [], 0, 0.0
        for each in runs:
            table, index, is_phased = None, np.zeros(each.used.size, dtype=int), False
            if isinstance(template := each.factor(name), Template):
                (table, index), is_phased = (
                    template.tabulated(each.setting()),
                    bool(each.run.phases),
                )
                # On and Off phases come from one place, so they cannot differ across the camera.
                error = max(error, 0.0 if is_phased else template.background_error)
            if (table, is_phased) not in first:
                first[table, is_phased] = n_shapes
                n_shapes += 1 if table is None else len(table.signal)
            of_cell.append(first[table, is_phased] + index)

        edges = _common_edges([table for table, _ in first if table])
        tables = [_on_edges(table, is_phased, edges) for table, is_phased in first]
        slices = _with_common_variants(
            name, [x.signal[:, None] if x.slices is None else x.slices for x in tables]
        )

        def joined(field: str) -> Array:
            return np.concatenate([getattr(table, field) for table in tables])

        samples = np.unique(joined("samples"), return_inverse=True)[1]
        background = Shapes(
            joined("background"), joined("n_background"), samples, np.concatenate(of_cell)
        )
        is_scored = np.repeat(
            [x.factor(name) is not None for x in runs], [x.used.size for x in runs]
        )
        shapes = np.concatenate([table.signal[:, 0] for table in tables])
        return cls(name, edges, background, is_scored, shapes, slices, joined("n_signal"), error)

    def bins_of(
        self, run: RunCells, number: int, events: Events, rows: Array, sizes: Array
    ) -> Array:
        """See `Mark`."""
        if not isinstance(template := run.factor(self.name), Template):
            return 0 * rows
        return self.finder(template.values(run.setting(), events.columns, rows, sizes))

    @property
    def shape_of_cell(self) -> Array:
        """See `Mark`."""
        return self.background.of_cell

    def signal_sample_sizes(self) -> Array:
        """See `Mark`."""
        return np.nan_to_num(self.n_signal, posinf=np.inf)[self.shape_of_cell]

    def mean_signal(self, source: Source, events: Array, part: Array) -> Array:
        """See `Mark`."""
        size = part.max() + 1, len(self.shapes)
        return count_pairs(part, self.shape_of_cell, size, events.sum(axis=1)) @ self.shapes

    def signal(
        self, source: Source, events: Array, component: Array, bin_of: Array | None
    ) -> Density:
        """See `Mark`. A pull of 1 moves the shape all the way to an alternative."""
        example = np.unique(component, return_index=True)[1]
        # As (variant, slice, component, bin).
        tables = summed(np.moveaxis(self.slices[self.shape_of_cell[example]], 0, 2), bin_of)
        if bin_of is not None:
            is_bin = np.arange(tables.shape[-1]) <= bin_of[:, -1:]
            tables = floored(tables, self.signal_sample_sizes()[example, None], is_bin)
        nominal, shifted = tables[0] + LEAST_SHARE, tables[1:]
        if not len(shifted):
            return Density(nominal)
        alternatives = shifted.reshape(-1, KNOTS.pulls.size - 1, *nominal.shape)
        controls = [KNOTS.controls(np.concatenate([tables[:1], each])) for each in alternatives]
        return Density(nominal, (normalised(np.array(controls)) + LEAST_SHARE) / nominal)

    def binned(self, groups: Groups, fine: Binned) -> Binned:
        """See `Mark`. An uneven background has at least a node for each of its ranges."""
        binned = super().binned(groups, fine)
        if not self.background_error:
            return binned
        is_learnt = groups.sample_size(self.background.sizes_by_cell)[:, None] < np.inf
        return binned._replace(
            node_of=np.where(is_learnt, binned.node_of, _range_of(binned.signal))
        )

    @property
    def is_sloped(self) -> bool:
        """See `Mark`."""
        return self.background_error > 0

    def terms(self, grid: Grid, binned: Binned) -> Iterator[Term]:
        """Yield a level and a slope of the On background in each range, if that is uneven."""
        if not self.background_error:
            return
        ranges = _range_of(summed(binned.signal, binned.node_of))
        errors = self.background_error * (grid.groups.sum(self.is_scored) > 0)
        index = grid.groups.cells.marks.index(self)
        values = grid.spread(index, np.eye(N_RANGES)[ranges] * errors[:, None, None])
        yield grid.term(f"{self.name} uneven", values, ON_ALONE)
        if grid.has_levers:
            yield grid.term(f"{self.name} sloped", values * grid.levers[..., :1], ON_ALONE)

    def field_terms(self, learnt: LearntShape, off: Entries) -> Iterator[Term]:
        """Yield the term by which the field's shape differs from the On region's.

        Its prior is the result of a regression of the ``off`` events' places on their marks.
        """
        grid, knots = learnt.grid, np.eye(CAMERA_KNOTS.size)
        cells = grid.groups.cells
        assert cells.off.places is not None
        # As (group, node, knot), and about their means, so that the total background stays.
        lines = np.stack([np.interp(learnt.guess.x, CAMERA_KNOTS, each) for each in knots], axis=2)
        lines -= normalised(learnt.fit.expected)[:, None] @ lines
        lines *= learnt.is_learnt[:, None, None]

        # Cells differ in both places and marks, so each place is taken from its own cell's mean.
        places = cells.off.places * CAMERA_WIDTHS[:, None]
        cell = cells.off.of_entries(np.arange(cells.run.size))
        sums = np.array([np.bincount(cell, each, cells.run.size) for each in places])
        from_mean = places - (sums / np.maximum(cells.off.sizes, 1))[:, cell]
        node = off.values(learnt.index, learnt.binned.node_of)

        roots, centres = [], []
        for group, own_lines in enumerate(lines):
            here = np.flatnonzero(off.group == group)
            marks, spread, size = own_lines[node[here]], from_mean[:, here], max(here.size, 1)
            # The coefficients are as (knot, place), and have normal priors of width 1.
            information = np.kron(marks.T @ marks / size, spread @ spread.T)
            covariance = np.linalg.inv(information + np.eye(len(information)))
            at_mean_place = np.kron(knots, places[:, here] @ normalised(off.weight[here]))
            change = at_mean_place @ covariance @ (spread @ marks).T.ravel()
            root = np.linalg.cholesky(at_mean_place @ covariance @ at_mean_place.T + 1e-12 * knots)
            roots.append(root)
            centres.append(np.linalg.solve(root, change))
        values = grid.spread(learnt.index, lines @ roots)
        yield grid.term(
            f"{self.name} {ACROSS_CAMERA}", values, OFF_ALONE, np.array(centres), is_shared=False
        )


def _range_of(signal: Array) -> Array:
    """Return which of the `N_RANGES` each bin lies in, given the ``signal``'s probabilities."""
    return np.minimum(quantiles(signal) * N_RANGES, N_RANGES - 1).astype(np.intp)


def _common_edges(tables: Sequence[Tabulated]) -> Array:
    edges = np.unique(np.concatenate([table.edges for table in tables]))
    return edges[np.linspace(0, edges.size - 1, min(edges.size, MAX_EDGES)).round().astype(int)]


def _on_edges(table: Tabulated | None, is_phased: bool, edges: Array) -> Tabulated:
    """Return a ``table`` on ``edges`` that span its own. Without one, all is in the first bin."""
    if table is None:
        first_bin, exact = np.eye(1, edges.size - 1), np.array([np.inf])
        return Tabulated(edges, first_bin[None], None, first_bin, exact, exact, np.array([-1]))

    def rebinned(values: Array) -> Array:
        if np.array_equal(table.edges, edges):
            return values
        rows = values.reshape(-1, values.shape[-1])
        cdfs = [np.interp(edges, table.edges, np.r_[0, np.cumsum(row)]) for row in rows]
        return np.maximum(np.diff(cdfs), 0).reshape(*values.shape[:-1], -1)

    return replace(
        table,
        edges=edges,
        signal=rebinned(table.signal),
        slices=None if table.slices is None else rebinned(table.slices),
        background=rebinned(table.background),
        # The background of phases may hold steady gammas, so no shape of it is known.
        n_background=np.zeros(len(table.signal)) if is_phased else table.n_background,
    )


def _with_common_variants(name: str, tables: Sequence[Array]) -> Array:
    """Join ``tables`` as (shape, slice or 1, variant or 1, bin) to `TemplateMark.slices`."""
    try:
        common = np.broadcast_shapes(*(table.shape[1:] for table in tables))
    except ValueError:
        raise ValueError(
            f"The runs' {name} templates have different numbers of alternatives. Give each the "
            "same number, in the same order."
        ) from None
    return np.concatenate([np.broadcast_to(x, (len(x), *common)) for x in tables]).swapaxes(1, 2)
