"""The forward model: what a measurement expects, from its sources' strengths and its pulls.

The likelihood, the sensitivity, the blocks, the goodness of fit and the plots all take their
expected events from here, in the rows of `scored`.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..stats.pull import Pull
from ..utils.types import Array
from .densities import Binned, binned_marks, mean_shape, normalised, summed, summed_mark
from .groups import Groups
from .images import Image
from .measurement import Measurement, variants_of
from .terms import background_of, slope_prior


class Strengths(NamedTuple):
    """Each source's strength is the norm × ``scaled`` + ``known``. None may be negative."""

    scaled: Array
    known: Array | None = None
    #: Further sources, each with the prior of its strength, which is integrated out.
    free: tuple[tuple[int, Pull], ...] = ()
    #: In place of the measurement's own, if a source has moved or changed its shape.
    images: tuple[Image, ...] = ()
    #: Likewise for the time.
    curves: tuple[Image, ...] = ()

    @property
    def parts(self) -> Array:
        """As (part, source): the scaled sources, any known ones, and each free one."""
        free = np.eye(self.scaled.size)[[source for source, _ in self.free]]
        return np.array([self.scaled, *([] if self.known is None else [self.known]), *free])


class Model:
    """The signal and the background of a measurement.

    Parameters
    ----------
    measurement : `Measurement`
        Its cells.
    widest : float, optional
        See `Groups`.

    Attributes
    ----------
    groups, marks, background, grid, slope
        The `Groups`, each mark as `Binned`, the `Background`, its `Grid`, and the `SlopePrior`.
    choices : list of tuple
        Each way to choose which of each mark's signal nuisances acts, counted from 1.
    """

    def __init__(self, measurement: Measurement, widest: float = np.inf) -> None:
        self.groups, self.slope = Groups(measurement, widest), slope_prior(measurement)
        built = background_of(self.groups, binned_marks(self.groups), self.slope)
        self.background, self.marks, self.grid = built
        self.summed = summed_mark(measurement)
        #: Those that `Strengths.images` may replace.
        self.images = self.marks[self.summed].images
        #: So many of the last shared pulls are the levels of a short time bin.
        self.n_time_pulls = int(measurement.alpha_error[:, 1:].any(axis=0).sum())
        numbers = [mark.signal.n_nuisances for mark in measurement.marks]
        self.choices = list(itertools.product(*(range(min(n, 1), n + 1) for n in numbers)))

    def parts(self, strengths: Strengths) -> tuple[Array, Array]:
        """Return the parts of some ``strengths`` as (part, source), and which each is of those.

        Within a part, the time is independent of the other marks. So each emitter has its own.
        """
        m, parts = self.groups.measurement, strengths.parts
        if m.time_mark is None or (emitter_of := m.marks[m.time_mark].emitter_of) is None:
            return parts, np.arange(len(parts))
        split = parts[:, None] * (emitter_of == np.unique(emitter_of)[:, None])
        is_needed = split.any(axis=2)
        is_needed[:, 0] |= ~is_needed.any(axis=1)
        return split[is_needed], np.nonzero(is_needed)[0]

    def tables(self, mark: Binned, index: int, strengths: Strengths, nuisance: int) -> Array:
        """Return the signal in one mark, as (variant, term, group, bin).

        Parameters
        ----------
        mark, index : `Binned`, int
            Its densities, and which mark it is.
        strengths : `Strengths`
            A *term* is one component of one of its `parts`.
        nuisance : int
            Which nuisance's variants to give. With 0 there is the nominal one alone.
        """
        m, (parts, _) = self.groups.measurement, self.parts(strengths)
        is_widened = m.marks[index].signal.is_widened
        tables = mark.signal[:, variants_of(nuisance, is_widened) if nuisance else slice(1)]
        if index == self.summed:
            tables = mark.folded(np.tensordot(parts, tables, 1), strengths.images)
            tables = _without_ringing(tables) if self.images else tables
        elif index == m.time_mark:
            events = np.tensordot(parts, tables, 1)
            tables = mark.folded(events / np.maximum(events[..., -1:], 1e-300), strengths.curves)
        elif len(parts) > 1:
            tables = np.repeat(tables, len(parts), axis=0)
        return tables.swapaxes(0, 1).reshape(tables.shape[1], -1, *tables.shape[3:])

    def background_shape(self, index: int) -> Array:
        """Return the nominal background in the mark with this ``index``, as (group, bin)."""
        others = [x.background.sum(axis=2) for i, x in enumerate(self.marks) if i != index]
        by_component = self.marks[index].background * np.prod(others, axis=0)[..., None]
        return normalised(by_component.sum(axis=0))

    @cached_property
    def within_bins(self) -> list[Array]:
        """For each mark, each fine bin's share of the signal in its bin, as (group, fine bin)."""
        m, result = self.groups.measurement, []
        for mark, binned in zip(m.marks, self.marks, strict=True):
            fine = mean_shape(self.groups, mark.signal, m.signal * m.reference) + 1e-100
            result.append(fine / np.take_along_axis(summed(fine, binned.bin_of), binned.bin_of, 1))
        return result


def _without_ringing(tables: Array) -> Array:
    """Keep the components' sum from 0 up, in pixels as (part, variant, component, group, pixel).

    A slice of the PSF may be negative in a pixel, and clipping that would add light. Each variant
    changes all components of a pixel alike.
    """
    total = tables.sum(axis=2, keepdims=True).clip(0)
    return tables[:, :1] * (total / np.maximum(total[:, :1], 1e-300) * (total[:, :1] > 0))
