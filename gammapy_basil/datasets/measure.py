"""From datasets to the one `~gammapy_basil.inference.measurement.Measurement` that is analysed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff

from ..inference.measurement import N_SECTORS, Counts, Mark, Measurement, check_alpha_error
from ..likelihoods.direction import POSITION
from ..likelihoods.energy import scores_energy
from ..likelihoods.source import Source
from ..likelihoods.time import scores_time
from ..utils.arrays import BinFinder
from ..utils.columns import REGION_PA, read_column
from ..utils.limits import FEWEST_IN_CELL, MOST_EXPECTED, check_limit
from ..utils.messages import warn
from ..utils.times import gti_intervals
from ..utils.types import Array
from .cells import Cells, Factors, folded
from .clock import Clock, bins_per_run
from .cuts import check_cuts
from .energy_cuts import bins_with_a_cut
from .events import Events
from .field import N_PULLS
from .good_time import in_good_time
from .maps import MapValues
from .marks import energy_mark, joined_mark
from .run import USUAL_ALPHA_ERROR, Run
from .run_set import HoldsRuns, run_set_of
from .timing import Emitter, RunTimes, run_times, time_mark


class Request(NamedTuple):
    """What to measure in one dataset."""

    #: Its place among the datasets.
    number: int
    #: Which of its energy bins are wanted, if not all.
    wanted: Array | None
    placed: Sequence[Source]
    emitters: Sequence[Emitter]
    #: Gives a run's fluxes in cm⁻² s⁻¹, as (source, emitter, true energy).
    fluxes: Callable[[Run], Array]
    #: If true, as in a fit, there is one such source, and each of its fluxes becomes a source.
    is_resolved: bool = False
    #: If the time is scored in any dataset: the number of runs in all of them. Else 0.
    n_timed: int = 0


class MeasuredRun(NamedTuple):
    """A run's usable cells, before they join the other runs'."""

    cells: Cells
    #: The dataset's place among the datasets, and the run's within the dataset.
    dataset: int
    number: int
    #: The indices of the usable cells, and of the others within the safe range.
    used: Array
    spare: Array
    #: Per usable cell: the dataset's energy bin, alpha, and the expected events of each source.
    bin: Array
    alpha: Array
    signal: Array
    marks: dict[str, Mark]
    #: For a plain dataset, which has no events: the On and the Off counts per usable cell.
    counts: tuple[Array, Array] | None
    times: RunTimes | None

    @property
    def run(self) -> Run:
        """The observation."""
        return self.cells.run


def measure_runs(
    dataset: SpectrumDatasetOnOff, maps: MapValues, request: Request, factors: Factors
) -> Iterator[MeasuredRun]:
    """Yield each run's cells that pass the masks, are wanted, and expect signal."""
    has_events = isinstance(dataset, HoldsRuns)
    runs = run_set_of(dataset).checked(maps, dataset.name) if has_events else [_run(dataset, maps)]
    is_wanted = maps.is_used if request.wanted is None else maps.is_used & request.wanted
    if not has_events and is_wanted.any() and not maps.response.any():
        warn(
            f"Dataset {dataset.name} has no exposure and is left out. Check that its On region "
            "lies within the responses' range in offset, and its radius within the PSF's table."
        )
    for number, run in enumerate(runs):
        if not is_wanted[run.bins(maps.edges)].any():
            continue
        # BasilMaker has mended both faults, but not in plain datasets or in those of old files.
        run = in_good_time(run)
        is_whole = ~_bins_with_a_cut(run, maps, has_events)
        cells, fluxes = Cells(run, maps.true_edges, factors.of(run)), request.fluxes(run)
        bins = run.bins(maps.edges)[cells.parent]
        nu = fluxes[0].sum(axis=0) @ cells.response
        if not (np.isfinite(nu) & (nu >= 0))[is_wanted[bins]].all():
            raise ValueError(
                f"The expected counts of run {run.name} are NaN or negative. Check its exposure "
                "and energy dispersion, and the model over the whole true-energy axis."
            )
        if (fluxes.sum(axis=(0, 1)) @ cells.response)[is_wanted[bins]].sum() > MOST_EXPECTED:
            raise ValueError(
                f"The models predict over {MOST_EXPECTED:.0e} events in run {run.name}. Check "
                "their amplitudes."
            )
        is_safe = maps.is_safe[bins] & is_whole[cells.parent]
        is_used = is_wanted[bins] & is_safe & (nu > FEWEST_IN_CELL)
        used, spare = np.flatnonzero(is_used), np.flatnonzero(is_safe & ~is_used)
        if not used.size:
            continue
        alpha = (run.alpha * run.worth)[cells.parent[used]]
        _check_alpha(alpha, cells.energy[used], dataset.name)

        per_flux, marks = cells.expect(used, request.placed)
        times = None
        if request.n_timed:
            per_flux, marks = _by_emitter(per_flux, marks, request.emitters, len(run.response))
            n_bins = bins_per_run(request.n_timed) if scores_time(run.likelihood) else 1
            clock = Clock(run.gti, n_bins, request.n_timed if request.is_resolved else 1)
            times = run_times(
                clock, request.emitters, maps.true_edges, used.size, request.is_resolved
            )
        events = per_flux[:, None] * fluxes.reshape(len(fluxes), -1)
        signal = events[:, 0]
        if not request.is_resolved:
            signal = events.sum(axis=2)
            marks = [mark._replace(signal=folded(mark.signal, events)) for mark in marks]
            times = times and times._replace(signal=folded(times.signal, events))
        by_name = {mark.name: _phased(mark) if run.phases else mark for mark in marks}
        counts = None if has_events else (maps.n_on[used], maps.n_off[used])
        where = request.number, number, used, spare, bins[used]
        yield MeasuredRun(cells, *where, alpha, signal, by_name, counts, times)


