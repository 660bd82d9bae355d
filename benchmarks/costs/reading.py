"""The memory that ten million simulated gammas take."""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
from numpy.lib import recfunctions

from benchmarks.reporting import ROOT, report

SAMPLES = ROOT / "tests" / "data" / "lst"
N_EVENTS, CHUNK = 10_000_000, 250_000
#: Real files of lstchain have about so many columns beyond the sample's.
N_UNUSED = 60
#: Each prints its process's peak memory in kB.
PEAK = "; import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
READ = "import gammapy_basil; gammapy_basil.read_simulation({path!r}, algorithms={names!r})"
COMMAND = "from gammapy_basil.cli import main; main({words!r}, standalone_mode=False)"


def enlarge(sample, path, n_unused):
    """Write a file whose tables of events repeat a sample's, under ever new event numbers."""
    with h5py.File(sample) as source, h5py.File(path, "w") as target:
        for name in source:
            source.copy(name, target)
        names = []
        source.visit(names.append)
        tables = {name: source[name] for name in names if isinstance(source[name], h5py.Dataset)}
        tables = {name: t for name, t in tables.items() if "event_id" in (t.dtype.names or ())}
        repeats = -(-N_EVENTS // max(map(len, tables.values())))
        step = 1 + max(int(table["event_id"].max()) for table in tables.values())
        for name, table in tables.items():
            unused = np.zeros(len(table), [(f"unused_{n}", float) for n in range(n_unused)])
            rows = (
                recfunctions.merge_arrays([table[:], unused], flatten=True)
                if n_unused
                else table[:]
            )
            del target[name]
            size = repeats * rows.size
            large = target.create_dataset(name, size, rows.dtype, **hdf5plugin.Blosc())
            large.attrs.update({k: v for k, v in table.attrs.items() if k.endswith("_UNIT")})
            for start in range(0, size, CHUNK):
                copy, row = np.divmod(np.arange(start, min(start + CHUNK, size)), rows.size)
                chunk = rows[row]
                chunk["event_id"] = chunk["event_id"] + step * copy
                large[start : start + CHUNK] = chunk


def peak(code):
    done = subprocess.run([sys.executable, "-c", code + PEAK], stdout=subprocess.PIPE, check=True)
    return f"{int(done.stdout.split()[-1]) / 1e6:.2f} GB"


def main():
    rows = []
    for tool, names, n_unused in [("lstchain", [], N_UNUSED), ("ctapipe", ["Forest"], 0)]:
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder) / "gammas.h5")
            # In a process of its own, since a child's peak starts from its parent's.
            code = "from benchmarks.costs.reading import *; "
            code += f"enlarge(SAMPLES / 'simulated_{tool}.h5', "
            peak(f"{code}{path!r}, {n_unused})")
            words = ["template", path, "-o", f"{path}.fits", *(f"--algorithm={n}" for n in names)]
            steps = "import gammapy_basil", READ.format(path=path, names=names)
            rows.append([tool, *map(peak, steps), peak(COMMAND.format(words=words))])
    report("reading", ["File", "The import alone", "`read_simulation`", "`template`"], rows)


if __name__ == "__main__":
    main()
