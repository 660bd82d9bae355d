"""Finding event lists that were cut in energy, where the responses go on."""

import numpy as np

from ..utils.messages import warn
from ..utils.types import Array
from .run import Run
from .run_cells import cosmic_rays

#: Empty bins at an end of the energy axis are compared with so many of their neighbours.
NEIGHBOURS = 2
#: They are cut if those hold this many events, and chance would leave them empty this rarely.
#: It is so small since events follow the responses to cosmic rays' spectrum only roughly.
LEAST_EVENTS, CHANCE = 10, 1e-9
#: Outside the safe range they do so less still, and the neighbours count as at most this many.
MOST_EVENTS = 100
#: A cut lies inside the outermost filled bin if it has taken more events from that than this.
LOST_IN_BIN = 7


def bins_with_a_cut(
    run: Run, true_edges: Array, events: Array, is_safe: Array, span: Array | None = None
) -> Array:
    """Return which of a run's energy bins have lost events to a cut, and warn if any is safe.

    Parameters
    ----------
    run, true_edges : `Run`, `~numpy.ndarray`
        Its responses, and their true energies in TeV.
    events, is_safe : `~numpy.ndarray`
        Per bin: its number of events, and whether it is not masked already.
    span : `~numpy.ndarray`, optional
        The lowest and highest energy in TeV, if the ``events`` are the whole camera's. They then
        show a cut in the first safe bin too, and one that lies right at an edge.
    """
    filled, is_cut, ranges = np.flatnonzero(events), np.zeros(events.size, dtype=bool), []
    if not filled.size:
        return is_cut
    expected, log_edges = cosmic_rays(true_edges) @ np.nan_to_num(run.response), np.log(run.edges)
    for side, word in enumerate(("below", "above")):
        # From the outermost filled bin: the empty ones beyond it, and the others inwards.
        end = filled[-side]
        empty, inwards = (np.s_[end + 1 :], np.s_[end::-1]) if side else (np.s_[:end], np.s_[end:])
        beside, seen = (x[inwards][:NEIGHBOURS].sum() for x in (expected, events))
        is_abrupt = _is_missed(expected[empty] @ is_safe[empty], beside, seen)
        cuts_the_bin = True
        if span is not None:
            is_abrupt |= _is_missed(expected[empty].sum(), beside, min(seen, MOST_EVENTS))
            gap = abs(np.log(span[side]) - log_edges[end + side]) / np.diff(log_edges)[end]
            cuts_the_bin = gap * events[end] > LOST_IN_BIN * (1 - gap)
        lost = np.zeros(events.size, dtype=bool)
        lost[empty], lost[end] = True, cuts_the_bin
        if is_abrupt and (lost & is_safe).any():
            is_cut |= lost
            ranges.append(f"{word} {run.edges[end + (side != cuts_the_bin)]:.3g} TeV")
    if ranges:
        warn(
            f"The events of run {run.name} stop abruptly where its exposure goes on, as after a "
            f"cut in energy. That would lower the flux, so it is masked {' and '.join(ranges)}."
        )
    return is_cut


def _is_missed(in_empty: float, beside: float, seen: float) -> bool:
    """Return whether bins that expect ``in_empty`` cannot be empty by chance.

    Their neighbours expect ``beside``, in the same unit, and have ``seen`` events.
    """
    if seen < LEAST_EVENTS or not in_empty > 0:
        return False
    return bool((beside / (beside + in_empty)) ** seen < CHANCE)