def _bins_with_a_cut(run: Run, maps: MapValues, has_events: bool) -> Array:
    """Return `energy_cuts.bins_with_a_cut`, as far as a dataset's On and Off counts show them."""
    if has_events:
        events = sum(np.bincount(x.cell, minlength=run.alpha.size) for x in (run.on, run.off))
    else:
        events = maps.n_on + maps.n_off
    is_used = maps.is_used[run.bins(maps.edges)]
    return bins_with_a_cut(run, maps.true_edges, np.asarray(events), is_used)


def _by_emitter(
    per_flux: Array, marks: list[Mark], emitters: Sequence[Emitter], n_true: int
) -> tuple[Array, list[Mark]]:
    """Turn the sources of `Cells.expect` from (place, true energy) to (emitter, true energy)."""
    old = np.add.outer([n_true * each.place for each in emitters], np.arange(n_true)).ravel()
    signals = [mark.signal for mark in marks]
    signals = [
        x if x.of_cell.shape[1] == 1 else x._replace(of_cell=x.of_cell[:, old]) for x in signals
    ]
    return per_flux[:, old], [x._replace(signal=y) for x, y in zip(marks, signals, strict=True)]


def _run(dataset: SpectrumDatasetOnOff, maps: MapValues) -> Run:
    """Describe a plain dataset as a run without events."""
    none, gti = Events.empty(), gti_intervals(dataset.gti)
    error = check_alpha_error(getattr(dataset, "alpha_error", USUAL_ALPHA_ERROR))
    return Run(
        dataset.name, maps.edges, maps.response, maps.alpha, none, none, gti, alpha_error=error
    )


def _check_alpha(alpha: Array, energy: Array, name: str) -> None:
    is_bad = ~((alpha > 0) & (alpha < 1e30))
    if is_bad.any():
        raise ValueError(
            f"alpha is {alpha[is_bad][0]} in dataset {name} at {energy[is_bad][0]:.3g} TeV, in a "
            "bin that is not masked. Mask it, or set acceptance and acceptance_off. Gammapy loses "
            "alpha where it resamples a bin without Off counts."
        )


def _phased(mark: Mark) -> Mark:
    """In a phase analysis the background may hold steady gammas, so no shape of it is known."""
    unknown = np.zeros(mark.background.sample_sizes.size)
    background = mark.background._replace(sample_sizes=unknown)
    # On and Off events come from the same place, so they cannot differ across the camera.
    return mark._replace(background=background, slope=None, background_error=0.0)


