"""Flares, lags and afterglows in simulations. The fits are at the defaults."""

import numpy as np
from astropy.table import Table
from gammapy.modeling import Fit

from benchmarks.positions.sky import quietly
from benchmarks.reporting import report, run_parts
from gammapy_basil import BasilFluxPointsEstimator, TimeLikelihood
from testbed.defaults import at_the_defaults
from testbed.flares import AXIS, Flare, background, reduced

#: The background events in the On region during a fit.
BACKGROUND = 100
FLARE_PARAMETERS = ("t_ref", "sigma", "lag")
#: As the manual advises for a lag.
CAREFUL = Fit(optimize_opts={"strategy": 2})
#: It began 30 s before the run.
AFTERGLOW = Flare(0, peak=-30, width=100, index=-1.2)
#: The background's rate against the time in s and the energy in TeV.
RATES = {
    "Doubles at the peak": lambda time, energy: 0.5 + 0.5 * (time > 850),
    "Halves after 200 s": lambda time, energy: 1 - 0.5 * (time > 200),
}


def fits(truth, free, size, seed, rate=None, events=BACKGROUND):
    """Fit from a wrong start. Return the free parameters' pulls and errors."""
    rng, rows = np.random.default_rng(seed), []
    true = truth.model(free).parameters
    start = truth._replace(events=0.8 * truth.events, lag=None if truth.lag is None else 0)
    start = start._replace(**{"index": -0.9} if truth.index else {"peak": 860, "width": 220})
    for _ in range(size):
        model = start.model(free)
        drawn = np.hstack([truth.draw(rng), background(events, rng, rate)])
        with quietly():
            result = CAREFUL.run([at_the_defaults(reduced(drawn, [model]), TimeLikelihood())])
        found = model.parameters.free_parameters
        pulls = {p.name: (p.value - true[p.name].value) / p.error for p in found}
        rows.append(pulls | {f"{p.name} error": p.error for p in found} | {"ok": result.success})
    return Table(rows)


def cell(table, name):
    """Return a parameter's bias in its median error, and its coverage, if it was free."""
    if name not in table.colnames:
        return ""
    pulls, errors = table[name], table[f"{name} error"]
    return (
        f"{np.nanmean(pulls * errors) / np.nanmedian(errors):+.2f}, {np.mean(abs(pulls) < 1):.0%}"
    )


def report_fits(size=80):
    cases = [
        (f"A flare of {n}", fits(Flare(n, lag=100), FLARE_PARAMETERS, size, n)) for n in (50, 1000)
    ]
    cases += [
        (f"An afterglow of {n}", fits(AFTERGLOW._replace(events=n), ["alpha"], size, n + 1))
        for n in (50, 1000)
    ]
    # Beside a larger step, BasilMaker would cut the lower part out.
    step = {"rate": lambda time, energy: 0.87 + 0.13 * (time > 850), "events": 2000}
    cases.append(
        (
            "A flare of 200, no lag, while the background rises by 15%",
            fits(Flare(200, lag=0), FLARE_PARAMETERS, size, 2, **step),
        )
    )
    rows = []
    for name, table in cases:
        cells = [cell(table, key) for key in ("amplitude", "t_ref", "sigma", "alpha", "lag")]
        rows.append([name, len(table), sum(~table["ok"]), *cells])
    footer = (
        "Each cell has the bias over the median error, and how often ±1 error holds the truth. "
        "A fit without errors counts as a miss. "
        f"Without a lag, {np.mean(abs(table['lag']) > 2):.1%} of the fitted ones "
        "pass 2σ, and 4.6% would by chance."
    )
    header = ["Events", "Trials", "Failed", "Flux", "Peak", "Width", "Decay index", "Lag"]
    report("timing_fits", header, rows, footer)


def significance(dataset):
    with quietly():
        return BasilFluxPointsEstimator(AXIS.bounds).run(dataset).sqrt_ts.data.item()


def empty(rate, size, seed, events=3000):
    """Return √TS without a source, as (trial, [a flare, an afterglow])."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(size):
        with quietly():
            dataset = reduced(background(events, rng, rate), None)
        for source in (Flare(30), AFTERGLOW._replace(events=30)):
            dataset.models = [source.model()]
            rows.append(significance(dataset))
    return np.reshape(rows, (size, 2))


if __name__ == "__main__":
    run_parts(globals())
