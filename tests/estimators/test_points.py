import inspect
import pickle
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from gammapy.estimators import FluxPoints
from gammapy.maps import LabelMapAxis, Map
from gammapy.modeling import Parameter
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_basil import (
    BasilDataset,
    BasilFluxPoints,
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilWarning,
)

from ..helpers import EDGES, counts_only, estimate, source, values, with_model

WIDE = [0.1, 0.2, 1, 10, 50, 100] * u.TeV


@pytest.fixture
def points(runs):
    return estimate(runs, WIDE, selection_optional="all")


def violins(ax):
    ax.figure.canvas.draw()
    return [c.get_paths()[0].vertices[:-1] for c in ax.collections if type(c).__name__ == "Violin"]


def modes(points):
    return np.vectorize(lambda p: np.nan if p is None else p.mode)(np.array(points.posteriors))


def test_limits_are_recomputed_from_the_posteriors(runs, points):
    before = values(points, "norm_ul").copy()
    expected = values(estimate(runs, WIDE, n_sigma_ul=3), "norm_ul")
    for start in (points, estimate(runs, WIDE, selection_optional=None)):
        new = start.recompute_ul(3)
        assert_allclose(values(new, "norm_ul"), expected)
        assert new.n_sigma_ul == 3
    assert_allclose(values(points, "norm_ul"), before)
    assert points.n_sigma_ul == 2


@pytest.mark.parametrize("scale", ["log", "linear"])
@pytest.mark.parametrize(
    ("sed_type", "power"), [("e2dnde", 0), ("dnde", 2), ("flux", 0), ("norm", 0)]
)
def test_a_violins_area_on_screen_is_its_probability(points, sed_type, power, scale):
    ax = points.plot_violin(sed_type=sed_type, energy_power=power)
    ax.set_yscale(scale)
    reference = np.ones(5) if sed_type == "norm" else getattr(points, f"{sed_type}_ref").ravel()
    factors = (reference * points.energy_ref**power).to_value(ax.yaxis.units)
    for outline, index in zip(violins(ax), range(1, 5), strict=True):
        right, left = np.split(ax.transData.transform(outline), 2)
        width, y = right[:, 0] - left[::-1, 0], right[:, 1]
        area = np.r_[0, np.cumsum((width[1:] + width[:-1]) * np.diff(y))]
        norm = outline[: len(y), 1] / factors[index]
        assert_allclose(area / area[-1], points.posteriors[index].cdf(norm), atol=2e-3)
        centre = ax.transData.transform([[points.energy_ref[index].value, 1]])[0, 0]
        assert_allclose((right[:, 0] + left[::-1, 0]) / 2, centre)


@pytest.mark.filterwarnings("ignore:This axis already has a converter")
def test_violins_that_are_drawn_over_each_other_have_equal_areas(runs):
    ax = estimate(runs, exposure_error=0.3).plot_violin(yscale="linear")
    estimate(runs).plot_violin(ax, yscale="linear")
    ax.figure.canvas.draw()
    x, y = zip(*(ax.transData.transform(each).T for each in violins(ax)), strict=True)
    areas = [abs(a @ np.roll(b, 1) - b @ np.roll(a, 1)) for a, b in zip(x, y, strict=True)]
    assert_allclose(areas[:3], areas[3:], rtol=0.01)


def test_violins_adopt_the_units_of_a_plot_that_is_there(runs):
    points, ax = estimate(runs, selection_optional=None), plt.gca()
    ax.xaxis.set_units(u.GeV)
    ax.yaxis.set_units(u.Unit("TeV m-2 s-1"))
    source().spectral_model.plot([0.3, 10] * u.TeV, ax=ax, sed_type="e2dnde")
    points.plot_violin(ax, "e2dnde", color="red", label="BASiL")
    expected = zip(
        points.energy_ref.to_value("GeV"),
        points.e2dnde.quantity.to_value("TeV m-2 s-1").ravel(),
        strict=True,
    )
    for outline, (x, y) in zip(violins(ax), expected, strict=True):
        assert outline[0, 0] == pytest.approx(x, rel=0.01)
        assert outline[outline[:, 0].argmax(), 1] == pytest.approx(y, rel=0.05)
    assert ax.get_legend_handles_labels()[1] == ["BASiL"]
    with pytest.raises(ValueError, match="sed_type"):
        points.plot_violin(sed_type="likelihood")


