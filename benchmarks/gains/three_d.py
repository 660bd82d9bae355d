"""Against Gammapy's 3D analysis, which weighs by the PSF too."""

import argparse
import warnings

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets, MapDataset
from gammapy.estimators import FluxPointsEstimator
from gammapy.makers import FoVBackgroundMaker, MapDatasetMaker, SafeMaskMaker
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling.models import FoVBackgroundModel, PointSpatialModel, SkyModel

from benchmarks.reporting import bootstrap, plus_minus, report
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilMaker,
    BasilWarning,
    FieldBackgroundMaker,
)
from gammapy_basil.simulation.observation import TARGET
from gammapy_basil.simulation.reduction import circle, reduce
from gammapy_basil.utils.parallel import run_tasks
from testbed import real_data

AXIS = MapAxis.from_energy_bounds(10**-0.6, 10**1.4, nbin=10, unit="TeV")
AXIS_TRUE = MapAxis.from_energy_bounds(0.1, 60, nbin=28, unit="TeV", name="energy_true")
BAND = AXIS.edges[[0, -1]]
#: In deg: the map's pixel and width, the radius left out of the background's fit, and the cuts.
PIXEL, WIDTH, EXCLUDED, CUTS = 0.02, 2.0, 0.3, (0.11, 0.14)
#: The faint source has about 3% of the Crab's flux. It is put at so many places in each empty
#: field, and so many runs are one measurement.
AMPLITUDE, PLACES, RUNS = 1.2e-12, 12, 5
#: The same source so many times brighter shows a bias of the responses, free of the background.
BRIGHTER = 100
ANALYSES = [
    *("3D", "BASiL", "BASiL, whole camera"),
    *(f"Cut at {radius}°" for radius in CUTS),
]


def map_dataset(run, centre, spectrum):
    """Reduce a run as Gammapy's 3D tutorial does, with its background's norm and tilt fitted."""
    geom = WcsGeom.create(skydir=centre, binsz=PIXEL, width=WIDTH, axes=[AXIS])
    empty = MapDataset.create(geom, energy_axis_true=AXIS_TRUE, name=str(run.obs_id))
    dataset = MapDatasetMaker().run(empty, run)
    # The same threshold as the 1D analyses have.
    dataset = SafeMaskMaker(["aeff-max"], aeff_percent=10, position=centre).run(dataset, run)
    background = FoVBackgroundModel(dataset_name=dataset.name)
    background.spectral_model.tilt.frozen = False
    dataset.models = [background]
    outside = ~geom.to_image().region_mask([circle(EXCLUDED, centre)])
    dataset = FoVBackgroundMaker("fit", exclusion_mask=outside).run(dataset)
    background.freeze()
    point = PointSpatialModel.from_position(centre)
    point.freeze()
    source = SkyModel(spectrum, point, name=f"in {dataset.name}", datasets_names=[dataset.name])
    dataset.models = [background, source]
    return dataset


def inject(run, dataset, rng):
    """Add the model's gammas to a map dataset, and return the run with the same events."""
    signal = dataset.npred_signal()
    counts = rng.poisson(signal.data.clip(0))  # the convolution leaves rounding errors
    dataset.counts.data += counts
    pixels = np.repeat(np.nonzero(counts), counts[counts > 0], axis=1)[::-1]
    lon, lat, energy = signal.geom.pix_to_coord(
        tuple(pixels + rng.uniform(-0.5, 0.5, pixels.shape))
    )
    return real_data.with_events(run, {"RA": lon, "DEC": lat, "ENERGY": energy}, rng)


def fit_3d(datasets):
    """Return the norm, its error and TS, from a scan of the Cash statistic."""
    norms, stat = np.linspace(0, 2.5, 126), 0
    for dataset in datasets:
        counts, signal, background = (
            each.data[dataset.mask.data].astype(float)
            for each in (dataset.counts, dataset.npred_signal(), dataset.npred_background())
        )
        hit = (counts > 0) & (signal > 0)
        gain = np.log1p(norms[:, None] * signal[hit] / background[hit]) @ counts[hit]
        stat = stat + 2 * (norms * signal.sum() - gain)
    best = stat.argmin()
    curvature = np.diff(stat, 2)[max(best - 1, 0)] / norms[1] ** 2
    return norms[best], np.sqrt(2 / curvature), -stat[best]


def measure(runs, centres, model, rng=None):
    """Return the norm, error and TS of each analysis, as (analysis, quantity).

    With ``rng``, the source is then injected, and both results are returned.
    """
    warnings.simplefilter("ignore", BasilWarning)
    spectrum = model.spectral_model
    maps = [map_dataset(*each, spectrum) for each in zip(runs, centres, strict=True)]
    as_it_is = np.array([fit_3d(maps), *in_regions(runs, centres, model)])
    if rng is None:
        return as_it_is
    runs = [inject(*each, rng) for each in zip(runs, maps, strict=True)]
    return as_it_is, np.array([fit_3d(maps), *in_regions(runs, centres, model)])


