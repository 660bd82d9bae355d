import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn
from gammapy.data import EventList
from gammapy.maps import MapAxis
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_basil import BasilWarning, EventLikelihood, PSFLikelihood, TemplateLikelihood
from gammapy_basil.simulation.instruments import Gammaness, lst1_template
from gammapy_basil.simulation.observation import plan_observation

from ..helpers import estimate, events, faked, pulls, source, values, with_model

SIGNAL, BACKGROUND = stats.beta(4, 1.5), stats.beta(1.5, 4)
X = np.linspace(0.2, 0.8, 50)


def template(signal=SIGNAL, background=BACKGROUND, size=20_000, **options):
    samples = (
        events(d.rvs(size, random_state=seed)) for seed, d in enumerate((signal, background))
    )
    return TemplateLikelihood.from_events("gammaness", *samples, **options)


def misfit(likelihood, expected, x=X, energy=1.0):
    return np.sqrt(np.mean((likelihood.log_ratio(events(x, energy)) - expected) ** 2))


@pytest.mark.parametrize(
    ("size", "tolerance"), [(300, 0.7), (1000, 0.5), (10_000, 0.25), (1_000_000, 0.06)]
)
def test_the_estimate_improves_with_the_sample(size, tolerance):
    likelihood = template(size=size)
    assert misfit(likelihood, SIGNAL.logpdf(X) - BACKGROUND.logpdf(X), energy=37) < tolerance
    assert np.abs(likelihood.log_ratio(events([-5, 0, 1, 5]))).max() < np.log(size)
    # Both densities are normalised, so r averages to 1 over the background.
    assert np.exp(
        likelihood.log_ratio(events(BACKGROUND.rvs(10**6, random_state=5)))
    ).mean() == pytest.approx(1, abs=0.3)


def test_a_sample_of_300_keeps_most_of_the_separation():
    """The weights' power against background, as a share of the exact ratio's."""
    signal, background = (d.rvs(10**5, random_state=7) for d in (SIGNAL, BACKGROUND))
    x = np.r_[signal[:10_000], background]

    def power(log_ratio):
        weight = 1 / (1 + 10 * np.exp(-log_ratio(np.r_[signal, x])))
        return weight[: signal.size].mean() / np.sqrt(np.mean(weight[signal.size :] ** 2))

    small = template(size=300)
    assert power(lambda x: small.log_ratio(events(x))) > 0.85 * power(
        lambda x: SIGNAL.logpdf(x) - BACKGROUND.logpdf(x)
    )


def test_discrete_scores_have_their_own_ratios():
    signal, background = stats.binom(5, 0.7), stats.binom(5, 0.3)
    k = np.arange(1, 5)
    assert_allclose(
        template(signal, background, 200_000).log_ratio(events(k)),
        signal.logpmf(k) - background.logpmf(k),
        atol=0.05,
    )
    cut = template(signal, background, 200_000, cut=(2, 5)).log_ratio(events(np.float32([2, 3])))
    assert_allclose(
        cut,
        signal.logpmf([2, 3]) - background.logpmf([2, 3]) + np.log(background.sf(1) / signal.sf(1)),
        atol=0.05,
    )


def test_scores_may_pile_up_at_their_ends_or_be_unbounded():
    signal, background = stats.norm(0.8, 0.4), stats.norm(0.1, 0.4)
    assert misfit(template(signal, background), signal.logpdf(X) - background.logpdf(X)) < 0.15
    samples = (events(np.clip(d.rvs(50_000, random_state=1), 0, 1)) for d in (signal, background))
    ends = TemplateLikelihood.from_events("GAMMANESS", *samples).log_ratio(events([0, 1]))
    assert_allclose(
        ends,
        [signal.logcdf(0) - background.logcdf(0), signal.logsf(1) - background.logsf(1)],
        atol=0.15,
    )


def test_weights_and_energy_dependence_are_followed():
    rng = np.random.default_rng(0)
    energy, x = 10 ** rng.uniform(-1, 1, 200_000), rng.random((2, 200_000))
    signal, background = events(x[0], energy), events(x[1], energy)
    signal["w"] = np.where(energy < 1, 2 * x[0], 2 - 2 * x[0])
    signal["ENERGY"] = signal["ENERGY"].to("GeV")
    for axis in (None, MapAxis.from_energy_edges([100, 1000, 10_000] * u.GeV)):
        likelihood = TemplateLikelihood.from_events(
            "GAMMANESS", signal, background, axis, weights="w"
        )
        assert misfit(likelihood, np.log(2 * X), energy=0.3) < 0.1
        assert misfit(likelihood, np.log(2 - 2 * X), energy=3) < 0.1
        assert len(likelihood.peek()) >= 2
        with pytest.raises(ValueError, match="covers energies from"):
            likelihood.log_ratio(events([0.5], 100))


