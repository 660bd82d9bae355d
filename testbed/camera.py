"""A simulated camera with loose cuts, whose events are drawn without the package.

The background falls with the offset, faster at low energy. It is elliptic, has a gradient, and is
more gamma-like further out.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.data import EventList, FixedPointingInfo, Observation, observatory_locations
from gammapy.datasets import SpectrumDataset
from gammapy.irf import PSF3D, EffectiveAreaTable2D
from gammapy.makers import (
    ReflectedRegionsBackgroundMaker,
    SpectrumDatasetMaker,
    WobbleRegionsFinder,
)
from gammapy.maps import MapAxis, RegionGeom
from gammapy.stats import WStatCountsStatistic
from regions import CircleSkyRegion

from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilWarning,
    FieldBackgroundMaker,
    TemplateLikelihood,
)

from . import exact
from .real_data import power_law

POINTING = SkyCoord(83.63, 22.51, unit="deg")
#: In deg: the radii of the On region and of the camera, and the King PSF's σ. Its γ is 2.5.
RADIUS, CAMERA, SIGMA, GAMMA = 0.3, 2.0, 0.06, 2.5
AXIS = MapAxis.from_energy_bounds(0.25, 1, nbin=3, unit="TeV")
INDEX, AREA, SECONDS = 2.5, 1e9, 3600
#: The Beta distribution of the gammas' gammaness.
OF_GAMMAS = 4, 1.5
THREE_REGIONS = ReflectedRegionsBackgroundMaker(WobbleRegionsFinder(3))
FIELD = FieldBackgroundMaker()
#: The cuts that are tried, in θ and in gammaness.
CUTS = [(theta, score) for theta in (0.08, 0.11, 0.14, 0.18) for score in (0.5, 0.6, 0.7, 0.8)]


def on_sky(x, y):
    """Return the position that lies x deg east and y deg north of the pointing."""
    position = SkyCoord(x, y, unit="deg", frame=POINTING.skyoffset_frame()).icrs
    return SkyCoord(position.ra, position.dec)


def draw_energies(size, index, rng):
    return rng.uniform(*AXIS.bounds.value[::-1] ** (1 - index), size) ** (1 / (1 - index))


def acceptance(x, y, energy):
    squared_width = 1.3**2 * energy**0.3
    return np.exp(0.02 * x - 0.03 * y - (x * x / 1.1 + 1.1 * y * y) / (2 * squared_width))


@cache
def empty_run():
    true = MapAxis.from_energy_bounds(0.1, 10, nbin=2, unit="TeV", name="energy_true")
    offset = MapAxis.from_bounds(0, 2.5, nbin=2, unit="deg", name="offset")
    rad = MapAxis.from_edges(1.5 * np.linspace(0, 1, 101) ** 1.5, unit="deg", name="rad")
    beyond = (1 + rad.edges.value**2 / (2 * GAMMA * SIGMA**2)) ** (1 - GAMMA)
    density = -np.diff(beyond) / (np.pi * np.diff(rad.edges.value**2))
    irfs = {
        "aeff": EffectiveAreaTable2D([true, offset], np.full((2, 2), AREA), unit="cm2"),
        "psf": PSF3D([true, offset, rad], np.tile(density, (2, 2, 1)), unit="deg-2"),
    }
    pointing, site = FixedPointingInfo(fixed_icrs=POINTING), observatory_locations["ctao_north"]
    return Observation.create(pointing, location=site, livetime=SECONDS * u.s, irfs=irfs)


def observation(events):
    """Return a run with these events, which are as [x, y, gammaness, energy]."""
    x, y, score, energy = events
    position, run = on_sky(x, y), empty_run()
    times = run.tstart + np.arange(x.size) * 0.618034 % 1 * SECONDS * u.s
    columns = {"RA": position.ra, "DEC": position.dec, "ENERGY": energy * u.TeV, "TIME": times}
    return run.copy(in_memory=True, events=EventList(Table(columns | {"GAMMANESS": score})))


@cache
def _without_counts(offset, radius):
    geom = RegionGeom.create(CircleSkyRegion(on_sky(0, -offset), radius * u.deg), axes=[AXIS])
    empty = SpectrumDataset.create(geom, energy_axis_true=AXIS.copy(name="energy_true"))
    dataset = SpectrumDatasetMaker(["exposure"], True).run(empty, empty_run())
    dataset.edisp = empty.edisp
    return dataset


@dataclass(frozen=True)
class Camera:
    """A source of ``s`` events in all, over about ``background`` events in the On region.

    ``electrons`` is the share of the background that looks just like gammas, and ``bump`` that with
    a gammaness near 0.9. ``hole`` is [x, y, radius] in deg of a place with a third of the events.
    """

    s: float
    background: float
    offset: float = 0.5
    electrons: float = 0.0
    bump: float = 0.0
    hole: tuple[float, float, float] | None = None
    radius: float = RADIUS

    def scores(self, offset_squared, rng):
        """Draw the background's gammaness."""
        size = offset_squared.size
        kinds = [rng.beta(*OF_GAMMAS, size), rng.beta(90, 10, size)]
        chance = rng.random(size)
        is_kind = [chance < self.electrons, chance < self.electrons + self.bump]
        return np.select(is_kind, kinds, rng.beta(1.5 + 0.05 * offset_squared, 4))

    def draw(self, rng):
        """Return all events, as [x, y, gammaness, energy]."""
        highest = 1.1 * self.background / acceptance(0, -self.offset, 0.4)
        size = rng.poisson(highest * (CAMERA / self.radius) ** 2)
        place = CAMERA * np.sqrt(rng.random(size)) * np.exp(2j * np.pi * rng.random(size))
        energy = draw_energies(size, 2.7, rng)
        kept = acceptance(place.real, place.imag, energy) / 1.1
        if self.hole:
            kept /= 1 + 2 * (abs(place - complex(*self.hole[:2])) < self.hole[2])
        is_kept = rng.random(size) < kept
        place, energy = place[is_kept], energy[is_kept]
        background = [place.real, place.imag, self.scores(abs(place) ** 2, rng), energy]

        return np.hstack([background, self.gammas(rng.poisson(self.s), rng)])

    def gammas(self, size, rng, origins=0):
        """Draw gammas whose ``origins`` are east + i north of the On region's centre, in deg."""
        theta = SIGMA * np.sqrt(2 * GAMMA * ((1 - rng.random(size)) ** (1 / (1 - GAMMA)) - 1))
        place = origins + theta * np.exp(2j * np.pi * rng.random(size)) - 1j * self.offset
        return place.real, place.imag, rng.beta(*OF_GAMMAS, size), draw_energies(size, INDEX, rng)

    @cache  # noqa: B019
    def likelihood(self, sample=0):
        """Return θ² × gammaness, with a background sample of this size from the source's offset."""
        rng = np.random.default_rng(0)

        def table(scores, index):
            energy = draw_energies(scores.size, index, rng) * u.TeV
            return Table({"GAMMANESS": scores, "ENERGY": energy})

        gammas = table(rng.beta(*OF_GAMMAS, 100_000), INDEX)
        off = table(self.scores(np.full(sample, self.offset**2), rng), 2.7) if sample else None
        return exact.PSF * TemplateLikelihood.from_events("GAMMANESS", gammas, off)

    def dataset(self, events, maker, likelihood=None):
        """Reduce events. A norm of 1 stands for ``s`` of them, or for 10 if there is no source."""
        run, dataset = observation(events), _without_counts(self.offset, self.radius).copy()
        dataset.counts = SpectrumDatasetMaker.make_counts(dataset.counts.geom, run)
        dataset = exact.maker(likelihood or self.likelihood()).run(maker.run(dataset, run), run)
        model = power_law(1, INDEX)
        events_per_amplitude = model.spectral_model.integral(*AXIS.bounds).value * AREA * SECONDS
        model.spectral_model.amplitude.value = (self.s or 10) / events_per_amplitude
        dataset.models = [model]
        return dataset

    def trials(self, size, seed, maker, samples=(0,)):
        """Return a table of points for each size of the background sample, from the same events.

        Its column ``cuts`` has Li and Ma's significance for each of `CUTS`, on the whole Off area.
        """
        rng, rows = np.random.default_rng(seed), [[] for _ in samples]
        for _ in range(size):
            with warnings.catch_warnings(
                record=True, action="always", category=BasilWarning
            ) as seen:
                dataset = self.dataset(self.draw(rng), maker)
                for own, sample in zip(rows, samples, strict=True):
                    dataset.likelihood = self.likelihood(sample)
                    own.append(
                        point(dataset) | {"is_warned": bool(seen), "cuts": after_cuts(dataset)}
                    )
        return [Table(own) for own in rows]

    def largest_steps(self, likelihood, off_counts, seed=0):
        """Return the most that one more hadron-like Off event moves √TS, and the norm in errors."""
        events = self.draw(np.random.default_rng(seed))
        centres = self.offset * np.array([[1], [-1], [1j]])
        off = np.flatnonzero((abs(events[0] + 1j * events[1] - centres) < self.radius).any(axis=0))
        if off.size < off_counts[0]:
            raise ValueError("There is too little background for that many Off events.")
        events, points = np.delete(events, off[off_counts[0] :], axis=1), []
        with warnings.catch_warnings(action="ignore", category=BasilWarning):
            for _ in off_counts:
                points.append(point(self.dataset(events, THREE_REGIONS, likelihood)))
                events = np.c_[events, [0.21, self.offset, 0.2, 0.3]]
        table = Table(points)
        error = (table["norm_errn"] + table["norm_errp"])[1:] / 2
        return abs(np.diff(table["ts"] ** 0.5)).max(), abs(np.diff(table["norm"]) / error).max()


def point(dataset, **options):
    optional = ["errn-errp", "ul"]
    points = BasilFluxPointsEstimator(AXIS.bounds, selection_optional=optional, **options).run(
        dataset
    )
    names = "norm", "norm_errn", "norm_errp", "norm_ul", "ts"
    return {name: points[name].data.item() for name in names} | {"p_value": points.p_value.item()}


def after_cuts(dataset):
    on, off = (
        np.array([x.table[c] for c in ("THETA2", "GAMMANESS")])
        for x in (dataset.events, dataset.events_off)
    )
    theta, score = np.transpose(CUTS)[:, :, None]
    n_on, n_off = ((on[0] < theta**2) & (on[1] > score)).sum(axis=1), (off[1] > score).sum(axis=1)
    alpha = dataset.background.data.sum() / max(off.shape[1], 1) * (theta[:, 0] / RADIUS) ** 2
    return WStatCountsStatistic(n_on, n_off, alpha).sqrt_ts.clip(0)
