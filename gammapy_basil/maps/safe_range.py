"""The energies and the offsets at which a run is used."""

import astropy.units as u
import numpy as np
from gammapy.data import Observation
from gammapy.datasets import SpectrumDataset
from gammapy.makers import SafeMaskMaker, SpectrumDatasetMaker
from gammapy.maps import MapAxis, RegionGeom
from regions import CircleSkyRegion

from ..utils.types import Array

#: By default a run starts where its area reaches this share of the largest.
LEAST_AREA = 0.1
#: Thresholds are those at this offset in deg, unless a `SafeMaskMaker` names another.
USUAL_OFFSET = 0.5
#: They are found to this many steps per decade.
FINE_STEPS = 20
#: A run's energy bins are about this many per decade. None is narrower than this share of that.
BINS_PER_DECADE, SLIVER = 5, 0.3


def safe_energies(
    observation: Observation, maker: SafeMaskMaker | None, offset: float
) -> tuple[float, float] | None:
    """Return the ends of a run's safe range in TeV, if it has one at an ``offset`` in deg."""
    aeff = observation.aeff
    low, high = FINE_STEPS * np.log10(aeff.axes["energy_true"].edges[[0, -1]].to_value("TeV"))
    edges = 10 ** (np.arange(np.ceil(low - 1e-3), np.floor(high + 1e-3) + 1) / FINE_STEPS)
    if maker is None:
        at = np.meshgrid([offset], np.sqrt(edges[1:] * edges[:-1]))
        area = aeff.evaluate(offset=at[0] * u.deg, energy_true=at[1] * u.TeV).value.ravel()
        is_safe = np.nan_to_num(area) > LEAST_AREA * np.nanmax(area)
    else:
        is_safe = _mask_of(observation, maker, offset, edges)
    if not is_safe.any():
        return None
    first, last = np.flatnonzero(is_safe)[[0, -1]]
    return float(edges[first]), float(edges[last + 1])


def _mask_of(observation: Observation, maker: SafeMaskMaker, offset: float, edges: Array) -> Array:
    """Return which bins between some ``edges`` in TeV a ``maker`` lets through."""
    pointing = observation.get_pointing_icrs(observation.tmid)
    own = offset * u.deg if maker.fixed_offset is None else maker.fixed_offset
    place = (
        pointing.directional_offset_by(0 * u.deg, own) if maker.position is None else maker.position
    )
    axis = MapAxis.from_energy_edges(edges * u.TeV)
    geom = RegionGeom.create(CircleSkyRegion(place, 0.02 * u.deg), axes=[axis])
    empty = SpectrumDataset.create(geom, energy_axis_true=axis.copy(name="energy_true"))
    needed = ["exposure", "edisp"] + ["background"] * ("bkg-peak" in maker.methods)
    in_energy = SafeMaskMaker(
        maker.methods - {"offset-max"},
        maker.aeff_percent,
        maker.bias_percent,
        place,
        irfs=maker.irfs,
    )
    dataset = in_energy.run(SpectrumDatasetMaker(needed).run(empty, observation), observation)
    return np.asarray(dataset.mask_safe.data, dtype=bool).ravel()


def energy_bins(low: float, high: float, needed: Array) -> Array:
    """Return edges from ``low`` to ``high``, with those ``needed`` between them. All are in TeV."""
    ends = np.log10([low, high])
    inner = np.log10(needed[(needed > low * 1.001) & (needed < high / 1.001)])
    fixed = np.unique(np.r_[ends, inner].round(6))
    grid = np.arange(*np.ceil(BINS_PER_DECADE * ends)) / BINS_PER_DECADE
    is_apart = np.abs(grid[:, None] - fixed).min(axis=1) > SLIVER / BINS_PER_DECADE
    return 10 ** np.union1d(fixed, grid[is_apart])
