"""Flux maps that know their peaks."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from gammapy.data import GTI
from gammapy.estimators import FluxMaps
from gammapy.maps import Map, WcsGeom
from gammapy.modeling.models import SkyModel, SpectralModel
from matplotlib.axes import Axes

from ..utils.files import Content, expand, read_fits
from ..utils.types import Array
from ..visualization.sky import plot_search
from .candidates import Search, candidates, values_at, warn_if_outside, warn_if_unexposed
from .io import read_maps, write_maps
from .peaks import sharpness_table
from .trials import p_value
from .within import Prior, Within, prior_on

#: Beside the highest peak, `BasilFluxMaps.sources` lists those with a lower p-value than this.
LISTED = 0.5
#: Those with a lower one than this are marked in a plot. It is that of 3σ.
MARKED = 0.00135
QUANTITIES = "norm", "norm_err", "norm_ul", "sqrt_ts", "norm_sensitivity"


class RegionLimit(NamedTuple):
    """What can be said of a source that was not found."""

    #: It holds wherever the source lies, in the most probable 90% of what was observed.
    flux_ul: u.Quantity
    #: The probability that the source lies at a pixel with exposure.
    observed: float


class BasilFluxMaps(FluxMaps):
    """Gammapy's `~gammapy.estimators.FluxMaps`, with a list of sources. See `BasilMapEstimator`.

    A deficit has a negative ``norm`` and ``sqrt_ts``, as in Gammapy. ``norm_ul`` is the quantile of
    a posterior that starts at 0, as for a flux point.
    """

    _search: Search | None = None

    @property
    def npred_excess_ref(self) -> Map:
        """The events within each pixel's aperture, from a source there at norm 1."""
        return self._data.get("npred_excess_ref") or super().npred_excess_ref

    def sources(self, within: Within = None) -> Table:
        """Return the peaks of all energies together, with their chance after trials.

        Parameters
        ----------
        within : `~regions.SkyRegion`, `~gammapy.maps.Map`, `~astropy.table.Table` or path, optional
            Where the source is sought: a region, or an alert's map of probability. That may be WCS
            or HEALPix, in the multi-order form too. By default, the whole map.

        Returns
        -------
        `~astropy.table.Table`
            The most significant peak after trials, and all others with a ``p_value`` below 0.5. The
            first may lie just outside ``within``, if its slope is the highest excess there.
            ``ra`` and ``dec`` are ICRS, and ``position_err`` is the radius that holds 68%, all in
            deg. ``sqrt_ts`` is local. ``flux``, ``flux_err`` and ``flux_ul`` are integrals over the
            map's energies. Its ``meta`` has those, and the share of ``within`` that was observed.
        """
        table = self._sources(within)
        prior, _ = self._prior(within)
        warn_if_outside(table[0], self._image, prior.density > 0)
        warn_if_unexposed(table)
        return table

    def _sources(self, within: Within) -> Table:
        search, (prior, is_seen) = self._require_search(), self._prior(within)
        with np.errstate(divide="ignore"):
            log_prior = np.log(prior.density * is_seen / prior.density[is_seen].max())
        peaks, statistic = candidates(search, self._image, log_prior)
        areas, table = self._image.solid_angle().to_value("deg2"), sharpness_table(search.images)
        chances: list[float] = []
        for value in statistic:
            if chances and chances[-1] >= LISTED:
                break
            chances.append(p_value(value, log_prior, table, areas))
        size = max(sum(each < LISTED for each in chances), 1)

        columns = {name: peaks[name][:size] * u.deg for name in ("ra", "dec", "position_err")}
        columns |= {"sqrt_ts": peaks["sqrt_ts"][:size], "p_value": chances[:size]}
        for ending in "", "_err", "_ul":
            columns[f"flux{ending}"] = peaks[f"norm{ending}"][:size] * self._whole_flux
        low, high = search.energies.tolist()
        meta = {"e_min_TeV": low, "e_max_TeV": high, "observed": _observed(prior, is_seen)}
        result = Table(columns, meta=meta)
        for name, form in zip(columns, [".4f"] * 3 + [".2f", ".2g"] + [".3g"] * 3, strict=True):
            result[name].format = form
        return result

    def upper_limit(self, within: Within = None) -> RegionLimit:
        """Return a limit on a source ``within`` a region or an alert, and how much was observed.

        Parameters
        ----------
        within : optional
            As for `sources`.

        Returns
        -------
        flux_ul : `~astropy.units.Quantity`
            The highest limit on the integral flux among the pixels and peaks with exposure: all
            those of a region, or the most probable 90% of an alert's.
        observed : float
            The probability that the source lies at a pixel with exposure.
        """
        prior, is_seen = self._prior(within)
        (images, peaks, *_), is_in = self._require_search(), prior.most_probable(is_seen)
        # A bright source between the pixels has more flux than any of them allows.
        at_peaks = peaks["norm_ul"][values_at(self._image, is_in, peaks, outside=False)]
        limit = np.nanmax(np.r_[images["norm_ul"][is_in], at_peaks])
        return RegionLimit(limit * self._whole_flux, _observed(prior, is_seen))

    def plot_sources(self, within: Within = None) -> Sequence[Axes]:
        """Plot the significance of all energies, beside its histogram and what chance gives.

        The map shows the PSF, the sources above 3σ after trials, and the outline of a region or
        of an alert's most probable 90%.

        Parameters
        ----------
        within : optional
            As for `sources`.

        Returns
        -------
        pair of `~matplotlib.axes.Axes`
        """
        search, (prior, _) = self._require_search(), self._prior(within)
        marked, clear = (x[x["p_value"] < MARKED] for x in map(self._sources, (within, None)))
        marked, clear = (SkyCoord(x["ra"], x["dec"]) for x in (marked, clear))
        outline = prior.region or (None if within is None else prior.contour())
        image = Map.from_geom(self._image, data=search.images["sqrt_ts"])
        return plot_search(image, search.psf_radius, marked, clear, outline)

    def write(
        self,
        filename: str | os.PathLike[str],
        filename_model: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        sed_type: str | None = None,
        checksum: bool = False,
    ) -> None:
        """Write a FITS file that Gammapy's `~gammapy.estimators.FluxMaps.read` opens too.

        Parameters
        ----------
        filename, filename_model : path
            The second is for Gammapy, which reads the spectrum from a YAML file. By default it lies
            beside the first. `read` does not need it.
        overwrite, sed_type, checksum : optional
            As in Gammapy.
        """
        path = expand(filename)
        model_path = expand(filename_model or f"{path}_model.yaml")
        search = self._search and self._search._asdict()
        write_maps(self, self._data, search, (path, model_path), sed_type, overwrite, checksum)

    @classmethod
    def read(cls, filename: str | os.PathLike[str], checksum: bool = False) -> "BasilFluxMaps":
        """Read what `write` wrote.

        Parameters
        ----------
        filename : path
            The FITS file.
        checksum : bool, optional
            Verify any checksums.

        Returns
        -------
        `BasilFluxMaps`
        """
        hdulist: fits.HDUList = read_fits(filename, checksum)
        data, spectrum, meta, gti, search = read_maps(hdulist, filename)
        result = cls(data, SkyModel(spectrum), meta, gti)
        result._search = Search(**search) if search else None
        return result

    @property
    def _image(self) -> WcsGeom:
        """That of the search's images."""
        image = self.geom.to_image()
        factor = len(self._require_search().images["sqrt_ts"]) // image.data_shape[0]
        return image.upsample(factor) if factor > 1 else image

    @property
    def _whole_flux(self) -> u.Quantity:
        """That of norm 1, over all energies."""
        ends = self._require_search().energies * u.TeV
        return self.reference_spectral_model.integral(*ends).to("cm-2 s-1")

    def _require_search(self) -> Search:
        if self._search is None:
            raise ValueError(
                "These maps are a slice, or are not from BasilMapEstimator, and so do not know "
                "their peaks. Use the whole maps, or run the estimator with those energies alone."
            )
        return self._search

    def _prior(self, within: Within) -> tuple[Prior, Array]:
        """Return ``within`` on the pixels, and which of those have exposure."""
        prior = prior_on(self._image, within)
        is_seen = np.isfinite(self._require_search().images["sqrt_ts"])
        if not prior.probability[is_seen].sum() > 1e-6:
            where = (
                "in pixels without exposure"
                if prior.probability.sum() > 1e-6
                else "outside the map"
            )
            raise ValueError(
                f"The region or the alert lies {where}. Check its position and frame, and centre "
                "the geom on a part of it that the runs cover."
            )
        return prior, is_seen


def _observed(prior: Prior, is_seen: Array) -> float:
    return min(float(prior.probability[is_seen].sum()), 1.0)


def flux_maps(
    geom: WcsGeom,
    by_bin: Sequence[dict[str, Array]],
    search: Search,
    spectrum: SpectralModel,
    gti: GTI,
    meta: Content,
) -> BasilFluxMaps:
    """Return the maps on a ``geom``, from a scan's images for each energy bin."""
    cubes = {x: np.array([each[x] for each in by_bin]) for x in (*QUANTITIES, "npred_excess_ref")}
    cubes["ts"] = cubes["sqrt_ts"] ** 2
    cubes["npred_excess"] = cubes["norm"] * cubes["npred_excess_ref"]
    data = {name: Map.from_geom(geom, data=cube) for name, cube in cubes.items()}
    result = BasilFluxMaps(data, SkyModel(spectrum, name="reference"), meta, gti)
    result._search = search  # noqa: SLF001
    return result
