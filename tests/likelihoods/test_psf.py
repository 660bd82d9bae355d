"""Extended and displaced sources, on events from Gammapy's sampler."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.maps import WcsGeom
from gammapy.modeling.models import GaussianSpatialModel, PointSpatialModel, TemplateSpatialModel
from numpy.testing import assert_allclose

from gammapy_basil import BasilDataset, BasilMaker, PSFLikelihood
from gammapy_basil.simulation.observation import (
    TARGET,
    plan_observation,
    responses,
    sample_observation,
)
from gammapy_basil.simulation.reduction import circle, prepare, reduce

from ..helpers import estimate, pulls, said_by, source, values, with_model

ALL = [0.316, 10] * u.TeV
NEAR = TARGET.directional_offset_by(70 * u.deg, 0.08 * u.deg)
ELONGATED = GaussianSpatialModel.from_position(NEAR, sigma="0.15 deg", e=0.9, phi="30 deg")


@pytest.fixture(scope="module")
def extended():
    return sample_observation(plan_observation(2 * u.h), source(spatial_model=ELONGATED), seed=2)


def analyse(observation, model, whole=True, gammapys=False):
    maker = BasilMaker(PSFLikelihood(model), containment_correction=whole)
    return with_model(
        reduce([observation], circle(0.25), maker, containment_correction=gammapys), source()
    )


@pytest.mark.slow
def test_the_flux_is_whole_with_our_correction_and_the_regions_without(extended):
    whole, inside = (estimate(analyse(extended, ELONGATED, flag), ALL) for flag in (True, False))
    assert abs(pulls(whole)) < 3
    assert whole.p_value > 0.001
    signal = extended.events.select_energy(ALL).select_parameter("MC_ID", [1, 2])
    share = np.mean(signal.radec.separation(TARGET).deg < 0.25)
    assert share < 0.85
    assert values(inside) / values(whole) == pytest.approx(share, abs=0.025)
    swapped = estimate(analyse(extended, ELONGATED, whole=None, gammapys=True), ALL)
    assert_allclose(values(swapped), values(whole), rtol=1e-3)


def test_an_elongated_source_without_a_shape_is_widened(extended):
    points, said = said_by(estimate, analyse(extended, None), ALL)
    assert any("wider than the PSF" in each for each in said)
    assert values(points) == pytest.approx(1, abs=0.15)


def test_a_point_off_the_centre_gives_its_flux(observation):
    maker = BasilMaker(
        PSFLikelihood(PointSpatialModel.from_position(TARGET.galactic)), containment_correction=True
    )
    centre = TARGET.directional_offset_by(100 * u.deg, 0.17 * u.deg)
    points = estimate(
        with_model(
            reduce([observation], circle(0.25, centre), maker, containment_correction=False),
            source(),
        ),
        ALL,
    )
    assert abs(pulls(points)) < 3
    assert points.p_value > 0.001


def test_two_gaussians_add_in_quadrature():
    planned = plan_observation(1 * u.h, responses(sigma=0.06, slope=0, gamma=1e5))
    maker = BasilMaker(
        PSFLikelihood(GaussianSpatialModel.from_position(TARGET, sigma="0.12 deg")),
        containment_correction=True,
    )
    share = (
        prepare(planned, circle(0.2), 1, maker).exposure.data
        / prepare(planned, circle(1), 1).exposure.data
    )
    assert_allclose(share[5:-5], -np.expm1(-(0.2**2) / (2 * (0.06**2 + 0.12**2))), rtol=2e-3)


@pytest.mark.slow
def test_a_sky_template_scores_like_its_model_and_both_can_be_stored(extended, tmp_path):
    image = ELONGATED.integrate_geom(
        WcsGeom.create(skydir=NEAR, width=1.6, binsz=0.01, frame="galactic")
    )
    results = []
    for model in (ELONGATED, TemplateSpatialModel(image, filename="unused.fits")):
        (dataset,) = analyse(extended, model)
        dataset.write(tmp_path / "extended.fits", overwrite=True)
        results.append(values(estimate(dataset, ALL)))
        stored = with_model([BasilDataset.read(tmp_path / "extended.fits")], source())
        assert_allclose(values(estimate(stored, ALL)), results[-1], rtol=1e-4)
    assert_allclose(*results, rtol=5e-3)


@pytest.mark.oldest
def test_bad_input_is_named(observation):
    with pytest.raises(TypeError, match="SpatialModel"):
        PSFLikelihood(source())
    with pytest.raises(ValueError, match="a fraction"):
        PSFLikelihood(scale_error=10)
    with pytest.raises(TypeError, match="signal_probabilities"):
        PSFLikelihood().log_ratio(observation.events)
