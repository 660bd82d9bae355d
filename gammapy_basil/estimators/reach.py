"""Whether the source's model has any flux at the energies of each flux point."""

import astropy.units as u
import numpy as np
from gammapy.modeling.models import SkyModel

from ..forward.maps import MapValues
from ..forward.run_cells import cosmic_rays
from ..utils.limits import FEWEST_EXPECTED
from ..utils.messages import listed, warn
from ..utils.types import Array
from ..visualization.distributions import energy_label

#: A point is not about its own energies if they give under this share of its events. A power law
#: has over a tenth even in a narrow bin at the threshold.
LEAST_OWN_SHARE = 0.01
#: Nor is it if their share is under this part of a power law's, as beyond a cutoff.
LEAST_OF_POWER_LAW = 0.1


class Reach:
    """Sums the events that the source gives each flux point, by their true energies.

    Parameters
    ----------
    edges : `~numpy.ndarray`
        The points' edges, in TeV.
    """

    def __init__(self, edges: Array) -> None:
        self._edges = edges
        self._exposure = np.zeros(edges.size - 1)
        #: As (the model and a power law, point).
        self._events, self._own_events = np.zeros((2, 2, edges.size - 1))
        self._flux_in_points: dict[SkyModel, Array] = {}

    def add(self, maps: MapValues, first_bins: Array, model: SkyModel, flux: Array) -> None:
        """Add a model in one dataset.

        ``first_bins`` are the dataset's first bin in each point, and ``flux`` is the model's in
        each true-energy bin, in cm⁻² s⁻¹.
        """
        if model not in self._flux_in_points:
            edges = self._edges * u.TeV
            own = model.spectral_model.integral(edges[:-1], edges[1:]).to_value("cm-2 s-1")
            self._flux_in_points[model] = np.nan_to_num(own)
        bins = np.arange(maps.is_used.size)[:, None]
        in_point = (bins >= first_bins[:-1]) & (bins < first_bins[1:])
        # Both as (true energy, point).
        response = np.nan_to_num(np.where(maps.is_used, maps.response, 0)) @ in_point
        low, high = maps.true_edges[:-1, None], maps.true_edges[1:, None]
        overlaps = (low < self._edges[1:]) & (high > self._edges[:-1])
        self._exposure += response.sum(axis=0)
        self._events += np.array([flux, cosmic_rays(maps.true_edges)]) @ response
        # This is the most that the flux within a point's edges can give.
        in_points = np.array([self._flux_in_points[model], cosmic_rays(self._edges)])
        self._own_events += in_points * (response * overlaps).max(axis=0)

    @property
    def is_measurable(self) -> Array:
        """Which points have events from their own energies. Any other would restate the model."""
        share, of_power_law = self._own_events / np.maximum(self._events, FEWEST_EXPECTED)
        least = np.maximum(LEAST_OWN_SHARE, LEAST_OF_POWER_LAW * np.minimum(of_power_law, 1))
        return (share >= least) & (self._events[0] > FEWEST_EXPECTED)

    def warn(self, name: str) -> None:
        """Warn of the points with exposure in which the model of this name is as good as 0."""
        is_lost = (self._exposure > 0) & ~self.is_measurable
        if is_lost.any():
            warn(
                f"Model {name} predicts no event at {self._labels(is_lost)}, or only such as "
                "migrate in from other energies. So that point is no measurement, and is NaN. For "
                "one, use a spectrum and a true-energy axis that reach those energies."
            )

    def _labels(self, chosen: Array) -> str:
        return listed((energy_label(*self._edges[i : i + 2]) for i in np.flatnonzero(chosen)), 6)
