"""Warnings drawn from all the points of an estimate together."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..forward.marks.energy import LOG_ENERGY
from ..forward.marks.time import GOOD_TIME
from ..likelihoods.direction import POSITION
from ..likelihoods.geometry import Geometry
from ..likelihoods.sky_shape import pixels_of
from ..utils.arrays import stack_padded
from ..utils.messages import listed, warn
from ..utils.sky import offset_by
from .comparison import Fitted
from .goodness import (
    Deviance,
    Histograms,
    Score,
    Total,
    background_deviance,
    combined_p_value,
    signal_deviance,
    total_deviance,
)
from .held import USUAL_FLUX_ERROR
from .links import links
from .region_map import RegionMap

#: A right likelihood is warned of about this often, per variable and test.
FALSE_ALARM = 1e-4
#: A free amplitude is only a start. It contradicts the data if it is too high by over this factor.
LEEWAY_OF_START = 2.0
#: A shift of so many errors is warned of. It turns 2.3% of false detections at 2σ into 6.7%.
NOTABLE_SHIFT = 0.5
#: Each point's own map is tested if there are at most this many, and their sum in any case.
MOST_MAPS = 20
#: What to do about a signal shape that is wrong, if it is not a template's.
CURES = {
    POSITION: "If the source is extended or displaced, give its SkyModel a spatial_model, and fit "
    "that. If the PSF is not the stated one, set scale, or raise scale_error.",
    GOOD_TIME: "Fit the temporal model to these data first, or make a light curve.",
    LOG_ENERGY: "Check the safe mask, and fit a spectrum that follows these data, or use narrower "
    "energy bins. In a light curve the spectrum may change, and unlike thresholds pass for that.",
}


class Findings(NamedTuple):
    """What one point's events say of its model."""

    p_value: float
    #: Each mark's events and model.
    histograms: list[tuple[str, Histograms]]
    #: Each mark's `Fitted.shape_pull`.
    shape_pulls: dict[str, float]
    #: For each mark that is scored with the position: the fields of its `links.Link`.
    links: list[tuple[str, Histograms, Score, Score]]
    total: Total
    #: If the position is scored.
    region_map: RegionMap | None
    #: The other models' events as they are stated. Those of `total` are fitted if they are free.
    stated_known: float
    #: By how many errors each held source's uncertainty moves the norm.
    shifts_by_known: dict[str, float]

    @classmethod
    def of(cls, fitted: Fitted, stated_known: float, shifts: dict[str, float]) -> "Findings":
        """Test a ``fitted`` point. The other arguments are the last two fields."""
        histograms, total = list(fitted.histograms()), fitted.total()
        tested = [(fine.name, fine.for_test()) for fine in histograms]
        linked = [(link.in_core.name, link.in_core.for_test(), *link[1:]) for link in links(fitted)]
        # In a phase analysis alpha is a ratio of two intervals, and exact, in any range of a mark.
        if fitted.cells.is_phased.all():
            linked = [(*link[:2], Score(0, 0), Score(0, 0)) for link in linked]
        tests = [test(h) for _, h in tested for test in (signal_deviance, background_deviance)]
        p_value = (
            combined_p_value([*tests, total_deviance(total)]) if tested or total.known else np.nan
        )
        return cls(
            p_value,
            tested,
            {name: fitted.shape_pull(name) for name, _ in tested},
            linked,
            total,
            fitted.region_map(histograms),
            stated_known,
            shifts,
        )


def _worst(
    test: Callable[[Histograms], Deviance], each: list[Histograms], single: list[Histograms]
) -> float:
    """Return the lowest p-value: of all points summed, or of one, allowing for their number."""
    if not each:
        return 1.0
    summed = test(Histograms.of(stack_padded([h.table for h in each]).sum(axis=0))).p_value
    return min([summed, *(len(each) * test(histograms).p_value for histograms in single)])


