"""Redraw the studies of D'Amico et al. (2021), and write their tables."""

import os
from pathlib import Path

from benchmarks.reporting import hardware

from . import counts, crab, distribution, efficiency, mismatch, shapes, snr
from .common import Settings


def main(argv=None):
    settings = Settings.parse("python -m benchmarks.paper", __doc__, argv)
    if not Path(os.path.expandvars(crab.DATA)).is_dir():
        raise SystemExit(f"{crab.DATA} is missing. Run `gammapy download datasets`.")
    for study in (counts, shapes, distribution, efficiency, snr, mismatch, crab):
        print(study.__doc__, end="\n\n", flush=True)
        study.run(settings)
    print(hardware())


if __name__ == "__main__":
    main()
