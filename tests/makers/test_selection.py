import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.data import EventList, FixedPointingInfo
from gammapy.irf import RadMax2D
from gammapy.makers import WobbleRegionsFinder
from gammapy.maps import MapAxis, RegionNDMap, WcsGeom
from numpy.testing import assert_array_equal
from regions import CircleAnnulusSkyRegion, EllipseSkyRegion, PointSkyRegion, RectangleSkyRegion

from gammapy_basil import BasilMaker, BasilWarning
from gammapy_basil.simulation.observation import OFFSET, TARGET
from gammapy_basil.simulation.reduction import circle

from ..helpers import plain_run

REGIONS = [
    lambda at: circle(0.2, at),
    lambda at: EllipseSkyRegion(at, 0.4 * u.deg, 0.2 * u.deg, 30 * u.deg),
    lambda at: circle(0.2, at),
    lambda at: RectangleSkyRegion(at, 0.2 * u.deg, 0.3 * u.deg),
    PointSkyRegion,
    lambda at: CircleAnnulusSkyRegion(at, 0.05 * u.deg, 0.2 * u.deg),
]


def random_run(observation, seed):
    """Return a run anywhere on the sky, with events crowded at its regions' rims."""
    rng, size = np.random.default_rng(seed), 6000
    ra = rng.choice([0.05, 359.9, rng.uniform(180, 360), rng.uniform(0, 360)])
    centre = SkyCoord(ra, rng.choice([rng.uniform(-70, 70), 88.0], p=[0.85, 0.15]), unit="deg")
    turn = rng.uniform(0, 360) * u.deg
    pointing = centre.directional_offset_by(turn, 0.7 * u.deg)
    four = pointing.position_angle(centre) + rng.integers(4, size=size) * 90 * u.deg
    theta = np.where(rng.random(size) < 0.5, rng.normal(0.2, 3e-5, size), rng.uniform(0, 0.3, size))
    at = pointing.directional_offset_by(four, 0.7 * u.deg).directional_offset_by(
        rng.uniform(0, 360, size) * u.deg, theta * u.deg
    )
    table = Table(observation.events.table[rng.integers(len(observation.events.table), size=size)])
    precision = rng.choice([">f4", "f4", "f8"])
    table["RA"] = at.ra.wrap_at(rng.choice([180, 360]) * u.deg).deg.astype(precision) * u.deg
    table["DEC"] = at.dec.deg.astype(precision) * u.deg
    table["ENERGY"] = table["ENERGY"].quantity.to(rng.choice(["GeV", "TeV"])).astype(precision)
    table["TIME"] = observation.tstart + np.linspace(0, 30, size) * u.min
    table["EVENT_ID"] = np.arange(size)
    table.meta |= {"RA_PNT": pointing.ra.deg, "DEC_PNT": pointing.dec.deg}

    centre = centre.transform_to(rng.choice(["icrs", "galactic"]))
    region, wcs, rad_max = REGIONS[seed % len(REGIONS)](centre), None, None
    if isinstance(region, PointSkyRegion):
        axis = MapAxis.from_energy_bounds(rng.choice([0.01, 0.5]), 300, nbin=4, unit="TeV")
        rad_max = RadMax2D([axis, OFFSET], np.outer([0.2, 0.15, 0.2, 0.1], np.ones(8)), "deg")
    elif rng.random() < 0.6:
        lon, lat = centre.spherical.lon.deg, centre.spherical.lat.deg
        projection = rng.choice(["CAR", "AIT", "TAN"])
        reference = (lon + 1, lat - np.sign(lat))
        wcs = WcsGeom.create(skydir=reference, proj=projection, frame=centre.frame.name, binsz=0.01)
    run = observation.copy(
        in_memory=True,
        events=EventList(table),
        pointing=FixedPointingInfo(fixed_icrs=pointing),
        rad_max=rad_max,
        psf=None,
    )
    finder = WobbleRegionsFinder(3)
    return run, plain_run(run, region, False, wcs and wcs.wcs, region_finder=finder)


@pytest.mark.parametrize("seed", range(36))
@pytest.mark.slow
def test_the_events_are_gammapys_in_any_frame_projection_precision_and_region(observation, seed):
    run, plain = random_run(observation, seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "RAD_MAX of run", BasilWarning)
        dataset = BasilMaker().run(plain, run)
    for events, counts in ((dataset.events, plain.counts), (dataset.events_off, plain.counts_off)):
        refilled = counts.copy(data=np.zeros(counts.data.shape))
        refilled.fill_events(events)
        assert counts.data.sum() > 0
        assert_array_equal(refilled.data, counts.data)
        assert len(set(events.table["EVENT_ID"])) == len(events.table) == counts.data.sum()
    assert dataset.events_off.table["THETA2"].max() < 0.21**2  # each is in its own region


def test_a_region_that_its_projection_stretches_is_counted_on_the_sky_or_refused(observation):
    wcs = WcsGeom.create(skydir=(TARGET.ra.deg, 0), npix=10, binsz=0.01, proj="CAR").wcs
    with pytest.warns(BasilWarning, match="projection.*counted anew"):
        dataset = BasilMaker().run(plain_run(observation, wcs=wcs), observation)
    assert_array_equal(dataset.counts.data, plain_run(observation).counts.data)
    with pytest.raises(ValueError, match="Leave out the wcs"):
        BasilMaker().run(plain_run(observation, REGIONS[1](TARGET), False, wcs), observation)


def test_off_counts_without_a_region_are_refused_as_a_ring_backgrounds(observation):
    # This is what to_spectrum_dataset leaves of a map after RingBackgroundMaker.
    dataset = plain_run(observation)
    dataset.counts_off = dataset.counts.copy(data=dataset.counts_off.data)
    with pytest.raises(ValueError, match="cut from a map, as after RingBackgroundMaker"):
        BasilMaker().run(dataset, observation)


def test_an_off_region_that_overlaps_the_on_region_is_refused(observation):
    near = observation.get_pointing_icrs(observation.tmid).directional_offset_by(0, 0.2 * u.deg)
    plain = plain_run(observation, circle(0.25, near))
    plain.counts_off = RegionNDMap.create(
        circle(0.25, near.directional_offset_by(180 * u.deg, 0.4 * u.deg)), plain.counts.geom.axes
    )
    plain.counts_off.fill_events(observation.events)
    plain.acceptance = plain.acceptance_off = plain.counts.copy(data=1.0)
    plain.mask_safe = None
    with pytest.raises(ValueError, match="overlaps the On region"):
        BasilMaker().run(plain, observation)
