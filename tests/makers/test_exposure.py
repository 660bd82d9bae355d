from itertools import product

import astropy.units as u
import numpy as np
import pytest
from gammapy.irf import PSF3D, RadMax2D
from gammapy.makers import SafeMaskMaker
from numpy.testing import assert_allclose

from gammapy_basil import BasilMaker, BasilWarning, attach_psf
from gammapy_basil.simulation.instruments import magic_psf
from gammapy_basil.simulation.observation import TARGET, responses
from gammapy_basil.simulation.reduction import AXIS_TRUE, circle

from ..helpers import BAND, estimate, plain_run, point_like_run, source, values, with_model

OURS = BasilMaker(containment_correction=True)


def scaled(dataset, factor):
    dataset = dataset.copy()
    dataset.exposure.data *= np.reshape(factor, (-1, 1, 1))
    return dataset


@pytest.mark.parametrize("centre_only", [True, False])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.slow
def test_a_constant_factor_neither_fakes_nor_hides_a_correction(request, real, centre_only):
    fixture = request.getfixturevalue("crab_observations" if real else "observation")
    run = fixture[0] if real else fixture
    bare, corrected = (plain_run(run, corrected=c, centre_only=centre_only) for c in (False, True))
    whole = OURS.run(bare, run).exposure.data
    usable = whole > 0.1 * whole.max()
    for factor in (0.5, 1.1):
        for maker, plain in product([BasilMaker(), OURS], [bare, corrected]):
            found = maker.run(scaled(plain, factor), run).exposure.data
            assert_allclose(found[usable], factor * whole[usable], rtol=0.005)
    assert_allclose(OURS.run(OURS.run(bare, run), run).exposure.data, whole, rtol=1e-6)


def test_a_correction_that_cannot_be_told_is_said_to_be_so(observation):
    tilted = scaled(plain_run(observation, corrected=False), AXIS_TRUE.center.value**-0.05)
    steady = observation.copy(in_memory=True, psf=responses(slope=0)["psf"])
    bare = plain_run(steady, corrected=False)
    OURS.run(bare, steady)  # unscaled, the level is evidence
    for dataset, run in ((tilted, observation), (scaled(bare, 0.9), steady)):
        for maker in (OURS, BasilMaker()):
            with pytest.warns(BasilWarning, match="hides whether it is corrected"):
                maker.run(dataset, run)


@pytest.mark.filterwarnings("ignore:.*as narrow as a cut")
@pytest.mark.parametrize("radius", [0.07, 0.11, 0.25])
def test_a_binned_psf_has_gammapys_containment(crab_observations, radius):
    run, region = crab_observations[0], circle(radius)
    ours = OURS.run(plain_run(run, region, corrected=False), run).exposure.data.ravel()
    theirs = plain_run(run, region).exposure.data.ravel()
    used = (AXIS_TRUE.center > 0.4 * u.TeV) & (AXIS_TRUE.center < 100 * u.TeV)
    assert_allclose(ours[used], theirs[used], rtol=0.005)


@pytest.mark.parametrize("factor", [0.5, 1.2, 3])
def test_a_psf_that_is_not_normalised_is_refused(crab_observations, factor):
    psf = crab_observations[0].psf
    run = crab_observations[0].copy(
        in_memory=True, psf=PSF3D(psf.axes, factor * psf.data, psf.unit)
    )
    with pytest.raises(ValueError, match=f"PSF of run 23523 integrates to {factor},"):
        BasilMaker().run(plain_run(run), run)


def test_an_attached_psf_that_is_not_normalised_is_refused(magic):
    psf = magic_psf().to_psf3d(np.linspace(0, 1.5, 300) * u.deg)
    with pytest.raises(ValueError, match=r"integrates to 0\.[45]"):
        attach_psf(magic[0], PSF3D(psf.axes, psf.data / 2, psf.unit))


@pytest.mark.parametrize("maker", [BasilMaker(), OURS], ids=["theirs", "ours"])
@pytest.mark.slow
def test_a_run_beyond_its_responses_is_left_out_with_the_reason(crab_observations, maker):
    region = circle(0.25, TARGET.directional_offset_by(90 * u.deg, 1.5 * u.deg))

    def reduced(run):
        plain = plain_run(run, region, not maker.containment_correction)
        return maker.run(SafeMaskMaker(["aeff-max"]).run(plain, run), run)

    near = reduced(crab_observations[0])
    with pytest.warns(BasilWarning, match=r"Run 23592 .* left out.* offset of 3\.0.*select runs"):
        far = reduced(crab_observations[3])
    alone = with_model([near.copy()], source(1e-13))
    both = with_model([far, near], source(1e-13))
    for datasets in (both, with_model([both.stack_reduce()], source(1e-13))):
        points = estimate(datasets, BAND)
        assert_allclose(values(points, "norm_ul"), values(estimate(alone, BAND), "norm_ul"), 1e-6)
        assert datasets.stat_sum() == pytest.approx(alone.stat_sum())
        assert u.allclose(points.gti.time_sum, near.gti.time_sum)


@pytest.mark.filterwarnings("ignore:Using counts only")
def test_a_radius_beyond_the_psf_table_is_named(crab_observations):
    run = crab_observations[2]
    plain = plain_run(run, circle(0.7))
    with pytest.warns(BasilWarning, match="no usable exposure.*beyond the PSF table's 0.666"):
        BasilMaker().run(plain, run)
    with pytest.warns(BasilWarning, match="has no exposure and is left out"):
        assert not estimate(with_model([plain], source())).success.data.any()


@pytest.mark.filterwarnings("ignore:Using counts only")
def test_bins_beyond_the_rad_max_table_are_masked(magic):
    table = magic[0].rad_max
    axis = table.axes["energy"].slice(slice(10, None))  # from 1 TeV
    short = RadMax2D([axis, table.axes["offset"]], table.data[10:], "deg")
    cut = magic[0].copy(in_memory=True, rad_max=short)
    with pytest.warns(BasilWarning, match="RAD_MAX of run 5029747 is 0 or undefined in 10"):
        ours = BasilMaker().run(point_like_run(cut), cut)
    whole = BasilMaker().run(point_like_run(magic[0]), magic[0])
    assert_allclose(
        values(estimate(with_model([ours], source()), [0.1, 10] * u.TeV)),
        values(estimate(with_model([whole], source()), BAND)),
    )
