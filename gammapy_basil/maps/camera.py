"""A run's events all over its camera, and what a source would give at each offset."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import astropy.units as u
import numpy as np
from gammapy.data import Observation
from gammapy.irf import EffectiveAreaTable2D
from gammapy.makers import SafeMaskMaker
from gammapy.modeling.models import SpectralModel
from scipy.special import ndtr

from ..checks.places import UNTABULATED
from ..checks.templates import check_templates
from ..forward.energy_cuts import bins_with_a_cut
from ..forward.events import Events
from ..forward.good_time import in_good_time
from ..forward.run import Run
from ..forward.run_cells import Factors
from ..likelihoods.dependence import sliced_psf
from ..likelihoods.direction import NO_DIRECTIONS
from ..likelihoods.factor import Setting
from ..likelihoods.geometry import Geometry, radii_at
from ..likelihoods.psf_table import MissingPSFError, require_normalised, tabulate_psf
from ..likelihoods.tables import Template
from ..likelihoods.template import TemplateLikelihood, template_of
from ..makers.conditions import read_conditions
from ..makers.offsets import dispersion_at
from ..makers.pointing import require_tracking
from ..utils.columns import ENERGY, read_column
from ..utils.sky import angles_of, from_plane, icrs_of, on_plane, unit_vectors
from ..utils.times import gti_intervals, to_seconds, unmasked
from ..utils.types import Array
from .kernel import Kernel
from .safe_range import USUAL_OFFSET, energy_bins, safe_energies

#: The responses are tabulated at offsets this far apart in deg, and in true energies this many per
#: decade.
OFFSET_STEP, TRUE_PER_DECADE = 0.25, 15
#: A template's classes meet at these quantiles of its signal.
CLASS_LEVELS = ndtr(np.linspace(-2.6, 2.6, 11))
#: The field reaches at least this far in deg, so that the acceptance's fit has room.
LEAST_FIELD = 1.5
#: On each of so many sides, it ends beyond its last so many events, by so many times their spread.
N_SIDES, N_LAST, BEYOND_LAST = 24, 10, 2.0


class Settings(NamedTuple):
    """What a map is of. See `BasilMapEstimator`."""

    spectral_model: SpectralModel
    kernel: Kernel
    template: TemplateLikelihood | None
    safe_mask: SafeMaskMaker | None
    #: In deg.
    max_offset: float
    #: In TeV. They are 0 and infinity for all safe energies.
    energy_edges: Array


@dataclass(frozen=True, eq=False)
class Camera:
    """One run. Angles are in deg, and energies in TeV.

    Attributes
    ----------
    pointing, vectors : `~numpy.ndarray`
        Unit vectors: the pointing's, and the events' as (event, 3).
    band : `~numpy.ndarray`
        Each event's energy bin times `n_classes`, plus its class.
    offsets : `~numpy.ndarray`
        The nodes of the tables. A pixel outside them has no exposure.
    response : `~numpy.ndarray`
        In cm² s, as (node, true energy, energy bin).
    light : `~numpy.ndarray`
        A point's events per deg² at norm 1, as (node, energy bin, class, `RAD`).
    aperture, field : float
        The radii of a pixel's aperture, and of the field that has the events.
    rad_max : `~numpy.ndarray` or None
        Per energy bin, if the area was measured within such a radius.
    unevenness : float
        The template's error of the background.
    """

    name: str
    gti: Array
    pointing: Array
    vectors: Array
    band: Array
    edges: Array
    true_edges: Array
    offsets: Array
    response: Array
    light: Array
    aperture: float
    field: float
    rad_max: Array | None
    unevenness: float

    @property
    def n_classes(self) -> int:
        """1 without a template."""
        return self.light.shape[2]

    @property
    def energy(self) -> Array:
        """The centres of the energy bins."""
        return np.sqrt(self.edges[1:] * self.edges[:-1])

    @cached_property
    def places(self) -> Array:
        """The events in the camera, as (east and north, event)."""
        return on_plane(self.pointing, self.vectors)

    def covers(self, offset: Array, slack: float = 0.0) -> Array:
        """Return whether each ``offset`` has exposure, or is within a ``slack`` of one that has."""
        return (offset >= self.offsets[0] - slack) & (offset <= self.offsets[-1] + slack)

    def between_nodes(self, offset: Array) -> tuple[Array, Array]:
        """Return the node below each ``offset``, and the weight of the next."""
        place = np.interp(offset, self.offsets, np.arange(self.offsets.size))
        below = np.minimum(place.astype(int), self.offsets.size - 2)
        return below, place - below

    def at(self, table: Array, offset: Array) -> Array:
        """Interpolate a ``table`` as (node, ...) to each ``offset``."""
        below, weight = self.between_nodes(offset)
        weight = weight.reshape(-1, *[1] * (table.ndim - 1))
        return table[below] * (1 - weight) + table[below + 1] * weight


def read_camera(observation: Observation, settings: Settings) -> Camera | str:
    """Return an ``observation`` as a map takes it, or else why it has no exposure."""
    observation = _in_memory(observation)
    name, aeff = str(observation.obs_id), observation.aeff
    pointing = icrs_of(observation.get_pointing_icrs(observation.tmid))
    # The last bit keeps a node off the table's very edge, where Gammapy may give 0.
    table = aeff.axes["offset"].edges[[0, -1]].to_value("deg") + np.array([1e-4, -1e-4])
    low, high = max(table[0] - UNTABULATED, 0), min(table[1] + UNTABULATED, settings.max_offset)
    usual = float(np.clip(min(USUAL_OFFSET, high), *table))
    if not (low < high and observation.observation_live_time_duration > 0):
        return "it has no live time, or no responses within max_offset."
    edges = _energy_edges(observation, settings, usual)
    if edges is None:
        return "it has no safe energies within the map's."
    ends = aeff.axes["energy_true"].edges[[0, -1]].to_value("TeV")
    true_edges = np.geomspace(
        ends[0], ends[1], 1 + round(TRUE_PER_DECADE * np.log10(ends[1] / ends[0]))
    )
    try:
        run = _run_of(observation, settings, pointing, usual, edges, true_edges)
    except MissingPSFError as error:
        return str(error)
    flux = flux_in(settings.spectral_model, true_edges)
    if not (flux @ run.response).any() or not len(run.off):
        return "it has no events or expects none, at its safe energies."
    assert run.psf is not None and run.geometry is not None
    aperture = settings.kernel.radius_for((flux * run.response.sum(axis=1)) @ run.psf)

    vectors = unit_vectors(*(read_column(run.off.columns, x, f"run {name}") for x in ("RA", "DEC")))
    offset = np.hypot(*on_plane(unit_vectors(*pointing), vectors))
    end = _end_of(observation, pointing)
    field = min(max(high + aperture, LEAST_FIELD), end)
    if (high := min(high, field - aperture)) <= low or end < 2 * aperture:
        raise ValueError(
            f"The events of run {name} end {field:.2f} deg from its pointing, as when they are cut "
            "in θ. A map needs the whole field: use files without that cut."
        )
    offsets = np.linspace(low, high, 1 + int(np.ceil((high - low) / OFFSET_STEP - 0.01) or 1))
    in_table = offsets.clip(*table)
    share = np.diff(run.gti).sum() / observation.gti.time_sum.to_value("s")
    response = share * _response(observation, in_table, true_edges, edges) * _has_exposure(run)
    psfs = np.array([_psf_at(observation, x, true_edges, run.psf) for x in in_table.tolist()])

    classes, light, unevenness = _in_classes(run, true_edges, flux[:, None] * response, psfs)
    is_kept = (offset < field) & _has_exposure(run)[run.off.cell]
    band = run.off.cell * light.shape[2] + classes
    energy, rad_max = np.sqrt(edges[1:] * edges[:-1]), run.conditions.rad_max
    return Camera(
        name,
        run.gti,
        unit_vectors(*pointing),
        vectors[is_kept],
        band[is_kept],
        edges,
        true_edges,
        offsets,
        response,
        light.astype(np.float32),
        aperture,
        field,
        None if rad_max is None else radii_at(rad_max, energy),
        unevenness,
    )


def flux_in(spectrum: SpectralModel, true_edges: Array) -> Array:
    """Return a ``spectrum``'s flux in cm⁻² s⁻¹, in bins with these ``true_edges`` in TeV."""
    flux = spectrum.integral(true_edges[:-1] * u.TeV, true_edges[1:] * u.TeV).to_value("cm-2 s-1")
    if not 0 <= flux.min() <= flux.max() < np.inf:
        raise ValueError(
            f"A {type(spectrum).__name__} predicts a negative or NaN flux from {true_edges[0]:.3g} "
            f"to {true_edges[-1]:.3g} TeV. Give a spectrum that is defined at all those energies."
        )
    return np.asarray(flux, dtype=float)


