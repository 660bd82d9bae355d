"""Model files with a second source. The simulated runs hold the Crab alone."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.modeling.models import Models, PointSpatialModel, PowerLawSpectralModel, SkyModel
from numpy.testing import assert_allclose

from gammapy_basil.cli import fit
from gammapy_basil.simulation.observation import TARGET

from .conftest import INJECTED, pulls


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


# In the south these runs have a chance excess with TS = 9.6, so there the source's shape is fitted.
@pytest.mark.parametrize(("north", "is_too_faint"), [(0.2, True), (-0.2, False)])
def test_a_bright_neighbours_starting_flux_makes_no_source_of_an_empty_place(
    run_with, north, is_too_faint
):
    low, high = (
        run_with([model("empty"), model("crab", start, north=0)], beside(north)).points
        for start in (6e-12, 2e-10)
    )
    assert (low.sqrt_ts.data < 3).all()
    assert_allclose(low.flux_ul.data, high.flux_ul.data, rtol=0.02)
    assert (low.reference_spectral_model.index.value == 2.5) == is_too_faint


def test_a_neighbour_that_cannot_be_fitted_stops_the_run(run_with, monkeypatch):
    monkeypatch.setattr(fit, "_fit", lambda config, datasets: False)
    outcome = run_with([model("empty"), model("crab", north=0)], beside(0.2))
    assert outcome.code == 1
    assert "The fit of crab did not converge" in outcome.stderr
    assert not outcome.folder.exists()


@pytest.mark.parametrize("north", [-0.2, -0.15, 0.2])
def test_a_neighbour_that_is_not_there_leaves_the_source_its_flux(run_with, north):
    absent = model("absent", north=north)
    absent.spectral_model.index.frozen = True
    assert np.abs(pulls(run_with([model("crab"), absent]).points, INJECTED)).max() < 3


def test_a_distant_free_model_is_named_and_changes_nothing(run_with, plain):
    outcome = run_with([model("crab"), model("far", north=3)])
    assert "far lies too far" in outcome.stderr
    assert "Fitted model" in outcome.stdout
    assert_allclose(outcome.points.flux.data, plain.points.flux.data, rtol=1e-3)


def test_a_second_model_without_a_place_is_warned_of(run_with):
    other = model("other")
    other.freeze()
    assert "other has no spatial model" in run_with([model("crab"), other]).stderr
