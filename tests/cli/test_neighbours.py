"""Model files with a second source. The simulated runs hold the Crab alone."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.modeling.models import Models, PointSpatialModel, PowerLawSpectralModel, SkyModel
from numpy.testing import assert_allclose

from gammapy_basil.cli import fit
from gammapy_basil.simulation.observation import TARGET

from ..helpers import slow
from .conftest import INJECTED, is_by_chance, pulls

pytestmark = pytest.mark.usefixtures("blank_pictures")


def beside(north):
    """Return the config's changes for an empty place so many degrees north of the Crab."""
    return {
        "datasets.on_region.lat": f"{TARGET.dec.deg + north} deg",
        "flux_points.source": "empty",
    }


def model(name, amplitude=1e-12, north=None):
    spectrum = PowerLawSpectralModel(amplitude=f"{amplitude} cm-2 s-1 TeV-1", index=2.5)
    if north is None:
        return SkyModel(spectrum, name=name)
    position = TARGET.directional_offset_by(0 * u.deg, north * u.deg)
    return SkyModel(spectrum, PointSpatialModel.from_position(position), name=name)


@pytest.fixture
def run_with(run, tmp_path):
    def run_with(models, changes=None):
        Models(models).write(tmp_path / "models.yaml", overwrite=True)
        return run(changes, "--model", tmp_path / "models.yaml", "--overwrite")

    return run_with


# An empty place may have any TS by chance, so the limit that decides between the two ways is moved.
@pytest.mark.parametrize(("least_ts", "is_too_faint"), [(np.inf, True), slow(-np.inf, False)])
def test_a_bright_neighbours_starting_flux_makes_no_source_of_an_empty_place(
    run_with, monkeypatch, least_ts, is_too_faint
):
    monkeypatch.setattr(fit, "MIN_TS", least_ts)
    empty = model("empty")
    empty.spectral_model.index.frozen = True
    empty.spectral_model.amplitude.min = 1e-16
    low, high = (
        run_with([empty, model("crab", start, north=0)], beside(0.2)) for start in (6e-12, 2e-10)
    )
    assert (low.points.sqrt_ts.data < 4).all()
    assert_allclose(low.points.flux_ul.data, high.points.flux_ul.data, rtol=0.02)
    assert ("too faint to fit" in low.stderr) == is_too_faint


def test_a_neighbour_that_cannot_be_fitted_stops_the_run(run_with, monkeypatch):
    monkeypatch.setattr(fit, "_fit", lambda config, datasets: False)
    outcome = run_with([model("empty"), model("crab", north=0)], beside(0.2))
    assert outcome.code == 1
    assert "The fit of crab did not converge" in outcome.stderr
    assert not outcome.folder.exists()


@pytest.mark.slow
def test_a_neighbour_that_is_not_there_leaves_the_source_its_flux(run_with):
    absent = model("absent", north=-0.15)
    absent.spectral_model.index.frozen = True
    assert is_by_chance(pulls(run_with([model("crab"), absent]).points, INJECTED))


@pytest.mark.slow
def test_a_neighbour_that_is_fitted_below_zero_is_held_there(run_with):
    # Only a negative flux can undo one that is stated, and is not there.
    stated, absent = model("stated", 2e-11, north=0.2), model("absent", north=0.2)
    stated.freeze()
    absent.spectral_model.index.frozen = True
    expected = run_with([model("crab"), stated]).points
    outcome = run_with([model("crab"), stated, absent])
    assert "takes the flux of absent below 0" in outcome.stderr
    shift = (outcome.points.flux.data - expected.flux.data) / expected.flux_err.data
    assert np.abs(shift).max() < 0.05
    assert (
        Models.read(outcome.folder / "fitted_model.yaml")["absent"].parameters["amplitude"].value
        == 0
    )


@pytest.mark.slow
def test_a_distant_free_model_is_named_and_changes_nothing(run_with, plain):
    outcome = run_with([model("crab"), model("far", north=3)])
    assert "far lies too far" in outcome.stderr
    assert "Fitted model" in outcome.stdout
    assert_allclose(outcome.points.flux.data, plain.points.flux.data, rtol=1e-3)


@pytest.mark.slow
def test_a_second_model_without_a_place_is_warned_of(run_with):
    other = model("other")
    other.freeze()
    assert "other has no spatial model" in run_with([model("crab"), other]).stderr


def test_a_free_neighbours_error_is_in_the_points(run_with):
    empty = model("empty")
    empty.spectral_model.index.frozen = True
    models = [empty, model("crab", 4e-11, north=0)]
    free = run_with(models, beside(0.05))
    exact = run_with(models, beside(0.05) | {"flux_points.parameters": {"reoptimize": False}})
    assert "The flux of crab is taken as exact" in exact.stderr
    assert "The flux of crab" not in free.stderr
    assert (free.points.sqrt_ts.data < 4).all()


@pytest.mark.slow
def test_a_flag_frees_the_position(run, tmp_path):
    Models([model("crab", north=0.05)]).write(tmp_path / "models.yaml")
    outcome = run(None, "--model", tmp_path / "models.yaml", "--free-spatial")
    fitted = Models.read(outcome.folder / "fitted_model.yaml")["crab"].spatial_model
    assert abs(fitted.lat_0.value - TARGET.dec.deg) < 4 * fitted.lat_0.error < 0.05
    assert "crab.lat_0 = 22.0" in outcome.stdout
    assert is_by_chance(pulls(outcome.points, INJECTED))


def test_that_flag_needs_something_to_free(run, tmp_path):
    assert "--free-spatial needs --model" in run(None, "--free-spatial").stderr
    Models([model("crab")]).write(tmp_path / "models.yaml")
    outcome = run(None, "--model", tmp_path / "models.yaml", "--free-spatial")
    assert "no free spatial parameter" in outcome.stderr
