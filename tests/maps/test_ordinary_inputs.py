"""Maps of what users bring: other instruments, bright sources, few events and coarse pixels."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.data import FixedPointingInfo, Observation, observatory_locations
from gammapy.datasets import MapDataset, MapDatasetEventSampler
from gammapy.irf import load_irf_dict_from_file
from gammapy.makers import MapDatasetMaker
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling.models import FoVBackgroundModel, PointSpatialModel
from numpy.testing import assert_allclose
from regions import CircleSkyRegion

from gammapy_basil import BasilFluxMaps, BasilMapEstimator, BasilWarning
from testbed import fields
from testbed.camera import GAMMA, on_sky
from testbed.fields import Beacon
from testbed.real_data import power_law

from .conftest import BRIGHT
from .test_estimator import assert_is, found

pytestmark = pytest.mark.slow


def test_gammapys_simulation_of_ctao_has_its_flux(gammapy_data):
    """These responses' dispersion integrates to 0.01, and the sampler's times have a mask."""
    name = "Prod5-South-20deg-AverageAz-14MSTs37SSTs.180000s-v0.1.fits.gz"
    irfs = load_irf_dict_from_file(f"$GAMMAPY_DATA/cta-caldb/{name}")
    place = SkyCoord(100, -30, unit="deg")
    pointing = FixedPointingInfo(fixed_icrs=place.directional_offset_by(0 * u.deg, 0.5 * u.deg))
    run = Observation.create(pointing, observatory_locations["ctao_south"], 1, 0.5 * u.h, irfs=irfs)
    axis = MapAxis.from_energy_bounds(0.3, 30, 8, unit="TeV")
    empty = MapDataset.create(
        WcsGeom.create(skydir=pointing.fixed_icrs, width=4, binsz=0.1, axes=[axis]),
        MapAxis.from_energy_bounds(0.1, 100, 30, unit="TeV", name="energy_true"),
        MapAxis.from_bounds(0.3, 3, 100, node_type="edges", name="migra"),
    )
    dataset = MapDatasetMaker(["exposure", "background", "psf", "edisp"]).run(empty, run)
    source = power_law(2e-11, 2.5)
    source.spatial_model = PointSpatialModel.from_position(place)
    dataset.models = [source, FoVBackgroundModel(dataset_name=dataset.name)]
    run.events = MapDatasetEventSampler(random_state=0).run(dataset, run)

    band = [1, 30] * u.TeV
    geom = WcsGeom.create(skydir=place, width=0.4, binsz=0.04)
    peak = fields.mapped([run], geom.to_cube([MapAxis.from_energy_edges(band)])).sources()[0]
    truth = source.spectral_model.integral(*band).to_value("cm-2 s-1")
    assert abs(peak["flux"] - truth) < 4 * peak["flux_err"] < truth / 2


def test_a_source_that_outshines_its_field_is_measured():
    beacon = Beacon(0.7j, 20_000)
    table = found(fields.mapped([fields.observed(3000, [beacon])], fields.square(0.6, 0.05, 0.7j)))
    assert_is(table[0], beacon, table)


def test_no_limit_beside_a_source_is_far_above_its_own_if_events_are_few():
    axis = MapAxis.from_energy_edges([0.3, 2, 20] * u.TeV)
    run = fields.observed(200, [Beacon(0.3j, 400)])
    limits = fields.mapped([run], fields.square(1.6, 0.05, 0.3j, axes=[axis])).flux_ul.data
    assert (limits.max(axis=(1, 2)) < 3 * limits[:, 15:17, 15:17].max(axis=(1, 2))).all()


@pytest.mark.parametrize("binsz", [0.07, 0.4])
def test_a_source_between_the_pixels_is_found_and_below_the_limit(binsz, tmp_path):
    beacon, geom = Beacon(0.5j, 5000), fields.square(4 * binsz, binsz, 0.5j)
    run = fields.observed(10_000, [beacon])
    fields.mapped([run], geom).write(tmp_path / "maps.fits")
    maps = BasilFluxMaps.read(tmp_path / "maps.fits")
    fine = fields.mapped([run], fields.square(0.3, 0.02, 0.5j)).sources()[0]
    peak = maps.sources()[0]
    assert maps.geom.to_image() == geom
    assert_is(peak, beacon, maps.sources())
    assert_allclose(peak["position_err"], fine["position_err"], rtol=0.2)
    assert maps.upper_limit().flux_ul.value > fine["flux"] + fine["flux_err"]


def test_a_source_just_outside_a_region_keeps_its_own_place_and_flux(maps):
    centre = BRIGHT.place + 0.38
    with pytest.warns(BasilWarning, match="outside it"):
        table = maps.sources(CircleSkyRegion(on_sky(centre.real, centre.imag), 0.3 * u.deg))
    assert_is(table[0], BRIGHT, table)
    assert table["flux"][0] == maps.sources()["flux"][0]


def test_a_source_just_beyond_the_maps_rim_does_too(run):
    maps = fields.mapped([run], fields.square(0.6, 0.05, BRIGHT.place + 0.36))
    with pytest.warns(BasilWarning, match="outside it"):
        table = maps.sources()
    assert_is(table[0], BRIGHT, table)


def test_a_bright_source_further_outside_leaves_no_ghost():
    run = fields.observed(3000, [Beacon(0j, 10_000)])
    for gap in 0.2, 0.3, 0.5:
        assert fields.mapped([run], fields.square(0.8, 0.05, gap + 0.4)).sources()["sqrt_ts"][0] < 5


def test_a_source_beyond_the_exposure_is_listed_without_a_flux():
    beacon = Beacon(2.07, 1500)
    maps = fields.mapped([fields.observed(8000, [beacon])], fields.square(1.2, 0.04, 1.7))
    with pytest.warns(BasilWarning, match="max_offset"):
        peak, *others = found(maps)
    assert SkyCoord(peak["ra"], peak["dec"], unit="deg").separation(beacon.position).deg < 0.05
    assert np.isnan(peak["flux"]) and not others and np.isfinite(maps.upper_limit().flux_ul)


def test_two_close_sources_that_outshine_the_background_have_their_own_fluxes():
    beacons = Beacon(0.3j, 4000), Beacon(0.3 + 0.3j, 4000)
    table = found(fields.mapped([fields.observed(2000, beacons)], fields.square(0.8, 0.05, 0.3j)))
    assert len(table) == 2
    assert_allclose(table["flux"], beacons[0].flux(table), rtol=0.1)


def test_the_error_of_a_place_without_background_is_that_of_its_events():
    per_event = fields.psf_width(0, 0.6) * ((GAMMA + 1) / (GAMMA - 1)) ** 0.5  # by Fisher, for King
    run = fields.observed(100, [Beacon(0j, 400)])
    errors = [
        fields.mapped([run], fields.square(width, 0.05)).sources()["position_err"][0]
        for width in (0.5, 0.55)
    ]
    least = 1.515 * per_event / 400**0.5  # if no event were lost to the threshold or the aperture
    assert all(least < each < 1.5 * least for each in errors)


def test_a_source_that_is_wider_than_the_sought_shape_is_named():
    run = fields.observed(3000, [Beacon(0.3j, 1500, 0.12)])
    with pytest.warns(BasilWarning, match="wider than the shape"):
        BasilMapEstimator(fields.square(1, 0.06, 0.3j)).run([run])


def test_half_of_two_regions_is_observed_if_one_is_off_the_map(blank):
    on, off = (CircleSkyRegion(on_sky(x, 1), 0.3 * u.deg) for x in (0, 5))
    assert np.isclose(blank.upper_limit(on | off).observed, 0.5, atol=0.05)
