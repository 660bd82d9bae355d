"""The user guide's figures, from H.E.S.S. runs."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from gammapy.modeling import Fit

from benchmarks.reporting import credit_hess, save
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilMaker,
    FieldBackgroundMaker,
)
from gammapy_basil.cli.report import BLUE, ORANGE
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import exact, real_data


def draw_posterior(ax, points, index):
    posterior = points.posteriors[index]
    norm, errn, errp, limit, sqrt_ts = (
        points[name].data.ravel()[index]
        for name in ("norm", "norm_errn", "norm_errp", "norm_ul", "sqrt_ts")
    )
    x = np.linspace(0, posterior.ppf(0.998), 300)
    ax.plot(x, posterior.pdf(x), color=BLUE)
    inside = np.linspace(norm - errn, norm + errp, 100)
    label = "68% interval: norm_errn, norm_errp"
    ax.fill_between(inside, posterior.pdf(inside), color=BLUE, alpha=0.25, lw=0, label=label)
    ax.vlines(norm, 0, posterior.pdf(norm), color="black", label="Mode: norm")
    ax.vlines(limit, 0, posterior.pdf(norm), ORANGE, "--", label="95.45% limit: norm_ul")
    low, high = points.energy_axis.edges[index : index + 2].to_value("TeV")
    ax.set_title(f"{low:.2g}–{high:.2g} TeV, √TS = {sqrt_ts:.1f}", loc="left")
    ax.set(xlabel="Norm: the flux over the model's", xlim=x[[0, -1]], ylim=(0, None))
    ax.set_ylabel("Posterior density")


def posteriors():
    """The last two points of the quick start: a detection and a limit."""
    datasets = reduce(real_data.hess_observations(real_data.CRAB_RUNS), circle(0.25), BasilMaker())
    datasets.models = [real_data.crab_model(4.4e-11, 2.33, 0.2)]
    estimator = BasilFluxPointsEstimator(
        real_data.CRAB_EDGES, selection_optional=["errn-errp", "ul"]
    )
    points = estimator.run(datasets)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, index in zip(axes, (4, 5), strict=True):
        draw_posterior(ax, points, index)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    credit_hess(figure, "Crab Nebula, four runs")
    save(figure, "posteriors")


def wrong_shape():
    """The diagnostics of an extended source that is scored as a point, with an exact PSF."""
    runs = real_data.hess_observations(real_data.MSH_RUNS)
    datasets = reduce(runs, circle(0.3, real_data.MSH), exact.maker())
    datasets.models = [real_data.power_law(5.7e-12, 2.27)]
    axes = BasilFluxPointsEstimator([0.4, 1, 40] * u.TeV).plot_diagnostics(datasets, (9, 4.4))
    credit_hess(axes[0].figure, "MSH 15-52, eight runs")
    save(axes[0].figure, "wrong_shape")


def blocks():
    """The flare of PKS 2155-304, in one-minute bins and in Bayesian blocks."""
    datasets, estimator = real_data.flare_night()
    datasets.models = [real_data.crab_model(1e-10, 3.5, 0.1)]  # a log-parabola to start from
    stack = datasets.stack_reduce()
    stack.models = datasets.models
    assert Fit().run([stack]).success
    datasets.models = stack.models
    minutes = estimator.run(datasets)
    estimator.time_intervals = estimator.bayesian_blocks(datasets)
    in_blocks = estimator.run(datasets)

    start = minutes.geom.axes["time"].time_min[0]
    figure, ax = plt.subplots(figsize=(9, 3.6), layout="constrained")
    for curve, label, style in (
        (minutes, "One-minute bins", {"fmt": ".", "color": "0.65", "lw": 0.5, "ms": 3}),
        (in_blocks, "Bayesian blocks", {"fmt": "none", "color": BLUE, "lw": 2, "zorder": 3}),
    ):
        axis = curve.geom.axes["time"]
        flux, errn, errp = (
            1e10 * curve[name].quantity.to_value("cm-2 s-1").ravel()
            for name in ("flux", "flux_errn", "flux_errp")
        )
        hours, half_width = (axis.time_mid - start).to_value("h"), axis.time_delta.to_value("h") / 2
        ax.errorbar(hours, flux, [errn, errp], half_width, label=label, **style)
    ax.set(xlabel=f"Hours since {start.utc.iso[:16]} UTC", ylim=(0, None))
    ax.set_ylabel("Flux at 0.5–20 TeV [10⁻¹⁰ cm⁻² s⁻¹]")
    ax.legend(frameon=False)
    credit_hess(figure, "PKS 2155-304, fifteen runs")
    save(figure, "blocks")


def field():
    """The residuals of the Crab runs' fields."""
    runs, maker = real_data.hess_observations(real_data.CRAB_RUNS), FieldBackgroundMaker()
    datasets = reduce(runs, circle(0.25), BasilMaker(), background_maker=maker)
    figure = datasets.stack_reduce().plot_residuals()[0].figure
    credit_hess(figure, "Crab Nebula")
    save(figure, "field")


def theta2():
    """The detection plot of the quick start."""
    runs = real_data.hess_observations(real_data.CRAB_RUNS)
    datasets = reduce(runs, circle(0.25), BasilMaker())
    datasets.models = [real_data.crab_model()]
    figure = BasilFluxPointsEstimator(real_data.CRAB_EDGES).plot_theta2(datasets).figure
    credit_hess(figure, "Four runs")
    save(figure, "theta2")


def main():
    theta2()
    field()
    posteriors()
    wrong_shape()
    blocks()


if __name__ == "__main__":
    main()
