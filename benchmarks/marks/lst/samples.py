"""Write the tests' small samples with the real tools."""

import argparse
import gzip
import shutil
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.time import Time

from benchmarks.reporting import ROOT
from testbed import telescope

from .tools import CONFIG, Tools, file_of, simulation

SAMPLES = ROOT / "tests" / "data" / "lst"
START = Time("2022-01-02T01:00:00")
#: The source in Crab units, the run's length in s, and the lowest energy of its events in TeV.
FLUX, DURATION, LOWEST = telescope.SAMPLE_FLUX, 60, 0.25
OPTIONS = {
    "full": ["--energy-dependent-gh", "--gh-efficiency=0.8"],
    "point": ["--point-like", "--global-gh-cut=0.4", "--global-theta-cut=0.2"],
}


def _thinned(events, keep):
    return {name: x if name == "header" else x[keep] for name, x in events.items()}


def write_samples(tools):
    rng, node = np.random.default_rng(0), telescope.pointing_at(START)
    run = telescope.Run(1, START, DURATION, 0, node)
    small = simulation(40_000, node, rng)
    small = {
        name: x if name == "header" or x.dtype != float else np.float32(x)
        for name, x in small.items()
    }
    tables = {
        "large.h5": simulation(3_000_000, node, rng),
        "simulated_lstchain.h5": small,
        file_of(run): telescope.observe(run, telescope.crab(FLUX), rng, LOWEST),
    }
    tools.write_dl2(tables)
    tools.write_dl2({"simulated_ctapipe.h5": _thinned(small, slice(300))}, "write_ctapipe")

    shutil.rmtree(SAMPLES, ignore_errors=True)
    SAMPLES.mkdir()
    shutil.copy(tools.as_lstchain_reads("simulated_lstchain.h5"), SAMPLES / "as_lstchain_reads.npz")
    for name in ("simulated_lstchain.h5", "simulated_ctapipe.h5", tools.config.name):
        shutil.copy(tools.folder / name, SAMPLES)
    for name, options in OPTIONS.items():
        made, kept = tools.make_dl3(name, {"large.h5": [file_of(run)]}, options), SAMPLES / name
        kept.mkdir()
        shutil.copy(made / "obs-index.fits.gz", kept)
        (events,) = made.glob("dl3*.fits")
        (kept / f"{events.name}.gz").write_bytes(gzip.compress(events.read_bytes()))
        with fits.open(made / "hdu-index.fits.gz") as index:
            del index[1].header["BASE_DIR"]  # so that the folder may move
            columns = [c for c in index[1].columns if c.name != "FILE_NAME"]
            names = fits.Column(
                "FILE_NAME", "40A", array=[f"{events.name}.gz"] * len(index[1].data)
            )
            index[1] = fits.BinTableHDU.from_columns([*columns, names], index[1].header)
            index.writeto(kept / "hdu-index.fits.gz")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-lstchain")
    coarse = {"true_energy_n_bins": 35, "source_offset_max": 2, "source_offset_n_edges": 101}
    with tempfile.TemporaryDirectory() as folder:
        config = CONFIG | {"DataBinning": coarse}
        write_samples(Tools(parser.parse_args().environment, folder, config))


if __name__ == "__main__":
    main()
