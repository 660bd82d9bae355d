"""The part of a dataset that lies in an interval of time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.time import Time
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.irf import EDispKernelMap

from ..utils.times import overlap, to_seconds, to_time
from ..utils.types import Array
from .events import Events
from .maps import MapValues, alpha_of, axis_edges, exposure_of, map_like, values_of
from .run import Run

#: A shorter piece of good time, in seconds, is left over from rounding.
SHORTEST = 1e-6


def runs_within(runs: Sequence[Run], interval: Time | Sequence[Time], name: str) -> list[Run]:
    """Return the parts of the ``runs`` of the dataset with this ``name`` in an ``interval``."""
    try:
        if not all(isinstance(each, Time) for each in interval):
            raise TypeError
        start, stop = (float(to_seconds(each)) for each in interval)
    except (TypeError, ValueError):
        raise TypeError("interval must be one start and one stop, both as astropy Time.") from None
    if not start < stop:
        raise ValueError("The interval stops before it starts. Give it as (start, stop).")
    if not runs or not all(len(run.gti) for run in runs):
        raise ValueError(f"Dataset {name} has no runs with a GTI. Pass it through BasilMaker.")
    parts = [
        _part(run, start, stop) for run in runs if len(overlap(run.gti, start, stop, SHORTEST))
    ]
    if not parts:
        ends = min(run.gti[0, 0] for run in runs), max(run.gti[-1, 1] for run in runs)
        first, last = to_time(np.array(ends)).iso
        raise ValueError(
            f"Dataset {name} has no good time in the interval. Its runs lie between {first} and "
            f"{last} (TT): check the interval and its time scale."
        )
    return parts


def _part(run: Run, start: float, stop: float) -> Run:
    gti = overlap(run.gti, start, stop, SHORTEST)
    share = float(np.diff(gti).sum() / np.diff(run.gti).sum())
    # Events that rounding has put just outside the good time go with the run's own ends.
    first = -np.inf if start <= run.gti[0, 0] + SHORTEST else start
    last = np.inf if stop >= run.gti[-1, 1] - SHORTEST else stop

    def within(events: Events) -> Events:
        kept = events.select((events.time >= first) & (events.time < last))
        durations = {
            key: share * kept.meta[key] for key in ("LIVETIME", "ONTIME") if key in kept.meta
        }
        ends = zip(("TSTART", "TSTOP"), (gti - run.gti[0, 0])[[0, -1], [0, 1]], strict=True)
        moved = {key: kept.meta["TSTART"] + x for key, x in ends} if "TSTART" in kept.meta else {}
        kept.meta = {**kept.meta, **durations, **moved}
        return kept

    return replace(
        run, gti=gti, response=share * run.response, on=within(run.on), off=within(run.off)
    )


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

    share = sum(run.live_time for run in parts) / sum(run.live_time for run in whole)
    meta, unit = dict(dataset.exposure.meta), dataset.exposure.unit
    if "livetime" in meta:
        meta["livetime"] = share * meta["livetime"]
    if len(whole) == 1:
        dataset.exposure = map_like(
            dataset.exposure, share * values_of(dataset.exposure), unit, meta
        )
        return

    # The runs of a stack differ in their responses, their thresholds and alpha.
    exposure = exposure_of(dataset) * _ratio(response.sum(axis=1), maps.response.sum(axis=1), share)
    dataset.exposure = map_like(dataset.exposure, exposure / unit.to("cm2 s"), unit, meta)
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
