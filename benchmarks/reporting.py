"""Where the benchmarks find their data, and how they report."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.utils import iers

ROOT = Path(__file__).parents[1]
#: Where ``results/`` and ``figures/`` are written: by default, into the manual.
OUTPUT = ROOT / "docs"
os.environ.setdefault("GAMMAPY_DATA", str(ROOT / "../shared/gammapy-data"))
iers.conf.auto_download = False


def instrument_tables():
    """Return the folder of the published tables that benchmarks/README.md lists."""
    folder = Path(os.environ.get("INSTRUMENT_TABLES", ROOT / "../shared/instrument-tables"))
    if not folder.is_dir():
        raise SystemExit("Set INSTRUMENT_TABLES to the folder that benchmarks/README.md describes.")
    return folder


def path_of(name):
    """Return where a table or a figure with this file name belongs."""
    folder = OUTPUT / ("figures" if name.endswith(".png") else "results")
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def report(name, header, rows, footer=""):
    """Print a Markdown table, and store it for the manual."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    text += f"\n{footer}\n" if footer else ""
    path_of(f"{name}.md").write_text(text, encoding="utf-8")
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
    lines = path_of(f"{name}.md").read_text(encoding="utf-8").splitlines()
    header, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
    return [dict(zip(header, row, strict=True)) for row in rows]


def save(figure, name):
    """Store a figure for the manual."""
    figure.savefig(path_of(f"{name}.png"), dpi=200)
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


def bootstrap(statistic, *samples):
    """Return a statistic and its error. Trials are redrawn whole, which keeps their pairing."""
    size = len(samples[0])
    draws = np.random.default_rng(0).integers(size, size=(400, size))
    values = [statistic(*(sample[rows] for sample in samples)) for rows in draws]
    return statistic(*samples), np.std(values, axis=0)


def plus_minus(value, error, digits=3):
    return f"{value:z.{digits}f} ± {error:.{digits}f}".replace("-", "−")


def percent(value, error, digits=1):
    return plus_minus(100 * value, 100 * error, digits) + "%"


def panels(rows, columns, size=(4.6, 3.3), **kwargs):
    figsize = (size[0] * columns, size[1] * rows)
    return plt.subplots(rows, columns, figsize=figsize, layout="constrained", **kwargs)
