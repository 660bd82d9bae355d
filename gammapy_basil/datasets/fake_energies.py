"""Drawing a source's energies within the cells in which the responses have put its events."""

import numpy as np
from scipy.interpolate import make_interp_spline

from ..forward.run_cells import RunCells, smearing
from ..utils.types import Array

#: The density is tabulated in this many steps per cell.
STEPS = 32
#: The acceptance is refined this often, so that the density joins up where cells meet.
ROUNDS = 3


def draw_energies(
    cells: RunCells, flux: Array, expected: Array, cell: Array, rng: np.random.Generator
) -> Array:
    """Return each event's energy in TeV.

    The responses end at the bins. Within one, the density is the spectrum with a typical
    resolution, times an acceptance that is interpolated between the bins.

    Parameters
    ----------
    cells : `RunCells`
        Those of one run.
    flux : `~numpy.ndarray`
        The source's flux in each true-energy bin, in any unit.
    expected : `~numpy.ndarray`
        Its expected events in each cell.
    cell : `~numpy.ndarray`
        Each event's cell.
    rng : `~numpy.random.Generator`
        The source of randomness.
    """
    if not cell.size:
        return np.empty(0)
    log_edges, log_true = np.log(cells.edges), np.log(cells.true_edges)
    step = np.diff(log_edges) / STEPS
    # As (cell, step).
    log_energy = log_edges[:-1, None] + step[:, None] * (np.arange(STEPS) + 0.5)
    distance = log_energy[..., None] - (log_true[1:] + log_true[:-1]) / 2
    spectrum = smearing(distance, np.diff(log_true)) @ flux * step[:, None]

    seen = expected > 0
    centres, degree = log_energy[seen].mean(axis=1), min(seen.sum() - 1, 2)
    for _ in range(ROUNDS if degree else 0):
        missing = np.log(expected[seen] / spectrum[seen].sum(axis=1))
        spectrum[seen] *= np.exp(make_interp_spline(centres, missing, degree)(log_energy[seen]))

    # The distribution function rises by 1 across each cell.
    cumulative = np.r_[0, np.cumsum(spectrum / spectrum.sum(axis=1, keepdims=True))]
    ends = np.r_[log_edges[0], (log_energy + step[:, None] / 2).ravel()]
    drawn = np.exp(np.interp(cell + rng.random(cell.size), cumulative, ends))
    return np.clip(drawn, cells.edges[cell] * (1 + 1e-6), cells.edges[cell + 1] * (1 - 1e-6))
