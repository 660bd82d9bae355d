"""Model files with a second source. The simulated runs hold the Crab alone."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.modeling.models import Models, PointSpatialModel, PowerLawSpectralModel, SkyModel
from numpy.testing import assert_allclose

from gammapy_basil.cli import fit
from gammapy_basil.simulation.observation import TARGET

from .conftest import INJECTED, ONE_RUN, is_by_chance, pulls

pytestmark = pytest.mark.usefixtures("blank_pictures")
#: The simulated PSF is exact, and fits that take it so are several times quicker.
EXACT = "--psf-scale-error", 0, "--alpha-error", 0


def beside(north):
    """Return the config's changes for an empty place so many degrees north of the Crab."""
    return {
        "datasets.on_region.lat": f"{TARGET.dec.deg + north} deg",
        "flux_points.source": "empty",
    }


def model(name, amplitude=1e-12, north=None):
    spectrum = PowerLawSpectralModel(amplitude=f"{amplitude} cm-2 s-1 TeV-1", index=2.3)
    spectrum.index.frozen = True  # a fit of one parameter is much quicker
    if north is None:
        return SkyModel(spectrum, name=name)
    position = TARGET.directional_offset_by(0 * u.deg, north * u.deg)
    return SkyModel(spectrum, PointSpatialModel.from_position(position), name=name)


@pytest.fixture
def run_with(run, tmp_path):
    def run_with(models, changes=None, options=EXACT):
        path = tmp_path / "models.yaml"
        Models(models).write(path, overwrite=True)
        return run(ONE_RUN | (changes or {}), "--model", path, "--overwrite", *options)

    return run_with


# An empty place may have any TS by chance, so the limit that decides between the two ways is moved.
@pytest.mark.parametrize(("least_ts", "is_too_faint"), [(np.inf, True), (-np.inf, False)])
@pytest.mark.slow
def test_a_bright_neighbours_starting_flux_makes_no_source_of_an_empty_place(
    run_with, monkeypatch, least_ts, is_too_faint
):
    monkeypatch.setattr(fit, "MIN_TS", least_ts)
    empty = model("empty")
    empty.spectral_model.amplitude.min = 1e-16
    low, high = (
        run_with([empty, model("crab", start, north=0)], beside(0.2)) for start in (6e-12, 2e-10)
    )
    assert (low.points.sqrt_ts.data < 4).all()
    assert_allclose(low.points.flux_ul.data, high.points.flux_ul.data, rtol=0.02)
    assert ("too faint to fit" in low.stderr) == is_too_faint


@pytest.mark.slow
def test_a_neighbour_that_cannot_be_fitted_stops_the_run(run_with, monkeypatch):
    monkeypatch.setattr(fit, "_fit", lambda datasets: False)
    outcome = run_with([model("empty"), model("crab", north=0)], beside(0.2))
    assert outcome.code == 1
    assert "The fit of crab did not converge" in outcome.stderr
    assert not outcome.folder.exists()


@pytest.mark.slow
def test_a_neighbour_that_is_not_there_leaves_the_source_its_flux(run_with):
    absent = model("absent", north=-0.15)
    assert is_by_chance(pulls(run_with([model("crab"), absent], options=()).points, INJECTED))


@pytest.mark.slow
def test_a_neighbour_that_is_fitted_below_zero_stays_free_from_zero(run_with):
    # Only a negative flux can undo one that is stated, and is not there.
    stated, absent = model("stated", 1e-11, north=0.07), model("absent", north=0.07)
    stated.freeze()
    found = []
    for others in [stated], [stated, absent]:
        outcome = run_with([model("crab"), *others])
        fitted = Models.read(outcome.folder / "fitted_model.yaml")
        found.append((outcome.points, fitted["crab"].parameters["amplitude"]))
    (without, alone), (points, amplitude) = found
    assert "flux of absent" not in outcome.stderr
    neighbour = fitted["absent"].parameters["amplitude"]
    assert not neighbour.frozen and 0 <= neighbour.value < 0.01 * neighbour.error
    assert abs(amplitude.value - alone.value) < 0.05 * alone.error
    assert amplitude.error > alone.error
    # Any flux that the neighbour may have is taken from the source's.
    shift = (points.flux.data - without.flux.data) / without.flux_err.data
    assert ((shift > -1) & (shift < 0)).all()


@pytest.mark.slow
def test_a_distant_free_model_changes_nothing(run_with, plain_brief):
    outcome = run_with([model("crab"), model("far", north=3)], options=())
    assert "too far" not in outcome.stderr
    assert "crab.amplitude" in outcome.stdout and "far." not in outcome.stdout
    assert_allclose(outcome.points.flux.data, plain_brief.points.flux.data, rtol=1e-3)


def test_a_second_model_without_a_place_is_refused_if_its_flux_is_free(run_with):
    outcome = run_with([model("crab"), model("other")])
    assert outcome.code == 1
    assert "other has a free flux and no spatial model" in outcome.stderr


@pytest.mark.slow
def test_and_warned_of_if_it_is_frozen(run_with):
    other = model("other")
    other.freeze()
    assert "other has no spatial model" in run_with([model("crab"), other]).stderr


@pytest.mark.slow
def test_a_free_neighbours_error_is_in_the_points(run_with):
    models = [model("empty"), model("crab", 6e-11, north=0)]
    models[0].freeze()
    free = run_with(models, beside(0.05))
    assert "The flux of crab" not in free.stderr
    assert (free.points.sqrt_ts.data < 4).all()
    limits = free.points.flux_ul.data.sum()  # the next run replaces the files
    models[1].freeze()
    exact = run_with(models, beside(0.05))
    assert "The flux of crab is taken as exact" in exact.stderr
    assert limits > exact.points.flux_ul.data.sum()


@pytest.mark.slow
def test_a_flag_frees_the_position(run, tmp_path):
    Models([model("crab", north=0.05)]).write(tmp_path / "models.yaml")
    outcome = run(ONE_RUN, "--model", tmp_path / "models.yaml", "--free-spatial", *EXACT)
    fitted = Models.read(outcome.folder / "fitted_model.yaml")["crab"].spatial_model
    assert abs(fitted.lat_0.value - TARGET.dec.deg) < 4 * fitted.lat_0.error < 0.05
    assert "crab.lat_0 = 22.0" in outcome.stdout
    assert is_by_chance(pulls(outcome.points, INJECTED))


def test_that_flag_needs_something_to_free(run, tmp_path):
    Models([model("crab")]).write(tmp_path / "models.yaml")
    outcome = run(None, "--model", tmp_path / "models.yaml", "--free-spatial")
    assert "no free spatial parameter" in outcome.stderr


@pytest.mark.slow
def test_that_flag_finds_a_source_anywhere_in_a_wide_region(run, blank_pictures):
    region = {"datasets.on_region.lon": "84.0 deg", "datasets.on_region.lat": "22.2 deg"}
    region |= {
        "datasets.on_region.radius": "0.6 deg",
        "datasets.background.method": "fov_background",
    }
    region |= {"datasets.background.parameters": {"max_offset": "1.25 deg"}}
    outcome = run(ONE_RUN | region, "--free-spatial")
    ra, dec = outcome.points.meta["provenance"]["position"]
    assert np.hypot(ra - TARGET.ra.deg, dec - TARGET.dec.deg) < 0.03
    assert f"The source is at RA {ra:.4f}" in outcome.stdout
