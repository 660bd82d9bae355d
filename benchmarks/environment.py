"""Where the benchmarks find their data, and how they report."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
from astropy.utils import iers

ROOT = Path(__file__).parents[1]
#: Results that the manual includes.
RESULTS, FIGURES = ROOT / "docs" / "results", ROOT / "docs" / "figures"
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


def run_parts(names):
    """Run the functions called report_PART among a study's names: all, or those asked for."""
    parts = {name[7:]: part for name, part in names.items() if name.startswith("report_")}
    parser = argparse.ArgumentParser(description=names["__doc__"])
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    for name in parser.parse_args().parts or parts:
        parts[name]()


def read_report(name):
    """Return a table that `report` stored, as a dict for each row."""
    lines = (RESULTS / f"{name}.md").read_text(encoding="utf-8").splitlines()
    header, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
    return [dict(zip(header, row, strict=True)) for row in rows]


def save(figure, name):
    """Store a figure for the manual."""
    figure.savefig(FIGURES / f"{name}.png", dpi=200)
    plt.close(figure)


def credit_hess(figure, what):
    """Say below a figure what it shows, and whose data these are."""
    credit = f"{what}. Data: HESS DL3 DR1, H.E.S.S. collaboration"
    figure.supxlabel(credit, x=0.995, ha="right", fontsize=8, color="0.35")


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in ("gammapy", "numpy", "scipy"))
    processor = names[0] if names else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}."
