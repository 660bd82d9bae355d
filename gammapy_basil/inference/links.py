"""Testing how a mark is linked with the position: for the signal, and for the background."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..stats.goodness import Histograms, Score
from ..utils.types import Array
from .diagnostics import FineHistograms, FittedModel
from .measurement import Counts, Measurement

#: The core holds this share of the signal, and the rim lies beyond that share.
CORE, RIM = 0.4, 0.9
#: A PSF's tail is seldom known better than this.
TAIL_ERROR = 0.3
#: Scores are taken as normal from this many events, of either kind.
LEAST_EVENTS = 20


class Link(NamedTuple):
    """One mark against the position."""

    #: The mark in the core alone. If the model's link is wrong, so is its shape here.
    in_core: FineHistograms
    #: Whether the background's share of signal-like events changes from the centre to the rim, and
    #: from the Off regions to the On region.
    across_region: Score
    between_regions: Score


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

        is_like = _signal_like(measured.sum(axis=0), on.sum(axis=0) + off[0].sum(axis=0))
        edges = m.marks[position].edges
        yield Link(
            FineHistograms(mark.name, mark.edges, filled, shape / shape.sum()),
            _trend(off[0], is_like, (edges[1:] + edges[:-1]) / 2),
            _difference(on[rim].sum(0), signal[rim].sum(0), background, variance, is_like),
        )


def _joint_histogram(m: Measurement, counts: Counts, index: int, weights: Array) -> Array:
    """Return events as (weighting, position, mark), given weights as (weighting, cell)."""
    assert m.position is not None
    shape = m.marks[m.position].edges.size - 1, m.marks[index].edges.size - 1
    key = counts.bins[m.position] * np.intp(shape[1]) + counts.bins[index]
    return (
        counts._replace(bins=key[None])
        .histogram(0, shape[0] * shape[1], weights)
        .reshape(-1, *shape)
    )


def _signal_like(signal: Array, events: Array) -> Array:
    """Return the bins of that half of the signal which has the fewer events."""
    is_lower = np.cumsum(signal) - signal / 2 < signal.sum() / 2
    return is_lower if events[is_lower].sum() < events[~is_lower].sum() else ~is_lower


def _trend(off: Array, is_like: Array, t: Array) -> Score:
    """Test for a trend in t of the signal-like share of Off events (Cochran and Armitage)."""
    every, like = off.sum(axis=1), off @ is_like
    if min(like.sum(), every.sum() - like.sum()) < LEAST_EVENTS:
        return Score(0.0, 0.0)
    share, lever = like.sum() / every.sum(), t - every @ t / every.sum()
    return Score(like @ lever, share * (1 - share) * every @ lever**2)


def _difference(
    on: Array, signal: Array, background: Array, variance: Array, is_like: Array
) -> Score:
    """Test the signal-like share of On events, less the signal, against that of the Off events."""
    if min(background @ is_like, background @ ~is_like) < LEAST_EVENTS:
        return Score(0.0, 0.0)
    lever = is_like - background @ is_like / background.sum()
    noise = (background + signal + variance) @ lever**2
    return Score((on - signal) @ lever, noise + (TAIL_ERROR * signal @ lever) ** 2)
