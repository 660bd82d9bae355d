"""Densities of any event column, given the energy."""

import hashlib
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from gammapy.maps import MapAxis
from numpy.typing import ArrayLike

from ..stats.binning import MIN_BACKGROUND, to_cdf
from ..utils.columns import ENERGY, UNITS, columns_of, read_column
from ..utils.files import pack, read_fits, unpack, write_fits
from ..utils.messages import warn
from ..utils.types import Array
from ..visualization.distributions import plot_densities
from . import estimation, samples
from .core import EventLikelihood
from .estimation import ALL_ENERGIES, Tables
from .shape import PULLS, Shape

Cut = tuple[float, float]


class TemplateLikelihood(EventLikelihood):
    """The signal and background densities of one event column, given the energy.

    Build it with `from_events`, `from_on_off`, `from_histograms`, `from_functions` or `read`.
    It chooses its own bins. Unless its background sample is far larger than the background to
    be measured, an analysis takes the background's shape from the dataset's own Off events and
    integrates over its uncertainty, so that noise in the template cannot invent a source.

    Attributes
    ----------
    column : str
        The event column. Letter case does not matter.
    """

    def __init__(
        self,
        column: str,
        tables: Tables,
        unit: str = "",
        cuts: Array | None = None,
        alternatives: Array | None = None,
    ) -> None:
        self.column, self._tables = column, tables
        self._unit = unit or UNITS.get(column.upper(), "")
        bins = len(tables.signal)
        self._cuts = np.tile([-np.inf, np.inf], (bins, 1)) if cuts is None else cuts
        self._alternatives = (
            np.empty((0, *tables.signal.shape)) if alternatives is None else alternatives
        )
        self.cut = (float(self._cuts.min()), float(self._cuts.max()))
        self._shapes: dict[tuple[int, float], Shape] = {}

    @classmethod
    def from_events(
        cls,
        column: str,
        signal: Any,
        background: Any,
        energy_axis: MapAxis | None = None,
        *,
        weights: ArrayLike | str | None = None,
        cut: Cut | None = None,
    ) -> "TemplateLikelihood":
        """Estimate the densities from simulated gammas and Off events.

        Parameters
        ----------
        column : str
            The event column, such as ``"GAMMANESS"``.
        signal, background : `~gammapy.data.EventList` or `~astropy.table.Table`
            The samples. They need the column and the reconstructed ``ENERGY``, which is in TeV
            if it has no unit. A sample at a single energy stands for all energies.
        energy_axis : `~gammapy.maps.MapAxis`, optional
            The energy bins; those with too few events are merged. By default the samples decide.
        weights : array_like or str, optional
            Weights of the signal events, or their column.
        cut : tuple of float, optional
            The cut that the data have passed, as for `with_cut`.

        Returns
        -------
        `TemplateLikelihood`
        """
        edges, unit = _edges(energy_axis), samples.unit_of(signal, column, "the signal sample")
        tables = estimation.from_samples(
            samples.read_sample(signal, column, unit, "the signal sample", edges, weights),
            samples.read_sample(background, column, unit, "the background sample", edges),
            edges,
        )
        if tables.n_background.max() < 2 * MIN_BACKGROUND:
            warn(
                f"The background sample of {column} is too small to gain anything. "
                "Use a few hundred Off events or more."
            )
        template = cls(column, tables, unit)
        return template if cut is None else template.with_cut(*cut)

    @classmethod
    def from_on_off(
        cls, column: str, datasets: Any, energy_axis: MapAxis | None = None
    ) -> "TemplateLikelihood":
        """Estimate the signal's density from On minus Off of a bright source.

        Parameters
        ----------
        column : str
            The event column. For ``"THETA2"`` the background is flat, and on ``RAD_MAX`` data
            the template is of ``THETA2_FRACTION``, which is θ² over the squared ``RAD_MAX``.
        datasets : `BasilDataset` or `~gammapy.datasets.Datasets`
            The bright source. Their masks are obeyed, and their Off events give the background.
        energy_axis : `~gammapy.maps.MapAxis`, optional
            As for `from_events`.

        Returns
        -------
        `TemplateLikelihood`
        """
        edges = _edges(energy_axis)
        column, unit, excess, off, end = samples.on_minus_off(column, datasets)
        excess, off = (samples.on_axis(sample, edges, "the datasets") for sample in (excess, off))
        if end is None:
            return cls(column, estimation.from_samples(excess, off, edges), unit)
        tables = estimation.from_samples(excess, None, edges)
        x = np.r_[0.0, np.clip(tables.edges[1:-1], 1e-9 * end, (1 - 1e-9) * end), end]
        flat = np.tile(x / end, (len(tables.signal), 1))
        tables = tables._replace(
            edges=x,
            background=flat,
            n_background=np.full(len(flat), samples.flat_sample_size(datasets)),
        )
        return cls(column, tables, unit).with_cut(0.0, end)

    @classmethod
    def from_histograms(
        cls,
        column: str,
        edges: ArrayLike,
        signal: ArrayLike,
        background: ArrayLike,
        energy_axis: MapAxis | None = None,
        *,
        n_background: float | None = None,
    ) -> "TemplateLikelihood":
        """Build from ready-made histograms.

        Parameters
        ----------
        column : str
            The event column.
        edges : array_like
            The bins' edges, in the column's unit. The outer ones are the cut.
        signal, background : array_like
            Counts or rates per bin, not densities, with shape (bin,) or (energy bin, bin).
            The signal may be negative in some bins.
        energy_axis : `~gammapy.maps.MapAxis`, optional
            The energy bins. Without it, the template does not depend on energy.
        n_background : float, optional
            The number of events behind the background histogram, per energy bin; ``np.inf`` if
            it is exact. By default whole numbers are taken as counts. Rates are not trusted, and
            the analysis uses the dataset's Off events instead.

        Returns
        -------
        `TemplateLikelihood`
        """
        unit = UNITS.get(column.upper(), str(getattr(edges, "unit", "")))
        x = read_column({column: edges}, column, "the edges", unit)
        energy_edges = _edges(energy_axis)
        energy_edges = ALL_ENERGIES if energy_edges is None else energy_edges
        shape = (energy_edges.size - 1, x.size - 1)
        weights = [np.atleast_2d(np.asarray(h, dtype=float)) for h in (signal, background)]
        if not (np.diff(x) > 0).all() or any(h.shape != shape for h in weights):
            raise ValueError(
                f"The edges must rise, and both histograms have shape {shape} for (energy bin, "
                f"bin); got {weights[0].shape} and {weights[1].shape}."
            )
        sizes = [
            h.sum(axis=1) if (h == np.round(h)).all() else np.full(len(h), unknown)
            for h, unknown in zip(weights, (np.inf, np.nan), strict=True)
        ]
        if n_background is not None:
            sizes[1] = np.full(shape[0], n_background, dtype=float)
        tables = estimation.from_weights(energy_edges, x, *weights, *sizes)
        return cls(column, tables, unit).with_cut(x[0], x[-1])

    @classmethod
    def from_functions(
        cls,
        column: str,
        signal: Callable[..., Any],
        background: Callable[..., Any],
        cut: Cut,
        energy_axis: MapAxis | None = None,
    ) -> "TemplateLikelihood":
        """Tabulate two densities, which are taken as exact.

        Parameters
        ----------
        column : str
            The event column.
        signal, background : callable
            ``f(x)``, or ``f(x, energy)`` with an energy axis. They need not be normalised.
        cut : tuple of float
            The lowest and highest value that the events can have, in the column's unit.
        energy_axis : `~gammapy.maps.MapAxis`, optional
            The functions are called at the centre of each bin, with a Quantity.

        Returns
        -------
        `TemplateLikelihood`
        """
        edges = _edges(energy_axis)

        def density(function: Callable[..., Any]) -> estimation.Density:
            return lambda x, energy: function(x) if edges is None else function(x, energy * u.TeV)

        energy_edges = ALL_ENERGIES if edges is None else edges
        tables = estimation.from_densities(density(signal), density(background), cut, energy_edges)
        return cls(column, tables).with_cut(*cut)

    def with_cut(
        self, low: ArrayLike = -np.inf, high: ArrayLike = np.inf, energy_axis: MapAxis | None = None
    ) -> "TemplateLikelihood":
        """Return a copy that is normalised over the cut that the data have passed.

        Parameters
        ----------
        low, high : float or array_like, optional
            The lowest and highest value that pass, in the column's unit.
        energy_axis : `~gammapy.maps.MapAxis`, optional
            For a cut that depends on energy: the bins to which ``low`` and ``high`` belong.

        Returns
        -------
        `TemplateLikelihood`
        """
        edges = _edges(energy_axis)
        edges = ALL_ENERGIES if edges is None else edges
        try:
            ends = [
                np.broadcast_to(u.Quantity(end, self._unit).value, edges.size - 1)
                for end in (low, high)
            ]
        except ValueError:
            raise ValueError(
                "low and high must be numbers, or one per bin of energy_axis."
            ) from None
        if not (ends[0] <= ends[1]).all():
            raise ValueError(
                f"The cut's low end must not exceed its high end; got {low!r} and {high!r}."
            )
        result = self._regridded(edges, self._tables.edges)
        given = np.stack(ends, axis=1)[
            np.searchsorted(edges[1:-1], result._tables.energy_edges[:-1], "right")
        ]
        cuts = np.stack(
            [np.maximum(result._cuts, given)[:, 0], np.minimum(result._cuts, given)[:, 1]], 1
        )
        result = type(self)(self.column, result._tables, self._unit, cuts, result._alternatives)
        for index in range(len(cuts)):
            result._shape(index)  # a cut that leaves nothing fails here, not in the analysis
        return result

    def with_alternatives(self, *alternatives: "TemplateLikelihood") -> "TemplateLikelihood":
        """Return a copy whose signal shape is uncertain.

        Each alternative's signal counts as a shift by one standard deviation from this one's.
        The posterior averages over shifts in both directions, one alternative at a time.

        Parameters
        ----------
        *alternatives : `TemplateLikelihood`
            Templates of the same column, such as the real excess beside a simulation.

        Returns
        -------
        `TemplateLikelihood`
        """
        result = self
        for other in alternatives:
            if (
                not isinstance(other, TemplateLikelihood)
                or other.column.upper() != self.column.upper()
            ):
                raise ValueError(
                    f"An alternative must be a template of {self.column}; got {other!r}."
                )
            edges = np.union1d(result._tables.edges, other._tables.edges)
            result = result._regridded(other._tables.energy_edges, edges)
            other = other._regridded(result._tables.energy_edges, edges)
            # Compare like with like: this template's signal outside the other's cut stays put.
            own, signal = result._tables.signal, other._tables.signal.copy()
            for row, base, cut in zip(signal, own, other._cuts, strict=True):
                a, b = np.interp(cut, edges, row), np.interp(cut, edges, base)
                inside = (edges > cut[0]) & (edges < cut[1])
                row[:] = np.where(inside, b[0] + (row - a[0]) * np.ptp(b) / np.ptp(a), base)
            stacked = np.concatenate([result._alternatives, signal[None]])
            result = type(self)(self.column, result._tables, self._unit, result._cuts, stacked)
        return result

    def _regridded(self, energy_edges: Array, edges: Array) -> "TemplateLikelihood":
        """Return the same template on finer bins, over the energies that both cover."""
        tables, own = self._tables, self._tables.energy_edges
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
        return type(self)(
            self.column, new, self._unit, self._cuts[row], resample(self._alternatives)
        )

    def _shape(self, index: int, end: float = np.inf) -> Shape:
        """Return an energy bin's distributions, cut at ``end`` as well."""
        if (index, end) not in self._shapes:
            tables = self._tables
            nominal = tables.signal[index]
            variants = [
                to_cdf(np.diff(nominal + pull * (other[index] - nominal)))
                for other in self._alternatives
                for pull in PULLS[1:]
            ]
            shape = Shape(
                tables.edges,
                np.array([nominal, *variants]),
                tables.background[index],
                tables.n_signal[index],
                tables.n_background[index],
            )
            low, high = self._cuts[index]
            self._shapes[index, end] = shape.restricted(low, min(high, end))
        return self._shapes[index, end]

    def _energy_index(self, energy: Array) -> Array:
        return np.searchsorted(self._tables.energy_edges[1:-1], energy, side="right")

    def _check_covers(self, energy: Array, what: str) -> None:
        low, high = self._tables.energy_edges[[0, -1]]
        if energy.size and not low * (1 - 1e-6) <= energy.min() <= energy.max() <= high * (
            1 + 1e-6
        ):
            raise ValueError(
                f"The {self.column} template covers energies from {low:.3g} to {high:.3g} TeV, but "
                f"the events of {what} reach from {energy.min():.3g} to {energy.max():.3g} TeV. "
                "Use samples that cover them, or narrow the energy range with the edges or a mask."
            )

    def _check_cut(self, shape: Shape, x: Array, what: str) -> None:
        outside = x[shape.outside(x)]
        if outside.size:
            raise ValueError(
                f"{outside.size} events of {what} have {self.column} outside the template's cut "
                f"from {shape.cut[0]:g} to {shape.cut[1]:g}, such as {outside[0]:g}. Give the "
                "template the cut that the data have passed, or apply its cut to the data."
            )

    def log_ratio(self, events: Any) -> Array:
        """Return the natural log of each event's signal density over its background density.

        The ratios carry the noise of the background sample. In `OnOffPosterior`, use them only if
        that sample is at least 30 times the background in the On region.

        Parameters
        ----------
        events : `~gammapy.data.EventList` or `~astropy.table.Table`
            With the template's column and ``ENERGY``.

        Returns
        -------
        `~numpy.ndarray`
        """
        columns = columns_of(events, "events")
        x = read_column(columns, self.column, "the table", self._unit)
        energy = read_column(columns, ENERGY, "the table")
        self._check_covers(energy, "the table")
        index, result = self._energy_index(energy), np.empty(x.size)
        for value in np.unique(index):
            here, shape = index == value, self._shape(value)
            self._check_cut(shape, x[here], "the table")
            edges, signal, background = shape.binned()
            result[here] = np.log(signal / background)[
                np.searchsorted(edges[1:-1], x[here], "right")
            ]
        return result

    def _density(self, which: int, x: Array, energy: u.Quantity) -> Array:
        value = np.atleast_1d(energy.to_value("TeV"))
        self._check_covers(value, "this call")
        edges, *probabilities = self._shape(self._energy_index(value)[0]).binned()
        return np.r_[0, probabilities[which] / np.diff(edges), 0][
            np.searchsorted(edges, x, "right")
        ]

    def signal(self, x: Array, energy: u.Quantity) -> Array:
        """Return the signal's density at values ``x`` and one reconstructed ``energy``."""
        return self._density(0, x, energy)

    def background(self, x: Array, energy: u.Quantity) -> Array:
        """Return the background's density at values ``x`` and one reconstructed ``energy``."""
        return self._density(1, x, energy)

    def peek(self, figsize: tuple[float, float] | None = None) -> Any:
        """Plot both densities in each energy bin, as in the paper's Fig. 4.

        Parameters
        ----------
        figsize : tuple of float, optional
            In inches.

        Returns
        -------
        `~numpy.ndarray` of `~matplotlib.axes.Axes`
        """
        panels = []
        for index in range(len(self._cuts)):
            shape = self._shape(index)
            edges, signal, background = shape.binned(60)
            one_sigma = 1 + np.flatnonzero(np.tile(PULLS[1:], len(self._alternatives)) == 1)
            others = shape.probabilities(edges[1:-1])[0][one_sigma]
            panels.append((edges, signal, background, others))
        label = f"{self.column} [{self._unit}]" if self._unit else self.column
        return plot_densities(panels, self._tables.energy_edges, label, figsize)

    def write(
        self, filename: str | os.PathLike[str], overwrite: bool = False, checksum: bool = False
    ) -> None:
        """Write to a FITS file.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        overwrite : bool, optional
            Whether an existing file may be replaced.
        checksum : bool, optional
            Whether to add FITS checksums.
        """
        hdulist = pack(fits.HDUList([fits.PrimaryHDU()]), "template", self._content())
        write_fits(hdulist, filename, overwrite, checksum)

    @classmethod
    def read(cls, filename: str | os.PathLike[str], checksum: bool = False) -> "TemplateLikelihood":
        """Read a file made by `write`.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        checksum : bool, optional
            Whether to verify its FITS checksums.

        Returns
        -------
        `TemplateLikelihood`
        """
        cure = "Write one with TemplateLikelihood.write."
        return cls._from_content(unpack(read_fits(filename, checksum), "template", filename, cure))

    def _content(self) -> dict[str, Any]:
        own = {"column": self.column, "unit": self._unit, "cuts": self._cuts}
        return {**own, "alternatives": self._alternatives, **self._tables._asdict()}

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> "TemplateLikelihood":
        tables = Tables(*(content[name] for name in Tables._fields))
        return cls(
            content["column"], tables, content["unit"], content["cuts"], content["alternatives"]
        )

    @cached_property
    def _digest(self) -> bytes:
        """The same for equal templates, such as the copies that workers send back."""
        parts = (np.asarray(value).tobytes() for value in self._content().values())
        return hashlib.sha256(b"".join(parts)).digest()

    def __repr__(self) -> str:
        low, high = self._tables.energy_edges[[0, -1]]
        return f"<TemplateLikelihood of {self.column}, {low:.3g} to {high:.3g} TeV>"


def _edges(energy_axis: MapAxis | None) -> Array | None:
    if energy_axis is not None and not isinstance(energy_axis, MapAxis):
        raise TypeError("energy_axis must be a MapAxis, such as MapAxis.from_energy_edges(edges).")
    return None if energy_axis is None else energy_axis.edges.to_value("TeV")


def as_template(likelihood: EventLikelihood, low: float, high: float) -> TemplateLikelihood:
    """Tabulate a user's likelihood over at least the energies from ``low`` to ``high`` TeV."""
    if isinstance(likelihood, TemplateLikelihood):
        return likelihood
    if not (hasattr(likelihood, "column") and hasattr(likelihood, "cut")):
        raise TypeError(
            f"{type(likelihood).__name__} must set the attributes column, such as 'GAMMANESS', "
            "and cut, such as (0, 1)."
        )
    steps = np.arange(np.floor(10 * np.log10(low) + 1e-6), np.ceil(10 * np.log10(high) - 1e-6) + 1)
    axis = MapAxis.from_energy_edges(10 ** (steps / 10) * u.TeV)
    return TemplateLikelihood.from_functions(
        likelihood.column, likelihood.signal, likelihood.background, likelihood.cut, axis
    )
