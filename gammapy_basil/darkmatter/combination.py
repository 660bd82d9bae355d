"""From the scans of some targets to observed and expected limits on the rate."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..utils.arrays import ramp
from ..utils.types import Array
from .few_events import SOME_BACKGROUND, covering_limits, drawn, fewest_events
from .parts import Part, Settings
from .scans import Limits, Scans, Target, background_events, fluctuated, limits

#: The expected limits are the median, and the ends of the 68% and the 95% band.
QUANTILES = ndtr(np.arange(-2, 3))
#: In `background_events`. Up to the first, the bands come from Poisson counts. From the second they
#: come from normal fluctuations, and are within 10% of those of simulated events.
FEW_FOR_BANDS, MANY_FOR_BANDS = 7, 10
#: The limits of so many data sets are found at once, which bounds the memory.
BLOCK = 64

#: A limit under this share of the lowest quantile comes from a deficit of about 4σ.
DEFICIT = 0.55
#: A scan is exact to this many σ from its peak. A J with less than this error in dex cannot make up
#: for more.
SCAN_REACH, NEARLY_EXACT = 8, 0.1
#: In σ.
DETECTION = 5

# A FITS table holds the notes, so they are in ASCII.
NO_PHOTONS = "No limit: the spectrum gives no event within the safe energy range."
FAR_BELOW = "The limit is far below the expected ones: the On region lacks events."
AT_ODDS = "The targets disagree on the signal, so the limit and the significance are too high."
EXCESS = "There is an excess of over 5 sigma, and the limit lies above it."
FORECAST = "No observed limit: this is a forecast."
FROM_TABLE = "No expected limit: a gLike table has none."
RAISED = "Few events: the limit is raised above the likelihood ratio's, so that it covers."


class AtMass(NamedTuple):
    """The results for one mass. Limits are on the rate, and NaN where the notes say why."""

    limit: float
    sqrt_ts: float
    expected: Array
    notes: list[str]
    #: Each simulation's √TS, if there are any.
    simulated_sqrt_ts: Array


def n_simulations(parts: Sequence[Part]) -> int:
    """Return how many empty fields all of some ``parts`` have."""
    return min(0 if part.simulated is None else part.simulated.end.shape[1] for part in parts)


def at_mass(parts: Sequence[Part], settings: Settings, index: int, with_bands: bool) -> AtMass:
    """Combine some ``parts`` under these ``settings``, at the mass with this ``index``.

    Without ``with_bands``, the expected limits are left NaN.
    """
    observed, expected, simulated = (
        [scans.take(index) for part in parts if (scans := getattr(part, kind)) is not None]
        for kind in ("observed", "expected", "simulated")
    )
    number = n_simulations(parts)
    result = AtMass(np.nan, np.nan, np.full(QUANTILES.size, np.nan), [], np.zeros(number))
    if not any(np.isfinite(scans.end) for scans in observed + expected):
        return result._replace(notes=[NO_PHOTONS])

    has_expected = len(expected) == len(parts)
    background = background_events(expected) if has_expected else np.inf
    events = sum(part.events[index] for part in parts)
    combined = partial(_combined, parts, settings, background, events)
    if len(observed) < len(parts):
        result.notes.append(FORECAST)
    else:
        limit, sqrt_ts = combined([Scans.stack([scans]) for scans in observed])
        result = result._replace(limit=limit.item(), sqrt_ts=sqrt_ts.item())
        ends = [
            x.end
            for x, y in zip(observed, parts, strict=True)
            if y.log10_factor_error < NEARLY_EXACT
        ]
        if result.sqrt_ts > SCAN_REACH and result.limit > min(ends, default=np.inf):
            result.notes.append(AT_ODDS)
        elif result.sqrt_ts > DETECTION:
            result.notes.append(EXCESS)
    is_at_floor = math.isclose(result.limit * events, fewest_events(settings.level))
    if (background < SOME_BACKGROUND or is_at_floor) and settings.method != "posterior":
        result.notes.append(RAISED)

    if not with_bands:
        return result
    if number:
        rates, sqrt_ts = combined([Scans(end[:number], stat[:number]) for end, stat in simulated])
        result = result._replace(expected=np.quantile(rates, QUANTILES), simulated_sqrt_ts=sqrt_ts)
    elif has_expected:
        normal = ramp(background, FEW_FOR_BANDS, MANY_FOR_BANDS)
        bands = (
            share * np.quantile(combined(fields(expected)).rate, QUANTILES, method="hazen")
            for fields, share in ((fluctuated, normal), (drawn, 1 - normal))
            if share
        )
        result = result._replace(expected=np.sum(list(bands), axis=0))
    else:
        result.notes.append(FROM_TABLE)
    if result.limit < DEFICIT * result.expected[0]:
        result.notes.append(FAR_BELOW)
    return result


def _combined(
    parts: Sequence[Part],
    settings: Settings,
    background: float,
    events: float,
    scans: Sequence[Scans],
) -> Limits:
    """Return the limits for each part's ``scans``, as (data set, ...). See `covering_limits`."""
    errors = {part.target: math.log(10) * part.log10_factor_error for part in parts}
    found = []
    for start in range(0, scans[0].end.size, BLOCK):
        block, by_name = slice(start, start + BLOCK), defaultdict(list)
        for part, (end, stat) in zip(parts, scans, strict=True):
            by_name[part.target].append(Scans(end[block], stat[block]))
        targets = [Target(own, errors[name]) for name, own in by_name.items()]
        if settings.method == "posterior":
            found.append(limits(targets, settings.level, from_posterior=True))
        else:
            found.append(covering_limits(targets, settings.level, background, events))
    return Limits(*np.concatenate(found, axis=1))
