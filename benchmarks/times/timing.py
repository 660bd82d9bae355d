"""Closure and gain of the time as a mark, in simulations."""

import numpy as np
from astropy.table import Table
from gammapy.modeling import Fit
from gammapy.stats import WStatCountsStatistic

from benchmarks.positions.sky import quietly
from benchmarks.reporting import report, run_parts
from gammapy_basil import BasilFluxPointsEstimator, EnergyLikelihood, TimeLikelihood
from testbed.flares import AXIS, OFFSET, TIMED, Flare, background, is_good, reduced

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
    "Halves steadily": lambda time, energy: 1 - time / 3600,
    "Halves after 200 s": lambda time, energy: 1 - 0.5 * (time > 200),
    "Doubles below 0.5 TeV": lambda time, energy: np.where(energy < 0.5, 0.5 + time / 3600, 1),
}


def fits(truth, free, size, seed, likelihood=TIMED, rate=None, events=BACKGROUND):
    """Fit from a wrong start. Return the free parameters' pulls and errors."""
    rng, rows = np.random.default_rng(seed), []
    true = truth.model(free).parameters
    start = truth._replace(events=0.8 * truth.events, lag=None if truth.lag is None else 0)
    start = start._replace(**{"index": -0.9} if truth.index else {"peak": 860, "width": 220})
    for _ in range(size):
        model = start.model(free)
        drawn = np.hstack([truth.draw(rng), background(events, rng, rate)])
        with quietly():
            result = CAREFUL.run([reduced(drawn, [model], likelihood)])
        found = model.parameters.free_parameters
        pulls = {p.name: (p.value - true[p.name].value) / p.error for p in found}
        rows.append(pulls | {f"{p.name} error": p.error for p in found} | {"ok": result.success})
    return Table(rows)


def cell(table, name):
    """Return a parameter's bias in its median error, and its coverage, if it was free."""
    if name not in table.colnames:
        return ""
    pulls, errors = table[name], table[f"{name} error"]
    return f"{np.mean(pulls * errors) / np.median(errors):+.2f}, {np.mean(abs(pulls) < 1):.0%}"


def report_fits():
    cases = [
        (f"A flare of {n}", fits(Flare(n, lag=100), FLARE_PARAMETERS, 200, n)) for n in (50, 1000)
    ]
    cases += [
        (f"An afterglow of {n}", fits(AFTERGLOW._replace(events=n), ["alpha"], 200, n + 1))
        for n in (50, 1000)
    ]
    step = {"rate": RATES["Doubles at the peak"], "events": 2000}
    cases.append(
        (
            "A flare of 200, no lag, while the background doubles",
            fits(Flare(200, lag=0), FLARE_PARAMETERS, 150, 2, **step),
        )
    )
    rows = []
    for name, table in cases:
        cells = [cell(table, key) for key in ("amplitude", "t_ref", "sigma", "alpha", "lag")]
        rows.append([name, len(table), sum(~table["ok"]), *cells])
    footer = (
        "Each cell has the bias over the median error, and how often ±1 error holds the truth. "
        f"Failed fits count too. Without a lag, {np.mean(abs(table['lag']) > 2):.1%} of the "
        "fitted ones pass 2σ, and 4.6% would by chance."
    )
    header = ["Events", "Trials", "Failed", "Flux", "Peak", "Width", "Decay index", "Lag"]
    report("timing_fits", header, rows, footer)


