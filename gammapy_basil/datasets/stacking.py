"""Adding up datasets' maps as Gammapy does, but at a cost that does not grow with the stack."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.irf import EDispKernelMap, PSFMap
from gammapy.maps import Map

from ..utils.limits import check_limit
from ..utils.messages import listed, warn
from ..utils.types import Array
from .maps import (
    MapValues,
    alpha_of,
    axis_edges,
    dispersion_of,
    exposure_of,
    map_like,
    mask_of,
    values_of,
)
from .run import Run
from .run_set import Identity, RunSet, put_runs, run_set_of

CM2_S = "cm2 s"


def stack(dataset: SpectrumDatasetOnOff, other: SpectrumDatasetOnOff) -> None:
    """Add another dataset's maps and runs in place, each within its own safe mask."""
    _check_stackable(dataset, other)
    own = run_set_of(dataset)
    check_limit("runs", len(own.runs) + len(run_set_of(other).runs), "Analyse them in parts.")
    runs, seen = list(own.runs), own.identities
    if not MapValues.of(dataset).equals(own.stacked_maps):
        runs = safe_runs(dataset)
        seen = _identities(runs)
    added = safe_runs(other)
    seen = _warn_of_stack(dataset, other, seen, added)
    _stack_maps(dataset, other)
    maps = MapValues.of(dataset)
    put_runs(dataset, RunSet((*runs, *added), maps.alpha, maps, seen))


def safe_runs(dataset: SpectrumDatasetOnOff) -> list[Run]:
    """Return a dataset's runs with nothing outside its safe mask."""
    if dataset.counts_off is None or not mask_of(dataset, dataset.mask_safe).any():
        return []
    maps = MapValues.of(dataset)
    runs = run_set_of(dataset).checked(maps, dataset.name)
    return [run.masked(maps.is_safe[run.bins(maps.edges)]) for run in runs]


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


def _warn_of_stack(
    dataset: SpectrumDatasetOnOff,
    other: SpectrumDatasetOnOff,
    seen: frozenset[Identity],
    added: Sequence[Run],
) -> frozenset[Identity]:
    """Warn of what a stack would hide, and return the identities of all its runs."""
    for part in (dataset, other):
        if part.counts_off is None:
            warn(f"Dataset {part.name} has no Off region and is left out of the stack.")
    new = _identities(added)
    if new & seen:
        warn(f"The events of dataset {other.name} are in the stack already, and will count twice.")
    if (
        run_set_of(dataset).runs
        and added
        and (mask_of(dataset, dataset.mask_fit) != mask_of(other, other.mask_fit)).any()
    ):
        warn(
            f"Dataset {other.name} has another mask_fit than the stack, which keeps one for all "
            "runs, as in Gammapy. Put each run's own range in its mask_safe."
        )
    return seen | new


def _safe_sums(dataset: SpectrumDatasetOnOff) -> tuple[Array, Array, Array, Array]:
    """Return the safe mask and, within it, the sums per bin, the exposure and the response."""
    mask = mask_of(dataset, dataset.mask_safe) & (dataset.counts_off is not None)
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


def _stack_maps(dataset: SpectrumDatasetOnOff, other: SpectrumDatasetOnOff) -> None:
    """Replace the dataset's maps with the sums of both, each within its own safe mask."""
    mine, theirs = _safe_sums(dataset), _safe_sums(other)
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
    if other.mask_fit is not None:
        own = False if dataset.mask_fit is None else mask_of(dataset, dataset.mask_fit)
        dataset.mask_fit = map_like(counts, own | mask_of(other, other.mask_fit))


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
