import astropy.units as u
import numpy as np
import pytest
from gammapy.astro.darkmatter import JFactory, profiles
from gammapy.irf import PSFMap
from gammapy.maps import Map, WcsGeom
from gammapy.modeling.models import GaussianSpatialModel, PointSpatialModel, TemplateSpatialModel
from numpy.testing import assert_allclose
from scipy.stats import ncx2

from benchmarks.searches.dark_matter import table
from gammapy_basil import (
    BasilMaker,
    DarkMatterTarget,
    EnergyLikelihood,
    PSFLikelihood,
)
from gammapy_basil.simulation.observation import (
    TARGET,
    plan_observation,
    responses,
    sample_observation,
)
from gammapy_basil.simulation.reduction import circle, prepare, reduce
from testbed.camera import FIELD, THREE_REGIONS
from testbed.dwarfs import EXACT, LOG_J, planned, soft
from testbed.expected import Expected
from testbed.scenes import Blob, draw, reduced

from ..helpers import counts_only, north, said_by, source

SIGMA = 0.15
HALO = GaussianSpatialModel.from_position(TARGET, sigma=SIGMA * u.deg)


def within(radius, sigma=SIGMA):
    return 1 - np.exp(-(radius**2) / (2 * sigma**2))


def median(dataset, halo=None, factor_within=None):
    target = DarkMatterTarget(dataset, LOG_J, halo=halo, factor_within=factor_within)
    return table(target, soft, [1])["expected"][0, 2]


@pytest.fixture(scope="module")
def counted():
    """A run whose PSF is a Gaussian with σ = 0.05°, and whose directions are not weighed."""
    observation = plan_observation(100 * u.h, responses(0.05, 0, 1e4))
    return prepare(observation, circle(0.25), 0.2, BasilMaker(EnergyLikelihood()))


def test_the_containment_is_right_whatever_the_factor_is_of(counted):
    inside = within(0.25, np.hypot(SIGMA, 0.05))
    total = median(counted) / inside
    assert_allclose(median(counted, HALO, "total"), total, rtol=0.01)
    assert_allclose(median(counted, HALO, "region"), total * within(0.25), rtol=0.01)
    assert_allclose(median(counted, HALO, 0.1 * u.deg), total * within(0.1), rtol=0.02)


def scored_as(shape, corrected=None):
    maker = BasilMaker(PSFLikelihood(shape), containment_correction=corrected)
    return prepare(plan_observation(100 * u.h), circle(0.25), 0.2, maker)


@pytest.fixture(scope="module")
def usual():
    """The median limit on the halo, in a run that is reduced for a point."""
    return median(scored_as(None), HALO, "total")


@pytest.mark.parametrize("shape", [None, HALO], ids=["point", "halo"])
@pytest.mark.slow
def test_an_uncorrected_exposure_changes_nothing_whatever_the_likelihoods_shape(usual, shape):
    assert_allclose(median(scored_as(shape, False), HALO, "total"), usual, rtol=0.01)


@pytest.mark.parametrize("unit", ["GeV2 cm-5", "GeV2 cm-5 sr-1", None])
def test_a_map_is_as_its_model(counted, unit):
    geom = WcsGeom.create(skydir=TARGET, binsz=0.02, width=1.6)
    halo = Map.from_geom(geom, data=1e19 * HALO.evaluate_geom(geom).value, unit=unit or "")
    halo = halo if unit else TemplateSpatialModel(halo, normalize=False, filename="halo.fits")
    assert_allclose(median(counted, halo, "total"), median(counted, HALO, "total"), rtol=0.01)


@pytest.mark.slow
def test_a_cusp_from_jfactory_keeps_its_light(counted):
    geom = WcsGeom.create(skydir=TARGET, binsz=0.02, npix=16)
    factory = JFactory(geom, profiles.NFWProfile(r_s=0.2 * u.kpc), 30 * u.kpc)
    halo = Map.from_geom(geom, data=factory.compute_jfactor(ndecade=50).value)
    distance = geom.separation(TARGET).deg
    inside = np.average(ncx2.cdf(25, 2, (distance / 0.05) ** 2), weights=halo.data)
    assert_allclose(median(counted, halo, "total"), median(counted) / inside, rtol=0.02)