def in_regions(runs, centres, model):
    """Return the same for all analyses but the 3D one."""

    def in_1d(radius, maker=None, background=None):
        options = {"axis_true": AXIS_TRUE, "background_maker": background}
        pairs = zip(runs, centres, strict=True)
        datasets = Datasets(
            [reduce([x], circle(radius, y), maker, AXIS, **options)[0] for x, y in pairs]
        )
        datasets.models = [model]
        return datasets

    wide = in_1d(0.25, BasilMaker()), in_1d(0.25, BasilMaker(), FieldBackgroundMaker())
    points = [BasilFluxPointsEstimator(BAND).run(each) for each in wide]
    points += [FluxPointsEstimator(BAND).run(in_1d(radius)) for radius in CUTS]
    results = np.array(
        [[p[name].data.item() for name in ("norm", "norm_err", "ts")] for p in points]
    )
    results[:, 2] *= results[:, 0] > 0  # a deficit is no detection
    return results


def injected(numbers, place, amplitude):
    runs = real_data.hess_observations(numbers)
    angle = place * 360 / PLACES * u.deg
    centres = [r.get_pointing_icrs(r.tmid).directional_offset_by(angle, 0.7 * u.deg) for r in runs]
    model = real_data.power_law(amplitude, 2.5)
    return measure(runs, centres, model, np.random.default_rng([numbers[0], place]))


def mean_of(values):
    return plus_minus(values.mean(), values.std(ddof=1) / values.size**0.5, 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=1)
    groups = np.reshape(real_data.EMPTY_RUNS, (-1, RUNS)).tolist()
    n_jobs = parser.parse_args().n_jobs
    tasks = [(numbers, place, AMPLITUDE) for numbers in groups for place in range(PLACES)]
    # As (measurement, analysis, quantity).
    empty, trials = np.swapaxes(run_tasks(injected, tasks, n_jobs, None, "Faint"), 0, 1)
    tasks = [(numbers, 0, BRIGHTER * AMPLITUDE) for numbers in groups]
    bright = np.array(run_tasks(injected, tasks, n_jobs, None, "Bright"))[:, 1]
    runs = real_data.hess_observations(real_data.CRAB_RUNS)
    crab = measure(runs, [TARGET] * len(runs), real_data.crab_model())

    rows = []
    for index, name in enumerate(ANALYSES):
        norm, error, ts = trials[:, index].T
        significance = bootstrap(lambda a, b: (a.sum() / b.sum()) ** 0.5, ts, trials[:, 0, 2])
        # Each TS is divided by its own mean without a source, which evens the false alarms.
        with_and_without = ts, trials[:, 0, 2], empty[:, index, 2], empty[:, 0, 2]
        at_equal_rates = bootstrap(
            lambda a, b, c, d: (a.sum() / b.sum() * d.sum() / c.sum()) ** 0.5, *with_and_without
        )
        # The places in one group of runs share their Off events and the 3D background's error.
        difference = (norm - trials[:, 0, 0]).reshape(len(groups), PLACES).mean(axis=1)
        rows.append(
            [
                name,
                mean_of(norm),
                mean_of(difference) if index else "0",
                f"{error.mean():.3f}",
                plus_minus(*significance, 2) if index else "1",
                mean_of(empty[:, index, 2]),
                plus_minus(*at_equal_rates, 2) if index else "1",
                f"{crab[index, 1] / crab[index, 0]:.3f}",
                f"{(crab[index, 2] / crab[0, 2]) ** 0.5:.2f}",
            ]
        )
    header = [
        "Analysis",
        "Faint: flux over the truth",
        "Minus that of 3D",
        "Error of one flux",
        "Faint: √TS over 3D's",
    ]
    header += ["No source: mean TS", "√TS over 3D's at equal false alarms"]
    gain = bootstrap(lambda a, b: (a.sum() / b.sum()) ** 0.5, trials[:, 2, 2], trials[:, 1, 2])
    footer = (
        f"The faint source is a mean over {len(trials)} measurements of {RUNS} runs, with "
        f"√TS = {trials[:, 0, 2].mean() ** 0.5:.1f} in 3D. At {BRIGHTER} times the flux, BASiL "
        f"finds {bright[:, 1, 0].mean():.2f} of it and 3D {bright[:, 0, 0].mean():.2f}. The "
        f"field's √TS is {plus_minus(*gain, 3)} times that of the reflected regions. Without a "
        "source, chance gives a mean TS of 0.5."
    )
    report("three_d", [*header, "Crab: relative error", "Crab: √TS over 3D's"], rows, footer)


if __name__ == "__main__":
    main()
