import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
import yaml
from gammapy.analysis import Analysis, AnalysisConfig
from gammapy.data import EventList
from gammapy.estimators import FluxPoints, FluxPointsEstimator
from gammapy.modeling.models import (
    LogParabolaSpectralModel,
    Models,
    PointSpatialModel,
    SkyModel,
)
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_basil import BasilDataset, BasilMaker, TemplateLikelihood
from gammapy_basil.simulation.instruments import magic_psf
from gammapy_basil.simulation.observation import TARGET
from testbed.real_data import CRAB_RUNS

from .conftest import INJECTED, ONE_RUN, invoke, is_by_chance, pulls, settings

pytestmark = pytest.mark.usefixtures("blank_pictures")


@pytest.mark.oldest
def test_points_and_fit_recover_the_simulated_source(plain):
    assert is_by_chance(pulls(plain.points, INJECTED))
    fitted = Models.read(plain.folder / "fitted_model.yaml")["crab"].spectral_model
    for name in ("amplitude", "index"):
        found = fitted.parameters[name]
        assert is_by_chance((found.value - INJECTED.parameters[name].value) / found.error)
        assert found.error < 0.1 * found.value
    assert "Warning" not in plain.stderr


def test_the_table_shows_what_plain_gammapy_reads_from_the_file(plain):
    points = FluxPoints.read(
        plain.folder / "flux_points.fits", reference_model=plain.points.reference_model
    )
    printed = [float(line.split()[3]) for line in plain.stdout.splitlines()[-2:]]
    assert_allclose(printed, points.e2dnde.quantity.to_value("TeV cm-2 s-1").ravel(), rtol=1e-3)
    assert plain.stdout.strip() in (plain.folder / "summary.txt").read_text()


@pytest.mark.oldest
def test_the_datasets_keep_their_events_and_the_plots_are_drawn(plain):
    (dataset,) = plain.datasets
    assert isinstance(dataset, BasilDataset)
    assert len(dataset.events.table) == dataset.counts.data.sum() > 0
    for name in ("violin.png", "diagnostics.png"):
        assert plt.imread(plain.folder / name).std() > 0.01


def test_its_defaults_are_the_librarys(plain, dataset):
    (own,) = plain.datasets
    assert repr(own.likelihood) == repr(dataset.likelihood)
    assert own.alpha_error == BasilMaker().alpha_error == 0.01


