"""Whether a dataset's exposure allows for the signal that falls outside the On region."""

from typing import Any

import astropy.units as u
import numpy as np
from gammapy.irf import EffectiveAreaTable2D

from ..datasets.run import Run, axis_edges, exposure_of, mask_of
from ..likelihoods.aperture import CircleAperture, contained
from ..likelihoods.psf import POINT_SOURCE, angular_factor
from ..utils.messages import warn
from ..utils.types import Array

#: A smaller loss is not worth a warning.
NEGLIGIBLE = 0.01


def check_containment(
    dataset: Any, observation: Any, run: Run, offset: float, apply: bool
) -> Array | None:
    """Warn of a missing or misplaced correction; with ``apply``, return the factor to apply."""
    geometry, aeff = run.geometry, observation.aeff
    assert geometry is not None
    has_area = isinstance(aeff, EffectiveAreaTable2D) and not aeff.is_pointlike
    if (
        run.psf is None
        or geometry.rad_max is not None
        or not has_area
        or (apply and observation.rad_max)
    ):
        if apply:
            raise ValueError(
                f"containment_correction needs a PSF and a full-enclosure effective area, and run "
                f"{run.name} lacks one. Point-like responses are corrected already."
            )
        return None

    angular = angular_factor(run.likelihood) or POINT_SOURCE
    edges = axis_edges(dataset.exposure, "energy_true")
    energy = np.sqrt(edges[1:] * edges[:-1])
    aperture = angular._apertures(geometry, energy[:1])[0]
    containment = contained(run.psf, aperture)
    area = aeff.evaluate(offset=offset * u.deg, energy_true=energy * u.TeV)
    full = (area * observation.observation_live_time_duration).to_value("cm2 s")

    # Weigh the true energies as a typical source does, within the safe range.
    weight = -np.diff(edges**-1.5) * (run.response @ mask_of(dataset, dataset.mask_safe))
    weight = np.where((full > 0) & (weight > 0), weight, 0)
    if not weight.any():
        return containment if apply else None

    def mean(values: Array) -> float:
        return float(np.average(values[weight > 0], weights=weight[weight > 0]))

    applied, needed = mean(exposure_of(dataset) / np.where(full > 0, full, 1)), mean(containment)
    point = (
        needed
        if geometry.radius is None
        else mean(contained(run.psf, CircleAperture(geometry.radius)))
    )
    # Gammapy corrects circles only, and always for a point at their centre.
    is_corrected = (
        geometry.radius is not None
        and point < 1 - NEGLIGIBLE
        and abs(applied - point) < abs(applied - 1)
    )
    if apply:
        if is_corrected:
            raise ValueError(
                f"The exposure of run {run.name} is corrected for containment already. Set "
                "containment_correction in SpectrumDatasetMaker or in BasilMaker, not in both."
            )
        return containment

    ours = "containment_correction=True in BasilMaker, and not in SpectrumDatasetMaker"
    if is_corrected and abs(needed / point - 1) > NEGLIGIBLE:
        warn(
            f"The exposure of run {run.name} has the containment correction of a point at the "
            f"region's centre, {point:.0%}, but {needed:.0%} of this source is inside. For its "
            f"whole flux use {ours}."
        )
    elif not is_corrected and not angular._is_extended and needed < 1 - NEGLIGIBLE:
        if observation.rad_max is not None:  # asked last, since it reads the responses again
            return None
        cure = (
            "SpectrumDatasetMaker(containment_correction=True)"
            if isinstance(aperture, CircleAperture)
            else ours
        )
        warn(
            f"The exposure of run {run.name} has no containment correction, so a point source's "
            f"flux will be about {1 - needed:.0%} low, even in this region. Use {cure}."
        )
    return None
