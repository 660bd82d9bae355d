"""Whether a map finds sources where they are, with their fluxes, and no others."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.maps import MapAxis, WcsGeom

from benchmarks.reporting import plus_minus, report, run_parts
from gammapy_basil import BasilFluxPointsEstimator, BasilMaker, FieldBackgroundMaker
from gammapy_basil.simulation.observation import TARGET
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import fields, real_data
from testbed.fields import Beacon

#: The p-value of 3σ, below which a peak counts as found.
FOUND = 0.00135
PLACE = 0.2 + 0.5j
#: Each case's sources, of which the last is measured, and its background events.
CASES = {
    "A point at 5σ": ([Beacon(PLACE, 65)], 10_000),
    "The same, whose PSF is 15% wider and whose index is 2": (
        [Beacon(PLACE, 60, wider=1.15, index=2)],
        10_000,
    ),
    "A few events": ([Beacon(PLACE, 12)], 100),
    "Many events, and next to no background": ([Beacon(PLACE, 400)], 100),
    "A bright point, whose PSF is 15% wider": ([Beacon(PLACE, 2000, wider=1.15)], 10_000),
    "3% of a Crab, 0.3° from it": ([Beacon(PLACE + 0.3, 15_000), Beacon(PLACE, 450)], 50_000),
    "The same, if the PSF is 15% wider": (
        [Beacon(PLACE + 0.3, 15_000, wider=1.15), Beacon(PLACE, 450, wider=1.15)],
        50_000,
    ),
}


def trials(beacons, background, size, seed):
    """Return in each trial the peak nearest to the last of some ``beacons``, and the false ones."""
    rng, rows, truth = np.random.default_rng(seed), [], beacons[-1]
    geom = fields.square(1.4, 0.05, PLACE + 0.013 + 0.02j)
    for _ in range(size):
        table = fields.mapped([fields.observed(background, beacons, rng)], geom).sources()
        places = SkyCoord(table["ra"], table["dec"])
        misses = np.array([places.separation(each.position).deg for each in beacons])
        peak, flux = table[misses[-1].argmin()], truth.flux(table)
        rows.append(
            {
                "sqrt_ts": peak["sqrt_ts"],
                "is_there": misses[-1].min() < 0.15,
                "covers": misses[-1].min() < peak["position_err"],
                "norm": peak["flux"] / flux,
                "pull": (peak["flux"] - flux) / peak["flux_err"],
                "n_false": np.sum(table["p_value"] < FOUND)
                - np.sum((table["p_value"] < FOUND)[np.unique(misses.argmin(axis=1))]),
            }
        )
    return Table(rows)


def report_closure():
    rows = []
    for seed, (name, (beacons, background)) in enumerate(CASES.items()):
        every = trials(beacons, background, 30 if len(beacons) > 1 else 150, seed)
        found = every[every["is_there"]]
        rows.append(
            [
                name,
                f"{len(found)} of {len(every)}",
                f"{np.median(found['sqrt_ts']):.1f}",
                f"{found['covers'].mean():.0%}",
                plus_minus(found["norm"].mean(), found["norm"].std() / len(found) ** 0.5, 2),
                f"{np.mean(abs(found['pull']) < 1):.0%}",
                every["n_false"].sum(),
            ]
        )
    header = ["Source", "Listed", "√TS", "Position covered", "Flux over the truth", "Flux covered"]
    report("map_closure", [*header, "False sources"], rows)


def report_real_places(n_parts=9, n_draws=4):
    """Parts of the Crab's runs, whose PSF is up to a fifth wider than stated, against the whole."""
    geom, rng = WcsGeom.create(skydir=TARGET, width=0.6, binsz=0.04), np.random.default_rng(1)

    def peak(runs):
        row = fields.mapped(runs, geom).sources()[0]
        return SkyCoord(row["ra"], row["dec"], unit="deg"), row

    def in_time(run):
        for start in range(0, 3 * n_parts, 3):
            yield run.select_time(run.tstart + [start, start + 3] * u.min)

    def at_random(run):
        for drawn in rng.integers(n_parts, size=(n_draws, len(run.events.table))):
            for part in range(n_parts):
                yield run.copy(in_memory=True, events=run.events.select_row_subset(drawn == part))

    runs, rows = real_data.hess_observations(real_data.CRAB_RUNS), []
    centre, _ = peak(runs)
    for name, parts in ("Three minutes", in_time), ("A random ninth of a run", at_random):
        peaks = [peak([part]) for run in runs for part in parts(run)]
        misses = np.array([x.separation(centre).deg / row["position_err"] for x, row in peaks])
        counts = (f"{np.sum(misses < x)} of {misses.size}" for x in (1, 2))
        rows.append([name, f"{np.median([row['sqrt_ts'] for _, row in peaks]):.0f}", *counts])
    header = ["The real Crab", "√TS", "Within `position_err`", "Within twice that"]
    report("map_places", header, rows)


def pixel_and_point(runs, position, band=(1, 10), **options):
    """Return the norm, its error and √TS of the pixel and the flux point at a ``position``."""
    model, axis = real_data.power_law(1e-11, 2.5), MapAxis.from_energy_edges(band * u.TeV)
    geom = WcsGeom.create(skydir=position, npix=5, binsz=0.02, axes=[axis])
    maps = fields.mapped(runs, geom, spectral_model=model.spectral_model, **options)
    datasets = reduce(
        runs, circle(0.25, position), BasilMaker(), background_maker=FieldBackgroundMaker()
    )
    datasets.models = [model]
    point = BasilFluxPointsEstimator(axis.edges).run(datasets)
    names = "norm", "norm_err", "sqrt_ts", "norm_ul"
    return np.array([[maps[x].data[0, 2, 2], point[x].data.item()] for x in names]).T


def report_points(size=20):
    faint, rng = Beacon(PLACE, 130), np.random.default_rng(0)
    cases = {
        "The Crab, four H.E.S.S. runs": [
            pixel_and_point(real_data.hess_observations(real_data.CRAB_RUNS), TARGET)
        ],
        f"A faint source, the worst of {size} simulations": [
            pixel_and_point([fields.observed(10_000, [faint], rng)], faint.position)
            for _ in range(size)
        ],
    }
    rows = []
    for name, results in cases.items():
        pixel, point = np.swapaxes(results, 0, 1)
        differences = np.abs(pixel - point) / point[:, 1:2]
        differences[:, 2] = np.abs(pixel - point)[:, 2]
        rows.append(
            [name, f"{point[:, 2].mean():.1f}", *(f"{x:.2f}" for x in differences.max(axis=0))]
        )
    footer = "From 1 to 10 TeV. All but √TS are in units of the point's error."
    report("map_points", ["Source", "√TS", "Flux", "Error", "√TS", "Limit"], rows, footer)


if __name__ == "__main__":
    run_parts(globals())
