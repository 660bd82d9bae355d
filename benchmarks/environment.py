"""Where the benchmarks find their data, and how they report."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

from astropy.utils import iers

ROOT = Path(__file__).parents[1]
#: Results that the manual includes.
RESULTS = ROOT / "docs" / "results"
TABLES = Path(os.environ.get("INSTRUMENT_TABLES", ROOT / "../shared/instrument-tables"))
os.environ.setdefault("GAMMAPY_DATA", str(ROOT / "../shared/gammapy-data"))
iers.conf.auto_download = False


def report(name, header, rows, footer=""):
    """Print a Markdown table, and store it for the manual."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    text += f"\n{footer}\n" if footer else ""
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in ("gammapy", "numpy", "scipy"))
    processor = names[0] if names else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}."
