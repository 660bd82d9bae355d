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
from benchmarks.reporting import read_report

from .helpers import events, pulls, values

ROOT = Path(__file__).parents[1]
#: A block of code, and its output if one follows.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
TIME = "Time to a detection over the cut's"
PAGES = [
    page for page in sorted((ROOT / "docs").glob("*.md")) if BLOCK.search(page.read_text("utf-8"))
]


def agrees_with_gammapy(names):
    """The quick start's model is Gammapy's own fit to these runs."""
    return np.abs(pulls(names["points"])).max() < 3


def is_the_example_worked_by_hand(names):
    return np.allclose(names["posterior"].pmf(), np.array([120, 252, 252, 96]) / 720)


def fits_gammapys_amplitude(names):
    """Gammapy's own fit within our 0.25° gives 4.92e-11."""
    amplitude = names["result"].parameters["amplitude"]
    return names["result"].success and abs(amplitude.value - 4.92e-11) < amplitude.error


def is_steady(names):
    bins = names["equally_significant"].sqrt_ts.data.ravel()
    assert abs(names["drift"].beta.value) < 3 * names["drift"].beta.error
    return np.abs(pulls(names["curve"])).max() < 3.5 and (bins[:-1] >= 10).all()


def counting_finds_no_more_flux(names):
    counted, weighed = names["counted"], names["weighed"]
    return (
        abs(pulls(weighed, values(counted))) < 1 and weighed.norm_err.data > counted.norm_err.data
    )


def finds_a_simulated_width(names):
    for seed, dataset in enumerate(names["datasets"]):
        dataset.fake(dataset.background, seed, likelihood=gammapy_basil.PSFLikelihood(scale=1.1))
    ((code, _),) = BLOCK.findall((ROOT / "docs" / "systematics.md").read_text("utf-8"))
    exec(code, names)
    return abs(np.log(names["scale"] / 1.1)) < 3.5 * names["error"] < 0.3


def favours_gammas(names):
    """The two samples' beta densities are equal at a gammaness of 0.5."""
    marks = events([0.35, 0.9])
    marks["THETA2"] = 0.01
    low, high = names["gammaness"].log_ratio(marks)
    return low < 0 < high


def recipes_agree(names):
    """Gammapy's own power law has an index of 2.6 to 2.7, with an error of 0.06."""
    low, index, high = (names[key] for key in ("index_low", "index", "index_high"))
    is_tabulated = Path("points.tex").read_text().count("\\\\\n") >= 6 and names["both"].success
    return is_tabulated and 2.5 < index < 2.8 and 0.08 < high - low < 0.17


#: What each page says in its prose.
CLAIMS = {
    "README": agrees_with_gammapy,
    "choosing": counting_finds_no_more_flux,
    "dark_matter": lambda names: names["limits"].to_table()["sqrt_ts"].max() < 3,
    "datasets": fits_gammapys_amplitude,
    "field": lambda names: len(names["from_field"]) == len(names["datasets"]),
    "lightcurves": is_steady,
    "likelihoods": favours_gammas,
    "maps": lambda names: names["peak"]["p_value"] < 1e-100,
    "sensitivity": lambda names: set(names["curve"]["criterion"]) >= {"significance", "gamma"},
    "method": is_the_example_worked_by_hand,
    "recipes": recipes_agree,
    "sky": lambda names: names["point"].position.separation(names["region"].center).arcmin < 1.5,
    "systematics": finds_a_simulated_width,
    "migrating": lambda names: (
        names["jeffreys"].posteriors[-1].upper_limit() < names["at_95"].posteriors[-1].upper_limit()
    ),
}


def run(page, names):
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), names)
        assert printed.getvalue() == shown or "Sampler(" in code  # which reports its progress
    return names


@pytest.fixture(scope="module")
def quick_start(gammapy_data):
    return run(ROOT / "docs" / "quickstart.md", {})


def test_the_quick_start_finds_the_crab_and_a_limit_in_its_last_bin(quick_start):
    assert agrees_with_gammapy(quick_start)
    assert quick_start["points"].is_ul.data.ravel().tolist() == [False] * 5 + [True]


@pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *(p for p in PAGES if p.stem != "quickstart")],
    ids=lambda p: p.stem,
)
def test_the_examples_show_what_their_page_says(page, quick_start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = quick_start | {"datasets": copy.deepcopy(quick_start["datasets"])}
    assert CLAIMS[page.stem](run(page, names))


@pytest.mark.parametrize(
    "page",
    sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/results/summary.md")]),
    ids=lambda p: p.stem,
)
def test_links_work_in_a_clone(page):
    text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists() and "docs/notebooks" not in target.as_posix(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_the_readmes_figures_are_those_of_the_tables():
    def numbers(table, row, column):
        (cell,) = (each[column] for each in read_report(table) if row in next(iter(each.values())))
        return [float(x) for x in re.findall(r"\d+\.?\d*", cell)]

    (significance, _), (error, _) = (
        numbers("public_data", "H.E.S.S. Crab, 1", f"{name} over the cut's")
        for name in ("√ΣTS", "Relative error")
    )
    times = numbers("summary", "A faint source", TIME)
    errors = numbers("summary", "A faint source", "Error over the cut's")
    targets = read_report("dark_matter_gain")
    limits = [float(x) for row in targets for x in list(row.values())[1:]]
    sentences = [
        f"significance is {significance - 1:.0%} higher",
        f"errors are {1 - error:.0%} smaller",
        f"needs {times[0]:.0%} to {times[1]:.0%} of the observing time",
        f"shrink by {1 - errors[1]:.0%} to {1 - errors[0]:.0%}",
        f"needs about {numbers('summary', 'With gammaness', TIME)[-1]:.0%} of",
        f"{1 - max(limits):.0%} to {1 - min(limits):.0%} stronger",
        f"come {numbers('speed', 'Nine Crab points', 'Ratio')[0]:.0f} times as fast",
    ]
    text = " ".join((ROOT / "README.md").read_text("utf-8").split())
    assert [each for each in sentences if each not in text] == []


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
