"""The table of On events, with each one's probability of being signal."""

from collections.abc import Sequence

import numpy as np
from astropy.table import MaskedColumn, Table

from ..forward.events import joined_table
from ..forward.run_set import run_set_of
from ..utils.types import Array
from .plan import Plan


def probability_table(plan: Plan, of_points: Sequence[Array]) -> Table:
    """Return all On events of a ``plan``, given the probabilities ``of_points`` of it."""
    inputs = plan.inputs
    tables, measured = {}, {(each.dataset, each.number): each.run for each in inputs.runs}
    for index, dataset in enumerate(inputs.datasets):
        for number, run in enumerate(run_set_of(dataset).runs):
            table = tables[index, number] = measured.get((index, number), run).on.to_table().copy()
            table["DATASET"] = np.full(len(table), dataset.name)
            table["RUN"] = np.full(len(table), run.name)
            table["SIGNAL_PROBABILITY"] = MaskedColumn(np.full(len(table), np.nan), mask=True)

    # The points count the used events of all runs, one run after another.
    rows = [each.events_in(each.run.on)[0] for each in inputs.runs]
    starts = np.cumsum([0, *map(len, rows)])
    of_entry = np.full(starts[-1], np.nan)
    for selection, values in zip(plan.selections, of_points, strict=True):
        of_entry[selection.on_entries()] = values
    for each, own_rows, start in zip(inputs.runs, rows, starts[:-1], strict=True):
        values = of_entry[start : start + own_rows.size]
        in_point = ~np.isnan(values)
        column = tables[each.dataset, each.number]["SIGNAL_PROBABILITY"]
        column[own_rows[in_point]] = values[in_point]
    return joined_table(list(tables.values()))
