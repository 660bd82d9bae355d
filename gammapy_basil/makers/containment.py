"""Whether a dataset's exposure allows for the signal that falls outside the On region."""

from collections.abc import Iterator

import astropy.units as u
import numpy as np
from gammapy.data import Observation
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.irf import EffectiveAreaTable2D
from gammapy.makers import SpectrumDatasetMaker
from gammapy.modeling.models import ConstantFluxSpatialModel

from ..datasets.maps import axis_edges, exposure_of, mask_of, values_of
from ..datasets.run import Run
from ..likelihoods.aperture import Rings, rings
from ..likelihoods.psf import direction_of, source_of
from ..utils.messages import warn
from ..utils.types import Array

#: A smaller loss is not worth a warning.
NEGLIGIBLE = 0.01
#: A region is narrow if its radius in deg and its share of a point source are both below these.
NARROW, MOST_INSIDE = 0.18, 0.85
#: Two exposures are the same if their logs differ by less: a few single-precision roundings.
ROUNDING = 1e-4
#: A correction is recognised if it explains all but this share of its own trend with energy.
UNEXPLAINED = 0.25
#: True energies are weighed as a source of this spectral index fills them.
TYPICAL_INDEX = 2.5
IN_OUR_MAKER = "containment_correction=True in BasilMaker, and not in SpectrumDatasetMaker"


def check_containment(
    dataset: SpectrumDatasetOnOff, observation: Observation, run: Run, offset: float, apply: bool
) -> Array | None:
    """Warn of a correction that is missing, misplaced, doubled or cannot be made out.

    Parameters
    ----------
    dataset, observation, run
        The same observation, reduced and not.
    offset : float
        The On region's distance from the pointing, in deg.
    apply : bool
        Whether the caller is going to correct the exposure.

    Returns
    -------
    `~numpy.ndarray` or None
        The containment per true-energy bin by which the exposure is multiplied or, with ``apply``,
        is to be. None if that cannot be told.
    """
    geometry, aeff = run.geometry, observation.aeff
    assert geometry is not None
    has_area = isinstance(aeff, EffectiveAreaTable2D) and not aeff.is_pointlike
    is_point_like = geometry.rad_max is not None or (apply and observation.rad_max)
    if run.psf is None or is_point_like or not has_area:
        if apply:
            raise ValueError(
                f"containment_correction needs a PSF and a full-enclosure effective area, and run "
                f"{run.name} lacks one. Point-like responses are corrected already."
            )
        return None

    scored = source_of(run.likelihood)
    edges = axis_edges(dataset.exposure, "energy_true")
    energy = np.sqrt(edges[1:] * edges[:-1])
    (aperture,), _ = scored.apertures(geometry, energy[:1])
    source = scored.contained(run.psf, aperture)
    if isinstance(scored.model, ConstantFluxSpatialModel):
        source = np.ones(energy.size)  # that model's flux is the one in the region
    point = source
    if geometry.radius is not None:
        point = run.psf @ rings(geometry.radius).inside

    in_safe_range = np.nan_to_num(run.response) @ mask_of(dataset, dataset.mask_safe)
    weight = -np.diff(edges ** (1 - TYPICAL_INDEX)) * in_safe_range
    if not weight.any():
        return source if apply else None
    needed, of_point = (float(np.average(share, weights=weight)) for share in (source, point))
    is_cut = geometry.radius is not None and geometry.radius < NARROW and of_point < MOST_INSIDE
    if is_cut and direction_of(run.likelihood) is not None:
        warn(
            f"The On region of run {run.name} is as narrow as a cut, and holds {of_point:.0%} of a "
            "point source. The result is valid, but the weights gain most with a radius of about "
            "0.25 deg."
        )
    if max(abs(1 - needed), 1 - of_point) <= NEGLIGIBLE:
        return source if apply else None

    def corrections() -> Iterator[tuple[str, Array]]:
        if geometry.radius is not None:  # Gammapy's, exactly as it computes it
            where = {"offset": offset * u.deg, "energy_true": energy * u.TeV}
            share = observation.psf.containment(rad=geometry.radius * u.deg, **where)
            yield "point", np.ravel(np.asarray(share, dtype=float))
        yield "source", source

    shares = dict(corrections())
    found = _correction_in(dataset, observation, aeff, offset, shares)
    if found is None:
        warn(
            f"The exposure of run {run.name} was changed in a way that hides whether it is "
            f"corrected for containment, which is {needed:.0%}. It is taken as "
            f"{'uncorrected' if apply else 'it is'}. Check that the correction is made exactly "
            "once, or change the exposure after BasilMaker."
        )
    elif apply and found != "none":
        raise ValueError(
            f"The exposure of run {run.name} is corrected for containment already. Set "
            "containment_correction in SpectrumDatasetMaker or in BasilMaker, not in both."
        )
    elif dataset.psf is not None:
        if apply or found != "none":
            warn(
                f"The exposure of run {run.name} is corrected for containment, and dataset.psf "
                "corrects any source with a spatial model a second time. Set dataset.psf = None."
            )
    elif found == "point" and abs(needed / of_point - 1) > NEGLIGIBLE:
        warn(
            f"The exposure of run {run.name} has the containment correction of a point at the "
            f"region's centre, {of_point:.0%}, but {needed:.0%} of this source is inside. For its "
            f"whole flux use {IN_OUR_MAKER}."
        )
    elif found == "none" and not (apply or scored.is_extended or observation.rad_max):
        gammapys = "SpectrumDatasetMaker(containment_correction=True)"
        warn(
            f"The exposure of run {run.name} has no containment correction, so a point source's "
            f"flux will be about {1 - needed:.0%} low, even in this region. Use "
            f"{gammapys if isinstance(aperture, Rings) else IN_OUR_MAKER}."
        )
    if apply:
        return source
    return None if found is None else shares.get(found, np.ones(energy.size))


def _correction_in(
    dataset: SpectrumDatasetOnOff,
    observation: Observation,
    aeff: EffectiveAreaTable2D,
    offset: float,
    corrections: dict[str, Array],
) -> str | None:
    """Return the name of the correction that the exposure has, "none", or None if unclear."""
    exposure, geom = exposure_of(dataset), dataset.exposure.geom

    def uncorrected() -> Iterator[Array]:
        area = aeff.evaluate(offset=offset * u.deg, energy_true=geom.axes["energy_true"].center)
        yield (area * observation.observation_live_time_duration).to_value("cm2 s")
        averaged = SpectrumDatasetMaker(use_region_center=False).make_exposure(geom, observation)
        yield values_of(averaged) * averaged.unit.to("cm2 s")

    for whole in uncorrected():
        # Towards a response's ends, interpolation is too delicate to be evidence.
        usable = (exposure > 0) & (whole > 0.01 * whole.max())
        for share in corrections.values():
            usable &= share > 0
        if usable.any():
            shares = {name: np.log(share[usable]) for name, share in corrections.items()}
            if found := _explain(np.log(exposure[usable] / whole[usable]), shares):
                return found
    return None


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
