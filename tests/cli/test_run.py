import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
import yaml
from gammapy.datasets import Datasets
from gammapy.estimators import FluxPoints
from gammapy.modeling.models import (
    LogParabolaSpectralModel,
    Models,
    PointSpatialModel,
    SkyModel,
)
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_basil import BasilDataset, TemplateLikelihood
from gammapy_basil.simulation.instruments import magic_psf
from gammapy_basil.simulation.observation import TARGET

from ..helpers import slow
from .conftest import INJECTED, invoke, is_by_chance, pulls, settings

pytestmark = pytest.mark.usefixtures("blank_pictures")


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


def test_the_datasets_keep_their_events_and_the_plots_are_drawn(plain):
    (dataset,) = Datasets.read(plain.folder / "datasets" / "datasets.yaml")
    assert isinstance(dataset, BasilDataset)
    assert len(dataset.events.table) == dataset.counts.data.sum() > 0
    for name in ("violin.png", "diagnostics.png"):
        assert plt.imread(plain.folder / name).std() > 0.01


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
def test_every_run_left_out_is_named_and_the_rest_are_unharmed(run, plain):
    outcome = run({"observations.obs_ids": [1, 2, 3, 4], "datasets.stack": False})
    assert "Run 3 left out: no psf" in outcome.stderr
    assert "Run 4 left out: no Off region" in outcome.stderr
    assert "Run 4 left out" in (outcome.folder / "summary.txt").read_text()
    assert Datasets.read(outcome.folder / "datasets" / "datasets.yaml").names == ["1", "2"]
    assert_allclose(outcome.points.flux.data, plain.points.flux.data, rtol=2e-3)


def test_parts_of_a_run_have_their_own_exposure(run):
    # Run 1 starts at 23:00 TT and lasts 30 minutes.
    start, stop = ([f"2020-01-01T23:{m}:00" for m in pair] for pair in (("01", "15"), ("08", "22")))
    outcome = run({"observations.obs_time": {"start": start, "stop": stop}})
    assert "Run 2 left out: outside observations.obs_time" in outcome.stderr
    assert "Runs: 1\n" in outcome.stdout
    assert is_by_chance(pulls(outcome.points, INJECTED))


@pytest.mark.slow
def test_a_template_is_scored_beside_the_psf(run, plain, tmp_path):
    template = TemplateLikelihood.from_functions(
        "GAMMANESS", stats.beta(4, 1).pdf, stats.beta(1, 4).pdf, (0, 1)
    )
    template.write(tmp_path / "template.fits")
    points = run({}, "--template", tmp_path / "template.fits").points
    assert (points.ts.data > 1.2 * plain.points.ts.data).all()
    assert is_by_chance(pulls(points, INJECTED))


def test_a_model_file_is_fitted_and_its_position_is_scored(run, plain, tmp_path):
    spectrum = LogParabolaSpectralModel(amplitude="1e-11 cm-2 s-1 TeV-1", reference="1 TeV", beta=0)
    spectrum.beta.frozen = True
    model = SkyModel(spectrum, PointSpatialModel.from_position(TARGET), name="crab")
    Models([model]).write(tmp_path / "model.yaml")
    # The source is now 0.15 deg from the centre of the region.
    outcome = run({"datasets.on_region.lat": "21.8645 deg"}, "--model", tmp_path / "model.yaml")
    assert_allclose(outcome.points.flux.data, plain.points.flux.data, rtol=0.05)
    assert "crab.alpha" in outcome.stdout
    assert "spatial parameters of crab are frozen" in outcome.stderr


def test_an_empty_region_gives_limits_for_the_starting_shape(run):
    outcome = run(
        {
            "datasets.on_region.lon": "84.3 deg",
            "datasets.on_region.lat": "22.7 deg",
            "datasets.on_region.radius": "0.15 deg",
        }
    )
    points = outcome.points
    assert "too faint" in outcome.stderr
    assert "Fitted model" not in outcome.stdout
    assert points.reference_spectral_model.index.value == 2.5
    bright = INJECTED.integral(points.energy_min, points.energy_max)
    share = points.flux_ul.quantity.ravel() / bright
    assert ((share > 0) & (share < 0.1)).all()


