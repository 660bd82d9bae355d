from importlib.metadata import version

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from gammapy.estimators import FluxPoints
from gammapy.maps import MapAxis
from gammapy.modeling.models import GaussianPrior
from numpy.testing import assert_array_equal
from regions import EllipseSkyRegion

from gammapy_basil import BasilFluxPoints, BasilLightCurveEstimator
from gammapy_basil.simulation.observation import TARGET, plan_observation
from testbed.workloads import uncertain_shapes

from ..helpers import BAND, counts_only, estimate, faked, said_by, source, with_model


@pytest.mark.parametrize("name", ["023523", "1e5", "Pulsar's $γ$\nnebula " * 9])
def test_a_result_and_its_file_say_how_it_was_made(runs, tmp_path, name):
    runs[1].alpha_error = 0.02
    options = {"prior": GaussianPrior(mu=1, sigma=2), "exposure_error": 0.1, "n_sigma_ul": 1}
    points = estimate(with_model(runs, source(name=name)), BAND, **options).recompute_ul(3)
    points.write(tmp_path / "points.fits")
    record = BasilFluxPoints.read(tmp_path / "points.fits").meta["provenance"]
    assert record == points.meta["provenance"]
    assert sorted(record.pop("runs")) == ["0", "1", "2"]
    assert record == {
        "gammapy-basil": version("gammapy-basil"),
        "gammapy": version("gammapy"),
        "region": ["icrs;circle(83.63308, 22.01450, 0.25)"],
        "background": ["Off regions (1)"],
        "likelihood": ["PSFLikelihood(scale=1, scale_error=0)"],
        "alpha_error": [0, 0.02],
        "scale_error": [0],
        "background_error": [],
        "with_alternatives": [],
        "source": name,
        "other_models": [],
        "reoptimize": False,
        "exposure_error": 0.1,
        "prior": "GaussianPrior(mu=1, sigma=2), from 0 to inf",
        "interval_level": pytest.approx(0.682689),
        "limit_level": pytest.approx(0.9973, abs=1e-5),
    }
    stored = fits.getval(tmp_path / "points.fits", "OBJECT")
    assert stored.encode().decode("unicode_escape") == name.rstrip()


@pytest.mark.oldest
def test_a_templates_errors_and_any_region_are_recorded():
    region = EllipseSkyRegion(TARGET, 0.5 * u.deg, 0.4 * u.deg)
    angular, template = uncertain_shapes().members
    likelihood, options = angular * template.with_background_error(0.03), {"region": region}
    observation = plan_observation(10 * u.min)
    dataset = faked(observation, 0, likelihood=likelihood, containment_correction=True, **options)
    record = estimate(dataset, BAND).meta["provenance"]
    assert record["region"] == ["icrs;ellipse(83.63308,22.01450,0.25000,0.20000,0.00000)"]
    stated = [record[key] for key in ("scale_error", "background_error", "with_alternatives")]
    assert stated == [[0.1], [0.03], ["GAMMANESS"]]


def test_joined_points_list_what_each_was_made_of(runs):
    other = with_model([runs[1].copy(name="0")], source())[0]
    parts = [said_by(estimate, each, BAND)[0] for each in (runs[0], other, counts_only(runs[0]))]
    record = BasilFluxPoints.from_stack(parts, MapAxis.from_edges([0, 1, 2, 3], name="phase")).meta
    assert record["provenance"]["runs"] == ["0", "1"]
    assert record["provenance"]["likelihood"][1] == "counts"


def test_tables_have_the_p_value_and_open_in_gammapy(runs):
    curve = BasilLightCurveEstimator(energy_edges=[1, 3.16, 10] * u.TeV).run(runs)
    for points in estimate(runs), curve:
        table = points.to_table()
        assert_array_equal(table["p_value"], points.p_value)
        assert np.array_equal(FluxPoints.from_table(table).norm.data, points.norm.data)


def test_it_has_a_priors_weight(runs):
    points = estimate(runs, BAND, prior=GaussianPrior(mu=1, sigma=2, weight=4))
    assert "weight=4" in points.meta["provenance"]["prior"]
