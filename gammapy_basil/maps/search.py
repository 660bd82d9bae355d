"""Finding the clear sources one by one, so that each can be taken off the rest of the map."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..utils.arrays import ramp
from ..utils.sky import distances
from ..utils.types import Array
from .known import TAIL, Known
from .known_fit import fit_known, significance
from .scan import Scan

#: A peak is taken off as its TS rises between these. Chance gives the first in 1 of 30 fields.
DOUBTFUL, CLEAR = 20.0, 30.0
#: A peak this close to a source, in deg, may be a part of it. It is a source of its own if that
#: explains the events better by this TS.
NEAR, OWN_SOURCE = 0.7, 6.0
#: No second peak is sought this close to a first, in σ of the PSF.
SAME_PEAK = 1.0
MOST_SOURCES = 200
#: Close sources are fitted in turn so many times.
N_TURNS = 4


def refitted(scan: Scan, known: Sequence[Known], which: Sequence[int] | None = None) -> list[Known]:
    """Fit each of some ``known`` sources in turn, or those with the indices ``which``."""
    result = list(known)
    for index in range(len(known)) if which is None else which:
        others = _others(result, index)
        result[index], _ = fit_known(
            result[index], others, scan.backgrounds, scan.options.scale_error
        )
    return result


def find_sources(scan: Scan, vectors: Array, sqrt_ts: Array) -> list[Known]:
    """Return a ``scan``'s known sources, and those that its ``sqrt_ts`` at ``vectors`` shows."""
    known, sqrt_ts, is_tried = (
        scan.known,
        np.nan_to_num(sqrt_ts),
        np.zeros(len(vectors), dtype=bool),
    )
    while (left := sqrt_ts * ~is_tried).max() ** 2 > DOUBTFUL and left.max() > 0:
        if len(known) >= len(scan.known) + MOST_SOURCES:
            raise ValueError(
                f"The map has over {MOST_SOURCES} clear peaks, so the background's fit cannot be "
                "trusted. Give wide emission as a model, or make a smaller map."
            )
        peak = vectors[left.argmax()]
        norm = scan.without(known, spares_found=False).fluxes(peak[None]).norm.item()
        weight = float(ramp(left.max() ** 2, DOUBTFUL, CLEAR))
        known, changed = _with_peak(scan, known, Known(peak, max(norm, 1e-30), weight=weight))

        is_tried |= distances(vectors, peak) < (SAME_PEAK if weight == 1 else 3) * scan.psf_sigma
        near = np.flatnonzero(distances(vectors, changed.centre) < changed.reach)
        sqrt_ts[near] = np.nan_to_num(
            scan.without(known, spares_found=False).fluxes(vectors[near]).sqrt_ts
        )
    return known


def _with_peak(scan: Scan, known: list[Known], peak: Known) -> tuple[list[Known], Known]:
    """Explain a ``peak`` by a new point, or by letting a found source grow. Return that one too."""
    error = scan.options.scale_error
    point, _ = fit_known(peak, known, scan.backgrounds, error)
    near = [
        i for i, x in enumerate(known) if distances(x.centre, peak.centre) < x.reach - TAIL + NEAR
    ]
    found = [index for index in near if known[index].given is None]
    if not near:
        return [*known, point], point
    # Each is fitted beside the others as they stand. The first may have grown over both.
    apart = refitted(scan, [*known, point], [*near, len(known)] * (N_TURNS if found else 1))
    if not found:
        return apart, apart[-1]

    index = min(found, key=lambda i: float(distances(known[i].centre, peak.centre)))
    others = _others(known, index)
    grown, _ = fit_known(known[index], others, scan.backgrounds, error, may_grow=True)
    rest = _others(apart[:-1], index)
    as_two = significance(apart[index], rest, scan.backgrounds) + significance(
        apart[-1], apart[:-1], scan.backgrounds
    )
    if as_two > significance(grown, rest, scan.backgrounds) + OWN_SOURCE:
        return apart, apart[-1]
    grown = replace(grown, weight=max(grown.weight, peak.weight))
    return [*known[:index], grown, *known[index + 1 :]], grown


def _others(known: Sequence[Known], index: int) -> list[Known]:
    return [*known[:index], *known[index + 1 :]]
