"""Finding the events that Gammapy counted in the On and Off regions."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Column, Table
from gammapy.data import EventList, Observation
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.maps import RegionGeom
from gammapy.utils.regions import compound_region_to_regions
from regions import CircleSkyRegion, PointSkyRegion, SkyRegion

from ..forward.events import Events
from ..forward.field import Field
from ..forward.maps import mask_of, values_of
from ..forward.run import Phases
from ..likelihoods.geometry import Geometry
from ..utils.columns import IS_FIELD, REGION_PA, THETA2, THETA2_FRACTION, find_column, read_column
from ..utils.messages import warn
from ..utils.sky import polar
from ..utils.times import to_seconds, unmasked
from ..utils.types import Array, Values
from .point_like import as_text, in_steps

#: A projection may stretch the On region by this share. Up to this many deg from its reference
#: point, none does more.
STRETCH_TOLERANCE, NEAR_REFERENCE = 0.002, 3.0
#: Circles overlap if their centres are closer than this many radii. Reflected ones may touch.
APART = 1.96
#: Regions whose centres are closer than this, in deg, are one.
SAME_PLACE = 1e-3
#: The column in which events carry their row through Gammapy's selections.
ROW = "BASIL_ROW"


class Found(NamedTuple):
    """Events' rows in the observation, and where they lie in their own region."""

    row: Array
    theta: Array
    angle: Array


class FromField(NamedTuple):
    """What `FieldBackgroundMaker` hands on to `BasilMaker`."""

    field: Field
    #: The Off events' rows among the observation's, and the places in the On region that they take.
    row: Array
    theta: Array
    angle: Array
    n_rows: int


def energy_bins(energy: Column, geom: RegionGeom) -> Array:
    """Return the bin of each ``energy`` on the axis of a ``geom``, or -1 if it is off the axis."""
    axis = geom.axes["energy"]
    pixel = axis.coord_to_pix(u.Quantity(energy).to(axis.unit))
    index = np.rint(np.nan_to_num(pixel, nan=-1, posinf=-1, neginf=-1)).astype(int)
    return np.where((index >= 0) & (index < axis.nbin), index, -1)


def centre_of(region: SkyRegion, geom: RegionGeom) -> tuple[float, float]:
    """Return the RA and Dec in deg of a ``region``'s centre, or else of that of its ``geom``."""
    position = getattr(region, "center", None)
    position = (geom.center_skydir if position is None else position).icrs.spherical
    return float(position.lon.deg), float(position.lat.deg)


def describe(
    dataset: SpectrumDatasetOnOff,
    observation: Observation,
    pointing: tuple[float, float],
    has_off_regions: bool,
) -> Geometry:
    """Return the geometry of the On and Off regions."""
    geom = dataset.counts.geom
    region, centre = geom.region, centre_of(geom.region, geom)
    off_regions: list[list[Values]] = []
    if dataset.counts_off is not None and has_off_regions:
        for off in compound_region_to_regions(dataset.counts_off.geom.region):
            at = centre_of(off, geom)
            # Off regions are the On region, turned about the pointing.
            off_regions.append([*at, polar(at, *pointing)[1] - polar(centre, *pointing)[1]])
    rad_max = None
    if isinstance(region, PointSkyRegion):
        if observation.rad_max is None:
            raise ValueError(
                f"Run {observation.obs_id} has no RAD_MAX, which a PointSkyRegion needs. Use a "
                "CircleSkyRegion."
            )
        offset = float(polar(pointing, *centre)[0])
        region, rad_max = None, in_steps(as_text(observation.rad_max), offset)
    radius = float(region.radius.to_value("deg")) if isinstance(region, CircleSkyRegion) else None
    return Geometry(centre, radius, region, rad_max, np.array(off_regions).reshape(-1, 3))


def require_apart(geometry: Geometry, run_name: str) -> None:
    """Raise if an Off region overlaps the On region."""
    distances = polar(geometry.centre, *geometry.off_regions.T[:2])[0]
    if geometry.radius is not None and (distances < APART * geometry.radius).any():
        raise ValueError(
            f"An Off region of run {run_name} overlaps the On region, so signal would count as "
            "background. Use a smaller radius, fewer Off regions or FieldBackgroundMaker."
        )


