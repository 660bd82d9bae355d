"""Violins of posterior densities."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PolyCollection

from ..utils.types import Array


def violin_heights(ppf: Callable[[Array], Array]) -> Array:
    """Return values that resolve a density from tail to tail, on a log or a linear axis."""
    low, high = ppf(np.array([1e-4, 1 - 1e-4]))
    even = np.linspace(low if low > 1e-3 * high else 0.0, high, 200)
    return np.union1d(np.geomspace(max(low, 1e-6 * high), high, 200), even)


class Violin(PolyCollection):
    """A density drawn so that equal areas on the screen hold equal probability.

    On a log axis its width is thus the density per decade. It follows later changes of scale.

    Parameters
    ----------
    centre : float
        Its place on the x axis.
    span : tuple of float
        The x values between which its widest part reaches.
    y, density : `~numpy.ndarray`
        Rising values, and the density per unit of y at each.
    """

    def __init__(
        self, ax: Axes, centre: float, span: Array, y: Array, density: Array, **style: object
    ) -> None:
        super().__init__([])
        self.update(style)
        self._shape = centre, span, y, density
        ax.add_collection(self, autolim=False)  # its far tails are not to set the axis limits
        self._outline()

    def _outline(self) -> None:
        centre, span, y, density = self._shape
        ax = self.axes
        assert ax is not None
        x_scale, y_scale = ax.xaxis.get_transform(), ax.yaxis.get_transform()
        if ax.get_yscale() != "linear":
            y, density = y[y > 0], density[y > 0]
            stretch = y_scale.transform(y[:, None] * (1 + 1e-6)) - y_scale.transform(y[:, None])
            density = density * y / stretch.ravel()
        middle, left, right = x_scale.transform(np.r_[centre, span][:, None]).ravel()
        reach = (right - left) / 2 * density / density.max()
        x = x_scale.inverted().transform(np.r_[middle + reach, middle - reach[::-1]][:, None])
        self.set_verts([np.column_stack([x.ravel(), np.r_[y, y[::-1]]])])

    def draw(self, renderer: RendererBase) -> None:
        """Draw it for the current scales."""
        self._outline()
        super().draw(renderer)
        self.stale = False
