"""Turning point-like responses into full-enclosure ones."""

import astropy.units as u
import numpy as np
from gammapy.data import Observation
from gammapy.irf import (
    IRF,
    PSF3D,
    EffectiveAreaTable2D,
    EnergyDispersion2D,
    ParametricPSF,
    RadMax2D,
)

from ..likelihoods.direction import NO_DIRECTIONS
from ..likelihoods.psf_table import require_normalised, share_within, tabulate_psf
from ..utils.types import Array
from .conditions import CUT_FILE, cut_file
from .point_like import UNDONE, as_text, is_source_dependent


def attach_psf(observation: Observation, psf: PSF3D | ParametricPSF) -> Observation:
    """Give a point-like observation a PSF, and undo the ``RAD_MAX`` cut in its responses.

    A wide On region can then be used. The effective area is divided by the PSF's containment within
    ``RAD_MAX``. That cut depends on the reconstructed energy, so the containment is folded through
    the energy dispersion, which is corrected too.
    The run remembers its ``RAD_MAX``, so a `PSFLikelihood` with a ``scale`` has the area that a PSF
    of that width would have given.

    Parameters
    ----------
    observation : `~gammapy.data.Observation`
        With point-like responses, and events that are not cut in θ. It is not changed.
    psf : `~gammapy.irf.PSF3D`, `~gammapy.irf.PSFKing` or another Gammapy PSF response
        The PSF after all other cuts, against true energy and offset.

    Returns
    -------
    `~gammapy.data.Observation`
        With full-enclosure responses and no ``rad_max``.
    """
    aeff, edisp, rad_max = observation.aeff, observation.edisp, observation.rad_max
    if rad_max is None:
        raise ValueError(
            f"Run {observation.obs_id} is not point-like: it has no RAD_MAX to undo. To replace "
            "the PSF of a full-enclosure run, set observation.psf."
        )
    if is_source_dependent(aeff.meta, observation.events):
        raise ValueError(f"Run {observation.obs_id} {NO_DIRECTIONS}")
    if not (isinstance(aeff, EffectiveAreaTable2D) and isinstance(edisp, EnergyDispersion2D)):
        raise ValueError(
            f"Run {observation.obs_id} needs a tabulated effective area and energy dispersion."
        )
    if not (hasattr(psf, "containment") and hasattr(psf, "evaluate")):
        raise TypeError(
            "psf must be a Gammapy PSF response: a PSF3D, PSFKing or EnergyDependentMultiGaussPSF; "
            f"got {type(psf).__name__}."
        )
    migra = edisp.axes["migra"]

    def gains(irf: IRF) -> tuple[Array, Array]:
        """Return 1 / containment, and its mean over the dispersion, on a response's nodes."""
        energy, offsets = irf.axes["energy_true"].center.to_value("TeV"), irf.axes["offset"].center
        gain = np.stack(
            [_gain(psf, rad_max, energy, migra.center.value, at) for at in offsets], axis=-1
        )
        weight = (
            edisp.evaluate(
                energy_true=energy[:, None, None] * u.TeV,
                migra=migra.center[:, None],
                offset=offsets,
            ).value
            * migra.bin_width.value[:, None]
        )
        # Where the dispersion is empty, the reconstructed energy is taken to be the true one.
        weight = np.maximum(weight, 0)
        weight[:, np.abs(migra.center.value - 1).argmin()] += 1e-12
        return gain, (weight * gain).sum(axis=1) / weight.sum(axis=1)

    gain, mean = gains(edisp)
    energy, offset = aeff.axes["energy_true"].center.to_value("TeV"), aeff.axes["offset"].center[0]
    table = tabulate_psf(psf, energy, offset.to_value("deg"), None)
    require_normalised(psf, table, aeff.data[:, 0], str(observation.obs_id))
    area = _full_enclosure(aeff, gains(aeff)[1])
    area.meta[UNDONE] = as_text(rad_max)
    if path := cut_file(observation, aeff.meta):  # the copy no longer knows its file
        area.meta[CUT_FILE] = path
    return observation.copy(
        in_memory=True,
        aeff=area,
        edisp=_full_enclosure(edisp, gain / mean[:, None]),
        psf=psf,
        rad_max=None,
    )


def _gain(
    psf: PSF3D | ParametricPSF, rad_max: RadMax2D, energy: Array, migra: Array, offset: u.Quantity
) -> Array:
    """Return 1 / containment within RAD_MAX, as (true energy in TeV, migration)."""
    table = tabulate_psf(psf, energy, offset.to_value("deg"), None)
    radius = rad_max.evaluate(
        method="nearest", energy=energy[:, None] * migra * u.TeV, offset=offset
    )
    share = share_within(table, radius.to_value("deg"))
    if share.max() > 1.05 or share.max() < 0.05:
        raise ValueError(
            f"The PSF holds up to {share.max():.3g} of the events within RAD_MAX. Check its unit "
            "and that it is normalised to 1."
        )
    # No event passed a cut of zero, so there is nothing to scale.
    return np.divide(1, share, out=np.ones(share.shape), where=share > 0)


def _full_enclosure(irf: IRF, factor: Array) -> IRF:
    meta = {key: value for key, value in irf.meta.items() if key != "RAD_MAX"}
    meta["HDUCLAS3"] = "FULL-ENCLOSURE"
    return type(irf)(axes=irf.axes, data=irf.data * factor, unit=irf.unit, meta=meta)
