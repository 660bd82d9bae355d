import astropy.units as u
import numpy as np
import pytest
from gammapy.datasets import Datasets, FluxPointsDataset
from gammapy.estimators import FluxPointsEstimator
from gammapy.modeling import Fit, Sampler
from gammapy.modeling.models import (
    ConstantTemporalModel,
    ExpDecayTemporalModel,
    LogUniformPrior,
)
from numpy.testing import assert_allclose

from gammapy_basil import BasilWarning, OnOffPosterior, PSFLikelihood
from gammapy_basil.simulation.observation import START, plan_observation
from gammapy_basil.simulation.reduction import AXIS, circle
from testbed import neighbours

from ..helpers import (
    EDGES,
    as_exact,
    counts_only,
    estimate,
    faked,
    north,
    profile_at_one_value,
    said_by,
    source,
    values,
    with_model,
)

EXACT = PSFLikelihood(scale_error=0)


def exact(datasets):
    """Take the PSF and alpha as exact, since a joint fit cannot share their errors."""
    for dataset in datasets:
        dataset.likelihood, dataset.alpha_error = EXACT, 0
    return datasets


def test_on_counts_it_is_the_papers_marginal_likelihood(dataset):
    dataset.alpha_error = 0
    dataset.likelihood, one = (
        None,
        dataset.counts.geom.energy_mask(*AXIS.edges[[10, 11]] * [0.99, 1.01]),
    )
    dataset.mask_fit = one
    n_on, n_off, alpha, s = (
        m.data[10].item()
        for m in (dataset.counts, dataset.counts_off, dataset.alpha, dataset.npred_signal())
    )
    posterior = OnOffPosterior(n_on, n_off, alpha)
    with pytest.warns(BasilWarning, match="counts only"):
        assert_allclose(
            dataset.stat_sum(), -2 * (posterior.logpdf(s) - posterior.logpdf(0)), atol=0.02
        )
    assert np.flatnonzero(dataset.stat_array()).tolist() == [10]


@pytest.mark.parametrize("likelihood", [EXACT, PSFLikelihood()])
@pytest.mark.oldest
def test_it_folds_the_psf_with_the_current_spectrum(dataset, likelihood):
    dataset.likelihood, dataset.alpha_error = likelihood, 0
    part = with_model([dataset.slice_by_idx({"energy": slice(6, 7)})], source(index=1.5))
    before = part.stat_sum()
    part.models[0].spectral_model.index.value = 4
    points = estimate(
        part, AXIS.edges[6:8], selection_optional="scan", norm={"scan_values": np.array([1, 2])}
    )
    now, expected = part.stat_sum(), values(points, "stat_scan")[0, 0]
    assert np.sqrt(-now) == pytest.approx(np.sqrt(-expected), abs=0.2)  # a fit has wider rings
    assert abs(now - before) > 10
    fresh = with_model([part[0].copy()], source(index=4))
    assert now == pytest.approx(fresh.stat_sum())


@pytest.mark.slow
def test_it_is_smooth_and_bounded_through_zero_flux(dataset):
    amplitude, stats = dataset.models[0].spectral_model.amplitude, []
    for amplitude.value in [-1e-19, 0, 1e-19, -1e-9]:
        stats.append(dataset.stat_sum())
    assert stats[1] == pytest.approx(0, abs=1e-9)
    assert stats[0] == pytest.approx(-stats[2], rel=1e-3)
    assert stats[3] > 100


@pytest.mark.parametrize("settings", [{"likelihood": EXACT, "alpha_error": 0}, {}])
@pytest.mark.slow
def test_a_flux_below_zero_leaves_a_close_neighbour_a_smooth_statistic(settings):
    place, neighbour = neighbours.models(0.05)
    dataset = faked(plan_observation(2 * u.h), 0, model=source(4e-11, 2.6), **settings)
    dataset.models = [place, neighbour]
    place.spectral_model.amplitude.value, amplitude = -4e-12, neighbour.spectral_model.amplitude

    def curvatures(step):
        stats = [dataset.stat_sum() for amplitude.value in 4e-11 + step * np.arange(-10, 11)]
        return np.diff(stats, 2) / step**2

    # A kink shows over the neighbour's whole error, and noise over a minimiser's small steps.
    wide, narrow = curvatures(1e-12), curvatures(3e-15)
    assert (np.diff(wide) < 0).all()
    assert_allclose(narrow, wide[9], rtol=0.02)


def test_a_fit_of_a_deep_exposure_is_unbiased():
    dataset = faked(plan_observation(50 * u.h), 0)
    dataset.models = [source(2.5e-11, 2.4)]
    assert Fit().run([dataset]).success
    for found, truth in zip(dataset.models.parameters.free_parameters, (2.5, 3e-11), strict=True):
        assert abs(found.value - truth) < 4 * found.error < 0.05 * truth


