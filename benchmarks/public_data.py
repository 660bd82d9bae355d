"""Our points beside Gammapy's on public data: python -m benchmarks.public_data."""

import warnings

import astropy.units as u
import numpy as np
from gammapy.estimators import FluxPointsEstimator
from gammapy.modeling import Fit
from scipy import stats

from gammapy_basil import BasilFluxPointsEstimator, BasilMaker, BasilWarning, PSFLikelihood
from gammapy_basil.simulation.reduction import circle, reduce

from . import real_data
from .environment import report


def row(name, ours, theirs):
    pull, gain = real_data.compare(ours, theirs)
    detected = theirs.ts.data > 9
    errors = np.median((ours.norm_err.data / theirs.norm_err.data)[detected])
    return [name, ours.norm.data.size, f"{pull:.2f}σ", f"{gain:.2f}", f"{errors:.2f}"]


def main():
    warnings.simplefilter("ignore", BasilWarning)  # one likelihood is wrong on purpose
    runs, edges = real_data.hess_observations(real_data.CRAB_RUNS), real_data.CRAB_EDGES
    ours, cut = reduce(runs, circle(0.25), BasilMaker()), reduce(runs, circle(0.11))
    ours.models, cut.models = [real_data.crab_model()], [real_data.crab_model()]
    rows = [
        row(
            "H.E.S.S. Crab, 1–25 TeV; 0.25° against 0.11°",
            BasilFluxPointsEstimator(edges).run(ours),
            FluxPointsEstimator(edges).run(cut),
        ),
        row(
            "MAGIC Crab, 63 GeV–6.3 TeV; 0.28° against `RAD_MAX`",
            *real_data.magic_points(real_data.magic_observations()),
        ),
        row(
            "PKS 2155-304, three runs in five-minute bins; 0.25° against 0.11°",
            *real_data.flare_curves(real_data.hess_observations([33789, 33790, 33791])),
        ),
    ]
    for datasets in (ours, cut):
        Fit().run(datasets)
    pairs = zip(ours.parameters.free_parameters, cut.parameters.free_parameters, strict=True)
    fit = ", ".join(f"{a.error / b.error:.2f} for `{a.name}`" for a, b in pairs)

    msh, edges = (
        real_data.msh_datasets(real_data.hess_observations(real_data.MSH_RUNS)),
        [0.4, 1, 4, 40] * u.TeV,
    )
    extended = BasilFluxPointsEstimator(edges).run(msh)
    for dataset in msh:
        dataset.likelihood, dataset.stat_type = PSFLikelihood(), "wstat"
    point = BasilFluxPointsEstimator(edges).run(msh)
    rows.append(
        row(
            "MSH 15-52, 0.4–40 TeV; a Gaussian against the counts, both in 0.3°",
            extended,
            FluxPointsEstimator(edges).run(msh),
        )
    )

    ts = real_data.empty_field_ts(positions=8)
    empty = []
    for sigma in (2, 3):
        low, high = stats.binom.interval(0.99, ts.size, stats.norm.sf(sigma))
        empty.append(
            f"{np.sum(ts > sigma**2)} pass {sigma}σ (99% range of chance: {low:.0f} to {high:.0f})"
        )
    footer = (
        "- A log-parabola fit to the H.E.S.S. Crab has these errors relative to WStat's: "
        f"{fit}.\n- Scored as a point, MSH 15-52 keeps "
        f"{np.mean(point.norm.data / extended.norm.data):.0%} of its flux. The worst p-value is "
        f"then {point.p_value.min():.0e}, against {extended.p_value.min():.2f} for the "
        f"Gaussian.\n- Of {ts.size} points in 15 empty H.E.S.S. fields, {' and '.join(empty)}."
    )
    report(
        "public_data",
        [
            "Data",
            "Points",
            "Largest difference",
            "√ΣTS over Gammapy's",
            "Median error over Gammapy's",
        ],
        rows,
        footer,
    )


if __name__ == "__main__":
    main()
