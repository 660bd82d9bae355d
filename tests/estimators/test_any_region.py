"""Bright sources at the rim of a region, and regions that are no discs."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.datasets import SpectrumDataset
from gammapy.makers import SpectrumDatasetMaker
from gammapy.maps import RegionGeom
from gammapy.modeling import Fit
from regions import (
    CircleAnnulusSkyRegion,
    CircleSkyRegion,
    EllipseSkyRegion,
    RectangleSkyRegion,
)

from gammapy_basil import BasilMaker
from testbed import camera, places
from testbed.places import Star

from ..helpers import said_by, with_model

pytestmark = pytest.mark.slow
PLACE = -1j
CENTRE = camera.on_sky(PLACE.real, PLACE.imag)


def reduced(region, star, background=30):

    rng, responses = np.random.default_rng(0), places.responses()
    hadrons = camera.Camera(0, background, abs(PLACE), radius=0.3).draw(rng)
    run = camera.observation(np.hstack([hadrons, star.draw(rng)]))
    run = run.copy(in_memory=True, **responses)
    geom = RegionGeom.create(region, axes=[camera.AXIS])
    empty = SpectrumDataset.create(geom, energy_axis_true=camera.AXIS.copy(name="energy_true"))
    dataset = SpectrumDatasetMaker(["counts", "exposure"]).run(empty, run)
    dataset.edisp = empty.edisp
    return BasilMaker().run(places.REFLECTED.run(dataset, run), run)


def assert_has_its_flux(region, star):
    datasets = with_model([reduced(region, star)], star.model())
    found, _ = said_by(lambda: camera.point(datasets, source="source"))  # of light beyond the rim
    assert abs(found["norm"] - 1) < max(4 * found["norm_errp"], 0.03) < 0.2


@pytest.mark.parametrize("angle", [0, 45, 110])
def test_a_very_bright_source_at_the_rim_is_no_background(angle):
    star = Star(PLACE + 0.45 * np.exp(1j * np.radians(angle)), 60_000)
    assert_has_its_flux(CircleSkyRegion(CENTRE, 0.5 * u.deg), star)


@pytest.mark.parametrize("angle", [0, 30, 45])
@pytest.mark.parametrize("kind", [EllipseSkyRegion, RectangleSkyRegion])
def test_a_long_region_gives_the_flux(kind, angle):
    region = kind(CENTRE, 0.7 * u.deg, 0.25 * u.deg, angle * u.deg)
    assert_has_its_flux(region, Star(PLACE + 0.05 + 0.05j, 10_000))


@pytest.mark.parametrize("star", [Star(PLACE + 0.55, 10_000), Star(PLACE, 30_000, 0.25)])
def test_a_ring_whose_hole_keeps_all_of_a_points_light_gives_the_flux(star):
    region = CircleAnnulusSkyRegion(CENTRE, 0.45 * u.deg, 0.65 * u.deg)
    assert_has_its_flux(region, star)


def test_a_fit_does_not_warn_of_the_places_that_it_only_tries():
    star = Star(PLACE + 0.08, 5000)
    model = star._replace(place=PLACE).model()
    model.spatial_model.lon_0.frozen = model.spatial_model.lat_0.frozen = False
    dataset = reduced(CircleSkyRegion(CENTRE, 0.25 * u.deg), star)
    result, said = said_by(Fit().run, with_model([dataset], model))
    assert result.success and not any("lies in Off" in each for each in said)
