"""The maker that takes the background from the whole camera."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import Observation
from gammapy.datasets import SpectrumDataset, SpectrumDatasetOnOff
from gammapy.makers import Maker
from gammapy.maps import RegionGeom, WcsNDMap
from regions import CircleSkyRegion, PointSkyRegion

from ..forward.field import Field, leading_errors, to_camera, to_sky, worth_of
from ..forward.maps import axis_edges, map_like, values_of
from ..utils.arrays import count_pairs
from ..utils.sky import Position, offset_by
from ..utils.types import Array
from .acceptance import Places
from .field_checks import check_field, in_blocks
from .field_fit import N_PIXELS, FieldPixels, fit_without_spots
from .field_model import log_model
from .field_spots import LEAST_HOLE, tail_radius, warn_of_spots
from .selection import FromField, centre_of, energy_bins

#: The field reaches this far from the pointing in deg, and at least this far beyond the On region.
USUAL_OFFSET, BEYOND_REGION = 2.0, 0.4
#: A stored pixel has this many of the fit's on a side.
PER_STORED_PIXEL = 5
#: A circle about the source is left out. It reaches beyond the On region by between these margins.
MARGINS = 0.1, 0.5
#: Within those it grows until the source's events beyond it are this share of √N_on, of which about
#: a fifth would count as the On region's background.
TOLERATED_TAIL = 0.5
#: At least this share of the field must be left, and the On region must lie within the offset that
#: holds this share of the run's events.
LEAST_AREA, MOST_EVENTS = 0.2, 0.98
#: An On region is covered by this many points if it is a circle, and from this many otherwise.
POINTS_IN_CIRCLE, POINTS_OTHERWISE = 4096, 50_000
GOLDEN_ANGLE = 180 * (3 - 5**0.5)


class FieldSpectrum(SpectrumDatasetOnOff):
    """Gammapy's On/Off dataset, with what `BasilMaker` needs to find its Off events."""

    from_field: FromField | None = None


class _Region(NamedTuple):
    """Points that cover the On region evenly. Angles are in deg."""

    centre: tuple[float, float]
    #: Of a circle about the centre that holds it.
    radius: float
    theta: Array
    angle: Array
    area_per_point: float


