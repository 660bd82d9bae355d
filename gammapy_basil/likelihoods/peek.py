"""What `TemplateLikelihood.peek` shows of a template."""

import numpy as np

from ..engine.terms import KNOTS
from ..utils.types import Array
from ..visualization.distributions import DensityPanel, plot_densities
from .conditions import described
from .dependence import SLICE_WIDTHS
from .shape import Shape
from .tables import Template

N_BINS = 60
#: The slices that are shown together.
PARTS = {"Inner 24% of the PSF": slice(4), "Outer 28%": slice(8, None)}


def peek(template: Template, figsize: tuple[float, float] | None) -> Array:
    """Plot a panel for each energy bin of the first pointing, and return the axes."""
    energy_edges = template.tables.energy_edges
    centres = np.sqrt(np.clip(energy_edges[:-1], 1e-9, None) * energy_edges[1:])
    panels = [
        _panel(shape, [other.shapes[int(other.energy_index(at))] for other in template.elsewhere])
        for shape, at in zip(template.shapes, centres, strict=True)
    ]
    label = f"{template.column} [{template.unit}]" if template.unit else template.column
    title = "" if template.pointing is None else f"Simulated at {described(template.pointing)}"
    return plot_densities(panels, energy_edges, label, title, figsize)


def _panel(shape: Shape, elsewhere: list[Shape]) -> DensityPanel:
    background: Array | None = None
    if shape.n_background == 0:
        edges, signal = shape.signal_binned(N_BINS)
    else:
        edges, signal, background = shape.binned(N_BINS)

    inner = edges[1:-1]
    shifted = shape.probabilities(inner)[0][1:]
    alternatives = shifted[np.resize(KNOTS.pulls[1:] == 1, len(shifted))]
    parts = {}
    if shape.copula is not None:
        in_slices = shape.in_slices(inner)[:, 0]
        parts = {name: np.average(in_slices[s], 0, SLICE_WIDTHS[s]) for name, s in PARTS.items()}
    others = [other.probabilities(inner)[0][0] for other in elsewhere]
    return DensityPanel(edges, signal, background, list(alternatives), others, parts)
