"""Whether a halo can be told from the background with these data."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel, SpatialModel

from ..forward.fluxes import folds_with_own_psf
from ..forward.placement import MISPLACED, Placement
from ..forward.run import Run
from ..forward.run_set import run_set_of
from ..likelihoods.sky_shape import pixels_of, sky_shape
from ..utils.messages import listed, warn
from ..utils.sky import offset_by, polar

#: A halo is warned of if the Off regions have this share of its brightness in the On region.
NOTABLE_LEAK = 0.05
#: Its brightness there is the mean at so many places.
N_PLACES = 2000


def check_halo(
    source: SkyModel,
    name: str,
    datasets: Sequence[SpectrumDatasetOnOff],
    placements: Sequence[Placement],
) -> None:
    """Raise if a halo cannot be folded with a PSF, and warn if it reaches the Off regions.

    Parameters
    ----------
    source, name : `~gammapy.modeling.models.SkyModel`, str
        The model with the halo, which comes first in each dataset, and the target's name.
    datasets, placements : sequence
        The target's datasets, and how each one's models are sorted.
    """
    halo = source.spatial_model
    if halo is None:
        return
    is_extended = sky_shape(halo).is_extended
    for dataset, each in zip(datasets, placements, strict=True):
        is_centred = dataset.counts.geom.center_skydir.separation(halo.position).deg <= MISPLACED
        if not (source in each.placed or folds_with_own_psf(dataset)) and (
            is_extended or not is_centred
        ):
            raise ValueError(
                f"Dataset {dataset.name} cannot fold the halo of {name} with a PSF, so its share "
                "in the On region is unknown. Use BasilMaker with PSFLikelihood and a region that "
                "is no point, or give a plain dataset its psf. Or leave the halo out, and give the "
                "factor inside the region for an exposure without containment correction."
            )
    runs = [run for dataset in datasets for run in run_set_of(dataset).runs if is_extended]
    leaks = {run.name: _leak(halo, run) for run in runs}
    if leaking := [run for run, leak in leaks.items() if leak > NOTABLE_LEAK]:
        warn(
            f"The halo of {name} reaches the Off regions of run {listed(leaking)}, with up to "
            f"{max(leaks.values()):.0%} of its brightness in the On region. That counts as "
            "background, and makes the limits too strong by about as much. Cover more of the halo "
            "with the background maker's exclusion_mask."
        )


def _leak(halo: SpatialModel, run: Run) -> float:
    """Return a ``halo``'s mean brightness among a ``run``'s Off events, over that in its On."""
    geometry, rng = run.geometry, np.random.default_rng(0)
    assert geometry is not None
    pixels, (ra, dec, turn) = pixels_of(geometry), geometry.off_regions.T
    # Simulated Off counts have no place of their own.
    apart = np.flatnonzero(polar(geometry.centre, ra, dec)[0] > MISPLACED)
    if run.field is not None:
        places = run.field.draw(N_PLACES, rng)
    elif apart.size:
        region, (t, angle) = np.resize(apart, N_PLACES), pixels.place(rng.random(N_PLACES), rng)
        places = offset_by((ra[region], dec[region]), pixels.radius * t**0.5, angle + turn[region])
    else:
        return 0.0
    where = SkyCoord(*places, unit="deg").transform_to(halo.frame).spherical
    with np.errstate(all="ignore"):  # a shell takes roots where it is empty
        in_off = np.nan_to_num(halo(where.lon, where.lat).to_value(u.deg**-2)).mean()
    in_on = sky_shape(halo).image(pixels).share_in_region / pixels.areas.sum()
    return float(in_off / max(in_on, 1e-300))
