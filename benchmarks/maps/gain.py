"""A faint source in a map, against Gammapy's maps and against the best cuts."""

import astropy.units as u
import numpy as np
from gammapy.data import EventList
from gammapy.estimators import ExcessMapEstimator
from gammapy.maps import WcsGeom
from gammapy.modeling.models import PointSpatialModel, SkyModel
from gammapy.stats import WStatCountsStatistic
from scipy import stats

from benchmarks.gains.three_d import inject
from benchmarks.reporting import bootstrap, plus_minus, report, run_parts
from testbed import fields, gammapy_maps, real_data
from testbed.fields import Beacon

#: In deg: the map's width and pixel, the sources' offset, and how near to one its peak is sought.
WIDTH, PIXEL, OFFSET, NEAR = 3.0, 0.04, 0.8, 0.06
#: Each source has about 7% of the Crab's flux, and so many are put into each run.
SPECTRUM, N_SOURCES = real_data.power_law(2.6e-12, 2.5).spectral_model, 4
RADII = 0.07, 0.1, 0.14
#: Each method's √TS is scaled until this share of the empty pixels is where chance would put it.
FALSE_ALARMS = 0.005
NAMES = ["BASiL", "`TSMapEstimator`", *(f"`ExcessMapEstimator`, {x}°" for x in RADII)]


@np.errstate(over="ignore", invalid="ignore")  # in Gammapy's exposure, which √TS does not need
def images(run, geom, dataset):
    """Return the √TS of each of the `NAMES`."""
    counted = (ExcessMapEstimator(x * u.deg, selection_optional=[]).run(dataset) for x in RADII)
    every = fields.mapped([run], geom), gammapy_maps.ts_map(dataset), *counted
    return np.array([maps.sqrt_ts.data[0] for maps in every])


def with_source(run, position, rng):
    """Return a ``run`` with a source that Gammapy draws, in pixels far finer than the PSF."""
    geom = WcsGeom.create(skydir=position, width=0.9, binsz=0.01)
    dataset = gammapy_maps.reduced(run, geom, ["counts", "exposure", "psf", "edisp"])
    dataset.models = [SkyModel(SPECTRUM, PointSpatialModel.from_position(position))]
    return inject(run, dataset, rng)


def in_one_run(run, rng):
    """Return the images without sources, and with them √TS as (source, method)."""
    pointing = run.get_pointing_icrs(run.tmid)
    geom = WcsGeom.create(skydir=pointing, width=WIDTH, binsz=PIXEL)
    # Gammapy's background is scaled to the field without the sources, which favours it.
    dataset = gammapy_maps.with_background([run], geom)
    empty = images(run, geom, dataset)
    angles = (rng.random() + np.arange(N_SOURCES) / N_SOURCES) * 360 * u.deg
    positions = pointing.directional_offset_by(angles, OFFSET * u.deg)
    for position in positions:
        run = with_source(run, position, rng)
    dataset.counts = gammapy_maps.reduced(run, geom, ["counts", "exposure"]).counts
    full = images(run, geom, dataset)
    peaks = [full[:, geom.separation(x).deg < NEAR].max(axis=1) for x in positions]
    return empty[:, geom.separation(pointing).deg < WIDTH / 2], peaks


def report_real():
    rng = np.random.default_rng(0)
    results = [in_one_run(x, rng) for x in real_data.hess_observations(real_data.EMPTY_RUNS)]
    empty, peaks = (np.array(each) for each in zip(*results, strict=True))

    def calibrated(empty, peaks):
        passed = np.nanquantile(empty, 1 - FALSE_ALARMS, axis=(0, 2))
        return peaks.mean(axis=(0, 1)) * stats.norm.isf(FALSE_ALARMS) / passed

    gains = bootstrap(lambda *both: (x := calibrated(*both))[0] / x, empty, peaks)
    columns = peaks.mean(axis=(0, 1)), np.nanmax(empty, 2).mean(0), calibrated(empty, peaks)
    rows = [
        [name, *(f"{x[i]:.2f}" for x in columns), plus_minus(gains[0][i], gains[1][i], 2) * (i > 0)]
        for i, name in enumerate(NAMES)
    ]
    header = ["Map", "√TS", "Highest peak without it", "√TS at equal false alarms", "Our gain"]
    footer = f"Means of {peaks[..., 0].size} simulated sources in {len(peaks)} real runs."
    report("map_gain", header, rows, footer)


def counted(run, position):
    """Return Li and Ma's significance for each of some radii, against the ring at that offset."""
    events, pointing = run.events.radec, run.get_pointing_icrs(run.tmid)
    theta, offset = events.separation(position).deg, position.separation(pointing).deg
    in_ring = abs(events.separation(pointing).deg - offset) < 0.1
    angle = (pointing.position_angle(events) - pointing.position_angle(position)).wrap_at("180d")
    n_off, area = np.sum(in_ring & (abs(angle.deg) > 45)), 0.75 * 2 * np.pi * offset * 0.2
    return [
        float(WStatCountsStatistic(np.sum(theta < x), n_off, np.pi * x**2 / area).sqrt_ts)
        for x in RADII
    ]


def report_gammaness(size=30):
    rng, cuts, rows = np.random.default_rng(0), (0.5, 0.6, 0.7, 0.8, 0.9), []
    for background, events in (100_000, 130), (3000, 30):
        beacon, trials = Beacon(0.6, events), []
        geom = fields.square(0.05, 0.05, beacon.place)
        for _ in range(size):
            run = fields.observed(background, [beacon], rng)
            table = run.events.table
            kept = [
                run.copy(in_memory=True, events=EventList(table[table["GAMMANESS"] > x]))
                for x in cuts
            ]
            weighed = fields.mapped([run], geom, template=fields.template())
            maps = [weighed, *(fields.mapped([each], geom) for each in kept)]
            by_counting = np.ravel([counted(each, beacon.position) for each in kept])
            trials.append(np.r_[[each.sqrt_ts.data.item() for each in maps], by_counting])

        def times(trials):
            ours, *others = trials.mean(axis=0)
            return (ours / np.array([max(others[len(cuts) :]), max(others[: len(cuts)])])) ** -2

        shares = (plus_minus(*x, 2) for x in zip(*bootstrap(times, np.array(trials)), strict=True))
        rows.append([f"{background:,}", f"{np.mean(trials, axis=0)[0]:.1f}", *shares])
    header = ["Events", "√TS", "Time, over the best cuts'", "Over our own map's after the best cut"]
    report("map_gammaness", header, rows, f"From {size} simulations, with TS as the time.")


if __name__ == "__main__":
    run_parts(globals())
