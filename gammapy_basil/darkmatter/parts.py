"""What a search for dark matter keeps: its settings, and likelihood scans without events."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np

from ..utils.files import Content
from ..utils.messages import listed
from ..utils.types import Array
from .few_events import events_of
from .scans import Scans
from .spectra import PROCESSES

METHODS = "likelihood-ratio", "posterior"
#: Times that overlap by less than this, in s, only touch.
ROUNDING = 1e-3


def checked_masses(masses: u.Quantity) -> Array:
    """Return ``masses`` in TeV, or raise unless they are distinct positive energies."""
    try:
        values = np.atleast_1d(u.Quantity(masses).to_value("TeV")).astype(float)
    except (u.UnitsError, TypeError):
        raise ValueError(
            f"masses must be energies with a unit, such as [1, 10] * u.TeV; got {masses!r}."
        ) from None
    is_sane = values.ndim == 1 and values.size and 0 < values.min() <= values.max() < np.inf
    if not is_sane or np.unique(values).size < values.size:
        raise ValueError(f"masses must be one or more distinct positive energies; got {masses}.")
    return values


class Settings(NamedTuple):
    """What was searched for, and which limit is asked for. See `DarkMatterEstimator`."""

    #: In TeV.
    masses: Array
    channel: str
    process: str
    method: str
    level: float

    def checked(self) -> "Settings":
        """Return them, or raise."""
        for name, known in ("process", PROCESSES), ("method", METHODS):
            if (value := getattr(self, name)) not in known:
                raise ValueError(
                    f"{name} must be one of {listed(map(repr, known))}; got {value!r}."
                )
        if not 0.6 <= self.level <= 0.9999:
            raise ValueError(f"level must be from 0.6 to 0.9999, such as 0.95; got {self.level}.")
        return self


class Part(NamedTuple):
    """One instrument's data of one target. Each scan's first axis is the mass."""

    target: str
    log10_factor: float
    log10_factor_error: float
    #: Each run's name, and the start and the stop of each of its good times in seconds.
    times: list[tuple[str, float, float]]
    #: How it was made. Empty if it came as a table.
    provenance: Content
    #: For each mass, the signal events at a rate of 1 and the stated factor.
    events: Array
    #: None for a forecast.
    observed: Scans | None = None
    #: Of the expected events. None if it came as a table.
    expected: Scans | None = None
    #: Of empty fields, along a second axis, if there are any.
    simulated: Scans | None = None

    def content(self) -> Content:
        """Return what a file holds."""
        names = [name for name, *_ in self.times]
        times = np.reshape([ends for _, *ends in self.times], (-1, 2))
        scans = {key: x and x._asdict() for key, x in self._asdict().items() if key in SCANS}
        return self._asdict() | scans | {"runs": names, "times": times}

    @classmethod
    def from_content(cls, content: Content, n_masses: int) -> "Part":
        """Invert `content`, for a result with ``n_masses``."""
        times = list(zip(content["runs"], *content["times"].T.tolist(), strict=True))
        scans = [content[key] and Scans(**content[key]) for key in SCANS]
        # Version 1 lacks them.
        events = content["events"] if "events" in content else events_of(scans[0], n_masses)
        factor = content["log10_factor"], content["log10_factor_error"]
        return cls(content["target"], *factor, times, content["provenance"], events, *scans)

    def reordered(self, order: Array) -> "Part":
        """Return it with the masses at the indices ``order``."""
        observed, expected, simulated = (
            each and Scans(each.end[order], each.stat[order])
            for each in (self.observed, self.expected, self.simulated)
        )
        return self._replace(
            events=self.events[order], observed=observed, expected=expected, simulated=simulated
        )


SCANS = Part._fields[-3:]


def check_parts(parts: Sequence[Part]) -> None:
    """Raise if some ``parts`` share a run, or a name but not its factor."""
    factors = {part.target: (part.log10_factor, part.log10_factor_error) for part in parts}
    by_run = defaultdict(list)
    for index, part in enumerate(parts):
        if not np.allclose(factors[part.target], part[1:3], rtol=0, atol=1e-6):
            raise ValueError(
                f"Target {part.target} is given with two factors or errors: {part[1]:g} ± "
                f"{part[2]:g} and {' ± '.join(f'{x:g}' for x in factors[part.target])}. Use the "
                "same for all its data, or give different targets different names."
            )
        for run, start, stop in part.times:
            by_run[run].append((start, stop, index))
    for run, times in by_run.items():
        last_stops: dict[int, float] = {}
        for start, stop, index in sorted(times):
            for other, last_stop in last_stops.items():
                if other != index and min(stop, last_stop) - start > ROUNDING:
                    raise ValueError(
                        f"Run {run} is given twice, in {parts[other].target} and in "
                        f"{parts[index].target}, so its events would count twice. Keep it in one "
                        "target. Simulated runs need different observation IDs."
                    )
            last_stops[index] = max(stop, last_stops.get(index, stop))
