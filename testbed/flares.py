"""Flares in a simulated run, drawn without the package: a 20% energy resolution, and a gap."""

from functools import cache
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.data import GTI, EventList
from gammapy.datasets import SpectrumDataset
from gammapy.irf import EDispKernel, EDispKernelMap
from gammapy.makers import SpectrumDatasetMaker
from gammapy.maps import MapAxis, RegionGeom
from gammapy.modeling.models import GaussianTemporalModel, PowerLawTemporalModel
from regions import CircleSkyRegion

from gammapy_basil import BasilMaker, LaggedTemporalModel, TimeLikelihood

from . import exact
from .camera import AREA, RADIUS, THREE_REGIONS, Camera, empty_run, on_sky
from .real_data import power_law

AXIS = MapAxis.from_energy_bounds(0.25, 4, nbin=4, unit="TeV")
AXIS_TRUE = MapAxis.from_energy_bounds(0.1, 10, nbin=20, unit="TeV", name="energy_true")
INDEX, RESOLUTION, OFFSET, DAY = 2.5, 0.2, 0.5, 86400
#: In seconds from the run's start. The gap takes a fifth of the usual flare.
GOOD = np.array([[0.0, 950], [1050, 1800]])
#: The PSF is exact here, as alpha is in `reduced`.
TIMED = exact.PSF * TimeLikelihood()


def draw_energies(size, index, ends, rng):
    return rng.uniform(*ends[::-1] ** (1 - index), size) ** (1 / (1 - index))


def is_good(times):
    return ((times >= GOOD[:, :1]) & (times < GOOD[:, 1:])).any(axis=0)


def mjd(seconds, scale="utc"):
    return getattr(empty_run().tstart + seconds * u.s, scale).mjd


class Flare(NamedTuple):
    """A Gaussian flare, or with an ``index`` an afterglow that began at ``peak``. Times are in s.

    It has about so many ``events`` within the energy axis, before the gap takes its share.
    """

    events: float
    peak: float = 900
    width: float = 180
    lag: float | None = None
    index: float | None = None
    order: int = 1

    def emitted(self):
        """Return the events at all true energies, and the time in s that they take at rate 1."""
        shares = [np.diff(axis.bounds.value ** (1 - INDEX)).item() for axis in (AXIS_TRUE, AXIS)]
        seconds = (2 * np.pi) ** 0.5 * self.width
        if self.index is not None:
            ends = (GOOD[[0, -1], [0, 1]] - self.peak) / self.width
            seconds = self.width * np.diff(ends ** (1 + self.index)).item() / (1 + self.index)
        return self.events * shares[0] / shares[1], seconds

    def draw(self, rng):
        """Return its events as [east, north, energy, time], with the places about the pointing."""
        size = rng.poisson(self.emitted()[0])
        east, north, *_ = Camera(0, 0, OFFSET).gammas(size, rng)
        true = draw_energies(size, INDEX, AXIS_TRUE.bounds.value, rng)
        times = rng.normal(self.peak, self.width, size) + (self.lag or 0) * true**self.order
        if self.index is not None:
            times = self.peak + draw_energies(
                size, -self.index, GOOD[[0, -1], [0, 1]] - self.peak, rng
            )
        return np.array([east, north, true * rng.normal(1, RESOLUTION, size), times])

    def model(self, free=(), name="source"):
        """Return its model, with a free amplitude and these free parameters."""
        start, width = mjd(self.peak) * u.d, self.width * u.s
        temporal = GaussianTemporalModel(t_ref=start, sigma=width)
        if self.index is not None:
            temporal = PowerLawTemporalModel(alpha=self.index, t_ref=start, t0=width)
        temporal.t_ref.min, temporal.t_ref.max = mjd(self.peak - 1800), mjd(self.peak + 1800)
        if self.lag is not None:
            temporal = LaggedTemporalModel(temporal, self.lag * u.s, order=self.order)
        model, (events, seconds) = power_law(1, INDEX).copy(name), self.emitted()
        per_amplitude = model.spectral_model.integral(*AXIS_TRUE.bounds).value * AREA * seconds
        model.spectral_model.amplitude.value = events / per_amplitude
        model.temporal_model = temporal
        for parameter in model.parameters:
            parameter.frozen = parameter.name not in ("amplitude", *free)
        return model


def background(events, rng, rate=None):
    """Return background events about the On and Off regions, with so many in the On region.

    ``rate`` is a function of the time and the energy, which is at most 1.
    """
    size, centres = rng.poisson(4 * events), OFFSET * np.array([-1j, 1, 1j, -1])
    places = rng.choice(centres, size) + RADIUS * np.sqrt(rng.random(size)) * np.exp(
        2j * np.pi * rng.random(size)
    )
    energy, times = (
        draw_energies(size, 2.7, AXIS.bounds.value, rng),
        rng.uniform(0, GOOD[-1, 1], size),
    )
    kept = rng.random(size) < (rate(times, energy) if rate else 1)
    return np.array([places.real, places.imag, energy, times])[:, kept]


@cache
def _empty(radius, start):
    run = empty_run()
    gti = GTI.create(*(run.tstart + (start + GOOD.T) * u.s), reference_time=run.gti.time_ref)
    run = run.copy(in_memory=True, gti=gti, obs_id=int(start))
    geom = RegionGeom.create(CircleSkyRegion(on_sky(0, -OFFSET), radius * u.deg), axes=[AXIS])
    empty = SpectrumDataset.create(geom, energy_axis_true=AXIS_TRUE)
    dataset = SpectrumDatasetMaker(["exposure"], True).run(empty, run)
    kernel = EDispKernel.from_gauss(AXIS_TRUE, AXIS, sigma=RESOLUTION, bias=0)
    dataset.edisp = EDispKernelMap.from_edisp_kernel(kernel, geom=geom.to_image())
    return run, dataset


def reduced(events, models, likelihood=TIMED, radius=RADIUS, start=0, alpha_error=0):
    """Reduce the events within the good time of a run that begins ``start`` seconds late."""
    east, north, energy, times = events[:, is_good(events[3] - start) & (events[2] > 0)]
    (run, dataset), position = _empty(radius, start), on_sky(east, north)
    columns = {"RA": position.ra, "DEC": position.dec, "ENERGY": energy * u.TeV}
    table = Table(columns | {"TIME": empty_run().tstart + times * u.s})
    run, dataset = run.copy(in_memory=True, events=EventList(table)), dataset.copy()
    dataset.counts = SpectrumDatasetMaker.make_counts(dataset.counts.geom, run)
    dataset = BasilMaker(likelihood, alpha_error=alpha_error).run(
        THREE_REGIONS.run(dataset, run), run
    )
    dataset.models = models
    return dataset
