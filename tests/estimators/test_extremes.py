"""Models that predict next to nothing, or far too much. Each ends with a result or a reason."""

import warnings

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from gammapy.estimators import ParameterEstimator
from gammapy.modeling.models import (
    ExpCutoffPowerLawSpectralModel,
    GaussianSpectralModel,
    SkyModel,
)
from numpy.testing import assert_allclose

from gammapy_basil import (
    BasilFluxPoints,
    BasilLightCurveEstimator,
    BasilWarning,
    EnergyLikelihood,
    PSFLikelihood,
)
from gammapy_basil.estimators import inputs
from gammapy_basil.simulation.instruments import lst1_template
from gammapy_basil.simulation.observation import plan_observation
from gammapy_basil.utils.limits import LIMITS

from ..helpers import EDGES, estimate, faked, slow, source, values, with_model

WIDE = [0.1, 1, 3.16, 10, 31.6, 100] * u.TeV
LIKELIHOODS = [
    PSFLikelihood(scale_error=0),
    PSFLikelihood() * EnergyLikelihood(),
    PSFLikelihood(scale_error=0.1) * lst1_template(200),
]


def line(energy, width=0.01):
    spectrum = GaussianSpectralModel(
        amplitude="1e-13 cm-2 s-1", mean=energy * u.TeV, sigma=width * energy * u.TeV
    )
    spectrum.mean.frozen = spectrum.sigma.frozen = True
    return SkyModel(spectrum, name="line")


def cutoff(energy, sharpness):
    spectrum = ExpCutoffPowerLawSpectralModel(
        amplitude="3e-11 cm-2 s-1 TeV-1", lambda_=1 / (energy * u.TeV), alpha=sharpness
    )
    return SkyModel(spectrum, name="cutoff")


@pytest.fixture(scope="module", params=LIKELIHOODS, ids=["direction", "energy", "nuisance"])
def run(request):
    return faked(plan_observation(1 * u.h), 0, likelihood=request.param)


@pytest.mark.parametrize("decades", [-105, 105])
def test_the_flux_does_not_depend_on_the_reference_amplitude(run, decades):
    usual, scaled = (
        estimate(
            with_model([run], source(3e-11 * factor)), selection_optional=["ul", "sensitivity"]
        )
        for factor in (1, 10.0**decades)
    )
    for name in ("flux", "flux_err", "flux_ul", "flux_sensitivity", "ts"):
        assert_allclose(values(scaled, name), values(usual, name), rtol=1e-3)


def check_random_model(run, rng):
    energy = 10 ** rng.uniform(-1, 1.5)
    is_line = rng.random() < 0.3
    model = line(energy, rng.uniform(0.01, 0.3)) if is_line else cutoff(energy, rng.uniform(0.5, 6))
    model.spectral_model.amplitude.value *= 10 ** (rng.uniform(-250, 250) * rng.integers(2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BasilWarning)
        try:
            points = estimate(with_model([run], model), WIDE, exposure_error=0.1 * rng.integers(2))
        except ValueError as error:
            assert "amplitude" in str(error)
            return
    has_norm = values(points, "success")
    assert has_norm.all() or any("predicts no event" in str(each.message) for each in caught)
    norm, error, limit = (values(points, x)[has_norm] for x in ("norm", "norm_err", "norm_ul"))
    assert ((norm >= 0) & (error > 0) & (norm < limit) & (limit < np.inf)).all()
    # No fit can find many more signal events than there are On events.
    signal, counts = (points[x].data.ravel()[has_norm] for x in ("npred_excess", "counts"))
    assert (signal <= 1.5 * counts + 1).all()


def test_any_reference_model_ends_with_a_result_or_a_reason(run, size=8):
    rng = np.random.default_rng(size)
    for _ in range(size):
        check_random_model(run, rng)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*wider than the PSF")
def test_a_known_source_of_absurd_flux_ends_with_a_reason(dataset):
    other = source(1e10, name="other")
    other.freeze()
    with pytest.raises(ValueError, match="fluxes are of the size"):
        estimate(with_model([dataset], source(), other))


@pytest.mark.parametrize("model", [line(2), cutoff(2, 4)], ids=["line", "cutoff"])
@pytest.mark.parametrize("yscale", ["log", "linear"])
def test_points_where_the_model_is_zero_are_named_drawn_and_stored(
    dataset, model, yscale, tmp_path
):
    with pytest.warns(BasilWarning) as caught:
        points = estimate(with_model([dataset], model), WIDE)
    said = " ".join(str(each.message) for each in caught)
    assert "31.6–100 TeV" in said
    # The point above 3.16 TeV has events, but all of them have migrated there.
    assert values(points, "success")[1] and np.isnan(values(points, "norm_ul")[2:]).all()
    ax = points.plot_violin(plt.subplots()[1], "e2dnde", yscale=yscale)
    ax.figure.canvas.draw()
    assert np.isfinite(ax.get_ylim()).all()
    points.write(tmp_path / "points.fits")
    read = BasilFluxPoints.read(tmp_path / "points.fits").recompute_ul(2)
    assert_allclose(values(read, "norm_ul"), values(points, "norm_ul"), rtol=1e-5)


@pytest.mark.parametrize("others", [[], slow([source()])], ids=["alone", "with a source"])
def test_a_model_that_predicts_no_event_gets_no_limit_from_gammapy(dataset, others):
    model = line(0.07)
    dataset.mask_fit = dataset.counts.geom.energy_mask(1 * u.TeV)
    estimator = ParameterEstimator(selection_optional=["ul"], reoptimize=False)
    with pytest.raises(ValueError, match=r"line predicts .* events"):
        estimator.run(with_model([dataset], model, *others), model.parameters["amplitude"])


def test_too_many_points_times_datasets_are_refused_before_any_work(runs, monkeypatch):
    monkeypatch.setitem(LIMITS, "flux points × datasets", 8)
    monkeypatch.delattr(inputs, "usable_runs")
    with pytest.raises(ValueError, match="flux points × datasets: 9"):
        estimate(runs, EDGES)
    with pytest.raises(ValueError, match="flux points × datasets: 9"):
        BasilLightCurveEstimator().run(runs)
