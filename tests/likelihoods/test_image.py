"""A spatial model on a region's pixels, against closed forms and against drawn events."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.maps import Map
from gammapy.modeling.models import (
    DiskSpatialModel,
    GaussianSpatialModel,
    PointSpatialModel,
    TemplateSpatialModel,
)
from numpy.testing import assert_allclose
from regions import RectangleSkyRegion
from scipy import stats

from gammapy_basil.likelihoods.aperture import Pixels
from gammapy_basil.likelihoods.image import SourceImage
from gammapy_basil.likelihoods.pixels import CENTRES, N_PIXELS, pixel_of
from gammapy_basil.likelihoods.psf_table import RAD
from testbed.camera import Camera, on_sky
from testbed.scenes import OFFSET, Blob, king

WIDTH, RADIUS = 0.05, 0.3
NORMAL_PSF = np.exp(-((RAD / WIDTH) ** 2) / 2)[None] / (2 * np.pi * WIDTH**2)


@pytest.mark.parametrize("sigma", [0, 1e-5, 0.002, 0.05, 0.2])
@pytest.mark.parametrize("distance", [0, 0.1, 0.35])
def test_the_share_in_a_circle_is_a_noncentral_chi_squared(sigma, distance):
    centre = SkyCoord(359.95, 60, unit="deg")
    position = centre.directional_offset_by(50 * u.deg, distance * u.deg).galactic
    model = GaussianSpatialModel.from_position(position, sigma=sigma * u.deg)
    image, variance = SourceImage(Pixels(centre, RADIUS), model), WIDTH**2 + sigma**2
    expected = stats.ncx2.cdf(RADIUS**2 / variance, 2, distance**2 / variance)
    for found in (image.fold(NORMAL_PSF).sum(), NORMAL_PSF @ image.inside):
        assert found == pytest.approx(expected, abs=2e-3)


def test_an_ellipse_keeps_its_place_and_its_angle_in_another_frame():
    centre = SkyCoord(228.5, -59.2, unit="deg")
    position = centre.directional_offset_by(90 * u.deg, 0.03 * u.deg).galactic
    model = GaussianSpatialModel.from_position(position, sigma="0.06 deg", e=0.9, phi="30 deg")
    light = SourceImage(Pixels(centre, 0.5), model).fold(NORMAL_PSF)[0]
    assert_allclose(0.5 * CENTRES @ light, [0.03, 0], atol=2e-4)
    end = position.directional_offset_by(30 * u.deg, 0.01 * u.deg)
    east, north = np.linalg.eigh(np.cov(CENTRES, aweights=light.clip(0)))[1][:, -1]
    expected = position.icrs.position_angle(end.icrs).deg
    assert np.degrees(np.arctan2(east, north)) % 180 == pytest.approx(expected % 180, abs=0.3)


def test_the_share_in_a_rectangle_is_a_product_of_normal_ones():
    centre = SkyCoord(10, 40, unit="deg")
    pixels = Pixels(centre, RectangleSkyRegion(centre, 0.5 * u.deg, 0.1 * u.deg))
    point = PointSpatialModel.from_position(centre.directional_offset_by(90 * u.deg, 0.2 * u.deg))
    along, across = stats.norm(0.2, WIDTH), stats.norm(0, WIDTH)
    expected = np.diff(along.cdf([-0.25, 0.25])) * np.diff(across.cdf([-0.05, 0.05]))
    assert pixels.areas.sum() == pytest.approx(0.05, rel=3e-3)
    assert NORMAL_PSF @ SourceImage(pixels, point).inside == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("kind", ["gauss", "disc", "shell"])
def test_each_pixel_holds_what_drawn_events_put_there(kind):
    blob, rng = Blob(1e6, 0.05 - 0.08j, 0.1, kind), np.random.default_rng(0)
    origins = blob.origins(rng)
    east, north, *_ = Camera(0, 0, offset=0).gammas(origins.size, rng, origins)
    t, angle = (east**2 + north**2) / RADIUS**2, np.degrees(np.arctan2(east, north))
    counts = np.bincount(pixel_of(t, angle)[t < 1], minlength=N_PIXELS)
    image = SourceImage(Pixels(on_sky(0, -OFFSET), RADIUS), blob.model().spatial_model)
    expected = blob.events * image.fold(king(RAD)[None])[0]
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), N_PIXELS) > 1e-4
    assert_allclose(king(RAD) @ image.matrix * blob.events, expected, rtol=1e-9)


def test_an_elliptic_discs_formula_is_gammapys_model():
    centre = SkyCoord(228.5, -59.2, unit="deg")
    shape = {"r_0": "0.2 deg", "e": 0.9, "phi": "30 deg"}
    sharp, soft = (
        DiskSpatialModel.from_position(centre.galactic, edge_width=width, **shape)
        for width in (0.01, 0.04)
    )
    found, expected = (
        SourceImage(Pixels(centre, RADIUS), x).fold(NORMAL_PSF) for x in (sharp, soft)
    )
    assert_allclose(found, expected, atol=3e-3 * expected.max())


@pytest.mark.parametrize("east", [0.0, 0.007, 0.013])
def test_a_templates_finest_knot_keeps_its_light(east):
    centre = SkyCoord(10, 40, unit="deg")
    image = Map.create(skydir=centre, width=2, binsz=0.004, frame="icrs")
    knot = centre.directional_offset_by(90 * u.deg, east * u.deg)
    image.data = 1e-9 + np.exp(-((image.geom.separation(knot).deg / 0.005) ** 2) / 2)
    template = TemplateSpatialModel(image, filename="")
    light = NORMAL_PSF @ SourceImage(Pixels(centre, RADIUS), template).inside
    assert light == pytest.approx(1, rel=0.02)  # the map is normalised, and all of it is inside


def template_of(pixels):
    """Return a map of 21 × 21 pixels of 0.05 deg, in which only some have light."""
    image = Map.create(skydir=on_sky(0, 0), npix=21, binsz=0.05, frame="icrs")
    image.data[pixels] = 1
    return TemplateSpatialModel(image, filename="")


@pytest.mark.parametrize("pixel", [(10, 10), (2, 2)], ids=["centre", "corner"])
def test_a_templates_lone_pixel_keeps_its_light(pixel):
    template = template_of(pixel)
    place = template.map.geom.to_image().get_coord().skycoord[pixel]
    light = NORMAL_PSF @ SourceImage(Pixels(place, RADIUS), template).inside
    assert light == pytest.approx(1, rel=0.02)
