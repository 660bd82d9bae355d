"""The background's slope across a region, in real Off events: the source of `SLOPE_PER_DEG2`."""

import itertools

import astropy.units as u
import numpy as np

from gammapy_basil.simulation.observation import TARGET
from testbed import real_data

#: Regions are put at this many places on the ring about the pointing, and this far from the source.
PLACES, AWAY = 180, 0.25 * u.deg


def measured_drop(t):
    """Return the share by which the events' density falls to the rim, and its error.

    ``t`` is θ² / radius², as (event, region). For the density 1 - drop × (t - 1/2), its mean in a
    region is 1/2 - drop / 12. An event that lies in several regions counts once in the error.
    """
    lever = np.where(t < 1, 0.5 - t, 0).sum(axis=1)
    return 12 * np.array([lever.sum(), np.linalg.norm(lever)]) / (t < 1).sum()


def in_ring(run, radius, energies):
    """Return t in regions at the Crab's offset, all around the pointing."""
    pointing, events = run.get_pointing_icrs(run.tmid), run.events.select_energy(energies).radec
    angles = np.arange(PLACES) * 360 / PLACES * u.deg
    centres = pointing.directional_offset_by(angles, pointing.separation(TARGET))
    t = (events[:, None].separation(centres).deg / radius) ** 2
    return np.where(centres.separation(TARGET) > radius * u.deg + AWAY, t, np.inf)


def real_rows():
    magic, hess = real_data.magic_observations(), real_data.hess_observations(real_data.CRAB_RUNS)
    for name, runs, radius, edges in (
        ("MAGIC", magic, 0.28, [0.01, 0.063, 6.3]),
        ("H.E.S.S.", hess, 0.25, [0.1, 100]),
    ):
        for energies in itertools.pairwise(edges):
            t = np.concatenate([in_ring(run, radius, energies * u.TeV) for run in runs])
            drop, error = measured_drop(t)
            per_area = f"{drop / radius**2:.2f} ± {error / radius**2:.2f}"
            label = "{}, {:g}–{:g} TeV".format(name, *energies)
            yield [label, f"{radius}°", f"{drop:.1%} ± {error:.1%}", per_area]


def main():
    print("Crab runs", "Radius", "Drop to the rim", "Per deg²", sep="\t")
    for row in real_rows():
        print(*row, sep="\t")


if __name__ == "__main__":
    main()
