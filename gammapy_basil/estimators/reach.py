"""Whether the source's model has any flux at the energies of each flux point."""

import astropy.units as u
import numpy as np
from gammapy.modeling.models import SkyModel

from ..datasets.maps import MapValues
from ..utils.limits import FEWEST_EXPECTED
from ..utils.messages import listed, warn
from ..utils.types import Array
from ..visualization.distributions import energy_label

#: A point is not about its own energies if they give under this share of its events. A power law
#: has over a tenth even in a narrow bin at the threshold.
LEAST_OWN_SHARE = 0.01


class Reach:
    """Sums the events that the source gives each flux point, by their true energies.

    Parameters
    ----------
    edges : `~numpy.ndarray`
        The points' edges, in TeV.
    """

    def __init__(self, edges: Array) -> None:
        self._edges = edges
        self._exposure, self._events, self._own_events = np.zeros((3, edges.size - 1))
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
        self._events += flux @ response
        # This is the most that the flux within a point's edges can give.
        self._own_events += self._flux_in_points[model] * (response * overlaps).max(axis=0)

    def warn(self, name: str) -> None:
        """Warn of the points in which the model of this name is 0, or as good as 0."""
        is_empty = (self._exposure > 0) & (self._events <= FEWEST_EXPECTED)
        is_foreign = ~is_empty & (self._own_events < LEAST_OWN_SHARE * self._events)
        if is_empty.any():
            warn(
                f"Model {name} predicts no event at {self._labels(is_empty)}, so that point has no "
                "norm, and is NaN. For a flux there, use a spectrum that reaches those energies."
            )
        if is_foreign.any():
            warn(
                f"Model {name} has next to no flux or exposure at {self._labels(is_foreign)}: its "
                "events there have migrated from other energies. So the flux and the limit of that "
                "point are the model's, and no measurement. For one, use a spectrum and a "
                "true-energy axis that reach those energies."
            )

    def _labels(self, chosen: Array) -> str:
        return listed((energy_label(*self._edges[i : i + 2]) for i in np.flatnonzero(chosen)), 6)
