"""The analyses of public data that the tests check and the validation reports."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from gammapy.data import DataStore, EventList, Observations
from gammapy.estimators import FluxPointsEstimator, LightCurveEstimator
from gammapy.makers import WobbleRegionsFinder
from gammapy.maps import MapAxis
from gammapy.modeling.models import (
    GaussianSpatialModel,
    LogParabolaSpectralModel,
    PowerLawSpectralModel,
    SkyModel,
)
from regions import PointSkyRegion

from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilMaker,
    EnergyLikelihood,
    PSFLikelihood,
    attach_psf,
)
from gammapy_basil.simulation.instruments import magic_psf
from gammapy_basil.simulation.observation import TARGET
from gammapy_basil.simulation.reduction import circle, reduce

CRAB_RUNS = [23523, 23526, 23559, 23592]
CRAB_EDGES = np.geomspace(1, 25, 7) * u.TeV
EMPTY_RUNS = [
    20275,
    20734,
    21753,
    21851,
    22997,
    23143,
    23635,
    25345,
    26077,
    26850,
    27121,
    28341,
    29024,
    29177,
    29526,
]
MSH_RUNS = [20136, 20137, 20151, 20282, 20283, 20301, 20302, 20303]
MSH = SkyCoord(228.55, -59.17, unit="deg")
PKS = SkyCoord(329.71694, -30.22559, unit="deg")
FLARE_BAND = [0.5, 20] * u.TeV
MAGIC_AXIS = MapAxis.from_energy_bounds(10**1.8, 10**3.8, nbin=20, unit="GeV")


def hess_observations(numbers):
    store = DataStore.from_dir("$GAMMAPY_DATA/hess-dl3-dr1")
    return [run.copy(in_memory=True) for run in store.get_observations(list(numbers))]


def magic_observations():
    store = DataStore.from_dir("$GAMMAPY_DATA/magic/rad_max/data")
    return list(store.get_observations([5029747, 5029748], required_irf="point-like"))


def with_events(run, added, rng):
    """Return a copy of a run with more events, which take their times from its own."""
    events = run.events.table["RA", "DEC", "ENERGY", "TIME"]
    more = Table({name: added[name] for name in ("RA", "DEC", "ENERGY")})
    more["TIME"] = events["TIME"][rng.integers(len(events), size=len(more))]
    return run.copy(in_memory=True, events=EventList(vstack([events, more])))


def crab_model(amplitude=4.386e-11, alpha=2.333, beta=0.195):
    """By default, Gammapy's fit to the H.E.S.S. runs."""
    spectrum = LogParabolaSpectralModel(
        amplitude=f"{amplitude} cm-2 s-1 TeV-1", reference="1 TeV", alpha=alpha, beta=beta
    )
    return SkyModel(spectrum, name="crab")


def power_law(amplitude, index):
    return SkyModel(
        PowerLawSpectralModel(amplitude=f"{amplitude} cm-2 s-1 TeV-1", index=index), name="source"
    )


def compare(ours, theirs):
    """Return the largest difference in Gammapy's errors, and the ratio of √ΣTS."""
    pull = np.nanmax(np.abs(ours.norm.data - theirs.norm.data) / theirs.norm_err.data)
    return pull, np.sqrt(np.nansum(ours.ts.data) / np.nansum(theirs.ts.data))


def magic_datasets(observations, wide, maker=None):
    """Three wobble Off regions: of 0.28° with an attached PSF, or within RAD_MAX."""
    if wide:
        observations = [attach_psf(observation, magic_psf()) for observation in observations]
    datasets = reduce(
        observations,
        circle(0.28) if wide else PointSkyRegion(TARGET),
        maker,
        MAGIC_AXIS,
        axis_true=MapAxis.from_energy_bounds(0.01, 100, nbin=60, unit="TeV", name="energy_true"),
        containment_correction=wide,
        safe=False,
        region_finder=WobbleRegionsFinder(n_off_regions=3),
    )
    datasets.models = [crab_model(4.194e-11, 2.537, 0.146)]
    return datasets


def magic_points(observations):
    edges = MAGIC_AXIS.edges[::2]
    ours = BasilFluxPointsEstimator(edges).run(magic_datasets(observations, True, BasilMaker()))
    return ours, FluxPointsEstimator(edges).run(magic_datasets(observations, False))


def empty_fields(positions, likelihood=None):
    """Yield each H.E.S.S. run without a source, with datasets on a ring in its field."""
    for observation in hess_observations(EMPTY_RUNS):
        pointing = observation.get_pointing_icrs(observation.tmid)
        for angle in np.arange(positions) * 360 / positions:
            centre = pointing.directional_offset_by(angle * u.deg, 0.7 * u.deg)
            datasets = reduce([observation], circle(0.25, centre), BasilMaker(likelihood))
            datasets.models = [power_law(1e-12, 2.5)]
            yield observation, datasets


def empty_field_ts(positions):
    """Return the TS of ten points in each of the `empty_fields`."""
    estimator = BasilFluxPointsEstimator(np.geomspace(0.2, 20, 11) * u.TeV)
    ts = np.ravel([estimator.run(datasets).ts.data for _, datasets in empty_fields(positions)])
    return ts[np.isfinite(ts)]


def flare_night(likelihood=None):
    """Return the night of the PKS 2155-304 flare, and an estimator of its one-minute bins."""
    runs = hess_observations(range(33787, 33802))
    datasets = reduce(runs, circle(0.25, PKS), BasilMaker(likelihood))
    datasets.models = [power_law(2e-10, 3.4)]
    times = runs[0].tstart + np.arange(481) * u.min
    return datasets, BasilLightCurveEstimator(
        [times[i : i + 2] for i in range(480)],
        energy_edges=FLARE_BAND,
        selection_optional=["errn-errp", "ul"],
    )


def msh_datasets(observations):
    """MSH 15-52 in 0.3°, scored as an elongated Gaussian of about its size."""
    shape = GaussianSpatialModel.from_position(MSH, sigma="0.11 deg", e=0.85, phi="150 deg")
    maker = BasilMaker(PSFLikelihood(shape) * EnergyLikelihood())
    datasets = reduce(observations, circle(0.3, MSH), maker)
    datasets.models = [power_law(5.7e-12, 2.27)]
    return datasets


def flare_bins(observations, minutes):
    """Bins from the start of each run, so that Gammapy can reduce each on its own."""
    step = minutes * u.min
    return [
        (run.gti.time_start[0] + index * step, run.gti.time_start[0] + (index + 1) * step)
        for run in observations
        for index in range(int(run.gti.time_sum / step))
    ]


def flare_curves(observations, radius=0.11):
    """PKS 2155-304 in five-minute bins: ours, and Gammapy's with one reduction per bin."""
    bins, edges, model = flare_bins(observations, 5), FLARE_BAND, power_law(2e-10, 3.4)
    datasets = reduce(observations, circle(0.25, PKS), BasilMaker())
    pieces = Observations(observations).select_time(bins)
    for index, piece in enumerate(pieces):
        piece.obs_id = index
    cut = reduce(pieces, circle(radius, PKS))
    datasets.models = cut.models = [model]
    options = {"time_intervals": bins, "energy_edges": edges}
    return BasilLightCurveEstimator(**options).run(datasets), LightCurveEstimator(**options).run(
        cut
    )
