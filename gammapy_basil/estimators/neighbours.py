"""A neighbour's free position and size: fitted to all events, and then uncertain in each point.

One point alone may have none of its events, and could then put it on top of the source.
"""

import copy
from collections.abc import Iterable, Sequence

import astropy.units as u
import numpy as np
from gammapy.modeling import Parameter
from gammapy.modeling.models import SkyModel, SpatialModel

from ..engine.model import Model
from ..engine.pull import Pull
from ..forward.free_shape import ShapeSearch
from ..forward.layout import Layout
from ..forward.sources import Choice, Source
from ..likelihoods.sky_shape import SkyShape
from ..utils.messages import listed, warn
from ..utils.types import Array
from .priors import prior_of

#: Without a prior, a free parameter is near its stated value: by so much if it is a position or a
#: size, if it is the angle ``phi``, or if it has no unit.
ON_THE_SKY, IN_TURN, WITHOUT_UNIT = 0.05 * u.deg, 30 * u.deg, 0.2
#: It lies within this many of those widths.
REACH = 7
#: A move of this many errors is warned of.
NOTABLE_MOVE = 4.0


class NeighbourPlaces:
    """A `FreeShape` for the free spatial parameters of some ``models``."""

    def __init__(self, models: Sequence[SkyModel]) -> None:
        self._names = [model.name for model in models]
        self._spatial = list(dict.fromkeys(model.spatial_model for model in models))
        self._pulls = [_pull(each) for each in _free_parameters(self._spatial)]
        self.centres = np.array([pull.centre for pull in self._pulls])

    def _shapes(self, pulls: Iterable[float]) -> dict[SpatialModel, SkyShape]:
        """Return each stated spatial model's shape at some ``pulls``."""
        copies = copy.deepcopy(self._spatial)  # together, so that links stay
        for parameter, pull, value in zip(
            _free_parameters(copies), self._pulls, pulls, strict=True
        ):
            parameter.value = float(pull.value(np.array(value)))
        return dict(zip(self._spatial, map(SkyShape, copies), strict=True))

    def moved(self, sources: Sequence[Source], pulls: Iterable[float]) -> tuple[list[Source], bool]:
        """See `FreeShape`."""
        shapes = self._shapes(pulls)
        return [
            x._replace(shape=shapes[x.shape.model], is_moving=True)
            if x.shape and x.shape.model in shapes
            else x
            for x in sources
        ], True

    def fitted(self, model: Model, layout: Layout, sources: Sequence[Source]) -> list[Source]:
        """Return the ``sources`` of a ``model`` and its ``layout``, with the neighbours fitted."""
        best, covariance = ShapeSearch(model, layout, sources, self).peak(0 * self.centres)
        if best @ np.linalg.solve(covariance, best) > NOTABLE_MOVE**2:
            values = _free_parameters([shape.model for shape in self._shapes(best).values()])
            warn(
                f"The events do not show {listed(self._names)} as stated. The free position and "
                f"size were fitted, and the points have {listed(map(_shown, values), 6)}."
            )
        # The best pulls, and a step to either side along each axis, have the fit's covariance.
        variances, axes = np.linalg.eigh(covariance)
        steps = axes * np.sqrt((best.size + 0.5) * variances) @ axes.T
        each = [self._shapes(best + step) for step in (0, *steps, *-steps)]
        weights = [1 / len(each)] * len(each)

        def placed(source: Source, stated: SpatialModel) -> Source:
            choice = Choice("neighbours", [shapes[stated] for shapes in each], weights)
            return source._replace(shape=choice.shapes[0], choice=choice)

        return [
            placed(x, x.shape.model) if x.shape and x.shape.model in each[0] else x for x in sources
        ]


def _free_parameters(models: Sequence[SpatialModel]) -> list[Parameter]:
    """Return them in order, and a linked one once."""
    return list({id(p): p for model in models for p in model.parameters.free_parameters}.values())


def _shown(parameter: Parameter) -> str:
    return f"{parameter.name} = {parameter.quantity:.3f}"


def _pull(parameter: Parameter) -> Pull:
    """Return a ``parameter`` as a pull, with its own prior or else a normal one about its value."""
    log_prior, low, high = prior_of(parameter)
    width, stated = WITHOUT_UNIT, parameter.value
    if parameter.unit.is_equivalent("deg"):
        width = (IN_TURN if parameter.name == "phi" else ON_THE_SKY).to_value(parameter.unit)
    if parameter.name not in ("lon_0", "lat_0", "phi"):
        low = max(low, 0)

    def normal(value: Array) -> Array:
        return -(((value - stated) / width) ** 2) / 2

    low, high = max(low, stated - REACH * width), min(high, stated + REACH * width)
    if not low < high:
        raise ValueError(
            f"A neighbour's free {parameter.name} is {parameter.quantity:.3f}, far outside its "
            "bounds or its prior. Check them, or freeze it."
        )
    return Pull(log_prior or normal, low, high, stated)