@pytest.mark.oldest
def test_histograms_and_functions_are_normalised_over_the_cut():
    edges, expected = np.linspace(0, 1, 201), SIGNAL.logpdf(X) - BACKGROUND.logpdf(X)
    for likelihood in (
        TemplateLikelihood.from_histograms(
            "GAMMANESS", edges, 7 * np.diff(SIGNAL.cdf(edges)), np.diff(BACKGROUND.cdf(edges))
        ),
        TemplateLikelihood.from_functions(
            "GAMMANESS", SIGNAL.pdf, lambda x: 3 * BACKGROUND.pdf(x), (0, 1)
        ),
    ):
        assert misfit(likelihood, expected) < 0.03
        assert (
            misfit(likelihood.with_cut(0.2), expected + BACKGROUND.logsf(0.2) - SIGNAL.logsf(0.2))
            < 0.03
        )
        assert_allclose(likelihood.signal(X, 1 * u.TeV), SIGNAL.pdf(X), rtol=0.05)
        assert_allclose(likelihood.background(X, 1 * u.TeV), BACKGROUND.pdf(X), rtol=0.05)
        varying = likelihood.with_cut(
            [0, 0.2], energy_axis=MapAxis.from_energy_edges([0.1, 2, 10] * u.TeV)
        )
        assert misfit(varying, expected) < 0.03
        with pytest.raises(ValueError, match=r"outside the template's cut from 0\.2"):
            varying.log_ratio(events([0.1], 5))


def test_negative_bins_move_signal_and_add_none():
    likelihood = TemplateLikelihood.from_histograms(
        "GAMMANESS", np.arange(5), [0.1, -0.1, 0.3, 0.7], [0.4, 0.3, 0.2, 0.1]
    )
    assert_allclose(
        likelihood.signal(np.arange(4) + 0.5, 1 * u.TeV), [0.05, 0, 0.25, 0.7], atol=1e-9
    )


class Score(EventLikelihood):
    column, cut = "score", (-4, 6)

    def signal(self, x, energy):
        return stats.norm.pdf(x, 2 if energy > 1 * u.TeV else 1)

    def background(self, x, energy):
        return stats.norm.pdf(x)


def test_a_subclass_and_a_product_give_their_closed_form_and_gain():
    table = events(X, 3)
    table["SCORE"] = 2 * X
    expected = 4 * X - 2
    assert_allclose(Score().log_ratio(table), expected, atol=0.06)
    product = Score() * lst1_template(80)
    assert_allclose(
        product.log_ratio(table) - lst1_template(80).log_ratio(table), expected, atol=0.06
    )

    dataset = faked(
        plan_observation(20 * u.h), 0, likelihood=PSFLikelihood() * product, model=source(1e-12)
    )
    all_three = estimate(dataset)
    dataset.likelihood = PSFLikelihood()
    assert (np.abs(pulls(all_three)) < 3).all()
    assert (values(all_three, "norm_err") < 0.9 * values(estimate(dataset), "norm_err")).all()


@pytest.mark.parametrize("column", ["GAMMANESS", "THETA2"])
def test_a_bright_source_gives_a_template_for_another(column):
    truth = PSFLikelihood() * lst1_template(200)
    bright = faked(plan_observation(30 * u.h), 1, likelihood=truth)
    faint = faked(plan_observation(100 * u.h), 2, likelihood=truth, model=source(1e-12))
    faint.likelihood = truth.members[column == "GAMMANESS"]
    known = estimate(faint, [0.316, 10] * u.TeV)
    faint.likelihood = TemplateLikelihood.from_on_off(column, bright)
    points = estimate(faint, [0.316, 10] * u.TeV)
    assert abs(values(points) - values(known)) < values(known, "norm_err")
    assert values(points, "norm_err") < 1.15 * values(known, "norm_err")


@pytest.mark.parametrize("background", ["exact", "cut sample"])
def test_data_cut_without_the_template_are_refused_until_told(background):
    uncut = lst1_template(80)
    dataset = faked(
        plan_observation(5 * u.h), 3, likelihood=uncut.with_cut(0.5), model=source(1e-11)
    )
    if background == "cut sample":
        off = events(dataset.events_off.table["GAMMANESS"][:2000])
        uncut = TemplateLikelihood.from_events(
            "GAMMANESS", events(Gammaness(80, "simulation").rvs(50_000, 0)), off
        )
    dataset.likelihood = uncut
    # The edge is that of the template's bin in which the cut lies.
    with pytest.raises(ValueError, match=r"no GAMMANESS below 0\.(5|49).*with_cut"):
        estimate(dataset)
    dataset.likelihood = uncut.with_cut(0.5)
    assert abs(pulls(estimate(dataset, [0.316, 10] * u.TeV))) < 3
    dataset.likelihood = uncut.with_cut(0.6)
    with pytest.raises(ValueError, match="outside the template's cut"):
        estimate(dataset)


