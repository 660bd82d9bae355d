"""The numbers of the detection plot: events against θ², and two significances."""

from collections.abc import Mapping, Sequence

import astropy.units as u
import numpy as np
from gammapy.modeling.models import PointSpatialModel
from gammapy.stats import WStatCountsStatistic

from ..forward.run_cells import RunCells
from ..likelihoods.direction import POSITION
from ..likelihoods.image import centre_of
from ..likelihoods.pixels import CENTRES, east_north
from ..likelihoods.psf import source_of
from ..likelihoods.sky_shape import pixels_of
from ..utils.columns import REGION_PA, THETA2, THETA2_FRACTION, read_column
from ..utils.types import Array
from ..visualization.theta2 import Counted, Detection
from .inputs import Inputs
from .selection import Selection

#: The default cut is a multiple of this, in deg.
CUT_STEP = 0.01
#: In deg: a source this near to the region's centre lies there, and θ is shown at least this far.
AT_CENTRE, LEAST_SHOWN = 1e-3, 0.25


def detection(
    inputs: Inputs,
    norm: float,
    sqrt_ts: float,
    fitted: Mapping[str, Array],
    cut: u.Quantity | None,
    n_bins: int,
    title: str,
) -> Detection:
    """Return what the plot shows.

    Parameters
    ----------
    inputs : `Inputs`
        Their runs have events.
    norm, sqrt_ts : float
        Of one point for all their cells.
    fitted : mapping
        That point's signal in the fine bins of each mark, with its nuisances at their best values.
    cut, n_bins, title
        As in `BasilFluxPointsEstimator.plot_theta2`.
    """
    runs, whole, places = inputs.runs, inputs.whole, _places(inputs)
    radius, aside = max(_radii(each).max() for each in runs), np.hypot(*places.T).max()
    edges = np.linspace(0, max(radius - aside, min(radius, LEAST_SHOWN)) ** 2, n_bins + 1)
    (on, *_), (off, alpha, worth, is_field) = (
        np.hstack([_events(*each, is_on) for each in zip(runs, places, strict=True)])
        for is_on in (True, False)
    )

    def histogram(theta2: Array, weights: Array | None = None) -> Array:
        # Gammapy's projection admits a few events from just beyond the radius.
        return np.histogram(
            theta2 if aside else np.minimum(theta2, edges[-1]), edges, weights=weights
        )[0]

    def counted(within: float) -> Counted:
        """Count as Gammapy does in a stack, within a radius in deg."""
        reach = np.inf if within >= radius else within**2
        # A field knows the background within a cut as precisely as that of the whole region.
        n_on, n_off = int(np.sum(on < reach)), worth @ np.logical_or(off < reach, is_field)
        everywhere = np.concatenate([each.run.alpha[each.parent[each.used]] for each in runs])
        mean_alpha = alpha @ (off < reach) / n_off if n_off else everywhere.mean()
        significance = WStatCountsStatistic(n_on, n_off, mean_alpha).sqrt_ts
        return Counted(within, n_on, float(n_off), float(mean_alpha), float(significance))

    below, region = (
        _signal_below(runs, whole, places[0], edges, norm, fitted.get(POSITION)),
        counted(radius),
    )
    return Detection(
        edges,
        histogram(on),
        histogram(off, alpha),
        histogram(off, alpha**2) ** 0.5,
        None if below is None else np.diff(below),
        region,
        counted(
            _best_cut(runs, whole, places[0], norm, region)
            if cut is None
            else _checked(cut, radius)
        ),
        sqrt_ts,
        sum(each.run.live_time for each in runs) / 3600,
        bool(is_field.any()),
        title,
    )


def _places(inputs: Inputs) -> Array:
    """Return how far east and north of each run's region the source lies, in deg, as (run, 2)."""
    result = np.zeros((len(inputs.runs), 2))
    for place, each in zip(result, inputs.runs, strict=True):
        spatial = inputs.model.spatial_model or source_of(each.run.likelihood).model
        if inputs.position is not None:
            spatial = PointSpatialModel.from_position(inputs.position)
        if inputs.whole.every.position.in_pixels and each.run.geometry is not None:
            place[:] = centre_of(pixels_of(each.run.geometry), spatial)
    return result * (np.hypot(*result.T).max() > AT_CENTRE)


