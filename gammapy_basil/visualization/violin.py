"""Violins of posterior densities."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PolyCollection

from ..utils.types import Array

#: In points. The edge of a narrower violin would look like an error bar, and far too long a one.
EDGE_WIDTH, NARROWEST_WITH_EDGE = 0.6, 4.0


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
    point : str
        Which flux point it is of. Those of one point are scaled by their highest density.
    """

    def __init__(
        self,
        ax: Axes,
        centre: float,
        span: Array,
        y: Array,
        density: Array,
        point: str,
        **style: object,
    ) -> None:
        super().__init__([])
        self.update(style)
        self._shape = centre, span, y, density
        ax.add_collection(self, autolim=False)  # its far tails are not to set the axis limits
        #: Kept on the axes, so that a later call finds them.
        self._compared = vars(ax).setdefault("_basil_violins", {}).setdefault(point, [])
        self._compared[:] = [*(each for each in self._compared if each.axes is ax), self]
        for each in self._compared:
            each.outline()

    def on_screen(self) -> tuple[Array, Array]:
        """Return the values that can be shown, and the density per unit of the y axis's length."""
        _, _, y, density = self._shape
        assert self.axes is not None
        if self.axes.get_yscale() == "linear":
            return y, density
        y_scale, y, density = self.axes.yaxis.get_transform(), y[y > 0], density[y > 0]
        stretch = y_scale.transform(y[:, None] * (1 + 1e-6)) - y_scale.transform(y[:, None])
        return y, density * y / stretch.ravel()

    def outline(self) -> None:
        """Set the shape for the current scales."""
        centre, span, *_ = self._shape
        assert self.axes is not None
        x_scale, (y, density) = self.axes.xaxis.get_transform(), self.on_screen()
        peak = max(each.on_screen()[1].max() for each in self._compared)
        middle, left, right = x_scale.transform(np.r_[centre, span][:, None]).ravel()
        reach = (right - left) / 2 * density / peak
        x = x_scale.inverted().transform(np.r_[middle + reach, middle - reach[::-1]][:, None])
        self.set_verts([np.column_stack([x.ravel(), np.r_[y, y[::-1]]])])

    def draw(self, renderer: RendererBase) -> None:
        """Draw it for the current scales."""
        assert self.axes is not None
        self.outline()
        _, span, y, _ = self._shape
        left, right = self.axes.transData.transform([(x, y[-1]) for x in span])[:, 0]
        is_wide = abs(right - left) >= renderer.points_to_pixels(NARROWEST_WITH_EDGE)
        self.set_linewidth(EDGE_WIDTH * is_wide)
        super().draw(renderer)
        self.stale = False