def test_earlier_results_are_replaced_only_with_overwrite(run, tmp_path):
    folder = tmp_path / "results" / "crab"
    folder.mkdir(parents=True)
    for name in ("flux_points.fits", "fitted_model.yaml", "notes.txt"):
        (folder / name).write_text("old")
    refused = run()
    assert refused.code == 1
    assert "--overwrite" in refused.stderr
    assert run({"observations.obs_ids": [9]}, "--overwrite").code == 1
    assert [path.read_text() for path in folder.iterdir()] == ["old"] * 3

    frozen = SkyModel(INJECTED.copy(), name="crab")
    frozen.freeze()
    Models([frozen]).write(tmp_path / "model.yaml")
    narrow = {"datasets.geom.axes.energy_true.min": "0.5 TeV", "observations.obs_ids": [1]}
    outcome = run(narrow, "--overwrite", "--model", tmp_path / "model.yaml")
    assert outcome.points.success.data.all()
    assert "energy_true, 0.5 TeV to 20 TeV, does not reach" in outcome.stderr
    assert not (folder / "fitted_model.yaml").exists()
    assert (folder / "notes.txt").read_text() == "old"


def test_a_late_failure_leaves_nothing(run, tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr("gammapy_basil.cli.report.save_violins", full)
    outcome = run({"observations.obs_ids": [1]})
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


@pytest.mark.parametrize("name", ["psf.csv", slow("psf.fits")])
def test_magic_with_a_psf_file_agrees_with_gammapys_point_like_fit(run, magic, tmp_path, name):
    magic_psf().write(tmp_path / "psf.fits")
    table = "energy [GeV],theta68 [deg]\n95,0.16\n240,0.11\n950,0.075\n9500,0.062\n"
    (tmp_path / "psf.csv").write_text(table)
    required = {"observations.required_irf": ["aeff", "edisp", "rad_max"]}
    outcome = run(magic | required, "--psf", tmp_path / name)
    points, summary = outcome.points, (outcome.folder / "summary.txt").read_text()
    for stated in (f"--psf: {tmp_path / name}", "--energy: False", "config.yaml", "05029747_DL3"):
        assert stated in summary
    assert (outcome.folder / "theta2.png").exists()
    gammapys = LogParabolaSpectralModel(
        amplitude="4.194e-11 cm-2 s-1 TeV-1", reference=1 * u.TeV, alpha=2.537, beta=0.146
    )
    assert np.abs(pulls(points, gammapys)).max() < 2


@pytest.mark.slow
def test_an_error_of_alpha_widens_the_errors_and_per_cent_are_refused(run, plain):
    refused = run(None, "--alpha-error", 5)
    assert refused.code != 0
    assert "0.01 for 1%" in " ".join(refused.stderr.split())
    uncertain = run(None, "--alpha-error", 0.3)
    # The second point has too little background for alpha to matter.
    assert uncertain.points.flux_err.data[0] > plain.points.flux_err.data[0]
    assert uncertain.points.ts.data[0] < plain.points.ts.data[0]


def test_the_energy_is_scored_on_request(run, plain):
    scored = run(None, "--energy")
    (path,) = sorted((scored.folder / "datasets").glob("*.fits"))[:1]
    assert repr(BasilDataset.read(path).likelihood).endswith(" * EnergyLikelihood()")
    shift = scored.points.flux.data - plain.points.flux.data
    assert (abs(shift) < plain.points.flux_err.data).all()


def test_the_background_can_come_from_the_whole_field(run, blank_pictures):
    background = {
        "method": "fov_background",
        "parameters": {"max_offset": "1 deg"},
    }  # the events end there
    outcome = run({"datasets.background": background})
    assert is_by_chance(pulls(outcome.points, INJECTED))
    assert (outcome.folder / "field.png").exists()
    assert "Warning" not in outcome.stderr
    assert run(None, "--overwrite").code == 0
    assert not (outcome.folder / "field.png").exists()
