"""From simulated DL2 events, through lstchain's commands and ours, to a known spectrum."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import astropy.units as u
import numpy as np
import yaml
from astropy.time import Time
from gammapy.modeling.models import Models, SkyModel
from scipy import stats

from gammapy_basil import BasilFluxPoints
from gammapy_basil.utils.parallel import run_tasks

from ..environment import ROOT, report
from . import cuts, telescope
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
#: A faint source is what is left with every so manyth of the source's events.
THINNING = 20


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
        tables = {file_of(run): telescope.observe(run, telescope.crab(), rng) for run in runs}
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


def analyse(tools, folder, is_faint=False, psf=None, runs=()):
    """Return the flux points of our ``run`` command."""
    lon, lat = (f"{angle.deg} deg" for angle in (telescope.SOURCE.ra, telescope.SOURCE.dec))
    responses = ["aeff", "edisp"]
    config = {
        "observations": {
            "datastore": str(folder),
            "required_irf": responses,
            "obs_ids": list(runs),
        },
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
    spectrum = cuts.start_model(is_faint)
    Models([SkyModel(spectrum, name="source")]).write(folder / "model.yaml", overwrite=True)
    options = ["--model", folder / "model.yaml", "--template", "gammaness.fits"]
    options += ["--psf", psf] if psf else []
    command(tools, "run", folder / "config.yaml", "-o", folder / "results", *options)
    return BasilFluxPoints.read(folder / "results" / "flux_points.fits")


def over_truth(points, scale=1.0):
    """Return each point's flux and error, over the true flux in its bin."""
    truth = telescope.crab(scale).integral(EDGES[:-1], EDGES[1:])
    return ((x.quantity.ravel() / truth).to_value("") for x in (points.flux, points.flux_err))


def closure_row(name, points):
    ratio, error = over_truth(points)
    chi2, weights = (((ratio - 1) / error) ** 2).sum(), error**-2.0
    overall = f"{np.average(ratio, weights=weights):.3f} ± {weights.sum() ** -0.5:.3f}"
    chance = stats.chi2.sf(chi2, ratio.size)
    return [name, overall, f"{chi2:.1f} / {ratio.size}", f"{chance:.2f}"]


def gain_rows(name, ours, theirs, scale):
    """Compare the errors over the truth, and the significance, with the best cut in each point."""
    _, own = over_truth(ours, scale)
    errors = np.array([list(over_truth(points, scale))[1] for points in theirs])
    own_ts, ts = ours.ts.data.ravel(), np.array([points.ts.data.ravel() for points in theirs])
    ts *= np.array([points.norm.data.ravel() > 0 for points in theirs])
    others = {
        "70% of the gammas": (errors[1], ts[1]),
        "Best in each point": (errors.min(0), ts.max(0)),
    }
    return [
        [
            name,
            cut,
            *(f"{x:.2f}" for x in np.quantile(own / error, [0, 0.5, 1])),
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
    ours = [analyse(tools, folder, psf=psf) for folder, psf in zip(loose, psfs, strict=True)]
    theirs = [cuts.flux_points(folder) for folder in usual]
    faint = analyse(tools, cuts.thinned(loose[1], THINNING), is_faint=True)
    their_faint = [cuts.flux_points(cuts.thinned(folder, THINNING), True) for folder in usual]

    rows = [closure_row(name, points) for name, points in zip(LOOSE, ours, strict=True)]
    rows.append(closure_row("Gammapy, with the 70% cuts", theirs[1]))
    report("lst", ["Responses", "Found over injected", "χ² / points", "p"], rows)
    rows = gain_rows("Crab", ours[1], theirs, 1.0)
    rows += gain_rows(f"{1 / THINNING:.0%} of that", faint, their_faint, 1 / THINNING)
    header = ["Source", "Gammapy's cut", "Error: best", "Median", "Worst", "√ΣTS"]
    report("lst_gain", header, rows)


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
