"""Templates that are given θ²."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table, vstack
from gammapy.maps import MapAxis
from gammapy.modeling import Fit
from gammapy.modeling.models import GaussianSpatialModel, PointSpatialModel
from numpy.testing import assert_allclose
from scipy import special, stats

from gammapy_basil import (
    BasilDataset,
    BasilFluxPointsEstimator,
    BasilMaker,
    BasilWarning,
    EnergyLikelihood,
    PSFLikelihood,
    TemplateLikelihood,
)
from gammapy_basil.likelihoods.dependence import SLICE_EDGES, SLICE_WIDTHS, sliced_psf
from gammapy_basil.likelihoods.psf_table import RAD, RING_AREAS
from gammapy_basil.likelihoods.template import template_of
from gammapy_basil.simulation.observation import TARGET, plan_observation, responses
from gammapy_basil.simulation.reduction import circle, prepare
from testbed import joint
from testbed.populations import AXIS, COLUMN, Population, flux_point, king_theta2, with_events
from testbed.transient import light_curve

from ..helpers import estimate, faked, north, pulls, source, values, with_model

#: The populations are drawn from the very PSF of their runs.
PSF, RHO = PSFLikelihood(scale_error=0), -0.5
WIDE = [0.1, 100] * u.TeV


@pytest.fixture(scope="module")
def population():
    return Population.normal(RHO, 400_000)


@pytest.fixture(scope="module")
def template(population):
    return population.template(200_000, np.random.default_rng(1), "auto")


def rank_correlation(template, index=0):
    _, levels, cdfs = template_of(template).shapes[index].copula
    slices, middles = ((x[1:] + x[:-1] - 1) / 2 for x in (SLICE_EDGES, levels))
    return 12 * (SLICE_WIDTHS * slices) @ np.diff(cdfs) @ middles


def test_a_large_sample_gives_the_normal_copulas_density(template):
    quantile, level = np.meshgrid([0.11, 0.41, 0.78], [0.15, 0.4, 0.65])  # above, bins are wide
    x = stats.beta(4, 1.5).ppf(level.ravel())
    within_reach = 1 - (1 + 0.6**2 / (5 * 0.06**2)) ** -1.5
    events = Table(
        {COLUMN: x, "THETA2": king_theta2(quantile.ravel() * within_reach), "ENERGY": 0 * x + 1}
    )
    scores = special.ndtri(np.c_[quantile.ravel(), level.ravel()])
    copula = stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]]).pdf(scores) / stats.norm.pdf(
        scores
    ).prod(1)
    marginal = template.signal(x, 1 * u.TeV) / template.background(x, 1 * u.TeV)
    assert_allclose(np.exp(template.log_ratio(events)) / marginal, copula, rtol=0.15)


def test_the_estimate_fades_to_independence_with_the_sample():
    rng, weak = np.random.default_rng(2), Population.normal(-0.05, 200_000)
    small = [rank_correlation(weak.template(300, rng, "THETA2", 1000)) for _ in range(20)]
    assert np.median(np.abs(small)) < 0.02
    assert_allclose(
        rank_correlation(weak.template(150_000, rng, "THETA2")), weak.correlation, atol=0.012
    )


def test_a_psf_that_narrows_with_energy_is_no_dependence():
    rng = np.random.default_rng(3)
    energy = 10 ** rng.uniform(-1, 1, 100_000)
    theta2 = king_theta2(rng.random(energy.size), 0.05 * energy**-0.3)
    gammas = Table({COLUMN: rng.beta(4 * energy**0.1, 1.5), "THETA2": theta2, "ENERGY": energy})
    axis = MapAxis.from_energy_bounds(0.1, 10, nbin=6, unit="TeV")
    template = TemplateLikelihood.from_events(COLUMN, gammas, gammas, axis)
    assert max(abs(rank_correlation(template, index)) for index in range(6)) < 0.02


def test_a_cut_gives_what_the_cut_sample_gives(population, template):
    gammas = population.gammas(200_000, np.random.default_rng(4))
    gammas = gammas[(gammas[COLUMN] > 0.7) & (gammas["THETA2"] < 0.36)]
    expected = stats.spearmanr(gammas["THETA2"], gammas[COLUMN]).statistic
    cut = template.with_cut(0.7)
    assert_allclose(rank_correlation(cut), expected, atol=0.015)
    assert_allclose(
        template_of(cut).shapes[0].copula.theta2[6], np.quantile(gammas["THETA2"], 0.47), rtol=0.03
    )


def test_the_slices_hold_their_shares_of_a_psf():
    psf = np.exp(-(RAD**2) / (2 * np.c_[[0.03, 0.1]] ** 2))
    slices = sliced_psf(psf, 0.6)
    assert_allclose(slices.sum(axis=1), psf)
    assert_allclose(
        slices @ RING_AREAS / (psf @ RING_AREAS)[:, None], [SLICE_WIDTHS] * 2, atol=1e-6
    )


@pytest.mark.slow
def test_the_plain_product_overstates_a_faint_source(population, template):
    """On has the very background of Off, so that only the gammas scatter."""
    rng = np.random.default_rng(5)
    gammas, _ = population.observe(3000, 0, rng)
    off = population.background(200_000, rng)
    dataset = with_events(population.dataset(len(gammas)), vstack([gammas, off]), vstack([off] * 3))
    with warnings.catch_warnings(action="ignore", category=BasilWarning):
        plain = values(flux_point(dataset, PSF * population.template(100_000, rng, None)))
    both = flux_point(dataset, PSF * template)
    assert abs(pulls(both)) < 3
    assert plain > values(both) + 2 * values(both, "norm_err")


def test_event_types_shrink_the_error():
    _, both, alone = joint.points(Population.event_types(), 300, 20_000, 2, 6)
    assert both["norm_errp"].mean() < 0.95 * alone["norm_errp"].mean()


def test_the_plain_product_is_warned_of_when_the_data_show_it(population, template):
    rng = np.random.default_rng(7)
    product = population.template(100_000, rng, None)
    dataset = with_events(population.dataset(3000), *population.observe(3000, 3000, rng))
    with pytest.warns(BasilWarning, match="In the PSF's core"):
        flux_point(dataset, PSF * product)
    assert flux_point(dataset, PSF * template).p_value > 1e-3
    labels = [
        ax.get_xlabel() for ax in BasilFluxPointsEstimator([1, 2] * u.TeV).plot_diagnostics(dataset)
    ]
    assert labels == ["θ² [deg²]", COLUMN, f"{COLUMN}, in the PSF's core"]


@pytest.mark.parametrize("size", [300, 20_000])
def test_a_sample_with_theta2_is_given_it_unless_that_is_declined(population, size):
    gammas = population.gammas(size, np.random.default_rng(17))
    build = TemplateLikelihood.from_events
    assert "given THETA2" in repr(build(COLUMN, gammas))
    for plain in (
        build(COLUMN, gammas, given=None),
        build(COLUMN, gammas[COLUMN, "ENERGY"]),
        build("THETA2", gammas),
    ):
        assert "given" not in repr(plain)


@pytest.mark.parametrize("radius", [0.06, 0.12])
def test_without_the_psf_it_has_the_shape_of_the_gammas_in_the_region(population, template, radius):
    """Those are more gamma-like than all. The template of all would overstate the flux."""
    rng, signal = np.random.default_rng(22), 20_000
    gammas = population.gammas(10 * signal, rng)
    on = vstack(
        [gammas[gammas["THETA2"] < radius**2][:signal], population.background(200_000, rng)]
    )
    dataset = prepare(
        plan_observation(1 * u.h, responses(0.06, slope=0, gamma=2.5)), circle(radius), 1, axis=AXIS
    )
    dataset.models = [model := source()]
    model.spectral_model.amplitude.value *= signal / dataset.npred_signal().data.sum()
    with_events(dataset, on, population.background(200_000, rng))
    points = flux_point(dataset, template)
    assert abs(pulls(points)) < 4 and values(points, "norm_err") < 0.02
    with pytest.warns(BasilWarning, match="shape in GAMMANESS disagrees"):
        flux_point(dataset, population.template(20_000, rng, None))


def test_samples_of_unlike_reach_share_the_psf(population, template):
    """A second column that tells nothing leaves the flux, though its gammas end at 0.2 deg."""
    rng = np.random.default_rng(20)
    on, off = population.observe(1000, 20_000, rng)
    near = population.gammas(20_000, rng)
    near = near[near["THETA2"] < 0.04]
    for table in (on, off, near):
        table["WIDTH"] = np.ones(len(table))
    dataset = with_events(population.dataset(1000), on, off)
    other = TemplateLikelihood.from_events("WIDTH", near)
    one, both = (flux_point(dataset, PSF * x) for x in (template, template * other))
    assert_allclose(values(both), values(one), atol=0.25 * values(one, "norm_err").item())


def test_a_template_of_theta2_is_refused_beside_one_that_depends_on_it(population, template):
    rng = np.random.default_rng(21)
    dataset = with_events(population.dataset(300), *population.observe(300, 3000, rng))
    gammas, off = population.gammas(20_000, rng), population.background(20_000, rng)
    theta2 = TemplateLikelihood.from_events("THETA2", gammas, off)
    for dependent in (template, TemplateLikelihood.from_events(COLUMN, gammas)):
        with pytest.raises(ValueError, match=r"depends on THETA2.*Use PSFLikelihood"):
            flux_point(dataset, theta2 * dependent)

    independent = Population.normal(0, 200_000)
    with_events(dataset, *independent.observe(300, 3000, rng))
    points = flux_point(dataset, theta2 * independent.template(100_000, rng, "auto"))
    assert abs(pulls(points)) < 4


@pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
@pytest.mark.slow
def test_runs_with_cuts_of_their_own_do_not_each_get_the_whole_background_sample(population):
    """The sample is 30 times one run's background, but not all runs'. The cuts take no event."""
    rng = np.random.default_rng(18)
    template = population.template(20_000, rng, "THETA2", 2000)
    runs = [
        with_events(population.dataset(10, n), *population.observe(10, 50, rng)) for n in range(4)
    ]
    runs = list(with_model(runs, *runs[0].models))
    alike = flux_point(runs, PSF * template)
    for number, run in enumerate(runs):
        run.likelihood = PSF * template.with_cut(-1 - number)
    assert_allclose(estimate(runs, [1, 2] * u.TeV).ts.data, alike.ts.data, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
def test_a_stated_error_spares_the_runs_without_that_mark(population):
    """The mark tells nothing, so an error of 20% would hide the source in both runs."""
    rng = np.random.default_rng(19)
    on, off = population.observe(1000, 5000, rng)
    plain = with_events(population.dataset(1000), on, off)
    on, off = population.observe(1000, 5000, rng)
    on[COLUMN], off[COLUMN] = rng.random(len(on)), rng.random(len(off))
    marked = with_events(population.dataset(1000, 1), on, off)
    runs = with_model([plain, marked], *plain.models)
    flat = TemplateLikelihood.from_functions(COLUMN, np.ones_like, np.ones_like, (0, 1))
    plain.likelihood, marked.likelihood = None, flat.with_background_error(0.2)
    both, alone = (estimate(each, [1, 2] * u.TeV).ts.data.item() for each in (runs, plain))
    assert both > 0.9 * alone > 50


def test_a_faulty_theta2_column_is_refused_unless_it_is_declined(population):
    gammas = population.gammas(1000, np.random.default_rng(8))
    gammas["THETA2"][0] = np.nan
    assert "given" not in repr(TemplateLikelihood.from_events(COLUMN, gammas, gammas, given=None))
    with pytest.raises(ValueError, match="THETA2 in the signal sample is NaN"):
        TemplateLikelihood.from_events(COLUMN, gammas, gammas)


@pytest.mark.parametrize(
    ("across", "words"), [(True, "centres to their rims"), (False, "On and the Off")]
)
def test_an_uneven_background_is_warned_of(population, template, across, words):
    rng = np.random.default_rng(9)
    even = template.with_background_error(0)
    on, off = population.observe(0, 50_000, rng)
    on = joint.uneven(on, population, 0.4, across, rng)
    off = joint.uneven(off, population, 0.4, True, rng) if across else off[: round(len(off) / 1.4)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        flux_point(with_events(population.dataset(100), on, off), PSF * even)
    assert any(words in str(each.message) for each in caught)


@pytest.mark.slow
def test_gamma_like_events_that_are_commoner_in_the_on_region_are_no_source(population):
    """On has the very events of Off, and 3% more of those in the gammas' upper two thirds."""
    rng = np.random.default_rng(14)
    off = vstack([population.background(150_000, rng), population.gammas(150_000, rng)])
    off["THETA2"] = rng.uniform(0, 0.09, len(off))
    more = off[off[COLUMN] > np.quantile(population.of_gammas, 1 / 3)][::33]
    dataset = with_events(population.dataset(1000), vstack([off, more]), vstack([off] * 3))
    dataset.alpha_error = 0
    gammas = population.gammas(20_000, rng)
    default = TemplateLikelihood.from_events(COLUMN, gammas)
    with warnings.catch_warnings(action="ignore", category=BasilWarning):
        even, uneven = (
            flux_point(dataset, x).ts.data for x in (default.with_background_error(0), default)
        )
    assert even > 25 and uneven < 4


