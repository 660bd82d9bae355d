"""Correcting an exposure, exactly once, for the signal that falls outside the On region."""

from collections.abc import Iterator

import astropy.units as u
import numpy as np
from gammapy.data import Observation
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.irf import EffectiveAreaTable2D, PSFMap
from gammapy.makers import SpectrumDatasetMaker

from ..forward.maps import axis_edges, exposure_of, map_like, mask_of, values_of
from ..forward.run import Run
from ..likelihoods.psf import source_of
from ..utils.messages import warn
from ..utils.types import Array

#: A smaller loss is not worth a warning.
NEGLIGIBLE = 0.01
#: Two exposures are the same if their logs differ by less: a few single-precision roundings.
ROUNDING = 1e-4
#: A correction is recognised if it explains all but this share of its own trend with energy.
UNEXPLAINED = 0.25
#: True energies are weighed as a source of this spectral index fills them.
TYPICAL_INDEX = 2.5


def correct_containment(
    dataset: SpectrumDatasetOnOff,
    observation: Observation,
    run: Run,
    offset: float,
    is_wanted: bool | None,
) -> tuple[Array | None, bool]:
    """Give a dataset's exposure the containment of its likelihood's source, in place of any other.

    Parameters
    ----------
    dataset, observation, run
        The same observation, reduced and not.
    offset : float
        The On region's distance from the pointing, in deg.
    is_wanted : bool or None
        The ``containment_correction`` of `BasilMaker`.

    Returns
    -------
    containment : `~numpy.ndarray` or None
        That which the exposure now has, per true-energy bin. None if that is unknown, as for
        point-like responses, which come with their own.
    is_averaged : bool
        Whether the exposure is the mean over the region, and not that of its centre.
    """
    geometry, aeff = run.geometry, observation.aeff
    assert geometry is not None
    if observation.rad_max is not None or getattr(aeff, "is_pointlike", False):
        return None, False
    if run.psf is None or not isinstance(aeff, EffectiveAreaTable2D):
        if is_wanted:
            raise ValueError(
                f"containment_correction needs a PSF and a tabulated effective area, and run "
                f"{run.name} lacks one. Load them, or leave that argument out."
            )
        return None, False

    source, edges = source_of(run.likelihood), axis_edges(dataset.exposure, "energy_true")
    # The corrections that the exposure may have so far, per true energy.
    shares = {"source": source.on_exposure(geometry, run.psf)}
    # Gammapy's, exactly as it computes it. It makes none from a map of the PSF.
    if geometry.radius is not None and not isinstance(observation.psf, PSFMap):
        where = {"offset": offset * u.deg, "energy_true": np.sqrt(edges[1:] * edges[:-1]) * u.TeV}
        share = observation.psf.containment(rad=geometry.radius * u.deg, **where)
        shares = {"point": np.ravel(np.asarray(share, dtype=float)), **shares}
    found, is_averaged = _correction_in(dataset, observation, aeff, offset, shares)
    if found is None:
        _warn_of_unknown(dataset, run, shares["source"], bool(is_wanted))
        if not is_wanted:
            return None, False

    present = shares.get(found or "none", np.ones(edges.size - 1))
    is_right = found == "point" and source.has_rings(geometry)
    if is_right or (found == "none" and is_wanted is False):
        return present, is_averaged
    exposure = dataset.exposure
    factor = np.divide(shares["source"], present, out=np.zeros(present.size), where=present > 0)
    dataset.exposure = map_like(
        exposure, values_of(exposure) * factor, exposure.unit, exposure.meta
    )
    return shares["source"], is_averaged


def _warn_of_unknown(
    dataset: SpectrumDatasetOnOff, run: Run, containment: Array, is_applied: bool
) -> None:
    """Warn that it is unknown whether an exposure has its ``containment``, if that matters."""
    edges = axis_edges(dataset.exposure, "energy_true")
    in_safe_range = np.nan_to_num(run.response) @ mask_of(dataset, dataset.mask_safe)
    events = -np.diff(edges ** (1 - TYPICAL_INDEX)) * in_safe_range
    needed = np.average(containment, weights=events) if events.any() else 1.0
    if abs(1 - needed) > NEGLIGIBLE:
        warn(
            f"The exposure of run {run.name} was changed in a way that hides whether it is "
            f"corrected for containment, which is {needed:.0%}. It is taken as "
            f"{'uncorrected' if is_applied else 'corrected'}. Change the exposure after BasilMaker."
        )


def _correction_in(
    dataset: SpectrumDatasetOnOff,
    observation: Observation,
    aeff: EffectiveAreaTable2D,
    offset: float,
    corrections: dict[str, Array],
) -> tuple[str | None, bool]:
    """Return the name of the correction that the exposure has, "none", or None if unclear.

    Also return whether it is the mean over the region.
    """
    exposure, geom = exposure_of(dataset), dataset.exposure.geom

    def uncorrected() -> Iterator[Array]:
        area = aeff.evaluate(offset=offset * u.deg, energy_true=geom.axes["energy_true"].center)
        yield (area * observation.observation_live_time_duration).to_value("cm2 s")
        averaged = SpectrumDatasetMaker(use_region_center=False).make_exposure(geom, observation)
        yield values_of(averaged) * averaged.unit.to("cm2 s")

    for is_averaged, whole in zip((False, True), uncorrected(), strict=True):
        # Towards a response's ends, interpolation is too delicate to be evidence.
        usable = (exposure > 0) & (whole > 0.01 * whole.max())
        for share in corrections.values():
            usable &= share > 0
        if usable.any():
            shares = {name: np.log(share[usable]) for name, share in corrections.items()}
            if found := _explain(np.log(exposure[usable] / whole[usable]), shares):
                return found, is_averaged
    return None, False


def _explain(log_ratio: Array, log_shares: dict[str, Array]) -> str | None:
    """Tell from exposure / (area × livetime), per true energy, which correction was made.

    Containment changes with energy, which a user's constant factor cannot fake. If it does not
    change, only a ratio that is exactly 1 or exactly the containment is evidence.
    """
    candidates = {"none": np.zeros(log_ratio.size), **log_shares}
    for name, log_share in candidates.items():
        if np.abs(log_ratio - log_share).max() < ROUNDING:
            return name
    trend = min(log_share.std() for log_share in log_shares.values())
    left = {name: (log_ratio - log_share).std() for name, log_share in candidates.items()}
    best = min(left, key=left.__getitem__)
    return best if trend > ROUNDING and left[best] < UNEXPLAINED * trend else None
