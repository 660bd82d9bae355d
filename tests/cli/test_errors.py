import pytest
from gammapy.modeling.models import Models, PowerLawSpectralModel, SkyModel
from scipy import stats

from gammapy_basil import TemplateLikelihood
from gammapy_basil.simulation.instruments import magic_psf

from .conftest import ONE_RUN, invoke

CONE = {"frame": "icrs", "lon": "10 deg", "lat": "0 deg", "radius": "2 deg"}
OVERLAP = {"start": ["2020-01-01", "2020-01-02"], "stop": ["2020-01-03", "2020-01-04"]}


def assert_refused(outcome, *words):
    message = outcome.stderr.splitlines()[-1]
    assert outcome.code != 0
    assert message.startswith("Error: ") and len(message) < 700
    assert all(word in message for word in words), message
    assert not outcome.stdout
    assert not outcome.folder.parent.exists()
    assert not list(outcome.folder.parents[1].glob(".basil*"))


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("observations.obs_ids", [1, 99], ["obs_ids", "no run 99"]),
        ("observations.obs_ids", [1, 2, 1], ["obs_ids", "run 1 is listed twice"]),
        ("observations.obs_ids", [3], ["required_irf"]),
        ("observations.obs_ids", [4], ["no Off region"]),
        ("observations.obs_file", "runs.txt", ["obs_ids and obs_file"]),
        ("observations.datastore", "no such store", ["datastore", "no such store"]),
        ("observations.datastore", "$BASIL_UNSET/hess", ["BASIL_UNSET", "not set"]),
        ("observations.obs_cone", CONE, ["No run is selected", "obs_cone"]),
        ("observations.obs_cone", {"radius": "2 deg"}, ["obs_cone lacks frame, lon, lat"]),
        ("observations.obs_time", OVERLAP, ["obs_time", "overlap"]),
        ("datasets.on_region.radius", 0.25, ["on_region.radius", "unit"]),
        ("datasets.on_region.radius", "0.25 TeV", ["on_region.radius", "0.25 TeV"]),
        ("datasets.on_region.radius", "-1 deg", ["on_region.radius", "above 0"]),
        ("datasets.on_region.lat", "10 deg", ["on_region", "outside the field of view"]),
        ("datasets.on_region.lat", "183 deg", ["on_region", "swapped"]),
        ("datasets.on_region.raduis", "1 deg", ["datasets.on_region.raduis", "mean radius?"]),
        ("datasets.type", "3d", ["datasets.type", "3d"]),
        ("datasets.background.method", "ring", ["background.method", "reflected"]),
        ("datasets.background", {}, ["background.method", "not set"]),
        ("datasets.background.exclusion", "absent.fits", ["exclusion", "absent.fits"]),
        ("datasets.safe_mask.parameters", {"aef": 1}, ["safe_mask.parameters", "aef"]),
        ("datasets.geom.axes.energy.min", "low", ["axes.energy.min", "low"]),
        ("datasets.geom.axes.energy.nbins", 10**9, ["axes.energy.nbins", "1000000000"]),
        ("flux_points.energy", {}, ["flux_points.energy lacks"]),
        ("flux_points.parameters", {"n_sigm": 1}, ["flux_points.parameters", "n_sigm."]),
        ("flux_points.parameters", {"reoptimize": "no"}, ["reoptimize"]),
        ("fit.fit_range", {"min": "50 TeV", "max": "60 TeV"}, ["fit.fit_range"]),
        ("flux_points.energy", {"min": "9 TeV", "max": "20 TeV", "nbins": 1}, ["to 8 TeV"]),
        ("general.n_jobs", 0, ["general.n_jobs"]),
    ],
)
def test_a_bad_setting_is_named(run, key, value, words):
    assert_refused(run(ONE_RUN | {key: value}), *words)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
FILES = {
    "large": (b"#" * 2_000_000, "too large"),
    "nested": (b"a: " + b"[" * 50_000, "nested"),
    "aliases": (BOMB.encode(), "too large"),
    "endless": (b"a: &a [*a]", "too large"),
    "empty": (b"", "no 'key: value'"),
    "binary": (bytes(range(1, 256)), "not a text file"),
    "tab": (b"datasets:\n\ttype: 1d", "line 2"),
    "repeated": (b"fit: {}\nfit: {}", "repeats the key 'fit'"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_bad_file_is_named(tmp_path, name):
    content, words = FILES[name]
    (tmp_path / "bad.yaml").write_bytes(content)
    assert_refused(invoke(tmp_path / "bad.yaml", tmp_path / "a" / "b"), "bad.yaml", words)


@pytest.mark.parametrize("option", ["--model", "--template", "--psf"])
def test_a_file_of_the_wrong_kind_names_its_option(run, tmp_path, option):
    (tmp_path / "other.txt").write_text("some: text")
    assert_refused(run({}, option, tmp_path / "other.txt"), option, "other.txt")


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--alpha-error", "0.01 for 1%"),
        ("--psf-scale-error", "fraction"),
        ("--psf-scale", "0.1 to"),
    ],
)
def test_per_cent_are_refused(run, option, words):
    assert_refused(run({}, option, 15), option, words)


def test_the_psfs_width_is_refused_beside_a_template_in_its_place(run, tmp_path):
    flat = stats.uniform(0, 0.0625).pdf
    TemplateLikelihood.from_functions("THETA2", flat, flat, (0, 0.0625)).write(tmp_path / "t.fits")
    assert_refused(run({}, "--template", tmp_path / "t.fits", "--psf-scale", 1.2), "--psf-scale")


def test_a_model_without_the_source_is_refused(run, tmp_path):
    Models([SkyModel(PowerLawSpectralModel(), name="vela")]).write(tmp_path / "model.yaml")
    assert_refused(
        run({}, "--model", tmp_path / "model.yaml"), "flux_points.source", "crab", "vela"
    )


def test_a_psf_for_full_enclosure_runs_is_refused_from_a_worker(run, tmp_path):
    magic_psf().write(tmp_path / "psf.fits")
    assert_refused(run({}, "--psf", tmp_path / "psf.fits", "--n-jobs", "2"), "Run 1", "--psf")
