"""Regions and alerts, limits, files and the plot."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import ICRS, Galactic, SkyCoord
from astropy.table import Table
from astropy_healpix import HEALPix
from gammapy.estimators import FluxMaps
from gammapy.maps import HpxGeom, Map
from numpy.testing import assert_allclose, assert_array_equal
from regions import CircleSkyRegion, EllipseSkyRegion, PointSkyRegion
from scipy import stats

from gammapy_basil import BasilFluxMaps
from testbed import fields
from testbed.camera import on_sky

from ..helpers import DATA
from .conftest import BRIGHT, FAINT
from .test_estimator import assert_is

pytestmark = pytest.mark.slow
#: A Gaussian alert at the edge of the blank map's exposure, with this σ in deg.
EDGE, SIGMA = on_sky(0, 1.9), 0.25


def density(places, centre=EDGE, sigma=SIGMA):
    return np.exp(-((places.separation(centre).deg / sigma) ** 2) / 2)


def healpix(order, frame=ICRS):
    grid = HEALPix(256, order, frame())
    cells = grid.cone_search_skycoord(EDGE, 2 * u.deg)
    values = np.zeros(grid.npix)
    values[cells] = density(grid.healpix_to_skycoord(cells))
    return Table(
        {"PROB": values}, meta={"ORDERING": order.upper(), "COORDSYS": "CG"[frame is Galactic]}
    )


def multi_order(centre=EDGE, sigma=SIGMA, order=8):
    """Its cells are four times as fine near the centre."""
    coarse, fine = (HEALPix(2**x, "nested", ICRS()) for x in (order, order + 2))
    every, inner = (coarse.cone_search_skycoord(centre, x * sigma * u.deg) for x in (6, 1))
    outer, inner = np.setdiff1d(every, inner), (16 * inner[:, None] + np.arange(16)).ravel()
    places = coarse.healpix_to_skycoord(outer), fine.healpix_to_skycoord(inner)
    uniq = np.r_[outer + 4 ** (order + 1), inner + 4 ** (order + 3)]
    values = np.concatenate([density(each, centre, sigma) for each in places])
    return Table({"UNIQ": uniq, "PROBDENSITY": values / u.sr}, meta={"ORDERING": "NUNIQ"})


def on_plane():
    geom = fields.square(3, 0.04, 1.9j)
    return Map.from_geom(geom, data=density(geom.get_coord().skycoord))


def hpx_map():
    geom = HpxGeom.create(256, frame="icrs", region=f"DISK({EDGE.ra.deg},{EDGE.dec.deg},2)")
    return Map.from_geom(geom, data=density(geom.get_coord().skycoord))


FORMS = {
    "nested": lambda: healpix("nested"),
    "rings in l and b": lambda: healpix("ring", Galactic),
    "multi-order": multi_order,
    "WCS": on_plane,
    "HpxMap": hpx_map,
}


@pytest.mark.oldest
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_an_alert_gives_its_observed_share_and_one_result(blank, form, tmp_path):
    alert, expected = FORMS[form](), blank.sources(on_plane())[0]
    alert.write(tmp_path / "alert.fits")
    for within in alert, tmp_path / "alert.fits":
        limit, observed = blank.upper_limit(within)
        # The exposure ends 2 deg from the pointing.
        assert observed == pytest.approx(
            stats.ncx2.cdf((2 / SIGMA) ** 2, 2, (1.9 / SIGMA) ** 2), abs=0.03
        )
        assert limit.value == pytest.approx(blank.upper_limit(on_plane()).flux_ul.value, rel=0.3)
        assert blank.sources(within)["p_value"][0] == pytest.approx(expected["p_value"], abs=0.15)


def test_a_region_pays_for_its_own_trials_alone(maps):
    circles = [CircleSkyRegion(FAINT.position, x * u.deg) for x in (0.1, 0.5)]
    point, small, large = (maps.sources(x)[0] for x in (PointSkyRegion(FAINT.position), *circles))
    at_point = maps.get_flux_points(FAINT.position).sqrt_ts.data.item()
    trials = np.array([point["p_value"], small["p_value"]]) / stats.norm.sf(
        [at_point, small["sqrt_ts"]]
    )
    assert 1 <= trials[0] < trials[1]
    assert small["sqrt_ts"] == large["sqrt_ts"] and 5 < large["p_value"] / small["p_value"] < 25


@pytest.mark.parametrize("kind", ["circle", "alert"])
def test_a_place_that_is_known_to_an_arcsecond_has_next_to_no_trials(blank, kind):
    place = blank.geom.to_image().get_coord().skycoord.ravel()[np.nanargmax(blank.sqrt_ts.data)]
    within = (
        CircleSkyRegion(place, 1 * u.arcsec) if kind == "circle" else multi_order(place, 3e-4, 18)
    )
    table = blank.sources(within)
    assert 1 <= table["p_value"][0] / stats.norm.sf(table["sqrt_ts"][0]) < 3
    assert table.meta["observed"] == pytest.approx(1)


def test_a_blank_region_has_a_row_and_the_limit_of_its_worst_pixel(blank):
    region = EllipseSkyRegion(on_sky(0, 1), 0.5 * u.deg, 0.2 * u.deg, 30 * u.deg)
    peak, is_in = blank.sources(region)[0], blank.geom.region_mask([region]).data
    assert region.center.separation(SkyCoord(peak["ra"], peak["dec"], unit="deg")).deg < 0.3
    limit, observed = blank.upper_limit(region)
    assert_allclose([limit.value, observed], [blank.flux_ul.data[is_in].max(), 1])


def test_half_of_a_region_across_the_maps_rim_is_observed(blank):
    assert blank.upper_limit(
        CircleSkyRegion(on_sky(0, 0.3), 0.5 * u.deg)
    ).observed == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("within", "words"),
    [
        (CircleSkyRegion(on_sky(0, -5), 1 * u.deg), "outside the map"),
        (CircleSkyRegion(on_sky(0, 2.5), 0.1 * u.deg), "without exposure"),
        (on_plane() * -1, "map of probability"),
        (Table({"PROB": np.ones(12)}), "ORDERING"),
        (on_sky(0, 1), "must be a sky region"),
    ],
)
def test_a_place_that_cannot_be_searched_is_named(blank, within, words):
    with pytest.raises((TypeError, ValueError), match=words):
        blank.sources(within)


@pytest.mark.oldest
@pytest.mark.parametrize("sed_type", [None, "flux"])
def test_a_file_keeps_everything_and_opens_in_gammapy(maps, tmp_path, sed_type):
    path = tmp_path / "maps.fits"
    maps.write(path, sed_type=sed_type, checksum=True)
    with pytest.raises(FileExistsError):
        maps.write(path)
    plain = FluxMaps.read(path)
    (tmp_path / "maps.fits_model.yaml").unlink()
    again = BasilFluxMaps.read(path, checksum=True)
    for name in "sqrt_ts", "flux", "flux_err", "flux_ul", "flux_sensitivity", "npred_excess":
        assert_allclose(again[name].data, maps[name].data)
        assert_allclose(plain[name].data, maps[name].data)
    assert_array_equal(again.sources(), maps.sources())
    assert again.meta == maps.meta and u.isclose(again.gti.time_sum, maps.gti.time_sum)


def test_maps_of_version_1_still_open():
    """One simulated run, with the bright source of this folder's field."""
    maps = BasilFluxMaps.read(DATA / "simulated_maps_v1.fits.gz")
    assert_is(maps.sources()[0], BRIGHT, maps.sources())


def test_gammapys_own_methods_work(maps):
    point = maps.get_flux_points(FAINT.position)
    assert (
        point.sqrt_ts.data.item() == maps.sqrt_ts.get_by_coord((FAINT.position, 1 * u.TeV)).item()
    )
    assert_array_equal(maps.copy().sources(), maps.sources())
    with pytest.raises(ValueError, match="a slice"):
        maps.slice_by_idx({"energy": slice(0, 1)}).sources()


@pytest.mark.oldest
@pytest.mark.parametrize(
    "within",
    [None, CircleSkyRegion(FAINT.position, 0.3 * u.deg), multi_order(FAINT.position)],
    ids=["all", "region", "alert"],
)
def test_the_plot_marks_the_sources_that_are_sought(maps, within):
    sky, histogram = maps.plot_sources(within)
    sky.figure.canvas.draw()
    plt.close(sky.figure)
    assert len(sky.lines) == np.sum(maps.sources(within)["p_value"] < 0.00135) > 0
    assert_allclose(sky.images[0].get_array(), maps.sqrt_ts.data[0])
    assert histogram.get_yscale() == "log"
