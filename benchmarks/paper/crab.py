"""Sec. IV C, Figs. 8 and 9 and Table II: the Crab Nebula in 39 minutes of MAGIC data."""

from itertools import pairwise

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from gammapy.data import DataStore
from gammapy.estimators import FluxPointsEstimator
from gammapy.makers import WobbleRegionsFinder
from gammapy.maps import MapAxis
from gammapy.modeling.models import LogParabolaSpectralModel, SkyModel
from gammapy.stats import WStatCountsStatistic
from regions import PointSkyRegion

from benchmarks.reporting import panels, plus_minus, report, save
from gammapy_basil import BasilFluxPointsEstimator, OnOffPosterior, attach_psf
from gammapy_basil.simulation.instruments import magic_psf
from gammapy_basil.simulation.observation import TARGET
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import exact

from .common import BASIL, STANDARD
from .trials import ALPHA

DATA, RUNS = "$GAMMAPY_DATA/magic/rad_max/data", [5029747, 5029748]
#: The paper's √0.08 = 0.283 deg makes the regions of run 5029747 overlap.
RADIUS = 0.28
AXIS = MapAxis.from_edges(np.logspace(-1.2, 0.8, 11), unit="TeV", name="energy", interp="log")
#: The paper's Table II: N_on, N_off, the excess and its error, BASiL's signal and its errors.
TABLE_II = np.array(
    [
        (1714, 4494, 216, 47, 204, 23, 23),
        (933, 2349, 150, 35, 187, 18, 18),
        (622, 1327, 180, 28, 185, 16, 16),
        (439, 846, 157, 23, 174, 14, 14),
        (335, 593, 137, 20, 114, 11, 11),
        (215, 435, 70, 16, 77.7, 8.9, 9.6),
        (132, 256, 47, 13, 41.8, 6.3, 7.0),
        (95, 203, 27, 11, 21.6, 4.5, 5.1),
        (56, 140, 9.3, 8.5, 8.6, 2.7, 3.4),
        (30, 83, 2.3, 6.3, 3.9, 1.6, 2.3),
    ]
)
LABELS = [f"{a:.0f}–{b:.0f}" for a, b in pairwise(AXIS.edges.to_value("GeV"))]


def published():
    """Return the Crab spectrum of MAGIC's performance paper (Aleksić et al. 2016)."""
    amplitude = 3.39e-11 * u.Unit("cm-2 s-1 TeV-1")
    return LogParabolaSpectralModel.from_log10(amplitude, 1 * u.TeV, alpha=2.51, beta=0.21)


def observations():
    return DataStore.from_dir(DATA).get_observations(RUNS, required_irf="point-like")


def measure(runs, region, maker, estimator):
    # Part of the paper's first bin lies under the files' safe threshold, so no mask is applied.
    options = {"safe": False, "region_finder": WobbleRegionsFinder(3)}
    datasets = reduce(runs, region, maker, AXIS, containment_correction=bool(maker), **options)
    datasets.models = [SkyModel(published(), name="crab")]
    return datasets, estimator.run(datasets)


def with_cuts(selection=("errn-errp", "ul")):
    """Return the datasets and flux points with MAGIC's own θ cuts."""
    estimator = FluxPointsEstimator(AXIS.edges, selection_optional=list(selection))
    return measure(observations(), PointSkyRegion(TARGET), None, estimator)


def with_basil(gamma=2.5):
    """Return BASiL's datasets and flux points, for a King PSF of this index."""
    runs = [attach_psf(run, magic_psf(gamma)) for run in observations()]
    estimator = BasilFluxPointsEstimator(AXIS.edges, selection_optional=["errn-errp", "ul"])
    return measure(runs, circle(RADIUS), exact.maker(), estimator)


def totals(datasets):
    counts = (
        sum(getattr(d, key).data.ravel() for d in datasets) for key in ("counts", "counts_off")
    )
    return WStatCountsStatistic(*counts, ALPHA)


def column(points, name):
    return getattr(points, name).data.ravel()


def interval(mode, below, above):
    return f"{mode:.1f} −{below:.1f} +{above:.1f}"