class FieldBackgroundMaker(Maker):
    """Take a run's background from all its events outside the On region and an exclusion mask.

    It stands where `~gammapy.makers.ReflectedRegionsBackgroundMaker` does. A smooth acceptance is
    fitted to the events, so no background model is needed, and the source may lie on the axis.
    Sources and holes that stand out from it are masked. `BasilDataset.plot_residuals` shows how
    well the rest fits.

    Parameters
    ----------
    exclusion_mask : `~gammapy.maps.WcsNDMap`, optional
        An image that is false where there are other sources. The sky beyond it is not excluded.
        It is widened where the tail of a bright source reaches beyond it.
    max_offset : `~astropy.units.Quantity`, optional
        How far from the pointing the events are used. By default 2 deg, or 0.4 deg beyond the On
        region if that is more.
    use_background_model : bool, optional
        Start from the run's own background model, which the fit then corrects. Where that is 0 or
        NaN, or has ended, it is filled in smoothly.

    Examples
    --------
    >>> maker = FieldBackgroundMaker(max_offset="1.8 deg")
    >>> maker.max_offset
    <Quantity 1.8 deg>
    """

    tag = "FieldBackgroundMaker"

    def __init__(
        self,
        exclusion_mask: WcsNDMap | None = None,
        *,
        max_offset: u.Quantity | str | None = None,
        use_background_model: bool = False,
    ) -> None:
        if exclusion_mask is not None and not (
            isinstance(exclusion_mask, WcsNDMap) and exclusion_mask.is_mask
        ):
            raise TypeError(
                "exclusion_mask must be a WcsNDMap of booleans, such as ~geom.region_mask(regions)."
            )
        angle = None if max_offset is None else u.Quantity(max_offset)
        if angle is not None and not (angle.unit.is_equivalent("deg") and 0 < angle <= 10 * u.deg):
            raise ValueError(
                f"max_offset must be an angle up to 10 deg, such as '2 deg'; got {max_offset}."
            )
        self.exclusion_mask, self.max_offset = exclusion_mask, angle
        self.use_background_model = use_background_model

    def run(self, dataset: SpectrumDataset, observation: Observation) -> SpectrumDatasetOnOff:
        """Return the dataset with its background.

        Parameters
        ----------
        dataset : `~gammapy.datasets.SpectrumDataset`
            One run, from `~gammapy.makers.SpectrumDatasetMaker`.
        observation : `~gammapy.data.Observation`
            That run, with events that are not cut in θ.

        Returns
        -------
        `~gammapy.datasets.SpectrumDatasetOnOff`
            Its ``counts_off`` are the number of Off events that would be as precise as the fit.
        """
        name, events = str(observation.obs_id), observation.events
        if events is None:
            raise ValueError(f"Run {name} has no events, so its field cannot give a background.")
        geom, region = dataset.counts.geom, _region_of(dataset.counts.geom)
        direction = observation.get_pointing_icrs(observation.tmid).spherical
        pointing = float(direction.lon.deg), float(direction.lat.deg)
        ra, dec = (u.Quantity(events.table[x], "deg", dtype=float).value for x in ("RA", "DEC"))
        east, north = to_camera(pointing, ra, dec)
        energy_bin, n_on = (
            energy_bins(events.table["ENERGY"], geom),
            values_of(dataset.counts).sum(),
        )
        pixels = self._pixels(name, pointing, region, east + 1j * north, energy_bin >= 0, n_on)
        radius, side = pixels.radius, pixels.side

        # An event is in the field if its pixel is, so that the fit knows the area exactly.
        rows = np.flatnonzero((energy_bin >= 0) & (np.hypot(east, north) < radius))
        pixel = pixels.pixel_of(east[rows], north[rows])
        edges = axis_edges(dataset.counts)
        counts = count_pairs(energy_bin[rows], pixel, (edges.size - 1, N_PIXELS**2))

        model = (
            log_model(observation, geom, pointing, radius) if self.use_background_model else None
        )
        field = _places(pixels.x, pixels.y, side**2, pointing, model)
        in_region = to_camera(pointing, *offset_by(region.centre, region.theta, region.angle))
        on = _places(*in_region, region.area_per_point, pointing, model)
        fit, images, is_used, spots = fit_without_spots(
            name, counts, field, on, edges, pixels, n_on
        )
        source = complex(*to_camera(pointing, *np.array(region.centre)))
        warn_of_spots(name, spots, pointing, source, region.radius)

        rows, n_off = rows[is_used[pixel]], counts[:, is_used].sum(axis=1)
        errors = leading_errors(fit.covariance + check_field(name, images))
        worth = worth_of(errors, fit.alpha, n_off, np.zeros(n_off.size, int))
        stored = in_blocks(images, PER_STORED_PIXEL).astype(np.float32)

        result = FieldSpectrum.from_spectrum_dataset(
            dataset=dataset,
            acceptance=map_like(dataset.counts, np.ones(n_off.size)),
            acceptance_off=map_like(dataset.counts, worth / fit.alpha),
            counts_off=map_like(dataset.counts, worth * n_off),
            name=dataset.name,
        )
        point = _stand_ins(east[rows], north[rows], energy_bin[rows], fit.in_region)
        kept = Field(pointing, worth, errors, stored[0], stored[1], radius)
        result.from_field = FromField(kept, rows, region.theta[point], region.angle[point], ra.size)
        return result

    def _pixels(
        self,
        name: str,
        pointing: Position,
        region: _Region,
        events: Array,
        on_axis: Array,
        n_on: float,
    ) -> FieldPixels:
        """Lay out a run's field, or raise if too little is left of it.

        ``events`` are their places as east + i north, of which some are ``on_axis`` in energy.
        """
        source = complex(*to_camera(pointing, *np.array(region.centre)))
        outermost = abs(source) + region.radius
        radius = max(USUAL_OFFSET, outermost + BEYOND_REGION)
        radius = radius if self.max_offset is None else float(self.max_offset.to_value("deg"))
        _, side, x, y, *_ = FieldPixels.within(radius)
        offset, distance, half_diagonal = np.hypot(x, y), abs(x + 1j * y - source), side / 2**0.5

        is_used = distance > _hole(region, n_on, abs(events - source)[on_axis])
        # A file may end sooner than the field: at some offset, or at some distance from its target.
        reach, end = np.nanquantile(np.append(abs(events), 0), [MOST_EVENTS, 1])
        is_used &= offset < min(radius, end) - half_diagonal
        is_used &= distance < np.nanmax(abs(events - source), initial=0) - half_diagonal
        is_hidden = is_used.copy()
        is_used[is_used] = self._is_allowed(*to_sky(pointing, x[is_used], y[is_used]))
        _check_room(name, outermost, radius, reach, is_used.sum() / np.sum(offset < radius))
        return FieldPixels(radius, side, x, y, is_used, is_hidden & ~is_used)

    def _is_allowed(self, ra: Array, dec: Array) -> Array:
        """Return which places the exclusion mask lets through, at all its energies."""
        if self.exclusion_mask is None:
            return np.ones(ra.size, dtype=bool)
        geom = self.exclusion_mask.geom.to_image()
        image = self.exclusion_mask.data.reshape(-1, *geom.data_shape).all(axis=0)
        column, row = geom.coord_to_idx(SkyCoord(ra, dec, unit="deg"))
        return (row < 0) | (column < 0) | image[row, column]


