"""What a run says of itself beyond its responses, and the template that follows from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..utils.columns import GAMMANESS
from ..utils.messages import warn
from ..utils.sky import polar
from ..utils.types import Array
from .tables import Template

#: Two pointings are far apart if the air masses differ by this share, or the directions by this
#: many deg. The first sets the threshold, and the second stands for the Earth's magnetic field.
FAR_AIR_MASS, FAR_ANGLE = 0.1, 60.0


class Conditions(NamedTuple):
    """Each is None if the run does not record it."""

    #: The mean altitude and azimuth, in deg.
    pointing: tuple[float, float] | None = None
    #: The lowest gammaness that passed, in bins between these reconstructed energies in TeV.
    cut_edges: Array | None = None
    cuts: Array | None = None
    #: Whether the run says that it has such cuts, and they could not be read.
    lost_cuts: bool = False
    #: The pointing of the simulation that its responses are from.
    simulated_pointing: tuple[float, float] | None = None
    #: If its effective area was measured within RAD_MAX: that, as in `Geometry.rad_max`.
    rad_max: tuple[Array, Array] | None = None
    #: Whether it may have been, in a file too old to say.
    lost_rad_max: bool = False
    #: Whether its events lie at their regions' centres, and have no directions of their own.
    is_source_dependent: bool = False
    #: When the whole camera's rate was low, as (pause, [start, stop, share of the usual rate]).
    pauses: Array | None = None


NOT_RECORDED = Conditions()


def distances(templates: Sequence[Template], pointing: tuple[float, float]) -> Array:
    """Return how far each template's pointing is from another, where 1 is far."""
    altitude, azimuth = np.array([template.pointing for template in templates]).T
    air_masses = np.log(np.sin(np.radians(altitude)) / np.sin(np.radians(max(pointing[0], 1))))
    angle = polar(pointing[::-1], azimuth, altitude)[0]
    return np.hypot(air_masses / FAR_AIR_MASS, angle / FAR_ANGLE)


def nearest(template: Template, conditions: Conditions, run_name: str) -> int:
    """Return which of a template's pointings a run takes: that of its responses, if they say."""
    if not template.elsewhere:
        return 0
    pointing = conditions.simulated_pointing or conditions.pointing
    if pointing is None:
        raise ValueError(
            f"The {template.column} template has several pointings, and that of run {run_name} is "
            "unknown. Set ALT_PNT and AZ_PNT in its events' header and pass it through BasilMaker "
            "again, or use the simulation of one pointing."
        )
    return int(distances(template.nodes, pointing).argmin())


def recorded_cuts(template: Template, conditions: Conditions, edges: Array) -> Array | None:
    """Return a run's cut on a template's column as (lower edge in TeV, cut), within its energies.

    The first bin starts at 0.
    """
    if template.name != GAMMANESS or conditions.cut_edges is None or conditions.cuts is None:
        return None
    first, last = conditions.cut_edges[1:-1].searchsorted(edges[[0, -1]] * [1.000001, 0.999999])
    lower = np.r_[0, conditions.cut_edges[first + 1 : last + 1]]
    return np.array([lower, conditions.cuts[first : last + 1]])


def adapted(template: Template, node: int, cuts: Array | None) -> Template:
    """Return a template at one of its pointings, normalised over its `recorded_cuts`."""
    own = template.nodes[node]
    if cuts is None:
        return own
    lower_edges, low = cuts
    return own.with_cuts(np.r_[lower_edges, np.inf], np.c_[low, np.full(low.size, np.inf)])


def warn_if_far(template: Template, conditions: Conditions, run_name: str) -> None:
    """Warn if the simulation that a run takes is far from it, or from that of its responses."""
    pointings = {"points": conditions.pointing, "has responses": conditions.simulated_pointing}
    if template.pointing is None or not any(pointings.values()):
        return
    taken = template.nodes[nearest(template, conditions, run_name)]
    assert taken.pointing is not None
    for verb, pointing in pointings.items():
        if pointing is not None and distances([taken], pointing)[0] > 1:
            warn(
                f"Run {run_name} {verb} at {described(pointing)}, far from the nearest simulation "
                f"of {template.column} to its responses, at {described(taken.pointing)}. Its shape "
                "may differ there, which biases the flux. Make both from a simulation near the run."
            )
            return


def described(pointing: tuple[float, float]) -> str:
    """Describe an altitude and an azimuth in deg."""
    return f"zenith {90 - pointing[0]:.1f} deg, azimuth {pointing[1] % 360:.0f} deg"
