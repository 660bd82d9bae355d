"""Finds event lists that were cut in energy, where the responses go on."""

from collections.abc import Sequence

import numpy as np

from ..utils.messages import listed, warn
from ..utils.types import Array
from .cells import cosmic_rays
from .measure import MeasuredRun

#: Empty bins at an end of the safe range are compared with so many of their neighbours.
NEIGHBOURS = 2
#: They are cut if those hold this many events, and chance would leave them empty this rarely.
#: It is so small since events follow the responses to cosmic rays' spectrum only roughly.
LEAST_EVENTS, CHANCE = 10, 1e-9


def warn_of_energy_cuts(runs: Sequence[MeasuredRun]) -> None:
    """Warn once of all runs whose events stop abruptly within the energies that are used."""
    found = [f"{x.run.name} ({where})" for x in runs for where in _without_events(x)]
    if found:
        warn(
            f"There is exposure but no event, On or Off, in run {listed(found)}, though there are "
            "many just beside. If the events were cut in energy, the flux there is too low and a "
            "fitted spectrum is wrong. Mask these energies and the next bin, as with "
            "fit.fit_range in a config."
        )


def _without_events(each: MeasuredRun) -> list[str]:
    """Describe the ranges of used energies in which a run's events are missing."""
    run, cells = each.run, each.cells
    if each.counts is None:
        bins = np.unique(cells.parent[np.r_[each.used, each.spare]])
        events = np.bincount(run.on.cell, minlength=run.alpha.size)[bins]
        if not events.all():  # the Off events are many, and mostly not needed
            events += np.bincount(run.off.cell, minlength=run.alpha.size)[bins]
    else:
        bins, events = each.used, np.add(*each.counts)
    filled = np.flatnonzero(events)
    if events.sum() < LEAST_EVENTS or filled.size == bins.size:
        return []
    expected = cosmic_rays(cells.true_edges) @ run.response[:, bins]
    is_used, first, last = np.isin(bins, cells.parent[each.used]), filled[0], filled[-1] + 1
    missed, ranges = expected * is_used, []
    if _is_cut(missed[:first].sum(), expected[first:], events[first:]):
        ranges.append(f"below {run.edges[bins[first]]:.3g} TeV")
    if _is_cut(missed[last:].sum(), expected[:last][::-1], events[:last][::-1]):
        ranges.append(f"above {run.edges[bins[last]]:.3g} TeV")
    return ranges


def _is_cut(in_empty: float, expected: Array, events: Array) -> bool:
    """Return whether bins that expect ``in_empty`` cannot be empty by chance.

    ``expected`` and ``events`` are of the other bins, from the nearest one on.
    """
    beside, seen = expected[:NEIGHBOURS].sum(), events[:NEIGHBOURS].sum()
    if seen < LEAST_EVENTS or not in_empty > 0:
        return False
    return bool((beside / (beside + in_empty)) ** seen < CHANCE)
