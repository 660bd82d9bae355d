import astropy.units as u
import gammapy
import numpy as np
import pytest
from astropy.table import Table
from gammapy.astro.darkmatter import DarkMatterDecaySpectralModel, PrimaryFlux
from gammapy.data import GTI
from gammapy.maps import MapAxis
from gammapy.modeling.models import GaussianPrior, GaussianSpatialModel, PointSpatialModel, SkyModel
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import brentq

from benchmarks.searches import dark_matter
from benchmarks.searches.dark_matter import table
from gammapy_basil import (
    BasilMaker,
    BasilWarning,
    DarkMatterEstimator,
    DarkMatterTarget,
    EnergyLikelihood,
    PSFLikelihood,
    TimeLikelihood,
)
from gammapy_basil.simulation.instruments import lst1_template
from gammapy_basil.simulation.observation import START, TARGET, plan_observation
from gammapy_basil.simulation.reduction import circle, prepare
from testbed import workloads
from testbed.dwarfs import EXACT, LOG_J, RISE, THERMAL, exact, model, observed, planned, soft

from ..helpers import counts_only, north, said_by, source


@pytest.fixture(scope="module")
def empty():
    return observed(planned(10), 0)


def limit(dataset, channel=soft, mass=1.0, error=0, **options):
    return table(DarkMatterTarget(dataset, LOG_J, error), channel, [mass], **options)["limit"][0]


def run(targets, masses=(1,), channel=soft, **options):
    return DarkMatterEstimator(masses * u.TeV, channel, **options).run(targets)


def limit_of_fit(dataset, signal):
    """Return the factor on a model at which the statistic of a fit has risen as far."""
    dataset, spectrum = dataset.copy(), signal.spectral_model
    scale = spectrum.parameters[0]
    dataset.models, unit = [signal, *(dataset.models or ())], scale.value

    def stat(factor):
        scale.value = factor * unit
        return dataset.stat_sum()

    grid = np.r_[0, np.geomspace(1e-2, 1e2, 81)]
    values = np.array([stat(x) for x in grid])
    return brentq(lambda x: stat(x) - values.min() - RISE, grid[values.argmin()], grid[-1])


def test_counts_alone_give_the_limit_of_wstat():
    assert_allclose(dark_matter.against_wstat(soft, [1, 3, 10], 0), 1, atol=0.03)


@pytest.mark.parametrize(
    "likelihood",
    [None, PSFLikelihood(scale_error=0.1) * lst1_template(80)],
    ids=["energy", "width and gammaness"],
)
@pytest.mark.slow
@pytest.mark.oldest
def test_the_limit_is_that_of_a_fit_with_every_mark_and_nuisance(likelihood):
    dataset = observed(planned(100, likelihood), 1)  # with few events, the limit would be raised
    dataset.alpha_error = 0.02
    ours = limit(dataset, mass=3)
    # A fit has wider rings, which moves the limit by chance. It is 1.64 errors or more.
    assert_allclose(limit_of_fit(dataset, model(soft, 3, ours)), 1, rtol=0.15 / 1.64)


@pytest.mark.parametrize("channel", ["b", "tau"])
@pytest.mark.slow
@pytest.mark.oldest
def test_gammapys_models_have_the_same_flux(gammapy_data, channel):
    empty = observed(exact(100), 0)
    assert_allclose(limit_of_fit(empty, model(channel, 4, limit(empty, channel, 4))), 1, rtol=0.02)
    (lifetime,) = table(DarkMatterTarget(empty, 18), channel, [8], process="decay")[
        "limit"
    ].quantity
    scale = DarkMatterDecaySpectralModel.LIFETIME_AGE_OF_UNIVERSE / lifetime
    decay = DarkMatterDecaySpectralModel(8 * u.TeV, channel, scale, 1e18 * u.Unit("GeV cm-2"))
    if gammapy.__version__ == "2.0.1":  # which gives each of the two products the whole mass
        decay.primary_flux.mDM = 4 * u.TeV
    assert_allclose(limit_of_fit(empty, SkyModel(decay)), 1, rtol=0.02)


