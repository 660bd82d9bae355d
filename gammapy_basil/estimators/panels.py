"""The likelihoods in flux-points files of versions 1 and 2: piecewise Chebyshev series."""

import numpy as np
from numpy.polynomial import chebyshev

from ..engine.curve import Curve, scan
from ..utils.types import Array

#: The spline follows the series to this in ln m.
TOLERANCE = 1e-6
#: The last three nodes, as shares of the last one. They tell the `expected_signal`.
FAR = np.array([0.25, 0.5, 1])


def curve_of_panels(
    panels: Array, null: float, offset: float, low: float, high: float, _: float
) -> Curve:
    """Return a stored likelihood as a curve.

    Parameters
    ----------
    panels : `~numpy.ndarray`
        For each: its start and its stop in ln(norm + ``offset``), and its coefficients.
    null : float
        ln m at a norm of 0.
    low, high : float
        Roughly where it lies.
    """
    start, stop, coefficients = panels[:, 0], panels[:, 1], panels[:, 2:]

    def log_m(norm: Array) -> Array:
        z = np.clip(np.log(norm + offset), start[0], stop[-1])
        panel = np.minimum(stop.searchsorted(z), stop.size - 1)
        within = 2 * (z - start[panel]) / (stop - start)[panel] - 1
        return np.where(
            norm > 0, chebyshev.chebval(within, coefficients[panel].T, tensor=False), null
        )

    far = (np.exp(stop[-1]) - offset) * FAR
    norms = np.r_[0, np.linspace(low, high, 9), np.geomspace(2 * high, far[0] / 2, 8), far]
    return scan(log_m, np.unique(norms), TOLERANCE)


def expected_signal(curve: Curve) -> float:
    """Return the signal events ν at norm 1, from a ``curve`` that reaches far above its peak.

    There, ln m = -ν norm + k ln(norm) + constant, for some k.
    """
    quarter, half, whole = curve(curve.norms[-1] * FAR)
    return float((half - quarter) - (whole - half)) / (curve.norms[-1] / 4)
