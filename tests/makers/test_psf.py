import copy

import astropy.units as u
import numpy as np
import pytest
from gammapy.irf import EffectiveAreaTable2D, EnergyDispersion2D, RadMax2D
from gammapy.makers import WobbleRegionsFinder
from gammapy.maps import MapAxis
from numpy.testing import assert_allclose
from regions import PointSkyRegion
from scipy.special import logsumexp, roots_hermitenorm

from gammapy_basil import BasilDataset, BasilMaker, PSFLikelihood, TemplateLikelihood, attach_psf
from gammapy_basil.makers.point_like import measured_within
from gammapy_basil.simulation.observation import ENERGY, OFFSET, TARGET, plan_observation, responses
from gammapy_basil.simulation.reduction import circle, reduce

from ..helpers import BAND, estimate, north, point_like_run, pulls, source, values, with_model


def cut_responses(observation, rad_max):
    """Apply RAD_MAX to the responses, as an instrument's simulation would."""
    psf, edisp = observation.psf, observation.edisp
    coords = edisp.axes.get_coord()
    radius = rad_max.evaluate(
        method="nearest", energy=coords["energy_true"] * coords["migra"], offset=0.7 * u.deg
    )
    passed = (
        edisp.data
        * psf.containment(
            rad=radius, energy_true=coords["energy_true"], offset=coords["offset"]
        ).value
    )
    width = edisp.axes["migra"].bin_width.value[:, None]
    share = (passed * width).sum(axis=1) / (edisp.data * width).sum(axis=1)
    aeff = EffectiveAreaTable2D(
        observation.aeff.axes, observation.aeff.data * share, unit="m2", is_pointlike=True
    )
    edisp = EnergyDispersion2D(edisp.axes, passed / share[:, None], is_pointlike=True)
    return observation.copy(in_memory=True, aeff=aeff, edisp=edisp, rad_max=rad_max)


def table():
    axis = MapAxis.from_energy_bounds(0.005, 2000, nbin=8, unit="TeV")
    radii = np.array([0.2, 0.15, 0.1, 0.05, 0.1, 0.07, 0.06, 0.06])
    return RadMax2D([axis, OFFSET], np.outer(radii, np.ones(OFFSET.nbin)), unit="deg")


