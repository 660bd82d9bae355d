"""Maps of fields that are drawn without the package. The long forms are in benchmarks/maps/."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.data import EventList
from gammapy.estimators import FluxMaps
from gammapy.makers import SafeMaskMaker
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling.models import ConstantSpatialModel, GaussianSpatialModel, SkyModel
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.maps import chance, sources
from gammapy_basil import BasilMapEstimator, BasilWarning, attach_psf
from gammapy_basil.simulation.instruments import magic_psf
from testbed import fields, real_data
from testbed.camera import on_sky
from testbed.fields import Beacon

from .conftest import BRIGHT, FAINT

SMALL = fields.square(0.3, 0.1, BRIGHT.place)


def found(maps):
    table = maps.sources()
    return table[table["p_value"] < 1e-4]


def assert_is(peak, beacon, table):
    assert (
        SkyCoord(peak["ra"], peak["dec"], unit="deg").separation(beacon.position).deg
        < 3 * peak["position_err"]
        < 0.2
    )
    assert abs(peak["flux"] - beacon.flux(table)) < 4 * peak["flux_err"] < beacon.flux(table)


@pytest.mark.oldest
@pytest.mark.slow
def test_it_lists_the_sources_and_no_others(maps):
    table = found(maps)
    assert isinstance(maps, FluxMaps) and len(table) == 2
    for peak, beacon in zip(table, (BRIGHT, FAINT), strict=True):
        assert_is(peak, beacon, table)


@pytest.mark.slow
def test_a_source_leaves_no_hole(maps):
    distance = maps.geom.to_image().separation(BRIGHT.position).deg
    is_far = maps.geom.to_image().separation(FAINT.position).deg > 0.35
    ring = maps.sqrt_ts.data[0, (distance > 0.3) & (distance < 0.8) & is_far]
    assert abs(ring.mean()) < 0.5 and 0.6 < ring.std() < 1.4


@pytest.mark.slow
def test_the_excess_is_the_sources_events_in_the_aperture(maps):
    events = BRIGHT.draw(0j, np.random.default_rng(0))
    is_in = (abs(events[0] + 1j * events[1] - BRIGHT.place) < 0.25) & (
        events[3] > maps.energy_min.value
    )
    assert np.nanmax(maps.npred_excess.data) == pytest.approx(is_in.sum(), rel=0.25)


@pytest.mark.slow
def test_pixels_without_exposure_are_nan(blank):
    offset = blank.geom.to_image().separation(on_sky(0, 0)).deg
    for name in "sqrt_ts", "flux", "flux_err", "flux_ul", "flux_sensitivity", "npred_excess":
        assert np.isfinite(blank[name].data[0, offset < 1.99]).all()
        assert np.isnan(blank[name].data[0, offset > 2.01]).all()


@pytest.mark.slow
@pytest.mark.parametrize("background", [100, 10_000])
def test_p_values_are_uniform(background):
    each = chance.p_values(background, 6, 0, width=3.2)["A circle of 0.3°"]
    for level in 0.5, 0.1, 0.01:
        low, high = stats.binom.interval(0.9999, len(each), level)
        assert low <= np.sum(np.less(each, level)) <= high


@pytest.mark.slow
def test_a_faint_source_has_its_flux_and_its_place():
    table = sources.trials(*sources.CASES["A point at 5σ"], 12, seed=0)
    table = table[table["is_there"]]
    assert len(table) >= 9 and table["covers"].sum() >= stats.binom.ppf(1e-4, len(table), 0.68)
    assert abs(table["pull"].mean()) < 0.3 + 3.5 / len(table) ** 0.5


@pytest.mark.slow
def test_the_error_of_a_bright_place_is_in_proportion_to_the_true_psf():
    geom = fields.square(0.6, 0.05, sources.PLACE)
    stated, wider = (
        fields.mapped(
            [fields.observed(1000, [Beacon(sources.PLACE, 10_000, wider=x)])], geom
        ).sources()["position_err"][0]
        for x in (1, 1.3)
    )
    assert wider / stated == pytest.approx(1.3, rel=0.1)


@pytest.mark.slow
def test_a_faint_neighbour_of_a_bright_source_is_found_and_no_third():
    beacons, background = sources.CASES["The same, if the PSF is 15% wider"]
    table = found(
        fields.mapped(
            [fields.observed(background, beacons)], fields.square(1.4, 0.05, sources.PLACE)
        )
    )
    assert len(table) == 2
    assert_is(table[1], beacons[1], table)


@pytest.mark.slow
def test_an_extended_source_is_one_peak_and_has_its_flux_if_its_shape_is_sought():
    beacon = Beacon(0.3j, 1200, 0.15)
    run, geom = fields.observed(5000, [beacon]), fields.square(1.5, 0.06, 0.3j)
    assert len(found(fields.mapped([run], geom))) == 1
    table = found(fields.mapped([run], geom, spatial_model=GaussianSpatialModel(sigma="0.15 deg")))
    assert len(table) == 1
    assert_is(table[0], beacon, table)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 0.2])
def test_a_given_model_is_taken_off_whatever_its_free_flux(size):
    beacon = Beacon(0.3 + 0.4j, 3000, size, wider=1 if size else 1.15)
    model = beacon._replace(events=1000).model()
    before = model.to_dict()
    maps = fields.mapped(
        [fields.observed(5000, [beacon, FAINT])], fields.square(2.0), models=[model]
    )
    table = found(maps)
    assert len(table) == 1 and model.to_dict() == before
    assert_is(table[0], FAINT, table)


@pytest.mark.slow
def test_runs_of_any_pointings_add_up_in_each_energy_bin_and_in_any_frame():
    beacon = Beacon(0.2j, 1500)
    runs = [fields.observed(3000, [beacon], n, x, n) for n, x in enumerate([0.9, -0.7 + 0.7j])]
    axis = MapAxis.from_energy_edges([0.05, 0.1, 0.7, 2, 10] * u.TeV)
    geom = WcsGeom.create(
        skydir=beacon.position.galactic, frame="galactic", npix=3, binsz=0.1, axes=[axis]
    )
    maps = fields.mapped(runs, geom, spectral_model=beacon.model().spectral_model)
    (below, *norm), (_, *error) = (maps[name].data[:, 1, 1] for name in ("norm", "norm_err"))
    assert np.isnan(below) and (np.abs(np.subtract(norm, 1)) < 4 * np.array(error)).all()
    assert max(error) < 0.15
    assert_is(maps.sources()[0], beacon, maps.sources())


@pytest.mark.slow
def test_the_sensitivity_is_the_flux_that_gives_five_sigma():
    beacon, geom = Beacon(0.5, 1), fields.square(0.3, 0.1, 0.5)
    options = {"spectral_model": beacon.model().spectral_model}
    needed = fields.mapped([fields.observed(10_000)], geom, **options).norm_sensitivity.data[
        0, 1, 1
    ]
    runs = (fields.observed(10_000, [beacon._replace(events=needed)], seed) for seed in range(12))
    sigmas = [fields.mapped([run], geom).sqrt_ts.data[0, 1, 1] for run in runs]
    assert np.mean(sigmas) == pytest.approx(5, abs=4 * 1.2 / 12**0.5)


@pytest.mark.slow
def test_gammaness_raises_the_significance_and_keeps_the_flux():
    beacon = Beacon(0.5, 150)
    run, geom = fields.observed(30_000, [beacon]), fields.square(0.6, 0.05, 0.5)
    plain, table = (
        fields.mapped([run], geom, template=x).sources() for x in (None, fields.template())
    )
    assert table["sqrt_ts"][0] > 1.3 * plain["sqrt_ts"][0]
    assert_is(table[0], beacon, table)


@pytest.mark.slow
def test_a_safe_mask_sets_the_threshold_and_the_offsets(run):
    maker = SafeMaskMaker(["aeff-max", "offset-max"], aeff_percent=50, offset_max="0.6 deg")
    maps = fields.mapped([run], fields.square(2, 0.1), safe_mask=maker)
    assert maps.energy_min.to_value("TeV") == pytest.approx(fields.THRESHOLD, rel=0.13)
    offset = maps.geom.to_image().separation(on_sky(0, 0)).deg
    assert (np.isfinite(maps.norm.data[0]) == (offset < 0.6)).all()


@pytest.mark.slow
def test_events_that_were_cut_in_energy_or_in_time_keep_the_flux():
    beacon = Beacon(BRIGHT.place, 6000)
    run = fields.observed(50_000, [beacon])
    table = run.events.table
    is_kept = (table["ENERGY"] > 1) & (abs((table["TIME"] - run.tstart).sec - 600) > 200)
    run.events = EventList(table[is_kept])
    with pytest.warns(BasilWarning) as said:
        table = BasilMapEstimator(SMALL).run([run]).sources()
    assert {"rate drops" in str(x.message) or "cut in energy" in str(x.message) for x in said} == {
        True
    }
    assert table["flux"][0] == pytest.approx(beacon.flux(table), rel=0.2)


@pytest.mark.slow
def test_workers_change_nothing(run):
    geom = fields.square(2.5, 0.05, 1j)
    one, two = (fields.mapped([run], geom, n_jobs=n).norm.data for n in (1, 2))
    assert_allclose(one, two, rtol=1e-6)


@pytest.mark.slow
def test_a_pixel_is_the_flux_point_of_its_place(gammapy_data):
    faint = Beacon(sources.PLACE, 200)
    for runs, position in (
        (real_data.hess_observations(real_data.CRAB_RUNS), real_data.TARGET),
        ([fields.observed(10_000, [faint])], faint.position),
    ):
        pixel, point = sources.pixel_and_point(runs, position)
        assert_allclose(pixel[[0, 1, 3]], point[[0, 1, 3]], atol=0.3 * point[1])
        assert pixel[2] == pytest.approx(point[2], abs=0.3, rel=0.05)


@pytest.mark.slow
def test_point_like_runs_need_a_psf_and_then_show_the_crab(gammapy_data):
    runs, geom = (
        real_data.magic_observations(),
        WcsGeom.create(skydir=real_data.TARGET, width=1, binsz=0.05),
    )
    with pytest.raises(ValueError, match="attach_psf"):
        BasilMapEstimator(geom).run(runs)
    maps = BasilMapEstimator(geom).run([attach_psf(run, magic_psf()) for run in runs])
    (crab,) = found(maps)
    assert real_data.TARGET.separation(SkyCoord(crab["ra"], crab["dec"], unit="deg")).deg < 0.03
    assert 0.5 < np.isnan(maps.flux.data).mean() < 0.9


def test_a_map_that_no_run_covers_is_refused(run):
    with pytest.raises(ValueError, match=r"No run covers the map.*4\.\d+ deg"):
        BasilMapEstimator(fields.square(1, centre=5j)).run([run])


@pytest.mark.slow
def test_a_run_that_misses_the_map_is_named_and_one_that_is_given_twice_is_refused(run):
    with pytest.warns(BasilWarning, match="Run 7 is left out"):
        BasilMapEstimator(SMALL).run([run, fields.observed(100, pointing=5j, number=7)])
    with pytest.raises(ValueError, match="more than once"):
        BasilMapEstimator(SMALL).run([run, run])


@pytest.mark.parametrize("centres", [[0j], [BRIGHT.place, -BRIGHT.place]], ids=["axis", "wobble"])
def test_events_that_are_cut_in_theta_are_refused(run, centres):
    places = [on_sky(x.real, x.imag) for x in centres]
    is_kept = np.any([run.events.radec.separation(x).deg < 0.2 for x in places], axis=0)
    cut = run.copy(in_memory=True, events=EventList(run.events.table[is_kept]))
    with pytest.raises(ValueError, match="cut in θ"):
        BasilMapEstimator(fields.square(1)).run([cut])


@pytest.mark.parametrize(
    ("geom", "options", "words"),
    [
        (fields.square(20, 0.002), {}, "Too many map pixels"),
        (SMALL.to_cube([MapAxis.from_edges([0, 1], name="phase")]), {}, "no axis but energy"),
        (SMALL, {"spectral_model": BRIGHT.model()}, "must be a SpectralModel"),
        (SMALL, {"spatial_model": ConstantSpatialModel()}, "must have a position"),
        (SMALL, {"spatial_model": GaussianSpatialModel(sigma="2 deg")}, "smaller spatial_model"),
        (SMALL, {"models": [SkyModel(BRIGHT.model().spectral_model)]}, "needs a spatial model"),
        (SMALL, {"max_offset": 2}, "must be an angle"),
    ],
)
def test_bad_settings_are_named(run, geom, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        BasilMapEstimator(geom, **options).run([run])


@pytest.mark.slow
def test_the_rim_of_a_simulated_square_is_no_source():
    run = fields.observed(100_000)
    east, north = on_sky(0, 0).spherical_offsets_to(run.events.radec)
    run.events = EventList(run.events.table[np.maximum(abs(east.deg), abs(north.deg)) < 1.2])
    maps = BasilMapEstimator(fields.square(3, 0.06)).run([run])
    assert not found(maps) and 0.6 < np.nanstd(maps.sqrt_ts.data) < 1.3
    assert np.isfinite(maps.sqrt_ts.data[0, maps.geom.separation(on_sky(0, 0)).deg < 0.85]).all()


@pytest.mark.slow
def test_a_deficit_has_no_steps():
    run = fields.observed(3000, rng=2)
    image = fields.mapped([run], fields.square(0.9, 0.006)).sqrt_ts.data[0]
    assert image.min() < -1 and np.abs(np.diff(image)).max() < 0.7
