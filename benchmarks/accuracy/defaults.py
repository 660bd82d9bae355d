"""What the default errors of the PSF and of α prevent, what they cost, and the gain with them."""

import warnings
from dataclasses import replace

import numpy as np
from astropy.table import vstack

from benchmarks.reporting import report, run_parts
from gammapy_basil import BasilWarning, EnergyLikelihood, PSFLikelihood
from gammapy_basil.likelihoods.psf import USUAL_SCALE_ERROR
from testbed import detection, exact
from testbed.defaults import ALPHA_ERROR, DEFAULT, at_the_defaults
from testbed.experiment import Experiment, summarise
from testbed.transient import Transient, as_table, light_curve, median_sigma

SOURCES = {"Bright": 1000, "Faint": 80, "None": 0}
SIZE = 400


def experiment(s, width=1.0, is_exact=False):
    """Return s events on 1000 of background, whose true PSF is ``width`` times the stated one."""
    return Experiment(
        s,
        1000,
        1 / 3,
        bins=2,
        likelihood=exact.PSF * EnergyLikelihood() if is_exact else DEFAULT,
        truth=PSFLikelihood(scale=width, scale_error=0),
        alpha_error=0 if is_exact else ALPHA_ERROR,
        points=20,
    )


def with_drawn_widths(s, size, seed):
    """Return points at the defaults, whose true widths are spread as the default error says."""
    rng = np.random.default_rng(seed)
    widths = np.exp(USUAL_SCALE_ERROR * rng.standard_normal(size // 2))
    each = (replace(experiment(s, width), points=2) for width in widths)
    return vstack([one.simulate(2, rng.integers(2**32)) for one in each])


def report_closure():
    rows = []
    for name, width in [(name, x) for name in ("Bright", "Faint") for x in (0.85, 1, 1.2)]:
        both = [experiment(SOURCES[name], width, x).simulate(SIZE, 1) for x in (True, False)]
        errors = [np.mean(each["norm_errn"] + each["norm_errp"]) for each in both]
        results = list(map(summarise, both))
        rows.append(
            [
                f"{name}, {median_sigma(both[1]):.0f}σ",
                width,
                *(f"{each[key]:z.1f}" for key in ("bias", "interval") for each in results),
                f"{errors[1] / errors[0]:.2f}",
                f"{median_sigma(both[1]) / median_sigma(both[0]):.2f}",
            ]
        )
    empty = summarise(experiment(0).simulate(5 * SIZE, 2))
    header = ["Source", "True width", "Bias if exact", "Bias", "68% covers if exact", "68% covers"]
    footer = (
        f"From {SIZE} points a row. Of {5 * SIZE} without a source, {empty['2σ']:.1f} pass 2σ and "
        f"{empty['3σ']:.2f} pass 3σ."
    )
    report("defaults_closure", [*header, "Error over exact", "√TS over exact"], rows, footer)


def points_in(seconds, flux, index):
    tables = []
    for dataset in Transient(flux, index, seconds=float(round(seconds))).runs(SIZE, 3):
        tables.append(as_table(light_curve(at_the_defaults(dataset), 1)))
    return vstack(tables)


def gain_row(index, rate):
    cuts = detection.Cuts(index, ALPHA_ERROR, USUAL_SCALE_ERROR)
    flux = detection.FAINT * rate / cuts.signal[-1].sum()
    theirs = detection.time_to_goal(lambda time: (time, cuts.median_sigma(flux, time)), 1000)
    points = points_in(theirs, flux, index)
    error = np.mean(points["norm_errn"] + points["norm_errp"]) / 2 / cuts.error(flux, theirs)
    guess = theirs * (detection.GOAL / median_sigma(points)) ** 2
    ours = detection.time_to_goal(lambda t: (t, median_sigma(points_in(t, flux, index))), guess)
    return [index, f"{theirs:.0f} s", f"{ours / theirs:.2f}", f"{error:.2f}"]


def report_gain():
    rate = detection.Cuts(2.0).signal[-1].sum()
    rows = [gain_row(index, rate) for index in (2.0, 2.6, 3.3)]
    footer = f"Each median is from {SIZE} simulations, which leaves a time uncertain by about 6%."
    header = ["Index", "Best cuts", "Time over the cuts'", "Error over the cuts'"]
    report("defaults_gain", header, rows, footer)


if __name__ == "__main__":
    warnings.simplefilter("ignore", BasilWarning)  # some widths are wrong on purpose
    run_parts(globals())
