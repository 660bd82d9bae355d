"""The one model of the background, and the whole camera."""

import argparse
import warnings

import astropy.units as u
import numpy as np
from gammapy.maps import WcsGeom
from scipy import stats

from benchmarks.reporting import bootstrap, instrument_tables, plus_minus, report
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilWarning,
    FieldBackgroundMaker,
    attach_psf,
)
from gammapy_basil.simulation.instruments import magic_psf
from gammapy_basil.simulation.observation import TARGET
from gammapy_basil.simulation.reduction import circle, reduce
from gammapy_basil.utils.parallel import run_tasks
from testbed import exact, real_data
from testbed.binned import Binned
from testbed.camera import FIELD, THREE_REGIONS, Camera
from testbed.experiment import Estimate, summarise
from testbed.populations import COLUMN, RADIUS, Population, flux_point, with_events

MAKERS = {"Three regions": THREE_REGIONS, "The whole camera": FIELD}
#: A background sample so large that the shape is as good as known.
KNOWN = 300_000
#: The Off counts about which one event is added: few, and where groups split or the slope sets in.
OFF_COUNTS = 20, 110, 200, 254, 400, 597, 2993
#: The unevenness of the background that is drawn, and stated.
UNEVENNESS = 0.03


def gain_row(signal, background, electrons, maker, size=150):
    camera = Camera(signal, background, electrons=electrons)
    learnt, known = camera.trials(size, 71, MAKERS[maker], (0, KNOWN))
    ours, cuts = learnt["ts"] ** 0.5, learnt["cuts"]
    ratios = (
        bootstrap(lambda a, b: a.sum() / b.sum(), np.asarray(ours), np.asarray(other))
        for other in (known["ts"] ** 0.5, cuts[:, cuts.mean(axis=0).argmax()])
    )
    case = [maker, f"{signal}, {background}", f"{electrons:.0%}"]
    return [*case, f"{ours.mean():.2f}", *(plus_minus(*ratio, 3) for ratio in ratios)]


def step_row(sample):
    steps = []
    for count in OFF_COUNTS:
        camera = Camera(2 + count**0.5 / 2, count / 2.5 + 8)
        likelihood = exact.PSF if sample is None else camera.likelihood(sample)
        steps.append(camera.largest_steps(likelihood, range(count, count + 8)))
    name = "θ² alone" if sample is None else f"With gammaness, a sample of {sample}"
    return [name, *(f"{step:.3f}" for step in np.max(steps, axis=0))]


def closure_row(name, camera, maker, size=600):
    (points,) = camera.trials(size, 72, MAKERS[maker])
    result = summarise(points)
    shares = result["bias"], result["interval"], result["limit"]
    return [name, maker, f"{np.median(points['ts']) ** 0.5:.1f}", *(f"{x:.1f}" for x in shares)]


def false_row(name, ts, is_warned):
    """Return the points above 2σ, 3σ and 4σ, each beside what chance gives."""
    counts = (f"{np.sum(ts > n**2)} ({len(ts) * stats.norm.sf(n):.3g})" for n in (2, 3, 4))
    return [name, len(ts), *counts, "" if is_warned is None else f"{np.mean(is_warned):.0%}"]


def empty_row(name, camera, maker, size=800):
    (points,) = camera.trials(size, 73, MAKERS[maker])
    return false_row(f"{maker}. {name}", points["ts"], points["is_warned"])


def histogram_row(name, case, size=15_000):
    return false_row(f"Binned events. {name}", case.simulate(size, 74)["ts"], None)


def blank_places(runs, offsets, places, edges, maker, **reduction):
    """Return the TS of flux points at blank places of real runs, and whether each was warned of.

    Each offset but 0 has so many places around the pointing. Those near the Crab are left out.
    """
    results = []
    for run in runs:
        pointing = run.get_pointing_icrs(run.tmid)
        angles = np.arange(places) * 360 / places * u.deg
        centres = [
            pointing.directional_offset_by(a, r * u.deg)
            for r in offsets
            for a in angles[: places if r else 1]
        ]
        for centre in (each for each in centres if each.separation(TARGET) > 0.6 * u.deg):
            with warnings.catch_warnings(
                record=True, action="always", category=BasilWarning
            ) as seen:
                datasets = reduce(
                    [run], circle(0.25, centre), exact.maker(), background_maker=maker, **reduction
                )
            datasets.models = [real_data.power_law(1e-12, 2.5)]
            with warnings.catch_warnings(action="ignore", category=BasilWarning):
                ts = BasilFluxPointsEstimator(edges).run(datasets).ts.data.ravel()
            is_warned = any("field of run" in str(each.message) for each in seen)
            results += [(each, is_warned) for each in ts[np.isfinite(ts)]]
    return np.transpose(results)


def hess_places(numbers, places):
    runs, edges = real_data.hess_observations(numbers), np.geomspace(0.2, 20, 6) * u.TeV
    return blank_places(runs, (0, 0.7, 1.4), places, edges, FIELD)


def magic_places(places):
    runs = [attach_psf(run, magic_psf()) for run in real_data.magic_observations()]
    sky = WcsGeom.create(skydir=TARGET, width=2, binsz=0.02)
    maker = FieldBackgroundMaker(~sky.region_mask([circle(0.4)]), max_offset=1.5 * u.deg)
    axis = real_data.MAGIC_AXIS
    return blank_places(runs, (0.4, 0.8), places, axis.edges[::2], maker, axis=axis, safe=False)


