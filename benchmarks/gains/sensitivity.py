"""CTAO-North's sensitivity beside the best cut's, and whether sources at that flux reach 5σ."""

import warnings

import astropy.units as u
import numpy as np
from gammapy.estimators import SensitivityEstimator
from gammapy.irf import load_irf_dict_from_file
from gammapy.maps import MapAxis
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

from benchmarks.reporting import panels, plus_minus, report, run_parts, save
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilMaker,
    BasilSensitivityEstimator,
    BasilWarning,
    PSFLikelihood,
)
from gammapy_basil.simulation.observation import TARGET, plan_observation
from gammapy_basil.simulation.reduction import circle, prepare
from testbed import workloads

AXIS = MapAxis.from_energy_bounds(10**-1.6, 10**2.4, nbin=20, unit="TeV")
AXIS_TRUE = MapAxis.from_energy_bounds(0.01, 300, nbin=60, unit="TeV", name="energy_true")
ALPHA, RADIUS, CUTS = 0.2, 0.3, np.geomspace(0.02, 0.3, 16)
NO_FLOORS = {"gamma_min": 0, "bkg_syst_fraction": 0}


def planned(hours, radius=RADIUS, likelihood=None, alpha=ALPHA):
    """Return a dataset with the expected Off counts of CTAO-North."""
    run = plan_observation(hours * u.h, load_irf_dict_from_file(workloads.PROD5))
    return prepare(run, circle(radius, TARGET), alpha, BasilMaker(likelihood), AXIS, AXIS_TRUE)


def best_cut(estimator, alpha):
    """Return the lowest E² dN/dE among the `CUTS` in each bin, with ``alpha`` for each radius."""
    counted = (workloads.counts_only(planned(50, x, alpha=alpha(x))) for x in CUTS)
    with warnings.catch_warnings(action="ignore", category=BasilWarning):
        return np.min([estimator.run(each)["e2dnde"] for each in counted], axis=0)


def report_curve():
    ours = BasilSensitivityEstimator().run(planned(50))
    # Our own estimator gives a count the same 1% on α. Gammapy's takes it as exact.
    same = best_cut(BasilSensitivityEstimator(), lambda radius: ALPHA)
    wide, exact = (
        best_cut(kind(), lambda radius: ALPHA * (radius / RADIUS) ** 2)
        for kind in (BasilSensitivityEstimator, SensitivityEstimator)
    )
    figure, (top, ratio) = panels(2, 1, (6, 2.6), sharex=True, height_ratios=[2.5, 1])
    curves = [
        (ours["e2dnde"], "BASiL", "C0-"),
        (same, "The best θ cut in each bin, with five Off regions", "C1-"),
        (wide, "The same, with all of BASiL's Off area", "C1--"),
        (exact, "The same, and an exact α (Gammapy)", "C1:"),
    ]
    for values, label, style in curves:
        top.loglog(ours["e_ref"], values, style, label=label)
        ratio.plot(ours["e_ref"], values / same, style)
    top.set(ylabel="E² dN/dE [erg cm⁻² s⁻¹]", title="CTAO-North, 50 h, 20° zenith")
    top.legend()
    ratio.set(xlabel="Energy [TeV]", ylabel="Over the cut's")
    save(figure, "sensitivity")
    rows = [
        [
            f"{x['e_ref']:.3g}",
            f"{x['e2dnde']:.3g}",
            x["criterion"],
            *(f"{x['e2dnde'] / z:.2f}" for z in y),
        ]
        for x, *y in list(zip(ours, same, wide, exact, strict=True))[::3]
    ]
    header = ["Energy [TeV]", "E² dN/dE [erg cm⁻² s⁻¹]", "Set by", "Over the best cut's"]
    report("sensitivity", [*header, "With our Off area", "And an exact α"], rows)


def at_sensitivity(dataset, band, size, rng, truth=None):
    """Return √TS in some simulations of a source at the sensitivity, which has no floors."""
    (row,) = BasilSensitivityEstimator(energy_edges=band, **NO_FLOORS).run(dataset)
    amplitude = row["e2dnde"] * u.Unit("erg cm-2 s-1") / u.TeV**2
    spectrum = PowerLawSpectralModel(index=2, amplitude=amplitude.to("cm-2 s-1 TeV-1"))
    dataset, estimator = dataset.copy(), BasilFluxPointsEstimator(band)
    is_in = dataset.counts.geom.energy_mask(*band * [0.99, 1.01]).data
    background, sigmas = dataset.background * is_in, []
    dataset.mask_safe.data &= is_in
    dataset.models = [SkyModel(spectrum, name="source")]
    for _ in range(size):
        dataset.fake(background, rng, likelihood=truth)
        with warnings.catch_warnings(action="ignore", category=BasilWarning):
            sigmas.append(estimator.run(dataset).sqrt_ts.data.item())
    return np.array(sigmas)


def report_closure(size=200):
    rng, gammaness = np.random.default_rng(0), workloads.default_shapes()
    cases = {
        "0.1 to 0.16 TeV, 5 h": (planned(5), [0.1, 10**-0.8], None),
        "1 to 1.6 TeV, 50 h": (planned(50), [1, 10**0.2], None),
        "25 to 40 TeV, 50 h": (planned(50), [10**1.4, 10**1.6], None),
        "Above 0.25 TeV, 5 h": (planned(5), [10**-0.6, 10**2.4], None),
        "Above 0.25 TeV, 1 minute": (planned(1 / 60), [10**-0.6, 10**2.4], None),
        "1 to 10 TeV, 50 h, with gammaness": (planned(50, likelihood=gammaness), [1, 10], None),
        "1 to 10 TeV, 50 h, if the PSF is 15% wider": (
            planned(50),
            [1, 10],
            PSFLikelihood(scale=1.15),
        ),
    }
    rows = []
    for name, (dataset, band, truth) in cases.items():
        sigmas = at_sensitivity(dataset, band * u.TeV, size, rng, truth)
        rows.append([name, plus_minus(np.median(sigmas), 1.25 * sigmas.std() / size**0.5, 2)])
    report("sensitivity_closure", ["Source", "Median √TS"], rows, f"From {size} simulations each.")


if __name__ == "__main__":
    run_parts(globals())
