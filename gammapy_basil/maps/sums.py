"""Each pixel's events and expectations, summed over the runs in classes of signal over background.

These *steps* are the map's only compression. An event's ratio is that of a source at the pixel at
norm 1, over the background and the known sources.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..likelihoods.psf_table import RING_AREAS, RING_EDGES
from ..utils.arrays import count_pairs
from ..utils.sky import on_plane
from ..utils.types import Array
from .background import Background, ranges_of
from .kernel import N_RINGS, Kernel, ring_areas
from .known import Known

#: The steps are this wide in the ratio's log. Each stands at its events' mean, which loses 1% of
#: their information.
STEP = 0.35
#: The lowest step takes this share of the signal, which is next to useless.
IN_LOWEST = 0.03
#: Nor does any source have much more than this share of it. Its flux would be too high, most of all
#: beside a neighbour.
FAINTEST_SHARE = 0.1
#: So many events are paired with the pixels at a time.
EVENT_BLOCK = 4096
#: A found source is not taken off the pixels that lie within about this many of its σ.
OWN_ZONE = 2.0


class Steps(NamedTuple):
    """The log of the lowest edge, and the numbers of the steps and of the background's ranges."""

    lowest: float
    size: int
    n_ranges: int

    def for_norm(self, norm: float) -> "Steps":
        """Return them with the lower ones that a source as bright as a ``norm`` needs."""
        added = max(math.ceil((self.lowest - math.log(FAINTEST_SHARE / norm)) / STEP), 0)
        return self._replace(lowest=self.lowest - added * STEP, size=self.size + added)

    def of(self, ratio: Array) -> Array:
        """Return the step of each ``ratio``."""
        place = (np.log(ratio + 1e-300) - self.lowest) / STEP + 1
        return np.clip(place, 0, self.size - 1).astype(np.intp)


class Sums(NamedTuple):
    """What some pixels have seen and expect. Each array's first axis is the pixel."""

    #: As (pixel, range, step): the events, and the sums of their ratios and of the known sources'
    #: shares in them.
    n: Array
    ratios: Array
    known: Array
    #: The same for the expected events: of the background and of the source at norm 1; and the
    #: information on one coordinate of its place, for a source that is faint.
    background: Array
    signal: Array
    sharpness: Array
    #: What the fields say of the aperture's background without its own events: as an Off
    #: measurement would that has seen so many events, and expects so many.
    n_off: Array
    off_expected: Array


def zone_of(source: Known, psf_sigma: float) -> float:
    """Return how far a found ``source``'s own pixels reach, for a PSF's σ. Both are in deg."""
    longest = np.linalg.eigvalsh(source.covariance)[-1]
    return OWN_ZONE * float((source.scale * psf_sigma) ** 2 + longest) ** 0.5


