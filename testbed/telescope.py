"""A simulated telescope like LST-1, whose events have the columns of lstchain's DL2 files.

Its gammaness is fitted to LST-1's published distributions. Its area, resolutions and rates are
round figures of about LST-1's size. All follow the image's intensity, as real ones do.
"""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.coordinates.erfa_astrom import ErfaAstromInterpolator, erfa_astrom
from astropy.time import Time
from gammapy.modeling.models import LogParabolaSpectralModel
from scipy import special

from gammapy_basil.simulation.instruments import Gammaness
from gammapy_basil.utils.sky import offset_by

SOURCE = SkyCoord(83.633, 22.0145, unit="deg")
#: LST-1's, as ctapipe_io_lst has it.
SITE = EarthLocation(lon=-17.89149701 * u.deg, lat=28.76152611 * u.deg, height=2199.883 * u.m)
#: The source of the tests' files, in Crab units.
SAMPLE_FLUX = 10
#: In deg: the source's offset, and how far from the pointing the background is simulated.
WOBBLE, FIELD = 0.4, 0.72
#: The gammas are thrown as E⁻² between these energies in TeV, onto a circle of this radius in m.
THROWN, IMPACT = (0.02, 100.0), 500.0
#: Of the normal copula between θ² and gammaness, at one intensity.
CORRELATION = -0.3
#: The trigger rate in Hz, and the dead time after each trigger in s.
TRIGGER_RATE, DEAD_TIME = 6000, 7e-6
#: lstchain takes a gap of 0.01 s for a break, so faint events that fail the cuts fill the time.
FILLER_STEP = 0.009
#: The source's events are numbered from here on.
FIRST_SIGNAL_ID = 10**8
CLASSES = np.array([80, 200, 800])


def crab(scale=1.0):
    """Return about the Crab Nebula's spectrum (Aleksić et al. 2015)."""
    return LogParabolaSpectralModel(
        amplitude=scale * 3.23e-11 * u.Unit("cm-2 s-1 TeV-1"),
        reference="1 TeV",
        alpha=2.47,
        beta=0.104,
    )


def _dimming(zenith):
    return np.cos(np.radians(zenith)) ** 2.2


def area(energy, zenith):
    """Return the area in m² that triggers, at true energies in TeV."""
    seen = energy * _dimming(zenith)
    return 3.5e5 / np.cos(np.radians(zenith)) ** 1.5 / (1 + (seen / 0.25) ** -1.15)


def _gammaness(intensity, quantile, population):
    grid, result = np.linspace(0, 1, 2001), np.empty(intensity.size)
    for index, lowest in enumerate(CLASSES):
        here = CLASSES[1:].searchsorted(intensity) == index
        result[here] = np.interp(quantile[here], Gammaness(lowest, population).cdf(grid), grid)
    return result


def _image(energy, zenith, rng):
    """Return the intensity in photoelectrons, and the reconstructed energy that goes with it."""
    brightness, other = rng.normal(size=(2, energy.size))
    intensity = 2000 * energy * _dimming(zenith) * np.exp(0.45 * brightness)
    return intensity, energy * np.exp(0.12 * brightness + 0.17 * other)


def gammas(energy, zenith, rng):
    """Return the columns of triggered gammas, and their distance from the source in deg."""
    intensity, reconstructed = _image(energy, zenith, rng)
    first, other = rng.normal(size=(2, energy.size))
    second = CORRELATION * first + np.sqrt(1 - CORRELATION**2) * other
    # A King function with γ = 2.
    sigma = np.hypot(0.04, 0.1 * (intensity / 130) ** -0.55)
    theta = np.minimum(2 * sigma * np.sqrt(1 / special.ndtr(-first) - 1), 2.4)
    gammaness = _gammaness(intensity, special.ndtr(second), "simulation")
    return _columns(intensity, reconstructed, gammaness, rng), theta


def _columns(intensity, energy, gammaness, rng):
    size = intensity.size
    return {
        "tel_id": np.ones(size, np.int16),
        "event_type": np.full(size, 32, np.int16),
        "intensity": intensity,
        "length": np.full(size, 0.2, np.float32),
        "width": np.full(size, 0.08, np.float32),
        "wl": np.full(size, 0.4, np.float32),
        "r": rng.uniform(0, 1.05, size).astype(np.float32),  # so that a usual cut takes some
        "leakage_intensity_width_2": np.zeros(size, np.float32),
        "reco_energy": energy,
        "gammaness": gammaness,
    }


def _triggered(n_thrown, zenith, rng):
    """Return the true energies in TeV of those thrown gammas that trigger."""
    energy = 1 / rng.uniform(1 / THROWN[1], 1 / THROWN[0], n_thrown)
    return energy[rng.random(n_thrown) < area(energy, zenith) / (np.pi * IMPACT**2)]