@pytest.mark.parametrize("error", [0.03, 0.2])
def test_a_stated_error_holds_far_from_the_best_flux(population, error, tmp_path):
    """A file tabulates the likelihood to fluxes that would take the whole background's place."""
    rng = np.random.default_rng(16)
    template = population.template(20_000, rng, "THETA2", 1000).with_background_error(error)
    dataset = with_events(population.dataset(500), *population.observe(500, 10_000, rng))
    points = flux_point(dataset, PSF * template)
    points.write(tmp_path / "points.fits")
    assert abs(pulls(points)) < 3
    assert (np.diff(points.posteriors[0].logpdf(np.geomspace(2, 2000, 30))) < 0).all()


def test_fake_draws_the_dependence(population, template):
    dataset = faked(
        plan_observation(1 * u.h, responses(0.06, slope=0, gamma=2.5)),
        0,
        likelihood=PSF * template,
        model=source(5e-10),
        region=circle(0.5),
    )
    gammas = dataset.events.table[dataset.events.table["IS_SIGNAL"]]
    assert_allclose(
        stats.spearmanr(gammas["THETA2"], gammas[COLUMN])[0], population.correlation, atol=0.03
    )


def test_on_minus_off_measures_the_dependence(template):
    dataset = faked(
        plan_observation(2 * u.h),
        1,
        likelihood=PSF * template,
        model=source(2e-10),
        region=circle(0.3),
    )
    measured = TemplateLikelihood.from_on_off(COLUMN, dataset)
    assert_allclose(rank_correlation(measured), rank_correlation(template), atol=0.06)
    dataset.likelihood = PSF * measured
    assert abs(pulls(estimate(dataset, WIDE))) < 3
    assert "given" not in repr(TemplateLikelihood.from_on_off(COLUMN, dataset, given=None))


