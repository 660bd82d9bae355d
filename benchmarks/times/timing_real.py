"""A lag and a fit's speed in the flare of PKS 2155-304."""

import warnings

import astropy.units as u
import numpy as np
from gammapy.data import EventList, Observations
from gammapy.datasets import Datasets
from gammapy.maps import MapAxis
from gammapy.modeling import Fit
from gammapy.modeling.models import GaussianTemporalModel, SkyModel

from benchmarks.gains.three_d import AXIS, AXIS_TRUE
from benchmarks.positions.sky_real import timed
from benchmarks.reporting import hardware, report
from gammapy_basil import BasilMaker, BasilWarning, LaggedTemporalModel
from gammapy_basil.simulation.reduction import circle, reduce
from testbed import flares, real_data

#: These runs hold the night's highest flare, which peaks at about this MJD.
RUNS, PEAK = range(33788, 33794), 53945.9
#: That flare is too slow to show a small lag, so a short one is cut out of this run's events, with
#: this σ in s. The lags that are then put in are in s per TeV.
THINNED, WIDTH, SHIFTS = 33790, 150, (-100, 100)


def models():
    """Return a steady source, and a Gaussian flare with the same spectral index."""
    steady, flare = real_data.power_law(5e-11, 3.4), real_data.power_law(1e-10, 3.4).spectral_model
    flare.index = steady.spectral_model.index
    steady.spectral_model.amplitude.min = 0
    shape = GaussianTemporalModel(t_ref=PEAK * u.d, sigma="2500 s")
    shape.t_ref.min, shape.t_ref.max = PEAK - 0.05, PEAK + 0.05
    return [steady, SkyModel(flare, temporal_model=shape, name="flare")]


def with_times(runs, models):
    maker = BasilMaker(flares.TIMED, alpha_error=0)
    datasets = reduce(runs, circle(0.25, real_data.PKS), maker, AXIS, axis_true=AXIS_TRUE)
    stack = Datasets([datasets.stack_reduce()])
    stack.models = models
    return stack


def true_energies(run, energy, rng):
    """Draw a likely true energy in TeV for each reconstructed one, from Gammapy's responses."""
    fine = MapAxis.from_energy_bounds(0.1, 20, nbin=100, unit="TeV")
    true = fine.copy(name="energy_true")
    (dataset,) = reduce([run], circle(0.25, real_data.PKS), None, fine, axis_true=true)
    events = true.center.value**-2.5 * dataset.exposure.data.ravel()  # an index of 3.5
    below = np.cumsum(events[:, None] * dataset.edisp.get_edisp_kernel().pdf_matrix, axis=0)
    below = below[:, fine.coord_to_idx(energy, clip=True)]
    return true.center.value[(below < below[-1] * rng.random(energy.size)).sum(axis=0)]


def fitted_lag(run, shift, by_true=True):
    """Thin a run to a short flare, and delay each event by its energy."""
    rng = np.random.default_rng(0)
    table, middle = run.events.table, run.tmid
    chance = np.exp(-(((table["TIME"] - middle).sec / WIDTH) ** 2) / 2)
    is_kept = rng.random(len(table)) < chance
    table = table[is_kept & (table["ENERGY"].quantity < AXIS.edges[6])]
    energy = table["ENERGY"].quantity.to("TeV")
    table["TIME"] += shift * (true_energies(run, energy, rng) if by_true else energy.value) * u.s

    shape = GaussianTemporalModel(t_ref=middle.utc.mjd * u.d, sigma=WIDTH * u.s)
    shape.t_ref.min, shape.t_ref.max = shape.t_ref.value + np.array([-0.005, 0.005])
    model = real_data.power_law(2e-10, 3.4)
    model.temporal_model = LaggedTemporalModel(shape)
    stack = with_times([run.copy(in_memory=True, events=EventList(table))], [model])
    stack[0].mask_fit = stack[0].counts.geom.energy_mask(energy_max=AXIS.edges[6])
    if not Fit(optimize_opts={"strategy": 2}).run(stack).success:
        raise RuntimeError("The fit of the lag failed.")
    return stack.parameters["lag"]


def in_minutes(runs):
    pieces = Observations(runs).select_time(real_data.flare_bins(runs, 1))
    for index, piece in enumerate(pieces):
        piece.obs_id = index
    datasets = reduce(pieces, circle(0.11, real_data.PKS), None, AXIS, axis_true=AXIS_TRUE)
    datasets.models = models()
    return datasets


def time_of_events(scale):
    """Return the seconds that a simulated flare's fit takes, with so many times the events."""
    rng, truth = np.random.default_rng(0), flares.Flare(1000 * scale)
    events = np.hstack([truth.draw(rng), flares.background(1000 * scale, rng)])
    model = truth._replace(peak=860, width=220).model(["t_ref", "sigma"])
    return timed(Fit().run, [flares.reduced(events, [model])])[1]


def main():
    warnings.simplefilter("ignore", BasilWarning)
    runs = real_data.hess_observations(RUNS)
    thinned = runs[RUNS.index(THINNED)]
    lag = fitted_lag(thinned, 0)
    rows = [["The lag of the short flare", f"{lag.value:.0f} ± {lag.error:.0f} s/TeV"]]
    for shift in SHIFTS:
        moved = (fitted_lag(thinned, shift, each).value - lag.value for each in (True, False))
        label = f"Its change after a delay of {shift:+} s/TeV, by true and by reconstructed energy"
        rows.append([label, ", ".join(f"{each:+.0f}" for each in moved) + " s/TeV"])

    seconds = []
    for name, datasets in (
        ("BASiL", with_times(runs, models())),
        ("Gammapy", in_minutes(runs)),
    ):
        result, took = timed(Fit().run, datasets)
        sigma = datasets.parameters["sigma"]
        found = f"{sigma.value:.0f} ± {sigma.error:.0f} s" + " (failed)" * (not result.success)
        rows.append([f"The flare's width, from {name}", found])
        seconds.append(took)
    rows.append(["Gammapy's time over ours", f"{seconds[1] / seconds[0]:.1f}×"])
    ratio = time_of_events(100) / time_of_events(10)
    rows.append(["Our time for 2 × 10⁵ simulated events over 2 × 10⁴", f"{ratio:.1f}×"])
    footer = (
        "Gammapy fits one-minute datasets within 0.11° jointly. Times leave out the reduction. "
    )
    report("timing_real", ["", "Result"], rows, footer + hardware())


if __name__ == "__main__":
    main()
