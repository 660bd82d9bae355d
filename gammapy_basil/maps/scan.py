"""The results at any places on the sky, from all runs."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.special import ndtri, softmax

from ..likelihoods.psf_table import RING_AREAS, RING_EDGES
from ..utils.arrays import normalised, ramp
from ..utils.parallel import Backend, run_tasks
from ..utils.sky import distances
from ..utils.types import Array
from .background import Background
from .kernel import Kernel
from .known import Known
from .pixels import Errors, Fluxes, PixelModel, expected_ts
from .sums import RunSums, Sums, steps_for, zone_of
from .trials import LEVELS, norm_for, sharpness

#: So many pixels are worked on at once.
PATCH = 2048
#: What is taken off for a known source may be wrong by this share, at any one place.
KNOWN_ERROR = 0.1
#: The PSF's width is integrated out from these pulls. That is phased in between these values of
#: √TS. Below, it would move a limit by a few per cent of its error.
WIDTH_PULLS, FAINT, CLEAR = np.linspace(-2.6, 2.6, 5), 3.0, 4.0
FINE_PULLS = np.linspace(WIDTH_PULLS[0], WIDTH_PULLS[-1], 521)
#: The share of a PSF within its σ, if it is a Gaussian.
WITHIN_SIGMA = 1 - np.exp(-0.5)
#: What `Scan.results` gives for each pixel. The last is the `sharpness` at each of its levels.
NAMES = (
    *("norm", "norm_err", "norm_ul", "sqrt_ts", "log_m", "norm_sensitivity", "npred_excess_ref"),
    *(f"sharpness {level:g}" for level in LEVELS),
)


class Options(NamedTuple):
    """See `BasilMapEstimator`."""

    alpha_error: float
    scale_error: float
    limit_level: float
    n_sigma_sensitivity: float
    n_jobs: int | None
    backend: Backend


class Scan:
    """Some runs' ``backgrounds``, in which a ``kernel`` is sought between ``map_edges`` in TeV.

    Attributes
    ----------
    runs : list of `RunSums`
    known, lights : list
        What is taken off, and for each run each one's light at the events.
    spares_found : bool
        Whether a found source stays in its own pixels, so that those measure it.
    """

    def __init__(
        self, backgrounds: Sequence[Background], kernel: Kernel, map_edges: Array, options: Options
    ) -> None:
        self.backgrounds, self.options = backgrounds, options
        self.runs = [RunSums(each, kernel, map_edges) for each in backgrounds]
        self._steps, self._all_bins = steps_for(self.runs), np.ones(map_edges.size - 1, dtype=bool)
        self._errors = Errors(options.alpha_error, max(x.camera.unevenness for x in backgrounds))
        self.known: list[Known] = []
        self._is_at_found = False
        self.spares_found, self.lights = True, [list[Array]() for _ in backgrounds]

        psf = sum(each.camera.light.sum(axis=(0, 1, 2), dtype=float) for each in backgrounds)
        within = np.cumsum(psf * RING_AREAS)
        #: About the PSF's σ in deg.
        self.psf_sigma = float(np.interp(WITHIN_SIGMA * within[-1], within, RING_EDGES[1:]))
        #: The radius in deg that holds 68% of a point's events.
        self.psf_radius = float(np.interp(0.68 * within[-1], within, RING_EDGES[1:]))
        #: About the σ in deg of the source that is sought, as the PSF shows it.
        self.source_sigma = float(np.hypot(self.psf_sigma, kernel.sigma))
        self.aperture = max(each.camera.aperture for each in backgrounds)

    def without(self, known: Sequence[Known], spares_found: bool) -> "Scan":
        """Return the same scan with some ``known`` sources taken off."""
        result = copy.copy(self)
        result.known, result.spares_found = list(known), spares_found
        brightest = max((x.norm for x in known if x.given is None), default=1e-300)
        result._steps = self._steps.for_norm(brightest)  # noqa: SLF001
        result.lights = [[x.at_events(run.camera) for x in known] for run in self.runs]
        return result

    def at_found(self) -> "Scan":
        """Return the same scan for places at found sources: all but the nearest are taken off."""
        result = copy.copy(self)
        result._is_at_found = True  # noqa: SLF001
        return result

    def reaching(self, slack: float) -> "Scan":
        """Return the same scan, with responses that hold a ``slack`` in deg beyond their ends."""
        result = copy.copy(self)
        result.runs = [run.reaching(slack) for run in self.runs]
        return result

    def fluxes(self, vectors: Array) -> Fluxes:
        """Return those at some ``vectors``, over all energies and for the PSF as it is stated."""
        results = self._in_patches(vectors, self._all_bins, is_whole=False)
        return Fluxes(*results[: len(Fluxes._fields)])

    def results(self, vectors: Array, map_bin: int | None = None) -> dict[str, Array]:
        """Return the `NAMES` at some ``vectors``, over all energies or in one ``map_bin``."""
        bins = self._all_bins if map_bin is None else np.arange(self._all_bins.size) == map_bin
        return dict(zip(NAMES, self._in_patches(vectors, bins, is_whole=True), strict=True))

    def _in_patches(self, vectors: Array, map_bins: Array, is_whole: bool) -> Array:
        order = KDTree(vectors).indices  # in which neighbours stay together
        patches = np.array_split(order, -(-order.size // PATCH) or 1)
        tasks = [(vectors[each], map_bins, is_whole) for each in patches]
        n_jobs, backend = self.options.n_jobs, self.options.backend
        result = np.empty((len(NAMES), len(vectors)))
        result[:, order] = np.hstack(run_tasks(self._patch, tasks, n_jobs, backend, "Pixels"))
        return result

    def _patch(self, vectors: Array, map_bins: Array, is_whole: bool) -> Array:
        """Return the `NAMES` as (name, pixel), or unless ``is_whole`` only the `Fluxes`."""
        result, sums = np.full((len(NAMES), len(vectors)), np.nan), self._sums(vectors, map_bins)
        is_seen = sums.signal.any(axis=(1, 2))
        if not is_seen.any():
            return result
        vectors, sums = vectors[is_seen], Sums(*(each[is_seen] for each in sums))
        fluxes = PixelModel(sums, self._errors).fluxes(self.options.limit_level)
        of_known = KNOWN_ERROR * _worth_of_known(sums, fluxes)
        if is_whole:
            fluxes = self._with_any_width(fluxes, vectors, map_bins)
            events = sums.signal.sum(axis=(1, 2))
            result[len(fluxes) :, is_seen] = self._sensitivity(sums), events, *sharpness(sums)
        if of_known.any():
            wider = self._with_error(fluxes, of_known)
            fluxes = wider._replace(sqrt_ts=fluxes.sqrt_ts * fluxes.norm_err / wider.norm_err)
        result[: len(fluxes), is_seen] = fluxes
        return result

    def _sums(self, vectors: Array, map_bins: Array, scale: float = 1.0) -> Sums:
        shape = len(vectors), self._steps.n_ranges, self._steps.size
        sums = Sums(*np.zeros((6, *shape)), *np.zeros((2, len(vectors))))
        shares = self._shares_taken_off(vectors)
        for run, lights in zip(self.runs, self.lights, strict=True):
            known = [pair for pair in zip(lights, shares, strict=True) if pair[1].any()]
            run.add(sums, self._steps, vectors, map_bins, scale, known)
        levels = np.sum([run.levels(vectors, map_bins) for run in self.runs], axis=0)
        background, change, variance = levels + 1e-300
        off_expected = background / (variance / background)
        return sums._replace(
            n_off=off_expected * (1 + change / background), off_expected=off_expected
        )

    def _shares_taken_off(self, vectors: Array) -> Array:
        """Return how far each known source is taken off at some ``vectors``, as (source, pixel)."""
        if not self.known:
            return np.empty((0, len(vectors)))
        distance = np.array([distances(vectors, x.centre) for x in self.known]) + 1e-6
        is_near = distance < np.array([[x.reach + self.aperture] for x in self.known])
        is_spared = np.array([[self.spares_found and x.given is None] for x in self.known])
        if self._is_at_found:
            nearest = np.where(is_spared, distance, np.inf).argmin(axis=0)
            return 1.0 * is_near * (np.arange(len(self.known))[:, None] != nearest)
        zone = np.array([[zone_of(x, self.psf_sigma)] for x in self.known])
        # Where two zones overlap, a pixel is the nearer source's.
        nearness = normalised((is_spared * distance**-8).T).T
        return is_near * (1 - nearness * np.exp(-((distance / zone) ** 4)))

    def _with_any_width(self, fluxes: Fluxes, vectors: Array, map_bins: Array) -> Fluxes:
        """Integrate the PSF's width out of the ``fluxes`` at ``vectors``, where those are clear."""
        strength = ramp(fluxes.sqrt_ts, FAINT, CLEAR) * (self.options.scale_error > 0)
        clear = np.flatnonzero(strength)
        if not clear.size:
            return fluxes
        scales = np.exp(self.options.scale_error * WIDTH_PULLS).tolist()
        each = [self._sums(vectors[clear], map_bins, scale) for scale in scales]
        model = PixelModel(Sums(*map(np.concatenate, zip(*each, strict=True))), self._errors)
        at_pulls = np.reshape(model.fluxes(self.options.limit_level), (-1, len(scales), clear.size))
        at = Fluxes(*CubicSpline(WIDTH_PULLS, at_pulls, axis=1)(FINE_PULLS))
        weight = softmax(at.log_m - FINE_PULLS[:, None] ** 2 / 2, axis=0)
        mean = (weight * at.norm).sum(axis=0)
        factor, spread = np.ones(strength.size), np.zeros(strength.size)
        factor[clear] += strength[clear] * (mean / fluxes.norm[clear] - 1)
        spread[clear] = strength[clear] * np.sqrt((weight * (at.norm - mean) ** 2).sum(axis=0))
        scaled = {name: factor * getattr(fluxes, name) for name in ("norm", "norm_err", "norm_ul")}
        return self._with_error(fluxes._replace(**scaled), spread)

    def _with_error(self, fluxes: Fluxes, error: Array) -> Fluxes:
        """Add a normal ``error`` of the norm to the errors and the limits of some ``fluxes``."""
        least, added = fluxes.norm.clip(0), ndtri(self.options.limit_level) * error
        limit = least + np.hypot(fluxes.norm_ul - least, added)
        return fluxes._replace(norm_err=np.hypot(fluxes.norm_err, error), norm_ul=limit)

    def _sensitivity(self, sums: Sums) -> Array:
        wanted = self.options.n_sigma_sensitivity**2
        norm, power = norm_for(sums, wanted)
        return norm * (wanted / expected_ts(sums, self._errors, norm)) ** (1 / power)


def _worth_of_known(sums: Sums, fluxes: Fluxes) -> Array:
    """Return the norm that the known sources' light would pass for, at each pixel."""
    ratio = sums.ratios / np.maximum(sums.n, 1)
    # The share of each step's events that is not from the pixel's own source.
    rest = 1 / (1 + fluxes.norm.clip(0)[:, None, None] * ratio)
    score = ratio * rest
    # A few stray events have next to no information, but the lack of others still bounds the norm.
    information = np.maximum((sums.n * score**2).sum(axis=(1, 2)), fluxes.norm_err**-2)
    return (sums.known * rest * score).sum(axis=(1, 2)) / information
