"""The front page's figures, from the H.E.S.S. Crab runs."""

import shutil
import tempfile
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsGeom
from regions import CircleSkyRegion

from benchmarks.accuracy.public_data import counted
from benchmarks.reporting import credit_hess, path_of, save
from gammapy_basil import BasilFluxPointsEstimator, BasilMaker, BasilMapEstimator
from gammapy_basil.cli.demo import CUT, WIDE, run_demo
from gammapy_basil.cli.report import BLUE, ORANGE
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import real_data

BAND = [1, 25.2] * u.TeV
THETA2 = "θ², squared distance from the source [deg²]"


def draw_events(ax, datasets, on):
    bins = np.linspace(0, WIDE**2, 21)
    counts = np.histogram(on["THETA2"], bins)[0]
    off = sum(
        np.histogram(d.events_off.select_energy(BAND).table["THETA2"], bins)[0] * d.alpha.data.max()
        for d in datasets
    )
    ax.stairs(off, bins, fill=True, color="0.8", label="Background, from the Off regions")
    centres = (bins[1:] + bins[:-1]) / 2
    ax.errorbar(centres, counts, counts**0.5, fmt="o", color="black", ms=3, label="On region")
    ax.axvline(CUT**2, color=ORANGE, label=f"The usual cut, {CUT}°")
    ax.set(xlabel=THETA2, ylabel="Events", yscale="log", xlim=bins[[0, -1]], ylim=(1, 700))
    ax.set_title("1. The events", loc="left")


def draw_weights(ax, on):
    ax.stairs([1, 0], [0, CUT**2, WIDE**2], baseline=None, color=ORANGE, lw=2, label="Cut: 1 or 0")
    label = "BASiL: its probability of being a\ngamma ray, from θ² and energy"
    ax.plot(on["THETA2"], on["SIGNAL_PROBABILITY"], ".", color=BLUE, ms=3, label=label)
    ax.set(xlabel=THETA2, ylabel="What an event counts for", xlim=(0, WIDE**2), ylim=(-0.04, 1.35))
    ax.set_yticks([0, 0.5, 1])
    ax.set_title("2. A cut, or a weight", loc="left")


def draw_results(ax, ours, theirs, their_error):
    unit = 1e-11 * u.Unit("cm-2 s-1")
    per_norm = (ours.flux_ref.item() / unit).to_value("")
    posterior = ours.posteriors[0]
    norm = np.linspace(*(posterior.mode + 4.5 * posterior.std * np.array([-1, 1])), 200)
    density = posterior.pdf(norm) / posterior.pdf(posterior.mode)
    ax.fill_between(norm * per_norm, density, color=BLUE, alpha=0.25, linewidth=0)
    for points, relative, name, colour, height in (
        (ours, ours.norm_err.data / ours.norm.data, "BASiL", BLUE, 0.3),
        (theirs, their_error, "Usual cut", ORANGE, 0.15),
    ):
        flux = points.norm.data.item() * per_norm
        error = relative.item() * flux
        label = f"{name}: ± {error / flux:.1%}, {points.sqrt_ts.data.item():.0f}σ"
        ax.errorbar(flux, height, xerr=error, fmt="o", color=colour, label=label)
    ax.set(xlabel="Flux at 1–25 TeV [10⁻¹¹ cm⁻² s⁻¹]", ylabel="Posterior density", ylim=(0, 1.35))
    ax.set_yticks([])
    ax.set_title("3. The two results", loc="left")


def main():
    runs = real_data.hess_observations(real_data.CRAB_RUNS)
    wide = reduce(runs, circle(WIDE), BasilMaker())
    cut = reduce(runs, circle(CUT))
    wide.models = cut.models = [real_data.crab_model()]
    estimator = BasilFluxPointsEstimator(BAND)
    on = estimator.signal_probabilities(wide)
    on = on[~on["SIGNAL_PROBABILITY"].mask]

    figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.7), layout="constrained")
    draw_events(axes[0], wide, on)
    draw_weights(axes[1], on)
    draw_results(axes[2], estimator.run(wide), *counted(estimator, cut, runs, CUT))
    for ax in axes:
        ax.legend(loc="upper right", frameon=False, fontsize=9)
    credit_hess(figure, "Crab Nebula, four runs. Both errors include 15% on the PSF's width")
    save(figure, "weights")

    error_circle = CircleSkyRegion(SkyCoord(84, 22.3, unit="deg"), 1 * u.deg)
    geom = WcsGeom.create(skydir=error_circle.center, width=3, binsz=0.025)
    figure = BasilMapEstimator(geom).run(runs).plot_sources(error_circle)[0].figure
    credit_hess(figure, "Crab Nebula, four runs, and a made-up error circle")
    save(figure, "map")

    with tempfile.TemporaryDirectory() as folder:
        run_demo(Path(folder))
        shutil.copy(Path(folder) / "violin.png", path_of("crab.png"))


if __name__ == "__main__":
    main()
