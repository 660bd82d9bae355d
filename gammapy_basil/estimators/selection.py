"""The data of one flux point: all that a worker process is given."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..forward.cells import Cells
from ..forward.free_shape import SampledShape
from ..forward.sources import Source
from ..forward.time_bins import TimeBin
from ..utils.types import Array


class Selection(NamedTuple):
    """Some of an estimate's cells. They are picked when they are needed, so that few are held."""

    #: All of them, and the sources in all runs.
    every: Cells
    every_source: Sequence[Source]
    #: The indices of this point's cells among those.
    chosen: Array
    #: Of each run.
    run_names: Sequence[str]
    #: By name: the relative error of each held source's flux, in every cell.
    errors: Mapping[str, Array]
    #: The source's free position and size, if they are integrated out.
    free_shape: SampledShape | None = None
    time_bin: TimeBin | None = None

    def sources(self) -> Sequence[Source]:
        """Return the sources, with the light that they give this point."""
        return (
            self.every_source if self.time_bin is None else self.time_bin.sources(self.every_source)
        )

    def cells(self) -> tuple[Cells, Cells]:
        """Return the cells that give the flux, and the same with only the point's own events.

        They differ only in a light curve, whose bins may borrow Off events from their runs.
        """
        cells = self.every.select(self.chosen)
        if self.time_bin is None:
            return cells, cells
        return self.time_bin.with_borrowed_off(cells), self.time_bin.own_events(cells)

    def expected(self) -> float:
        """Return about how many events the measured source gives it, at norm 1."""
        response, run = self.every.response[self.chosen], self.every.run[self.chosen]
        return sum(float((response * x.flux[run]).sum()) for x in self.sources() if x.is_measured)

    def on_entries(self) -> Array:
        """Return the places of its On entries among those of all cells."""
        entries = self.every.on.entries_of(self.chosen)
        if self.time_bin is None:
            return entries
        cells = self.every.select(self.chosen)
        return entries[self.time_bin.holds(cells, cells.on)]
