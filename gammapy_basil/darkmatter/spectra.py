"""The gamma rays of dark matter, in a dataset's true-energy bins."""

import copy
import logging
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import astropy.units as u
import numpy as np
from gammapy.astro.darkmatter import (
    DarkMatterAnnihilationSpectralModel,
    DarkMatterDecaySpectralModel,
    PrimaryFlux,
)
from gammapy.modeling.models import SpectralModel

from ..utils.types import Array

#: dN/dE of one annihilation or decay, as a function of the energy.
PhotonSpectrum: TypeAlias = Callable[[u.Quantity], u.Quantity]
Channel: TypeAlias = str | PrimaryFlux | Callable[[u.Quantity], PhotonSpectrum]
LINE = "line"
CHANNELS = (
    "channel must be a name such as 'b', a PrimaryFlux, or a function of the mass that returns "
    "dN/dE as a function of the energy"
)
#: The tables that a channel's name stands for.
USUAL_SOURCE = "pppc4"
#: A spectrum is sampled so often in each bin. It is resolved if every other sample gives the same
#: photons to this share.
N_SAMPLES, SAMPLING_ERROR = 512, 0.05
#: A spectrum is a line if this share of its events stands out from the next bins but one.
LINE_SHARE = 1 / 3
#: A line at a spectrum's end may be given a width. It then falls to half on both sides within this
#: factor in energy, and counts whole up to there.
WIDEST_LINE = 1.5
#: With eight true-energy bins per decade, limits are within 4% of those with forty. Fewer do if the
#: photons' places within the bins change the events by less than the second of these.
FEWEST_PER_DECADE, STEEP = 7.5, 0.1


class Process(NamedTuple):
    """What sets annihilation and decay apart."""

    #: The particles that take part. Each of two products gets half of their energy.
    n_particles: int
    #: The rate of Gammapy's model at a scale of 1: ⟨σv⟩ in cm³ s⁻¹, or 1 / lifetime in s⁻¹.
    usual_rate: float

    def flux_per_photon(self, mass: float, factor: float) -> float:
        """Return the flux in cm⁻² s⁻¹ at the `usual_rate`, as Gammapy's models have it.

        The ``mass`` is in TeV, and the ``factor`` is J in GeV² cm⁻⁵ or D in GeV cm⁻². A particle
        that annihilates is its own antiparticle.
        """
        per_volume = factor / (1e3 * mass) ** self.n_particles / self.n_particles
        return self.usual_rate * per_volume / (4 * math.pi)


PROCESSES = {
    "annihilation": Process(
        2, DarkMatterAnnihilationSpectralModel.THERMAL_RELIC_CROSS_SECTION.to_value("cm3 s-1")
    ),
    "decay": Process(1, 1 / DarkMatterDecaySpectralModel.LIFETIME_AGE_OF_UNIVERSE.to_value("s")),
}


class Photons(NamedTuple):
    """The photons of one annihilation or decay, at some energies in TeV."""

    energy: Array
    number: Array

    def within(self, low: float, high: float) -> bool:
        """Return whether any lie between a ``low`` and a ``high`` energy in TeV."""
        return bool(self.number[(self.energy > low) & (self.energy < high)].any())

    def in_bins(self, edges: Array) -> Array:
        """Return their number in the bins with these ``edges`` in TeV."""
        return np.histogram(self.energy, edges, weights=self.number)[0]

    def at_centres(self, edges: Array) -> Array:
        """Return `in_bins`, but with as many moved to the next bin as keeps their mean ln E.

        Gammapy's responses are those of the bins' centres, so this interpolates them for a line.
        """
        centres, number = np.log(edges[1:] * edges[:-1]) / 2, self.in_bins(edges)
        moment = np.histogram(self.energy, edges, weights=self.number * np.log(self.energy))[0]
        # A histogram with weights is a difference of sums, and leaves rounding in empty bins.
        number, excess, gaps = number.clip(0), moment - number * centres, np.diff(centres)
        up = np.clip(excess[:-1] / gaps, 0, number[:-1])
        down = np.clip(-excess[1:] / gaps, 0, number[1:])
        return np.maximum(number + np.r_[down - up, 0] + np.r_[0, up - down], 0)