@pytest.mark.oldest
def test_samples_are_independent_draws_of_each_point(points):
    samples = points.sample(4000, "dnde", random_state=0)
    assert samples.shape == (4000, 5) and np.isnan(samples[:, 0]).all()
    norm = (samples / points.dnde_ref.ravel()).to_value("")
    assert stats.kstest(norm[:, 4], points.posteriors[4].cdf).pvalue > 1e-3
    assert abs(np.corrcoef(norm[:, 1], norm[:, 2])[0, 1]) < 3 / np.sqrt(4000)


def test_slices_copies_and_stacks_keep_the_posteriors(runs, points):
    curve = BasilLightCurveEstimator(energy_edges=EDGES).run(runs)
    time = curve.geom.axes["time"]
    pair = BasilFluxPoints.from_stack([points, points], LabelMapAxis(["a", "b"], name="part"))
    for derived in (
        points.copy(),
        pickle.loads(pickle.dumps(points)),
        points.slice_by_energy(1 * u.TeV, 50 * u.TeV),
        points.slice_by_coord({"energy": slice(1 * u.TeV, 50 * u.TeV)}),
        curve.slice_by_idx({"time": 1}),
        curve.slice_by_idx({"energy": slice(1, 3)}),
        curve.slice_by_time(time.time_min[1], time.time_max[2]),
        *curve.iter_by_axis("time"),
        *points.iter_by_axis("energy"),
        pair,
    ):
        assert_allclose(modes(derived), values(derived))
    with pytest.raises(ValueError, match="different reference models"):
        BasilFluxPoints.from_stack(
            [points, estimate(with_model(runs, source(1e-12)), WIDE)], pair.geom.axes["part"]
        )


@pytest.mark.oldest
def test_tables_and_maps_hold_the_values_and_say_that_posteriors_are_gone(points):
    for sed_type in ("dnde", "e2dnde", "flux", "eflux", "likelihood"):
        options = {"sed_type": sed_type, "reference_model": points.reference_model}
        for rebuilt in (
            BasilFluxPoints.from_table(points.to_table(sed_type), **options),
            BasilFluxPoints.from_maps(points.to_maps(sed_type), **options),
        ):
            assert u.allclose(rebuilt.flux_ul.quantity, points.flux_ul.quantity, equal_nan=True)
            with pytest.raises(ValueError, match="no posteriors"):
                rebuilt.plot_violin()
    assert points.plot(ax=plt.subplot(121)).has_data()
    assert points.plot_ts_profiles(ax=plt.subplot(122)).collections
    with pytest.raises(NotImplementedError, match="Run the estimator again"):
        points.resample_axis(points.energy_axis.squash())
    with pytest.raises(NotImplementedError, match="already"):
        points.get_flux_points()


def test_every_public_method_of_the_base_class_has_been_considered():
    considered = """all_quantities copy from_hdulist from_maps from_stack from_table get_flux_points
    iter_by_axis plot plot_ts_profiles read recompute_ul resample_axis slice_by_coord
    slice_by_energy slice_by_idx slice_by_time to_hdulist to_maps to_table write"""
    members = inspect.getmembers(FluxPoints, lambda m: inspect.isfunction(m) or inspect.ismethod(m))
    assert {name for name, _ in members if name[0] != "_"} == set(considered.split())


@pytest.fixture
def blank(runs):
    """Runs without On events, in which every mode is 0."""
    for dataset in runs:
        dataset.models = [source(0)]
        dataset.fake(dataset.counts * 0, 0)
    return with_model(runs, source())


def expected_signal(datasets):
    """As (energy, dataset), from Gammapy."""
    npred = [
        counts_only(d).npred_signal().data.ravel() * d.mask_safe.data.ravel() for d in datasets
    ]
    return np.reshape(npred, (len(npred), 6, 5))[:, 1:4].sum(axis=2).T


