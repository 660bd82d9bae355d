"""A source's *image*: its light on the sky or in time, which is applied at the last moment.

In those two marks, a signal's tables hold *kernels*, one for each image, side by side. On the sky a
kernel is a PSF against the radius, and in time it is the events from each true energy. All that
happens to a table before it meets the images is linear. So a source can move, grow or flare without
anything being built anew.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..stats.pixels import N_PIXELS
from ..utils.types import Array


class Image(Protocol):
    """One source's light about an On region, or in the time of a run."""

    @property
    def size(self) -> int:
        """The length of its kernel."""

    @property
    def bins(self) -> slice:
        """Those of the mark in which it lies."""

    def fold(self, kernels: Array) -> Array:
        """Turn ``kernels`` as (table, `size`) into the light in its bins, as (table, bin)."""


class Unscored(NamedTuple):
    """The `Image` of a run that does not score the position: all of it is in the first pixel."""

    size: int
    bins: slice = slice(0, N_PIXELS)

    def fold(self, kernels: Array) -> Array:
        """See `Image`."""
        return kernels.sum(axis=1, keepdims=True) * np.eye(1, N_PIXELS)


class RunCurve(NamedTuple):
    """The `Image` of a light curve in one run."""

    #: Each bin's share of the run's good time, times the rate there, as (true energy or 1, bin).
    light: Array
    first_bin: int = 0

    @property
    def size(self) -> int:
        """See `Image`."""
        return len(self.light)

    @property
    def bins(self) -> slice:
        """See `Image`."""
        return slice(self.first_bin, self.first_bin + self.light.shape[1])

    def fold(self, kernels: Array) -> Array:
        """See `Image`."""
        return kernels @ self.light


def in_bins(tables: Array, images: Sequence[Image]) -> Array:
    """Return ``tables`` of kernels for some ``images`` as (..., bin), or others as they are."""
    if not images:
        return tables
    kernels, start = tables.reshape(-1, tables.shape[-1]), 0
    result = np.zeros((len(kernels), max(image.bins.stop for image in images)))
    for image in images:
        own, start = kernels[:, start : start + image.size], start + image.size
        if (lit := np.flatnonzero(own.any(axis=1))).size:
            result[lit, image.bins] += image.fold(own[lit])
    return result.reshape(*tables.shape[:-1], -1)