def lag_in_sigmas(truth, size, seed, rate=None, events=BACKGROUND):
    """Return how far each fitted lag is from the truth, by its error and by the statistic."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(size):
        model = truth.model(("t_ref", "sigma"))
        lag, drawn = model.parameters["lag"], [truth.draw(rng), background(events, rng, rate)]
        with quietly():
            datasets = [reduced(np.hstack(drawn), [model])]
            at_truth = Fit().optimize(datasets).total_stat
            lag.frozen = False
            rise = max(at_truth - CAREFUL.run(datasets).total_stat, 0)
        miss = lag.value - truth.lag
        rows.append([miss / lag.error, np.sign(miss) * rise**0.5])
    return np.transpose(rows)


def report_lags(size=300):
    step = {"rate": RATES["Doubles at the peak"], "events": 2000}
    cases = {
        "A flare of 50": lag_in_sigmas(Flare(50, lag=100), size, 3),
        "A flare of 200, no lag, while the background doubles": lag_in_sigmas(
            Flare(200, lag=0), size, 4, **step
        ),
    }
    rows = [
        [name, by, f"{x.mean():+.2f}", f"{np.mean(abs(x) < 1):.0%}", f"{np.mean(abs(x) > 2):.1%}"]
        for name, both in cases.items()
        for by, x in zip(("The fit's error", "The profile"), both, strict=True)
    ]
    footer = f"Of {size} trials each. Chance gives 0 ± 0.06, 68 ± 3% and 4.6 ± 1.2%."
    header = ["Events", "Judged by", "Mean miss [σ]", "Within 1σ", "Beyond 2σ"]
    report("timing_lags", header, rows, footer)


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


def report_empty(size=400):
    rows = []
    for seed, (name, rate) in enumerate(RATES.items()):
        found = empty(rate, size, seed)
        rows.append([name, *(f"{sum(each > 2)}, {sum(each > 3)}" for each in found.T)])
    footer = f"Of {size} trials, those above 2σ and 3σ. Chance gives {0.02275 * size:.0f} and "
    header = ["The background", "As a flare", "As an afterglow"]
    report("timing_empty", header, rows, footer + f"{0.00135 * size:.1f}.")


def after_cuts(events):
    """Return Li and Ma's significance for each window, θ cut and threshold, from all Off area."""
    east, north, energy, time = events[:, is_good(events[3])]
    theta, is_on = np.hypot(east, north + OFFSET), np.hypot(east, north + OFFSET) < 0.3
    is_off = (abs(east + 1j * north - OFFSET * np.array([[1], [1j], [-1]])) < 0.3).any(axis=0)
    results = []
    for window in (20, 40, 80, 160, 320, 640):
        for radius in (0.08, 0.11, 0.14, 0.18):
            for threshold in (0.25, 0.5):
                kept = (energy > threshold) & (energy < 4)
                n_on = np.sum(kept & is_on & (theta < radius) & (time < window))
                alpha = (radius / 0.3) ** 2 / 3 * window / 1700  # the whole run's Off events
                results.append(WStatCountsStatistic(n_on, np.sum(kept & is_off), alpha).sqrt_ts)
    return np.clip(results, 0, None)


def report_gain(size=100, n_fits=25, radii=(0.1, 0.14, 0.18)):
    rows, rng = [], np.random.default_rng(0)
    for events, level in (15, 100), (60, 3000):
        truth, ours, cuts = AFTERGLOW._replace(events=events), [], []
        for _ in range(size):
            drawn = np.hstack([truth.draw(rng), background(level, rng)])
            with quietly():
                ours.append(
                    significance(reduced(drawn, [truth.model()], TIMED * EnergyLikelihood()))
                )
            cuts.append(after_cuts(drawn))
        values = np.mean(ours), np.mean(cuts, axis=0).max()
        rows.append(
            [
                f"√TS of an afterglow: {events} events on {level}",
                *(f"{x:.2f}" for x in values),
                f"{values[0] / values[1]:.2f}",
            ]
        )

    truth, errors = Flare(150, lag=0), []
    for _ in range(n_fits):
        drawn = np.hstack([truth.draw(rng), background(1500, rng)])
        for likelihood, radius in (TIMED, 0.3), *((TimeLikelihood(), each) for each in radii):
            model = truth.model(FLARE_PARAMETERS)
            with quietly():
                CAREFUL.run([reduced(drawn, [model], likelihood, radius)])
            errors.append(model.parameters["lag"].error)
    ours, *cuts = np.median(np.reshape(errors, (n_fits, -1)), axis=0)
    rows.append(
        [
            "A lag's error in s/TeV: 150 events on 1500",
            f"{ours:.0f}",
            f"{min(cuts):.0f}",
            f"{ours / min(cuts):.2f}",
        ]
    )
    footer = (
        f"The afterglow is a mean over {size} trials. Its cuts are the best of 48 in time, θ and "
        "energy, and take the background from the whole run. The lag is a median over "
        f"{n_fits} fits, beside the same likelihood in time after the best of three θ cuts."
    )
    report("timing_gain", ["", "BASiL", "Best cuts", "Ratio"], rows, footer)


if __name__ == "__main__":
    run_parts(globals())
