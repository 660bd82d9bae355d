"""The argument ``given`` of a template: checking it, and warning where it is missed."""

import numpy as np

from ..utils.columns import THETA2, EventTable, columns_of, read_column
from ..utils.messages import warn
from ..utils.types import Array
from . import dependence_estimation
from .estimation import MIN_EVENTS, Sample, Tables

#: Gammas further than this from their source, in deg, take no part in a template that is given θ².
#: They miss any On region, and the tables of PSFs differ in how much of them they hold.
LARGEST_REACH = 0.6
#: The plain product is warned of if it would bias a faint source by about this share or more.
NOTABLE_BIAS = 0.03
#: A classifier's background may fall as the signal's quantile to this power.
TYPICAL_BACKGROUND = 4
#: So many events are enough to tell.
ENOUGH_EVENTS = 200_000


def is_given(given: str | None, column: str) -> bool:
    """Return whether a column is to depend on θ², or raise if ``given`` is not valid."""
    if given is None:
        return False
    if not isinstance(given, str) or given.upper() != THETA2:
        raise ValueError(
            f"given must be 'THETA2' or None; got {given!r}. To give each event its own PSF by a "
            "column such as EVENT_TYPE, make that the template's column, with given='THETA2'."
        )
    if column.upper().startswith(THETA2):
        raise ValueError(f"{column} cannot be given itself. Leave out given.")
    return True


def theta2_of(events: EventTable, is_needed: bool) -> Array | None:
    """Return a signal sample's θ² in deg². If it is not needed, a lack or a fault gives None."""
    try:
        theta2 = read_column(columns_of(events, "the signal sample"), THETA2, "the signal sample")
        if theta2.size and not (theta2.min() >= 0 and np.median(theta2) > 0):
            raise ValueError(
                "THETA2 in the signal sample is negative, or mostly 0. It must be the squared "
                "distance from the true direction, in deg²."
            )
    except ValueError:
        if is_needed:
            raise
        return None
    return theta2


def within_reach(sample: Sample, radius: float = np.inf) -> tuple[Sample, float]:
    """Return the events that a dependence is estimated from, and how far they reach in deg."""
    assert sample.theta2 is not None
    reach = min(float(sample.theta2.max()) ** 0.5, radius, LARGEST_REACH)
    keep = np.sqrt(sample.theta2) <= reach
    if keep.mean() < 0.05 and radius == np.inf:
        raise ValueError(
            f"Only {keep.mean():.1%} of the signal sample lies within {reach} deg of its source. "
            "THETA2 must be the squared distance from the true direction, in deg²."
        )
    return sample.select(keep), reach


def warn_of_correlation(
    column: str, sample: Sample, tables: Tables, radius: float = np.inf
) -> None:
    """Warn if a sample shows that the product of its template and the PSF would be biased."""
    if sample.theta2 is None or column.upper().startswith(THETA2):
        return
    reach = min(radius, LARGEST_REACH)
    sample = sample.select(sample.theta2 <= reach**2)
    sample = sample.select(slice(None, None, 1 + sample.x.size // ENOUGH_EVENTS))
    if sample.x.size < MIN_EVENTS:
        return
    dependence = dependence_estimation.from_sample(sample, tables, reach)
    if tables.n_background.any():
        bias = dependence_estimation.bias_of_product(dependence, tables)
        size = f"about {bias:+.0%}"
    else:  # a typical background stands in, at either end of the column
        at_ends = 1 - (1 - tables.signal) ** TYPICAL_BACKGROUND, tables.signal**TYPICAL_BACKGROUND
        stand_ins = (tables._replace(background=cdf) for cdf in at_ends)
        bias = max(abs(dependence_estimation.bias_of_product(dependence, t)) for t in stand_ins)
        size = f"perhaps {bias:.0%}"
    if abs(bias) > NOTABLE_BIAS:
        warn(
            f"In the signal sample, {column} depends on THETA2. A product of this template and "
            f"PSFLikelihood ignores that, and would bias a faint source's flux by "
            f"{size}. Pass given='THETA2'."
        )
