"""A likelihood of the norm, averaged over an uncertain exposure."""

import numpy as np
from scipy.special import logsumexp

from ..utils.types import Array
from .curve import Curve, scan
from .table import NEGLIGIBLE

#: The trapezoid rule's nodes. It zooms in until the integrand fills this share of them.
STEPS, FILLED = np.linspace(0, 1, 65), 0.6
MAX_ZOOMS = 20
#: It starts this many errors beyond the nominal exposure, and beyond the one that fits best.
REACH = 8.0
TOLERANCE = 1e-3


def smeared(curve: Curve, error: float) -> Curve:
    """Average a ``curve`` over a log-normal factor on the exposure, whose median is 1.

    ``error`` is the standard deviation of the factor's natural log. The factor only rescales the
    norm, so this needs no events, and works on a stored curve too.
    """
    if not error:
        return curve

    def log_m(norm: Array) -> Array:
        result = np.full(norm.size, curve.values[0])
        result[norm > 0] = _average(curve, error, norm[norm > 0, None])
        return result

    # The nodes are a factor of e apart, for the tails, and one error apart about the peak.
    peak = curve.norms[max(int(curve.values.argmax()), 1)]
    in_log = np.r_[error * np.arange(-4, 5), np.arange(-2, 2 + REACH * error)]
    about_peak = peak * np.exp(np.unique(in_log.round(6)))
    return scan(log_m, np.append(0, about_peak), TOLERANCE)


def _average(curve: Curve, error: float, norm: Array) -> Array:
    """Integrate over the factor's pull, for a ``norm`` as (norm, 1)."""
    high = curve.end
    start = np.minimum(np.log(high / 100 / norm) / error, 0) - REACH
    stop = np.maximum(np.log(high / norm) / error, 0) + REACH
    for _ in range(MAX_ZOOMS):
        pull = start + (stop - start) * STEPS
        values = curve(norm * np.exp(error * pull)) - pull**2 / 2
        matters = values >= values.max(axis=1, keepdims=True) - NEGLIGIBLE
        first = np.maximum(matters.argmax(axis=1) - 1, 0)[:, None]
        last = np.minimum(STEPS.size - matters[:, ::-1].argmax(axis=1), STEPS.size - 1)[:, None]
        if (last - first).min() > FILLED * STEPS.size:
            break
        start, stop = np.take_along_axis(pull, first, 1), np.take_along_axis(pull, last, 1)
    step = pull[:, 1] - pull[:, 0]
    return logsumexp(values, axis=1) + np.log(step / np.sqrt(2 * np.pi))
