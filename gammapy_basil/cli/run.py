"""``gammapy-basil run``: from a config file to a folder of results."""

import warnings
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.analysis import AnalysisConfig
from gammapy.data import Observation
from gammapy.datasets import Datasets
from gammapy.modeling.models import Models

from ..checks.field import residual_image
from ..estimators.estimate import probability_within
from ..estimators.points import BasilFluxPoints
from ..estimators.provenance import PROVENANCE
from ..estimators.sed import BasilFluxPointsEstimator
from ..forward.fluxes import has_free_place
from ..forward.run_set import run_set_of
from ..likelihoods.energy import EnergyLikelihood
from ..likelihoods.given import is_theta2
from ..likelihoods.psf import USUAL_SCALE_ERROR, PSFLikelihood
from ..likelihoods.template import TemplateLikelihood
from ..likelihoods.time import TimeLikelihood
from ..utils.files import versions
from ..utils.limits import check_alpha_error
from ..utils.messages import BasilWarning
from ..visualization.field import plot_fields
from ..visualization.theta2 import Detection, plot_detection
from . import lightcurve, report
from .config import read_config
from .console import blame, or_warning
from .energies import analysed_range, complete_axes, set_fit_range, within_events
from .fit import Fitted, fit_models
from .models import read_models
from .observations import files_of, require_needed_responses, select_observations
from .output import staged
from .psf import read_psf
from .reduction import Scoring, reduce_runs
from .settings import energy_edges, estimator_arguments

RESULTS = (
    "flux_points.fits",
    "datasets/datasets.yaml",
    "fitted_model.yaml",
    "fitted_model_covariance.dat",
    *report.pictures("violin", "diagnostics", "theta2"),
    "summary.txt",
)
FIELD_NOTE = "The background is from the whole camera: see field.png."


class Choices(NamedTuple):
    """The command's options that bear on the result."""

    model_file: Path | None
    free_spatial: bool
    template_file: Path | None
    psf_file: Path | None
    psf_scale: float
    psf_scale_error: float
    alpha_error: float
    energy: bool


def run_analysis(
    config_file: Path,
    output: Path,
    choices: Choices,
    n_jobs: int | None,
    overwrite: bool,
    messages: list[str],
) -> None:
    """Reduce, fit, estimate and write. ``messages`` fills with the warnings meanwhile."""
    config = read_config(config_file)
    config.general.n_jobs = n_jobs or config.general.n_jobs
    source = config.flux_points.source
    estimator, in_time = _estimator(config), lightcurve.light_curve_estimator(config)
    region = config.datasets.on_region
    centre = SkyCoord(region.lon, region.lat, frame=region.frame)
    models = read_models(choices.model_file, source, choices.free_spatial, centre)
    scoring = _scoring(choices, models, source)
    require_needed_responses(config, scoring.psf is not None)

    has_field = config.datasets.background.method == "fov_background"
    names = (
        *RESULTS,
        *_own_files(output, has_field, FIELD_NOTE, *report.pictures("field")),
        *_own_files(output, in_time is not None, lightcurve.HEADING, *lightcurve.FILES),
    )
    with staged(output, names, overwrite) as folder:
        observations = select_observations(config)
        complete_axes(config, observations)
        datasets = reduce_runs(config, observations, scoring)
        set_fit_range(config, datasets)
        with blame("flux_points.energy"):
            estimator.energy_edges = within_events(estimator.energy_edges, datasets)
        fitted = fit_models(config, datasets, models)
        for each, section in (estimator, config.flux_points), (in_time, config.light_curve):
            if each is not None and "reoptimize" not in section.parameters:
                each.reoptimize = any(has_free_place(m) for m in models if m.name == each.source)
        with blame("flux_points"):
            points = estimator.run(datasets)
            if not points.success.data.any():
                raise ValueError("the model predicts no event in any point. Check its spectrum.")

        points.write(folder / "flux_points.fits")
        (folder / "datasets").mkdir()
        datasets.write(folder / "datasets" / "datasets.yaml")
        if fitted.models is not None:
            fitted.models.write(folder / "fitted_model.yaml")
        curve = (models[source].spectral_model, "Fitted model") if fitted.is_reference else None
        report.save_violins(folder, points, source, curve=curve)
        with report.picture(folder, "diagnostics", dpi=120):
            estimator.plot_diagnostics(datasets)
        totals = []
        with or_warning("The total significance and theta2.png are left out."):
            # The points have warned of the same events.
            with warnings.catch_warnings(action="ignore", category=BasilWarning):
                detection = estimator.detection(datasets)
            totals.append(_totals(detection, points))
            with report.picture(folder, "theta2"):
                plot_detection(None, detection)
        text = _results(datasets, models, fitted, points, totals)
        if has_field:
            text = f"{FIELD_NOTE}\n\n{text}"
            with report.picture(folder, "field", dpi=120):
                plot_fields([residual_image(run) for d in datasets for run in run_set_of(d).runs])
        if in_time is not None:
            in_bins = lightcurve.write_light_curve(in_time, datasets, folder, messages)
            text = f"{text}\n\n{in_bins}".rstrip()
        summary = [", ".join(map(" ".join, versions().items())), text]
        summary += [f"Warning: {message}" for message in messages]
        summary += _how_it_was_made(config_file, config, choices, observations, points)
        (folder / "summary.txt").write_text("\n\n".join(summary) + "\n", encoding="utf-8")
    click.echo(text.encode("ascii", "backslashreplace").decode())
    click.echo(f"Results written to {output}", err=True)


