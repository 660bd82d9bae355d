"""What the residuals of a field say: of events that were cut, and of a rough acceptance."""

import numpy as np
from scipy.special import chdtrc

from ..utils.messages import warn
from ..utils.types import Array
from .acceptance import N_FEATURES

#: The whole field is tested in squares of this many pixels, and is warned of this often by chance.
BLOCK, FALSE_ALARM = 10, 1e-4
#: A square counts in full once it expects well over this many events.
FILLED = 5
#: Events are taken to be cut if this much more of the fit than chance allows lies in empty squares,
#: of any of these sizes.
EMPTY_SHARE, EMPTY_SIZES = 0.15, (2, 5, 10)
#: So many On events cannot all be signal if the field has none.
MANY_ON = 20


def in_blocks(images: Array, size: int) -> Array:
    """Sum square ``images``, as (image, row, column), in squares of ``size`` pixels."""
    return images.reshape(len(images), -1, size, images.shape[2] // size, size).sum(axis=(2, 4))


def refuse_if_cut(name: str, images: Array, n_on: float) -> None:
    """Raise if the events of run ``name`` fill only parts of its field.

    ``images`` are the counts and the fit, and ``n_on`` the On events.
    """
    blocks = (in_blocks(images, size) for size in EMPTY_SIZES)
    too_empty = max((mean * ((counts == 0) - np.exp(-mean))).sum() for counts, mean in blocks)
    total = images[0].sum()
    if too_empty > EMPTY_SHARE * total + 2 * total**0.5 or (not total and n_on >= MANY_ON):
        raise ValueError(
            f"The events of run {name} leave much of its field empty, as when they are already cut "
            "in θ. Use ReflectedRegionsBackgroundMaker, or files without that cut."
        )


def misfit(images: Array) -> tuple[float, float]:
    """Return a fit's p-value, and what its misfit adds to the variance of the background's log.

    ``images`` are the counts and the fit, as (2, north, east).
    """
    counts, expected = in_blocks(images, BLOCK).reshape(2, -1)
    weight = expected / (expected + FILLED)
    chi2 = (weight * (counts - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
    mean = max(weight.sum() - N_FEATURES * weight.max(), weight.sum() / 2, 1e-300)
    variance = max((weight * (2 * weight + 1 / (expected + FILLED))).sum(), 1e-300)
    chance = chdtrc(2 * mean**2 / variance, chi2 * 2 * mean / variance)  # a χ² with these moments
    # The On region is as likely to be off as any square is, beyond what chance explains.
    return float(chance), float(
        max(chi2 - mean - 2 * variance**0.5, 0) / max(weight @ expected, 1e-300)
    )


def check_field(name: str, images: Array) -> float:
    """Warn if the fit does not describe run ``name``, and return the variance of `misfit`."""
    chance, variance = misfit(images)
    if chance < FALSE_ALARM:
        warn(
            f"A smooth acceptance does not describe the field of run {name} (p = {chance:.1g}), so "
            "the flux may be biased. Lower max_offset, or use reflected regions. See "
            "plot_residuals of the dataset that BasilMaker gives."
        )
    return variance
