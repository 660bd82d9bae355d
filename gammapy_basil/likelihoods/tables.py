"""A template: any column's distributions, tabulated in bins of energy, as a factor."""

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..engine.terms import KNOTS
from ..utils.columns import ENERGY, THETA2, UNITS, Columns, read_column
from ..utils.files import Content
from ..utils.types import Array
from .binning import floored, to_cdf
from .dependence import Dependence
from .estimation import Tables
from .factor import Setting
from .shape import Shape, outside

#: Energies and radii that differ by less than these shares are equal but for rounding.
ENERGY_ROUNDING, RADIUS_ROUNDING = 1e-6, 1e-3
#: A break this close to an edge of a run's bins, in ln E, makes no cell of its own.
SAME_EDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Some of a template's distributions, as probabilities in the bins between common ``edges``."""

    edges: Array
    #: As (shape, variant, bin). The first variant is the nominal one, and the others are each
    #: alternative at the other `KNOTS`.
    signal: Array
    #: If it depends on the direction, the same as (shape, slice of the PSF, variant, bin).
    slices: Array | None
    #: As (shape, bin).
    background: Array
    #: For each shape: the sizes of the two samples, and a number that tells the second from others.
    n_signal: Array
    n_background: Array
    samples: Array


@dataclass(frozen=True, eq=False)
class Template:
    """A `~gammapy_basil.likelihoods.factor.Factor`, which `TemplateLikelihood` shows to users."""

    column: str
    tables: Tables
    unit: str
    #: The lowest and highest value that passes, as (energy bin, 2).
    cuts: Array
    #: Other signal CDFs, as (alternative, energy bin, edge).
    alternatives: Array
    dependence: Dependence | None = None
    #: See `TemplateLikelihood.with_background_error`.
    background_error: float = 0.0
    #: The altitude and azimuth in deg that it was simulated for, and the templates of other
    #: pointings. A run is scored with one of them alone: see `conditions`.
    pointing: tuple[float, float] | None = None
    elsewhere: tuple["Template", ...] = ()
    #: For one that is given θ²: where the slices of the PSF beside it end, in deg, if that is short
    #: of its own reach. None if no PSF is scored. It is set by `joint.linked`, and is not stored.
    psf_reach: float | None = np.inf
    #: What `_on_common_bins` gave. Runs that get the very same arrays share their shapes.
    _binned: dict[tuple[float, ...], Tabulated] = field(
        default_factory=dict, init=False, repr=False
    )

    @classmethod
    def of(
        cls,
        column: str,
        tables: Tables,
        unit: str = "",
        cuts: Array | None = None,
        alternatives: Array | None = None,
        dependence: Dependence | None = None,
        pointing: tuple[float, float] | None = None,
    ) -> "Template":
        """Build one, by default without cuts or alternatives."""
        return cls(
            column,
            tables,
            unit or UNITS.get(column.upper(), ""),
            np.tile([-np.inf, np.inf], (len(tables.signal), 1)) if cuts is None else cuts,
            np.empty((0, *tables.signal.shape)) if alternatives is None else alternatives,
            dependence,
            pointing=pointing,
        )

    @staticmethod
    def of_nodes(nodes: Sequence["Template"]) -> "Template":
        """Join the templates of several pointings."""
        return replace(nodes[0], elsewhere=tuple(nodes[1:])) if len(nodes) > 1 else nodes[0]

    @cached_property
    def nodes(self) -> tuple["Template", ...]:
        """Invert `of_nodes`."""
        return (replace(self, elsewhere=()) if self.elsewhere else self, *self.elsewhere)

    @property
    def has_background(self) -> bool:
        """Whether it was built with one. If not, the signal's table stands in for it."""
        tables = self.tables
        return bool(tables.n_background.any()) or not np.array_equal(
            tables.background, tables.signal
        )

    def require_background(self, purpose: str) -> None:
        """Raise unless it was built with a background."""
        if not self.has_background:
            raise ValueError(
                f"The {self.column} template has no background sample, which {purpose} needs. "
                "Build it with one, such as dataset.events_off."
            )

    def require_one_pointing(self, purpose: str) -> None:
        """Raise if it has several."""
        if self.elsewhere:
            raise ValueError(
                f"The {self.column} template has {len(self.nodes)} pointings, and {purpose} needs "
                "one. Build it from the simulation of a single pointing."
            )

    @property
    def name(self) -> str:
        """See `Factor`."""
        return self.column.upper()

    def content(self) -> Content:
        """Return what a file holds."""
        return {
            "column": self.column,
            "unit": self.unit,
            "cuts": self.cuts,
            "alternatives": self.alternatives,
            **self.tables._asdict(),
            **({} if self.dependence is None else self.dependence._asdict()),
            "background_error": self.background_error,
            "pointing": self.pointing,
            "elsewhere": [other.content() for other in self.elsewhere],
        }

    @classmethod
    def from_content(cls, content: Content) -> "Template":
        """Invert `content`. Version 1 of the file has nothing from the dependence on."""
        dependence, pointing = None, content.get("pointing")
        if "reach" in content:
            dependence = Dependence(*(content[name] for name in Dependence._fields))
        return cls(
            content["column"],
            Tables(*(content[name] for name in Tables._fields)),
            content["unit"],
            content["cuts"],
            content["alternatives"],
            dependence,
            content.get("background_error", 0.0),
            pointing and (pointing[0], pointing[1]),
            tuple(map(cls.from_content, content.get("elsewhere", ()))),
        )

    @cached_property
    def digest(self) -> bytes:
        """See `Factor`."""
        own = self.content() | {"pointing": self.pointing or (), "elsewhere": ()}
        parts = [np.asarray(value).tobytes() for value in own.values()]
        parts.append(repr(self.psf_reach).encode())
        return hashlib.sha256(b"".join(parts + [o.digest for o in self.elsewhere])).digest()

    def with_cuts(self, energy_edges: Array, cuts: Array) -> "Template":
        """Return a copy with further cuts, given as (bin, 2) between edges in TeV."""
        result = self.regridded(energy_edges, self.tables.edges)
        given = cuts[np.searchsorted(energy_edges[1:-1], result.tables.energy_edges[:-1], "right")]
        low, high = np.maximum(result.cuts, given)[:, 0], np.minimum(result.cuts, given)[:, 1]
        result = replace(result, cuts=np.stack([low, high], axis=1))
        _ = result.shapes  # a cut that leaves nothing fails here, not in the analysis
        return result

    def with_alternative(self, other: "Template") -> "Template":
        """Return a copy that has another template's signal as one more alternative."""
        edges = np.union1d(self.tables.edges, other.tables.edges)
        result = self.regridded(other.tables.energy_edges, edges)
        other = other.regridded(result.tables.energy_edges, edges)
        # Compare like with like: this template's signal outside the other's cut stays put.
        signal = other.tables.signal.copy()
        for cdf, own, cut in zip(signal, result.tables.signal, other.cuts, strict=True):
            at_cut, own_at_cut = np.interp(cut, edges, cdf), np.interp(cut, edges, own)
            rescaled = own_at_cut[0] + (cdf - at_cut[0]) * np.ptp(own_at_cut) / np.ptp(at_cut)
            cdf[:] = np.where((edges > cut[0]) & (edges < cut[1]), rescaled, own)
        return replace(result, alternatives=np.concatenate([result.alternatives, signal[None]]))

    def regridded(self, energy_edges: Array, edges: Array) -> "Template":
        """Return the same template on finer bins, over the energies that both cover."""
        tables, own = self.tables, self.tables.energy_edges
        joint = np.union1d(own, energy_edges)
        joint = joint[
            (joint >= max(own[0], energy_edges[0])) & (joint <= min(own[-1], energy_edges[-1]))
        ]
        if joint.size < 2:
            raise ValueError("The template does not cover any of these energies. Check their unit.")
        row = np.searchsorted(own[1:-1], joint[:-1], side="right")

        def resample(cdf: Array) -> Array:
            values = [np.interp(edges, tables.edges, c) for c in cdf.reshape(-1, cdf.shape[-1])]
            return np.reshape(values, (*cdf.shape[:-1], edges.size))[..., row, :]

        new = Tables(
            joint,
            edges,
            resample(tables.signal),
            resample(tables.background),
            tables.n_signal[row],
            tables.n_background[row],
        )
        return replace(
            self,
            tables=new,
            cuts=self.cuts[row],
            alternatives=resample(self.alternatives),
            dependence=self.dependence and self.dependence.in_bins(row),
        )

    @cached_property
    def shapes(self) -> list[Shape]:
        """Each energy bin's distributions, normalised over its cut."""
        tables = self.tables
        return [
            Shape(
                tables.edges,
                _shifted(tables.signal[i], self.alternatives[:, i]),
                tables.background[i],
                tables.n_signal[i],
                tables.n_background[i],
                copula=self.dependence and self.dependence.at(i),
            ).restricted(*cut)
            for i, cut in enumerate(self.cuts)
        ]

    def energy_index(self, energy: Array) -> Array:
        """Return the bin of each energy in TeV."""
        return np.searchsorted(self.tables.energy_edges[1:-1], energy, side="right")

    def energy_breaks(self) -> Array:
        """See `Factor`."""
        return self.tables.energy_edges[1:-1]

    def _ends(self, setting: Setting) -> tuple[tuple[float, ...], Array]:
        """Return the cuts in θ² that change the distributions, and which one each cell has."""
        is_cut = self.name == THETA2 or self.psf_reach is None
        radii = setting.geometry.radii(setting.energy) if is_cut else None
        if self.name == THETA2:
            self._check_radii(radii, setting)
        if radii is None:
            return ((self.psf_reach or np.inf) ** 2,), np.zeros(setting.energy.size, dtype=int)
        ends, end_of = np.unique(radii**2, return_inverse=True)
        return tuple(ends.tolist()), end_of

    def _check_radii(self, radii: Array | None, setting: Setting) -> None:
        """Raise unless a template of θ² covers On regions with these radii in deg."""
        if radii is None:
            raise ValueError(
                f"A θ² template needs a circular On region, and run {setting.name} has another. "
                "Use PSFLikelihood, which takes any region."
            )
        if radii.max(initial=0) ** 2 > self.cuts.max() * (1 + RADIUS_ROUNDING):
            raise ValueError(
                f"The On region of run {setting.name} reaches {radii.max():.3g} deg, outside the "
                f"θ² template's cut at {self.cuts.max() ** 0.5:.3g} deg. Use a smaller region."
            )

    def shapes_in(self, setting: Setting) -> tuple[list[Shape], Array]:
        """Return the distributions within a run's On region, and which one each cell has."""
        ends, end_of = self._ends(setting)
        return self._cut_at(ends), self._shape_index(end_of, setting)

    def _shape_index(self, end_of: Array, setting: Setting) -> Array:
        """Return each cell's place among the shapes of `_cut_at`."""
        return end_of * len(self.shapes) + self.energy_index(setting.energy)

    def _cut_at(self, ends: tuple[float, ...]) -> list[Shape]:
        if self.name == THETA2:
            return [shape.restricted(-np.inf, end) for end in ends for shape in self.shapes]
        if self.psf_reach == np.inf:
            return self.shapes
        inner = [_within(shape, end) for end in ends for shape in self.shapes]
        return inner if self.psf_reach else [replace(shape, copula=None) for shape in inner]

    def _on_common_bins(self, shapes: Sequence[Shape]) -> Tabulated:
        edges = np.unique(np.concatenate([shape.edges for shape in shapes]))
        signal, background = zip(
            *(shape.probabilities(edges[1:-1]) for shape in shapes), strict=True
        )
        sizes = np.array([[shape.n_signal, shape.n_background] for shape in shapes]).T
        # No cut changes the table itself, so that tells which sample a background is from.
        samples = np.resize(
            [zlib.crc32(cdf.tobytes()) for cdf in self.tables.background], len(shapes)
        )
        slices = shapes[0].copula and np.array([shape.in_slices(edges[1:-1]) for shape in shapes])
        n_signal, n_background = sizes
        return Tabulated(
            edges, np.array(signal), slices, np.array(background), n_signal, n_background, samples
        )

    def tabulated(self, setting: Setting) -> tuple[Tabulated, Array]:
        """Return `shapes_in` a ``setting``, on common bins."""
        ends, end_of = self._ends(setting)
        if ends not in self._binned:
            self._binned[ends] = self._on_common_bins(self._cut_at(ends))
        return self._binned[ends], self._shape_index(end_of, setting)

    def values(self, setting: Setting, columns: Columns, rows: Array, sizes: Array) -> Array:
        """Return the variable for some events. Those that it does not cover are an error.

        ``rows`` are their places in the ``columns``, in order of the ``setting``'s cells, with
        ``sizes`` in each cell.
        """
        what = f"run {setting.name}"
        x = read_column(columns, self.column, what, self.unit, rows)
        if not x.size:
            return x
        if np.isfinite(self.tables.energy_edges[-1]) or self.tables.energy_edges[0]:
            self.check_covers(read_column(columns, ENERGY, what, rows=rows), what)
        cuts = self.cuts[self.energy_index(setting.energy)]
        if self.name == THETA2:  # the region has made this cut, with Gammapy's own rounding
            ends, end_of = self._ends(setting)
            return np.minimum(x, np.repeat(np.minimum(cuts[:, 1], np.array(ends)[end_of]), sizes))
        tightest = cuts[:, 0].max(), cuts[:, 1].min()
        if outside(np.array([x.min(), x.max()]), *tightest).any():
            return self._within_cuts(x, np.repeat(cuts, sizes, axis=0), columns, rows, what)
        return x

    def _within_cuts(
        self, x: Array, cuts: Array, columns: Columns, rows: Array, what: str
    ) -> Array:
        """Return values inside their cells' cuts, which are as (event, 2), or raise.

        A cut's energy edge may lie just within a cell. The few events beyond it had another cut,
        and are moved to the cell's.
        """
        failing = np.flatnonzero(outside(x, *cuts.T))
        if not failing.size:
            return x
        energy = read_column(columns, ENERGY, what, rows=rows)[failing]
        nearby = self.cuts[self.energy_index(energy * np.exp([[-SAME_EDGE], [SAME_EDGE]]))]
        loosest = np.c_[nearby[..., 0].min(axis=0), nearby[..., 1].max(axis=0)]
        self._check_cuts(x[failing], loosest, what)
        moved = x.copy()
        moved[failing] = np.clip(x[failing], *cuts[failing].T)
        return moved

    def check_covers(self, energy: Array, what: str) -> None:
        """Raise unless the template covers these energies in TeV."""
        low, high = self.tables.energy_edges[[0, -1]]
        lowest, highest = energy.min(initial=np.inf), energy.max(initial=0)
        if lowest < low * (1 - ENERGY_ROUNDING) or highest > high * (1 + ENERGY_ROUNDING):
            raise ValueError(
                f"The {self.column} template covers energies from {low:.3g} to {high:.3g} TeV, but "
                f"the events of {what} reach from {lowest:.3g} to {highest:.3g} TeV. "
                "Use samples that cover them, or narrow the energy range with the edges or a mask."
            )

    def _check_cuts(self, x: Array, cuts: Array, what: str) -> None:
        failing = np.flatnonzero(outside(x, *cuts.T))
        if failing.size:
            low, high = cuts[failing[0]]
            raise ValueError(
                f"{failing.size} events of {what} have {self.column} outside the template's cut "
                f"from {low:g} to {high:g}, such as {x[failing[0]]:g}. Give the "
                "template the cut that the data have passed, or apply its cut to the data."
            )

    def log_ratio(self, columns: Columns) -> Array:
        """Return the log of each event's signal density over its background density."""
        self.require_background("log_ratio")
        self.require_one_pointing("log_ratio")
        x = read_column(columns, self.column, "the table", self.unit)
        energy = read_column(columns, ENERGY, "the table")
        self.check_covers(energy, "the table")
        index, result = self.energy_index(energy), np.empty(x.size)
        self._check_cuts(x, self.cuts[index], "the table")
        for value in np.unique(index):
            here = index == value
            shape = self.shapes[value]
            edges, signal, background = shape.binned()
            bin_of = edges[1:-1].searchsorted(x[here], "right")
            if shape.copula is None:
                result[here] = np.log(signal / background)[bin_of]
                continue
            slice_of = shape.copula.theta2[1:-1].searchsorted(
                read_column(columns, THETA2, "the table")[here]
            )
            in_slices = floored(shape.in_slices(edges[1:-1])[:, 0], shape.n_signal)
            result[here] = np.log(in_slices / background)[slice_of, bin_of]
        return result


def _within(shape: Shape, theta2: float) -> Shape:
    """Return the distributions with the gammas up to a θ² in deg² alone."""
    assert shape.copula is not None
    inner = shape.copula.within(theta2)
    signal = np.interp(shape.signal, shape.copula.levels, inner.levels)
    return replace(shape, signal=signal, copula=inner)


def _shifted(nominal: Array, alternatives: Array) -> Array:
    """Return a CDF, and then its shifts towards each alternative by the pulls `KNOTS`.

    A pull of 1 goes all the way. Where a bin would become negative, its neighbours make up for it.
    """
    shifted = (
        nominal + pull * (other - nominal) for other in alternatives for pull in KNOTS.pulls[1:]
    )
    return np.array([nominal, *(to_cdf(np.diff(cdf)) for cdf in shifted)])