@pytest.mark.oldest
def test_gammapys_spectrum_may_be_the_channel(gammapy_data, empty):
    counts, spectrum = counts_only(empty), PrimaryFlux(1 * u.TeV, "tau")
    rows = table(DarkMatterTarget(counts, LOG_J), spectrum, [3])
    assert_allclose(rows["limit"], limit(counts, "tau", 3), rtol=1e-9)
    assert rows.meta["channel"] == "tau" and spectrum.mDM == 1 * u.TeV


@pytest.mark.parametrize(("process", "mass"), [("annihilation", 1), ("decay", 2)])
def test_a_formula_is_cut_where_the_particles_energy_ends(empty, process, mass):
    def formula(end):
        return lambda _: lambda e: (e / u.TeV) ** -1.5 * (e < end * u.TeV) / u.TeV

    counts = counts_only(empty)
    whole, cut = (limit(counts, formula(end), mass, process=process) for end in (np.inf, 1))
    assert_allclose(whole, cut, rtol=1e-9)
    with pytest.raises(ValueError, match="No mass gives any photon"):
        limit(counts, formula(np.inf), 0.15 * mass, process=process)


def test_a_mass_beyond_gammapys_tables_is_refused(gammapy_data, empty):
    with pytest.raises(ValueError, match="from 5 GeV to 100 TeV; got 200 TeV"):
        limit(empty, "b", 200)


def test_an_error_of_the_factor_weakens_a_far_detection_by_its_quantile():
    bright = observed(exact(10), 2, model(soft, 1, 3e-21))
    assert_allclose(limit(bright), 3e-21, rtol=0.15)
    assert_allclose(limit(bright, error=1.5), 3e-21 * 10 ** (1.5 * RISE**0.5), rtol=0.1)


def test_a_line_is_as_on_a_far_finer_true_axis():
    def median(bins):
        true = MapAxis.from_energy_bounds(0.1, 10, nbin=2 * bins, unit="TeV", name="energy_true")
        maker = BasilMaker(EnergyLikelihood())
        plan = prepare(plan_observation(500 * u.h), circle(0.25), 0.2, maker, axis_true=true)
        return table(DarkMatterTarget(plan, LOG_J), "line", [0.3, 0.31, 0.32, 1.1])["expected"][
            :, 2
        ]

    assert_allclose(median(20), median(200), rtol=0.06)
    with pytest.raises(ValueError, match=r"wider there \(46%\).*true-energy bins per decade"):
        median(5)


def test_a_narrow_spectrum_of_ones_own_is_a_line_or_refused(empty):
    empty = counts_only(empty)

    def narrow(width):
        return lambda mass: lambda e: 2 * stats.norm.pdf((e / mass).to_value(""), 1, width) / mass

    assert_allclose(limit(empty, narrow(0.002), 0.7), limit(empty, "line", 0.7), rtol=0.01)
    with pytest.raises(ValueError, match="too narrow"):
        limit(empty, narrow(3e-5), 0.7)


@pytest.mark.slow
def test_a_mass_below_the_threshold_has_no_limit_and_says_why(empty):
    with pytest.warns(BasilWarning, match=r"no event within the safe energy range.*: 0\.15\."):
        rows = run(DarkMatterTarget(empty, LOG_J), [0.15, 1]).to_table()
    assert np.isnan(rows["limit"]).tolist() == [True, False]
    assert "safe energy range" in rows["note"][0] and not rows["note"][1]
    with pytest.raises(ValueError, match="No mass gives any photon"):
        run(DarkMatterTarget(empty, LOG_J), [0.15])


@pytest.mark.parametrize("likelihood", [EnergyLikelihood(), None], ids=["energy", "default"])
@pytest.mark.slow
def test_the_bands_of_a_heavy_line_are_those_of_simulations_that_see_no_event(likelihood):
    empty = observed(planned(10, likelihood), 0)
    target = DarkMatterTarget(empty, LOG_J)
    result, said = said_by(run, target, [50], "line")
    drawn = table(target, "line", [50], n_simulations=40, random_state=0)
    empty.models = [model("line", 50)]
    three_events = -np.log(0.05) * THERMAL / empty.npred_signal().data[empty.mask].sum()
    for rows in result.to_table(), drawn:
        assert_allclose(rows["expected"][0, 0], three_events, rtol=0.05)
    assert not said