@pytest.mark.slow
def test_the_real_crab_with_no_option_agrees_with_counting_in_a_wide_region(hess, tmp_path):
    region = {"frame": "icrs", "lon": "83.63308 deg", "lat": "22.0145 deg", "radius": "0.25 deg"}
    config = {
        "observations": {"datastore": str(hess.hdu_table.base_dir), "obs_ids": CRAB_RUNS},
        "datasets": {"on_region": region, "background": {"method": "reflected"}},
        "flux_points": {"energy": {"min": "1 TeV", "max": "25 TeV", "nbins": 1}},
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    outcome = invoke(tmp_path / "config.yaml", tmp_path / "crab")
    assert "Warning" not in outcome.stderr

    region["radius"] = "0.33 deg"
    energy = {"min": "1 TeV", "max": "25 TeV", "nbins": 7}
    true = {"min": "0.3 TeV", "max": "100 TeV", "nbins": 40}
    config["datasets"]["geom"] = {"axes": {"energy": energy, "energy_true": true}}
    counting = Analysis(AnalysisConfig(**config))
    counting.get_observations()
    counting.get_datasets()
    counting.datasets.models = Models.read(outcome.folder / "fitted_model.yaml")
    counted = FluxPointsEstimator([1, 25] * u.TeV, selection_optional=[]).run(counting.datasets)
    assert_allclose(outcome.points.flux.quantity, counted.flux.quantity, rtol=0.04)


@pytest.mark.slow
def test_without_axes_every_event_is_used_and_the_points_keep_their_edges(brief, store):
    edges = {"min": "0.3 TeV", "max": "7 TeV", "nbins": 2}
    outcome = brief(
        {"datasets.geom": {}, "datasets.safe_mask.methods": [], "flux_points.energy": edges}
    )
    (dataset,) = outcome.datasets
    in_region = EventList.read(store / "1.fits").select_region(dataset.counts.geom.region)
    # The simulation starts at 0.1 TeV, and the bin in which it does is masked.
    first = dataset.energy_range_total[0]
    assert first < 0.13 * u.TeV
    assert dataset.counts.data[dataset.mask.data].sum() == (in_region.energy > first).sum()
    assert_allclose(outcome.points.energy_axis.edges.to_value("TeV"), np.geomspace(0.3, 7, 3))
    assert is_by_chance(pulls(outcome.points, INJECTED))


@pytest.mark.parametrize(
    "true",
    [{"min": "1 TeV", "max": "4 TeV", "nbins": 9}, dict.fromkeys(["min", "max", "nbins"])],
)
@pytest.mark.slow
def test_a_short_or_absent_true_axis_gives_the_flux_of_a_wide_one(brief, plain_brief, true):
    outcome = brief({"datasets.geom.axes.energy_true": true})
    assert_allclose(outcome.points.flux.data, plain_brief.points.flux.data, rtol=0.01)
    assert "Warning" not in outcome.stderr
    assert "Nothing is fitted" in outcome.stdout


@pytest.mark.slow
def test_two_jobs_and_a_windows_file_give_the_same_points(plain, store, tmp_path):
    config = tmp_path / "my analysis" / "crab config.yaml"
    config.parent.mkdir()
    text = yaml.safe_dump(settings(store), allow_unicode=True)
    config.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    outcome = invoke(config, tmp_path / "my results", "--n-jobs", "2", "--progress")
    assert outcome.stdout == plain.stdout
    assert "Runs: 100%" in outcome.stderr


@pytest.mark.slow
def test_unusable_runs_the_stacking_and_gammapys_containment_change_no_number(run, plain):
    changes = {"datasets.stack": False, "datasets.containment_correction": False}
    outcome = run({"observations.obs_ids": [1, 2, 3, 4], **changes})
    assert "Run 3 left out: no psf" in outcome.stderr
    assert "Run 4 left out: no Off region" in outcome.stderr
    assert outcome.stderr.count("Warning") == 2
    assert "Run 4 left out" in (outcome.folder / "summary.txt").read_text()
    assert outcome.datasets.names == ["1", "2"]
    for name in ("flux", "flux_err"):
        assert_allclose(outcome.points[name].data, plain.points[name].data, rtol=2e-3)
    found, expected = (
        [(p.value, p.error) for p in Models.read(each.folder / "fitted_model.yaml").parameters]
        for each in (outcome, plain)
    )
    assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_parts_of_a_run_have_their_own_exposure(brief):
    # Run 1 starts at 23:00 TT and lasts 30 minutes.
    start, stop = ([f"2020-01-01T23:{m}:00" for m in pair] for pair in (("01", "15"), ("08", "22")))
    times = {"start": start, "stop": stop}
    outcome = brief({"observations.obs_ids": [1, 2], "observations.obs_time": times})
    assert "Run 2 left out: outside observations.obs_time" in outcome.stderr
    assert "Runs: 1\n" in outcome.stdout
    assert is_by_chance(pulls(outcome.points, INJECTED))


@pytest.mark.slow
def test_a_template_is_scored_beside_the_psf(brief, plain_brief, tmp_path):
    template = TemplateLikelihood.from_functions(
        "GAMMANESS", stats.beta(4, 1).pdf, stats.beta(1, 4).pdf, (0, 1)
    )
    template.write(tmp_path / "template.fits")
    points = brief({}, "--template", tmp_path / "template.fits").points
    assert (points.ts.data > 1.2 * plain_brief.points.ts.data).all()
    assert is_by_chance(pulls(points, INJECTED))


@pytest.mark.slow
def test_a_model_file_is_fitted_and_its_position_is_scored(run, plain_brief, tmp_path):
    spectrum = LogParabolaSpectralModel(
        amplitude="1e-11 cm-2 s-1 TeV-1", reference="1 TeV", alpha=2.3, beta=0
    )
    spectrum.alpha.frozen = spectrum.beta.frozen = True
    model = SkyModel(spectrum, PointSpatialModel.from_position(TARGET), name="crab")
    Models([model]).write(tmp_path / "model.yaml")
    # The source is now 0.15 deg from the centre of the region.
    moved = {"datasets.on_region.lat": "21.8645 deg"}
    outcome = run(ONE_RUN | moved, "--model", tmp_path / "model.yaml")
    assert_allclose(outcome.points.flux.data, plain_brief.points.flux.data, rtol=0.05)
    assert "crab.amplitude" in outcome.stdout
    assert isinstance(outcome.points.reference_spectral_model, LogParabolaSpectralModel)
    assert "spatial parameters of crab are frozen" in outcome.stderr


@pytest.mark.slow
def test_an_empty_region_gives_limits_for_the_starting_shape(run):
    region = {"frame": "icrs", "lon": "84.3 deg", "lat": "22.7 deg", "radius": "0.15 deg"}
    outcome = run(ONE_RUN | {"datasets.on_region": region})
    points = outcome.points
    assert "too faint" in outcome.stderr
    assert "Fitted model" not in outcome.stdout
    assert points.reference_spectral_model.index.value == 2.5
    bright = INJECTED.integral(points.energy_min, points.energy_max)
    share = points.flux_ul.quantity.ravel() / bright
    assert ((share > 0) & (share < 0.1)).all()


@pytest.mark.slow
def test_earlier_results_are_replaced_only_with_overwrite(brief, tmp_path):
    # The first ones are with the background of the whole field, whose events end at 1 deg.
    field = {"method": "fov_background", "parameters": {"max_offset": "1 deg"}}
    first = brief({"datasets.background": field})
    folder = first.folder
    assert is_by_chance(pulls(first.points, INJECTED))
    assert (folder / "field.png").exists()
    assert "Warning" not in first.stderr
    names = "flux_points.fits", "fitted_model.yaml", "notes.txt"
    for name in names:
        (folder / name).write_text("old")

    refused = brief()
    assert refused.code == 1
    assert "--overwrite" in refused.stderr
    assert brief({"observations.obs_ids": [9]}, "--overwrite").code == 1
    assert [(folder / name).read_text() for name in names] == ["old"] * 3

    assert brief(None, "--overwrite").points.success.data.all()
    assert not (folder / "fitted_model.yaml").exists()
    assert not (folder / "field.png").exists()
    assert (folder / "notes.txt").read_text() == "old"


@pytest.mark.slow
def test_a_late_failure_leaves_nothing(brief, tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr("gammapy_basil.cli.report.save_violins", full)
    outcome = brief()
    assert (outcome.code, outcome.stdout) == (1, "")
    assert "No space left" in outcome.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["config.yaml"]


@pytest.fixture
def magic(gammapy_data):
    return {
        "observations.datastore": str(gammapy_data / "magic" / "rad_max" / "data"),
        "observations.obs_ids": [5029747, 5029748],
        "datasets.geom.axes.energy": {"min": "0.25 TeV", "max": "4 TeV", "nbins": 8},
        "datasets.geom.axes.energy_true": {"min": "0.05 TeV", "max": "20 TeV", "nbins": 30},
        "flux_points.energy": {"min": "0.25 TeV", "max": "4 TeV", "nbins": 2},
    }


@pytest.mark.parametrize("changes", [{}, {"observations.required_irf": ["aeff", "edisp"]}])
def test_point_like_runs_ask_for_required_irf_and_a_psf(run, magic, changes):
    outcome = run(magic | changes)
    assert outcome.code == 1
    assert "5029747" in outcome.stderr
    assert all(word in outcome.stderr.splitlines()[-1] for word in ("required_irf", "--psf"))


@pytest.mark.parametrize("name", ["psf.csv", "psf.fits"])
@pytest.mark.slow
def test_magic_with_a_psf_file_agrees_with_gammapys_point_like_fit(run, magic, tmp_path, name):
    magic_psf().write(tmp_path / "psf.fits")
    table = "energy [GeV],theta68 [deg]\n95,0.16\n240,0.11\n950,0.075\n9500,0.062\n"
    (tmp_path / "psf.csv").write_text(table)
    gammapys = LogParabolaSpectralModel(
        amplitude="4.194e-11 cm-2 s-1 TeV-1", reference=1 * u.TeV, alpha=2.537, beta=0.146
    )
    gammapys.freeze()
    Models([SkyModel(gammapys, name="crab")]).write(tmp_path / "model.yaml")
    outcome = run(magic, "--psf", tmp_path / name, "--model", tmp_path / "model.yaml")
    points, summary = outcome.points, (outcome.folder / "summary.txt").read_text()
    for stated in (f"--psf: {tmp_path / name}", "--energy: True", "config.yaml", "05029747_DL3"):
        assert stated in summary
    assert (outcome.folder / "theta2.png").exists()
    assert np.abs(pulls(points, gammapys)).max() < 2


@pytest.mark.slow
def test_an_error_of_alpha_widens_the_errors(brief, plain_brief):
    uncertain = brief(None, "--alpha-error", 0.3, "--energy")
    assert repr(uncertain.datasets[0].likelihood).endswith(" * EnergyLikelihood()")
    # The second point has too little background for alpha to matter.
    assert uncertain.points.flux_err.data[0] > plain_brief.points.flux_err.data[0]
    assert uncertain.points.ts.data[0] < plain_brief.points.ts.data[0]


@pytest.mark.slow
def test_flags_set_the_psfs_width_and_leave_the_energy_out(brief, plain_brief):
    flags = "--no-energy", "--psf-scale", 1.02, "--psf-scale-error", 0, "--alpha-error", 0
    outcome = brief(None, *flags)
    (dataset,) = outcome.datasets
    assert repr(dataset.likelihood) == "PSFLikelihood(scale=1.02, scale_error=0)"
    assert dataset.alpha_error == 0
    shift = outcome.points.flux.data - plain_brief.points.flux.data
    assert (abs(shift) < plain_brief.points.flux_err.data).all()