def in_merging_order(runs: Sequence[MeasuredRun]) -> list[MeasuredRun]:
    """Sort runs so that like ones are neighbours, however they were given."""

    def key(each: MeasuredRun) -> tuple[float, float, float, str]:
        gti = each.run.gti
        start = gti[0, 0] if len(gti) else 0.0
        return each.run.alpha_error, round(each.alpha[0], 4), start, each.run.name

    return sorted(runs, key=key)


def join(
    runs: Sequence[MeasuredRun], slots: Sequence[Array], reference: Array, emitter_of: Array
) -> Measurement:
    """Return the measurement of one or more runs, with its cells in their order.

    See `Measurement` for each run's ``slots`` and for ``reference``, and `Mark` for ``emitter_of``.
    """
    n_events = sum(len(each.run.on) + len(each.run.off) for each in runs)
    check_limit("events", n_events, "Use fewer runs or a cut.")
    sizes = [each.used.size for each in runs]
    names = list(dict.fromkeys(name for each in runs for name in each.marks)) or [""]
    marks = [joined_mark(name, [each.marks.get(name) for each in runs], sizes) for name in names]
    finders = {mark.name: BinFinder(mark.edges) for mark in marks}

    on, off = [], []
    for number, each in enumerate(runs):
        on.append(_binned(each, True, finders))
        off.append(_binned(each, False, finders))
        for mark, bins in zip(marks, off[-1].bins, strict=True):
            if mark.slope is not None and mark.name in each.marks:
                every = np.r_[bins, _spare_off_bins(each, mark.name, finders[mark.name])]
                mark.slope.whole_runs[number] = np.bincount(every, minlength=mark.edges.size - 1)

    pools: dict[tuple, int] = {}
    kinds = [
        (*each.marks, each.run.phases is not None, scores_energy(each.run.likelihood))
        for each in runs
    ]
    measurement = Measurement(
        run=np.repeat(np.arange(len(runs)), sizes),
        slot=np.concatenate(slots),
        pool=np.repeat([pools.setdefault(kind, len(pools)) for kind in kinds], sizes),
        energy=np.concatenate([each.cells.energy[each.used] for each in runs]),
        alpha=np.concatenate([each.alpha for each in runs]),
        alpha_error=np.repeat([each.run.alpha_error for each in runs], sizes)[:, None],
        signal=np.concatenate([each.signal for each in runs]),
        reference=reference,
        marks=tuple(marks),
        on=_joined_counts(on),
        off=_joined_counts(off),
        fit_errors=_fit_errors(runs),
    )
    check_cuts(measurement)
    return _with_time(_with_energy(measurement, runs), runs, emitter_of)


def _fit_errors(runs: Sequence[MeasuredRun]) -> Array | None:
    """Return `Measurement.fit_errors` for the cells of `join`."""
    if not any(each.run.field for each in runs):
        return None
    parts = [
        field.errors[x.cells.parent[x.used]]
        if (field := x.run.field)
        else np.zeros((x.used.size, N_PULLS))
        for x in runs
    ]
    return np.concatenate(parts)


def _with_energy(m: Measurement, runs: Sequence[MeasuredRun]) -> Measurement:
    """Return the measurement of `join` with the energy as a mark, if any run scores that."""
    is_scored = np.array([scores_energy(each.run.likelihood) for each in runs])[m.run]
    if not is_scored.any():
        return m
    bounds = np.concatenate([each.cells.edges[each.used[:, None] + [0, 1]] for each in runs])
    mark = energy_mark(m.slot, bounds, is_scored)
    bins = mark.signal.bin_of_cell().astype(np.int16)
    on, off = (x._replace(bins=np.vstack([x.bins, x.of_entries(bins)])) for x in (m.on, m.off))
    return replace(m, marks=(*m.marks, mark), on=on, off=off, acceptance=_acceptance(runs))


