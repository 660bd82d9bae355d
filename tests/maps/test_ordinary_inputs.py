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

from gammapy_basil import BasilFluxMaps, BasilWarning
from testbed import fields
from testbed.camera import on_sky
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


def test_half_of_two_regions_is_observed_if_one_is_off_the_map(blank):
    on, off = (CircleSkyRegion(on_sky(x, 1), 0.3 * u.deg) for x in (0, 5))
    assert np.isclose(blank.upper_limit(on | off).observed, 0.5, atol=0.05)
