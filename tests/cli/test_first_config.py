"""A first config, and the command's own words."""

import re
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from gammapy.modeling.models import GaussianTemporalModel, Models, SkyModel

import gammapy_basil
from gammapy_basil.cli import main
from gammapy_basil.cli.wording import IN_COMMAND
from gammapy_basil.simulation.observation import START, TARGET

from .conftest import INJECTED, ONE_RUN, invoke, is_by_chance, pulls

FIELD = {"datasets.background.method": "fov_background"}


def written(data, path, *position):
    arguments = ["config", data, "--position", *position, "--output", path, "--name", "Crab: M1"]
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.oldest
@pytest.mark.slow
def test_a_first_config_gives_the_crab(gammapy_data, tmp_path, blank_pictures):
    path = tmp_path / "config.yaml"
    assert (
        written(gammapy_data / "hess-dl3-dr1", path, TARGET.ra.deg, TARGET.dec.deg).exit_code == 0
    )
    outcome = invoke(path, tmp_path / "results")
    assert "Runs: 23523, 23526, 23559, 23592" in outcome.stdout and "Warning" not in outcome.stderr
    flux = np.exp(
        np.interp(
            0, np.log(outcome.points.energy_ref.value), np.log(outcome.points.dnde.data.ravel())
        )
    )
    assert flux == pytest.approx(4.5e-11, rel=0.2)


@pytest.mark.slow
def test_a_run_that_points_at_the_source_gets_the_whole_camera(store, tmp_path):
    assert written(store, tmp_path / "c.yaml", TARGET.ra.deg, TARGET.dec.deg).exit_code == 0
    settings = yaml.safe_load((tmp_path / "c.yaml").read_text(encoding="utf-8"))
    assert settings["datasets"]["background"]["method"] == "fov_background"
    assert settings["flux_points"]["source"] == "Crab: M1"
    assert "--overwrite" in written(store, tmp_path / "c.yaml", 83, 22).stderr


@pytest.mark.parametrize(
    ("position", "words"), [((200, 0), "the nearest is"), ((22, 99), "RA and Dec")]
)
def test_a_position_without_runs_is_named(store, tmp_path, position, words):
    assert words in written(store, tmp_path / "c.yaml", *position).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_totals_are_printed_and_kept(run, blank_pictures):
    outcome = run(ONE_RUN)
    sigma, hours, n_on = re.search(
        r"(\S+) sigma. Live time: (\S+) h.\nIn the On region: (\d+)", outcome.stdout
    ).groups()
    assert float(sigma) == pytest.approx(outcome.points.ts.data.sum() ** 0.5, rel=0.03)
    assert (float(hours), int(n_on)) == (0.5, outcome.points.counts.data.sum())
    assert f"{sigma} sigma" in (outcome.folder / "summary.txt").read_text(encoding="utf-8")
    assert {x.stem for x in outcome.folder.glob("*.pdf")} == {"violin", "diagnostics", "theta2"}


@pytest.mark.slow
def test_a_temporal_model_is_fitted_to_the_events_times(run, tmp_path, blank_pictures):
    middle = (START + 75 * u.min).utc.mjd * u.d
    flare = GaussianTemporalModel(t_ref=middle, sigma="0.2 h")
    flare.t_ref.frozen = True
    Models([SkyModel(INJECTED.copy(), temporal_model=flare, name="crab")]).write(
        tmp_path / "m.yaml"
    )
    outcome = run(ONE_RUN, "--model", tmp_path / "m.yaml")
    assert "Likelihood" not in outcome.stderr and outcome.code == 0
    (fitted,) = Models.read(outcome.folder / "fitted_model.yaml")
    assert abs(fitted.temporal_model.sigma.quantity) > 0.3 * u.h  # the source is steady


@pytest.mark.slow
def test_gammapys_scaling_of_a_background_model_is_not_needed(run, blank_pictures):
    parameters = {"method": "scale", "max_offset": "1.15 deg"}
    outcome = run(ONE_RUN | FIELD | {"datasets.background.parameters": parameters})
    assert "parameters.method is not applied" in outcome.stderr
    assert is_by_chance(pulls(outcome.points, INJECTED))


@pytest.mark.parametrize("section", ["background", "safe_mask"])
def test_an_unknown_parameter_is_named_as_a_key(run, section):
    stderr = run({f"datasets.{section}.parameters": {"colour": 1}}).stderr
    assert f"datasets.{section}.parameters: unknown key colour" in stderr


def test_each_phrase_that_the_command_rewords_is_one_of_the_librarys():
    paths = (x for x in Path(gammapy_basil.__file__).parent.rglob("*.py") if x.stem != "wording")
    text = re.sub(r'"\s+f?"', "", "".join(x.read_text(encoding="utf-8") for x in paths))
    assert [phrase for phrase in IN_COMMAND if phrase not in text] == []


@pytest.mark.slow
@pytest.mark.parametrize("section", [None, {}])
def test_an_empty_section_asks_for_a_light_curve(run, section, blank_pictures):
    assert (run(ONE_RUN | {"light_curve": section}).folder / "light_curve.fits").exists()
