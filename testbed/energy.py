"""What scoring the energy gains on real data, and what a wrong index does to it."""

import astropy.units as u
import numpy as np
from gammapy.estimators import FluxPointsEstimator

from gammapy_basil import BasilFluxPointsEstimator, BasilLightCurveEstimator
from gammapy_basil.forward.maps import map_like

from . import real_data
from .transient import (
    AMPLITUDE,
    AXIS,
    WITH,
    WITHOUT,
)
from .workloads import counts_only, ctao_run

#: Gammapy's θ cut in deg, which is near the best single one for these responses.
CUT = 0.12


def pks_gain():
    """Return √ΣTS with the energy over that without, in one-minute bins."""
    nights = [real_data.flare_night(likelihood) for likelihood in (WITH, WITHOUT)]
    with_, without = (np.nansum(estimator.run(night).ts.data) for night, estimator in nights)
    return (with_ / without) ** 0.5


def empty_field_ts(positions):
    """Return the TS of whole runs, and of their two-minute bins, from 0.2 to 20 TeV."""
    band, whole, short = [0.2, 20] * u.TeV, [], []
    for observation, datasets in real_data.empty_fields(positions, WITH):
        bins = real_data.flare_bins([observation], 2)
        whole.extend(BasilFluxPointsEstimator(band).run(datasets).ts.data.flat)
        short.extend(BasilLightCurveEstimator(bins, energy_edges=band).run(datasets).ts.data.flat)
    return np.array(whole), np.array(short)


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
