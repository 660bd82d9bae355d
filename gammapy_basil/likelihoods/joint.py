"""Joining the direction with the templates that depend on it."""

from collections.abc import Sequence

import numpy as np

from .direction import Direction
from .factor import Factor
from .tables import Template

#: Two samples' ranges in θ may differ by this share, and still have the same slices.
SAME_REACH = 0.02


def linked(factors: Sequence[Factor]) -> list[Factor]:
    """Return a likelihood's factors, with the PSF in slices if a template depends on them."""
    templates = [factor for factor in factors if isinstance(factor, Template)]
    reaches = {each.column: each.dependence.reach for each in templates if each.dependence}
    if not reaches:
        return list(factors)
    if not any(isinstance(factor, Direction) for factor in factors):
        raise ValueError(
            f"The {next(iter(reaches))} template is given THETA2, so its shape in a run follows "
            "from that run's PSF. Use PSFLikelihood() * template, or build it without given."
        )
    reach = max(reaches.values())
    if np.ptp(list(reaches.values())) > SAME_REACH * reach:
        ranges = " and ".join(f"{value:.3g} deg for {name}" for name, value in reaches.items())
        raise ValueError(
            f"The templates that are given THETA2 have samples that reach to {ranges}. Build them "
            "from events with the same range in THETA2."
        )
    return [f._replace(reach=reach) if isinstance(f, Direction) else f for f in factors]
