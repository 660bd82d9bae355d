"""What each factor of a likelihood offers: the direction, and every template."""

from typing import NamedTuple, Protocol

from ..utils.types import Array
from .geometry import Geometry


class Setting(NamedTuple):
    """What a factor may know of a run."""

    name: str
    geometry: Geometry
    #: In deg⁻², as (true energy, `psf_table.RAD`), or None if the run has none.
    psf: Array | None
    #: The reconstructed energy of each cell that is asked for, in TeV.
    energy: Array


class Factor(Protocol):
    """How a likelihood scores one variable. Those of all runs become one mark."""

    @property
    def name(self) -> str:
        """The mark's name."""

    @property
    def digest(self) -> bytes:
        """The same for equal factors, such as the copies that workers send back."""

    def energy_breaks(self) -> Array:
        """Return the reconstructed energies in TeV at which the distributions jump."""