def test_a_forecast_needs_no_events_and_gives_the_closed_form():
    plan = counts_only(planned(5000))
    plan.alpha_error = 0
    plan.mask_fit = plan.counts.geom.energy_mask(0.99 * u.TeV, 1.26 * u.TeV)
    (row,) = table(DarkMatterTarget(plan, LOG_J), soft, [3])
    assert np.isnan(row["limit"]) and "forecast" in row["note"]
    plan.models = [model(soft, 3)]
    signal, background = (x.data[plan.mask].item() for x in (plan.npred_signal(), plan.background))
    error = THERMAL * np.sqrt(1.2 * background) / signal
    rise = np.array([np.hypot(x, RISE**0.5) if x < 0 else RISE**0.5 for x in range(-2, 3)])
    assert_allclose(row["expected"], error * (np.arange(-2, 3) + rise), rtol=0.04)


@pytest.mark.oldest
def test_a_forecast_is_what_an_observation_expects():
    plan = exact(100, EXACT * workloads.gammaness())
    before, after = (
        table(DarkMatterTarget(x, LOG_J), soft, [2]) for x in (plan, observed(plan, 0))
    )
    assert_allclose(before["expected"], after["expected"], rtol=0.05)


@pytest.mark.slow
def test_simulations_repeat_with_their_seed_on_any_number_of_workers():
    empty, options = (
        observed(exact(10, EnergyLikelihood()), 0),
        {"n_simulations": 40, "random_state": 3},
    )
    one, two = (table(DarkMatterTarget(empty, 19), soft, [1], n_jobs=n, **options) for n in (1, 2))
    assert_array_equal(one["expected"], two["expected"])


def neighbour(amplitude=3e-12, distance=0.12, is_free=False):
    place = PointSpatialModel.from_position(north(distance))
    result = source(amplitude, name="neighbour", spatial_model=place)
    result.parameters.freeze_all()
    result.spectral_model.amplitude.frozen = not is_free
    return result


@pytest.mark.parametrize(
    "likelihood", [PSFLikelihood(scale_error=0), None], ids=["direction", "default"]
)
@pytest.mark.slow
def test_a_neighbour_is_subtracted_and_a_free_one_whatever_its_start(likelihood):
    plan = planned(10, likelihood)
    plan.mask_safe = plan.counts.geom.energy_mask(0.5 * u.TeV, 1.3 * u.TeV)
    dataset = observed(plan, 0, neighbour())
    (row,) = table(DarkMatterTarget(dataset, LOG_J), soft, [3])
    assert row["sqrt_ts"] > 10 and "excess" in row["note"]
    rows = []
    for each in neighbour(), neighbour(0, is_free=True), neighbour(9e-12, is_free=True):
        dataset.models = [each]
        rows += table(DarkMatterTarget(dataset, LOG_J), soft, [3])
    assert max(row["sqrt_ts"] for row in rows) < 3.5
    for name in "limit", "expected":
        assert_allclose(rows[1][name], rows[2][name], rtol=0.01)
    assert dataset.models.names == ["neighbour"]
    with pytest.raises(ValueError, match="simulations do not draw"):
        limit(dataset, n_simulations=40)


def test_a_neighbours_prior_adds_to_the_error_of_counts():
    plan, other = counts_only(planned(5000)), neighbour(1e-12, is_free=True)
    plan.mask_fit = plan.counts.geom.energy_mask(0.99 * u.TeV, 1.26 * u.TeV)
    plan.alpha_error, events = 0, []
    for each in model(soft, 3), source(1e-12):
        plan.models = [each]
        events.append(plan.npred_signal().data[plan.mask].item())
    signal, known = events
    variance = 1.2 * plan.background.data[plan.mask].item() + known + (0.03 * known) ** 2
    other.spectral_model.amplitude.prior = GaussianPrior(mu=1e-12, sigma=3e-14)
    plan.models = [other]
    (row,) = table(DarkMatterTarget(plan, LOG_J), soft, [3])
    assert_allclose(row["expected"][2], THERMAL * np.sqrt(RISE * variance) / signal, rtol=0.04)


@pytest.mark.parametrize("left_over", [source(), neighbour(distance=0.005)])
def test_a_model_at_the_targets_own_place_is_refused(empty, left_over):
    dataset = empty.copy()
    dataset.models = [left_over]
    with pytest.raises(ValueError, match=r"very place.*datasets\.models = None"):
        limit(dataset)


