"""What scoring the energy gains, and whether it stays right."""

import argparse
import warnings

import astropy.units as u
import numpy as np
from astropy.table import vstack
from gammapy.estimators import FluxPointsEstimator
from scipy import stats

from benchmarks.accuracy.closure import fit_offsets
from benchmarks.reporting import report
from gammapy_basil import BasilFluxPointsEstimator, BasilLightCurveEstimator, BasilWarning
from gammapy_basil.forward.maps import map_like
from gammapy_basil.simulation.instruments import lst1_template
from gammapy_basil.utils.parallel import run_tasks
from testbed import real_data
from testbed.experiment import Estimate, summarise
from testbed.transient import (
    AMPLITUDE,
    AXIS,
    BAND,
    WITH,
    WITHOUT,
    Transient,
    median_sigma,
    small_template,
)
from testbed.workloads import counts_only, ctao_run

#: Each study is done in this many parts, so that its result does not depend on the workers.
PARTS = 4
#: Gammapy's θ cut in deg, which is near the best single one for these responses.
CUT = 0.12
BACKGROUNDS = {
    None: "Steady",
    "halves": "The rate halves",
    "doubles": "The rate doubles",
    "cloud": "A cloud lets 30% through for 3 minutes",
    "spike": "The rate doubles for one minute",
    "rising": "The threshold falls from 100 GeV",
    "step up": "The spectrum steps up by 3",
    "step down": "The spectrum steps down by 3",
}
HIGH_MINUTES = {"doubles": slice(15, 20), "spike": slice(12, 13), "episode": slice(6, 9)}