@pytest.mark.slow
def test_an_extended_source_folds_it(population, template):
    """The truth is each gamma's own offset and gammaness, about a place drawn from the source."""
    rng, shape = (
        np.random.default_rng(10),
        GaussianSpatialModel.from_position(TARGET, sigma="0.05 deg"),
    )
    gammas, hadrons = population.gammas(20_000, rng), population.background(3000, rng)
    x, y = rng.normal(0, 0.05, (2, len(gammas)))
    gammas["THETA2"] = (x + np.sqrt(gammas["THETA2"])) ** 2 + y**2
    gammas = gammas[gammas["THETA2"] < 0.09]
    on, off = vstack([gammas, hadrons]), population.background(9000, rng)
    for table in (on, off):
        table["REGION_PA"] = rng.uniform(-180, 180, len(table))
    dataset = with_events(population.dataset(len(gammas)), on, off)
    dataset.likelihood = PSFLikelihood(shape, scale_error=0) * template
    points = estimate(dataset, [1, 2] * u.TeV)  # which would warn of a wrong link
    assert abs(pulls(points)) < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not of one analysis")  # the PSFs differ on purpose
@pytest.mark.filterwarnings("ignore:The flux of near is taken as exact")
def test_it_works_in_stacks_and_files_beside_all_else(
    template, tmp_path, scale_error=0, n_models=2
):
    other = TemplateLikelihood.from_functions(
        COLUMN, stats.beta(3.6, 1.5).pdf, stats.beta(1.5, 4).pdf, (0, 1)
    )
    plain = TemplateLikelihood.from_functions(
        COLUMN, stats.beta(4, 1.5).pdf, stats.beta(1.5, 4).pdf, (0, 1)
    )
    models = (
        source(),
        source(1e-11, name="near", spatial_model=PointSpatialModel.from_position(north(0.2))),
    )[:n_models]
    for neighbour in models[1:]:
        neighbour.freeze()
    runs = []
    for number, own in enumerate([template, template.with_cut(0.3), plain]):
        likelihood = PSFLikelihood(scale_error=scale_error) * own.with_alternatives(other)
        if n_models == 1:  # in pixels, the energy as well would take minutes
            likelihood = likelihood * EnergyLikelihood()
        planned = plan_observation(10 * u.min, responses(0.04 + 0.02 * number), number)
        runs.append(prepare(planned, circle(0.25), 0.2, BasilMaker(likelihood, alpha_error=0.02)))
        runs[-1].models = list(models)
        runs[-1].fake(runs[-1].background, number)
    runs = with_model(runs, *models)
    points = estimate(runs, WIDE)
    assert abs(pulls(points)) < 3

    runs.stack_reduce().write(tmp_path / "stack.fits")
    (stack,) = with_model([BasilDataset.read(tmp_path / "stack.fits")], *models)
    assert_allclose(values(estimate(stack, WIDE)), values(points), rtol=1e-4)


