"""A run as the likelihood sees it: the usable cells of energy, and their events as plain arrays."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from gammapy.datasets import SpectrumDatasetOnOff

from ..likelihoods.aperture import contained
from ..utils.messages import warn
from ..utils.times import gti_intervals
from ..utils.types import Array
from .events import Events
from .marks import Kind, Marker, Templates
from .run import Run, alpha_of, axis_edges, flat, mask_of, response_of


class Marks(NamedTuple):
    """Events, sorted by cell. Counts without events are one weighted event per cell."""

    cell: Array
    #: As (variable, event).
    values: Array
    weight: Array
    time: Array
    #: The place among the run's events.
    row: Array

    def __call__(self, index: Any) -> "Marks":
        """Select events."""
        return Marks(
            self.cell[index],
            self.values[:, index],
            self.weight[index],
            self.time[index],
            self.row[index],
        )


class Source(NamedTuple):
    """What all of a run's cells share."""

    name: str
    #: The dataset's place among the datasets, and the run's within the dataset.
    dataset: int
    run: int
    gti: Array
    variables: tuple[str, ...]
    psf: Array | None
    scales: Array
    #: In a phase analysis the background may hold steady gammas, so no shape of it is known.
    is_phased: bool
    has_events: bool


class Cells(NamedTuple):
    """Consecutive cells of one run. Events' cells count from ``first``."""

    source: Source
    first: int
    #: The dataset's energy bin, and the cell's own energy in TeV.
    bin: Array
    energy: Array
    alpha: Array
    #: The expected On events from the source at norm 1, and from the other components.
    nu: Array
    known: Array
    #: The source's events as (true energy, cell), before the On region cuts the PSF.
    signal: Array
    kinds: list[Kind]
    on: Marks
    off: Marks

    def between(self, start: int, stop: int) -> "Cells":
        """Return the cells in the dataset's energy bins from ``start`` to ``stop``."""
        a, b = self.bin.searchsorted((start, stop)).tolist()
        ends = (self.first + a, self.first + b)
        on, off = (marks(slice(*marks.cell.searchsorted(ends))) for marks in (self.on, self.off))
        per_cell = self.bin[a:b], self.energy[a:b], self.alpha[a:b], self.nu[a:b], self.known[a:b]
        return Cells(
            self.source, self.first + a, *per_cell, self.signal[:, a:b], self.kinds[a:b], on, off
        )

    def during(self, start: float, stop: float, share: float, known_share: float) -> "Cells":
        """Return a span of time in seconds, which holds these shares of the expected events."""
        on, off = (
            marks((marks.time >= start) & (marks.time < stop)) for marks in (self.on, self.off)
        )
        nu, known, signal = self.nu * share, self.known * known_share, self.signal * share
        return self._replace(nu=nu, known=known, signal=signal, on=on, off=off)


def check_dataset(dataset: Any) -> None:
    """Raise unless it is a 1D On/Off dataset with sane counts."""
    if not isinstance(dataset, SpectrumDatasetOnOff):
        raise TypeError(
            f"Dataset {dataset.name} is a {type(dataset).__name__}. BASiL needs 1D On/Off data, "
            "not 3D maps or a background model: use SpectrumDatasetMaker, "
            "ReflectedRegionsBackgroundMaker and BasilMaker."
        )
    if dataset.counts is None:
        raise ValueError(f"Dataset {dataset.name} has no counts. Reduce or fake it first.")
    for name in ("counts", "counts_off"):
        counts = getattr(dataset, name)
        if counts is not None and not 0 <= counts.data.min() <= counts.data.max() < np.inf:
            raise ValueError(
                f"Dataset {dataset.name} has negative, NaN or infinite {name}. BASiL needs the raw "
                "counts, with no background subtracted."
            )


#: Gives a run's flux per true-energy bin in cm⁻² s⁻¹: the source's, and the other components'.
Fluxes = Callable[[Run], tuple[Array, Array]]


