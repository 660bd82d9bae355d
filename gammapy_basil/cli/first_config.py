"""``gammapy-basil config``: a first config file, from a data folder and a position."""

from pathlib import Path

import astropy.units as u
import click
import numpy as np
import yaml
from astropy.coordinates import SkyCoord
from gammapy.analysis import AnalysisConfig
from gammapy.data import Observation

from ..maps.safe_range import LEAST_AREA, safe_energies
from ..utils.files import Content, atomic
from .observations import leave_out, open_store, select_observations

#: In deg: how far from the source a run may point, and the usual On region's radius.
FARTHEST, USUAL_RADIUS = 1.7, 0.25
#: The region reaches this many times the PSF's 68% radius at the threshold, up to a limit in deg.
PSF_RADII, WIDEST = 2.0, 0.4
#: Reflected regions need an offset of this many of their radii.
FOR_REFLECTION = 1.5
#: The flux points per decade, and the last one's end lies above all but so many of the events.
PER_DECADE, EVENTS_ABOVE = 4, 3


def write_config(
    data: Path, ra: float, dec: float, name: str, output: Path, overwrite: bool
) -> None:
    """Choose the runs, the region and the energies for a source at ``ra`` and ``dec`` in deg."""
    if not (np.isfinite(ra) and abs(dec) <= 90):
        raise ValueError(
            f"--position takes RA and Dec in deg, such as 83.63 22.01; got {ra} {dec}."
        )
    if output.exists() and not overwrite:
        raise FileExistsError(f"{output} exists. Pass --overwrite, or choose another --output.")
    position, runs, ranges = SkyCoord(ra, dec, unit="deg"), [], []
    for run in _runs_near(data, position):
        if safe := safe_energies(run, None, _offset(run, position)):
            runs.append(run)
            ranges.append(safe)
        else:
            leave_out([run.obs_id], "its responses do not reach the source.")
    if not runs:
        raise ValueError(f"No run in {data} has responses at that position. Check --position.")

    low, top = min(each[0] for each in ranges), max(each[1] for each in ranges)
    radius = _radius(runs, position, low)
    is_wobble = min(_offset(run, position) for run in runs) >= FOR_REFLECTION * radius
    region = {"frame": "icrs", "lon": f"{ra} deg", "lat": f"{dec} deg", "radius": f"{radius:g} deg"}
    settings = {
        "observations": {
            "datastore": str(data.resolve()),
            "obs_ids": [int(x.obs_id) for x in runs],
        },
        "datasets": {
            "on_region": region,
            "background": {"method": "reflected" if is_wobble else "fov_background"},
            "safe_mask": {
                "methods": ["aeff-max"],
                "parameters": {"aeff_percent": 100 * LEAST_AREA},
            },
        },
        "flux_points": {"energy": _points(runs, position, radius, low, top), "source": name},
    }
    text = yaml.safe_dump(settings, default_flow_style=None, sort_keys=False, allow_unicode=True)
    with atomic(output, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")

    hours = u.Quantity([run.observation_live_time_duration for run in runs]).sum().to_value("h")
    needs_psf = any(run.rad_max is not None and not run.rad_max.is_fixed_rad_max for run in runs)
    click.echo(f"{len(runs)} runs, {hours:.3g} h. Look through the file, and then run:")
    click.echo(f"  gammapy-basil run {output} --output results" + " --psf FILE" * needs_psf)


def _runs_near(data: Path, position: SkyCoord) -> list[Observation]:
    config, table = AnalysisConfig(), open_store(data).obs_table
    config.observations.datastore, config.observations.required_irf = data, ["aeff", "edisp"]
    if table is not None:  # or else `select_observations` says so
        offsets = SkyCoord(table["RA_PNT"], table["DEC_PNT"], unit="deg").separation(position).deg
        if offsets.min() > FARTHEST:
            raise ValueError(
                f"No run in {data} points within {FARTHEST} deg of that position: the nearest is "
                f"{offsets.min():.1f} deg away. Check --position, which is ICRS."
            )
        config.observations.obs_ids = np.asarray(table["OBS_ID"])[offsets <= FARTHEST].tolist()
    return select_observations(config)


def _offset(run: Observation, position: SkyCoord) -> float:
    return float(run.get_pointing_icrs(run.tmid).separation(position).deg)


def _radius(runs: list[Observation], position: SkyCoord, threshold: float) -> float:
    """Return an On radius in deg that holds the source's light from a ``threshold`` in TeV."""
    cuts = [run.rad_max for run in runs]
    if all(each is not None and each.is_fixed_rad_max for each in cuts):  # the responses' own
        return float(cuts[0].quantity.to_value("deg").flat[0])
    at = {"energy_true": threshold * u.TeV}
    radii = [
        psf.containment_radius(0.68, offset=_offset(run, position) * u.deg, **at).to_value("deg")
        for run in runs
        if (psf := run.psf) is not None
    ]
    return round(float(np.clip(PSF_RADII * np.median(radii or 0), USUAL_RADIUS, WIDEST)), 2)


def _points(
    runs: list[Observation], position: SkyCoord, radius: float, low: float, top: float
) -> Content:
    """Return the flux points' axis: from a ``low`` energy to the last events, or a ``top``."""
    events = (run.events for run in runs)
    energies = np.sort(
        np.concatenate(
            [x.energy[x.radec.separation(position).deg < radius].to_value("TeV") for x in events]
        )
    )
    high = min(energies[-EVENTS_ABOVE:].min(initial=top), top)
    first = int(np.ceil(PER_DECADE * np.log10(low) - 1e-6))
    last = max(int(np.ceil(PER_DECADE * np.log10(high) - 1e-6)), first + 1)
    ends = (f"{10 ** (step / PER_DECADE):.6g} TeV" for step in (first, last))
    return dict(zip(("min", "max"), ends, strict=True)) | {"nbins": last - first}
