"""Our points beside Gammapy's on public data."""

import warnings

import astropy.units as u
import numpy as np
from gammapy.estimators import FluxPointsEstimator
from gammapy.modeling import Fit
from scipy import stats

from benchmarks.reporting import report
from gammapy_basil import BasilFluxPointsEstimator, BasilMaker, BasilWarning, PSFLikelihood
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import real_data

#: The radii in deg among which the best cut for H.E.S.S. is sought.
CUTS = (0.11, 0.14, 0.17)


def relative_error(ours, theirs):
    """Return the median ratio of relative errors, over the points that Gammapy detects.

    Absolute errors would also shrink wherever our flux happens to be the lower one.
    """
    ours_, theirs_ = (points.norm_err.data / points.norm.data for points in (ours, theirs))
    return np.median((ours_ / theirs_)[theirs.ts.data > 9])


def row(name, ours, theirs):
    """Compare with each of Gammapy's analyses, and show the one that we gain least on."""
    pulls, gains = zip(*(real_data.compare(ours, each) for each in theirs.values()), strict=True)
    errors = [relative_error(ours, each) for each in theirs.values()]
    labels = list(theirs)
    return [
        name,
        ours.norm.data.size,
        f"{max(pulls):.2f}σ",
        f"{min(gains):.2f} ({labels[np.argmin(gains)]})",
        f"{max(errors):.2f} ({labels[np.argmax(errors)]})",
    ]


def main():
    warnings.simplefilter("ignore", BasilWarning)  # one likelihood is wrong on purpose
    runs, edges = real_data.hess_observations(real_data.CRAB_RUNS), real_data.CRAB_EDGES
    ours = reduce(runs, circle(0.25), BasilMaker())
    cuts = {f"{radius}°": reduce(runs, circle(radius)) for radius in CUTS}
    for datasets in (ours, *cuts.values()):
        datasets.models = [real_data.crab_model()]
    magic, rad_max = real_data.magic_points(real_data.magic_observations())
    flare = real_data.hess_observations([33789, 33790, 33791])
    curves = {f"{radius}°": real_data.flare_curves(flare, radius) for radius in CUTS}
    rows = [
        row(
            "H.E.S.S. Crab, 1–25 TeV, in 0.25°",
            BasilFluxPointsEstimator(edges).run(ours),
            {label: FluxPointsEstimator(edges).run(cut) for label, cut in cuts.items()},
        ),
        row("MAGIC Crab, 63 GeV–6.3 TeV, in 0.28°", magic, {"`RAD_MAX`": rad_max}),
        row(
            "PKS 2155-304, three runs in five-minute bins, in 0.25°",
            curves["0.11°"][0],
            {label: theirs for label, (_, theirs) in curves.items()},
        ),
    ]
    errors = []
    for datasets in (ours, *cuts.values()):
        Fit().run(datasets)
        amplitude, *shape = free = datasets.parameters.free_parameters
        errors.append([amplitude.error / amplitude.value, *(p.error for p in shape)])
    ratios = errors[0] / np.min(errors[1:], axis=0)
    fit = ", ".join(f"{ratio:.2f} for `{p.name}`" for ratio, p in zip(ratios, free, strict=True))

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
            "MSH 15-52, 0.4–40 TeV, as a Gaussian in 0.3°",
            extended,
            {"0.3°": FluxPointsEstimator(edges).run(msh)},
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
        "- A log-parabola fit to the H.E.S.S. Crab has these errors relative to the best cut's: "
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
            "Relative error over Gammapy's",
        ],
        rows,
        footer,
    )


if __name__ == "__main__":
    main()
