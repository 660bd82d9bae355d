"""Finding data that were given twice."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..forward.run_cells import RunCells
from ..utils.columns import ENERGY
from ..utils.messages import listed

#: Independent simulations of one run with fewer events may have equal counts by chance.
TELLING_COUNTS = 10


def refuse_repeats(runs: Sequence[RunCells]) -> None:
    """Raise if any events would count more than once. Give it all ``runs`` of an analysis.

    Parts of one run are fine if they differ in time, in energy or in their regions.
    """
    by_name: dict[str, list[RunCells]] = defaultdict(list)
    for each in (each for each in runs if each.counts is None):
        by_name[each.run.name].append(each)
    repeated = [name for name, parts in by_name.items() if len(parts) > 1 and _share_events(parts)]
    if any(each.counts is not None for each in runs):
        repeated += _with_equal_counts(runs)
    if repeated:
        raise ValueError(
            f"The events of run {listed(repeated)} are given more than once, which would make the "
            "errors too small and TS too high. Keep each run in one dataset, and give each "
            "simulation a seed of its own."
        )


def _with_equal_counts(runs: Sequence[RunCells]) -> list[str]:
    """Return the runs that have the good time and the On counts of another.

    That is all that tells a plain dataset, which has any name and no events.
    """
    alike: dict[tuple[bytes, ...], list[str]] = defaultdict(list)
    for each in runs:
        in_cells = each.counts[0] if each.counts else each.events_in(each.run.on)[1]
        counts = np.bincount(each.bin, in_cells)
        # Plans of one length expect the same, and are more time all the same.
        if len(each.run.gti) and counts.sum() >= TELLING_COUNTS and not each.is_planned:
            alike[each.run.gti.round(3).tobytes(), counts.tobytes()].append(each.run.name)
    return [name for names in alike.values() if len(names) > 1 for name in names]


def _share_events(parts: Sequence[RunCells]) -> bool:
    """Return whether two parts use an On event of the same time and energy."""
    distinct = []
    for each in parts:
        on = each.run.on
        rows, _ = each.events_in(on)
        # A complex number is a pair that NumPy can sort.
        distinct.append(np.unique(on.time[rows] + 1j * np.asarray(on.columns[ENERGY])[rows]))
    together = np.concatenate(distinct)
    return np.unique(together).size < together.size
