"""Making a dataset's maps follow its runs, after those have changed."""

from collections.abc import Sequence

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.irf import EDispKernelMap

from ..forward.maps import MapValues, alpha_of, axis_edges, exposure_of, map_like, values_of
from ..forward.run import Run
from ..utils.types import Array


def fill_maps(dataset: SpectrumDatasetOnOff, whole: Sequence[Run], parts: Sequence[Run]) -> None:
    """Change a ``dataset``'s maps from those of its ``whole`` runs to those of their ``parts``."""
    maps, counts = MapValues.of(dataset), dataset.counts
    response = np.zeros(maps.response.shape)
    for run in parts:
        np.add.at(response.T, run.bins(maps.edges), run.response.T)
    on, off = np.sum([run.counts(maps.edges) for run in parts], axis=0)
    dataset.counts = map_like(counts, on)
    if dataset.counts_off is not None:
        dataset.counts_off = map_like(counts, off)

    live_time = sum(run.live_time for run in whole)
    share = sum(run.live_time for run in parts) / live_time if live_time else 1.0
    meta, unit = dict(dataset.exposure.meta), dataset.exposure.unit
    if "livetime" in meta:
        meta["livetime"] = share * meta["livetime"]
    exposure = exposure_of(dataset) * _ratio(response.sum(axis=1), maps.response.sum(axis=1), share)
    dataset.exposure = map_like(dataset.exposure, exposure / unit.to("cm2 s"), unit, meta)
    if len(whole) == 1:
        return
    # The runs of a stack differ in their responses, their thresholds and alpha.
    dataset.edisp = EDispKernelMap(
        map_like(dataset.edisp.edisp_map, _ratio(response, exposure[:, None], 0.0)),
        map_like(dataset.edisp.exposure_map, values_of(dataset.exposure), unit),
    )
    dataset.mask_safe = map_like(counts, maps.is_safe & (response.any(axis=0) | (on + off > 0)))
    renew_alpha(dataset, parts)


def renew_alpha(stack: SpectrumDatasetOnOff, runs: Sequence[Run]) -> None:
    """Set a ``stack``'s alpha so that its background is that of its ``runs``' Off events.

    In a bin without any, the runs count by their responses.
    """
    edges = axis_edges(stack.counts)
    off, background, response, weighted_alpha = sums = np.zeros((4, edges.size - 1))
    for run in runs:
        alpha = np.nan_to_num(run.alpha, posinf=0)
        own_off, own_response = run.counts(run.edges)[1], run.response.sum(axis=0)
        own = [own_off, alpha * own_off, own_response, alpha * own_response]
        np.add.at(sums.T, run.bins(edges), np.transpose(own))
    alpha = _ratio(background, off, _ratio(weighted_alpha, response, alpha_of(stack)))
    stack.acceptance_off = map_like(stack.counts, _ratio(values_of(stack.acceptance), alpha, 0.0))


def _ratio(above: Array, below: Array, otherwise: Array | float) -> Array:
    with np.errstate(all="ignore"):
        return np.where(below > 0, above / below, otherwise)
