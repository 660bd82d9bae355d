"""Finding data that were given twice."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from ..utils.columns import ENERGY
from ..utils.messages import listed, warn
from .measure import MeasuredRun


def warn_of_repeats(runs: Sequence[MeasuredRun]) -> None:
    """Warn once of all runs whose events count more than once.

    Parts of one run are fine if they differ in time, in energy or in their regions.
    """
    alike: dict[Hashable, list[MeasuredRun]] = defaultdict(list)
    for each in runs:
        if each.counts is None:
            alike[each.run.name].append(each)
        elif len(each.run.gti) and each.counts[0].any():
            # A plain dataset has any name, and no events but its counts.
            alike[tuple(x.tobytes() for x in (each.run.gti, each.used, *each.counts))].append(each)
    repeated = [
        each.run.name
        for parts in alike.values()
        if len(parts) > 1 and (parts[0].counts is not None or _share_events(parts))
        for each in parts
    ]
    if repeated:
        warn(
            f"The events of run {listed(repeated)} are given more than once, and count twice. The "
            "errors are then too small, and TS is too high. Keep each run in one dataset."
        )


def _share_events(parts: Sequence[MeasuredRun]) -> bool:
    """Return whether two parts use an On event of the same time and energy."""
    distinct = []
    for each in parts:
        on = each.run.on
        rows, _ = each.cells.events_in(on, each.used)
        # A complex number is a pair that NumPy can sort.
        distinct.append(np.unique(on.time[rows] + 1j * np.asarray(on.columns[ENERGY])[rows]))
    together = np.concatenate(distinct)
    return np.unique(together).size < together.size
