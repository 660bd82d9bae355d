"""From simulated DL2 events, through lstchain's commands and ours, to a known spectrum."""

import argparse
import json
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

import astropy.units as u
import numpy as np
import yaml
from astropy.time import Time
from gammapy.modeling.models import Models, SkyModel
from scipy import stats

from benchmarks.reporting import ROOT, report
from gammapy_basil import BasilFluxPoints
from gammapy_basil.utils.parallel import run_tasks
from testbed import telescope

from . import cuts
from .cuts import AXIS, EDGES, TRUE_AXIS
from .tools import Tools, file_of, simulation

#: Two wobble runs each, at zenith angles of about 17° and 41°.
STARTS = Time(["2022-01-02T00:50:00", "2022-01-02T02:40:00"])
DURATION, N_THROWN, RADIUS = 1200, 15_000_000, 0.25
GLOBAL = ["--global-gh-cut=0.1"]
BY_ENERGY = ["--energy-dependent-gh", "--gh-efficiency=0.95"]
LOOSE = {
    "Full enclosure, global cut": GLOBAL,
    "Full enclosure, cut by energy": BY_ENERGY,
    "Point-like, global cuts": [*GLOBAL, "--point-like", "--global-theta-cut=0.2"],
    "Point-like, cuts by energy": [*BY_ENERGY, "--point-like", "--energy-dependent-theta"],
}
#: lstchain's usual cuts keep these shares of the gammas in gammaness, and 70% in θ.
EFFICIENCIES = 0.4, 0.7, 0.9
USUAL = ["--point-like", "--energy-dependent-gh", "--energy-dependent-theta"]
#: The source in Crab units. It is so bright that a bias of a few per cent shows. A fainter one is
#: what is left with every so manyth of its events.
BRIGHT, FAINTER = 20, (1, 0.2)
#: The gain is a mean over so many such samples, which share the background.
N_SAMPLES = 5


def write_events(tools):
    """Write the DL2 files, and return each simulation's with its runs'."""
    rng, runs_by_simulation = np.random.default_rng(61), {}
    for index, start in enumerate(STARTS):
        node, name = telescope.pointing_at(start + DURATION * u.s), f"dl2_gamma_{index}.h5"
        runs = [
            telescope.Run(
                2 * index + n + 1, start + n * (DURATION + 10) * u.s, DURATION, angle, node
            )
            for n, angle in enumerate([0, 180])
        ]
        tables = {file_of(run): telescope.observe(run, telescope.crab(BRIGHT), rng) for run in runs}
        runs_by_simulation[name] = list(tables)
        tools.write_dl2(tables | {name: simulation(N_THROWN, node, rng)})
    return runs_by_simulation


def command(tools, *arguments):
    """Run one of our commands, and return its warnings."""
    line = [sys.executable, "-m", "gammapy_basil.cli", *map(str, arguments), "--overwrite"]
    done = subprocess.run(line, cwd=tools.folder, capture_output=True, text=True)
    print(done.stdout, done.stderr, sep="", file=sys.stderr)
    done.check_returncode()
    return [text for text in done.stderr.splitlines() if text.startswith("Warning")]


def _bounds(edges):
    return {"min": str(edges[0]), "max": str(edges[-1]), "nbins": len(edges) - 1}


