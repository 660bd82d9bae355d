"""A dataset's part in an interval, against a new reduction of that interval."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from gammapy.data import Observations
from numpy.testing import assert_allclose

from gammapy_basil import BasilDataset, BasilMaker
from gammapy_basil.simulation.observation import START
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import camera, real_data

from ..helpers import estimate, source, values, with_model


def assert_same(found, expected, model):
    safe = expected.mask_safe.data
    assert (found.mask_safe.data == safe).all()
    for each in (found, expected):
        each.models = [model]
    for name in ("counts", "counts_off", "background", "alpha"):
        assert_allclose(
            getattr(found, name).data[safe], getattr(expected, name).data[safe], 1e-5, 1e-9
        )
    assert_allclose(found.npred_signal().data[safe], expected.npred_signal().data[safe], rtol=1e-4)
    assert u.allclose(found.exposure.meta["livetime"], expected.exposure.meta["livetime"], 1e-5)
    assert abs(found.gti.time_sum - expected.gti.time_sum) < 1e-3 * u.s
    assert found.stat_sum() == pytest.approx(expected.stat_sum(), rel=1e-4)
    assert_allclose(values(estimate(found)), values(estimate(expected)), rtol=1e-3)


@pytest.mark.slow
def test_a_part_of_a_run_is_its_new_reduction_and_can_be_stored(observation, dataset, tmp_path):
    interval = (START + [3, 17] * u.min).utc
    before = dataset.counts.data.copy()
    part = dataset.select_time(interval, name="part")
    part.write(tmp_path / "part.fits")
    (expected,) = reduce([observation.select_time(interval)], circle(0.25), BasilMaker())
    for found in (part, BasilDataset.read(tmp_path / "part.fits")):
        assert_same(found, expected, source())
    assert (dataset.counts.data == before).all()


@pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
@pytest.mark.slow
def test_so_is_a_part_of_a_stack_of_real_runs(gammapy_data):
    runs, region = real_data.hess_observations([33787, 33788, 33789]), circle(0.25, real_data.PKS)
    interval = Time([runs[0].tstart + 10 * u.min, runs[1].tstart + 5 * u.min])
    found = reduce(runs, region, BasilMaker()).stack_reduce().select_time(interval)
    expected = reduce(Observations(runs).select_time(interval), region, BasilMaker()).stack_reduce()
    assert_same(found, expected, real_data.power_law(1e-10, 3.4))


@pytest.mark.oldest
def test_the_parts_of_a_stack_add_up_to_it(runs):
    stack = with_model([runs.stack_reduce()], source())[0]
    edges = START + [-1, 10, 70, 200] * u.min
    parts = with_model([stack.select_time(edges[i : i + 2]) for i in range(3)], source())
    for quantity in (lambda x: x.counts, lambda x: x.background, BasilDataset.npred_signal):
        assert_allclose(sum(quantity(x).data for x in parts), quantity(stack).data, 1e-6, 1e-9)
    assert [len(each.gti.table) for each in parts] == [1, 2, 2]
    assert_allclose(values(estimate(parts)), values(estimate(stack)), rtol=0.01)


def test_a_field_keeps_its_background():
    field = camera.Camera(300, 300)
    whole = field.dataset(field.draw(np.random.default_rng(0)), camera.FIELD)
    half = whole.select_time(camera.empty_run().tstart + [0, 1800] * u.s)
    half.models = whole.models
    assert half.background.data.sum() == pytest.approx(whole.background.data.sum() / 2, rel=0.05)
    found = camera.point(half)
    assert abs(found["norm"] - 1) < 4 * found["norm_errp"]


@pytest.mark.parametrize(
    ("interval", "error", "words"),
    [
        (START + [2, 3] * u.d, ValueError, "no good time in the interval"),
        (START + [2, 1] * u.min, ValueError, "stops before it starts"),
        ([0, 100], TypeError, "one start and one stop"),
        (START, TypeError, "one start and one stop"),
    ],
)
def test_a_bad_interval_is_refused(dataset, interval, error, words):
    with pytest.raises(error, match=words):
        dataset.select_time(interval)
