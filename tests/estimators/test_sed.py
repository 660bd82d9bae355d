import copy
import pickle

import astropy.units as u
import numpy as np
import pytest
from gammapy.datasets import MapDataset
from gammapy.estimators import FluxPointsEstimator
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling import Fit, Parameter
from gammapy.modeling.models import (
    GaussianPrior,
    LogUniformPrior,
    PointSpatialModel,
    UniformPrior,
)
from gammapy.stats import WStatCountsStatistic
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.optimize import brentq

from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilWarning,
    EnergyLikelihood,
    OnOffPosterior,
    PSFLikelihood,
)
from gammapy_basil.checks.goodness import Histograms, residuals
from gammapy_basil.simulation.observation import TARGET, plan_observation
from gammapy_basil.simulation.reduction import AXIS, AXIS_TRUE, circle, prepare

from ..helpers import (
    EDGES,
    as_exact,
    counts_only,
    estimate,
    faked,
    pulls,
    source,
    values,
    with_model,
)

ONE_BIN = AXIS.edges[10:12]


def plain(dataset, n_on, n_off):
    result = counts_only(copy.deepcopy(dataset))
    result.counts.data[...], result.counts_off.data[...] = n_on, n_off
    result.alpha_error = 0
    return result


def estimate_counts(*args, **kwargs):
    with pytest.warns(BasilWarning, match="counts only"):
        return estimate(*args, **kwargs)


@pytest.mark.slow
@pytest.mark.oldest
def test_quantities_shapes_and_metadata_are_gammapys(runs):
    edges, selection = [0.9, 2.9, 11] * u.TeV, ["errn-errp", "ul", "scan"]
    ours = estimate(runs, edges, selection_optional=selection, n_sigma=2, n_sigma_ul=3)
    theirs = FluxPointsEstimator(edges, selection_optional=selection, n_sigma=2, n_sigma_ul=3).run(
        [counts_only(d) for d in runs]
    )
    assert set(ours.available_quantities) == set(theirs.available_quantities)
    for name in theirs.available_quantities:
        assert ours[name].geom == theirs[name].geom
        assert ours[name].data.dtype.kind == theirs[name].data.dtype.kind
    assert ours.meta == theirs.meta | {"provenance": ours.meta["provenance"]}
    assert_array_equal(ours.counts.data, theirs.counts.data)
    assert_allclose(ours.npred_excess_ref.data, theirs.npred_excess_ref.data, rtol=1e-5)
    assert_allclose(ours.npred.data, theirs.npred.data, rtol=0.1)
    assert u.allclose(ours.flux_ref, theirs.flux_ref)
    assert u.allclose(ours.gti.time_delta, theirs.gti.time_delta)
    assert ours.to_table("dnde").colnames == [*theirs.to_table("dnde").colnames, "p_value"]


def test_one_cell_is_the_papers_posterior_with_the_folded_psf(dataset, observation):
    """The densities are built here from Gammapy's responses alone."""
    true = AXIS_TRUE.edges
    flux = dataset.models[0].spectral_model.integral(true[:-1], true[1:])
    weight = (flux * dataset.exposure.quantity.ravel()).to_value(
        ""
    ) * dataset.edisp.get_edisp_kernel().data[:, 10]
    table = dataset.events.select_energy(ONE_BIN).table
    where = {"energy_true": AXIS_TRUE.center[:, None], "offset": 0.7 * u.deg}
    density = observation.psf.evaluate(rad=np.sqrt(table["THETA2"].quantity), **where)
    density = (density / observation.psf.containment(rad=0.25 * u.deg, **where)).to_value("deg-2")
    ratio = weight @ density / weight.sum() * np.pi * 0.25**2
    n_off, alpha = dataset.counts_off.data[10].item(), dataset.alpha.data[10].item()
    expected = OnOffPosterior(len(table), n_off, alpha, np.log(ratio))

    points = estimate(as_exact(dataset), ONE_BIN, selection_optional="all", n_sigma_ul=1.959964)
    low, high = expected.credible_interval(0.6826895)
    symmetric = brentq(
        lambda x: expected.cdf(expected.mode + x) - expected.cdf(expected.mode - x) - 0.6826895,
        0,
        high,
    )
    for name, value in [
        ("norm", expected.mode),
        ("norm_errn", expected.mode - low),
        ("norm_errp", high - expected.mode),
        ("norm_err", symmetric),
        ("norm_ul", expected.upper_limit(0.95)),
    ]:
        assert_allclose(values(points, name) * weight.sum(), value, rtol=1e-3)
    assert_allclose(values(points, "ts"), expected.ts, rtol=2e-3)
    assert_allclose(values(points, "stat_null") - values(points, "stat"), expected.ts, rtol=2e-3)
    scan = points.stat_scan.geom.axes["norm"].center.value * weight.sum()
    assert_allclose(
        values(points, "ts_scan")[0],
        2 * (expected.logpdf(expected.mode) - expected.logpdf(scan)),
        rtol=0.01,
        atol=0.01,
    )