def test_a_halo_that_was_drawn_without_the_package_gives_its_flux():
    blob = Blob(20_000, 0, 0.1)
    dataset = reduced(draw([blob], 600, np.random.default_rng(0)), None)
    target = DarkMatterTarget(dataset, 19, halo=blob.model().spatial_model, factor_within="total")
    (row,) = table(target, lambda mass: lambda e: (e / mass) ** -2.5 / mass, [1])
    photons = (0.25**-1.5 - 1) / 1.5
    events = row["limit"] * 1e19 / (8 * np.pi * 1e6) * photons * 1e9 * 3600
    # The limit lies 1.6 errors of 0.8% up.
    assert_allclose(events, 1.01 * blob.events, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("maker", [THREE_REGIONS, FIELD], ids=["regions", "field"])
def test_a_halo_that_reaches_the_off_events_gives_its_flux(maker):
    blob = Blob(6000, 0, 0.35)
    dataset = reduced(draw([blob], 600, Expected()), None, maker=maker)
    target = DarkMatterTarget(dataset, 19, halo=blob.model().spatial_model, factor_within="total")
    ((row,), _) = said_by(table, target, lambda mass: lambda e: (e / mass) ** -2.5 / mass, [1])
    events = row["limit"] * 1e19 / (8 * np.pi * 1e6) * (0.25**-1.5 - 1) / 1.5 * 1e9 * 3600
    # The limit lies 1.6 errors of about 4% up. As background, the halo would lower it by a fifth.
    assert 1 < events / blob.events < 1.17


def test_bad_halos_name_their_cure():
    plan, geom = planned(100), WcsGeom.create(skydir=TARGET, binsz=0.1, npix=5)
    with pytest.raises(ValueError, match="factor_within='total'"):
        median(plan, HALO)
    with pytest.raises(ValueError, match="even number of pixels"):
        median(plan, Map.from_geom(geom, data=np.nan), "total")
    with pytest.raises(TypeError, match=r"Map\.from_geom"):
        median(plan, np.ones((5, 5)), "total")
    with pytest.raises(ValueError, match="outside the On region"):
        median(plan, GaussianSpatialModel.from_position(north(3), sigma="0.1 deg"), "total")
    with pytest.raises(ValueError, match="cannot fold the halo"):
        median(counts_only(plan), HALO, "total")
    wide = WcsGeom.create(skydir=TARGET, binsz=0.05, width=0.5)
    with pytest.raises(ValueError, match="twice as wide"):
        median(plan, Map.from_geom(wide, data=HALO.evaluate_geom(wide).value), 0.5 * u.deg)


@pytest.mark.slow
def test_the_likelihoods_shape_is_the_halo_unless_another_is_given(usual):
    plan = scored_as(HALO)
    assert_allclose(median(plan, None, "region"), usual * within(0.25), rtol=0.01)
    with pytest.raises(ValueError, match="Say what log10_factor is of"):
        median(plan)


@pytest.fixture(scope="module")
def wide():
    """A run whose PSF is so wide that the On region holds about 70% of a point."""
    plan = plan_observation(1 * u.h, responses(0.15))
    return sample_observation(plan, source(1e-16, spatial_model=HALO), 0)


@pytest.mark.parametrize("halo", [None, PointSpatialModel.from_position(TARGET)])
@pytest.mark.slow
def test_a_point_gets_its_containment_once_whichever_maker_has_applied_it(wide, halo):
    def limit(by_gammapy, by_us):
        maker = BasilMaker(EXACT if halo else None, containment_correction=by_us)
        datasets = reduce(
            [wide], circle(0.25), maker, containment_correction=by_gammapy, safe=False
        )
        return median(datasets, halo)

    assert_allclose([limit(False, None), limit(False, False)], limit(True, None), rtol=0.01)


def test_a_psf_on_a_corrected_dataset_does_not_correct_it_again(counted):
    dataset, point = counted.copy(), PointSpatialModel.from_position(TARGET)
    dataset.psf = PSFMap.from_gauss(dataset.exposure.geom.axes["energy_true"], sigma=0.2 * u.deg)
    assert_allclose(median(dataset, point), median(counted), rtol=1e-3)


@pytest.mark.slow
def test_a_plain_datasets_psf_gives_the_containment(counted):
    plain = [counts_only(counted).copy() for _ in range(2)]
    for each in plain:
        axis = each.exposure.geom.axes["energy_true"]
        each.psf = PSFMap.from_gauss(axis, sigma=0.05 * u.deg)
        each.alpha_error = 0.02
    with_psf, folded = median(plain, HALO, "total"), plain[0].copy()
    for each in plain:
        each.psf = None
    whole = plain[0].copy()
    folded.models, whole.models = [source(spatial_model=HALO)], [source()]
    inside = folded.npred_signal().data.sum() / whole.npred_signal().data.sum()
    assert_allclose(with_psf, median(plain) / inside, rtol=1e-3)
