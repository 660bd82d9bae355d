"""The signal in two dimensions: a source's image, folded with the PSF at the last moment.

If the position is in pixels, a signal's tables hold *kernels*: PSFs against the radius, one for
each image, side by side. All that happens to a table before is linear. So a source can move or grow
without anything being built anew.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..stats.pixels import N_PIXELS
from ..utils.types import Array


class Image(Protocol):
    """One source's light about an On region."""

    def fold(self, kernels: Array) -> Array:
        """Turn ``kernels`` as (table, radius) into the light in each pixel, as (table, pixel)."""


class Unscored:
    """The image of a run that does not score the position: all of it is in the first pixel."""

    def fold(self, kernels: Array) -> Array:
        """See `Image`."""
        return kernels.sum(axis=1, keepdims=True) * np.eye(1, N_PIXELS)


def in_bins(tables: Array, images: Sequence[Image]) -> Array:
    """Return ``tables`` of kernels for some ``images`` as (..., pixel), or others as they are."""
    if not images:
        return tables
    kernels = tables.reshape(-1, len(images), tables.shape[-1] // len(images))
    result = np.zeros((len(kernels), N_PIXELS))
    for index, image in enumerate(images):
        if (lit := np.flatnonzero(kernels[:, index].any(axis=1))).size:
            result[lit] += image.fold(kernels[lit, index])
    return result.reshape(*tables.shape[:-1], N_PIXELS)