class RunSums:
    """Adds one run's ``background`` and events to the `Sums` of any pixels.

    Parameters
    ----------
    background, kernel : `Background`, `Kernel`
        The run, and the source that is sought.
    map_edges : `~numpy.ndarray`
        In TeV.
    """

    def __init__(self, background: Background, kernel: Kernel, map_edges: Array) -> None:
        self.background, self.camera, self._kernel = background, background.camera, kernel
        n_bins, n_classes = self.camera.light.shape[1:3]
        self._map_bin = np.repeat(map_edges.searchsorted(self.camera.energy) - 1, n_classes)
        self._range = np.tile(ranges_of(self.camera), n_bins)
        self._areas, self.slack = ring_areas(self.camera.aperture), 0.0

    def reaching(self, slack: float) -> "RunSums":
        """See `Scan.reaching`."""
        result = copy.copy(self)
        result.slack = slack
        return result

    def in_rings(self, scale: float = 1.0) -> Array:
        """Return the source's events at norm 1 as (node, band, ring), for the PSF's ``scale``."""
        camera = self.camera
        events = camera.light @ self._kernel.matrix(camera.aperture, scale)
        if camera.rad_max is not None and scale != 1:  # the events within it were measured
            within = (
                np.pi * (radius[:, None] ** 2 - RING_EDGES[:-1] ** 2)
                for radius in (camera.rad_max, camera.rad_max / scale)
            )
            stated, wider = (
                np.einsum("necr,er->ne", camera.light, x.clip(0, RING_AREAS)) for x in within
            )
            events *= (stated / np.maximum(wider, 1e-300))[..., None, None]
        return events.reshape(camera.offsets.size, -1, N_RINGS).clip(0)

    @cached_property
    def background_in_rings(self) -> Array:
        """The same for the background."""
        return self.background.by_offset.reshape(self.camera.offsets.size, -1, 1) * self._areas

    def add(
        self,
        sums: Sums,
        steps: Steps,
        vectors: Array,
        map_bins: Array,
        scale: float,
        known: Sequence[tuple[Array, Array]],
    ) -> None:
        """Add the run to the ``sums`` of pixels at some ``vectors``.

        Parameters
        ----------
        sums, steps, vectors
            The pixels.
        map_bins : `~numpy.ndarray`
            Which of the map's energy bins count.
        scale : float
            The factor on the PSF's width.
        known : sequence of pairs of `~numpy.ndarray`
            For each known source: its light at the events, and how far each pixel takes it off.
        """
        places = on_plane(self.camera.pointing, vectors)
        pixels = np.flatnonzero(self.camera.covers(np.hypot(*places), self.slack))
        is_used = map_bins[self._map_bin]
        if not (pixels.size and is_used.any()):
            return
        signal = self.in_rings(scale) * is_used[:, None]
        self._add_expected(sums, steps, pixels, places[:, pixels], signal, map_bins)

        below, weight = self.camera.between_nodes(np.hypot(*places[:, pixels]))
        density, per_node = (signal / self._areas).ravel(), signal[0].size
        tree, size = KDTree(vectors[pixels]), steps.n_ranges * steps.size
        events = self._events_near(vectors[pixels], is_used)
        for block in np.array_split(events, -(-events.size // EVENT_BLOCK) or 1):
            pixel, event, ring = self._pairs(tree, self.camera.vectors[block])
            band, rest = self.camera.band[block], self.background.at_events[block][event]
            at = (below * per_node)[pixel] + (band * N_RINGS)[event] + ring
            own = density[at]
            own += (density[at + per_node] - own) * weight[pixel]
            held = sum(light[block][event] * share[pixels][pixel] for light, share in known)
            ratio = own / (rest + held)

            key = pixel * size + (self._range[band] * steps.size)[event] + steps.of(ratio)
            added = [(sums.n, None), (sums.ratios, ratio)]
            for total, values in [*added, (sums.known, held / (rest + held))] if known else added:
                total[pixels] += np.bincount(key, values, pixels.size * size).reshape(
                    -1, *total.shape[1:]
                )

    def _events_near(self, vectors: Array, is_used: Array) -> Array:
        """Return the events in the bands that are used, about a patch of ``vectors``."""
        centre = vectors[len(vectors) // 2]
        reach = np.arccos(np.clip((vectors @ centre).min(), -1, 1)) + np.radians(
            self.camera.aperture
        )
        is_near = self.camera.vectors @ centre > np.cos(min(reach, np.pi))
        return np.flatnonzero(is_near & is_used[self.camera.band])

    def _pairs(self, pixels: KDTree, events: Array) -> tuple[Array, Array, Array]:
        """Return the pixel, the event and its ring, for each of some ``events`` in an aperture."""
        radius = np.radians(self.camera.aperture)
        pairs = pixels.sparse_distance_matrix(KDTree(events), radius, output_type="ndarray")
        ring = np.minimum((pairs["v"] * (N_RINGS / radius)).astype(np.intp), N_RINGS - 1)
        return pairs["i"].copy(), pairs["j"].copy(), ring

    def _add_expected(
        self, sums: Sums, steps: Steps, pixels: Array, places: Array, signal: Array, map_bins: Array
    ) -> None:
        """Add what some ``pixels`` at these ``places`` expect, for a ``signal`` as `in_rings`."""
        fit, camera = self.background, self.camera
        background = self.background_in_rings * map_bins[self._map_bin][:, None]
        slope = np.gradient(signal / self._areas, camera.aperture / N_RINGS, axis=2) * self._areas
        per_event = 1 / np.maximum(background, 1e-300)
        key = self._range[:, None] * steps.size + steps.of(signal * per_event)
        nodes = np.repeat(np.arange(len(key)), key[0].size)
        shape = len(key), steps.n_ranges * steps.size
        background, signal, sharpness = (
            camera.at(count_pairs(nodes, key.ravel(), shape, x.ravel()), np.hypot(*places)).reshape(
                -1, steps.n_ranges, steps.size
            )
            for x in (background, signal, slope**2 * per_event / 2)
        )
        # The tables are means about the pointing, and the fit knows each place.
        own = fit.read(fit.in_aperture[map_bins].sum(axis=0), places).T
        factor = (own / np.maximum(background.sum(axis=2), 1e-300))[..., None]
        sums.background[pixels] += background * factor
        sums.signal[pixels] += signal
        sums.sharpness[pixels] += sharpness / np.maximum(factor, 1e-300)

    def levels(self, vectors: Array, map_bins: Array) -> Array:
        """Return the run's say on the level of the background at some ``vectors``, as (3, pixel).

        That is the aperture's background, how far the events outside the aperture would change it,
        and its variance then.
        """
        fit, places = self.background, on_plane(self.camera.pointing, vectors)
        background = fit.read(fit.in_aperture[map_bins].sum(axis=(0, 1)), places)
        background *= self.camera.covers(np.hypot(*places), self.slack)
        # The fit is as good as a count of so many events, of which the aperture's are some.
        (seen, expected), n_events = (
            fit.read(fit.fitted, places),
            1 / fit.read(fit.variance, places),
        )
        outside = np.maximum(n_events - expected, n_events / 4)
        change = np.maximum((expected - seen) / outside, -0.9)
        return np.array([background, background * change, background**2 / outside])


def steps_for(runs: Sequence[RunSums]) -> Steps:
    """Return steps that span the ratios of some ``runs``' signal."""
    lows, highs = [], []
    for run in runs:
        signal = run.in_rings()
        log_ratio = np.log(signal / run.background_in_rings + 1e-300).ravel()
        order = np.argsort(log_ratio)
        below = np.cumsum(signal.ravel()[order]) / signal.sum()
        low, high = np.interp([IN_LOWEST, 1 - IN_LOWEST / 30], below, log_ratio[order])
        lows.append(low)
        highs.append(high)
    size = int((max(highs) - min(lows)) / STEP) + 3
    return Steps(min(lows), size, max(ranges_of(run.camera).max() + 1 for run in runs))
