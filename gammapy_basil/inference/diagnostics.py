"""Comparing a measurement's events with the fitted model, mark by mark."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..stats.binning import quantile_edges
from ..stats.goodness import Histograms, Total
from ..utils.types import Array
from .groups import known_backgrounds
from .measurement import Mark, Measurement, variants_of
from .model import ALPHA, nuisance_name
from .nuisances import ShiftedShape, WidenedShape

#: The test's bins end at these quantiles of the signal, so that points can be added up. They are
#: closest in the tail, where a wrong shape shows first.
TEST_LEVELS = np.array([0.2, 0.45, 0.7, 0.88, 0.97])
PLOT_BINS = 16
#: The name of the energy's histograms, whose edges are in log10 of TeV.
LOG_ENERGY = "log10(energy / TeV)"


class FineHistograms(NamedTuple):
    """One mark's events and model, in its fine bins."""

    name: str
    edges: Array
    histograms: Histograms
    #: Of the measured source.
    signal_probability: Array

    def for_test(self) -> Histograms:
        """Merge the bins into those of `TEST_LEVELS`. Some may be empty."""
        middle = np.cumsum(self.signal_probability) - self.signal_probability / 2
        index = np.searchsorted(TEST_LEVELS, middle)
        return Histograms(*np.array(self.histograms) @ np.eye(TEST_LEVELS.size + 1)[index])

    def for_plot(self) -> tuple[Array, Histograms]:
        """Merge the bins into a few that hold like shares of the range and of the signal."""
        # Beyond a cut there is nothing to show.
        filled = np.flatnonzero(self.signal_probability + self.histograms.on + self.histograms.off)
        inside = slice(filled[0], filled[-1] + 1)
        edges = self.edges[filled[0] : filled[-1] + 2]
        histograms = Histograms(*np.array(self.histograms)[:, inside])
        if self.name == LOG_ENERGY:
            return edges, histograms
        share = (self.signal_probability[inside] + 2 * np.diff(edges) / np.ptp(edges)) / 3
        starts = np.r_[0, quantile_edges(share, np.arange(1, PLOT_BINS) / PLOT_BINS)]
        return np.r_[edges[starts], edges[-1]], histograms.merged(starts)


class FittedModel:
    """What a flux point expects at a norm, and at pulls by name.

    Attributes
    ----------
    alpha : `~numpy.ndarray`
        Per cell.
    strengths, events : `~numpy.ndarray`
        Each source's strength, and its On events at strength 1, as (cell, source).
    probabilities : list of `~numpy.ndarray`
        For each mark, its signal as (shape, bin).
    """

    def __init__(self, m: Measurement, norm: float, pulls: Mapping[str, float]) -> None:
        self._measurement, self._pulls = m, pulls
        self.alpha = m.alpha * np.exp(m.alpha_error * pulls.get(ALPHA, 0.0))
        self.strengths = np.r_[norm, np.ones(m.reference.size - 1)]
        self.events, self.probabilities = m.signal, []
        for mark in m.marks:
            bent = _bent(mark, mark.signal.tables, pulls)
            # A wider PSF leaves fewer events in the region, in the other marks too.
            self.events = self.events * bent.sum(axis=1)[mark.signal.of_cell]
            self.probabilities.append(bent / bent.sum(axis=1, keepdims=True))

    def joint_signal(self, index: int, cells: Array, strengths: Array) -> Array:
        """Return the signal of some cells, as (bin of the position, bin of another mark)."""
        m = self._measurement
        assert m.position is not None
        position, mark = m.marks[m.position].signal, m.marks[index]
        # Both as (shape, slice, bin).
        in_position, in_mark = (self.probabilities[i][:, None] for i in (m.position, index))
        if position.slices is not None and mark.signal.slices is not None:
            shares = position.slices[:, :, 0]
            in_position = in_position * shares / np.maximum(shares.sum(1, keepdims=True), 1e-300)
            slices = mark.signal.slices
            bent = _bent(mark, slices.reshape(-1, *slices.shape[2:]), self._pulls)
            in_mark = bent.reshape(*slices.shape[:2], -1)
        amounts = np.zeros((len(in_mark), len(in_position)))
        place = np.broadcast_arrays(mark.signal.of_cell[cells], position.of_cell[cells])
        np.add.at(amounts, tuple(place), self.events[cells] * strengths)
        return np.tensordot(np.tensordot(amounts, in_position, 1), in_mark, ((0, 1), (0, 1)))