def _in_memory(observation: Observation) -> Observation:
    """Return a run whose files are read once, or raise if a map cannot use it."""
    require_tracking(observation)
    name, aeff, events = observation.obs_id, observation.aeff, observation.events
    if events is None or not isinstance(aeff, EffectiveAreaTable2D):
        raise ValueError(
            f"Run {name} needs events, and an effective area against the offset. Load both."
        )
    psf, edisp = observation.psf, observation.edisp
    if psf is None or aeff.is_pointlike:
        raise ValueError(
            f"Run {name} is point-like or has no PSF, and a map weighs the events with that. Load "
            "it, or use attach_psf(observation, king_psf(energy, theta68)) with a published "
            "resolution."
        )
    if edisp is None:
        raise ValueError(f"Run {name} has no energy dispersion, which its flux needs. Load it.")
    result = copy.copy(observation)
    result.aeff, result.psf, result.edisp, result.events = aeff, psf, edisp, events
    return result


def _energy_edges(observation: Observation, settings: Settings, offset: float) -> Array | None:
    """Return a run's energy bins, each of which lies in one of the map's and of its template's."""
    safe, needed = safe_energies(observation, settings.safe_mask, offset), settings.energy_edges
    if safe is None:
        return None
    low, high = max(safe[0], needed[0]), min(safe[1], needed[-1])
    if settings.template is not None:
        nodes = template_of(settings.template).nodes
        needed = np.concatenate([needed, *(node.energy_breaks() for node in nodes)])
    return energy_bins(low, high, needed) if high > 1.01 * low else None