def name_of_channel(channel: Channel) -> str:
    """Return what a result calls a ``channel``, or raise if it is none."""
    if isinstance(channel, str):
        return channel
    if isinstance(channel, PrimaryFlux):
        source = getattr(channel, "source", USUAL_SOURCE)  # Gammapy 2.0 has no other
        return channel.channel if source == USUAL_SOURCE else f"{channel.channel} ({source})"
    if isinstance(channel, SpectralModel) or not callable(channel):
        raise TypeError(f"{CHANNELS}; got a {type(channel).__name__}.")
    return getattr(channel, "__name__", "own")


class Spectra:
    """The photons of a ``channel`` and a `Process`, for any mass."""

    def __init__(self, channel: Channel, process: Process) -> None:
        self._channel, self.process = channel, process
        self._table: PrimaryFlux | None = None
        if isinstance(channel, str) and channel != LINE:
            self._table = _read_table(channel)  # once, since the file is large
        elif isinstance(channel, PrimaryFlux):
            self._table = copy.deepcopy(channel)  # its mass will change

    def __call__(self, mass: float, edges: Array) -> Photons:
        """Return the photons for a ``mass``, within true-energy bins. All are in TeV."""
        end = mass * self.process.n_particles / 2
        if self._table is not None:
            try:
                self._table.mDM = end * u.TeV
            except ValueError:
                to_mass = 2 / self.process.n_particles
                low, high = (to_mass * x for x in (self._table.mass.min, self._table.mass.max))
                raise ValueError(
                    f"Gammapy's spectra are for masses from {low:.0f} GeV to {high / 1e3:.0f} TeV; "
                    f"got {mass:g} TeV. Leave it out, or give your own spectrum as the channel."
                ) from None
            return _sampled(self._table, np.minimum(edges, end), mass)
        if isinstance(self._channel, str):
            return Photons(np.array([end]), np.array([2.0]))
        spectrum = self._channel(mass * u.TeV)
        if not callable(spectrum):
            raise TypeError(f"{CHANNELS}. This one returns a {type(spectrum).__name__}.")
        # No photon has more than its parent's energy, though a fitted formula may go on.
        reach = WIDEST_LINE if _ends_in_a_line(spectrum, end, mass) else 1
        return _sampled(spectrum, np.minimum(edges, reach * end), mass)


def _ends_in_a_line(spectrum: PhotonSpectrum, end: float, mass: float) -> bool:
    """Return whether a ``spectrum`` for a ``mass`` has a peak across its ``end``, both in TeV."""
    with np.errstate(all="ignore"):  # a formula need not hold beyond the end
        density = _density(
            spectrum, end * WIDEST_LINE ** np.linspace(-1, 1, 2 * N_SAMPLES + 1), mass
        )
    below, above = density[:N_SAMPLES].min(), density[N_SAMPLES:].min()
    return bool(0 <= above < density[N_SAMPLES] / 2 > below)


def _read_table(channel: str) -> PrimaryFlux:
    """Return Gammapy's spectra of a ``channel``, without its remark that they cannot be written."""
    log = logging.getLogger(SpectralModel.__module__)
    was_disabled, log.disabled = log.disabled, True
    try:
        return PrimaryFlux(1 * u.TeV, channel)
    finally:
        log.disabled = was_disabled


def _density(spectrum: PhotonSpectrum, energy: Array, mass: float) -> Array:
    """Return the ``spectrum`` of a ``mass`` in TeV⁻¹, at each ``energy`` in TeV."""
    try:
        density = u.Quantity(spectrum(energy.ravel() * u.TeV)).to_value("TeV-1")
    except u.UnitsError as error:
        raise ValueError(
            f"The spectrum for a mass of {mass:g} TeV must be the photons per energy of one "
            f"annihilation or decay, with a unit such as 1 / TeV, and no flux: {error}."
        ) from None
    return np.reshape(density, energy.shape)


