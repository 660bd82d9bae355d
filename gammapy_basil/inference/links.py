"""Testing how a mark is linked with the position: for the signal, and for the background."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..stats.goodness import Histograms, Score
from ..utils.types import Array
from .diagnostics import FineHistograms, FittedModel
from .measurement import Counts, Measurement
from .unevenness import N_RANGES, range_of

#: The core holds this share of the signal, and the rim lies beyond that share.
CORE, RIM = 0.4, 0.9
#: A PSF's tail is seldom known better than this.
TAIL_ERROR = 0.3
#: Scores are taken as normal if they rest on this many events.
LEAST_EVENTS = 20
#: For the effect of an uneven background, each of its ranges is split into this many.
PARTS_OF_RANGE = 3


class Link(NamedTuple):
    """One mark against the position."""

    #: The mark in the core alone. If the model's link is wrong, so is its shape here.
    in_core: FineHistograms
    #: Whether the background's mark changes from the centre to the rim, and from the Off regions
    #: to the On region.
    across_region: Score
    between_regions: Score
    #: By how many errors the norm moves, per relative excess of the gamma-like background in the On
    #: region. It is 0 if the mark states its background's error.
    shift_by_unevenness: float


def links(m: Measurement, norm: float, pulls: Mapping[str, float]) -> Iterator[Link]:
    """Yield the link of each mark that is scored along with the position."""
    position = m.position
    if position is None or len(m.marks) == 1:
        return
    model = FittedModel(m, norm, pulls)
    for index, mark in enumerate(m.marks):
        both = mark.is_scored & m.marks[position].is_scored
        if index == position or not both.any():
            continue
        # All as (position, mark).
        on = _joint_histogram(m, m.on, index, both[None] * 1.0)[0]
        off = _joint_histogram(m, m.off, index, both * model.alpha ** np.c_[:3])
        signal = model.joint_signal(index, both, model.strengths)
        measured = model.joint_signal(index, both, np.eye(model.strengths.size)[0])

        within = np.cumsum(measured.sum(axis=1)) / measured.sum()
        core, rim = slice(within.searchsorted(CORE) + 1), slice(within.searchsorted(RIM) + 1, None)
        in_core, shape = signal[core].sum(axis=0), measured[core].sum(axis=0)
        noise = in_core.sum() / mark.signal.sample_sizes[mark.signal.of_cell[both]].min()
        none = np.zeros(in_core.size)
        of_core = on[core].sum(axis=0), *off[:, core].sum(axis=1)
        filled = Histograms._make([*of_core, in_core, in_core * noise, none, none])
        background, variance = off[1:, rim].sum(axis=1)

        # A bin's quantile in the signal changes most where the events weigh most.
        in_mark = measured.sum(axis=0) / measured.sum()
        quantile = np.cumsum(in_mark) - in_mark / 2
        edges = m.marks[position].edges
        yield Link(
            FineHistograms(mark.name, mark.edges, filled, shape / shape.sum()),
            _trend(off[0], quantile, (edges[1:] + edges[:-1]) / 2),
            _difference(on[rim].sum(0), signal[rim].sum(0), background, variance, quantile),
            0.0 if mark.background_error else _shift(measured, signal, off, quantile, edges),
        )


def _shift(measured: Array, signal: Array, off: Array, quantile: Array, t_edges: Array) -> float:
    """Return `Link.shift_by_unevenness`, from Fisher's information in ranges of the mark.

    The measured source at norm 1, all signal, and the Off events weighted by alpha to the powers 0
    to 2, are as (..., position, mark). Each range has its own background, flat in the position.
    """
    number = N_RANGES * PARTS_OF_RANGE
    merge = np.eye(number)[np.minimum(quantile * number, number - 1).astype(int)]
    per_norm, signal = measured @ merge, signal @ merge
    _, total, variance = off.sum(axis=1) @ merge
    background = np.diff(t_edges)[:, None] * total
    expected = background + signal + 1e-300
    # The information on the norm, on a range's log background, and between the two.
    on_norm = (per_norm**2 / expected)[:, total > 0].sum()
    from_on, between = ((x * background / expected).sum(axis=0) for x in (background, per_norm))
    from_off = total**2 / np.maximum(variance, 1e-300)
    on_background = from_on + from_off + 1e-300
    is_gamma_like = range_of((np.arange(number) + 0.5) / number) > 0
    shift = (between * from_off / on_background) @ is_gamma_like
    return float(shift / np.sqrt(max(on_norm - between**2 @ (1 / on_background), 1e-300)))


def _joint_histogram(m: Measurement, counts: Counts, index: int, weights: Array) -> Array:
    """Return events as (weighting, position, mark), given weights as (weighting, cell)."""
    assert m.position is not None
    shape = m.marks[m.position].edges.size - 1, m.marks[index].edges.size - 1
    key = counts.bins[m.position].astype(np.intp) * shape[1] + counts.bins[index]
    return (
        counts._replace(bins=key[None])
        .histogram(0, shape[0] * shape[1], weights)
        .reshape(-1, *shape)
    )


def _lever(quantile: Array, events: Array) -> Array:
    """Return the quantile about its mean, or 0 if too few events carry its variance to test it."""
    lever = quantile - events @ quantile / max(events.sum(), 1e-300)
    return lever * ((events @ lever**2) ** 2 > LEAST_EVENTS * (events @ lever**4))


def _trend(off: Array, quantile: Array, t: Array) -> Score:
    """Test the Off events, given as (position, mark), for a correlation of the two."""
    in_t, in_mark, total = off.sum(axis=1), off.sum(axis=0), max(off.sum(), 1)
    lever, t = _lever(quantile, in_mark), t - in_t @ t / total
    return Score(t @ off @ lever, (in_t @ t**2) * (in_mark @ lever**2) / total)


def _difference(
    on: Array, signal: Array, background: Array, variance: Array, quantile: Array
) -> Score:
    """Test the mean quantile of the On events, less the signal, against that of the Off events."""
    lever = _lever(quantile, background)
    noise = (background + signal + variance) @ lever**2
    return Score((on - signal) @ lever, noise + (TAIL_ERROR * signal @ lever) ** 2)
