"""Options and repeated trials, for the paper's studies."""

import argparse
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import reporting
from gammapy_basil.utils.parallel import run_tasks

BASIL, STANDARD = "tab:blue", "black"
RELATIVE = "Scatter (precision) and bias\nof the estimate, over the truth"


@dataclass(frozen=True)
class Settings:
    """How large a run is."""

    quick: bool = False
    n_jobs: int = 1

    @classmethod
    def parse(cls, prog, description, argv=None):
        parser = argparse.ArgumentParser(prog=prog, description=description)
        parser.add_argument("--quick", action="store_true", help="use few trials, as a smoke test")
        parser.add_argument("--n-jobs", type=int, default=1, help="worker processes (default: 1)")
        parser.add_argument(
            "--output",
            type=Path,
            metavar="DIR",
            help="where to write figures/ and results/ (default: beside this study)",
        )
        args = parser.parse_args(argv)
        if args.n_jobs < 1:
            parser.error("--n-jobs must be at least 1")
        # A quick run must not replace the recorded numbers by accident.
        usual = reporting.ROOT / "build/quick" if args.quick else Path(__file__).parent
        reporting.OUTPUT = args.output or usual
        return cls(args.quick, args.n_jobs)

    def trials(self, full):
        return max(full // 100, 10) if self.quick else full


def repeat(function, arguments, trials, name, n_jobs=1):
    """Return ``function(*arguments, rng)`` for each trial, seeded by its number and ``name``."""
    seed = zlib.crc32(name.encode())
    tasks = [(*arguments, np.random.default_rng([seed, trial])) for trial in range(trials)]
    return np.array(run_tasks(function, tasks, n_jobs, None, name))
