"""Planning an observation. The long closure test is in benchmarks/gains/sensitivity.py."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from gammapy.estimators import SensitivityEstimator
from gammapy.modeling.models import GaussianSpatialModel, PointSpatialModel
from numpy.testing import assert_allclose

from benchmarks.gains.sensitivity import NO_FLOORS, at_sensitivity
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilMaker,
    BasilSensitivityEstimator,
    EnergyLikelihood,
    TemplateLikelihood,
)
from gammapy_basil.simulation.observation import START, TARGET, plan_observation
from gammapy_basil.simulation.reduction import AXIS, circle, prepare
from testbed import flares, workloads

from ..helpers import BAND, slow, source

SHAPES = workloads.default_shapes()


def planned(hours=10, likelihood=None, radius=0.25, number=1, **options):
    run = plan_observation(hours * u.h, obs_id=number, start=START + 100 * number * u.d)
    dataset = prepare(run, circle(radius), 0.2, BasilMaker(likelihood, **options))
    dataset.mask_safe.data[:4] = False
    return dataset


def counts(hours=10, alpha_error=0):
    result = workloads.counts_only(planned(hours, radius=0.1))
    result.alpha_error = alpha_error
    return result


def flux(datasets, band=BAND):
    return BasilSensitivityEstimator(energy_edges=band, **NO_FLOORS).run(datasets)["flux"].item()


@pytest.mark.oldest
@pytest.mark.filterwarnings("ignore:Using counts only")
def test_counts_give_gammapys_table_and_floors():
    dataset, options = counts(300), {"n_sigma": 4, "gamma_min": 15, "bkg_syst_fraction": 0.2}
    ours = BasilSensitivityEstimator(**options).run(dataset)
    assert dataset.models is None and (ours["criterion"][:4] == "no exposure").all()
    theirs = SensitivityEstimator(**options).run(dataset)[4:]
    assert ours.colnames[:7] == theirs.colnames
    assert (
        set(theirs["criterion"]) == set(ours["criterion"][4:]) == {"significance", "gamma", "bkg"}
    )
    for name in theirs.colnames[:6]:
        assert u.allclose(ours[name][4:].quantity, theirs[name].quantity, rtol=0.04)


@pytest.mark.parametrize(
    ("likelihood", "band"), [(None, BAND), slow(None, AXIS.edges[[22, 30]]), slow(SHAPES, BAND)]
)
def test_a_source_at_the_sensitivity_reaches_five_sigma(likelihood, band):
    sigmas = at_sensitivity(planned(10, likelihood), band, 40, np.random.default_rng(0))
    assert np.median(sigmas) == pytest.approx(5, abs=0.3 + 3.5 * 1.25 * sigmas.std() / 40**0.5)


@pytest.mark.parametrize("likelihood", [None, slow(SHAPES)])
def test_real_events_give_what_their_expectation_and_a_flux_point_give(likelihood):
    dataset = planned(50, likelihood)
    expected = flux(dataset)
    dataset.models = [source(1e-13, 2)]
    dataset.fake(dataset.background, 0)
    point = BasilFluxPointsEstimator(BAND, selection_optional="sensitivity").run(dataset)
    assert_allclose([flux(dataset), point.flux_sensitivity.data.item()], expected, rtol=0.04)


def test_datasets_add_up_like_their_times():
    assert flux([planned(4), planned(6, number=2)]) == pytest.approx(flux(planned(10)), rel=0.02)


def test_equal_plans_are_more_time():
    both = [planned(5).copy(name=name) for name in "ab"]
    assert flux(both) == pytest.approx(flux(planned(10)), rel=0.02)


def test_an_integral_starts_at_its_threshold():
    (row,) = BasilSensitivityEstimator(energy_edges=[1, np.inf] * u.TeV).run(planned())
    assert_allclose([row["e_min"], row["e_max"]], [1, 100])
    assert row["flux"] == pytest.approx(row["e2dnde"] * u.erg.to("TeV") * 0.99)


def test_a_models_shape_is_kept():
    dataset = planned()
    point = flux(dataset)
    dataset.models = [
        source(spatial_model=GaussianSpatialModel.from_position(TARGET, sigma="0.1 deg"))
    ]
    assert flux(dataset) > 1.3 * point


@pytest.mark.slow
def test_the_time_of_a_flare_helps():
    flare = flares.Flare(10, width=60).model()
    events = flares.background(2000, np.random.default_rng(0))
    timed, plain = (flares.reduced(events, [flare], x) for x in (flares.TIMED, EnergyLikelihood()))
    assert flux(timed, flares.AXIS.bounds) < flux(plain, flares.AXIS.bounds) / 2
    with pytest.raises(ValueError, match="has a light curve"):
        BasilSensitivityEstimator().time_to_detect(timed)


@pytest.mark.oldest
@pytest.mark.parametrize("hours", [0.5, 500])
def test_the_time_to_detect_is_that_at_which_the_flux_is_the_sensitivity(hours):
    model, dataset = source(2e-13, 2), planned(hours)
    dataset.models = [model]
    needed = BasilSensitivityEstimator(energy_edges=BAND).time_to_detect(dataset).to_value("h")
    assert flux(planned(needed)) == pytest.approx(
        model.spectral_model.integral(*BAND).value, rel=0.01
    )


@pytest.mark.slow
def test_real_events_foretell_ten_times_their_time():
    estimator, dataset = BasilSensitivityEstimator(**NO_FLOORS), planned(10)
    dataset.models = [source(6e-14)]
    expected = estimator.time_to_detect(dataset)
    dataset.fake(dataset.background, 0)
    assert expected > 50 * u.h and u.isclose(estimator.time_to_detect(dataset), expected, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [None, SHAPES])
def test_two_real_minutes_foretell_hours_without_a_bias(likelihood):
    estimator, plan = BasilSensitivityEstimator(**NO_FLOORS), planned(1 / 30, likelihood)
    plan.models = [source(2e-13, 2)]
    expected, ratios = estimator.time_to_detect(plan), []
    for seed in range(16):
        dataset = plan.copy()
        dataset.models = plan.models
        dataset.fake(plan.background, seed)
        ratios.append(float(estimator.time_to_detect(dataset) / expected))
    assert expected > 1 * u.h and 0.7 < np.median(ratios) < 1.5


def test_the_time_follows_the_floor_on_gammas():
    dataset = planned(1)
    dataset.models = [source(1e-11)]
    time = BasilSensitivityEstimator(gamma_min=1e4).time_to_detect(dataset).to_value("h")
    assert time * dataset.npred_signal().data[4:].sum() == pytest.approx(1e4, rel=0.01)


@pytest.mark.parametrize(("floor", "words"), [(0, "errors of alpha"), (0.05, "bkg_syst_fraction")])
@pytest.mark.filterwarnings("ignore:Using counts only")
def test_what_rules_a_detection_out_is_named(floor, words):
    dataset = counts(alpha_error=0.01)
    dataset.models = [source(1e-14)]
    with pytest.raises(ValueError, match=words):
        BasilSensitivityEstimator(
            None, 5, 10, floor, energy_edges=AXIS.edges[10:12]
        ).time_to_detect(dataset)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="n_sigma"):
        BasilSensitivityEstimator(n_sigma=0)
    with pytest.raises(ValueError, match="no exposure"):
        flux(planned(), [0.1, 0.2] * u.TeV)
    gammas = Table(
        {"GAMMANESS": np.linspace(0, 1, 5000), "ENERGY": np.geomspace(0.1, 99, 5000) * u.TeV}
    )
    with pytest.raises(ValueError, match="background"):
        flux(planned(likelihood=TemplateLikelihood.from_events("GAMMANESS", gammas)))
    dataset = planned()
    dataset.models = [source()]
    with pytest.raises(ValueError, match="BasilSensitivityEstimator"):
        BasilFluxPointsEstimator().run(dataset)
    dataset.counts_off.data[...] = 0
    with pytest.raises(ValueError, match="no Off counts"):
        flux(dataset)


@pytest.mark.slow
def test_a_bright_neighbour_costs_the_same_in_a_plan_as_in_its_events():
    place = PointSpatialModel.from_position(TARGET.directional_offset_by(0 * u.deg, 0.1 * u.deg))
    place.freeze()
    dataset = planned(10)
    alone = flux(dataset)
    dataset.models = [source(1e-15, 2), source(1e-10, name="beside", spatial_model=place)]
    expected = flux(dataset)
    dataset.fake(dataset.background, 0)
    assert expected > 2 * alone and flux(dataset) == pytest.approx(expected, rel=0.05)