@pytest.mark.parametrize("factor", [1e-6, 1e3])
def test_the_reference_amplitude_does_not_matter(runs, factor):
    expected = estimate(runs, selection_optional="all")
    points = estimate(with_model(runs, source(3e-11 * factor)), selection_optional="all")
    for name in ("flux", "flux_err", "flux_ul", "ts"):
        assert_allclose(values(points, name), values(expected, name), rtol=1e-6)
    assert_allclose(points.flux_sensitivity.data, expected.flux_sensitivity.data, rtol=1e-3)


@pytest.mark.parametrize("amplitude", [0, -1e-12])
def test_an_amplitude_must_be_positive(dataset, amplitude):
    with pytest.raises(ValueError, match="amplitude = "):
        estimate(with_model([dataset], source(amplitude)))


@pytest.mark.parametrize(("n_on", "n_off"), [(0, 0), (0, 9), (4, 0), (2, 200)])
def test_deficits_and_empty_bins_give_limits(dataset, n_on, n_off):
    points = estimate_counts(plain(dataset, n_on, n_off), ONE_BIN, selection_optional="all")
    expected = OnOffPosterior(n_on, n_off, dataset.alpha.data[10].item())
    nu = dataset.npred_signal().data[10].item()
    close = {"rtol": 0, "atol": 0.05 * expected.std}
    assert_allclose(values(points) * nu, expected.mode, **close)
    assert_allclose(values(points, "norm_ul") * nu, expected.upper_limit(0.9544997), **close)
    assert 0 < values(points, "norm_sensitivity") < np.inf


@pytest.mark.slow
def test_points_without_exposure_are_nan_and_spare_the_others(runs):
    edges = [0.01, 0.05, 0.2, 1, 100, 300] * u.TeV
    points, theirs = (
        estimate(runs, edges, selection_optional="all"),
        FluxPointsEstimator(edges).run([counts_only(d) for d in runs]),
    )
    assert u.allclose(points.energy_axis.edges, theirs.energy_axis.edges)
    assert values(points, "success").tolist() == [False, False, True, True, False]
    assert (
        [p is None for p in points.posteriors]
        == np.isnan(values(points)).tolist()
        == [True, True, False, False, True]
    )
    assert_allclose(values(points)[2:4], values(estimate(runs, edges[2:5])))


def test_a_last_point_ends_with_the_axis(dataset):
    assert u.allclose(
        estimate(dataset, [10, 200, 300] * u.TeV).energy_axis.edges, [10, 100, 300] * u.TeV
    )


def test_masks_are_obeyed_and_none_is_fine(dataset):
    expected = estimate(dataset, [1, 3.16] * u.TeV)
    dataset.mask_fit = dataset.counts.geom.energy_mask(0.99 * u.TeV, 3.2 * u.TeV)
    assert_allclose(values(estimate(dataset, [0.3, 30] * u.TeV)), values(expected))
    dataset.mask_fit = dataset.mask_safe = None
    assert_allclose(values(estimate(dataset, [1, 3.16] * u.TeV)), values(expected))