def _checked(cut: u.Quantity, radius: float) -> float:
    is_angle = isinstance(cut, u.Quantity) and cut.unit.is_equivalent("deg")
    if not (is_angle and 0 < cut.to_value("deg") <= radius * (1 + 1e-6)):
        raise ValueError(
            f"theta_cut must be an angle within the On region's {radius:.3g} deg, such as "
            f"0.1 * u.deg, and not squared; got {cut!r}."
        )
    return float(cut.to_value("deg"))


def _radii(each: RunCells) -> Array:
    """Return the radius in deg of the circle that holds each cell's On region."""
    geometry = each.run.geometry
    assert geometry is not None
    radii = geometry.radii(each.energy[each.used])
    return np.full(each.used.size, pixels_of(geometry).radius) if radii is None else radii


def _events(each: RunCells, place: Array, is_on: bool) -> Array:
    """Return a run's used events, as (4, event).

    The rows are θ² in deg² from a ``place``, alpha, what each adds to the Off counts, and whether
    it is of a field.
    """
    events = each.run.on if is_on else each.run.off
    rows, sizes = each.events_in(events)
    theta2 = read_column(events.columns, THETA2, f"run {each.run.name}", rows=rows)
    if place.any():
        angle = read_column(events.columns, REGION_PA, f"run {each.run.name}", rows=rows)
        theta2 = ((east_north(theta2, angle).T - place) ** 2).sum(axis=1)
    worth = each.run.worth[each.parent[each.used]]
    is_field = np.full(theta2.size, each.run.field is not None)
    return np.array([theta2, np.repeat(each.alpha, sizes), np.repeat(worth, sizes), is_field])


def _signal_below(
    runs: Sequence[RunCells],
    whole: Selection,
    place: Array,
    theta2: Array,
    norm: float,
    fitted: Array | None = None,
) -> Array | None:
    """Return the models' events below each ``theta2``, or None if a run does not score θ².

    They are as stated, unless the ``fitted`` events in each bin of the position are given.
    """
    cells, radii = whole.every, np.concatenate(list(map(_radii, runs)))
    parts, is_left = [], np.ones(radii.size, dtype=bool)
    for name in POSITION, THETA2_FRACTION, THETA2:
        if (index := cells.index_of(name)) is None:
            continue
        mark = cells.marks[index]
        is_own, is_left = is_left & mark.is_scored, is_left & ~mark.is_scored
        # Pixels are counted outwards, so their edges are θ² over the squared radius too.
        units, part = np.unique(
            np.ones(radii.size) if name == THETA2 else radii**2, return_inverse=True
        )
        each = (
            mark.mean_signal(x, x.events(cells) * is_own[:, None], part)
            * (norm if x.is_measured else 1)
            for x in whole.every_source
        )
        in_bins = np.sum(list(each), axis=0)
        parts += [(name, unit * mark.edges, own) for unit, own in zip(units, in_bins, strict=True)]
    if is_left.any():
        return None

    stated, total = sum(in_bin for name, _, in_bin in parts if name == POSITION), 0 * theta2
    for name, edges, in_bin in parts:
        if name == POSITION and fitted is not None:
            in_bin = fitted * np.divide(in_bin, stated, out=0 * in_bin, where=in_bin > 0)
        if name == POSITION and cells.position.in_pixels and place.any():
            centres = ((edges[-1] ** 0.5 * CENTRES.T - place) ** 2).sum(axis=1) ** 0.5
            side = (np.pi * edges[-1] / centres.size) ** 0.5
            total += np.clip((theta2[:, None] ** 0.5 - centres) / side + 0.5, 0, 1) @ in_bin
        else:
            total += np.interp(theta2, edges, np.r_[0, np.cumsum(in_bin)])
    return total


def _best_cut(
    runs: Sequence[RunCells], whole: Selection, place: Array, norm: float, region: Counted
) -> float:
    """Return the cut in deg with the highest expected significance.

    That is for the model at its fitted ``norm``, on the flat background of the whole ``region``. So
    no clump of events can choose it.
    """
    cuts = np.append(np.arange(CUT_STEP, region.radius, CUT_STEP), region.radius)
    with_source, without = (_signal_below(runs, whole, place, cuts**2, each) for each in (1, 0))
    if with_source is None or without is None:
        return region.radius
    signal = with_source - without
    signal *= max(norm, 1 / signal[-1])  # at least one event
    n_off = max(region.n_off, 1) * (cuts / region.radius) ** 2
    expected = WStatCountsStatistic(signal + region.alpha * n_off, n_off, region.alpha)
    return float(cuts[expected.sqrt_ts.argmax()])