def test_wrong_shapes_are_warned_of():
    dataset = faked(plan_observation(5 * u.h), 4, likelihood=lst1_template(200))
    other = TemplateLikelihood.from_functions(
        "GAMMANESS", Gammaness(80, "simulation").pdf, Gammaness(200, "background").pdf, (0, 1)
    )
    dataset.likelihood = other
    with pytest.warns(BasilWarning, match="signal's shape in GAMMANESS disagrees"):
        assert estimate(dataset).p_value.max() < 1e-4
    dataset.likelihood = TemplateLikelihood.from_functions(
        "GAMMANESS", Gammaness(200, "simulation").pdf, lambda x: 1.1 - x, (0, 1)
    )
    with pytest.warns(BasilWarning, match="background's shape in GAMMANESS disagrees"):
        estimate(dataset)


def test_bad_input_is_named(observation):
    good, build = events(SIGNAL.rvs(500, random_state=0)), TemplateLikelihood.from_events
    masked, nan = good.copy(), good.copy()
    masked["GAMMANESS"], nan["GAMMANESS"][3] = (
        MaskedColumn(good["GAMMANESS"], mask=np.arange(500) == 3),
        np.nan,
    )
    assert isinstance(observation.events, EventList)
    for call, message in [
        (lambda: build("hadronness", observation.events, good), "no column hadronness.*ENERGY"),
        (lambda: build("GAMMANESS", good, masked), "background sample has masked"),
        (lambda: build("GAMMANESS", nan, good), "NaN or infinite for 1 events"),
        (lambda: build("GAMMANESS", good, good[:0]), "empty"),
        (lambda: build("GAMMANESS", good[:100], good), "worth only 100 events"),
        (lambda: build("GAMMANESS", good, good, weights=[1, 2]), "weights"),
        (lambda: build("GAMMANESS", good, good, cut=(2, 3)), "leaves none"),
        (lambda: TemplateLikelihood.from_functions("x", np.exp, np.log, (0, 1)), "negative"),
        (
            lambda: TemplateLikelihood.from_functions("x", np.exp, lambda x: x[:2], (0, 1)),
            "wrong size",
        ),
        (
            lambda: TemplateLikelihood.from_functions("x", np.exp, lambda x: x < 0.5, (0, 1)),
            "exactly zero",
        ),
        (lambda: TemplateLikelihood.from_histograms("x", [0, 1, 2], [1], [1, 2]), "shape"),
        (lambda: lst1_template(80) * lst1_template(200), "twice"),
        (lambda: lst1_template(80).with_alternatives(PSFLikelihood()), "must be a template"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_column_added_later_is_scored(dataset):
    dataset.likelihood = TemplateLikelihood.from_functions(
        "FLAT", np.ones_like, np.ones_like, (0, 1)
    ).with_background_error(0)
    with pytest.raises(ValueError, match="no column FLAT"):
        estimate(dataset)
    for part in (dataset.events, dataset.events_off):
        part.table["flat"] = np.random.default_rng(0).random(len(part.table))
    flat, dataset.likelihood = estimate(dataset), None
    with pytest.warns(BasilWarning, match="counts only"):
        assert_allclose(values(flat), values(estimate(with_model([dataset], source()))), rtol=1e-6)


def test_data_that_are_nearly_all_signal_are_not_taken_for_cut_ones():
    signal, background = stats.beta(6, 1.2), stats.beta(1, 3)
    template = TemplateLikelihood.from_functions("GAMMANESS", signal.pdf, background.pdf, (0, 1))
    dataset = faked(plan_observation(2 * u.h), 0, likelihood=template)
    dataset.fake(dataset.counts * 0, 0)
    assert np.abs(pulls(estimate(dataset))).max() < 3


@pytest.mark.slow
def test_the_background_is_uneven_by_default_and_a_file_keeps_what_it_has(tmp_path):
    """A mark that tells nothing leaves the counts, of which each third is uncertain by 3%."""
    flat = TemplateLikelihood.from_functions("FLAT", np.ones_like, np.ones_like, (0, 1))
    flat.write(tmp_path / "default.fits")
    flat.with_background_error(0).write(tmp_path / "even.fits")
    dataset = faked(plan_observation(300 * u.h), 0, likelihood=flat, model=source(1e-12))
    errors = []
    for name in ("default.fits", "even.fits"):
        dataset.likelihood = TemplateLikelihood.read(tmp_path / name)
        errors.append(values(estimate(dataset, dataset.counts.geom.axes[0].bounds), "norm_err"))
    b, s = (x.data[dataset.mask.data].sum() for x in (dataset.background, dataset.npred_signal()))
    assert_allclose(np.sqrt(errors[0] ** 2 - errors[1] ** 2), 0.03 / 3**0.5 * b / s, rtol=0.1)


def test_a_background_histogram_that_is_not_trusted_is_still_a_background():
    template = TemplateLikelihood.from_histograms(
        "GAMMANESS", [0, 0.5, 1], [0.2, 0.8], [0.9, 0.1], n_background=0
    )
    assert_allclose(template.log_ratio(events([0.2, 0.9])), 0)  # no event supports two bins
    table = faked(plan_observation(1 * u.h), 0, likelihood=template).events_off.table
    assert np.mean(table["GAMMANESS"] < 0.5) == pytest.approx(0.9, abs=3 * 0.3 / len(table) ** 0.5)
