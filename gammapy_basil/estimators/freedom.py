"""Which neighbours' amplitudes are integrated out of each point, and under which priors."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from gammapy.modeling import Parameter
from gammapy.modeling.models import SkyModel

from ..forward.fluxes import has_free_place, scale_parameters
from ..forward.sources import FreeAmplitude, Source
from ..utils.messages import listed, warn
from .priors import prior_of

#: An amplitude that has a prior reaches to at least this many times its value.
REACH_WITH_PRIOR = 100.0
#: An amplitude that gives no event, in any of the usual units.
NEXT_TO_NOTHING = 1e-30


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


def with_room(free: Mapping[str, FreeAmplitude]) -> dict[str, FreeAmplitude]:
    """Let ``free`` amplitudes reach their stated values, though a forecast's events have none."""
    return {name: each._replace(reach=max(each.reach, 1)) for name, each in free.items()}


def warn_of_held_places(neighbours: Sequence[SkyModel]) -> None:
    """Warn if any of some ``neighbours``, whose places cannot be fitted, has a free one."""
    if held := [model.name for model in neighbours if has_free_place(model)]:
        warn(
            f"The position and size of {listed(held)} are held, though they are free: they cannot "
            "be fitted here. If a bright neighbour is misplaced, its events go to the source. Fit "
            "its spatial model, and then freeze it."
        )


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
