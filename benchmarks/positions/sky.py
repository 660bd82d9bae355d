"""Closure of positions, sizes and reoptimize=True in simulations."""

import warnings
from unittest import mock

import numpy as np
from astropy.table import Table
from gammapy.modeling import Fit

from benchmarks.reporting import report, run_parts
from gammapy_basil import BasilFluxPointsEstimator, BasilWarning
from gammapy_basil.forward import free_shape
from testbed.camera import AXIS, FIELD, THREE_REGIONS, Camera, point
from testbed.scenes import Blob, draw, reduced

#: The background events in the On region, and where a source lies in it, in deg.
BACKGROUND, PLACE = 600, 0.04 + 0.03j
POSITION, ALL = ("lon_0", "lat_0"), ("lon_0", "lat_0", "sigma")
#: Gaussians with about 8σ and 30σ, and a neighbour with about 33σ.
AT_8, AT_30, NEIGHBOUR = Blob(215, PLACE, 0.08), Blob(1050, PLACE, 0.08), 1000
#: The rise of the statistic at a one-sided 95% limit.
ONE_SIDED = 2.706


def quietly():
    return warnings.catch_warnings(record=True, action="always", category=BasilWarning)


def fits(truth, size, seed, assumed=None, free=ALL, likelihood=None, maker=THREE_REGIONS):
    """Fit from a wrong start. Return the pulls of the free parameters, and √TS."""
    rng, rows, assumed = np.random.default_rng(seed), [], assumed or truth
    true = assumed.model(free=free).parameters.free_parameters
    for _ in range(size):
        start = assumed._replace(events=0.7 * truth.events, place=0.01, size=1.3 * assumed.size)
        model = start.model(free=free)
        with quietly():
            dataset = reduced(draw([truth], BACKGROUND, rng), [model], likelihood, maker)
            result = Fit().run([dataset])
        found = model.parameters.free_parameters
        pulls = {p.name: (p.value - true[p.name].value) / p.error for p in found}
        rows.append(pulls | {"sqrt_ts": max(-result.total_stat, 0) ** 0.5, "ok": result.success})
    return Table(rows)


def pull_cells(table, names):
    """Return each parameter's mean pull and coverage as text, or nothing if it was not free."""
    return [
        f"{table[key].mean():+.2f}, {np.mean(abs(table[key]) < 1):.0%}"
        if key in table.colnames
        else ""
        for key in names
    ]


def report_fits():
    cases = [
        ("A Gaussian", fits(AT_8, 400, 0)),
        ("A brighter one", fits(AT_30, 400, 1)),
        (
            "With gammaness and the whole camera",
            fits(Blob(80, PLACE, 0.08), 150, 2, likelihood=Camera(0, 0).likelihood(), maker=FIELD),
        ),
        ("A disc, fitted as a Gaussian", fits(Blob(215, PLACE, 0.16, "disc"), 150, 3, AT_8)),
        ("A faint point", fits(Blob(85, PLACE), 200, 4, free=POSITION)),
    ]
    rows = []
    for name, table in cases:
        cells = pull_cells(table, ("amplitude", *ALL))
        rows.append([name, f"{table['sqrt_ts'].mean():.0f}", len(table), sum(~table["ok"]), *cells])
    header = ["Source", "√TS", "Trials", "Failed", "Flux", "Longitude", "Latitude", "σ"]
    footer = "Each cell has the mean deviation in errors, and how often ±1 error holds the truth. "
    footer += "Failed fits count too. The disc's true σ is taken as half of its radius."
    report("sky_fits", header, rows, footer)


def size_tests(true_size, size, seed):
    """Return the root of the statistic's rise at the true size; negative if the fit's is lower."""
    rng, roots = np.random.default_rng(seed), []
    for _ in range(size):
        model = Blob(300, PLACE, 0.04).model(free=ALL)
        sigma = model.spatial_model.sigma
        with quietly():
            dataset = reduced(draw([Blob(300, PLACE, true_size)], BACKGROUND, rng), [model])
            best, sign = Fit().optimize([dataset]).total_stat, np.sign(sigma.value - true_size)
            sigma.value, sigma.frozen = true_size, True
            roots.append(sign * max(Fit().optimize([dataset]).total_stat - best, 0) ** 0.5)
    return np.array(roots)


def report_sizes():
    rows = []
    for seed, true_size in enumerate((0, 0.03)):
        roots, limit = size_tests(true_size, 150, seed), ONE_SIDED**0.5
        shares = np.mean(roots > -limit), np.mean(roots < limit)
        rows.append([f"{true_size}°", roots.size, *(f"{share:.0%}" for share in shares)])
    header = ["True σ", "Trials", "The 95% upper limit holds it", "The 95% lower limit does"]
    report("sky_sizes", header, rows)