def test_datasets_on_shifted_axes_are_combined(runs):
    expected = estimate(runs, [1, 10] * u.TeV)
    sliced = [
        runs[0].slice_by_energy(0.5 * u.TeV, 20 * u.TeV),
        runs[1],
        runs[2].slice_by_energy(1 * u.TeV, 50 * u.TeV),
    ]
    assert_allclose(
        values(estimate(with_model(sliced[::-1], source()), [1, 10] * u.TeV)), values(expected)
    )


@pytest.mark.filterwarnings("ignore:The flux of .* is taken as exact")
def test_other_components_are_known_signal(runs):
    whole = estimate(runs)
    with_model(runs, source(1e-11, name="other"), source(2e-11))
    runs.models["other"].freeze()
    for name in ("source", 1, -1):
        part = estimate(runs, source=name)
        assert_allclose(2 * values(part) + 1, 3 * values(whole), rtol=1e-3)
    assert (values(part, "ts") < values(whole, "ts")).all()


def test_a_model_outside_the_region_does_not_count_as_in_gammapy(dataset):
    expected, stat = values(estimate(dataset)), dataset.stat_sum()
    away = PointSpatialModel.from_position(
        TARGET.directional_offset_by(0 * u.deg, 3 * u.deg).galactic
    )
    with_model([dataset], source(), source(name="far", spatial_model=away))
    assert dataset.stat_sum() == stat
    assert_allclose(values(estimate(dataset)), expected)
    assert not dataset.npred_signal("far").data.any()
    with pytest.raises(ValueError, match="far lies outside the On region"):
        estimate(dataset, source="far")


def test_the_callers_objects_are_not_changed(runs):
    def state():
        return pickle.dumps(
            [
                (
                    d.counts.data,
                    d.mask_safe.data,
                    d.exposure.data,
                    d.events.table.as_array()["ENERGY"],
                )
                for d in runs
            ]
        ), runs.models.to_dict()

    before, model = state(), runs.models[0]
    points = estimate(runs, selection_optional="all", sum_over_energy_groups=True)
    assert state() == before
    assert runs.models[0] is model
    assert points.reference_spectral_model is not model.spectral_model


def test_summing_over_energy_groups_sums_the_counts(dataset):
    counts = plain(dataset, 50, 150)
    points = estimate_counts(counts, AXIS.edges[[10, 15]], sum_over_energy_groups=True)
    expected = OnOffPosterior(250, 750, dataset.alpha.data[10].item())
    assert_allclose(values(points, "npred_excess"), expected.mode, rtol=1e-3)


@pytest.mark.parametrize(("n_on", "error"), [(3, 0.3), (400, 0.1), (100_000, 0.05)])
def test_the_exposure_error_is_a_log_normal_factor(dataset, n_on, error):
    counts = plain(dataset, n_on, 10)
    sharp, smeared = (estimate_counts(counts, ONE_BIN, exposure_error=e) for e in (0, error))
    pull = np.linspace(-8, 8, 4001)
    norm = smeared.posteriors[0].ppf([0.01, 0.2, 0.5, 0.9, 0.999])
    expected = trapezoid(
        sharp.posteriors[0].pdf(norm[:, None] * np.exp(error * pull)) * stats.norm.pdf(pull), pull
    )
    assert_allclose(smeared.posteriors[0].pdf(norm), expected * np.exp(-(error**2) / 2), rtol=1e-3)
    assert_allclose(values(smeared, "ts"), values(sharp, "ts"), rtol=1e-6)
    if n_on > 100:
        assert_allclose(
            values(smeared, "norm_err"),
            np.hypot(values(sharp, "norm_err"), error * values(sharp)),
            rtol=0.01,
        )


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (GaussianPrior(mu=0.2, sigma=0.05), stats.norm(0.2, 0.05).pdf),
        (GaussianPrior(mu=2, sigma=0.003), stats.norm(2, 0.003).pdf),
        (UniformPrior(min=-1, max=0.15), lambda x: x <= 0.15),
        (UniformPrior(min=1.5, max=2.5), lambda x: (x >= 1.5) & (x <= 2.5)),
        (LogUniformPrior(min=0.01, max=10), stats.loguniform(0.01, 10).pdf),
    ],
)
@pytest.mark.oldest
def test_gammapy_priors_multiply_the_likelihood(dataset, prior, density):
    counts = plain(dataset, 9, 20)
    flat, points = (estimate_counts(counts, ONE_BIN, prior=p) for p in (None, prior))
    norm = np.linspace(0, 3, 600_001)
    likelihood, weight = flat.posteriors[0].pdf(norm), density(norm) * 1.0
    cdf = cumulative_trapezoid(likelihood * weight, norm, initial=0)
    assert_allclose(values(points), norm[(likelihood * weight).argmax()], atol=2e-5)
    assert_allclose(values(points, "norm_ul"), np.interp(0.9544997, cdf / cdf[-1], norm), atol=2e-5)
    low, high = points.posteriors[0].credible_interval(0.68)
    assert_allclose(np.diff(np.interp([low, high], norm, cdf / cdf[-1])), 0.68, atol=2e-4)
    assert_allclose(values(points, "ts"), values(flat, "ts"))

    total = trapezoid(weight, norm) + (
        stats.loguniform(0.01, 10).sf(3) if isinstance(prior, LogUniformPrior) else 0
    )
    expected = np.log(cdf[-1] / total / likelihood[0])
    assert_allclose([points.log_bayes_factor(), flat.log_bayes_factor(prior)], expected, atol=1e-3)
    on_norm = estimate_counts(counts, ONE_BIN, norm=Parameter("norm", 1, prior=prior))
    assert_allclose(values(on_norm), values(points))


