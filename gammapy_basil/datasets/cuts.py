"""Catching data that were cut in a variable whose template was not."""

from collections.abc import Sequence

import numpy as np

from ..likelihoods.shape import Shape
from ..utils.columns import THETA2
from ..utils.types import Array
from .cells import Cells

#: How many missing events are no accident.
MISSING = 40


def check_cuts(runs: Sequence[Cells]) -> None:
    """Raise if the events stop abruptly where a template goes on.

    The template is then normalised over values that cannot occur, and the flux would be wrong.
    """
    values: dict[str, dict[Shape, list[Array]]] = {}
    for cells in runs:
        for index, name in enumerate(cells.source.variables[1:]):
            for marks in (cells.on, cells.off) if name != THETA2 else ():
                parts = np.split(
                    marks.values[index + 1], marks.cell.searchsorted(np.arange(1, len(cells.kinds)))
                )
                for kind, part in zip(cells.kinds, parts, strict=False):
                    values.setdefault(name, {}).setdefault(kind.shapes[index], []).append(part)

    for name, by_shape in values.items():
        samples = {shape: np.concatenate(parts) for shape, parts in by_shape.items()}
        for side in ("below", "above"):
            tails = [_tail(shape, x, side) for shape, x in samples.items() if x.size]
            for tail in [*tails, np.hstack(tails)] if tails else ():
                if _is_cut(tail):
                    raise ValueError(
                        f"The data have no {name} {side} {tail[0, tail[1].argmin()]:.4g}, where "
                        "the template goes on: they seem to have passed a cut that it has not. "
                        "State the cut with template.with_cut(low, high)."
                    )


def _tail(shape: Shape, x: Array, side: str) -> Array:
    """Return x, the signal beyond its bin, that with its bin, and the background beyond."""
    index = shape.index(x)
    trust = shape.n_background >= 2 * x.size
    if side == "below":
        return np.array(
            [x, shape.signal[0, index], shape.signal[0, index + 1], trust * shape.background[index]]
        )
    signal, background = 1 - shape.signal[0], 1 - shape.background
    return np.array([x, signal[index + 1], signal[index], trust * background[index + 1]])


def _is_cut(tail: Array) -> bool:
    _, beyond, within, background_beyond = tail
    size, lost = beyond.size, beyond.min()
    if size * background_beyond.min() > MISSING and lost > 1e-3:
        return True
    if size < 30 or lost < 0.01:
        return False
    # The outermost events give the background per unit of signal there. Background that thins
    # out of itself does so at the signal-like end, where that is below 1.
    reach = np.partition(within, 9)[9]
    density = np.count_nonzero(within <= reach) / max(reach - lost, 1e-12)
    return bool(density > size and density * lost > MISSING)
