import copy
from typing import NamedTuple

import astropy.units as u
import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table
from click.testing import CliRunner
from gammapy.datasets import Datasets
from gammapy.modeling.models import Models, PointSpatialModel, PowerLawSpectralModel, SkyModel
from matplotlib.figure import Figure
from scipy import stats

from gammapy_basil import BasilFluxPoints
from gammapy_basil.cli import main
from gammapy_basil.simulation.observation import START, TARGET, plan_observation, sample_observation

INJECTED = PowerLawSpectralModel(amplitude="6e-11 cm-2 s-1 TeV-1", index=2.3)
SETTINGS = {
    "observations": {"obs_ids": [1, 2]},
    "datasets": {
        "type": "1d",
        "geom": {
            "axes": {
                "energy": {"min": "0.5 TeV", "max": "8 TeV", "nbins": 8},
                "energy_true": {"min": "0.2 TeV", "max": "20 TeV", "nbins": 30},
            }
        },
        "on_region": {
            "frame": "icrs",
            "lon": "83.63308 deg",
            "lat": "22.0145 deg",
            "radius": "0.25 deg",
        },
        "background": {"method": "reflected"},
        "safe_mask": {"methods": ["aeff-max"]},
    },
    "flux_points": {"energy": {"min": "0.5 TeV", "max": "8 TeV", "nbins": 2}, "source": "crab"},
}
ONE_RUN = {"observations.obs_ids": [1]}


class Outcome(NamedTuple):
    code: int
    stdout: str
    stderr: str
    folder: object

    @property
    def points(self):
        assert self.code == 0, self.stderr
        return BasilFluxPoints.read(self.folder / "flux_points.fits")

    @property
    def datasets(self):
        assert self.code == 0, self.stderr
        return Datasets.read(self.folder / "datasets" / "datasets.yaml")


def settings(store, changes=None):
    """Return the test's config, with values replaced by dotted key."""
    result = copy.deepcopy(SETTINGS)
    for key, value in {"observations.datastore": str(store), **(changes or {})}.items():
        *parents, name = key.split(".")
        section = result
        for parent in parents:
            section = section.setdefault(parent, {})
        section[name] = value
    return result


def invoke(config, folder, *options):
    arguments = ["run", config, "--output", folder, *options]
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    return Outcome(result.exit_code, result.stdout, result.stderr, folder)


def pulls(points, spectrum):
    """Return the truth's distance from each point, in standard deviations of its posterior.

    An error bar would not do: that of a point with few events shrinks when their count is low.
    """
    true = spectrum.integral(points.energy_min, points.energy_max) / points.flux_ref.ravel()
    posteriors = np.reshape(points.posteriors, (-1, true.size))
    below = [[p.cdf(x) for p, x in zip(row, true.to_value(""), strict=True)] for row in posteriors]
    return stats.norm.isf(below).ravel()


def is_by_chance(pulls):
    """Return whether pulls are as small as they would be for 999 seeds in 1000."""
    return np.abs(pulls).max() < stats.norm.isf(1e-3 / 2 / np.size(pulls))


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """Simulated runs: 1 and 2 are sound, 3 has no PSF, and 4 points straight at the source.

    Run 2 has no background model, which an On/Off analysis does not need.
    """
    folder = tmp_path_factory.mktemp("store") / "données 2020"
    folder.mkdir()
    model = SkyModel(INJECTED, PointSpatialModel.from_position(TARGET), name="source")
    rng = np.random.default_rng(0)
    for run in (1, 2):
        plan = plan_observation(30 * u.min, obs_id=run, start=START + run * u.h)
        observation = sample_observation(plan, model, seed=run)
        events = observation.events.table
        is_signal = events["MC_ID"] == 1
        events["GAMMANESS"] = rng.beta(np.where(is_signal, 4, 1), np.where(is_signal, 1, 4))
        observation.write(folder / f"{run}.fits")
    for run, changes in ((3, {}), (4, {"RA_PNT": TARGET.ra.deg, "DEC_PNT": TARGET.dec.deg})):
        with fits.open(folder / "1.fits") as hdulist:
            hdulist["EVENTS"].header.update(OBS_ID=run, **changes)
            hdulist.writeto(folder / f"{run}.fits")

    rows = [
        (run, kind, cls, ".", f"{run}.fits", name)
        for run in (1, 2, 3, 4)
        for kind, cls, name in (
            ("events", "events", "EVENTS"),
            ("gti", "gti", "GTI"),
            ("aeff", "aeff_2d", "EFFECTIVE AREA"),
            ("edisp", "edisp_2d", "ENERGY DISPERSION"),
            ("psf", "psf_king", "PSF_2D_KING"),
            ("bkg", "bkg_2d", "BACKGROUND"),
        )
        if (run, kind) not in ((3, "psf"), (2, "bkg"))
    ]
    names = ("OBS_ID", "HDU_TYPE", "HDU_CLASS", "FILE_DIR", "FILE_NAME", "HDU_NAME")
    Table(rows=rows, names=names).write(folder / "hdu-index.fits.gz")
    headers = [fits.getheader(folder / f"{run}.fits", "EVENTS") for run in (1, 2, 3, 4)]
    index = Table([{key: h[key] for key in ("OBS_ID", "RA_PNT", "DEC_PNT")} for h in headers])
    index["RA_PNT"].unit = index["DEC_PNT"].unit = "deg"
    index.write(folder / "obs-index.fits.gz")
    return folder


def _blank_pictures(patch):
    patch.setattr(Figure, "savefig", lambda self, path, **options: path.touch())


@pytest.fixture
def blank_pictures(monkeypatch):
    """Save the time that it takes to render them."""
    _blank_pictures(monkeypatch)


def _run(store, folder, changes, *options):
    (folder / "config.yaml").write_text(yaml.safe_dump(settings(store, changes)))
    return invoke(folder / "config.yaml", folder / "results" / "crab", *options)


@pytest.fixture
def run(store, tmp_path):
    return lambda changes=None, *options: _run(store, tmp_path, changes, *options)


@pytest.fixture(scope="session")
def truth(tmp_path_factory):
    """A file with the simulated spectrum, frozen."""
    path = tmp_path_factory.mktemp("truth") / "truth.yaml"
    frozen = SkyModel(INJECTED.copy(), name="crab")
    frozen.freeze()
    Models([frozen]).write(path)
    return path


@pytest.fixture
def brief(run, truth):
    """Like ``run``, but for one run and without a fit, which saves most of the time."""
    return lambda changes=None, *more: run(ONE_RUN | (changes or {}), "--model", truth, *more)


@pytest.fixture(scope="session")
def plain(store, tmp_path_factory):
    """What ``run`` gives with no change, in a folder whose name Gammapy would expand."""
    folder = tmp_path_factory.mktemp("plain")
    (folder / "config.yaml").write_text(yaml.safe_dump(settings(store)))
    (folder / "a$PLACE").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PLACE", "b")
        return invoke(folder / "config.yaml", folder / "a$PLACE")


@pytest.fixture(scope="session")
def plain_brief(store, truth, tmp_path_factory):
    """What ``brief`` gives with no change."""
    with pytest.MonkeyPatch.context() as patch:
        _blank_pictures(patch)
        return _run(store, tmp_path_factory.mktemp("brief"), ONE_RUN, "--model", truth)