def report_gammaness(size=40, cuts=(0, 0.4, 0.5, 0.6, 0.7)):
    rows = []
    for events, background in (60, 600), (600, 600):
        rng, truth, errors = np.random.default_rng(0), Blob(events, PLACE), []
        for _ in range(size):
            drawn = draw([truth], background, rng)
            ways = [
                (drawn, Camera(0, 0).likelihood()),
                *((drawn[:, drawn[2] > c], None) for c in cuts),
            ]
            for kept, likelihood in ways:
                model = truth.model(free=POSITION)
                with quietly():
                    Fit().run([reduced(kept, [model], likelihood)])
                errors.append(model.spatial_model.lat_0.error)
        ours, *after_cuts = np.median(np.reshape(errors, (size, -1)), axis=0)
        best = int(np.argmin(after_cuts))
        ratio = f"{ours / after_cuts[best]:.2f}"
        rows.append([events, f"{ours:.4f}°", f"{after_cuts[best]:.4f}°", cuts[best], ratio])
    header = ["Source's events", "With gammaness", "After the best cut", "That cut", "Ratio"]
    footer = f"The median error of a point's latitude in {size} trials, over 600 background events."
    report("sky_gammaness", header, rows, footer)


def points(blobs, models, size, seed, reoptimize=True):
    """Return the first model's flux point in each trial, and whether it was warned of."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(size):
        with quietly() as seen:
            dataset = reduced(draw(blobs, BACKGROUND, rng), models)
            rows.append(point(dataset, reoptimize=reoptimize) | {"is_warned": bool(seen)})
    return Table(rows)


def covers(table):
    return (table["norm"] - table["norm_errn"] < 1) & (table["norm"] + table["norm_errp"] > 1)


def beside(distance, events, size, seed):
    """Return the `points` of a centred source beside a bright one, whose stated flux is wrong."""
    neighbour = Blob(NEIGHBOUR, distance * np.exp(1j))
    models = [Blob(events or 30).model(), neighbour._replace(events=NEIGHBOUR / 2).model("other")]
    return points([Blob(events), neighbour], models, size, seed)


def report_neighbours(size=500):
    rows = []
    for seed, distance in enumerate((0.05, 0.07, 0.1)):
        empty, filled = beside(distance, 0, size, seed), beside(distance, 300, size, 10 + seed)
        false = [sum(empty["ts"] > n**2) for n in (2, 3)]
        found = f"{filled['ts'].mean() ** 0.5:.1f}", f"{filled['norm'].mean():.3f}"
        rows.append([f"{distance}°", *false, *found, f"{covers(filled).mean():.0%}"])
    header = ["Distance", "No source: > 2σ", "> 3σ", "A source: √TS", "Found / true", "68% covers"]
    footer = f"Each cell has {size} trials. By chance, {0.02275 * size:.0f} pass 2σ, and "
    report("sky_neighbours", header, rows, footer + f"{0.00135 * size:.1f} pass 3σ.")


def report_unknown_size():
    centred, point_like = AT_8._replace(place=0), Blob(AT_8.events, 0, 0.02)
    cases = [
        ("σ = 0.08°, held at 0.02°", centred, point_like.model(), 40),
        ("σ = 0.08°, free", centred, point_like.model(free=["sigma"]), 250),
        ("The position free too", AT_8, point_like.model(free=ALL), 30),
        ("A disc, σ free", Blob(215, 0, 0.16, "disc"), point_like.model(free=["sigma"]), 40),
        ("A faint one, σ free", Blob(70, 0, 0.08), Blob(70, 0, 0.02).model(free=["sigma"]), 40),
        ("No source, position free", Blob(0), Blob(30).model(free=POSITION), 40),
    ]  # fmt: skip
    rows = []
    for seed, (name, truth, model, size) in enumerate(cases):
        table = points([truth], [model], size, seed)
        found = f"{table['norm'].mean():.2f}", f"{covers(table).mean():.0%}"
        found += (f"{np.mean(table['norm_ul'] > 1):.0%}",)
        others = f"{np.mean(table['ts'] > 4):.0%}", f"{table['is_warned'].mean():.0%}"
        rows.append([name, size, *(found if truth.events else ("",) * 3), *others])
    header = ["Case", "Trials", "Found / true", "68% covers", "Limit covers", "> 2σ", "Warned"]
    report("sky_unknown_size", header, rows)


def report_sample(size=3):
    rows, names = [], ("norm", "norm_err", "sqrt_ts")
    estimator = BasilFluxPointsEstimator(AXIS.bounds, reoptimize=True)
    for blob, free in (AT_8, ["sigma"]), (Blob(60, PLACE), POSITION), (AT_8, ALL):
        rng, changes = np.random.default_rng(0), []
        for _ in range(size):
            with quietly():
                dataset = reduced(draw([blob], BACKGROUND, rng), [blob.model(free=free)])
                usual = estimator.run(dataset)
                with mock.patch.object(
                    free_shape, "N_SHAPES", [4 * n for n in free_shape.N_SHAPES]
                ):
                    finer = estimator.run(dataset)
            change = np.array([(usual[name].data - finer[name].data).item() for name in names])
            changes.append(abs(change / [*[finer.norm_err.data.item()] * 2, 1]))
        rows.append([len(free), *(f"{each:.2f}" for each in np.max(changes, axis=0))])
    header = ["Free spatial parameters", "Norm, in errors", "Error, relative", "√TS"]
    footer = f"The largest change in {size} trials, from four times as many shapes."
    report("sky_sample", header, rows, footer)


if __name__ == "__main__":
    run_parts(globals())