def warn_of_results(
    results: Sequence[Findings],
    labels: Sequence[str],
    known: Sequence[str],
    together: Sequence[Findings],
    geometry: Geometry | None,
) -> None:
    """Warn once of each thing that casts doubt on some points.

    Parameters
    ----------
    results, labels : sequence
        Each point's `Findings`, and how to name it.
    known : sequence
        The names of the other sources.
    together : sequence of `Findings`
        Those that are added up to test the shapes: the same, or those of longer times.
    geometry : `Geometry` or None
        Of the On region.
    """
    _warn_of_known_errors(results, labels, known)
    warn_of_shapes(together, known, geometry)
    _warn_of_links(together)


def _warn_of_known_errors(
    results: Sequence[Findings], labels: Sequence[str], known: Sequence[str]
) -> None:
    for name in known:
        shifts = [result.shifts_by_known.get(name, 0.0) for result in results]
        moved = [label for x, label in zip(shifts, labels, strict=True) if x > NOTABLE_SHIFT]
        if moved:
            warn(
                f"The flux of {name} is taken as exact, but its uncertainty would move "
                f"the flux at {listed(moved, 6)} by up to about {max(shifts):.1f} times its error. "
                "So the errors are too small, and a detection may be false. Leave its amplitude "
                "free, with a prior if you know it. That uncertainty is from the errors of its "
                f"parameters, with {USUAL_FLUX_ERROR:.0%} if its amplitude has none."
            )


def _warn_of_totals(results: Sequence[Findings], known: Sequence[str]) -> None:
    """Warn if the other models have more events than were seen: as fitted, or else as stated."""
    fitted = [result.total for result in results if result.total.known]
    stated = [
        result.total._replace(measured=0.0, known=result.stated_known / LEEWAY_OF_START)
        for result in results
        if result.stated_known
    ]
    for totals, factor, outcome in (
        (fitted, 1.0, "That lowers or erases the source's flux"),
        (stated, LEEWAY_OF_START, "The points integrate a free flux out, but npred has this one"),
    ):
        chances = [(len(totals) * total_deviance(each).p_value, each) for each in totals]
        if totals:
            summed = Total(*np.sum(totals, axis=0))
            chances.append((total_deviance(summed).p_value, summed))
        chance, worst = min(chances, default=(1.0, None))
        if worst is not None and chance < FALSE_ALARM:
            warn(
                f"Model {listed(known)} predicts more events "
                f"than were seen (goodness of fit p = {chance:.1g}): {factor * worst.known:.0f}, "
                f"where the whole excess is {worst.on - worst.background:.0f}. {outcome}. Check "
                "the flux and the position that are stated for it, or fit it first."
            )
            return


def warn_of_shapes(
    results: Sequence[Findings], known: Sequence[str], geometry: Geometry | None
) -> None:
    """Warn once of each way in which the model disagrees with the events. See `warn_of_results`."""
    _warn_of_totals(results, known)
    by_name: dict[str, list[Histograms]] = {}
    for result in results:
        for name, histograms in result.histograms:
            by_name.setdefault(name, []).append(histograms)
    doubtful = [r for r in results if r.p_value < 1e-3]
    for name, each in by_name.items():
        # A mismatch may show in one bright point, or only in the sum of many faint ones.
        single = [h for result in doubtful for other, h in result.histograms if other == name]
        modelled = [histograms for histograms in each if histograms.off_model.any()]
        signal = _worst(signal_deviance, each, single)
        background = _worst(background_deviance, modelled, single)
        what = {POSITION: "θ² (position)", LOG_ENERGY: "energy", GOOD_TIME: "time"}.get(name, name)
        pulls = [result.shape_pulls[name] for result in results if name in result.shape_pulls]
        _warn_of_signal(what, signal, pulls, _cure_of_signal(name, known))
        if signal >= FALSE_ALARM and name == POSITION and geometry is not None:
            _warn_of_map(
                [each.region_map for each in results if each.region_map is not None], geometry
            )
        if background < FALSE_ALARM:
            cure = (
                "Check the Off regions for sources, and use a smaller On region."
                if name == POSITION
                else "Build the template's background from these runs' own Off events."
            )
            warn(
                f"The background's shape in {what} disagrees with the Off events (goodness of fit "
                f"p = {background:.1g}), which can invent or hide a source. {cure} See "
                "plot_diagnostics."
            )


