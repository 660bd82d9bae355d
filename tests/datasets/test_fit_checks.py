"""Errors and warnings about a fit as a whole, and about data that count twice."""

import astropy.units as u
import pytest
from gammapy.modeling import Fit
from gammapy.modeling.models import ConstantTemporalModel, PointSpatialModel

from gammapy_basil import BasilMaker, PSFLikelihood
from gammapy_basil.simulation.observation import TARGET, plan_observation
from gammapy_basil.simulation.reduction import circle, reduce

from ..helpers import (
    counts_only,
    estimate,
    faked,
    profile_at_one_value,
    said_by,
    source,
    with_model,
)

#: A joint fit of runs with an uncertain PSF or alpha has a warning of its own.
EXACT = PSFLikelihood(scale_error=0)


def simulations(livetime, alpha, model):
    run = faked(plan_observation(livetime), 0, alpha, EXACT, model, alpha_error=0)
    background, many = run.background, with_model([run.copy() for _ in range(30)], model)
    for seed, dataset in enumerate(many):
        dataset.fake(background, seed)
    return many


@pytest.mark.slow
def test_sparse_runs_that_must_stay_apart_are_told_to_score_the_time():
    many = simulations(10 * u.s, 1, source(1e-13))
    assert not said_by(profile_at_one_value, many)[1]
    many.models = [source(1e-13, temporal_model=ConstantTemporalModel())]
    with pytest.raises(ValueError, match="TimeLikelihood"):
        profile_at_one_value(many)


@pytest.mark.filterwarnings("ignore:Using counts only")
def test_free_spatial_parameters_are_refused_in_a_fit_of_counts_alone(dataset):
    dataset.likelihood = None
    datasets = with_model([dataset], source(spatial_model=PointSpatialModel.from_position(TARGET)))
    estimate(datasets)
    dataset.info_dict()
    assert datasets.stat_sum() < 0
    with pytest.raises(ValueError, match=r"lon_0, lat_0 of model source are free.*freeze"):
        Fit().run(datasets)
    datasets.models[0].spatial_model.freeze()
    assert Fit().run(datasets).success


@pytest.mark.slow
def test_a_start_from_next_to_no_events_is_refused_and_can_be_corrected(dataset):
    datasets = with_model([dataset], source(1e-25))
    index, amplitude = datasets.parameters.free_parameters
    with pytest.raises(ValueError, match="Start from a flux that gives about one event"):
        Fit().run(datasets)
    amplitude.frozen = True  # as for the null hypothesis of Gammapy's estimators
    assert Fit().optimize(datasets).total_stat == pytest.approx(0, abs=1e-6)
    index.value, index.frozen, amplitude.value, amplitude.frozen = 2.5, True, 2e-11, False
    assert Fit().run(datasets).success
    assert abs(amplitude.value - 3e-11) < 4 * amplitude.error < 3e-11


@pytest.mark.parametrize("use", [estimate, profile_at_one_value], ids=["points", "fit"])
def test_a_run_that_is_given_twice_is_refused_each_time(runs, use):
    twice = with_model([runs.stack_reduce(), runs[1].copy()], source())
    for _ in range(2):
        with pytest.raises(ValueError, match="run 1 are given more than once"):
            use(twice)


def test_so_are_plain_counts_that_are_given_twice(dataset):
    plain = counts_only(dataset)
    with pytest.raises(ValueError, match="run 1, a, b are given more than once"):
        estimate(with_model([plain.copy("a"), plain.copy("b"), dataset], source()))


@pytest.mark.slow
def test_parts_of_a_run_are_refused_only_if_they_overlap(observation, dataset):
    def parts(*minutes):
        times = (observation.tstart + pair * u.min for pair in minutes)
        each = (reduce([observation.select_time(t)], circle(0.25), BasilMaker())[0] for t in times)
        return with_model([part.copy() for part in each], source())

    estimate(parts([0, 15], [15, 30]))
    with pytest.raises(ValueError, match="more than once"):
        estimate(parts([0, 20], [15, 30]))
    low, high = dataset.copy(), dataset.copy()
    low.mask_fit = dataset.counts.geom.energy_mask(energy_max=1.01 * u.TeV)
    high.mask_fit = ~low.mask_fit
    estimate(with_model([low, high], source()))
