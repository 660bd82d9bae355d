"""Our points beside Gammapy's on public data."""

import warnings

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets
from gammapy.estimators import FluxPointsEstimator
from scipy import stats

from benchmarks.reporting import report
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    BasilMaker,
    BasilWarning,
    EnergyLikelihood,
    PSFLikelihood,
)
from gammapy_basil.likelihoods.psf import USUAL_SCALE_ERROR
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import real_data
from testbed.workloads import counts_only

#: The radii in deg among which the best cut for H.E.S.S. is sought.
CUTS = (0.11, 0.14, 0.17, 0.2, 0.25)
#: The events of a steep spectrum lie about this factor above a point's lowest energy.
TYPICAL = 1.3


def counted(estimator, datasets, runs=(), radius=None):
    """Return the points of a cut, and their relative errors, with our default uncertainties.

    Our estimator has α's for counts alone too. That of the PSF's width makes the signal's share
    within the ``radius`` in deg uncertain. Without a radius, that share is taken as exact.
    """
    points = estimator.run(datasets)
    relative = points.norm_err.data / np.maximum(points.norm.data, 1e-9)
    if radius is None:
        return points, relative
    radii = radius * np.exp([[-USUAL_SCALE_ERROR], [USUAL_SCALE_ERROR]]) * u.deg
    energy, centre = TYPICAL * points.energy_min, datasets[0].counts.geom.center_skydir
    shares = [
        run.psf.containment(
            rad=radii, energy_true=energy, offset=run.get_pointing_icrs(run.tmid).separation(centre)
        )
        for run in runs
    ]
    of_share = np.diff(np.log(np.mean(shares, axis=0)), axis=0)[0] / 2
    return points, np.hypot(relative, of_share[:, None, None])


def row(name, ours, gammapys, cuts):
    """Compare with Gammapy's points, and with the one of some `counted` cuts that does best.

    Errors are relative, since absolute ones would shrink wherever our flux happens to be lower.
    """
    own = ours.norm_err.data / np.maximum(ours.norm.data, 1e-9)
    gains = {label: real_data.compare(ours, points)[1] for label, (points, _) in cuts.items()}
    errors = {
        label: np.median((own / relative)[points.ts.data > 9])
        for label, (points, relative) in cuts.items()
    }
    least, most = min(gains, key=gains.get), max(errors, key=errors.get)
    return [
        name,
        ours.norm.data.size,
        f"{real_data.compare(ours, gammapys)[0]:.2f}σ",
        f"{gains[least]:.2f} ({least})",
        f"{errors[most]:.2f} ({most})",
    ]


def crab_rows():
    runs, edges = real_data.hess_observations(real_data.CRAB_RUNS), real_data.CRAB_EDGES
    ours = reduce(runs, circle(0.25), BasilMaker())
    cuts = {radius: reduce(runs, circle(radius)) for radius in CUTS}
    for datasets in (ours, *cuts.values()):
        datasets.models = [real_data.crab_model()]
    for name, own in (("1–25 TeV", edges), ("as one point", edges[[0, -1]])):
        estimator = BasilFluxPointsEstimator(own)
        yield row(
            f"H.E.S.S. Crab, {name}, in 0.25°",
            estimator.run(ours),
            FluxPointsEstimator(own).run(cuts[CUTS[0]]),
            {f"{x}°": counted(estimator, cut, runs, x) for x, cut in cuts.items()},
        )


def magic_row():
    runs = real_data.magic_observations()
    estimator = BasilFluxPointsEstimator(real_data.MAGIC_AXIS.edges[::2])
    cut = counted(estimator, real_data.magic_datasets(runs, False))
    name = "MAGIC Crab, 63 GeV–6.3 TeV, in 0.28°"
    return row(name, *real_data.magic_points(runs), {"`RAD_MAX`": cut})


def flare_row():
    runs, cuts = real_data.hess_observations([33789, 33791, 33792]), {}
    bins = real_data.flare_bins(runs, 5)
    estimator = BasilLightCurveEstimator(bins, energy_edges=real_data.FLARE_BAND)
    for radius in CUTS:
        datasets = reduce(runs, circle(radius, real_data.PKS), BasilMaker())
        for dataset in datasets:
            dataset.likelihood = None
        datasets.models = [real_data.power_law(2e-10, 3.4)]
        cuts[f"{radius}°"] = counted(estimator, datasets, runs, radius)
    name = "PKS 2155-304, three runs in five-minute bins, in 0.25°"
    return row(name, *real_data.flare_curves(runs), cuts)


def msh_row_and_note():
    msh = real_data.msh_datasets(real_data.hess_observations(real_data.MSH_RUNS))
    edges = [0.4, 1, 4, 40] * u.TeV
    estimator = BasilFluxPointsEstimator(edges)
    extended, plain = estimator.run(msh), Datasets([counts_only(dataset) for dataset in msh])
    cuts = {"0.3°": counted(estimator, plain)}
    name = "MSH 15-52, 0.4–40 TeV, as a Gaussian in 0.3°"
    cells = row(name, extended, FluxPointsEstimator(edges).run(plain), cuts)
    for dataset in msh:
        dataset.likelihood = PSFLikelihood() * EnergyLikelihood()
    point = estimator.run(msh)
    return cells, (
        f"Without a shape, MSH 15-52 gets {np.mean(point.norm.data / extended.norm.data):.0%} "
        f"of that flux. The worst p-value is then {point.p_value.min():.0e}, against "
        f"{extended.p_value.min():.2f} for the Gaussian."
    )


def empty_note():
    ts, counts = real_data.empty_field_ts(positions=8), []
    for sigma in (2, 3):
        low, high = stats.binom.interval(0.99, ts.size, stats.norm.sf(sigma))
        counts.append(
            f"{np.sum(ts > sigma**2)} pass {sigma}σ (99% range of chance: {low:.0f} to {high:.0f})"
        )
    return f"Of {ts.size} points in 15 empty H.E.S.S. fields, {' and '.join(counts)}."


def main():
    warnings.simplefilter("ignore", BasilWarning)  # one likelihood is wrong on purpose
    msh, msh_note = msh_row_and_note()
    header = ["Data", "Points", "Largest difference from Gammapy's", "√ΣTS over the cut's"]
    rows = [*crab_rows(), magic_row(), flare_row(), msh]
    footer = f"- {msh_note}\n- {empty_note()}"
    report("public_data", [*header, "Relative error over the cut's"], rows, footer)


if __name__ == "__main__":
    main()
