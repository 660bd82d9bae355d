"""Flux points that hold their posteriors."""

import copy
import os
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn, Self

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from gammapy.estimators import FluxPoints
from gammapy.maps import Map, MapAxis, RegionNDMap, TimeMapAxis
from gammapy.modeling.models import Prior, SkyModel, SpectralModel
from matplotlib.axes import Axes

from ..engine.exposure import smeared
from ..engine.posterior import log_evidence
from ..engine.priors import NormPrior
from ..utils.files import atomic, expand, read_fits, write_fits
from ..utils.messages import listed, warn
from ..utils.random import generator
from ..utils.types import Array, Seed
from . import io
from .estimate import interval_errors, probability_within
from .io import Extras, StoredPoint
from .panels import expected_signal
from .plots import plot_violins
from .priors import PriorChoice
from .provenance import PROVENANCE, merged

#: What Gammapy's ``recompute_ul`` hands to its interpolation and to SciPy's root finders.
ROOT_FINDER_OPTIONS = {"interp_scale", "nbin", "points_scale", "method", "maxiter", "xtol", "rtol"}


class BasilFluxPoints(FluxPoints):
    """`~gammapy.estimators.FluxPoints` with the whole posterior of each point.

    Get them from `BasilFluxPointsEstimator`, `BasilLightCurveEstimator` or `read`. Slices and
    stacks keep the posteriors; tables and maps do not hold them. ``meta["provenance"]`` says how
    the points were made, and is kept in their file.

    Examples
    --------
    >>> from gammapy_basil import BasilFluxPointsEstimator
    >>> from gammapy_basil.simulation.examples import simulated_dataset
    >>> points = BasilFluxPointsEstimator([1, 10] * u.TeV).run(simulated_dataset())
    >>> points.posteriors[0].mode == points.norm.data.item()
    True
    >>> points.sample(1000, "flux", random_state=0).shape
    (1000, 1)
    """

    _extras = Extras()

    def _require_entries(self) -> Array:
        if self._extras.entries is None:
            raise ValueError(
                "These points have no posteriors: they were built from a table or from maps. Take "
                "them from the estimator, or from a FITS file with BasilFluxPoints.read."
            )
        return self._extras.entries

    def _each(self, function: Callable[[StoredPoint], float]) -> Array:
        """Return a number from each point's entry, and NaN where there is none."""
        entries = self._require_entries()
        values = np.full(entries.shape, np.nan)
        for place, entry in np.ndenumerate(entries):
            if entry is not None:
                values[place] = function(entry)
        return values

    @property
    def posteriors(self) -> list:
        """The norm's posteriors, as ``[i]`` in an SED and ``[t][i]`` in a light curve.

        Each has the methods of `OnOffPosterior` that concern s. A point without exposure has None.
        """
        get = np.frompyfunc(lambda entry: entry and entry.posterior, 1, 1)
        return np.array(get(self._require_entries()), dtype=object).tolist()

    @property
    def sqrt_ts(self) -> RegionNDMap:
        """The square root of the TS, which is never negative here."""
        root = super().sqrt_ts
        return root.copy(data=np.abs(root.data))

    @property
    def npred_excess_ref(self) -> RegionNDMap:
        """The expected signal events at norm 1, per dataset."""
        entries, stored = self._extras
        if stored is not None:
            return stored
        with np.errstate(invalid="ignore"):
            result = super().npred_excess_ref
        at_zero = list(map(tuple, np.argwhere(self.norm.data[..., 0, 0] == 0)))
        if not at_zero:
            return result
        # A stored likelihood still tells the sum over the datasets.
        if entries is not None and result.data.size == entries.size:
            for place in at_zero:
                result.data[place] = expected_signal(entries[place].curve)
            outcome = "taken from the likelihood, which holds if no scale_error was set"
        else:
            outcome = "NaN, and so are the error and the limit of npred_excess"
        warn(
            "These points come from a table, maps or a file of version 1, which lack "
            f"npred_excess_ref. Where the norm is 0 it is {outcome}. Estimate them again for it."
        )
        return result

    @property
    def p_value(self) -> Array:
        """Each point's goodness of fit, in the shape of `posteriors`.

        It tests the signal's shape in each scored variable, any background shape that is not learnt
        from the Off events, and whether other models predict more events than were seen. It is 1
        where there are too few events to test. It is NaN where there is nothing to test, as for
        counts alone, and for a point without exposure.
        """
        return self._each(lambda entry: entry.p_value)

    def log_bayes_factor(self, prior: Prior | None = None) -> Array:
        """Return the natural log of the Bayes factor of a source against none, for each point.

        Parameters
        ----------
        prior : `~gammapy.modeling.models.Prior`, optional
            A proper prior on the norm, which is normalised over norms ≥ 0. By default the
            estimator's, and the flat one is refused.

        Returns
        -------
        `~numpy.ndarray`
            In the shape of `posteriors`.
        """
        known: dict[int, tuple[NormPrior, float]] = {}

        def factor(entry: StoredPoint) -> float:
            if id(entry.prior) not in known:
                density = (entry.prior if prior is None else PriorChoice(prior)).density()
                known[id(entry.prior)] = density, density.log_integral()
            density, log_integral = known[id(entry.prior)]
            return log_evidence(smeared(entry.curve, entry.exposure_error), density) - log_integral

        return self._each(factor)

    def sample(self, size: int, sed_type: str = "flux", random_state: Seed = None) -> u.Quantity:
        """Draw joint samples of the points, for derived values such as a hardness ratio.

        The points share no events, and are drawn independently.

        Parameters
        ----------
        size : int
            The number of samples.
        sed_type : {"flux", "eflux", "dnde", "e2dnde", "norm"}, optional
            The quantity.
        random_state : int or `~numpy.random.Generator`, optional
            The seed.

        Returns
        -------
        `~astropy.units.Quantity`
            With shape (sample, energy) or (sample, time, energy). NaN where there is no exposure.
        """
        entries, rng = self._require_entries(), generator(random_state)
        reference = self._reference(sed_type)
        norm = np.full((size, *entries.shape), np.nan)
        for place, entry in np.ndenumerate(entries):
            if entry is not None:
                norm[(slice(None), *place)] = entry.posterior.rvs(size, rng)
        return norm * reference

    def _reference(self, sed_type: str) -> u.Quantity:
        """Return the quantity at norm 1, per energy bin."""
        if sed_type not in ("dnde", "e2dnde", "flux", "eflux", "norm"):
            raise ValueError(
                f"sed_type must be 'dnde', 'e2dnde', 'flux', 'eflux' or 'norm'; got {sed_type!r}."
            )
        return (
            np.ones(self.energy_axis.nbin) * u.one
            if sed_type == "norm"
            else getattr(self, f"{sed_type}_ref")[:, 0, 0]
        )

    def _with(self, values: dict[str, Array]) -> "BasilFluxPoints":
        """Return a copy with some quantities set."""
        points: Self = self.copy()
        for name, array in values.items():
            points._data[name] = self._data["norm"].copy(data=array[..., None, None])
        return points

    def __deepcopy__(self, memo: dict[int, object]) -> "BasilFluxPoints":
        # Posteriors never change, and are shared.
        memo[id(self._extras.entries)] = self._extras.entries
        points = copy.copy(self)
        points.__dict__.update(copy.deepcopy(vars(self), memo))
        return points

    def recompute_ul(self, n_sigma_ul: float = 2, **kwargs: object) -> "BasilFluxPoints":
        """Return a copy with upper limits at another level, from the posteriors.

        Parameters
        ----------
        n_sigma_ul : float, optional
            The limit is the quantile at erf(n_sigma_ul / √2).
        **kwargs
            The options of Gammapy's root finder, such as ``xtol``. They change nothing, since the
            quantile is exact.

        Returns
        -------
        `BasilFluxPoints`
        """
        if unknown := set(kwargs) - ROOT_FINDER_OPTIONS:
            raise TypeError(f"recompute_ul has no argument {listed(sorted(unknown))}.")
        probability = probability_within(n_sigma_ul)
        points = self._with(
            {"norm_ul": self._each(lambda entry: entry.posterior.upper_limit(probability))}
        )
        points.meta["n_sigma_ul"] = n_sigma_ul
        points.meta.get(PROVENANCE, {})["limit_level"] = probability
        return points

    def plot_violin(
        self,
        ax: Axes | None = None,
        sed_type: str | None = None,
        energy_power: float = 0,
        time_format: str = "iso",
        *,
        width: float = 0.8,
        yscale: str = "log",
        **kwargs: object,
    ) -> Axes:
        """Plot each point's posterior as a violin, with its mode and interval, or its upper limit.

        Equal areas of a violin hold equal probability, so on a log axis its width is the density
        per decade of flux. A light curve has its violins along time. Violins that are drawn over
        each other with the same ``width`` share one scale, so the less certain one is slimmer.

        Parameters
        ----------
        ax : `~matplotlib.axes.Axes`, optional
            Where to draw. Other points and models may be there already.
        sed_type : {"dnde", "e2dnde", "flux", "eflux", "norm"}, optional
            The quantity; by default "dnde".
        energy_power : float, optional
            The power of the energy by which it is multiplied.
        time_format : {"iso", "mjd"}, optional
            For a light curve.
        width : float, optional
            A violin's greatest width, as a share of its bin. Raise it above 1 for short time bins
            that lie far apart.
        yscale : {"log", "linear"}, optional
            The scale of the flux axis.
        **kwargs
            For `~matplotlib.axes.Axes.errorbar`, such as ``color`` and ``label``.

        Returns
        -------
        `~matplotlib.axes.Axes`
        """
        sed_type = sed_type or self.sed_type_plot_default
        reference = self._reference(sed_type)
        missing = {}
        if not self.has_ul:
            probability = probability_within(self.n_sigma_ul or 2)
            missing["norm_ul"] = self._each(lambda entry: entry.posterior.upper_limit(probability))
        if "norm_errn" not in self.available_quantities:
            missing |= {name: self._errors(name) for name in ("norm_errn", "norm_errp")}
        points, entries = self._with(missing) if missing else self, self._require_entries()
        kwargs["time_format"] = time_format
        return plot_violins(
            points, entries, ax, sed_type, reference, energy_power, width, yscale, kwargs
        )

    def _errors(self, name: str) -> Array:
        return self._each(lambda entry: interval_errors(entry.posterior, self.n_sigma)[name])

    def slice_by_idx(self, slices: dict[str, slice | int]) -> "BasilFluxPoints":
        """Return some of the points with their posteriors, for indices or slices by axis name."""
        entries, excess_ref = self._extras
        if entries is not None:
            entries = self._sliced_entries(slices)
        if excess_ref is not None:
            excess_ref = excess_ref.slice_by_idx(slices)
        return with_extras(super().slice_by_idx(slices), Extras(entries, excess_ref))

    def _sliced_entries(self, slices: dict[str, slice | int]) -> Array:
        index = [slices.get(name, slice(None)) for name in reversed(self.geom.axes.names)]
        return self._require_entries()[(*index, ...)]

    def iter_by_axis(self, axis_name: str) -> Iterator["BasilFluxPoints"]:
        """Yield the points of each bin of an axis, with their posteriors."""
        entries, excess_ref = self._extras
        references = None if excess_ref is None else list(excess_ref.iter_by_axis(axis_name))
        for index, points in enumerate(super().iter_by_axis(axis_name)):
            own = None
            if entries is not None:
                own = self._sliced_entries({axis_name: index}).reshape(points.geom.data_shape[:-2])
            yield with_extras(points, Extras(own, references and references[index]))

    @classmethod
    def from_stack(
        cls, maps: Sequence[FluxPoints], axis: MapAxis | TimeMapAxis, meta: dict | None = None
    ) -> "BasilFluxPoints":
        """Join points along an axis, with their posteriors. They must share one reference model."""
        for other in maps[1:]:
            energy = other.energy_axis.center
            if not u.allclose(
                maps[0].reference_spectral_model(energy), other.reference_spectral_model(energy)
            ):
                raise ValueError(
                    "These points have different reference models, so their norms cannot be "
                    "joined. Estimate them with the same model."
                )
        points = super().from_stack(maps, axis, meta)
        if meta is None and any(records := [each.meta.get(PROVENANCE, {}) for each in maps]):
            points.meta[PROVENANCE] = merged(records)
        entries, references = zip(*(getattr(m, "_extras", Extras()) for m in maps), strict=True)
        extras = Extras()
        if all(reference is not None for reference in references):
            extras = extras._replace(excess_ref=Map.from_stack(list(references), axis=axis))
        if all(entry is not None for entry in entries):
            extras = extras._replace(entries=np.array(entries).reshape(points.geom.data_shape[:-2]))
        return with_extras(points, extras)

    def get_flux_points(self, position: SkyCoord | None = None) -> NoReturn:
        """Refuse: that extracts points from a sky map."""
        raise NotImplementedError("These are flux points already. Use them as they are.")

    def resample_axis(self, axis_new: MapAxis | TimeMapAxis) -> NoReturn:
        """Refuse: merged posteriors would keep one background prior per old bin."""
        raise NotImplementedError(
            "Merging posteriors keeps one background prior per old bin, which biases sparse data "
            "low. Run the estimator again with the wider bins."
        )

    def to_table(
        self, sed_type: str | None = None, format: str | None = None, formatted: bool = False
    ) -> Table:
        """Return the table of `gammapy.estimators.FluxPoints.to_table`, with each `p_value`."""
        table = super().to_table(sed_type, format, formatted)
        # A light curve's table is joined from those of its time bins, which come through here.
        if self._extras.entries is not None and "p_value" not in table.colnames:
            table["p_value"] = self.p_value.ravel()
            table["p_value"].format = ".2g" if formatted else None
        return table

    def to_hdulist(
        self,
        sed_type: str | None = None,
        hdu_bands: str | None = None,
        *,
        format: str | None = None,
    ) -> fits.HDUList:
        """Return Gammapy's table, followed by the posteriors and the reference model."""
        if hdu_bands is not None:
            raise ValueError(
                "hdu_bands cannot apply: flux points are stored as a table. Leave it out."
            )
        return io.to_hdulist(self, self._data, self._extras, sed_type, format)

    @classmethod
    def from_hdulist(
        cls,
        hdulist: fits.HDUList,
        hdu_bands: str | None = None,
        sed_type: str | None = None,
        checksum: bool = False,
    ) -> "BasilFluxPoints":
        """Build from what `to_hdulist` returns. Gammapy's other arguments are not needed."""
        source = hdulist.filename() or "The HDU list"
        arguments, extras = io.from_hdulist(hdulist, source)
        return with_extras(cls(**arguments), extras)

    def write(
        self,
        filename: str | os.PathLike[str],
        sed_type: str | None = None,
        format: str | None = None,
        overwrite: bool = False,
        checksum: bool = False,
    ) -> None:
        """Write a file that plain Gammapy opens too.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            A ``.fits`` file. Any other gets the table alone, with a warning.
        sed_type, format : str, optional
            For the table, as in `gammapy.estimators.FluxPoints.to_table`.
        overwrite : bool, optional
            Whether an existing file may be replaced.
        checksum : bool, optional
            Whether to add FITS checksums.
        """
        if ".fits" in expand(filename).suffixes:
            write_fits(self.to_hdulist(sed_type, format=format), filename, overwrite, checksum)
            return
        with atomic(filename, overwrite) as temporary:
            self.to_table(sed_type=sed_type, format=format).write(temporary)
        warn(f"{filename} holds the table alone. Write a .fits file to keep the posteriors.")

    @classmethod
    def read(
        cls,
        filename: str | os.PathLike[str],
        sed_type: str | None = None,
        format: str | None = None,
        reference_model: SkyModel | SpectralModel | None = None,
        checksum: bool = False,
        table_format: str | None = None,
    ) -> "BasilFluxPoints":
        """Read a FITS file made by `write`, with its posteriors and its reference model.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        sed_type, format, table_format : str, optional
            Not needed: the points come back whole, whatever the file's table holds.
        reference_model : `~gammapy.modeling.models.SkyModel` or spectral model, optional
            Not needed either. It replaces the stored model if it has the same spectrum. Another
            would change the fluxes, so the stored one is then kept, with a warning.
        checksum : bool, optional
            Whether to verify the file's FITS checksums.

        Returns
        -------
        `BasilFluxPoints`
        """
        points: Self = cls.from_hdulist(read_fits(filename, checksum))
        if reference_model is None:
            return points
        if isinstance(reference_model, SpectralModel):
            reference_model = SkyModel(reference_model)
        energy = points.energy_axis.upsample(4).edges
        given, stored = reference_model.spectral_model, points.reference_spectral_model
        if u.allclose(given(energy), stored(energy), rtol=1e-4):
            points._reference_model = reference_model
        else:
            warn(
                f"reference_model is not the spectrum that the points in {filename} were measured "
                "with. The stored one is kept, so that the fluxes are right. Leave it out."
            )
        return points


def with_extras(points: BasilFluxPoints, extras: Extras) -> BasilFluxPoints:
    """Give new points their posteriors, for which Gammapy's constructor has no place."""
    points._extras = extras  # noqa: SLF001
    return points
