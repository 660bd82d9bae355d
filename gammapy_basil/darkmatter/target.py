"""One target of a search for dark matter."""

import math
from typing import Literal

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.maps import RegionGeom, WcsNDMap
from gammapy.modeling.models import PointSpatialModel, SpatialModel, TemplateSpatialModel
from regions import CircleSkyRegion, PointSkyRegion

from ..estimators.inputs import AnyDatasets, checked
from ..forward.run_set import run_set_of
from ..likelihoods.aperture import Pixels
from ..likelihoods.image import SourceImage
from ..likelihoods.psf import source_of

#: In dex. The grid of rates grows with it, and no published J is less certain.
LARGEST_ERROR = 2.0
#: Any J or D in its unit lies between these powers of ten.
PLAUSIBLE_FACTORS = 5, 40
#: Regions that hold shares of a halo within this factor are the same.
SAME_SHARE = 1.02


class DarkMatterTarget:
    """A target's data, and how much dark matter lies in it.

    Parameters
    ----------
    datasets : `~gammapy.datasets.Datasets`, list or `BasilDataset`
        From any instruments. Plain On/Off datasets give their counts. One from `BasilMaker` for an
        observation without events makes a forecast, with its Off counts as the background. Any
        model that is set on them is a neighbour, whose amplitude is integrated out if it is free.
        Gammapy's dark-matter models are left out.
    log10_factor : float
        Of the J-factor in GeV² cm⁻⁵ or, for a decay, of the D-factor in GeV cm⁻².
    log10_factor_error : float, optional
        Its normal error, in dex.
    halo : `~gammapy.modeling.models.SpatialModel` or `~gammapy.maps.WcsNDMap`, optional
        The shape on the sky. A map has J per pixel or per solid angle, and its total is not used.
        By default the target is the likelihood's source: as a rule a point at the region's centre.
    factor_within : {"total", "region"} or `~astropy.units.Quantity`, optional
        Needed with a halo: whether the factor is that of all of it, of its part in the On region,
        or of its part within this angle of its centre.
    name : str, optional
        By default from its position. Targets with one name share their factor and its error, and
        so do unnamed ones that have the same position and factor.
    """

    def __init__(
        self,
        datasets: AnyDatasets,
        log10_factor: float,
        log10_factor_error: float = 0,
        *,
        halo: SpatialModel | WcsNDMap | None = None,
        factor_within: Literal["total", "region"] | u.Quantity | None = None,
        name: str | None = None,
    ) -> None:
        self.datasets = checked(datasets)
        self.log10_factor, self.log10_factor_error = check_factor(log10_factor, log10_factor_error)
        halo = _scored_shape(self.datasets) if halo is None else halo
        self.halo = None if halo is None else _spatial_model(halo)
        self.factor_within, self.name = factor_within, name
        share_of_halo(self)

    def __repr__(self) -> str:
        return (
            f"<DarkMatterTarget {name_of(self)}: {len(self.datasets)} datasets, log10_factor "
            f"{self.log10_factor:g} ± {self.log10_factor_error:g}>"
        )


def check_factor(log10_factor: float, error: float) -> tuple[float, float]:
    """Return a ``log10_factor`` and its ``error`` as floats, or raise if they cannot be meant."""
    low, high = PLAUSIBLE_FACTORS
    if isinstance(log10_factor, u.Quantity) or not low < log10_factor < high:
        raise ValueError(
            "log10_factor is a plain number, such as 19 for a J of 1e19 GeV² cm⁻⁵; got "
            f"{log10_factor}."
        )
    if not 0 <= error <= LARGEST_ERROR:
        raise ValueError(
            f"log10_factor_error must be from 0 to {LARGEST_ERROR:g} dex; got {error}."
        )
    return float(log10_factor), float(error)


def name_of(target: DarkMatterTarget) -> str:
    """Return a ``target``'s name, or else one such as J1007+1604."""
    if target.name is not None:
        return str(target.name)
    geom = target.datasets[0].counts.geom
    if geom.region is None:
        return target.datasets[0].name
    centre = geom.center_skydir.icrs
    ra, dec = centre.ra.hms, centre.dec.signed_dms
    return f"J{ra.h:02.0f}{ra.m:02.0f}{'-' if dec.sign < 0 else '+'}{dec.d:02.0f}{dec.m:02.0f}"


def _scored_shape(datasets: list[SpectrumDatasetOnOff]) -> SpatialModel | None:
    """Return the spatial model of the likelihoods of some ``datasets``, if it has a size."""
    sources = [source_of(run.likelihood) for each in datasets for run in run_set_of(each).runs]
    if not any(source.is_extended for source in sources):
        return None
    if len({source.digest for source in sources}) > 1:
        raise ValueError("The runs' likelihoods have different spatial models. Give one as halo.")
    return sources[0].model


