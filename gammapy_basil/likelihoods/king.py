"""King's profile as a PSF, for runs whose files have none."""

import astropy.units as u
import numpy as np
from gammapy.irf import PSFKing
from gammapy.maps import MapAxis

from ..utils.types import Array, Values

#: The PSF is tabulated at these true energies, and is the same at all these offsets.
ENERGY = MapAxis.from_energy_bounds(1e-3, 1e4, nbin=280, unit="TeV", name="energy_true")
OFFSET = MapAxis.from_bounds(0, 10, nbin=2, unit="deg", name="offset")
#: In deg. No Cherenkov telescope's θ68 lies beyond these, so a value there has the wrong unit.
NARROWEST, WIDEST = 0.005, 1.0
#: In TeV. For the same reason, a table of θ68 must start and end within these.
FIRST_ENERGY, LAST_ENERGY = (0.003, 100), (0.02, 1000)


def king_psf(energy: u.Quantity, theta68: u.Quantity, gamma: float = 2.5) -> PSFKing:
    """Make a PSF for `attach_psf` from a published angular resolution.

    Between the energies, θ68 follows a power law. Beyond the first and the last it keeps their
    values, and it is the same at every offset.

    Parameters
    ----------
    energy : `~astropy.units.Quantity`
        One or more energies, which are taken to be true ones.
    theta68 : `~astropy.units.Quantity`
        At each, the radius that holds 68% of a point source's gamma rays, after your other cuts.
    gamma : float, optional
        The King profile's index, above 1. A lower one has a longer tail, and a large one is a
        Gaussian. With the default, 95% lie within 2.4 θ68.

    Returns
    -------
    `~gammapy.irf.PSFKing`

    Examples
    --------
    >>> psf = king_psf([0.1, 1, 10] * u.TeV, [0.15, 0.07, 0.06] * u.deg)
    >>> share = psf.containment(rad=0.06 * u.deg, energy_true=20 * u.TeV, offset=0.4 * u.deg)
    >>> print(f"{share:.2f}")
    0.68
    """
    energies, radii = _values(energy, "energy", "TeV"), _values(theta68, "theta68", "deg")
    if energies.shape != radii.shape or np.unique(energies).size < energies.size:
        raise ValueError("Give one theta68 for each energy, and each energy once.")
    low, high = energies.min(), energies.max()
    if not (FIRST_ENERGY[0] <= low <= FIRST_ENERGY[1] and LAST_ENERGY[0] <= high <= LAST_ENERGY[1]):
        raise ValueError(
            f"energy is from {low:.3g} to {high:.3g} TeV, which is no Cherenkov telescope's range. "
            "Check its unit."
        )
    if not NARROWEST <= radii.min() <= radii.max() <= WIDEST:
        raise ValueError(
            f"theta68 is from {radii.min():.3g} to {radii.max():.3g} deg, and must lie between "
            f"{NARROWEST} and {WIDEST:g} deg. Check its unit, and that it is not squared."
        )
    if not 1 < gamma < np.inf:
        raise ValueError(f"gamma must be a number above 1, such as 2.5; got {gamma}.")
    order, nodes = np.argsort(energies), np.log(ENERGY.center.to_value("TeV"))
    radius = np.exp(np.interp(nodes, np.log(energies[order]), np.log(radii[order])))
    return king_table(ENERGY, sigma_of(radius, gamma), gamma, OFFSET)


def _values(quantity: u.Quantity, name: str, unit: str) -> Array:
    try:
        values = np.atleast_1d(u.Quantity(quantity).to_value(unit)).astype(float)
    except (u.UnitsError, TypeError):
        raise ValueError(f"{name} needs a unit such as {unit}; got {quantity!r}.") from None
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"{name} must be a list of positive numbers; got {quantity}.")
    return values


def sigma_of(theta68: Values, gamma: float) -> Values:
    """Return the σ of a King profile with the index ``gamma``, in the unit of its ``theta68``."""
    return theta68 / np.sqrt(2 * gamma * (0.32 ** (1 / (1 - gamma)) - 1))


def king_table(energy: MapAxis, sigma: Values, gamma: float, offset: MapAxis) -> PSFKing:
    """Return a PSF with a ``sigma`` in deg for each true ``energy``, at any ``offset``."""
    data = np.zeros((energy.nbin, offset.nbin), dtype=[("gamma", "f8"), ("sigma", "f8")])
    data["gamma"], data["sigma"] = gamma, np.reshape(sigma, (-1, 1))
    return PSFKing(axes=[energy, offset], data=data, unit={"gamma": u.one, "sigma": u.deg})
