"""What each release gave, and what it promised.

With a release installed, ``python -m tests.release COMMIT`` writes its record to tests/data.
"""

import inspect
import json
import sys
import warnings
from functools import partial
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.datasets import Datasets
from gammapy.modeling import Fit
from gammapy.modeling.models import GaussianSpatialModel

import gammapy_basil
from gammapy_basil import (
    BasilFluxPointsEstimator,
    BasilLightCurveEstimator,
    EnergyLikelihood,
    PSFLikelihood,
    TemplateLikelihood,
)
from gammapy_basil.cli import main as command
from gammapy_basil.simulation.instruments import Gammaness, lst1_template
from gammapy_basil.simulation.observation import START, TARGET, plan_observation, responses
from gammapy_basil.simulation.reduction import circle, prepare, reduce
from testbed import exact, real_data, workloads

FIRST, SECOND = "3f0c151", "f534968"
EDGES = [0.2, 0.5, 1.26, 4, 20, 100] * u.TeV
#: The records are of an exact PSF and alpha and an even background, which were the defaults.
PSF = exact.PSF


def record_of(commit):
    return Path(__file__).parent / "data" / f"release_{commit}.json"


def simulated(likelihoods, minutes=10, amplitude=1e-11, truth=None, runs=3, **maker):
    """Runs that differ in their PSF and alpha, and take the likelihoods in turn."""
    datasets, model = Datasets(), real_data.power_law(amplitude, 2.5)
    for index in range(runs):
        sigma, alpha = [(0.04, 0.2), (0.07, 1.0), (0.055, 0.1)][index % 3]
        planned = plan_observation(minutes * u.min, responses(sigma), index, START + index * u.d)
        likelihood = likelihoods[index % len(likelihoods)]
        dataset = prepare(planned, circle(0.25), alpha, exact.maker(likelihood, **maker))
        dataset.models = [model]
        dataset.fake(dataset.background, index, likelihood=truth)
        datasets.append(dataset)
    datasets.models = [model]
    return datasets, EDGES


def sampled(background_size):
    signal, background = (
        Table({"GAMMANESS": Gammaness(80, name).rvs(size, 0), "ENERGY": np.ones(size)})
        for name, size in (("simulation", 20_000), ("background", background_size))
    )
    return TemplateLikelihood.from_events("GAMMANESS", signal, background).with_background_error(0)


def hess(numbers, centre, model, edges):
    datasets = reduce(real_data.hess_observations(numbers), circle(0.25, centre), exact.maker())
    datasets.models = [model]
    return datasets, edges


def magic(wide):
    maker = exact.maker(PSF if wide else EnergyLikelihood())
    datasets = real_data.magic_datasets(real_data.magic_observations(), wide, maker)
    if not wide:
        template = TemplateLikelihood.from_on_off("THETA2", datasets)
        for dataset in datasets:
            dataset.likelihood = template
    return datasets, real_data.MAGIC_AXIS.edges[::2]


def alternatives(*intensities):
    return lst1_template(200).with_alternatives(*(lst1_template(i, "excess") for i in intensities))