def simulation(n_thrown, pointing, rng):
    """Return gammas from a ring around a pointing, which is an altitude and an azimuth in deg."""
    altitude, azimuth = pointing
    energy = _triggered(n_thrown, 90 - altitude, rng)
    columns, theta = gammas(energy, 90 - altitude, rng)
    true = offset_by((azimuth, altitude), WOBBLE, rng.uniform(0, 360, energy.size))
    seen = offset_by(true, theta, rng.uniform(0, 360, energy.size))
    names = "mc_az", "mc_alt", "reco_az", "reco_alt", "mc_az_tel", "mc_alt_tel"
    angles = np.radians(np.broadcast_arrays(*true, *seen, azimuth, altitude))
    return columns | dict(zip(names, angles, strict=True)) | {
        "mc_energy": energy,
        "mc_type": np.zeros(energy.size, np.int16),
        "obs_id": np.ones(energy.size, np.int32),
        "event_id": np.arange(energy.size),
    }  # fmt: skip


class Run(NamedTuple):
    number: int
    start: Time
    #: In s.
    duration: float
    #: Of the pointing about the source, in deg.
    position_angle: float
    #: The simulation's pointing whose response the telescope has in this run.
    node: tuple[float, float]


def _background(livetime, zenith, lowest, rng):
    """Return cosmic rays above an energy in TeV, and their distance from the pointing in deg."""
    rate = 12 * (FIELD / 0.32) ** 2 * (lowest / 0.1) ** -1.5
    energy = lowest * rng.random(rng.poisson(rate * livetime)) ** (-1 / 1.5)
    distance = FIELD * np.sqrt(rng.random(energy.size))
    intensity = _image(energy, zenith, rng)[0]
    keep = rng.random(energy.size) < np.exp(-((distance / 1.5) ** 2) / 2)
    gammaness = _gammaness(intensity[keep], rng.random(keep.sum()), "background")
    return _columns(intensity[keep], energy[keep], gammaness, rng), distance[keep]


def observe(run, spectrum, rng, lowest=0.05):
    """Return a wobble run's events. Those below ``lowest`` TeV are left out."""
    zenith, livetime = 90 - run.node[0], run.duration / (1 + TRIGGER_RATE * DEAD_TIME)
    edges = np.geomspace(*THROWN, 2001)
    centres = np.sqrt(edges[1:] * edges[:-1])
    rate = spectrum(centres * u.TeV).to_value("m-2 s-1 TeV-1") * area(centres, zenith)
    signal, theta = gammas(
        np.repeat(centres, rng.poisson(rate * np.diff(edges) * livetime)), zenith, rng
    )
    background, distance = _background(livetime, zenith, lowest, rng)
    steps = np.linspace(0, run.duration, int(run.duration / FILLER_STEP) + 2)
    filler = _columns(*np.tile([[10.0], [0.01], [0.0]], steps.size), rng)

    source = SOURCE.ra.deg, SOURCE.dec.deg
    pointing = offset_by(source, WOBBLE, run.position_angle)
    places = [
        offset_by(centre, r, rng.uniform(0, 360, r.size))
        for centre, r in [(source, theta), (pointing, distance), (pointing, 0 * steps)]
    ]
    events = {
        name: np.concatenate([p[name] for p in (signal, background, filler)]) for name in signal
    }
    seconds = np.r_[rng.uniform(0, run.duration, theta.size + distance.size), steps]
    events["event_id"] = np.arange(seconds.size) + FIRST_SIGNAL_ID * (
        np.arange(seconds.size) < theta.size
    )
    events["intensity"][events["reco_energy"] < lowest] = 10
    events["dragon_time"] = run.start.unix + seconds
    events["delta_t"] = DEAD_TIME + rng.exponential(1 / TRIGGER_RATE, seconds.size)
    events["obs_id"] = np.full(seconds.size, run.number)
    frame = AltAz(obstime=Time(events["dragon_time"], format="unix"), location=SITE)
    with erfa_astrom.set(ErfaAstromInterpolator(300 * u.s)):
        seen = SkyCoord(*np.hstack(places), unit="deg").transform_to(frame)
        axis = SkyCoord(*pointing, unit="deg").transform_to(frame)
    events |= {"reco_alt": seen.alt.rad, "reco_az": seen.az.rad}
    events |= {"alt_tel": axis.alt.rad, "az_tel": axis.az.rad}
    order = np.argsort(seconds)
    return {name: values[order] for name, values in events.items()}


def pointing_at(time):
    """Return the source's altitude and azimuth, in whole deg."""
    place = SOURCE.transform_to(AltAz(obstime=time, location=SITE))
    return round(place.alt.deg), round(place.az.deg)