def _cure_of_signal(mark: str, known: Sequence[str]) -> str:
    cure = CURES.get(
        mark, "Use a better template, or state its uncertainty through with_alternatives."
    )
    return f"{cure} Check the model of {listed(known)} too." if known else cure


def _warn_of_signal(what: str, p_value: float, pulls: Sequence[float], cure: str) -> None:
    """Warn if the signal's shape does not fit, or only with one of the points' ``pulls`` far out.

    An uncertain shape can follow the events far beyond its error, and then has a good ``p_value``.
    """
    if p_value < FALSE_ALARM:
        warn(
            f"The signal's shape in {what} disagrees with the events (goodness of fit p = "
            f"{p_value:.1g}), which biases the flux, usually low. {cure} See plot_diagnostics."
        )
    elif len(pulls) * Score(max(pulls), 1).p_value < FALSE_ALARM:
        warn(
            f"The signal's shape in {what} fits the events only when it is changed by "
            f"{max(pulls):.1f} times its stated error, which biases the flux. {cure}"
        )


def _warn_of_map(maps: list[RegionMap], geometry: Geometry) -> None:
    if not maps:
        return
    tested = [RegionMap(*np.sum(maps, axis=0)), *(maps if 1 < len(maps) <= MOST_MAPS else [])]
    chance, is_shift, (east, north) = min((x.finding() for x in tested), key=lambda x: x.p_value)
    if (chance := chance * len(tested)) < FALSE_ALARM:
        distance = np.hypot(east, north) * (geometry.radius or pixels_of(geometry).radius)
        ra, dec = offset_by(geometry.centre, distance, np.degrees(np.arctan2(east, north)))
        place = f"RA {float(ra):.3f}, Dec {float(dec):+.3f} deg"
        fault = (
            f"The events are displaced from the model by about {distance:.2f} deg, which would "
            f"put a source at the region's centre at {place}"
        )
        cure = "Give the source a spatial_model, and fit its position."
        if not is_shift:
            fault = f"There is an excess that no model has, at about {place}"
            cure = "Add a model there, or fit the source's position and size."
        warn(
            f"{fault} (goodness of fit p = {chance:.1g}). That biases the flux. {cure} See the "
            "maps of plot_diagnostics."
        )


def _lowest(scores: Sequence[Score]) -> float:
    """Return the p-value of all points together, or of one, allowing for their number."""
    return min(Score(*np.sum(scores, axis=0)).p_value, *(len(scores) * s.p_value for s in scores))


def _warn_of_links(results: Sequence[Findings]) -> None:
    for name in dict.fromkeys(link[0] for result in results for link in result.links):
        own = [link for result in results for link in result.links if link[0] == name]
        _, in_core, across, between = map(list, zip(*own, strict=True))
        in_all = [h for result in results for other, h in result.histograms if other == name]
        core = _worst(signal_deviance, in_core, [])
        # A shape that is wrong everywhere has its own warning.
        if core < FALSE_ALARM <= _worst(signal_deviance, in_all, []):
            warn(
                f"In the PSF's core, the signal's shape in {name} disagrees with the events (p = "
                f"{core:.1g}). So {name} depends on the direction in another way than the "
                "likelihood says, which biases faint points most. Build the template with "
                "given='THETA2', from a sample like these data. See plot_diagnostics."
            )
        for scores, where, cure in (
            (across, "from the regions' centres to their rims", "Use a smaller On region"),
            (between, "between the On and the Off regions", "Use runs of all wobble positions"),
        ):
            if (chance := _lowest(scores)) < FALSE_ALARM:
                warn(
                    f"The background's {name} changes {where} (p = {chance:.1g}), which can invent "
                    f"or hide a faint source. {cure}, check the regions for sources, and state the "
                    "size of the change with the template's with_background_error."
                )