def _response(observation: Observation, offsets: Array, true_edges: Array, edges: Array) -> Array:
    """Return exposure × dispersion in cm² s, as (offset, true energy, energy bin)."""
    energy = np.sqrt(true_edges[1:] * true_edges[:-1])
    # Gammapy cannot broadcast along a table's axis that has a single bin.
    at_offset, at_energy = np.meshgrid(offsets, energy, indexing="ij")
    area = observation.aeff.evaluate(offset=at_offset * u.deg, energy_true=at_energy * u.TeV)
    exposure = (area * observation.observation_live_time_duration).to_value("cm2 s")
    dispersion = dispersion_at(observation.edisp, offsets, energy, edges)
    return np.nan_to_num(exposure).clip(0)[..., None] * dispersion


def _psf_at(observation: Observation, offset: float, true_edges: Array, usual: Array) -> Array:
    """Return the PSF at an ``offset``, or the ``usual`` one if its table ends before the area's."""
    try:
        return tabulate_psf(
            observation.psf, np.sqrt(true_edges[1:] * true_edges[:-1]), offset, None
        )
    except MissingPSFError:
        return usual


def _run_of(
    observation: Observation,
    settings: Settings,
    pointing: tuple[float, float],
    offset: float,
    edges: Array,
    true_edges: Array,
) -> Run:
    """Return a `Run` at one ``offset``, with all events as Off events, and its faults mended."""
    name, table = str(observation.obs_id), observation.events.table
    (response,) = _response(observation, np.array([offset]), true_edges, edges)
    psf = tabulate_psf(observation.psf, np.sqrt(true_edges[1:] * true_edges[:-1]), offset, None)
    require_normalised(observation.psf, psf, response.sum(axis=1), name)

    # A bright flare must not pass for a change of the camera's rate.
    geometry = Geometry(_densest_place(observation, pointing), None, None, None, np.empty((0, 3)))
    gti = gti_intervals(observation.gti)
    conditions = read_conditions(observation, observation.events, gti, geometry, offset)
    if conditions.is_source_dependent:
        raise ValueError(f"Run {name} {NO_DIRECTIONS}")

    energy = read_column(table.columns, ENERGY, f"run {name}")
    cell = edges.searchsorted(energy, "right") - 1
    rows = np.flatnonzero((cell >= 0) & (cell < edges.size - 1))
    rows = rows[np.argsort(cell[rows], kind="stable")]
    columns = {key: column[rows] for key, column in table.columns.items()}
    events = Events(columns, cell[rows], to_seconds(unmasked(columns["TIME"])), dict(table.meta))
    alpha, likelihood = np.ones(edges.size - 1), settings.template
    run = Run(name, edges, response, alpha, Events.empty(), events, gti, geometry, psf, likelihood)
    run = in_good_time(replace(run, conditions=conditions))
    if not rows.size:
        return run
    counts, span = np.bincount(cell[rows], minlength=alpha.size), np.quantile(energy[rows], [0, 1])
    is_cut = bins_with_a_cut(run, true_edges, counts, alpha > 0, span)
    return replace(run, response=run.response * ~is_cut)


