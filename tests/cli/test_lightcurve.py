import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from gammapy_basil import BasilFluxPoints

from .conftest import INJECTED, is_by_chance, pulls

BANDS = {"light_curve.energy_edges": {"min": "0.5 TeV", "max": "8 TeV", "nbins": 2}}


def checked_curve(outcome):
    """Return the light curve, which must be that of the steady source."""
    curve = BasilFluxPoints.read(outcome.folder / "light_curve.fits")
    assert is_by_chance(pulls(curve, INJECTED))
    assert plt.imread(outcome.folder / "light_curve.png").std() > 0.01
    assert "Warning" not in outcome.stderr
    return curve


def test_none_is_made_unless_the_config_asks(plain):
    assert not list(plain.folder.glob("light_curve*"))


@pytest.mark.parametrize("stack", [True, False])
@pytest.mark.slow
def test_by_default_each_run_is_a_bin(brief, stack):
    outcome = brief(BANDS | {"observations.obs_ids": [1, 2], "datasets.stack": stack})
    curve = checked_curve(outcome)
    assert_allclose(curve.geom.axes["time"].time_delta.to_value("min"), [30, 30])
    printed = [float(line.split()[5]) for line in outcome.stdout.splitlines()[-4:]]
    assert_allclose(printed, curve.flux.quantity.to_value("cm-2 s-1").ravel(), rtol=1e-3)


@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.slow
def test_a_run_without_one_removes_ours_and_keeps_the_users(brief):
    path = brief(BANDS).folder / "light_curve.fits"
    assert path.exists() and brief({}, "--overwrite").code == 0 and not path.exists()
    path.write_text("mine")
    assert brief({}, "--overwrite").code == 0 and path.read_text() == "mine"


@pytest.mark.slow
def test_intervals_may_split_a_run(brief):
    start, stop = ([f"2020-01-01T23:{m}:00" for m in pair] for pair in (("01", "15"), ("08", "22")))
    curve = checked_curve(brief({"light_curve.time_intervals": {"start": start, "stop": stop}}))
    assert_allclose(curve.geom.axes["time"].time_delta.to_value("min"), [7, 7])


@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.slow
def test_it_says_where_it_differs_from_the_request(brief):
    times = {"start": ["2020-01-01T23:00:00", "2020-02-01"], "stop": ["2020-01-02", "2020-02-02"]}
    band = {"min": "0.1 TeV", "max": "8 TeV", "nbins": 1}
    outcome = brief({"light_curve": {"time_intervals": times, "energy_edges": band}})
    assert "from 0.5 to 8 TeV, and not from 0.1 to 8 TeV" in outcome.stderr
    assert "1 of the light curve's time intervals hold no data" in outcome.stderr


@pytest.mark.parametrize(
    "changes",
    [
        {"light_curve.source": "other"},
        {"light_curve.parameters": {"n_sgima": 2}},
        {"light_curve.time_intervals": {"start": "2010-01-01", "stop": "2010-01-02"}},
    ],
)
@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.slow
def test_a_fault_in_it_is_named_and_the_flux_points_are_kept(brief, plain_brief, changes):
    outcome = brief(changes)
    assert "The light curve is not made" in outcome.stderr
    assert_allclose(outcome.points.flux.data, plain_brief.points.flux.data)
    assert not list(outcome.folder.glob("light_curve*"))


@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.slow
@pytest.mark.oldest
def test_it_and_the_points_end_where_the_events_do(brief):
    band = {"min": "0.5 TeV", "max": "8 TeV", "nbins": 1}
    span = {"min": "1 TeV", "max": "4 TeV"}
    outcome = brief({"light_curve.energy_edges": band, "fit.fit_range": span})
    curve = BasilFluxPoints.read(outcome.folder / "light_curve.fits")
    assert_allclose(curve.energy_axis.edges.to_value("TeV"), [1, 4])
    assert "from 1 to 4 TeV, and not from 0.5 to 8 TeV" in outcome.stderr
    assert_allclose(outcome.points.energy_axis.edges.to_value("TeV"), [1, 2, 4])
    assert is_by_chance(pulls(outcome.points, INJECTED))
    assert outcome.stderr.count("Warning") == 1