@pytest.mark.slow
def test_a_light_curve_and_a_fit_find_the_truth(template):
    dataset = faked(plan_observation(1 * u.h), 11, likelihood=PSF * template)
    assert abs(pulls(light_curve(dataset, 4, WIDE))).max() < 3
    assert Fit().run(dataset).success
    for parameter, truth in zip(
        dataset.models.parameters.free_parameters, (2.5, 3e-11), strict=True
    ):
        assert abs(parameter.value - truth) < 3 * parameter.error


def test_it_survives_a_file_and_shows_in_peek(population, template, tmp_path):
    template.with_cut(0.2).write(tmp_path / "template.fits")
    read = TemplateLikelihood.read(tmp_path / "template.fits")
    gammas = population.gammas(100, np.random.default_rng(12))
    gammas = gammas[gammas[COLUMN] > 0.2]
    assert_allclose(read.log_ratio(gammas), template.with_cut(0.2).log_ratio(gammas))
    assert "given THETA2" in repr(read)
    assert "Outer 28%" in read.peek()[0].get_legend_handles_labels()[1]


def test_what_cannot_be_done_right_is_refused(population):
    gammas = population.gammas(1000, np.random.default_rng(13))
    for column, events, given, words in [
        (COLUMN, gammas, "EVENT_TYPE", "make that the template's column"),
        ("THETA2", gammas, "THETA2", "cannot be given itself"),
        (COLUMN, gammas[COLUMN, "ENERGY"], "THETA2", "no column THETA2"),
    ]:
        with pytest.raises(ValueError, match=words):
            TemplateLikelihood.from_events(column, events, gammas, given=given)
