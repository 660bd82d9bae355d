"""The background from the whole camera."""

import astropy.units as u
import numpy as np
import pytest
from regions import EllipseSkyRegion
from scipy import stats

from benchmarks.backgrounds import field
from gammapy_basil import (
    EnergyLikelihood,
)
from gammapy_basil.simulation.reduction import circle
from testbed import real_data
from testbed.camera import (
    AXIS,
    FIELD,
    Camera,
    on_sky,
)
from testbed.experiment import summarise
from tests.engine.test_background import MANY_ERRORS, is_at_chance
from tests.helpers import estimate
from tests.makers.test_field import plain

pytestmark = pytest.mark.filterwarnings("ignore:The field of run", "ignore:A smooth acceptance")


@pytest.mark.parametrize(
    "region",
    [
        circle(0.3, on_sky(0, 0)),
        circle(0.3, on_sky(1, -1)),
        EllipseSkyRegion(on_sky(0, 0.6).galactic, 1 * u.deg, 0.4 * u.deg, 30 * u.deg),
    ],
    ids=["on the axis", "far out", "an ellipse"],
)
def test_the_excess_of_an_empty_field_scatters_as_wstat_says(region):
    rng = np.random.default_rng(2)
    datasets = [plain(Camera(0, 200).draw(rng), region) for _ in range(100)]
    excess = [
        d.excess.data.sum() / ((1 + d.alpha.data) * d.background.data).sum() ** 0.5
        for d in datasets
    ]
    assert abs(np.mean(excess)) < MANY_ERRORS / len(excess) ** 0.5
    assert abs(np.std(excess) - 1) < MANY_ERRORS / (2 * len(excess)) ** 0.5


@pytest.mark.parametrize("offset", [0, 1.4])
def test_the_flux_is_unbiased_and_covered(offset):
    (points,) = Camera(40, 100, offset, 0.02).trials(100, 5, FIELD)
    result = summarise(points)
    assert abs(result["bias"].value) < MANY_ERRORS * result["bias"].error
    assert abs(result["interval"].value - 0.683) < MANY_ERRORS * result["interval"].error


def test_a_gammaness_that_changes_across_the_camera_fakes_no_source():
    """Here the centre is by far the most gamma-like, so the field alone would say too little."""

    class Steep(Camera):
        def scores(self, offset_squared, rng):
            return rng.beta(2.5 - 0.1 * offset_squared, 3)

    (points,) = Steep(0, 3000).trials(40, 6, FIELD)
    assert is_at_chance(points["ts"], 2)
    assert is_at_chance(points["ts"], 1)


@pytest.mark.usefixtures("gammapy_data")
def test_blank_places_of_real_runs_are_at_chance():
    for ts, _ in (field.hess_places(real_data.EMPTY_RUNS[::2], 2), field.magic_places(5)):
        assert is_at_chance(ts, 2) and is_at_chance(ts, 3)


def test_with_the_energy_the_p_value_allows_for_the_fits_error_in_each_bin():
    camera, rng = Camera(0, 3000, offset=0, radius=0.8), np.random.default_rng(7)
    datasets = (camera.dataset(camera.draw(rng), FIELD, EnergyLikelihood()) for _ in range(150))
    p_values = np.ravel([estimate(dataset, AXIS.bounds).p_value for dataset in datasets])
    assert np.sum(p_values < 0.05) <= stats.binom.isf(1e-3, p_values.size, 0.05)
