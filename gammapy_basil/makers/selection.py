"""Finding the events that Gammapy counted in the On and Off regions."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.utils.regions import compound_region_to_regions
from regions import CircleSkyRegion, PointSkyRegion

from ..datasets.events import Events
from ..datasets.run import Phases, flat, mask_of
from ..likelihoods.geometry import Geometry
from ..utils.columns import REGION_PA, THETA2, THETA2_FRACTION, read_column
from ..utils.sky import polar
from ..utils.times import to_seconds, unmasked
from ..utils.types import Array

#: Gammapy's projection moves a circle's edge by far less than this share of its radius.
MARGIN = 0.02


class Found(NamedTuple):
    """Events' rows in the observation, and where they lie in their own region."""

    row: Array
    theta: Array
    angle: Array


def _centre(region: Any, geom: Any) -> tuple[float, float]:
    position = getattr(region, "center", None)
    position = (geom.center_skydir if position is None else position).icrs.spherical
    return float(position.lon.deg), float(position.lat.deg)


def describe(
    dataset: Any, observation: Any, pointing: tuple[float, float], is_phased: bool
) -> Geometry:
    """Return the geometry of the On and Off regions."""
    geom = dataset.counts.geom
    region, centre = geom.region, _centre(geom.region, geom)
    off_regions: list[Any] = []
    if dataset.counts_off is not None and not is_phased:
        for off in compound_region_to_regions(dataset.counts_off.geom.region):
            at = _centre(off, geom)
            # Off regions are the On region, turned about the pointing.
            off_regions.append([*at, polar(at, *pointing)[1] - polar(centre, *pointing)[1]])
    rad_max = None
    if isinstance(region, PointSkyRegion):
        if observation.rad_max is None:
            raise ValueError(
                f"Run {observation.obs_id} has no RAD_MAX, which a PointSkyRegion needs. Use a "
                "CircleSkyRegion."
            )
        axis, offset = observation.rad_max.axes["energy"], polar(pointing, *centre)[0] * u.deg
        radii = observation.rad_max.evaluate(method="nearest", energy=axis.center, offset=offset)
        # Gammapy takes the nearest node, so the radius changes halfway between two.
        nodes = axis.center.to_value("TeV")
        edges = np.r_[0, np.sqrt(nodes[1:] * nodes[:-1]), np.inf]
        region, rad_max = None, (edges, radii.to_value("deg").ravel().astype(float))
    radius = float(region.radius.to_value("deg")) if isinstance(region, CircleSkyRegion) else None
    return Geometry(centre, radius, region, rad_max, np.reshape(off_regions, (-1, 3)))