@pytest.mark.parametrize("n_on", [0, 1, 30])
def test_the_inverse_sqrt_prior_gives_a_gamma_distribution_without_background(dataset, n_on):
    counts = plain(dataset, n_on, 0)
    counts.acceptance_off.data[...] = 1e25
    points = estimate_counts(counts, ONE_BIN, prior="inverse-sqrt")
    nu, expected = dataset.npred_signal().data[10].item(), stats.gamma(n_on + 0.5)
    assert_allclose(
        points.posteriors[0].ppf([0.1, 0.95]) * nu, expected.ppf([0.1, 0.95]), rtol=2e-3
    )
    assert_allclose(values(points) * nu, max(n_on - 0.5, 0), rtol=1e-3)


@pytest.mark.parametrize("prior", [None, "inverse-sqrt"])
def test_an_improper_prior_has_no_bayes_factor(dataset, prior):
    with pytest.raises(ValueError, match="improper"):
        estimate(dataset, prior=prior).log_bayes_factor()


def test_the_norms_settings_are_used(dataset):
    points = estimate(
        dataset,
        selection_optional=["scan", "ul"],
        norm={"scan_values": np.array([0, 0.5, 1]), "max": 0.5},
    )
    assert_allclose(points.stat_scan.geom.axes["norm"].center, [0, 0.5, 1])
    assert_allclose(values(points), 0.5)
    assert (values(points, "norm_ul") < 0.5).all()


@pytest.mark.slow
def test_the_sensitivity_is_close_to_gammapys_on_counts(dataset):
    counts = plain(dataset, 30, 200)
    theirs = FluxPointsEstimator(ONE_BIN, selection_optional=["sensitivity"]).run([counts])
    ours = estimate_counts(counts, ONE_BIN, selection_optional="sensitivity")
    nu, alpha = dataset.npred_signal().data[10].item(), dataset.alpha.data[10].item()
    s = values(ours, "norm_sensitivity").item() * nu
    assert WStatCountsStatistic(s + alpha * 200, 200, alpha).sqrt_ts == pytest.approx(5, rel=0.01)
    assert_allclose(ours.norm_sensitivity.data, theirs.norm_sensitivity.data, rtol=0.1)


