"""Runs whose exposure is missing, or does not belong to their counts."""

import numpy as np
from gammapy.data import EventList, Observation
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.irf import PSF3D, EffectiveAreaTable2D
from gammapy.maps import RegionNDMap

from ..datasets.refill import fill_maps
from ..forward.energy_cuts import bins_with_a_cut
from ..forward.good_time import in_good_time
from ..forward.maps import axis_edges, exposure_of, map_like, mask_of, response_of, values_of
from ..forward.run import Run
from ..likelihoods.geometry import Geometry
from ..utils.messages import warn
from ..utils.times import gti_intervals, to_gti


def why_no_exposure(
    dataset: SpectrumDatasetOnOff, observation: Observation, geometry: Geometry, offset: float
) -> str | None:
    """Return the reason and the cure if a run has no exposure at ``offset`` deg, or else None."""
    if (response_of(dataset) > 0).any():
        return None
    aeff = observation.aeff
    if not observation.observation_live_time_duration > 0:
        return "Its livetime is zero. Check its GTI, its dead time and any time selection."
    if isinstance(aeff, EffectiveAreaTable2D):
        low, high = aeff.axes["offset"].edges[[0, -1]].to_value("deg")
        if not low <= offset <= high:
            return (
                f"The On region lies at an offset of {offset:.2f} deg, and the responses cover "
                f"{max(low, 0):.2f} to {high:.2f} deg. Check its position, or select runs by "
                "their offset."
            )
    if reason := _beyond_psf_table(observation, geometry.radius or 0.0):
        return (
            f"{reason} Leave containment_correction out of SpectrumDatasetMaker: BasilMaker makes "
            "that correction."
        )
    what = "energy dispersion" if (exposure_of(dataset) > 0).any() else "effective area or PSF"
    return (
        f"Its {what} is zero or NaN at an offset of {offset:.2f} deg, over the whole energy axis. "
        "Check the responses' ranges, or select runs by their offset."
    )


def _beyond_psf_table(observation: Observation, radius: float) -> str | None:
    """Say so if an On radius in deg is too large for Gammapy's containment correction."""
    psf = observation.psf
    end = psf.axes["rad"].edges[-1].to_value("deg") if isinstance(psf, PSF3D) else np.inf
    if radius <= end:
        return None
    return (
        f"The On radius of {radius:.3g} deg is beyond the PSF table's {end:.3g} deg, where "
        "Gammapy's containment is 0."
    )


def leave_out(dataset: SpectrumDatasetOnOff, run_name: str, reason: str) -> None:
    """Mask all of a run, and say why."""
    dataset.mask_safe = map_like(dataset.counts, np.zeros(dataset.counts.data.size, dtype=bool))
    warn(f"Run {run_name} has no usable exposure and is left out. {reason}")


def mask_beyond_rad_max(
    dataset: SpectrumDatasetOnOff, observation: Observation, geometry: Geometry
) -> None:
    """Mask the bins in which RAD_MAX is 0: they have exposure, but Gammapy counts no event."""
    if geometry.rad_max is None:
        return
    edges = axis_edges(dataset.counts)
    low, high = observation.rad_max.axes["energy"].bounds.to_value("TeV")
    slack = 1 + 1e-3  # tables are stored in single precision
    is_cut = (edges[:-1] * slack < low) | (edges[1:] > high * slack)
    steps, radii = geometry.rad_max
    for start, stop in zip(steps[:-1][radii <= 0], steps[1:][radii <= 0], strict=True):
        is_cut |= (edges[1:] > start * slack) & (edges[:-1] * slack < stop)
    safe = mask_of(dataset, dataset.mask_safe)
    lost = is_cut & safe & (response_of(dataset) > 0).any(axis=0)
    if lost.any():
        dataset.mask_safe = map_like(dataset.counts, safe & ~lost)
        warn(
            f"RAD_MAX of run {observation.obs_id} is 0 or undefined in {lost.sum()} energy bins "
            f"(its table covers {low:.3g} to {high:.3g} TeV). No event is counted there, which "
            "would lower the flux, so they are masked. Keep the safe range within the table."
        )


def without_double_time(dataset: SpectrumDatasetOnOff, observation: Observation) -> RegionNDMap:
    """Return the exposure, less what Gammapy counted twice where rows of the GTI overlap."""
    exposure, gti = dataset.exposure, observation.gti
    if gti is None or len(gti.table) < 2:
        return exposure
    share = np.diff(gti_intervals(gti)).sum() / gti.time_sum.to_value("s")
    livetime = exposure.meta.get("livetime")
    if share > 1 - 1e-6 or livetime != observation.observation_live_time_duration:
        return exposure
    warn(
        f"Rows of the GTI of run {observation.obs_id} overlap, and Gammapy counted that time "
        f"twice. The exposure is lowered by {1 - share:.1%}. Merge the rows with gti.union()."
    )
    meta = exposure.meta | {"livetime": livetime * share}
    return map_like(exposure, values_of(exposure) * share, exposure.unit, meta)


def without_lost_time(dataset: SpectrumDatasetOnOff, run: Run) -> Run:
    """Return a dataset's ``run`` as it is `in_good_time`, and make the dataset follow."""
    mended = in_good_time(run)
    if mended is not run:
        fill_maps(dataset, [run], [mended])
        dataset.gti = to_gti(mended.gti, dataset.gti)
    return mended


def mask_energy_cuts(dataset: SpectrumDatasetOnOff, run: Run, events: EventList) -> None:
    """Mask the bins in which a cut in energy has taken some of the whole camera's ``events``."""
    energy = np.asarray(events.energy.to_value("TeV"), dtype=float)
    energy = energy[(energy >= run.edges[0]) & (energy < run.edges[-1])]
    if not energy.size:
        return
    counts, span = np.histogram(energy, run.edges)[0], np.array([energy.min(), energy.max()])
    true_edges = axis_edges(dataset.exposure, "energy_true")
    is_safe = mask_of(dataset, dataset.mask_safe)
    is_cut = bins_with_a_cut(run, true_edges, counts, is_safe, span)
    if is_cut.any():
        dataset.mask_safe = map_like(dataset.counts, is_safe & ~is_cut)
