"""The measured source's free position and size, as pulls."""

import copy
from collections.abc import Iterable, Sequence

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.modeling import Parameter
from gammapy.modeling.models import SkyModel

from ..checks.places import NEEDS_IMAGE
from ..engine.model import Model
from ..engine.pull import Pull
from ..forward.clumps import BETTER, Clump, move_to, moves_freely
from ..forward.free_shape import ShapeSearch
from ..forward.layout import Layout
from ..forward.sources import Source
from ..likelihoods.aperture import Pixels
from ..likelihoods.geometry import Geometry
from ..likelihoods.image import centre_of
from ..likelihoods.sky_shape import SkyShape, pixels_of
from ..utils.messages import warn
from ..utils.types import Array
from .priors import prior_of

#: A size that has a prior but no upper bound reaches to this many of the region's radii.
WITH_PRIOR = 5
COORDINATES = "lon_0", "lat_0"


class FreePlace:
    """A `SampledShape` for a ``model``'s free spatial parameters.

    Its centre is taken to lie in the On region, of which these are the ``pixels``.
    """

    def __init__(self, model: SkyModel, pixels: Pixels) -> None:
        self._nominal, self._pixels = model.spatial_model, pixels
        self._name, self._moving = model.name, copy.deepcopy(model.spatial_model)
        self._start_here()

    def _start_here(self) -> None:
        """Make pulls of 0 give the shape that it was last `moved` to."""
        self._pulls = {}
        for parameter in self._moving.parameters.free_parameters:
            try:
                self._pulls[parameter.name] = self._pull(parameter, self._pixels)
            except ValueError as error:
                raise ValueError(
                    f"Parameter {parameter.name} of model {self._name} cannot be integrated out: "
                    f"{error}. Check its min, max and prior, or freeze it."
                ) from None
        self.centres = np.array([pull.centre for pull in self._pulls.values()])
        self.is_position = np.isin(list(self._pulls), COORDINATES)

    def find(
        self, model: Model, layout: Layout, sources: Sequence[Source], clumps: Sequence[Clump]
    ) -> SkyCoord | None:
        """Start at the peak of a ``model`` of all events, and return its place if that is free.

        That peak is the stated shape's own, unless one of the ``clumps`` is far better.
        """
        search, stated = ShapeSearch(model, layout, sources, self), self._moving.parameters.value

        def fitness(values: Array) -> float:
            self._moving.parameters.value = values
            self._start_here()
            return search.expand(search.trial(0 * self.centres), with_slopes=False).value.item()

        if not self._moves:
            return None
        starts = [(fitness(stated) + BETTER / 2, stated)]
        for clump in clumps if moves_freely(self._moving) else ():
            if move_to(self._moving, clump.position):
                starts.append((fitness(values := self._moving.parameters.value), values))
        best = max(starts, key=lambda each: each[0])[1]
        if fitness(best) == -np.inf:  # the sample of shapes will say so
            return None
        self.moved(sources, search.peak(0 * self.centres)[0])
        place = self._moving.position.icrs
        if best is not stated:
            warn(
                f"The events show {self._name} at RA {place.ra.deg:.3f}, Dec {place.dec.deg:+.3f} "
                "deg, and not where its model starts. The points take it from there."
            )
        self._start_here()
        return place

    def _pull(self, parameter: Parameter, pixels: Pixels) -> Pull:
        log_prior, low, high = prior_of(parameter)
        if parameter.name in COORDINATES:
            centre = pixels.centre.transform_to(self._moving.frame).spherical
            middle, reach = centre.lat.deg, pixels.radius
            if parameter.name == "lon_0":
                own = parameter.quantity.to_value("deg")
                middle = own + (centre.lon.deg - own + 180) % 360 - 180
                reach = min(reach / np.cos(np.radians(min(abs(centre.lat.deg) + reach, 90))), 180)
            first, last = u.Quantity([middle - reach, middle + reach], "deg").to_value(
                parameter.unit
            )
            low, high = max(low, first), min(high, last)
        elif parameter.name == "phi":
            # Two half turns would hold each ellipse twice, and only one peak is sampled closely.
            half_turn = (180 * u.deg).to_value(parameter.unit)
            if log_prior is None and np.isclose(high - low, [half_turn, 2 * half_turn]).any():
                low, high = parameter.value - half_turn / 2, parameter.value + half_turn / 2
        elif parameter.unit.is_equivalent("deg"):
            largest = pixels.radius * (1 if log_prior is None else WITH_PRIOR) * u.deg
            low, high = max(low, 0), high if high < np.inf else largest.to_value(parameter.unit)
        if not -np.inf < low < high < np.inf:
            raise ValueError(f"within the On region it would range from {low:g} to {high:g}")
        return Pull(log_prior, low, high, parameter.value)

    def moved(self, sources: Sequence[Source], pulls: Iterable[float]) -> tuple[list[Source], bool]:
        """See `FreeShape`. They hold until the next call."""
        for (name, pull), value in zip(self._pulls.items(), pulls, strict=True):
            self._moving.parameters[name].value = float(pull.value(np.array(value)))
        shape = SkyShape(self._moving)
        result = [
            x._replace(shape=shape, is_moving=True)
            if x.shape and x.shape.model is self._nominal
            else x
            for x in sources
        ]
        # Outside, any flux at all could hide, and there would be no upper limit.
        centre = centre_of(self._pixels, self._moving)
        return result, not self._moves or bool(self._pixels.holds(*centre) > 0.5)

    @property
    def _moves(self) -> bool:
        return bool(self.is_position.any())


def free_place(source: SkyModel, geometry: Geometry | None) -> FreePlace | None:
    """Return a ``source``'s `FreePlace`. ``geometry`` is None unless events tell its image."""
    if geometry is None:
        warn(
            f"The position and size of {source.name} are held, though they are free: integrating "
            f"them out is not possible here, as {NEEDS_IMAGE}. Freeze its spatial model."
        )
        return None
    return FreePlace(source, pixels_of(geometry))
