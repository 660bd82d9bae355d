"""A lag and a fit's speed in the flare of PKS 2155-304: python -m benchmarks.timing_real."""

import warnings

import astropy.units as u
import numpy as np
from gammapy.data import EventList, Observations
from gammapy.datasets import Datasets
from gammapy.modeling import Fit
from gammapy.modeling.models import GaussianTemporalModel, SkyModel

from gammapy_basil import BasilDataset, BasilMaker, BasilWarning, LaggedTemporalModel
from gammapy_basil.simulation.reduction import circle, reduce

from . import flares, real_data
from .environment import hardware, report
from .sky_real import timed
from .three_d import AXIS, AXIS_TRUE

#: These runs hold the night's highest flare, which peaks at about this MJD.
RUNS, PEAK = range(33788, 33794), 53945.9
#: The lags that are put into the events, in s per TeV, and the highest energy that is used.
SHIFTS, HIGHEST = (-100, 100), AXIS.edges[5]
#: So much of each run's ends is left out, so that no delayed event is missing.
MARGIN = max(SHIFTS) * HIGHEST.to_value("TeV") * u.s


def models(with_lag):
    """Return a steady source, and a Gaussian flare with the same spectral index."""
    steady, flare = real_data.power_law(5e-11, 3.4), real_data.power_law(1e-10, 3.4).spectral_model
    flare.index = steady.spectral_model.index
    steady.spectral_model.amplitude.min = 0
    shape = GaussianTemporalModel(t_ref=PEAK * u.d, sigma="2500 s")
    shape.t_ref.min, shape.t_ref.max = PEAK - 0.05, PEAK + 0.05
    temporal = LaggedTemporalModel(shape) if with_lag else shape
    return [steady, SkyModel(flare, temporal_model=temporal, name="flare")]


def with_times(runs):
    maker = BasilMaker(flares.TIMED)
    return reduce(runs, circle(0.25, real_data.PKS), maker, AXIS, axis_true=AXIS_TRUE)


def stacked(datasets, with_lag):
    stack = Datasets([datasets.stack_reduce()])
    stack.models = models(with_lag)
    return stack


def shifted(run, lag):
    """Delay each event by its reconstructed energy, since its true one is unknown."""
    table = run.events.table.copy()
    table["TIME"] += lag * np.minimum(table["ENERGY"].quantity, HIGHEST).to_value("TeV") * u.s
    return run.copy(in_memory=True, events=EventList(table))


def fitted_lag(runs, shift):
    datasets = with_times([shifted(run, shift) for run in runs])
    ends = ([run.tstart + MARGIN, run.tstop - MARGIN] for run in runs)
    stack = stacked(Datasets(list(map(BasilDataset.select_time, datasets, ends))), with_lag=True)
    stack[0].mask_fit = stack[0].counts.geom.energy_mask(energy_max=HIGHEST)
    if not Fit().run(stack).success:
        raise RuntimeError("The fit of the lag failed.")
    return stack.parameters["lag"]


def in_minutes(runs):
    pieces = Observations(runs).select_time(real_data.flare_bins(runs, 1))
    for index, piece in enumerate(pieces):
        piece.obs_id = index
    datasets = reduce(pieces, circle(0.11, real_data.PKS), None, AXIS, axis_true=AXIS_TRUE)
    datasets.models = models(with_lag=False)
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
    lag = fitted_lag(runs, 0)
    rows = [["The lag as it is", f"{lag.value:.0f} ± {lag.error:.0f} s/TeV"]]
    for shift in SHIFTS:
        moved = fitted_lag(runs, shift).value - lag.value
        rows.append([f"Its change, with events shifted by {shift:+} s/TeV", f"{moved:+.0f} s/TeV"])

    seconds = []
    for name, datasets in (
        ("BASiL", stacked(with_times(runs), False)),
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
