"""The text tables that observatories exchange, as gLike's GloryDuckTables2019Lkl reads them.

The first line has log10 J, and then the masses in GeV. Each later line has a rate, and then -2 ln L
at each mass. The rates fall from line to line. There is no comment and no empty line.
"""

import os
import zlib
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..utils.files import atomic, expand
from ..utils.text import read_text
from ..utils.types import Array
from .parts import Part
from .scans import FRACTIONS, Scans, Target

#: The rates that are written per decade, from this share of the lowest scan's end up.
PER_DECADE, LOWEST = 50, 1e-4
#: A scan that is read ends where -2 ln L has risen so far, which is 8σ.
RISE = 64
#: It must rise by this much at least, as it does at a 95% limit.
LEAST_RISE = 2.71
#: Its lowest rate stands for 0. So it must be under this share of the rate at that limit.
NEAR_ZERO = 0.2
#: Rates that all lie between these are the log10 of rates, which no rate itself can be taken for.
LOG_RATES = -40, -10
MAX_BYTES = 100_000_000


def write(
    filename: str | os.PathLike[str], masses: Array, parts: Sequence[Part], overwrite: bool
) -> None:
    """Write the ``parts`` of one target, for ``masses`` in TeV. See `DarkMatterLimits.write`."""
    scans = [part.observed for part in parts if part.observed is not None]
    ends = np.ravel([each.end for each in scans])
    if len(scans) < len(parts) or not np.isfinite(ends).any():
        raise ValueError(
            f"Target {parts[0].target} has no observed likelihood: it is a forecast, or no mass "
            "gives photons in its energy range. Choose another."
        )
    low, high = np.log10([LOWEST * ends.min(), ends[np.isfinite(ends)].max()]) * PER_DECADE
    rate = 10 ** (np.arange(np.ceil(high), np.floor(low) - 1, -1) / PER_DECADE)
    table = np.c_[rate, Target(scans, 0.0).stat(rate).T]
    header = " ".join(f"{x:.10g}" for x in (parts[0].log10_factor, *1e3 * masses))
    with atomic(filename, overwrite) as temporary, temporary.open("w", newline="\n") as file:
        np.savetxt(file, table + 0.0, "%.8e", header=header, comments="")


def read(filename: str | os.PathLike[str]) -> tuple[float, Array, Scans]:
    """Return the log10 of the factor, the masses in TeV and their scans, from a ``filename``."""
    try:
        (log10_factor, *masses), *rows = _numbers(read_text(expand(filename), MAX_BYTES))
        if not masses or min(masses) <= 0 or len(rows) < 4:
            raise ValueError("it needs log10 J and the masses in GeV, and then four rates or more")
        if all(LOG_RATES[0] < rate < LOG_RATES[1] for rate, *_ in rows):
            rows = [[10**rate, *stats] for rate, *stats in rows]
        rows = sorted(row for row in rows if row[0] >= 0)
        if len(rows) < 4 or rows[-1][0] > 1:
            raise ValueError(
                "its first column needs four rates or more from 0 up, such as 1e-24: ⟨σv⟩ in "
                "cm³ s⁻¹, or 1 / lifetime in s⁻¹"
            )
        rate, *stats = np.transpose(rows)
        if not (np.diff(rate) > 0).all():
            raise ValueError("a rate is given twice")
        scans = Scans.stack([_scan(rate, *each) for each in zip(stats, masses, strict=True)])
    except ValueError as error:
        raise ValueError(
            f"{filename} is no usable gLike table: {str(error).rstrip('.')}."
        ) from None
    return log10_factor, np.array(masses) / 1e3, scans


def _numbers(text: str) -> list[list[float]]:
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        try:
            row = list(map(float, line.split()))
        except ValueError:
            raise ValueError(f"line {number} is not numbers with spaces between them") from None
        if row and not (np.isfinite(row).all() and len(row) == len((rows or [row])[0])):
            raise ValueError(f"line {number} has NaN, or not as many numbers as the first")
        rows += [row] if row else []
    return rows or [[np.nan]]


def _scan(rate: Array, stat: Array, mass: float) -> Scans:
    """Return one column as a scan, for a rising ``rate``. The ``mass`` is in GeV."""
    if not np.ptp(stat):
        return Scans.of(None)
    rise = np.where(np.arange(stat.size) > stat.argmin(), stat - stat.min(), 0)
    if rise[-1] < LEAST_RISE or rate[0] > NEAR_ZERO * rate[(rise >= LEAST_RISE).argmax()]:
        raise ValueError(
            f"at {mass:g} GeV its rates do not reach from near 0 to a rise of {LEAST_RISE} in "
            "-2 ln L. Remove that column, or ask for a wider table"
        )
    if rate[0] > 0:  # near 0 the statistic is straight
        at_zero = stat[0] - rate[0] * (stat[1] - stat[0]) / (rate[1] - rate[0])
        rate, stat, rise = np.r_[0, rate], np.r_[at_zero, stat], np.r_[0, rise]
    end = rate[(rise >= min(RISE, rise[-1])).argmax()]
    return Scans(np.array(end), PchipInterpolator(rate / end, stat - stat[0])(FRACTIONS))


def label(scans: Scans) -> str:
    """Return a name that only a table with the same ``scans`` has."""
    return f"'gLike table {zlib.crc32(scans.stat.tobytes() + scans.end.tobytes()):08x}'"