def histograms(
    measurement: Measurement, norm: float, pulls: Mapping[str, float]
) -> Iterator[FineHistograms]:
    """Yield the histograms of each scored mark of a flux point, at a norm and pulls by name."""
    m, model = measurement, FittedModel(measurement, norm, pulls)
    alpha, strengths, events = model.alpha, model.strengths, model.events
    for index, is_known in enumerate(known_backgrounds(m)):
        mark, size = m.marks[index], m.marks[index].edges.size - 1
        if not (mark.name and mark.is_scored.any()):
            continue
        scored = mark.is_scored * 1.0
        probabilities = model.probabilities[index]
        shape_of = np.broadcast_to(mark.signal.of_cell, events.shape)
        by_shape = np.array(
            [
                np.bincount(own, scored * expected, len(probabilities))
                for own, expected in zip(shape_of.T, events.T, strict=True)
            ]
        )
        by_source = by_shape @ probabilities
        if mark.signal.slices is not None and index != m.position:
            # The On region cuts the PSF's tail, whose events are unlike the others.
            each = (model.joint_signal(index, mark.is_scored, s) for s in np.eye(strengths.size))
            by_source = np.array([joint.sum(axis=0) for joint in each])
        signal = strengths @ by_source
        signal_noise = strengths @ by_shape @ (1 / mark.signal.sample_sizes)

        background = mark.background
        off_by_shape = np.bincount(
            background.of_cell[:, 0], m.n_off * scored, len(background.tables)
        )
        off_model: Array = np.zeros(size)
        off_noise = 0.0
        if is_known[mark.is_scored].all():
            off_model = off_by_shape @ background.tables[:, 0]
            smallest = background.sample_sizes[background.of_cell[mark.is_scored]].min()
            off_noise = off_by_shape.sum() / smallest
        off, off_alpha, off_alpha2 = m.off.histogram(index, size, scored * alpha ** np.c_[:3])
        filled = Histograms(
            m.on.histogram(index, size, scored),
            off,
            off_alpha,
            off_alpha2,
            signal,
            signal * signal_noise,
            off_model,
            off_model * off_noise,
        )
        yield FineHistograms(mark.name, mark.edges, filled, by_source[0] / by_source[0].sum())
    yield from _in_energy(m, events, strengths, alpha)


def total(m: Measurement, norm: float, pulls: Mapping[str, float]) -> Total:
    """Return a flux point's events and model summed over all marks, at a norm and pulls by name."""
    model = FittedModel(m, norm, pulls)
    measured, *known = model.events.sum(axis=0) * model.strengths
    return Total(
        m.n_on.sum(), model.alpha @ m.n_off, model.alpha**2 @ m.n_off, measured, sum(known)
    )


def _in_energy(
    m: Measurement, events: Array, strengths: Array, alpha: Array
) -> Iterator[FineHistograms]:
    """Yield the energy's histograms if it tells bins apart. ``events`` is as (cell, source)."""
    if m.energies is None:
        return
    cells = np.flatnonzero(m.energies.is_scored)
    slots, slot = np.unique(m.slot[cells], return_inverse=True)
    if slots.size < 2:
        return
    low, high = np.full(slots.size, np.inf), np.zeros(slots.size)
    np.minimum.at(low, slot, m.energies.bounds[cells, 0])
    np.maximum.at(high, slot, m.energies.bounds[cells, 1])
    # A masked range between two slots becomes an empty bin.
    edges = np.log10(np.sort(np.r_[low, high[np.r_[np.diff(slots) > 1, True]]]))
    place = edges.searchsorted(np.log10(low * high) / 2)[slot] - 1
    on, off, off_alpha, off_alpha2, signal, measured = (
        np.bincount(place, values[cells], edges.size - 1)
        for values in (m.n_on, *(m.n_off * alpha ** np.c_[:3]), events @ strengths, events[:, 0])
    )
    # The signal's shape is exact, and the background's comes from the Off events.
    none = np.zeros(on.size)
    filled = Histograms(on, off, off_alpha, off_alpha2, signal, none, none, none)
    yield FineHistograms(LOG_ENERGY, edges, filled, measured / measured.sum())


def _bent(mark: Mark, tables: Array, pulls: Mapping[str, float]) -> Array:
    """Return a signal's tables, which are as (shape, variant, bin), at some pulls."""
    for number in range(1, mark.signal.n_nuisances + 1):
        pull = pulls.get(nuisance_name(mark.name, "signal", number))
        if pull is not None:
            kind = WidenedShape if mark.signal.is_widened else ShiftedShape
            at_knots = tables[:, variants_of(number, mark.signal.is_widened)].swapaxes(0, 1)[
                :, None
            ]
            factor = kind(at_knots, np.ones((1, 1)))(np.array([[pull]]))
            return tables[:, 0] * factor[0, 0, :, :-1]
    return tables[:, 0]
