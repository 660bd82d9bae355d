"""What each factor of a likelihood offers: the direction, and every template."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ..inference.measurement import Mark
from ..utils.columns import Columns
from ..utils.types import Array
from .geometry import Geometry
from .source import Source


class Setting(NamedTuple):
    """What a factor may know of a run."""

    name: str
    geometry: Geometry
    #: In deg⁻², as (true energy, `psf_table.RAD`), or None if the run has none.
    psf: Array | None
    #: The reconstructed energy of each cell that is asked for, in TeV.
    energy: Array
    #: For point-like responses: the radius in deg within which each cell's area was measured.
    rad_max: Array | None = None


class Densities(NamedTuple):
    """A mark's distributions in one run. Its sources are (place on the sky, true energy)."""

    mark: Mark
    #: A factor on the events that the responses predict, which broadcasts to (cell, source).
    share: Array


class Factor(Protocol):
    """One independent variable of the events."""

    @property
    def name(self) -> str:
        """The mark's name."""

    @property
    def digest(self) -> bytes:
        """The same for equal factors, such as the copies that workers send back."""

    def energy_breaks(self) -> Array:
        """Return the reconstructed energies in TeV at which the distributions jump."""

    def densities(self, setting: Setting, others: Sequence[Source]) -> Densities:
        """Return the distributions of the background, the scored source and any ``others``."""

    def values(self, setting: Setting, columns: Columns, rows: Array, sizes: Array) -> Array:
        """Return the mark of some events.

        ``rows`` are their places in the columns, in order of cell, with ``sizes`` in each cell.
        """
