"""Which runs of some datasets count, and in which of their cells."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff

from ..likelihoods.sky_shape import sky_shape
from ..likelihoods.tables import Template
from ..utils.limits import FEWEST_IN_CELL, check_alpha_error, check_limit
from ..utils.messages import warn
from ..utils.times import gti_intervals
from ..utils.types import Array
from .energy_cuts import bins_with_a_cut
from .events import Events
from .fluxes import sky_models
from .good_time import in_good_time
from .maps import MapValues
from .off_light import regions_with, without_regions
from .run import USUAL_ALPHA_ERROR, Run
from .run_cells import Factors, RunCells, cosmic_rays
from .run_set import HoldsRuns, run_set_of


def usable_runs(
    datasets: Sequence[SpectrumDatasetOnOff],
    flux: Callable[[RunCells], Array],
    wanted: Sequence[Array] | None = None,
    may_be_planned: bool = False,
) -> list[RunCells]:
    """Return the runs with cells that pass the masks, are wanted, and expect signal.

    Like runs are neighbours, however they were given, since sparse ones merge in this order.

    Parameters
    ----------
    datasets : sequence of `~gammapy.datasets.SpectrumDatasetOnOff`
        Any without Off counts is left out.
    flux : callable
        Gives the measured source's flux in a run, per true-energy bin in cm⁻² s⁻¹.
    wanted : sequence of `~numpy.ndarray`, optional
        Which of each dataset's energy bins are wanted. By default all are.
    may_be_planned : bool, optional
        Whether a dataset's Off counts may be expected ones, without events.
    """
    factors, runs = Factors(), []
    for index, dataset in enumerate(datasets):
        if dataset.counts_off is not None:
            maps = MapValues.of(dataset)
            is_wanted = maps.is_used if wanted is None else maps.is_used & wanted[index]
            is_planned = may_be_planned and run_set_of(dataset).is_planned(maps)
            for number, run in _runs_of(dataset, maps, is_wanted, is_planned):
                cells = RunCells(run, maps.true_edges, factors.of(run))
                cells.dataset, cells.number, cells.is_planned = index, number, is_planned
                _choose_cells(cells, dataset, maps, is_wanted, flux(cells))
                runs += [cells] if cells.used.size else []
    check_limit("runs", len(runs), "Analyse them in several parts.")

    def likeness(each: RunCells) -> tuple[float, float, float, str]:
        start = each.run.gti[0, 0] if len(each.run.gti) else 0.0
        return each.run.alpha_error, round(each.alpha[0], 4), start, each.run.name

    return sorted(runs, key=likeness)


def _runs_of(
    dataset: SpectrumDatasetOnOff, maps: MapValues, is_wanted: Array, is_planned: bool
) -> Iterator[tuple[int, Run]]:
    """Yield a dataset's runs in the wanted bins, with their numbers. A plain one is one run."""
    if is_planned:
        runs = run_set_of(dataset).following(maps, dataset.name)
    elif isinstance(dataset, HoldsRuns):
        runs = run_set_of(dataset).checked(maps, dataset.name)
    else:
        none, gti = Events.empty(), gti_intervals(dataset.gti)
        error = check_alpha_error(getattr(dataset, "alpha_error", USUAL_ALPHA_ERROR))
        runs = [
            Run(
                dataset.name,
                maps.edges,
                maps.response,
                maps.alpha,
                none,
                none,
                gti,
                alpha_error=error,
            )
        ]
        if is_wanted.any() and not maps.response.any():
            warn(
                f"Dataset {dataset.name} has no exposure and is left out. Check that its On region "
                "lies within the responses' range in offset, and its radius within the PSF's table."
            )
    shapes = [sky_shape(model.spatial_model) for model in sky_models(dataset)]
    for number, run in enumerate(runs):
        if is_wanted[run.bins(maps.edges)].any():
            # BasilMaker has mended the good time, but not in the datasets of old files.
            clean = without_regions(run, regions_with(shapes, run))
            if clean is not None:
                yield number, in_good_time(clean)


def _choose_cells(
    cells: RunCells, dataset: SpectrumDatasetOnOff, maps: MapValues, is_wanted: Array, flux: Array
) -> None:
    """Set the ``used`` and the ``spare`` ones of a run's ``cells``, and what goes with them."""
    run, has_events = cells.run, isinstance(dataset, HoldsRuns) and not cells.is_planned
    bins, expected = run.bins(maps.edges), flux @ cells.response
    of_cell = bins[cells.parent]
    if not (np.isfinite(expected) & (expected >= 0))[is_wanted[of_cell]].all():
        raise ValueError(
            f"The expected counts of run {run.name} are NaN or negative. Check its exposure "
            "and energy dispersion, and the model over the whole true-energy axis."
        )

    events = (maps.n_on + maps.n_off)[bins] * (not cells.is_planned)
    if has_events:
        events = np.add(*(np.bincount(x.cell, minlength=run.alpha.size) for x in (run.on, run.off)))
    is_cut = bins_with_a_cut(run, maps.true_edges, events, maps.is_used[bins])
    is_safe = maps.is_safe[of_cell] & ~is_cut[cells.parent]
    is_used = is_wanted[of_cell] & is_safe & (expected > FEWEST_IN_CELL)
    cells.used, cells.spare = np.flatnonzero(is_used), np.flatnonzero(is_safe & ~is_used)
    cells.bin = of_cell[cells.used]
    if cells.is_planned:
        _expect_counts(cells, maps.n_off[of_cell], of_cell, is_safe)
    elif not has_events:
        cells.counts = maps.n_on[cells.used], maps.n_off[cells.used]

    if (is_bad := ~((cells.alpha > 0) & (cells.alpha < 1e30))).any():
        raise ValueError(
            f"alpha is {cells.alpha[is_bad][0]} in dataset {dataset.name} at "
            f"{cells.energy[cells.used][is_bad][0]:.3g} TeV, in a bin that is not masked. Mask it, "
            "or set acceptance and acceptance_off. Gammapy loses alpha where it resamples a bin "
            "without Off counts."
        )


def _expect_counts(cells: RunCells, in_bin: Array, of_cell: Array, is_safe: Array) -> None:
    """Give a planned run's ``cells`` their parts of the Off counts that each one's bin expects."""
    for template in (each for each in cells.factors if isinstance(each, Template)):
        template.require_background("expected counts")
    parts = cosmic_rays(cells.edges)
    n_off = in_bin * parts / np.bincount(of_cell, parts)[of_cell]
    cells.counts = cells.alpha * n_off[cells.used], n_off[cells.used]
    cells.planned_off = float(n_off[is_safe].sum())