def points_of(run, size, bins, likelihoods, n_jobs, band=BAND):
    tasks = [(size // PARTS, (31, part), bins, likelihoods, band) for part in range(PARTS)]
    parts = run_tasks(run.points, tasks, n_jobs, None, "Simulations")
    return [vstack(list(tables)) for tables in zip(*parts, strict=True)]


def pks_gain():
    """Return √ΣTS with the energy over that without, in one-minute bins."""
    nights = [real_data.flare_night(likelihood) for likelihood in (WITH, WITHOUT)]
    with_, without = (np.nansum(estimator.run(night).ts.data) for night, estimator in nights)
    return (with_ / without) ** 0.5


def report_sources(n_jobs):
    rows = []
    for name, run, size, bins in [
        ("One-minute bins", Transient(), 200, 20),
        ("The same, while the background halves", Transient(background="halves"), 200, 20),
        ("The same, for a soft source of index 3.3", Transient(0.1, 3.3), 200, 20),
        ("The run as one point, at 12% of the flux", Transient(0.12), 2000, 1),
        ("The same, with a step in the background", Transient(0.12, background="step up"), 2000, 1),
        ("The same, as three runs with unlike thresholds", Transient(0.12, is_stack=True), 2000, 1),
        ("The run as one point, at 4% of the flux", Transient(0.04), 2000, 1),
    ]:
        without, with_ = points_of(run, size, bins, (WITHOUT, WITH), n_jobs)
        result, (before, after) = summarise(with_), map(median_sigma, (without, with_))
        scatter = result["scatter"].value / summarise(without)["scatter"].value
        rows.append(
            [
                name,
                len(with_),
                f"{before:.1f} → {after:.1f} ({after / before:.2f})",
                f"{scatter:.2f}",
                *(f"{result[key]:.1f}" for key in ("bias", "interval", "limit")),
                f"{np.mean(with_['p_value'] < 0.05):.1%}",
            ]
        )
    header = ["Simulation", "Points", "Median √TS", "Scatter", "Bias", "68% covers", "Limit covers"]
    footer = (
        f"In one-minute bins of the PKS 2155-304 flare, √ΣTS grows by a factor {pks_gain():.2f}."
    )
    report("energy_sources", [*header, "p < 0.05"], rows, footer)


def empty_field_ts(positions):
    """Return the TS of whole runs, and of their two-minute bins, from 0.2 to 20 TeV."""
    band, whole, short = [0.2, 20] * u.TeV, [], []
    for observation, datasets in real_data.empty_fields(positions, WITH):
        bins = real_data.flare_bins([observation], 2)
        whole.extend(BasilFluxPointsEstimator(band).run(datasets).ts.data.flat)
        short.extend(BasilLightCurveEstimator(bins, energy_edges=band).run(datasets).ts.data.flat)
    return np.array(whole), np.array(short)


def report_empty(n_jobs):
    def row(name, ts):
        counts = [np.sum(ts > sigma**2) for sigma in (2, 3, 4)]
        return [
            name,
            len(ts),
            *(f"{n} ({len(ts) * stats.norm.sf(s):.3g})" for s, n in enumerate(counts, 2)),
        ]

    rows = []
    for change, name in BACKGROUNDS.items():
        (points,) = points_of(Transient(0, background=change), 200, 20, [WITH], n_jobs)
        rows.append(row(f"One-minute bins. {name}", points["ts"]))
        if change in HIGH_MINUTES:
            high = points["ts"].reshape(-1, 20)[:, HIGH_MINUTES[change]]
            rows.append(row("… the bins with the higher rate alone", high.ravel()))
    sparse = Transient(0, background="episode")
    (points,) = points_of(sparse, 400, 20, [WITH], n_jobs, AXIS.edges[[3, -1]])
    high = points["ts"].reshape(-1, 20)[:, HIGH_MINUTES["episode"]]
    rows.append(row("Three minutes at twice the rate alone, with 15 Off events each", high.ravel()))
    for change in (None, "halves", "step up", "step down"):
        (points,) = points_of(Transient(0, background=change), 1600, 1, [WITH], n_jobs)
        rows.append(row(f"Whole runs. {BACKGROUNDS[change]}", points["ts"]))
    (points,) = points_of(Transient(0, is_stack=True), 1600, 1, [WITH], n_jobs)
    rows.append(row("Three runs with unlike thresholds", points["ts"]))
    template = lst1_template(80)
    (points,) = points_of(
        Transient(0, template=template), 200, 20, [WITH * small_template()], n_jobs
    )
    rows.append(row("One-minute bins, with gammaness of unknown background", points["ts"]))
    whole, short = empty_field_ts(positions=8)
    rows += [row("Empty H.E.S.S. fields, whole", whole), row("In two-minute bins", short)]
    report("energy_empty", ["Data", "Points", "> 2σ (chance)", "> 3σ", "> 4σ"], rows)


def wrong_index(run, band, size, seed):
    """Return the integral flux and dN/dE over the truth, as (analysis, quantity, simulation).

    The analyses are ours with and without the energy, and Gammapy's. Also return our p-values.
    """
    cut = counts_only(ctao_run(run.seconds * u.s, AXIS, WITH, radius=CUT))
    truth = real_data.power_law(run.flux * AMPLITUDE, run.index).spectral_model
    results, p_values = [], []
    for dataset in run.runs(size, seed):
        points = []
        for likelihood in (WITH, WITHOUT):
            dataset.likelihood = likelihood
            points.append(BasilFluxPointsEstimator(band).run(dataset))
        cut.counts, cut.counts_off = (
            map_like(
                cut.counts,
                np.histogram(t["ENERGY"][t["THETA2"] < CUT**2], AXIS.edges.value)[0] * 1.0,
            )
            for t in (dataset.events.table, dataset.events_off.table)
        )
        cut.models = dataset.models
        points.append(FluxPointsEstimator(band, selection_optional=[]).run([cut]))
        true = truth.integral(*band), truth(np.sqrt(band[0] * band[1]))
        results.append(
            [
                [
                    float((p[q].quantity.sum() / t).to(""))
                    for q, t in zip(("flux", "dnde"), true, strict=True)
                ]
                for p in points
            ]
        )
        p_values.append(points[0].p_value.item())
    return np.moveaxis(results, 0, -1), np.array(p_values)


def report_wrong_index(n_jobs, size=100):
    cases = [
        (Transient(flux, wrong_by=wrong_by), AXIS.edges[edges], size, 32)
        for edges in ([0, 12], [2, 7])
        for flux in (1, 0.12)
        for wrong_by in (-0.5, 0.5)
    ]
    rows = []
    for (run, band, _, _), (ratios, p_values) in zip(
        cases, run_tasks(wrong_index, cases, n_jobs, None, "Simulations"), strict=True
    ):
        biases = [", ".join(f"{x:+.0%}" for x in each) for each in ratios.mean(axis=2) - 1]
        where = f"{band[0].value:.2g}–{band[1].value:.3g} TeV"
        rows.append(
            [
                where,
                f"{run.flux:.0%}",
                run.index + run.wrong_by,
                *biases,
                f"{np.mean(p_values < 0.05):.0%}",
            ]
        )
    header = ["Point", "Flux", "Assumed index", "θ² × energy", "θ²", f"Gammapy, {CUT}°", "p < 0.05"]
    footer = (
        f"Each pair is the bias of the integral flux, and of dN/dE at the centre, in {size} runs."
    )
    report("energy_index", header, rows, footer)


def report_fits(n_jobs, size=3000):
    tasks = [(size // PARTS, 30, (33, part), WITH) for part in range(PARTS)]
    offsets, errors = np.concatenate(run_tasks(fit_offsets, tasks, n_jobs, None, "Fits"), axis=1)
    rows = [
        [name, "{:.4f} ± {:.4f}".format(*Estimate.of(x)), f"{x.std():.3f}", f"{e.mean():.3f}"]
        for name, x, e in zip(("Index", "Amplitude, relative"), offsets.T, errors.T, strict=True)
    ]
    footer = f"From {size} power-law fits to a stack of 30 simulated two-minute runs."
    report("energy_fit", ["Parameter", "Bias", "Scatter", "Mean fitted error"], rows, footer)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"sources": report_sources, "index": report_wrong_index}
    parts |= {"empty": report_empty, "fits": report_fits}
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", BasilWarning)  # some models are wrong on purpose
    for name in options.parts or parts:
        parts[name](options.n_jobs)


if __name__ == "__main__":
    main()