def real_rows():
    return [
        false_row(
            "The whole camera. Real, empty H.E.S.S. runs", *hess_places(real_data.EMPTY_RUNS, 8)
        ),
        false_row("The whole camera. Blank places of the real MAGIC runs", *magic_places(10)),
    ]


def uneven_points(population, background, size, seed):
    """Return TS and p-values of empty fields, as (field, without and with the error, quantity).

    In each third of the gammas' distribution, the On background's level and slope are drawn anew.
    """
    rng, results = np.random.default_rng(seed), []
    dataset = population.dataset(np.sqrt(background))
    template = population.template(100_000, rng, "THETA2", 1000)
    thirds, headroom = np.quantile(population.of_gammas, [1 / 3, 2 / 3]), 1 + 7 * UNEVENNESS
    for _ in range(size):
        on, off = population.observe(0, background * headroom, rng)
        level, slope = UNEVENNESS * rng.standard_normal((2, 3))[:, thirds.searchsorted(on[COLUMN])]
        factor = np.exp(level + slope * (np.asarray(on["THETA2"]) / RADIUS**2 - 0.5))
        kept = headroom * rng.random(len(on)) < factor, headroom * rng.random(len(off)) < 1
        with_events(dataset, on[kept[0]], off[kept[1]])
        with warnings.catch_warnings(action="ignore", category=BasilWarning):
            each = exact.even(template), template.with_background_error(UNEVENNESS)
            points = [flux_point(dataset, exact.PSF * own) for own in each]
        results.append([[own.ts.data.item(), own.p_value.item()] for own in points])
    return np.array(results)


def uneven_rows(size=600):
    results = uneven_points(Population.magic_2004(instrument_tables()), 100_000, size, 75)
    return [
        [name, *(f"{Estimate.of(x):.1f}" for x in (ts > 4, ts > 9, p < 0.5, p < 0.1, p < 0.01))]
        for name, (ts, p) in zip(("Not stated", "Stated"), results.transpose(1, 2, 0), strict=True)
    ]


def report_gain(run):
    cases = [(5, 10), (8, 50), (15, 200), (40, 3000)]
    tasks = [(*case, share, maker) for maker in MAKERS for share in (0, 0.02) for case in cases]
    header = ["Background from", "s, αb", "Electrons", "Mean √TS", "Over a known shape's"]
    report("background_gain", [*header, "Over the best cut's"], run(gain_row, tasks))


def report_steps(run):
    rows = run(step_row, [(sample,) for sample in (None, 0, 300, 6000, 30_000)])
    report("background_steps", ["Likelihood", "In √TS", "In the flux, over its error"], rows)


def report_closure(run):
    tasks = [
        *(
            (f"{x}° off the axis", Camera(40, 300, x, 0.02), "The whole camera")
            for x in (0, 0.5, 1.4)
        ),
        ("Faint, and without electrons", Camera(15, 200), "The whole camera"),
        ("Faint, and without electrons", Camera(15, 200), "Three regions"),
        ("Bright", Camera(2000, 200, electrons=0.02), "The whole camera"),
        ("A region of 0.8° on the axis", Camera(60, 1500, 0, 0.02, radius=0.8), "The whole camera"),
    ]
    header = ["Source", "Background from", "Median √TS", "Bias", "68% covers", "Limit covers"]
    report("background_closure", header, run(closure_row, tasks))


def report_empty(run):
    tasks = [
        ("αb = 50", Camera(0, 50), "Three regions"),
        ("αb = 200, 2% electrons", Camera(0, 200, electrons=0.02), "Three regions"),
        ("αb = 200, a bump of 1%", Camera(0, 200, bump=0.01), "Three regions"),
        ("αb = 200, 2% electrons", Camera(0, 200, electrons=0.02), "The whole camera"),
        ("The same on the axis", Camera(0, 200, 0, 0.02), "The whole camera"),
        ("αb = 200, a bump of 1%", Camera(0, 200, bump=0.01), "The whole camera"),
        (
            "αb = 200, a hole of 0.3°",
            Camera(0, 200, 0.5, 0.02, hole=(0, 0.4, 0.3)),
            "The whole camera",
        ),
    ]
    rows = run(empty_row, tasks)
    tasks = [
        (f"αb = 100, α = {name}, 2% electrons", Binned(0, 100, alpha, electrons=0.02, sample=0))
        for name, alpha in (("1/3", 1 / 3), ("1/20", 1 / 20))
    ]
    rows += run(histogram_row, tasks) + real_rows()
    header = ["Data", "Points", "> 2σ (chance)", "> 3σ", "> 4σ", "Warned"]
    report("background_empty", header, rows)


def report_uneven(run):
    header = ["The error", "> 2σ", "> 3σ", "p < 0.5", "p < 0.1", "p < 0.01"]
    report("background_uneven", header, uneven_rows())


def main():
    parts = {
        f.__name__[7:]: f
        for f in (report_gain, report_steps, report_closure, report_empty, report_uneven)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](lambda row, tasks: run_tasks(row, tasks, options.n_jobs, None, "Simulations"))


if __name__ == "__main__":
    main()
