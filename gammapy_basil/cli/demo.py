"""``gammapy-basil demo``: BASiL beside Gammapy's cut analysis, on real or simulated data."""

import os
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import astropy.units as u
import click
import numpy as np
from gammapy.data import DataStore, Observation
from gammapy.estimators import FluxPointsEstimator
from gammapy.modeling import Fit
from gammapy.modeling.models import (
    LogParabolaSpectralModel,
    PointSpatialModel,
    SkyModel,
    SpectralModel,
)

from ..estimators.estimate import probability_within
from ..estimators.sed import BasilFluxPointsEstimator
from ..makers.core import BasilMaker
from ..simulation.observation import TARGET, plan_observation, sample_observation
from ..simulation.reduction import circle, reduce
from . import report
from .output import staged

CRAB_RUNS = [23523, 23526, 23559, 23592]
#: On radii in deg: the θ² cut of Gammapy's tutorials, and a region that cuts next to nothing.
CUT, WIDE = 0.11, 0.25
EDGES = np.geomspace(1, 25, 7) * u.TeV


class Data(NamedTuple):
    """The demo's observations, and how to speak of them."""

    observations: list[Observation]
    title: str
    note: str
    credit: str
    #: The true spectrum, if it is known.
    injected: SpectralModel | None = None


FILES = "flux_points.fits", *report.pictures("violin")


def _crab_like() -> SkyModel:
    spectrum = LogParabolaSpectralModel(
        amplitude="4e-11 cm-2 s-1 TeV-1", reference="1 TeV", alpha=2.4, beta=0.1
    )
    return SkyModel(spectrum, name="source")


def _hess_crab() -> Data | None:
    """Return the Crab runs, if ``$GAMMAPY_DATA`` holds all their files."""
    root = os.environ.get("GAMMAPY_DATA")
    if not root or not Path(root, "hess-dl3-dr1", "hdu-index.fits.gz").is_file():
        return None
    store = DataStore.from_dir(Path(root, "hess-dl3-dr1"))
    if not all(
        run in store.obs_ids and store.hdu_table.hdu_location(run, "events").path().is_file()
        for run in CRAB_RUNS
    ):
        return None
    return Data(
        list(store.get_observations(CRAB_RUNS, required_irf=["aeff", "edisp", "psf"])),
        "Crab Nebula, four H.E.S.S. runs",
        "This work made use of data from the H.E.S.S. DL3 public test data release 1\n"
        "(HESS DL3 DR1, H.E.S.S. collaboration, 2018).",
        "Data: HESS DL3 DR1, H.E.S.S. collaboration",
    )


def _simulated() -> Data:
    model = _crab_like()
    model.spatial_model = PointSpatialModel.from_position(TARGET)
    return Data(
        [sample_observation(plan_observation(2 * u.h), model, seed=0)],
        "Simulated Crab-like source, 2 h",
        "These data are simulated, with Gammapy's event sampler and analytic responses.\n"
        "For the H.E.S.S. Crab, run `gammapy download datasets` and set GAMMAPY_DATA as it says.",
        "Simulated events, analytic responses",
        model.spectral_model,
    )


def run_demo(output: Path) -> None:
    """Print both sets of points, and write BASiL's with a figure."""
    with staged(output, FILES, overwrite=True) as folder:
        data = _hess_crab() or _simulated()
        click.echo(f"{data.title}\n{data.note}\n")
        wide = reduce(data.observations, circle(WIDE), BasilMaker()).stack_reduce()
        cut = reduce(data.observations, circle(CUT))
        model = _crab_like()
        wide.models = [model]
        if not Fit().run([wide]).success:
            raise RuntimeError("The spectral fit failed. Check the files in $GAMMAPY_DATA.")
        cut.models = [model.copy(name=model.name)]  # one reference shape, so the points compare

        wanted = ["errn-errp", "ul"]
        points = BasilFluxPointsEstimator(EDGES, selection_optional=wanted).run(wide)
        # Gammapy's limit is one-sided, so this is our level.
        limit_level = probability_within(points.n_sigma_ul)
        one_sided = NormalDist().inv_cdf(limit_level)
        estimator = FluxPointsEstimator(EDGES, selection_optional=wanted, n_sigma_ul=one_sided)
        standard = estimator.run(cut)
        points.write(folder / "flux_points.fits")
        report.save_violins(
            folder,
            points,
            data.title,
            label=f"BASiL posterior, mode and 68% interval (θ < {WIDE}°)",
            curve=(model.spectral_model, "Log-parabola, BASiL fit")
            if data.injected is None
            else (data.injected, "Injected spectrum"),
            others=(standard, f"Gammapy (θ < {CUT}°), shifted by 4% in energy"),
            credit=data.credit,
        )

    columns = [
        report.energy_column(points),
        *report.flux_columns(points, f"BASiL, {WIDE} deg"),
        *report.flux_columns(standard, f"Gammapy, {CUT} deg"),
    ]
    ours, theirs = (np.sqrt(np.nansum(each.ts.data)) for each in (points, standard))
    click.echo(
        f"{report.FLUX}, with 68% intervals or {limit_level:.2%} limits:\n{report.table(columns)}\n"
    )
    click.echo(
        f"sqrt(sum of TS): BASiL {ours:.1f}, Gammapy {theirs:.1f}, ratio {ours / theirs:.2f}"
    )
    written = [output / name for name in FILES]
    click.echo(f"Wrote {' and '.join(str(path) for path in written if path.exists())}")