def cells_of(
    dataset: Any, index: int, wanted: Array | None, fluxes: Fluxes, templates: Templates
) -> Iterator[Cells]:
    """Yield each run's cells that pass the masks, lie in ``wanted`` bins and expect signal."""
    edges = axis_edges(dataset.counts)
    mask = mask_of(dataset, dataset.mask_safe, dataset.mask_fit, wanted)
    has_events = hasattr(dataset, "_current_runs")
    runs = dataset._current_runs() if has_events else [_counts_run(dataset)]
    true_edges = axis_edges(dataset.exposure, "energy_true")
    if mask.any() and not any(run.response.any() for run in runs):
        warn(
            f"Dataset {dataset.name} has no exposure and is left out. Check that its On region "
            "lies within the responses' range in offset, and its radius within the PSF's table."
        )
    for number, run in enumerate(runs):
        if not mask[run.bins(edges)].any():
            continue
        marker = Marker(run, true_edges, templates)
        flux, other = fluxes(run)
        bins = run.bins(edges)[marker.parent]
        nu = flux @ marker.response
        if not (np.isfinite(nu) & (nu >= 0))[mask[bins]].all():
            raise ValueError(
                f"The expected counts of run {run.name} are NaN or negative. Check its exposure "
                "and energy dispersion, and the model over the whole true-energy axis."
            )
        used = np.flatnonzero(mask[bins] & (nu > 0))
        alpha = run.alpha[marker.parent[used]]
        bad = ~((alpha > 0) & (alpha < 1e30))
        if bad.any():
            raise ValueError(
                f"alpha is {alpha[bad][0]} in dataset {dataset.name} at "
                f"{marker.energy[used][bad][0]:.3g} TeV, in a bin that is not masked. Mask it, or "
                "set acceptance and acceptance_off. Gammapy loses alpha where it resamples a bin "
                "without Off counts."
            )
        kinds = marker.kinds(used)
        signal = flux[:, None] * marker.response[:, used]
        if marker.angular is not None and run.psf is not None:
            inside: dict = {a: contained(run.psf, a) for a in {k.aperture for k in kinds} if a}
            for column, kind in zip(signal.T, kinds, strict=True):
                column /= np.maximum(inside[kind.aperture], 1e-30)
        if has_events:
            on, off = (_marks(marker, events, used, kinds) for events in (run.on, run.off))
        else:
            on, off = (
                _counts(flat(counts)[used]) for counts in (dataset.counts, dataset.counts_off)
            )
        source = Source(
            run.name,
            index,
            number,
            run.gti,
            marker.variables,
            run.psf if marker.angular else None,
            marker.scales,
            run.phases is not None,
            has_events,
        )
        known = other @ marker.response[:, used]
        yield Cells(
            source,
            0,
            bins[used],
            marker.energy[used],
            alpha,
            nu[used],
            known,
            signal,
            kinds,
            on,
            off,
        )


def _counts_run(dataset: Any) -> Run:
    """Describe a plain dataset, which has no events."""
    none, gti = Events.empty(), gti_intervals(dataset.gti)
    return Run(
        dataset.name,
        axis_edges(dataset.counts),
        response_of(dataset),
        alpha_of(dataset),
        none,
        none,
        gti,
    )


def _counts(counts: Array) -> Marks:
    index = np.arange(counts.size)
    return Marks(index, np.zeros((1, counts.size)), counts, np.full(counts.size, np.nan), index)


def _marks(marker: Marker, events: Events, used: Array, kinds: list[Kind]) -> Marks:
    place = np.full(marker.parent.size, -1, dtype=np.int16)  # 16 bits sort in linear time
    place[used] = np.arange(used.size)
    cell = place[marker.cell_of(events)]
    rows = np.argsort(cell, kind="stable")[np.count_nonzero(cell < 0) :]
    cell = cell[rows].astype(int)
    return Marks(
        cell, marker.marks(events, rows, cell, kinds), np.ones(rows.size), events.time[rows], rows
    )
