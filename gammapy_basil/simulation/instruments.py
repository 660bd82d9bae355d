"""Smooth functions that benchmarks/marks/fit_instruments.py has fitted to published tables."""

import astropy.units as u
import numpy as np
from gammapy.irf import PSFKing
from gammapy.maps import MapAxis
from scipy import special, stats

from ..likelihoods.king import king_table, sigma_of
from ..likelihoods.template import TemplateLikelihood
from ..utils.random import generator
from ..utils.types import Array, Seed
from .observation import OFFSET

#: LST-1's gammaness as mixtures of beta distributions (weight, a, b), by the lowest image
#: intensity of the ranges 80-200, 200-800 and 800-3200 photoelectrons. Fitted to the tables of
#: the Crab performance paper (LST Collaboration 2023): simulated gammas, real excess, Off events.
LST1_GAMMANESS = {
    (80, "simulation"): [(0.2, 47.01, 10.88), (0.5217, 8.665, 6.158), (0.2783, 3.038, 5.202)],
    (80, "excess"): [(0.1421, 87.89, 17.69), (0.5698, 10.48, 7.193), (0.2882, 3.192, 5.567)],
    (80, "background"): [
        (0.1002, 3.207, 25.34),
        (0.5194, 3.106, 7.693),
        (0.3616, 11.16, 9.099),
        (0.01883, 62.15, 16.13),
    ],
    (200, "simulation"): [(0.4089, 2.671, 2.53), (0.3702, 37.92, 4.456), (0.2209, 16.0, 4.328)],
    (200, "excess"): [(0.3874, 3.287, 2.851), (0.3288, 43.89, 4.716), (0.2838, 20.19, 4.499)],
    (200, "background"): [
        (0.294, 1.089, 9.934),
        (0.5805, 2.475, 4.462),
        (0.04539, 20.75, 4.686),
        (0.08012, 13.58, 6.558),
    ],
    (800, "simulation"): [(0.5751, 65.78, 2.597), (0.2838, 13.93, 1.813), (0.1411, 2.102, 1.193)],
    (800, "excess"): [(0.5254, 73.96, 2.623), (0.3187, 20.87, 2.16), (0.1559, 3.05, 1.451)],
    (800, "background"): [
        (0.01822, 38.14, 2.655),
        (0.07612, 2.269, 1.538),
        (0.5367, 0.6976, 64.33),
        (0.3689, 0.3984, 5.55),
    ],
}


class Gammaness:
    """One of `LST1_GAMMANESS`, with methods as in `scipy.stats`."""

    def __init__(self, intensity: int, population: str) -> None:
        weight, self.a, self.b = np.array(LST1_GAMMANESS[intensity, population]).T
        self.weight = weight / weight.sum()

    def pdf(self, x: Array) -> Array:
        """Return the density."""
        return stats.beta.pdf(np.asarray(x)[..., None], self.a, self.b) @ self.weight

    def cdf(self, x: Array) -> Array:
        """Return the probability of a lower gammaness."""
        return special.betainc(self.a, self.b, np.asarray(x)[..., None]) @ self.weight

    def rvs(self, size: int, random_state: Seed = None) -> Array:
        """Draw values."""
        rng = generator(random_state)
        component = rng.choice(self.weight.size, size, p=self.weight)
        return rng.beta(self.a[component], self.b[component])


def lst1_template(intensity: int, signal: str = "simulation") -> TemplateLikelihood:
    """Return the exact template of the "simulation" or the "excess" over the background."""
    densities = (Gammaness(intensity, population).pdf for population in (signal, "background"))
    of_gammas, of_background = densities
    template = TemplateLikelihood.from_functions("GAMMANESS", of_gammas, of_background, (0, 1))
    return template.with_background_error(0)


def magic_psf(gamma: float = 2.5) -> PSFKing:
    """Return a King PSF at MAGIC's θ68 below 30° zenith (Aleksić et al. 2016, Table A.4).

    The table reaches from 95 GeV to 9.5 TeV, and the end values hold beyond it.
    """
    axis = MapAxis.from_energy_bounds(0.005 * u.TeV, 500 * u.TeV, nbin=50, name="energy_true")
    energy = np.clip(axis.center.to_value("TeV"), 0.095, 9.487)
    theta_68 = np.hypot(0.0606, 0.0422 * energy**-0.5344)
    return king_table(axis, sigma_of(theta_68, gamma), gamma, OFFSET)
