"""The background's slope across a region, in real Off events: python -m benchmarks.slope."""

import numpy as np

from gammapy_basil import BasilMaker
from gammapy_basil.simulation.reduction import circle, reduce

from . import real_data
from .binned import Binned
from .environment import report
from .experiment import summarise


def measured_drop(datasets, radius):
    """Return the share by which the Off events' density falls to the rim, and its error.

    For the density 1 - drop × (t - 1/2) in t = θ² / radius², the mean of t is 1/2 - drop / 12.
    """
    t = np.concatenate([dataset.events_off.table["THETA2"] for dataset in datasets]) / radius**2
    return 12 * (0.5 - t.mean()), np.sqrt(12 / t.size)


def real_rows():
    magic = real_data.magic_datasets(real_data.magic_observations(), True, BasilMaker())
    hess = reduce(real_data.hess_observations(real_data.CRAB_RUNS), circle(0.25), BasilMaker())
    for name, datasets, radius in (("MAGIC Crab", magic, 0.28), ("H.E.S.S. Crab", hess, 0.25)):
        drop, error = measured_drop(datasets, radius)
        per_area = f"{drop / radius**2:.2f} ± {error / radius**2:.2f}"
        yield [name, f"{radius}°", f"{drop:.1%} ± {error:.1%}", per_area]


def simulated_rows(size=5000):
    """One point alone, so that no Off events at other energies help."""
    for background in (100, 300, 1000, 3000, 30_000):
        case = Binned(0, background, plausible_slope=0.07, with_gammaness=False)
        results = [summarise(case.simulate(size, 3, slope=-drop), 0) for drop in (0, 0.07, 0.14)]
        yield [background, *(f"{result['2σ']:.2f}" for result in results)]


def main():
    report("slope", ["Off events", "Radius", "Drop to the rim", "Per deg²"], list(real_rows()))
    header = ["αb", "> 2σ, flat", "With a drop of 7%", "With a drop of 14%"]
    footer = "Each figure is from 5000 simulated empty points. Chance is 2.28%."
    report("slope_closure", header, list(simulated_rows()), footer)


if __name__ == "__main__":
    main()
