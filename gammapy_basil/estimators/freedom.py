"""Which free parameters are integrated out of each point, and under which priors."""

import copy
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import astropy.units as u
import numpy as np
from gammapy.modeling import Parameter
from gammapy.modeling.models import SkyModel

from ..datasets.advice import NEEDS_IMAGE
from ..datasets.components import source_for
from ..datasets.fluxes import has_free_place, scale_parameters
from ..inference.images import Image
from ..inference.point import NormRange
from ..likelihoods.aperture import Pixels
from ..likelihoods.geometry import Geometry
from ..likelihoods.image import SourceImage
from ..likelihoods.source import pixels_of
from ..stats.pull import Pull
from ..utils.messages import listed, warn
from ..utils.types import Array
from .priors import prior_of

#: A size that has a prior but no upper bound reaches to this many of the region's radii.
WITH_PRIOR = 5
#: An amplitude that gives no event, in any of the usual units.
NEXT_TO_NOTHING = 1e-30


class FreePlace:
    """A `~gammapy_basil.inference.free_shape.FreeShape` for a ``model``'s free spatial parameters.

    Its centre is taken to lie in the On region, of which these are the ``pixels``.
    """

    def __init__(self, model: SkyModel, pixels: Pixels) -> None:
        self._nominal = source_for(model.spatial_model).model
        self._moving = copy.deepcopy(model.spatial_model)
        self._pulls = {}
        for parameter in self._moving.parameters.free_parameters:
            try:
                self._pulls[parameter.name] = self._pull(parameter, pixels)
            except ValueError as error:
                raise ValueError(
                    f"Parameter {parameter.name} of model {model.name} cannot be integrated out: "
                    f"{error}. Check its min, max and prior, or freeze it."
                ) from None
        self.centres = np.array([pull.centre for pull in self._pulls.values()])

    def _pull(self, parameter: Parameter, pixels: Pixels) -> Pull:
        log_prior, low, high = prior_of(parameter)
        if parameter.name in ("lon_0", "lat_0"):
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
        elif parameter.name != "phi" and parameter.unit.is_equivalent("deg"):
            largest = pixels.radius * (1 if log_prior is None else WITH_PRIOR) * u.deg
            low, high = max(low, 0), high if high < np.inf else largest.to_value(parameter.unit)
        if not -np.inf < low < high < np.inf:
            raise ValueError(f"within the On region it would range from {low:g} to {high:g}")
        return Pull(log_prior, low, high, parameter.value)

    def images(self, pulls: Array, nominal: tuple[Image, ...]) -> tuple[tuple[Image, ...], bool]:
        """See `FreeShape`."""
        for (name, pull), value in zip(self._pulls.items(), pulls, strict=True):
            self._moving.parameters[name].value = float(pull.value(value))
        images, is_allowed = list(nominal), True
        for index, image in enumerate(nominal):
            if isinstance(image, SourceImage) and image.model is self._nominal:
                moved = images[index] = SourceImage(image.pixels, self._moving)
                # Outside, any flux at all could hide, and there would be no upper limit.
                is_allowed &= bool(image.pixels.holds(*moved.centre) > 0.5) or not self._moves
        return tuple(images), is_allowed

    @property
    def _moves(self) -> bool:
        return "lon_0" in self._pulls or "lat_0" in self._pulls


def free_norms(
    source: SkyModel, others: Sequence[SkyModel], alike: Collection[SkyModel]
) -> dict[int, NormRange]:
    """Return `Freedom.norms`, and say what is free in the other models but held all the same.

    Parameters
    ----------
    source, others : `~gammapy.modeling.models.SkyModel`, and sequence of them
        The measured model, and the measurement's further sources in their order.
    alike : collection of `~gammapy.modeling.models.SkyModel`
        The models whose events are scored at the very place of the source's.
    """
    if held := [model.name for model in others if free_scales(model, source) and model in alike]:
        warn(
            f"The flux of {listed(held)} is held, though it is free: it is scored at the place of "
            f"{source.name}, and one point cannot tell them apart. Take both from a Fit, and "
            "freeze it."
        )
    apart = [model for model in others if model.spatial_model is not source.spatial_model]
    if held := [model.name for model in apart if has_free_place(model) and model not in alike]:
        warn(
            f"The position and size of {listed(held)} are held, though they are free: of a "
            "neighbour, only the norm is integrated out. If a bright one is misplaced, its events "
            "go to the source. Fit its spatial model, and then freeze it."
        )
    return {
        index: _norm_range(model)
        for index, model in enumerate(others, 1)
        if free_scales(model, source) and model not in alike
    }


def free_place(source: SkyModel, geometry: Geometry | None) -> FreePlace | None:
    """Return `Freedom.shape`. ``geometry`` is None unless the events tell a place and a shape."""
    if geometry is None:
        warn(
            f"The position and size of {source.name} are held, though they are free: integrating "
            f"them out is not possible here, as {NEEDS_IMAGE}. Freeze its spatial model."
        )
        return None
    return FreePlace(source, pixels_of(geometry))


def free_scales(model: SkyModel, source: SkyModel) -> list[Parameter]:
    """Return a ``model``'s free amplitudes, but for any that it shares with the ``source``."""
    shared = set(map(id, source.parameters))
    return [each for each in scale_parameters(model) if not each.frozen and id(each) not in shared]


@contextmanager
def scalable(model: SkyModel, source: SkyModel) -> Iterator[None]:
    """Raise a neighbour's free amplitude just above 0 for a while, if a fit has left it lower.

    Its value is only a start, but a factor on it must be able to give any flux.
    """
    spent = [(each, each.value) for each in free_scales(model, source) if each.value <= 0]
    try:
        for parameter, _ in spent:
            parameter.value = NEXT_TO_NOTHING
        yield
    finally:
        for parameter, value in spent:
            parameter.value = value


def _norm_range(model: SkyModel) -> NormRange:
    """Return the prior of a factor on a model's flux, from that of its amplitude."""
    amplitude, *others = (each for each in scale_parameters(model) if not each.frozen)
    if others and any(each.prior is not None for each in (amplitude, *others)):
        raise ValueError(
            f"Model {model.name} has several free amplitudes, and a point has one norm for it, to "
            "which their priors cannot apply. Keep one free, or make a SkyModel of each part."
        )
    unit = amplitude.value if amplitude.value > 0 else NEXT_TO_NOTHING
    log_prior, low, high = (None, 0.0, np.inf) if others else prior_of(amplitude, unit)
    if not max(low, 0) < high:
        raise ValueError(
            f"The bounds and prior of the {amplitude.name} of model {model.name} allow no flux "
            "above 0. Check them: they are in that parameter's own unit."
        )
    return NormRange(log_prior, max(low, 0.0), high)
