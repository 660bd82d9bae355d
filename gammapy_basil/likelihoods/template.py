"""Densities of any event column, given the energy."""

import os
from collections.abc import Callable
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.io import fits
from gammapy.datasets import Dataset, Datasets
from gammapy.maps import MapAxis
from numpy.typing import ArrayLike

from ..utils.columns import UNITS, EventTable, read_column
from ..utils.files import pack, read_fits, unpack, write_fits
from ..utils.types import Array
from . import building, estimation
from .binning import MAX_BINS
from .conditions import Conditions, nearest
from .core import EventLikelihood, factors_of
from .estimation import ALL_ENERGIES, Tables
from .given import AUTO, is_theta2
from .peek import peek
from .tables import Template

#: By what share gamma-like background events may be commoner in one part of the camera.
BACKGROUND_ERROR = 0.03
#: A larger error is more likely a slip for per cent, and leaves the Off events little to tell.
LARGEST_BACKGROUND_ERROR = 0.2

Cut = tuple[float, float]


class TemplateLikelihood(EventLikelihood):
    """The signal and background densities of one event column, given the energy.

    Build it with `from_events`, `from_on_off`, `from_histograms`, `from_functions` or `read`.
    It chooses its own bins. An analysis learns the background's shape from its sample and the
    dataset's own events together, and integrates over its uncertainty, so that noise in the
    template cannot invent a source. That shape may also change by 3% across the camera: see
    `with_background_error`.

    Attributes
    ----------
    column : str
        The event column. Letter case does not matter.

    Examples
    --------
    >>> from astropy.table import Table
    >>> template = TemplateLikelihood.from_histograms(
    ...     "GAMMANESS", edges=[0, 0.5, 1], signal=[2000, 8000], background=[9000, 1000]
    ... )
    >>> events = Table({"GAMMANESS": [0.2, 0.9], "ENERGY": [1.0, 1.0]})
    >>> np.exp(template.log_ratio(events)).round(2).tolist()
    [0.22, 8.0]
    """

    _is_fixed = True

    def __init__(
        self,
        column: str,
        tables: Tables,
        unit: str = "",
        cuts: Array | None = None,
        alternatives: Array | None = None,
    ) -> None:
        self._show(_uneven(Template.of(column, tables, unit, cuts, alternatives)))

    def _show(self, template: Template) -> None:
        self._template, self.column = template, template.column
        self.cut = (float(template.cuts.min()), float(template.cuts.max()))

    def _at_each_pointing(self, change: Callable[[Template], Template]) -> "TemplateLikelihood":
        return showing(Template.of_nodes(list(map(change, self._template.nodes))), type(self))

    def _tabulated(self, low: float, high: float) -> Template:
        return self._template

    @classmethod
    def from_events(
        cls,
        column: str,
        signal: EventTable,
        background: EventTable | None = None,
        energy_axis: MapAxis | None = None,
        *,
        weights: ArrayLike | str | None = None,
        cut: Cut | None = None,
        given: str | None = AUTO,
    ) -> "TemplateLikelihood":
        """Estimate the densities from simulated gammas, and from Off events if you have many.

        Parameters
        ----------
        column : str
            The event column, such as ``"GAMMANESS"``.
        signal : `~gammapy.data.EventList` or `~astropy.table.Table`
            The gammas. They need the column and the reconstructed ``ENERGY``, which is in TeV if it
            has no unit. A sample at a single energy stands for all energies. A table from
            `read_simulation` brings its weights, and each of its pointings gets densities of its
            own, of which a run takes the nearest.
        background : `~gammapy.data.EventList` or `~astropy.table.Table`, optional
            Background events, with the same columns. Without them, an analysis uses its own Off
            events, and the template cannot simulate events or give `log_ratio`.
        energy_axis : `~gammapy.maps.MapAxis`, optional
            The energy bins; those with too few events are merged. By default the samples decide.
        weights : array_like or str, optional
            Weights of the signal events, or their column.
        cut : tuple of float, optional
            The cut that the data have passed, as for `with_cut`.
        given : {"auto", "THETA2", None}, optional
            By default, if the signal sample has ``THETA2``, in deg² from the true direction, the
            signal's density depends on it, so that ``PSFLikelihood() * template`` is their joint
            density. Gammas beyond 0.6° then take no part. ``"THETA2"`` insists on that column,
            and None ignores it.

        Returns
        -------
        `TemplateLikelihood`
        """
        edges = _edges(energy_axis)
        built = building.from_events(column, signal, background, edges, weights, given)
        template = showing(_uneven(built), cls)
        return template if cut is None else template.with_cut(*cut)

    @classmethod
    def from_on_off(
        cls,
        column: str,
        datasets: Dataset | Datasets,
        energy_axis: MapAxis | None = None,
        *,
        given: str | None = AUTO,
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
        given : {"auto", "THETA2", None}, optional
            As for `from_events`. The source must be a point at the centre of the On regions. Only
            circles of a fixed radius show the dependence, so by default others give none.

        Returns
        -------
        `TemplateLikelihood`
        """
        built = building.from_on_off(column, datasets, _edges(energy_axis), given)
        return showing(_uneven(built), cls)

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
        signal: Callable[..., ArrayLike],
        background: Callable[..., ArrayLike],
        cut: Cut,
        energy_axis: MapAxis | None = None,
    ) -> "TemplateLikelihood":
        """Tabulate two densities, which are taken to have no noise.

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

        def density(function: Callable[..., ArrayLike]) -> estimation.Density:
            return lambda x, energy: function(x) if edges is None else function(x, energy * u.TeV)

        energy_edges = ALL_ENERGIES if edges is None else edges
        tables = estimation.from_densities(density(signal), density(background), cut, energy_edges)
        return cls(column, tables).with_cut(*cut)

    def with_cut(
        self, low: ArrayLike = -np.inf, high: ArrayLike = np.inf, energy_axis: MapAxis | None = None
    ) -> "TemplateLikelihood":
        """Return a copy that is normalised over the cut that the data have passed.

        A cut in ``GAMMANESS`` that lstchain has recorded in a run's responses applies by itself.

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
                np.broadcast_to(u.Quantity(end, self._template.unit).value, edges.size - 1)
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
        return self._at_each_pointing(lambda own: own.with_cuts(edges, np.stack(ends, axis=1)))

    def with_alternatives(self, *alternatives: "TemplateLikelihood") -> "TemplateLikelihood":
        """Return a copy whose signal shape is uncertain.

        Each alternative's signal counts as a shift by one standard deviation from this one's.
        The posterior averages over shifts in both directions, one alternative at a time.
        A dependence on θ² stays this template's, in terms of the column's quantiles.

        Parameters
        ----------
        *alternatives : `TemplateLikelihood`
            Templates of the same column, such as the real excess beside a simulation.

        Returns
        -------
        `TemplateLikelihood`
        """
        for other in alternatives:
            if (
                not isinstance(other, TemplateLikelihood)
                or other.column.upper() != self.column.upper()
            ):
                raise ValueError(
                    f"An alternative must be a template of {self.column}; got {other!r}."
                )

        def with_all(own: Template) -> Template:
            for other in map(template_of, alternatives):
                if own.pointing is None:
                    other.require_one_pointing("an alternative to a template without a pointing")
                node = nearest(other, Conditions(own.pointing), "")
                own = own.with_alternative(other.nodes[node])
            return own

        return self._at_each_pointing(with_all)

    def with_background_error(self, error: float) -> "TemplateLikelihood":
        """Return a copy whose background may change by another share across the camera.

        Gamma-like background events may be commoner in the On region than in the Off regions, or
        at a region's centre than at its rim. The posterior then averages over both, separately in
        each third of the signal's range. Runs that are analysed together share the largest error.

        Parameters
        ----------
        error : float
            The likely relative size of either change. A new template has 0.03, for 3%, or 0 if it
            is of θ². With 0, the background is the same all over the camera.

        Returns
        -------
        `TemplateLikelihood`
        """
        check_background_error(error)
        return self._at_each_pointing(lambda own: replace(own, background_error=float(error)))

    def log_ratio(self, events: EventTable) -> Array:
        """Return the natural log of each event's signal density over its background density.

        The ratios carry the noise of the background sample. In `OnOffPosterior`, use them only if
        that sample is at least 30 times the background in the On region.

        Parameters
        ----------
        events : `~gammapy.data.EventList` or `~astropy.table.Table`
            With the template's column and ``ENERGY``. If it is given ``THETA2``, with that too,
            which is then compared with the signal sample's.

        Returns
        -------
        `~numpy.ndarray`
        """
        return super().log_ratio(events)

    def _density(self, which: int, x: Array, energy: u.Quantity) -> Array:
        self._template.require_one_pointing("a density")
        value = np.atleast_1d(energy.to_value("TeV"))
        self._template.check_covers(value, "this call")
        shape = self._template.shapes[self._template.energy_index(value)[0]]
        has_background = self._template.has_background
        edges, *probabilities = shape.binned() if has_background else shape.signal_binned(MAX_BINS)
        density = np.r_[0, probabilities[which] / np.diff(edges), 0]
        return density[np.searchsorted(edges, x, "right")]

    def signal(self, x: Array, energy: u.Quantity) -> Array:
        """Return the signal's density at values ``x`` and one reconstructed ``energy``."""
        return self._density(0, x, energy)

    def background(self, x: Array, energy: u.Quantity) -> Array:
        """Return the background's density at values ``x`` and one reconstructed ``energy``."""
        self._template.require_background("its density")
        return self._density(1, x, energy)

    def peek(self, figsize: tuple[float, float] | None = None) -> Array:
        """Plot both densities in each energy bin, as in the paper's Fig. 4.

        A template that is given θ² also shows its signal in the PSF's core and in its tail. Of
        several pointings, the one with the most events is shown, and the others' signal in grey.

        Parameters
        ----------
        figsize : tuple of float, optional
            In inches.

        Returns
        -------
        `~numpy.ndarray` of `~matplotlib.axes.Axes`
        """
        return peek(self._template, figsize)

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
        hdulist = pack(fits.HDUList([fits.PrimaryHDU()]), "template", self._template.content())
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
        content = unpack(read_fits(filename, checksum), "template", filename, cure)
        return showing(Template.from_content(content), cls)

    def __repr__(self) -> str:
        low, high = self._template.tables.energy_edges[[0, -1]]
        given = " given THETA2" if self._template.dependence else ""
        nodes = f", at {len(self._template.nodes)} pointings" if self._template.elsewhere else ""
        return f"<TemplateLikelihood of {self.column}{given}, {low:.3g} to {high:.3g} TeV{nodes}>"


def check_background_error(error: float) -> None:
    """Raise unless it suits `TemplateLikelihood.with_background_error`."""
    if not 0 <= error <= LARGEST_BACKGROUND_ERROR:
        raise ValueError(
            f"The background's error is a fraction from 0 to {LARGEST_BACKGROUND_ERROR}: give 0.03 "
            f"for 3%. Got {error}."
        )


def _uneven(template: Template) -> Template:
    """Return a new template with the default error of its background."""
    if is_theta2(template.column):  # its background is flat, as that of the PSF is
        return template
    return Template.of_nodes(
        [replace(n, background_error=BACKGROUND_ERROR) for n in template.nodes]
    )


def _edges(energy_axis: MapAxis | None) -> Array | None:
    if energy_axis is not None and not isinstance(energy_axis, MapAxis):
        raise TypeError("energy_axis must be a MapAxis, such as MapAxis.from_energy_edges(edges).")
    return None if energy_axis is None else energy_axis.edges.to_value("TeV")


def template_of(likelihood: TemplateLikelihood) -> Template:
    """Return the template behind its public face."""
    (template,) = factors_of(likelihood, 0.0, np.inf)
    assert isinstance(template, Template)
    return template


def showing(
    template: Template, cls: type[TemplateLikelihood] = TemplateLikelihood
) -> TemplateLikelihood:
    """Return the public face of a template."""
    likelihood = cls(template.column, template.tables)
    likelihood._show(template)
    return likelihood