def _region_of(geom: RegionGeom) -> _Region:
    """Cover the On region with the points of a sunflower's spiral."""
    region = getattr(geom, "region", None)
    if region is None or isinstance(region, PointSkyRegion):
        raise ValueError(
            "FieldBackgroundMaker needs a spectrum dataset whose On region has an area. For "
            "point-like runs, use attach_psf and a CircleSkyRegion."
        )
    centre, is_circle = centre_of(region, geom), isinstance(region, CircleSkyRegion)
    size = POINTS_IN_CIRCLE if is_circle else POINTS_OTHERWISE
    radius = float(
        region.radius.to_value("deg") if is_circle else np.hypot(*geom.width.to_value("deg"))
    )
    theta, angle = radius * np.sqrt((np.arange(size) + 0.5) / size), np.arange(size) * GOLDEN_ANGLE
    angle, area = (angle + 180) % 360 - 180, np.pi * radius**2 / size
    if is_circle:
        return _Region(centre, radius, theta, angle, area)
    inside = geom.contains(SkyCoord(*offset_by(centre, theta, angle), unit="deg"))
    return _Region(centre, float(theta[inside].max()), theta[inside], angle[inside], area)


def _hole(region: _Region, n_on: float, distance: Array) -> float:
    """Return the radius in deg that is left out about the source, given the events' distances."""
    least, most = (max(region.radius + margin, LEAST_HOLE) for margin in MARGINS)
    around = np.count_nonzero((distance > least) & (distance < most + 0.1))
    density = around / (np.pi * ((most + 0.1) ** 2 - least**2))
    excess = n_on - density * region.area_per_point * region.theta.size
    needed = tail_radius(excess, TOLERATED_TAIL * (n_on + 1) ** 0.5)
    return float(np.clip(needed, least, most))


def _check_room(name: str, outermost: float, radius: float, reach: float, share: float) -> None:
    """Raise unless the On region lies within the field, and enough of that is left."""
    if outermost > radius:
        raise ValueError(
            f"The On region reaches {outermost:.2f} deg from the pointing of run {name}, beyond "
            f"max_offset. Raise that, or leave the run out."
        )
    if outermost > reach:
        raise ValueError(
            f"Few events of run {name} lie over {reach:.2f} deg from its pointing, and the On "
            f"region reaches {outermost:.2f} deg. If they are already cut in θ, use "
            "ReflectedRegionsBackgroundMaker. Otherwise leave the run out."
        )
    if share < LEAST_AREA:
        raise ValueError(
            f"The exclusion mask, the On region and the events' own range leave {share:.0%} of the "
            f"field of run {name}, and a fit needs {LEAST_AREA:.0%}. Check that the mask is true "
            "where events may be used, that they are not cut in θ, and that they reach max_offset."
        )


def _places(x: Array, y: Array, area: float, pointing: Position, model: WcsNDMap | None) -> Places:
    """Return points of the camera that each have an area, with the model's log there."""
    if model is None:
        return Places(x, y, np.full((1, x.size), np.log(area)))
    sky = SkyCoord(*to_sky(pointing, x, y), unit="deg")
    energy = model.geom.axes["energy"].center[:, None]
    return Places(x, y, np.log(area) + model.interp_by_coord({"skycoord": sky, "energy": energy}))


def _stand_ins(east: Array, north: Array, energy_bin: Array, shares: Array) -> Array:
    """Return for each event a point of the On region, drawn as the background is there.

    The far digits of its own place serve as a random number, which no other event can change.
    """
    uniform, result = (1e4 * (east + 2**0.5 * north)) % 1, np.empty(east.size, dtype=int)
    for index in np.unique(energy_bin):
        here = energy_bin == index
        result[here] = np.cumsum(shares[index])[:-1].searchsorted(uniform[here])
    return result
