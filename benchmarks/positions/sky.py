"""Positions, sizes and neighbours in simulations, at the defaults."""

import warnings

import numpy as np
from astropy.table import Table
from gammapy.modeling import Fit

from benchmarks.reporting import plus_minus, report, run_parts
from gammapy_basil import BasilWarning
from testbed import places
from testbed.camera import FIELD, THREE_REGIONS, point
from testbed.defaults import at_the_defaults
from testbed.scenes import Blob, draw, reduced

#: The background events in the On region, and where a source lies in it, in deg.
BACKGROUND, PLACE = 600, 0.04 + 0.03j
POSITION, ALL = ("lon_0", "lat_0"), ("lon_0", "lat_0", "sigma")
#: Gaussians with about 8σ and 30σ, and a neighbour with about 33σ.
AT_8, AT_30, NEIGHBOUR = Blob(215, PLACE, 0.08), Blob(1050, PLACE, 0.08), 1000


def quietly():
    return warnings.catch_warnings(record=True, action="always", category=BasilWarning)


def fits(truth, size, seed, assumed=None, free=ALL, maker=THREE_REGIONS):
    """Fit from a wrong start. Return the pulls of the free parameters, and √TS."""
    rng, rows, assumed = np.random.default_rng(seed), [], assumed or truth
    true = assumed.model(free=free).parameters.free_parameters
    for _ in range(size):
        start = assumed._replace(events=0.7 * truth.events, place=0.01, size=1.3 * assumed.size)
        model = start.model(free=free)
        with quietly():
            dataset = at_the_defaults(reduced(draw([truth], BACKGROUND, rng), [model], maker=maker))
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


def report_fits(size=80):
    cases = [
        ("A Gaussian", fits(AT_8, size, 0)),
        ("A brighter one, with the whole camera", fits(AT_30, size, 1, maker=FIELD)),
        ("A disc, fitted as a Gaussian", fits(Blob(215, PLACE, 0.16, "disc"), size, 3, AT_8)),
        ("A faint point", fits(Blob(85, PLACE), size, 4, free=POSITION)),
    ]
    rows = []
    for name, table in cases:
        cells = pull_cells(table, ("amplitude", *ALL))
        rows.append([name, f"{table['sqrt_ts'].mean():.0f}", len(table), sum(~table["ok"]), *cells])
    header = ["Source", "√TS", "Trials", "Failed", "Flux", "Longitude", "Latitude", "σ"]
    footer = "Each cell has the mean deviation in errors, and how often ±1 error holds the truth. "
    footer += "Failed fits count too. The disc's true σ is taken as half of its radius."
    report("sky_fits", header, rows, footer)


def points(blobs, models, size, seed, reoptimize=True):
    """Return the first model's flux point in each trial, and whether it was warned of."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(size):
        with quietly() as seen:
            dataset = at_the_defaults(reduced(draw(blobs, BACKGROUND, rng), models))
            rows.append(point(dataset, reoptimize=reoptimize) | {"is_warned": bool(seen)})
    return Table(rows)


def covers(table):
    return (table["norm"] - table["norm_errn"] < 1) & (table["norm"] + table["norm_errp"] > 1)


def beside(distance, events, size, seed):
    """Return the `points` of a centred source beside a bright one, whose stated flux is wrong."""
    neighbour = Blob(NEIGHBOUR, distance * np.exp(1j))
    models = [Blob(events or 30).model(), neighbour._replace(events=NEIGHBOUR / 2).model("other")]
    return points([Blob(events), neighbour], models, size, seed)


def report_points(size=100):
    tables = {
        name[0].upper() + name[1:]: scene.trials(size, 0, models)[0]
        for name, (scene, models) in places.cases().items()
    }
    tables["0.05° from a bright neighbour with a free flux"] = beside(0.05, 300, size, 10)
    for name, events in ("A free size", AT_8.events), ("The same, faint", 70):
        model = Blob(events, 0, 0.02).model(free=["sigma"])
        tables[name] = points([Blob(events, 0, 0.08)], [model], size // 2, events)
    rows = [
        [
            name,
            len(table),
            f"{np.median(table['ts']) ** 0.5:.1f}",
            plus_minus(table["norm"].mean(), table["norm"].std() / len(table) ** 0.5, 2),
            f"{covers(table).mean():.0%}",
            f"{np.mean(table['norm_ul'] > 1):.0%}",
        ]
        for name, table in tables.items()
    ]
    header = ["The source", "Trials", "√TS", "Found / true", "68% covers", "Limit covers"]
    blank = sum(beside(0.05, 0, 3 * size, 0)["ts"] > 4)
    footer = f"Blank sky beside that neighbour passes 2σ in {blank} of {3 * size} trials."
    report("sky_points", header, rows, footer)


if __name__ == "__main__":
    run_parts(globals())
