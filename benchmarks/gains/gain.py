"""The observing time that BASiL saves over the best θ² cut, for a CTAO-North point source."""

import os
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from gammapy.datasets import SpectrumDataset
from gammapy.irf import load_irf_dict_from_file
from gammapy.makers import ReflectedRegionsFinder, SpectrumDatasetMaker
from gammapy.maps import MapAxis, RegionGeom
from gammapy.modeling.models import SkyModel, create_crab_spectral_model
from gammapy.stats import WStatCountsStatistic

from benchmarks.paper.common import BASIL, STANDARD, Settings, repeat
from benchmarks.reporting import bootstrap, hardware, panels, percent, plus_minus, report, save
from gammapy_basil import BasilFluxPointsEstimator
from gammapy_basil.simulation.observation import TARGET, plan_observation
from gammapy_basil.simulation.reduction import circle, prepare
from testbed import exact

IRFS = "$GAMMAPY_DATA/cta-caldb/Prod5-North-20deg-AverageAz-4LSTs09MSTs.180000s-v0.1.fits.gz"
AXIS = MapAxis.from_energy_bounds(10**-1.2, 10, nbin=11, unit="TeV")
AXIS_TRUE = MapAxis.from_energy_bounds(0.02, 50, nbin=68, unit="TeV", name="energy_true")
#: BASiL's On radius, and the cuts to choose from, in deg.
RADIUS = 0.3
RADII = np.linspace(0, RADIUS, 121)[1:]
#: In units of the Crab Nebula. The brighter one is also simulated event by event.
FLUXES = (0.01, 0.1)
LIVETIME = 10 * u.h
LAYOUTS = ("Three Off regions", "All reflected regions")


class Cut(NamedTuple):
    """The best cut in each energy bin. Areas are in units of π deg²."""

    radius: np.ndarray
    off_area: np.ndarray
    signal: np.ndarray
    #: Of the flux over its true value. It falls as 1 / time, so its ratios are ratios of times.
    variance: np.ndarray


class Forecast(NamedTuple):
    """The cut with its own Off regions, the cut with BASiL's, and BASiL."""

    cut: Cut
    wide_cut: Cut
    variance: np.ndarray
    n_regions: int

    @property
    def saved(self):
        return 1 - self.variance / self.cut.variance

    @property
    def by_off_area(self):
        return 1 - self.wide_cut.variance / self.cut.variance

    @property
    def weighting_alone(self):
        return 1 - self.variance / self.wide_cut.variance


def observe():
    return plan_observation(LIVETIME, load_irf_dict_from_file(IRFS))


def source(flux):
    spectrum = create_crab_spectral_model("magic_lp")
    spectrum.amplitude.value *= flux
    return SkyModel(spectrum, name="source")


def expected_counts(observation):
    """Return the Crab's signal and the background within each radius, as (radius, energy bin).

    Only Gammapy is used here, so the simulation checks BASiL against an independent number.
    """
    geom = RegionGeom.create(circle(RADIUS), axes=[AXIS])
    empty = SpectrumDataset.create(geom, energy_axis_true=AXIS_TRUE)
    dataset = SpectrumDatasetMaker(["exposure", "edisp", "background"]).run(empty, observation)
    flux = source(1).spectral_model.integral(AXIS_TRUE.edges_min, AXIS_TRUE.edges_max)
    events = (flux * dataset.exposure.quantity.ravel()).to_value("")
    contained = observation.psf.containment(
        rad=RADII[:, None] * u.deg,
        energy_true=AXIS_TRUE.center,
        offset=observation.get_pointing_icrs(observation.tmid).separation(TARGET),
    )
    signal = (np.asarray(contained) * events) @ dataset.edisp.get_edisp_kernel().pdf_matrix
    return signal, np.outer((RADII / RADIUS) ** 2, dataset.background.data.ravel())


def count_regions(observation, layout):
    """Return the number of Off regions for each radius."""
    if layout == LAYOUTS[0]:
        return np.full(RADII.size, 3)
    pointing, finder = observation.get_pointing_icrs(observation.tmid), ReflectedRegionsFinder()
    # The finder is slow, and the number of regions is smooth in 1 / radius.
    radii = np.geomspace(RADIUS, 0.03, 12)
    found = [len(finder.run(circle(radius), pointing)[0]) for radius in radii]
    return np.rint(np.interp(1 / RADII, 1 / radii, found)).astype(int)


def best_cut(signal, background, off_area):
    alpha = (RADII**2 / off_area)[:, None]
    variance = (signal + (1 + alpha) * background) / signal**2
    best, bins = variance.argmin(axis=0), np.arange(signal.shape[1])
    return Cut(RADII[best], off_area[best], signal[best, bins], variance[best, bins])


def forecast(signal, background, regions):
    """Return the variances for counts within each radius, and the Off regions of each radius."""
    s, b = (np.diff(counts, axis=0, prepend=0) for counts in (signal, background))
    # BASiL has three unknowns: the flux, and the background's level and its slope in θ².
    area = (RADII / RADIUS) ** 2
    lever = (area - np.diff(area, prepend=0) / 2 - 0.5)[:, None]
    on, off = np.array([s, b, lever * b]), np.array([0 * s, b, lever * b])
    information = np.einsum("ire,jre->eij", on, on / (s + b))
    information += regions[-1] * np.einsum("ire,jre->eij", off, off / b)
    areas = regions * RADII**2, np.full(RADII.size, regions[-1] * RADIUS**2)
    cuts = (best_cut(signal, background, area) for area in areas)
    return Forecast(*cuts, np.linalg.inv(information)[:, 0, 0], int(regions[-1]))


