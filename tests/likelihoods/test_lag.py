"""The delayed temporal model, by itself."""

import copy
import pickle

import astropy.units as u
import numpy as np
import pytest
from gammapy.maps import MapAxis, RegionNDMap
from gammapy.modeling.models import (
    ExpDecayTemporalModel,
    GaussianTemporalModel,
    LightCurveTemplateTemporalModel,
    Models,
)
from numpy.testing import assert_allclose

from gammapy_basil import LaggedTemporalModel
from gammapy_basil.simulation.observation import START

from ..helpers import source

TIMES, ENERGY = START + np.arange(200, 700, 50) * u.s, 3 * u.TeV


def gaussian():
    return GaussianTemporalModel(t_ref=START.tt.mjd * u.d, sigma="200 s", scale="tt")


def template(folder):
    curve = RegionNDMap.create(
        None, axes=[MapAxis.from_nodes([0, 300, 900], name="time", unit="s")]
    )
    curve.data[:, 0, 0] = 1, 3, 0.5
    model = LightCurveTemplateTemporalModel(curve, t_ref=START.utc)
    model.filename = str(folder / "curve.fits")
    model.write(model.filename)
    return model


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["gaussian", "template"])
def test_it_is_the_model_at_an_earlier_time_also_from_a_file(kind, order, tmp_path):
    inner = gaussian() if kind == "gaussian" else template(tmp_path)
    lagged = LaggedTemporalModel(inner, 0.5 * u.min, 2000 * u.GeV, order)
    expected = inner(TIMES - 30 * u.s * 1.5**order)
    Models([source(temporal_model=lagged)]).write(tmp_path / "models.yaml")
    stored = Models.read(tmp_path / "models.yaml")[0].temporal_model
    for each in (lagged, stored, copy.deepcopy(lagged), pickle.loads(pickle.dumps(lagged))):
        assert_allclose(each(TIMES, energy=ENERGY), expected, rtol=1e-6)
        assert not each.lag.frozen


@pytest.mark.oldest
def test_a_file_keeps_a_link_to_the_delayed_models_parameter(tmp_path):
    one, other = gaussian(), ExpDecayTemporalModel(scale="tt")
    one.t_ref = other.t_ref
    models = [
        source(name="a", temporal_model=other),
        source(temporal_model=LaggedTemporalModel(one)),
    ]
    Models(models).write(tmp_path / "models.yaml")
    first, second = (each.temporal_model for each in Models.read(tmp_path / "models.yaml"))
    assert second.model.t_ref is first.t_ref


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"order": 3}, ValueError, "order must be 1"),
        ({"model": source()}, TypeError, "must be a Gammapy TemporalModel"),
        ({"model": LaggedTemporalModel(gaussian())}, ValueError, "depends on the energy already"),
        ({"reference": 0 * u.TeV}, ValueError, "an energy above 0"),
        ({"lag": 1 * u.s / u.TeV}, u.UnitsError, "must be equivalent to s"),
    ],
)
def test_bad_arguments_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        LaggedTemporalModel(**{"model": gaussian(), **options})
