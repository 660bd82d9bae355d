"""What the residuals of a field say: of events that were cut, of sources, and of holes."""

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.special import chdtrc

from ..datasets.field import to_sky
from ..stats.acceptance import N_FEATURES
from ..stats.goodness import signed_deviations
from ..utils.messages import warn
from ..utils.sky import Position
from ..utils.types import Array

#: Spots are looked for in squares of this many pixels: about a PSF, and an On region.
SPOT_SIZES = 5, 11
#: Among the thousands of places that are tried, chance gives a larger one in about 1 run of 100.
SPOT_SIGMA = 4.75
#: The whole field is tested in squares of this many pixels, and is warned of this often by chance.
BLOCK, FALSE_ALARM = 10, 1e-4
#: A square counts in full once it expects well over this many events.
FILLED = 5
#: Events are taken to be cut if this much more of the fit than chance allows lies in empty squares,
#: of any of these sizes.
EMPTY_SHARE, EMPTY_SIZES = 0.15, (2, 5, 10)
#: So many On events cannot all be signal if the field has none.
MANY_ON = 20
SEE = "See plot_residuals of the dataset that BasilMaker gives."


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


def check_field(name: str, images: Array, pointing: Position, radius: float) -> float:
    """Warn of what the fit does not describe, and return what that adds to log alpha's variance.

    Parameters
    ----------
    name : str
        The run's.
    images : `~numpy.ndarray`
        The counts and the fit, as (2, north, east).
    pointing, radius : tuple and float
        The images' centre and half their width, in deg.
    """
    counts, expected = in_blocks(images, BLOCK).reshape(2, -1)
    weight = expected / (expected + FILLED)
    chi2 = (weight * (counts - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
    mean = max(weight.sum() - N_FEATURES * weight.max(), weight.sum() / 2, 1e-300)
    variance = max((weight * (2 * weight + 1 / (expected + FILLED))).sum(), 1e-300)
    chance = chdtrc(2 * mean**2 / variance, chi2 * 2 * mean / variance)  # a χ² with these moments

    deviation, north, east = _worst_spot(images, radius)
    ra, dec = to_sky(pointing, east, north)
    where = f"{abs(deviation):.1f}σ at RA {ra:.2f}, Dec {dec:.2f} deg"
    if deviation > SPOT_SIGMA:
        warn(
            f"The field of run {name} has an excess of {where}. A source there counts as "
            f"background, which biases the flux. Cover it with the exclusion_mask. {SEE}"
        )
    elif deviation < -SPOT_SIGMA:
        warn(
            f"The field of run {name} has a hole of {where}, as from a star or dead pixels, which "
            f"biases the flux. Cover it with the exclusion_mask. {SEE}"
        )
    elif chance < FALSE_ALARM:
        warn(
            f"A smooth acceptance does not describe the field of run {name} (p = {chance:.1g}), so "
            f"the flux may be biased. Lower max_offset, or use reflected regions. {SEE}"
        )
    # The On region is as likely to be off as any square is, beyond what chance explains.
    return float(max(chi2 - mean - 2 * variance**0.5, 0) / max(weight @ expected, 1e-300))


def _worst_spot(images: Array, radius: float) -> tuple[float, Array, Array]:
    """Return the largest deviation of a square from the fit, and its place north and east."""
    sums = [
        uniform_filter(images, (1, size, size), mode="constant") * size**2 for size in SPOT_SIZES
    ]
    counts, expected = np.maximum(sums, 0).swapaxes(0, 1)
    deviations = signed_deviations(np.round(counts), expected)
    worst = np.unravel_index(np.abs(deviations).argmax(), deviations.shape)
    north, east = (2 * (np.array(worst[1:]) + 0.5) / images.shape[1] - 1) * radius
    return float(deviations[worst]), north, east