def is_distorted(geom: RegionGeom, geometry: Geometry, run_name: str) -> bool:
    """Return whether its projection makes the On circle an ellipse, and raise for other regions.

    Gammapy draws a region on pixels, with their scale towards the north, and counts within that.
    """
    reference = geom.wcs.wcs.crval
    if geometry.rad_max is not None:
        return False
    centre = geom.region.center if hasattr(geom.region, "center") else geom.center_skydir
    centre = centre.transform_to(geom.frame)
    if polar(reference, centre.spherical.lon.deg, centre.spherical.lat.deg)[0] < NEAR_REFERENCE:
        return False
    steps = centre.directional_offset_by([0, 0, 90] * u.deg, [0, 1, 1] * u.arcmin)
    here, north, east = np.transpose(geom.wcs.world_to_pixel(steps))
    longest, shortest = np.linalg.svd([north - here, east - here], compute_uv=False)
    stretch = longest / shortest - 1
    if stretch < STRETCH_TOLERANCE:
        return False
    fault = (
        f"The projection of the On region of run {run_name} is far from its reference point, and "
        f"stretches it by {stretch:.1%} against the Off regions."
    )
    if geometry.radius is None:
        raise ValueError(f"{fault} Leave out the wcs of RegionGeom.create.")
    warn(f"{fault} The On events are counted anew, by their distances on the sky.")
    return True