class Selector:
    """Selects one observation's events, and checks them against a dataset's counts."""

    def __init__(self, dataset: Any, observation: Any, events: Any, geometry: Geometry) -> None:
        self.dataset, self.geometry, self.table = dataset, geometry, events.table
        self.what = f"run {observation.obs_id}"
        self.ra, self.dec = (
            np.asarray(self.table[key].quantity.to_value("deg"), float) for key in ("RA", "DEC")
        )
        self.axis = dataset.counts.geom.axes["energy"]

    def _near(self, centre: Any, reach: float) -> Found:
        band = np.flatnonzero(np.abs(self.dec - centre[1]) <= reach)
        theta, angle = polar(centre, self.ra[band], self.dec[band])
        return Found(*(values[theta <= reach] for values in (band, theta, angle)))

    def _energy(self, row: Array) -> u.Quantity:
        return self.table["ENERGY"].quantity[row]

    def _radii(self, row: Array) -> Any:
        return self.geometry.radii(self._energy(row).to_value("TeV"))

    def _inside(self, region: Any, wcs: Any, centre: Any, exact: bool) -> Found:
        radius, rad_max = self.geometry.radius, self.geometry.rad_max
        if rad_max is not None:
            found = self._near(centre, rad_max[1].max())
            keep = found.theta <= self._radii(found.row)
        elif radius is not None and not exact:
            return self._near(centre, radius)
        else:
            found = self._near(centre, (1 + MARGIN) * (radius or _reach(region, wcs, centre)))
            keep = found.theta < (1 - MARGIN) * (radius or 0)
            unsure = found.row[~keep]
            if unsure.size:
                coords = SkyCoord(self.ra[unsure], self.dec[unsure], unit="deg")
                keep[~keep] = region.contains(coords, wcs)
        return Found(*(values[keep] for values in found))

    def _find(self, geom: Any, regions: list, centres: Array, exact: bool) -> Found:
        parts = []
        for region, (ra, dec, turn) in zip(regions, centres, strict=True):
            found = self._inside(region, geom.wcs, (ra, dec), exact)
            parts.append(found._replace(angle=(found.angle - turn + 180) % 360 - 180))
        found = Found(*map(np.concatenate, zip(*parts, strict=True)))
        # Gammapy counts an event in overlapping regions once, but with RAD_MAX in each.
        order = (
            np.unique(found.row, return_index=True)[1]
            if self.geometry.rad_max is None
            else np.argsort(found.row)
        )
        return Found(*(values[order] for values in found))

    def select(self, is_on: bool, phases: Phases | None) -> Events:
        """Return the On or the Off events, or raise if they are not those that were counted."""
        counts = self.dataset.counts if is_on else self.dataset.counts_off
        geom, centres = self.dataset.counts.geom, np.array([[*self.geometry.centre, 0.0]])
        regions = [geom.region]
        if not is_on and phases is None:
            geom, centres = counts.geom, self.geometry.off_regions
            regions = list(compound_region_to_regions(geom.region))
        # Some of Gammapy's steps empty the bins outside the safe mask.
        emptied = ~mask_of(self.dataset, self.dataset.mask_safe) & (flat(counts) == 0)

        # True distances are quick and nearly always agree. If not, ask Gammapy's own projection.
        for exact in (False, True):
            found = self._find(geom, regions, centres, exact)
            if phases is not None:
                phase = read_column(self.table.columns, phases.column, self.what, rows=found.row)
                within = [
                    np.flatnonzero((phase >= a) & (phase < b))
                    for a, b in (phases.on if is_on else phases.off)
                ]
                found = Found(*(values[np.sort(np.concatenate(within))] for values in found))
            cell = np.rint(
                np.nan_to_num(
                    self.axis.coord_to_pix(self._energy(found.row)), nan=-1, posinf=-1, neginf=-1
                )
            ).astype(int)
            keep = (cell >= 0) & (cell < emptied.size)
            keep[keep] = ~emptied[cell[keep]]
            number = np.bincount(cell[keep], minlength=emptied.size)
            if (number == flat(counts)).all():
                return self._events(Found(*(values[keep] for values in found)), cell[keep])
        raise ValueError(
            f"The {'On' if is_on else 'Off'} events of {self.what} ({number.sum()}) do not match "
            f"the counts of dataset {self.dataset.name} ({flat(counts).sum():.6g}) bin by bin. "
            "Likely causes: the dataset is another observation's; its counts were stacked, faked "
            "or changed; or it comes from PhaseBackgroundMaker, which must be given as "
            "BasilMaker(phase_maker=...). Run BasilMaker on each run, right after Gammapy's "
            "makers."
        )

    def _events(self, found: Found, cell: Array) -> Events:
        added: dict[str, Any] = {THETA2: found.theta**2, REGION_PA: found.angle}
        if self.geometry.rad_max is not None:
            added[THETA2_FRACTION] = (found.theta / self._radii(found.row)) ** 2
        # An input column of the same name is measured from somewhere else, but is kept.
        columns = {
            f"{name}_INPUT" if name.upper() in added else name: column[found.row]
            for name, column in self.table.columns.items()
        }
        columns["TIME"] = unmasked(columns["TIME"])
        return Events(columns | added, cell, to_seconds(columns["TIME"]), dict(self.table.meta))


def _reach(region: Any, wcs: Any, centre: Any) -> float:
    """Return a distance in deg from the centre that the region does not exceed."""
    left, right, bottom, top = region.to_pixel(wcs).bounding_box.extent
    corners = wcs.pixel_to_world([left, left, right, right], [bottom, top, bottom, top]).icrs
    return float(polar(centre, corners.ra.deg, corners.dec.deg)[0].max())
