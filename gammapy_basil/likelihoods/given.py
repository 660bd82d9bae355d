"""The argument ``given`` of a template: whether it holds, and for which events."""

import numpy as np

from ..utils.columns import THETA2, EventTable, columns_of, read_column
from ..utils.types import Array
from .estimation import Sample

#: The default: a template is given θ² whenever its sample has it.
AUTO = "auto"
#: Gammas further than this from their source, in deg, take no part in a template that is given θ².
#: They miss any On region, and the tables of PSFs differ in how much of them they hold.
LARGEST_REACH = 0.6
MEANING = (
    "THETA2 must be the squared distance from the true direction, in deg². If it is something "
    "else, pass given=None."
)


def is_theta2(column: str) -> bool:
    """Return whether a column is itself the distance from the source."""
    return column.upper().startswith(THETA2)


def is_given(given: str | None, column: str, has_theta2: bool) -> bool:
    """Return whether a column is to depend on θ², or raise if ``given`` is not valid."""
    if given is None:
        return False
    if not isinstance(given, str) or given.upper() not in (AUTO.upper(), THETA2):
        raise ValueError(
            f"given must be 'auto', 'THETA2' or None; got {given!r}. To give each event its own "
            "PSF by a column such as EVENT_TYPE, make that the template's column."
        )
    if given.upper() != THETA2:
        return has_theta2 and not is_theta2(column)
    if is_theta2(column):
        raise ValueError(f"{column} cannot be given itself. Leave out given.")
    return True


def theta2_of(events: EventTable, column: str, given: str | None) -> Array | None:
    """Return a signal sample's θ² in deg², or None if its ``column`` is not to depend on that."""
    columns = columns_of(events, "the signal sample")
    if not is_given(given, column, THETA2 in map(str.upper, columns)):
        return None
    theta2 = read_column(columns, THETA2, "the signal sample")
    if theta2.size and not (theta2.min() >= 0 and np.median(theta2) > 0):
        raise ValueError(f"THETA2 in the signal sample is negative, or mostly 0. {MEANING}")
    return theta2


def within_reach(sample: Sample, radius: float = np.inf) -> tuple[Sample, float]:
    """Return the events that a dependence is estimated from, and how far they reach in deg."""
    assert sample.theta2 is not None
    reach = min(float(sample.theta2.max()) ** 0.5, radius, LARGEST_REACH)
    keep = np.sqrt(sample.theta2) <= reach
    if keep.mean() < 0.05 and radius == np.inf:
        raise ValueError(
            f"Only {keep.mean():.1%} of the signal sample lies within {reach} deg of its source. "
            f"{MEANING}"
        )
    return sample.select(keep), reach