def test_a_tabulated_cut_is_undone():
    full = plan_observation(1 * u.h)
    point_like = cut_responses(full, table()).copy(in_memory=True, psf=None)
    restored = attach_psf(point_like, full.psf)
    assert restored.rad_max is None and point_like.rad_max is not None and point_like.psf is None
    assert_allclose(restored.aeff.data, full.aeff.data, rtol=2e-3)
    assert_allclose(restored.edisp.data, full.edisp.data, rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize("flagged", ["aeff", "edisp"])
def test_a_fixed_cut_divides_the_area_by_the_containment(flagged):
    irfs = responses()
    irf = irfs[flagged]
    irfs[flagged] = type(irf)(
        irf.axes, irf.data, unit=irf.unit, is_pointlike=True, meta={"RAD_MAX": 0.1}
    )
    restored = attach_psf(
        plan_observation(1 * u.h, irfs), irfs["psf"].to_psf3d(np.linspace(0, 1, 500) * u.deg)
    )
    share = irfs["psf"].containment(
        rad=0.1 * u.deg, energy_true=ENERGY.center[:, None], offset=OFFSET.center
    )
    assert restored.rad_max is None
    assert_allclose(restored.aeff.data * share, irfs["aeff"].data, rtol=3e-3)


def test_a_psf_scores_events_within_rad_max(observation):
    datasets = reduce(
        [cut_responses(observation, table())],
        PointSkyRegion(TARGET),
        BasilMaker(),
        containment_correction=False,
        region_finder=WobbleRegionsFinder(3),
    )
    points = estimate(with_model(datasets, source()))
    assert (np.abs(pulls(points)) < 3).all()
    assert (points.p_value > 0.001).all()


def wider(scale):
    return responses(0.0543 * scale)["psf"]


def attached(point_like, width=1.0, **likelihood):
    maker = BasilMaker(PSFLikelihood(**likelihood))
    return with_model(reduce([attach_psf(point_like, wider(width))], circle(0.25), maker), source())


@pytest.fixture(scope="module")
def point_like(observation):
    return cut_responses(observation, table()).copy(in_memory=True, psf=None)


@pytest.mark.filterwarnings("ignore:The signal's shape")
@pytest.mark.parametrize("scale", [0.8, 1.25])
@pytest.mark.slow
def test_a_scale_gives_the_flux_of_a_psf_that_is_attached_so_wide(point_like, scale, tmp_path):
    nominal, expected = (values(estimate(attached(point_like, width))) for width in (1, scale))
    attached(point_like, scale=scale).stack_reduce().write(tmp_path / "stack.fits")
    found = values(estimate(with_model([BasilDataset.read(tmp_path / "stack.fits")], source())))
    assert np.abs(expected / nominal - 1).max() > 0.05
    assert_allclose(found, expected, rtol=0.01)


@pytest.mark.filterwarnings("ignore:The signal's shape")
@pytest.mark.slow
def test_scale_error_averages_over_psfs_that_are_attached_wider_and_narrower(point_like):
    band, norms, error = [1, 2] * u.TeV, np.array([0.7, 1, 1.3]), 0.03

    def log_m(datasets):
        points = estimate(datasets, band, selection_optional="scan", norm={"scan_values": norms})
        return -values(points, "stat_scan").ravel() / 2

    pulls, weights = roots_hermitenorm(5)
    each = [
        log_m(attached(point_like, scale=np.exp(error * pull), scale_error=0)) for pull in pulls
    ]
    expected = logsumexp(each, axis=0, b=weights[:, None] / weights.sum())
    assert_allclose(log_m(attached(point_like, scale_error=error)), expected, atol=0.01)


@pytest.mark.oldest
def test_an_observations_file_remembers_the_cut_that_was_undone(point_like, tmp_path):
    run = attach_psf(point_like, wider(1))
    run.aeff.write(tmp_path / "aeff.fits")
    read = run.copy(in_memory=True, aeff=EffectiveAreaTable2D.read(tmp_path / "aeff.fits"))
    assert_allclose(measured_within(read, read.aeff, 0.7)[1], table().data[:, 0])


def test_within_rad_max_a_scale_changes_no_count(observation):
    (dataset,) = reduce(
        [cut_responses(observation, table())],
        PointSkyRegion(TARGET),
        BasilMaker(PSFLikelihood(scale=1.1)),
        containment_correction=False,
        region_finder=WobbleRegionsFinder(3),
    )
    dataset.models = [source()]
    expected = dataset.npred_signal().data[10:20].sum()
    assert estimate(dataset, BAND).npred_excess_ref.data.sum() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("evidence", ["AL_CUT", "AL_CONT", "positions"])
def test_the_directions_of_a_source_dependent_run_are_not_weighed(point_like, evidence):
    run = copy.deepcopy(point_like)
    if evidence == "positions":
        is_on = np.arange(len(run.events.table)) % 2 == 0
        run.events.table["RA"] = TARGET.ra
        run.events.table["DEC"] = np.where(is_on, TARGET.dec, north(1.4).dec)
    else:
        run.aeff.meta[evidence] = 10.0
    with pytest.raises(ValueError, match="source-dependent"):
        attach_psf(run, wider(1))
    plain = point_like_run(run)
    dataset = BasilMaker().run(plain, run)
    with pytest.raises(ValueError, match="source-dependent"):
        BasilMaker().run(plain, run.copy(in_memory=True, psf=wider(1)))
    dataset.likelihood = TemplateLikelihood.from_functions("THETA2", np.exp, np.ones_like, (0, 1))
    with pytest.raises(ValueError, match="source-dependent"):
        estimate(with_model([dataset], source()))


def test_bad_input_is_named(observation):
    with pytest.raises(ValueError, match="not point-like"):
        attach_psf(observation, observation.psf)
    with pytest.raises(TypeError, match="PSF response"):
        attach_psf(cut_responses(observation, table()), 0.1)
