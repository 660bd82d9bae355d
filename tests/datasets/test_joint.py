"""A joint fit of single runs against their stack."""

import astropy.units as u
import pytest
from gammapy.datasets import Datasets
from gammapy.modeling import Fit
from numpy.testing import assert_allclose

from gammapy_basil import EnergyLikelihood, PSFLikelihood
from gammapy_basil.simulation.observation import START, plan_observation

from ..helpers import faked, said_by, source, with_model


def simulated(livetime, number, model):
    likelihood = PSFLikelihood() * EnergyLikelihood()
    run = faked(plan_observation(livetime), 0, 1, likelihood, model, alpha_error=0.01)
    runs = with_model([run.copy(str(index)) for index in range(number)], model)
    for seed, each in enumerate(runs):
        each.fake(run.background, seed)
    return runs


def fitted(datasets, model):
    _, said = said_by(Fit().run, with_model(datasets, model))
    assert not said
    return [(each.value, each.error) for each in model.parameters.free_parameters]


@pytest.mark.slow
@pytest.mark.parametrize(("livetime", "amplitude"), [(20 * u.s, 1e-11), (1 * u.h, 3e-11)])
def test_it_gives_the_stacks_flux_and_error(livetime, amplitude):
    runs = simulated(livetime, 20, source(amplitude))
    assert_allclose(*(fitted(x, source(amplitude)) for x in (runs, [runs.stack_reduce()])), 0.01)


@pytest.mark.slow
def test_runs_with_their_own_models_keep_their_own_fluxes():
    models = source(1e-11, name="low"), source(6e-11, name="high")
    runs = Datasets()
    for index, model in enumerate(models):
        planned = plan_observation(2 * u.h, obs_id=index, start=START + index * u.d)
        runs.append(faked(planned, index, model=model).copy(model.name))
        model.datasets_names = [model.name]
    runs.models = list(models)
    assert Fit().run(runs).success
    for model, truth in zip(models, [1e-11, 6e-11], strict=True):
        amplitude = model.spectral_model.amplitude
        assert abs(amplitude.value - truth) < 4 * amplitude.error < truth


def test_a_joint_statistic_leaves_a_single_runs_as_it_was():
    runs = simulated(10 * u.min, 2, source())
    before = runs[0].stat_sum(), runs.stat_sum()
    assert (runs[0].stat_sum(), runs.stat_sum()) == before
    assert before[0] == pytest.approx(runs[0].stat_array().sum())