SIMULATED = {
    "direction": lambda: simulated([PSF]),
    "faint": lambda: simulated([PSF], amplitude=3e-13),
    "sparse runs": lambda: simulated([PSF], minutes=0.5, runs=12),
    "deep": lambda: simulated([PSF], minutes=6000, amplitude=1e-12),
    "an hour each": lambda: simulated([PSF], minutes=60, amplitude=3e-12),
    "extended": lambda: simulated(
        [
            PSFLikelihood(
                GaussianSpatialModel.from_position(TARGET, sigma="0.08 deg"), scale_error=0
            )
        ],
        containment_correction=True,
    ),
    "unlike templates": lambda: simulated([PSF * lst1_template(80), PSF * lst1_template(800)]),
    "unlike marks": lambda: simulated([PSF, lst1_template(200)]),
    "large sample": lambda: simulated([PSF * sampled(200_000)], truth=lst1_template(80)),
    "small sample": lambda: simulated([sampled(500)], minutes=300, truth=lst1_template(80)),
    "wider PSF": lambda: simulated([PSFLikelihood(scale=1.2, scale_error=0)]),
    "uncertain PSF": lambda: simulated([PSFLikelihood(scale_error=0.1)]),
    "one alternative": lambda: simulated([PSF * alternatives(200)]),
    "two alternatives": lambda: simulated([alternatives(200, 80)]),
}
SIMULATED |= {  # from the second release
    "energy": lambda: simulated([PSF * EnergyLikelihood()]),
    "energy, faint": lambda: simulated([PSF * EnergyLikelihood()], minutes=60, amplitude=3e-13),
    "energy alone": lambda: simulated([EnergyLikelihood()]),
    "uncertain alpha": lambda: simulated([PSF], minutes=600, amplitude=1e-12, alpha_error=0.02),
    "uneven background": lambda: simulated(
        [PSF * lst1_template(200).with_background_error(0.03)], minutes=600, amplitude=1e-12
    ),
}
REAL = {
    "H.E.S.S. Crab": partial(
        hess, real_data.CRAB_RUNS, TARGET, real_data.crab_model(), real_data.CRAB_EDGES
    ),
    "PKS 2155-304": partial(hess, [33789], real_data.PKS, real_data.power_law(2e-10, 3.4), EDGES),
    "MAGIC Crab": partial(magic, True),
    "MAGIC Crab, RAD_MAX": partial(magic, False),
    "campaign": partial(workloads.campaign, 10, 4e5),
}


def results(case):
    """Return each quantity with its error, as pairs of lists."""
    datasets, edges = case()
    datasets.models = [model.copy("source") for model in datasets.models]
    points = BasilFluxPointsEstimator(edges, selection_optional="all").run(datasets)
    times = datasets[0].gti.time_start[0] + np.linspace(0, 1, 3) * datasets[0].gti.time_sum
    bins = [times[:2], times[1:]]
    curve = BasilLightCurveEstimator(bins, energy_edges=edges[[2, -1]]).run(datasets)
    names = ("norm", "norm_errn", "norm_errp", "norm_ul", "norm_sensitivity")
    result = {name: [points[name].data, points.norm_err.data] for name in names}
    result["sqrt_ts"] = [points.sqrt_ts.data, np.ones(points.norm.data.shape)]
    result["light curve"] = [curve.norm.data, curve.norm_err.data]

    stack = Datasets([datasets.stack_reduce()])
    stack.models = datasets.models
    stack[0].mask_fit = stack[0].counts.geom.energy_mask(edges[0], edges[-1])
    if np.nansum(points.ts.data) > 50 and Fit().run(stack).success:
        best, error = np.transpose([[p.value, p.error] for p in stack.parameters.free_parameters])
        result |= {"fit": [best, error], "fit error": [error, error]}
    return {name: [np.ravel(x).tolist() for x in pair] for name, pair in result.items()}


def interface():
    """Return each public name's arguments as [name, kind, default], or None if it takes none."""

    def arguments(member):
        if not (inspect.isroutine(member) and callable(member)):
            return None
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(member).parameters.values()
        ]

    result = {}
    for name in gammapy_basil.__all__:
        item = getattr(gammapy_basil, name)
        result[name] = arguments(item)
        bases = getattr(item, "__mro__", ())
        for base in (base for base in bases if base.__module__.startswith("gammapy_basil")):
            for member in (m for m in vars(base) if m == "__init__" or m[0] != "_"):
                result[f"{name}.{member}"] = arguments(getattr(item, member))
    for name, subcommand in command.commands.items():
        for option in subcommand.params:
            result |= {f"{name} {flag}": None for flag in option.opts + option.secondary_opts}
    return result


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    content = {name: results(case) for name, case in (SIMULATED | REAL).items()}
    lines = (
        f"{json.dumps(k)}: {json.dumps(v)}"
        for k, v in [("interface", interface()), *content.items()]
    )
    record_of(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