def _scoring(choices: Choices, models: Models, source: str) -> Scoring:
    """Read and check the options that say how the events of the ``source`` are scored."""
    psf = None if choices.psf_file is None else read_psf(choices.psf_file)
    with blame("--template"):
        path = choices.template_file
        template = None if path is None else TemplateLikelihood.read(path)
    scale, scale_error = choices.psf_scale, choices.psf_scale_error
    angular = None
    if template is None or not is_theta2(template.column):
        with blame("--psf-scale, --psf-scale-error or the spatial model"):
            angular = PSFLikelihood(
                models[source].spatial_model, scale=scale, scale_error=scale_error
            )
    elif scale != 1 or scale_error not in (0, USUAL_SCALE_ERROR):
        raise ValueError(
            "A template of θ² takes the PSF's place, so --psf-scale and --psf-scale-error cannot "
            "apply. Leave them out."
        )
    with blame("--alpha-error"):
        alpha_error = check_alpha_error(choices.alpha_error)
    energy = EnergyLikelihood() if choices.energy else None
    time = TimeLikelihood() if any(model.temporal_model for model in models) else None
    return Scoring(psf, template, angular, energy, time, alpha_error)


def _own_files(output: Path, is_made: bool, heading: str, *names: str) -> tuple[str, ...]:
    """Return the ``names`` of optional files, if this run makes them or the last one has.

    The last one's summary then has their ``heading``. Otherwise they are the user's, and must stay.
    """
    summary = output / "summary.txt"
    was_made = summary.is_file() and heading.encode() in summary.read_bytes()
    return names if is_made or was_made else ()


def _how_it_was_made(
    config_file: Path,
    config: AnalysisConfig,
    choices: Choices,
    observations: list[Observation],
    points: BasilFluxPoints,
) -> list[str]:
    """Return the summary's paragraphs on the options, the input files and the settings."""
    options = {
        f"--{name.removesuffix('_file').replace('_', '-')}": value
        for name, value in choices._asdict().items()
    }
    given = [value for value in options.values() if isinstance(value, Path)]
    named = config.observations.obs_file, config.datasets.background.exclusion
    files = [config_file, *given, *filter(None, named), *files_of(config, observations)]
    paragraphs = {
        "Options": [f"{name}: {value}" for name, value in options.items()],
        "Input files": list(dict.fromkeys(str(path.resolve()) for path in files)),
        "The flux points": [
            f"{key}: {', '.join(map(str, value)) or 'none' if isinstance(value, list) else value}"
            for key, value in points.meta[PROVENANCE].items()
        ],
    }
    return ["\n  ".join([f"{heading}:", *lines]) for heading, lines in paragraphs.items()]


def _estimator(config: AnalysisConfig) -> BasilFluxPointsEstimator:
    settings = config.flux_points
    with blame("flux_points.parameters"):
        return BasilFluxPointsEstimator(
            energy_edges(settings.energy),
            source=settings.source,
            n_jobs=config.general.n_jobs,
            **estimator_arguments(settings.parameters),
        )


def _results(
    datasets: Datasets, models: Models, fitted: Fitted, points: BasilFluxPoints, totals: list[str]
) -> str:
    runs = dict.fromkeys(run.name for dataset in datasets for run in run_set_of(dataset).runs)
    interval, limit = probability_within(points.n_sigma), probability_within(points.n_sigma_ul)
    columns = [
        report.energy_column(points),
        *report.flux_columns(points, "E^2 dN/dE"),
        # The library gives 1 where there are too few events to test.
        report.number_column(
            "shape p-value", np.where(points.p_value < 1, points.p_value, np.nan), ".2g"
        ),
    ]
    parts = [
        f"Runs: {', '.join(runs)}",
        f"Events are used from {analysed_range(datasets)}.",
        *totals,
    ]
    if datasets[0].alpha_error:
        parts.append(f"Relative uncertainty of alpha: {datasets[0].alpha_error:g}")
    if not len(models.parameters.free_parameters):
        parts.append("Nothing is fitted, since all parameters of the model are frozen.")
    if position := points.meta[PROVENANCE].get("position"):
        parts.append("The source is at RA {:.4f}, Dec {:+.4f} deg.".format(*position))
    if fitted.is_reference:
        parts.append(f"Fitted model:\n{report.parameter_lines(fitted.models)}")
    parts.append(
        f"{report.FLUX}: mode and {interval:.2%} interval, or {limit:.2%} upper limit.\n"
        + report.table(columns)
    )
    return "\n\n".join(parts)


def _totals(detection: Detection, points: BasilFluxPoints) -> str:
    region, cut = detection.in_region, detection.in_cut
    off = "effective Off" if detection.is_effective else "Off"
    lines = [
        "All points together, from {:.4g} to {:.4g} TeV:".format(
            *points.energy_axis.bounds.to_value("TeV")
        ),
        f"Significance: {detection.sqrt_ts:.1f} sigma. Live time: {detection.live_time:.3g} h.",
        *(
            f"{where}: {x.n_on} On and {x.n_off:.0f} {off} events, alpha = {x.alpha:.3g}, excess "
            f"{x.n_on - x.alpha * x.n_off:z.0f}, {x.significance:z.1f} sigma by Li and Ma."
            for where, x in (("In the On region", region), (f"Within {cut.radius:.3g} deg", cut))
        ),
    ]
    return "\n".join(lines)
