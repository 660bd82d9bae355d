"""The headline results on public H.E.S.S. and MAGIC data, against Gammapy's."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.datasets import Datasets, SpectrumDatasetOnOff
from gammapy.estimators import FluxPointsEstimator
from gammapy.makers import WobbleRegionsFinder
from gammapy.modeling import Fit
from numpy.testing import assert_allclose

from benchmarks.positions import sky_real
from gammapy_basil import BasilMaker, BasilWarning, PSFLikelihood, TemplateLikelihood
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import real_data
from testbed.real_data import CRAB_EDGES, compare, crab_model

from .helpers import as_exact, counts_only, estimate, pulls, said_by, values, with_model


@pytest.mark.slow
@pytest.mark.oldest
def test_by_default_the_crab_has_the_flux_of_counting_in_a_wide_region(crab, crab_observations):
    band, wide = CRAB_EDGES[[0, -1]], reduce(crab_observations, circle(0.33))
    counted = FluxPointsEstimator(band).run(with_model([wide.stack_reduce()], crab_model()))
    assert_allclose(values(estimate(crab, band)), values(counted), rtol=0.04)


@pytest.mark.slow
@pytest.mark.oldest
def test_hess_crab_agrees_with_gammapy_and_is_more_significant(crab, crab_cut):
    pull, gain = compare(estimate(crab, CRAB_EDGES), FluxPointsEstimator(CRAB_EDGES).run(crab_cut))
    assert pull < 1.5
    assert gain >= 1.10


@pytest.mark.slow
def test_hess_crab_fit_has_smaller_errors_than_wstat_with_the_same_uncertainties(crab, crab_cut):
    ours, fits = with_model([as_exact(crab.stack_reduce())], crab_model()), []
    for datasets in (ours, with_model([counts_only(d) for d in crab_cut], crab_model())):
        assert Fit().run(datasets).success
        fits.append(np.array([[p.value, p.error] for p in datasets.parameters.free_parameters]).T)
    (ours, our_errors), (theirs, their_errors) = fits
    assert (our_errors < their_errors).all()
    assert (np.abs(ours - theirs) < 1.5 * their_errors).all()


def test_hess_crab_stacked_agrees_with_joint(crab):
    joint = estimate(crab, CRAB_EDGES)
    stacked = estimate(with_model([crab.stack_reduce()], crab_model()), CRAB_EDGES)
    assert_allclose(values(stacked), values(joint), rtol=1e-5)


# One position in run 29526 has a ring of events, which the goodness of fit rightly reports.


@pytest.mark.slow
def test_ogip_files_give_counts_only_points(gammapy_data):
    folder = gammapy_data / "joint-crab/spectra/hess"
    plain = [SpectrumDatasetOnOff.read(folder / f"pha_obs{n}.fits") for n in real_data.CRAB_RUNS]
    datasets = with_model(plain, crab_model())
    with pytest.warns(BasilWarning, match="counts only"):
        ours = estimate(datasets, CRAB_EDGES)
    theirs = FluxPointsEstimator(CRAB_EDGES).run(Datasets(datasets))
    assert u.allclose(ours.energy_axis.edges, theirs.energy_axis.edges)
    assert_allclose(ours.counts.data, theirs.counts.data)
    assert compare(ours, theirs)[0] < 0.5


@pytest.mark.slow
@pytest.mark.oldest
def test_magic_crab_agrees_with_rad_max_and_is_more_significant(magic):
    pull, gain = compare(*real_data.magic_points(magic))
    assert pull < 1.5
    assert gain >= 1.25


@pytest.mark.slow
def test_rad_max_data_work_on_counts_and_with_a_theta2_template(magic):
    datasets, edges = (
        real_data.magic_datasets(magic, False, BasilMaker()),
        real_data.MAGIC_AXIS.edges[::4],
    )
    with pytest.warns(BasilWarning, match="no PSF.*attach_psf") as caught:
        counts = estimate(datasets, edges)
    assert len(caught) == 1
    assert (
        compare(counts, FluxPointsEstimator(edges).run([counts_only(d) for d in datasets]))[0] < 0.3
    )

    template = TemplateLikelihood.from_on_off("theta2", datasets)
    for dataset in datasets:
        assert dataset.events_off.table["THETA2_FRACTION"].max() <= 1
        dataset.likelihood = template
    pull, gain = compare(estimate(datasets, edges), counts)
    assert pull < 1.5
    assert gain > 1


# The last 500 s of run 20283 have no events, and count as good time.
@pytest.mark.filterwarnings("ignore:Run 20283.*rate drops")
@pytest.mark.slow
def test_msh_15_52_needs_its_spatial_model(gammapy_data):
    datasets, edges = (
        real_data.msh_datasets(real_data.hess_observations(real_data.MSH_RUNS)),
        [0.4, 40] * u.TeV,
    )
    extended = estimate(datasets, edges)
    counts = FluxPointsEstimator(edges).run([counts_only(d) for d in datasets])
    pull, gain = compare(extended, counts)
    assert pull < 1.5
    assert gain > 1.1
    # As a point it loses half of its flux, unless the events may widen the PSF.
    for dataset in datasets:
        dataset.likelihood = PSFLikelihood()
    assert abs(pulls(said_by(estimate, datasets, edges)[0], values(extended))) < 1.5
    with pytest.warns(BasilWarning, match="signal's shape in θ².*disagrees"):
        assert values(estimate(list(map(as_exact, datasets)), edges)) < 0.8 * values(extended)


@pytest.mark.filterwarnings("ignore:Run 20283.*rate drops")
@pytest.mark.slow
def test_a_free_ellipse_gives_one_flux_however_its_angle_is_stated(gammapy_data):
    datasets = sky_real.in_region("MSH 15-52", real_data.hess_observations(real_data.MSH_RUNS))
    phi, found = datasets.models[0].spatial_model.phi, []
    # Its angle is about 150°. Each range holds every ellipse equally often.
    for phi.min, phi.max, phi.value in ((-180, 180, -30), (0, 180, 100)):
        found.append(said_by(estimate, datasets, sky_real.AXIS.edges[[1, 4]], reoptimize=True)[0])
    assert abs(pulls(found[0], values(found[1]))) < 0.3
    assert_allclose(*(values(each, "norm_err") for each in found), rtol=0.1)


@pytest.mark.filterwarnings("ignore:Run 33790.*rate drops")
@pytest.mark.filterwarnings("ignore:The signal's shape in energy")  # its spectrum is curved
@pytest.mark.slow
def test_the_flare_agrees_with_one_reduction_per_bin(gammapy_data):
    ours, theirs = real_data.flare_curves(real_data.hess_observations([33789, 33790]))
    assert ours.geom == theirs.geom
    assert compare(ours, theirs)[0] < 2
    assert np.mean(ours.norm.data) == pytest.approx(np.mean(theirs.norm.data), rel=0.05)
    assert np.mean(ours.norm_err.data / theirs.norm_err.data) < 0.9


@pytest.mark.slow
def test_a_run_without_off_regions_is_left_out_by_name(crab_observations):
    # These two runs point 0.5° from the Crab, and the others 1.5°.
    datasets = reduce(
        crab_observations, circle(0.25), BasilMaker(), region_finder=WobbleRegionsFinder(8)
    )
    datasets.models = [crab_model()]
    with pytest.warns(BasilWarning, match="No Off region fits in 23523, 23526"):
        points = estimate(datasets, CRAB_EDGES)
    assert_allclose(values(points), values(estimate(list(datasets)[2:], CRAB_EDGES)))
    with pytest.warns(BasilWarning, match="2352. has no Off region"):
        stack = datasets.stack_reduce()
    assert stack.counts.data.sum() == sum(x.counts.data[x.mask.data].sum() for x in datasets[2:])