@pytest.mark.slow
def test_the_time_of_a_steady_signal_says_nothing(empty):
    timed = empty.copy()
    timed.likelihood = empty.likelihood * TimeLikelihood()
    assert_allclose(limit(timed), limit(empty), rtol=1e-6)


def test_a_deep_exposures_limit_allows_for_an_error_of_alpha():
    deep = observed(planned(500), 0)
    usual, exact = (counts_only(deep) for _ in range(2))
    exact.alpha_error = 0
    wide, narrow = (
        said_by(run, DarkMatterTarget(x, LOG_J))[0].to_table()["expected"] for x in (usual, exact)
    )
    assert (wide[:, 2] > 1.02 * narrow[:, 2]).all()


def test_a_run_in_two_targets_is_an_error(empty):
    with pytest.raises(ValueError, match="Run 1 is given twice, in one and in two"):
        run([DarkMatterTarget(empty, 19, name="one"), DarkMatterTarget(empty, 18, name="two")])
    with pytest.raises(ValueError, match="Run 1 is given twice"):
        table([DarkMatterTarget(each, 19) for each in (empty, empty.copy())], soft, [1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"masses": [1, 2]}, "energies with a unit"),
        ({"masses": [1, 1] * u.TeV}, "distinct positive"),
        ({"process": "scattering"}, "process must be one of"),
        ({"method": "CLs"}, "method must be one of"),
        ({"level": 95}, "such as 0.95"),
        ({"n_simulations": 5}, "from 40 up"),
        ({"n_simulations": 10**7}, "Too many"),
    ],
)
def test_bad_settings_name_their_cure(options, message):
    with pytest.raises(ValueError, match=message):
        DarkMatterEstimator(**{"masses": [1] * u.TeV} | options)


def test_bad_targets_and_spectra_name_their_cure(empty):
    with pytest.raises(ValueError, match="such as 19"):
        DarkMatterTarget(empty, 1e19)
    with pytest.raises(ValueError, match="from 0 to 2 dex"):
        DarkMatterTarget(empty, 19, -0.1)
    with pytest.raises(TypeError, match="one or more targets"):
        run([empty])
    with pytest.raises(ValueError, match="and no flux"):
        limit(empty, lambda mass: source().spectral_model)
    for channel in source().spectral_model, soft(1 * u.TeV):
        with pytest.raises(TypeError, match="channel must be"):
            limit(empty, channel)
    with pytest.raises(ValueError, match="NaN, infinite or negative"):
        limit(empty, lambda mass: lambda energy: (mass / 2 - energy) / u.TeV**2)


@pytest.mark.slow
def test_the_median_limit_is_below_that_of_the_best_cut():
    assert dark_matter.gain(soft, 1) < 1


def test_unnamed_targets_at_one_place_share_their_factor():
    empty, other = (observed(exact(10, number=n + 1), n) for n in range(2))
    apart = table([DarkMatterTarget(each, 19, 0.8) for each in (empty, other)], soft, [1])
    # Apart, the runs do not share their background's shape.
    assert_allclose(
        apart["expected"],
        table(DarkMatterTarget([empty, other], 19, 0.8), soft, [1])["expected"],
        rtol=0.05,
    )


def test_a_copy_of_counts_without_an_id_is_the_same_run(empty):
    counts = counts_only(empty)
    with pytest.raises(ValueError, match="is given twice"):
        table([DarkMatterTarget(each, 19) for each in (counts, counts.copy())], soft, [1])


def test_a_far_deficit_is_warned_of_and_excludes_three_events(empty):
    counts = counts_only(empty.copy())
    counts.counts.data[:] = 0
    result, said = said_by(run, DarkMatterTarget(counts, 19))
    assert "On region lacks events" in said[-1]
    counts.models = [model(soft, 1, result.to_table()["limit"][0])]
    assert_allclose(counts.npred_signal().data[counts.mask].sum(), 3, rtol=0.05)


