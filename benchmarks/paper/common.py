"""Options, output and Monte Carlo errors, for the paper's studies and the gain study."""

import argparse
import zlib
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from gammapy_basil.utils.parallel import run_tasks

from .. import environment

BASIL, STANDARD = "tab:blue", "black"
RELATIVE = "Scatter (precision) and bias\nof the estimate, over the truth"


@dataclass(frozen=True)
class Settings:
    """How large a run is, and where it writes ``figures/`` and ``results/``."""

    output: Path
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
            help="where to write figures/ and results/ (default: docs; build/quick with --quick)",
        )
        args = parser.parse_args(argv)
        if args.n_jobs < 1:
            parser.error("--n-jobs must be at least 1")
        # A quick run must not replace the manual's numbers by accident.
        default = environment.ROOT / ("build/quick" if args.quick else "docs")
        return cls(args.output or default, args.quick, args.n_jobs)

    def trials(self, full):
        return max(full // 100, 10) if self.quick else full

    def save(self, figure, name):
        (self.output / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.output / "figures" / f"{name}.png", dpi=200)
        plt.close(figure)

    def report(self, name, header, rows, footer=""):
        self.output.mkdir(parents=True, exist_ok=True)
        manual, environment.RESULTS = environment.RESULTS, self.output / "results"
        try:
            environment.report(name, header, rows, footer)
        finally:
            environment.RESULTS = manual


def repeat(function, arguments, trials, name, n_jobs=1):
    """Return ``function(*arguments, rng)`` for each trial, seeded by its number and ``name``."""
    seed = zlib.crc32(name.encode())
    tasks = [(*arguments, np.random.default_rng([seed, trial])) for trial in range(trials)]
    return np.array(run_tasks(function, tasks, n_jobs, None, name))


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