def _sampled(spectrum: PhotonSpectrum, edges: Array, mass: float) -> Photons:
    """Return a ``spectrum`` on a fine grid, within bins with these ``edges`` in TeV."""
    width = np.diff(np.log(edges))[:, None] / N_SAMPLES
    energy = edges[:-1, None] * np.exp(width * (np.arange(N_SAMPLES) + 0.5))
    what = f"The spectrum for a mass of {mass:g} TeV"
    with np.errstate(all="ignore"):  # the bins beyond the end have no width, and lie at the end
        number = np.where(width > 0, _density(spectrum, energy, mass) * energy * width, 0).ravel()
    if not np.isfinite(number).all() or number.min() < -1e-6 * number.max():
        raise ValueError(
            f"{what} is NaN, infinite or negative between {edges[0]:.3g} and {edges[-1]:.3g} TeV. "
            "Let it be 0 where it has no photons."
        )
    if abs(number[::2].sum() - number[1::2].sum()) > SAMPLING_ERROR * number.sum():
        raise ValueError(f"{what} is too narrow to be integrated. Use channel={LINE!r}.")
    return Photons(energy.ravel(), np.maximum(number, 0))


def check_resolution(photons: Photons, true_edges: Array, edges: Array, response: Array) -> None:
    """Raise if ``photons`` are a line, and the true-energy bins are too wide to fold one.

    The ``response`` is as (true energy, energy bin), with these ``true_edges`` and ``edges``. Bins
    as wide as the resolution broaden a line by up to 12%, which weakens its limit by up to 6%.
    """
    number, exposure = photons.in_bins(true_edges), response.sum(axis=1)
    padded = np.pad(number, 2, mode="edge")
    standing_out = np.maximum(number - np.maximum(padded[:-4], padded[4:]), 0) * exposure
    if standing_out.sum() <= LINE_SHARE * (number @ exposure):
        return
    log_true, log_edges = np.log(true_edges), np.log(edges)
    true_centres, centres = ((x[1:] + x[:-1]) / 2 for x in (log_true, log_edges))
    seen = centres[response.any(axis=0)]
    nearest = np.abs(true_centres - seen[:, None]).argmin(axis=1)
    rows = response[nearest[exposure[nearest] > 0]]
    rows = rows / rows.sum(axis=1, keepdims=True)
    variances = rows @ (centres**2 + np.diff(log_edges) ** 2 / 12) - (rows @ centres) ** 2
    resolution, width = np.median(variances) ** 0.5, np.diff(log_true)[standing_out.argmax()]
    if width > resolution:
        raise ValueError(
            f"The spectrum has a line near {math.exp(true_centres[standing_out.argmax()]):.3g} "
            f"TeV, and the true-energy bins are wider there ({width:.0%}) than the energy "
            f"resolution ({resolution:.0%}). Reduce the runs with at least "
            f"{math.ceil(1.2 * math.log(10) / resolution)} true-energy bins per decade."
        )


def check_steepness(photons: Photons, true_edges: Array, exposure: Array, mass: float) -> None:
    """Raise if the true-energy bins are too wide for the ``photons`` of a ``mass`` in TeV.

    The ``exposure`` is that of the safe range, in the bins with these ``true_edges``.
    """
    as_binned, events = (
        photons.in_bins(true_edges) @ exposure,
        photons.at_centres(true_edges) * exposure,
    )
    per_decade = 1 / np.diff(np.log10(true_edges))[events.argmax()]
    if per_decade < FEWEST_PER_DECADE and abs(as_binned - events.sum()) > STEEP * events.sum():
        raise ValueError(
            f"The spectrum for a mass of {mass:g} TeV is too steep for {per_decade:.1f} "
            "true-energy bins per decade, and its limit could be off by 30% or more. Reduce the "
            "runs with ten per decade, or leave out the masses near the threshold."
        )
