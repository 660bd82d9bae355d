"""Sizes and values past which work is refused at once."""

LIMITS = {
    "events": 100_000_000,
    "runs": 10_000,
    "energy bins": 1_000,
    "time bins": 100_000,
    "flux points": 100_000,
    "flux points × datasets": 100_000_000,
    "map pixels × energy bins": 10_000_000,
    "masses × simulations": 200_000,
    "cells × true-energy bins in a fit": 100_000_000,
}
#: The engine squares the norm and the expected events, which must stay within a float's range.
#: So a flux point that expects under the first of these is taken to expect none, and one that
#: expects over the second is refused. Its cells count down to `FEWEST_IN_CELL`.
FEWEST_EXPECTED, MOST_EXPECTED = 1e-120, 1e120
FEWEST_IN_CELL = 1e-140


def check_limit(what: str, size: float, cure: str) -> None:
    """Raise if ``size`` is above the limit on ``what``."""
    if size > LIMITS[what]:
        raise ValueError(f"Too many {what}: {size:,.0f}, and the limit is {LIMITS[what]:,}. {cure}")


def check_alpha_error(value: float) -> float:
    """Return a ``value`` that is a valid error of alpha as a float, or raise."""
    try:
        error = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"alpha_error must be one number, such as 0.01; got {value!r}.") from None
    if not 0 <= error <= 0.5:
        raise ValueError(
            "alpha_error is the relative uncertainty of alpha, a fraction from 0 to 0.5: give "
            f"0.01 for 1%. Got {value}."
        )
    return error
