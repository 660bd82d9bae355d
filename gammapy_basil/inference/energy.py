"""The background in each energy bin, where the energy is scored: Eq. 10 of the method page.

Each bin keeps an unknown background of its own. Its prior is no longer that of its own Off events,
but of as many as would say what the smooth spectrum says. So the energy needs no new nuisance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..utils.types import Array
from .measurement import Measurement
from .smoothing import SmoothCounts, smooth


class EnergyBin(NamedTuple):
    """Cells at one energy that share a background. See `strata.Stratum` for the fields."""

    cells: Array
    nu: float
    n_off: float
    alpha: float
    #: How the background is shared among the cells.
    shares: Array


def equivalent_off_counts(
    measurement: Measurement, spectra: Sequence[Sequence[EnergyBin]]
) -> list[tuple[float, float]]:
    """Return an n_off and an alpha for each bin of each spectrum, in one list.

    Under the paper's flat prior they give the On background the mean α (n_off + 1), and the
    relative variance 1 / (n_off + 1).
    """
    bins = [each for spectrum in spectra for each in spectrum]
    smoothed = [_smoothed(measurement, spectrum) for spectrum in spectra]
    mean = np.concatenate([each.mean for each in smoothed]) * [each.alpha for each in bins]

    # The bins err together, but are treated as independent. So each takes the variance that gives
    # the sum of the errors, weighted with the signal, the variance that it truly has.
    variances = []
    for spectrum, (_, covariance) in zip(spectra, smoothed, strict=True):
        nu = _signal(spectrum)
        variances.append(np.maximum(covariance @ nu / nu, np.diagonal(covariance)))
    in_log = np.concatenate(variances)
    # A gamma distribution of shape a has the relative variance 1 / a, and 1 / (a - 1/2) in log.
    variance = in_log / (1 + in_log / 2) + _variance_from_levels(measurement, bins)
    events = np.maximum(1 / variance, 1)
    return list(zip((events - 1).tolist(), (mean / events).tolist(), strict=True))


def _signal(bins: Sequence[EnergyBin]) -> Array:
    return np.maximum([each.nu for each in bins], 1e-150)


def _smoothed(measurement: Measurement, spectrum: Sequence[EnergyBin]) -> SmoothCounts:
    counts = np.array([each.n_off for each in spectrum])
    if counts.size == 1:
        return SmoothCounts(counts + 1, 1 / (counts[None] + 0.5))
    assert measurement.energies is not None
    acceptance = measurement.energies.acceptance
    guess = np.array([acceptance[each.cells].sum() / each.alpha for each in spectrum])
    log_energy = np.array([np.log(measurement.energy[each.cells]).mean() for each in spectrum])
    return smooth(counts, guess, log_energy)


def _variance_from_levels(measurement: Measurement, bins: Sequence[EnergyBin]) -> Array:
    """Return each bin's relative variance from the uncertain levels of a short time bin."""
    assert measurement.energies is not None
    error, band = measurement.energies.level_error, measurement.energies.band
    # As (bin, band).
    errors = np.array(
        [np.bincount(band[b.cells], b.shares * error[b.cells], band.max() + 1) for b in bins]
    )
    nu = _signal(bins)
    return errors @ (nu @ errors) / nu
