"""Where a run points, and where the simulation did that its responses are from."""

from collections.abc import Mapping

import erfa
import numpy as np
from gammapy.data import Observation, PointingMode

from ..utils.columns import ALT_PNT, AZ_PNT

#: An altitude and an azimuth in deg.
Pointing = tuple[float, float]

#: lstchain's keywords in the responses. It drops the second when it interpolates them, and then
#: gives the run's own mean pointing.
ZEN_PNT, ONLY_IN_NODES = "ZEN_PNT", "B_DEC"
#: The sky turns by this many radians in a second.
TURN_RATE = 2 * np.pi / 86164
#: Precession, which is left out, moves the moment of crossing north by less than this, in seconds.
SLACK = 300.0
#: Two mean altitudes of one run differ by less than this, in deg.
SAME_ALTITUDE = 1.0


def require_tracking(observation: Observation) -> None:
    """Raise if the sky drifts through a run's camera."""
    if getattr(observation.pointing, "mode", None) is PointingMode.DRIFT:
        raise ValueError(
            f"Run {observation.obs_id} is a drift run: the telescope does not track, and Gammapy "
            "takes the responses and the Off regions at mid-run, which gives a wrong flux. Leave "
            "out the runs whose OBS_MODE is DRIFT."
        )


def read_pointings(
    observation: Observation, events: Mapping[str, object], responses: Mapping[str, object]
) -> tuple[Pointing | None, Pointing | None]:
    """Return the run's pointing and its responses', from their headers. Each may be unknown."""
    own, simulated = _numbers(events, ALT_PNT, AZ_PNT), _numbers(responses, ZEN_PNT, AZ_PNT)
    own = own if own and own[0] > 0 else None
    simulated = simulated and (90 - simulated[0], simulated[1])
    if observation.observatory_earth_location is None:
        return own, simulated

    (first, middle, last), altitude = _track(observation)
    if abs(last - first) < 180:
        return own or (altitude, middle), simulated
    # The run crosses north. A plain mean of azimuths near 0° and 360° may then be anything.
    own = (own[0] if own else altitude, middle)
    if simulated and ONLY_IN_NODES not in responses and abs(simulated[0] - own[0]) < SAME_ALTITUDE:
        return own, None
    return own, simulated


def _numbers(header: Mapping[str, object], one: str, other: str) -> tuple[float, float] | None:
    first, second = header.get(one), header.get(other)
    if isinstance(first, int | float) and isinstance(second, int | float):
        return float(first), float(second)
    return None


def _track(observation: Observation) -> tuple[list[float], float]:
    """Return the azimuths before, amid and after a run, and the altitude amid it, all in deg.

    Without precession and the Earth-rotation table, which astropy would download: good to 1°.
    """
    time = observation.tmid
    target = observation.get_pointing_icrs(time).spherical
    longitude, latitude, _ = observation.observatory_earth_location.geodetic
    reach = (time - observation.tstart).sec + SLACK
    hour_angle = erfa.gmst82(time.jd1, time.jd2) + longitude.rad - target.lon.rad
    hour_angles = hour_angle + TURN_RATE * reach * np.array([-1, 0, 1])
    azimuths, altitudes = np.degrees(erfa.hd2ae(hour_angles, target.lat.rad, latitude.rad))
    return azimuths.tolist(), float(altitudes[1])
