"""Results and public names, as a record holds them.

``python -m tests.release`` writes that record anew. Do so only for a change that is meant to move
results, and give it an upgrade step in CHANGELOG.md.
"""

import inspect
import json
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
    BasilMaker,
    DarkMatterEstimator,
    DarkMatterTarget,
    EnergyLikelihood,
    FieldBackgroundMaker,
    PSFLikelihood,
    TemplateLikelihood,
)
from gammapy_basil.cli import main as command
from gammapy_basil.simulation.instruments import Gammaness, lst1_template
from gammapy_basil.simulation.observation import START, TARGET, plan_observation, responses
from gammapy_basil.simulation.reduction import circle, prepare, reduce
from testbed import camera, dwarfs, exact, flares, real_data, scenes, workloads

RECORD = Path(__file__).parent / "data" / "release.json"
EDGES = [0.2, 0.5, 1.26, 4, 20, 100] * u.TeV
PSF, USUAL = exact.PSF, PSFLikelihood() * EnergyLikelihood()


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


def hess(numbers, centre, model, edges, **background):
    runs = real_data.hess_observations(numbers)
    datasets = reduce(runs, circle(0.25, centre), BasilMaker(), **background)
    datasets.models = [model]
    return datasets, edges


def magic(wide):
    maker = BasilMaker(None if wide else EnergyLikelihood())
    datasets = real_data.magic_datasets(real_data.magic_observations(), wide, maker)
    if not wide:
        template = TemplateLikelihood.from_on_off("THETA2", datasets)
        for dataset in datasets:
            dataset.likelihood = template
    return datasets, real_data.MAGIC_AXIS.edges[::2]


def in_camera(maker):
    sky = camera.Camera(60, 400)
    likelihood = sky.likelihood(2000) * EnergyLikelihood()
    dataset = sky.dataset(sky.draw(np.random.default_rng(0)), maker, likelihood)
    return Datasets([dataset]), camera.AXIS.bounds


def flare(truth, *free):
    rng = np.random.default_rng(0)
    events = np.hstack([truth.draw(rng), flares.background(500, rng)])
    return Datasets([flares.reduced(events, [truth.model(free)])]), flares.AXIS.bounds


def scene(blobs, background, *free):
    models = [blobs[0].model(free=free), *(each.model("neighbour") for each in blobs[1:])]
    events = scenes.draw(blobs, background, np.random.default_rng(0))
    return Datasets([scenes.reduced(events, models, USUAL)]), camera.AXIS.edges[[0, 1, 3]]


def neighbours(is_free):
    datasets, edges = scene([scenes.Blob(60), scenes.Blob(200, 0.15)], 600)
    datasets.models["neighbour"].spectral_model.amplitude.frozen = not is_free
    return datasets, edges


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
    "energy": lambda: simulated([PSF * EnergyLikelihood()]),
    "energy, faint": lambda: simulated([PSF * EnergyLikelihood()], minutes=60, amplitude=3e-13),
    "energy alone": lambda: simulated([EnergyLikelihood()]),
    "defaults": lambda: simulated([USUAL], alpha_error=0.01),
    "defaults, faint": lambda: simulated([USUAL], 60, 3e-13, alpha_error=0.01),
    "defaults, few events": lambda: simulated([USUAL], 0.5, 3e-12, alpha_error=0.01),
    "defaults, gammaness": lambda: simulated([USUAL * sampled(3000)], truth=lst1_template(80)),
    "field": lambda: in_camera(camera.FIELD),
    "time": lambda: flare(flares.Flare(150), "t_ref", "sigma"),
    "lag": lambda: flare(flares.Flare(500, lag=60), "lag"),
    "held neighbour": lambda: neighbours(is_free=False),
    "free neighbour": lambda: neighbours(is_free=True),
    "free position": lambda: scene([scenes.Blob(80, 0.04)], 600, "lon_0", "lat_0"),
    "free size": lambda: scene([scenes.Blob(300, 0, 0.07)], 600, "sigma"),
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
    "H.E.S.S. Crab, field": partial(
        hess,
        real_data.CRAB_RUNS,
        TARGET,
        real_data.crab_model(),
        real_data.CRAB_EDGES,
        background_maker=FieldBackgroundMaker(),
    ),
    "MAGIC Crab": partial(magic, True),
    "MAGIC Crab, RAD_MAX": partial(magic, False),
    "campaign": partial(workloads.campaign, 10, 4e5),
}


def results(case):
    """Return each quantity with its error, as pairs of lists. That of √TS is 1, or a 15th of it."""
    datasets, edges = case()
    datasets.models = [model.copy(model.name) for model in datasets.models]
    estimator = BasilFluxPointsEstimator(edges, selection_optional="all", reoptimize=True)
    points = estimator.run(datasets)
    times = datasets[0].gti.time_start[0] + np.linspace(0, 1, 3) * datasets[0].gti.time_sum
    bins = [times[:2], times[1:]]
    names = ("norm", "norm_errn", "norm_errp", "norm_ul", "norm_sensitivity")
    result = {name: [points[name].data, points.norm_err.data] for name in names}
    result["sqrt_ts"] = [points.sqrt_ts.data, np.maximum(points.sqrt_ts.data / 15, 1)]
    if "lag" not in datasets.parameters.names:
        band = edges[[edges.size // 3, -1]]
        curve = BasilLightCurveEstimator(bins, energy_edges=band).run(datasets)
        result["light curve"] = [curve.norm.data, curve.norm_err.data]

    stack = Datasets([datasets.stack_reduce()])
    stack.models = datasets.models
    stack[0].mask_fit = stack[0].counts.geom.energy_mask(edges[0], edges[-1])
    if np.nansum(points.ts.data) > 50 and Fit(optimize_opts={"strategy": 2}).run(stack).success:
        best, error = np.transpose([[p.value, p.error] for p in stack.parameters.free_parameters])
        result |= {"fit": [best, error], "fit error": [error, error]}
    return as_lists(result)


def dark_matter(channel):
    """Return `results` for two targets. An expected limit is taken as two errors."""
    plans = [dwarfs.planned(20, number=number) for number in (1, 2)]
    targets = [DarkMatterTarget(dwarfs.observed(x, i), 19, 0.3) for i, x in enumerate(plans)]
    table = DarkMatterEstimator([0.5, 2, 20] * u.TeV, channel).run(targets).to_table()
    error = table["expected"][:, 2] / 2
    result = {
        "limit": [table["limit"], error],
        "bands": [table["expected"], table["expected"] / 2],
        "sqrt_ts": [table["sqrt_ts"], np.ones(len(table))],
    }
    return as_lists(result)


def as_lists(result):
    return {name: [np.ravel(x).tolist() for x in pair] for name, pair in result.items()}


CASES = {name: partial(results, case) for name, case in (SIMULATED | REAL).items()} | {
    "dark matter": partial(dark_matter, dwarfs.soft),
    "dark matter, a line": partial(dark_matter, "line"),
}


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
    content = {name: case() for name, case in CASES.items()}
    lines = (
        f"{json.dumps(k)}: {json.dumps(v)}"
        for k, v in [("interface", interface()), *content.items()]
    )
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