@pytest.mark.parametrize("mass", [0.5, 30])
def test_a_bright_signal_that_is_as_modelled_is_not_warned_of(mass):
    bright = observed(planned(50), 0, model(soft, mass, 1e-20))
    result, said = said_by(run, DarkMatterTarget(bright, LOG_J), [mass, 3 * mass])
    assert result.to_table()["sqrt_ts"][0] > 100
    assert not said


def test_a_signal_that_is_wider_than_its_halo_is_warned_of():
    shape = GaussianSpatialModel.from_position(TARGET, sigma=0.2 * u.deg)
    bright = observed(planned(50), 0, model(soft, 1, 1e-21, spatial_model=shape))
    _, said = said_by(run, DarkMatterTarget(bright, LOG_J))
    assert any("θ²" in each for each in said)


def plan_on_axes(number, bins=30, true_bins=60, hours=10, **options):
    axis = MapAxis.from_energy_bounds(0.1, 100, nbin=bins, unit="TeV")
    true = MapAxis.from_energy_bounds(0.05, 200, nbin=true_bins, unit="TeV", name="energy_true")
    observation = plan_observation(hours * u.h, obs_id=number, start=START + 400 * number * u.d)
    plan = prepare(observation, circle(0.25), 0.2, BasilMaker(**options), axis, true)
    plan.mask_safe = plan.counts.geom.energy_mask(0.39 * u.TeV, 100.1 * u.TeV)
    return plan


def test_coarse_true_bins_give_the_right_limit_or_refuse_that_mass():
    def median(plan, mass):
        return table(DarkMatterTarget(plan, LOG_J), soft, [mass])["expected"][0, 2]

    coarse, fine = (counts_only(plan_on_axes(1, true_bins=n)) for n in (14, 60))
    assert_allclose(median(coarse, 30), median(fine, 30), rtol=0.05)
    with pytest.raises(ValueError, match=r"0\.6 TeV is too steep for 3\.9 true-energy bins"):
        median(coarse, 0.6)


def test_runs_on_unlike_axes_share_their_error_of_alpha():
    options = {"hours": 3000, "likelihood": EnergyLikelihood(), "alpha_error": 0.05}
    plans, events = [plan_on_axes(1, 15, **options), plan_on_axes(2, 16, 47, **options)], []
    for plan in plans:
        plan.mask_fit = plan.counts.geom.energy_mask(0.85 * u.TeV, 1.6 * u.TeV)
        plan.models = [model(soft, 30)]
        events.append([x.data[plan.mask].item() for x in (plan.npred_signal(), plan.background)])
        plan.models = None
    signal, background = np.transpose(events)
    covariance = np.diag(1.2 * background) + 0.05**2 * np.outer(background, background)
    error = THERMAL * (signal @ np.linalg.solve(covariance, signal)) ** -0.5
    (row,) = table(DarkMatterTarget(plans, LOG_J), soft, [30])
    assert_allclose(row["expected"][2], RISE**0.5 * error, rtol=0.04)


@pytest.mark.slow
def test_a_signal_in_runs_on_unlike_axes_has_its_rate():
    plans = plan_on_axes(1), plan_on_axes(2, 10, 47), plan_on_axes(3, 45, 80)
    *runs, last = (observed(plan, n, model(soft, 3, 3e-20)) for n, plan in enumerate(plans))
    assert_allclose(limit([*runs, counts_only(last)], mass=3), 3e-20, rtol=0.03)


def test_a_plain_stack_knows_its_runs(empty):
    def stack(first, size):
        counts, ids = counts_only(empty), first + np.arange(size)
        counts.gti = GTI.create(ids * u.h, (ids + 0.5) * u.h, reference_time=START)
        counts.meta_table = Table({"OBS_ID": [ids]})
        return DarkMatterTarget(counts, LOG_J, name=str(first))

    assert np.isfinite(table([stack(0, 1000), stack(1000, 5)], soft, [1])["limit"][0])
    with pytest.raises(ValueError, match="Run 999 is given twice"):
        table([stack(0, 1000), stack(999, 5)], soft, [1])


@pytest.mark.slow
def test_targets_that_disagree_are_warned_of(empty):
    bright = observed(planned(10, number=2), 0, model(soft, 1, 3e-21))
    _, said = said_by(run, [DarkMatterTarget(empty, 19), DarkMatterTarget(bright, 19.1)])
    assert any("targets disagree" in each for each in said)