@pytest.mark.slow
def test_joint_and_stacked_fits_agree_and_give_profiles_and_contours(runs):
    results, runs = [], exact(runs)
    for datasets in (runs, [runs.stack_reduce()], [runs[0], counts_only(runs[1]), runs[2]]):
        datasets, fit = with_model(datasets, source(2e-11, 2.2)), Fit()
        assert fit.run(datasets).success
        results.append([[p.value, p.error] for p in datasets.parameters.free_parameters])
    best, error = np.moveaxis(results, 2, 0)
    assert (np.abs(best - [2.5, 3e-11]) < 3 * error).all()
    assert (np.abs(best[1] - best[0]) < 0.3 * error[0]).all()

    index, amplitude = datasets.parameters.free_parameters
    assert fit.confidence(datasets, index)["errp"] == pytest.approx(index.error, rel=0.1)
    index.scan_values = index.value + index.error * np.array([-1, 0, 1])
    profile = fit.stat_profile(datasets, index, reoptimize=True)["stat_scan"]
    assert_allclose(profile - profile[1], [1, 0, 1], atol=0.1)
    contour = fit.stat_contour(datasets, index, amplitude, numpoints=8)
    # An ellipse reaches one error to each side, as far as that error is exact: see errp above.
    assert np.ptp(contour["source.spectral.index"]) == pytest.approx(2 * index.error, rel=0.1)


@pytest.mark.filterwarnings("ignore:Several datasets of model source have alpha_error")
@pytest.mark.slow
@pytest.mark.oldest
def test_gammapys_estimator_and_its_dataset_take_ours(runs):
    ours, theirs = estimate(runs), FluxPointsEstimator(EDGES, selection_optional=["ul"]).run(runs)
    assert (np.abs(values(theirs) - values(ours)) < 0.3 * values(ours, "norm_err")).all()
    with pytest.raises(ValueError, match=r"counts but no events.*sensitivity"):
        FluxPointsEstimator(EDGES[:2], selection_optional=["sensitivity"]).run(runs)
    for stat_type in ("chi2", "profile"):
        points = estimate(
            runs, selection_optional="all", norm={"scan_values": np.linspace(0.3, 2, 30)}
        )
        model = source(2.5e-11, 2.4)
        assert Fit().run([FluxPointsDataset([model], points, stat_type=stat_type)]).success
        assert abs(model.spectral_model.index.value - 2.5) < 3 * model.spectral_model.index.error


@pytest.mark.slow
def test_the_sampler_finds_the_fits_amplitude(dataset):
    spectrum = as_exact(dataset).models[0].spectral_model
    spectrum.index.frozen = True
    Fit().run([dataset])
    best, error = spectrum.amplitude.value, spectrum.amplitude.error
    spectrum.amplitude.prior = LogUniformPrior(min=2e-11, max=4e-11)
    np.random.seed(0)
    samples = (
        Sampler(sampler_opts={"live_points": 100, "frac_remain": 0.3})
        .run(Datasets([dataset]))
        .samples
    )
    assert samples.mean() == pytest.approx(best, abs=0.4 * error)
    assert samples.std() == pytest.approx(error, rel=0.25)


def test_a_temporal_model_scales_a_run_and_is_refused_on_a_stack(runs):
    stack = with_model([runs.stack_reduce()], source())
    expected = stack.stat_sum()
    stack.models = [source(temporal_model=ConstantTemporalModel())]
    assert stack.stat_sum() == pytest.approx(expected)

    decay = ExpDecayTemporalModel(t0="1 h", t_ref=START.utc.mjd * u.d)
    expected = with_model([runs[0]], source(3e-11 * 3 * -np.expm1(-1 / 3))).stat_sum()
    assert with_model([runs[0]], source(temporal_model=decay)).stat_sum() == pytest.approx(expected)
    stack.models = [source(temporal_model=decay)]
    with pytest.raises(ValueError, match="is a stack"):
        stack.stat_sum()
    assert "nan" in str(stack[0])


@pytest.mark.parametrize("name", ["alpha_error", "scale_error"])
def test_a_joint_fit_says_so_where_it_cannot_share_a_stated_error(name):
    observation, neither = plan_observation(0.5 * u.h), {"likelihood": EXACT, "alpha_error": 0}
    one = {"alpha_error": 0.05} if name == "alpha_error" else {"likelihood": PSFLikelihood()}
    first, second, aside = (
        faked(observation, seed, region=circle(0.25, north(shift)), **neither | one).copy(str(seed))
        for seed, shift in enumerate([0, 0, 0.01])
    )
    assert not said_by(profile_at_one_value, with_model([first, second], source()))[1]
    (message,) = said_by(profile_at_one_value, with_model([first, aside], source()))[1]
    assert f"takes their {name} as independent" in message