def simulate(observation, flux, expected, background, trials, n_jobs=1):
    """Return BASiL's norm, its error, and the two cuts' norms, each as (trial, energy bin)."""
    dataset = prepare(
        observation, circle(RADIUS), 1 / expected.n_regions, exact.maker(), AXIS, AXIS_TRUE
    )
    dataset.models = [source(flux)]
    background = dataset.counts.copy(data=background.reshape(dataset.counts.data.shape))
    name = f"CTAO-North, {expected.n_regions} Off regions"
    return repeat(_trial, (dataset, background, expected), trials, name, n_jobs).swapaxes(0, 1)


def _trial(dataset, background, expected, rng):
    dataset.fake(background, rng)
    points = BasilFluxPointsEstimator(AXIS.edges).run([dataset])
    on, off = dataset.events.table, dataset.events_off.table

    def count(events, theta2):
        bins = AXIS.coord_to_idx(events["ENERGY"].quantity, clip=True)
        return np.bincount(bins[events["THETA2"].value < theta2[bins]], minlength=AXIS.nbin)

    rows = [points.norm.data.ravel(), points.norm_err.data.ravel()]
    for cut in (expected.cut, expected.wide_cut):
        # The background is flat, so any part of the wide Off regions with the cut's area will do.
        theta2 = np.minimum(cut.off_area / expected.n_regions, RADIUS**2)
        alpha = cut.radius**2 / (expected.n_regions * theta2)
        counts = WStatCountsStatistic(count(on, cut.radius**2), count(off, theta2), alpha)
        rows.append(counts.n_sig / cut.signal)
    return rows


def time_saved(basil, cut):
    return 1 - basil.var(axis=0) / cut.var(axis=0)


def draw(ax, expected, title):
    edges, area, total = AXIS.edges.value, 100 * expected.by_off_area, 100 * expected.saved
    label = "From the larger Off area"
    ax.stairs(area, edges, fill=True, color="tab:orange", alpha=0.6, label=label)
    label = "From weighting the events"
    ax.stairs(total, edges, baseline=area, fill=True, color=BASIL, alpha=0.6, label=label)
    ax.set(xscale="log", xlim=edges[[0, -1]], ylim=(-5, 40), title=title)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="Energy [TeV]", ylabel="Observing time saved [%]")


def compare(layout, norm, error, cut, wide_cut, expected):
    """Compare the simulation with the forecast, as means over the energy bins."""

    def mean_of(statistic, *samples):
        return bootstrap(lambda *drawn: statistic(*drawn).mean(), *samples)

    scatter = mean_of(lambda x, e: x.std(axis=0) / e.mean(axis=0), norm, error)
    return (
        f"- {layout} ({expected.n_regions} for BASiL): time saved "
        f"{percent(*mean_of(time_saved, norm, cut))} (expected {expected.saved.mean():.1%}); "
        f"weighting alone {percent(*mean_of(time_saved, norm, wide_cut))} (expected "
        f"{expected.weighting_alone.mean():.1%}). BASiL's bias is "
        f"{percent(*mean_of(lambda x: x - 1, norm))}, and its scatter is {plus_minus(*scatter)} "
        "times its `norm_err`."
    )


def main(argv=None):
    settings = Settings.parse("python -m benchmarks.gains.gain", __doc__, argv)
    if not Path(os.path.expandvars(IRFS)).is_file():
        raise SystemExit(f"{IRFS} is missing. Run `gammapy download datasets`.")
    observation, trials = observe(), settings.trials(400)
    crab, background = expected_counts(observation)
    figure, axes = panels(len(FLUXES), len(LAYOUTS))
    rows, checks = [], []
    for column, layout in zip(axes.T, LAYOUTS, strict=True):
        regions = count_regions(observation, layout)
        for ax, flux in zip(column, FLUXES, strict=True):
            expected = forecast(flux * crab, background, regions)
            draw(ax, expected, f"{layout}, {flux:.0%} Crab")
            shares = expected.saved, expected.by_off_area, expected.saved - expected.by_off_area
            rows += [
                [
                    f"{layout}, {flux:.0%} Crab" if i == 0 else "",
                    "{:.2g}–{:.2g}".format(*AXIS.edges.value[i : i + 2]),
                    f"{expected.cut.radius[i]:.3f}",
                    *(f"{share[i]:.0%}" for share in (*shares, expected.weighting_alone)),
                ]
                for i in range(0, AXIS.nbin, 3)
            ]
        norms = simulate(observation, flux, expected, background[-1], trials, settings.n_jobs)
        saved, error = (100 * x for x in bootstrap(time_saved, norms[0], norms[2]))
        ax.errorbar(AXIS.center.value, saved, error, fmt=".", color=STANDARD, label="Simulated")
        checks.append(compare(layout, *norms, expected))
    title = "Expected for CTAO-North, against the best θ² cut"
    entries = ax.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=3, title=title)
    save(figure, "gain")

    header = ["Case", "E [TeV]", "Best cut [deg]", "Time saved", "By Off area", "By weighting"]
    footer = (
        f"Means over the {AXIS.nbin} energy bins of {trials} simulated observations of "
        f"{LIVETIME:.0f} at {FLUXES[-1]:.0%} Crab:\n\n" + "\n".join(checks)
    )
    report("gain", [*header, "Weighting alone"], rows, footer)
    print(hardware())


if __name__ == "__main__":
    main()
