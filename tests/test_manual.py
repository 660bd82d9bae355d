"""The Python blocks of the README and the manual run. Each may use the quick start's names."""

import copy
import json
import re
from pathlib import Path

import pytest

import gammapy_basil

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in sorted((ROOT / "docs").glob("*.md")) if BLOCK.search(page.read_text("utf-8"))
]


def run(page, names):
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    return names


@pytest.fixture(scope="module")
def quick_start(gammapy_data):
    return run(ROOT / "docs" / "quickstart.md", {})


@pytest.mark.filterwarnings("ignore::gammapy_basil.BasilWarning")
@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *(p for p in PAGES if p.stem != "quickstart")],
    ids=lambda p: p.stem,
)
def test_the_examples_run(page, quick_start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = quick_start | {"datasets": copy.deepcopy(quick_start["datasets"])}
    assert run(page, names)["points"].success.data.any()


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