def _with_time(m: Measurement, runs: Sequence[MeasuredRun], emitter_of: Array) -> Measurement:
    """Return the measurement of `join` with the time as its last mark, if that is scored."""
    times = [each.times for each in runs if each.times is not None]
    if not times:
        return m
    mark, first_bins = time_mark(times, emitter_of)

    def with_bins(counts: Counts, is_on: bool) -> Counts:
        each = zip(runs, times, first_bins, strict=True)
        bins = [first + own.clock.bin_of(entry_times([run], is_on)) for run, own, first in each]
        return counts._replace(bins=np.vstack([counts.bins, np.concatenate(bins).astype(np.int16)]))

    on, off = with_bins(m.on, True), with_bins(m.off, False)
    return replace(m, marks=(*m.marks, mark), on=on, off=off, acceptance=_acceptance(runs))


def _acceptance(runs: Sequence[MeasuredRun]) -> Array:
    return np.concatenate([each.cells.acceptance()[each.used] for each in runs])


def _binned(each: MeasuredRun, is_on: bool, finders: dict[str, BinFinder]) -> Counts:
    """Return a run's On or Off counts: an entry per event, or per cell if it has no events."""
    if each.counts is not None:
        sizes = np.ones(each.used.size, dtype=int)
        return Counts(sizes, np.zeros((len(finders), sizes.size), np.int16), each.counts[not is_on])
    cells, events = each.cells, each.run.on if is_on else each.run.off
    rows, sizes = cells.events_in(events, each.used)
    bins = np.zeros((len(finders), rows.size), dtype=np.int16)
    for factor in cells.factors if rows.size else ():
        values = factor.values(cells.setting(each.used), events.columns, rows, sizes)
        bins[list(finders).index(factor.name)] = finders[factor.name](values)
    has_rings = POSITION in each.marks and not each.marks[POSITION].signal.images
    if is_on and has_rings and REGION_PA in events.columns:
        angle = read_column(events.columns, REGION_PA, f"run {each.run.name}", rows=rows)
        return Counts(
            sizes, bins, sectors=np.floor(angle * (N_SECTORS / 360)).astype(int) % N_SECTORS
        )
    field, geometry = each.run.field, each.run.geometry
    if is_on or field is None or geometry is None:
        return Counts(sizes, bins)
    return Counts(sizes, bins, places=field.places(events.columns, rows, geometry.centre))


def _spare_off_bins(each: MeasuredRun, name: str, finder: BinFinder) -> Array:
    """Return one mark's bins for the Off events that are safe, but not in the measurement."""
    cells, events = each.cells, each.run.off
    if not (each.spare.size and len(events)):
        return np.empty(0, dtype=np.int16)
    (factor,) = (factor for factor in cells.factors if factor.name == name)
    rows, sizes = cells.events_in(events, each.spare)
    return finder(factor.values(cells.setting(each.spare), events.columns, rows, sizes))


def _joined_counts(parts: Sequence[Counts]) -> Counts:
    def joined(field: str, default: Array) -> Array | None:
        """Join an optional field, with a default for each entry of the parts that lack it."""
        each = [getattr(part, field) for part in parts]
        if all(own is None for own in each):
            return None
        filled = (np.repeat(default, part.bins.shape[1], axis=-1) for part in parts)
        return np.hstack([y if x is None else x for x, y in zip(each, filled, strict=True)])

    sizes, bins = np.concatenate([p.sizes for p in parts]), np.hstack([p.bins for p in parts])
    # Reflected regions lie where the camera is like that in the On region.
    places = joined("places", np.zeros((3, 1)))
    sectors = joined("sectors", np.array([-1]))
    return Counts(sizes, bins, joined("events", np.ones(1)), places, sectors)


def entry_times(runs: Sequence[MeasuredRun], is_on: bool) -> Array:
    """Return the time in seconds of each On or Off entry of `join`; NaN if it is no event."""
    times = []
    for each in runs:
        events = each.run.on if is_on else each.run.off
        if each.counts is None:
            times.append(events.time[each.cells.events_in(events, each.used)[0]])
        else:
            times.append(np.full(each.used.size, np.nan))
    return np.concatenate(times)
