"""Adding up datasets' maps as Gammapy does, but at a cost that does not grow with the stack."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.irf import EDispKernelMap, PSFMap
from gammapy.maps import Map

from ..forward.maps import (
    MapValues,
    alpha_of,
    axis_edges,
    dispersion_of,
    exposure_of,
    map_like,
    mask_of,
    values_of,
)
from ..forward.run import Run
from ..forward.run_set import Identity, RunSet, put_runs, run_set_of
from ..utils.limits import check_limit
from ..utils.messages import listed, warn
from ..utils.types import Array

CM2_S = "cm2 s"


def stack(dataset: SpectrumDatasetOnOff, other: SpectrumDatasetOnOff) -> None:
    """Add another dataset's maps and runs in place, each within its own safe mask."""
    _check_stackable(dataset, other)
    own = run_set_of(dataset)
    check_limit("runs", len(own.runs) + len(run_set_of(other).runs), "Analyse them in parts.")
    mask_fit, (mine, theirs) = _fit_ranges(dataset, other)
    runs, seen = list(own.runs), own.identities
    is_as_stacked = MapValues.of(dataset).equals(own.stacked_maps)
    if not (is_as_stacked and (mine == mask_of(dataset, dataset.mask_safe)).all()):
        runs = safe_runs(dataset, mine)
        seen = _identities(runs)
    added = safe_runs(other, theirs)
    if (new := _identities(added)) & seen:
        raise ValueError(
            f"The events of dataset {other.name} are in the stack already, and would count twice. "
            "Stack each run once, and give each simulation a seed of its own."
        )
    for part in (dataset, other):
        if part.counts_off is None:
            warn(f"Dataset {part.name} has no Off region and is left out of the stack.")

    _stack_maps(dataset, other, mine, theirs)
    dataset.mask_fit = None if mask_fit is None else map_like(dataset.counts, mask_fit)
    maps = MapValues.of(dataset)
    put_runs(dataset, RunSet((*runs, *added), maps.alpha, maps, seen | new))


def safe_runs(dataset: SpectrumDatasetOnOff, keep: Array | None = None) -> list[Run]:
    """Return a dataset's runs with nothing outside its safe mask, or the bins to ``keep`` of it."""
    keep = mask_of(dataset, dataset.mask_safe, keep)
    if dataset.counts_off is None or not keep.any():
        return []
    maps = MapValues.of(dataset)
    runs = run_set_of(dataset).checked(maps, dataset.name)
    return [run.masked(keep[run.bins(maps.edges)]) for run in runs]


def _fit_ranges(*parts: SpectrumDatasetOnOff) -> tuple[Array | None, list[Array]]:
    """Return the ``mask_fit`` of a stack, and the energy bins that each of its ``parts`` brings.

    A stack has one ``mask_fit``, which holds each part's. So that a part keeps its own range, it
    brings no bin that only another's range has.
    """
    safe = [mask_of(part, part.mask_safe) for part in parts]
    # An empty part has a say only if it has been given a range.
    with_say = [
        part
        for part, own in zip(parts, safe, strict=True)
        if part.mask_fit is not None or (run_set_of(part).runs and own.any())
    ]
    if all(part.mask_fit is None for part in with_say):
        return None, safe
    in_any = np.any([mask_of(part, part.mask_fit) for part in with_say], axis=0)
    own_ranges = (mask_of(part, part.mask_fit) for part in parts)
    return in_any, [x & (own | ~in_any) for x, own in zip(safe, own_ranges, strict=True)]


def _check_stackable(dataset: SpectrumDatasetOnOff, other: SpectrumDatasetOnOff) -> None:
    """Raise unless both have the same energy axes."""
    for name, axis in (("counts", "energy"), ("exposure", "energy_true")):
        if getattr(dataset, name) is None or getattr(other, name) is None:
            raise ValueError(
                f"Datasets {dataset.name} and {other.name} both need {name} to be stacked."
            )
        one, two = (axis_edges(getattr(d, name), axis) for d in (dataset, other))
        if one.shape != two.shape or not np.allclose(one, two, rtol=1e-4, atol=0):
            raise ValueError(
                f"Datasets {dataset.name} and {other.name} have different {axis} axes and cannot "
                "be stacked. Reduce them on the same axes, or analyse them jointly."
            )


def _identities(runs: Sequence[Run]) -> frozenset[Identity]:
    """Return what tells runs with events apart."""
    return frozenset(
        (run.name, run.on.time.min(), run.on.time.max()) for run in runs if len(run.on)
    )


