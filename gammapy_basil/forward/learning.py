"""The background's shape in one mark, learnt from the Off events and a template's sample."""

import numpy as np

from ..engine.terms import Term
from ..utils.arrays import stack_padded
from ..utils.types import Array
from .bins import Binned
from .grid import Grid
from .smoothing import Smooth, smooth

#: Two shapes depend on each other through the products of this many cosines in each. The slowest
#: product has this width in the log, and the others less in proportion to their frequencies.
N_COSINES, DEPENDENCE = 4, 0.5


class LearntShape:
    """Each group's smooth shape in one mark. The arrays are as (group, node of the mark).

    Parameters
    ----------
    grid : `Grid`
        The groups and their nodes.
    index, binned : int, `Binned`
        Which mark it is, and its bins.
    off : `~numpy.ndarray`
        The Off events at all the grid's nodes.

    Attributes
    ----------
    guess : `Guess`
        What the mark knew without them.
    is_learnt : `~numpy.ndarray`
        Per group. One with an exact shape, or with a single node, has no pulls.
    fit : `Smooth`
        The curves through the Off events and the sample.
    sample : `~numpy.ndarray`
        The events of the template's sample, and those that the fit has added.
    """

    def __init__(self, grid: Grid, index: int, binned: Binned, off: Array) -> None:
        self.grid, self.index, self.binned = grid, index, binned
        self.mark, off = grid.groups.cells.marks[index], grid.along(index, off)
        self.term_name = f"{self.mark.name} shape"
        guess = self.guess = self.mark.guess(grid, binned)
        self._sizes = binned.node_of[:, -1] + 1
        self.is_learnt = (self._sizes > 1) & (guess.n_sample < np.inf)

        def fitted(group: int, size: int) -> Smooth:
            if not self.is_learnt[group]:
                return Smooth(np.ones(size), np.zeros((size, 0)), np.zeros(0), np.zeros(size))
            counts, shape, x = (
                each[group, :size] for each in (off + guess.sample, guess.shape, guess.x)
            )
            also = 0.0 if guess.also is None else guess.also[group, :size, :size]
            return smooth(counts, shape + 1e-100, x, guess.widths, also)

        fits = [fitted(*each) for each in enumerate(self._sizes)]
        self.fit = Smooth(*map(stack_padded, zip(*fits, strict=True)))
        self.sample = guess.sample + self.fit.added
        #: How far the shape rests on these data rather than on the sample, from 0 to 1.
        self._is_open = 1 / (1 + guess.n_sample / (off.sum(axis=1) + 1))

    def term(self) -> Term:
        """Return the term by which the shape may differ from the fitted one."""
        values = self.grid.spread(self.index, self.fit.basis)
        return self.grid.term(self.term_name, values, centre=self.fit.centre, is_shared=False)

    def cosines(self) -> Array:
        """Return the slowest waves along the mark, as (group, node of the grid, wave)."""
        frequency, sizes = np.arange(1, N_COSINES + 1), self._sizes[:, None, None]
        along = (np.arange(self.sample.shape[1])[:, None] + 0.5) / sizes
        waves = np.cos(np.pi * along * frequency) * (frequency < sizes) / frequency
        # A template with a large sample says that the marks are independent, as an exact one does.
        return self.grid.spread(self.index, waves * self._is_open[:, None, None] ** 0.5)

    def dependence(self, other: "LearntShape") -> Term:
        """Return the term by which this shape and an ``other`` depend on each other."""
        products = DEPENDENCE * self.cosines()[..., None] * other.cosines()[..., None, :]
        name = f"{self.mark.name} with {other.mark.name}"
        return self.grid.term(name, products.reshape(*products.shape[:2], -1), is_shared=False)
