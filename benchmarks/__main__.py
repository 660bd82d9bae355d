"""Make the manual's tables and figures anew: all of them, or those of the named studies."""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.gains import summary
from benchmarks.reporting import ROOT

#: The longest are first, so that the cores finish together.
STUDIES = [
    *("maps.chance", "maps.sources", "maps.gain"),
    *(
        "times.timing",
        "positions.sky",
        "paper",
        "marks.lst",
        "gains.three_d",
        "gains.sensitivity",
        "accuracy.closure",
    ),
    *("times.blocks", "searches.dark_matter", "accuracy.defaults", "accuracy.injection"),
    *("backgrounds.field", "accuracy.approximations", "accuracy.public_data", "costs.reading"),
    *("positions.sky_real", "figures.front_page", "figures.guide"),
]
#: It measures times, and so has the machine to itself.
TIMED = "costs.speed"


def run(name):
    """Run one study in a process of its own, and return whether it succeeded."""
    start = time.perf_counter()
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    outcome = f"FAILED\n{done.stdout}{done.stderr}" if done.returncode else "done"
    print(f"{name}, {(time.perf_counter() - start) / 60:.1f} min: {outcome}", flush=True)
    return not done.returncode


def main():
    every = [*STUDIES, TIMED]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of: {', '.join(every)}")
    parser.add_argument("--n-jobs", type=int, default=1, help="studies that run side by side")
    options = parser.parse_args()
    names = options.studies or every
    if unknown := set(names) - set(every):
        parser.error(f"no study is called {min(unknown)}")
    with ThreadPoolExecutor(options.n_jobs) as pool:
        results = list(pool.map(run, [name for name in names if name != TIMED]))
    results += [run(TIMED)] if TIMED in names else []
    summary.main()
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
