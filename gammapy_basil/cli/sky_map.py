"""``gammapy-basil map``: from a config file or a data folder to a map and its sources."""

from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import click
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from gammapy.analysis import AnalysisConfig
from gammapy.data import Observation
from gammapy.makers import SafeMaskMaker
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling.models import PowerLawSpectralModel
from regions import CircleSkyRegion, SkyRegion
from scipy.spatial import KDTree

from ..likelihoods.template import TemplateLikelihood
from ..makers.field import USUAL_OFFSET
from ..makers.psf import attach_psf
from ..maps.alerts import Alert, alert_of
from ..maps.estimator import BasilMapEstimator
from ..maps.result import MARKED, BasilFluxMaps
from ..maps.within import Within
from ..utils.files import versions
from ..utils.sky import angles_of, distances, icrs_of, unit_vectors
from ..utils.types import Array
from . import report
from .config import check_axis, drop_default_axes, is_set, read_any_config
from .console import blame
from .observations import open_store, require_needed_responses, select_observations
from .output import staged
from .psf import read_psf
from .settings import energy_edges

RESULTS = "maps.fits", "maps_model.yaml", "sources.ecsv", "map_summary.txt", *report.pictures("map")
#: In deg: a pixel's side, how far a map reaches beyond a region, and the most that it reaches from
#: its centre unless a width is stated.
BINSZ, MARGIN, WIDEST = 0.025, 0.5, 10.0
#: A run counts for an alert if its field holds this much of the probability.
WORTH_MAPPING = 1e-3


class MapChoices(NamedTuple):
    """The command's options that bear on the result. Angles are in deg."""

    runs: tuple[int, ...]
    region: tuple[float, float, float] | None
    alert: Path | None
    width: float | None
    binsz: float | None
    spectral_index: float
    template: Path | None
    psf: Path | None


def run_map(
    data: Path,
    output: Path,
    choices: MapChoices,
    n_jobs: int | None,
    overwrite: bool,
    messages: list[str],
) -> None:
    """Map, search and write. ``messages`` fills with the warnings meanwhile."""
    config = AnalysisConfig() if data.is_dir() else read_any_config(data)
    if data.is_dir():
        config.observations.datastore = data
        drop_default_axes(config)
    if choices.runs:
        config.observations.obs_ids, config.observations.obs_file = list(choices.runs), None
    psf = None if choices.psf is None else read_psf(choices.psf)
    with blame("--template"):
        template = TemplateLikelihood.read(choices.template) if choices.template else None
    within = _within(choices)
    require_needed_responses(config, psf is not None)

    with staged(output, RESULTS, overwrite) as folder:
        _keep_runs_on(within, config)
        runs = [x if psf is None else attach_psf(x, psf) for x in select_observations(config)]
        estimator = BasilMapEstimator(
            _geom(config, choices, within, runs),
            PowerLawSpectralModel(index=choices.spectral_index),
            template=template,
            safe_mask=_safe_mask(config),
            n_jobs=n_jobs or config.general.n_jobs,
        )
        maps = estimator.run(runs)
        sought = within if isinstance(within, SkyRegion) else choices.alert
        text = _results(maps, sought)
        # Gammapy's reader needs the model's lasting path, which the scratch folder's is not.
        _write_maps(maps, folder, output)
        maps.sources(sought).write(folder / "sources.ecsv")
        with report.picture(folder, "map"):
            maps.plot_sources(sought)
        options = [f"{name}: {value}" for name, value in choices._asdict().items()]
        summary = [", ".join(map(" ".join, versions().items())), text]
        summary += [
            *(f"Warning: {x}" for x in messages),
            "\n  ".join([f"Data: {data.resolve()}", *options]),
        ]
        (folder / "map_summary.txt").write_text("\n\n".join(summary) + "\n", encoding="utf-8")
    click.echo(text)
    click.echo(f"Results written to {output}", err=True)


def _write_maps(maps: BasilFluxMaps, folder: Path, output: Path) -> None:
    """Write some ``maps`` to a ``folder``, whose files will move to ``output``."""
    maps.write(folder / "maps.fits", folder / "maps_model.yaml")
    lasting = (output / "maps_model.yaml").absolute().as_posix()
    fits.setval(folder / "maps.fits", "MODEL", value=lasting.encode("ascii", "replace").decode())


def _within(choices: MapChoices) -> CircleSkyRegion | Alert | None:
    if choices.region and choices.alert:
        raise ValueError("--region and --alert both say where the source is. Keep one.")
    if choices.alert:
        with blame(f"--alert {choices.alert}"):
            return alert_of(choices.alert)
    if not choices.region:
        return None
    ra, dec, radius = choices.region
    if not (np.isfinite(ra) and abs(dec) <= 90 and 0 < radius < 90):
        raise ValueError(
            "--region takes RA, Dec and a radius in deg, such as 83.6 22.0 1; got "
            f"{ra:g} {dec:g} {radius:g}."
        )
    return CircleSkyRegion(SkyCoord(ra, dec, unit="deg"), radius * u.deg)