def _has_exposure(run: Run) -> Array:
    return np.asarray(run.response.any(axis=0))


def _in_camera(observation: Observation, pointing: tuple[float, float]) -> Array:
    columns, what = observation.events.table.columns, f"run {observation.obs_id}"
    vectors = unit_vectors(*(read_column(columns, name, what) for name in ("RA", "DEC")))
    return on_plane(unit_vectors(*pointing), vectors)


def _densest_place(observation: Observation, pointing: tuple[float, float]) -> tuple[float, float]:
    edges = np.linspace(-3, 3, 31)
    east, north = _in_camera(observation, pointing)
    counts = np.histogram2d(east, north, edges)[0]
    place = (edges[1:] + edges[:-1])[list(np.unravel_index(counts.argmax(), counts.shape))] / 2
    ra, dec = angles_of(from_plane(unit_vectors(*pointing), place))
    return float(ra), float(dec)


def _end_of(observation: Observation, pointing: tuple[float, float]) -> float:
    """Return how far from the ``pointing`` a run's events reach on all sides, in deg.

    A simulation may fill a square. Where events only thin out, the last ones lie far apart.
    """
    places = _in_camera(observation, pointing)
    angles, ends = np.linspace(0, 2 * np.pi, N_SIDES, endpoint=False), [np.hypot(*places).max()]
    for direction in np.c_[np.cos(angles), np.sin(angles)] if places.shape[1] > N_LAST else ():
        last = np.partition(direction @ places, -N_LAST)[-N_LAST:]
        ends.append(last.max() + BEYOND_LAST * np.ptp(last))
    return float(min(ends))


def _in_classes(
    run: Run, true_edges: Array, events: Array, psfs: Array
) -> tuple[Array, Array, float]:
    """Return each event's class, `Camera.light` and `Camera.unevenness`.

    ``events`` are as `Camera.response`, at norm 1. ``psfs`` are as (node, true energy, `RAD`).
    """
    if run.likelihood is None:
        return 0 * run.off.cell, (events.swapaxes(1, 2) @ psfs)[:, :, None], 0.0
    assert run.geometry is not None
    check_templates(run, true_edges, _has_exposure(run))
    (template,) = Factors().of(run)
    assert isinstance(template, Template)
    setting = Setting(run.name, run.geometry, None, np.sqrt(run.edges[1:] * run.edges[:-1]))
    cell, sizes = run.off.cell, np.bincount(run.off.cell, minlength=run.alpha.size)
    values = template.values(setting, run.off.columns, np.arange(cell.size), sizes)

    classes, shares = np.empty(cell.size, dtype=int), []
    for index, own in enumerate(template.energy_index(setting.energy)):
        shape = template.shapes[own]
        inner = np.interp(CLASS_LEVELS, shape.signal[0], shape.edges)
        classes[cell == index] = inner.searchsorted(values[cell == index], "right")
        in_slices = shape.in_slices(inner) if shape.copula else shape.probabilities(inner)[0][None]
        shares.append(in_slices[:, 0])

    reach = template.dependence and template.dependence.reach
    slices = np.array([sliced_psf(psf, reach) if reach else psf[:, None] for psf in psfs])
    in_bins = np.einsum("nte,ntsr->nesr", events, slices, optimize=True)
    return classes, np.swapaxes(shares, 1, 2) @ in_bins, template.background_error
