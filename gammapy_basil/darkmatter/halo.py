"""Whether these data can tell a halo's share in the On region."""

from collections.abc import Sequence

from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import SkyModel

from ..forward.fluxes import folds_with_own_psf
from ..forward.placement import MISPLACED, Placement
from ..likelihoods.sky_shape import sky_shape


def check_halo(
    source: SkyModel,
    name: str,
    datasets: Sequence[SpectrumDatasetOnOff],
    placements: Sequence[Placement],
) -> None:
    """Raise if a halo cannot be folded with a PSF.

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