def analyse(tools, folder, scale, psf=None):
    """Return the flux points of our ``run`` command."""
    lon, lat = (f"{angle.deg} deg" for angle in (telescope.SOURCE.ra, telescope.SOURCE.dec))
    config = {
        "observations": {"datastore": str(folder), "required_irf": ["aeff", "edisp"]},
        "datasets": {
            "type": "1d",
            "stack": True,
            "geom": {
                "axes": {"energy": _bounds(AXIS.edges), "energy_true": _bounds(TRUE_AXIS.edges)}
            },
            "on_region": {"frame": "icrs", "lon": lon, "lat": lat, "radius": f"{RADIUS} deg"},
            "containment_correction": True,
            "background": {"method": "reflected"},
            "safe_mask": {"methods": []},
        },
        "flux_points": {"energy": _bounds(EDGES), "source": "source"},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    spectrum = cuts.start_model(scale)
    Models([SkyModel(spectrum, name="source")]).write(folder / "model.yaml", overwrite=True)
    options = ["--model", folder / "model.yaml", "--template", "gammaness.fits"]
    options += ["--psf", psf] if psf else []
    command(tools, "run", folder / "config.yaml", "-o", folder / "results", *options)
    return BasilFluxPoints.read(folder / "results" / "flux_points.fits")


def over_truth(points, name, scale):
    """Return a quantity of each point, over the true flux in its bin."""
    truth = telescope.crab(scale).integral(EDGES[:-1], EDGES[1:])
    return (points[name].quantity.ravel() / truth).to_value("")


def closure(tools, folder, scale, psf, is_ours):
    """Return the mean of found over injected, and how well the points agree with the truth."""
    folder = folder if scale == BRIGHT else cuts.thinned(folder, round(BRIGHT / scale))
    points = analyse(tools, folder, scale, psf) if is_ours else cuts.flux_points(folder, scale)
    ratio, error = (over_truth(points, name, scale) for name in ("flux", "flux_err"))
    chi2, weights = (((ratio - 1) / error) ** 2).sum(), error**-2.0
    overall = f"{np.average(ratio, weights=weights):.3f} ± {weights.sum() ** -0.5:.3f}"
    return [overall, f"{chi2:.1f} ({stats.chi2.sf(chi2, ratio.size):.2f})"]


def errors_and_ts(tools, loose, usual, scale, first):
    """Return each point's upward error and TS as (analysis, 2, point), with ours first."""
    loose, *usual = (cuts.thinned(f, round(BRIGHT / scale), first) for f in (loose, *usual))
    results = [analyse(tools, loose, scale), *(cuts.flux_points(f, scale) for f in usual)]
    return [
        [over_truth(p, "flux_errp", scale), (p.ts.data * (p.norm.data > 0)).ravel()]
        for p in results
    ]


def gain_rows(scale, samples):
    """Compare with lstchain's 70% cuts, and with the best of its cuts in each point."""
    (own, *errors), (own_ts, *ts) = np.mean(samples, axis=0).swapaxes(0, 1)
    others = {
        "Keeps 70%": (errors[1], ts[1]),
        "Best in each point": (np.min(errors, axis=0), np.max(ts, axis=0)),
    }
    return [
        [
            f"{scale:g} Crab",
            cut,
            *(f"{x:.2f}" for x in own / error),
            f"{np.sqrt(own_ts.sum() / other.sum()):.2f}",
        ]
        for cut, (error, other) in others.items()
    ]


def make_dl3(tools, runs_by_simulation, name, options):
    folder = tools.folder / name
    return (
        folder
        if (folder / "hdu-index.fits.gz").exists()
        else tools.make_dl3(name, runs_by_simulation, options)
    )


def study(tools, n_jobs):
    listing = tools.folder / "runs.json"
    if not listing.exists():
        listing.write_text(json.dumps(write_events(tools)))
    runs = json.loads(listing.read_text())
    # --psf takes one file, so the point-like runs are those of one pointing.
    first = dict([next(iter(runs.items()))])
    tasks = [
        (tools, first if "--point-like" in options else runs, f"loose_{number}", options)
        for number, options in enumerate(LOOSE.values())
    ]
    for share in EFFICIENCIES:
        options = [*USUAL, f"--gh-efficiency={share}", "--theta-containment=0.7"]
        tasks.append((tools, runs, f"usual_{share}", options))
    folders = run_tasks(make_dl3, tasks, n_jobs, None, "lstchain")
    loose, usual = folders[: len(LOOSE)], folders[len(LOOSE) :]

    command(tools, "template", *runs, "--config", tools.config, "-o", "gammaness.fits")
    psfs = [None, None, *(folder / "irf_0.fits.gz" for folder in loose[:2])]
    cases = {name: (f, psf, True) for name, f, psf in zip(LOOSE, loose, psfs, strict=True)}
    cases["Gammapy, with cuts that keep 70%"] = usual[1], None, False
    rows = []
    for name, (folder, psf, is_ours) in cases.items():
        tasks = [(tools, folder, scale, psf, is_ours) for scale in (BRIGHT, 1)]
        bright, crab = run_tasks(closure, tasks, n_jobs, None, name)
        rows.append([name, *bright, *crab])
    header = ["Responses", f"{BRIGHT} Crab: found / injected", "χ² (p)", "1 Crab", "χ² (p)"]
    report("lst", header, rows)

    rows = []
    for scale in FAINTER:
        tasks = [(tools, loose[1], usual, scale, first) for first in range(N_SAMPLES)]
        rows += gain_rows(scale, run_tasks(errors_and_ts, tasks, n_jobs, None, "Samples"))
    errors = [f"{low:.2g}–{high:.2g} TeV" for low, high in pairwise(EDGES.value)]
    report("lst_gain", ["Source", "Gammapy's cut", *errors, "√ΣTS"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-lstchain")
    parser.add_argument("--folder", type=Path, help="Keep the files here, and use those it has.")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.folder or Path(scratch)).absolute()
        folder.mkdir(exist_ok=True)
        study(Tools(options.environment, folder), options.n_jobs)


if __name__ == "__main__":
    main()