def _keep_runs_on(within: CircleSkyRegion | Alert | None, config: AnalysisConfig) -> None:
    """Select the runs that see where the source may be, unless the ``config`` selects any."""
    settings = config.observations
    if within is None or settings.obs_ids or settings.obs_file:
        return
    table = open_store(settings.datastore).obs_table
    if table is None:  # `select_observations` says so
        return
    pointings = SkyCoord(table["RA_PNT"], table["DEC_PNT"], unit="deg")
    if isinstance(within, Alert):
        is_near = _share_in_fields(within, pointings) > WORTH_MAPPING
    else:
        is_near = (pointings.separation(within.center) - within.radius).deg < USUAL_OFFSET
    if not is_near.any():
        raise ValueError(
            f"No run in {settings.datastore} points within {USUAL_OFFSET:g} deg of the region or "
            "the alert. Check its position, which is ICRS."
        )
    settings.obs_ids = np.asarray(table["OBS_ID"])[is_near].tolist()


def _share_in_fields(alert: Alert, pointings: SkyCoord) -> Array:
    """Return about how much of an ``alert`` lies in the field of each of some ``pointings``."""
    centres, shares = alert.cells(alert.probability > 0)
    cells = KDTree(unit_vectors(centres.icrs.ra.deg, centres.icrs.dec.deg))
    near = cells.query_ball_point(
        unit_vectors(pointings.ra.deg, pointings.dec.deg), np.radians(USUAL_OFFSET)
    )
    # A cell may be wider than a field.
    of_wide = alert.density_at(pointings) * np.pi * USUAL_OFFSET**2
    return np.maximum([shares[each].sum() for each in near], of_wide)


def _geom(
    config: AnalysisConfig,
    choices: MapChoices,
    within: CircleSkyRegion | Alert | None,
    runs: list[Observation],
) -> WcsGeom:
    """Return the pixels: about a region, as the ``config`` has them, or else of all the fields."""
    wcs, key = config.datasets.geom.wcs, "datasets.geom.axes.energy"
    if isinstance(within, CircleSkyRegion):
        centre, width = within.center, 2 * (within.radius.to_value("deg") + MARGIN)
    elif wcs.skydir.lon is not None and wcs.skydir.lat is not None:
        centre = SkyCoord(wcs.skydir.lon, wcs.skydir.lat, frame=wcs.skydir.frame or "icrs")
        width = wcs.width.width.to_value("deg"), wcs.width.height.to_value("deg")
    else:
        pointings = np.array([unit_vectors(*icrs_of(x.get_pointing_icrs(x.tmid))) for x in runs])
        middle = pointings.mean(axis=0) / np.linalg.norm(pointings.mean(axis=0))
        reach = distances(pointings, middle).max()
        if not (reach < WIDEST or choices.width):
            raise ValueError(
                f"The runs point up to {reach:.0f} deg from their middle. Choose those of one "
                "field with --run or --region, or state --width."
            )
        centre, width = SkyCoord(*angles_of(middle), unit="deg"), 2 * (reach + USUAL_OFFSET)
    binsz = wcs.binsize.to_value("deg") if "binsize" in wcs.model_fields_set else BINSZ
    axes = []
    if is_set(config, key, optional=True):
        check_axis(config, key)
        axes = [MapAxis.from_energy_edges(energy_edges(config.datasets.geom.axes.energy)[[0, -1]])]
    width, binsz = choices.width or width, choices.binsz or binsz
    return WcsGeom.create(
        skydir=centre, width=width, binsz=binsz, frame=centre.frame.name, axes=axes
    )


def _safe_mask(config: AnalysisConfig) -> SafeMaskMaker | None:
    settings = config.datasets.safe_mask
    if not settings.model_fields_set:
        return None
    with blame("datasets.safe_mask"):
        return SafeMaskMaker(methods=settings.methods, **settings.parameters)


def _results(maps: BasilFluxMaps, within: Within) -> str:
    table = maps.sources(within)
    columns = {
        "RA [deg]": ("ra", ".4f"),
        "Dec [deg]": ("dec", ".4f"),
        "68% radius [deg]": ("position_err", ".4f"),
        "sqrt(TS)": ("sqrt_ts", ".1f"),
        "p after trials": ("p_value", ".2g"),
        "flux": ("flux", ".3g"),
        "error": ("flux_err", ".2g"),
    }
    parts = [
        f"Runs: {', '.join(maps.meta['provenance']['runs'])}",
        "Fluxes are in cm-2 s-1, from {e_min_TeV:.3g} to {e_max_TeV:.3g} TeV, "
        "for an index of {index:g}.\n".format(
            index=maps.reference_spectral_model.index.value, **table.meta
        )
        + report.table(
            [report.number_column(x, np.array(table[y]), z) for x, (y, z) in columns.items()]
        ),
    ]
    if within is not None:
        what = "region" if isinstance(within, SkyRegion) else "probability"
        parts.append(f"The runs cover {table.meta['observed']:.0%} of the {what}.")
    if table["p_value"][0] > MARKED:
        limit = maps.upper_limit(within).flux_ul.value
        parts.append(
            f"No peak reaches 3 sigma after trials. The 95.45% limit there is {limit:.3g} cm-2 s-1."
        )
    else:
        parts.append(f"The plot marks the peaks with p < {MARKED}, which is 3 sigma after trials.")
    return "\n\n".join(parts)
