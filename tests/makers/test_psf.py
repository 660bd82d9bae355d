import astropy.units as u
import numpy as np
import pytest
from gammapy.irf import EffectiveAreaTable2D, EnergyDispersion2D, RadMax2D
from gammapy.makers import WobbleRegionsFinder
from gammapy.maps import MapAxis
from numpy.testing import assert_allclose
from regions import PointSkyRegion

from gammapy_basil import BasilMaker, attach_psf
from gammapy_basil.simulation.observation import ENERGY, OFFSET, TARGET, plan_observation, responses
from gammapy_basil.simulation.reduction import reduce

from ..helpers import estimate, pulls, source, with_model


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


def test_bad_input_is_named(observation):
    with pytest.raises(ValueError, match="not point-like"):
        attach_psf(observation, observation.psf)
    with pytest.raises(TypeError, match="PSF response"):
        attach_psf(cut_responses(observation, table()), 0.1)
