"""Starting a fit of a free position where the source is.

A minimiser climbs the nearest peak. In a wide region that is one of chance, and it reports success.
"""

from collections.abc import Sequence

import numpy as np
from gammapy.datasets import Datasets
from gammapy.modeling import Parameter
from gammapy.modeling.models import SkyModel

from ..checks.fits import FittedDataset, is_ours
from ..forward.clumps import BETTER, BLUR, Clump, find_clumps, move_to, moves_freely
from ..forward.fluxes import scale_parameters
from ..forward.maps import mask_of

#: A place is tried with these factors on its clump's events.
FACTORS = 0.0, 0.5, 1.0, 2.0


def start_at_peaks(fitted: Sequence[FittedDataset], every: Datasets) -> None:
    """Move each free model of the ``fitted`` datasets to any clump that fits far better."""
    models = list(dict.fromkeys(model for each in fitted for model in each.events))
    for model in models if all(map(is_ours, every)) else ():
        own = [each for each in fitted if model in each.events]
        is_free = moves_freely(model.spatial_model) and len(_free_scales(model)) == 1
        if not (is_free and all(each.placement.has_image for each in own)):
            continue
        # Each model keeps the clump that it starts at.
        taken = [x.spatial_model.position for x in models if hasattr(x.spatial_model, "lon_0")]
        clumps = find_clumps([run for each in own for run in each.runs])
        clumps = [x for x in clumps if min(x.position.separation(y).deg for y in taken) > 2 * BLUR]
        if clumps:
            _choose(model, clumps, own, every)


def _free_scales(model: SkyModel) -> list[Parameter]:
    return [each for each in scale_parameters(model) if not each.frozen]


def _choose(
    model: SkyModel, clumps: Sequence[Clump], own: Sequence[FittedDataset], every: Datasets
) -> None:
    """Leave a ``model`` as it is, or at the best of some ``clumps`` with about the right flux."""
    spatial, (scale,) = model.spatial_model, _free_scales(model)
    parameters = spatial.lon_0, spatial.lat_0, scale

    def values() -> list[float]:
        return [each.value for each in parameters]

    def tried(events: float) -> list[tuple[float, list[float]]]:
        scale.value, result = 1.0, []
        expected = sum(
            x.dataset.npred_signal([model.name]).data.ravel()
            @ mask_of(x.dataset, x.dataset.mask_safe, x.dataset.mask_fit)
            for x in own
        )
        for scale.value in np.multiply(FACTORS, events / expected) if expected > 0 else ():
            if not (scale.value < scale.min or scale.value > scale.max):
                result.append((every.stat_sum(), values()))
        return result

    best = values()
    try:
        here = min([(every.stat_sum(), best), *tried(clumps[0].events / 2)])[0]
        trials = [
            x for each in clumps if move_to(spatial, each.position) for x in tried(each.events)
        ]
        best = min([(here - BETTER, best), *trials])[1]
    finally:
        for parameter, value in zip(parameters, best, strict=True):
            parameter.value = value