@pytest.mark.parametrize("is_curve", [False, True])
@pytest.mark.oldest
def test_every_property_of_a_point_at_zero_is_a_number(blank, is_curve, tmp_path):
    options = {"energy_edges": EDGES, "selection_optional": "all"}
    blank[2].mask_safe = blank[1].mask_safe  # so that every run has exposure in every point
    if is_curve:
        points = BasilLightCurveEstimator(stack_over_time_interval=True, **options).run(blank)
    else:
        points = BasilFluxPointsEstimator(**options).run(blank)
    points.write(tmp_path / "points.fits")
    expected = expected_signal(blank).T[..., None] if is_curve else expected_signal(blank)
    names = [n for n, member in inspect.getmembers(FluxPoints) if isinstance(member, property)]
    for each in (points, points.copy(), BasilFluxPoints.read(tmp_path / "points.fits")):
        assert not values(each).any()
        maps = {n: m for n in names if isinstance(m := getattr(each, n, None), Map)}
        assert len(maps) > 40
        assert [name for name, m in maps.items() if not np.isfinite(m.data).all()] == []
        assert_allclose(values(each, "npred_excess_ref"), expected, rtol=1e-5)
        # Without events, the posterior of the signal is exp(-s).
        assert_allclose(values(each, "npred_excess_ul").sum(-1), -np.log(1 - 0.9544997), rtol=1e-4)
    pair = BasilFluxPoints.from_stack([points, points], LabelMapAxis(["a", "b"], name="part"))
    for part in (
        pair,
        points.slice_by_idx({"energy": slice(1, 3)}),
        *points.iter_by_axis("energy"),
    ):
        assert_allclose(values(part, "npred_excess_ul").sum(-1), -np.log(1 - 0.9544997), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The signal's shape")
def test_points_without_the_expected_signal_recover_it_or_say_so(blank):
    # Three points at 0, of one run.
    stored = BasilFluxPoints.read(Path(__file__).parents[1] / "data/simulated_deficit_v1.fits.gz")
    with pytest.warns(BasilWarning, match="taken from the likelihood"):
        recovered = values(stored, "npred_excess_ref")
    assert_allclose(recovered.ravel(), [333.68, 83.509, 15.700], rtol=1e-3)  # Gammapy's npred

    table = estimate(blank[1:]).to_table("likelihood")
    with pytest.warns(BasilWarning, match="it is NaN"):
        assert np.isnan(BasilFluxPoints.from_table(table).npred_excess_ul.data).all()


def test_gammapys_arguments_are_accepted(points, runs, tmp_path):
    assert_allclose(
        points.recompute_ul(3, xtol=1e-5).norm_ul.data, points.recompute_ul(3).norm_ul.data
    )
    with pytest.raises(TypeError, match="no argument sigma"):
        points.recompute_ul(sigma=3)

    points.write(tmp_path / "points.fits")
    same = BasilFluxPoints.read(tmp_path / "points.fits", reference_model=source(name="mine"))
    with pytest.warns(BasilWarning, match="stored one is kept"):
        other = BasilFluxPoints.read(
            tmp_path / "points.fits", None, None, source(1e-9).spectral_model
        )
    assert same.reference_model.name == "mine"
    assert_allclose([same.dnde.data, other.dnde.data], [points.dnde.data] * 2)

    open_ended = estimate(runs, [0, 1, np.inf] * u.TeV)
    assert u.allclose(open_ended.flux.quantity, estimate(runs, [0.1, 1, 100] * u.TeV).flux.quantity)
    scanned = estimate(runs, norm=Parameter("norm", 1), selection_optional="scan")
    assert_allclose(scanned.stat_scan.geom.axes["norm"].center, np.linspace(0, 3, 11), atol=1e-12)
    assert_allclose(values(scanned, "stat_scan")[:, 0], values(scanned, "stat_null"))


@pytest.mark.parametrize("ours", [BasilFluxPoints, BasilDataset])
def test_overridden_methods_take_all_of_gammapys_named_arguments(ours):
    for name in vars(ours):
        base = getattr(ours.__mro__[1], name, None)
        if name[0] != "_" and callable(base):
            own = inspect.signature(getattr(ours, name)).parameters
            theirs = set(inspect.signature(base).parameters) - {"args", "kwargs"}
            assert "args" in own or theirs <= set(own), name
