"""Which free parameters are integrated out of each point, and under which priors."""

import copy
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import astropy.units as u
import numpy as np
from gammapy.modeling import Parameter
from gammapy.modeling.models import SkyModel

from ..checks.places import NEEDS_IMAGE
from ..engine.pull import Pull
from ..forward.fluxes import has_free_place, scale_parameters
from ..forward.sources import FreeAmplitude, Source
from ..likelihoods.aperture import Pixels
from ..likelihoods.geometry import Geometry
from ..likelihoods.image import centre_of
from ..likelihoods.sky_shape import SkyShape, pixels_of
from ..utils.messages import listed, warn
from .priors import prior_of

#: A size that has a prior but no upper bound reaches to this many of the region's radii.
WITH_PRIOR = 5
#: An amplitude that has a prior reaches to at least this many times its value.
REACH_WITH_PRIOR = 100.0
#: An amplitude that gives no event, in any of the usual units.
NEXT_TO_NOTHING = 1e-30


class FreePlace:
    """A `FreeShape` for a ``model``'s free spatial parameters.

    Its centre is taken to lie in the On region, of which these are the ``pixels``.
    """

    def __init__(self, model: SkyModel, pixels: Pixels) -> None:
        self._nominal, self._pixels = model.spatial_model, pixels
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
        return "lon_0" in self._pulls or "lat_0" in self._pulls


def free_amplitudes(
    source: SkyModel, others: Sequence[SkyModel], alike: Collection[SkyModel]
) -> dict[str, FreeAmplitude]:
    """Return the other models' free amplitudes by name, and say what is free but held.

    Parameters
    ----------
    source, others : `~gammapy.modeling.models.SkyModel`, and sequence of them
        The measured model, and the others.
    alike : collection of `~gammapy.modeling.models.SkyModel`
        The models whose events are scored at the very place of the source's.
    """
    if held := [model.name for model in others if free_scales(model, source) and model in alike]:
        warn(
            f"The flux of {listed(held)} is held, though it is free: it is scored at the place of "
            f"{source.name}, and one point cannot tell them apart. Take both from a Fit, and "
            "freeze it."
        )
    result: dict[str, FreeAmplitude] = {}
    first_with: dict[int, SkyModel] = {}
    for model in (x for x in others if free_scales(x, source) and x not in alike):
        scales = free_scales(model, source)
        first, *further = {first_with.setdefault(id(each), model) for each in scales}
        if further or set(map(id, scales)) != set(map(id, free_scales(first, source))):
            raise ValueError(
                f"Model {model.name} shares only some of its free amplitudes with another, and a "
                "point has one norm for it. Make a SkyModel of each part."
            )
        result[model.name] = _free_amplitude(first)
    return result


def warn_of_held_places(neighbours: Sequence[SkyModel]) -> None:
    """Warn if any of some ``neighbours``, whose places cannot be fitted, has a free one."""
    if held := [model.name for model in neighbours if has_free_place(model)]:
        warn(
            f"The position and size of {listed(held)} are held, though they are free: they cannot "
            "be fitted here. If a bright neighbour is misplaced, its events go to the source. Fit "
            "its spatial model, and then freeze it."
        )


def free_place(source: SkyModel, geometry: Geometry | None) -> FreePlace | None:
    """Return a ``source``'s `FreePlace`. ``geometry`` is None unless events tell its image."""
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


def _free_amplitude(model: SkyModel) -> FreeAmplitude:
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
    return FreeAmplitude(
        model.name, log_prior, max(low, 0.0), high, 0.0 if log_prior is None else REACH_WITH_PRIOR
    )


def with_free(sources: Sequence[Source], free: Mapping[str, FreeAmplitude]) -> list[Source]:
    """Return some ``sources`` with their ``free`` amplitudes, which are by name."""
    return [x if x.is_measured else x._replace(free=free.get(x.name)) for x in sources]