class Selector:
    """Finds the events behind a dataset's counts.

    True distances are quick, and nearly always give Gammapy's counts. Where they do not, Gammapy's
    own code selects the events.
    """

    def __init__(
        self,
        dataset: SpectrumDatasetOnOff,
        observation: Observation,
        events: EventList,
        geometry: Geometry,
    ) -> None:
        self.dataset, self.observation, self.geometry = dataset, observation, geometry
        self.table, self.what = events.table, f"run {observation.obs_id}"
        self.ra, self.dec = (
            np.asarray(u.Quantity(self.table[key], "deg").value, float) for key in ("RA", "DEC")
        )

    def select(self, is_on: bool, phases: Phases | None) -> Events:
        """Return the On or the Off events, or raise if they are not those that were counted."""
        counts = self.dataset.counts if is_on else self.dataset.counts_off
        geom, centres = counts.geom, self.geometry.off_regions
        if is_on or phases is not None:
            geom, centres = self.dataset.counts.geom, np.array([[*self.geometry.centre, 0.0]])
        # Some of Gammapy's steps empty the bins outside the safe mask.
        emptied = ~mask_of(self.dataset, self.dataset.mask_safe) & (values_of(counts) == 0)

        for find in (self._by_distance, self._by_gammapy):
            row, region = find(geom, centres)
            order = np.argsort(row, kind="stable")
            if phases is not None:
                intervals = phases.on if is_on else phases.off
                order = order[self._in_phase(row[order], phases.column, intervals)]
            cell = energy_bins(self.table["ENERGY"][row[order]], geom)
            keep = (cell >= 0) & ~emptied[cell]
            number = np.bincount(cell[keep], minlength=emptied.size)
            if (number == values_of(counts)).all():
                chosen = order[keep]
                return self._events(self._locate(row[chosen], centres[region[chosen]]), cell[keep])
        raise ValueError(
            f"The {'On' if is_on else 'Off'} events of {self.what} ({number.sum()}) do not match "
            f"the counts of dataset {self.dataset.name} ({values_of(counts).sum():.6g}) "
            f"bin by bin. {self._likely_cause(phases)}"
        )

    def select_on_the_sky(self) -> Events:
        """Return the events in the On circle, whichever of them Gammapy has counted."""
        centre = np.array([[*self.geometry.centre, 0.0]])
        row, region = self._by_distance(self.dataset.counts.geom, centre)
        cell = energy_bins(self.table["ENERGY"][row], self.dataset.counts.geom)
        keep = cell >= 0
        return self._events(self._locate(row[keep], centre[region[keep]]), cell[keep])

    def select_field(self, found: FromField) -> Events:
        """Return the Off events that were ``found`` in the field, or raise if they have changed."""
        counts = values_of(self.dataset.counts_off)
        if found.n_rows == len(self.table):
            cell = energy_bins(self.table["ENERGY"][found.row], self.dataset.counts.geom)
            emptied = ~mask_of(self.dataset, self.dataset.mask_safe) & (counts == 0)
            keep = (cell >= 0) & ~emptied[cell]
            number = np.bincount(cell[keep], minlength=counts.size)
            if np.allclose(number * found.field.worth, counts, rtol=1e-6, atol=0):
                events = self._events(Found(*(x[keep] for x in found[1:4])), cell[keep])
                events.meta[IS_FIELD] = True
                return events
        raise ValueError(
            f"The events of {self.what} are not those from which FieldBackgroundMaker made the Off "
            f"counts of dataset {self.dataset.name}. Run BasilMaker after it, on the same run."
        )

    def _likely_cause(self, phases: Phases | None) -> str:
        distances = polar(self.geometry.centre, *self.geometry.off_regions.T[:2])[0]
        if phases is None and distances.size and distances.max() < SAME_PLACE:
            return (
                "Its Off counts have no region of their own. If it was cut from a map, as after "
                "RingBackgroundMaker, its Off events cannot be found: reduce the run with "
                "SpectrumDatasetMaker and ReflectedRegionsBackgroundMaker. If it comes from "
                "PhaseBackgroundMaker, give that as BasilMaker(phase_maker=...). If it comes from "
                "FieldBackgroundMaker, do not slice, stack or write it before BasilMaker."
            )
        return (
            "Likely causes: the dataset is another observation's; its counts were stacked, faked "
            "or changed; or it was cut from a map, whose counts follow its pixels. Run BasilMaker "
            "on each run, right after Gammapy's makers."
        )

    def _by_distance(self, geom: RegionGeom, centres: Array) -> tuple[Array, Array]:
        """Return the rows of the events inside circles, and the index of each one's circle."""
        rad_max = self.geometry.rad_max
        reach = self.geometry.radius if rad_max is None else rad_max[1].max()
        if reach is None:
            return self._by_gammapy(geom, centres)
        rows = []
        for ra, dec, _ in centres:
            band = np.flatnonzero(np.abs(self.dec - dec) <= reach)
            theta = polar((ra, dec), self.ra[band], self.dec[band])[0]
            rows.append(band[theta <= (reach if rad_max is None else self._radii(band))])
        return self._joined(rows)

    def _by_gammapy(self, geom: RegionGeom, centres: Array) -> tuple[Array, Array]:
        """Return the same for any regions, from the calls and coordinates of Gammapy's makers."""
        table = Table(self.table, copy=False)
        table[ROW] = np.arange(len(table))
        events, rad_max = EventList(table), self.observation.rad_max
        regions = compound_region_to_regions(geom.region)
        if self.geometry.rad_max is not None:
            chosen = (events.select_rad_max(rad_max, region.center) for region in regions)
            return self._joined([np.asarray(part.table[ROW]) for part in chosen])
        coords = events.map_coord(geom).skycoord
        row = np.flatnonzero(geom.contains(coords))
        if len(centres) == 1 or not row.size:
            return row, np.zeros(row.size, dtype=int)
        inside = [region.contains(coords[row], geom.wcs) for region in regions]
        return row, np.argmax(inside, axis=0)

    def _joined(self, rows: list[Array]) -> tuple[Array, Array]:
        row, region = np.concatenate(rows), np.repeat(range(len(rows)), list(map(len, rows)))
        if self.geometry.rad_max is not None:
            return row, region
        # Gammapy counts an event in overlapping regions once, but with RAD_MAX in each.
        row, first = np.unique(row, return_index=True)
        return row, region[first]

    def _in_phase(self, row: Array, column: str, intervals: Array) -> Array:
        """Return the places in ``row`` of the events in the intervals, once for each interval."""
        read_column(self.table.columns, column, self.what, rows=row)
        # Gammapy compares in the column's own precision.
        phase = np.asarray(find_column(self.table.columns, column, self.what))[row]
        within = [np.flatnonzero((phase >= a) & (phase < b)) for a, b in intervals.tolist()]
        return np.sort(np.concatenate(within))

    def _radii(self, row: Array) -> Array:
        radii = self.geometry.radii(u.Quantity(self.table["ENERGY"][row]).to_value("TeV"))
        assert radii is not None
        return radii

    def _locate(self, row: Array, centres: Array) -> Found:
        """Place events in their own regions, given as (event, [ra, dec, turn])."""
        ra, dec, turn = centres.T
        theta, angle = polar((ra, dec), self.ra[row], self.dec[row])
        return Found(row, theta, (angle - turn + 180) % 360 - 180)

    def _events(self, found: Found, cell: Array) -> Events:
        added: dict[str, Array] = {THETA2: found.theta**2, REGION_PA: found.angle}
        if self.geometry.rad_max is not None:
            added[THETA2_FRACTION] = np.minimum(found.theta / self._radii(found.row), 1) ** 2
        # An input column of the same name is measured from somewhere else, but is kept.
        columns = {
            f"{name}_INPUT" if name.upper() in added else name: column[found.row]
            for name, column in self.table.columns.items()
        }
        columns["TIME"] = unmasked(columns["TIME"])
        return Events(columns | added, cell, to_seconds(columns["TIME"]), dict(self.table.meta))
