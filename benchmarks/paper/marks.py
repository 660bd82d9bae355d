"""The distributions that stand in for the paper's Fig. 4, whose MAGIC histograms are not public."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from gammapy_basil.simulation.instruments import Gammaness, magic_psf

#: The On region, in deg².
THETA2_MAX = 0.08
#: King profiles (σ in deg, γ) fitted to LST-1's θ² tables (LST Collaboration 2023), by the lowest
#: image intensity. `python -m benchmarks.paper.fit_theta2` refits them.
LST1_THETA2 = {
    (200, "simulation"): (0.08295, 1.885),
    (200, "excess"): (0.09621, 2.683),
    (800, "simulation"): (0.05628, 2.465),
    (800, "excess"): (0.06207, 2.604),
}


@dataclass(frozen=True)
class King:
    """θ² under a King profile, inside the On region, with methods as in `scipy.stats`."""

    sigma: float
    gamma: float

    def containment(self, x):
        return 1 - (1 + x / (2 * self.gamma * self.sigma**2)) ** (1 - self.gamma)

    def cdf(self, x):
        return self.containment(x) / self.containment(THETA2_MAX)

    def pdf(self, x):
        scale = 2 * self.gamma * self.sigma**2
        density = (self.gamma - 1) / scale * (1 + x / scale) ** -self.gamma
        return density / self.containment(THETA2_MAX)

    def rvs(self, size, random_state):
        outside = 1 - random_state.random(size) * self.containment(THETA2_MAX)
        return 2 * self.gamma * self.sigma**2 * (outside ** (1 / (1 - self.gamma)) - 1)


class Flat:
    """θ² of a background that is uniform on the sky."""

    def cdf(self, x):
        return x / THETA2_MAX

    def pdf(self, x):
        return np.full(np.shape(x), 1 / THETA2_MAX)

    def rvs(self, size, random_state):
        return random_state.uniform(0, THETA2_MAX, size)


@dataclass(frozen=True)
class Variable:
    """An event variable: its true distributions, and the signal that a simulation would give."""

    name: str
    origin: str
    signal: object
    background: object
    simulated: object = None

    @property
    def grid(self):
        """Values from the most signal-like to the least."""
        return np.linspace(0, THETA2_MAX, 4001) if self.name == "θ²" else np.linspace(1, 0, 4001)

    def kept(self, distribution, cut):
        """Return the share of a population that passes a cut."""
        return distribution.cdf(cut) if self.name == "θ²" else 1 - distribution.cdf(cut)

    def passes(self, x, cut):
        return x <= cut if self.name == "θ²" else x >= cut

    def cut(self, signal, efficiency):
        """Return the cut that keeps a share of this signal."""
        cut = np.interp(efficiency, self.kept(signal, self.grid), self.grid)
        return np.where(efficiency < 1, cut, self.grid[-1])


def gammaness(intensity):
    populations = ("excess", "background", "simulation")
    return Variable(
        "gammaness", f"LST-1 {intensity}", *(Gammaness(intensity, p) for p in populations)
    )


def lst1_theta2(intensity):
    excess, simulation = (King(*LST1_THETA2[intensity, name]) for name in ("excess", "simulation"))
    return Variable("θ²", f"LST-1 {intensity}", excess, Flat(), simulation)


def magic_theta2(energy):
    """Return θ² at MAGIC's published angular resolution, for an energy in TeV."""
    shape = magic_psf().evaluate_parameters(energy_true=energy * u.TeV, offset=0.4 * u.deg)
    king = King(shape["sigma"].to_value("deg").item(), shape["gamma"].value.item())
    return Variable("θ²", f"MAGIC {energy}", king, Flat())


#: θ² and gammaness for each of the paper's energy ranges. The middle range's King profile has
#: θ68 = 0.108 deg, which is MAGIC's at 238 GeV.
RANGES = {
    "low": (magic_theta2(0.095), gammaness(80)),
    "medium": (Variable("θ²", "MAGIC 0.238", King(0.0543, 3.6), Flat()), gammaness(200)),
    "high": (magic_theta2(0.949), gammaness(800)),
}