def draw(standard, basil, relative):
    figure, (top, bottom) = plt.subplots(
        2, figsize=(7, 6), sharex=True, height_ratios=(2.4, 1), layout="constrained"
    )
    label = "Aleksić et al. 2016"
    published().plot(AXIS.bounds, top, sed_type="e2dnde", color="tab:orange", label=label)
    style = {"color": STANDARD, "marker": "s", "mfc": "none", "markersize": 5, "elinewidth": 0.7}
    standard.plot(top, sed_type="e2dnde", label="Cuts and WStat", **style)
    basil.plot_violin(top, sed_type="e2dnde", color=BASIL, label="BASiL")
    top.set(xlabel="", title="Crab Nebula, MAGIC runs 5029747 and 5029748")
    top.legend(loc="lower left")
    energy = AXIS.center.value
    for points, shift, colour in [(standard, 0.96, STANDARD), (basil, 1.04, BASIL)]:
        errors = [column(points, name) for name in ("norm_errn", "norm_errp")]
        bottom.errorbar(shift * energy, column(points, "norm") - 1, errors, fmt=".", color=colour)
    bottom.axhline(0, color="tab:orange")
    bottom.set(xlabel="Energy [TeV]", ylabel="Flux / published − 1")
    save(figure, "paper_crab")

    figure, ax = panels(1, 1, (6, 3.6))
    styles = [("s-", STANDARD), ("o-", BASIL), ("o:", BASIL)]
    for (name, values), (line, colour) in zip(relative.items(), styles, strict=True):
        face = "none" if "paper" in name else colour
        ax.plot(energy, 100 * values, line, color=colour, mfc=face, label=name)
    ax.set(xscale="log", xlabel="Energy [TeV]", ylabel="Relative uncertainty [%]", ylim=(0, None))
    ax.legend()
    save(figure, "paper_crab_errors")


def report_paper_counts():
    rows = []
    for label, (n_on, n_off, excess, error, *_) in zip(LABELS, TABLE_II, strict=True):
        stat, posterior = (
            WStatCountsStatistic(n_on, n_off, ALPHA),
            OnOffPosterior(n_on, n_off, ALPHA),
        )
        mode, (low, high) = posterior.mode, posterior.credible_interval()
        ours = plus_minus(stat.n_sig, stat.error, 1), interval(mode, mode - low, high - mode)
        rows.append([label, f"{n_on:g}", f"{n_off:g}", f"{excess:g} ± {error:g}", *ours])
    header = [
        "E [GeV]",
        "N_on",
        "N_off",
        "Excess, paper",
        "Excess, here",
        "Posterior, counts alone",
    ]
    report("paper_table2", header, rows)


def run(settings):
    report_paper_counts()
    (cut, standard), (wide, basil) = with_cuts(), with_basil()
    counts, in_cut = totals(wide), totals(cut)
    norm, below, above = (column(basil, name) for name in ("norm", "norm_errn", "norm_errp"))
    per_norm = sum(dataset.npred_signal().data.ravel() for dataset in wide)
    rows = [
        [
            label,
            f"{counts.n_on[i]:.0f}",
            f"{counts.n_off[i]:.0f}",
            plus_minus(counts.n_sig[i], counts.error[i], 1),
            interval(*(per_norm[i] * values[i] for values in (norm, below, above))),
            "{:g} −{:g} +{:g}".format(*TABLE_II[i, 4:]),
        ]
        for i, label in enumerate(LABELS)
    ]
    header = ["E [GeV]", "N_on", "N_off", "Excess", "BASiL", "BASiL, paper"]
    report("paper_crab_counts", header, rows)

    relative = {
        "Cuts": in_cut.error / in_cut.n_sig,
        "BASiL": column(basil, "norm_err") / norm,
        "BASiL, paper": TABLE_II[:, 5:].mean(axis=1) / TABLE_II[:, 4],
    }
    draw(standard, basil, relative)
    rows = [
        [
            label,
            *(
                plus_minus(column(p, "norm")[i], column(p, "norm_err")[i], 2)
                for p in (standard, basil)
            ),
            *(f"{values[i]:.1%}" for values in relative.values()),
        ]
        for i, label in enumerate(LABELS)
    ]
    header = ["E [GeV]", "Flux, cuts", "Flux, BASiL", "Error, cuts", "Error, BASiL", "Error, paper"]
    significance = [np.sqrt(column(points, "ts").sum()) for points in (standard, basil)]
    shifts = [100 * (column(with_basil(gamma)[1], "norm") / norm - 1) for gamma in (2, 4)]
    footer = (
        "Fluxes are in units of the published spectrum. √ΣTS is {:.1f} with cuts and {:.1f} with "
        "BASiL. At the same θ68, a King index of 2 in place of 2.5 moves BASiL's points by "
        "{:+.1f}% to {:+.1f}%, and one of 4 by {:+.1f}% to {:+.1f}%."
    ).format(*significance, *(f(shift) for shift in shifts for f in (min, max)))
    report("paper_crab_fluxes", header, rows, footer.replace("-", "−"))