def _spatial_model(halo: SpatialModel | WcsNDMap) -> SpatialModel:
    """Return a frozen copy of a ``halo``, whose light sums to 1."""
    place = {}
    if isinstance(halo, TemplateSpatialModel):
        halo, place = halo.map, {"lon_0": halo.lon_0.quantity, "lat_0": halo.lat_0.quantity}
    if isinstance(halo, WcsNDMap):
        if not halo.geom.is_image:
            raise ValueError("The halo's map must be an image, without an energy axis.")
        if not (np.isfinite(halo.data).all() and halo.data.min() >= 0 and halo.data.any()):
            raise ValueError(
                "The halo's map is NaN, infinite, negative or empty. JFactory gives no number for "
                "a pixel at the very centre: use an even number of pixels."
            )
        light = halo.data / halo.data.max()
        if {u.sr, u.deg, u.rad, u.arcmin} & set(halo.unit.bases):
            light = light * halo.geom.solid_angle().value
        # Gammapy's own interpolation is in the log, and would lose light at a cusp.
        options = {"interp_kwargs": {"values_scale": "lin"}, "filename": "halo.fits"}
        halo = TemplateSpatialModel(halo.copy(data=light, unit=""), **options, **place)
    if not isinstance(halo, SpatialModel) or halo.evaluation_radius is None:
        raise TypeError(
            "halo must be a Gammapy spatial model that has a position, or a WcsNDMap such as "
            "Map.from_geom(geom, data=jfactory.compute_jfactor().value); got "
            f"{type(halo).__name__}."
        )
    halo = halo.copy()
    halo.freeze()
    return halo


def share_of_halo(target: DarkMatterTarget) -> float:
    """Return the share of a ``target``'s whole halo that its factor stands for."""
    halo, within = target.halo, target.factor_within
    is_angle = isinstance(within, u.Quantity) and within.unit.is_equivalent("deg") and within > 0
    is_known = is_angle or (isinstance(within, str) and within in ("total", "region"))
    is_point = halo is None or isinstance(halo, PointSpatialModel)
    if not is_known and (within is not None or not is_point):
        raise ValueError(
            "Say what log10_factor is of, with factor_within='total' for the whole halo, 'region' "
            f"for its part in the On region, or an angle such as 0.5 * u.deg; got {within!r}."
        )
    if halo is None or is_point or (isinstance(within, str) and within == "total"):
        return 1.0
    if isinstance(within, u.Quantity):
        pixels = [Pixels(halo.position.icrs, float(within.to_value("deg")))]
    else:
        geoms = {repr(d.counts.geom.region): d.counts.geom for d in target.datasets}
        pixels = list(map(_pixels, geoms.values()))
    if isinstance(halo, TemplateSpatialModel):
        _check_extent(halo.map, max(each.areas.sum() for each in pixels))
    shares = [SourceImage(each, halo).share_in_region for each in pixels]
    if not min(shares) > 0:
        raise ValueError("The halo lies outside the On region. Check its position and frame.")
    if max(shares) > SAME_SHARE * min(shares):
        raise ValueError(
            "factor_within='region' is unclear, since the datasets have different On regions. Give "
            "the angle that the factor is for."
        )
    return math.fsum(shares) / len(shares)


def _check_extent(halo: WcsNDMap, area: float) -> None:
    """Raise if the map of a ``halo`` lacks light of the ``area`` in deg² that its factor is for."""
    brightness = halo.quantity.to_value("deg-2")
    at_edge = np.r_[brightness[[0, -1]].ravel(), brightness[:, [0, -1]].ravel()].mean()
    if at_edge * (area - halo.geom.solid_angle().to_value("deg2").sum()) > SAME_SHARE - 1:
        raise ValueError(
            f"The halo's map is {halo.geom.width.min():.2g} wide, and ends within the radius of "
            f"{(area / math.pi) ** 0.5:.2g} deg that log10_factor is for. Make it twice as wide as "
            "that radius."
        )


def _pixels(geom: RegionGeom) -> Pixels:
    region, centre = geom.region, SkyCoord(geom.center_skydir.icrs)
    if region is None or isinstance(region, PointSkyRegion):
        raise ValueError("A halo needs an On region with an area. Use attach_psf and a circle.")
    is_circle = isinstance(region, CircleSkyRegion)
    return Pixels(centre, float(region.radius.to_value("deg")) if is_circle else region)
