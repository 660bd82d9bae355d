"""Weights that turn the thrown spectrum of a simulation into a source's."""

from collections import defaultdict
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from gammapy.modeling.models import PowerLawSpectralModel, SpectralModel

from ...utils.types import Array
from .file import Thrown, optional

#: The source's index unless one is given. Within a narrow bin of energy it hardly matters.
USUAL_INDEX = 2.5
#: A cone that is thinner than this, in deg, is a point source or a ring of them, as for lstchain.
THIN_CONE = 0.1
#: An energy may lie outside its thrown range by this share, through rounding.
ROUNDING = 1e-5
FLUX = u.Unit("TeV-1 cm-2 s-1")


def source_spectrum(spectrum: SpectralModel | float | None) -> SpectralModel:
    """Return the argument ``spectrum`` of `read_simulation` as a model."""
    spectrum = getattr(spectrum, "spectral_model", spectrum)
    if isinstance(spectrum, SpectralModel):
        return spectrum
    index = USUAL_INDEX if spectrum is None else spectrum
    return PowerLawSpectralModel(index=checked_index(index, "spectrum"))


def checked_index(index: float, name: str) -> float:
    """Return a power law's index, or raise if it has the other sign or is no number."""
    if not isinstance(index, int | float | np.number) or not 0 <= index <= 10:
        raise ValueError(
            f"{name} must be a power law's index from 0 to 10, such as 2 for E^-2"
            f"{', or a SpectralModel' if name == 'spectrum' else ''}; got {index!r}."
        )
    return float(index)


def flux_of(spectrum: SpectralModel, energy: u.Quantity) -> u.Quantity:
    """Evaluate the source's spectrum, and check the result."""
    flux = u.Quantity(spectrum(energy))
    if not flux.unit.is_equivalent(FLUX) or not ((flux.value >= 0) & np.isfinite(flux)).all():
        raise ValueError(
            "The spectrum must give a finite flux ≥ 0, in a unit like cm-2 s-1 TeV-1, at all "
            f"simulated energies, which reach from {energy.min():.3g} to {energy.max():.3g}."
        )
    return flux.to(FLUX)


def hourly_weights(
    true_energy: Array, spectrum: SpectralModel, thrown: Sequence[Thrown], offsets: Array
) -> Array:
    """Return how often a point source gives each event in an hour.

    Parameters
    ----------
    true_energy : `~numpy.ndarray`
        In TeV.
    spectrum : `~gammapy.modeling.models.SpectralModel`
        The source's.
    thrown : sequence of `Thrown`
        All runs at the events' pointing, in whichever file. Where their ranges in energy overlap,
        they share the weight.
    offsets : `~numpy.ndarray`
        The range of distances from the pointing that was selected, in deg.
    """
    spectral, simulations = optional("pyirf.spectral"), optional("pyirf.simulations")
    showers: dict[Thrown, float] = defaultdict(float)
    for run in thrown:
        alike = run._replace(n_showers=0, altitude=0, azimuth=0)
        showers[alike] += run.n_showers * _share_within(run, offsets)

    energy, total = true_energy * u.TeV, np.zeros(true_energy.size) * FLUX
    for run, n_showers in showers.items():
        if not (np.isfinite([*run, n_showers]).all() and run.exponent <= -1 and run.max_impact > 0):
            raise ValueError(
                f"The simulation was thrown with {run}, which cannot be weighted. Write its "
                "events to a table with a WEIGHT column."
            )
        info = simulations.SimulatedEventsInfo(
            n_showers=n_showers,
            energy_min=run.energy_min * u.TeV,
            energy_max=run.energy_max * u.TeV,
            max_impact=run.max_impact * u.m,
            spectral_index=min(run.exponent, -1 - 1e-6),  # pyirf divides by 1 + exponent
            viewcone_min=0 * u.deg,
            viewcone_max=0 * u.deg,
        )
        low, high = run.energy_min * (1 - ROUNDING), run.energy_max * (1 + ROUNDING)
        power_law = spectral.PowerLaw.from_simulation(info, obstime=1 * u.h)
        total += power_law(energy) * ((true_energy >= low) & (true_energy <= high))
    if not (total > 0).all():
        raise ValueError(
            f"A gamma has {true_energy[total.argmin()]:.3g} TeV, where the simulation's header "
            "says that none was thrown. Give the files that it was merged from."
        )
    return spectral.calculate_event_weights(energy, lambda e: flux_of(spectrum, e), lambda _: total)


def _share_within(run: Thrown, offsets: Array) -> float:
    """Return the share of a diffuse run's showers that lie within a range of offsets."""
    if run.cone_max - run.cone_min < THIN_CONE:
        return 1.0
    cone = np.array([run.cone_min, run.cone_max])
    selected, whole = (np.ptp(np.cos(np.radians(x))) for x in (np.clip(offsets, *cone), cone))
    return float(selected / whole)
