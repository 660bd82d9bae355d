"""Bias, coverage and false detections of flux points, at the defaults."""

import warnings
from dataclasses import replace

from benchmarks.reporting import report
from gammapy_basil import BasilWarning
from gammapy_basil.simulation.instruments import lst1_template
from testbed import exact
from testbed.closures import mismatch
from testbed.defaults import ALPHA_ERROR, DEFAULT
from testbed.experiment import Experiment, summarise
from testbed.transient import median_sigma


def experiments():
    """Yield (description, experiment, repetitions)."""

    def usual(*settings, likelihood=DEFAULT, **options):
        return Experiment(*settings, likelihood=likelihood, alpha_error=ALPHA_ERROR, **options)

    yield "A handful of events, α = 1", usual(5, 1, 1), 1000
    yield "Below the threshold", usual(5, 100, 0.3), 1000
    yield "Near the threshold", usual(15, 100, 0.3), 1000
    yield "A clear source", usual(50, 30, 0.2), 1000
    yield "30 runs × 5 bins, most without Off events", usual(50, 10, 0.2, 30, 5), 1000
    yield "A deep exposure in 20 runs", usual(400, 10_000, 0.3, 20, points=20), 500
    unlike = [DEFAULT * lst1_template(intensity) for intensity in (80, 800)]
    yield (
        "Gammaness, runs with unlike α and templates",
        usual(50, 100, (1, 0.1), 6, 2, likelihood=unlike),
        500,
    )
    for name, is_stated in (
        ("LST-1's excess scored with its simulation", False),
        ("The same, with the excess as an alternative", True),
    ):
        wrong = mismatch(is_stated, 500)
        options = {"likelihood": DEFAULT * wrong.likelihood, "truth": exact.PSF * wrong.truth}
        yield name, replace(wrong, alpha_error=ALPHA_ERROR, **options), 200
    yield "No source", usual(0, 1, 0.3), 3000
    yield "No source", usual(0, 100, 0.3), 3000
    sloped = usual(0, 30_000, 1 / 3, drop=0.07, points=20)
    yield "No source, and a background that falls 7% to the rim", sloped, 1000


def row(name, experiment, points):
    result = summarise(points, float(bool(experiment.s)))
    shown = ("bias", "interval", "limit") if experiment.s else ("2σ", "3σ")
    cells = [
        f"{result[key]:z.{2 if 'σ' in key else 1}f}" if key in shown else ""
        for key in ("bias", "interval", "limit", "2σ", "3σ")
    ]
    sigma = f"{median_sigma(points):.1f}" if experiment.s else ""
    return [name, experiment.s, experiment.background, len(points), sigma, *cells]


def main():
    warnings.simplefilter("ignore", BasilWarning)  # some likelihoods are wrong on purpose
    rows = [row(name, each, each.simulate(size, 11)) for name, each, size in experiments()]
    header = ["Simulation", "s", "αb", "Points", "√TS", "Bias", "68% covers", "Limit covers"]
    report("closure", [*header, "> 2σ", "> 3σ"], rows)


if __name__ == "__main__":
    main()
