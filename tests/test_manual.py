"""The manual's Python blocks run, and print what it shows. Each may use the quick start's names."""

import contextlib
import copy
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest

import gammapy_basil

from .helpers import pulls

ROOT = Path(__file__).parents[1]
#: A block of code, and its output if one follows.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in sorted((ROOT / "docs").glob("*.md")) if BLOCK.search(page.read_text("utf-8"))
]


def agrees_with_gammapy(names):
    """The quick start's model is Gammapy's own fit to these runs."""
    return np.abs(pulls(names["points"])).max() < 3


def is_the_example_worked_by_hand(names):
    return np.allclose(names["posterior"].pmf(), np.array([120, 252, 252, 96]) / 720)


def fits_gammapys_amplitude(names):
    """Gammapy's own fits give 4.40e-11 within 0.11°, and 4.92e-11 within our 0.25°."""
    amplitude = names["result"].parameters["amplitude"]
    return names["result"].success and 4.40e-11 < amplitude.value < 4.92e-11


def is_steady(names):
    bins = names["equally_significant"].sqrt_ts.data.ravel()
    return np.abs(pulls(names["curve"])).max() < 3.5 and (bins[:-1] >= 10).all()


def counting_finds_no_more_flux(names):
    counted, weighed = names["counted"], names["weighed"]
    return abs(counted.norm.data - weighed.norm.data).item() < 2 * counted.norm_err.data.item()


#: What each page says in its prose.
CLAIMS = {
    "README": agrees_with_gammapy,
    "choosing": counting_finds_no_more_flux,
    "datasets": fits_gammapys_amplitude,
    "field": lambda names: len(names["from_field"]) == len(names["datasets"]),
    "gain": lambda names: names["basil_error"] < names["cut_error"],
    "lightcurves": is_steady,
    "likelihoods": agrees_with_gammapy,
    "method": is_the_example_worked_by_hand,
    "sky": lambda names: names["point"].position.separation(names["region"].center).arcmin < 1.5,
    "time": lambda names: abs(names["drift"].beta.value) < 3 * names["drift"].beta.error,
    "posteriors": lambda names: (
        names["jeffreys"].posteriors[-1].upper_limit() < names["at_95"].posteriors[-1].upper_limit()
    ),
}


def run(page, names):
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), names)
        assert printed.getvalue() == shown
    return names


@pytest.fixture(scope="module")
def quick_start(gammapy_data):
    return run(ROOT / "docs" / "quickstart.md", {})


def test_the_quick_start_finds_the_crab_and_a_limit_in_its_last_bin(quick_start):
    assert agrees_with_gammapy(quick_start)
    assert quick_start["points"].is_ul.data.ravel().tolist() == [False] * 5 + [True]


@pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *(p for p in PAGES if p.stem != "quickstart")],
    ids=lambda p: p.stem,
)
def test_the_examples_show_what_their_page_says(page, quick_start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = quick_start | {"datasets": copy.deepcopy(quick_start["datasets"])}
    assert CLAIMS[page.stem](run(page, names))


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^\.\. auto\w+:: gammapy_basil\.(\w+)",
        (ROOT / "docs" / "api.rst").read_text(),
        re.MULTILINE,
    )
    assert sorted(listed) == gammapy_basil.__all__


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_have_no_outputs_and_use_public_names(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    assert not any(cell.get("outputs") for cell in cells)
    assert "from gammapy_basil." not in "".join(line for cell in cells for line in cell["source"])
