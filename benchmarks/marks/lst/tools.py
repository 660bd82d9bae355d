"""Running lstchain's commands, from an environment of their own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from testbed import telescope

#: lstchain pins Gammapy 1.3, which fails to import with regions 0.12.
PACKAGES = ["lstchain==0.12.*", "regions<0.12"]
#: The config of docs/exporting.md.
CONFIG = {
    "EventSelector": {
        "filters": {"intensity": [50, float("inf")], "r": [0, 1], "event_type": [32, 32]}
    },
    "DL3Cuts": {"min_gh_cut": 0.02, "max_theta_cut": 0.28, "fill_theta_cut": 0.28},
    "DataBinning": {
        "true_energy_n_bins": 50,
        "energy_migration_n_bins": 60,
        "source_offset_max": 2.5,
        "source_offset_n_edges": 251,
    },
}


class Tools:
    """Writes files into a folder. The environment is made if it is not there."""

    def __init__(self, environment, folder, config=CONFIG):
        self.bin, self.folder = Path(environment).absolute() / "bin", Path(folder)
        if not (self.bin / "lstchain_create_irf_files").exists():
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
            subprocess.run([self.bin / "pip", "install", "--quiet", *PACKAGES], check=True)
        self.config = self.folder / "lstchain.json"
        self.config.write_text(json.dumps(config, indent=2) + "\n")
        # The tools' astropy must not download the Earth-rotation table.
        settings = self.folder / "settings" / "astropy" / "astropy.cfg"
        settings.parent.mkdir(parents=True, exist_ok=True)
        settings.write_text("[utils.iers.iers]\nauto_download = False\n")

    def call(self, command, *arguments):
        variables = os.environ | {
            "XDG_CONFIG_HOME": str(self.folder / "settings"),
            "PYTHONPATH": "",
        }
        line = [self.bin / command, *map(str, arguments)]
        done = subprocess.run(line, cwd=self.folder, env=variables, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stderr[-3000:]}")

    def step(self, name, *paths):
        self.call("python", Path(__file__).with_name("pipelines.py"), name, *paths)

    def write_dl2(self, tables, step="write_lstchain"):
        """Write tables of events, given by their files' names, with a pipeline's own writer."""
        paths = []
        for name, events in tables.items():
            np.savez(self.folder / f"{name}.npz", **events)
            paths += [f"{name}.npz", name]
        self.step(step, *paths)

    def as_lstchain_reads(self, name):
        """Return the file with a simulation's events after lstchain's own reader and cuts."""
        self.step("read_lstchain", name, self.config.with_suffix(".npz"))
        return self.config.with_suffix(".npz")

    def make_dl3(self, name, runs_by_simulation, options):
        """Make the responses, the DL3 files and their index, and return their folder."""
        folder = self.folder / name
        folder.mkdir()
        for number, (simulation, runs) in enumerate(runs_by_simulation.items()):
            responses = f"irf_{number}.fits.gz"
            files = "-g", simulation, "-o", folder / responses, "--config", self.config
            self.call("lstchain_create_irf_files", *files, *options)
            for run in runs:
                files = "-d", run, "-o", folder, "-i", folder, "-p", responses
                source = (
                    f"--source-ra={telescope.SOURCE.ra.deg}deg",
                    f"--source-dec={telescope.SOURCE.dec.deg}deg",
                )
                self.call(
                    "lstchain_create_dl3_file",
                    *files,
                    "--source-name=simulated",
                    *source,
                    "--config",
                    self.config,
                )
        self.call("lstchain_create_dl3_index_files", "-d", folder, "-p", "dl3*.fits")
        return folder


def simulation(n_thrown, pointing, rng):
    """Return `telescope.simulation` with the header that `pipelines` writes."""
    header = [n_thrown, *telescope.THROWN, telescope.IMPACT, telescope.WOBBLE]
    return telescope.simulation(n_thrown, pointing, rng) | {"header": header}


def file_of(run):
    return f"dl2_LST-1.Run{run.number:05d}.h5"