@pytest.mark.oldest
def test_signal_probabilities_are_calibrated_and_keep_every_event(runs):
    estimator = BasilFluxPointsEstimator(EDGES)
    table, points = estimator.signal_probabilities(runs), estimator.run(runs)
    assert len(table) == sum(d.counts.data.sum() for d in runs)
    used = table[~table["SIGNAL_PROBABILITY"].mask]
    assert len(used) == points.counts.data.sum()
    # The mean of s is that of N_s plus 1.
    mean = np.array([p.mean for p in points.posteriors]) * points.npred_excess_ref.data.sum(
        axis=(1, 2, 3)
    )
    assert_allclose(
        np.histogram(used["ENERGY"], EDGES.value, weights=used["SIGNAL_PROBABILITY"].filled())[0],
        mean - 1,
        rtol=0.01,
    )
    for part in np.array_split(np.argsort(used["SIGNAL_PROBABILITY"]), 3):
        p = used["SIGNAL_PROBABILITY"][part]
        assert abs(used["IS_SIGNAL"][part].sum() - p.sum()) < 4 * np.sqrt((p * (1 - p)).sum())


def test_telescopes_are_combined_only_on_request(runs):
    runs[0].meta_table["TELESCOP"] = ["Another"]
    with pytest.raises(ValueError, match="allow_multiple_telescopes"):
        estimate(runs)
    assert (np.abs(pulls(estimate(runs, allow_multiple_telescopes=True))) < 3).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": Fit()}, "fit cannot apply"),
        ({"selection_optional": "everything"}, "not a valid method"),
        ({"exposure_error": 10}, "fraction"),
        ({"n_sigma": 0}, "n_sigma"),
        ({"prior": "jeffrey"}, "inverse-sqrt"),
        ({"prior": UniformPrior(min=-2, max=-1)}, "no norm above 0"),
        ({"norm": {"scan_values": np.array([-1, 1])}, "selection_optional": "scan"}, "scan values"),
        ({"source": "crab"}, "no source 'crab'.*source"),
        ({"source": 3}, "no source 3"),
        ({"edges": [1, 1.05, 10] * u.TeV}, "snap to the same edge"),
        ({"edges": [1, 10]}, "with a unit"),
        ({"edges": [10, 1] * u.TeV}, "rising"),
    ],
)
def test_bad_arguments_are_refused(dataset, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(dataset, **options)


def test_bad_datasets_are_refused(dataset):
    with pytest.raises(ValueError, match="no model"):
        estimate(dataset.copy())
    with pytest.raises(TypeError, match="not 3D maps"):
        estimate(MapDataset.create(WcsGeom.create(npix=3, axes=[AXIS])))
    axis = MapAxis.from_energy_bounds(0.11, 100, nbin=7, unit="TeV")
    with pytest.raises(ValueError, match="aligned"):
        estimate(
            [dataset, prepare(plan_observation(1 * u.h, obs_id=7), circle(0.25), 1, axis=axis)]
        )
    with pytest.raises(ValueError, match="negative"):
        estimate(plain(dataset, -1, 3))


@pytest.mark.parametrize("value", [0, np.inf, np.nan, -1])
def test_an_unusable_alpha_matters_only_in_an_unmasked_bin(dataset, value):
    dataset.acceptance_off.data[12] = value
    with pytest.raises(ValueError, match=r"alpha is .* in dataset 1"):
        estimate(dataset)
    dataset.mask_safe.data[12] = False
    assert abs(pulls(estimate(dataset, [0.1, 10] * u.TeV))) < 3


def test_diagnostics_have_a_panel_for_each_point(runs):
    estimator = BasilFluxPointsEstimator(EDGES)
    axes, points = estimator.plot_diagnostics(runs), estimator.run(runs)
    for ax, counts in zip(axes, values(points, "counts"), strict=True):
        model, edges, _ = ax.patches[0].get_data()
        assert ax.containers[1].lines[0].get_ydata() @ np.diff(edges) == pytest.approx(counts.sum())
        assert model @ np.diff(edges) == pytest.approx(counts.sum(), rel=0.1)


def test_an_energy_panel_spans_its_own_point(dataset):
    dataset.likelihood = PSFLikelihood() * EnergyLikelihood()
    panels = BasilFluxPointsEstimator(EDGES).plot_diagnostics(dataset)[1::2]
    spans = [10 ** ax.patches[0].get_data().edges[[0, -1]] for ax in panels]
    assert_allclose(spans, np.c_[EDGES.value[:-1], EDGES.value[1:]], rtol=1e-4)
    one_bin_each = dataset.counts.geom.axes[0].edges[10:13]
    assert len(BasilFluxPointsEstimator(one_bin_each).plot_diagnostics(dataset)) == 2


def test_a_panels_p_value_is_that_of_the_bins_that_it_draws():
    # Moving events within one wide bin of the point's own test shows in the panel alone.
    dataset = faked(plan_observation(10 * u.h), 0)
    estimator, theta2 = BasilFluxPointsEstimator([0.3, 10] * u.TeV), dataset.events.table["THETA2"]
    theta2[(theta2 > 0.06**2) & (theta2 < 0.075**2)] = 0.06**2
    ax = estimator.plot_diagnostics(dataset)[0]
    drawn = ax.figure.axes[1].lines[-1].get_ydata()
    chance = stats.chi2.sf(np.sum(drawn**2), drawn.size)
    # It is the lower of that and the Off events' own, times their number.
    assert float(ax.get_title().split("p = ")[1]) == pytest.approx(2 * chance, rel=0.05, abs=0)
    assert chance < 1e-6 < estimator.run(dataset).p_value[0]


@pytest.mark.parametrize("has_shape", [True, False])
@pytest.mark.parametrize("alpha", [0.1, 1])
def test_the_residuals_of_a_right_model_have_their_chi2(has_shape, alpha):
    rng, size = np.random.default_rng(0), 1000
    signal, background, none = 40 * 0.5 ** np.arange(8), np.full(8, 15.0), np.zeros(8)
    chances = []
    for _ in range(size):
        on, off = rng.poisson(signal + background), rng.poisson(background / alpha)
        shape = np.full(8, off.mean() * has_shape)
        h = Histograms(
            on, off, alpha * off, alpha**2 * off, signal, none, shape, none, np.empty((0, on.size))
        )
        chances.append(residuals(h).deviance.p_value)
    assert np.sum(np.less(chances, 0.05)) <= stats.binom.isf(1e-4, size, 0.05)
    assert np.median(chances) < 0.65


def test_the_residuals_show_a_psf_that_is_too_narrow():
    run, estimator = plan_observation(5 * u.h), BasilFluxPointsEstimator([0.3, 10] * u.TeV)
    right, wrong = (
        estimator.plot_diagnostics(faked(run, 0, truth=PSFLikelihood(scale=scale, scale_error=0)))[
            0
        ]
        for scale in (1, 1.5)
    )
    noise, misfit = (ax.figure.axes[1].lines[-1].get_ydata() for ax in (right, wrong))
    assert 0.001 < stats.chi2.sf(np.sum(noise**2), noise.size - 1) < 0.999
    assert misfit[0] < -3 and misfit[-6:].max() > 3


def test_counts_alone_have_no_p_value(dataset):
    assert np.isnan(estimate_counts(counts_only(dataset)).p_value).all()


def test_by_default_a_faint_point_has_its_limit_and_is_drawn_as_one(dataset):
    with pytest.warns(BasilWarning, match="counts only"):
        points = BasilFluxPointsEstimator(ONE_BIN).run(plain(dataset, 0, 0))
    signal = values(points, "norm_ul") * dataset.npred_signal().data[10].item()
    assert points.is_ul.data.all() and signal == pytest.approx(-np.log(1 - 0.9544997), rel=1e-4)
    (arrow,) = points.plot(sed_type="flux").containers
    assert_allclose(arrow.lines[0].get_xydata()[:, 1], values(points, "flux_ul"))


def test_a_point_at_zero_has_the_error_of_its_counts():
    """Half of its interval would be half as much, and a χ² would show a false variability."""
    counts = counts_only(faked(plan_observation(1 * u.h), 0))
    counts.alpha_error, alpha = 0, counts.alpha.data[10].item()
    counts.counts.data[10], counts.counts_off.data[10] = 10_000, 10_000 / alpha
    with pytest.warns(BasilWarning, match="counts only"):
        points = estimate(counts, ONE_BIN)
    in_events = values(points, "norm_err") * counts.npred_signal().data[10].item()
    assert_allclose(in_events, (10_000 * (1 + alpha)) ** 0.5, rtol=0.02)