def _safe_sums(dataset: SpectrumDatasetOnOff, keep: Array) -> tuple[Array, Array, Array, Array]:
    """Return the bins to ``keep`` and, in them, the sums per bin, the exposure and the response."""
    mask = keep & (dataset.counts_off is not None)
    exposure = exposure_of(dataset) * mask.any()
    response = np.where(mask, exposure[:, None] * dispersion_of(dataset), 0)
    if not mask.any():
        return mask, np.zeros((5, mask.size)), np.zeros(exposure.size), response
    off, acceptance, alpha = (
        values_of(dataset.counts_off),
        values_of(dataset.acceptance),
        alpha_of(dataset),
    )
    if not ((alpha > 0) & (alpha < np.inf))[mask].all():
        raise ValueError(
            f"alpha is zero, NaN or infinite in a safe bin of dataset {dataset.name}. Mask that "
            "bin, or set acceptance and acceptance_off."
        )
    if not np.isfinite(response).all():
        raise ValueError(
            f"The exposure or the energy dispersion of dataset {dataset.name} is NaN or infinite "
            "within its safe range. Narrow mask_safe, or mend the responses."
        )
    with np.errstate(all="ignore"):
        sums = np.where(
            mask, [values_of(dataset.counts), off, alpha * off, acceptance, acceptance / alpha], 0
        )
    return mask, sums, exposure, response


def _stack_maps(
    dataset: SpectrumDatasetOnOff, other: SpectrumDatasetOnOff, keep: Array, keep_other: Array
) -> None:
    """Replace the dataset's maps with the sums of both, each in the bins that it is to keep."""
    mine, theirs = _safe_sums(dataset, keep), _safe_sums(other, keep_other)
    mask, sums, exposure, response = (a + b for a, b in zip(mine, theirs, strict=True))
    on, off, background, acceptance, acceptance_off = sums
    with np.errstate(all="ignore"):
        acceptance_off = np.where(off > 0, acceptance * off / background, acceptance_off)
        dispersion = np.where(exposure[:, None] > 0, response / exposure[:, None], 0)

    dataset.psf = _mean_psf([(dataset, mine[2]), (other, theirs[2])])
    meta = dict(dataset.exposure.meta)
    livetimes = [
        d.exposure.meta["livetime"]
        for d, (safe, *_) in ((dataset, mine), (other, theirs))
        if safe.any() and "livetime" in d.exposure.meta
    ]
    if livetimes:
        meta["livetime"] = sum(livetimes[1:], livetimes[0])

    counts, unit = dataset.counts, dataset.exposure.unit
    exposure = exposure / unit.to(CM2_S)
    dataset.counts, dataset.counts_off = map_like(counts, on), map_like(counts, off)
    dataset.acceptance, dataset.acceptance_off = (
        map_like(counts, acceptance),
        map_like(counts, acceptance_off),
    )
    dataset.mask_safe = map_like(counts, mask)
    dataset.exposure = map_like(dataset.exposure, exposure, unit, meta)
    edisp = dataset.edisp
    if not isinstance(edisp, EDispKernelMap) or edisp.exposure_map is None:
        axes = [counts.geom.axes["energy"], dataset.exposure.geom.axes["energy_true"]]
        edisp = EDispKernelMap.from_geom(counts.geom.to_image().to_cube(axes))
    dataset.edisp = EDispKernelMap(
        map_like(edisp.edisp_map, dispersion), map_like(edisp.exposure_map, exposure, unit)
    )


def _mean_psf(parts: Sequence[tuple[SpectrumDatasetOnOff, Array]]) -> PSFMap | None:
    """Return the datasets' ``psf``, weighted by their exposures per true-energy bin in cm² s."""
    parts = [(dataset, exposure) for dataset, exposure in parts if exposure.any()]
    if all(dataset.psf is None for dataset, _ in parts):
        return None
    maps = [dataset.psf and dataset.psf.psf_map for dataset, _ in parts]
    first, true_axis = maps[0], parts[0][0].exposure.geom.axes["energy_true"]
    if any(m is None or m.geom.axes != first.geom.axes for m in maps) or (
        first.geom.axes[-1] != true_axis
    ):
        raise ValueError(
            f"To stack {listed(dataset.name for dataset, _ in parts)}, either none may have a psf, "
            "or all need one with the same radii, on the exposure's true-energy axis."
        )
    weights = [exposure[:, None, None, None] for _, exposure in parts]
    total = np.sum(weights, axis=0)
    summed = sum(
        weight * np.nan_to_num(m.quantity.to_value(first.unit))
        for weight, m in zip(weights, maps, strict=True)
    )
    mean = first.copy(data=summed / np.where(total > 0, total, 1))
    exposure = Map.from_geom(first.geom.squash("rad"), unit=CM2_S)
    exposure.data = exposure.data + total
    return PSFMap(mean, exposure)


def joined_meta_table(parts: Sequence[Table]) -> Table:
    """Return one row whose shared columns list the runs, as Gammapy's stacks have."""
    names = [name for name in parts[0].colnames if all(name in part.colnames for part in parts)]
    columns = {
        name: np.hstack([np.asarray(part[name][0]) for part in parts])[None] for name in names
    }
    return Table(columns, units={name: parts[0][name].unit for name in names})
